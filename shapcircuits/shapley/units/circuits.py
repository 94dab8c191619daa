"""Units that no other engine takes, such as those of a deeper layer: each is explained from a circuit of its own."""

from typing import NamedTuple

import numpy as np

from shapcircuits.circuit.diagram import Diagram
from shapcircuits.circuit.gates import Gates
from shapcircuits.circuit.roots import Scope
from shapcircuits.features.distribution import Distribution
from shapcircuits.runtime.budget import Meter
from shapcircuits.runtime.distinct import distinct_rows
from shapcircuits.runtime.progress import progress
from shapcircuits.shapley.circuit.method import WholeCircuit
from shapcircuits.shapley.rules import ValueRule

_FIRES = 1  # The class, in a unit's circuit, of the inputs for which the unit fires.


class CompiledUnit(NamedTuple):
    """Where a unit fires, over the variables of its scope."""

    scope: Scope
    function: Diagram | Gates

    def fires(self) -> np.ndarray:
        """Its truth table, with an axis for each variable."""
        rows = self.scope.every_row()
        function = self.function
        fired = function.classify(rows) == _FIRES if isinstance(function, Diagram) else function.evaluate(rows)
        return fired.reshape(self.scope.sizes)


class _UnitGame(NamedTuple):
    """A unit as a game of its own."""

    scope: Scope
    players: np.ndarray  # the game's player for each of the circuit's
    method: WholeCircuit


class UnitCircuits:
    """A `UnitGroup` of compiled units. `owners` has each feature's player."""

    def __init__(self, units: list[CompiledUnit], owners: np.ndarray, distribution: Distribution, meter: Meter) -> None:
        self._units: list[_UnitGame] = []
        for scope, function in units:
            meter.check_time()
            players = owners[scope.features]
            distinct, own_owners = np.unique(players, return_inverse=True)
            is_shared = len(distinct) < len(players)
            own = scope.distribution(distribution)
            method = WholeCircuit(function, own, [_FIRES], len(players), own_owners if is_shared else None, meter)
            self._units.append(_UnitGame(scope=scope, players=distinct if is_shared else players, method=method))

    def chances(self, meter: Meter) -> np.ndarray:
        return np.array([unit.method.base_value(_FIRES) for unit in self._units])

    def add_values(
        self, levels: np.ndarray, factors: np.ndarray, rule: ValueRule, meter: Meter, out: np.ndarray
    ) -> None:
        with progress("Explaining the units", len(factors)) as update:
            for done, (unit, factor) in enumerate(zip(self._units, factors, strict=True)):
                own_rule = _rule_within(rule, unit.players)
                if factor and own_rule is not None:
                    distinct, inverse = distinct_rows(unit.scope.merged(levels))
                    values = unit.method.values(distinct, _FIRES, own_rule, meter)
                    out[:, unit.players] += factor * values[inverse]
                update(done)


def _rule_within(rule: ValueRule, players: np.ndarray) -> ValueRule | None:
    """The rule with its pin counted among a unit's players; None if the unit does not depend on the pinned one."""
    if rule.pin < 0:
        return rule
    places = np.flatnonzero(players == rule.pin)
    if not len(places):
        return None
    return rule._replace(pin=int(places[0]))
