"""A problem as the flat integer arrays that the search kernels read."""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from shapcircuits.network.layer import shortened
from shapcircuits.network.problem import Problem, Unit
from shapcircuits.runtime.aligned import aligned_zeros
from shapcircuits.runtime.budget import Meter
from shapcircuits.search.lanes import Lanes, ball_lanes, cube_lanes

LANES = 64  # in a vector of lanes
UNIT_LANES = 16  # in a vector of units
WORD_LANES = 128  # The widest vector that reads the lanes.
_WORD_UNITS = 15  # Their bits fit a lane of int16, and a table over them the first-level cache.
_INPUTS_A_WORD = 256  # With fewer, making that table takes longer than it saves.
_MAX_WEIGHTS = 2**26
# Kernels add and subtract a few scores, so these leave room in int16 and in int64.
_SHORT_REACH = 2**13
_SCORE_BITS = 58


class Unsure(Exception):
    """A score fell too close to its threshold for weights that were cut to 64 bits. Exact methods must take over."""


class Machine(NamedTuple):
    """Depth d tests one variable, whose levels are the literals `literals[d]` up to `literals[d + 1]`.

    A *lane* is one way to finish an input. In a cube the lanes are all inputs of the variables from depth `tail` on.
    In a ball they are the sets of up to `lane_changes` changes, in order of depth, and then no change.
    """

    literals: np.ndarray  # (depths + 1,)
    moves: np.ndarray  # (literals,) 1 where the level is not the centre's
    depth_of: np.ndarray  # (literals,)
    steps: np.ndarray  # (literals, first units) what a literal adds to the first layer's scores
    lows: np.ndarray  # (depths + 1, changes left + 1, first units) the least that the rest can add
    highs: np.ndarray
    lanes: np.ndarray  # (first units, lanes + padding) what a lane adds
    shifts: np.ndarray  # (vectors, first units) see `_shifts`
    lane_literals: np.ndarray  # (lanes, literals in a lane), filled up with NO_LITERAL
    first_lane: np.ndarray  # (depths + 1,) the first lane that changes nothing above a depth
    n_lanes: int
    lane_changes: int
    tail: int
    radius: int  # 0 in a cube, where changes are not counted
    widths: np.ndarray  # (layers,) units in each layer, the scores included
    units: np.ndarray  # (layers + 1,) where each layer starts in per-unit arrays, padded to UNIT_LANES
    blocks: np.ndarray  # (layers,) where each layer's (sources, padded units) matrix starts in `weights`
    weights: np.ndarray
    bias: np.ndarray
    slack: np.ndarray  # per unit, how far the dropped bits can move a score; 0 where the integers are exact
    outcomes: np.ndarray  # the class for each word of the first layer's bits; empty where that is not worth a table


class Scratch(NamedTuple):
    """One thread's working arrays, per unit unless said otherwise."""

    low: np.ndarray
    high: np.ndarray
    base: np.ndarray  # the score from sources that are decided
    fired: np.ndarray
    undecided: np.ndarray
    open: np.ndarray  # for each layer, its undecided units; for the last, the classes that can still win
    n_open: np.ndarray  # per layer
    active: np.ndarray  # (units * LANES,)
    classes: np.ndarray  # per lane


class _ShortLayer(NamedTuple):
    """A layer whose scores fit 58 bits."""

    units: list[Unit]
    slacks: list[int]


class _Literals(NamedTuple):
    """The levels of the variables of an order, numbered from the top down. All but `starts` are per literal."""

    starts: np.ndarray  # each depth's first literal, then the number of literals
    depths: np.ndarray
    variables: np.ndarray
    levels: np.ndarray


def fits(problem: Problem) -> bool:
    """Whether the layers are small enough to hold as dense matrices."""
    n_literals = int(problem.sizes[problem.variables].sum())
    widths = [n_literals, *map(len, problem.hidden), len(problem.scores)]
    return sum(before * after for before, after in pairwise(widths)) <= _MAX_WEIGHTS


def build_machine(problem: Problem, order: list[int], meter: Meter) -> Machine:
    """The arrays for a search that takes the problem's variables in this order."""
    layers = [_shortened(layer, are_compared=False) for layer in problem.hidden]
    layers.append(_shortened(problem.scores, are_compared=True))
    reach = max(unit.reach for layer in layers for unit in layer.units)
    dtype = np.dtype(np.int16 if reach < _SHORT_REACH else np.int64)

    widths = np.array([len(layer.units) for layer in layers])
    padded = (widths + UNIT_LANES - 1) // UNIT_LANES * UNIT_LANES
    layer_starts = np.concatenate([[0], padded.cumsum()])
    bias = np.zeros(layer_starts[-1], dtype)
    slack = np.zeros(layer_starts[-1], dtype)
    for layer, start in zip(layers, layer_starts, strict=False):
        own = slice(start, start + len(layer.units))
        bias[own] = [unit.bias for unit in layer.units]
        slack[own] = layer.slacks
    matrices = _flat_matrices(layers, padded, dtype)
    matrix_ends = np.cumsum([len(matrix) for matrix in matrices])

    # The first layer has no matrix. It is held as what each literal, the variables below a depth, and each lane add.
    first_units = layers[0].units
    radius = problem.region.radius or 0
    literals = _literals(problem, order)
    centre = np.array(problem.region.centre)
    moves = (literals.levels != centre[literals.variables]).astype(np.int64)
    entries_a_unit = 3 * len(moves) + 2 * (len(order) + 1) * (radius + 1)
    meter.reserve(entries_a_unit * len(first_units) * dtype.itemsize)
    steps = _steps(first_units, literals, len(problem.sizes), dtype)
    lows, highs = _bounds_of_the_rest(steps, literals.starts, radius)
    lanes = ball_lanes(literals.starts, moves, radius, len(first_units)) if radius else cube_lanes(literals.starts)
    lane_sums = _lane_sums(steps, lanes)

    return Machine(
        literals=literals.starts,
        moves=moves,
        depth_of=literals.depths,
        steps=steps,
        lows=lows,
        highs=highs,
        lanes=lane_sums,
        shifts=_shifts(lane_sums, lanes),
        lane_literals=np.ascontiguousarray(lanes.literals),
        first_lane=lanes.firsts,
        n_lanes=len(lanes.literals),
        lane_changes=lanes.changes,
        tail=lanes.tail,
        radius=radius,
        widths=widths,
        units=layer_starts,
        blocks=np.concatenate([[0], matrix_ends[:-1]]),
        weights=np.concatenate(matrices),
        bias=bias,
        slack=slack,
        outcomes=_outcomes(problem),
    )


def new_scratch(machine: Machine) -> Scratch:
    n_units = machine.units[-1]
    dtype = machine.bias.dtype
    low, high, base, fired, undecided = np.zeros((5, n_units), dtype)
    return Scratch(
        low=low,
        high=high,
        base=base,
        fired=fired,
        undecided=undecided,
        open=np.zeros(n_units + 1, np.int64),
        n_open=np.zeros(len(machine.widths), np.int64),
        active=np.zeros(n_units * LANES, dtype),
        classes=np.zeros(machine.n_lanes + 2 * WORD_LANES, dtype),
    )


def _shortened(units: list[Unit], *, are_compared: bool) -> _ShortLayer:
    """The units without their lowest bits. Scores that are compared must all drop the same number."""
    reaches = [unit.reach for unit in units]
    if max(reaches, default=0).bit_length() <= _SCORE_BITS:
        return _ShortLayer(units=units, slacks=[0] * len(units))
    if are_compared:
        reaches = [max(reaches)] * len(units)
    layer = _ShortLayer(units=[], slacks=[])
    for unit, reach in zip(units, reaches, strict=True):
        short = shortened(unit.table[None], np.array([unit.bias], object), np.array([reach], object), _SCORE_BITS)
        layer.units.append(Unit(unit.sources, short.weights[0], int(short.bias[0])))
        layer.slacks.append(int(short.slack[0]))
    if are_compared:
        return layer._replace(slacks=[max(layer.slacks)] * len(units))
    return layer


def _flat_matrices(layers: list[_ShortLayer], padded: np.ndarray, dtype: DTypeLike) -> list[np.ndarray]:
    """Each layer's (sources, padded units) weights, flattened. The first layer's are empty."""
    matrices = [np.zeros(0, dtype)]
    for (before, layer), n_columns in zip(pairwise(layers), padded[1:], strict=True):
        matrix = np.zeros((len(before.units), n_columns), dtype)
        for column, unit in enumerate(layer.units):
            matrix[unit.sources, column] = unit.table[:, 1]
        matrices.append(matrix.ravel())
    return matrices


def _literals(problem: Problem, order: list[int]) -> _Literals:
    sizes = problem.sizes[order].astype(np.int64)
    starts = np.concatenate([[0], sizes.cumsum()])
    depths = np.repeat(np.arange(len(order)), sizes)
    return _Literals(
        starts=starts,
        depths=depths,
        variables=np.array(order, np.int64)[depths],
        levels=np.arange(starts[-1]) - starts[depths],
    )


def _steps(units: list[Unit], literals: _Literals, n_features: int, dtype: DTypeLike) -> np.ndarray:
    """What each literal adds to each first-layer unit's score."""
    steps = np.zeros((len(literals.levels), len(units)), dtype)
    for column, unit in enumerate(units):
        by_feature = np.zeros((n_features, unit.table.shape[1]), dtype)
        by_feature[unit.sources] = unit.table
        steps[:, column] = by_feature[literals.variables, literals.levels]
    return steps


def _bounds_of_the_rest(steps: np.ndarray, starts: np.ndarray, radius: int) -> tuple[np.ndarray, np.ndarray]:
    """The least and the most that the variables from depth d on can add, with k changes left.

    In a cube, low[d] = low[d + 1] + the least step of depth d. In a ball the centre's level adds 0, and any other uses
    up a change: low[d, k] = min(low[d + 1, k], low[d + 1, k - 1] + the least step). The highs go likewise.
    """
    n_depths = len(starts) - 1
    lows, highs = np.zeros((2, n_depths + 1, radius + 1, steps.shape[1]), steps.dtype)
    for depth in reversed(range(n_depths)):
        own_steps = steps[starts[depth] : starts[depth + 1]]
        for bound, pick in ((lows, np.minimum), (highs, np.maximum)):
            step = pick.reduce(own_steps)
            below = bound[depth + 1]
            if radius:
                bound[depth, 1:] = pick(below[1:], below[:-1] + step)
            else:
                bound[depth] = below + step
    return lows, highs


def _lane_sums(steps: np.ndarray, lanes: Lanes) -> np.ndarray:
    """What each lane adds to each first-layer unit. A row starts on a cache line, and has room for a last vector."""
    n_units = steps.shape[1]
    n_lanes = len(lanes.literals)
    width = (n_lanes // LANES + 1) * LANES + WORD_LANES
    sums = aligned_zeros(n_units * width, steps.dtype).reshape(n_units, width)
    # NO_LITERAL reads the last column, of zeros.
    by_unit = np.pad(steps.T, ((0, 0), (0, 1)))
    for literals in lanes.literals.T:
        sums[:, :n_lanes] += by_unit[:, literals]
    return sums


def _shifts(lane_sums: np.ndarray, lanes: Lanes) -> np.ndarray:
    """By how much each vector of WORD_LANES lanes exceeds the first, if that is one number a unit; else no rows.

    It is so in a cube of bits, where vectors differ only in their upper variables. Reading just the first vector then
    leaves the first-level cache to the table of outcomes.
    """
    n_units = len(lane_sums)
    n_vectors, left_over = divmod(len(lanes.literals), WORD_LANES)
    none = np.zeros((0, n_units), lane_sums.dtype)
    if left_over or lanes.changes:
        return none
    vectors = lane_sums[:, : len(lanes.literals)].reshape(n_units, n_vectors, WORD_LANES)
    excess = vectors - vectors[:, :1]
    if (excess != excess[:, :, :1]).any():
        return none
    return np.ascontiguousarray(excess[:, :, 0].T)


def _outcomes(problem: Problem) -> np.ndarray:
    """The class for each word of the first layer's bits, if there are few words and many inputs; else empty."""
    n_units = len(problem.hidden[0])
    if n_units > _WORD_UNITS or problem.n_inputs < _INPUTS_A_WORD * 2**n_units or not problem.has_short_sums:
        return np.zeros(0, np.uint8)
    words = np.arange(2**n_units)
    fired = words[:, None] >> np.arange(n_units) & 1
    return problem.classes_after(fired).astype(np.uint8)
