"""Notes after training: on classes that were not learned, and on held-out scores that are poor or say little."""

from __future__ import annotations

import math
import warnings

import numpy as np

from shapcircuits.errors import ShapCircuitsWarning, note, quoted
from shapcircuits.network.network import Network
from shapcircuits.training.scores import Scores
from shapcircuits.training.settings import Settings
from shapcircuits.training.split import Split

_FEW_OF_A_CLASS = 5
_FEW_HELD_OUT = 30


def note_results(network: Network, split: Split, settings: Settings) -> None:
    """Give each of these notes that applies."""
    if network.classes:
        _note_weak_classes(network, split)
    n_held = int(split.held.sum())
    if settings.held_out and n_held < _FEW_HELD_OUT:
        note(f"too few rows are held out to judge the accuracy well: {n_held}")
    if not n_held:
        return
    scores = network.training["scores"]
    if network.is_regressor:
        _compare_with_mean(scores, n_held)
    else:
        _compare_with_majority(scores, n_held, settings)


def _note_weak_classes(network: Network, split: Split) -> None:
    names = np.array(network.classes, object)
    with warnings.catch_warnings(action="ignore", category=ShapCircuitsWarning):
        predicted = network.predict(split.columns)
    true_counts = np.bincount(split.target.values, minlength=len(names))
    rare = names[true_counts < _FEW_OF_A_CLASS]
    if len(rare):
        note(f"classes with fewer than {_FEW_OF_A_CLASS} rows can hardly be learned or scored: {quoted(rare)}")
    predicted_counts = np.bincount(predicted, minlength=len(names))
    never_given = names[predicted_counts == 0]
    if len(never_given):
        note(f"the network gives no row of the table these classes: {quoted(never_given)}")


def _compare_with_mean(scores: dict[str, Scores], n_held: int) -> None:
    """Tell of a regressor that is not clearly better than always giving the mean."""
    own = scores["network"]["RMSE"]
    plain = scores["mean"]["RMSE"]
    if own < plain * (1 - 1 / n_held):  # A fit to noise gains about this much by chance.
        return
    note(f"on {n_held:,} held-out rows, the network does not beat the mean: its RMSE is {own:.4g} against {plain:.4g}")


def _compare_with_majority(scores: dict[str, Scores], n_held: int, settings: Settings) -> None:
    """Tell of a classifier that is not clearly better than always giving the commonest class."""
    if settings.balanced or settings.class_weight:  # Whoever weighs the classes has given up plain accuracy on purpose.
        measure = "balanced accuracy"
        advice = ""
    else:
        measure = "accuracy"
        advice = ". If the rarer classes matter more, pass balanced=True (--balanced)"
    own = scores["network"][measure]
    plain = scores["majority class"][measure]
    standard_error = math.sqrt(plain * (1 - plain) / n_held)
    if own > plain + standard_error:
        return
    margin = " by more than chance would" if own > plain else ""
    note(
        f"on {n_held:,} held-out rows, the network does not beat the majority class{margin}: "
        f"its {measure} is {own:.1%} against {plain:.1%}{advice}"
    )
