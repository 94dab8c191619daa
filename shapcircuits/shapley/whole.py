"""The method `circuit`: the class of a model that compiles whole.

The engines' modules are imported on demand, because those with kernels take half a second to load.
"""

from __future__ import annotations

from contextlib import suppress
from typing import Protocol

import numpy as np

from shapcircuits.circuit.circuit import Circuit
from shapcircuits.circuit.diagram import Diagram
from shapcircuits.circuit.gates import Gates
from shapcircuits.circuit.polynomial import exact_shap, exact_shap_of_players
from shapcircuits.errors import BudgetError
from shapcircuits.features.distribution import Distribution
from shapcircuits.reference.question import Answer
from shapcircuits.runtime.budget import Meter
from shapcircuits.shapley.potential import Tabulator, has_few_inputs
from shapcircuits.shapley.rules import Rule

# A circuit may spend this long on becoming a diagram, and at most this share of the budget.
_DIAGRAM_SECONDS = 15
_DIAGRAM_SHARE = 0.5


class Engine(Protocol):
    """What computes the values in floats. There are four:

    - `Tabulator`, for marginals and a diagram with few inputs;
    - `Traverser`, for background rows and a diagram;
    - `CoalitionSweeper`, for players of several features;
    - `Sweeper`, for all else.
    """

    def values(self, levels: np.ndarray, label: int, rule: Rule, meter: Meter) -> np.ndarray:
        """The attributions of "the class is `label`", of shape (rows, players)."""

    def base_value(self, label: int) -> float:
        """The chance of that class."""


class WholeCircuit:
    """The `Method` that asks an engine for floats, and the gates for rationals. A diagram gets gates only if need be.

    `owners` gives each variable's player, or is None where each is its own.
    """

    name = "circuit"

    def __init__(
        self, source: Circuit | Diagram, distribution: Distribution, engine: Engine, owners: np.ndarray | None = None
    ) -> None:
        self._source: Circuit | Diagram | Gates = source
        self._distribution = distribution
        self._owners = owners
        self._engine = engine

    @classmethod
    def of(
        cls,
        source: Circuit | Diagram,
        distribution: Distribution,
        labels: list[int],
        n_free: int,
        owners: np.ndarray | None,
        meter: Meter,
    ) -> WholeCircuit:
        """The method with the engine that suits. `n_free` is the number of variables that are not held."""
        if owners is not None:
            from shapcircuits.shapley.coalition_sweep import CoalitionSweeper

            sweeper = CoalitionSweeper(_to_sweep(source, meter), distribution, labels, owners, meter)
            return cls(source, distribution, sweeper, owners)
        engine = _quick_engine(source, distribution, meter)
        if engine is None:
            from shapcircuits.shapley.sweep import Sweeper

            engine = Sweeper(_to_sweep(source, meter), distribution, labels, n_free, meter)
        return cls(source, distribution, engine)

    def values(self, levels: np.ndarray, label: int, rule: Rule, meter: Meter) -> np.ndarray:
        return self._engine.values(levels, label, rule, meter)

    def base_value(self, label: int, meter: Meter) -> float:
        return self._engine.base_value(label)

    def exact(self, row: np.ndarray, label: int) -> Answer:
        if not isinstance(self._source, Gates):
            self._source = _gates_of(self._source, Meter(None))
        if self._owners is None:
            return exact_shap(self._source, self._distribution, row.tolist(), label)
        return exact_shap_of_players(self._source, self._distribution, row.tolist(), label, self._owners.tolist())


def _quick_engine(source: Circuit | Diagram, distribution: Distribution, meter: Meter) -> Engine | None:
    """An engine that takes less than a pass over the whole circuit for each row, if there is one."""
    if distribution.rows is None or distribution.counts is None:
        diagram = _diagram_of(source)
        if diagram is not None and has_few_inputs(diagram):
            return Tabulator(diagram, distribution)
        return None
    from shapcircuits.shapley.traversal import Traverser

    # A circuit that makes no diagram soon takes a full pass for each background row instead.
    share = min(_DIAGRAM_SHARE, _DIAGRAM_SECONDS / meter.budget.seconds)
    with suppress(BudgetError), meter.share(share):
        diagram = source if isinstance(source, Diagram) else source.to_diagram(meter)
        return Traverser(diagram, distribution.rows, distribution.counts)
    return None


def _to_sweep(source: Circuit | Diagram, meter: Meter) -> Diagram | Gates:
    """A diagram on bits is swept as it is. With more levels, gates are less work: nodes share their sets of levels."""
    diagram = _diagram_of(source)
    if diagram is not None and (diagram.sizes == 2).all():
        return diagram
    return _gates_of(source, meter)


def _diagram_of(source: Circuit | Diagram) -> Diagram | None:
    return source if isinstance(source, Diagram) else source.diagram


def _gates_of(source: Circuit | Diagram, meter: Meter) -> Gates:
    if isinstance(source, Circuit):
        return source.normalized(meter).gates
    from shapcircuits.circuit.lowering import to_gates

    return to_gates(source, meter)
