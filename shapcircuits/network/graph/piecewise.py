"""Exact functions of one number that have a formula between each two cuts. A staircase is one with constants only."""

from __future__ import annotations

import math
import operator
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from typing import NamedTuple

from shapcircuits.errors import InputError
from shapcircuits.network.graph.curves import RoundingCurve, before_square
from shapcircuits.network.graph.expressions import X_ATOM, Piece, RisingCurve, X, bounds, curved, substituted
from shapcircuits.network.staircase import MAX_QUANTIZER_BITS, Cut, Staircase

_MOST_PIECES = 2 ** (MAX_QUANTIZER_BITS + 1)
_FARTHEST = 10**300  # A cut beyond this counts as infinite in a bound.


class _Span(NamedTuple):
    """The numbers that pass `start` and do not pass `stop`, with their formula. None is no bound."""

    start: Cut | None
    stop: Cut | None
    piece: Piece

    def split(self, staircase: Staircase) -> Iterator[tuple[Cut | None, Fraction]]:
        """Where each of the staircase's steps begins within the span, and its value there."""
        first = 0 if self.start is None else bisect_right(staircase.cuts, self.start)
        last = len(staircase.cuts) if self.stop is None else bisect_left(staircase.cuts, self.stop)
        return zip((self.start, *staircase.cuts[first:last]), staircase.values[first : last + 1], strict=True)


@dataclass(frozen=True)
class Piecewise:
    """The function that has the formula `pieces[k]` for a number that passes k of the `cuts`, which rise."""

    cuts: tuple[Cut, ...]
    pieces: tuple[Piece, ...]

    @classmethod
    def constant(cls, value: Fraction | float) -> Piecewise:
        return cls((), (Fraction(value),))

    @classmethod
    def of(cls, staircase: Staircase) -> Piecewise:
        return _joined(zip((None, *staircase.cuts), staircase.values, strict=True))

    def __add__(self, other: Piecewise) -> Piecewise:
        return combined(operator.add, self, other)

    def __mul__(self, other: Piecewise) -> Piecewise:
        return combined(operator.mul, self, other)

    def __neg__(self) -> Piecewise:
        return self * Piecewise.constant(-1)

    def __sub__(self, other: Piecewise) -> Piecewise:
        return self + -other

    def curved(self, curve: RisingCurve) -> Piecewise:
        """x -> curve(self(x))."""
        return combined(partial(curved, curve), self)

    def then(self, outer: Piecewise) -> Piecewise:
        """x -> outer(self(x))."""
        if self == IDENTITY:
            return outer
        numbers = Staircase.of(outer.cuts, list(map(Fraction, range(len(outer.pieces)))))
        parts = []
        for span in self._spans():
            for start, number in span.split(_before(numbers, span.piece)):
                parts.append((start, substituted(outer.pieces[int(number)], X_ATOM, span.piece)))
        return _joined(parts)

    def as_line(self) -> tuple[Fraction, Fraction] | None:
        """The scale and the offset, if the function only scales and shifts."""
        (piece, *others) = self.pieces
        if others or isinstance(piece, Fraction) or piece.atoms != {X_ATOM} or len(piece.factors()) != 2:
            return None
        offset, scale = piece.factors()
        return scale, offset

    def as_staircase(self) -> Staircase | None:
        """None unless the function takes finitely many values."""
        function = self
        while not all(isinstance(piece, Fraction) for piece in function.pieces):
            parts = list(map(_with_a_rounding_opened, function._spans()))
            if None in parts:
                return None
            function = _joined(part for own in parts for part in own or ())
        return Staircase.of(function.cuts, function.pieces)  # type: ignore[arg-type]

    def _spans(self) -> Iterator[_Span]:
        return map(_Span, (None, *self.cuts), (*self.cuts, None), self.pieces)


IDENTITY = Piecewise((), (X,))


def combined(operation: Callable[..., Piece], *functions: Piecewise) -> Piecewise:
    """x -> operation(each function's formula at x)."""
    cuts = sorted({cut for function in functions for cut in function.cuts})
    parts = [(None, operation(*(function.pieces[0] for function in functions)))]
    for cut in cuts:
        pieces = [function.pieces[bisect_right(function.cuts, cut)] for function in functions]
        parts.append((cut, operation(*pieces)))  # type: ignore[arg-type]
    return _joined(parts)


def _joined(parts: Iterable[tuple[Cut | None, Piece]]) -> Piecewise:
    """The function with these formulas, each from its start on, and with no cut that changes nothing."""
    piece_from = dict(parts)  # Of several with one start, only the last has any numbers.
    if len(piece_from) > _MOST_PIECES:
        raise InputError(f"its formula has more than the limit of {_MOST_PIECES:,} pieces")
    starts = list(piece_from)
    cuts: list[Cut] = []
    pieces = [piece_from[None]]
    for start, stop in zip(starts[1:], [*starts[2:], None], strict=False):
        assert start is not None
        piece = piece_from[start]
        if stop is not None and stop.at == start.at:  # The formula holds for one number, so it is a constant.
            piece = substituted(piece, X_ATOM, start.at)
        if piece != pieces[-1]:
            cuts.append(start)
            pieces.append(piece)
    return Piecewise(tuple(cuts), tuple(pieces))


def _before(staircase: Staircase, piece: Piece) -> Staircase:
    """x -> staircase(piece). The piece must be a line or a parabola, in x or in a curve of such a piece."""
    if isinstance(piece, Fraction):
        return Staircase.constant(staircase(piece))
    if staircase.is_constant:
        return staircase
    (atom, *others) = piece.atoms
    if others or len(piece.factors()) > 3:
        raise InputError("it cuts a formula that cannot be solved exactly, such as a product of two curves")
    match piece.factors():
        case [offset, scale]:
            inner = staircase.of_affine(scale, offset)
        case [offset, slope, bend]:
            # The piece is bend * (atom + shift) ** 2 + a constant.
            shift = slope / (2 * bend)
            of_square = staircase.of_affine(bend, offset - bend * shift**2)
            inner = before_square(of_square).of_affine(Fraction(1), shift)
    if atom.curve is None or atom.argument is None:
        return inner
    return _before(atom.curve.before(inner), atom.argument)


def _with_a_rounding_opened(span: _Span) -> list[tuple[Cut | None, Piece]] | None:
    """The span cut where its innermost rounding steps, with a whole number for that. None if it has none in bounds."""
    if isinstance(span.piece, Fraction):
        return [(span.start, span.piece)]
    atom = next((atom for atom in span.piece.all_atoms() if isinstance(atom.curve, RoundingCurve)), None)
    if atom is None or atom.argument is None or not isinstance(atom.curve, RoundingCurve):
        return None
    low, high = bounds(atom.argument, _end(span.start, -math.inf), _end(span.stop, math.inf))
    if not high - low < 2**MAX_QUANTIZER_BITS + 2:
        return None
    # The bounds are floats, so one more whole number is allowed for on either side.
    lowest = math.floor(low) - 1
    steps = Staircase.rounding_steps(lowest, math.ceil(high) + 1, atom.curve.mode)
    return [(start, substituted(span.piece, atom, whole)) for start, whole in span.split(_before(steps, atom.argument))]


def _end(cut: Cut | None, otherwise: float) -> float:
    return otherwise if cut is None or abs(cut.at) > _FARTHEST else float(cut.at)
