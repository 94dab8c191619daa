"""The table among a file's rows: its header and its columns, without the titles, comments and totals around it.

The header is told by the names that are wanted, and by the look of the cells.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np
import pyarrow.compute as pc

from shapcircuits.errors import InputError, note, quoted
from shapcircuits.features.cells import MISSING, NO_VALUE, TOTAL, number
from shapcircuits.features.matching import fold_name
from shapcircuits.tables.options import WHITESPACE, Wanted
from shapcircuits.tables.rows import Batch, Content, TextRows, among, commonest_size, is_distinct, is_filled

_MOST_FOOTER_ROWS = 100
_MOST_LINES_SHOWN = 10

HEAD_ROWS = 100
_COMMENT = r"(?:#|##.*|# .*|#[A-Za-z]\S* .*|```.*)"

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


@dataclass(frozen=True)
class _TableLayout:
    """The table's columns are at the positions `kept` of rows that have one of the `sizes`, or any in a workbook.

    `row_word` is what messages call a row of the file: "line" or "row".
    """

    kept: list[int]
    sizes: list[int] | None
    row_word: str


def find_table(blocks: Iterator[TextRows], header: bool | None, wanted: Wanted, delimiter: str | None) -> Content:
    """The header, if there is one, and the rows below. A workbook has no `delimiter`, and no ragged rows."""
    blocks = _last_two_joined(filter(len, blocks))
    first = next(blocks, None)
    if first is None:
        raise InputError("the file is empty")
    row_word = "line" if delimiter else "row"

    head = [first.row(index) for index in range(min(len(first), HEAD_ROWS))]
    start, has_header = _find_start(head, header, wanted)
    skipped = list(range(start))
    names = None
    body_start = start
    if has_header:
        names = _header_names(head[start])
        body_start += 1
        if _starts_with_measures(head[body_start:]):
            skipped.append(body_start)
            body_start += 1
    _note_skipped(first, skipped, row_word)

    body = first[body_start:]
    size = int(first.sizes[start:].max())
    if len(body) and delimiter:
        size = commonest_size(body.sizes.tolist())
    used = [_has_text(body, index) for index in range(size)]
    if names:
        names = _aligned(names, body, used, delimiter)
        kept = _named_columns(names, used, ragged=bool(delimiter))
        sizes = {size, len(names)}
        names = [names[index] if index < len(names) else "" for index in kept]
    else:
        kept = _unnamed_columns(used, wanted, ragged=bool(delimiter))
        sizes = {size}
    long_enough = [cells for cells in sizes if cells > kept[-1]]
    layout = _TableLayout(kept=kept, sizes=long_enough if delimiter else None, row_word=row_word)
    return Content(names, _batches(chain([body], blocks), layout), delimiter, row_word)


def _last_two_joined(blocks: Iterator[TextRows]) -> Iterator[TextRows]:
    """The last block may be a single row, which is too little to tell a total from data."""
    held: list[TextRows] = []
    for rows in blocks:
        if len(held) == 2:
            yield held.pop(0)
        held.append(rows)
    if len(held) == 2:
        yield held[0] + held[1]
    else:
        yield from held


def _has_text(rows: TextRows, index: int) -> bool:
    """Whether any row has a cell at this position that is not empty."""
    lengths = pc.binary_length(rows.column(index))
    return bool(pc.max(lengths).as_py())


def _aligned(names: list[str], body: TextRows, used: list[bool], delimiter: str | None) -> list[str]:
    """The names over their columns, where the header has one cell too many or too few."""
    size = len(used)
    if names[0] == "#" and delimiter == WHITESPACE and size == len(names) - 1:
        return names[1:]
    is_one_short = delimiter in (WHITESPACE, "\t") and size == len(names) + 1
    if is_one_short and used[-1] and is_distinct(body.column(0)):
        note("the header is one name short, so the first column is read as the rows' names, as R writes them")
        return ["", *names]
    return names


def _named_columns(names: list[str], used: list[bool], *, ragged: bool) -> list[int]:
    """The columns that have a name or are `used`. Where rows can be ragged, none lies beyond the header's end."""
    if ragged:
        used = used[: len(names)]
    with_name = {index for index, name in enumerate(names) if name}
    with_text = {index for index, is_used in enumerate(used) if is_used}
    return sorted(with_name | with_text)


def _unnamed_columns(used: list[bool], wanted: Wanted, *, ragged: bool) -> list[int]:
    """The columns of a table without a header: all but empty ones at the edges, unless the model needs those."""
    size = len(used)
    if size in wanted.counts or not any(used):
        return list(range(size))
    start = 0 if ragged else used.index(True)
    used_end = size - used[::-1].index(True)
    wanted_end = min(size, start + (wanted.count or 0))
    return list(range(start, max(used_end, wanted_end)))


def _batches(blocks: Iterator[TextRows], layout: _TableLayout) -> Iterator[Batch]:
    """A batch for each block. It stays one block behind, since only the last can end in a footer."""
    rows = next(blocks)
    for following in blocks:
        yield _batch(rows, layout)
        rows = following
    rows = _without_comments(rows, layout)
    rows = _without_footer(rows, layout)
    yield _batch(rows, layout)


def _batch(rows: TextRows, layout: _TableLayout) -> Batch:
    """The rows as columns. Refuses a row of the wrong size, or with text outside the columns."""
    rows = _without_comments(rows, layout)
    columns = [rows.column(index) for index in layout.kept]
    filled_in_columns = sum(is_filled(cells) for cells in columns)
    wrong = rows.filled != filled_in_columns
    if layout.sizes is not None:
        wrong |= ~np.isin(rows.sizes, layout.sizes)
    if wrong.any():
        index = int(wrong.argmax())
        raise InputError(_why_ragged(rows.row(index), layout), place=f"{layout.row_word} {rows.lines[index]}")
    return Batch(lines=rows.lines, columns=columns)


def _why_ragged(row: list[str], layout: _TableLayout) -> str:
    size = layout.kept[-1] + 1
    if layout.sizes is None or len(row) == size:
        kept = set(layout.kept)
        outside = [cell for index, cell in enumerate(row) if cell and index not in kept]
        return f"{quoted(outside)} is in no column"
    if len(row) < size:
        return f"the row has {len(row)} of the table's {size} cells ({quoted(row, most=3)}); it may be cut short"
    return (
        f"the row has {len(row)} cells, but the table has {size} columns. Put quotes around a cell that holds the "
        "delimiter, or name the delimiter with --delimiter"
    )


def _without_comments(rows: TextRows, layout: _TableLayout) -> TextRows:
    """A comment starts with # and has not the shape of a row."""
    marked = among(rows.column(0), _COMMENT)
    if not marked.any():
        return rows
    fewest_filled = 2 if len(layout.kept) > 1 else 1
    shaped = rows.filled >= fewest_filled
    if layout.sizes:
        shaped &= np.isin(rows.sizes, layout.sizes)
    return rows[~marked | shaped]


def _without_footer(rows: TextRows, layout: _TableLayout) -> TextRows:
    end = len(rows)
    earliest_end = max(1, len(rows) - _MOST_FOOTER_ROWS)
    while end > earliest_end and _is_footer(rows[:end], layout):
        end -= 1
    _note_skipped(rows, list(range(end, len(rows))), layout.row_word)
    return rows[:end]


def _is_footer(rows: TextRows, layout: _TableLayout) -> bool:
    """Whether the last row is a total, or a remark that is set apart from the table."""
    row = rows.row(-1)
    opening, *others = filled_cells(row)
    if TOTAL.fullmatch(opening):
        # If the word is also higher up in its column, it is a category.
        above = rows[:-1].column(row.index(opening))
        has_only_amounts = all(_is_value(cell) or cell.lower() in NO_VALUE for cell in others)
        return has_only_amounts and not pc.any(pc.equal(above, opening)).as_py()
    if others or len(layout.kept) == 1:
        return False
    follows_a_gap = rows.lines[-1] > rows.lines[-2] + 1
    is_phrase = " " in opening and not _is_value(opening)
    return is_phrase and (follows_a_gap or ": " in opening)


def _note_skipped(rows: TextRows, skipped: list[int], row_word: str) -> None:
    """Tell of the rows that were skipped, other than comments."""
    skipped = [index for index in skipped if not re.fullmatch(_COMMENT, rows.row(index)[0])]
    if not skipped:
        return
    lines = [str(rows.lines[index]) for index in skipped[:_MOST_LINES_SHOWN]]
    if len(skipped) > _MOST_LINES_SHOWN:
        lines.append("...")
    texts = [" ".join(filled_cells(rows.row(index))) for index in skipped]
    plural = "s" if len(skipped) > 1 else ""
    note(f"skipped {row_word}{plural} {', '.join(lines)} as not part of the table: {quoted(texts, most=3)}")


def _find_start(head: Head, header: bool | None, wanted: Wanted) -> tuple[int, bool]:
    """The table's first row, and whether it is a header. `header` is the user's answer to that, if there is one."""
    width = commonest_size(len(filled_cells(row)) for row in head)
    is_title = [_is_title(row, width) for row in head]
    start = 0 if all(is_title) else is_title.index(False)
    matches = [wanted.matches(_header_names(row)) for row in head]
    best = max(range(len(head)), key=lambda index: (matches[index], not is_title[index]))
    if header is not False and matches[best] and _can_be_header(head, start, best, wanted):
        row, *below = head[best:]
        if header is None and all(map(_is_value, row)) and _passes_for_data(row, below):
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


def _header_names(row: list[str]) -> list[str]:
    """A header's cells, without the # that NumPy puts before them."""
    return [row[0].removeprefix("# "), *row[1:]]


def _is_value(cell: str) -> bool:
    """Whether the cell looks like a number, a date or a Boolean, and so not like a name."""
    return bool(_VALUE.fullmatch(cell[:_LONGEST_VALUE]))


def _starts_with_measures(rows: Head) -> bool:
    """Whether the first row gives units of measure: only short words, each over a column of numbers."""
    if len(rows) < 2:
        return False
    row, below = rows[:2]
    if len(row) < 2 or any(_is_value(cell) or len(cell) > _LONGEST_MEASURE for cell in row):
        return False
    pairs = [(word, value) for word, value in zip(row, below, strict=False) if word]
    if any(not _is_value(value) or word.lower() in MISSING for word, value in pairs):
        return False
    return len(pairs) > 1 or len(filled_cells(below)) > 1


def _is_title(row: list[str], width: int) -> bool:
    """Whether the row is a comment, or words that fill at most half of the table's `width`."""
    cells = filled_cells(row)
    if re.fullmatch(_COMMENT, row[0]) and len(cells) != width:
        return True
    lacks_only_the_index = not row[0] and len(cells) == width - 1
    return not _is_value(cells[0]) and len(cells) <= width / 2 and not lacks_only_the_index


def _can_be_header(head: Head, start: int, candidate: int, wanted: Wanted) -> bool:
    """Whether a row with wanted names is a header. Below other data, its cells may be values that spell those names."""
    above = head[start:candidate]
    if not _holds_data(above):
        return True
    row, *below = head[candidate:]
    found = [cell for cell in row if fold_name(cell) in wanted.names]
    if not wanted.columns or all(map(_is_value, found)):
        return False
    has_every_name = wanted.matches(_header_names(row)) == len(wanted.names)
    if has_every_name and len(wanted.names) > 1:
        return True
    return _is_header(row, above + below)


def _holds_data(rows: Head) -> bool:
    return len(rows) > _MOST_TITLE_ROWS or any(_is_value(cell) for row in rows for cell in row)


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
    if _is_value(cell) or cell in column or cell.lower() in MISSING:
        return _LIKE_DATA
    if sum(map(_is_value, column)) > len(column) / 2:
        return _WORD_OVER_VALUES
    if len(set(column)) < len(column) / 2:
        return _NEW_WORD_OVER_CATEGORIES
    return _WORD_OVER_WORDS


def _is_numbered_header(row: list[str], below: Head, wanted: Wanted) -> bool:
    """Whether the row lists a model's numbered columns, as pandas writes them, and would be odd as data."""
    if tuple(filter(_is_value, row)) != wanted.columns or not below:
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
