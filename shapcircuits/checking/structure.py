"""Determinism that can be read off the gates: two children that allow no common level of some variable."""

import operator
from functools import reduce
from itertools import accumulate

from shapcircuits.checking.logic import Logic, roots
from shapcircuits.circuit.gates import Gates
from shapcircuits.runtime.budget import Meter


def doubtful_gates(gates: Gates, meter: Meter) -> set[int]:
    """The OR gates whose children are not plainly disjoint. A circuit lowered from a diagram has none."""
    logic, found = _Excluded(gates.sizes.tolist()), set()

    def watch(gate: int, children: list[int]) -> None:
        before = accumulate(children, operator.and_)
        if not all(logic.is_false(union | child) for union, child in zip(before, children[1:], strict=False)):
            found.add(gate)

    roots(gates, logic, meter, watch)
    return found


class _Excluded(Logic):
    """A gate as some literals that none of its models has: one bit a level, and a spare bit after each variable."""

    def __init__(self, sizes: list[int]) -> None:
        self._sizes, self._starts = sizes, [0, *accumulate(size + 1 for size in sizes)]
        self._firsts = sum(1 << start for start in self._starts[:-1])
        self._spares = sum(1 << (start - 1) for start in self._starts[1:])

    def is_false(self, excluded: int) -> bool:
        """Whether all levels of some variable are excluded: only then does adding 1 carry into its spare bit."""
        return bool((excluded + self._firsts) & self._spares)

    def leaf(self, variable: int, level: int) -> int:
        return ((1 << self._sizes[variable]) - 1 - (1 << level)) << self._starts[variable]

    def negate(self, value: int) -> int:
        return 0

    def conjoin(self, values: list[int]) -> int:
        return reduce(operator.or_, values, 0)

    def disjoin(self, values: list[int]) -> int:
        return reduce(operator.and_, values) if values else self._spares - self._firsts
