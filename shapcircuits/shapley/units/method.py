"""The last hidden units, each given to the engine that suits it, and their values summed by the score's weights."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from fractions import Fraction
from typing import NamedTuple, Protocol, cast

import numpy as np

from shapcircuits.circuit.circuit import Circuit
from shapcircuits.circuit.netlist import Netlist
from shapcircuits.circuit.roots import Root, Roots
from shapcircuits.compilers.cones import HiddenUnits, UnitCone, diagrams_of, distinct_problems
from shapcircuits.compilers.diagram.forest import TRUE, grow_forest
from shapcircuits.compilers.diagram.size import expected_seconds
from shapcircuits.features.distribution import Distribution
from shapcircuits.network.outputs import exact_score, label_scores
from shapcircuits.network.problem import Unit
from shapcircuits.reference.question import Answer
from shapcircuits.reference.roots import shap_by_roots
from shapcircuits.reference.units import shap_by_units
from shapcircuits.runtime.budget import Meter
from shapcircuits.shapley.circuit.method import gates_of
from shapcircuits.shapley.game import Game
from shapcircuits.shapley.methods import Workload, unhurried
from shapcircuits.shapley.rules import ValueRule
from shapcircuits.shapley.units.background_votes import VotesAgainstRows
from shapcircuits.shapley.units.circuits import CompiledUnit, UnitCircuits
from shapcircuits.shapley.units.forest import ForestAgainstRows
from shapcircuits.shapley.units.polynomials import Polynomials, by_sum, polynomial_nanoseconds, window_cells
from shapcircuits.shapley.units.tables import TabledUnit, Tables, table_work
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
_GATE_SECONDS = 1e-6
_FAIR_BIT = [Fraction(1, 2)] * 2


class UnitGroup(Protocol):
    """Some of the units."""

    def add_values(
        self, levels: np.ndarray, factors: np.ndarray, rule: ValueRule, meter: Meter, out: np.ndarray
    ) -> None:
        """Add each unit's attributions, times its factor, to `out`, of shape (rows, players)."""


class _GroupWithChances(Protocol):
    """A `UnitGroup` that takes marginals offers this too."""

    def chances(self, meter: Meter) -> np.ndarray:
        """The chance that each unit fires."""


class _Part(NamedTuple):
    """The units with these numbers, and their engine. `compiled` gives any of them, if they have circuits."""

    numbers: list[int]
    group: UnitGroup
    compiled: Callable[[int], CompiledUnit] | None = None


class UnitsPlan:
    """The `MethodPlan` for threshold units: which engine takes which."""

    def __init__(self, game: Game, meter: Meter) -> None:
        self.game = game
        self.distribution = _quickest_form(game.distribution)
        self._is_fair = np.array([shares == _FAIR_BIT for shares in self.distribution.marginals or ()])
        hidden = HiddenUnits(game.network, game.region, meter)
        self.units = hidden.last
        self.always_on: list[int] = []
        self.members: dict[str, list[int]] = defaultdict(list)
        self.cones: list[UnitCone] = []
        for number in _weighted_units(game):
            meter.check_time()
            constant = hidden.constant(number)
            if constant:
                self.always_on.append(number)
            elif constant is None:
                # Only a circuit can see through earlier layers to the features.
                engine = CIRCUITS if hidden.earlier else self._engine_for(self.units[number])
                self.members[engine].append(number)
                if engine == CIRCUITS:
                    self.cones.append(hidden.cone(number, meter))

    def _engine_for(self, unit: Unit) -> str:
        game = self.game
        n_steps = (len(set(by_level.tolist())) for by_level in unit.table)
        work = table_work(unit.sources, n_steps, game.owners)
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

    def set_up_seconds(self, meter: Meter) -> float:
        problems, _ = distinct_problems(self.cones)
        return sum(map(expected_seconds, problems))

    def workload(self, levels: np.ndarray, limit: float, meter: Meter) -> Workload:
        """Roughly, on one core. Tables cost too little to count."""
        others = 1 if self.distribution.rows is None else len(self.distribution.rows)
        # Each term is in nanoseconds for one background row, as measured.
        votes = sum(10 + len(self.units[number].sources) / 40 for number in self.members[VOTES])
        summed = [self.units[number] for number in self.members[POLYNOMIALS]]
        polynomials = sum(polynomial_nanoseconds(summed[run[0]], self.game.owners) for run in by_sum(summed))
        circuits = sum(100 + 2 ** min(len(cone.scope.features) / 2, 20) for cone in self.cones)
        return Workload(seconds=len(levels) * others * (votes + polynomials + circuits) * 1e-9)

    def build(self, meter: Meter) -> UnitsMethod:
        return UnitsMethod(self.game, list(self._parts(meter)), self.always_on, meter)

    def _parts(self, meter: Meter) -> Iterator[_Part]:
        game = self.game
        problems, places = distinct_problems(self.cones)
        diagrams = list(diagrams_of(problems, meter))
        compiled = (CompiledUnit(cone.scope, diagrams[place]) for cone, place in zip(self.cones, places, strict=True))
        yield from _compiled_parts(dict(zip(self.members[CIRCUITS], compiled, strict=True)), game, meter)
        if numbers := self.members[TABLES]:
            tabled = [TabledUnit.of(self.units[number], game.encoder.sizes) for number in numbers]
            yield _Part(numbers, Tables(tabled, game.encoder.sizes, game.owners, self.distribution, meter))
        if numbers := self.members[POLYNOMIALS]:
            summed = [self.units[number] for number in numbers]
            yield _Part(numbers, Polynomials(summed, game.owners, self.distribution))
        for start in range(0, len(self.members[VOTES]), UNITS_AT_ONCE):
            meter.check_time()
            numbers = self.members[VOTES][start : start + UNITS_AT_ONCE]
            votes = [self.units[number] for number in numbers]
            if self.distribution.rows is None:
                yield _Part(numbers, UniformVotes(votes))
            else:
                yield _Part(numbers, VotesAgainstRows(votes, self.distribution, meter))


class GatesPlan:
    """The `MethodPlan` for a logic-gate network. Its summed gates compile in moments if they do at all."""

    def __init__(self, game: Game, netlist: Netlist) -> None:
        self._game = game
        self._netlist = netlist

    def set_up_seconds(self, meter: Meter) -> float:
        return _GATE_SECONDS * len(self._netlist.tables)

    def workload(self, levels: np.ndarray, limit: float, meter: Meter) -> Workload:
        return Workload(seconds=0.0)  # Any other method would run every gate on every coalition.

    def build(self, meter: Meter) -> UnitsMethod:
        game = self._game
        distribution = _quickest_form(game.distribution)
        forest = grow_forest(self._netlist, game.region, meter)
        numbers = np.array(_weighted_units(game), np.int64)
        always_on = numbers[forest.tops[numbers] == TRUE].tolist()
        varying = numbers[forest.tops[numbers] > TRUE].tolist()

        def compiled(number: int) -> CompiledUnit:
            return CompiledUnit(forest.scope(number), forest.diagram(number))

        if varying and distribution.rows is not None and game.players is None:
            parts = [_Part(varying, ForestAgainstRows(forest, varying, distribution), compiled)]
        else:
            parts = list(_compiled_parts({number: compiled(number) for number in varying}, game, meter))
        return UnitsMethod(game, parts, always_on, meter)


class RootsPlan(NamedTuple):
    """The `MethodPlan` for a score's circuit, which `compile` gives. It has no rivals, so its costs decide nothing."""

    game: Game
    compile: Callable[[Meter], Circuit]

    def set_up_seconds(self, meter: Meter) -> float:
        return 0.0

    def workload(self, levels: np.ndarray, limit: float, meter: Meter) -> Workload:
        return Workload(seconds=0.0)

    def build(self, meter: Meter) -> UnitsMethod:
        game = self.game
        roots = Roots(self.compile(meter).gates)
        always_on = []
        varying = {}
        for number in _weighted_units(game):
            meter.reserve(0)
            unit = CompiledUnit(*roots[number])
            if len(unit.scope.features):
                varying[number] = unit
            elif unit.fires():
                always_on.append(number)
        return UnitsMethod(game, list(_compiled_parts(varying, game, meter)), always_on, meter)


def _quickest_form(distribution: Distribution) -> Distribution:
    """Marginals of 0 and 1 alone are one background row, which has the quicker engines."""
    return distribution.as_rows() if distribution.n_rows == 1 else distribution


def _factors(game: Game) -> np.ndarray:
    """What each unit adds to each label's score by firing: shape (units, labels)."""
    weights, scales, _ = game.known_model.require_readout().floats
    return (weights * scales) @ label_scores(game.known_model)


def _weighted_units(game: Game) -> list[int]:
    """The numbers of the units that add to a score that may be explained."""
    factors = _factors(game)
    return np.flatnonzero(factors.any(axis=1) if game.label is None else factors[:, game.label]).tolist()


def _compiled_parts(units: Mapping[int, CompiledUnit], game: Game, meter: Meter) -> Iterator[_Part]:
    """Tables for the small ones among these units, and their own circuits for the rest."""
    distribution = _quickest_form(game.distribution)
    small: list[int] = []
    large: list[int] = []
    for number, (scope, _) in units.items():
        is_small = table_work(scope.features, scope.sizes.tolist(), game.owners) <= _SMALL_TABLE
        (small if is_small else large).append(number)
    if small:
        tabled = [TabledUnit(units[number].scope, units[number].fires()) for number in small]
        yield _Part(small, Tables(tabled, game.encoder.sizes, game.owners, distribution, meter), units.__getitem__)
    if large:
        circuits = UnitCircuits([units[number] for number in large], game.owners, distribution, meter)
        yield _Part(large, circuits, units.__getitem__)


class UnitsMethod:
    """The method `units`. SHAP is linear, so a score's values are those of its units, each times its weight."""

    name = "units"

    def __init__(self, game: Game, parts: list[_Part], always_on: list[int], meter: Meter) -> None:
        self._game = game
        self._budget = meter.budget
        self._factors = _factors(game)
        self._always_on = always_on
        self._parts = parts
        if _quickest_form(game.distribution).rows is None:
            self._bases = self._independent_bases(meter)
        else:
            self._bases = game.mean_values(meter)

    def _independent_bases(self, meter: Meter) -> np.ndarray:
        model = self._game.known_model
        chances = np.zeros(len(self._factors))
        chances[self._always_on] = 1
        for part in self._parts:
            chances[part.numbers] = cast(_GroupWithChances, part.group).chances(meter)
        return model.require_readout().scores(chances) @ label_scores(model)

    def base_value(self, label: int) -> float:
        return float(self._bases[label])

    def values(self, levels: np.ndarray, label: int, rule: ValueRule, meter: Meter) -> np.ndarray:
        values = np.zeros((len(levels), self._game.n_players))
        for part in self._parts:
            part.group.add_values(levels, self._factors[part.numbers, label], rule, meter, values)
        return values

    def exact(self, row: np.ndarray, label: int) -> Answer:
        game = self._game
        report = unhurried(self._budget)
        weights, scale, offset = exact_score(game.known_model, label)
        factors = scale * weights.astype(object)
        roots = []
        counted = []  # The units that have no circuit: the reference counts their coalitions.
        for numbers, _, compiled in self._parts:
            if compiled is None:
                counted += numbers
            else:
                roots += [(factors[number], _as_root(compiled(number))) for number in numbers if factors[number]]
        values, base = shap_by_roots(roots, game.distribution, row, game.owners, report)
        base += sum(factors[self._always_on], offset)
        if not counted:
            return values, base
        more_values, more_base = shap_by_units(game.question(label), row, report, counted)
        return [own + more for own, more in zip(values, more_values, strict=True)], base + more_base - offset


def _as_root(unit: CompiledUnit) -> Root:
    return Root(unit.scope, gates_of(unit.function, Meter(None)))
