"""Numbers and dates in a file's own spelling, rewritten so that each cell can be read by itself.

"1,234" and "01/02/2024" have two readings. An option settles them, or else the cells that have only one, or else
the table that the model was trained on.
"""

import pyarrow as pa
import pyarrow.compute as pc

from shapcircuits.errors import InputError, quoted
from shapcircuits.features.cells import NO_VALUE
from shapcircuits.features.training_table import TrainingTable
from shapcircuits.tables.date_spelling import DATE, DateSpeller
from shapcircuits.tables.doubt import Doubt
from shapcircuits.tables.number_spelling import ANY_NUMBER, NumberSpeller
from shapcircuits.tables.options import TableOptions
from shapcircuits.tables.rows import Batch, among

_SAMPLED_CELLS = 1000
_KIND_SHARE = 0.7  # A column is of numbers, or of dates, if more than this share of its sampled cells are.


class Speller:
    """Rewrites the batches of one file in turn.

    `names` maps the position of each column of text to its name. A doubt is an error only in those that are `needed`.
    """

    def __init__(
        self,
        options: TableOptions,
        names: dict[int, str],
        needed: set[int],
        delimiter: str | None,
        trained_on: TrainingTable | None,
    ) -> None:
        self.names = names
        self.kinds: dict[int, str] = {}
        trained_mark = trained_on.decimal if trained_on else None
        trained_order = trained_on.day_first if trained_on else None
        self.numbers = NumberSpeller(
            given_mark=options.decimal, trained_mark=trained_mark, delimiter=delimiter, needed=needed
        )
        self.dates = DateSpeller(given_order=options.day_first, trained_order=trained_order, names=names, needed=needed)

    def spelling(self) -> dict[str, str | bool]:
        """The `decimal` and the `day_first` of the rows so far, each only if the whole file agrees on it."""
        agreed = {"decimal": self.numbers.agreed_mark(), "day_first": self.dates.agreed_order()}
        return {option: value for option, value in agreed.items() if value is not None}

    def rewrite(self, batch: Batch, row_word: str) -> Batch:
        """The batch with its columns of text rewritten. An error calls the place a `row_word`: "line" or "row"."""
        try:
            return Batch(lines=batch.lines, columns=self._rewritten(batch.columns))
        except Doubt as doubt:
            cell = batch.columns[doubt.column][doubt.position].as_py()
            place = f"{row_word} {batch.lines[doubt.position]}, column {quoted([self.names[doubt.column]])}"
            raise InputError(f"{quoted([cell])} {doubt.cause}", place=place) from None

    def _rewritten(self, columns: list[pa.Array]) -> list[pa.Array]:
        # Every column is looked at before any is rewritten, since one can settle another's doubts.
        date_columns = []
        number_readings = {}
        for column in self.names:
            cells = columns[column]
            kind = self._kind(column, cells)
            if kind == "date":
                date_columns.append(column)
                self.dates.learn(column, cells)
            elif kind == "number" and not self.numbers.is_plain(column, cells):
                number_readings[column] = self.numbers.learn(column, cells)
        rewritten = list(columns)
        for column in date_columns:
            rewritten[column] = self.dates.rewrite(column, columns[column])
        for column, readings in number_readings.items():
            rewritten[column] = self.numbers.rewrite(column, columns[column], readings)
        return rewritten

    def _kind(self, column: int, cells: pa.Array) -> str | None:
        """What most of a column's first values are. None as long as it has had none."""
        if column not in self.kinds:
            is_missing = pc.is_in(pc.ascii_lower(cells), pa.array(NO_VALUE))
            values = cells.filter(pc.invert(is_missing)).drop_null()
            if len(values):
                self.kinds[column] = _kind_of_most(values[:_SAMPLED_CELLS])
        return self.kinds.get(column)


def _kind_of_most(values: pa.Array) -> str:
    if among(values, ANY_NUMBER).mean() > _KIND_SHARE:
        return "number"
    if among(values, DATE).mean() > _KIND_SHARE:
        return "date"
    return "text"
