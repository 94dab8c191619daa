"""The method `circuit`, and which of its four engines computes the values:

- `Tabulator`, for marginals and a diagram with few inputs;
- `Traverser`, for background rows and a diagram;
- `CoalitionSweeper`, for players of several features;
- `Sweeper`, for all else.

The last three are imported on demand, because kernels take half a second to load.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from shapcircuits.circuit.circuit import Circuit
from shapcircuits.circuit.diagram import Diagram
from shapcircuits.circuit.gates import Gates
from shapcircuits.circuit.polynomial import exact_shap, exact_shap_of_players
from shapcircuits.compilers.diagram.size import expected_seconds
from shapcircuits.errors import BudgetError
from shapcircuits.features.distribution import Distribution
from shapcircuits.network.problem import Problem
from shapcircuits.reference.question import Answer
from shapcircuits.runtime.budget import Meter
from shapcircuits.shapley.circuit.potential import Tabulator, has_few_inputs
from shapcircuits.shapley.game import Game
from shapcircuits.shapley.methods import Engine, Workload

# A circuit may spend this long on becoming a diagram, and at most this share of the budget.
_DIAGRAM_SECONDS = 15
_DIAGRAM_SHARE = 0.5


class CircuitPlan(NamedTuple):
    """The `MethodPlan`. `compile` gives the class's circuit."""

    game: Game
    compile: Callable[[Meter], Circuit]

    def set_up_seconds(self, meter: Meter) -> float:
        return expected_seconds(Problem.of(self.game.network, self.game.region, meter))

    def workload(self, levels: np.ndarray, limit: float, meter: Meter) -> Workload:
        return Workload(seconds=0.0)  # Beside compiling, rows count as free.

    def build(self, meter: Meter) -> WholeCircuit:
        game = self.game
        labels = list(range(len(game.model.classes))) if game.label is None else [game.label]
        owners = None if game.players is None else game.owners
        return WholeCircuit(self.compile(meter), game.distribution, labels, len(game.region.free), owners, meter)


class WholeCircuit:
    """The `Method` that asks an engine for floats, and the gates for rationals. A diagram gets gates only if need be.

    `n_free` variables are not held. `owners` gives each variable's player, or is None where each is its own.
    """

    name = "circuit"

    def __init__(
        self,
        source: Circuit | Diagram | Gates,
        distribution: Distribution,
        labels: list[int],
        n_free: int,
        owners: np.ndarray | None,
        meter: Meter,
    ) -> None:
        self._source = source
        self._distribution = distribution
        self._owners = owners
        engine: Engine | None
        if owners is not None:
            from shapcircuits.shapley.circuit.players import CoalitionSweeper

            engine = CoalitionSweeper(_to_sweep(source, meter), distribution, labels, owners, meter)
        else:
            engine = _quick_engine(source, distribution, meter)
        if engine is None:
            from shapcircuits.shapley.circuit.sweep import Sweeper

            engine = Sweeper(_to_sweep(source, meter), distribution, labels, n_free, meter)
        self.values = engine.values
        self.base_value = engine.base_value

    def exact(self, row: np.ndarray, label: int) -> Answer:
        self._source = gates_of(self._source, Meter(None))
        if self._owners is None:
            return exact_shap(self._source, self._distribution, row.tolist(), label)
        return exact_shap_of_players(self._source, self._distribution, row.tolist(), label, self._owners.tolist())


def _quick_engine(source: Circuit | Diagram | Gates, distribution: Distribution, meter: Meter) -> Engine | None:
    """An engine that takes less than a pass over the whole circuit for each row, if there is one."""
    if isinstance(source, Gates):
        return None
    if distribution.rows is None or distribution.counts is None:
        diagram = _diagram_of(source)
        if diagram is not None and has_few_inputs(diagram):
            return Tabulator(diagram, distribution)
        return None
    from shapcircuits.shapley.circuit.traversal import Traverser

    # A circuit that makes no diagram soon takes a full pass for each background row instead.
    share = min(_DIAGRAM_SHARE, _DIAGRAM_SECONDS / meter.budget.seconds)
    with suppress(BudgetError), meter.share(share):
        diagram = source if isinstance(source, Diagram) else source.to_diagram(meter)
        return Traverser(diagram, distribution.rows, distribution.counts)
    return None


def _to_sweep(source: Circuit | Diagram | Gates, meter: Meter) -> Diagram | Gates:
    """A diagram on bits is swept as it is. With more levels, gates are less work: nodes share their sets of levels."""
    diagram = _diagram_of(source)
    if diagram is not None and (diagram.sizes == 2).all():
        return diagram
    return gates_of(source, meter)


def _diagram_of(source: Circuit | Diagram | Gates) -> Diagram | None:
    if isinstance(source, Circuit):
        return source.diagram
    return source if isinstance(source, Diagram) else None


def gates_of(source: Circuit | Diagram | Gates, meter: Meter) -> Gates:
    if isinstance(source, Circuit):
        return source.normalized(meter).gates
    if isinstance(source, Gates):
        return source
    from shapcircuits.circuit.lowering import to_gates

    return to_gates(source, meter)
