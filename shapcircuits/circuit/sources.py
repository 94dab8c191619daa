"""What a library can compile: anything that gives one Boolean function for each class, in an `Algebra`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

from shapcircuits.circuit.algebra import Algebra

if TYPE_CHECKING:
    from shapcircuits.circuit.gates import Gates
    from shapcircuits.features.regions import Region
    from shapcircuits.runtime.child import Report


class Source(Protocol):
    def class_functions(self, algebra: Algebra, report: Report) -> list[Any]:
        """For each class, the function that is true on its inputs. They are disjoint, and false outside a region."""


def region_function(algebra: Algebra, region: Region) -> Any:
    """True inside the region."""
    inside = algebra.true
    if region.radius is not None:
        within = [algebra.true] * (region.radius + 1)
        for variable in reversed(algebra.sorted(region.free)):
            levels, centre = range(algebra.coding.sizes[variable]), region.centre[variable]
            within = [
                algebra.select(variable, [same if level == centre else fewer for level in levels])
                for same, fewer in zip(within, [algebra.false, *within], strict=False)
            ]
        inside = within[-1]
    held = [algebra.among(variable, [region.centre[variable]]) for variable in reversed(algebra.sorted(region.held))]
    return algebra.conjoin([algebra.conjoin(held), inside])


@dataclass(frozen=True)
class GateSource:
    """A circuit to compile again. With `leaves`, leaf (j, v) stands for the (variable, levels) at `leaves[j][v]`."""

    gates: Gates
    region: Region
    leaves: Sequence[Sequence[tuple[int, Sequence[int]]]] | None = None

    def class_functions(self, algebra: Algebra, report: Report) -> list[Any]:
        done = 0

        def counted(operation: Callable[[Any], Any]) -> Callable[[Any], Any]:
            def step(operands: Any) -> Any:
                nonlocal done
                done += 1
                if not done % 64:
                    report(f"at gate {done:,} of {len(self.gates):,}", done / len(self.gates))
                return operation(operands)

            return step

        def leaf(variable: int, level: int) -> Any:
            return algebra.among(*(self.leaves[variable][level] if self.leaves else (variable, [level])))

        roots = self.gates.fold(leaf, algebra.negate, counted(algebra.conjoin), counted(algebra.disjoin))
        classes = roots if len(roots) > 1 else [algebra.negate(roots[0]), roots[0]]
        inside = region_function(algebra, self.region)
        return [algebra.conjoin([inside, function]) for function in classes]


@dataclass(frozen=True)
class Labelled:
    """Two classes in place of a source's many: class 1 is its class `label`."""

    source: Source
    label: int

    def class_functions(self, algebra: Algebra, report: Report) -> list[Any]:
        functions = self.source.class_functions(algebra, report)
        chosen = functions.pop(self.label)
        return [algebra.disjoin(functions), chosen]
