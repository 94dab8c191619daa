"""Bins as people would write them. A cut that loses digits is marked as about that number."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property

from shapcircuits.features.cells import number_text
from shapcircuits.features.columns import Number
from shapcircuits.features.encoder import Encoder
from shapcircuits.features.feature import Feature

_FEWEST_DIGITS = 4
_FEWEST_DECIMALS = 2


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
