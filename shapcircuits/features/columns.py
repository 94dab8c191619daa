"""Features that read one column of a user's table: numbers, dates, Booleans and categories."""

from __future__ import annotations

import re
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from shapcircuits.aliases import Json, pd
from shapcircuits.errors import InputError, note, quoted
from shapcircuits.features import dates
from shapcircuits.features.cells import category_key, distinct_texts, number_text, read_numbers, truth_or_number
from shapcircuits.features.feature import MAX_LEVELS, Feature, cell_error
from shapcircuits.features.frames import EXACT_INTEGERS, has_long_floats

MISSING_LEVEL = "(missing)"
OTHER_LEVEL = "(other)"

_LARGEST_FLOAT = float(np.finfo(float).max)


@dataclass(frozen=True)
class Column(Feature):
    """With `missing`, an empty cell is the last level. `usual` is the level that stands in for an unknown value."""

    missing: bool
    usual: int

    def __post_init__(self) -> None:
        if len(self.known) > MAX_LEVELS or not 0 <= self.usual < len(self.known):
            raise InputError(f"{self.name!r} has too many levels, or a usual level that is not among them")
        if len(set(self.levels)) != len(self.levels):
            raise InputError(f"the levels of {self.name!r} are not distinct")

    @property
    @abstractmethod
    def known(self) -> tuple[str, ...]:
        """The labels of the levels other than missing."""

    @cached_property
    def levels(self) -> tuple[str, ...]:
        if self.missing:
            return (*self.known, MISSING_LEVEL)
        return self.known

    def _with_missing(self, levels: np.ndarray, empty: np.ndarray) -> np.ndarray:
        """The levels as uint8, with the missing level in the `empty` rows, or the usual one if there is none."""
        if empty.any() and not self.missing:
            note(f"column {self.name!r} had no missing cell in training; missing is read as {self.known[self.usual]!r}")
        level_of_empty = len(self.known) if self.missing else self.usual
        return np.where(empty, level_of_empty, levels).astype(np.uint8)


@dataclass(frozen=True)
class Ordered(Column):
    """Levels in increasing order, as thermometer bits: bit i is 1 above level i.

    A level outside the order, such as missing, has a bit of its own, and the other bits of the `usual` level.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.usual >= self.ranked:
            raise InputError(f"the usual level of {self.name!r} is outside its order")

    @property
    def ranked(self) -> int:
        return len(self.known)

    @cached_property
    def code(self) -> np.ndarray:
        steps = self.ranked - 1
        code = np.eye(len(self.levels), dtype=np.uint8)[:, 1:]
        code[: self.ranked, :steps] = np.tri(self.ranked, steps, k=-1)
        code[self.ranked :, :steps] = code[self.usual, :steps]
        return code


@dataclass(frozen=True)
class Number(Ordered):
    """Level i holds the values from cuts[i - 1] up to, but not including, cuts[i]. `typical` has one value of each.

    Each of the `special` values is a code and no amount. Its level comes after those, outside their order.
    """

    kind = "number"
    limits: ClassVar[tuple[float, float]] = (-_LARGEST_FLOAT, _LARGEST_FLOAT)
    cuts: tuple[float, ...]
    typical: tuple[float, ...]
    special: tuple[float, ...] = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        low, high = self.limits
        if not all(low <= value <= high for value in self.cuts + self.typical + self.special):
            raise InputError(f"a cut, or a typical or special value, of {self.name!r} is out of range")
        if set(self.typical) & set(self.special):
            raise InputError(f"a special value of {self.name!r} is also the typical value of a bin")
        every_bin = list(range(len(self.cuts) + 1))
        if self._bins(self.typical).tolist() != every_bin or sorted(self.cuts) != list(self.cuts):
            raise InputError(f"the cuts of {self.name!r} must increase, with one typical value in each bin")
        super().__post_init__()

    def _bins(self, values: ArrayLike) -> np.ndarray:
        return np.searchsorted(np.array(self.cuts, float), np.asarray(values, float), side="right")

    @staticmethod
    def text(value: float) -> str:
        """A cut or a typical value, as labels show it."""
        return number_text(value)

    @property
    def ranked(self) -> int:
        return len(self.cuts) + 1

    @cached_property
    def known(self) -> tuple[str, ...]:
        bins = bin_labels([self.text(cut) for cut in self.cuts]) if self.cuts else ("(present)",)
        return (*bins, *(f"{number_text(value)} (special)" for value in self.special))

    @cached_property
    def bit_names(self) -> tuple[str, ...]:
        names = [f"{self.name} >= {self.text(cut)}" for cut in self.cuts]
        names += [f"{self.name} = {level}" for level in self.levels[self.ranked :]]
        return tuple(names)

    @staticmethod
    def values(cells: pd.Series) -> np.ndarray:
        """The cells as floats, with NaN for missing."""
        values, stray = read_numbers(cells)
        if stray.any():
            position = int(stray.argmax())
            cell = str(cells.iloc[position])
            raise cell_error(cells, position, f"{quoted([cell])} cannot be read as a number. {_number_fix(cell)}")
        return values

    def read(self, *cells: pd.Series) -> np.ndarray:
        values = self.values(cells[0])
        for infinity, level in ((-np.inf, 0), (np.inf, self.ranked - 1)):
            if (values == infinity).any():
                note(f"column {self.name!r} has an infinite cell; {infinity} is read as {self.known[level]!r}")
        levels = self._bins(values)
        for level, value in enumerate(self.special, self.ranked):
            levels[values == value] = level
        return self._with_missing(levels, np.isnan(values))

    def example(self, level: int) -> tuple[object, ...]:
        if level == len(self.known):
            return (None,)
        value = float((*self.typical, *self.special)[level])
        if value.is_integer() and abs(value) < EXACT_INTEGERS:
            return (int(value),)
        return (value,)

    def joined(self, starts: Sequence[int], counts: Sequence[int]) -> Number:
        """The column with only the cuts at which the levels `starts` begin. `counts` has the rows of each level."""
        typical = []
        for first, stop in pairwise([0, *starts, self.ranked]):
            rows_so_far = np.cumsum(counts[first:stop])
            median_level = first + int(np.searchsorted(rows_so_far, rows_so_far[-1] / 2))
            typical.append(self.typical[median_level])
        cuts = tuple(self.cuts[start - 1] for start in starts)
        usual = int(np.searchsorted(starts, self.usual, side="right"))
        return replace(self, usual=usual, cuts=cuts, typical=tuple(typical))

    def to_dict(self) -> dict[str, Json]:
        document = super().to_dict()
        if not self.special:  # Every version of every file that holds features can then read it.
            del document["special"]
        return document


def bin_labels(cuts: Sequence[str]) -> tuple[str, ...]:
    """The labels of the bins around one or more cuts: "< 25", "25 to < 40", ">= 40"."""
    between = [f"{low} to < {high}" for low, high in pairwise(cuts)]
    return (f"< {cuts[0]}", *between, f">= {cuts[-1]}")


def _number_fix(cell: str) -> str:
    """Advice on a cell that is no number."""
    if re.fullmatch(r"\s*[+-]?[\d.,]*\d[.,]\d+\s*", cell):
        return "Say which mark is the decimal one with --decimal , or --decimal . (decimal= in read_table)"
    negative = re.fullmatch(r"\(([\d.,]+)\)|([\d.,]+)-", cell.strip())  # Accounts write -12 as (12) or 12-.
    if negative:
        return f"If it is negative, write -{negative[1] or negative[2]}"
    return "Correct it, or leave it empty if it is missing"


@dataclass(frozen=True)
class Date(Number):
    """A `Number` of seconds since 1970."""

    kind = "date"
    limits = (dates.FIRST_SECOND, dates.LAST_SECOND)

    @staticmethod
    def text(value: float) -> str:
        return dates.date_text(value)

    @staticmethod
    def values(cells: pd.Series) -> np.ndarray:
        values, stray = dates.read_dates(cells)
        if stray.any():
            position = int(stray.argmax())
            cell = str(cells.iloc[position])
            raise cell_error(cells, position, f"{quoted([cell])} {dates.why_no_date(cell)}")
        return values

    def example(self, level: int) -> tuple[object, ...]:
        if level == len(self.known):
            return (None,)
        return (self.text((*self.typical, *self.special)[level]),)


@dataclass(frozen=True)
class Boolean(Ordered):
    """One bit. `words` are false and true as the training table spelt them; any other spelling is read too."""

    kind = "boolean"
    words: tuple[str, ...]

    def __post_init__(self) -> None:
        if [truth_or_number(word) for word in self.words] not in ([0, 1], [-1, 1]):
            raise InputError(f"{self.name!r} needs one word for false and one for true")
        super().__post_init__()

    @property
    def known(self) -> tuple[str, ...]:
        return self.words

    @property
    def bit_names(self) -> tuple[str, ...]:
        return tuple(f"{self.name} = {level}" for level in self.levels[1:])

    def read(self, *cells: pd.Series) -> np.ndarray:
        column = cells[0]
        false, true = self.words
        values, stray = read_numbers(column, truths=True)
        if stray.any():
            position = int(stray.argmax())
            raise cell_error(column, position, f"{quoted([column.iloc[position]])} is neither {false!r} nor {true!r}")
        empty = np.isnan(values)
        seen = (0, 1, -1) if false == "-1" else (0, 1)
        unseen = np.unique(values[~empty & ~np.isin(values, seen)])
        if len(unseen):
            note(
                f"column {self.name!r} was {false!r} or {true!r} in training, never "
                f"{quoted(map(number_text, unseen))}; above 0 is read as {true!r}, below as {false!r}"
            )
        return self._with_missing(values > 0, empty)

    def example(self, level: int) -> tuple[object, ...]:
        by_level = (*self.words, None)
        return (by_level[level],)


@dataclass(frozen=True)
class Category(Column):
    """A level for each of `categories`, then one for all the `rare` ones. One-hot, but two levels are one bit."""

    kind = "category"
    categories: tuple[str, ...]
    rare: tuple[str, ...]

    def __post_init__(self) -> None:
        if None in self._level_of or len(self._level_of) != len(self.categories) + len(self.rare):
            raise InputError(f"the categories of {self.name!r} must be distinct, and none may mean missing")
        super().__post_init__()

    @cached_property
    def _level_of(self) -> dict[str | None, int]:
        """The level of each category's key."""
        texts = self.categories + self.rare
        other_level = len(self.categories)
        return {category_key(text): min(position, other_level) for position, text in enumerate(texts)}

    @property
    def known(self) -> tuple[str, ...]:
        if self.rare:
            return (*self.categories, OTHER_LEVEL)
        return self.categories

    @property
    def _first_level_with_bit(self) -> int:
        """Of two levels, only the second has a bit."""
        return 1 if len(self.levels) == 2 else 0

    @cached_property
    def code(self) -> np.ndarray:
        return np.eye(len(self.levels), dtype=np.uint8)[:, self._first_level_with_bit :]

    @cached_property
    def bit_names(self) -> tuple[str, ...]:
        return tuple(f"{self.name} = {level}" for level in self.levels[self._first_level_with_bit :])

    def read(self, *cells: pd.Series) -> np.ndarray:
        if cells[0].dtype.kind == "f" and has_long_floats(cells[0].to_numpy(float, na_value=np.nan)):
            note(
                f"column {self.name!r} holds its codes as floats, which from 2**53 up cannot tell neighbouring codes "
                "apart. Give them as text, or as integers (with missing cells, pandas' Int64)"
            )
        codes, texts = distinct_texts(cells[0])
        keys = [category_key(text) for text in texts]
        stand_in = len(self.categories) if self.rare else self.usual
        unseen = {text.strip() for text, key in zip(texts, keys, strict=True) if key and key not in self._level_of}
        if unseen:
            meaning = "the pooled rare categories" if self.rare else "the commonest category"
            note(
                f"column {self.name!r} never held {quoted(sorted(unseen))} in training; read as "
                f"{self.known[stand_in]!r}, {meaning}"
            )
        levels = np.array([self._level_of.get(key, stand_in) for key in keys], np.uint8)
        empty = np.array([key is None for key in keys], bool)
        return self._with_missing(levels[codes], empty[codes])

    def example(self, level: int) -> tuple[object, ...]:
        by_level = (*self.categories, *self.rare[:1], None)
        return (by_level[level],)


@dataclass(frozen=True)
class Unused(Feature):
    """A column that taught nothing, but keeps its place so that an array's columns still match by position."""

    kind = "unused"
    levels = ("(any)", MISSING_LEVEL)
    code = np.array([[0], [1]], np.uint8)

    @property
    def bit_names(self) -> tuple[str, ...]:
        return (f"{self.name} = {MISSING_LEVEL}",)

    def read(self, *cells: pd.Series) -> np.ndarray:
        return cells[0].isna().to_numpy(np.uint8)

    def example(self, level: int) -> tuple[int | None]:
        return (None if level else 0,)
