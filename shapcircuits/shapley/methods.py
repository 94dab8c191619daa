"""What every exact method offers an `Explainer`, and what the methods share to run on all threads."""

import math
import threading
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from shapcircuits.reference.question import Answer
from shapcircuits.runtime.budget import Budget, Meter
from shapcircuits.runtime.child import Report
from shapcircuits.runtime.threads import in_parallel, spans
from shapcircuits.shapley.rules import ValueRule

Made = TypeVar("Made")
_Tasks = Callable[[np.ndarray, int, int], np.ndarray]
_WHOLE_ROWS_NANOSECONDS = 1e7  # Rows are split among threads only if keeping them whole makes a chunk longer than this.


class Engine(Protocol):
    """What computes attributions in floats. Rows come as levels."""

    def values(self, levels: np.ndarray, label: int, rule: ValueRule, meter: Meter) -> np.ndarray:
        """The attributions for one label: shape (rows, players)."""

    def base_value(self, label: int) -> float:
        """The mean explained value under the distribution."""


class Method(Engine, Protocol):
    """An exact way to explain one game. `name` becomes `Explanation.method`."""

    name: str

    def exact(self, row: np.ndarray, label: int) -> Answer:
        """One row's SHAP values and base value, in rationals."""


class Workload(NamedTuple):
    """About how long some rows will take; and if the method will not take them on, a sentence that says why."""

    seconds: float
    refusal: str = ""


class MethodPlan(Protocol):
    """A method before it is built. Making a plan, and asking it about costs, must be quick."""

    def set_up_seconds(self, meter: Meter) -> float:
        """About how long `build` will take."""

    def workload(self, levels: np.ndarray, limit: float, meter: Meter) -> Workload:
        """What one pass over these rows will take. It may refuse those that would take over `limit` seconds."""

    def build(self, meter: Meter) -> Method:
        """The method, or a `BudgetError`."""


def unhurried(budget: Budget | None) -> Report:
    """A report for the reference methods, which have a limit on memory but none on time."""
    endless = replace(budget or Budget(), seconds=math.inf)
    meter = Meter(endless, "Leave out exact=True (--exact).")

    def report(stage: str, share: float) -> None:
        meter.stage = stage
        meter.reserve(0)  # This checks the memory that is in use.

    return report


def per_thread(make: Callable[[], Made]) -> Callable[[], Made]:
    """A function that gives each thread a thing of its own, such as a kernel's scratch, which is made on first use."""
    local = threading.local()

    def own() -> Made:
        if not hasattr(local, "made"):
            local.made = make()
        return local.made

    return own


def sum_of_tasks(
    work: _Tasks, levels: np.ndarray, meter: Meter, *, tasks_a_row: int, nanoseconds: float, lanes: int = 1
) -> np.ndarray:
    """The values of all rows, shaped as `levels`, as sums over small tasks: even one row gives work to every thread.

    Task i belongs to row i // `tasks_a_row`. `work(some_levels, start, stop)` gives what those tasks add to each of
    some rows, and counts tasks from the first of these. A task takes about `nanoseconds`, and `lanes` run at once.
    """

    def run(span: tuple[int, int]) -> tuple[slice, np.ndarray]:
        start, stop = span
        rows = slice(start // tasks_a_row, math.ceil(stop / tasks_a_row))
        skipped = rows.start * tasks_a_row
        return rows, work(levels[rows], start - skipped, stop - skipped)

    whole_rows = math.lcm(tasks_a_row, lanes)  # The fewest tasks that make both whole rows and whole vectors.
    multiple = whole_rows if nanoseconds * whole_rows < _WHOLE_ROWS_NANOSECONDS else lanes
    values = np.zeros(levels.shape)
    chunks = spans(len(levels) * tasks_a_row, nanoseconds, multiple)
    for rows, part in in_parallel(run, chunks, "Explaining"):
        values[rows] += part
        meter.check_time()
    return values
