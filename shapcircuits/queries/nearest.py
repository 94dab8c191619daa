"""The nearest input of another class on a decision diagram: a breadth-first search in which only changes cost."""

from typing import NamedTuple

import numpy as np

from shapcircuits.circuit.diagram import Diagram
from shapcircuits.runtime.jit import kernel

NONE = -1


class _State(NamedTuple):
    variables: np.ndarray  # per node
    firsts: np.ndarray
    children: np.ndarray
    sizes: np.ndarray
    terminals: int
    root: int
    seen: np.ndarray  # per node
    visits: np.ndarray  # (nodes, 3) in order of distance: the node, the visit it came from, and the level taken there


class NearestSearch:
    """Searches of one diagram, for one thread. Each visits only the nodes that are nearer than its answer."""

    def __init__(self, diagram: Diagram) -> None:
        variables = np.append(diagram.order, np.int32(0))[diagram.depths]
        scratch = np.zeros(len(diagram), bool), np.empty((len(diagram), 3), np.int32)
        self._state = _State(
            variables, diagram.firsts, diagram.children, diagram.sizes, diagram.terminals, diagram.root, *scratch
        )

    def __call__(self, row: np.ndarray, held: np.ndarray, wanted: np.ndarray) -> tuple[int, np.ndarray]:
        """The terminal reached and its input, with the fewest changes to features not `held`; NONE if there is none.

        `wanted` says which terminals count.
        """
        found = row.copy()
        return _search(self._state, row, held, wanted, found), found


def other_classes(diagram: Diagram, label: int) -> np.ndarray:
    """The terminals of every class but this one."""
    return ~np.isin(np.arange(diagram.terminals), [label, diagram.outside])


@kernel
def _search(s: _State, row: np.ndarray, held: np.ndarray, wanted: np.ndarray, found: np.ndarray) -> int:
    count, index = _follow(s, row, np.int64(s.root), np.int64(NONE), np.int64(0), np.int64(0)), 0
    while index < count and not _arrived(s, wanted, count):
        node = s.visits[index, 0]
        variable = s.variables[node]
        if node >= s.terminals and not held[variable]:
            # Neighbouring levels first, so that among equal answers an ordered feature moves little.
            for step in range(2, 2 * s.sizes[variable]):
                level = np.int64(row[variable]) + (step >> 1) * (1 - 2 * (step & 1))
                if 0 <= level < s.sizes[variable] and not _arrived(s, wanted, count):
                    count = _follow(s, row, np.int64(s.children[s.firsts[node] + level]), index, level, count)
        index += 1
    for index in range(count):
        s.seen[s.visits[index, 0]] = False
    if not _arrived(s, wanted, count):
        return NONE
    index = count - 1
    while index:
        found[s.variables[s.visits[s.visits[index, 1], 0]]] = s.visits[index, 2]
        index = s.visits[index, 1]
    return s.visits[count - 1, 0]


@kernel
def _arrived(s: _State, wanted: np.ndarray, count: int) -> bool:
    node = s.visits[count - 1, 0]
    return node < s.terminals and wanted[node]


@kernel
def _follow(s: _State, row: np.ndarray, node: int, source: int, level: int, count: int) -> int:
    # Visits a node, and the nodes that the row itself leads to from there, which cost nothing more.
    while not s.seen[node]:
        s.seen[node] = True
        s.visits[count, 0], s.visits[count, 1], s.visits[count, 2] = node, source, level
        source, count = count, count + 1
        if node >= s.terminals:
            level = row[s.variables[node]]
            node = s.children[s.firsts[node] + level]
    return count
