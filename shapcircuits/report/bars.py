"""Which bars a chart has, and where they lie. The report draws them in CSS, and `charts` in Matplotlib."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from shapcircuits.report.data import ReportData, Row
from shapcircuits.report.wording import NOISE, Amount, counted


class Step(NamedTuple):
    """A bar from `start` to `start + value`. `feature` is None for the sum of those that are not listed."""

    feature: int | None
    name: str
    value: Amount
    start: float = 0.0
    error: float = 0.0

    @property
    def end(self) -> float:
        return self.start + float(self.value)


def largest(sizes: np.ndarray, most: int, among: Collection[int], always: Collection[int] = ()) -> list[int]:
    """The `most` features of greatest size, largest first, and those that are `always` listed."""

    def place(feature: int) -> tuple[int, int]:
        # In whole units of noise, so that equal sizes keep the features' order whatever their rounding errors.
        size = round(abs(float(sizes[feature])) / NOISE)
        return -size, feature

    ranked = sorted({*among, *always}, key=place)
    return [feature for rank, feature in enumerate(ranked) if rank < most or feature in always]


def waterfall(data: ReportData, row: Row, most: int, always: Collection[int] = ()) -> list[Step]:
    """A row's values, largest first. SHAP values go on from the base value; Banzhaf values each start at 0."""
    sizes = np.abs(row.values.astype(np.float64))
    moving = np.flatnonzero(sizes >= NOISE).tolist()
    listed = largest(row.values, most, moving, always)
    steps = [
        Step(feature=feature, name=data.names[feature], value=row.values[feature], error=row.errors[feature])
        for feature in listed
    ]
    rest = sorted(set(range(len(data.names))) - set(listed))
    if rest:
        steps.append(_step_of_rest(data, row, listed, rest))
    if data.kind != "SHAP":
        return steps

    chained = []
    start = float(row.base)
    for step in steps:
        chained.append(step._replace(start=start))
        start = chained[-1].end
    return chained


def _step_of_rest(data: ReportData, row: Row, listed: list[int], rest: list[int]) -> Step:
    value = row.values[rest].sum()
    error = row.errors[rest].sum()
    if data.kind == "SHAP":
        # The values add up, so the rest is also no further off than the listed ones and the base value together.
        error = min(error, sum(row.errors[listed]) + row.base_error)
    if len(rest) == 1:
        return Step(feature=rest[0], name=data.names[rest[0]], value=value, error=error)
    noun = "other feature" if data.players is None else "other player"
    return Step(feature=None, name=counted(len(rest), noun), value=value, error=error)


def extent(steps: list[Step]) -> tuple[float, float]:
    """The lowest and the highest point that the bars reach; never the same."""
    points = [point for step in steps for point in (step.start, step.end - step.error, step.end + step.error)]
    low = min(points)
    high = max(points)
    if high - low >= NOISE:
        return low, high
    return low - 0.5, high + 0.5
