"""The same searches as SAT problems, solved by CaDiCaL in a child process that the budget can stop."""

import math
from collections.abc import Iterable
from itertools import combinations

import numpy as np

from shapcircuits.checking.claim import Claim
from shapcircuits.checking.logic import Logic, Question, outside, roots
from shapcircuits.features.regions import Region
from shapcircuits.network.counters import CounterEncoding
from shapcircuits.runtime.budget import Budget, Meter
from shapcircuits.runtime.child import Report, run_in_child

# The parent process enforces the budget.
_UNLIMITED = Budget(math.inf, math.inf)


def find_difference(claim: Claim, meter: Meter) -> np.ndarray | None:
    return run_in_child(_solve_miter, (claim,), meter, "Solving the miter")


def find_fault(sizes: np.ndarray, question: Question, meter: Meter) -> np.ndarray | None:
    return run_in_child(_solve_question, (sizes.tolist(), question), meter, "Solving")


def _solve_question(sizes: list[int], question: Question, report: Report) -> np.ndarray | None:
    meter = Meter(_UNLIMITED)
    logic = _Clauses(sizes, Region.around([0] * len(sizes), range(len(sizes))), meter)
    return logic.solve(question(logic, meter).values(), report)


def _solve_miter(claim: Claim, report: Report) -> np.ndarray | None:
    meter = Meter(_UNLIMITED)
    logic, bits = _Clauses(claim.gates.sizes.tolist(), claim.region, meter), [0] * claim.encoder.n_bits
    for variable, (feature, inputs) in enumerate(zip(claim.encoder, claim.encoder.inputs, strict=True)):
        for position, ones in zip(inputs.tolist(), feature.code.T, strict=True):
            bits[position] = logic.disjoin([logic.leaf(variable, level) for level in np.flatnonzero(ones).tolist()])
    classes = logic.encoding.classes(claim.layers, bits)
    logic.encoding.clauses.append([-outside(claim.region, logic, meter)])
    pairs = zip(roots(claim.gates, logic, meter), (classes[wanted] for wanted in claim.wanted), strict=True)
    return logic.solve([logic.conjoin([sign * root, -sign * due]) for root, due in pairs for sign in (1, -1)], report)


class _Clauses(Logic):
    """A function as a literal that is defined to equal it. The region's held features are constants."""

    def __init__(self, sizes: list[int], region: Region, meter: Meter) -> None:
        self.encoding = encoding = CounterEncoding(0, meter)
        self._leaves = [
            [encoding.true if level == centre else -encoding.true for level in range(size)]
            for size, centre in zip(sizes, region.centre, strict=True)
        ]
        for variable in region.free:
            others = [encoding.fresh() for _ in range(sizes[variable] - 1)]
            encoding.clauses += [[-first, -second] for first, second in combinations(others, 2)]
            self._leaves[variable] = [-encoding.any_of(others), *others]

    def leaf(self, variable: int, level: int) -> int:
        return self._leaves[variable][level]

    def negate(self, value: int) -> int:
        return -value

    def conjoin(self, values: list[int]) -> int:
        return self.encoding.all_of(values)

    def disjoin(self, values: list[int]) -> int:
        return self.encoding.any_of(values)

    def solve(self, goals: Iterable[int], report: Report) -> np.ndarray | None:
        """An input that makes one of the literals true."""
        from pysat.solvers import Cadical153

        goals, top = list(goals), self.encoding.top
        # The last clause makes the solver assign every variable, even one that nothing else mentions.
        with Cadical153(bootstrap_with=[*self.encoding.clauses, [top + 1]]) as solver:
            for number, goal in enumerate(goals):
                report(f"solving {len(self.encoding.clauses):,} clauses", number / len(goals))
                if solver.solve(assumptions=[goal]):
                    true = set(solver.get_model())
                    return np.array(
                        [[leaf in true for leaf in leaves].index(True) for leaves in self._leaves], np.uint8
                    )
                solver.add_clause([-goal])
        return None
