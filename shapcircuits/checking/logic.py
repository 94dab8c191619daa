"""The questions about gates alone, each written once for truth tables, decision diagrams and clauses alike."""

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Container
from functools import reduce
from itertools import accumulate, count

from shapcircuits.circuit.gates import Gates
from shapcircuits.features.regions import Region
from shapcircuits.runtime.budget import Meter
from shapcircuits.runtime.progress import progress

_GATES_BETWEEN_CHECKS = 512


class Logic(ABC):
    """Boolean functions of the variables, each as an integer. No operands make true for AND and false for OR."""

    @abstractmethod
    def leaf(self, variable: int, level: int) -> int: ...

    @abstractmethod
    def negate(self, value: int) -> int: ...

    @abstractmethod
    def conjoin(self, values: list[int]) -> int: ...

    @abstractmethod
    def disjoin(self, values: list[int]) -> int: ...

    def depth(self, variable: int) -> int:
        """Formulas are cheapest to build from the deepest variable up."""
        return variable


GateQuestion = Callable[[Logic, Meter], dict[int, int]]
"""For some gates, where that gate is at fault. The property in question holds if all of these are false everywhere."""


def roots(gates: Gates, logic: Logic, meter: Meter, at_or: Callable[[int, list[int]], None] | None = None) -> list[int]:
    """The roots' functions. `at_or` is shown each OR gate's number and operands."""
    numbers = count()  # `fold` makes one call for each gate, in order, so counting the calls numbers the gates.

    def counted(operation: Callable[..., int], watch: Callable[..., None] | None = None) -> Callable[..., int]:
        def step(*operands: int | list[int]) -> int:
            gate = next(numbers)
            if not gate % _GATES_BETWEEN_CHECKS:
                meter.reserve(0)
                update(gate)
            if watch:
                watch(gate, *operands)
            return operation(*operands)

        return step

    with progress("Reading the gates", len(gates)) as update:
        return gates.fold(
            leaf=counted(logic.leaf),
            negate=counted(logic.negate),
            conjoin=counted(logic.conjoin),
            disjoin=counted(logic.disjoin, at_or),
        )


def overlaps(gates: Gates, suspects: Container[int], logic: Logic, meter: Meter) -> dict[int, int]:
    """For each of some OR gates, where two of its children are true."""
    found = {}
    false = logic.disjoin([])

    def watch(gate: int, children: list[int]) -> None:
        if gate not in suspects:
            return
        # Where at least one, and at least two, of the children so far are true.
        once = children[0]
        twice = false
        for child in children[1:]:
            either = logic.disjoin([once, child])
            both = logic.conjoin([once, child])
            twice = logic.disjoin([twice, both])
            once = either
        if twice != false:
            found[gate] = twice

    roots(gates, logic, meter, watch)
    return found


def strays(gates: Gates, region: Region, logic: Logic, meter: Meter) -> dict[int, int]:
    """For each root, where it is true outside the region."""
    beyond = outside(region, logic, meter)
    values = [logic.conjoin([root, beyond]) for root in roots(gates, logic, meter)]
    return dict(zip(gates.roots.tolist(), values, strict=True))


def outside(region: Region, logic: Logic, meter: Meter) -> int:
    """True at the inputs that are not in the region."""
    # over[c]: among the features so far, a held one has changed, or more than c free ones have.
    radius = region.radius or 0
    over = [logic.disjoin([])] * (radius + 1)
    free = set(region.free)
    deepest_first = sorted(range(len(region.centre)), key=logic.depth, reverse=True)
    for feature in deepest_first:
        meter.reserve(0)
        changed = logic.negate(logic.leaf(feature, region.centre[feature]))
        if feature not in free:
            over = [logic.disjoin([changed, before]) for before in over]
        elif region.radius is not None:
            # over[c] becomes (changed and over[c - 1]) or over[c].
            gained = [changed, *(logic.conjoin([changed, before]) for before in over[:-1])]
            over = [logic.disjoin([now, before]) for now, before in zip(gained, over, strict=True)]
    return over[-1]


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
