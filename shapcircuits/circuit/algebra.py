"""Boolean functions of k-level variables, over any library that offers if-then-else on bits."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import accumulate
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from shapcircuits.circuit.diagram import Diagram


@dataclass(frozen=True)
class Coding:
    """Each variable as a binary number, high bit first. Numbers past the last level count as the last level.

    Bits are numbered in the order of the variables, so where all are binary, bit i is variable i.
    """

    sizes: tuple[int, ...]

    @cached_property
    def _starts(self) -> list[int]:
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
    false: Any
    true: Any
    bit: Callable[[int], Any]
    ite: Callable[[Any, Any, Any], Any]

    @cached_property
    def depths(self) -> dict[int, int]:
        return {variable: depth for depth, variable in enumerate(self.order)}

    def sorted(self, variables: Iterable[int]) -> list[int]:
        return sorted(variables, key=self.depths.__getitem__)

    def negate(self, function: Any) -> Any:
        return self.ite(function, self.false, self.true)

    def conjoin(self, functions: Iterable[Any]) -> Any:
        return reduce(lambda left, right: self.ite(right, left, self.false), list(functions) or [self.true])

    def disjoin(self, functions: Iterable[Any]) -> Any:
        return reduce(lambda left, right: self.ite(right, self.true, left), list(functions) or [self.false])

    def select(self, variable: int, by_level: Sequence[Any]) -> Any:
        """The function that equals `by_level[v]` where the variable has level v."""
        bits = self.coding.bits(variable)
        options = [*by_level, *[by_level[-1]] * ((1 << len(bits)) - len(by_level))]
        for bit in map(self.bit, reversed(bits)):
            pairs = zip(options[::2], options[1::2], strict=True)
            options = [low if low is high else self.ite(bit, high, low) for low, high in pairs]
        return options[0]

    def among(self, variable: int, levels: Iterable[int]) -> Any:
        """True where the variable has one of these levels."""
        chosen = set(levels)
        size = self.coding.sizes[variable]
        return self.select(variable, [self.true if level in chosen else self.false for level in range(size)])

    def in_range(self, variable: int) -> Any:
        """True where the variable's number is a level, so that each level is counted once."""
        last, result = self.coding.sizes[variable] - 1, self.true
        for shift, bit in enumerate(map(self.bit, reversed(self.coding.bits(variable)))):
            result = self.ite(bit, result, self.true) if last >> shift & 1 else self.ite(bit, self.false, result)
        return result

    def of_diagram(self, diagram: Diagram, terminals: Sequence[Any]) -> list[Any]:
        """The function of every node, given those of the terminals."""
        functions = list(terminals)
        for variable, _, table in diagram.layers():
            functions += [self.select(variable, [functions[child] for child in row]) for row in table.tolist()]
        return functions
