"""What a model remembers of the table that it was trained on, so that it can read later tables like it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from shapcircuits.aliases import Json
from shapcircuits.errors import InputError, note, quoted
from shapcircuits.runtime.documents import field, items

if TYPE_CHECKING:
    import pandas as pd

SPELLING = "shapcircuits spelling"
"""The key in a frame's `attrs` under which a reader leaves its file's `decimal` and `day_first`."""


@dataclass(frozen=True)
class TrainingTable:
    """`columns` are all of the table's, in order, under the model's names for them; the `target` is among them.

    `index` names the column that labelled the rows. `decimal` and `day_first` are None unless the table showed them.
    """

    columns: tuple[str, ...]
    target: str
    has_header: bool
    index: str | None = None
    decimal: str | None = None
    day_first: bool | None = None

    def __post_init__(self) -> None:
        if self.target not in self.columns or self.decimal not in (None, ".", ","):
            raise InputError("the training table's target or decimal mark is not valid")

    @property
    def widths(self) -> tuple[int, ...]:
        """How many columns a table without a header can have, if it is to be matched with this one."""
        if self.has_header:
            # A header's names cannot vouch for positions: an id column or an index may have come or gone since.
            return ()
        with_target = len(self.columns)
        return (with_target, with_target - 1)

    def lend_names(self, frame: pd.DataFrame) -> pd.DataFrame:
        """A frame without names, of one of the `widths`, under this table's names."""
        if self.index is not None and frame.index.name is None:
            raise InputError(
                "neither these rows nor the training table have a header, and only that had an id column. Name the "
                "rows' id column with --id, or give just the columns that the model reads"
            )
        if frame.shape[1] == len(self.columns):
            return frame.set_axis(self.columns, axis=1)
        note(
            "the rows have one column fewer than the training table, and are taken to lack its target, "
            f"column {self.columns.index(self.target)} (counted from 0)"
        )
        return frame.set_axis([name for name in self.columns if name != self.target], axis=1)

    @classmethod
    def from_dict(cls, document: Json) -> TrainingTable:
        return cls(
            columns=items(document, "columns", str),
            target=field(document, "target", str),
            has_header=field(document, "has_header", bool),
            index=field(document, "index", str, None),
            decimal=field(document, "decimal", str, None),
            day_first=field(document, "day_first", bool, None),
        )


def note_date_order(column: object, day_first: bool, source: str) -> None:
    """Say that a column's doubtful dates are read in the order of the dates of `source`, which is a phrase."""
    first = "day" if day_first else "month"
    other = "month" if day_first else "day"
    note(
        f"the dates in column {quoted([column])} are read with the {first} first, as in {source}. "
        f"If that is wrong, pass --{other}-first (day_first= in read_table)"
    )
