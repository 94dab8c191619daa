"""SHAP from the definition: every coalition's value by vectorised enumeration, asking the model only for classes."""

import math
from typing import Any

import numpy as np
import pandas as pd

from shapcircuits.errors import BudgetError
from shapcircuits.features.regions import Subcube
from shapcircuits.runtime.progress import progress
from shapcircuits.shapley.game import Game, Groups

MAX_FEATURES, MAX_INPUTS = 20, 2**24
_BATCH_CELLS = 2**17


def black_box_shap(
    model: Any,
    rows: Any,
    marginals: Any = None,
    background: Any = None,
    groups: Groups | None = None,
    label: object = None,
    *,
    region: Subcube | None = None,
) -> pd.DataFrame:
    """The values that `Explainer` gives for the same arguments, in time exponential in the number of features."""
    game = Game.of(model, marginals, background, groups, label, region=region)
    frame, levels = game.read(rows)
    return pd.DataFrame(enumerate_shap(game, levels), frame.index, game.encoder.names_for(frame))


def enumerate_shap(game: Game, levels: np.ndarray) -> np.ndarray:
    free = list(game.region.free)
    inputs = game.region.size(game.encoder.sizes)
    if len(free) > MAX_FEATURES or (game.distribution.rows is None and inputs > MAX_INPUTS):
        raise BudgetError(
            f"enumeration is limited to {MAX_FEATURES} features and, without a background, {MAX_INPUTS:,} inputs; "
            f"this has {len(free)} features and about 2^{inputs.bit_length() - 1} inputs"
        )
    members = _grid([2] * len(free))
    weights, values = _shapley_weights(members), np.zeros(levels.shape)
    labels = game.labels(game.model.classify(levels))
    classes = _all_classes(game) if game.distribution.rows is None else None
    batch = 1 if classes is None else max(_BATCH_CELLS // inputs, 1)
    with progress("Enumerating coalitions", len(levels)) as update:
        for start in range(0, len(levels), batch):
            part = slice(start, start + batch)
            if classes is None:
                worths = _background_worths(game, members, levels[start], labels[start])
            else:
                worths = _independent_worths(game, classes, levels[part], labels[part])
            values[part, free] = worths @ weights
            update(start + batch)
    return values


def _grid(sizes: list[int]) -> np.ndarray:
    """Every combination of levels, the last changing fastest."""
    return np.indices(sizes, np.uint8).reshape(len(sizes), math.prod(sizes)).T


def _shapley_weights(members: np.ndarray) -> np.ndarray:
    """What each coalition's worth adds to each feature's value: shape (coalitions, features)."""
    count, sizes = members.shape[1], members.sum(axis=1, dtype=np.int64)[:, None]
    by_size = np.array([1 / (count * math.comb(count - 1, size)) for size in range(count)] + [0])
    return np.where(members, by_size[sizes - 1], -by_size[sizes])


def _all_classes(game: Game) -> np.ndarray:
    grid = _grid(game.encoder.sizes[list(game.region.free)].tolist())
    centre, step = np.array(game.region.centre, np.uint8), max(2**24 // len(game.encoder), 1)
    classes = []
    for start in range(0, len(grid), step):
        inputs = np.tile(centre, (len(grid[start : start + step]), 1))
        inputs[:, list(game.region.free)] = grid[start : start + step]
        classes.append(game.model.classify(inputs))
    return np.concatenate(classes)


def _independent_worths(game: Game, classes: np.ndarray, levels: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Feature by feature, the table's axis of k levels becomes an axis of two: averaged, or at the row's level."""
    table = (classes == labels[:, None]).astype(np.float64)
    for feature in game.region.free:
        shares = np.array((game.distribution.marginals or [])[feature], np.float64)
        choices = np.stack([np.tile(shares, (len(levels), 1)), np.eye(len(shares))[levels[:, feature]]], axis=2)
        table = table.reshape(len(levels), len(shares), -1).transpose(0, 2, 1) @ choices
    return table.reshape(len(levels), -1)


def _background_worths(game: Game, members: np.ndarray, row: np.ndarray, label: int) -> np.ndarray:
    present = np.ones((len(members), len(row)), bool)
    present[:, list(game.region.free)] = members
    rows, counts = np.asarray(game.distribution.rows), np.asarray(game.distribution.counts)
    hits = sum(
        count * (game.model.classify(np.where(present, row, other)) == label)
        for other, count in zip(rows, counts, strict=True)
    )
    return hits / counts.sum()
