"""How well a trained network does on held-out rows, beside baselines."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from shapcircuits.aliases import pd
from shapcircuits.errors import InputError, located
from shapcircuits.network.network import Network
from shapcircuits.runtime.documents import field

if TYPE_CHECKING:
    from shapcircuits.circuit.circuit import Circuit

Scores = dict[str, float]

_CLASS_MEASURES = ("accuracy", "balanced accuracy")
_RANGES = {
    "accuracy": (0, 1),
    "balanced accuracy": (0, 1),
    "AUC": (0, 1),
    "log loss": (0, math.inf),
    "deviance": (0, math.inf),
    "R²": (-math.inf, 1),
    "RMSE": (0, math.inf),
    "MAE": (0, math.inf),
}
_LEAST_PROBABILITY = 1e-15


def class_scores(predicted: np.ndarray, labels: np.ndarray, weights: np.ndarray) -> Scores:
    """The accuracy and the balanced accuracy of predicted classes."""
    right = predicted == labels
    recalls = []
    for label in np.unique(labels):
        in_class = labels == label
        recalls.append(np.average(right[in_class], weights=weights[in_class]))
    accuracy = np.average(right, weights=weights)
    return {"accuracy": float(accuracy), "balanced accuracy": float(np.mean(recalls))}


def probability_scores(probabilities: np.ndarray, labels: np.ndarray, weights: np.ndarray) -> Scores:
    """`class_scores`, the log loss, and the AUC where the rows hold both of two classes."""
    from sklearn.metrics import roc_auc_score

    scores = class_scores(probabilities.argmax(axis=1), labels, weights)
    if probabilities.shape[1] == 2 and len(np.unique(labels)) == 2:
        area = roc_auc_score(labels, probabilities[:, 1], sample_weight=weights)
        scores["AUC"] = min(float(area), 1.0)  # Rounding can take it above 1, which `score_table` would refuse.
    own = probabilities[np.arange(len(labels)), labels].clip(_LEAST_PROBABILITY, 1)
    scores["log loss"] = float(np.average(-np.log(own), weights=weights))
    return scores


def deviances(targets: np.ndarray, means: np.ndarray, power: float) -> np.ndarray:
    """Each row's Tweedie deviance, for a power from 1 to 2."""
    targets = targets.astype(float)
    ratios = targets / means
    if power == 1:
        return 2 * (targets * np.log(np.where(ratios > 0, ratios, 1)) - targets + means)
    if power == 2:
        return 2 * (ratios - np.log(ratios) - 1)
    rise = 2 - power
    return 2 * means**rise * ((ratios**rise - ratios) / (1 - power) - (ratios**rise - 1) / rise)


def number_scores(predicted: np.ndarray, targets: np.ndarray, weights: np.ndarray, power: float | None) -> Scores:
    """The root mean squared and the mean absolute error, R² where the targets differ, and a `power`'s deviance."""
    weights = weights / weights.sum()
    errors = predicted - targets
    mean_square = weights @ np.square(errors)
    scores = {}
    if power is not None:
        scores["deviance"] = max(float(weights @ deviances(targets, predicted, power)), 0.0)  # It can round below 0.
    if np.ptp(targets):
        variance = weights @ np.square(targets - weights @ targets)
        scores["R²"] = float(1 - mean_square / variance)
    scores["RMSE"] = math.sqrt(mean_square)
    scores["MAE"] = float(weights @ np.abs(errors))
    return scores


def score_table(network: Network | Circuit) -> pd.DataFrame:
    """The scores that `train` recorded on held-out rows: a row for each model, and a column for each measure.

    A narrow network has "accuracy" and "balanced accuracy". A wide one adds "log loss", and "AUC" for two classes. A
    regressor has "R²", "RMSE" and "MAE", and with a `loss` also that loss's mean "deviance". With an exposure, these
    are of each target over its exposure, weighted by the exposure. The table is empty if no rows were held out.

    Args:
        network: A network from `train`, or a circuit compiled from one.

    Returns:
        A table of floats, indexed by "model": first the network, then the baselines that learned from the same rows.

    Raises:
        InputError: The recorded scores are damaged, as in a file that was edited.

    Examples:
        >>> table = pd.DataFrame({"rooms": [1, 2, 3, 4] * 50, "is_dear": [False, False, True, True] * 50})
        >>> scores = sc.score_table(sc.train(table, "is_dear", wide=True))
        >>> scores["accuracy"].to_dict()
        {'network': 1.0, 'logistic regression': 1.0, 'gradient boosting': 1.0, 'majority class': 0.5}
    """
    with located(place="the training scores"):
        scores = field(dict(network.training), "scores", dict, {})
        entries = [field(scores, model, dict) for model in scores]
        measures = [measure for measure in _RANGES if any(measure in entry for entry in entries)]
        if not measures:  # An empty table still has columns.
            measures = list(_CLASS_MEASURES)
        rows = [[_checked(entry, measure) for measure in measures] for entry in entries]
    models = pd.Index(list(scores), name="model")
    return pd.DataFrame(rows, index=models, columns=measures, dtype=float)


def _checked(entry: dict[str, object], measure: str) -> float:
    value = field(entry, measure, float | int)
    low, high = _RANGES[measure]
    if not low <= value <= high:
        raise InputError(f"a score is not between {low} and {high}: the {measure} is {value}")
    return value
