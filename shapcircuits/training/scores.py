"""How well a trained network does on held-out rows, beside two baselines."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from shapcircuits.errors import InputError, located
from shapcircuits.network.network import Network
from shapcircuits.runtime.documents import field
from shapcircuits.training.examples import Examples
from shapcircuits.training.teaching import logistic_regression

if TYPE_CHECKING:
    import pandas as pd

_MEASURES = ("accuracy", "balanced accuracy")


def held_out_scores(
    network: Network, training: Examples, levels: np.ndarray, labels: np.ndarray
) -> dict[str, dict[str, float]]:
    """Scores on the rows `levels`. The logistic regression learns from the network's own bits and row weights."""
    predictions = {
        "network": network.classify(levels),
        "logistic regression": logistic_regression(training).predict(network.encoder.bits(levels)),
        "majority class": np.bincount(training.labels).argmax(),
    }
    return {model: _measure(predicted == labels, labels) for model, predicted in predictions.items()}


def _measure(right: np.ndarray, labels: np.ndarray) -> dict[str, float]:
    recalls = [right[labels == label].mean() for label in np.unique(labels)]
    return dict(zip(_MEASURES, (float(right.mean()), float(np.mean(recalls))), strict=True))


def score_table(network: Network) -> pd.DataFrame:
    """The scores that `train` recorded, from 0 to 1: a row for each model. Empty if no rows were held out."""
    import pandas as pd

    with located(place="the training scores"):
        scores = field(dict(network.training), "scores", dict, {})
        rows = [[field(entry, measure, float | int) for measure in _MEASURES] for entry in scores.values()]
        if not all(0 <= value <= 1 for row in rows for value in row):
            raise InputError("a score is not between 0 and 1")
    return pd.DataFrame(rows, pd.Index(list(scores), name="model"), _MEASURES, float)
