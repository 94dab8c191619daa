"""Numbers with decimal commas, thousands marks or currency signs, rewritten as plain ones."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from shapcircuits.errors import note, quoted
from shapcircuits.tables.doubt import Doubt
from shapcircuits.tables.rows import among, uses_only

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
ANY_NUMBER = "|".join(_FORMS.values())


class _Guess(NamedTuple):
    """A decimal mark, if one is likely enough, and the reason for it, if the user should be told."""

    mark: str | None
    reason: str | None = None


class NumberSpeller:
    """Learns the decimal mark of each column of a file, batch by batch. Columns are given by their positions.

    `given_mark` is the user's option, and `trained_mark` is the training table's. A workbook has no `delimiter`.
    """

    def __init__(
        self, *, given_mark: str | None, trained_mark: str | None, delimiter: str | None, needed: set[int]
    ) -> None:
        self.given_mark = given_mark
        self.trained_mark = trained_mark
        self.delimiter = delimiter
        self.needed = needed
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
        raise Doubt(column, position, f"{cause}. {_MARK_FIX}")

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

    def _guess_mark(self, written: str) -> _Guess:
        """The decimal mark of doubtful numbers that hold the mark `written`."""
        is_point_usual = written == "." and self.delimiter not in (";", None)
        # 1.234 between commas, or 1,234 between semicolons, is seldom a thousand, whatever training saw.
        fits_delimiter = self.delimiter == _DELIMITER_BESIDE[written]
        if self.groupings == {written} and not is_point_usual:
            return _Guess(mark=_OTHER[written], reason="since the file's numbers below 1000 have no decimals")
        if is_point_usual and fits_delimiter:
            reason = "unlike in the training table" if self.trained_mark == "," else None
            return _Guess(mark=".", reason=reason)
        if self.trained_mark == written or (self.trained_mark and not fits_delimiter):
            return _Guess(mark=self.trained_mark, reason="as in the training table")
        if is_point_usual:
            reason = "as a decimal point is the more usual" if self.delimiter == "\t" else None
            return _Guess(mark=".", reason=reason)
        return _Guess(mark=None)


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
