"""The checks that search for a bad input: which methods are tried, in what order, and how a find is confirmed."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise

import numpy as np

from shapcircuits.checking import decisions, enumeration, sat, walk
from shapcircuits.checking.claim import Claim, as_row, levels_of, same_variables
from shapcircuits.checking.logic import GateQuestion, doubtful_gates, overlaps, strays
from shapcircuits.checking.verdict import EQUAL, PROVED, REFUTED, STRUCTURE, UNKNOWN, Check
from shapcircuits.errors import BudgetError, WorkerError, quoted
from shapcircuits.features.encoder import Encoder
from shapcircuits.features.regions import Region
from shapcircuits.network.layer import Layer
from shapcircuits.runtime.budget import Budget, Meter

Search = Callable[[Meter], np.ndarray | None]
"""It gives a bad input as levels. None proves that there is none, unless the search is sampling."""

Confirm = Callable[[np.ndarray, Meter], str | None]
"""What is wrong at an input, by direct evaluation; None if nothing is."""

SAMPLING = "sampling"
ENUMERATION = "enumeration"
DIAGRAM = "decision diagram"
WALK = "joint walk"
SAT = "SAT"

# A *step* is the rough measure of evaluation's work: one weight on one input.
_STEPS_A_SECOND = 5 * 10**8
_GATES_A_STEP = 16  # A gate is evaluated on many inputs at once, one bit each.
_STEPS_A_FEATURE = 16
_STEPS_A_LONG_WEIGHT = 50  # One that is held as a Python integer.
_MOST_STEPS = 2**60  # The inputs are numbered in 64 bits.
_QUICK_SECONDS = 2

_SAMPLE_STEPS = 10**8
_LEAST_SAMPLES = 16
_MOST_SAMPLES = 4096

# Shares of the time that is left.
_DIAGRAM_SHARE = 0.7  # For a method on a diagram, which may turn out too large.
_ENUMERATION_SHARE = 0.3  # Enumeration is planned only if it should take no more.


class Searches:
    """The three checks of one claim that may need a search. They share a meter.

    A refutation is put in the network's terms: its `encoder`, and the names of its `classes`.
    """

    def __init__(self, claim: Claim, encoder: Encoder, classes: Sequence[str], meter: Meter) -> None:
        self._claim = claim
        self._encoder = encoder
        self._classes = classes
        self._meter = meter
        self._gate_steps = len(claim.gates) // _GATES_A_STEP + _STEPS_A_FEATURE * len(claim.encoder)

    def determinism(self) -> Check:
        """No input makes two children of an OR true."""
        name = "deterministic"
        gates = self._claim.gates
        self._meter.stage = "reading the OR gates"
        try:
            suspects = doubtful_gates(gates, self._meter)
        except BudgetError as error:
            return Check(name, UNKNOWN, STRUCTURE, error.cause.strip())
        if not suspects:
            return Check(name, PROVED, STRUCTURE)
        return self._ask(name, partial(overlaps, gates, suspects), "is an OR with two true children")

    def confinement(self) -> Check:
        """No root is true outside the region."""
        question = partial(strays, self._claim.gates, self._claim.region)
        return self._ask("false outside the region", question, "is a root that is true outside it")

    def equality(self) -> Check:
        """In the region, each root is true exactly for its class."""
        claim = self._claim
        steps_an_input = self._gate_steps + sum(map(_layer_steps, claim.layers))
        samples = self._samples(claim.region, steps_an_input)
        blocks = enumeration.every_input(claim.gates, claim.region)
        methods: dict[str, Search] = {
            SAMPLING: partial(enumeration.find_difference, claim, [samples]),
            ENUMERATION: partial(enumeration.find_difference, claim, blocks),
            WALK: partial(walk.find_difference, claim),
            SAT: partial(sat.find_difference, claim),
        }
        if any(layer.n_inputs != len(before) for before, layer in pairwise(claim.layers)):
            del methods[WALK]  # It hands bounds from each layer to the next alone.
        steps = steps_an_input * claim.region.size(claim.gates.sizes)
        return self._decide(EQUAL, methods, steps, self._disagreement)

    def _ask(self, name: str, question: GateQuestion, fault: str) -> Check:
        """A question about the gates alone, on all inputs."""
        gates = self._claim.gates
        whole = Region.whole(self._claim.encoder)

        def confirm(levels: np.ndarray, meter: Meter) -> str | None:
            faults = question(enumeration.TruthTables(levels[None]), meter)
            return next((f"gate {gate} {fault}" for gate, found in faults.items() if found), None)

        samples = self._samples(whole, self._gate_steps)
        blocks = enumeration.every_input(gates, whole)
        methods: dict[str, Search] = {
            SAMPLING: partial(enumeration.find_fault, question, [samples]),
            ENUMERATION: partial(enumeration.find_fault, question, blocks),
            DIAGRAM: partial(decisions.find_fault, gates, question),
            SAT: partial(sat.find_fault, gates.sizes, question),
        }
        steps = self._gate_steps * whole.size(gates.sizes)
        return self._decide(name, methods, steps, confirm)

    def _decide(self, name: str, methods: dict[str, Search], steps: int, confirm: Confirm) -> Check:
        """Try the methods until one settles the check. `steps` estimates the work of enumeration."""
        plan = self._plan(methods, steps)
        failures = []
        for method in plan:
            self._meter.stage = f"trying {method}"
            share = _DIAGRAM_SHARE if method in (DIAGRAM, WALK) else 1
            try:
                with self._meter.share(share):
                    self._meter.check_time()
                    levels = methods[method](self._meter)
            except (BudgetError, WorkerError) as error:
                cause = error.cause.strip().removesuffix(".")
                failures.append(f"{method}: {cause}")
                continue
            if levels is not None:
                return self._refutation(name, method, levels, confirm)
            if method != SAMPLING:
                return Check(name, PROVED, method)
            failures.append("sampling found no fault, which proves nothing")
        return Check(name, UNKNOWN, ", ".join(plan), "\n".join(failures))

    def _refutation(self, name: str, method: str, levels: np.ndarray, confirm: Confirm) -> Check:
        """A search's find refutes the check only once it is confirmed, which is done even if the budget is spent."""
        unlimited = Meter(Budget(math.inf, math.inf))
        reason = confirm(levels, unlimited)
        if not reason:
            return Check(name, UNKNOWN, method, "it gave an input that direct evaluation does not confirm")
        witness = as_row(self._claim.encoder, self._encoder, levels)
        return Check(name, REFUTED, method, reason, witness)

    def _plan(self, methods: dict[str, Search], steps: int) -> list[str]:
        """Enumeration comes first when it is quick, before SAT when it should fit the budget, and else not at all."""
        if steps <= _QUICK_SECONDS * _STEPS_A_SECOND:
            return [SAMPLING, ENUMERATION]
        plan = [method for method in methods if method != ENUMERATION]
        affordable = _ENUMERATION_SHARE * self._meter.seconds_left * _STEPS_A_SECOND
        if steps <= min(affordable, _MOST_STEPS):
            plan.insert(plan.index(SAT), ENUMERATION)
        return plan

    def _samples(self, region: Region, steps_an_input: int) -> np.ndarray:
        """Inputs of the region. Rows that the network can read come first, since they make the best evidence."""
        ours = self._claim.encoder
        theirs = self._encoder
        count = min(max(_SAMPLE_STEPS // steps_an_input, _LEAST_SAMPLES), _MOST_SAMPLES)
        levels = enumeration.sample(ours.sizes, region, count)
        if same_variables(ours, theirs):
            return levels
        their_levels = enumeration.sample(theirs.sizes, Region.whole(theirs), count)
        readable, exists = levels_of(ours, theirs.bits(their_levels))
        return np.concatenate([readable[exists & region.contains(readable)], levels])

    def _disagreement(self, levels: np.ndarray, meter: Meter) -> str | None:
        """The `Confirm` of equality."""
        claim = self._claim
        rows = levels[None]
        differences = enumeration.differences(claim, rows, meter)
        wrong_roots = [root for root, is_wrong in differences.items() if is_wrong]
        if not wrong_roots or not claim.region.contains(rows)[0]:
            return None
        due = claim.classes(rows)[0]
        wanted = claim.wanted[wrong_roots[0]]
        truth = "false" if due == wanted else "true"
        names = self._classes
        return (
            f"the network gives class {quoted([names[due]])}, but the circuit's root for class "
            f"{quoted([names[wanted]])} is {truth}"
        )


def _layer_steps(layer: Layer) -> int:
    steps_a_weight = _STEPS_A_LONG_WEIGHT if layer.weights.dtype == object else 1
    return layer.weights.size * steps_a_weight
