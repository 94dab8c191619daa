"""Grow one unit, test by test, on the gradient of the loss at a sample of the rows.

Given a unit's tests so far, only the rows that have passed `need - 1` of them depend on the next. One histogram of
those rows scores every next test at once.

With G and H the sums of gradients and hessians on one side of a unit, its gain is the sum over both sides of
G^2 / (H + ridge): twice the fall in the loss after a Newton step.

A column's first `ranked` levels are in order. The others are *loose*: categories, special values and "missing".
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from shapcircuits.runtime.jit import kernel, subroutine
from shapcircuits.runtime.simd import of_width, store
from shapcircuits.training.wide.units import LEVEL_SLOTS, NO_COLUMN

RIDGE = 0.5
_SMOOTHING = 5.0  # The hessian that draws a loose level's mean gradient towards the mean of all.
_HINDRANCE = 10.0  # In variances of the gradient. Chance seldom moves a gain by so much.
_ROUNDING = 1e-4  # A gain must grow by this share to count, so that rounding never adds a test.

# The last axis of slopes, and of their sums.
GRADIENT = 0
HESSIAN = 1

_load_pair, _splat_pair = of_width(2)


class Columns(NamedTuple):
    """A table of levels, and what the search knows of each column."""

    levels: np.ndarray  # (rows, columns)
    by_column: np.ndarray  # (columns, rows)
    sizes: np.ndarray  # its levels
    ranked: np.ndarray  # its ordered levels, or 0 for categories
    usual: np.ndarray  # the ordered level that a loose one follows where the rows do not say
    directions: np.ndarray  # +1 or -1 if the score may only rise or only fall with it, and else 0
    prices: np.ndarray  # what a test of it must gain, in variances of the gradient
    strides: np.ndarray  # one in so many of its cuts is tried
    interval_price: float  # what a second cut must gain, in any column


class Sample(NamedTuple):
    """What one unit is grown on, and the unit that is wanted."""

    rows: np.ndarray
    slopes: np.ndarray  # (sampled rows, 2): the negative gradient, and the hessian
    columns: np.ndarray
    gradient: float  # the sums of the slopes
    hessian: float
    variance: float  # of the gradient
    least_hessian: float  # on each side of the unit
    sign: int  # of the unit's weight, or 0 if either will do
    needs_all: bool  # whether it fires only when all of its tests pass
    most_tests: int
    phase: int  # which of the cuts are tried


class GrowingScratch(NamedTuple):
    """The arrays that a search writes to. A slot is a place among the open columns."""

    passed: np.ndarray  # per sampled row: how many of the unit's tests it passes
    depending: np.ndarray  # the sampled rows that the next test decides
    open_columns: np.ndarray  # the sampled columns that the unit does not test yet
    histogram: np.ndarray  # (slots, levels, 2): sums of slopes
    firing: np.ndarray  # the sums of the slopes of the rows that fire whatever the next test says
    order: np.ndarray  # a column's loose levels, by their mean gradient
    means: np.ndarray  # per level: those means
    found: np.ndarray  # per level: the best test

    @classmethod
    def of(cls, n_rows: int, n_columns: int) -> GrowingScratch:
        return cls(
            passed=np.zeros(n_rows, np.uint8),
            depending=np.zeros(n_rows + 1, np.uint32),
            open_columns=np.zeros(n_columns, np.uint32),
            histogram=np.zeros((n_columns, LEVEL_SLOTS, 2), np.float32),
            firing=np.zeros(2, np.float32),
            order=np.zeros(LEVEL_SLOTS, np.int64),
            means=np.zeros(LEVEL_SLOTS),
            found=np.zeros(LEVEL_SLOTS, np.uint8),
        )


class _Sums(NamedTuple):
    """The sums of slopes over some rows."""

    gradient: float
    hessian: float


class _Cut(NamedTuple):
    """A test: the ordered levels from `first` up, and the loose ones in `order[start:stop]`; or else all the others."""

    gain: float
    first: int
    start: int
    stop: int
    is_negated: bool


@subroutine
def grow(
    table: Columns, work: GrowingScratch, sample: Sample, columns: np.ndarray, passes: np.ndarray, given: int
) -> int:
    # Adds tests to the `given` ones in `columns` and `passes`, while the best one's worth, the unit's gain less that
    # test's price, is above the gain of the unit without it. Returns the unit's need, which is 0 if it has no test.
    work.passed[: len(sample.rows)] = 0
    for test in range(given):
        _count_passes(table, work, sample, columns[test], passes[test], 1)
    count = given
    need = given
    to_beat = -np.inf
    while count < sample.most_tests:
        # A new test either lets more rows fire (the need stays) or fewer (the need rises).
        new_need = 0
        least_need = max(need + sample.needs_all, 1)
        for tried in range(least_need, need + 2):
            column, worth = _best_test(table, work, sample, columns[:count], tried)
            if column != NO_COLUMN and worth > to_beat:
                to_beat = worth
                new_need = tried
                columns[count] = column
                _copy(work.found, passes[count])
        if not new_need:
            break
        need = new_need
        gain = to_beat + sample.variance * table.prices[columns[count]]
        to_beat = gain * (1 + _ROUNDING)
        _count_passes(table, work, sample, columns[count], passes[count], 1)
        count += 1
    # The given tests are random, which is what makes a mean of units smooth. But one that plainly hinders has to go.
    gain = _gain_with_need(work, sample, need, count) if given else 0.0
    for test in range(given - 1, -1, -1):
        _count_passes(table, work, sample, columns[test], passes[test], -1)
        to_beat = gain + _HINDRANCE * sample.variance
        new_need = 0
        for tried in range(max(need - 1, 1), min(need, count - 1) + 1):
            trial_gain = _gain_with_need(work, sample, tried, count - 1)
            if trial_gain > to_beat:
                to_beat = gain = trial_gain
                new_need = tried
        if not new_need:
            _count_passes(table, work, sample, columns[test], passes[test], 1)
            continue
        need = new_need
        count -= 1
        columns[test] = columns[count]
        _copy(passes[count], passes[test])
        columns[count] = NO_COLUMN
        passes[count] = 0
    return need


@kernel
def _gain_with_need(work: GrowingScratch, sample: Sample, need: int, n_tests: int) -> float:
    # The gain of a unit of the tests that are counted in `work.passed`.
    _sum_firing(work, sample, need, n_tests)
    return _gain(work, sample, 0.0, 0.0)


@kernel
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    # Assigning to a slice may allocate, which a kernel must not.
    for index in range(len(source)):
        target[index] = source[index]


@kernel
def _count_passes(
    table: Columns, work: GrowingScratch, sample: Sample, column: int, passes: np.ndarray, sign: int
) -> None:
    # Counts a test into `work.passed`, or out of it with a sign of -1.
    levels = table.by_column[column]
    for index in range(len(sample.rows)):
        work.passed[index] += sign * passes[levels[sample.rows[index]]]


@subroutine
def _best_test(table: Columns, work: GrowingScratch, sample: Sample, taken: np.ndarray, need: int) -> tuple[int, float]:
    # The column of the best test beside those on the `taken` columns, and its gain less its price. The test is left in
    # `work.found`. Columns compete on some of their cuts, and the winner then tries them all.
    width = _open_columns(table, work, sample, taken)
    _sum_firing(work, sample, need, len(taken))
    depending = _fill_histogram(table, work, sample, width, need)
    best = -np.inf
    best_slot = NO_COLUMN
    for slot in range(width if depending.hessian > 0 else 0):
        column = int(work.open_columns[slot])
        gain = _best_cut(table, work, sample, depending, slot, table.strides[column]).gain
        worth = gain - sample.variance * table.prices[column]
        if gain > 0 and worth > best:
            best = worth
            best_slot = slot
    if best_slot == NO_COLUMN:
        return NO_COLUMN, best
    column = int(work.open_columns[best_slot])
    cut = _best_cut(table, work, sample, depending, best_slot, 1)
    _write_test(table, work, best_slot, cut)
    gain = _with_second_cut(table, work, sample, best_slot, cut.gain)
    _place_empty_levels(table, work, best_slot)
    return column, gain - sample.variance * table.prices[column]


@kernel
def _open_columns(table: Columns, work: GrowingScratch, sample: Sample, taken: np.ndarray) -> int:
    # Lists the sampled columns that the unit's tests do not read, and clears their histograms. Returns how many.
    width = 0
    for column in sample.columns:
        is_taken = False
        for other in taken:
            is_taken |= other == column
        if not is_taken:
            work.open_columns[width] = column
            for level in range(table.sizes[column]):
                store(work.histogram[width], 2 * level, _splat_pair(work.histogram, 0))
            width += 1
    return width


@kernel
def _sum_firing(work: GrowingScratch, sample: Sample, need: int, n_tests: int) -> None:
    # Sums the slopes of the rows that pass `need` of the counted tests into `work.firing`.
    sums = _splat_pair(sample.slopes, 0)
    if need <= n_tests:
        for index in range(len(sample.rows)):
            sums += _load_pair(sample.slopes, 2 * index) * np.float32(work.passed[index] >= need)
    store(work.firing, 0, sums)


@kernel
def _fill_histogram(table: Columns, work: GrowingScratch, sample: Sample, width: int, need: int) -> _Sums:
    # histogram[slot, level] sums the slopes of the depending rows that have this level in that slot's column. Returns
    # their sums. Those rows are listed first, without a branch, since no predictor could guess it.
    count = np.uint64(0)
    for index in range(len(sample.rows)):
        work.depending[count] = index
        count += np.uint64(work.passed[index] == need - 1)
    for index in work.depending[:count]:
        levels = table.levels[sample.rows[index]]
        slopes = _load_pair(sample.slopes, 2 * index)
        for slot in range(width):
            place = 2 * (slot * LEVEL_SLOTS + levels[work.open_columns[slot]])
            store(work.histogram, place, _load_pair(work.histogram, place) + slopes)
    return _sums_of(work.histogram[0], 0, table.sizes[work.open_columns[0]] if width else 0)


@kernel
def _sums_of(histogram: np.ndarray, start: int, stop: int) -> _Sums:
    gradient = hessian = 0.0
    for level in range(start, stop):
        gradient += histogram[level, GRADIENT]
        hessian += histogram[level, HESSIAN]
    return _Sums(gradient, hessian)


@kernel
def _gain(work: GrowingScratch, sample: Sample, gradient: float, hessian: float) -> float:
    # The unit's gain, if the depending rows that pass the test have these sums. It is 0 for a unit that is not allowed.
    on_gradient = work.firing[GRADIENT] + gradient
    on_hessian = work.firing[HESSIAN] + hessian
    off_gradient = sample.gradient - on_gradient
    off_hessian = sample.hessian - on_hessian
    # Each side's Newton step, times the product of their denominators. That leaves one division.
    on_step = on_gradient * (off_hessian + RIDGE)
    off_step = off_gradient * (on_hessian + RIDGE)
    gain = (on_gradient * on_step + off_gradient * off_step) / ((on_hessian + RIDGE) * (off_hessian + RIDGE))
    is_allowed = (min(on_hessian, off_hessian) >= sample.least_hessian) & (sample.sign * (on_step - off_step) >= 0)
    return gain if is_allowed else 0.0


@kernel
def _best_cut(table: Columns, work: GrowingScratch, sample: Sample, depending: _Sums, slot: int, stride: int) -> _Cut:
    # The best set of loose levels is a run at one end of their order by mean gradient (Fisher, 1958). Each such run is
    # tried with each cut of the ordered levels. A monotone column's test must pass on the side that its direction asks.
    column = work.open_columns[slot]
    ranked = table.ranked[column]
    histogram = work.histogram[slot]
    n_loose = _sort_loose(work, histogram, depending, ranked, table.sizes[column])
    rise = sample.sign * table.directions[column]
    best = _Cut(0.0, 0, 0, 0, False)
    loose_gradient = loose_hessian = 0.0
    start = stop = 0
    # The run grows from the low end, and then shrinks towards the high end. Without a cut, negation gives the latter.
    for _ in range(max(2 * n_loose, 1) if ranked else n_loose):
        gradient = loose_gradient
        hessian = loose_hessian
        first = ranked
        next_first = ranked - 1 - sample.phase % stride
        while True:
            if 0 < hessian < depending.hessian * (1 - _ROUNDING):
                plain = _gain(work, sample, gradient, hessian) if rise >= 0 else 0.0
                negated = _gain(work, sample, depending.gradient - gradient, depending.hessian - hessian)
                negated = negated if rise <= 0 else 0.0
                if max(plain, negated) > best.gain:
                    best = _Cut(max(plain, negated), first, start, stop, negated > plain)
            if first == 0:
                break
            added = _sums_of(histogram, next_first, first)
            gradient += added.gradient
            hessian += added.hessian
            first = next_first
            next_first = max(first - stride, 0)
        if n_loose:
            is_growing = stop < n_loose
            level = work.order[stop if is_growing else start]
            change = 1 if is_growing else -1
            loose_gradient += change * histogram[level, GRADIENT]
            loose_hessian += change * histogram[level, HESSIAN]
            stop += is_growing
            start += not is_growing
    return best


@kernel
def _sort_loose(work: GrowingScratch, histogram: np.ndarray, depending: _Sums, ranked: int, size: int) -> int:
    # An insertion sort into `work.order`, by mean gradient. Each mean is drawn towards that of all, so that a level
    # with few rows does not go to an end by chance. Returns how many levels take part: an ordered column's must have
    # rows.
    prior = _SMOOTHING * depending.gradient / depending.hessian
    count = 0
    for level in range(ranked, size):
        if ranked and not histogram[level, HESSIAN] > 0:
            continue
        work.means[level] = (histogram[level, GRADIENT] + prior) / (histogram[level, HESSIAN] + _SMOOTHING)
        place = count
        while place and work.means[work.order[place - 1]] > work.means[level]:
            work.order[place] = work.order[place - 1]
            place -= 1
        work.order[place] = level
        count += 1
    return count


@kernel
def _write_test(table: Columns, work: GrowingScratch, slot: int, cut: _Cut) -> None:
    # Spells the cut out in `work.found`. One that lies among levels without rows goes to the middle of that gap.
    column = work.open_columns[slot]
    ranked = table.ranked[column]
    hessians = work.histogram[slot, :, HESSIAN]
    low = high = cut.first
    while low > 0 and not hessians[low - 1] > 0:
        low -= 1
    while high < ranked and not hessians[high] > 0:
        high += 1
    first = (low + high) // 2
    if low == 0 or high == ranked:  # It parts no rows, so it parts no levels either.
        first = 0 if low == 0 else ranked
    work.found[:] = 0
    work.found[first:ranked] = 1
    for level in work.order[cut.start : cut.stop]:
        work.found[level] = 1
    for level in range(table.sizes[column]):
        work.found[level] ^= cut.is_negated


@kernel
def _with_second_cut(table: Columns, work: GrowingScratch, sample: Sample, slot: int, gain: float) -> float:
    # Turns the found cut into an interval, or into all but an interval, if that is worth its price: the levels from
    # one end up to a second cut change sides. Returns the gain, less the price of any second cut.
    column = work.open_columns[slot]
    ranked = table.ranked[column]
    histogram = work.histogram[slot]
    if ranked < 3 or table.directions[column] or work.found[0] == work.found[ranked - 1]:
        return gain
    passing_gradient = passing_hessian = 0.0
    for level in range(table.sizes[column]):
        passing_gradient += work.found[level] * histogram[level, GRADIENT]
        passing_hessian += work.found[level] * histogram[level, HESSIAN]
    price = table.interval_price * sample.variance
    best = gain * (1 + _ROUNDING) + price
    start = stop = 0
    for end, step in ((0, 1), (ranked - 1, -1)):
        sign = 1 - 2 * np.int64(work.found[end])  # Levels that passed leave the sums, and those that failed join them.
        gradient = passing_gradient
        hessian = passing_hessian
        level = end
        while work.found[level + step] == work.found[end]:
            gradient += sign * histogram[level, GRADIENT]
            hessian += sign * histogram[level, HESSIAN]
            new_gain = _gain(work, sample, gradient, hessian)
            if new_gain > best:
                best = new_gain
                start = min(end, level)
                stop = max(end, level) + 1
            level += step
    for level in range(start, stop):
        work.found[level] ^= 1
    return best - price if stop else gain


@kernel
def _place_empty_levels(table: Columns, work: GrowingScratch, slot: int) -> None:
    # An ordered column's loose levels that have no rows here follow its usual level.
    column = work.open_columns[slot]
    if table.ranked[column]:
        for level in range(table.ranked[column], table.sizes[column]):
            if not work.histogram[slot, level, HESSIAN] > 0:
                work.found[level] = work.found[table.usual[column]]
