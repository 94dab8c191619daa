"""Reasons, or prime-implicant explanations: sets of a row's features that force its class whatever the others are."""

import sys
from collections.abc import Hashable
from contextlib import suppress
from numbers import Integral
from typing import NamedTuple

import numpy as np
import pandas as pd

from shapcircuits.aliases import Rows
from shapcircuits.circuit.circuit import Circuit
from shapcircuits.circuit.diagram import Diagram
from shapcircuits.compilers.diagram import obdd
from shapcircuits.compilers.models import Model, diagram_of
from shapcircuits.errors import BudgetError, InputError
from shapcircuits.features.regions import Ball, Subcube
from shapcircuits.network.problem import Problem
from shapcircuits.queries.counts import ADVICE
from shapcircuits.queries.hitting import reasons_of_rows
from shapcircuits.queries.solver.tasks import end_of, minimal_reasons, shortest_reasons
from shapcircuits.queries.subject import Subject
from shapcircuits.queries.unproved import marked
from shapcircuits.runtime.budget import Budget, Meter
from shapcircuits.runtime.child import run_here, run_in_child
from shapcircuits.runtime.distinct import distinct_rows

_FEW_FEATURES = 16
_HOPELESS_INPUTS = 2**64  # For a wide, dense first layer.
_DIAGRAM_SHARE = 0.8  # Of the time that is left. The rest is for the solver, if no diagram comes.
_TITLE = "Finding reasons"
_ADVICE = {
    "shortest": (
        "No reason is proved shortest for the rows left. Ask for kind='minimal' (--minimal), or raise the budget."
    ),
    "minimal": "Ask about fewer rows, or raise the budget.",
}
_DOUBT = "the reason does force the class, but may have features to spare. Raise the budget, or pass a region"


class _Found(NamedTuple):
    """The distinct rows' reasons so far, as masks of features, and the rows whose reasons are not proved minimal."""

    masks: list[list[np.ndarray]]
    unproved: list[int]


def reasons(
    model: Model,
    rows: Rows,
    *,
    kind: str = "shortest",
    k: int | None = None,
    region: Ball | Subcube | None = None,
    budget: Budget | None = None,
) -> pd.DataFrame:
    """For each row, a set of its features that forces its class, whatever the other features are.

    Args:
        model: A network, a circuit or a fitted classifier.
        rows: A table, an array, or one row.
        kind: A "shortest" reason is proved to have the fewest features, or the call stops with a `BudgetError`. A
            "minimal" one is quick: it has no feature to spare, but may be longer. If the solver cannot prove that in
            time, a note says so, and the result's `attrs["proved"]` has a Boolean for each row.
        k: Each row gets up to this many reasons, shortest first, under a second index level "rank".
        region: Only inputs in this ball or subcube count against a reason.
        budget: The limits on time and memory.

    Returns:
        A Boolean frame: True where a feature is in the row's reason. A constant model's reason is empty.

    Raises:
        InputError: `kind` or `k` is not allowed, or `k` comes with "minimal"; the model is a regressor or reads real
            numbers; the rows or the region do not fit it; or a row lies outside the region.
        BudgetError: The time or the memory ran out. If some rows were finished, the error names those that are
            missing, and its `partial` is the result for the others.
        WorkerError: A child process ended without an answer.

    Examples:
        >>> majority = sc.Network.from_dense([([[1], [1], [1]], [0])], ["a", "b", "c"])
        >>> sc.reasons(majority, [[1, 0, 1], [0, 0, 1]])
              a      b      c
        0  True  False   True
        1  True   True  False

        Any two of three equal votes are a reason:

        >>> sc.reasons(majority, [1, 1, 1], k=5).sum(axis=1).tolist()
        [2, 2, 2]
    """
    if not isinstance(kind, str) or kind not in ("shortest", "minimal"):
        raise InputError(f"kind must be 'shortest' or 'minimal', not {kind!r}")
    if k is not None and (not isinstance(k, Integral) or k < 1 or kind == "minimal"):
        raise InputError("k must be a whole number from 1, and lists reasons shortest first: leave kind as it is")
    subject = Subject.of(model, region)
    encoder = subject.model.encoder
    meter = Meter(budget, ADVICE)
    frame = subject.select(rows)
    names = encoder.names_for(frame)
    levels = subject.region.levels(encoder, frame)
    distinct, inverse = distinct_rows(levels)
    count = min(k or 1, sys.maxsize)  # The most that `islice` takes.
    is_ranked = k is not None
    found = _Found(masks=[], unproved=[])
    try:
        _find(subject, distinct, kind, count, meter, found)
    except BudgetError as error:
        if not found.masks:
            raise
        is_done = inverse < len(found.masks)
        # A budget that ends just after the last row is no failure.
        if not is_done.all():
            partial = _as_frame(found, inverse[is_done], frame.index[is_done], names, is_ranked=is_ranked)
            error.keep(partial, frame.index, is_done.tolist())
            raise
    return _as_frame(found, inverse, frame.index, names, is_ranked=is_ranked)


def _as_frame(
    found: _Found, rows: np.ndarray, index: pd.Index, names: list[Hashable], *, is_ranked: bool
) -> pd.DataFrame:
    """The reasons of these distinct `rows`, under their labels in `index`."""
    masks = [mask for row in rows for mask in found.masks[row]]
    table = np.array(masks, bool).reshape(-1, len(names))
    if is_ranked:
        index = _with_ranks(index, [len(found.masks[row]) for row in rows])
    is_proved = ~np.isin(rows, found.unproved)
    return marked(pd.DataFrame(table, index, names), is_proved, _DOUBT)


def _with_ranks(index: pd.Index, counts: list[int]) -> pd.MultiIndex:
    """Each row's label once for each of its reasons, beside their ranks from 1."""
    repeated = index.to_flat_index().repeat(counts)
    ranks = [rank for count in counts for rank in range(1, count + 1)]
    return pd.MultiIndex.from_arrays([repeated, ranks], names=[index.name or "row", "rank"])


def _find(subject: Subject, levels: np.ndarray, kind: str, count: int, meter: Meter, found: _Found) -> None:
    """Add each row's reasons to `found` as soon as they are known."""
    diagram = _diagram_if_small(subject, meter)
    meter.advice = _ADVICE[kind]
    if diagram is not None:
        # One call of the hitting-set solver cannot be stopped, and is sure to be short only for few features.
        is_free = np.isin(diagram.order, subject.region.free)
        n_tested = np.count_nonzero(diagram.widths[is_free])
        is_stoppable = kind == "minimal" or n_tested <= _FEW_FEATURES
        run = run_here if is_stoppable else run_in_child
        run(reasons_of_rows, (diagram, levels, kind, count), meter, _TITLE, found.masks)
        return
    questions = subject.questions(levels, held=[])
    if kind == "minimal":
        minimal = run_in_child(minimal_reasons, (subject.model, questions, end_of(meter)), meter, _TITLE)
        found.masks.extend([reason.held] for reason in minimal)
        found.unproved.extend(row for row, reason in enumerate(minimal) if not reason.is_minimal)
    else:
        run_in_child(shortest_reasons, (subject.model, questions, count), meter, _TITLE, found.masks)


def _diagram_if_small(subject: Subject, meter: Meter) -> Diagram | None:
    """The model's diagram, or None where the solver has to answer."""
    if isinstance(subject.model, Circuit):
        return diagram_of(subject.model, subject.region, meter)
    if subject.is_wide:
        return None
    problem = Problem.of(subject.model, subject.region, meter)
    if obdd.looks_too_large(problem) and problem.n_inputs > _HOPELESS_INPUTS:
        return None
    with suppress(BudgetError), meter.share(_DIAGRAM_SHARE):
        return diagram_of(subject.model, subject.region, meter)
    return None
