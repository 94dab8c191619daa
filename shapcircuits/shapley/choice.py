"""Which exact method explains a game: the cheapest that fits the budget, or a refusal that says what would.

The circuit and the units are *compiled* methods: they cost once, and then little for each row. Enumeration costs
nothing in advance, and its cost is known only from the rows. A game has at most one compiled method, which goes through
two stages: it is *planned*, which tells what it will cost, and then compiled, which may fail.
"""

from __future__ import annotations

import math
import threading
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from shapcircuits.circuit.circuit import Circuit
from shapcircuits.compilers.diagram.size import expected_seconds
from shapcircuits.compilers.routes import compile_under
from shapcircuits.errors import BudgetError, InputError, quoted
from shapcircuits.network.network import Network
from shapcircuits.network.outputs import CLASS, SCORE, hidden_layers
from shapcircuits.network.problem import Problem
from shapcircuits.runtime.budget import Budget, Meter
from shapcircuits.shapley import advice
from shapcircuits.shapley.game import Game, Outcomes
from shapcircuits.shapley.methods import Method, Workload
from shapcircuits.shapley.whole import WholeCircuit

if TYPE_CHECKING:
    from shapcircuits.shapley.coalitions.enumeration import Enumeration
    from shapcircuits.shapley.units.method import UnitsPlan

AUTO = "auto"
CIRCUIT = "circuit"
UNITS = "units"
ENUMERATION = "enumeration"
METHODS = (AUTO, CIRCUIT, UNITS, ENUMERATION)

_QUICK_SECONDS = 1.0  # Below this, nothing cheaper is looked for.
_MANY_UNITS = 2**12  # Last hidden units times earlier ones. Planning then takes from a tenth of a second up.
_PLANNING_SECONDS = 2.0  # An enumeration that is shorter goes ahead without that planning.
_MOST_DRAWN_ROWS = 2**16  # Marginals that give no more inputs than this can be enumerated as a background.


class Choice:
    """A game's methods, each made when it is first needed. Threads may share it."""

    def __init__(self, game: Game, method: str, route: str, budget: Budget | None) -> None:
        self.game = game
        self._route = route
        self._budget = budget
        self._lock = threading.RLock()
        self._circuit: Circuit | None = None
        self._plan: UnitsPlan | None = None  # Only a score has one.
        self._is_planned = False
        self._compiled: Method | None = None
        self._enumeration: Enumeration | None = None
        self._failure: BudgetError | None = None  # Why compiling stopped. It is not tried again.
        self._set_up_seconds = 0.0  # What compiling should take. It stays 0 where there is no other method.
        self._candidates = _candidates(game, method, route)

    @classmethod
    def of_compiled(cls, game: Game, circuit: Circuit, method: WholeCircuit, budget: Budget | None) -> Choice:
        """A choice that is made already, as in a pickle of release 0.1.0."""
        choice = cls(game, CIRCUIT, "auto", budget)
        choice._circuit = circuit
        choice._compiled = method
        choice._is_planned = True
        return choice

    def __getstate__(self) -> dict[str, object]:
        # The enumeration's arrays follow quickly from the network, and are no part of a saved format.
        return vars(self) | {"_lock": None, "_enumeration": None, "_failure": None}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state, _lock=threading.RLock())

    def prepare(self, meter: Meter) -> None:
        """Compile now, unless that is slow and the rows may make enumeration the cheaper."""
        if not self._candidates:
            raise BudgetError(advice.no_method(self.game))
        meter.advice = advice.ways_forward(self.game)
        if not self._is_slow_to_plan():
            self._make_plan(meter)

    def compile(self, meter: Meter) -> None:
        """Make the compiled method, if there is one. Failing is an error only where enumeration cannot take over."""
        with self._lock:
            self._make_plan(meter)
            if self._compiled or not self._can_compile:
                return
            try:
                self._compiled = self._new_compiled(meter)
            except BudgetError as error:
                if not self._can_enumerate:
                    raise
                self._failure = error

    def method_for(self, levels: np.ndarray, passes: int = 1, meter: Meter | None = None) -> Method:
        """The cheapest method for these rows, each of which is explained `passes` times."""
        meter = meter or self.meter()
        meter.stage = f"choosing a method for {len(levels):,} distinct rows"
        if self._awaits_plan:
            if self._is_quicker_than_planning(levels, passes, meter):
                return self._enumerating()
            with meter.apart():
                self._make_plan(self.meter())

        compiled_seconds = self._compiled_seconds(len(levels), passes)
        is_worth_weighing = self._can_enumerate and compiled_seconds > _QUICK_SECONDS
        if not is_worth_weighing:
            self._compile_apart(meter)
            # If that failed, the compiled method now takes for ever, and a second look weighs enumeration.
            return self._compiled or self.method_for(levels, passes, meter)

        seconds_a_pass = meter.budget.seconds / passes
        workload = self._enumerating().workload(levels, seconds_a_pass, meter)
        enumeration_fits = workload.seconds <= seconds_a_pass
        if enumeration_fits and workload.seconds <= compiled_seconds / passes:
            return self._enumerating()
        self._compile_apart(meter)
        if self._compiled:
            return self._compiled
        if enumeration_fits:
            return self._enumerating()
        raise self._refusal(workload, len(levels))

    def _compile_apart(self, meter: Meter) -> None:
        """Compiling has a budget of its own, so that enumeration can still take over after it has failed."""
        if not self._compiled:
            with meter.apart():
                self.compile(self.meter())

    def circuit(self, meter: Meter | None = None) -> Circuit:
        """The class's circuit, whatever is explained."""
        with self._lock:
            if self._circuit is None:
                self._circuit = self._new_circuit(meter or self.meter())
            return self._circuit

    def outcomes(self, levels: np.ndarray, meter: Meter) -> Outcomes:
        """The game's outcomes, from the class's diagram where that is at hand."""
        compiled = self._circuit
        if self.game.output == CLASS and compiled is not None and compiled.diagram is not None:
            return Outcomes(predictions=compiled.diagram.classify(levels), explained=None)
        return self.game.outcomes(levels, meter)

    def meter(self) -> Meter:
        """A new meter, with the whole budget and this game's advice."""
        return Meter(self._budget, advice.ways_forward(self.game))

    @property
    def _can_enumerate(self) -> bool:
        return ENUMERATION in self._candidates

    @property
    def _can_compile(self) -> bool:
        """Whether the game has a compiled method, and that has not failed."""
        return self._candidates != [ENUMERATION] and not self._failure

    @property
    def _awaits_plan(self) -> bool:
        return self._can_compile and not self._is_planned

    def _is_slow_to_plan(self) -> bool:
        """Whether finding each deep unit's cone takes as long as a quick enumeration."""
        if self._candidates != [UNITS, ENUMERATION]:
            return False
        *earlier, last = hidden_layers(self.game.network)
        return sum(map(len, earlier)) * len(last) > _MANY_UNITS

    def _is_quicker_than_planning(self, levels: np.ndarray, passes: int, meter: Meter) -> bool:
        """Whether these rows' enumeration is so short that the plan, which `prepare` put off, is not worth making."""
        seconds_a_pass = min(_PLANNING_SECONDS, meter.budget.seconds) / passes
        return self._enumerating().workload(levels, seconds_a_pass, meter).seconds <= seconds_a_pass

    def _make_plan(self, meter: Meter) -> None:
        """Work out what the compiled method will cost, and make it if that is little."""
        with self._lock:
            if not self._awaits_plan:
                return
            self._cost_out(meter)
            self._is_planned = True
            if self._set_up_seconds <= _QUICK_SECONDS:
                self.compile(meter)

    def _cost_out(self, meter: Meter) -> None:
        if self.game.output == SCORE:
            from shapcircuits.shapley.units.method import UnitsPlan

            self._plan = UnitsPlan(self.game, meter)
        if not self._can_enumerate:
            return
        if self._plan is None:
            problem = Problem.of(self.game.network, self.game.region, meter)
            self._set_up_seconds = expected_seconds(problem)
        else:
            self._set_up_seconds = self._plan.set_up_seconds()

    def _compiled_seconds(self, n_rows: int, passes: int) -> float:
        """What the compiled method should still take for these rows. A circuit's rows count as free."""
        if not self._can_compile:
            return math.inf
        seconds = 0.0 if self._compiled else self._set_up_seconds
        if self._plan:
            seconds += self._plan.seconds_a_row() * n_rows * passes
        return seconds

    def _new_compiled(self, meter: Meter) -> Method:
        game = self.game
        if self._plan is not None:
            from shapcircuits.shapley.units.method import Units

            return Units(self._plan, meter)
        labels = list(range(len(game.model.classes))) if game.label is None else [game.label]
        owners = None if game.players is None else game.owners
        source = self.circuit(meter)
        return WholeCircuit.of(source, game.distribution, labels, len(game.region.free), owners, meter)

    def _new_circuit(self, meter: Meter) -> Circuit:
        game = self.game
        # A circuit serves as it is in any part of its region, since the distribution holds the other features.
        serves_as_it_is = isinstance(game.model, Circuit) and self._route == "auto"
        region = None if serves_as_it_is else game.region
        return compile_under(meter, game.model, self._route, region=region)

    def _enumerating(self) -> Enumeration:
        from shapcircuits.shapley.coalitions.enumeration import Enumeration

        with self._lock:
            if self._enumeration is None:
                self._enumeration = Enumeration(self.game, self._budget)
            return self._enumeration

    def _refusal(self, workload: Workload, n_rows: int) -> BudgetError:
        meter = self.meter()
        tried = ""
        if self._failure:
            what = "The class's circuit" if self.game.output == CLASS else "The units' circuits"
            reason, _, _ = self._failure.cause.partition("; stopped after")
            tried = f" {what} did not fit either: {reason}."
        n_pairs = n_rows * self.game.distribution.n_rows
        return BudgetError(
            f"no exact method fits the budget. Enumeration has {workload.players:,} players that differ from a "
            f"background row, and about {workload.fitting} would fit in {meter.budget.seconds:g} s for "
            f"{n_pairs:,} such pairs of rows.{tried} {meter.advice}"
        )


class _Need(NamedTuple):
    """What a method needs of a game."""

    is_met: bool
    words: str


def _needs(game: Game) -> dict[str, _Need]:
    has_levels = not game.encoder.is_numeric
    has_rows = game.distribution.rows is not None or game.distribution.n_rows <= _MOST_DRAWN_ROWS
    return {
        CIRCUIT: _Need(is_met=game.output == CLASS and has_levels, words="the class, and inputs with levels"),
        UNITS: _Need(is_met=game.output == SCORE and has_levels, words="the score, and inputs with levels"),
        ENUMERATION: _Need(is_met=isinstance(game.model, Network) and has_rows, words="a network, and background rows"),
    }


def _candidates(game: Game, method: str, route: str) -> list[str]:
    """The methods that can give the game a meaning, with enumeration last; or the one that was asked for."""
    if not isinstance(method, str) or method not in METHODS:
        raise InputError(f"unknown method {quoted([method])}; choose from {quoted(METHODS)}. sc.estimate estimates")
    needs = _needs(game)
    if route != "auto":
        if method not in (AUTO, CIRCUIT) or not needs[CIRCUIT].is_met:
            raise InputError("a route compiles the class's circuit, so it goes with the class and the method 'circuit'")
        method = CIRCUIT
    if method != AUTO:
        if not needs[method].is_met:
            raise InputError(f"the method {method!r} needs {needs[method].words}")
        return [method]
    possible = [name for name, need in needs.items() if need.is_met]
    if game.players is not None and game.distribution.rows is not None and possible == [CIRCUIT, ENUMERATION]:
        return [ENUMERATION]  # Both would try every coalition, and the network is quicker at that than its circuit.
    return possible
