"""Which exact method explains a game: the cheapest that fits the budget, or a refusal that says what would.

`_TABLE` has a line for each method. It says which games the method applies to, and gives its `MethodPlan`, which tells
what it will cost and builds it. The circuit and the units cost once, and then little for each row. Enumeration costs
nothing in advance, and its cost is known only from the rows.
"""

from __future__ import annotations

import threading
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from shapcircuits.circuit.circuit import Circuit
from shapcircuits.circuit.netlist import Netlist
from shapcircuits.compilers.advice import explaining_instead
from shapcircuits.compilers.routes import compile_under
from shapcircuits.errors import BudgetError, InputError, quoted
from shapcircuits.network.network import Network
from shapcircuits.network.outputs import CLASS, SCORE, hidden_layers
from shapcircuits.runtime.budget import Budget, Meter
from shapcircuits.shapley.circuit.method import CircuitPlan
from shapcircuits.shapley.game import Game, Outcomes
from shapcircuits.shapley.methods import Method, MethodPlan

AUTO = "auto"
CIRCUIT = "circuit"
UNITS = "units"
ENUMERATION = "enumeration"

_QUICK_SECONDS = 1.0  # Below this, nothing cheaper is looked for.
_MANY_UNITS = 2**12  # Last hidden units times earlier ones. Planning then takes from a tenth of a second up.
_PLANNING_SECONDS = 2.0  # An enumeration that is shorter goes ahead without that planning.
_MOST_DRAWN_ROWS = 2**16  # Marginals that give no more inputs than this can be enumerated as a background.
_MANY_ROWS = 2**11  # From here on, a sparse network's scores are worth a kernel.


class _MethodLine(NamedTuple):
    applies: Callable[[Game], bool]
    needs: str  # `applies`, in words
    plan: Callable[[Choice, Meter], MethodPlan]
    builds: str  # for the message that this did not fit


def _units_plan(choice: Choice, meter: Meter) -> MethodPlan:
    from shapcircuits.shapley.units.method import GatesPlan, RootsPlan, UnitsPlan  # Kernels take half a second to load.

    game = choice.game
    if choice.compiled_output == SCORE:
        return RootsPlan(game, choice.circuit)
    netlist = Netlist.of_network(game.network)
    return UnitsPlan(game, meter) if netlist is None else GatesPlan(game, netlist)


def _enumeration_plan(choice: Choice, meter: Meter) -> MethodPlan:
    from shapcircuits.shapley.coalitions.enumeration import Enumeration

    return Enumeration(choice.game, meter.budget)


def _can_list_rows(game: Game) -> bool:
    return game.distribution.rows is not None or game.distribution.n_rows <= _MOST_DRAWN_ROWS


# Methods are weighed in this order, and one that is quick ends the search.
_TABLE = {
    CIRCUIT: _MethodLine(
        applies=lambda game: game.output == CLASS and not game.encoder.is_numeric,
        needs="the class, and inputs with levels",
        plan=lambda choice, meter: CircuitPlan(choice.game, choice.circuit),
        builds="The class's circuit",
    ),
    UNITS: _MethodLine(
        applies=lambda game: game.output == SCORE and not game.encoder.is_numeric,
        needs="the score, and inputs with levels",
        plan=_units_plan,
        builds="The units' circuits",
    ),
    ENUMERATION: _MethodLine(
        applies=lambda game: not isinstance(game.model, Circuit) and _can_list_rows(game),
        needs="a network or a function, and background rows",
        plan=_enumeration_plan,
        builds="The background's mean",
    ),
}


class Choice:
    """A game's methods, each planned and built when it is first needed. Threads may share it.

    `compiled` is the circuit of the `compiled_output`, once there is one. `advice` ends any `BudgetError`'s message.
    """

    def __init__(self, game: Game, method: str, route: str, budget: Budget | None, compiled: Circuit | None) -> None:
        self.game: Game = game
        self.compiled = compiled
        self.advice = _ways_forward(game)
        self._built: dict[str, Method] = {}
        self._route = route
        self._budget = budget
        self._lock = threading.RLock()
        self._plans: dict[str, tuple[MethodPlan, float]] = {}  # Each with the seconds that building should take.
        self._failures: dict[str, str] = {}  # Why building stopped. It is not tried again.
        self._names = _candidates(game, method, route)
        if not self._names:
            raise BudgetError(
                f"no exact method gives the {game.output} of this network under independent features: enumeration "
                f"needs background rows. {self.advice}"
            )

    @property
    def is_prepared(self) -> bool:
        """Whether the first method is built."""
        return self._names[0] in self._built

    @property
    def compiled_output(self) -> str:
        """A score is explained from a circuit only if the model is one, or a route was asked for."""
        is_from_circuit = isinstance(self.game.model, Circuit) or self._route != AUTO
        return self.game.output if is_from_circuit else CLASS

    def meter(self) -> Meter:
        """A new meter, with the whole budget and this game's advice."""
        return Meter(self._budget, self.advice)

    def prepare(self, meter: Meter, *, however_long: bool) -> None:
        """Build the first method. If that is slow it may wait, since the rows can make another the cheaper."""
        first = self._names[0]
        if however_long or (not self._is_slow_to_plan() and self._plan(first, meter)[1] <= _QUICK_SECONDS):
            self._build(first, meter)

    def method_for(self, levels: np.ndarray, passes: int = 1, meter: Meter | None = None) -> Method:
        """The cheapest method for these rows, each of which is explained `passes` times."""
        meter = meter or self.meter()
        meter.stage = f"choosing a method for {len(levels):,} distinct rows"
        seconds: dict[str, float] = {}
        if self._is_slow_to_plan():
            seconds, _ = self._weigh([ENUMERATION], levels, passes, min(_PLANNING_SECONDS, meter.budget.seconds), meter)
        if not seconds:
            seconds, refusals = self._weigh(self._names, levels, passes, meter.budget.seconds, meter)
            if not seconds:
                reasons = " ".join([*refusals, *self._failures.values()])
                raise BudgetError(f"no exact method fits the budget. {reasons} {self.advice}")
        best = min(seconds, key=seconds.__getitem__)
        if best not in self._built:
            with meter.apart():  # If building fails, another method still has the whole budget.
                self._build(best, self.meter())
        return self._built.get(best) or self.method_for(levels, passes, meter)

    def circuit(self, meter: Meter) -> Circuit:
        """The circuit of the `compiled_output`. It may hold only its diagram so far."""
        game = self.game
        # A circuit serves as it is in any part of its region, since the distribution holds the other features.
        serves_as_it_is = isinstance(game.model, Circuit) and self._route == "auto"
        with self._lock:
            if self.compiled is None:
                region = None if serves_as_it_is else game.region
                self.compiled = compile_under(meter, game.known_model, self._route, self.compiled_output, region=region)
            return self.compiled

    def outcomes(self, levels: np.ndarray, meter: Meter) -> Outcomes:
        """The game's outcomes, by a quicker way than the network's own where there is one."""
        if self.game.output == CLASS and self.compiled is not None and self.compiled.diagram is not None:
            return Outcomes(predictions=self.compiled.diagram.classify(levels), explained=None)
        if self.game.is_of_function:
            return self.game.outcomes(levels, meter)
        model = self.game.known_model
        has_gates = isinstance(model, Circuit) or model.is_of_gates
        if self.game.output == SCORE and (has_gates or len(levels) >= _MANY_ROWS) and self._sparse_pass is not None:
            return self._sparse_pass(levels)
        return self.game.outcomes(levels, meter)

    @cached_property
    def _sparse_pass(self) -> Callable[[np.ndarray], Outcomes] | None:
        from shapcircuits.shapley.units.sparse_pass import pass_for

        return pass_for(self.game.known_model)

    def _is_slow_to_plan(self) -> bool:
        """Whether each deep unit's cone is still to be found, and that takes as long as a quick enumeration."""
        if self._names != [UNITS, ENUMERATION] or UNITS in self._plans or self.game.network.is_of_gates:
            return False
        *earlier, last = hidden_layers(self.game.network)
        return sum(map(len, earlier)) * len(last) > _MANY_UNITS

    def _weigh(
        self, names: list[str], levels: np.ndarray, passes: int, limit: float, meter: Meter
    ) -> tuple[dict[str, float], list[str]]:
        """The seconds that each method would still take; and why the others cannot keep within `limit` seconds."""
        seconds: dict[str, float] = {}
        refusals = []
        for name in names:
            if name in self._failures:
                continue
            if name not in self._plans:
                with meter.apart():
                    self._plan(name, self.meter())
            plan, set_up_seconds = self._plans[name]
            workload = plan.workload(levels, limit / passes, meter)
            if workload.refusal:
                refusals.append(workload.refusal)
                continue
            seconds[name] = workload.seconds * passes + (0 if name in self._built else set_up_seconds)
            if seconds[name] <= _QUICK_SECONDS:
                break
        return seconds, refusals

    def _plan(self, name: str, meter: Meter) -> tuple[MethodPlan, float]:
        with self._lock:
            if name not in self._plans:
                plan = _TABLE[name].plan(self, meter)
                has_rivals = len(self._names) > 1  # Without any, the cost decides nothing.
                self._plans[name] = plan, plan.set_up_seconds(meter) if has_rivals else 0.0
            return self._plans[name]

    def _build(self, name: str, meter: Meter) -> None:
        """Failing is an error only where no other method can take over."""
        with self._lock:
            if name in self._built or name in self._failures:
                return
            plan, _ = self._plan(name, meter)
            try:
                self._built[name] = plan.build(meter)
            except BudgetError as error:
                if len(self._names) == 1:
                    raise
                reason, _, _ = error.cause.partition("; stopped after")
                self._failures[name] = f"{_TABLE[name].builds} did not fit either: {reason}."


def _candidates(game: Game, method: str, route: str) -> list[str]:
    """The methods that apply to the game, in the table's order; or the one that was asked for."""
    known = [AUTO, *_TABLE]
    if not isinstance(method, str) or method not in known:
        raise InputError(f"unknown method {quoted([method])}; choose from {quoted(known)}. sc.estimate estimates")
    possible = [name for name, line in _TABLE.items() if line.applies(game)]
    if route != "auto":
        from_circuit = UNITS if game.output == SCORE else CIRCUIT
        if method not in (AUTO, from_circuit) or from_circuit not in possible:
            raise InputError(
                "a route compiles a circuit, so it goes with the class and the method 'circuit', or the score and "
                "the method 'units', on inputs with levels"
            )
        method = from_circuit
    if method != AUTO:
        if method not in possible:
            raise InputError(f"the method {method!r} needs {_TABLE[method].needs}")
        return [method]
    if game.players is not None and game.distribution.rows is not None and possible == [CIRCUIT, ENUMERATION]:
        return [ENUMERATION]  # Both would try every coalition, and the network is quicker at that than its circuit.
    return possible


def _ways_forward(game: Game) -> str:
    """What to try when no exact method fits. Each suggestion is made only for a game that it can help."""
    if game.is_of_function:
        return "Try fewer players (players=), a smaller background, or an estimate with intervals (sc.estimate)."
    if not isinstance(game.model, Network):
        return (
            "Try fewer players, the network that this circuit came from, or a larger budget "
            "(Budget; --seconds, --gigabytes)."
        )
    has_background = game.distribution.rows is not None
    ways = explaining_instead(game.model, is_score=game.output == SCORE, has_background=has_background)
    return f"Try {'; or '.join(ways)}."
