"""Labelled rows of bits as the trainers take them: which rows are held out, and how much each of the others counts."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

_LEAST_SHARE = 1 / 4
_MOST_WEIGHT = 50


@dataclass(frozen=True)
class Examples:
    """`bits` is uint8 with one row, or one image, for each of `labels`. `weights` says how much each row counts."""

    bits: np.ndarray
    labels: np.ndarray
    weights: np.ndarray

    @classmethod
    def weighted(cls, bits: np.ndarray, labels: np.ndarray, *, balanced: bool = False) -> Examples:
        """Rows of a rare class count more, up to 50 times, until the class weighs a quarter of the largest.

        With `balanced`, all classes weigh the same. The weights have a mean of 1.
        """
        counts = np.bincount(labels)
        ratio = counts.max() / counts[labels]
        weights = ratio if balanced else np.clip(ratio * _LEAST_SHARE, 1, _MOST_WEIGHT)
        return cls(bits, labels, weights / weights.mean())

    def draw(self, shape: int | tuple[int, ...], random: np.random.Generator) -> np.ndarray:
        """Row numbers, each drawn with a chance in proportion to its weight."""
        points = random.uniform(0, self._bounds[-1], shape)
        return np.searchsorted(self._bounds, points)

    @cached_property
    def _bounds(self) -> np.ndarray:
        """Where each row ends, on a line of which it takes up as much as it weighs."""
        return np.cumsum(self.weights)

    def thinned(self, most: int, random: np.random.Generator) -> Examples:
        """At most about `most` rows, reweighted to stand for all. Heavy rows are the likeliest to stay."""
        if len(self.labels) <= most:
            return self
        chance = np.minimum(most * self.weights / self.weights.sum(), 1)
        kept = random.random(len(chance)) < chance
        weights = (self.weights / chance)[kept]
        return Examples(self.bits[kept], self.labels[kept], weights / weights.mean())


def hold_out(labels: np.ndarray, share: float, random: np.random.Generator) -> np.ndarray:
    """A mask of that share of the rows of each class. Every class keeps a row for training."""
    held = np.zeros(len(labels), bool)
    for label in np.unique(labels):
        rows = random.permutation(np.flatnonzero(labels == label))
        count = min(round(share * len(rows)), len(rows) - 1)
        held[rows[:count]] = True
    return held
