"""Attributions against background rows, on a decision diagram.

**What is integrated.** Take a row x and one background row z. Let each variable have x's level with probability t, and
z's otherwise, and let F be the chance of reaching the label. A variable's SHAP value is the integral, over t from 0 to
1, of the derivative of F by its own t (Owen 1972). That is a polynomial, so a `ValueRule`'s points t and weights w
give the integral exactly. The values against a background are the mean of those against its rows.

**The nodes that remain.** Where x and z agree, a variable is fixed, and its edges are followed without arithmetic. A
node that remains has two live children: `low` at z's level, and `high` at x's. There are mostly few such nodes.

**Up.** A node's value is its chance of reaching the label. That is 1 at the label, 0 at the other terminals, and

    value[node] = value[low] + t * (value[high] - value[low])

**Down.** A node's *reach* is the chance of coming to it, times w and z's share of the background. From the top,

    reach[low] += reach[node] * (1 - t);  reach[high] += reach[node] * t

**Reading off.** A path tests a variable at most once. So the derivative is a sum over that variable's nodes, and each
adds reach[node] * (value[high] - value[low]) to its SHAP value.

A *task* is one pair of x and z. Each SIMD lane takes one point.
"""

from typing import NamedTuple

import numpy as np

from shapcircuits.circuit.diagram import Diagram
from shapcircuits.runtime.aligned import aligned_zeros
from shapcircuits.runtime.budget import Meter
from shapcircuits.runtime.jit import kernel
from shapcircuits.runtime.simd import of_width, store, total
from shapcircuits.shapley.methods import per_thread, sum_of_tasks
from shapcircuits.shapley.rules import NO_PIN, Blocked, ValueRule

LANES = 8
load, splat = of_width(LANES)

_NO_SLOT, _MISS, _HIT, _TOP = range(4)  # The first slots.
_X, _Z = range(2)  # The lines of `PairScratch.pair`.
_OWN, _LOW, _HIGH, _VARIABLE = range(4)  # The columns of `PairScratch.steps`.

_PAIR_NANOSECONDS = 100
_NODE_NANOSECONDS = 10  # For each vector of points.


class DiagramArrays(NamedTuple):
    """What the kernels need of a `Diagram`, under the same names."""

    order: np.ndarray
    depths: np.ndarray
    firsts: np.ndarray
    children: np.ndarray
    terminals: int
    root: int


class PairScratch(NamedTuple):
    """One thread's memory.

    Terminals share the slots _MISS and _HIT, by whether they are the label. Remaining nodes get slots from _TOP on.
    """

    slot_of: np.ndarray  # per node; _NO_SLOT until it is met
    nodes: np.ndarray  # per slot
    links: np.ndarray  # per slot, the next slot of its depth
    heads: np.ndarray  # per depth, its first slot
    steps: np.ndarray  # per remaining node, in order of depth: its slot, its children's slots, and its variable
    pair: np.ndarray  # (2, depths + 1) the levels of x and z; they differ at the terminals' depth
    values: np.ndarray  # (slots * LANES,)
    reach: np.ndarray  # (slots * LANES,) the remaining nodes' is zero between passes
    slopes: np.ndarray  # (variables * LANES,) the current row's values so far, not yet summed over the lanes


class Traverser:
    """Attributions of each class of a diagram, against distinct background rows that occur `counts` times."""

    def __init__(self, diagram: Diagram, rows: np.ndarray, counts: np.ndarray) -> None:
        self._graph = DiagramArrays(*(getattr(diagram, name) for name in DiagramArrays._fields))
        self._rows = np.ascontiguousarray(rows[:, diagram.order])
        self._weights = counts / counts.sum()
        self._bases = np.bincount(diagram.classify(rows), counts, diagram.terminals) / counts.sum()
        self._degree = int(np.count_nonzero(diagram.widths))
        self._most_remaining = min(len(diagram), 2**self._degree)

    def base_value(self, label: int) -> float:
        return float(self._bases[label])

    def values(self, levels: np.ndarray, label: int, rule: ValueRule, meter: Meter) -> np.ndarray:
        """The attributions of "the class is `label`" for rows of levels, of shape (rows, features)."""
        graph = self._graph
        background = self._rows
        shares = self._weights
        rules = rule.blocked(self._degree, LANES)
        pin_depth = NO_PIN
        if rule.pin >= 0:
            pin_depth = int(np.flatnonzero(graph.order == rule.pin)[0])
        shape = len(graph.depths), self._most_remaining, len(graph.order), graph.terminals
        own_scratch = per_thread(lambda: new_pair_scratch(*shape, label))

        def work(rows: np.ndarray, start: int, stop: int) -> np.ndarray:
            ordered = np.ascontiguousarray(rows[:, graph.order])
            part = np.zeros(rows.shape)
            scratch = own_scratch()
            traverse(graph, scratch, ordered, background, shares, start, stop, rules, pin_depth, rule.pinned, part)
            return part

        typical_nodes = min(
            self._most_remaining, 2 ** (self._degree // 2)
        )  # Two rows differ in about half of their bits.
        nanoseconds = _PAIR_NANOSECONDS + _NODE_NANOSECONDS * typical_nodes * len(rules.ranges)
        return sum_of_tasks(work, levels, meter, tasks_a_row=len(background), nanoseconds=nanoseconds)


def new_pair_scratch(n_nodes: int, most_remaining: int, n_depths: int, terminals: int, label: int) -> PairScratch:
    """It serves any diagram with these terminals, and at most so many nodes and depths."""
    n_slots = _TOP + most_remaining + 1  # `_follow` writes to the slot after the last.
    scratch = PairScratch(
        slot_of=np.zeros(n_nodes, np.uint32),
        nodes=np.zeros(n_slots, np.uint32),
        links=np.zeros(n_slots, np.uint32),
        heads=np.zeros(n_depths + 1, np.uint32),
        steps=np.zeros((n_slots, 4), np.uint32),
        pair=np.zeros((2, n_depths + 1), np.uint8),
        values=aligned_zeros(n_slots * LANES),
        reach=aligned_zeros(n_slots * LANES),
        slopes=aligned_zeros(n_depths * LANES),
    )
    scratch.slot_of[:terminals] = _MISS
    scratch.slot_of[label] = _HIT
    scratch.values[_HIT * LANES : (_HIT + 1) * LANES] = 1
    return scratch


@kernel
def traverse(
    graph: DiagramArrays,
    scratch: PairScratch,
    levels: np.ndarray,
    background: np.ndarray,
    shares: np.ndarray,
    start: int,
    stop: int,
    rules: Blocked,
    pin_depth: int,
    pinned: int,
    out: np.ndarray,
) -> None:
    # Task i is row i // len(background) against background row i % len(background). The columns of both are in the
    # diagram's order, and those of `out` in the variables' own.
    pair = scratch.pair
    # The two differ at the terminals' depth, so `_follow` stops there with no test of its own.
    pair[_X, levels.shape[1]] = 1
    pair[_Z, levels.shape[1]] = 0
    values = scratch.values
    reach = scratch.reach
    slopes = scratch.slopes
    zero = splat(values, 0)
    row, other = divmod(start, len(background))
    for task in range(start, stop):
        for depth in range(levels.shape[1]):
            pair[_X, depth] = levels[row, depth]
            pair[_Z, depth] = background[other, depth]
        if pin_depth >= 0:
            # Pinned as present (1), z takes x's level. Pinned as absent (0), x takes z's.
            pair[pinned, pin_depth] = pair[1 - pinned, pin_depth]
        n_steps, degree = _remaining_nodes(graph, scratch)

        # A vector of points serves 2 * LANES variables. Where no node remains, no point is needed.
        rule = min(max(degree - 1, 0) // (2 * LANES), len(rules.ranges) - 1)
        first_point = rules.ranges[rule, 0]
        stop_point = rules.ranges[rule, 1] if n_steps else 0
        for point in range(first_point, stop_point, LANES):
            t = load(rules.points, point)

            # Up.
            for index in range(n_steps - 1, -1, -1):
                step = scratch.steps[np.uint64(index)]
                low_value = load(values, step[_LOW] * LANES)
                high_value = load(values, step[_HIGH] * LANES)
                store(values, step[_OWN] * LANES, low_value + t * (high_value - low_value))

            # Down, reading off on the way. A node's reach is cleared once it is read, for the next pass.
            store(reach, _TOP * LANES, load(rules.weights, point) * shares[other])
            for index in range(n_steps):
                step = scratch.steps[np.uint64(index)]
                own = step[_OWN] * LANES
                low = step[_LOW] * LANES
                high = step[_HIGH] * LANES
                slope = step[_VARIABLE] * LANES
                own_reach = load(reach, own)
                store(reach, own, zero)
                difference = load(values, high) - load(values, low)
                store(slopes, slope, load(slopes, slope) + own_reach * difference)
                store(reach, low, load(reach, low) + own_reach * (1.0 - t))
                store(reach, high, load(reach, high) + own_reach * t)

        other += 1
        if other == len(background) or task == stop - 1:
            # This was the row's last task here.
            for variable in range(levels.shape[1]):
                out[row, variable] = total(load(slopes, variable * LANES))
                store(slopes, variable * LANES, zero)
            row += 1
            other = 0


@kernel
def _remaining_nodes(graph: DiagramArrays, scratch: PairScratch) -> tuple[int, int]:
    # Fills `steps` from the top down. Returns their number, and the number of depths among them.
    # A depth's nodes wait in a linked list. Lists and `slot_of` are cleared as they are read, for the next pair.
    _, n_slots = _follow(graph, scratch, np.uint32(graph.root), np.int64(_TOP))
    n_steps = 0
    degree = 0
    for depth in range(len(graph.order)):
        slot = scratch.heads[depth]
        scratch.heads[depth] = _NO_SLOT
        degree += slot != _NO_SLOT
        while slot:
            node = scratch.nodes[slot]
            scratch.slot_of[node] = _NO_SLOT
            low_edge = np.uint64(graph.firsts[node] + scratch.pair[_Z, depth])
            low, n_slots = _follow(graph, scratch, np.uint32(graph.children[low_edge]), n_slots)
            high_edge = np.uint64(graph.firsts[node] + scratch.pair[_X, depth])
            high, n_slots = _follow(graph, scratch, np.uint32(graph.children[high_edge]), n_slots)
            step = scratch.steps[np.uint64(n_steps)]
            variable = graph.order[depth]
            step[_OWN] = slot
            step[_LOW] = low
            step[_HIGH] = high
            step[_VARIABLE] = variable
            slot = scratch.links[slot]
            n_steps += 1
    return n_steps, degree


@kernel
def _follow(graph: DiagramArrays, scratch: PairScratch, node: np.uint32, n_slots: int) -> tuple[np.int64, int]:
    # Follows the edges on which x and z agree. Returns the slot of the node where that ends, and the slots in use.
    depth = np.uint32(graph.depths[node])
    while scratch.pair[_X, depth] == scratch.pair[_Z, depth]:
        edge = np.uint64(graph.firsts[node] + scratch.pair[_X, depth])
        node = np.uint32(graph.children[edge])
        depth = np.uint32(graph.depths[node])

    # A new node takes the spare slot, and goes to the head of its depth's list. Whether it is new is a coin toss to
    # the processor, so nothing branches on that: the spare slot is always written, and counts only for a new node.
    known = scratch.slot_of[node]
    head = scratch.heads[depth]
    spare = np.uint32(n_slots)
    is_new = known == _NO_SLOT
    slot = known + spare * is_new
    scratch.slot_of[node] = slot
    scratch.nodes[spare] = node
    scratch.links[spare] = head
    scratch.heads[depth] = head + (spare - head) * is_new
    return np.int64(slot), n_slots + is_new
