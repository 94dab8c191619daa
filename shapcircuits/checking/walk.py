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
from shapcircuits.checking.enumeration import change_cost
from shapcircuits.checking.logic import roots
from shapcircuits.runtime.budget import Meter

_BLOCK_CELLS = 2**22
_OPEN = -1
_SAFE_SUM = 2**61  # Below this, a sum of two such numbers still fits 64 bits.

# What is reserved before a step: its result, and the temporary arrays that it takes.
_BYTES_A_WEIGHT = 48
_BYTES_A_BOUND = 32
_BYTES_A_SCORE = 40
_COPIES_A_STEP = 6

_Moves = dict[int, np.ndarray]
"""For each level that the region allows one feature, what it adds to the sums beyond the centre's level."""


class _Thresholds(NamedTuple):
    """Threshold units on bits. Each fires where `bits @ weights + bias` is 0 or more."""

    weights: np.ndarray  # (inputs, units)
    bias: np.ndarray


class _States(NamedTuple):
    """One row a state."""

    nodes: np.ndarray  # per root
    truths: np.ndarray  # per root, what it should be, or _OPEN
    spare: np.ndarray  # the changes that a ball has left
    sums: np.ndarray  # per first-layer unit, with the later features at the centre
    levels: np.ndarray  # one input that leads here

    @property
    def identity(self) -> tuple[np.ndarray, ...]:
        """The parts that tell states apart."""
        return self.nodes, self.truths, self.spare, self.sums

    def take(self, rows: np.ndarray | slice) -> "_States":
        return _States(*(part[rows] for part in self))

    def keys(self) -> list[object]:
        """For each state, something hashable that equal states share: its bytes, or a tuple of Python integers."""
        table = np.ascontiguousarray(np.column_stack(self.identity))
        if table.dtype == object:
            return list(map(tuple, table.tolist()))
        row_bytes = table.itemsize * table.shape[1]
        return table.view(f"V{row_bytes}").ravel().tolist()


def find_difference(claim: Claim, meter: Meter) -> np.ndarray | None:
    """An input of the region at which a root disagrees with the network, or None if there is none."""
    decisions, tops = as_decisions(claim.gates, partial(roots, claim.gates), meter)
    walk = _JointWalk(claim, decisions, meter)
    start = walk.start(tops)
    n_features = len(decisions.order)
    cells_a_state = sum(part.size for part in start.identity) + n_features // 8  # A level is a byte, and a cell 8.
    block = max(_BLOCK_CELLS // cells_a_state, 1)
    # Depth first over blocks of states, which bounds the memory. Only states of one block are merged.
    stack = [(0, start)]
    while stack:
        depth, states = stack.pop()
        is_settled = (states.nodes <= TRUE) & (states.truths != _OPEN)
        is_wrong = (is_settled & (states.nodes != states.truths)).any(axis=1)
        if is_wrong.any():
            return states.levels[is_wrong.argmax()]
        if is_settled.all():
            continue
        meter.stage = f"walking {len(is_settled):,} states at feature {depth + 1} of {n_features}"
        is_open = ~is_settled.all(axis=1)
        states = walk.step(states.take(is_open), depth)
        for first in range(0, len(states.nodes), block):
            stack.append((depth + 1, states.take(slice(first, first + block))))
    return None


class _JointWalk:
    """The diagram and the network as arrays, in the diagram's order of features, and the step from depth to depth."""

    def __init__(self, claim: Claim, decisions: Decisions, meter: Meter) -> None:
        self._region = claim.region
        self._order = decisions.order
        self._meter = meter
        self._cost = change_cost(claim.region)
        self._depths = np.array(decisions.depths)
        self._firsts = np.cumsum([0, *map(len, decisions.children)])
        self._children = np.fromiter(chain.from_iterable(decisions.children), np.int64)

        first, second, *later = _threshold_layers(claim, meter)
        centre = np.array([claim.region.centre], np.uint8)
        at_centre = claim.encoder.bits(centre)[0] @ first.weights + first.bias
        moves = _moves(claim, first.weights, self._order)
        low, high = self._reach(moves)

        # Units that the region cannot change go into the next layer's bias.
        is_on = at_centre + low[0, -1] >= 0
        is_live = ~is_on & (at_centre + high[0, -1] >= 0)
        self._sums = at_centre[is_live]
        self._low = low[..., is_live]
        self._high = high[..., is_live]
        self._moves = [{level: move[is_live] for level, move in options.items()} for options in moves]
        second = _Thresholds(weights=second.weights[is_live], bias=second.bias + second.weights[is_on].sum(axis=0))
        self._later = [second, *later]

    def _reach(self, moves: list[_Moves]) -> tuple[np.ndarray, np.ndarray]:
        """The least and the most that the features from a depth d on can add, by d, changes to spare c, and unit.

        bound[d, c] = best(bound[d + 1, c], bound[d + 1, c - cost] + the best move at d), where best is min or max.
        """
        any_move = next(iter(moves[0].values()))
        n_spares = (self._region.radius or 0) + 1
        shape = (len(moves) + 1, n_spares, len(any_move))
        self._meter.reserve(_BYTES_A_BOUND * np.prod(shape, dtype=float))
        low = np.zeros(shape, any_move.dtype)
        high = np.zeros(shape, any_move.dtype)
        for bound, best in ((low, np.minimum), (high, np.maximum)):
            for depth in reversed(range(len(moves))):
                after = bound[depth + 1]
                options = np.array(list(moves[depth].values()))
                moved = after[: n_spares - self._cost] + best.reduce(options)
                bound[depth] = after
                bound[depth, self._cost :] = best(after[self._cost :], moved)
        return low, high

    def start(self, tops: list[int]) -> _States:
        """The one state before any feature, given each root's node."""
        nodes = np.array([tops])
        states = _States(
            nodes=nodes,
            truths=np.full_like(nodes, _OPEN),
            spare=np.array([self._region.radius or 0]),
            sums=self._sums[None],
            levels=np.array([self._region.centre], np.uint8),
        )
        return self._clamped(states, 0)

    def step(self, states: _States, depth: int) -> _States:
        """The distinct states after the feature at this depth."""
        parts = []
        seen: set[object] = set()
        for level in self._moves[depth]:
            self._meter.reserve(_COPIES_A_STEP * sum(part.nbytes for part in states))
            moved = self._clamped(self._moved(states, depth, level), depth + 1)
            fresh = {key: row for row, key in enumerate(moved.keys()) if key not in seen}
            seen.update(fresh)
            parts.append(moved.take(np.fromiter(fresh.values(), np.int64)))
        by_field = zip(*parts, strict=True)
        return _States(*map(np.concatenate, by_field))

    def _moved(self, states: _States, depth: int, level: int) -> _States:
        """The states that can afford this level of the feature at this depth, after they take it."""
        feature = self._order[depth]
        cost = 0 if level == self._region.centre[feature] else self._cost
        nodes, truths, spare, sums, levels = states.take(states.spare >= cost)  # A mask makes copies.
        is_deciding = self._depths[nodes] == depth
        nodes[is_deciding] = self._children[self._firsts[nodes[is_deciding]] + level]
        levels[:, feature] = level
        move = self._moves[depth][level]
        return _States(nodes=nodes, truths=truths, spare=spare - cost, sums=sums + move, levels=levels)

    def _clamped(self, states: _States, depth: int) -> _States:
        """Forget how far a decided unit is past its threshold, and all sums once bounds decide every root.

        More states are then equal. The truths that bounds decide are written in place.
        """
        rows = np.flatnonzero((states.truths == _OPEN).any(axis=1))
        low = self._low[depth, states.spare[rows]]
        high = self._high[depth, states.spare[rows]]
        # From -low up a unit fires whatever follows, and from -high - 1 down it never does.
        clamped = np.minimum(np.maximum(states.sums[rows], -high - 1), -low)
        must, may = self._root_bounds(must=clamped + low >= 0, may=clamped + high >= 0)
        is_known = (must == may).all(axis=1)
        states.truths[rows[is_known]] = must[is_known]
        sums = np.zeros_like(states.sums)
        sums[rows[~is_known]] = clamped[~is_known]
        return states._replace(sums=sums)

    def _root_bounds(self, must: np.ndarray, may: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From the first-layer units that must fire and those that may, the roots that must be true and that may.

        An undecided unit adds min(weight, 0) to a least score, and max(weight, 0) to a greatest.
        """
        for weights, bias in self._later:
            self._meter.reserve(_BYTES_A_SCORE * len(must) * len(bias))
            sure = must @ weights + bias
            is_undecided = may & ~must
            must = sure + is_undecided @ np.minimum(weights, 0) >= 0
            may = sure + is_undecided @ np.maximum(weights, 0) >= 0
        return must, may


def _moves(claim: Claim, weights: np.ndarray, order: list[int]) -> list[_Moves]:
    """The moves of the feature at each depth, given the first layer's weights."""
    free = set(claim.region.free)
    moves = []
    for feature in order:
        added = claim.encoder.features[feature].code @ weights[claim.encoder.inputs[feature]]
        centre = claim.region.centre[feature]
        allowed = range(len(added)) if feature in free else [centre]
        moves.append({level: added[level] - added[centre] for level in allowed})
    return moves


def _threshold_layers(claim: Claim, meter: Meter) -> list[_Thresholds]:
    """The network as thresholds alone. The output layer becomes a duel for each pair of classes, then a unit a root.

    A duel fires when its first class wins, as it does on a tie. A lone output is itself the duel of class 1 and 0.
    """
    n_outputs = len(claim.layers[-1])
    pairs = list(combinations(range(n_outputs), 2)) or [(1, 0)]
    firsts, seconds = np.array(pairs).T
    n_weights = sum(layer.n_inputs * len(layer) for layer in claim.layers) + claim.layers[-1].n_inputs * len(pairs)
    meter.reserve(_BYTES_A_WEIGHT * n_weights)
    *hidden, output = [_Thresholds(weights=layer.dense(), bias=layer.bias) for layer in claim.layers]
    duels = output
    if n_outputs > 1:
        duels = _Thresholds(
            weights=output.weights[:, firsts] - output.weights[:, seconds],
            bias=output.bias[firsts] - output.bias[seconds],
        )
    # A root's class must win all its duels: all fire in which it is first, and none in which it is second.
    wanted = np.array(claim.wanted)
    must_fire = firsts[:, None] == wanted
    must_not_fire = seconds[:, None] == wanted
    winners = _Thresholds(weights=must_fire.astype(np.int64) - must_not_fire, bias=-must_fire.sum(axis=0))
    return [_without_overflow(units) for units in (*hidden, duels, winners)]


def _without_overflow(units: _Thresholds) -> _Thresholds:
    """The units in 64 bits if no sum can overflow them, and else in Python integers."""
    largest_sums = np.abs(units.weights).sum(axis=0) + np.abs(units.bias)
    dtype = np.int64 if largest_sums.max() < _SAFE_SUM else object
    return _Thresholds(weights=units.weights.astype(dtype), bias=units.bias.astype(dtype))
