"""The queries of a report, run within one budget. One that runs out leaves a message, and the others go on."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd

from shapcircuits.circuit.circuit import Circuit
from shapcircuits.compilers.diagram.size import expected_seconds
from shapcircuits.compilers.routes import compile
from shapcircuits.errors import BudgetError, ShapCircuitsWarning, WorkerError
from shapcircuits.features.regions import Region
from shapcircuits.network.network import Network
from shapcircuits.network.problem import Problem
from shapcircuits.queries.behaviour import ModelRobustness, dependence, model_robustness, unateness
from shapcircuits.queries.counts import feature_marginals
from shapcircuits.queries.reasons import reasons
from shapcircuits.queries.robustness import counterfactuals
from shapcircuits.queries.unproved import proved_rows
from shapcircuits.runtime.budget import Budget, Meter
from shapcircuits.runtime.progress import progress

DEFAULT_BUDGET = Budget(seconds=60)
_LEAST_SECONDS = 0.001  # A query that would get less is not started.
_QUICK_SECONDS = 5.0  # A network that is expected to take longer is not compiled.
_SHORTEST_REASONS_SHARE = 0.4
_MOST_SHARING_ROWS = 4  # However many rows wait for a shortest reason, the next shares its time with only so many.
_Found = TypeVar("_Found")


class Stopped(NamedTuple):
    """In place of an answer: why there is none, and whether more time could give one."""

    why: str
    is_for_time: bool = True


_NO_CIRCUIT = Stopped("the network's class has no small circuit", is_for_time=False)


class Flip(NamedTuple):
    """An input of another class, as levels, and that class. Unless `is_nearest`, fewer changes might do."""

    levels: np.ndarray
    label: int
    is_nearest: bool


class RowReason(NamedTuple):
    """Whether each feature is `fixed`, and what has been proved of that set."""

    fixed: np.ndarray
    is_shortest: bool
    is_minimal: bool = True


@dataclass(frozen=True, eq=False)
class Answers:
    """`flips` and `reasons` have an entry for each row; a flip is None where no change alters the class.

    Without `has_circuit`, the model does not compile quickly, and only those two were asked for, if any.
    """

    flips: Sequence[Flip | Stopped | None]
    reasons: Sequence[RowReason | Stopped]
    protected: pd.DataFrame | Stopped | None = None
    marginals: pd.DataFrame | Stopped = _NO_CIRCUIT
    unateness: pd.DataFrame | Stopped = _NO_CIRCUIT
    dependence: pd.DataFrame | Stopped = _NO_CIRCUIT
    robustness: ModelRobustness | Stopped = _NO_CIRCUIT
    has_circuit: bool = False


def ask(model: Circuit | Network, region: Region, rows: np.ndarray, protected: list[int], meter: Meter) -> Answers:
    """Every answer for rows of levels. Quick queries come first, and each leaves the time it does not use."""
    with progress("Answering the report's questions", meter.budget.seconds) as update:
        asker = _Asker(model, meter, update)
        is_of_a_score = isinstance(model, Circuit) and model.is_of_a_score
        if is_of_a_score or (isinstance(model, Network) and not _compiles_quickly(model, region)):
            # The solver is quick on the sparse units of a wide network. On dense ones it would use up the whole budget.
            if isinstance(model, Network) and model.is_wide and not region.held:
                return Answers(flips=asker.flips(rows), reasons=asker.minimal_reasons(rows, share=1))
            return Answers(flips=[_NO_CIRCUIT] * len(rows), reasons=[_NO_CIRCUIT] * len(rows))
        asker.narrow(region)
        # The queries run in this order, each with a share of the time that is left by then.
        return Answers(
            flips=asker.flips(rows),
            protected=asker.run(1 / 3, dependence, protected) if protected else None,
            marginals=asker.run(1 / 4, feature_marginals),
            reasons=asker.reasons(rows),
            unateness=asker.run(1 / 3, unateness),
            dependence=asker.run(1 / 2, dependence),
            robustness=asker.run(1, model_robustness),
            has_circuit=True,
        )


def _compiles_quickly(network: Network, region: Region) -> bool:
    if network.is_wide:
        return False
    problem = Problem.of(network, region, Meter(None))
    return expected_seconds(problem) <= _QUICK_SECONDS


class _Asker:
    """Runs queries about one model under one meter, and tells a progress bar the time."""

    def __init__(self, model: Circuit | Network, meter: Meter, update: Callable[[float], None]) -> None:
        self._model = model
        self._meter = meter
        self._update = update
        self._blocked: Stopped | None = None  # Why no query can run, if `narrow` failed.

    def run(
        self, share: float, query: Callable[..., _Found], *arguments: object, **options: object
    ) -> _Found | Stopped:
        """The query's answer within a share of the time that is left, or else `Stopped`."""
        if self._blocked:
            return self._blocked
        seconds = float(f"{share * self._meter.seconds_left:.2g}")  # Two digits, since a message may quote it.
        if seconds < _LEAST_SECONDS:
            return Stopped("the report's time budget was used up")
        try:
            with warnings.catch_warnings():
                # The page itself marks each answer that is not proved.
                warnings.filterwarnings("ignore", "not proved", ShapCircuitsWarning)
                budget = Budget(seconds, self._meter.budget.gigabytes)
                return query(self._model, *arguments, budget=budget, **options)
        except (BudgetError, WorkerError) as error:
            why, _, _ = error.cause.partition("; stopped after")
            return Stopped(why.removesuffix("."))
        finally:
            self._update(self._meter.elapsed)

    def narrow(self, region: Region) -> None:
        """Make the diagram that all queries work on, so that none of them spends its share on that."""
        found = self.run(1 / 2, _with_diagram, region)
        if isinstance(found, Stopped):
            self._blocked = Stopped(f"{found.why} while the circuit was made into a decision diagram")
        else:
            self._model = found

    def flips(self, rows: np.ndarray) -> list[Flip | Stopped | None]:
        if not len(rows):
            return []
        encoder = self._model.encoder
        found = self.run(1 / 2, counterfactuals, encoder.examples(rows))
        if isinstance(found, Stopped):
            return [found] * len(rows)
        changed = encoder.levels(found)
        labels = self._model.classify(changed).tolist()
        # A row that no change serves is not among those found, and keeps its None.
        flips: list[Flip | Stopped | None] = [None] * len(rows)
        for position, levels, label, is_proved in zip(found.index, changed, labels, proved_rows(found), strict=True):
            flips[position] = Flip(levels=levels, label=label, is_nearest=is_proved)
        return flips

    def minimal_reasons(self, rows: np.ndarray, share: float) -> list[RowReason | Stopped]:
        if not len(rows):
            return []
        found = self.run(share, reasons, self._model.encoder.examples(rows), kind="minimal")
        if isinstance(found, Stopped):
            return [found] * len(rows)
        lines = zip(found.to_numpy(), proved_rows(found), strict=True)
        return [RowReason(fixed, is_shortest=False, is_minimal=is_proved) for fixed, is_proved in lines]

    def reasons(self, rows: np.ndarray) -> list[RowReason | Stopped]:
        """A shortest reason for each row. A minimal one is found first, and stays if the proof takes too long."""
        found = self.minimal_reasons(rows, share=1 / 4)
        with self._meter.share(_SHORTEST_REASONS_SHARE):
            for index, minimal in enumerate(found):
                if isinstance(minimal, Stopped):
                    continue
                row = self._model.encoder.examples(rows[[index]])
                sharing_rows = min(len(rows) - index, _MOST_SHARING_ROWS)
                shortest = self.run(1 / sharing_rows, reasons, row)
                if not isinstance(shortest, Stopped):
                    found[index] = RowReason(shortest.to_numpy()[0], is_shortest=True)
        return found


def _with_diagram(model: Circuit | Network, region: Region, budget: Budget) -> Circuit:
    """A circuit of just this region, which has built its diagram and keeps it."""
    if isinstance(model, Circuit) and region == model.region:
        narrowed = model
    else:
        narrowed = compile(model, region=region, budget=budget)
    narrowed.to_diagram(Meter(budget))
    return narrowed
