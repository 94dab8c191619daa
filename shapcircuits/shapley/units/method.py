"""The last hidden units, each given to the engine that suits it, and their values summed by the score's weights."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from fractions import Fraction
from typing import Protocol

import numpy as np

from shapcircuits.compilers.diagram.size import expected_seconds
from shapcircuits.network.outputs import hidden_layers, label_scores
from shapcircuits.network.problem import Problem, Unit, as_units, without_constants
from shapcircuits.reference.question import Answer
from shapcircuits.reference.units import shap_by_units
from shapcircuits.runtime.budget import Meter
from shapcircuits.shapley.game import Game
from shapcircuits.shapley.methods import Workload, unhurried
from shapcircuits.shapley.rules import ValueRule
from shapcircuits.shapley.units.background_votes import VotesAgainstRows
from shapcircuits.shapley.units.circuits import UnitCircuits, UnitCone
from shapcircuits.shapley.units.polynomials import Polynomials, polynomial_nanoseconds, window_cells
from shapcircuits.shapley.units.tables import Tables, table_work
from shapcircuits.shapley.units.votes import UNITS_AT_ONCE, UniformVotes, is_vote

TABLES = "tables"
VOTES = "votes"
POLYNOMIALS = "polynomials"
CIRCUITS = "circuits"

_SMALL_TABLE = 2**16  # Patterns times coalitions, for a unit on 8 bits.
_LARGEST_TABLE = 2**20  # The same on 10 bits.
_SMALL_WINDOWS = 2**12
_LARGEST_WINDOWS = 2**25
_CELLS_A_NODE = 16  # A diagram's node costs as much as so many cells of a window.
_FAIR_BIT = [Fraction(1, 2)] * 2


class UnitGroup(Protocol):
    """Some of the units."""

    def add_values(
        self, levels: np.ndarray, factors: np.ndarray, rule: ValueRule, meter: Meter, out: np.ndarray
    ) -> None:
        """Add each unit's attributions, times its factor, to `out`, of shape (rows, players)."""

    def chances(self, meter: Meter) -> np.ndarray:
        """The chance that each unit fires. It is asked only under marginals."""


class UnitsPlan:
    """The `MethodPlan`: which engine takes which units."""

    def __init__(self, game: Game, meter: Meter) -> None:
        self.game = game
        # Marginals of 0 and 1 alone are one background row, which has the quicker engines.
        self.distribution = game.distribution.as_rows() if game.distribution.n_rows == 1 else game.distribution
        self._is_fair = np.array([shares == _FAIR_BIT for shares in self.distribution.marginals or ()])
        layers = as_units(hidden_layers(game.network), game.encoder, game.region)
        *earlier, self.units = without_constants(layers, game.region, meter)
        weights, scales, _ = game.network.require_readout().floats
        self.factors = (weights * scales) @ label_scores(game.network)  # (units, labels): what a unit adds by firing
        matters = self.factors.any(axis=1) if game.label is None else self.factors[:, game.label] != 0
        self.always_on: list[int] = []
        self.members: dict[str, list[int]] = defaultdict(list)
        self.cones: list[UnitCone] = []
        for number in np.flatnonzero(matters).tolist():
            meter.check_time()
            unit = self.units[number]
            low, high = unit.bounds()
            if low >= 0:
                self.always_on.append(number)
            elif high >= 0:
                # Only a circuit can see through earlier layers to the features.
                engine = CIRCUITS if earlier else self._engine_for(unit)
                self.members[engine].append(number)
                if engine == CIRCUITS:
                    cone = Problem.of_unit([*earlier, [unit]], game.encoder.sizes, game.region, meter)
                    self.cones.append(UnitCone(*cone))

    def _engine_for(self, unit: Unit) -> str:
        game = self.game
        work = table_work(unit, game.owners)
        if work <= _SMALL_TABLE:
            return TABLES
        has_closed_form = self.distribution.marginals is None or self._is_fair[unit.sources].all()
        if game.players is None and has_closed_form and is_vote(unit, game.encoder.sizes):
            return VOTES
        cells = window_cells(unit)
        if cells > _SMALL_WINDOWS and work <= _LARGEST_TABLE:
            return TABLES
        # A unit's diagram has about 2^(n/2) nodes at most, however long its weights.
        nodes = math.isqrt(math.prod(game.encoder.sizes[unit.sources].tolist()))
        most_cells = min(max(_CELLS_A_NODE * nodes, _SMALL_WINDOWS), _LARGEST_WINDOWS)
        return POLYNOMIALS if cells <= most_cells else CIRCUITS

    def groups(self) -> Iterator[tuple[str, list[int]]]:
        """Each engine that has work, with the numbers of the units that it takes together."""
        for engine in (CIRCUITS, TABLES, POLYNOMIALS):
            if self.members[engine]:
                yield engine, self.members[engine]
        for start in range(0, len(self.members[VOTES]), UNITS_AT_ONCE):
            yield VOTES, self.members[VOTES][start : start + UNITS_AT_ONCE]

    def set_up_seconds(self, meter: Meter) -> float:
        distinct = {cone.key: cone.problem for cone in self.cones}
        return sum(map(expected_seconds, distinct.values()))

    def workload(self, levels: np.ndarray, limit: float, meter: Meter) -> Workload:
        """Roughly, on one core. Tables cost too little to count."""
        others = 1 if self.distribution.rows is None else len(self.distribution.rows)
        # Each term is in nanoseconds for one background row, as measured.
        votes = sum(10 + len(self.units[number].sources) / 40 for number in self.members[VOTES])
        polynomials = sum(
            polynomial_nanoseconds(self.units[number], self.game.owners) for number in self.members[POLYNOMIALS]
        )
        circuits = sum(100 + 2 ** min(len(cone.features) / 2, 20) for cone in self.cones)
        return Workload(seconds=len(levels) * others * (votes + polynomials + circuits) * 1e-9)

    def build(self, meter: Meter) -> UnitsMethod:
        return UnitsMethod(self, meter)


class UnitsMethod:
    """The method `units`. SHAP is linear, so a score's values are those of its units, each times its weight."""

    name = "units"

    def __init__(self, plan: UnitsPlan, meter: Meter) -> None:
        game = plan.game
        distribution = plan.distribution
        self._game = game
        self._budget = meter.budget
        self._factors = plan.factors
        self._always_on = plan.always_on
        self._parts: list[tuple[list[int], UnitGroup]] = []
        for engine, numbers in plan.groups():
            meter.check_time()
            self._parts.append((numbers, _part(plan, engine, numbers, meter)))
        if distribution.rows is None:
            self._bases = self._independent_bases(meter)
        else:
            self._bases = game.mean_values(meter)

    def _independent_bases(self, meter: Meter) -> np.ndarray:
        network = self._game.network
        chances = np.zeros(len(self._factors))
        chances[self._always_on] = 1
        for numbers, part in self._parts:
            chances[numbers] = part.chances(meter)
        return network.require_readout().scores(chances) @ label_scores(network)

    def base_value(self, label: int) -> float:
        return float(self._bases[label])

    def values(self, levels: np.ndarray, label: int, rule: ValueRule, meter: Meter) -> np.ndarray:
        values = np.zeros((len(levels), self._game.n_players))
        for numbers, part in self._parts:
            part.add_values(levels, self._factors[numbers, label], rule, meter, values)
        return values

    def exact(self, row: np.ndarray, label: int) -> Answer:
        question = self._game.question(label)
        weights, scale, offset = question.score()
        factors = scale * weights.astype(object)
        values = np.full(self._game.n_players, Fraction(0))
        base = sum(factors[self._always_on], offset)
        counted = []  # The units that have no circuit: the reference counts their coalitions.
        for numbers, part in self._parts:
            if isinstance(part, UnitCircuits):
                base += part.add_exactly(row, factors[numbers], values)
            else:
                counted += numbers
        if counted:
            more_values, more_base = shap_by_units(question, row, unhurried(self._budget), counted)
            values += more_values
            base += more_base - offset
        return list(values), base


def _part(plan: UnitsPlan, engine: str, numbers: list[int], meter: Meter) -> UnitGroup:
    game = plan.game
    distribution = plan.distribution
    units = [plan.units[number] for number in numbers]
    if engine == CIRCUITS:
        return UnitCircuits(plan.cones, game, distribution, meter)
    if engine == TABLES:
        return Tables(units, game.encoder.sizes, game.owners, distribution, meter)
    if engine == POLYNOMIALS:
        return Polynomials(units, game.owners, distribution)
    if distribution.rows is None:
        return UniformVotes(units)
    return VotesAgainstRows(units, distribution, meter)
