"""The table among a file's rows: its columns, without the titles, comments and totals around it."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np
import pyarrow.compute as pc

from shapcircuits.errors import InputError, note, quoted
from shapcircuits.features.cells import NO_VALUE, TOTAL
from shapcircuits.tables.header import (
    COMMENT,
    HEAD_ROWS,
    filled_cells,
    find_start,
    header_names,
    is_value,
    starts_with_measures,
)
from shapcircuits.tables.options import WHITESPACE, Wanted
from shapcircuits.tables.rows import Batch, TextRows, among, commonest_size, is_distinct, is_filled

_MOST_FOOTER_ROWS = 100
_MOST_LINES_SHOWN = 10


@dataclass(frozen=True)
class _Layout:
    """The table's columns are at the positions `kept` of rows that have one of the `sizes`, or any in a workbook.

    `row_word` is what messages call a row of the file: "line" or "row".
    """

    kept: list[int]
    sizes: list[int] | None
    row_word: str


def find_table(
    blocks: Iterator[TextRows], header: bool | None, wanted: Wanted, delimiter: str | None
) -> tuple[list[str] | None, Iterator[Batch]]:
    """The names, None if there is no header, and the rows below. A workbook has no `delimiter`, and no ragged rows."""
    blocks = _last_two_joined(filter(len, blocks))
    first = next(blocks, None)
    if first is None:
        raise InputError("the file is empty")
    row_word = "line" if delimiter else "row"

    head = [first.row(index) for index in range(min(len(first), HEAD_ROWS))]
    start, has_header = find_start(head, header, wanted)
    skipped = list(range(start))
    names = None
    body_start = start
    if has_header:
        names = header_names(head[start])
        body_start += 1
        if starts_with_measures(head[body_start:]):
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
    layout = _Layout(kept=kept, sizes=long_enough if delimiter else None, row_word=row_word)
    return names, _batches(chain([body], blocks), layout)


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


def _batches(blocks: Iterator[TextRows], layout: _Layout) -> Iterator[Batch]:
    """A batch for each block. It stays one block behind, since only the last can end in a footer."""
    rows = next(blocks)
    for following in blocks:
        yield _batch(rows, layout)
        rows = following
    rows = _without_comments(rows, layout)
    rows = _without_footer(rows, layout)
    yield _batch(rows, layout)


def _batch(rows: TextRows, layout: _Layout) -> Batch:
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


def _why_ragged(row: list[str], layout: _Layout) -> str:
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


def _without_comments(rows: TextRows, layout: _Layout) -> TextRows:
    """A comment starts with # and has not the shape of a row."""
    marked = among(rows.column(0), COMMENT)
    if not marked.any():
        return rows
    fewest_filled = 2 if len(layout.kept) > 1 else 1
    shaped = rows.filled >= fewest_filled
    if layout.sizes:
        shaped &= np.isin(rows.sizes, layout.sizes)
    return rows[~marked | shaped]


def _without_footer(rows: TextRows, layout: _Layout) -> TextRows:
    end = len(rows)
    earliest_end = max(1, len(rows) - _MOST_FOOTER_ROWS)
    while end > earliest_end and _is_footer(rows[:end], layout):
        end -= 1
    _note_skipped(rows, list(range(end, len(rows))), layout.row_word)
    return rows[:end]


def _is_footer(rows: TextRows, layout: _Layout) -> bool:
    """Whether the last row is a total, or a remark that is set apart from the table."""
    row = rows.row(-1)
    opening, *others = filled_cells(row)
    if TOTAL.fullmatch(opening):
        # If the word is also higher up in its column, it is a category.
        above = rows[:-1].column(row.index(opening))
        has_only_amounts = all(is_value(cell) or cell.lower() in NO_VALUE for cell in others)
        return has_only_amounts and not pc.any(pc.equal(above, opening)).as_py()
    if others or len(layout.kept) == 1:
        return False
    follows_a_gap = rows.lines[-1] > rows.lines[-2] + 1
    is_phrase = " " in opening and not is_value(opening)
    return is_phrase and (follows_a_gap or ": " in opening)


def _note_skipped(rows: TextRows, skipped: list[int], row_word: str) -> None:
    """Tell of the rows that were skipped, other than comments."""
    skipped = [index for index in skipped if not re.fullmatch(COMMENT, rows.row(index)[0])]
    if not skipped:
        return
    lines = [str(rows.lines[index]) for index in skipped[:_MOST_LINES_SHOWN]]
    if len(skipped) > _MOST_LINES_SHOWN:
        lines.append("...")
    texts = [" ".join(filled_cells(rows.row(index))) for index in skipped]
    plural = "s" if len(skipped) > 1 else ""
    note(f"skipped {row_word}{plural} {', '.join(lines)} as not part of the table: {quoted(texts, most=3)}")
