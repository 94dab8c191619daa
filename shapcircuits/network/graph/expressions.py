"""Exact formulas in one number x: polynomials in x, and in rising curves of such formulas.

Equal terms cancel, whatever curves they hold. So `tanh(x) + (1 - tanh(x))` is 1, though tanh has no exact value.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple, Protocol, TypeAlias

from shapcircuits.errors import InputError
from shapcircuits.network.layer import check_length, longest
from shapcircuits.network.staircase import Staircase

_MOST_TERMS = 32
_MOST_DEGREE = 8
_MOST_DEPTH = 24
_TOO_LONG = "its formula is too long to be read exactly"


class RisingCurve(Protocol):
    """A function that never falls."""

    def __call__(self, number: float) -> float:
        """Its value, or its limit at an infinite number."""

    def before(self, staircase: Staircase) -> Staircase:
        """x -> staircase(self(x))."""


class Atom(NamedTuple):
    """`curve(argument)`, or x itself if it has neither. `depth` counts the curves within each other."""

    curve: RisingCurve | None = None
    argument: Expression | None = None
    depth: int = 0


Monomial: TypeAlias = frozenset[tuple[Atom, int]]
"""A product of atoms, each with its power."""

_ONE: Monomial = frozenset()


@dataclass(frozen=True)
class Expression:
    """A sum of monomials, each with its factor. It is never constant: arithmetic then gives a `Fraction`."""

    terms: frozenset[tuple[Monomial, Fraction]]

    @classmethod
    def of(cls, atom: Atom) -> Expression:
        return cls(frozenset({(frozenset({(atom, 1)}), Fraction(1))}))

    def __add__(self, other: Piece) -> Piece:
        factors = defaultdict(Fraction, self.terms)
        for monomial, factor in _terms(other):
            factors[monomial] += factor
        return _piece(factors)

    def __mul__(self, other: Piece) -> Piece:
        factors: dict[Monomial, Fraction] = defaultdict(Fraction)
        for monomial, factor in self.terms:
            for other_monomial, other_factor in _terms(other):
                factors[_product(monomial, other_monomial)] += factor * other_factor
        return _piece(factors)

    __radd__ = __add__
    __rmul__ = __mul__

    @property
    def atoms(self) -> set[Atom]:
        return {atom for monomial, _ in self.terms for atom, _ in monomial}

    def all_atoms(self) -> Iterator[Atom]:
        """Its atoms, each after those within it."""
        for atom in self.atoms:
            if atom.argument is not None:
                yield from atom.argument.all_atoms()
            yield atom

    def factors(self) -> list[Fraction]:
        """For an expression of one atom, the factor of each of its powers from 0 up."""
        by_power = {sum(power for _, power in monomial): factor for monomial, factor in self.terms}
        return [by_power.get(power, Fraction(0)) for power in range(max(by_power) + 1)]


Piece: TypeAlias = Fraction | Expression

X_ATOM = Atom()
X = Expression.of(X_ATOM)


def curved(curve: RisingCurve, piece: Piece) -> Piece:
    """`curve(piece)`. Of a constant, that is a constant: rounded as a float, unless the curve keeps it exact."""
    if isinstance(piece, Fraction):
        return _constant(curve, piece)
    depth = 1 + max(atom.depth for atom in piece.atoms)
    if depth > _MOST_DEPTH:
        raise InputError(_TOO_LONG)
    return Expression.of(Atom(curve, piece, depth))


def substituted(piece: Piece, old: Atom, new: Piece) -> Piece:
    """The piece with `new` wherever it has `old`."""
    if isinstance(piece, Fraction):
        return piece
    total: Piece = Fraction(0)
    for monomial, factor in piece.terms:
        term: Piece = factor
        for atom, power in monomial:
            value = _substituted_atom(atom, old, new)
            for _ in range(power):
                term = term * value
        total = total + term
    return total


def _substituted_atom(atom: Atom, old: Atom, new: Piece) -> Piece:
    if atom == old:
        return new
    if atom.curve is None or atom.argument is None:
        return X
    return curved(atom.curve, substituted(atom.argument, old, new))


def bounds(expression: Expression, low: float, high: float) -> tuple[float, float]:
    """About the least and the largest value for x from `low` to `high`. Either may be infinite."""
    least = 0.0
    most = 0.0
    for monomial, factor in expression.terms:
        ends = [_float(factor)] * 2
        for atom, power in monomial:
            own = (low, high) if atom.argument is None else bounds(atom.argument, low, high)
            own_ends = own if atom.curve is None else list(map(atom.curve, own))
            for _ in range(power):
                products = [end * other if end and other else 0.0 for end in ends for other in own_ends]
                ends = [min(products), max(products)]
        least += ends[0]
        most += ends[1]
    return least, most


def _constant(curve: RisingCurve, number: Fraction) -> Fraction:
    try:
        return Fraction(curve(number))  # type: ignore[arg-type]
    except (OverflowError, ValueError) as error:
        raise InputError("it gives a number that is not finite") from error


def _float(number: Fraction) -> float:
    try:
        return float(number)
    except OverflowError:
        return math.inf if number > 0 else -math.inf


def _terms(piece: Piece) -> frozenset[tuple[Monomial, Fraction]] | list[tuple[Monomial, Fraction]]:
    return piece.terms if isinstance(piece, Expression) else [(_ONE, piece)]


def _product(first: Monomial, second: Monomial) -> Monomial:
    if not second:
        return first
    powers = Counter(dict(first)) + Counter(dict(second))
    if powers.total() > _MOST_DEGREE:
        raise InputError(_TOO_LONG)
    return frozenset(powers.items())


def _piece(factors: Mapping[Monomial, Fraction]) -> Piece:
    kept = {monomial: factor for monomial, factor in factors.items() if factor}
    if not any(kept):  # Only the empty product is left.
        return kept.get(_ONE, Fraction(0))
    if len(kept) > _MOST_TERMS:
        raise InputError(_TOO_LONG)
    check_length(longest(kept.values()))
    return Expression(frozenset(kept.items()))
