"""One variable of a model: how table cells map to its levels, and its levels to the network's bits.

The plainest are here, whose cells are bits already: a single bit, and a set of one-hot columns.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import ClassVar

import numpy as np

from shapcircuits.aliases import Json, pd
from shapcircuits.errors import InputError, quoted
from shapcircuits.features.cells import TOTAL, TRUTH
from shapcircuits.runtime.documents import record
from shapcircuits.runtime.files import PathLike

MAX_LEVELS = 255  # A level is stored in one byte.


@dataclass(frozen=True)
class Feature(ABC):
    """A variable with k levels, numbered from 0. Subclasses are frozen dataclasses of JSON-ready fields."""

    kind: ClassVar[str]
    name: str

    @property
    @abstractmethod
    def levels(self) -> tuple[str, ...]:
        """A distinct label for each level."""

    @property
    @abstractmethod
    def code(self) -> np.ndarray:
        """The 0/1 bits that the network sees for each level: uint8 of shape (levels, bits)."""

    @property
    @abstractmethod
    def bit_names(self) -> tuple[str, ...]:
        """What each bit means when it is 1."""

    @property
    def ranked(self) -> int:
        """How many leading levels are in increasing order; 0 when the levels have no order."""
        return 0

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns of a table that the feature reads."""
        return (self.name,)

    @abstractmethod
    def read(self, *cells: pd.Series) -> np.ndarray:
        """The level of each row, as uint8, from one Series for each of `columns`."""

    @abstractmethod
    def example(self, level: int) -> tuple[object, ...]:
        """Cells, one for each of `columns`, that read as this level."""

    @classmethod
    def from_dict(cls, document: Json) -> Feature:
        """The inverse of `to_dict`, for a document that may be malformed."""
        return record(cls, document)

    def to_dict(self) -> dict[str, Json]:
        return {"kind": self.kind, **asdict(self)}


@dataclass(eq=False)
class Origin:
    """Where a frame's rows are in a file: row `index[i]` is at the line or row `lines[i]`, counted from 1.

    A reader leaves it in `frame.attrs["origin"]`, and pandas hands it on to every part taken from the frame.
    `unit` is the word for the place in a message: "line" or "row".
    """

    file: PathLike
    unit: str
    index: pd.Index
    lines: np.ndarray

    def __deepcopy__(self, memo: object) -> Origin:
        # pandas copies `attrs` deeply in most operations, and the lines of a long file are costly to copy.
        return self

    def line(self, index: pd.Index, position: int) -> int | None:
        """The line of a row of the frame, or of a part of it that has kept its labels."""
        if index.equals(self.index):
            return int(self.lines[position])
        if self.index.is_unique and index[position] in self.index:
            return int(self.lines[self.index.get_loc(index[position])])
        return None


def cell_error(cells: pd.Series, position: int, cause: str) -> InputError:
    """An error about one cell, placed by its line in the file, or else by the table's own row label."""
    if position == len(cells) - 1 and TOTAL.fullmatch(str(cells.iloc[position]).strip()):
        cause = "this last row looks like a row of totals, which is no data. Delete it"
    column = f"column {str(cells.name)!r}"
    origin = cells.attrs.get("origin")
    if isinstance(origin, Origin):
        line = origin.line(cells.index, position)
        if line:
            return InputError(cause, file=origin.file, place=f"{origin.unit} {line}, {column}")
    label = cells.index[position]
    row = repr(label) if isinstance(label, str) else label
    return InputError(cause, place=f"{cells.index.name or 'row'} {row}, {column}")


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
