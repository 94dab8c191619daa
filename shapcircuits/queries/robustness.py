"""For each row, the fewest changes that alter its class (Shi et al. 2020, Definition 2), and one such change."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from shapcircuits.aliases import Rows
from shapcircuits.circuit.circuit import Circuit
from shapcircuits.compilers.models import Model, class_of
from shapcircuits.errors import BudgetError
from shapcircuits.features.encoder import Encoder
from shapcircuits.features.lossless import inferred
from shapcircuits.features.regions import Ball, Subcube
from shapcircuits.network.network import Network
from shapcircuits.queries.counts import ADVICE
from shapcircuits.queries.flips import find_flips
from shapcircuits.queries.solver.question import Outcome
from shapcircuits.queries.subject import Subject
from shapcircuits.queries.unproved import AT_LEAST, PROVED, marked
from shapcircuits.runtime.budget import Budget, Meter
from shapcircuits.runtime.distinct import distinct_rows

_DOUBT = "the changes do alter the class, but fewer might. Raise the budget, or hold more features"


class _Flips(NamedTuple):
    """The nearest flips of the rows in `frame`. Each array has an entry for each row."""

    frame: pd.DataFrame
    levels: np.ndarray
    classes: np.ndarray
    found: np.ndarray  # whether some change serves
    changed: np.ndarray  # the levels after it; the row's own where nothing was found
    new_classes: np.ndarray
    least: np.ndarray  # the number of changes that is proved to be needed

    @property
    def distances(self) -> np.ndarray:
        """Integers, unless some must be infinite."""
        counts = (self.changed != self.levels).sum(axis=1)
        if self.found.all():
            return counts
        return np.where(self.found, counts, np.inf)

    @property
    def proved(self) -> np.ndarray:
        return self.least >= self.distances


def robustness(
    model: Model,
    rows: Rows,
    *,
    target: object = None,
    hold: Iterable[object] = (),
    region: Ball | Subcube | None = None,
    budget: Budget | None = None,
) -> pd.DataFrame:
    """For each row, the fewest features that must change to alter its class, and one such change.

    Where no change serves, as in a constant model, the distance is infinite.

    Args:
        model: A network, a circuit or a fitted classifier.
        rows: A table, an array, or one row.
        target: The class to reach, by number or name; by default, any other than the row's own.
        hold: Features that do not change, by name or position.
        region: Only inputs in this ball or subcube count.
        budget: The limits on time and memory.

    Returns:
        For each row: its "class", the "distance" to another class, the "new class" there, and the "changes" in words.
            If the budget ends before the solver has proved every distance the least, a note says so, and there are two
            more columns: "proved", and the distance that is needed "at least".

    Raises:
        InputError: The model is a regressor or reads real numbers; the rows, `target`, `hold` or the region do not fit
            it; or a row lies outside the region.
        BudgetError: The memory ran out, or the time did before each row had a change or a proof that it has none. If
            some rows were finished, the error names those that are missing, and its `partial` is the others' result.
        WorkerError: A child process ended without an answer.

    Examples:
        >>> majority = sc.Network.from_dense([([[1], [1], [1]], [0])], ["a", "b", "c"])
        >>> sc.robustness(majority, [[1, 1, 1], [0, 1, 0]])[["class", "distance", "new class"]]
           class  distance  new class
        0      1         2          0
        1      0         1          1
        >>> sc.robustness(majority, [1, 1, 1], hold=["a", "b"])["distance"].tolist()
        [inf]
    """
    return _answer(_as_distances, Subject.of(model, region), rows, target, hold, budget)


def _as_distances(encoder: Encoder, flips: _Flips) -> pd.DataFrame:
    names = encoder.names_for(flips.frame)
    changes = [
        _in_words(encoder, names, before, after) for before, after in zip(flips.levels, flips.changed, strict=True)
    ]
    columns = {
        "class": flips.classes,
        "distance": flips.distances,
        "new class": pd.arrays.IntegerArray(flips.new_classes, mask=~flips.found),
        "changes": changes,
    }
    if not flips.proved.all():
        columns |= {PROVED: flips.proved, AT_LEAST: flips.least}
    return marked(pd.DataFrame(columns, flips.frame.index), flips.proved, _DOUBT)


def counterfactuals(
    model: Model,
    rows: Rows,
    *,
    target: object = None,
    hold: Iterable[object] = (),
    region: Ball | Subcube | None = None,
    budget: Budget | None = None,
) -> pd.DataFrame:
    """The changed rows behind `robustness`: for each row, one of another class that differs in the fewest features.

    A changed cell holds a typical value of its new level, and bits are written as 0 and 1.

    Args:
        model: A network, a circuit or a fitted classifier.
        rows: A table, an array, or one row.
        target: The class to reach, by number or name; by default, any other than the row's own.
        hold: Features that do not change, by name or position.
        region: Only inputs in this ball or subcube count.
        budget: The limits on time and memory.

    Returns:
        The changed rows in the model's columns, under their own labels. A row that no change serves is left out. If
            some rows are not proved to have the fewest changes, a note says so, and the result's `attrs["proved"]` has
            a Boolean for each row.

    Raises:
        InputError: The model is a regressor or reads real numbers; the rows, `target`, `hold` or the region do not fit
            it; or a row lies outside the region.
        BudgetError: The memory ran out, or the time did before each row had a change or a proof that it has none. If
            some rows were finished, the error names those that are missing, and its `partial` is the others' result.
        WorkerError: A child process ended without an answer.

    Examples:
        >>> majority = sc.Network.from_dense([([[1], [1], [1]], [0])], ["a", "b", "c"])
        >>> sc.counterfactuals(majority, [1, 1, 0], hold=["a"])
           a  b  c
        0  1  0  0
    """
    return _answer(_as_changed_rows, Subject.of(model, region), rows, target, hold, budget)


def _as_changed_rows(encoder: Encoder, flips: _Flips) -> pd.DataFrame:
    table = _changed_cells(encoder, flips)
    columns = encoder.columns if encoder.named else flips.frame.columns
    table = table.set_axis(columns, axis=1).set_axis(flips.frame.index)
    return marked(table[flips.found], flips.proved[flips.found], _DOUBT)


def _changed_cells(encoder: Encoder, flips: _Flips) -> pd.DataFrame:
    """The changed rows as a table. A column's cell that keeps its level keeps its own value too."""
    table = encoder.examples(flips.changed)
    for index, feature in enumerate(encoder):
        if feature.kind in ("bit", "one-hot"):
            continue
        position = encoder.columns.index(feature.name)
        original = flips.frame.iloc[:, position].astype(object).to_numpy()
        typical = table[feature.name].to_numpy(object)
        is_same = flips.changed[:, index] == flips.levels[:, index]
        table[feature.name] = inferred(pd.DataFrame(np.where(is_same, original, typical)))[0]
    return table


def _answer(
    present: Callable[[Encoder, _Flips], pd.DataFrame],
    subject: Subject,
    rows: Rows,
    target: object,
    hold: Iterable[object],
    budget: Budget | None,
) -> pd.DataFrame:
    """Search from each distinct row once, and present the answers for all rows, or for those that were finished."""
    model = subject.model
    meter = Meter(budget, ADVICE)
    frame = subject.select(rows)
    goal = None if target is None else class_of(model, target)
    distinct, inverse = distinct_rows(subject.region.levels(model.encoder, frame))
    questions = subject.questions(distinct, model.encoder.indices(hold, frame), goal)
    outcomes = [Outcome(found=None, least=0)] * len(questions)
    try:
        find_flips(subject, questions, outcomes, meter)
    except BudgetError as error:
        is_done = np.array([not outcome.is_open for outcome in outcomes], bool)[inverse]
        if not is_done.any():
            raise
        # A budget that ends when every row has its change is no failure.
        if not is_done.all():
            finished = _flips_of(model, frame[is_done], distinct, inverse[is_done], outcomes)
            error.keep(present(model.encoder, finished), frame.index, is_done.tolist())
            raise
    return present(model.encoder, _flips_of(model, frame, distinct, inverse, outcomes))


def _flips_of(
    model: Network | Circuit, frame: pd.DataFrame, distinct: np.ndarray, inverse: np.ndarray, outcomes: list[Outcome]
) -> _Flips:
    """The outcomes of the `distinct` rows, given back to the frame's rows, which are `distinct[inverse]`."""
    changed = distinct.copy()
    for index, outcome in enumerate(outcomes):
        if outcome.found is not None:
            changed[index] = outcome.found
    return _Flips(
        frame=frame,
        levels=distinct[inverse],
        classes=model.classify(distinct)[inverse],
        found=np.array([outcome.found is not None for outcome in outcomes], bool)[inverse],
        changed=changed[inverse],
        new_classes=model.classify(changed).astype(np.int64)[inverse],
        least=np.array([outcome.least for outcome in outcomes])[inverse],
    )


def _in_words(encoder: Encoder, names: list[Hashable], before: np.ndarray, after: np.ndarray) -> str:
    changes = []
    for index in np.flatnonzero(before != after):
        levels = encoder.features[index].levels
        changes.append(f"{names[index]}: {levels[before[index]]} \N{RIGHTWARDS ARROW} {levels[after[index]]}")
    return "; ".join(changes)
