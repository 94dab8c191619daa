"""More rows for a small table.

Few rows leave whole-numbered weights to chance. Models that average out chance therefore label variations of the
training rows, and the network learns from those too (model compression: Bucilă, Caruana and Niculescu-Mizil, 2006).
"""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from shapcircuits.features.encoder import Encoder
from shapcircuits.training.examples import Examples

_ENOUGH_ROWS, _MOST_COPIES = 12_000, 15
_SWAPPED_SHARE = 0.3


def with_variations(examples: Examples, encoder: Encoder, random: np.random.Generator) -> Examples:
    """The examples, and copies of them in which some features come from other rows, labelled by two teachers."""
    from sklearn.ensemble import ExtraTreesClassifier

    n_rows = len(examples.labels)
    count = min(_ENOUGH_ROWS - n_rows, _MOST_COPIES * n_rows)
    if count <= 0:
        return examples
    bits = examples.bits[examples.draw(count, random)]
    for inputs in encoder.inputs:
        swapped = np.flatnonzero(random.random(count) < _SWAPPED_SHARE)
        bits[np.ix_(swapped, inputs)] = examples.bits[np.ix_(examples.draw(len(swapped), random), inputs)]
    forest = ExtraTreesClassifier(50, random_state=int(random.integers(2**31)))
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # It doubts classes that have few rows.
        forest.fit(examples.bits, examples.labels, examples.weights)
    labels = (forest.predict_proba(bits) + logistic_regression(examples, 0.3).predict_proba(bits)).argmax(axis=1)
    return Examples(
        np.concatenate([examples.bits, bits]),
        np.concatenate([examples.labels, labels]),
        np.concatenate([examples.weights, np.ones(count)]),
    )


def logistic_regression(examples: Examples, freedom: float = 1) -> Any:
    """A fitted scikit-learn model; `freedom` is its C."""
    from sklearn.linear_model import LogisticRegression

    with warnings.catch_warnings(action="ignore", category=UserWarning):  # A fit that is not quite done still serves.
        return LogisticRegression(C=freedom, max_iter=300).fit(examples.bits, examples.labels, examples.weights)
