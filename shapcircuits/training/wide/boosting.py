"""One run of gradient boosting, with a threshold unit in place of each tree."""

import math
from typing import NamedTuple

import numpy as np

from shapcircuits.features.encoder import Encoder
from shapcircuits.features.feature import MAX_LEVELS
from shapcircuits.training.wide.growing import Caution, Grower, Sample
from shapcircuits.training.wide.losses import LevelRows, LogLoss, SquaredError
from shapcircuits.training.wide.units import Ensemble, Test, WideUnit, transposed

_COLUMN_SHARE = 0.8
_COLUMN_ROOTS = 8  # A unit is grown on at most this many times the square root of the number of columns.
_NEEDS_ALL_SHARE = 0.6  # Conjunctions find small pockets of rows, and looser units follow broad trends.
_REUSED_SHARE = 0.5
_NEGATED_SHARE = 0.5
_DRAWS = 256  # A row's draw is one byte.


class Pace(NamedTuple):
    """How each round goes."""

    rate: float  # The share of Newton's step that a unit takes.
    row_share: float  # The share of the rows that it is grown on.
    start_sizes: tuple[int, ...]  # It starts from as many tests as one of these, drawn at random.
    caution: Caution


class Booster:
    """Adds units that lower the loss on some rows. Its results depend on nothing but its arguments."""

    def __init__(self, encoder: Encoder, rows: LevelRows, pace: Pace, random: np.random.Generator) -> None:
        self._encoder = encoder
        self._pace = pace
        self._random = random
        self._by_column = transposed(rows.levels)
        self._varying = np.flatnonzero(np.ptp(self._by_column, axis=1))  # The columns that are not constant.
        self._grower = Grower(encoder, rows.levels, pace.caution)
        self._loss = LogLoss(rows) if rows.n_classes else SquaredError(rows)
        self.start = self._loss.start  # The scores of every row before the first unit.
        self._units: list[WideUnit] = []

    def advance(self, rounds: int) -> Ensemble:
        """What that many more rounds add to the scores. A round that finds no unit adds nothing."""
        added: list[WideUnit] = []
        steps = np.empty((rounds, 2, len(self.start)))
        for _ in range(rounds):
            unit = self._grown()
            if unit is None:
                continue
            fired = unit.fire(self._by_column)
            steps[len(added)] = self._loss.step(fired, self._pace.rate)
            added.append(unit)
            self._units.append(unit)
        off = steps[: len(added), 0]
        on = steps[: len(added), 1]
        return Ensemble(units=added, weights=on - off, offset=off.sum(axis=0))

    def _grown(self) -> WideUnit | None:
        needs_all = self._random.random() < _NEEDS_ALL_SHARE
        sample = self._sample()
        first_tests = self._first_tests()
        return self._grower.grow(sample, first_tests, needs_all=needs_all)

    def _sample(self) -> Sample:
        """Random rows and columns, with the slopes of the loss at those rows."""
        draws = self._random.integers(_DRAWS, size=self._by_column.shape[1], dtype=np.uint8)
        highest_draw = round(self._pace.row_share * (_DRAWS - 1))
        rows = np.flatnonzero(draws <= highest_draw)
        available = len(self._varying)
        # Among hundreds of columns many say the same, so a smaller share of them serves.
        count = math.ceil(min(_COLUMN_SHARE * available, _COLUMN_ROOTS * math.sqrt(available)))
        columns = np.sort(self._random_columns(count))
        return Sample(rows=rows, columns=columns, slopes=self._loss.slopes(rows, self._random))

    def _random_columns(self, count: int) -> np.ndarray:
        return self._random.permutation(self._varying)[:count]

    def _first_tests(self) -> list[Test]:
        """Tests to begin with: random ones, or those of an earlier unit.

        A greedy search cannot see columns that matter only together. From inside a part of the rows, it can.
        """
        random = self._random
        sizes = self._pace.start_sizes
        size = sizes[random.integers(len(sizes))]
        count = min(size, len(self._varying) - 1)  # A column is left for the search.
        if count <= 0:
            return []
        if self._units and random.random() < _REUSED_SHARE:
            earlier = self._units[random.integers(len(self._units))].tests
            tests = [earlier[place] for place in random.permutation(len(earlier))[:count]]
        else:
            tests = [self._random_test(column) for column in self._random_columns(count)]
        are_negated = (random.random(len(tests)) < _NEGATED_SHARE).view(np.uint8)
        return [Test(test.column, test.passes ^ flip) for test, flip in zip(tests, are_negated, strict=True)]

    def _random_test(self, column: int) -> Test:
        """A cut at a random row's level, or that row's category."""
        row = self._random.integers(self._by_column.shape[1])
        level = self._by_column[column, row]
        levels = np.arange(MAX_LEVELS)
        passes = levels == level
        if self._encoder.features[column].ranked:
            passes = levels >= max(level, 1)  # Every row would pass a cut at level 0.
        return Test(column=column, passes=passes.view(np.uint8))
