"""Exact attributions for the rows of a table."""

from __future__ import annotations

import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from shapcircuits.circuit.circuit import Circuit
from shapcircuits.circuit.polynomial import exact_shap
from shapcircuits.compilers.routes import ADVICE, compile
from shapcircuits.errors import BudgetError, InputError
from shapcircuits.features.distribution import Distribution, is_table
from shapcircuits.features.regions import Subcube
from shapcircuits.runtime.budget import Budget, Meter
from shapcircuits.runtime.distinct import distinct_rows
from shapcircuits.runtime.progress import progress
from shapcircuits.shapley.game import Game, Groups, needs_names, with_names
from shapcircuits.shapley.result import Explanation
from shapcircuits.shapley.rules import Rule
from shapcircuits.shapley.sweep import Sweeper
from shapcircuits.shapley.traversal import Traverser

_DIAGRAM_SECONDS = 15


class _Ready(NamedTuple):
    game: Game
    circuit: Circuit
    engine: Sweeper | Traverser


class Explainer:
    """Exact SHAP values of a network or a circuit. It compiles once, and may be shared by threads or pickled.

    `marginals` makes features independent: "uniform", a probability for each column, or a table to take frequencies
    from. `background` averages over all rows of a table instead. With neither, a trained model uses its training
    frequencies and any other is uniform. `groups` makes each list of one-hot columns one feature; `bits` does the
    opposite for a trained model. The explained value is 1 when the class is `label`: by default class 1 of two, or
    each row's own of more. In a `Subcube`, the free features are explained with the rest held.
    """

    def __init__(
        self,
        model: Any,
        marginals: Any = None,
        background: Any = None,
        groups: Groups | None = None,
        label: object = None,
        *,
        region: Subcube | None = None,
        bits: bool = False,
        exact: bool = False,
        route: str = "auto",
        budget: Budget | None = None,
    ) -> None:
        self._exact, self._budget, self._lock = exact, budget, threading.Lock()
        self._ready: _Ready | None = None
        options = {"marginals": marginals, "background": background, "groups": groups, "label": label}
        self._recipe: Any = model, route, options | {"region": region, "bits": bits, "budget": budget}
        table = marginals if is_table(marginals) else background
        if not needs_names(model, groups, None) or isinstance(table, pd.DataFrame):
            self._prepare(table)

    @property
    def circuit(self) -> Circuit:
        return self._prepare(None).circuit

    @property
    def distribution(self) -> Distribution:
        return self._prepare(None).game.distribution

    def __call__(self, rows: Any, *, exact: bool | None = None) -> Any:
        """The rows' SHAP values, as an `Explanation`. With `exact` they are Fractions, from the slow reference method.

        A Dask DataFrame gives a lazy Dask DataFrame of the values.
        """
        exact = self._exact if exact is None else exact
        if hasattr(rows, "map_partitions"):
            from shapcircuits.shapley.partitions import explain_lazily

            self._prepare(rows._meta)
            return explain_lazily(self, rows, exact)
        return self._explain(rows, "SHAP", _exact if exact else _by_rule(Rule()))

    def banzhaf(self, rows: Any) -> Explanation:
        """Banzhaf values, which weigh all coalitions equally. They need not add up to the prediction."""
        return self._explain(rows, "Banzhaf", _by_rule(Rule(banzhaf=True)))

    def interactions(self, rows: Any) -> Explanation:
        """Pairwise Shapley interactions as shap defines them: halved off the diagonal, each line adding up to SHAP."""
        return self._explain(rows, "interaction", _interactions)

    def game_for(self, rows: Any) -> Game:
        """The model, features and distribution that these rows are explained with."""
        return self._prepare(rows).game

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_lock"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def _prepare(self, table: Any) -> _Ready:
        """Compile, once. Where groups name columns of a model without names, that waits for the first table."""
        if self._ready is None:
            with self._lock:
                if self._ready is None:
                    model, route, options = self._recipe
                    if needs_names(model, options["groups"], table):
                        if table is None:
                            raise InputError("the model has no feature names for the groups: explain a table first")
                        model = with_names(model, table)
                    self._ready, self._recipe = _compiled(Game.of(model, **options), route, options["budget"]), None
        return self._ready

    def _explain(self, rows: Any, kind: str, method: _Method) -> Explanation:
        ready = self._prepare(rows)
        game = ready.game
        frame, levels = game.read(rows)
        distinct, inverse = distinct_rows(levels)
        predictions = (ready.circuit if ready.circuit.diagram else game.model).classify(distinct)
        labels = game.labels(predictions)
        shape = (len(distinct), *[levels.shape[1]] * (2 if kind == "interaction" else 1))
        if kind == "interaction":
            meter = Meter(self._budget, "Pass fewer rows at a time, or raise the budget.")
            meter.stage = f"making room for {len(levels):,} tables of {shape[1]:,} by {shape[1]:,} interactions"
            meter.reserve(8 * shape[1] ** 2 * (len(distinct) + len(levels)))
        dtype: Any = object if method is _exact else np.float64
        values, bases = np.zeros(shape, dtype), np.zeros(len(distinct), dtype)
        for label in np.unique(labels).tolist():
            chosen = labels == label if game.label is None else slice(None)
            values[chosen], bases[chosen] = method(ready, distinct[chosen], label)
        names, index = game.encoder.names_for(frame), frame.index
        lines = index
        if kind == "interaction":
            lines = pd.MultiIndex.from_product([index.to_flat_index(), names], names=[index.name, "feature"])
        return Explanation(
            kind,
            pd.DataFrame(values[inverse].reshape(-1, len(names)), lines, names, copy=False),
            pd.Series(bases[inverse], index, name="base value"),
            pd.Series(predictions[inverse], index, name="prediction"),
            pd.Series(labels[inverse], index, name="label"),
            game.distribution,
            game.model.classes,
            frame,
            levels,
            game.encoder,
        )


_Method = Callable[[_Ready, np.ndarray, int], tuple[Any, Any]]


def _compiled(game: Game, route: str, budget: Budget | None) -> _Ready:
    meter = Meter(budget, ADVICE)
    is_enough = isinstance(game.model, Circuit) and route == "auto"
    circuit = compile(game.model, route, region=None if is_enough else game.region, budget=budget)
    distribution = game.distribution
    if distribution.rows is not None and distribution.counts is not None:
        # A circuit that makes no diagram soon takes a full pass for each background row instead.
        with suppress(BudgetError), meter.share(min(0.5, _DIAGRAM_SECONDS / meter.budget.seconds)):
            return _Ready(game, circuit, Traverser(circuit.to_diagram(meter), distribution.rows, distribution.counts))
    labels = list(range(len(circuit.classes))) if game.label is None else [game.label]
    return _Ready(game, circuit, Sweeper(circuit.gates, distribution, labels, len(game.region.free), meter))


def _by_rule(rule: Rule) -> _Method:
    return lambda ready, levels, label: (ready.engine.values(levels, label, rule), ready.engine.base_value(label))


def _interactions(ready: _Ready, levels: np.ndarray, label: int) -> tuple[np.ndarray, float]:
    """Feature j's SHAP value with i always present, minus that with i always absent, is their interaction."""
    engine, count = ready.engine, levels.shape[1]
    pairs = np.zeros((len(levels), count, count))
    with progress("Explaining pairs", count) as update:
        for pin in ready.game.region.free[:-1]:
            present, absent = (engine.values(levels, label, Rule(pin=pin, pinned=t))[:, pin + 1 :] for t in (1, 0))
            pairs[:, pin, pin + 1 :] = pairs[:, pin + 1 :, pin] = (present - absent) / 2
            update(pin + 1)
    pairs[:, range(count), range(count)] = engine.values(levels, label, Rule()) - pairs.sum(axis=2)
    return pairs, engine.base_value(label)


def _exact(ready: _Ready, levels: np.ndarray, label: int) -> tuple[Any, Any]:
    results = []
    with progress("Explaining in rationals", len(levels)) as update:
        for row in levels.tolist():
            results.append(exact_shap(ready.circuit.gates, ready.game.distribution, row, label))
            update(len(results))
    return [values for values, _ in results], [base for _, base in results]
