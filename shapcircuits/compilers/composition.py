"""A network's function, neuron by neuron, in any `Algebra`: truth tables, OxiDD or PySDD.

A unit's tables are the threshold matrix c[k, t] = (l_k AND c[k-1, t-1]) OR c[k-1, t] of León (2023), section 1.2,
for any weights. Each cell is kept as a canonical function and never as clauses, so nothing explodes needlessly.
"""

from __future__ import annotations

import math
import time
from dataclasses import dataclass
from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np

from shapcircuits.circuit.algebra import Algebra, Function
from shapcircuits.circuit.sources import region_function
from shapcircuits.compilers.neuron import neuron_tables
from shapcircuits.network.problem import Problem, Unit

if TYPE_CHECKING:
    from shapcircuits.runtime.child import Report

_CELLS_A_REPORT = 256  # In the first layer, where a cell is cheap. Later ones report after each.
_TRIAL_SECONDS = 2.0  # A unit's pace is believed after so long.
_OVERRUN = 1.5  # Cells get slower as their functions grow, so a forecast from the first ones is low even without this.


@dataclass(frozen=True)
class NetworkSource:
    """A problem as a `Source`. Its scores become a last layer of units, one for each pair of classes.

    It raises TimeoutError, with the seconds that it would need, once a unit plainly cannot end within `seconds`.
    """

    problem: Problem
    seconds: float = math.inf

    def class_functions(self, algebra: Algebra, report: Report) -> list[Function]:
        problem = self.problem
        pairs = list(combinations(range(len(problem.scores)), 2))
        comparisons = [problem.scores[first].beats(problem.scores[second]) for first, second in pairs]
        layers = [*problem.hidden, comparisons]
        inside = region_function(algebra, problem.region)
        composer = _Composer(algebra, report, n_units=sum(map(len, layers)), seconds=self.seconds)
        for number, layer in enumerate(layers, 1):
            composer.add_layer(layer, f"layer {number} of {len(layers)}")
            # What a unit does outside a ball would only swell the next layer's work.
            if problem.region.radius is not None:
                composer.functions = [algebra.conjoin([inside, function]) for function in composer.functions]

        # A class must win all its comparisons. The first of a pair wins a tie.
        classes = [inside] * len(problem.scores)
        for (first, second), first_wins in zip(pairs, composer.functions, strict=True):
            classes[first] = algebra.ite(first_wins, classes[first], algebra.false)
            classes[second] = algebra.ite(first_wins, algebra.false, classes[second])
        return classes


class _Composer:
    """Holds the newest layer's functions, and the mean, least and greatest depth of the variables of each."""

    def __init__(self, algebra: Algebra, report: Report, n_units: int, seconds: float) -> None:
        self._seconds = seconds
        self._algebra = algebra
        self._report = report
        self._n_units = n_units
        self._units_done = 0
        self._depths = np.array([algebra.depths[variable] for variable in range(len(algebra.order))], float)
        self._tops = self._depths
        self._bottoms = self._depths
        self._on_features = True
        self.functions: list[Function] = []

    def add_layer(self, units: list[Unit], name: str) -> None:
        functions = []
        for number, unit in enumerate(units, 1):
            functions.append(self._compose(unit, f"at unit {number} of {len(units)} in {name}"))
            self._units_done += 1
        self._depths = np.array([self._mean_depth(unit) for unit in units])
        self._tops = np.array([self._tops[unit.sources].min(initial=math.inf) for unit in units])
        self._bottoms = np.array([self._bottoms[unit.sources].max(initial=0) for unit in units])
        self.functions = functions
        self._on_features = False

    def _mean_depth(self, unit: Unit) -> float:
        return self._depths[unit.sources].mean() if len(unit.sources) else 0

    def _compose(self, unit: Unit, stage: str) -> Function:
        """A unit's function: its own diagram over its sources, with each source's function put in, from the bottom."""
        algebra = self._algebra
        top_down = np.argsort(self._depths[unit.sources], kind="stable")
        sources = unit.sources[top_down].tolist()
        sizes = [algebra.coding.sizes[source] if self._on_features else 2 for source in sources]
        steps = [row[:size] for row, size in zip(unit.table[top_down], sizes, strict=True)]
        part_done = 0.0

        def watch(*_: int) -> None:
            self._report(stage, (self._units_done + part_done) / self._n_units)

        tables = neuron_tables(steps, unit.bias, watch)
        if not tables:
            return algebra.constant(unit.bias >= 0)
        cells = [algebra.false, algebra.true]
        widths = np.array([len(table) for table in tables])
        start = time.monotonic()
        for number, table in reversed(list(enumerate(tables))):
            source = sources[number]
            self._check_pace(time.monotonic() - start, sources, widths, n_left=number + 1)
            below = cells
            cells = []
            for row in table.tolist():
                part_done += 1 / (len(tables) * len(table))
                if not self._on_features or not len(cells) % _CELLS_A_REPORT:
                    watch()
                cells.append(self._decide(source, [below[child] for child in row]))
        return cells[0]

    def _check_pace(self, spent: float, sources: list[int], widths: np.ndarray, n_left: int) -> None:
        """Stop if the cells of the first `n_left` sources would take too long, at the pace of those that are done.

        A source that lies wholly above the finished ones only puts a node on top of them, so its cells count as free.
        """
        if spent < _TRIAL_SECONDS:
            return
        is_entangled = self._bottoms[sources[:n_left]] > self._tops[sources[n_left:]].min()
        needed = spent * widths[:n_left][is_entangled].sum() / widths[n_left:].sum()
        if needed > _OVERRUN * self._seconds:
            raise TimeoutError(needed)

    def _decide(self, source: int, by_level: list[Function]) -> Function:
        """The function that equals `by_level[v]` where the source, a feature or a unit, has level v."""
        if self._on_features:
            return self._algebra.select(source, by_level)
        low, high = by_level
        return low if low is high else self._algebra.ite(self.functions[source], high, low)
