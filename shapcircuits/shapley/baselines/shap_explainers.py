"""shap's own explainers, run on a game, for `compare`."""

import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np

from shapcircuits.shapley.game import Game

EXACT = "Exact"
KERNEL = "Kernel"
PERMUTATION = "Permutation"
_PERMUTATION_EVALUATIONS = 500  # shap's own default.


def estimate_with_shap(
    game: Game, name: str, levels: np.ndarray, *, evaluations: int | None = None, seed: int = 0
) -> np.ndarray:
    """The values of shap's Exact, Kernel or Permutation explainer, on the whole background."""
    import shap

    assert game.distribution.rows is not None and game.distribution.counts is not None
    background_levels = np.repeat(game.distribution.rows, game.distribution.counts, axis=0)
    columns = _ShapTable(game, np.vstack([levels, background_levels]))
    rows, background = np.split(columns.table, [len(levels)])
    labels = game.labels(game.predictions(levels))
    masker = shap.maskers.Independent(background, max_samples=len(background))
    logging.getLogger("shap").setLevel(logging.ERROR)

    def explain(function: Callable[[np.ndarray], np.ndarray], chosen: np.ndarray) -> np.ndarray:
        if name == KERNEL:
            explainer = shap.KernelExplainer(function, background)
            return explainer.shap_values(chosen, nsamples=evaluations or "auto", l1_reg=False, silent=True)
        if name == PERMUTATION:
            fewest = 2 * game.n_players + 1  # shap refuses less than one order, forward and back.
            most = max(evaluations or _PERMUTATION_EVALUATIONS, fewest)
            explainer = shap.PermutationExplainer(function, masker, seed=seed)
            return explainer(chosen, max_evals=most, silent=True).values
        explainer = shap.ExactExplainer(function, masker)
        return explainer(chosen, silent=True).values

    values = np.zeros(rows.shape)
    with _global_seed(seed):
        for label in np.unique(labels):
            has_label = labels == label
            with warnings.catch_warnings(action="ignore"):
                values[has_label] = explain(partial(columns.explained_value, label), rows[has_label])
    return values


@contextmanager
def _global_seed(seed: int) -> Iterator[None]:
    """shap draws from NumPy's global generator. Seed that, and afterwards give the user's own state back."""
    state = np.random.get_state()
    try:
        np.random.seed(seed)
        yield
    finally:
        np.random.set_state(state)


class _ShapTable:
    """Rows as shap takes them, one number a player: a feature's level, or the first row that has a player's levels."""

    def __init__(self, game: Game, levels: np.ndarray) -> None:
        self._game = game
        self._levels = levels
        if game.players is None:
            self.table = levels.astype(np.float64)
        else:
            self.table = np.zeros((len(levels), game.n_players))
            for player, members in enumerate(game.players.members()):
                _, firsts, inverse = np.unique(levels[:, members], axis=0, return_index=True, return_inverse=True)
                self.table[:, player] = firsts[inverse.ravel()]

    def explained_value(self, label: int, table: np.ndarray) -> np.ndarray:
        """The function that shap explains, for mixtures of the lines of `self.table`."""
        if self._game.players is None:
            levels = table.astype(self._levels.dtype)
        else:
            source_rows = table.astype(np.int32)[:, self._game.owners]
            levels = np.take_along_axis(self._levels, source_rows, axis=0)
        return self._game.explained_values(levels)[:, label]
