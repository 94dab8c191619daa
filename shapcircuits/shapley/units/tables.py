"""Units on a few features. Each has a table of values, and a row costs a look-up for each of the unit's players.

A row matters to a unit only through its *pattern*: the merged level of each feature of its scope. The distribution
matters only as a histogram of patterns, so a large background costs nothing once the tables are built.

A pattern is a number in mixed radix, with a digit for each feature. A player's features are neighbouring digits.
"""

import math
from collections.abc import Iterable
from functools import reduce
from typing import NamedTuple

import numpy as np

from shapcircuits.circuit.roots import Scope
from shapcircuits.features.distribution import Distribution
from shapcircuits.network.problem import Unit
from shapcircuits.runtime.budget import Meter
from shapcircuits.runtime.jit import kernel
from shapcircuits.runtime.simd import gather_of_width, of_width, store
from shapcircuits.runtime.threads import in_parallel, spans
from shapcircuits.shapley.rules import ValueRule

MOST_FEATURES = 12
_BLOCK_ROWS = 512
_LANES = 8
_BYTES_PER_CELL = 16  # A float for the Shapley value, and one for the table of another rule.
load, _ = of_width(_LANES)
gather = gather_of_width(_LANES)


class _TableIndex(NamedTuple):
    """All units in flat arrays. A *test* is one feature of a unit, and an *axis* one player of it."""

    tests: np.ndarray  # (units + 1,) each unit's first test
    features: np.ndarray  # per test
    digits: np.ndarray  # (tests, levels) what each level adds to the pattern
    axes: np.ndarray  # (units + 1,) each unit's first axis; its first is the pattern's lowest digit
    players: np.ndarray  # per axis
    sizes: np.ndarray  # per axis: how many values its digits take together
    patterns: np.ndarray  # (units + 1,) where each unit's patterns start
    cells: np.ndarray  # (units + 1,) where each unit's table of (axes, patterns) starts
    fires: np.ndarray  # per pattern


class TabledUnit(NamedTuple):
    """Whether a unit `fires`, with an axis for each variable of its scope."""

    scope: Scope
    fires: np.ndarray

    @classmethod
    def of(cls, unit: Unit, sizes: np.ndarray) -> "TabledUnit":
        """That of a first-layer unit. Levels that add the same step are merged."""
        sums = np.array([unit.bias], unit.table.dtype)
        groups = []
        for feature, by_level in zip(unit.sources.tolist(), unit.table, strict=True):
            steps, choices = np.unique(by_level[: sizes[feature]], return_inverse=True)
            groups.append(choices)
            sums = np.add.outer(sums, steps)
        return cls(Scope(unit.sources, groups), sums[0] >= 0)


def table_work(features: np.ndarray, n_levels: Iterable[int], owners: np.ndarray) -> float:
    """Patterns times coalitions: the steps that it takes to build a unit's table. It tells so many levels apart."""
    if len(features) > MOST_FEATURES:
        return math.inf
    return math.prod(n_levels) * 2 ** len(set(owners[features]))


class Tables:
    """A `UnitGroup` of the units. Tables of Shapley values are kept; those of another rule are built for each call."""

    def __init__(
        self, units: list[TabledUnit], sizes: np.ndarray, owners: np.ndarray, distribution: Distribution, meter: Meter
    ) -> None:
        meter.stage = f"making tables for {len(units):,} units"
        self._index = _index_of(units, sizes, owners)
        meter.reserve(_BYTES_PER_CELL * int(self._index.cells[-1]))
        self._shares = self._histograms(distribution, meter)
        self._shapley = self._tables(np.arange(len(units)), ValueRule(), meter)

    def chances(self, meter: Meter) -> np.ndarray:
        return np.add.reduceat(self._shares * self._index.fires, self._index.patterns[:-1])

    def add_values(
        self, levels: np.ndarray, factors: np.ndarray, rule: ValueRule, meter: Meter, out: np.ndarray
    ) -> None:
        index = self._index
        matters = factors != 0
        if rule.pin >= 0:
            has_pin = np.logical_or.reduceat(index.players == rule.pin, index.axes[:-1])
            matters &= has_pin
        units = np.flatnonzero(matters)
        tables = self._shapley if rule == ValueRule() else self._tables(units, rule, meter)

        def work(span: tuple[int, int]) -> None:
            for start in range(*span, _BLOCK_ROWS):
                rows = slice(start, min(start + _BLOCK_ROWS, span[1]))
                count = rows.stop - start
                padded = count + -count % _LANES  # Up to whole vectors.
                columns = np.zeros((levels.shape[1], padded), np.uint8)
                columns[:, :count] = levels[rows].T
                found = np.empty(padded, np.uint32)
                part = np.zeros((out.shape[1], padded))
                _look_up(index, tables, units, factors, columns, found, part)
                out[rows] += part[:, :count].T

        row_nanoseconds = 4 * len(units) + 2 * levels.shape[1]
        for _ in in_parallel(work, spans(len(levels), row_nanoseconds, _BLOCK_ROWS), "Explaining"):
            meter.check_time()

    def _histograms(self, distribution: Distribution, meter: Meter) -> np.ndarray:
        """The probability of each pattern."""
        index = self._index
        count = len(index.tests) - 1
        if distribution.marginals is not None:
            marginals = [np.array(shares, np.float64) for shares in distribution.marginals]
            return np.concatenate([_product_histogram(index, unit, marginals) for unit in range(count)])
        rows, weights = distribution.weighted_rows()
        meter.reserve(rows.nbytes)
        columns = np.ascontiguousarray(rows.T)
        shares = np.zeros(index.patterns[-1])

        def work(span: tuple[int, int]) -> None:
            found = np.empty(len(rows), np.uint32)
            _count_patterns(index, *span, columns, weights, found, shares)

        unit_nanoseconds = 4 * len(rows)
        for _ in in_parallel(work, spans(count, unit_nanoseconds), "Counting the background's patterns"):
            meter.check_time()
        return shares

    def _tables(self, units: np.ndarray, rule: ValueRule, meter: Meter) -> np.ndarray:
        """Each player's value at each pattern, for these units. The other units' tables stay zero."""
        index = self._index
        tables = np.zeros(index.cells[-1])
        weights = rule.by_size(MOST_FEATURES)
        n_patterns = np.diff(index.patterns)
        n_coalitions = 2.0 ** np.diff(index.axes)

        def work(span: tuple[int, int]) -> None:
            numbers = np.empty((MOST_FEATURES + 1, n_patterns.max()), np.uint32)
            reals = np.empty((3, n_patterns.max()))
            for unit in units[slice(*span)].tolist():
                _build(index, unit, self._shares, weights, rule.pin, rule.pinned, numbers, reals, tables)

        unit_nanoseconds = 5 * float(np.mean(n_patterns * n_coalitions))
        for _ in in_parallel(work, spans(len(units), unit_nanoseconds), "Making tables"):
            meter.check_time()
        return tables


def _index_of(units: list[TabledUnit], sizes: np.ndarray, owners: np.ndarray) -> _TableIndex:
    features: list[int] = []
    players: list[int] = []
    axis_sizes: list[int] = []
    fires = []
    n_tests = [unit.fires.ndim for unit in units]
    digits = np.zeros((sum(n_tests), sizes.max()), np.uint32)
    axes = [0]
    for scope, truth_table in units:
        worth = 1  # Of the next digit.
        size_of: dict[int, int] = {}  # For each of the unit's players.
        lowest_first = np.argsort(owners[scope.features], kind="stable")
        for test in lowest_first.tolist():
            feature = int(scope.features[test])
            digits[len(features), : sizes[feature]] = scope.groups[test].astype(np.uint32) * worth
            features.append(feature)
            worth *= truth_table.shape[test]
            player = owners[feature]
            size_of[player] = size_of.get(player, 1) * truth_table.shape[test]
        players += size_of.keys()
        axis_sizes += size_of.values()
        axes.append(len(players))
        fires.append(truth_table.transpose(lowest_first[::-1]).ravel().astype(np.uint8))
    n_patterns = np.array(list(map(len, fires)))
    n_cells = n_patterns * np.diff(axes)
    return _TableIndex(
        tests=np.cumsum([0, *n_tests]),
        features=np.array(features),
        digits=digits,
        axes=np.array(axes),
        players=np.array(players),
        sizes=np.array(axis_sizes),
        patterns=np.cumsum([0, *n_patterns]),
        cells=np.cumsum([0, *n_cells]),
        fires=np.concatenate(fires),
    )


def _product_histogram(index: _TableIndex, unit: int, marginals: list[np.ndarray]) -> np.ndarray:
    """The probability of each of a unit's patterns under independent features: the product of its digits'."""
    digit_shares = []
    for test in range(index.tests[unit], index.tests[unit + 1]):
        shares = marginals[index.features[test]]
        _, choices = np.unique(index.digits[test, : len(shares)], return_inverse=True)
        digit_shares.append(np.bincount(choices, weights=shares))
    # The first test is the lowest digit, so it must vary fastest.
    return reduce(np.multiply.outer, reversed(digit_shares)).ravel()


@kernel
def _find_patterns(index: _TableIndex, unit: int, columns: np.ndarray, found: np.ndarray) -> None:
    # found[row] = the sum over the unit's tests of digits[test, the row's level of the test's feature].
    for row in range(len(found)):
        found[row] = 0
    for test in range(index.tests[unit], index.tests[unit + 1]):
        digits = index.digits[test]
        levels = columns[index.features[test]]
        for row in range(len(found)):
            found[row] += digits[levels[row]]


@kernel
def _count_patterns(
    index: _TableIndex,
    start: int,
    stop: int,
    columns: np.ndarray,
    weights: np.ndarray,
    found: np.ndarray,
    out: np.ndarray,
) -> None:
    # Adds each background row's weight to the share of its pattern, for each unit in the range.
    for unit in range(start, stop):
        _find_patterns(index, unit, columns, found)
        shares = out[index.patterns[unit] :]
        for row in range(len(found)):
            shares[found[row]] += weights[row]


@kernel
def _look_up(
    index: _TableIndex,
    tables: np.ndarray,
    units: np.ndarray,
    factors: np.ndarray,
    columns: np.ndarray,
    found: np.ndarray,
    out: np.ndarray,
) -> None:
    # out[player, row] += the sum over units of factor * table[the player's axis, the row's pattern].
    # `columns` and `out` have a line for each feature and each player, and a column for each row: whole vectors.
    for unit in units:
        _find_patterns(index, unit, columns, found)
        count = index.patterns[unit + 1] - index.patterns[unit]
        factor = factors[unit]
        for axis in range(index.axes[unit], index.axes[unit + 1]):
            table = tables[index.cells[unit] + (axis - index.axes[unit]) * count :]
            values = out[index.players[axis]]
            for row in range(0, len(found), _LANES):
                store(values, row, load(values, row) + gather(table, found, row) * factor)


@kernel
def _build(
    index: _TableIndex,
    unit: int,
    all_shares: np.ndarray,
    weights: np.ndarray,
    pin: int,
    pinned: int,
    numbers: np.ndarray,
    reals: np.ndarray,
    tables: np.ndarray,
) -> None:
    # A coalition S splits a pattern into its part on S and the rest. Its worth at a row depends on that part alone:
    #     worth[part] = the sum over rests of P(rest) * fires[part + rest].
    # With w[s] the weight of joining s others, a player's table is
    #     the sum over S that have it of w[|S| - 1] * worth  -  the sum over S that lack it of w[|S|] * worth.
    # Coalitions come in Gray order, so each changes the parts by one axis. `numbers` and `reals` are scratch.
    first = index.axes[unit]
    n_axes = index.axes[unit + 1] - first
    count = index.patterns[unit + 1] - index.patterns[unit]
    shares = all_shares[index.patterns[unit] :]
    fires = index.fires[index.patterns[unit] :]
    parts = numbers[n_axes]  # Each pattern's part on the coalition.
    of_rest = reals[0]  # P(rest)
    of_part = reals[1]  # worth[part]
    worths = reals[2]  # The same for each pattern, so that the tables read it in order.

    # numbers[axis, pattern] is the pattern's part on that axis alone.
    stride = 1
    pin_bit = 0
    for axis in range(n_axes):
        for pattern in range(count):
            numbers[axis, pattern] = pattern // stride % index.sizes[first + axis] * stride
            parts[pattern] = 0
        stride *= index.sizes[first + axis]
        pin_bit |= (index.players[first + axis] == pin) << axis

    # A pinned player counts neither among the players nor in a coalition's size. by_size[s + 1] is w[s].
    by_size = weights[n_axes - (pin_bit != 0)]
    coalition = 0
    for step in range(1 << n_axes):
        size = 0
        for axis in range(n_axes):
            bit = 1 << axis
            if (step & -step) == bit:  # Gray order flips the step's lowest set bit.
                coalition ^= bit
                sign = 1 if coalition & bit else -1
                for pattern in range(count):
                    parts[pattern] += sign * numbers[axis, pattern]
            size += (coalition & bit & ~pin_bit) != 0
        if (coalition & pin_bit) != pinned * pin_bit:
            continue

        # An unsigned index spares numba's test for a negative one.
        for pattern in range(count):
            of_rest[pattern] = 0
            of_part[pattern] = 0
        for pattern in range(count):
            of_rest[np.uint64(pattern - parts[pattern])] += shares[pattern]
        for pattern in range(count):
            of_part[parts[pattern]] += of_rest[np.uint64(pattern - parts[pattern])] * fires[pattern]
        for pattern in range(count):
            worths[pattern] = of_part[parts[pattern]]

        for axis in range(n_axes):
            is_member = (coalition >> axis) & 1
            weight = by_size[size] if is_member else -by_size[size + 1]
            table = tables[index.cells[unit] + axis * count :]
            for pattern in range(count):
                table[pattern] += weight * worths[pattern]
