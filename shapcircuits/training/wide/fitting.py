"""Wide training from a split table: the network, with its held-out scores."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from shapcircuits.errors import ShapCircuitsWarning
from shapcircuits.network.network import Network
from shapcircuits.training.scores import Scores, number_scores, probability_scores
from shapcircuits.training.settings import Settings
from shapcircuits.training.split import Split
from shapcircuits.training.wide.assembly import assembled
from shapcircuits.training.wide.learning import learn
from shapcircuits.training.wide.rows import LevelRows

_Measure = Callable[[np.ndarray, np.ndarray, np.ndarray], Scores]


def fit_wide(split: Split, settings: Settings, random: np.random.Generator) -> Network:
    """The network, whose `training` marks it as "wide", and has its "scores" if rows are held out."""
    target = split.target.part(~split.held)
    weights = split.training_weights
    if settings.is_balanced:
        totals = np.bincount(target.values, weights)
        mean_total = totals[totals > 0].mean()
        weights = weights * mean_total / totals[target.values]
    levels = split.levels[~split.held]
    rows = LevelRows(levels=levels, targets=target.values, weights=weights, n_classes=len(target.classes))
    (own_random,) = random.spawn(1)  # Its numbers do not depend on how many the split has drawn.
    with threadpool_limits(1, "blas"):  # On more threads, sums would round differently.
        ensemble = learn(split.encoder, rows, own_random)
    network = assembled(split.encoder, ensemble, target.classes)
    facts: dict[str, object] = {"wide": True}
    if split.held.any():
        facts["scores"] = _held_out_scores(network, split, weights, settings.seed)
    return replace(network, training=facts)


def _held_out_scores(network: Network, split: Split, weights: np.ndarray, seed: int) -> dict[str, Scores]:
    """The baselines learn from the same rows with the same weights."""
    from shapcircuits.training.baselines import baseline_predictions

    held = split.held
    if network.is_regressor:
        predict = network.predict
        measure: _Measure = number_scores
    else:
        predict = network.probabilities
        measure = probability_scores
    with warnings.catch_warnings(action="ignore", category=ShapCircuitsWarning):
        predictions = {"network": predict(split.columns[held])}
    baselines = baseline_predictions(
        split.encoder, split.raw(~held), split.target.part(~held), weights, unseen=split.raw(held), seed=int(seed)
    )
    predictions.update(baselines)
    truths = split.target.values[held]
    held_weights = split.sample_weights[held]
    return {model: measure(predicted, truths, held_weights) for model, predicted in predictions.items()}
