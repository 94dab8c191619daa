"""What a library can compile: anything that gives one Boolean function for each class, in an `Algebra`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Protocol

from shapcircuits.circuit.algebra import Algebra, Function

if TYPE_CHECKING:
    from shapcircuits.circuit.gates import Gates
    from shapcircuits.features.regions import Region
    from shapcircuits.runtime.child import Report

_GATES_A_REPORT = 64

_Operation = Callable[[list[Function]], Function]


class Source(Protocol):
    def class_functions(self, algebra: Algebra, report: Report) -> list[Function]:
        """For each class, the function that is true on its inputs. They are disjoint, and false outside a region."""


def region_function(algebra: Algebra, region: Region) -> Function:
    """True inside the region."""
    near = algebra.true
    if region.radius is not None:
        near = _ball_function(algebra, region, region.radius)
    deepest_first = reversed(algebra.sorted(region.held))
    held = [algebra.among(variable, [region.centre[variable]]) for variable in deepest_first]
    return algebra.conjoin([algebra.conjoin(held), near])


def _ball_function(algebra: Algebra, region: Region, radius: int) -> Function:
    """True where at most `radius` free variables differ from the centre."""
    # `within[k]` is true where at most k of the variables so far differ. The next one leaves that as it is at the
    # centre's level, and needs `within[k - 1]` at any other.
    within = [algebra.true] * (radius + 1)
    for variable in reversed(algebra.sorted(region.free)):
        levels = range(algebra.coding.sizes[variable])
        centre = region.centre[variable]
        widened = []
        for same, fewer in zip(within, [algebra.false, *within], strict=False):
            by_level = [same if level == centre else fewer for level in levels]
            widened.append(algebra.select(variable, by_level))
        within = widened
    return within[-1]


class Among(NamedTuple):
    """The condition that a variable has one of some levels."""

    variable: int
    levels: Sequence[int]


@dataclass(frozen=True)
class GateSource:
    """A circuit to compile again. With `leaves`, the leaf "variable j has level v" stands for `leaves[j][v]`."""

    gates: Gates
    region: Region
    leaves: Sequence[Sequence[Among]] | None = None

    def class_functions(self, algebra: Algebra, report: Report) -> list[Function]:
        done = 0

        def counted(operation: _Operation) -> _Operation:
            def step(operands: list[Function]) -> Function:
                nonlocal done
                done += 1
                if not done % _GATES_A_REPORT:
                    report(f"at gate {done:,} of {len(self.gates):,}", done / len(self.gates))
                return operation(operands)

            return step

        def leaf(variable: int, level: int) -> Function:
            if not self.leaves:
                return algebra.among(variable, [level])
            condition = self.leaves[variable][level]
            return algebra.among(condition.variable, condition.levels)

        functions = self.gates.fold(leaf, algebra.negate, counted(algebra.conjoin), counted(algebra.disjoin))
        if len(functions) == 1:
            functions.insert(0, algebra.negate(functions[0]))  # A lone root is class 1 of two.
        inside = region_function(algebra, self.region)
        return [algebra.conjoin([inside, function]) for function in functions]


@dataclass(frozen=True)
class Labelled:
    """Two classes in place of a source's many: class 1 is its class `label`."""

    source: Source
    label: int

    def class_functions(self, algebra: Algebra, report: Report) -> list[Function]:
        functions = self.source.class_functions(algebra, report)
        chosen = functions.pop(self.label)
        return [algebra.disjoin(functions), chosen]
