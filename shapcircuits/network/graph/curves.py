"""Rising curves, each of which can move a staircase's cuts from behind it to before it."""

from __future__ import annotations

import math
from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

from shapcircuits.errors import InputError
from shapcircuits.network.staircase import CUT_BELOW, Cut, Staircase

_LARGEST_EXPONENT = 700  # `math.exp` raises an error a little above this.
_ROUNDINGS: dict[str, Callable[[float], int]] = {"half_even": round, "floor": math.floor, "ceil": math.ceil}


class SmoothCurve(NamedTuple):
    """A curve that rises from one limit to another, and reaches neither. Its cuts move by `inverse`, in floats."""

    function: Callable[[float], float]
    inverse: Callable[[Fraction], float]

    def __call__(self, number: float) -> float:
        return self.function(float(number))

    def before(self, staircase: Staircase) -> Staircase:
        low = self(-math.inf)
        high = self(math.inf)
        if any(cut in ((low, True), (high, False)) for cut in staircase.cuts):
            raise InputError("it cuts a curve at its very end, which only a rounded float reaches; move the cut inside")
        n_passed = sum(cut.at <= low for cut in staircase.cuts)
        inside = [cut for cut in staircase.cuts if low < cut.at < high]
        try:
            cuts = [cut._replace(at=Fraction(self.inverse(cut.at))) for cut in inside]
        except (ArithmeticError, ValueError) as error:
            raise InputError("it cuts a curve too near its end for floats; move the cut inside") from error
        return Staircase.of(cuts, staircase.values[n_passed : n_passed + len(cuts) + 1])


class RoundingCurve(NamedTuple):
    """Rounding to a whole number. It has no end of steps, so it is a staircase only between two bounds."""

    mode: str

    def __call__(self, number: float) -> float:
        return number if abs(number) == math.inf else _ROUNDINGS[self.mode](number)

    def before(self, staircase: Staircase) -> Staircase:
        least_passing = [math.floor(cut.at) + 1 if cut.strict else math.ceil(cut.at) for cut in staircase.cuts]
        return Staircase.of(list(map(CUT_BELOW[self.mode], least_passing)), staircase.values)


def before_square(staircase: Staircase) -> Staircase:
    """x -> staircase(x * x)."""
    n_passed = sum(cut <= Cut(Fraction(0), strict=False) for cut in staircase.cuts)
    above = [cut._replace(at=_root(cut.at)) for cut in staircase.cuts[n_passed:]]
    below = [Cut(-cut.at, strict=not cut.strict) for cut in reversed(above)]
    values = staircase.values[n_passed:]
    return Staircase.of([*below, *above], (*values[:0:-1], *values))


def _root(square: Fraction) -> Fraction:
    """Exact if it is rational, and otherwise to over 100 bits."""
    spare = 2**100
    return Fraction(math.isqrt(square.numerator * square.denominator * spare**2), square.denominator * spare)


def _expm1(number: float) -> float:
    return math.expm1(number) if number < _LARGEST_EXPONENT else math.inf


def _softplus(number: float) -> float:
    return max(number, 0) + math.log1p(math.exp(-abs(number)))


def _softsign(number: float) -> float:
    return math.copysign(1, number) if math.isinf(number) else number / (1 + abs(number))


TANH = SmoothCurve(math.tanh, math.atanh)
SOFTSIGN = SmoothCurve(_softsign, lambda value: float(value / (1 - abs(value))))
SIGMOID = SmoothCurve(lambda number: math.exp(-_softplus(-number)), lambda value: math.log(value / (1 - value)))
EXPM1 = SmoothCurve(_expm1, math.log1p)
SOFTPLUS = SmoothCurve(_softplus, lambda value: value + math.log(-math.expm1(-value)))
