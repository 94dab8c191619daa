"""Narrow training: a network whose class compiles, with its held-out scores. It needs TensorFlow."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from shapcircuits.network.network import Network
from shapcircuits.training.examples import Examples
from shapcircuits.training.scores import Scores, class_scores
from shapcircuits.training.search import find_network
from shapcircuits.training.settings import Settings
from shapcircuits.training.split import Split
from shapcircuits.training.teaching import logistic_regression, with_variations


def fit_narrow(split: Split, settings: Settings, random: np.random.Generator) -> Network:
    """The network, whose `training` has its "gates", and its "scores" if rows are held out."""
    examples = _training_examples(split, settings)
    with threadpool_limits(1, "blas"):  # The products are small, and idle threads would spin.
        varied = with_variations(examples, split.encoder, random)
        network, gates = find_network(varied, split.encoder, split.target.classes, settings, random)
        facts: dict[str, object] = {"gates": gates}
        if split.held.any():
            facts["scores"] = _held_out_scores(network, examples, split)
    return replace(network, training=facts)


def _training_examples(split: Split, settings: Settings) -> Examples:
    """The rows that are not held out. Rare classes are weighted up, unless the user has given uneven weights."""
    bits = split.encoder.bits(split.levels[~split.held])
    labels = split.target.values[~split.held]
    weights = split.training_weights
    if not np.ptp(weights):
        return Examples.weighted(bits, labels, balanced=settings.is_balanced)
    if settings.is_balanced:
        weights = weights / np.bincount(labels, weights)[labels]
    return Examples(bits=bits, labels=labels, weights=weights / weights.mean())


def _held_out_scores(network: Network, training: Examples, split: Split) -> dict[str, Scores]:
    """The logistic regression learns from the network's own bits and row weights."""
    levels = split.levels[split.held]
    predictions = {
        "network": network.classify(levels),
        "logistic regression": logistic_regression(training).predict(network.encoder.bits(levels)),
        "majority class": np.bincount(training.labels).argmax(),
    }
    labels = split.target.values[split.held]
    weights = split.sample_weights[split.held]
    return {model: class_scores(predicted, labels, weights) for model, predicted in predictions.items()}
