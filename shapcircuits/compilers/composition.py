"""A network's function, neuron by neuron, in any `Algebra`: truth tables, OxiDD or PySDD.

A unit's tables are the threshold matrix c[k, t] = (l_k AND c[k-1, t-1]) OR c[k-1, t] of León (2023), section 1.2,
for any weights. Each cell is kept as a canonical function and never as clauses, so nothing explodes needlessly.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np

from shapcircuits.circuit.algebra import Algebra
from shapcircuits.circuit.sources import region_function
from shapcircuits.compilers.neuron import neuron_tables
from shapcircuits.compilers.problem import Problem, Unit

if TYPE_CHECKING:
    from shapcircuits.runtime.child import Report


@dataclass(frozen=True)
class NetworkSource:
    problem: Problem

    def class_functions(self, algebra: Algebra, report: Report) -> list[Any]:
        problem = self.problem
        pairs = list(combinations(range(len(problem.scores)), 2))
        layers = [*problem.hidden, [problem.scores[first].beats(problem.scores[second]) for first, second in pairs]]
        inside = region_function(algebra, problem.region)
        composer = _Composer(algebra, report, sum(map(len, layers)))
        for number, layer in enumerate(layers, 1):
            composer.add_layer(layer, f"layer {number} of {len(layers)}")
            if problem.region.radius is not None:
                composer.functions = [algebra.conjoin([inside, function]) for function in composer.functions]
        classes = [inside] * len(problem.scores)
        for (first, second), wins in zip(pairs, composer.functions, strict=True):
            classes[first] = algebra.ite(wins, classes[first], algebra.false)
            classes[second] = algebra.ite(wins, algebra.false, classes[second])
        return classes


class _Composer:
    """Holds the newest layer's functions, and the mean depth of the variables that each depends on."""

    def __init__(self, algebra: Algebra, report: Report, total: int) -> None:
        self._algebra, self._report, self._total, self._done = algebra, report, total, 0
        self._depths = np.array([algebra.depths[variable] for variable in range(len(algebra.order))], float)
        self._on_features = True
        self.functions: list[Any] = []

    def add_layer(self, units: list[Unit], name: str) -> None:
        functions = []
        for number, unit in enumerate(units, 1):
            functions.append(self._compose(unit, f"at unit {number} of {len(units)} in {name}"))
            self._done += 1
        self._depths = np.array([self._depths[unit.sources].mean() if len(unit.sources) else 0 for unit in units])
        self.functions, self._on_features = functions, False

    def _compose(self, unit: Unit, stage: str) -> Any:
        algebra = self._algebra
        rank = np.argsort(self._depths[unit.sources], kind="stable")
        sources = unit.sources[rank].tolist()
        sizes = [algebra.coding.sizes[source] if self._on_features else 2 for source in sources]

        part = 0.0

        def watch(*_: int) -> None:
            self._report(stage, (self._done + part) / self._total)

        tables = neuron_tables(
            [row[:size] for row, size in zip(unit.table[rank], sizes, strict=True)], unit.bias, watch
        )
        cells = [algebra.false, algebra.true] if tables else [algebra.true if unit.bias >= 0 else algebra.false]
        for source, table in zip(reversed(sources), reversed(tables), strict=True):
            below, cells = cells, []
            for row in table.tolist():
                part += 1 / (len(tables) * len(table))
                if not self._on_features or not len(cells) % 256:
                    watch()
                cells.append(self._decide(source, [below[child] for child in row]))
        return cells[0]

    def _decide(self, source: int, options: list[Any]) -> Any:
        if self._on_features:
            return self._algebra.select(source, options)
        low, high = options
        return low if low is high else self._algebra.ite(self.functions[source], high, low)
