"""Functions that are constant between cuts: steps, signs and quantizers, in exact fractions."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

from shapcircuits.errors import InputError, quoted

MAX_QUANTIZER_BITS = 16


class Cut(NamedTuple):
    """A number passes when it is >= `at`, or > `at` if `strict`. Cuts sort in the order in which they are passed."""

    at: Fraction
    strict: bool


_HALF = Fraction(1, 2)
# For each rounding mode, the cut from which a number is rounded to `level` rather than to the level below.
_CUT_BELOW: dict[str, Callable[[int], Cut]] = {
    "half_even": lambda level: Cut(level - _HALF, strict=level % 2 == 1),
    "floor": lambda level: Cut(Fraction(level), strict=False),
    "ceil": lambda level: Cut(Fraction(level - 1), strict=True),
}


@dataclass(frozen=True)
class Staircase:
    """The function that gives `values[k]` to a number that passes k of the `cuts`, which are sorted."""

    cuts: tuple[Cut, ...]
    values: tuple[Fraction, ...]

    @classmethod
    def step(cls, low: float | Fraction, high: float | Fraction, *, at_zero: float | Fraction) -> Staircase:
        """`low` below 0, `high` above 0, and `at_zero` at 0, which may be a third value."""
        cuts = (Cut(Fraction(0), strict=False), Cut(Fraction(0), strict=True))
        values = (Fraction(low), Fraction(at_zero), Fraction(high))
        return cls(cuts, values).simplified()

    @classmethod
    def rounding(cls, lowest: int, highest: int, mode: str = "half_even") -> Staircase:
        """Rounding to a whole number, clipped to a range."""
        if not 0 < highest - lowest < 2**MAX_QUANTIZER_BITS:
            raise InputError(f"a quantizer of signals must have 1 to {MAX_QUANTIZER_BITS} bits")
        if mode not in _CUT_BELOW:
            raise InputError(f"the rounding mode {quoted([mode])} is not one of {quoted(_CUT_BELOW)}")
        levels = range(lowest, highest + 1)
        cuts = tuple(map(_CUT_BELOW[mode], levels[1:]))
        return cls(cuts, tuple(map(Fraction, levels)))

    def __call__(self, number: Fraction) -> Fraction:
        passed = bisect_right(self.cuts, Cut(number, strict=False))
        return self.values[passed]

    def then(self, function: Callable[[Fraction], Fraction]) -> Staircase:
        """x -> function(self(x))."""
        return Staircase(self.cuts, tuple(map(function, self.values))).simplified()

    def of_affine(self, scale: Fraction, offset: Fraction) -> Staircase:
        """x -> self(scale * x + offset)."""
        if not scale:
            return Staircase((), (self(offset),)).simplified()
        # A negative scale mirrors the staircase, and a number on a cut then belongs to its other side.
        is_mirrored = scale < 0
        cuts = tuple(Cut((cut.at - offset) / scale, strict=cut.strict != is_mirrored) for cut in self.cuts)
        if is_mirrored:
            return Staircase(cuts[::-1], self.values[::-1])
        return Staircase(cuts, self.values)

    def simplified(self) -> Staircase:
        """Without the cuts that change nothing. A constant keeps one at 0, so that it is still a step."""
        kept = [number for number in range(len(self.cuts)) if self.values[number] != self.values[number + 1]]
        if not kept:
            return Staircase((Cut(Fraction(0), strict=False),), self.values[:1] * 2)
        cuts = tuple(self.cuts[number] for number in kept)
        values = (self.values[0], *(self.values[number + 1] for number in kept))
        return Staircase(cuts, values)
