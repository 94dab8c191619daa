"""Functions that are constant between cuts: steps, signs and quantizers, in exact fractions."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from shapcircuits.errors import InputError, quoted

MAX_QUANTIZER_BITS = 16
MAX_CUTS = 500_000


class Cut(NamedTuple):
    """A number passes when it is >= `at`, or > `at` if `strict`. Cuts sort in the order in which they are passed."""

    at: Fraction
    strict: bool


_HALF = Fraction(1, 2)
# For each rounding mode, the cut from which a number is rounded to `level` rather than to the level below.
CUT_BELOW: dict[str, Callable[[int], Cut]] = {
    "half_even": lambda level: Cut(level - _HALF, strict=level % 2 == 1),
    "floor": lambda level: Cut(Fraction(level), strict=False),
    "ceil": lambda level: Cut(Fraction(level - 1), strict=True),
}


@dataclass(frozen=True)
class Staircase:
    """The function that gives `values[k]` to a number that passes k of the `cuts`, which are sorted.

    The cuts are exact. `arithmetic` is what a library does to a number in floats before it compares it.
    """

    cuts: tuple[Cut, ...]
    values: tuple[Fraction, ...]
    arithmetic: tuple[tuple[np.ufunc, Fraction], ...] = field(default=(), compare=False)

    @classmethod
    def of(cls, cuts: Sequence[Cut], values: Sequence[Fraction]) -> Staircase:
        """A staircase that may have no cut."""
        return cls(tuple(cuts), tuple(values)) if cuts else cls.constant(values[0])

    @classmethod
    def step(cls, low: float | Fraction, high: float | Fraction, *, at_zero: float | Fraction) -> Staircase:
        """`low` below 0, `high` above 0, and `at_zero` at 0, which may be a third value."""
        cuts = (Cut(Fraction(0), strict=False), Cut(Fraction(0), strict=True))
        values = (Fraction(low), Fraction(at_zero), Fraction(high))
        return cls(cuts, values).simplified()

    @classmethod
    def constant(cls, value: Fraction) -> Staircase:
        """One value everywhere. It has a cut at 0, so that it is still a step."""
        return cls((Cut(Fraction(0), strict=False),), (value, value))

    @classmethod
    def rounding(cls, lowest: int, highest: int, mode: str = "half_even") -> Staircase:
        """Rounding to a whole number, clipped to a range."""
        if not 0 < highest - lowest < 2**MAX_QUANTIZER_BITS:
            raise InputError(f"a quantizer of signals must have 1 to {MAX_QUANTIZER_BITS} bits")
        if mode not in CUT_BELOW:
            raise InputError(f"the rounding mode {quoted([mode])} is not one of {quoted(CUT_BELOW)}")
        return cls.rounding_steps(lowest, highest, mode)

    @classmethod
    def rounding_steps(cls, lowest: int, highest: int, mode: str) -> Staircase:
        """`rounding`, for arguments that need no check."""
        levels = range(lowest, highest + 1)
        cuts = tuple(map(CUT_BELOW[mode], levels[1:]))
        return cls(cuts, tuple(map(Fraction, levels)))

    def __call__(self, number: Fraction) -> Fraction:
        passed = bisect_right(self.cuts, Cut(number, strict=False))
        return self.values[passed]

    @property
    def is_constant(self) -> bool:
        return all(value == self.values[0] for value in self.values)

    def then(self, function: Callable[[Fraction], Fraction]) -> Staircase:
        """x -> function(self(x))."""
        return replace(self, values=tuple(map(function, self.values))).simplified()

    def of_affine(self, scale: Fraction, offset: Fraction) -> Staircase:
        """x -> self(scale * x + offset)."""
        if not scale:
            return Staircase.constant(self(offset))
        # A negative scale mirrors the staircase, and a number on a cut then belongs to its other side.
        is_mirrored = scale < 0
        cuts = tuple(Cut((cut.at - offset) / scale, strict=cut.strict != is_mirrored) for cut in self.cuts)
        if is_mirrored:
            return Staircase(cuts[::-1], self.values[::-1])
        return Staircase(cuts, self.values)

    def after(self, *arithmetic: tuple[np.ufunc, Fraction]) -> Staircase:
        """x -> self(x after these operations), each of which adds a number, or multiplies or divides by a positive."""
        return replace(self.of_affine(*_scale_and_offset(arithmetic)), arithmetic=arithmetic)

    def compared_cuts(self) -> tuple[Cut, ...]:
        """The cuts that the library compares a number with, once it has done its arithmetic."""
        if not self.arithmetic:
            return self.cuts
        scale, offset = _scale_and_offset(self.arithmetic)
        return tuple(Cut(scale * cut.at + offset, cut.strict) for cut in self.cuts)

    def simplified(self) -> Staircase:
        """Without the cuts that change nothing."""
        kept = [number for number in range(len(self.cuts)) if self.values[number] != self.values[number + 1]]
        if not kept:
            return Staircase.constant(self.values[0])
        cuts = tuple(self.cuts[number] for number in kept)
        values = (self.values[0], *(self.values[number + 1] for number in kept))
        return replace(self, cuts=cuts, values=values)


Activation = Staircase | str
"""A staircase, "linear", or the name of a curve, such as "tanh"."""

SIGN = Staircase.step(-1, 1, at_zero=1)
STRICT_SIGN = Staircase.step(-1, 1, at_zero=-1)
THREE_VALUED_SIGN = Staircase.step(-1, 1, at_zero=0)
STEP = Staircase.step(0, 1, at_zero=1)
HEAVISIDE = Staircase.step(0, 1, at_zero=0)
TERNARY = Staircase((Cut(-_HALF, strict=True), Cut(_HALF, strict=True)), THREE_VALUED_SIGN.values)


def ternary_sign(threshold: float) -> Staircase:
    """The sign of a number whose size reaches the threshold, and 0 for any other."""
    if not threshold:
        return THREE_VALUED_SIGN
    size = Fraction(threshold)
    cuts = (Cut(-size, strict=True), Cut(size, strict=False))
    return Staircase(cuts, THREE_VALUED_SIGN.values)


def applied(activation: Activation, numbers: np.ndarray) -> np.ndarray:
    """A staircase, or "linear", on an array of floats. A NaN stays one, for the layer that uses it to refuse."""
    if isinstance(activation, str):
        return numbers
    exact = numbers.astype(np.float64)
    cuts_to_reach = np.array([float(cut.at) for cut in activation.cuts if not cut.strict])
    cuts_to_exceed = np.array([float(cut.at) for cut in activation.cuts if cut.strict])
    n_reached = np.searchsorted(cuts_to_reach, exact, side="right")
    n_exceeded = np.searchsorted(cuts_to_exceed, exact, side="left")
    values = np.array(activation.values, float)[n_reached + n_exceeded]
    return np.where(np.isnan(exact), np.nan, values)


def check_cuts(count: int) -> None:
    if count > MAX_CUTS:
        raise InputError(f"its inputs have more than the limit of {MAX_CUTS:,} distinct cuts; quantize to fewer bits")


def _scale_and_offset(arithmetic: tuple[tuple[np.ufunc, Fraction], ...]) -> tuple[Fraction, Fraction]:
    """The exact line through what the operations make of 0 and of 1."""
    ends = np.array([Fraction(0), Fraction(1)], object)
    for function, operand in arithmetic:
        ends = function(ends, operand)
    return ends[1] - ends[0], ends[0]
