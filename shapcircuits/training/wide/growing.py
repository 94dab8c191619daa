"""Grow one unit, test by test, on the gradient of the loss.

Given a unit's other tests, only the rows that have passed `need - 1` of them depend on the next. One histogram of
those rows scores every next test at once.

With G and H the sums of gradients and hessians on one side of a unit, its gain is the sum over both sides of
G^2 / (H + ridge): twice the fall in the loss after a Newton step.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from shapcircuits.features.encoder import Encoder
from shapcircuits.features.feature import MAX_LEVELS
from shapcircuits.runtime.jit import kernel
from shapcircuits.training.wide.units import Test, WideUnit

MOST_TESTS = 6
RIDGE = 0.5
_SMOOTHING = 5.0  # The hessian that draws a category's mean gradient towards the mean of all.
_ROUNDING = 1e-9  # A gain must grow by this share to count, so that rounding never adds a test.
_NONE = -1

# The last axis of slopes, and of their sums.
GRADIENT = 0
HESSIAN = 1

# The sets of rows in `_Work.sums`.
_FIRING = 0  # They fire whatever the next test says.
_DEPENDING = 1  # They fire if they pass it.
_ALL = 2


class Caution(NamedTuple):
    """What keeps a unit from fitting noise. A test must gain its price, which is in variances of the gradient."""

    price: float  # For each nat that it takes to name the test's column and cut.
    category_price: float  # For each category. Each can fall on either side, so many fit noise better than a cut does.
    least_rows: float  # The rows, of average hessian, that must lie on each side of the unit.


class Sample(NamedTuple):
    """What one unit is grown on."""

    rows: np.ndarray
    columns: np.ndarray
    slopes: np.ndarray  # (sampled rows, 2): the negative gradient, and the hessian


class _Growth(NamedTuple):
    """A sample, with the scale of its prices and the least hessian on each side of a unit."""

    rows: np.ndarray
    columns: np.ndarray
    slopes: np.ndarray
    variance: float  # of the gradient
    least_hessian: float


class _Work(NamedTuple):
    """The table, the kernels' scratch arrays, and the unit being grown. A slot is a place among the open columns."""

    levels: np.ndarray  # (rows, columns)
    sizes: np.ndarray  # per column: its levels
    ranked: np.ndarray  # per column: its ordered levels, or 0 for categories. A level after them is "missing"
    usual: np.ndarray  # per column: the level that missing cells follow where the rows do not say
    prices: np.ndarray  # per column: the price of a test
    passed: np.ndarray  # per sampled row: how many of the unit's tests it passes
    depending: np.ndarray  # the sampled rows that the next test decides
    open_columns: np.ndarray  # the sampled columns that the unit does not test yet
    histogram: np.ndarray  # (open columns, levels, 2): sums of gradients and of hessians
    sums: np.ndarray  # (3, 2): the same for each of the three sets of rows
    order: np.ndarray  # per level: categories by their mean gradient
    means: np.ndarray  # per level: those means
    trial: np.ndarray  # per level: the best test of the column in hand
    found: np.ndarray  # per level: the best test of all columns
    columns: np.ndarray  # per test of the unit: its column, or _NONE
    passes: np.ndarray  # (tests, levels): 1 where a level passes a test of the unit


class Grower:
    """Grows units on one table of levels. It keeps scratch arrays, so it serves one thread."""

    def __init__(self, encoder: Encoder, levels: np.ndarray, caution: Caution) -> None:
        ranked = np.array([feature.ranked for feature in encoder], np.int64)
        free_categories = np.where(ranked > 0, 0, encoder.sizes - 2)
        naming_nats = np.log(len(encoder) * encoder.sizes)
        self._caution = caution
        self._work = _Work(
            levels=np.ascontiguousarray(levels),
            sizes=encoder.sizes,
            ranked=ranked,
            usual=np.array([getattr(feature, "usual", 0) for feature in encoder], np.int32),
            prices=caution.price * naming_nats + caution.category_price * free_categories,
            passed=np.zeros(len(levels), np.uint8),
            depending=np.zeros(len(levels), np.uint32),
            open_columns=np.zeros(len(encoder), np.uint32),
            histogram=np.zeros((len(encoder), MAX_LEVELS, 2)),
            sums=np.zeros((3, 2)),
            order=np.zeros(MAX_LEVELS, np.int64),
            means=np.zeros(MAX_LEVELS),
            trial=np.zeros(MAX_LEVELS, np.uint8),
            found=np.zeros(MAX_LEVELS, np.uint8),
            columns=np.zeros(MOST_TESTS, np.int64),
            passes=np.zeros((MOST_TESTS, MAX_LEVELS), np.uint8),
        )

    def grow(self, sample: Sample, start: Sequence[Test] = (), *, needs_all: bool = False) -> WideUnit | None:
        """A unit that fits the sample's slopes, or None if no test tells its rows apart.

        The search begins with the tests of `start`, on distinct columns, and may replace them later. With `needs_all`,
        the unit fires only when all of its tests pass.
        """
        hessian = sample.slopes[:, HESSIAN].sum()
        if not hessian > 0:
            return None
        least_share = max(self._caution.least_rows / len(sample.rows), _ROUNDING)
        task = _Growth(
            rows=sample.rows,
            columns=sample.columns,
            slopes=sample.slopes,
            variance=np.square(sample.slopes[:, GRADIENT]).sum() / hessian,
            least_hessian=least_share * hessian,
        )
        work = self._work
        work.columns[:] = _NONE
        for place, test in enumerate(start):
            work.columns[place] = test.column
            work.passes[place] = test.passes
        count, need = _grow(work, task, len(start), needs_all)
        if not count:
            return None
        return WideUnit(columns=work.columns[:count].copy(), passes=work.passes[:count].copy(), need=need)


@kernel
def _grow(work: _Work, task: _Growth, given: int, needs_all: bool) -> tuple[int, int]:
    # Adds tests to the `given` ones while the best one's worth, the unit's gain less that test's price, is above the
    # gain of the unit without it. Returns the number of tests, and the need.
    work.passed[: len(task.rows)] = 0
    for test in range(given):
        _count_passes(work, task, test, 1)
    count = given
    need = given
    to_beat = -np.inf
    while count < MOST_TESTS:
        # A new test either lets more rows fire (the need stays) or fewer (the need rises).
        new_need = 0
        least_need = max(need + needs_all, 1)
        for tried in range(least_need, need + 2):
            column, worth = _best_test(work, task, count, tried)
            if column != _NONE and worth > to_beat:
                to_beat = worth
                new_need = tried
                _take_found(work, count, column)
        if not new_need:
            break
        need = new_need
        gain = to_beat + _price(work, task, work.columns[count])
        to_beat = gain * (1 + _ROUNDING)
        _count_passes(work, task, count, 1)
        count += 1
    # Earlier tests were chosen without the later ones, so each is chosen again beside all the others.
    for test in range(max(count - 1, given)):
        _count_passes(work, task, test, -1)
        column, _ = _best_test(work, task, test, need)
        if column != _NONE:
            _take_found(work, test, column)
        _count_passes(work, task, test, 1)
    return count, need


@kernel
def _price(work: _Work, task: _Growth, column: int) -> float:
    return task.variance * work.prices[column]


@kernel
def _take_found(work: _Work, test: int, column: int) -> None:
    work.columns[test] = column
    _copy(work.found, work.passes[test])


@kernel
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    # Assigning to a slice may allocate, which a kernel must not.
    for index in range(len(source)):
        target[index] = source[index]


@kernel
def _count_passes(work: _Work, task: _Growth, test: int, sign: int) -> None:
    # Counts a test into `work.passed`, or out of it with a sign of -1.
    column = np.uint64(work.columns[test])
    passes = work.passes[test]
    for index in range(len(task.rows)):
        row = np.uint64(task.rows[index])
        work.passed[index] += sign * passes[work.levels[row, column]]


@kernel
def _best_test(work: _Work, task: _Growth, test: int, need: int) -> tuple[int, float]:
    # The column of the best test for this place in the unit, and its gain less its price. The test is in `work.found`.
    width = _open_columns(work, task, test)
    _fill_histogram(work, task, width, need)
    best = -np.inf
    best_slot = _NONE
    best_gain = 0.0
    for slot in range(width):
        column = work.open_columns[slot]
        is_ordered = work.ranked[column] != 0
        gain = _best_cut(work, task, slot) if is_ordered else _best_categories(work, task, slot)
        worth = gain - _price(work, task, column)
        if gain > 0 and worth > best:
            best = worth
            best_gain = gain
            best_slot = slot
            _copy(work.trial, work.found)
    if best_slot == _NONE:
        return _NONE, best
    best += _add_second_cut(work, task, best_slot, best_gain)
    return work.open_columns[best_slot], best


@kernel
def _open_columns(work: _Work, task: _Growth, test: int) -> int:
    # Lists the sampled columns that the unit's other tests do not read, and clears their histograms. Returns how many.
    width = 0
    for column in task.columns:
        is_taken = False
        for other in range(len(work.columns)):
            is_taken |= other != test and work.columns[other] == column
        if not is_taken:
            work.open_columns[width] = column
            work.histogram[width, : work.sizes[column]] = 0
            width += 1
    return width


@kernel
def _fill_histogram(work: _Work, task: _Growth, width: int, need: int) -> None:
    # histogram[slot, level] sums the slopes of the depending rows that have this level in that slot's column.
    # The rows that depend on the test are listed first, without a branch, since no predictor could guess it.
    firing_gradient = firing_hessian = 0.0
    all_gradient = all_hessian = 0.0
    count = 0
    for index in range(len(task.rows)):
        fires = work.passed[index] >= need
        firing_gradient += fires * task.slopes[index, GRADIENT]
        firing_hessian += fires * task.slopes[index, HESSIAN]
        all_gradient += task.slopes[index, GRADIENT]
        all_hessian += task.slopes[index, HESSIAN]
        work.depending[count] = index
        count += work.passed[index] == need - 1
    depending_gradient = depending_hessian = 0.0
    for index in work.depending[:count]:
        row = np.uint64(task.rows[index])
        gradient = task.slopes[index, GRADIENT]
        hessian = task.slopes[index, HESSIAN]
        depending_gradient += gradient
        depending_hessian += hessian
        for slot in range(width):
            level = work.levels[row, work.open_columns[slot]]
            work.histogram[slot, level, GRADIENT] += gradient
            work.histogram[slot, level, HESSIAN] += hessian
    work.sums[_FIRING, GRADIENT] = firing_gradient
    work.sums[_FIRING, HESSIAN] = firing_hessian
    work.sums[_DEPENDING, GRADIENT] = depending_gradient
    work.sums[_DEPENDING, HESSIAN] = depending_hessian
    work.sums[_ALL, GRADIENT] = all_gradient
    work.sums[_ALL, HESSIAN] = all_hessian


@kernel
def _gain(work: _Work, task: _Growth, gradient: float, hessian: float) -> float:
    # The unit's gain, if the depending rows that pass the test have these sums.
    on_gradient = work.sums[_FIRING, GRADIENT] + gradient
    on_hessian = work.sums[_FIRING, HESSIAN] + hessian
    off_gradient = work.sums[_ALL, GRADIENT] - on_gradient
    off_hessian = work.sums[_ALL, HESSIAN] - on_hessian
    if min(on_hessian, off_hessian) < task.least_hessian:
        return 0.0
    return on_gradient**2 / (on_hessian + RIDGE) + off_gradient**2 / (off_hessian + RIDGE)


@kernel
def _better_side(work: _Work, task: _Growth, gradient: float, hessian: float) -> tuple[float, bool]:
    # The gain of a set of levels with these sums or of its complement, and whether the set itself is the better.
    inside = _gain(work, task, gradient, hessian)
    other_gradient = work.sums[_DEPENDING, GRADIENT] - gradient
    other_hessian = work.sums[_DEPENDING, HESSIAN] - hessian
    outside = _gain(work, task, other_gradient, other_hessian)
    return max(inside, outside), inside > outside


@kernel
def _best_cut(work: _Work, task: _Growth, slot: int) -> float:
    # The best test of an ordered column: the levels below a cut, with or without "missing", or all the others.
    # Returns its gain, and leaves it in `work.trial`. `gradient` and `hessian` sum the levels below the one in hand.
    column = work.open_columns[slot]
    ranked = work.ranked[column]
    histogram = work.histogram[slot]
    has_missing = work.sizes[column] > ranked and histogram[ranked, HESSIAN] > 0
    best = 0.0
    best_cut = 0
    missing_is_below = False
    below_passes = False
    for with_missing in range(1 + has_missing):
        gradient = histogram[ranked, GRADIENT] if with_missing else 0.0
        hessian = histogram[ranked, HESSIAN] if with_missing else 0.0
        previous = _NONE  # the last level that had rows
        for level in range(ranked):
            if histogram[level, HESSIAN] > 0:
                if hessian > 0:
                    gain, is_inside = _better_side(work, task, gradient, hessian)
                    if gain > best:
                        best = gain
                        best_cut = 0 if previous == _NONE else (previous + level + 1) // 2  # midway across a gap
                        missing_is_below = with_missing == 1
                        below_passes = is_inside
                gradient += histogram[level, GRADIENT]
                hessian += histogram[level, HESSIAN]
                previous = level
    for level in range(ranked):
        work.trial[level] = (level < best_cut) == below_passes
    work.trial[ranked:] = 0
    if has_missing:
        work.trial[ranked] = missing_is_below == below_passes
    elif work.sizes[column] > ranked:
        work.trial[ranked] = work.trial[work.usual[column]]
    return best


@kernel
def _best_categories(work: _Work, task: _Growth, slot: int) -> float:
    # The best set is a run of the categories in the order of their mean gradients (Fisher, 1958).
    # Returns the set's gain, and leaves it in `work.trial`.
    size = work.sizes[work.open_columns[slot]]
    histogram = work.histogram[slot]
    if work.sums[_DEPENDING, HESSIAN] <= 0:
        return 0.0
    _sort_categories(work, histogram, size)
    best = 0.0
    gradient = hessian = 0.0
    best_cut = 0
    below_passes = False
    for place in range(size):
        level = work.order[place]
        if hessian > 0 and histogram[level, HESSIAN] > 0:
            gain, is_inside = _better_side(work, task, gradient, hessian)
            if gain > best:
                best = gain
                best_cut = place
                below_passes = is_inside
        gradient += histogram[level, GRADIENT]
        hessian += histogram[level, HESSIAN]
    work.trial[:] = 0
    for place in range(size):
        work.trial[work.order[place]] = (place < best_cut) == below_passes
    return best


@kernel
def _sort_categories(work: _Work, histogram: np.ndarray, size: int) -> None:
    # An insertion sort into `work.order`, by mean gradient. Each mean is drawn towards that of all, so that a category
    # with few rows does not go to an end by chance.
    prior = _SMOOTHING * work.sums[_DEPENDING, GRADIENT] / work.sums[_DEPENDING, HESSIAN]
    for level in range(size):
        work.means[level] = (histogram[level, GRADIENT] + prior) / (histogram[level, HESSIAN] + _SMOOTHING)
        place = level
        while place and work.means[work.order[place - 1]] > work.means[level]:
            work.order[place] = work.order[place - 1]
            place -= 1
        work.order[place] = level


@kernel
def _add_second_cut(work: _Work, task: _Growth, slot: int, gain: float) -> float:
    # Turns the found cut into an interval, or into all but an interval, if that is worth its price: the levels from
    # one end up to a second cut change sides. Returns what that adds.
    column = work.open_columns[slot]
    ranked = work.ranked[column]
    histogram = work.histogram[slot]
    if ranked < 3 or work.found[0] == work.found[ranked - 1]:
        return 0.0
    passing_gradient = passing_hessian = 0.0
    for level in range(work.sizes[column]):
        passing_gradient += work.found[level] * histogram[level, GRADIENT]
        passing_hessian += work.found[level] * histogram[level, HESSIAN]
    least = gain * (1 + _ROUNDING) + _price(work, task, column)
    best = least
    start = stop = 0
    for end, step in ((0, 1), (ranked - 1, -1)):
        sign = 1 - 2 * np.int64(work.found[end])  # Levels that passed leave the sums, and those that failed join them.
        gradient = passing_gradient
        hessian = passing_hessian
        level = end
        while work.found[level + step] == work.found[end]:
            gradient += sign * histogram[level, GRADIENT]
            hessian += sign * histogram[level, HESSIAN]
            new_gain = _gain(work, task, gradient, hessian)
            if new_gain > best:
                best = new_gain
                start = min(end, level)
                stop = max(end, level) + 1
            level += step
    for level in range(start, stop):
        work.found[level] ^= 1
    return best - least
