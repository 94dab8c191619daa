"""Units that count tests, and weighted sums of them, as the wide trainer holds them until they become a `Network`."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from shapcircuits.runtime.jit import kernel


class Test(NamedTuple):
    """A set of one column's levels. `passes` has a 0 or a 1 for each of `MAX_LEVELS` levels."""

    column: int
    passes: np.ndarray


class WideUnit(NamedTuple):
    """It fires when `need` of its tests pass. Test t passes where `passes[t, level of columns[t]]` is 1."""

    columns: np.ndarray
    passes: np.ndarray
    need: int

    @property
    def tests(self) -> list[Test]:
        return list(map(Test, self.columns.tolist(), self.passes))

    @property
    def key(self) -> Hashable:
        """Equal for units with the same need and the same tests, in whatever order."""
        order = np.argsort(self.columns)
        return self.columns[order].tobytes(), self.passes[order].tobytes(), self.need

    def fire(self, by_column: np.ndarray) -> np.ndarray:
        """A 0 or a 1 for each row of levels, which come as a contiguous array of shape (columns, rows)."""
        fired = np.empty(by_column.shape[1], np.uint8)
        _fire(by_column, self.columns, self.passes, self.need, fired)
        return fired


class Ensemble(NamedTuple):
    """A row's scores are `offset` plus `weights[u]` for each unit u that fires. `weights` is (units, outputs)."""

    units: Sequence[WideUnit]
    weights: np.ndarray
    offset: np.ndarray

    def scores(self, by_column: np.ndarray) -> np.ndarray:
        """Floats of shape (rows, outputs), for levels of shape (columns, rows)."""
        scores = np.tile(self.offset, (by_column.shape[1], 1))
        for unit, weights in zip(self.units, self.weights, strict=True):
            _add_where(unit.fire(by_column), weights, scores)
        return scores

    def merged(self) -> Ensemble:
        """The same scores, with each unit once."""
        places: dict[Hashable, int] = {}
        units: list[WideUnit] = []
        weights = np.zeros_like(self.weights)
        for unit, own in zip(self.units, self.weights, strict=True):
            place = places.setdefault(unit.key, len(units))
            if place == len(units):
                units.append(unit)
            weights[place] += own
        return Ensemble(units=units, weights=weights[: len(units)], offset=self.offset)


def transposed(levels: np.ndarray) -> np.ndarray:
    """Levels of shape (rows, columns), in the form that `fire` and `scores` take."""
    return np.ascontiguousarray(levels.T)


@kernel
def _fire(by_column: np.ndarray, columns: np.ndarray, passes: np.ndarray, need: int, fired: np.ndarray) -> None:
    # `fired` first counts the tests that each row passes.
    fired[:] = 0
    for test in range(len(columns)):
        levels = by_column[columns[test]]
        passing = passes[test]
        for row in range(len(fired)):
            fired[row] += passing[levels[row]]
    for row in range(len(fired)):
        fired[row] = fired[row] >= need


@kernel
def _add_where(fired: np.ndarray, weights: np.ndarray, scores: np.ndarray) -> None:
    # scores += outer(fired, weights), without making that matrix.
    for row in range(len(fired)):
        for output in range(len(weights)):
            scores[row, output] += fired[row] * weights[output]
