"""A model's columns picked out of a table, with the help of what it remembers of the table that it was trained on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from shapcircuits.aliases import pd
from shapcircuits.errors import InputError, note, quoted
from shapcircuits.features import dates
from shapcircuits.features.matching import has_names, named_columns, without_repeats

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


def note_date_order(column: object, day_first: bool, source: str) -> None:
    """Say that a column's doubtful dates are read in the order of the dates of `source`, which is a phrase."""
    first = "day" if day_first else "month"
    other = "month" if day_first else "day"
    note(
        f"the dates in column {quoted([column])} are read with the {first} first, as in {source}. "
        f"If that is wrong, pass --{other}-first (day_first= in read_table)"
    )


def columns_by_position(
    frame: pd.DataFrame, columns: Sequence[str], *, named: bool, trained_on: TrainingTable | None
) -> pd.DataFrame:
    """The model's `columns`. The frame has either just those, or those of a training table without a header."""
    width = len(columns)
    if frame.shape[1] > width:
        frame = without_repeats(frame)
    if frame.shape[1] == width:
        if frame.columns.has_duplicates:
            repeated = frame.columns[frame.columns.duplicated()]
            raise InputError(f"duplicate column: {quoted(repeated)}")
        return frame if has_names(frame) else frame.set_axis(columns, axis=1)
    training_widths = trained_on.widths if trained_on else ()
    if trained_on is not None and frame.shape[1] in training_widths:
        return named_columns(trained_on.lend_names(frame), columns)
    if not training_widths and named and frame.shape[1] > width and all(map(str.isdecimal, columns)):
        # An older model, or one trained on part of a table without a header: its names are positions in that.
        note("Neither this table nor the training table has a header: columns are taken at the same positions.")
        return named_columns(frame, columns)
    reason = "the rows have no column names" if named else "the model has no feature names"
    alternative = f" (or the training table's {training_widths[0]})" if training_widths else ""
    raise InputError(
        f"the model takes {width} columns{alternative}, but the rows have {frame.shape[1]}; "
        f"{reason}, so columns are matched by position"
    )


def settle_dates(frame: pd.DataFrame, positions: Sequence[int], day_first: bool) -> pd.DataFrame:
    """The frame with dates such as 03/04/2022, in the columns at `positions`, read in the training table's order.

    They are left in doubt if another date among the rows has the other order.
    """
    date_columns = {position: frame.iloc[:, position] for position in positions}
    settled = {}
    for position, cells in date_columns.items():
        rewritten = dates.in_order(cells, day_first)
        if rewritten is not None:
            settled[position] = rewritten
    if not settled:
        return frame
    other_order = not day_first
    if any(other_order in dates.shown_orders(cells) for cells in date_columns.values()):
        return frame
    frame = frame.copy()
    for position, cells in settled.items():
        note_date_order(frame.columns[position], day_first, "the training table")
        frame.isetitem(position, cells.to_numpy())
    return frame
