"""Units that count tests, and weighted sums of them, as the wide trainer holds them until they become a `Network`."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from shapcircuits.runtime.distinct import distinct_rows
from shapcircuits.runtime.jit import kernel, subroutine
from shapcircuits.training.settings import MOST_TESTS

NO_COLUMN = -1
LEVEL_SLOTS = 256  # Any byte can index a test.
_UNITS_A_BLOCK = 32
_MOST_RUNS = 8  # A test with more runs of passing levels is looked up row by row.


class Units(NamedTuple):
    """Unit u fires when `needs[u]` of its tests pass. Test t passes where `passes[u, t, level of columns[u, t]]` is 1.

    A unit's tests are on distinct columns. Its spare places come last, have `NO_COLUMN`, and pass no level.
    """

    columns: np.ndarray
    passes: np.ndarray
    needs: np.ndarray

    @classmethod
    def blank(cls, count: int) -> Units:
        """Units without tests, which never fire."""
        return cls(
            columns=np.full((count, MOST_TESTS), NO_COLUMN, np.int64),
            passes=np.zeros((count, MOST_TESTS, LEVEL_SLOTS), np.uint8),
            needs=np.ones(count, np.int64),
        )

    @classmethod
    def joined(cls, parts: Sequence[Units]) -> Units:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def part(self, chosen: np.ndarray | slice) -> Units:
        return Units(*(array[chosen] for array in self))

    def blocks(self) -> Iterator[slice]:
        """So few units at a time that it takes little memory to run them on all rows."""
        return (slice(start, start + _UNITS_A_BLOCK) for start in range(0, len(self.needs), _UNITS_A_BLOCK))

    def fired(self, by_column: np.ndarray) -> np.ndarray:
        """0s and 1s of shape (units, rows), for levels that come as a contiguous array of shape (columns, rows)."""
        fired = np.empty((len(self.needs), by_column.shape[1]), np.uint8)
        _fire_all(self, by_column, fired)
        return fired


class Ensemble(NamedTuple):
    """A row's scores are `offset` plus `weights[u]` for each unit u that fires. `weights` is (units, outputs)."""

    units: Units
    weights: np.ndarray
    offset: np.ndarray

    def scores(self, by_column: np.ndarray) -> np.ndarray:
        """Floats of shape (rows, outputs), to float32's precision, for levels of shape (columns, rows)."""
        scores = np.tile(self.offset, (by_column.shape[1], 1))
        for block in self.units.blocks():
            fired = self.units.part(block).fired(by_column)
            scores += fired.astype(np.float32).T @ self.weights[block].astype(np.float32)
        return scores

    def merged(self) -> Ensemble:
        """The same scores, with each unit once, and without those of no weight."""
        used = np.flatnonzero(self.weights.any(axis=1))
        units = self.units.part(used)
        if not len(used):
            return Ensemble(units=units, weights=self.weights[used], offset=self.offset)
        _, places = distinct_rows(_keys(units))
        _, firsts = np.unique(places, return_index=True)
        weights = np.zeros((len(firsts), len(self.offset)))
        np.add.at(weights, places, self.weights[used])
        return Ensemble(units=units.part(firsts), weights=weights, offset=self.offset)


def _keys(units: Units) -> np.ndarray:
    """A row of bytes for each unit: equal for those with the same need and the same tests, in whatever order."""
    order = np.argsort(units.columns, axis=1)
    columns = np.take_along_axis(units.columns, order, axis=1)
    passes = np.take_along_axis(np.packbits(units.passes, axis=2), order[:, :, None], axis=1)
    needs = units.needs.astype(np.uint8)
    return np.column_stack([columns.view(np.uint8), passes.reshape(len(needs), -1), needs])


def transposed(levels: np.ndarray) -> np.ndarray:
    """Levels of shape (rows, columns), in the form that `fired` takes."""
    return np.ascontiguousarray(levels.T)


@kernel
def _fire_all(units: Units, by_column: np.ndarray, fired: np.ndarray) -> None:
    for unit in range(len(fired)):
        fire(units, unit, by_column, fired[unit])


@subroutine
def fire(units: Units, unit: int, by_column: np.ndarray, fired: np.ndarray) -> None:
    # Sets `fired` to 1 in the rows where the unit fires, and else to 0. It first counts the tests that each row passes.
    fired[:] = 0
    for test in range(MOST_TESTS):
        column = units.columns[unit, test]
        if column != NO_COLUMN:
            _count_test(units.passes[unit, test], by_column[column], fired)
    need = np.uint8(units.needs[unit])
    for row in range(len(fired)):
        fired[row] = fired[row] >= need


@kernel
def _count_test(passes: np.ndarray, levels: np.ndarray, counts: np.ndarray) -> None:
    # counts += passes[levels]. Comparing with the ends of a run of levels takes many rows at once, and a look-up one.
    runs = np.int64(passes[0])
    for level in range(LEVEL_SLOTS - 1):
        runs += passes[level + 1] > passes[level]
    if runs > _MOST_RUNS:
        for row in range(len(counts)):
            counts[row] += passes[levels[row]]
        return
    first = 0
    for level in range(LEVEL_SLOTS - 1):  # The last slot is no level, and never passes.
        if not passes[level]:
            first = level + 1
        elif not passes[level + 1]:
            low = np.uint8(first)
            high = np.uint8(level)
            for row in range(len(counts)):
                counts[row] += (levels[row] >= low) & (levels[row] <= high)
