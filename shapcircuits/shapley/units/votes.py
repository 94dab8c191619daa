"""Votes: units on bits whose weights have one size. Each needs two numbers a row, from `crossings`.

All features that push a vote up get one value, `up`, and all that push it down another, `down`. With s = +1 or -1 for
the way that a feature pushes, and 0 if the unit does not read it, the feature's value is

    s * (up - down) / 2  +  |s| * (up + down) / 2.

So spreading the units' numbers over the features is a matrix product, with the signs and with their sizes.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from shapcircuits.network.problem import Unit
from shapcircuits.runtime.budget import Meter
from shapcircuits.runtime.distinct import distinct_rows
from shapcircuits.runtime.threads import in_parallel, spans
from shapcircuits.shapley.rules import NO_PIN, ValueRule
from shapcircuits.shapley.units.crossings import pascal, uniform_totals

UNITS_AT_ONCE = 128  # Their matrix stays in the cache, and those of a convolution span few features.
_MOST_FEATURES = 2**15 - 1  # The closed form takes differences of logarithms, which lose digits as they grow.
_NANOSECONDS_A_FEATURE = 200
_NUMBERS_A_UNIT = 4  # For one row: its case, and its number among the distinct ones.


def is_vote(unit: Unit, sizes: np.ndarray) -> bool:
    spreads = unit.spreads
    reads_bits = (sizes[unit.sources] == 2).all()
    return len(spreads) <= _MOST_FEATURES and bool(reads_bits and (spreads == spreads[0]).all())


class Ballot(NamedTuple):
    """Unit u fires when the sum of `signs[j, u] * level of feature j` reaches `needs[u]`."""

    features: np.ndarray
    signs: np.ndarray  # (features, units) of -1, 0 and +1
    needs: np.ndarray

    @classmethod
    def of(cls, units: list[Unit]) -> Ballot:
        readers = np.bincount(np.concatenate([unit.sources for unit in units]))
        features = np.flatnonzero(readers)
        lines = np.cumsum(readers > 0) - 1
        signs = np.zeros((len(features), len(units)))
        needs = np.zeros(len(units), np.int64)
        for column, unit in enumerate(units):
            steps = unit.table[:, 1] - unit.table[:, 0]
            signs[lines[unit.sources], column] = np.sign(steps)
            score_at_zeros = unit.bias + int(unit.table[:, 0].sum())
            needs[column] = -(score_at_zeros // abs(int(steps[0])))
        return cls(features, signs, needs)

    def place_of(self, feature: int) -> int:
        """A feature's line in `signs`, or `NO_PIN` if no unit reads it."""
        found = np.flatnonzero(self.features == feature)
        return int(found[0]) if len(found) else NO_PIN


class UniformVotes:
    """Votes on fair bits. A feature is *high* at the level that raises a unit's sum, and *low* at the other."""

    def __init__(self, units: list[Unit]) -> None:
        self._ballot = Ballot.of(units)
        self._counts = np.count_nonzero(self._ballot.signs, axis=0)
        # A unit fires from this many high features up.
        self._needs = self._ballot.needs + np.count_nonzero(self._ballot.signs < 0, axis=0)

    def chances(self, meter: Meter) -> np.ndarray:
        from scipy.special import bdtrc

        return bdtrc(self._needs - 1, self._counts, 0.5)

    def add_values(
        self, levels: np.ndarray, factors: np.ndarray, rule: ValueRule, meter: Meter, out: np.ndarray
    ) -> None:
        for batch in meter.batches(len(levels), _NUMBERS_A_UNIT * len(self._needs)):
            self._add_batch(levels[batch], factors, rule, meter, out[batch])

    def _add_batch(
        self, levels: np.ndarray, factors: np.ndarray, rule: ValueRule, meter: Meter, out: np.ndarray
    ) -> None:
        features, signs, _ = self._ballot
        sides = 2.0 * levels[:, features] - 1
        needs = [self._needs]
        if rule.pin >= 0:
            pin = self._ballot.place_of(rule.pin)
            if pin < 0:
                return
            # The pinned feature leaves the vote, and moves the bar: by the row's own level, or by either.
            pinned_sides = [sides[:, [pin]]] if rule.pinned else [1, -1]
            needs = [self._needs - (side * signs[pin] > 0) for side in pinned_sides]
            signs = signs.copy()
            signs[pin] = 0
        counts = np.count_nonzero(signs, axis=0)
        high = (counts + (sides @ signs).astype(np.int64)) // 2
        low = counts - high
        sums = np.mean([self._totals(high, low, need, rule.banzhaf, meter) for need in needs], axis=0)
        up = factors * sums[..., 0] / np.maximum(high, 1)
        down = factors * sums[..., 1] / np.maximum(low, 1)
        by_sign = sides * ((up - down) @ signs.T)
        by_size = (up + down) @ np.abs(signs).T
        out[:, features] += (by_sign + by_size) / 2

    def _totals(self, high: np.ndarray, low: np.ndarray, need: np.ndarray, banzhaf: bool, meter: Meter) -> np.ndarray:
        """`uniform_totals` for each row and unit. Cases repeat, and each is computed once."""
        every_case = np.stack(np.broadcast_arrays(high, low, need), axis=-1).reshape(-1, 3)
        cases, inverse = distinct_rows(every_case, meter)
        longest = int(self._counts.max())
        table = pascal(longest)
        found = np.zeros((len(cases), 2))

        def work(span: tuple[int, int]) -> None:
            part = slice(*span)
            uniform_totals(table, cases[part], banzhaf, np.empty(longest + 1), found[part])

        for _ in in_parallel(work, spans(len(cases), _NANOSECONDS_A_FEATURE * longest), "Explaining"):
            meter.check_time()
        return found[inverse.reshape(high.shape)]
