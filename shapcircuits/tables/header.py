"""Which of a file's first rows is the header, judged by the names that are wanted and by the look of the cells."""

import math
import re

from shapcircuits.errors import note, quoted
from shapcircuits.features.cells import MISSING, NO_VALUE, number
from shapcircuits.features.matching import fold_name
from shapcircuits.tables.options import Wanted
from shapcircuits.tables.rows import commonest_size

HEAD_ROWS = 100
COMMENT = r"(?:#|##.*|# .*|#[A-Za-z]\S* .*|```.*)"

Head = list[list[str]]
"""The first rows of a file or a sheet that are not blank."""

_HEAD_COLUMNS = 100
_FEWEST_NUMBERED = 3  # A row of data is too likely to be 0, 1.
_MOST_TITLE_ROWS = 3
_LONGEST_VALUE = 100
_LONGEST_MEASURE = 12
_VALUE = re.compile(r"[-+\N{MINUS SIGN}($€£ ]*[.,]?\d[\d.,:/'\s+TZeE-]*[%$€£)]?|[+-]?inf|true|false", re.IGNORECASE)

# What a cell adds to the vote on whether its row is a header.
_LIKE_DATA = -1.0
_WORD_OVER_VALUES = 2.0
_NEW_WORD_OVER_CATEGORIES = 0.5
_WORD_OVER_WORDS = 0.01


def find_start(head: Head, header: bool | None, wanted: Wanted) -> tuple[int, bool]:
    """The table's first row, and whether it is a header. `header` is the user's answer to that, if there is one."""
    width = commonest_size(len(filled_cells(row)) for row in head)
    is_title = [_is_title(row, width) for row in head]
    start = 0 if all(is_title) else is_title.index(False)
    matches = [wanted.matches(header_names(row)) for row in head]
    best = max(range(len(head)), key=lambda index: (matches[index], not is_title[index]))
    if header is not False and matches[best] and _can_be_header(head, start, best, wanted):
        row, *below = head[best:]
        if header is None and all(map(is_value, row)) and _passes_for_data(row, below):
            _note_first_row(row, is_header=True)
        return best, True
    if header is not None:
        return start, header
    row, *below = head[start:]
    is_header = _is_header(row, below) or (wanted.is_numbered and _is_numbered_header(row, below, wanted))
    if not is_header and wanted.columns:
        note("the file has no header, so its columns are matched by position")
    return start, is_header


def filled_cells(row: list[str]) -> list[str]:
    return [cell for cell in row if cell]


def header_names(row: list[str]) -> list[str]:
    """A header's cells, without the # that NumPy puts before them."""
    return [row[0].removeprefix("# "), *row[1:]]


def is_value(cell: str) -> bool:
    """Whether the cell looks like a number, a date or a Boolean, and so not like a name."""
    return bool(_VALUE.fullmatch(cell[:_LONGEST_VALUE]))


def starts_with_measures(rows: Head) -> bool:
    """Whether the first row gives units of measure: only short words, each over a column of numbers."""
    if len(rows) < 2:
        return False
    row, below = rows[:2]
    if len(row) < 2 or any(is_value(cell) or len(cell) > _LONGEST_MEASURE for cell in row):
        return False
    pairs = [(word, value) for word, value in zip(row, below, strict=False) if word]
    if any(not is_value(value) or word.lower() in MISSING for word, value in pairs):
        return False
    return len(pairs) > 1 or len(filled_cells(below)) > 1


def _is_title(row: list[str], width: int) -> bool:
    """Whether the row is a comment, or words that fill at most half of the table's `width`."""
    cells = filled_cells(row)
    if re.fullmatch(COMMENT, row[0]) and len(cells) != width:
        return True
    lacks_only_the_index = not row[0] and len(cells) == width - 1
    return not is_value(cells[0]) and len(cells) <= width / 2 and not lacks_only_the_index


def _can_be_header(head: Head, start: int, candidate: int, wanted: Wanted) -> bool:
    """Whether a row with wanted names is a header. Below other data, its cells may be values that spell those names."""
    above = head[start:candidate]
    if not _holds_data(above):
        return True
    row, *below = head[candidate:]
    found = [cell for cell in row if fold_name(cell) in wanted.names]
    if not wanted.columns or all(map(is_value, found)):
        return False
    has_every_name = wanted.matches(header_names(row)) == len(wanted.names)
    if has_every_name and len(wanted.names) > 1:
        return True
    return _is_header(row, above + below)


def _holds_data(rows: Head) -> bool:
    return len(rows) > _MOST_TITLE_ROWS or any(is_value(cell) for row in rows for cell in row)


def _is_header(row: list[str], below: Head) -> bool:
    """Each cell votes: a name differs in kind from the cells under it, and a value is like them."""
    cells = filled_cells(row)
    counts_from_zero = cells == [str(index) for index in range(len(cells))]
    if counts_from_zero and len(cells) > 1:
        # pandas writes 0, 1, 2, ... for columns without names. An empty cell before them, over its index, is clear.
        is_header = len(row) >= _FEWEST_NUMBERED
        if row[0]:
            _note_first_row(row, is_header=is_header)
        return is_header
    votes = 0.0
    for index, cell in enumerate(row):
        column = [other for other in _column(below, index) if other.lower() not in NO_VALUE]
        votes += _vote(cell, column)
    return votes > 0


def _vote(cell: str, column: list[str]) -> float:
    if not cell:
        return 0.0
    if is_value(cell) or cell in column or cell.lower() in MISSING:
        return _LIKE_DATA
    if sum(map(is_value, column)) > len(column) / 2:
        return _WORD_OVER_VALUES
    if len(set(column)) < len(column) / 2:
        return _NEW_WORD_OVER_CATEGORIES
    return _WORD_OVER_WORDS


def _is_numbered_header(row: list[str], below: Head, wanted: Wanted) -> bool:
    """Whether the row lists a model's numbered columns, as pandas writes them, and would be odd as data."""
    if tuple(filter(is_value, row)) != wanted.columns or not below:
        return False
    is_header = len(row) >= _FEWEST_NUMBERED and not _passes_for_data(row, below)
    _note_first_row(row, is_header=is_header)
    return is_header


def _passes_for_data(row: list[str], below: Head) -> bool:
    """Whether at least half of the row's cells are like those under them."""
    cells = row[:_HEAD_COLUMNS]
    fitting = sum(_fits_among(cell, _column(below, index)) for index, cell in enumerate(cells))
    return 2 * fitting >= len(cells)


def _fits_among(cell: str, column: list[str]) -> bool:
    """Whether the cell is one of the column's, or a number within their range."""
    if cell in column:
        return True
    numbers = [value for value in map(number, column) if value is not None and not math.isnan(value)]
    value = number(cell)
    if value is None or not numbers:
        return False
    return min(numbers) <= value <= max(numbers)


def _column(rows: Head, index: int) -> list[str]:
    return [row[index] for row in rows if index < len(row)]


def _note_first_row(row: list[str], *, is_header: bool) -> None:
    reading = "a header; see --no-header" if is_header else "data; see --header"
    note(f"the first row, {quoted(row, most=3)}, is read as {reading}")
