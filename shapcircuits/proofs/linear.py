"""Exact linear algebra for the checker: vectors, the tableau and a box of bounds.

Each holds integers over one denominator, so that the inner loops never take a greatest common divisor.
The loops here define the results. `digits` gives the same ones faster for many long explanations.
Throughout, i counts the rows of the tableau A, and j its columns, which are the variables x. w weighs the rows.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain, compress, repeat
from math import lcm
from typing import Any, NamedTuple, TypeAlias

from gmpy2 import mpq, mpz

from shapcircuits.proofs.digits import DigitBounds, DigitMatrix, DigitRow, SparseRow, WeightedRows
from shapcircuits.runtime.budget import Meter

UPPER = "U"
LOWER = "L"

Rational: TypeAlias = Any
"""An exact number: an `int`, or gmpy2's `mpz` or `mpq`. The tests also pass Z3's reals, to prove this code."""

Limits = dict[str, list[Rational | None]]
"""For each side, one bound a variable. None is unbounded."""

_BATCH_CELLS = 2**17  # Explanations times variables: few enough that the arrays stay in the processor's cache.
# What the arrays cost, counted in products of the plain loop.
_COST_A_BATCH = 10_000
_COST_AN_EXPLANATION = 200
# What a box holds for each of its bounds, two a variable: a place in a list, and a number besides its digits.
_POINTER_BYTES = 8
_NUMBER_BYTES = 64


class Bound(NamedTuple):
    """variable <= value on the side UPPER, variable >= value on the side LOWER."""

    variable: int
    side: str
    value: Rational

    def implies(self, other: "Bound") -> bool:
        if (self.variable, self.side) != (other.variable, other.side):
            return False
        if self.side == UPPER:
            return bool(self.value <= other.value)
        return bool(self.value >= other.value)


@dataclass(frozen=True)
class SparseVector:
    """Sparse: entry `indices[i]` is `numerators[i] / denominator`."""

    indices: Sequence[int]
    numerators: Sequence[int]
    denominator: int

    @classmethod
    def of(cls, indices: Iterable[int], values: Sequence[Rational]) -> "SparseVector":
        denominator = _common_denominator(values)
        numerators = [int(value * denominator) for value in values]
        return cls(list(indices), numerators, denominator)


class Tableau:
    """The matrix A of the equations A x = 0."""

    def __init__(self, rows: Sequence[SparseVector], width: int) -> None:
        self.width = width
        self.denominator = lcm(*{row.denominator for row in rows})
        self.rows = [self._entries(row) for row in rows]
        self._mean_length = sum(map(len, self.rows)) / max(len(rows), 1)

    def _entries(self, row: SparseVector) -> SparseRow:
        factor = self.denominator // row.denominator
        return [(j, entry * factor) for j, entry in zip(row.indices, row.numerators, strict=True)]

    def combine(self, weights: SparseVector) -> tuple[list[int], int]:
        """The dense row w^T A, as numerators and their positive denominator."""
        combined = [0] * self.width
        for i, weight in zip(weights.indices, weights.numerators, strict=True):
            for j, entry in self.rows[i]:
                combined[j] += weight * entry
        return combined, weights.denominator * self.denominator

    def in_digits(self, explanations: Sequence[WeightedRows]) -> Iterator[DigitRow | None]:
        """The coefficients of each; or None, where `explained_bound` is faster or the numbers do not fit."""
        cells_each = max(self.width, len(self.rows), 1)
        size = max(_BATCH_CELLS // cells_each, 1)
        for start in range(0, len(explanations), size):
            batch = explanations[start : start + size]
            plain_cost = sum(len(each.indices) for each in batch) * self._mean_length
            cost_in_digits = _COST_A_BATCH + _COST_AN_EXPLANATION * len(batch)
            rows = None
            if plain_cost > cost_in_digits and self._digits:
                rows = self._digits.combine(batch)
            yield from rows or repeat(None, len(batch))

    @cached_property
    def _digits(self) -> DigitMatrix | None:
        return DigitMatrix.of(self.rows, self.width, self.denominator)


@dataclass
class Box:
    """The bounds in force at a node, as numerators over a denominator that grows when a new bound needs it."""

    numerators: Limits
    denominator: int
    meter: Meter
    # The upper numerators and then the lower ones, once `extreme_in_digits` has needed them.
    _digits: DigitBounds | None = field(default=None, init=False)

    @classmethod
    def of(cls, limits: Limits, meter: Meter) -> "Box":
        box = cls(limits, mpz(1), meter)
        values = chain.from_iterable(limits.values())
        denominator = _common_denominator(value for value in values if value is not None)
        box._rescale(denominator)
        return box

    def copy(self) -> "Box":
        self.meter.reserve(2 * len(self.numerators[UPPER]) * _POINTER_BYTES)
        numerators = {side: values.copy() for side, values in self.numerators.items()}
        return Box(numerators, self.denominator, self.meter)

    def is_crossed(self, variable: int) -> bool:
        upper = self.numerators[UPPER][variable]
        lower = self.numerators[LOWER][variable]
        return upper is not None and lower is not None and bool(upper < lower)

    def tighten(self, bound: Bound) -> None:
        """Intersect the box with a bound."""
        scaled = mpq(bound.value) * self.denominator
        known = self.numerators[bound.side][bound.variable]
        if known is not None:
            is_tighter = scaled < known if bound.side == UPPER else scaled > known
            if not is_tighter:
                return
        if scaled.denominator != 1:
            self._rescale(scaled.denominator)
        self.numerators[bound.side][bound.variable] = scaled.numerator
        position = bound.variable
        if bound.side != UPPER:
            position += len(self.numerators[UPPER])
        if self._digits and not self._digits.replace(position, scaled.numerator):
            self._digits = None  # The bound needs more digits, so all are cut afresh when they are next needed.

    def extreme(self, side: str, row: list[int], denominator: int) -> Rational | None:
        """The upper or lower bound of (row . x) / denominator over the box; None if there is none.

        It is met at a corner: x[j] is at its bound on this side where row[j] > 0, and on the other where row[j] < 0.
        """
        same = self.numerators[side]
        opposite = self.numerators[LOWER if side == UPPER else UPPER]
        total = 0
        for j in compress(range(len(row)), row):
            value = same[j] if row[j] > 0 else opposite[j]
            if value is None:
                return None
            total += row[j] * value
        return total * mpq(1, denominator * self.denominator)

    def extreme_in_digits(self, side: str, row: DigitRow) -> Rational | None:
        """`extreme` for a row from `Tableau.in_digits`."""
        width = len(self.numerators[UPPER])
        if self._digits is None:
            bytes_a_bound = _NUMBER_BYTES + self.denominator.bit_length() // 2
            self.meter.reserve(2 * width * bytes_a_bound)
            self._digits = DigitBounds(self.numerators[UPPER] + self.numerators[LOWER])
        last_digits = row.digits[-1]  # These carry the entries' signs.
        takes_lower = last_digits < 0 if side == UPPER else last_digits >= 0
        total = self._digits.dot(row, row.columns + width * takes_lower)
        if total is None:
            return None
        return mpq(total, row.denominator * self.denominator)

    def _rescale(self, factor: int) -> None:
        """Multiply the denominator and every numerator, into new lists. The bounds stay what they were."""
        self._digits = None
        self.denominator *= factor
        bytes_a_bound = _NUMBER_BYTES + self.denominator.bit_length() // 8
        self.meter.reserve(2 * len(self.numerators[UPPER]) * bytes_a_bound)
        rescaled: Limits = {}
        for side, values in self.numerators.items():
            rescaled[side] = [None if value is None else mpz(value * factor) for value in values]
        self.numerators = rescaled


def highest_combination(tableau: Tableau, box: Box, weights: SparseVector) -> Rational | None:
    """The upper bound of w^T A x over the box."""
    row, denominator = tableau.combine(weights)
    return box.extreme(UPPER, row, denominator)


def refutes(highest: Rational | None) -> bool:
    """The leaf test: every solution has w^T A x = 0, so an upper bound below 0 leaves none.

    This is Farkas's lemma, as in Theorem 2.1 of Desmartin et al.
    """
    return highest is not None and bool(highest < 0)


def explained_bound(tableau: Tableau, box: Box, weights: SparseVector, variable: int, side: str) -> Rational | None:
    """A bound on a variable: every solution has x[variable] = x[variable] + w^T A x."""
    row, denominator = tableau.combine(weights)
    row[variable] += denominator
    return box.extreme(side, row, denominator)


def count_wider(limits: Limits, others: Limits) -> int:
    """How many of the bounds in `limits` allow more than their counterparts in `others`."""
    count = 0
    for side in (UPPER, LOWER):
        for j, (value, other) in enumerate(zip(limits[side], others[side], strict=True)):
            if other is None:
                continue
            if value is None or not Bound(j, side, value).implies(Bound(j, side, other)):
                count += 1
    return count


def _common_denominator(values: Iterable[Rational]) -> int:
    return lcm(*{int(value.denominator) for value in values})
