"""Numbers and dates in a file's own spelling, rewritten so that each cell can be read by itself.

Numbers lose their decimal commas, thousands marks and currency signs, and dates get the year first. "1,234" and
"01/02/2024" have two readings. An option settles them, or else the cells that have only one, or else the table that the
model was trained on.
"""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from shapcircuits.errors import InputError, note, quoted
from shapcircuits.features.cells import NO_VALUE
from shapcircuits.features.training_table import TrainingTable, note_date_order
from shapcircuits.tables.options import TableOptions
from shapcircuits.tables.rows import Batch, among, uses_only

_SAMPLED_CELLS = 1000
_KIND_SHARE = 0.7  # A column is of numbers, or of dates, if more than this share of its sampled cells are.

Readings = dict[str, np.ndarray]
"""For each decimal mark, which cells of a column are numbers if that is their mark."""

_MARKS = (".", ",")
_OTHER = {".": ",", ",": "."}
_DELIMITER_BESIDE = {".": ",", ",": ";"}
_GAPS = " '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}\N{RIGHT SINGLE QUOTATION MARK}"
_MONEY = "$€£¥"
_PLAIN_CHARACTERS = b"0123456789+-eE?"
_HAS_MARK = ".*[.,].*"
_MARK_FIX = "Pass --decimal . or --decimal , (decimal= in read_table)"

_DATE = r"(\d{1,2})[/.-] ?(\d{1,2})[/.-] ?(\d{4})((?:[ ,T].*)?)"
"""Its groups are the first and the second number, the year and any time."""

_UNDOTTED_DATE = r"\d\d?[/-].*[/-] ?\d{4}.*"  # With dots, the day is first unless a cell denies it.
_ABOVE_12 = r"(?:1[3-9]|[23]\d)"
_ONLY_DAY_FIRST = rf"{_ABOVE_12}[/.-] ?\d\d?[/.-] ?\d{{4}}.*"
_ONLY_MONTH_FIRST = rf"\d\d?[/.-] ?{_ABOVE_12}[/.-] ?\d{{4}}.*"
_SHORT_MONTH = r"^(\d{4}-)(\d-)"
_SHORT_DAY = r"^(\d{4}-\d\d-)(\d(?:[ ,T]|$))"
_ORDER_FIX = "Pass --day-first or --month-first"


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
        self.numbers = _NumberSpeller(options.decimal, trained_mark, delimiter, needed)
        self.dates = _DateSpeller(options.day_first, trained_order, names, needed)

    def spelling(self) -> dict[str, str | bool]:
        """The `decimal` and the `day_first` of the rows so far, each only if the whole file agrees on it."""
        agreed = {"decimal": self.numbers.agreed_mark(), "day_first": self.dates.agreed_order()}
        return {option: value for option, value in agreed.items() if value is not None}

    def rewrite(self, batch: Batch, row_word: str) -> Batch:
        """The batch with its columns of text rewritten. An error calls the place a `row_word`: "line" or "row"."""
        try:
            return Batch(lines=batch.lines, columns=self._rewritten(batch.columns))
        except _Doubt as doubt:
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
    if among(values, _ANY_NUMBER).mean() > _KIND_SHARE:
        return "number"
    if among(values, _DATE).mean() > _KIND_SHARE:
        return "date"
    return "text"


@dataclass
class _Doubt(Exception):
    """The cell at `position` in a batch's `column` has no sure reading. `cause` follows its text in the message."""

    column: int
    position: int
    cause: str


def _number_form(mark: str) -> str:
    """The pattern of a number with this decimal mark. The other mark, or a gap, may group its thousands."""
    grouped_by_mark = rf"[1-9]\d{{0,2}}(?:[{_OTHER[mark]}]\d{{3}})+"
    grouped_by_gap = rf"[1-9]\d{{0,2}}(?:[{_GAPS}]\d{{3}})+"
    whole = rf"\d+|{grouped_by_mark}|{grouped_by_gap}"
    body = rf"(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?"
    sign = "[+\N{MINUS SIGN}-]?"
    prefix = rf"(?:{sign}[{_MONEY}]?|[{_MONEY}] ?{sign})"
    suffix = rf"(?:[{_GAPS}]?[{_MONEY}])?"
    return prefix + body + suffix


_FORMS = {mark: _number_form(mark) for mark in _MARKS}
_ANY_NUMBER = "|".join(_FORMS.values())


@dataclass
class _NumberSpeller:
    """Learns the decimal mark of each column of a file, batch by batch. Columns are given by their positions.

    `given_mark` is the user's option, and `trained_mark` is the training table's. A workbook has no `delimiter`.
    """

    given_mark: str | None
    trained_mark: str | None
    delimiter: str | None
    needed: set[int]

    def __post_init__(self) -> None:
        # The decimal marks of the cells that have only one reading.
        self.shown_by_column: dict[int, set[str]] = defaultdict(set)
        self.shown_in_file: set[str] = set()
        # The marks that seem to group thousands, in columns that show no decimal mark.
        self.groupings: set[str] = set()
        # The mark with which a column's doubtful cells have been read. Later batches must agree with it.
        self.assumed: dict[int, str] = {}

    def agreed_mark(self) -> str | None:
        """The decimal mark of the rows so far, if the whole file agrees on one."""
        if self.given_mark:
            return self.given_mark
        if not self.delimiter:
            return None  # A workbook's true numbers have no spelling.
        marks = set(self.assumed.values()) | self.shown_in_file
        return marks.pop() if len(marks) == 1 else None

    def is_plain(self, column: int, cells: pa.Array) -> bool:
        """A quick test of whether the cells need no rewriting."""
        marks = {self.given_mark} if self.given_mark else self.shown_by_column[column]
        if marks == {"."}:
            return uses_only(cells, _PLAIN_CHARACTERS + b".")
        return uses_only(cells, _PLAIN_CHARACTERS)

    def learn(self, column: int, cells: pa.Array) -> Readings:
        """Remember the marks that the cells show, and give their readings for `rewrite`."""
        readings = {mark: among(cells, form) for mark, form in _FORMS.items()}
        shown = self.shown_by_column[column]
        shown.update(mark for mark in _MARKS if _only_with(readings, mark).any())
        self.shown_in_file |= shown
        if not shown:
            self.groupings.update(mark for mark in _MARKS if _groups_thousands(cells, mark))
        return readings

    def rewrite(self, column: int, cells: pa.Array, readings: Readings) -> pa.Array:
        """The cells with each number in plain form. One that stays in doubt is left as it is."""
        doubtful = readings["."] & readings[","] & among(cells, _HAS_MARK)
        with_comma = _only_with(readings, ",")
        with_point = readings["."] & ~doubtful
        if doubtful.any() or column in self.assumed:
            mark = self._mark(column, cells, doubtful)
            if mark == ",":
                with_comma |= doubtful
            elif mark == ".":
                with_point |= doubtful
        cells = _plain(cells, with_comma, ",")
        return _plain(cells, with_point, ".")

    def _mark(self, column: int, cells: pa.Array, doubtful: np.ndarray) -> str | None:
        """The decimal mark for a column's doubtful cells: the option's, the column's own, or the other columns'."""
        if self.given_mark:
            return self.given_mark
        shown = self.shown_by_column[column] or self.shown_in_file
        if not shown:
            mark = self._usual_mark(column, cells, doubtful)
        elif len(shown) == 1:
            (mark,) = shown
        else:
            mark = None
        if mark:
            self.assumed.setdefault(column, mark)
            if self.assumed[column] == mark:
                return mark
        if column not in self.needed:
            return None
        if column in self.assumed:
            position = int(among(cells, _HAS_MARK).argmax())
            cause = "is among numbers whose decimal mark differs from that of earlier ones"
        else:
            position = int(doubtful.argmax())
            cause = "could have a decimal mark or a thousands mark"
        raise _Doubt(column, position, f"{cause}. {_MARK_FIX}")

    def _usual_mark(self, column: int, cells: pa.Array, doubtful: np.ndarray) -> str | None:
        """The decimal mark where no cell shows it, with a note the first time that it is less than evident."""
        if column in self.assumed and not doubtful.any():
            return self.assumed[column]
        written = "," if among(cells, ".*,.*").any() else "."
        mark, reason = self._guess_mark(written)
        if mark and reason and column in self.needed and mark not in self.assumed.values():
            position = int(doubtful.argmax())
            example = quoted([cells[position].as_py()])
            role = "decimal" if mark == written else "thousands"
            note(f"{example} is read with a {role} mark, {reason}. If that is wrong, pass --decimal {_OTHER[mark]}")
        return mark

    def _guess_mark(self, written: str) -> tuple[str | None, str | None]:
        """The decimal mark of doubtful numbers with the mark `written`, if one is likely, and any reason to tell."""
        is_point_usual = written == "." and self.delimiter not in (";", None)
        # 1.234 between commas, or 1,234 between semicolons, is seldom a thousand, whatever training saw.
        fits_delimiter = self.delimiter == _DELIMITER_BESIDE[written]
        if self.groupings == {written} and not is_point_usual:
            return _OTHER[written], "since the file's numbers below 1000 have no decimals"
        if is_point_usual and fits_delimiter:
            reason = "unlike in the training table" if self.trained_mark == "," else None
            return ".", reason
        if self.trained_mark == written or (self.trained_mark and not fits_delimiter):
            return self.trained_mark, "as in the training table"
        if is_point_usual:
            reason = "as a decimal point is the more usual" if self.delimiter == "\t" else None
            return ".", reason
        return None, None


def _only_with(readings: Readings, mark: str) -> np.ndarray:
    """Which cells are numbers with this decimal mark, and not with the other."""
    return readings[mark] & ~readings[_OTHER[mark]]


def _groups_thousands(cells: pa.Array, mark: str) -> bool:
    """Whether the column is like 900 and 1,500. A format that pads 1,5 with zeros would pad 900 too."""
    like_1500 = rf"-?[1-9]\d{{0,2}}[{mark}]\d\d0"
    like_900 = r"-?[1-9]\d\d"
    ungrouped_thousands = r"-?\d{4,}"
    if not among(cells, like_1500).any() or not among(cells, like_900).any():
        return False
    return not among(cells, ungrouped_thousands).any()


def _plain(cells: pa.Array, chosen: np.ndarray, mark: str) -> pa.Array:
    """The cells, with the `chosen` ones, whose decimal mark is `mark`, written as Python writes numbers."""
    if not chosen.any():
        return cells
    plain = pc.replace_substring_regex(cells, f"[{_OTHER[mark]}{_GAPS}{_MONEY}]", "")
    plain = pc.replace_substring(plain, ",", ".")
    plain = pc.replace_substring(plain, "\N{MINUS SIGN}", "-")
    return pc.if_else(chosen, plain, cells)


@dataclass
class _DateSpeller:
    """Learns the order of each column of dates in a file, batch by batch. Columns are given by their positions.

    An order is True if the day is first. `given_order` is the user's option, and `trained_order` the training table's.
    """

    given_order: bool | None
    trained_order: bool | None
    names: dict[int, str]
    needed: set[int]

    def __post_init__(self) -> None:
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
            raise _Doubt(column, position, cause)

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
            raise _Doubt(column, int(contrary.argmax()), cause)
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
    cells = pc.replace_substring_regex(cells, f"^{_DATE}$", reordered)
    for short in (_SHORT_MONTH, _SHORT_DAY):
        cells = pc.replace_substring_regex(cells, short, r"\10\2")  # To Arrow, this is group 1, a zero and group 2.
    return cells
