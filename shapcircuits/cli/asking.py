"""Which function answers a query, and how it is asked: about all rows at once, or about each in turn."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import shapcircuits as sc
from shapcircuits.cli.parsing import region_around
from shapcircuits.errors import BudgetError
from shapcircuits.runtime.progress import progress

if TYPE_CHECKING:
    from pandas import DataFrame

    from shapcircuits.features.encoder import Encoder

Answer: TypeAlias = Any
"""What a query gives. Its name says which: a frame, a series of counts, a distance or a `ModelRobustness`."""


@dataclass(frozen=True)
class Questions:
    """The queries of `robustness` about one model, with the command's options filled in."""

    model: sc.Network | sc.Circuit
    budget: sc.Budget
    target: str | int | None
    hold: list[int]
    tolerance: float
    protected: list[int] | None

    def ask(self, query: str, rows: DataFrame | None, region: sc.Ball | sc.Subcube | None) -> Answer:
        model = self.model
        budget = self.budget
        match query:
            case "distance":
                return sc.robustness(model, rows, region=region, target=self.target, hold=self.hold, budget=budget)
            case "counterfactuals":
                return sc.counterfactuals(model, rows, region=region, target=self.target, hold=self.hold, budget=budget)
            case "safe-distance":
                return sc.safe_distance(model, rows, self.tolerance, budget=budget)
            case "levels":
                return sc.model_robustness(model, region, budget=budget)
            case "counts":
                return sc.class_counts(model, region, budget=budget)
            case "essential":
                return sc.essential_features(model, region, budget=budget)
            case "marginals":
                return sc.feature_marginals(model, region, budget=budget)
            case "unateness":
                return sc.unateness(model, region, budget=budget)
            case "dependence":
                return sc.dependence(model, self.protected, region, budget=budget)
        raise AssertionError(query)


class Answers(NamedTuple):
    """The answers about `rows`: one part for all, or one for each. With a `stop`, those are only the finished rows."""

    parts: list[Answer]
    rows: DataFrame
    stop: BudgetError | None = None

    def numbered(self, table: DataFrame) -> DataFrame:
        """A table of these answers. If some rows are missing, even plain row numbers must show."""
        if self.stop and table.index.names == [None]:
            return table.rename_axis("row")
        return table


def answers_about(
    rows: DataFrame,
    ask: Callable[[DataFrame, sc.Ball | sc.Subcube | None], Answer],
    encoder: Encoder,
    radius: int | None,
    free: list[str] | None,
    *,
    singly: bool = False,
) -> Answers:
    """Ask about all rows at once; or about each, where each has its own region. The budget may end that early.

    For a query about the whole model, `rows` is None.
    """
    if radius is None and not free and not singly:
        try:
            return Answers(parts=[ask(rows, None)], rows=rows)
        except BudgetError as stop:
            if stop.partial is None:
                raise
            return Answers(parts=[stop.partial], rows=rows[stop.finished], stop=stop)

    parts = []
    try:
        with progress("Asking about each row", len(rows)) as update:
            for position in range(len(rows)):
                row = rows.iloc[[position]]
                region = region_around(row, encoder, radius, free)
                parts.append(ask(row, region))
                update(position + 1)
    except BudgetError as stop:
        if not parts:
            raise
        finished = [position < len(parts) for position in range(len(rows))]
        stop.keep(parts, rows.index, finished)
        return Answers(parts=parts, rows=rows[: len(parts)], stop=stop)
    return Answers(parts=parts, rows=rows)
