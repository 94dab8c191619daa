"""A free feature as Boolean variables of a CP-SAT model."""

from __future__ import annotations

import operator
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from ortools.sat.python.cp_model import CpModel, CpSolver, IntVar, LinearExpr


class Linear(NamedTuple):
    """`constant` plus the sum of each variable times its weight."""

    variables: list[IntVar]
    weights: list[int]
    constant: int

    @property
    def expression(self) -> LinearExpr:
        return LinearExpr.weighted_sum(self.variables, self.weights) + self.constant

    @property
    def reach(self) -> int:
        """No part of the sum is larger in size, if the variables are Booleans."""
        return sum(map(abs, self.weights)) + abs(self.constant)

    def minus(self, other: Linear) -> Linear:
        negated = other.each(operator.neg)
        return Linear(
            self.variables + negated.variables, self.weights + negated.weights, self.constant - other.constant
        )

    def each(self, function: Callable[[int], int]) -> Linear:
        """The sum with each of its numbers passed through the function."""
        return Linear(self.variables, list(map(function, self.weights)), function(self.constant))


class Variable:
    """A feature's level. Ordered levels get a Boolean for each cut that is used, and others one for each level."""

    def __init__(self, model: CpModel, size: int, *, is_ordered: bool) -> None:
        self._model = model
        self._size = size
        self._at_least: dict[int, IntVar] = {}  # if ordered, by cut: true where the level is the cut or more
        self._at: list[IntVar] = []  # if not, by level
        self._sets: dict[tuple[bool, ...], IntVar] = {}
        if not is_ordered:
            self._at = [model.new_bool_var("") for _ in range(size)]
            model.add_exactly_one(self._at)

    def value_of(self, table: list[int]) -> Linear:
        """The entry of `table` at the feature's level."""
        values = set(table)
        if len(values) != 2 or self._size == 2:
            return self._spelt_out(table)
        # A test. Units share its one Boolean, so what the solver learns about it serves all of them.
        first = table[0]
        (other,) = values - {first}
        test = self._among(tuple(value == other for value in table))
        return Linear(variables=[test], weights=[other - first], constant=first)

    def differs_from(self, level: int) -> LinearExpr:
        """0 at this level, and 1 at any other."""
        return self.value_of([int(other != level) for other in range(self._size)]).expression

    def close(self) -> None:
        """Tie the cuts to each other. Call it once all of them have been asked for."""
        for lower, higher in pairwise(sorted(self._at_least)):
            self._model.add_implication(self._at_least[higher], self._at_least[lower])

    def level(self, solver: CpSolver, near: int) -> int:
        """The solution's level. Where the cuts leave a choice, it is the nearest to `near`."""
        if self._at:
            return next(level for level, chosen in enumerate(self._at) if solver.boolean_value(chosen))
        reached = {cut for cut, variable in self._at_least.items() if solver.boolean_value(variable)}
        lowest = max(reached, default=0)
        highest = min(self._at_least.keys() - reached, default=self._size) - 1
        return int(np.clip(near, lowest, highest))

    def _among(self, members: tuple[bool, ...]) -> IntVar:
        """A Boolean that is true at the levels where `members` is."""
        if members not in self._sets:
            linear = self._spelt_out(list(map(int, members)))
            if linear.weights == [1] and not linear.constant:  # One of the Booleans says just that.
                self._sets[members] = linear.variables[0]
            else:
                self._sets[members] = self._model.new_bool_var("")
                self._model.add(linear.expression == self._sets[members])
        return self._sets[members]

    def _spelt_out(self, table: list[int]) -> Linear:
        """The table's entry in terms of the feature's own Booleans."""
        return self._by_levels(table) if self._at else self._by_cuts(table)

    def _by_levels(self, table: list[int]) -> Linear:
        """The commonest entry, and a term for each level that differs from it."""
        commonest = max(sorted(set(table)), key=table.count)
        levels = [level for level, value in enumerate(table) if value != commonest]
        return Linear(
            variables=[self._at[level] for level in levels],
            weights=[table[level] - commonest for level in levels],
            constant=commonest,
        )

    def _by_cuts(self, table: list[int]) -> Linear:
        """The first entry, and a term for each cut at which the table steps."""
        cuts = [cut for cut in range(1, self._size) if table[cut] != table[cut - 1]]
        for cut in cuts:
            if cut not in self._at_least:
                self._at_least[cut] = self._model.new_bool_var("")
        return Linear(
            variables=[self._at_least[cut] for cut in cuts],
            weights=[table[cut] - table[cut - 1] for cut in cuts],
            constant=table[0],
        )
