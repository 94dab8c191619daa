"""More rows for a small table.

Few rows leave whole-numbered weights to chance. Models that average out chance therefore label variations of the
training rows, and the network learns from those too (model compression: Bucilă, Caruana and Niculescu-Mizil, 2006).
"""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING

import numpy as np

from shapcircuits.features.encoder import Encoder
from shapcircuits.training.examples import Examples

if TYPE_CHECKING:
    from sklearn.linear_model import LogisticRegression

_ENOUGH_ROWS = 12_000
_MOST_COPIES = 15
_SWAPPED_SHARE = 0.3
_TREES = 50
_TEACHER_FREEDOM = 0.3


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
    from sklearn.ensemble import ExtraTreesClassifier

    seed = int(random.integers(2**31))
    forest = ExtraTreesClassifier(_TREES, random_state=seed)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # It doubts classes that have few rows.
        forest.fit(examples.bits, examples.labels, examples.weights)
    regression = logistic_regression(examples, _TEACHER_FREEDOM)
    votes = forest.predict_proba(bits) + regression.predict_proba(bits)
    return votes.argmax(axis=1)


def logistic_regression(examples: Examples, freedom: float = 1) -> LogisticRegression:
    """A fitted scikit-learn model; `freedom` is its C."""
    from sklearn.linear_model import LogisticRegression

    with warnings.catch_warnings(action="ignore", category=UserWarning):  # A fit that is not quite done still serves.
        return LogisticRegression(C=freedom, max_iter=300).fit(examples.bits, examples.labels, examples.weights)
