"""A model's columns picked out of a table, by name or by position, and their doubtful dates settled."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from shapcircuits.errors import InputError, note, quoted
from shapcircuits.features import dates
from shapcircuits.features.matching import has_names, named_columns, without_repeats
from shapcircuits.features.training_table import TrainingTable, note_date_order

if TYPE_CHECKING:
    import pandas as pd


def select_columns(
    frame: pd.DataFrame, columns: Sequence[str], *, named: bool, trained_on: TrainingTable | None
) -> pd.DataFrame:
    """The model's `columns`, in its order: by name if the model is `named` and the frame too, else by position."""
    if named and has_names(frame):
        return named_columns(frame, columns)
    return _by_position(frame, columns, named=named, trained_on=trained_on)


def _by_position(
    frame: pd.DataFrame, columns: Sequence[str], *, named: bool, trained_on: TrainingTable | None
) -> pd.DataFrame:
    """The frame has either just the model's columns, or those of a training table without a header."""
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
