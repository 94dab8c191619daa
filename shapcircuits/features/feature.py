"""One variable of a model: how table cells map to its levels, and its levels to the network's bits."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from shapcircuits.aliases import Json
from shapcircuits.errors import InputError
from shapcircuits.features.cells import TOTAL

if TYPE_CHECKING:
    import pandas as pd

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
    @abstractmethod
    def from_dict(cls, document: Json) -> Feature:
        """The inverse of `to_dict`, for a document that may be malformed."""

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
