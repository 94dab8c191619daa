"""Dates that end in the year, rewritten year first once it is known whether the day or the month leads."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from shapcircuits.features.training_table import note_date_order
from shapcircuits.tables.doubt import Doubt
from shapcircuits.tables.rows import among

DATE = r"(\d{1,2})[/.-] ?(\d{1,2})[/.-] ?(\d{4})((?:[ ,T].*)?)"
"""Its groups are the first and the second number, the year and any time."""

_UNDOTTED_DATE = r"\d\d?[/-].*[/-] ?\d{4}.*"  # With dots, the day is first unless a cell denies it.
_ABOVE_12 = r"(?:1[3-9]|[23]\d)"
_ONLY_DAY_FIRST = rf"{_ABOVE_12}[/.-] ?\d\d?[/.-] ?\d{{4}}.*"
_ONLY_MONTH_FIRST = rf"\d\d?[/.-] ?{_ABOVE_12}[/.-] ?\d{{4}}.*"
_SHORT_MONTH = r"^(\d{4}-)(\d-)"
_SHORT_DAY = r"^(\d{4}-\d\d-)(\d(?:[ ,T]|$))"
_ORDER_FIX = "Pass --day-first or --month-first"


class DateSpeller:
    """Learns the order of each column of dates in a file, batch by batch. Columns are given by their positions.

    An order is True if the day is first. `given_order` is the user's option, and `trained_order` the training table's.
    """

    def __init__(
        self, *, given_order: bool | None, trained_order: bool | None, names: dict[int, str], needed: set[int]
    ) -> None:
        self.given_order = given_order
        self.trained_order = trained_order
        self.names = names
        self.needed = needed
        self.orders: dict[int, bool] = {}
        # The columns whose doubtful dates have been handed on, for the encoder to read in the training table's order.
        self.left_in_doubt: set[int] = set()

    def agreed_order(self) -> bool | None:
        """The order of the rows so far, if all the settled columns agree on one."""
        orders = set(self.orders.values())
        return orders.pop() if len(orders) == 1 else None

    def learn(self, column: int, cells: pa.Array) -> None:
        """Settle a column by the option, or by its first date that has only one reading."""
        if column in self.orders:
            return
        if self.given_order is not None:
            self.orders[column] = self.given_order
            return
        shows_day_first = _only_in_order(cells, day_first=True)
        shows_order = shows_day_first | _only_in_order(cells, day_first=False)
        if not shows_order.any():
            return
        position = int(shows_order.argmax())
        self.orders[column] = bool(shows_day_first[position])
        if column in self.left_in_doubt and self.trained_order not in (None, self.orders[column]):
            cause = f"shows that the dates above it are not in the training table's order. {_ORDER_FIX}"
            raise Doubt(column, position, cause)

    def rewrite(self, column: int, cells: pa.Array) -> pa.Array:
        """The cells with each date year first, or as they are if the column's order is not known."""
        if column not in self.orders:
            self._borrow_order(column, cells)
        if column not in self.orders:
            return cells
        day_first = self.orders[column]
        contrary = _only_in_order(cells, day_first=not day_first)
        if contrary.any() and column in self.needed:
            first = "day" if day_first else "month"
            cause = f"does not have the {first} first, as the column's other dates do; write dates as 2024-01-31"
            raise Doubt(column, int(contrary.argmax()), cause)
        return _year_first(cells, day_first=day_first)

    def _borrow_order(self, column: int, cells: pa.Array) -> None:
        """Settle a column's doubtful dates by the file's other columns. Failing that, they are left to the encoder."""
        if column not in self.needed or not among(cells, _UNDOTTED_DATE).any():
            return
        order = self.agreed_order()
        if order is None or column in self.left_in_doubt:
            self.left_in_doubt.add(column)
            return
        self.orders[column] = order
        note_date_order(self.names[column], order, "the file's other columns")


def _only_in_order(cells: pa.Array, *, day_first: bool) -> np.ndarray:
    """Which cells can be read in this order only, because their day is too large to be a month."""
    return among(cells, _ONLY_DAY_FIRST if day_first else _ONLY_MONTH_FIRST)


def _year_first(cells: pa.Array, *, day_first: bool) -> pa.Array:
    reordered = r"\3-\2-\1\4" if day_first else r"\3-\1-\2\4"
    cells = pc.replace_substring_regex(cells, f"^{DATE}$", reordered)
    for short in (_SHORT_MONTH, _SHORT_DAY):
        cells = pc.replace_substring_regex(cells, short, r"\10\2")  # To Arrow, this is group 1, a zero and group 2.
    return cells
