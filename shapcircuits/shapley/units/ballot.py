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
from shapcircuits.shapley.rules import NO_PIN

UNITS_AT_ONCE = 128  # Their matrix stays in the cache, and those of a convolution span few features.
_MOST_FEATURES = 2**15 - 1  # The closed form takes differences of logarithms, which lose digits as they grow.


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
