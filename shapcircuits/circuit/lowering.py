"""A decision diagram as a smooth circuit of fan-in 2, without the detour through Algorithm 1.

From the deepest variable up, each node becomes

    OR over its distinct children of (the levels that lead there) AND (the variables that are skipped) AND (the child)

where a skipped variable is the OR of all its levels. So a node's gate mentions every variable from its own down, and
that makes each OR smooth.

The gates of one depth are made in a *block*, whose rows are (kind, left, right); a leaf has its literal on the left.
Row 0 is a header. `slots` is a hash table of the block's rows, in which 0 means free. numba compiles a kernel again for
each constant and each type of integer that it is called with, which the casts to `np.int64` avoid.
"""

from typing import NamedTuple

import numpy as np

from shapcircuits.circuit.diagram import Diagram, DiagramLayer
from shapcircuits.circuit.gates import AND, LEAF, OR, Gates, literal_offsets
from shapcircuits.circuit.reduction import relabel
from shapcircuits.runtime.budget import Meter
from shapcircuits.runtime.jit import kernel

# These stand where a gate's number would.
_FALSE = -1
_TRUE = -2
_UNMADE = -3

_KIND, _LEFT, _RIGHT = range(3)  # The columns of a block.
_N_ROWS, _FIRST_GATE = range(2)  # The columns of its header: how many gates it holds, and the number of the first.

_MOST_GATES = 2**30
_BLOCK_BYTES_A_GATE = 36
_ASSEMBLY_BYTES_A_GATE = 45


class _Memo(NamedTuple):
    """The gates so far. Depths count only variables that have nodes."""

    gate: np.ndarray  # per node
    depth: np.ndarray  # per node
    offset: np.ndarray  # per depth, its variable's first literal
    size: np.ndarray  # per depth, its variable's number of levels
    leaf: np.ndarray  # per literal
    any_level: np.ndarray  # per depth, the OR of all its variable's levels
    span: np.ndarray  # per depth d, the AND of `any_level` over the depths from `top[d]` to d - 1
    top: np.ndarray


def to_gates(diagram: Diagram, meter: Meter) -> Gates:
    """A dDBCSFi(2) with one root for each class, or just class 1's where there are two."""
    meter.stage = f"turning a diagram of {len(diagram):,} nodes into gates"
    diagram, roots = _as_boolean(diagram, meter)
    layers = list(diagram.layers())
    memo = _new_memo(diagram, [layer.variable for layer in reversed(layers)])
    blocks = [np.empty((0, 3), np.int32)]
    n_gates = 0
    for depth, layer in zip(reversed(range(len(layers))), layers, strict=True):
        blocks.append(_gates_of_layer(layer, depth, n_gates, memo, meter))
        n_gates += len(blocks[-1])
        if n_gates >= _MOST_GATES:
            raise meter.exceeded("the circuit passed the limit of a billion gates")
    meter.reserve(_ASSEMBLY_BYTES_A_GATE * n_gates)
    return _assemble(np.concatenate(blocks), memo.gate[roots], diagram.sizes)


def _as_boolean(diagram: Diagram, meter: Meter) -> tuple[Diagram, np.ndarray]:
    """A diagram in which terminal 0 is false and terminal 1 is true, and its node for each root of the circuit."""
    n_classes = diagram.outside
    # A diagram of two classes that never leads outside is Boolean already.
    if n_classes <= 2 and diagram.root != diagram.outside and diagram.outside not in diagram.children:
        return diagram, np.array([diagram.root])
    labels = [1] if n_classes == 2 else list(range(n_classes))
    is_label = np.eye(diagram.terminals, dtype=np.int32)[labels]
    return relabel(diagram, is_label, 2, meter)


def _new_memo(diagram: Diagram, variables: list[int]) -> _Memo:
    """`variables` are those that have nodes, from the top down."""
    gate = np.full(len(diagram), _FALSE, np.int32)
    gate[1] = _TRUE
    used_above = np.concatenate([[0], np.cumsum(diagram.widths > 0)]).astype(np.int32)
    offsets = literal_offsets(diagram.sizes)
    n_depths = len(variables)
    return _Memo(
        gate=gate,
        depth=used_above[diagram.depths],
        offset=offsets[variables],
        size=diagram.sizes[variables],
        leaf=np.full(offsets[-1], _UNMADE, np.int32),
        any_level=np.full(n_depths, _UNMADE, np.int32),
        span=np.full(n_depths + 1, _TRUE, np.int32),
        top=np.arange(n_depths + 1, dtype=np.int32),
    )


def _gates_of_layer(layer: DiagramLayer, depth: int, first_gate: int, memo: _Memo, meter: Meter) -> np.ndarray:
    """The new gates that a layer's nodes need, as rows of a block. Each node's own gate is noted in the memo."""
    # The kernel checks no index, so the block has room for the worst case: two ANDs and two ORs for each edge, an AND
    # for each depth by which a span may grow, and a leaf and an OR for each level from here down.
    child_depths = np.flatnonzero(np.bincount(memo.depth[layer.table.ravel()]))
    for_edges = 4 * layer.table.size
    for_spans = int((memo.top[child_depths] - depth).sum())
    for_levels = 2 * int(memo.size[depth:].sum())
    most_gates = for_edges + for_spans + for_levels
    meter.reserve(_BLOCK_BYTES_A_GATE * most_gates + memo.gate.nbytes)

    block = np.empty((most_gates + 1, 3), np.int32)
    block[0, _N_ROWS] = 0
    block[0, _FIRST_GATE] = first_gate
    slots = np.zeros(1 << most_gates.bit_length(), np.int32)
    _lower(layer.table, layer.nodes.start, depth, memo, block, slots)
    return block[1 : block[0, _N_ROWS] + 1].copy()


def _assemble(made: np.ndarray, roots: np.ndarray, sizes: np.ndarray) -> Gates:
    """The rows of all blocks as `Gates`. A root that is a constant gets a gate without children, at the end."""
    constants = [constant for constant in (_FALSE, _TRUE) if constant in roots]
    n_gates = len(made) + len(constants)
    kinds = np.empty(n_gates, np.uint8)
    starts = np.zeros(n_gates + 1, np.int64)
    args = np.empty(2 * len(made), np.int32)
    _flatten(made, kinds, starts, args)
    for gate, constant in enumerate(constants, len(made)):
        roots[roots == constant] = gate
        kinds[gate] = AND if constant == _TRUE else OR
        starts[gate + 1] = starts[gate]
    return Gates(sizes, kinds, starts, args[: starts[-1]], roots)


@kernel
def _flatten(made: np.ndarray, kinds: np.ndarray, starts: np.ndarray, args: np.ndarray) -> None:
    """Fill the arrays of `Gates`. A leaf's right side is written too, and the next gate writes over it."""
    end = 0
    for gate in range(len(made)):
        kind = made[gate, _KIND]
        left = made[gate, _LEFT]
        right = made[gate, _RIGHT]
        kinds[gate] = kind
        args[end] = left
        args[end + 1] = right
        end += 1 if kind == LEAF else 2
        starts[gate + 1] = end


@kernel
def _lower(table: np.ndarray, first_node: int, depth: int, memo: _Memo, block: np.ndarray, slots: np.ndarray) -> None:
    """Make the gate of each node of one depth, by the rule at the top of this file."""
    for row in range(len(table)):
        gate = np.int64(_FALSE)
        for level in range(table.shape[1]):
            child = table[row, level]
            if memo.gate[child] == _FALSE:
                continue
            levels = np.int64(_FALSE)
            for other in range(table.shape[1]):
                if table[row, other] == child:
                    if other < level:
                        break  # This child was taken at its first level.
                    leaf = _leaf(depth, other, memo, block, slots)
                    levels = _make(np.int64(OR), levels, leaf, block, slots)
            else:
                skipped = _span(depth + 1, memo.depth[child], memo, block, slots)
                below = _make(np.int64(AND), skipped, np.int64(memo.gate[child]), block, slots)
                branch = _make(np.int64(AND), levels, below, block, slots)
                gate = _make(np.int64(OR), gate, branch, block, slots)
        memo.gate[first_node + row] = gate


@kernel
def _span(start: int, stop: int, memo: _Memo, block: np.ndarray, slots: np.ndarray) -> np.int64:
    """A tautology over the depths from `start` to `stop - 1`.

    span(start, stop) = any_level(start) AND span(start + 1, stop). The work goes upwards, so `start` never grows, and
    only the longest span to each stop is kept.
    """
    while memo.top[stop] > start:
        depth = np.int64(memo.top[stop] - 1)
        if memo.any_level[depth] == _UNMADE:
            levels = np.int64(_FALSE)
            for level in range(np.int64(memo.size[depth])):
                leaf = _leaf(depth, level, memo, block, slots)
                levels = _make(np.int64(OR), levels, leaf, block, slots)
            memo.any_level[depth] = levels
        any_level = np.int64(memo.any_level[depth])
        memo.span[stop] = _make(np.int64(AND), any_level, np.int64(memo.span[stop]), block, slots)
        memo.top[stop] = depth
    return np.int64(memo.span[stop])


@kernel
def _leaf(depth: int, level: int, memo: _Memo, block: np.ndarray, slots: np.ndarray) -> np.int64:
    """The leaf for a level of a depth's variable, which is made when it is first needed."""
    literal = memo.offset[depth] + level
    if memo.leaf[literal] == _UNMADE:
        memo.leaf[literal] = _make(np.int64(LEAF), literal, np.int64(_UNMADE), block, slots)
    return np.int64(memo.leaf[literal])


@kernel
def _make(kind: int, left: int, right: int, block: np.ndarray, slots: np.ndarray) -> int:
    """The number of this gate: that of an equal one in the block, or else a new one."""
    # A constant operand is always the neutral one.
    if left < 0:
        return right
    if right == _TRUE:
        return left

    # Multiplicative hashing, then linear probing. The table's length is a power of two.
    key = (left * 0x2545F491 + right) * 4 + kind
    mask = len(slots) - 1
    slot = (key * 0x1E3779B97F4A7C15 >> 31) & mask
    while slots[slot]:
        row = np.int64(slots[slot])
        if block[row, _KIND] == kind and block[row, _LEFT] == left and block[row, _RIGHT] == right:
            return block[0, _FIRST_GATE] + row - 1
        slot = (slot + 1) & mask

    row = block[0, _N_ROWS] + 1
    slots[slot] = row
    block[0, _N_ROWS] = row
    block[row, _KIND] = kind
    block[row, _LEFT] = left
    block[row, _RIGHT] = right
    return block[0, _FIRST_GATE] + row - 1
