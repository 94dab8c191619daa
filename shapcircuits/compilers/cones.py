"""Each last hidden unit with all that it reads, as a small problem of its own; and the diagrams of such problems."""

from __future__ import annotations

import hashlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from shapcircuits.circuit.diagram import Diagram
from shapcircuits.circuit.roots import BIT_GROUPS, Scope, merged_levels
from shapcircuits.compilers.diagram import obdd
from shapcircuits.compilers.diagram.size import refuse_wide_frontier
from shapcircuits.errors import BudgetError
from shapcircuits.features.regions import Region
from shapcircuits.network.network import Network
from shapcircuits.network.outputs import hidden_layers
from shapcircuits.network.problem import Problem, Unit, as_units, without_constants
from shapcircuits.runtime.budget import Meter
from shapcircuits.runtime.progress import progress

WIDEST_FRONTIER = 32  # Bits. Every unit must compile, so none may be near the limit.
# If one unit takes this many times its even share of the time, the rest would not fit either.
_PATIENCE = 4
_LEAST_SECONDS = 10  # The largest unit comes first, and may take far longer than the rest.


class UnitCone(NamedTuple):
    """A problem over the variables of a scope, whose class is 1 where the unit fires."""

    problem: Problem
    scope: Scope

    @property
    def key(self) -> bytes:
        """Equal for cones of one shape, such as a convolution's, or the wide units that need two tests of five."""
        problem = self.problem
        widths = [len(layer) for layer in problem.hidden]
        outline = widths, problem.sizes.tolist(), problem.region.centre
        parts = [repr(outline).encode()]
        for layer in problem.hidden:
            for unit in layer:
                parts.append(f"{unit.bias} {len(unit.sources)}".encode())
                parts.append(unit.sources.tobytes())
                parts.append(_bytes_of(unit.table))
        return hashlib.sha256(b";".join(parts)).digest()


def _bytes_of(table: np.ndarray) -> bytes:
    if table.dtype == object:  # Its own bytes are the addresses of Python's integers.
        return repr(table.tolist()).encode()
    return table.tobytes()


class HiddenUnits:
    """A network's hidden units in a subcube: the `last` layer's, and the `earlier` layers."""

    def __init__(self, network: Network, region: Region, meter: Meter) -> None:
        layers = as_units(hidden_layers(network), network.encoder, region)
        *self.earlier, self.last = without_constants(layers, region, meter)
        self._sizes = network.encoder.sizes
        self._region = region

    def constant(self, number: int) -> bool | None:
        """Whether a last unit always fires or never does; None if its bounds leave that open."""
        low, high = self.last[number].bounds()
        return None if low < 0 <= high else low >= 0

    def cone(self, number: int, meter: Meter) -> UnitCone:
        """That of a last unit which is no constant."""
        layers = [*self.earlier, [self.last[number]]]
        problem, features = Problem.of_unit(layers, self._sizes, self._region, meter)
        if (problem.sizes == 2).all():
            return UnitCone(problem, Scope(features, [BIT_GROUPS] * len(features)))
        return _with_merged_levels(problem, features)


def _with_merged_levels(problem: Problem, features: np.ndarray) -> UnitCone:
    """Levels that add the same to every first-layer unit become one. They are numbered by what they add."""
    first, *later = problem.hidden
    steps = defaultdict(list)
    for unit in first:
        for variable, by_level in zip(unit.sources.tolist(), unit.table.tolist(), strict=True):
            steps[variable].append(by_level[: problem.sizes[variable]])
    scope = Scope(features, [merged_levels(zip(*steps[variable], strict=True)) for variable in range(len(features))])
    sizes = scope.sizes
    merged = [_on_scope(unit, scope, int(sizes.max())) for unit in first]
    cube = Region.around([0] * len(features), range(len(features)))
    return UnitCone(replace(problem, sizes=sizes, region=cube, hidden=[merged, *later]), scope)


def _on_scope(unit: Unit, scope: Scope, most_levels: int) -> Unit:
    """A first-layer unit over merged levels, of which the first adds 0."""
    table = np.zeros((len(unit.sources), most_levels), unit.table.dtype)
    bias = unit.bias
    for line, variable in enumerate(unit.sources.tolist()):
        groups = scope.groups[variable]
        steps = unit.table[line, : len(groups)]
        at_first = steps[groups.argmin()]
        table[line, groups] = steps - at_first
        bias += int(at_first)
    return Unit(unit.sources, table, bias)


def distinct_problems(cones: Sequence[UnitCone]) -> tuple[list[Problem], list[int]]:
    """A problem for each shape, and each cone's place among them. The largest come first, so as to fail early."""
    keys = [cone.key for cone in cones]
    problems = {key: cone.problem for key, cone in zip(keys, cones, strict=True)}
    ranked = sorted(problems, key=lambda key: -len(problems[key].sizes))
    places = {key: place for place, key in enumerate(ranked)}
    return [problems[key] for key in ranked], [places[key] for key in keys]


def diagrams_of(problems: Sequence[Problem], meter: Meter, method: str | None = None) -> Iterator[Diagram]:
    """By default, each by the method that suits it."""
    with progress("Compiling the units", len(problems)) as update:
        for done, problem in enumerate(problems):
            update(done)
            left = len(problems) - done
            share = max(_PATIENCE / left, _LEAST_SECONDS / meter.budget.seconds)
            with meter.share(share):
                try:
                    diagram = _diagram_of(problem, method or obdd.best_method(problem), meter)
                except BudgetError as error:
                    if meter.seconds_left > 0:  # It was not time that ran out.
                        raise
                    reason = f"the time budget of {meter.budget.seconds:g} s is too short for {left:,} more such units"
                    raise meter.exceeded(reason) from error
            yield diagram


def _diagram_of(problem: Problem, method: str, meter: Meter) -> Diagram:
    if method == "apply":
        refuse_wide_frontier(problem, WIDEST_FRONTIER, meter)
    return obdd.to_diagram(problem, method, meter)[0]
