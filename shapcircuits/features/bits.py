"""Features whose cells are already bits: a single bit, or a set of one-hot columns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from shapcircuits.aliases import Json
from shapcircuits.errors import InputError, quoted
from shapcircuits.features.cells import TRUTH
from shapcircuits.features.feature import Feature, cell_error
from shapcircuits.runtime.documents import field, items

if TYPE_CHECKING:
    import pandas as pd


def read_bits(cells: pd.Series) -> np.ndarray:
    """0/1, -1/+1 or Booleans, as numbers or text, to uint8 0/1."""
    values = cells.to_numpy()
    if values.dtype.kind not in "biuf":
        codes, distinct = cells.astype(str).factorize(use_na_sentinel=False)
        values = np.array([_bit_value(str(text)) for text in distinct])[codes]
    is_one = values == 1
    is_zero = values == 0
    is_minus_one = values == -1
    is_bit = is_one | is_zero | is_minus_one
    if not is_bit.all():
        position = int(is_bit.argmin())
        what = "an empty cell" if cells.isna().iloc[position] else quoted([cells.iloc[position]])
        raise cell_error(cells, position, f"{what} is no bit; expected 0/1, -1/+1 or true/false")
    if is_zero.any() and is_minus_one.any():
        first_clash = int(max(is_zero.argmax(), is_minus_one.argmax()))
        raise cell_error(cells, first_clash, "the column holds both 0 and -1; write its bits as 0/1 or as -1/+1")
    return is_one.view(np.uint8)


def _bit_value(text: str) -> float:
    """The number or the truth value that the text spells, or else NaN."""
    try:
        return float(text.replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        return TRUTH.get(text.strip().lower(), np.nan)


@dataclass(frozen=True)
class Bit(Feature):
    """One input of the network, read as it is."""

    kind = "bit"
    levels = ("0", "1")
    code = np.array([[0], [1]], np.uint8)
    ranked = 2

    @property
    def bit_names(self) -> tuple[str, ...]:
        return (self.name,)

    def read(self, *cells: pd.Series) -> np.ndarray:
        return read_bits(cells[0])

    def example(self, level: int) -> tuple[object, ...]:
        return (level,)

    @classmethod
    def from_dict(cls, document: Json) -> Bit:
        return cls(field(document, "name", str))


@dataclass(frozen=True)
class OneHot(Feature):
    """Columns of which one is 1. With `dropped`, all may be 0: that is a last level, the dropped category.

    `meanings` are the names of the members' bits, where those are not the members' own.
    """

    kind = "one-hot"
    members: tuple[str, ...]
    dropped: bool
    meanings: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if len(self.bit_names) != len(self.members):
            raise InputError(f"the group {self.name!r} does not name one bit for each of its columns")

    @classmethod
    def of(cls, name: str, features: Sequence[Feature], dropped: bool) -> OneHot:
        """The group of some features of one bit each."""
        members = tuple(feature.name for feature in features)
        meanings = tuple(feature.bit_names[0] for feature in features)
        if meanings == members:
            meanings = ()
        return cls(name, members, dropped, meanings)

    @property
    def levels(self) -> tuple[str, ...]:
        if self.dropped:
            return (*self.members, "(none of them)")
        return self.members

    @property
    def code(self) -> np.ndarray:
        return np.eye(len(self.levels), len(self.members), dtype=np.uint8)

    @property
    def bit_names(self) -> tuple[str, ...]:
        return self.meanings or self.members

    @property
    def columns(self) -> tuple[str, ...]:
        return self.members

    def read(self, *cells: pd.Series) -> np.ndarray:
        bits = np.column_stack([read_bits(column) for column in cells])
        ones = bits.sum(axis=1)
        if (ones > 1).any():
            position = int((ones > 1).argmax())
            hot = np.flatnonzero(bits[position])
            names = quoted(self.members[member] for member in hot)
            raise cell_error(cells[hot[0]], position, f"the group {self.name!r} is not one-hot: {names} are all 1")
        if not self.dropped and not ones.all():
            raise cell_error(
                cells[0],
                int(ones.argmin()),
                f"every column of the group {self.name!r} is 0. If a category was dropped, add None to the group's "
                "list (on the command line, a trailing comma)",
            )
        dropped_level = len(self.members)
        return np.where(ones, bits.argmax(axis=1), dropped_level).astype(np.uint8)

    def example(self, level: int) -> tuple[object, ...]:
        return tuple(self.code[level].tolist())

    @classmethod
    def from_dict(cls, document: Json) -> OneHot:
        return cls(
            name=field(document, "name", str),
            members=items(document, "members", str),
            dropped=field(document, "dropped", bool),
            meanings=items(document, "meanings", str, ()),
        )
