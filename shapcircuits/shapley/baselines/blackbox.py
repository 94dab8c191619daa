"""SHAP from the definition: every coalition's worth by vectorised enumeration, asking the model only for outputs."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from shapcircuits.aliases import Rows
from shapcircuits.compilers.models import Model
from shapcircuits.errors import BudgetError
from shapcircuits.features.distribution import Probabilities
from shapcircuits.features.players import PlayersArgument
from shapcircuits.features.regions import Subcube
from shapcircuits.network.outputs import CLASS
from shapcircuits.runtime.progress import progress
from shapcircuits.shapley.game import Game
from shapcircuits.shapley.recipe import Groups, Recipe

if TYPE_CHECKING:
    from pysat.formula import CNF

MAX_FEATURES = 20
MAX_INPUTS = 2**24
_BATCH_CELLS = 2**17  # Rows times inputs, in one batch under marginals.
_CELLS_A_CALL = 2**24  # Inputs times features, in one call of the model.


def black_box_shap(
    model: Model | CNF,
    rows: Rows,
    marginals: Probabilities | Rows = None,
    background: Rows = None,
    groups: Groups | None = None,
    label: object = None,
    *,
    region: Subcube | None = None,
    output: str | None = None,
    players: PlayersArgument | None = None,
) -> pd.DataFrame:
    """SHAP values straight from their definition, by finding the worth of every coalition.

    They are the values that `Explainer` gives for the same arguments. The model is only asked for its outputs, so this
    is an independent check, but its time doubles with each player.

    Args:
        model: A `Network`, a `Circuit`, a pysat CNF, or a fitted estimator of this package.
        rows: The rows to explain.
        marginals: Makes absent features independent, as for `Explainer`.
        background: A table whose rows, all of them, stand in for absent features.
        groups: Makes each list of one-hot columns one feature.
        label: The class that the output is about: by default class 1 of two, or each row's own of more.
        region: A `Subcube`, whose free features are explained with the rest held.
        output: "class", "score" or "probability", with the same default as for `Explainer`.
        players: Sets of features that are present or absent as a whole, as for `Explainer`.

    Returns:
        The values, with the rows' index and one column a player.

    Raises:
        InputError: The rows or another argument do not fit the model.
        BudgetError: More than 20 players are free, or there is no background and more than 2^24 inputs.

    Examples:
        >>> both = sc.Network.from_dense([([[1], [1]], [-1])], ["a", "b"])  # a AND b
        >>> sc.black_box_shap(both, [[1, 1], [0, 1]])
               a      b
        0  0.375  0.375
        1 -0.375  0.125
    """
    game = Recipe(model, marginals, background, groups, label, output, players, region).game(rows, None)
    frame, levels = game.read(rows)
    return pd.DataFrame(enumerate_shap(game, levels), frame.index, game.names_for(frame))


def enumerate_shap(game: Game, levels: np.ndarray) -> np.ndarray:
    """The SHAP values of rows of levels: shape (rows, players)."""
    free_players = np.unique(game.free_owners)
    _require_few(game, len(free_players))
    # A coalition is a line of these: 1 for each player, or each free feature, that is in it.
    coalitions = _grid([2] * len(free_players))
    feature_coalitions = coalitions[:, np.searchsorted(free_players, game.free_owners)]
    weights = _shapley_weights(coalitions)
    labels = game.labels(game.predictions(levels))
    source: _UnderMarginals | _AgainstBackground
    if game.distribution.rows is None:
        source = _UnderMarginals(game.centred, feature_coalitions)
    else:
        source = _AgainstBackground(game.centred, feature_coalitions)

    values = np.zeros((len(levels), game.n_players))
    with progress("Enumerating coalitions", len(levels)) as update:
        for start in range(0, len(levels), source.rows_at_once):
            part = slice(start, start + source.rows_at_once)
            values[part, free_players] = source.worths(levels[part], labels[part]) @ weights
            update(part.stop)
    return values


def _require_few(game: Game, n_players: int) -> None:
    if n_players > MAX_FEATURES:
        raise BudgetError(f"enumeration is limited to {MAX_FEATURES} features or players; this has {n_players}")
    if game.distribution.rows is not None:
        return
    n_inputs = game.region.size(game.encoder.sizes)
    if n_inputs > MAX_INPUTS:
        raise BudgetError(
            f"without a background, enumeration is limited to {MAX_INPUTS:,} inputs; this has about "
            f"2^{n_inputs.bit_length() - 1}"
        )


def _grid(sizes: list[int]) -> np.ndarray:
    """Every combination of levels, the last changing fastest."""
    return np.indices(sizes, np.uint8).reshape(len(sizes), math.prod(sizes)).T


def _shapley_weights(coalitions: np.ndarray) -> np.ndarray:
    """What each coalition's worth adds to each player's value: shape (coalitions, players)."""
    n_players = coalitions.shape[1]
    sizes = coalitions.sum(axis=1, dtype=np.int64)[:, None]
    # The weight of joining so many others. A member joined one fewer than the size. Nobody joins all the players.
    joining = [1 / (n_players * math.comb(n_players - 1, size)) for size in range(n_players)]
    by_size = np.array([*joining, 0])
    return np.where(coalitions, by_size[sizes - 1], -by_size[sizes])


class _UnderMarginals:
    """Worths under independent features, from one table of the model's outputs."""

    def __init__(self, game: Game, feature_coalitions: np.ndarray) -> None:
        self._game = game
        self._outputs = _all_outputs(game)
        n_inputs = self._outputs.shape[1]
        self.rows_at_once = max(_BATCH_CELLS // n_inputs, 1)
        # All coalitions of features get a worth. Where features are grouped, only some are coalitions of players.
        self._wanted: slice | np.ndarray = slice(None)
        if game.players is not None:
            place_values = (1 << np.arange(len(game.region.free)))[::-1]
            self._wanted = feature_coalitions @ place_values

    def worths(self, levels: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """Shape (rows, coalitions)."""
        n_rows = len(levels)
        marginals = self._game.distribution.marginals or []
        table = self._outputs[labels].astype(np.float64, copy=False)
        # Feature by feature, the table's first axis, of k levels, becomes a last axis of two: absent, and present.
        for feature in self._game.region.free:
            shares = np.array(marginals[feature], np.float64)
            if_absent = np.tile(shares, (n_rows, 1))
            if_present = np.eye(len(shares))[levels[:, feature]]
            levels_last = table.reshape(n_rows, len(shares), -1).transpose(0, 2, 1)
            table = levels_last @ np.stack([if_absent, if_present], axis=2)
        return table.reshape(n_rows, -1)[:, self._wanted]


def _all_outputs(game: Game) -> np.ndarray:
    """Each label's explained value at every input: shape (labels, inputs). A class takes a byte, not a float."""
    free = list(game.region.free)
    grid = _grid(game.encoder.sizes[free].tolist())
    centre = np.array(game.region.centre, np.uint8)
    dtype = bool if game.output == CLASS else np.float64
    step = max(_CELLS_A_CALL // len(game.encoder), 1)
    outputs = []
    for start in range(0, len(grid), step):
        free_levels = grid[start : start + step]
        inputs = np.tile(centre, (len(free_levels), 1))
        inputs[:, free] = free_levels
        outputs.append(game.explained_values(inputs).T.astype(dtype))
    return np.ascontiguousarray(np.hstack(outputs))


class _AgainstBackground:
    """Worths against background rows, from the model's outputs at each mixture of the row with each of them."""

    rows_at_once = 1

    def __init__(self, game: Game, feature_coalitions: np.ndarray) -> None:
        self._game = game
        self._coalitions = feature_coalitions

    def worths(self, levels: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """Shape (coalitions,), for the one row."""
        game = self._game
        (row,) = levels
        (label,) = labels
        others, shares = game.distribution.weighted_rows()
        worths = np.zeros(len(self._coalitions))
        step = max(_CELLS_A_CALL // len(row), 1)
        for start in range(0, len(worths), step):
            part = slice(start, start + step)
            is_present = np.ones((len(worths[part]), len(row)), bool)
            is_present[:, list(game.region.free)] = self._coalitions[part]
            for other, share in zip(others, shares, strict=True):
                mixtures = np.where(is_present, row, other)
                worths[part] += share * game.explained_values(mixtures)[:, label]
        return worths
