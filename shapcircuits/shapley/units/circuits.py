"""Units that no other engine takes, such as those of a deeper layer: each is compiled to a circuit of its own."""

import hashlib
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from shapcircuits.circuit.diagram import Diagram
from shapcircuits.compilers.diagram import obdd
from shapcircuits.compilers.diagram.size import refuse_wide_frontier
from shapcircuits.errors import BudgetError
from shapcircuits.features.distribution import Distribution
from shapcircuits.network.problem import Problem
from shapcircuits.runtime.budget import Meter
from shapcircuits.runtime.distinct import distinct_rows
from shapcircuits.runtime.progress import progress
from shapcircuits.shapley.circuit.method import WholeCircuit
from shapcircuits.shapley.game import Game
from shapcircuits.shapley.rules import ValueRule

# If one unit takes this many times its even share of the time, the rest would not fit either.
_PATIENCE = 4
_LEAST_SECONDS = 10  # The largest unit comes first, and may take far longer than the rest.
_WIDEST_FRONTIER = 32  # Bits. Every unit must compile, so none may be near the limit.
_FIRES = 1  # The class, in a unit's circuit, of the inputs for which the unit fires.


class UnitCone(NamedTuple):
    """One last hidden unit with all that it reads, as a problem over its own `features`."""

    problem: Problem
    features: np.ndarray

    @property
    def key(self) -> bytes:
        """Equal for cones that compute the same function of their features, as a convolution's do."""
        problem = self.problem
        widths = [len(layer) for layer in problem.hidden]
        outline = widths, problem.sizes.tolist(), problem.region.centre
        parts = [repr(outline).encode()]
        for layer in problem.hidden:
            for unit in layer:
                parts.append(f"{unit.bias} {len(unit.sources)}".encode())
                parts.append(unit.sources.tobytes())
                parts.append(_bytes_of(unit.table))
        return hashlib.sha256(b";".join(parts)).digest()


def _bytes_of(table: np.ndarray) -> bytes:
    if table.dtype == object:  # Its own bytes are the addresses of Python's integers.
        return repr(table.tolist()).encode()
    return table.tobytes()


class _UnitGame(NamedTuple):
    """A unit as a game of its own."""

    features: np.ndarray  # the game's feature for each of the circuit's
    players: np.ndarray  # the game's player for each of the circuit's
    method: WholeCircuit


class UnitCircuits:
    """A `UnitGroup` of the units. Those whose cones are equal share one diagram."""

    def __init__(self, cones: list[UnitCone], game: Game, distribution: Distribution, meter: Meter) -> None:
        keys = [cone.key for cone in cones]
        diagrams = _diagrams_of(dict(zip(keys, cones, strict=True)), meter)
        self._units: list[_UnitGame] = []
        for key, cone in zip(keys, cones, strict=True):
            meter.check_time()
            features = cone.features
            if game.players is None:
                players = features
                owners = None
            else:
                players, owners = np.unique(game.owners[features], return_inverse=True)
            own_distribution = distribution.of_features(features)
            method = WholeCircuit(diagrams[key], own_distribution, [_FIRES], len(features), owners, meter)
            self._units.append(_UnitGame(features=features, players=players, method=method))

    def chances(self, meter: Meter) -> np.ndarray:
        return np.array([unit.method.base_value(_FIRES) for unit in self._units])

    def add_values(
        self, levels: np.ndarray, factors: np.ndarray, rule: ValueRule, meter: Meter, out: np.ndarray
    ) -> None:
        with progress("Explaining the units", len(factors)) as update:
            for done, (unit, factor) in enumerate(zip(self._units, factors, strict=True)):
                own_rule = _rule_within(rule, unit.players)
                if factor and own_rule is not None:
                    distinct, inverse = distinct_rows(levels[:, unit.features])
                    values = unit.method.values(distinct, _FIRES, own_rule, meter)
                    out[:, unit.players] += factor * values[inverse]
                update(done)

    def add_exactly(self, row: np.ndarray, factors: np.ndarray, out: np.ndarray) -> Fraction:
        """Add the values in rationals, and return what these units add to the base value."""
        base = Fraction(0)
        for unit, factor in zip(self._units, factors, strict=True):
            if factor:
                values, chance = unit.method.exact(row[unit.features], _FIRES)
                out[unit.players] += factor * np.array(values, object)
                base += factor * chance
        return base


def _rule_within(rule: ValueRule, players: np.ndarray) -> ValueRule | None:
    """The rule with its pin counted among a unit's players; None if the unit does not depend on the pinned one."""
    if rule.pin < 0:
        return rule
    places = np.flatnonzero(players == rule.pin)
    if not len(places):
        return None
    return rule._replace(pin=int(places[0]))


def _diagrams_of(cones: dict[bytes, UnitCone], meter: Meter) -> dict[bytes, Diagram]:
    """The largest come first, so that a unit which cannot compile is found soon."""
    diagrams: dict[bytes, Diagram] = {}
    with progress("Compiling the units", len(cones)) as update:
        for key in sorted(cones, key=lambda key: -len(cones[key].features)):
            left = len(cones) - len(diagrams)
            share = max(_PATIENCE / left, _LEAST_SECONDS / meter.budget.seconds)
            with meter.share(share):
                try:
                    diagrams[key] = _diagram_of(cones[key].problem, meter)
                except BudgetError as error:
                    if meter.seconds_left > 0:  # It was not time that ran out.
                        raise
                    reason = f"the time budget of {meter.budget.seconds:g} s is too short for {left:,} more such units"
                    raise meter.exceeded(reason) from error
            update(len(diagrams))
    return diagrams


def _diagram_of(problem: Problem, meter: Meter) -> Diagram:
    method = obdd.best_method(problem)
    if method == "apply":
        refuse_wide_frontier(problem, _WIDEST_FRONTIER, meter)
    return obdd.to_diagram(problem, method, meter)[0]
