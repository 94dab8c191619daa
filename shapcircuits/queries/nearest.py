"""The nearest input of another class on a decision diagram: a breadth-first search in which only changes cost.

The edge that the row itself takes from a node costs 0, and any other edge costs 1, so

    distance(child) = min over its edges of distance(node) + (level != row[variable of node]).

Free edges are followed at once. The list of visits thus stays in order of distance, and serves as the queue.
"""

from typing import NamedTuple

import numpy as np

from shapcircuits.circuit.diagram import Diagram
from shapcircuits.runtime.jit import kernel

NONE = -1

# The columns of a visit.
_NODE = 0
_SOURCE = 1  # the visit that it came from
_LEVEL = 2  # the level taken there


class _State(NamedTuple):
    """A diagram's arrays, and the working arrays of a search."""

    variables: np.ndarray  # per node
    firsts: np.ndarray  # per node, where its children start
    children: np.ndarray
    sizes: np.ndarray  # per variable
    terminals: int
    root: int
    seen: np.ndarray  # per node; all false between searches
    visits: np.ndarray  # (nodes, 3) in order of distance


class NearestSearch:
    """Searches of one diagram, for one thread. Each visits only the nodes that are nearer than its answer."""

    def __init__(self, diagram: Diagram) -> None:
        variable_at_depth = np.append(diagram.order, np.int32(0))  # The terminals test nothing, so any will do.
        self._state = _State(
            variables=variable_at_depth[diagram.depths],
            firsts=diagram.firsts,
            children=diagram.children,
            sizes=diagram.sizes,
            terminals=diagram.terminals,
            root=diagram.root,
            seen=np.zeros(len(diagram), bool),
            visits=np.empty((len(diagram), 3), np.int32),
        )

    def __call__(self, row: np.ndarray, held: np.ndarray, wanted: np.ndarray) -> tuple[int, np.ndarray]:
        """The terminal reached and its input, with the fewest changes to features not `held`; NONE if there is none.

        `wanted` says which terminals count.
        """
        found = row.copy()
        terminal = _search(self._state, row, held, wanted, found)
        return terminal, found


def other_classes(diagram: Diagram, label: int) -> np.ndarray:
    """The terminals of every class but this one."""
    return ~np.isin(np.arange(diagram.terminals), [label, diagram.outside])


@kernel
def _search(state: _State, row: np.ndarray, held: np.ndarray, wanted: np.ndarray, found: np.ndarray) -> int:
    """The nearest wanted terminal, or NONE. The levels on the way to it are written into `found`."""
    # Plain constants would each make numba compile `_follow` again.
    n_visits = _follow(state, row, np.int64(state.root), np.int64(NONE), np.int64(0), np.int64(0))
    visit = 0
    while visit < n_visits and not _arrived(state, wanted, n_visits):
        node = state.visits[visit, _NODE]
        variable = state.variables[node]
        if node >= state.terminals and not held[variable]:
            # The moves are +1, -1, +2, -2, ..., so that among equal answers an ordered feature moves little.
            for step in range(2, 2 * state.sizes[variable]):
                sign = 1 - 2 * (step & 1)
                level = np.int64(row[variable]) + (step >> 1) * sign
                if 0 <= level < state.sizes[variable] and not _arrived(state, wanted, n_visits):
                    child = np.int64(state.children[state.firsts[node] + level])
                    n_visits = _follow(state, row, child, visit, level, n_visits)
        visit += 1

    for visit in range(n_visits):
        state.seen[state.visits[visit, _NODE]] = False
    if not _arrived(state, wanted, n_visits):
        return NONE

    # Back from the terminal to the root, which is visit 0.
    visit = n_visits - 1
    while visit:
        source = state.visits[visit, _SOURCE]
        parent = state.visits[source, _NODE]
        found[state.variables[parent]] = state.visits[visit, _LEVEL]
        visit = source
    return state.visits[n_visits - 1, _NODE]


@kernel
def _arrived(state: _State, wanted: np.ndarray, n_visits: int) -> bool:
    """Whether the last visit is to a wanted terminal."""
    node = state.visits[n_visits - 1, _NODE]
    return node < state.terminals and wanted[node]


@kernel
def _follow(state: _State, row: np.ndarray, node: int, source: int, level: int, n_visits: int) -> int:
    """Visit a node, and those that the row itself leads to from there at no cost. Returns the new number of visits."""
    while not state.seen[node]:
        state.seen[node] = True
        state.visits[n_visits, _NODE] = node
        state.visits[n_visits, _SOURCE] = source
        state.visits[n_visits, _LEVEL] = level
        source = n_visits
        n_visits += 1
        if node >= state.terminals:
            level = row[state.variables[node]]
            node = state.children[state.firsts[node] + level]
    return n_visits
