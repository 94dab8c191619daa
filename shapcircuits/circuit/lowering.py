"""A decision diagram as a smooth circuit of fan-in 2, without the detour through Algorithm 1."""

from typing import NamedTuple

import numpy as np

from shapcircuits.circuit.diagram import Diagram
from shapcircuits.circuit.gates import AND, LEAF, OR, Gates, literal_offsets
from shapcircuits.circuit.reduction import relabel
from shapcircuits.runtime.budget import Meter
from shapcircuits.runtime.jit import kernel

_FALSE, _TRUE, _UNMADE = -1, -2, -3


class _Memo(NamedTuple):
    """Gates so far. Depths count only variables that have nodes; `span[j]` is true over depths `top[j]` to j - 1."""

    gate: np.ndarray
    depth: np.ndarray
    offset: np.ndarray
    size: np.ndarray
    leaf: np.ndarray
    either: np.ndarray
    span: np.ndarray
    top: np.ndarray


def to_gates(diagram: Diagram, meter: Meter) -> Gates:
    """A dDBCSFi(2) with one root for each class, or just class 1's where there are two."""
    meter.stage = f"turning a diagram of {len(diagram):,} nodes into gates"
    classes = [1] if diagram.outside == 2 else range(diagram.outside)
    roots = np.array([diagram.root])
    # A diagram of two classes that never leads outside is Boolean already.
    if diagram.outside > 2 or diagram.root == diagram.outside or diagram.outside in diagram.children:
        diagram, roots = relabel(diagram, np.eye(diagram.terminals, dtype=np.int32)[list(classes)], 2, meter)
    layers = list(diagram.layers())
    memo = _new_memo(diagram, [variable for variable, _, _ in reversed(layers)])
    blocks, count = [np.empty((0, 3), np.int32)], 0
    for depth, (_, nodes, table) in zip(reversed(range(len(layers))), layers, strict=True):
        targets = np.flatnonzero(np.bincount(memo.depth[table.ravel()]))
        most = 4 * table.size + int((memo.top[targets] - depth).sum()) + 2 * int(memo.size[depth:].sum())
        meter.reserve(36 * most + 4 * len(diagram))
        block, slots = np.empty((most + 1, 3), np.int32), np.zeros(1 << most.bit_length(), np.int32)
        block[0] = 0, count, 0
        _lower(table, nodes.start, depth, memo, block, slots)
        blocks.append(block[1 : block[0, 0] + 1].copy())
        count += len(blocks[-1])
        if count >= 2**30:
            raise meter.exceeded("the circuit passed the limit of a billion gates")
    meter.reserve(45 * count)
    return _assemble(np.concatenate(blocks), memo.gate[roots], diagram.sizes)


def _new_memo(diagram: Diagram, variables: list[int]) -> _Memo:
    gate = np.full(len(diagram), _FALSE, np.int32)
    gate[1] = _TRUE
    depth = np.concatenate([[0], np.cumsum(diagram.widths > 0)]).astype(np.int32)[diagram.depths]
    offsets, count = literal_offsets(diagram.sizes), len(variables)
    leaf, either = np.full(offsets[-1], _UNMADE, np.int32), np.full(count, _UNMADE, np.int32)
    span, top = np.full(count + 1, _TRUE, np.int32), np.arange(count + 1, dtype=np.int32)
    return _Memo(gate, depth, offsets[variables], diagram.sizes[variables], leaf, either, span, top)


def _assemble(made: np.ndarray, roots: np.ndarray, sizes: np.ndarray) -> Gates:
    constants = [constant for constant in (_FALSE, _TRUE) if constant in roots]
    kinds, starts = np.empty(len(made) + len(constants), np.uint8), np.zeros(len(made) + len(constants) + 1, np.int64)
    args = np.empty(2 * len(made), np.int32)
    _flatten(made, kinds, starts, args)
    for gate, constant in enumerate(constants, len(made)):
        roots[roots == constant], kinds[gate], starts[gate + 1] = gate, AND if constant == _TRUE else OR, starts[gate]
    return Gates(sizes, kinds, starts, args[: starts[-1]], roots)


@kernel
def _flatten(made: np.ndarray, kinds: np.ndarray, starts: np.ndarray, args: np.ndarray) -> None:
    end = 0
    for gate in range(len(made)):
        kinds[gate], args[end], args[end + 1] = made[gate, 0], made[gate, 1], made[gate, 2]
        end += 1 if made[gate, 0] == LEAF else 2
        starts[gate + 1] = end


@kernel
def _lower(table: np.ndarray, first: int, depth: int, memo: _Memo, block: np.ndarray, slots: np.ndarray) -> None:
    # node = OR over its distinct children of (the levels that lead there AND the skipped variables AND the child)
    for row in range(len(table)):
        node = np.int64(_FALSE)
        for level in range(table.shape[1]):
            child, levels = table[row, level], np.int64(_FALSE)
            if memo.gate[child] == _FALSE:
                continue
            for other in range(table.shape[1]):
                if table[row, other] == child:
                    if other < level:
                        break
                    levels = _make(np.int64(OR), levels, _leaf(depth, other, memo, block, slots), block, slots)
            else:
                skipped = _span(depth + 1, memo.depth[child], memo, block, slots)
                below = _make(np.int64(AND), skipped, np.int64(memo.gate[child]), block, slots)
                node = _make(np.int64(OR), node, _make(np.int64(AND), levels, below, block, slots), block, slots)
        memo.gate[first + row] = node


@kernel
def _span(start: int, stop: int, memo: _Memo, block: np.ndarray, slots: np.ndarray) -> np.int64:
    while memo.top[stop] > start:
        depth = np.int64(memo.top[stop] - 1)
        if memo.either[depth] == _UNMADE:
            either = np.int64(_FALSE)
            for level in range(np.int64(memo.size[depth])):
                either = _make(np.int64(OR), either, _leaf(depth, level, memo, block, slots), block, slots)
            memo.either[depth] = either
        memo.span[stop] = _make(np.int64(AND), np.int64(memo.either[depth]), np.int64(memo.span[stop]), block, slots)
        memo.top[stop] = depth
    return np.int64(memo.span[stop])


@kernel
def _leaf(depth: int, level: int, memo: _Memo, block: np.ndarray, slots: np.ndarray) -> np.int64:
    literal = memo.offset[depth] + level
    if memo.leaf[literal] == _UNMADE:
        memo.leaf[literal] = _make(np.int64(LEAF), literal, np.int64(_UNMADE), block, slots)
    return np.int64(memo.leaf[literal])


@kernel
def _make(kind: int, left: int, right: int, block: np.ndarray, slots: np.ndarray) -> int:
    # Rows of the block are (kind, left, right). Row 0 holds how many there are, and the number of the first.
    # A constant operand is always the neutral one.
    if left < 0:
        return right
    if right == _TRUE:
        return left
    slot = (((left * 0x2545F491 + right) * 4 + kind) * 0x1E3779B97F4A7C15 >> 31) & (len(slots) - 1)
    while slots[slot]:
        row = np.int64(slots[slot])
        if block[row, 0] == kind and block[row, 1] == left and block[row, 2] == right:
            return block[0, 1] + row - 1
        slot = (slot + 1) & (len(slots) - 1)
    row = block[0, 0] + 1
    slots[slot], block[0, 0] = row, row
    block[row, 0], block[row, 1], block[row, 2] = kind, left, right
    return block[0, 1] + row - 1
