"""The checks that search for a bad input: which methods are tried, in what order, and how a find is confirmed."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from shapcircuits.checking import decisions, enumeration, sat, walk
from shapcircuits.checking.claim import Claim
from shapcircuits.checking.features import as_row, levels_of, same_variables
from shapcircuits.checking.logic import Question, overlaps, strays
from shapcircuits.checking.structure import doubtful_gates
from shapcircuits.checking.verdict import EQUAL, PROVED, REFUTED, UNKNOWN, Check
from shapcircuits.errors import BudgetError, WorkerError, quoted
from shapcircuits.features.regions import Region
from shapcircuits.network.network import Network
from shapcircuits.runtime.budget import Budget, Meter

# A search gives a bad input as levels. None proves that there is none, unless the search is sampling.
Search = Callable[[Meter], np.ndarray | None]

SAMPLING, ENUMERATION, DIAGRAM, WALK, SAT = "sampling", "enumeration", "decision diagram", "joint walk", "SAT"
_STEPS_A_SECOND, _QUICK_SECONDS, _SAMPLE_STEPS, _MOST_SAMPLES = 5 * 10**8, 2, 10**8, 4096


class Searches:
    def __init__(self, claim: Claim, network: Network, meter: Meter) -> None:
        self._claim, self._network, self._meter = claim, network, meter
        self._gate_steps = len(claim.gates) // 16 + 16 * len(claim.encoder)

    def determinism(self) -> Check:
        name, gates = "deterministic", self._claim.gates
        self._meter.stage = "reading the OR gates"
        try:
            suspects = doubtful_gates(gates, self._meter)
        except BudgetError as error:
            return Check(name, UNKNOWN, "structure", error.cause.strip())
        if not suspects:
            return Check(name, PROVED, "structure")
        return self._ask(name, partial(overlaps, gates, suspects), "is an OR with two true children")

    def confinement(self) -> Check:
        question = partial(strays, self._claim.gates, self._claim.region)
        return self._ask("false outside the region", question, "is a root that is true outside it")

    def equality(self) -> Check:
        claim = self._claim
        steps = self._gate_steps + sum(
            layer.weights.size * (50 if layer.weights.dtype == object else 1) for layer in claim.layers
        )
        methods: dict[str, Search] = {
            SAMPLING: partial(enumeration.find_difference, claim, [self._samples(claim.region, steps)]),
            ENUMERATION: partial(
                enumeration.find_difference, claim, enumeration.every_input(claim.gates, claim.region)
            ),
            WALK: partial(walk.find_difference, claim),
            SAT: partial(sat.find_difference, claim),
        }
        return self._decide(EQUAL, methods, steps * claim.region.size(claim.gates.sizes), self._disagreement)

    def _ask(self, name: str, question: Question, fault: str) -> Check:
        """A question about the gates alone, on all inputs."""
        gates, whole = self._claim.gates, Region.whole(self._claim.encoder)

        def confirm(levels: np.ndarray, meter: Meter) -> str | None:
            faults = question(enumeration.Columns(levels[None]), meter)
            return next((f"gate {gate} {fault}" for gate, found in faults.items() if found), None)

        methods: dict[str, Search] = {
            SAMPLING: partial(enumeration.find_fault, question, [self._samples(whole, self._gate_steps)]),
            ENUMERATION: partial(enumeration.find_fault, question, enumeration.every_input(gates, whole)),
            DIAGRAM: partial(decisions.find_fault, gates, question),
            SAT: partial(sat.find_fault, gates.sizes, question),
        }
        return self._decide(name, methods, self._gate_steps * whole.size(gates.sizes), confirm)

    def _decide(
        self, name: str, methods: dict[str, Search], steps: int, confirm: Callable[[np.ndarray, Meter], str | None]
    ) -> Check:
        """Try the methods until one settles the check. `steps` estimates the work of enumeration."""
        plan, failures = self._plan(methods, steps), []
        for method in plan:
            self._meter.stage = f"trying {method}"
            try:
                with self._meter.share(1 if method in (SAMPLING, ENUMERATION, SAT) else 0.7):
                    self._meter.check_time()
                    levels = methods[method](self._meter)
            except (BudgetError, WorkerError) as error:
                failures.append(f"{method}: {error.cause.strip().removesuffix('.')}")
                continue
            if levels is None and method != SAMPLING:
                return Check(name, PROVED, method)
            if levels is None:
                failures.append("sampling found no fault, which proves nothing")
            elif reason := confirm(levels, Meter(Budget(math.inf, math.inf))):
                return Check(name, REFUTED, method, reason, as_row(self._claim.encoder, self._network.encoder, levels))
            else:
                return Check(name, UNKNOWN, method, "it gave an input that direct evaluation does not confirm")
        return Check(name, UNKNOWN, ", ".join(plan), "\n".join(failures))

    def _plan(self, methods: dict[str, Search], steps: int) -> list[str]:
        """Enumeration comes first when it is quick, before SAT when it should fit the budget, and else not at all."""
        plan = [method for method in methods if method != ENUMERATION]
        if steps <= _QUICK_SECONDS * _STEPS_A_SECOND:
            return [SAMPLING, ENUMERATION]
        if steps <= min(0.3 * self._meter.seconds_left * _STEPS_A_SECOND, 2**60):
            plan.insert(-1, ENUMERATION)
        return plan

    def _samples(self, region: Region, steps: int) -> np.ndarray:
        """Inputs of the region. Rows that the network can read come first, since they make the best evidence."""
        ours, theirs = self._claim.encoder, self._network.encoder
        count = min(max(_SAMPLE_STEPS // steps, 16), _MOST_SAMPLES)
        levels = enumeration.sample(ours.sizes, region, count)
        if same_variables(ours, theirs):
            return levels
        readable, exists = levels_of(ours, theirs.bits(enumeration.sample(theirs.sizes, Region.whole(theirs), count)))
        return np.concatenate([readable[exists & region.contains(readable)], levels])

    def _disagreement(self, levels: np.ndarray, meter: Meter) -> str | None:
        claim, names = self._claim, self._network.classes
        roots = [root for root, wrong in enumeration.differences(claim, levels[None], meter).items() if wrong]
        if not roots or not claim.region.contains(levels[None])[0]:
            return None
        due, wanted = claim.classes(levels[None])[0], claim.wanted[roots[0]]
        return (
            f"the network gives class {quoted([names[due]])}, but the circuit's root for class "
            f"{quoted([names[wanted]])} is {'false' if due == wanted else 'true'}"
        )
