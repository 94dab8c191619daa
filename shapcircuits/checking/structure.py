"""Determinism that can be read off the gates: two children that allow no common level of some variable."""

import operator
from functools import reduce
from itertools import accumulate

from shapcircuits.checking.logic import Logic, roots
from shapcircuits.circuit.gates import Gates
from shapcircuits.runtime.budget import Meter


def doubtful_gates(gates: Gates, meter: Meter) -> set[int]:
    """The OR gates whose children are not plainly disjoint. A circuit lowered from a diagram has none."""
    logic = _Excluded(gates.sizes.tolist())
    found = set()

    def watch(gate: int, children: list[int]) -> None:
        # Each child must be disjoint from the OR of those before it: their AND must be false.
        earlier_ors = accumulate(children, operator.and_)
        ands = (earlier | child for earlier, child in zip(earlier_ors, children[1:], strict=False))
        if not all(map(logic.is_false, ands)):
            found.add(gate)

    roots(gates, logic, meter, watch)
    return found


class _Excluded(Logic):
    """A gate as some literals that none of its models has: one bit a level, and a spare bit after each variable.

    An AND excludes what any child does, and an OR what all do. Of a NOT nothing is known.
    """

    def __init__(self, sizes: list[int]) -> None:
        self._sizes = sizes
        self._starts = [0, *accumulate(size + 1 for size in sizes)]
        self._firsts = sum(1 << start for start in self._starts[:-1])
        self._spares = sum(1 << (start - 1) for start in self._starts[1:])

    def is_false(self, excluded: int) -> bool:
        """Whether all levels of some variable are excluded: only then does adding 1 carry into its spare bit."""
        return bool((excluded + self._firsts) & self._spares)

    def leaf(self, variable: int, level: int) -> int:
        all_levels = (1 << self._sizes[variable]) - 1
        other_levels = all_levels - (1 << level)
        return other_levels << self._starts[variable]

    def negate(self, value: int) -> int:
        return 0

    def conjoin(self, values: list[int]) -> int:
        return reduce(operator.or_, values, 0)

    def disjoin(self, values: list[int]) -> int:
        if not values:
            return self._spares - self._firsts  # Every level of every variable.
        return reduce(operator.and_, values)
