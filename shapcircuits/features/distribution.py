"""The distribution that absent features are drawn from: independent marginals, or the rows of a background."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from numbers import Rational, Real
from typing import Any, TypeAlias, cast

import numpy as np

from shapcircuits.aliases import Rows, pd
from shapcircuits.errors import InputError, located, quoted
from shapcircuits.features.encoder import Encoder
from shapcircuits.features.feature import Feature, OneHot
from shapcircuits.features.frames import is_foreign_table
from shapcircuits.features.matching import is_list, locate
from shapcircuits.features.regions import Region
from shapcircuits.runtime.budget import Meter

Marginals = list[list[Fraction]]
"""For each feature, the probability of each of its levels."""

Probabilities: TypeAlias = Any
"""Probabilities as users give them: a number, or a list, dict or Series of numbers or of such collections."""

_TOLERANCE = 1e-6
_WORD_BYTES = 8
_COPIES_TO_READ = 3
_COPIES_TO_SORT = 2
_COUNT_BITS = 62  # Counts whose sum has no more bits than this are kept as int64.


@dataclass(frozen=True, eq=False)
class Distribution:
    """Either `marginals[j][v]`, the probability of each level, or the distinct background `rows` and their `counts`."""

    description: str
    marginals: Marginals | None = None
    rows: np.ndarray | None = None
    counts: np.ndarray | None = None

    @classmethod
    def of(
        cls,
        encoder: Encoder,
        marginals: Probabilities | Rows = None,
        background: Rows = None,
        meter: Meter | None = None,
    ) -> Distribution:
        """The distribution that `Explainer`'s two arguments describe."""
        if background is None:
            return cls._independent(encoder, marginals, meter)
        if marginals is not None:
            raise InputError("pass marginals or background, not both: they define different values")
        with located(place="background"):
            levels = _table_levels(encoder, background, meter)
        rows, counts = counted_rows(levels, meter)
        size = "one row" if len(levels) == 1 else f"{len(levels):,} rows, each taken whole"
        return cls(f"a background of {size}", rows=rows, counts=counts)

    @classmethod
    def _independent(cls, encoder: Encoder, marginals: Probabilities | Rows, meter: Meter | None) -> Distribution:
        if encoder.is_numeric:
            raise InputError(
                "this network's inputs are real numbers, so rows must stand in for absent ones: pass background= "
                "(--background FILE), such as one blank image or some typical rows"
            )
        if marginals is None and encoder.counts is not None:
            return cls("independent features, with their frequencies in the training rows", _shares(encoder.counts))
        if is_uniform(encoder, marginals):
            equal_counts = [[1] * size for size in encoder.sizes]
            return cls("independent features, each uniform over its levels", _shares(equal_counts))
        with located(place="marginals"):
            if isinstance(marginals, str):
                raise InputError(f"expected 'uniform', probabilities or a table, not {marginals!r}")
            if not is_table(marginals):
                return cls("independent features, with the given probabilities", _given_marginals(encoder, marginals))
            levels = _table_levels(encoder, marginals, meter)
        counts = [
            np.bincount(column, minlength=size).tolist() for column, size in zip(levels.T, encoder.sizes, strict=True)
        ]
        return cls(f"independent features, with their frequencies in {len(levels):,} rows", _shares(counts))

    def within(self, region: Region) -> Distribution:
        """The same distribution with a subcube's held features fixed at the centre."""
        if region.is_whole:
            return self
        held = region.held
        description = f"{self.description}; {len(held)} features held"
        if self.rows is not None:
            rows = self.rows.copy()
            rows[:, held] = np.array(region.centre)[held]
            return replace(self, description=description, rows=rows)
        marginals = list(self.marginals or ())
        for feature in held:
            marginals[feature] = _certain(region.centre[feature], len(marginals[feature]))
        return Distribution(description, marginals)

    def for_user(self) -> Distribution:
        """The same distribution, through which this one cannot be changed. A background is too large to copy."""
        if self.rows is None or self.counts is None:
            return replace(self, marginals=[list(shares) for shares in self.marginals or ()])
        return replace(self, rows=_read_only(self.rows), counts=_read_only(self.counts))

    @property
    def n_rows(self) -> int:
        """How many distinct rows can be drawn."""
        if self.rows is not None:
            return len(self.rows)
        possible_levels = [sum(map(bool, shares)) for shares in self.marginals or ()]
        return math.prod(possible_levels)

    def as_rows(self) -> Distribution:
        """The same distribution as a background of all `n_rows` rows. Long counts are Python integers."""
        if self.marginals is None:
            return self
        rows = np.zeros((self.n_rows, len(self.marginals)), np.uint8)
        counts = np.ones(len(rows), object)
        # A row's number, written in mixed radix, has one digit for each feature: that picks among its possible levels.
        digits = np.arange(len(rows))
        for feature, shares in enumerate(self.marginals):
            possible = np.flatnonzero([bool(share) for share in shares])
            rows[:, feature] = possible[digits % len(possible)]
            if len(possible) > 1:
                digits //= len(possible)
                denominator = math.lcm(*(share.denominator for share in shares))
                numerators = np.array([int(share * denominator) for share in shares], object)
                counts *= numerators[rows[:, feature]]
        if counts.sum() < 2**_COUNT_BITS:
            counts = counts.astype(np.int64)
        return Distribution(self.description, rows=rows, counts=counts)

    def weighted_rows(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows of `as_rows`, and the probability of each as a float."""
        background = self.as_rows()
        assert background.rows is not None and background.counts is not None
        shares = background.counts / background.counts.sum()
        return background.rows, shares.astype(np.float64)

    def without_repeats(self) -> Distribution:
        """The same distribution with each distinct row once, for a background whose rows were cut down or held."""
        if self.rows is None or self.counts is None:
            return self
        firsts, inverse = _numbered(self.rows)
        counts = np.zeros(len(firsts), self.counts.dtype)
        np.add.at(counts, inverse, self.counts)
        return replace(self, rows=self.rows[firsts], counts=counts)

    def products(self, sizes: np.ndarray) -> Iterator[tuple[Fraction, Marginals]]:
        """The distribution as a weighted sum of independent ones: itself, or one certainty for each background row."""
        if self.rows is None or self.counts is None:
            yield Fraction(1), self.marginals or []
            return
        total = int(self.counts.sum())
        for row, count in zip(self.rows.tolist(), self.counts.tolist(), strict=True):
            marginals = list(map(_certain, row, sizes.tolist()))
            yield Fraction(count, total), marginals

    def __str__(self) -> str:
        return self.description


def is_uniform(encoder: Encoder, marginals: object) -> bool:
    """Whether the `marginals` argument means uniform ones: by that word, or as the default without training counts."""
    if marginals is None:
        return encoder.counts is None
    return isinstance(marginals, str) and marginals == "uniform"


def is_table(marginals: object) -> bool:
    """Whether the `marginals` argument is rows to count levels in, and not probabilities."""
    if isinstance(marginals, list | tuple):
        return bool(marginals) and not isinstance(marginals[0], Real | str)
    return getattr(marginals, "ndim", 0) >= 2 or is_foreign_table(marginals)


def _numbered(levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each distinct row of levels first is, and each row's number among them. Each is sorted as one key."""
    n_rows, width = levels.shape
    padded = np.zeros((n_rows, max(width, _WORD_BYTES)), np.uint8)
    padded[:, :width] = levels
    keys = padded.view(np.uint64 if width <= _WORD_BYTES else f"V{width}").ravel()
    _, firsts, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return firsts, inverse


def _read_only(array: np.ndarray) -> np.ndarray:
    view = array.view()
    view.flags.writeable = False
    return view


def _certain(level: int, size: int) -> list[Fraction]:
    """The marginal of a feature of `size` levels that always has this one."""
    return [Fraction(other == level) for other in range(size)]


def _shares(weights: Iterable[Sequence[int | Fraction]]) -> Marginals:
    """The weights of each feature's levels, scaled so that they add up to 1."""
    marginals = []
    for of_feature in weights:
        total = sum(of_feature)
        marginals.append([Fraction(weight) / total for weight in of_feature])
    return marginals


def selected(encoder: Encoder, rows: Rows, meter: Meter | None) -> pd.DataFrame:
    """The model's columns of the rows. pandas copies an array, so that must fit."""
    if meter and isinstance(rows, np.ndarray):
        meter.stage = f"reading an array of shape {rows.shape}"
        meter.reserve(rows.nbytes)
    return encoder.select(rows)


def bytes_to_read(encoder: Encoder, n_rows: int) -> int:
    """About the most memory that turning so many rows into levels takes."""
    level_bytes = np.dtype(np.float64 if encoder.is_numeric else np.uint8).itemsize
    return _COPIES_TO_READ * level_bytes * n_rows * len(encoder)


def counted_rows(rows: np.ndarray, meter: Meter | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows of uint8 or float64 in ascending order, and how often each occurs.

    NumPy's `unique` gives the same, but compares cell by cell, and takes fifty times as long on images.
    """
    if meter:
        meter.reserve(_COPIES_TO_SORT * rows.nbytes)
    if not rows.size:
        return np.unique(rows, axis=0, return_counts=True)
    keys = np.ascontiguousarray(rows)
    if rows.dtype.kind == "f":
        # The bytes of floats sort as the numbers do once the sign bit, or all bits of a negative one, are flipped.
        words = keys.view(np.int64)
        keys = (words ^ (words >> 63 | np.iinfo(np.int64).min)).astype(">i8")
    strings = keys.view(f"V{keys.shape[1] * keys.itemsize}").ravel()
    order = strings.argsort()
    strings = strings[order]
    starts = np.flatnonzero(np.append(True, strings[1:] != strings[:-1]))
    del strings  # Its memory serves the result.
    return rows[order[starts]], np.diff(starts, append=len(rows))


def _table_levels(encoder: Encoder, table: Rows, meter: Meter | None) -> np.ndarray:
    frame = selected(encoder, table, meter)
    if meter:
        meter.stage = f"reading {len(frame):,} rows to draw absent features from"
        meter.reserve(bytes_to_read(encoder, len(frame)))
    levels = encoder.levels(frame)
    if not len(levels):
        raise InputError("the table has no rows")
    return levels


def _given_marginals(encoder: Encoder, given: Probabilities) -> Marginals:
    """Marginals from one probability for each column, in order or by name; a k-level column takes k of them."""
    columns = encoder.columns
    values = _in_column_order(encoder, given)
    if len(values) != len(columns):
        raise InputError(f"{len(values)} probabilities were given for {len(columns)} columns")
    by_column = dict(zip(columns, values, strict=True))
    marginals = []
    for feature in encoder:
        with located(place=f"marginals of {feature.name!r}"):
            marginals.append(_marginal(feature, [by_column[column] for column in feature.columns]))
    return _shares(marginals)  # They may be off by the tolerance.


def _in_column_order(encoder: Encoder, given: Probabilities) -> list[Probabilities]:
    """What was given for each of the model's columns. A single number serves them all."""
    columns = encoder.columns
    if not hasattr(given, "items"):
        return list(given) if np.iterable(given) else [given] * len(columns)
    keys = list(given.keys())
    values = [value for _, value in given.items()]
    if not isinstance(given, Mapping):
        # A Series goes by position if it or the model has no names, unless its labels are the model's columns.
        lacks_names = not encoder.named or keys == list(range(len(keys)))
        if lacks_names and set(keys) != set(columns):
            return values
    return [values[position] for position in locate(columns, keys)]


def _marginal(feature: Feature, given: list[Probabilities]) -> list[Fraction]:
    """The checked probabilities of a feature's levels, from what was given for each of its columns."""
    if isinstance(feature, OneHot):
        shares = list(map(probability, given))
        if feature.dropped:
            rest = Fraction(1) - sum(shares)
            shares.append(max(rest, Fraction(0)))
    else:
        shares = _column_shares(feature, given[0])
    if len(shares) != len(feature.levels):
        raise InputError(f"give one probability for each of its levels: {quoted(feature.levels)}")
    total = float(sum(shares))
    if abs(total - 1) > _TOLERANCE:
        raise InputError(f"its levels' probabilities add up to {total:g}, not 1")
    return shares


def _column_shares(feature: Feature, given: Probabilities) -> list[Fraction]:
    """One column's probabilities, given by the levels' names, as a list, or as that of the second of two levels."""
    if hasattr(given, "items"):
        shares = [Fraction(0)] * len(feature.levels)
        levels = locate(given.keys(), feature.levels, "level")
        for level, (_, value) in zip(levels, given.items(), strict=True):
            shares[level] = probability(value)
        return shares
    if is_list(given) and np.iterable(given):
        return list(map(probability, given))
    share = probability(given)
    return [1 - share, share]


def probability(value: object) -> Fraction:
    """A float counts as the decimal that it prints as, so 0.1 is 1/10."""
    if not isinstance(value, Real) or not 0 <= cast(float, value) <= 1:
        raise InputError(f"{quoted([value])} is no probability between 0 and 1")
    if isinstance(value, Rational):
        return Fraction(int(value.numerator), int(value.denominator))
    return Fraction(str(value))
