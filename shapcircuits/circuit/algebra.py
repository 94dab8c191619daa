"""Boolean functions of k-level variables, over any library that offers if-then-else on bits."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import accumulate
from typing import TYPE_CHECKING, Any, TypeAlias

if TYPE_CHECKING:
    import numpy as np

    from shapcircuits.circuit.diagram import Diagram

Function: TypeAlias = Any
"""A Boolean function as its library holds it: a node of OxiDD or PySDD, or a truth table in one integer."""


@dataclass(frozen=True)
class Coding:
    """Each variable as a binary number, high bit first. Numbers past the last level count as the last level.

    Bits are numbered in the order of the variables, so where all are binary, bit i is variable i.
    """

    sizes: tuple[int, ...]

    @classmethod
    def of(cls, sizes: np.ndarray) -> Coding:
        return cls(tuple(sizes.tolist()))

    @cached_property
    def _starts(self) -> list[int]:
        """The first bit of each variable, then the number of bits."""
        return [0, *accumulate((size - 1).bit_length() for size in self.sizes)]

    @property
    def n_bits(self) -> int:
        return self._starts[-1]

    def bits(self, variable: int) -> range:
        return range(self._starts[variable], self._starts[variable + 1])

    def bits_of(self, variables: Iterable[int]) -> list[int]:
        return [bit for variable in variables for bit in self.bits(variable)]


@dataclass(frozen=True)
class Algebra:
    """A library's functions: its constants, the function of each bit of a coding, and if-then-else.

    `order` lists all variables from the top down; work goes fastest when functions are built against it.
    """

    coding: Coding
    order: Sequence[int]
    false: Function
    true: Function
    bit: Callable[[int], Function]
    ite: Callable[[Function, Function, Function], Function]

    @cached_property
    def depths(self) -> dict[int, int]:
        return {variable: depth for depth, variable in enumerate(self.order)}

    def sorted(self, variables: Iterable[int]) -> list[int]:
        """These variables from the top down."""
        return sorted(variables, key=self.depths.__getitem__)

    def constant(self, truth: bool) -> Function:
        return self.true if truth else self.false

    def negate(self, function: Function) -> Function:
        return self.ite(function, self.false, self.true)

    def conjoin(self, functions: Iterable[Function]) -> Function:
        operands = list(functions) or [self.true]
        return reduce(lambda left, right: self.ite(right, left, self.false), operands)

    def disjoin(self, functions: Iterable[Function]) -> Function:
        operands = list(functions) or [self.false]
        return reduce(lambda left, right: self.ite(right, self.true, left), operands)

    def select(self, variable: int, by_level: Sequence[Function]) -> Function:
        """The function that equals `by_level[v]` where the variable has level v."""
        bits = self.coding.bits(variable)
        n_past_last = (1 << len(bits)) - len(by_level)
        options = list(by_level) + [by_level[-1]] * n_past_last
        # Neighbours differ in the lowest bit that is left, so each bit halves the options.
        for bit in map(self.bit, reversed(bits)):
            pairs = zip(options[::2], options[1::2], strict=True)
            options = [low if low is high else self.ite(bit, high, low) for low, high in pairs]
        return options[0]

    def among(self, variable: int, levels: Iterable[int]) -> Function:
        """True where the variable has one of these levels."""
        chosen = set(levels)
        size = self.coding.sizes[variable]
        return self.select(variable, [self.constant(level in chosen) for level in range(size)])

    def in_range(self, variable: int) -> Function:
        """True where the variable's number is a level, so that each level is counted once."""
        last_level = self.coding.sizes[variable] - 1
        lowest_first = map(self.bit, reversed(self.coding.bits(variable)))
        # A bit that differs from the last level's settles the comparison. An equal one leaves it to the lower bits.
        at_most = self.true
        for shift, bit in enumerate(lowest_first):
            if last_level >> shift & 1:
                at_most = self.ite(bit, at_most, self.true)
            else:
                at_most = self.ite(bit, self.false, at_most)
        return at_most

    def of_diagram(self, diagram: Diagram, terminals: Sequence[Function]) -> list[Function]:
        """The function of every node, given those of the terminals."""
        functions = list(terminals)
        for variable, _, table in diagram.layers():
            for children in table.tolist():
                by_level = [functions[child] for child in children]
                functions.append(self.select(variable, by_level))
        return functions
