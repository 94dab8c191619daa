"""Wide training from a split table: the network, with its held-out scores."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from shapcircuits.network.network import Network
from shapcircuits.training.settings import Settings
from shapcircuits.training.split import Split
from shapcircuits.training.wide.assembly import assembled
from shapcircuits.training.wide.learning import learn
from shapcircuits.training.wide.losses import LevelRows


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
        from shapcircuits.training.wide.baselines import held_out_scores  # It loads much of scikit-learn.

        facts["scores"] = held_out_scores(network, split, weights, int(settings.seed))
    return replace(network, training=facts)
