"""What every exact method offers an `Explainer`."""

import math
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from shapcircuits.reference.question import Answer
from shapcircuits.runtime.budget import Budget, Meter
from shapcircuits.runtime.child import Report
from shapcircuits.shapley.rules import Rule


class Method(Protocol):
    """An exact way to explain one game. Rows come as levels, and `name` becomes `Explanation.method`."""

    name: str

    def values(self, levels: np.ndarray, label: int, rule: Rule, meter: Meter) -> np.ndarray:
        """The attributions for one label: shape (rows, players)."""

    def base_value(self, label: int, meter: Meter) -> float:
        """The mean explained value under the distribution."""

    def exact(self, row: np.ndarray, label: int) -> Answer:
        """One row's SHAP values and base value, in rationals."""


class Workload(NamedTuple):
    """An enumeration's expected time, the most players that differ in a pair of rows, and how many would fit."""

    seconds: float
    players: int
    fitting: int


def unhurried(budget: Budget | None) -> Report:
    """A report for the reference methods, which have a limit on memory but none on time."""
    endless = replace(budget or Budget(), seconds=math.inf)
    meter = Meter(endless, "Leave out exact=True (--exact).")

    def report(stage: str, share: float) -> None:
        meter.stage = stage
        meter.reserve(0)  # This checks the memory that is in use.

    return report
