"""Numbers, bins and users' text as pictures and the report print them.

Rounding never turns some into none, or into all. A cut that loses digits is marked as about that number.
"""

import math
import sys
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from decimal import Decimal
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple, TypeAlias

from shapcircuits.features.cells import number_text
from shapcircuits.features.columns import Number
from shapcircuits.features.encoder import Encoder
from shapcircuits.features.feature import Feature

Amount: TypeAlias = float | Fraction
"""An attribution or a base value. It is a fraction where the explanation was asked to be exact."""

NOISE = 1e-12
"""Smaller attributions are floating-point error around an exact zero."""

_LONGEST_FRACTION_BITS = 4000
_LARGEST_LOGARITHM = math.log(sys.float_info.max)
_LEAST_ABBREVIATED = 10**15
_HIDDEN_CATEGORIES = ("Cc", "Cs")  # Unicode's control characters and surrogates.
# The embeddings, overrides and isolates that set the direction of text.
_DIRECTION_MARKS = frozenset(map(chr, [*range(0x202A, 0x202F), *range(0x2066, 0x206A)]))

_FEWEST_DIGITS = 4
_FEWEST_DECIMALS = 2


class Wording(NamedTuple):
    """How to print an explained value, what a feature adds to it, and the size of that."""

    output: Callable[[Amount], str]
    effect: Callable[[Amount], str]
    size: Callable[[Amount], str]


def plain(text: object) -> str:
    """The text with its control characters spelt out, so that it cannot reorder or hide what is around it."""
    return "".join(map(_plain_character, str(text)))


def _plain_character(character: str) -> str:
    if unicodedata.category(character) in _HIDDEN_CATEGORIES or character in _DIRECTION_MARKS:
        return ascii(character)[1:-1]  # Without the quotes.
    return character


def short(text: object, most: int = 44) -> str:
    """The plain text, cut to at most so many characters."""
    whole = plain(text)
    if len(whole) <= most:
        return whole
    return whole[: most - 1] + "\N{HORIZONTAL ELLIPSIS}"


def decimal(value: Amount) -> str:
    """To four decimals, and to fewer if it is large."""
    size = abs(float(value))
    if size < NOISE:
        return "0"
    sign = "\N{MINUS SIGN}" if value < 0 else ""
    return sign + _digits(size)


def _digits(size: float) -> str:
    if size >= 1000:
        return f"{size:,.0f}"
    if size >= 10:
        return f"{size:.2f}"
    if size >= 5e-5:  # A smaller one would round to 0.0000.
        return f"{size:.4f}"
    return f"{size:.0e}"


def signed(value: Amount) -> str:
    sign = "+" if value >= NOISE else ""
    return sign + decimal(value)


def exponential(logarithm: Amount) -> str:
    """The number that has this logarithm."""
    return decimal(math.exp(min(logarithm, _LARGEST_LOGARITHM)))


def factor(logarithm: Amount) -> str:
    return "\N{MULTIPLICATION SIGN}" + exponential(logarithm)


AS_SUMS = Wording(output=decimal, effect=signed, size=decimal)
AS_FACTORS = Wording(output=exponential, effect=factor, size=factor)  # For the logarithm of a mean.


def fraction(value: Amount) -> str:
    """An exact value in full; nothing for a float, or for a fraction of over a thousand digits."""
    if isinstance(value, Fraction) and value.denominator.bit_length() < _LONGEST_FRACTION_BITS:
        return str(value)
    return ""


def percent(part: float, whole: float = 1) -> str:
    """Counts of inputs may be too large for a float, so the part and the whole come separately."""
    if part == 0:
        return "0%"
    if part == whole:
        return "100%"
    share = part / whole
    if share < 0.0001:
        return "<0.01%"
    if share > 0.9999:
        return ">99.99%"
    return f"{share:.2%}"


def measured(score: float, measure: str) -> str:
    """A score of the score table: an accuracy as a percentage, and any other as a number."""
    return percent(score) if measure.endswith("accuracy") else decimal(score)


def count(number: int) -> str:
    """In full up to 15 digits, and to four significant digits from there."""
    if number < _LEAST_ABBREVIATED:
        return f"{number:,}"
    return f"{Decimal(number):.3e}".replace("e+", "e")


def counted(number: int, noun: str) -> str:
    """As in "1 row" and "2 rows"."""
    ending = "" if number == 1 else "s"
    return f"{count(number)} {noun}{ending}"


def with_short_cuts(encoder: Encoder) -> Encoder:
    """The same features, for display only."""
    return replace(encoder, features=tuple(map(_shortened, encoder)))


def _shortened(feature: Feature) -> Feature:
    if type(feature) is not Number:
        return feature
    return _ShortNumber(**{field.name: getattr(feature, field.name) for field in fields(feature)})


@dataclass(frozen=True)
class _ShortNumber(Number):
    """A binned number whose levels are named by rounded cuts."""

    @cached_property
    def _digits(self) -> int:
        """The fewest that keep the cuts apart."""
        digits = _FEWEST_DIGITS
        while len({_rounded(cut, digits) for cut in self.cuts}) != len(self.cuts):
            digits += 1
        return digits

    def text(self, value: float) -> str:  # type: ignore[override]
        short = _rounded(value, self._digits)
        mark = "" if short == value else "\N{ALMOST EQUAL TO}"
        return mark + number_text(short)


def _rounded(value: float, digits: int) -> float:
    """To so many significant digits, but never coarser than to cents."""
    if not value:
        return value
    whole_digits = math.floor(math.log10(abs(value))) + 1
    fewest_decimals = _FEWEST_DECIMALS + (digits - _FEWEST_DIGITS)  # Each added digit is also an added decimal.
    return round(value, max(digits - whole_digits, fewest_decimals))
