"""Walk the gates' decisions and the network's first layer together, one feature at a time.

A state holds all that the features so far can still affect: each root's node, the changes that a ball has left, and
the first layer's partial sums. Equal states are merged, so the work follows the number of states and not of inputs.
"""

from functools import partial
from itertools import chain, combinations
from typing import NamedTuple

import numpy as np

from shapcircuits.checking.claim import Claim
from shapcircuits.checking.decisions import TRUE, Decisions, as_decisions
from shapcircuits.checking.logic import roots
from shapcircuits.runtime.budget import Meter

_BLOCK_CELLS = 2**22
_OPEN = -1

# Threshold units on bits: weights of shape (inputs, units), and biases.
_Units = tuple[np.ndarray, np.ndarray]


class _States(NamedTuple):
    """One row a state. `truths` is what each root should be, or _OPEN; `levels` is one input that leads here."""

    nodes: np.ndarray
    truths: np.ndarray
    spare: np.ndarray
    sums: np.ndarray
    levels: np.ndarray

    def take(self, rows: np.ndarray | slice) -> "_States":
        return _States(*(part[rows] for part in self))

    def keys(self) -> list[object]:
        table = np.ascontiguousarray(np.column_stack(self[:-1]))
        if table.dtype == object:
            return list(map(tuple, table.tolist()))
        return table.view(f"V{table.itemsize * table.shape[1]}").ravel().tolist()


def find_difference(claim: Claim, meter: Meter) -> np.ndarray | None:
    """An input of the region at which a root disagrees with the network, or None if there is none."""
    decisions, tops = as_decisions(claim.gates, partial(roots, claim.gates), meter)
    walk = _Walk(claim, decisions, meter)
    stack = [(0, walk.start(tops))]
    block = max(_BLOCK_CELLS // (sum(part.size for part in stack[0][1][:-1]) + len(decisions.order) // 8), 1)
    while stack:
        depth, states = stack.pop()
        settled = (states.nodes <= TRUE) & (states.truths != _OPEN)
        if (wrong := (settled & (states.nodes != states.truths)).any(axis=1)).any():
            return states.levels[wrong.argmax()]
        if not settled.all():
            meter.stage = f"walking {len(settled):,} states at feature {depth + 1} of {len(decisions.order)}"
            states = walk.step(states.take(~settled.all(axis=1)), depth)
            stack += [(depth + 1, states.take(slice(at, at + block))) for at in range(0, len(states.nodes), block)]
    return None


class _Walk:
    def __init__(self, claim: Claim, decisions: Decisions, meter: Meter) -> None:
        self._region, self._order, self._meter = claim.region, decisions.order, meter
        self._cost = int(claim.region.radius is not None)
        self._depths = np.array(decisions.depths)
        self._firsts = np.cumsum([0, *map(len, decisions.children)])
        self._children = np.fromiter(chain.from_iterable(decisions.children), np.int64)
        (weights, bias), (second, offset), *later = _threshold_layers(claim, meter)
        at_centre = claim.encoder.bits(np.array([claim.region.centre], np.uint8))[0] @ weights + bias
        moves = _moves(claim, weights, self._order)
        low, high = self._reach(moves)
        # Units that the region cannot change go into the next layer's bias.
        on = at_centre + low[0, -1] >= 0
        live = ~on & (at_centre + high[0, -1] >= 0)
        self._sums, self._low, self._high = at_centre[live], low[..., live], high[..., live]
        self._moves = [{level: move[live] for level, move in options.items()} for options in moves]
        self._later = [(second[live], offset + second[on].sum(axis=0)), *later]

    def _reach(self, moves: list[dict[int, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
        """The least and the most that the features from a depth on can add, by depth, changes to spare and unit."""
        stay = next(iter(moves[0].values()))
        shape = (len(moves) + 1, (self._region.radius or 0) + 1, len(stay))
        self._meter.reserve(32 * np.prod(shape, dtype=float))
        bounds = np.zeros(shape, stay.dtype), np.zeros(shape, stay.dtype)
        for bound, best in zip(bounds, (np.minimum, np.maximum), strict=True):
            for depth in reversed(range(len(moves))):
                bound[depth] = after = bound[depth + 1]
                moved = after[: shape[1] - self._cost] + best.reduce(np.array(list(moves[depth].values())))
                bound[depth, self._cost :] = best(after[self._cost :], moved)
        return bounds

    def start(self, tops: list[int]) -> _States:
        nodes, spare = np.array([tops]), np.array([self._region.radius or 0])
        centre = np.array([self._region.centre], np.uint8)
        return self._clamped(_States(nodes, np.full_like(nodes, _OPEN), spare, self._sums[None], centre), 0)

    def step(self, states: _States, depth: int) -> _States:
        """The distinct states after the feature at this depth."""
        feature, parts = self._order[depth], []
        seen: set[object] = set()
        for level, move in self._moves[depth].items():
            self._meter.reserve(6 * sum(part.nbytes for part in states))
            cost = self._cost * (level != self._region.centre[feature])
            nodes, truths, spare, sums, levels = states.take(states.spare >= cost)
            deciding = self._depths[nodes] == depth
            nodes[deciding] = self._children[self._firsts[nodes[deciding]] + level]
            levels[:, feature] = level
            moved = self._clamped(_States(nodes, truths, spare - cost, sums + move, levels), depth + 1)
            fresh = {key: row for row, key in enumerate(moved.keys()) if key not in seen}
            seen.update(fresh)
            parts.append(moved.take(np.fromiter(fresh.values(), np.int64)))
        return _States(*map(np.concatenate, zip(*parts, strict=True)))

    def _clamped(self, states: _States, depth: int) -> _States:
        """Forget how far a decided unit is past its threshold, and all sums once bounds decide every root."""
        rows = np.flatnonzero((states.truths == _OPEN).any(axis=1))
        low, high = self._low[depth, states.spare[rows]], self._high[depth, states.spare[rows]]
        clamped = np.minimum(np.maximum(states.sums[rows], -high - 1), -low)
        must, may = clamped + low >= 0, clamped + high >= 0
        for weights, bias in self._later:
            self._meter.reserve(40 * len(rows) * len(bias))
            sure, unsure = must @ weights + bias, may & ~must
            must, may = sure + unsure @ np.minimum(weights, 0) >= 0, sure + unsure @ np.maximum(weights, 0) >= 0
        known, sums = (must == may).all(axis=1), np.zeros_like(states.sums)
        states.truths[rows[known]], sums[rows[~known]] = must[known], clamped[~known]
        return states._replace(sums=sums)


def _moves(claim: Claim, weights: np.ndarray, order: list[int]) -> list[dict[int, np.ndarray]]:
    """For each depth, what each level that the region allows adds to the sums, beside the centre's level."""
    free, moves = set(claim.region.free), []
    for feature in order:
        added = claim.encoder.features[feature].code @ weights[claim.encoder.inputs[feature]]
        centre = claim.region.centre[feature]
        moves.append({v: added[v] - added[centre] for v in (range(len(added)) if feature in free else [centre])})
    return moves


def _threshold_layers(claim: Claim, meter: Meter) -> list[_Units]:
    """The network as thresholds alone. The output layer becomes a duel for each pair of classes, then a unit a root."""
    count = len(claim.layers[-1])
    pairs = np.array(list(combinations(range(count), 2)) or [(1, 0)])
    cells = sum(layer.n_inputs * len(layer) for layer in claim.layers) + claim.layers[-1].n_inputs * len(pairs)
    meter.reserve(48 * cells)
    *layers, (weights, bias) = [(layer.dense(), layer.bias) for layer in claim.layers]
    if count > 1:
        weights, bias = weights[:, pairs[:, 0]] - weights[:, pairs[:, 1]], bias[pairs[:, 0]] - bias[pairs[:, 1]]
    # A duel fires when its first class wins. A class must win all its duels.
    needs, bars = (pairs[:, side, None] == np.array(claim.wanted) for side in (0, 1))
    layers += [(weights, bias), (needs.astype(np.int64) - bars, -needs.sum(axis=0))]
    return [_without_overflow(*layer) for layer in layers]


def _without_overflow(weights: np.ndarray, bias: np.ndarray) -> _Units:
    if (np.abs(weights).sum(axis=0) + np.abs(bias)).max() < 2**61:
        return weights.astype(np.int64), bias.astype(np.int64)
    return weights.astype(object), bias.astype(object)
