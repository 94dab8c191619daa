"""Labelled rows of bits as the narrow trainer takes them: how much each counts, and more of them for a small table.

Few rows leave whole-numbered weights to chance. Models that average out chance therefore label variations of the
training rows, and the network learns from those too (model compression: Bucilă, Caruana and Niculescu-Mizil, 2006).
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from sklearn.ensemble import ExtraTreesClassifier
from sklearn.linear_model import LogisticRegression

from shapcircuits.features.encoder import Encoder

_LEAST_SHARE = 1 / 4
_MOST_WEIGHT = 50

_ENOUGH_ROWS = 12_000
_MOST_COPIES = 15
_SWAPPED_SHARE = 0.3
_TREES = 50
_TEACHER_FREEDOM = 0.3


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


def with_variations(examples: Examples, encoder: Encoder, random: np.random.Generator) -> Examples:
    """The examples, and copies of them in which some features come from other rows, labelled by two teachers."""
    n_rows = len(examples.labels)
    count = min(_ENOUGH_ROWS - n_rows, _MOST_COPIES * n_rows)
    if count <= 0:
        return examples
    bits = _variations(examples, encoder, count, random)
    labels = _taught_labels(examples, bits, random)
    return Examples(
        bits=np.concatenate([examples.bits, bits]),
        labels=np.concatenate([examples.labels, labels]),
        weights=np.concatenate([examples.weights, np.ones(count)]),
    )


def _variations(examples: Examples, encoder: Encoder, count: int, random: np.random.Generator) -> np.ndarray:
    """The bits of `count` varied rows. A feature's bits are swapped together, so that they still spell a level."""
    bits = examples.bits[examples.draw(count, random)]
    for inputs in encoder.inputs:
        swapped = np.flatnonzero(random.random(count) < _SWAPPED_SHARE)
        donors = examples.draw(len(swapped), random)
        bits[np.ix_(swapped, inputs)] = examples.bits[np.ix_(donors, inputs)]
    return bits


def _taught_labels(examples: Examples, bits: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """The class that a forest and a logistic regression, both fitted on the examples, find likeliest together."""
    seed = int(random.integers(2**31))
    forest = ExtraTreesClassifier(_TREES, random_state=seed)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # It doubts classes that have few rows.
        forest.fit(examples.bits, examples.labels, examples.weights)
    regression = logistic_regression(examples, _TEACHER_FREEDOM)
    votes = forest.predict_proba(bits) + regression.predict_proba(bits)
    return votes.argmax(axis=1)


def logistic_regression(examples: Examples, freedom: float = 1) -> LogisticRegression:
    """A fitted scikit-learn model; `freedom` is its C."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # A fit that is not quite done still serves.
        return LogisticRegression(C=freedom, max_iter=300).fit(examples.bits, examples.labels, examples.weights)
