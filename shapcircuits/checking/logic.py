"""The questions about gates alone, each written once for truth tables, decision diagrams and clauses alike."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Container
from itertools import count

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
