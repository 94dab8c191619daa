"""The circuit method beside enumeration and shap's own explainers: each one's time, and its error."""

import logging
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from shapcircuits.errors import BudgetError, InputError, note
from shapcircuits.runtime.budget import Budget
from shapcircuits.shapley.blackbox import enumerate_shap
from shapcircuits.shapley.explainer import Explainer
from shapcircuits.shapley.game import Game, Groups

_BACKGROUND_ROWS, _EXACT_FEATURES = 100, 16
_Method = Callable[[np.ndarray], np.ndarray]


def compare(
    model: Any,
    rows: Any,
    marginals: Any = None,
    background: Any = None,
    groups: Groups | None = None,
    label: object = None,
    *,
    seconds: float = 5.0,
    seed: int = 0,
    budget: Budget | None = None,
) -> pd.DataFrame:
    """Each method's warm time a row, and its largest and mean error against the circuit's values.

    shap's explainers need a background. With neither `marginals` nor `background`, the default marginals are compared
    and then the first 100 rows as a background. A slow method does as many rows as fit in about `seconds`.
    """
    if not isinstance(seconds, Real) or not seconds >= 0:
        raise InputError(f"seconds must be a number, 0 or more, not {seconds!r}")
    settings = [(marginals, background)]
    if marginals is None and background is None:
        settings.append((None, rows[:_BACKGROUND_ROWS] if np.ndim(rows) > 1 else rows))
    records = []
    for setting in settings:
        start = time.perf_counter()
        explainer = Explainer(model, *setting, groups, label, budget=budget)
        game = explainer.game_for(rows)
        set_up, levels = time.perf_counter() - start, game.read(rows)[1]
        if not len(levels):
            raise InputError("the table has no rows")
        explainer(rows)
        start = time.perf_counter()
        exact = explainer(rows).values.to_numpy()
        pace, kind = (time.perf_counter() - start) / len(levels), "marginals" if setting[1] is None else "background"
        records.append((kind, "circuit", len(levels), set_up, pace, 1.0, 0.0, 0.0))
        for name, method in _methods(game, explainer, seed):
            try:
                values, taken = _timed(method, levels, seconds)
            except BudgetError as error:
                note(f"{name} was left out: {error}")
                continue
            errors = np.abs(values - exact[: len(values)])
            records.append((kind, name, len(values), np.nan, taken, taken / pace, errors.max(), errors.mean()))
    columns = [
        "distribution",
        "method",
        "rows",
        "set-up seconds",
        "seconds a row",
        "times slower",
        "largest error",
        "mean error",
    ]
    return pd.DataFrame(records, columns=columns).set_index(columns[:2])


def estimate_with_shap(
    game: Game, name: str, levels: np.ndarray, *, evaluations: int | None = None, seed: int = 0
) -> np.ndarray:
    """The values of shap's Exact, Kernel or Permutation explainer, on the whole background, with features as levels."""
    import shap

    background = np.repeat(game.distribution.rows, game.distribution.counts, axis=0).astype(np.float64)  # type: ignore[arg-type]
    labels, values = game.labels(game.model.classify(levels)), np.zeros(levels.shape)
    masker, state = shap.maskers.Independent(background, max_samples=len(background)), np.random.get_state()
    logging.getLogger("shap").setLevel(logging.ERROR)
    try:
        np.random.seed(seed)
        for label in np.unique(labels):
            function, chosen = partial(_is_label, game, label), levels[labels == label].astype(np.float64)
            with warnings.catch_warnings(action="ignore"):
                if name == "Kernel":
                    kernel = shap.KernelExplainer(function, background)
                    found = kernel.shap_values(chosen, nsamples=evaluations or "auto", l1_reg=False, silent=True)
                elif name == "Permutation":
                    most = max(evaluations or 500, 2 * levels.shape[1] + 1)
                    found = shap.PermutationExplainer(function, masker, seed=seed)(
                        chosen, max_evals=most, silent=True
                    ).values
                else:
                    found = shap.ExactExplainer(function, masker)(chosen, silent=True).values
            values[labels == label] = found
    finally:
        np.random.set_state(state)
    return values


def _is_label(game: Game, label: int, inputs: np.ndarray) -> np.ndarray:
    return (game.model.classify(inputs.astype(np.uint8)) == label).astype(np.float64)


def _methods(game: Game, explainer: Explainer, seed: int) -> Iterator[tuple[str, _Method]]:
    if game.model is not explainer.circuit:
        yield "network as a black box", partial(enumerate_shap, game)
    yield "circuit as a black box", partial(enumerate_shap, replace(game, model=explainer.circuit))
    if game.distribution.rows is not None:
        for name in ("Exact", "Kernel", "Permutation")[len(game.encoder) > _EXACT_FEATURES :]:
            yield f"shap {name}", partial(estimate_with_shap, game, name, seed=seed)


def _timed(method: _Method, levels: np.ndarray, seconds: float) -> tuple[np.ndarray, float]:
    """The values of as many leading rows as fit in the time, and the seconds a row, after a warm-up."""
    count = 1
    method(levels[:count])
    while True:
        start = time.perf_counter()
        values = method(levels[:count])
        taken = time.perf_counter() - start
        more = int(min(len(levels), count * seconds / taken))
        if more < 2 * count and (more < len(levels) or more == count):
            return values, taken / count
        count = more
