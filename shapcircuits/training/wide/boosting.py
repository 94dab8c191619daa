"""One run of gradient boosting, with a threshold unit in place of each tree.

NumPy works out the slopes of the loss once for a batch of rounds. Within the batch, a kernel follows the parabola that
they give: a step s lowers a row's negative gradient by s times its hessian. So the kernels know of no loss.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from shapcircuits.runtime.jit import kernel, subroutine
from shapcircuits.runtime.simd import of_width, store
from shapcircuits.training.wide.growing import GRADIENT, HESSIAN, RIDGE, Columns, GrowingScratch, Sample, grow
from shapcircuits.training.wide.units import LEVEL_SLOTS, MOST_TESTS, NO_COLUMN, Ensemble, Units, fire

if TYPE_CHECKING:
    from shapcircuits.training.wide.losses import Loss

BATCH_ROUNDS = 16
_COLUMN_ROOTS = 8  # A unit is grown on at most this many times the square root of the number of columns.
_REUSED_SHARE = 0.5
_HESSIAN_SHARE = 0.5  # How much a row's hessian adds to its chance to be sampled, beside its gradient.
_LEAST_SIDE = 1e-5  # Of the hessian. A smaller side of a unit could be mere rounding.
_LANES = 16

_load, _splat = of_width(_LANES)

# The sides of a unit.
_OFF = 0
_ON = 1


class Pace(NamedTuple):
    """How each round goes."""

    rate: float  # The share of Newton's step that a unit takes.
    column_share: float  # The share of the columns that it is grown on.
    needs_all_share: float  # The share of the units that need all their tests. The others may need fewer.
    start_sizes: tuple[int, ...]  # A unit starts from as many tests as one of these, drawn at random.
    row_share: float = 0.8  # No row has a larger chance to be in the sample that a unit is grown on,
    sample_rows: float = 1e9  # and the sample has at most about this many.
    least_rows: float = 2  # The sampled rows, of average hessian, that must lie on each side of a unit.
    most_tests: int = MOST_TESTS


class Task(NamedTuple):
    """What is to be learned. All boosters share it, and each has its own weights for the rows."""

    table: Columns
    targets: np.ndarray
    loss: Loss


class _LossSlopes(NamedTuple):
    """Arrays of shape (outputs, rows)."""

    scores: np.ndarray
    gradients: np.ndarray  # negative, and times the rows' weights
    hessians: np.ndarray


class _Rounds(NamedTuple):
    """The random choices of a batch, with an entry for each round."""

    outputs: np.ndarray  # the score whose slopes the unit is grown on
    gradient_scales: np.ndarray  # a row is sampled with a chance of its |gradient| times this,
    hessian_scales: np.ndarray  # plus its hessian times this,
    first_draws: np.ndarray  # by the draws from here on
    columns: np.ndarray  # all that vary, shuffled; the unit is grown on the first `n_columns`
    n_columns: int
    start_sizes: np.ndarray
    earlier_units: np.ndarray  # the unit whose tests it starts from, or -1 for random tests
    numbers: np.ndarray  # (rounds, tests, 2): large random whole numbers
    signs: np.ndarray
    needs_all: np.ndarray
    rate: float
    row_share: float
    least_rows: float
    most_tests: int


class _Buffers(NamedTuple):
    """The arrays that a round works in."""

    draws: np.ndarray  # two for each row: uniform numbers, of which each round takes a stretch
    chances: np.ndarray  # per row: its chance to be sampled
    rows: np.ndarray  # the sampled rows
    slopes: np.ndarray  # and their slopes
    fired: np.ndarray  # per row: first whether it is sampled, then whether the unit fires
    is_on: np.ndarray  # the latter as floats
    lanes: np.ndarray  # partial sums for each side


class Booster:
    """Adds units that lower the loss on the rows of positive weight, and keeps the `scores` of all rows.

    Its results depend on nothing but its arguments. It keeps scratch arrays, so it serves one thread at a time.
    """

    def __init__(self, task: Task, weights: np.ndarray, random: np.random.Generator) -> None:
        n_rows, n_columns = task.table.levels.shape
        self.start = task.loss.start(task.targets, weights)
        self.scores = np.tile(self.start.astype(np.float32)[:, None], n_rows)
        self.rounds = 0
        self._task = task
        self._weights = weights.astype(np.float32)
        self._random = random
        self._varying = np.flatnonzero(np.ptp(task.table.by_column[:, weights > 0], axis=1))
        self._units = Units.blank(BATCH_ROUNDS)
        self._steps = [np.zeros((0, 2, len(self.start)))]
        self._work = GrowingScratch.of(n_rows, n_columns)
        self._buffers = _Buffers(
            draws=random.random(2 * n_rows, np.float32),
            chances=np.zeros(n_rows, np.float32),
            rows=np.zeros(n_rows + 1, np.uint32),
            slopes=np.zeros((n_rows, 2), np.float32),
            fired=np.zeros(n_rows, np.uint8),
            is_on=np.zeros(n_rows, np.float32),
            lanes=np.zeros((2, _LANES), np.float32),
        )

    def advance(self, pace: Pace) -> None:
        """One batch of rounds. A round that finds no unit adds nothing."""
        if self.rounds == len(self._units.needs):
            self._units = Units.joined([self._units, Units.blank(self.rounds)])
        gradients, hessians = self._task.loss.slopes(self.scores, self._task.targets)
        gradients *= self._weights
        hessians *= self._weights
        slopes = _LossSlopes(scores=self.scores, gradients=gradients, hessians=hessians)
        rounds = self._drawn(slopes, pace)
        steps = np.zeros((BATCH_ROUNDS, 2, len(self.start)))
        _boost(self._task.table, self._work, self._buffers, slopes, rounds, self._units, self.rounds, steps)
        self._steps.append(steps)
        self.rounds += BATCH_ROUNDS

    def added(self, rounds: int) -> Ensemble:
        """What the first so many rounds have added to the start."""
        steps = np.concatenate(self._steps)[:rounds]
        weights = steps[:, _ON] - steps[:, _OFF]
        return Ensemble(units=self._units.part(slice(len(steps))), weights=weights, offset=steps[:, _OFF].sum(axis=0))

    def _drawn(self, slopes: _LossSlopes, pace: Pace) -> _Rounds:
        random = self._random
        tiny = np.finfo(np.float32).eps
        errors = np.abs(slopes.gradients).sum(axis=1).astype(float) + tiny
        hessians = slopes.hessians.sum(axis=1).astype(float) + tiny
        # A class is drawn by its errors. So are the rows, since those that are well fitted have little to teach.
        outputs = np.searchsorted(np.cumsum(errors)[:-1], errors.sum() * random.random(BATCH_ROUNDS))
        available = len(self._varying)
        start_sizes = np.array(pace.start_sizes)[random.integers(len(pace.start_sizes), size=BATCH_ROUNDS)]
        reuses, needs_all, is_rising, places = random.random((4, BATCH_ROUNDS))
        earlier = (places * self.rounds).astype(np.int64)
        # The tests of a monotone column depend on the sign of the unit's weight, so that is then chosen first.
        is_monotone = self._task.table.directions.any()
        return _Rounds(
            outputs=outputs,
            gradient_scales=(1 - _HESSIAN_SHARE) * pace.sample_rows / errors[outputs],
            hessian_scales=_HESSIAN_SHARE * pace.sample_rows / hessians[outputs],
            first_draws=random.integers(len(self._weights), size=BATCH_ROUNDS),
            columns=random.permuted(np.tile(self._varying, (BATCH_ROUNDS, 1)), axis=1),
            # Among hundreds of columns many say the same, so a smaller share of them serves.
            n_columns=math.ceil(min(pace.column_share * available, _COLUMN_ROOTS * math.sqrt(available))),
            # A column and a test are left for the search.
            start_sizes=start_sizes.clip(0, max(min(available, pace.most_tests) - 1, 0)),
            earlier_units=np.where((reuses < _REUSED_SHARE) & (self.rounds > 0), earlier, -1),
            numbers=random.integers(2**62, size=(BATCH_ROUNDS, MOST_TESTS, 2)),
            signs=np.where(is_rising < 1 / 2, 1, -1) * is_monotone,
            needs_all=needs_all < pace.needs_all_share,
            rate=float(pace.rate),
            row_share=float(pace.row_share),
            least_rows=float(pace.least_rows),
            most_tests=pace.most_tests,
        )


@kernel
def _boost(
    table: Columns,
    work: GrowingScratch,
    buffers: _Buffers,
    slopes: _LossSlopes,
    rounds: _Rounds,
    units: Units,
    first_unit: int,
    steps: np.ndarray,
) -> None:
    # Each round fills in a blank unit, and `steps[turn, side, output]`: what it adds to the scores on either side.
    for turn in range(len(steps)):
        sample = _sample(buffers, slopes, rounds, turn)
        if not sample.hessian > 0:
            continue
        unit = first_unit + turn
        given = _first_tests(table, sample, rounds, turn, units, unit)
        need = grow(table, work, sample, units.columns[unit], units.passes[unit], given)
        if not need:
            continue
        units.needs[unit] = need
        fire(units, unit, table.by_column, buffers.fired)
        for row in range(len(buffers.fired)):
            buffers.is_on[row] = buffers.fired[row]
        for output in range(len(slopes.scores)):
            off, on = _newton_steps(buffers, slopes.gradients[output], slopes.hessians[output])
            # All rows may disagree with the sample about the sign, and the tests are monotone only under its own.
            if sample.sign * (on - off) >= 0:
                steps[turn, _OFF, output] = rounds.rate * off
                steps[turn, _ON, output] = rounds.rate * on
                _take_step(buffers.is_on, slopes, output, rounds.rate * off, rounds.rate * on)


@kernel
def _sample(buffers: _Buffers, slopes: _LossSlopes, rounds: _Rounds, turn: int) -> Sample:
    # Random rows. Each one's slopes are divided by its chance, so that sums over the sample are fair.
    gradients = slopes.gradients[rounds.outputs[turn]]
    hessians = slopes.hessians[rounds.outputs[turn]]
    gradient_scale = np.float32(rounds.gradient_scales[turn])
    hessian_scale = np.float32(rounds.hessian_scales[turn])
    share = np.float32(rounds.row_share)
    chances = buffers.chances
    draws = buffers.draws[rounds.first_draws[turn] :]
    for row in range(len(gradients)):
        chances[row] = min(abs(gradients[row]) * gradient_scale + hessians[row] * hessian_scale, share)
        buffers.fired[row] = draws[row] < chances[row]
    count = np.uint64(0)
    for row in range(len(gradients)):
        buffers.rows[count] = row
        count += np.uint64(buffers.fired[row])
    gradient = hessian = squares = 0.0
    for index in range(count):
        row = buffers.rows[index]
        factor = share / chances[row]
        own_gradient = gradients[row] * factor
        own_hessian = hessians[row] * factor
        buffers.slopes[index, GRADIENT] = own_gradient
        buffers.slopes[index, HESSIAN] = own_hessian
        gradient += own_gradient
        hessian += own_hessian
        squares += own_gradient * own_gradient
    return Sample(
        buffers.rows[:count],
        buffers.slopes[:count],
        rounds.columns[turn, : rounds.n_columns],
        gradient,
        hessian,
        squares / hessian,
        max(rounds.least_rows / count, _LEAST_SIDE) * hessian,
        rounds.signs[turn],
        rounds.needs_all[turn],
        rounds.most_tests,
        rounds.numbers[turn, -1, 0],
    )


@kernel
def _first_tests(table: Columns, sample: Sample, rounds: _Rounds, turn: int, units: Units, unit: int) -> int:
    # Gives the unit tests to begin with: random ones, or some of an earlier unit's. Returns how many.
    # A greedy search cannot see columns that matter only together. From inside a part of the rows, it can.
    earlier = rounds.earlier_units[turn]
    count = rounds.start_sizes[turn]
    n_earlier = 0
    if earlier >= 0:
        for column in units.columns[earlier]:
            n_earlier += column != NO_COLUMN
        count = min(count, n_earlier)
    for test in range(count):
        number, coin = rounds.numbers[turn, test]
        passes = units.passes[unit, test]
        if earlier >= 0:
            place = (rounds.numbers[turn, 0, 0] + test) % n_earlier
            column = units.columns[earlier, place]
            for level in range(LEVEL_SLOTS):
                passes[level] = units.passes[earlier, place, level]
        else:
            column = rounds.columns[turn, rounds.columns.shape[1] - 1 - test]
            _random_test(table, column, sample.rows[number % len(sample.rows)], passes)
        units.columns[unit, test] = column
        is_negated = coin % 2 == 1
        rise = sample.sign * table.directions[column]
        if rise:
            top = table.ranked[column] - 1
            is_negated = rise * (np.int64(passes[top]) - np.int64(passes[0])) < 0
        for level in range(table.sizes[column]):
            passes[level] ^= is_negated
    return count


@kernel
def _random_test(table: Columns, column: int, row: int, passes: np.ndarray) -> None:
    # A cut at the row's level; or that level alone, if it is loose.
    level = np.int64(table.levels[row, column])
    ranked = table.ranked[column]
    if level >= ranked:
        passes[level] = 1
        return
    passes[max(level, 1) : ranked] = 1  # Every row would pass a cut at level 0.
    passes[ranked : table.sizes[column]] = passes[table.usual[column]]


@kernel
def _newton_steps(buffers: _Buffers, gradients: np.ndarray, hessians: np.ndarray) -> tuple[float, float]:
    # G / (H + ridge) over the rows where the unit is off, and over those where it fires.
    off_gradient, on_gradient = _side_sums(buffers.is_on, gradients, buffers.lanes)
    off_hessian, on_hessian = _side_sums(buffers.is_on, hessians, buffers.lanes)
    return off_gradient / (off_hessian + RIDGE), on_gradient / (on_hessian + RIDGE)


@subroutine
def _side_sums(is_on: np.ndarray, values: np.ndarray, lanes: np.ndarray) -> tuple[float, float]:
    off_sums = on_sums = _splat(values, 0)
    n_whole = len(values) - len(values) % _LANES
    for row in range(0, n_whole, _LANES):
        off_sums += (1 - _load(is_on, row)) * _load(values, row)
        on_sums += _load(is_on, row) * _load(values, row)
    store(lanes[_OFF], 0, off_sums)
    store(lanes[_ON], 0, on_sums)
    off = on = 0.0
    for lane in range(_LANES):
        off += lanes[_OFF, lane]
        on += lanes[_ON, lane]
    for row in range(n_whole, len(values)):
        off += (1 - is_on[row]) * values[row]
        on += is_on[row] * values[row]
    return off, on


@kernel
def _take_step(is_on: np.ndarray, slopes: _LossSlopes, output: int, off: float, on: float) -> None:
    scores = slopes.scores[output]
    gradients = slopes.gradients[output]
    hessians = slopes.hessians[output]
    base = np.float32(off)
    rise = np.float32(on - off)
    for row in range(len(is_on)):
        step = base + rise * is_on[row]
        scores[row] += step
        gradients[row] -= step * hessians[row]
