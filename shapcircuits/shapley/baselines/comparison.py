"""Our methods beside plain enumeration and shap's own explainers: each one's time, and its error."""

from __future__ import annotations

import logging
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from shapcircuits.aliases import Rows
from shapcircuits.circuit.circuit import Circuit
from shapcircuits.compilers.models import Model
from shapcircuits.errors import BudgetError, InputError, note
from shapcircuits.explanation_file import ESTIMATE
from shapcircuits.features.distribution import Probabilities
from shapcircuits.features.players import PlayersArgument
from shapcircuits.network.network import Network
from shapcircuits.runtime.budget import Budget
from shapcircuits.shapley.baselines.blackbox import enumerate_shap
from shapcircuits.shapley.choice import CIRCUIT
from shapcircuits.shapley.estimate.estimator import Estimator
from shapcircuits.shapley.estimate.sampling import Goal
from shapcircuits.shapley.explainer import Explainer
from shapcircuits.shapley.game import Game
from shapcircuits.shapley.recipe import Groups, Recipe

if TYPE_CHECKING:
    from pysat.formula import CNF

_EXACT, _KERNEL, _PERMUTATION = "Exact", "Kernel", "Permutation"  # shap's names for its explainers.
_PERMUTATION_EVALUATIONS = 500  # shap's own default.
_BACKGROUND_ROWS = 100
_MOST_EXACT_PLAYERS = 16  # For shap's Exact explainer.
_SLOWEST_BLACK_BOX = 2**34  # Coalitions times background rows times features, for one row.

_Rival = Callable[[np.ndarray], np.ndarray]
"""A method that is measured: it turns rows of levels into their values."""

_INDEX = ["distribution", "method"]
_COLUMNS = ["rows", "set-up seconds", "seconds a row", "times slower", "largest error", "mean error"]


class _Measured(NamedTuple):
    """A method's line of the table: its name, and then `_COLUMNS`."""

    method: str
    n_rows: int
    set_up_seconds: float
    seconds_a_row: float
    times_slower: float
    largest_error: float
    mean_error: float


class _Baseline(NamedTuple):
    """The method that the others are measured against, with what it explained and what it found."""

    line: _Measured
    game: Game
    circuit: Circuit | None  # if that is the method
    levels: np.ndarray
    values: np.ndarray


def compare(
    model: Model | CNF,
    rows: Rows,
    marginals: Probabilities | Rows = None,
    background: Rows = None,
    groups: Groups | None = None,
    label: object = None,
    *,
    output: str | None = None,
    players: PlayersArgument | None = None,
    error: float | None = None,
    intervals: str | None = None,
    seconds: float = 5.0,
    seed: int = 0,
    budget: Budget | None = None,
) -> pd.DataFrame:
    """Each method's warm time a row, and its largest and mean error against the first line's values.

    The first line is the exact method that `Explainer` chooses. Then come plain enumeration, as in `black_box_shap`,
    and shap's Exact, Kernel and Permutation explainers. A method that would be far too slow is left out.

    shap's explainers need a background. With neither `marginals` nor `background`, the default marginals are compared,
    and then the first 100 rows as a background.

    Args:
        model: A `Network`, a `Circuit`, a pysat CNF, or a fitted estimator of this package.
        rows: The rows to explain.
        marginals: Makes absent features independent, as for `Explainer`.
        background: A table whose rows, all of them, stand in for absent features.
        groups: Makes each list of one-hot columns one feature.
        label: The class that the output is about: by default class 1 of two, or each row's own of more.
        output: "class", "score" or "probability", with the same default as for `Explainer`.
        players: Sets of features that are present or absent as a whole, as for `Explainer`.
        error: Adds `estimate` at this error. Where no exact method fits, it is the first line, and a note says so.
        intervals: Adds `estimate` with intervals of this kind, even without an `error`.
        seconds: A slow method does as many rows as fit in about this time, and at least one.
        seed: For the methods that sample.
        budget: Limits on the exact method and on the estimate.

    Returns:
        A table with a line for each distribution ("marginals" or "background") and method. Its columns are "rows",
        "set-up seconds", "seconds a row", "times slower", "largest error" and "mean error".

    Raises:
        InputError: There are no rows, `seconds` is not a number of 0 or more, or `Explainer` or `estimate` refuses an
            argument.
        BudgetError: No exact method fits the budget, and no estimate was asked for or none fits either.

    Examples:
        >>> both = sc.Network.from_dense([([[1], [1]], [-1])])  # x0 AND x1
        >>> table = sc.compare(both, [[1, 1]], "uniform", seconds=0).loc["marginals"]
        >>> table["largest error"].round(9).to_dict()
        {'circuit': 0.0, 'network as a black box': 0.0, 'circuit as a black box': 0.0}
    """
    if not isinstance(seconds, Real) or not seconds >= 0:
        raise InputError(f"seconds must be a number, 0 or more, not {seconds!r}")
    backgrounds = [background]
    if marginals is None and background is None:
        is_one_row = np.ndim(rows) <= 1
        backgrounds.append(rows if is_one_row else rows[:_BACKGROUND_ROWS])

    records = []
    for own_background in backgrounds:
        recipe = Recipe(model, marginals, own_background, groups, label, output, players, budget=budget)
        goal = Goal(error, seed=seed, intervals=intervals)
        estimator = None if error is None and intervals is None else Estimator(recipe, goal)
        new_explainer = partial(
            Explainer, model, marginals, own_background, groups, label, output=output, players=players, budget=budget
        )
        baseline = _baseline(new_explainer, estimator, rows)
        distribution = "marginals" if own_background is None else "background"
        for line in _lines(baseline, estimator, seconds, seed):
            records.append((distribution, *line))
    return pd.DataFrame(records, columns=_INDEX + _COLUMNS).set_index(_INDEX)


def _baseline(new_explainer: Callable[[], Explainer], estimator: Estimator | None, rows: Rows) -> _Baseline:
    """Time the exact method on all rows; or if none fits, the estimate."""
    explainer: Explainer | Estimator
    start = time.perf_counter()
    try:
        explainer = new_explainer()
        explainer.game_for(rows)
        set_up_seconds = time.perf_counter() - start
        explainer(rows)  # To warm up.
    except BudgetError:
        if estimator is None:
            raise
        note("No exact method fits, so errors are measured against an estimate, and include its own.")
        explainer = estimator
        set_up_seconds = np.nan

    start = time.perf_counter()
    result = explainer(rows)
    if not len(result):
        raise InputError("the table has no rows")
    seconds_a_row = (time.perf_counter() - start) / len(result)

    own_error = np.nan if result.is_estimate else 0.0
    line = _Measured(
        method=result.method,
        n_rows=len(result),
        set_up_seconds=set_up_seconds,
        seconds_a_row=seconds_a_row,
        times_slower=1.0,
        largest_error=own_error,
        mean_error=own_error,
    )
    circuit = None
    if isinstance(explainer, Explainer) and result.method == CIRCUIT:
        circuit = explainer.circuit
    return _Baseline(
        line=line, game=explainer.game_for(rows), circuit=circuit, levels=result.levels, values=result.values.to_numpy()
    )


def _lines(baseline: _Baseline, estimator: Estimator | None, seconds: float, seed: int) -> Iterator[_Measured]:
    """The baseline's line, and one for each rival that does not refuse."""
    yield baseline.line
    for name, rival in _rivals(baseline, estimator, seed):
        try:
            values, seconds_a_row = _timed(rival, baseline.levels, seconds)
        except BudgetError as reason:
            note(f"{name} was left out: {reason}")
            continue
        errors = np.abs(values - baseline.values[: len(values)])
        yield _Measured(
            method=name,
            n_rows=len(values),
            set_up_seconds=np.nan,
            seconds_a_row=seconds_a_row,
            times_slower=seconds_a_row / baseline.line.seconds_a_row,
            largest_error=errors.max(),
            mean_error=errors.mean(),
        )


def _rivals(baseline: _Baseline, estimator: Estimator | None, seed: int) -> Iterator[tuple[str, _Rival]]:
    """The other methods that suit the game, by name."""
    game = baseline.game
    if estimator is not None and baseline.line.method != ESTIMATE:
        yield ESTIMATE, lambda levels: estimator.of_levels(game, levels).values

    background = game.distribution.rows
    n_others = 1 if background is None else len(background)
    black_box_work = 2**game.n_players * n_others * len(game.encoder)
    is_bearable = baseline.circuit is not None or black_box_work <= _SLOWEST_BLACK_BOX
    if isinstance(game.model, Network) and is_bearable:
        yield "network as a black box", partial(enumerate_shap, game)
    if baseline.circuit is not None:
        yield "circuit as a black box", partial(enumerate_shap, replace(game, model=baseline.circuit))

    if background is not None:
        names = [_KERNEL, _PERMUTATION]
        if is_bearable and game.n_players <= _MOST_EXACT_PLAYERS:
            names.insert(0, _EXACT)
        for name in names:
            yield f"shap {name}", partial(_by_shap, game, name, seed=seed)


def _timed(rival: _Rival, levels: np.ndarray, seconds: float) -> tuple[np.ndarray, float]:
    """The values of as many leading rows as fit in the time, and the seconds a row, after a warm-up."""
    count = 1
    rival(levels[:count])
    while True:
        start = time.perf_counter()
        values = rival(levels[:count])
        taken = time.perf_counter() - start
        fitting = int(min(len(levels), count * seconds / taken))
        # Another run must be worth its time: it doubles the rows, or reaches the last of them.
        doubles = fitting >= 2 * count
        completes = count < fitting == len(levels)
        if not (doubles or completes):
            return values, taken / count
        count = fitting


def _by_shap(game: Game, name: str, levels: np.ndarray, *, seed: int) -> np.ndarray:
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
        if name == _KERNEL:
            explainer = shap.KernelExplainer(function, background)
            return explainer.shap_values(chosen, l1_reg=False, silent=True)
        if name == _PERMUTATION:
            fewest = 2 * game.n_players + 1  # shap refuses less than one order, forward and back.
            most = max(_PERMUTATION_EVALUATIONS, fewest)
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
