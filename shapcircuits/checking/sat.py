"""The same searches as SAT problems, solved by CaDiCaL in a child process that the budget can stop."""

import math
from itertools import combinations

import numpy as np

from shapcircuits.checking.claim import Claim
from shapcircuits.checking.logic import GateQuestion, Logic, outside, roots
from shapcircuits.features.encoder import Encoder
from shapcircuits.features.regions import Region
from shapcircuits.network.counters import CounterEncoding
from shapcircuits.runtime.budget import Budget, Meter
from shapcircuits.runtime.child import Report, run_in_child

# The parent process enforces the budget.
_UNLIMITED = Budget(math.inf, math.inf)


def find_difference(claim: Claim, meter: Meter) -> np.ndarray | None:
    """An input of the region at which a root disagrees with the network, or None if there is none."""
    return run_in_child(_solve_miter, (claim,), meter, "Solving the miter")


def find_fault(sizes: np.ndarray, question: GateQuestion, meter: Meter) -> np.ndarray | None:
    """An input at which some gate is at fault, or None if there is none."""
    return run_in_child(_solve_question, (sizes.tolist(), question), meter, "Solving")


def _solve_question(sizes: list[int], question: GateQuestion, report: Report) -> np.ndarray | None:
    meter = Meter(_UNLIMITED)
    everywhere = Region.around([0] * len(sizes), range(len(sizes)))
    logic = _Clauses(sizes, everywhere, meter)
    faults = question(logic, meter)
    return logic.solve(list(faults.values()), report)


def _solve_miter(claim: Claim, report: Report) -> np.ndarray | None:
    """A miter feeds the gates and the network the same input, and asks for one at which their outputs differ."""
    meter = Meter(_UNLIMITED)
    logic = _Clauses(claim.gates.sizes.tolist(), claim.region, meter)
    classes = logic.encoding.classes(claim.layers, _input_bits(claim.encoder, logic))
    logic.encoding.clauses.append([-outside(claim.region, logic, meter)])
    differences = []
    for root, wanted in zip(roots(claim.gates, logic, meter), claim.wanted, strict=True):
        due = classes[wanted]
        differences.append(logic.conjoin([root, -due]))
        differences.append(logic.conjoin([-root, due]))
    return logic.solve(differences, report)


def _input_bits(encoder: Encoder, logic: Logic) -> list[int]:
    """The function of each input bit of the network: its feature has one of the levels that set it."""
    bits = [0] * encoder.n_bits
    for variable, (feature, inputs) in enumerate(zip(encoder, encoder.inputs, strict=True)):
        for position, by_level in zip(inputs.tolist(), feature.code.T, strict=True):
            levels = np.flatnonzero(by_level).tolist()
            bits[position] = logic.disjoin([logic.leaf(variable, level) for level in levels])
    return bits


class _Clauses(Logic):
    """A function as a literal that is defined to equal it. The region's held features are constants."""

    def __init__(self, sizes: list[int], region: Region, meter: Meter) -> None:
        self.encoding = CounterEncoding(0, meter)
        true = self.encoding.true
        self._leaves = [
            [true if level == centre else -true for level in range(size)]
            for size, centre in zip(sizes, region.centre, strict=True)
        ]
        for variable in region.free:
            self._leaves[variable] = self._exactly_one(sizes[variable])

    def _exactly_one(self, size: int) -> list[int]:
        """A literal for each level. At most one of the later levels is true, and level 0 stands for none of them."""
        later = [self.encoding.fresh() for _ in range(size - 1)]
        self.encoding.clauses += [[-first, -second] for first, second in combinations(later, 2)]
        return [-self.encoding.any_of(later), *later]

    def leaf(self, variable: int, level: int) -> int:
        return self._leaves[variable][level]

    def negate(self, value: int) -> int:
        return -value

    def conjoin(self, values: list[int]) -> int:
        return self.encoding.all_of(values)

    def disjoin(self, values: list[int]) -> int:
        return self.encoding.any_of(values)

    def solve(self, goals: list[int], report: Report) -> np.ndarray | None:
        """An input that makes one of the literals true."""
        from pysat.solvers import Cadical153

        # This clause makes the solver assign every variable, even one that nothing else mentions.
        past_the_top = [self.encoding.top + 1]
        with Cadical153(bootstrap_with=[*self.encoding.clauses, past_the_top]) as solver:
            for number, goal in enumerate(goals):
                report(f"solving {len(self.encoding.clauses):,} clauses", number / len(goals))
                if solver.solve(assumptions=[goal]):
                    return self._levels(set(solver.get_model()))
                solver.add_clause([-goal])  # It was just proved, and may help with the next goals.
        return None

    def _levels(self, true_literals: set[int]) -> np.ndarray:
        """The input that a solution stands for."""
        levels = []
        for leaves in self._leaves:
            is_true = [leaf in true_literals for leaf in leaves]
            levels.append(is_true.index(True))
        return np.array(levels, np.uint8)
