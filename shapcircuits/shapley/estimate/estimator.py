"""Estimates with intervals, for games that no exact method fits. They are made only on request."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from shapcircuits.aliases import Rows
from shapcircuits.compilers.models import Model, unwrapped
from shapcircuits.errors import InputError
from shapcircuits.explanation_file import ESTIMATE
from shapcircuits.features.distribution import Probabilities
from shapcircuits.features.players import PlayersArgument
from shapcircuits.features.regions import Subcube
from shapcircuits.network.network import Network
from shapcircuits.runtime.budget import Budget, Meter
from shapcircuits.shapley.estimate.sampling import DEFAULT_CONFIDENCE, Estimates, Goal, Sampling
from shapcircuits.shapley.function import RowFunction
from shapcircuits.shapley.game import Game
from shapcircuits.shapley.recipe import Groups, Recipe
from shapcircuits.shapley.result import SHAP, Explanation, for_all_rows

if TYPE_CHECKING:
    from shapcircuits.shapley.partitions import DaskFrame

_ADVICE = "Pass fewer rows, background rows or players, or raise the budget."


def estimate(
    model: Model | RowFunction,
    rows: Rows,
    marginals: Probabilities | Rows = None,
    background: Rows = None,
    groups: Groups | None = None,
    label: object = None,
    *,
    output: str | None = None,
    players: PlayersArgument | None = None,
    region: Subcube | None = None,
    bits: bool = False,
    error: float | None = None,
    intervals: str | None = None,
    bounds: tuple[float, float] | None = None,
    confidence: float = DEFAULT_CONFIDENCE,
    seed: int = 0,
    budget: Budget | None = None,
) -> Explanation | DaskFrame:
    """Estimated SHAP values of any network or function, with intervals, from random coalitions of the players.

    Use it where `Explainer` finds no exact method. All of a row's true values lie within `result.errors` of
    `result.values` at once, with probability `confidence`. A row's values add up to its explained value minus its base
    value. Half the error takes about four times as long.

    Args:
        model: A `Network`, or a fitted estimator of this package. Or any callable that maps rows to one number each,
            or to several, of which `label` picks one. That is its score. It needs a `background`. It gets a DataFrame
            if `rows` have column names, and else an array.
        rows: The rows to explain: a DataFrame or another table, an array, lists, or one row.
        marginals: Makes absent features independent: "uniform", a probability for each column, or a table to take
            frequencies from. With no background either, a trained model uses its training frequencies, and any other
            is uniform. The base value is then estimated too, within `result.base_errors`.
        background: A table whose rows, all of them, stand in for absent features. The base value is then exact.
        groups: Makes each list of one-hot columns one feature, as in `{"colour": ["red", "blue"]}`.
        label: The class that the output is about: by default class 1 of two, or each row's own of more.
        output: "class", "score" or "probability", with the same default as for `Explainer`.
        players: Sets of features that are present or absent as a whole, as for `Explainer`.
        region: A `Subcube`, whose free features are explained with the rest held.
        bits: Explains a trained model's bits, not its columns.
        error: Sampling goes on until no half-width is larger, that of the base value included. It is in the units of
            the output, and 0.01 by default. With normal intervals, a score's values stop by default at 5% of the
            row's largest one, or at 0.01 if that is more.
        intervals: "proved", the default, holds whatever the model does, even at inputs that no sample has met.
            "normal" is far narrower for the same time, and rests on the central limit theorem. Where too few samples
            differ for that, the proved interval is given. A function's are normal, unless it has `bounds`.
        bounds: The least and the most that a function can give, such as (0, 1). Proved intervals need them.
        confidence: The probability, between 0 and 1, that all of a row's intervals hold.
        seed: The same seed gives the same values, on any number of threads, unless the budget ends the run.
        budget: If its time ends first, the result has wider intervals, and a note gives the error reached.

    Returns:
        An `Explanation` whose `method` is "estimate". For a Dask DataFrame, a lazy one of `Explanation.table()`.

    Raises:
        InputError: The model is a circuit, an argument is out of range, or the rows or another argument do not fit
            the model. Or a function gives the wrong shape, a NaN, a value outside its `bounds`, or two answers for one
            row. An exception of its own is raised as it is.
        BudgetError: The result does not fit in memory, or the time ended before each row had its first samples.

    Examples:
        With both inputs of an AND set, each has the true value 3/8:

        >>> both = sc.Network.from_dense([([[1], [1]], [-1])], ["a", "b"])
        >>> result = sc.estimate(both, [[1, 1]], error=0.05)
        >>> result.method
        'estimate'
        >>> result.errors.iloc[0].le(0.05).to_dict()
        {'a': True, 'b': True}
        >>> true_errors = abs(result.values - 3 / 8)
        >>> (true_errors <= result.errors).iloc[0].to_dict()
        {'a': True, 'b': True}

        Any function of rows can be explained against background rows:

        >>> result = sc.estimate(lambda rows: rows[:, 0] * rows[:, 1], [[2, 3]], background=[[0, 0]])
        >>> result.values.round(6).iloc[0].tolist(), result.intervals
        ([3.0, 3.0], 'normal')
    """
    meter = Meter(budget, _ADVICE)  # Making the estimator is part of this call.
    recipe = Recipe(model, marginals, background, groups, label, output, players, region, bits, budget, bounds)
    return Estimator(recipe, Goal(error, confidence, seed, intervals))(rows, meter)


class Estimator:
    """`estimate` with its arguments kept, for one table after another. It can stand in for an `Explainer`."""

    def __init__(self, recipe: Recipe, goal: Goal) -> None:
        if not recipe.is_of_function and not isinstance(unwrapped(recipe.model), Network):
            raise InputError(
                "an estimate runs a network or a function. A circuit needs none: Explainer gives its exact values"
            )
        self._recipe = recipe
        self._goal = goal
        self._budget = recipe.budget
        self._game: Game | None = None
        if recipe.waits_for_rows:
            self._recipe = recipe.detached()
        else:
            self.game_for(None)

    def game_for(self, rows: Rows) -> Game:
        """The game. Where it needs a table's column names, the first rows give them."""
        if self._recipe.is_of_function:
            return self._recipe.game(rows, Meter(self._budget, _ADVICE))
        if self._game is None:
            self._game = self._recipe.game(rows, Meter(self._budget, _ADVICE))
            self._recipe = Recipe.of_game(self._game, self._budget)  # The caller's tables need not travel to workers.
        return self._game

    def prepare_for_many(self, rows: Rows) -> None:
        """Settle the game before copies are sent to workers. There is nothing to compile."""
        self.game_for(rows)

    def __call__(self, rows: Rows, meter: Meter | None = None) -> Explanation | DaskFrame:
        if hasattr(rows, "map_partitions"):
            from shapcircuits.shapley.partitions import explain_lazily

            return explain_lazily(self, rows, as_table=True)
        meter = meter or Meter(self._budget, _ADVICE)
        game = self.game_for(rows)
        table = game.read_labelled(rows, meter, numbers_a_row=2 * game.n_players)  # Values, and their errors.
        inverse = table.inverse
        outcomes = game.outcomes(table.distinct, meter)
        found = Sampling(game, table.distinct, self._goal, meter).finish()
        intervals = self._goal.intervals_for(game)
        result = Explanation.of(
            game, SHAP, ESTIMATE, table.frame, table.levels, inverse, outcomes, found.values, found.bases, intervals
        )
        index = table.frame.index
        return replace(
            result,
            targets=table.targets,
            half_widths=pd.DataFrame(for_all_rows(found.errors, inverse), index, result.values.columns, copy=False),
            base_half_widths=pd.Series(found.base_errors[inverse], index, name="error of base value"),
            confidence=float(self._goal.confidence),
        )

    def of_levels(self, game: Game, levels: np.ndarray) -> Estimates:
        """The estimates for rows that are already levels of a game of this recipe."""
        return Sampling(game, levels, self._goal, Meter(self._budget, _ADVICE)).finish()
