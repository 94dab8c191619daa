"""Text split into rows and cells at commas, semicolons, tabs, bars or white space."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from shapcircuits.errors import InputError
from shapcircuits.tables.options import WHITESPACE, Wanted
from shapcircuits.tables.rows import TextRows, commonest_size
from shapcircuits.tables.text import MAX_LINE

if TYPE_CHECKING:
    from _csv import Reader

_ONE_COLUMN = "\x1f"  # Text has no such character, so it splits no line.
# A decimal comma sits beside semicolons or tabs, and spaces sit in any cell, so the rarer mark wins a tie.
_DELIMITERS = ("\t", ";", "|", ",", WHITESPACE, _ONE_COLUMN)
_EXCEL_HINT = re.compile(r'"?sep=([^"\n])"?[,;\t]*(?=\n)', re.IGNORECASE)
_SNIFFED_LINES = 100

# A delimiter scores the share of the rows that it gives one width, but for these cases.
_TOP_SCORE = 0.9  # Above this, a few titles or comments must not decide between two delimiters.
_WHITESPACE_SCORE = 0.35
_ONE_COLUMN_SCORE = 0.3
_LEAST_WHITESPACE_SHARE = 0.7


class _Fitness(NamedTuple):
    """How well a delimiter suits the first lines, with what matters most first."""

    matches: int
    has_wanted_width: bool
    score: float


def split_blocks(blocks: Iterator[str], delimiter: str | None, wanted: Wanted) -> tuple[str, Iterator[TextRows]]:
    """The delimiter, found from the first lines if it is not given, and the rows."""
    first_block = next(blocks, "")
    hint = _EXCEL_HINT.match(first_block)
    if hint:
        first_block = first_block[hint.end() :]
        delimiter = delimiter or hint[1]
    if delimiter is None:
        delimiter = _find_delimiter(first_block, wanted)
    return delimiter, _rows(chain([first_block], blocks), delimiter)


def _find_delimiter(text: str, wanted: Wanted) -> str:
    not_blank = (line for line in io.StringIO(text) if line.strip())
    lines = [line for line in islice(not_blank, _SNIFFED_LINES) if not line.startswith("# ")]
    return max(_DELIMITERS, key=lambda delimiter: _fitness(lines, delimiter, wanted))


def _fitness(lines: list[str], delimiter: str, wanted: Wanted) -> _Fitness:
    """Best is the delimiter that shows the wanted names, then the wanted width, then rows of one width."""
    try:
        rows = list(_reader(lines, delimiter, strict=False))
    except csv.Error:
        rows = []
    if not rows:
        return _Fitness(matches=0, has_wanted_width=False, score=0.0)
    sizes = [len(row) for row in rows]
    width = commonest_size(sizes)
    score = _score(delimiter, width, share=sizes.count(width) / len(rows))
    return _Fitness(
        matches=max(map(wanted.matches, rows)),
        has_wanted_width=score > 0 and width in wanted.counts,
        score=score,
    )


def _score(delimiter: str, width: int, share: float) -> float:
    """The score of a delimiter that splits this `share` of the rows into `width` cells."""
    if delimiter == _ONE_COLUMN:
        return _ONE_COLUMN_SCORE
    if width == 1:
        return 0.0
    if delimiter == WHITESPACE:
        return _WHITESPACE_SCORE if share >= _LEAST_WHITESPACE_SHARE else 0.0
    return min(share, _TOP_SCORE)


def _reader(lines: Iterable[str], delimiter: str, *, strict: bool) -> Reader:
    if delimiter == WHITESPACE:
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _rows(blocks: Iterable[str], delimiter: str) -> Iterator[TextRows]:
    """The rows of each block. A row whose quoted cell runs past the end of a block is carried over to the next."""
    line = 1
    open_row = ""
    for block in blocks:
        text = open_row + block
        if '"' in text:
            rows, open_row = _split_quoted(text, delimiter, line)
        else:
            rows = _split_plain(text, delimiter, line)
        yield rows
        line += text.count("\n") - open_row.count("\n")
        if len(open_row) > MAX_LINE:
            break
    if open_row:
        raise InputError("a quote is opened and never closed; the file may be cut short", place=f"line {line}")


def _split_plain(text: str, delimiter: str, first_line: int) -> TextRows:
    """Text without quotes is split by Arrow, in bulk."""
    lines = pc.split_pattern(pa.array([text]), "\n").values
    if delimiter == WHITESPACE:
        cells = pc.ascii_split_whitespace(pc.ascii_trim_whitespace(lines))
    else:
        cells = pc.split_pattern(lines, delimiter)
    return TextRows.of(cells, np.arange(first_line, first_line + len(lines)))


def _split_quoted(text: str, delimiter: str, first_line: int) -> tuple[TextRows, str]:
    """The whole rows of the text, and the text of a last row whose quote is still open."""
    lines = io.StringIO(text).readlines()
    reader = _reader(lines, delimiter, strict=True)
    rows = []
    starts = [0]  # The position among the lines of each row, and of the one after the last.
    try:
        for row in reader:
            rows.append(row)
            starts.append(reader.line_num)
    except csv.Error as error:
        is_quote_open = "end of data" in str(error)
        if not is_quote_open:
            raise InputError(_quoting_fault(error), place=f"line {first_line + starts[-1]}") from error
    open_row = "".join(lines[starts[-1] :])
    return TextRows.of(rows, first_line + np.array(starts[:-1])), open_row


def _quoting_fault(error: csv.Error) -> str:
    if "limit" in str(error):
        return f"a quote is never closed, or a cell is longer than {csv.field_size_limit():,} characters"
    return 'text follows a closing quote; inside a quoted cell, write " as ""'
