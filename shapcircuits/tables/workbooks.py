"""The rows of an xlsx workbook's sheet, as text."""

from __future__ import annotations

import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from datetime import datetime
from itertools import islice, zip_longest
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from shapcircuits.errors import InputError, ShapCircuitsError, note, quoted
from shapcircuits.features.matching import fold_name
from shapcircuits.runtime.files import MAX_FILE_BYTES
from shapcircuits.runtime.progress import progress
from shapcircuits.tables.layout import HEAD_ROWS, Head, filled_cells
from shapcircuits.tables.options import Wanted, position_of
from shapcircuits.tables.rows import TextRows

if TYPE_CHECKING:
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

# The limits of the xlsx format.
MAX_SHEET_ROWS = 2**20
MAX_SHEET_COLUMNS = 2**14
MAX_CELL_TEXT = 2**15 - 1

# openpyxl's codes for the type of a cell.
_FORMULA = "f"
_NUMERIC = "n"

_BLOCK_CELLS = 2**18
_CHARACTERS_PER_CELL = 16  # Long text counts as this many characters to a cell, so that a block stays small.
_SMALL_PART_BYTES = 2**24  # A part of the archive up to this size may be compressed to any degree.
_MOST_COMPRESSION = 200
_LIKE_THOUSANDS = re.compile(r"-?\d{1,3}\.\d{3}")
_NAME_COLUMNS = 4  # A list of columns may have a margin, a number and a group before each name.


@contextmanager
def _openpyxl() -> Iterator[None]:
    """openpyxl warns of styles that it skips, and fails on a damaged file with any kind of exception."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")
            yield
    except ShapCircuitsError:
        raise
    except Exception as error:
        raise InputError(f"this is not an xlsx workbook, or it is damaged: {quoted([error])}") from error


def sheet_rows(path: Path, sheet: str | int | None, wanted: Wanted, stack: ExitStack) -> Iterator[TextRows]:
    """The given sheet, or else the first table with the wanted names that does not just describe another sheet."""
    with _openpyxl():
        _check_size(path)
        sheets = _sheets(path, stack, results=False)
        chosen = _choose(sheets, sheet, wanted)
    update = stack.enter_context(progress(f"Reading {path.name}"))
    rows = _texts(chosen, path, stack)
    while True:
        with _openpyxl():
            block = dict(_block(rows))  # Each row's cells, by its number.
        if not block:
            return
        update(max(block))
        yield TextRows.of(list(block.values()), list(block))


def _check_size(path: Path) -> None:
    """Refuse an archive that unpacks to too much. Sheets are streamed, so they may be larger than other parts."""
    with zipfile.ZipFile(path) as archive:
        for part in archive.infolist():
            limit = MAX_FILE_BYTES * 4 if "worksheets/" in part.filename else MAX_FILE_BYTES // 2
            plausible_size = max(_SMALL_PART_BYTES, _MOST_COMPRESSION * part.compress_size)
            if part.file_size > min(limit, plausible_size):
                raise InputError(f"the part {quoted([part.filename])} unpacks to more than the limit; save it as CSV")


def _sheets(path: Path, stack: ExitStack, *, results: bool) -> list[ReadOnlyWorksheet]:
    """The workbook's sheets. With `results`, a formula's cell holds its stored result, and not its text."""
    from openpyxl import load_workbook

    stream = stack.enter_context(path.open("rb"))
    book = load_workbook(stream, read_only=True, data_only=results, keep_links=False)
    stack.enter_context(closing(book))
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # Some programs record a wrong size, at which openpyxl would stop.
    return book.worksheets


def _choose(sheets: list[ReadOnlyWorksheet], key: str | int | None, wanted: Wanted) -> ReadOnlyWorksheet:
    if key is not None:
        titles = [sheet.title for sheet in sheets]
        return sheets[position_of(key, titles, "sheet")]
    visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    if visible:
        sheets = visible
    heads = [_head(sheet) for sheet in sheets]
    fits = [_fit(head, heads, wanted) for head in heads]
    best = fits.index(max(fits))
    rivals = [sheets[index].title for index, fit in enumerate(fits) if index != best and fit.is_rival_of(fits[best])]
    if rivals:
        note(f"read the sheet {quoted([sheets[best].title])}, and not {quoted(rivals)}. Choose another with --sheet")
    return sheets[best]


class _Fit(NamedTuple):
    """How well a sheet suits, with what matters most first."""

    matches: int
    is_table: bool
    is_data: bool  # A list of another sheet's columns is not, though it holds their names.
    has_names_on_top: bool
    has_cells: bool

    def is_rival_of(self, best: _Fit) -> bool:
        return (self.matches, self.is_table, self.has_cells) == (best.matches, best.is_table, best.has_cells)


def _head(sheet: ReadOnlyWorksheet) -> Head:
    head = []
    for values in islice(sheet.values, HEAD_ROWS):
        row = ["" if value is None else str(value) for value in values]
        if any(row):
            head.append(row)
    return head


def _header(head: Head) -> list[str]:
    """The cells of the first row that is about as wide as any, and so is no title."""
    rows = [filled_cells(row) for row in head]
    widest = max(map(len, rows), default=0)
    return next((row for row in rows if 2 * len(row) > widest), [])


def _fit(head: Head, heads: list[Head], wanted: Wanted) -> _Fit:
    """The fit of the sheet that starts with `head`, which is one of the workbook's `heads`."""
    wide_rows = sum(len(filled_cells(row)) > 1 for row in head)
    other_headers = (_header(other) for other in heads if other is not head)
    return _Fit(
        matches=max(map(wanted.matches, head), default=0),
        is_table=wide_rows > 1,
        is_data=not any(_lists_columns(head, header) for header in other_headers),
        has_names_on_top=wanted.matches(_header(head)) > 0,
        has_cells=bool(head),
    )


def _lists_columns(head: Head, header: list[str]) -> bool:
    """Whether one of the first columns holds most of the header's names, each once."""
    names = {fold_name(name) for name in header if not name.isdecimal()}
    half = min(len(names), HEAD_ROWS) / 2  # The head of a long list has only its first names.
    columns = zip_longest(*head, fillvalue="")
    for column in islice(columns, _NAME_COLUMNS):
        listed = [name for name in map(fold_name, column) if name in names]
        if len(listed) > max(1, half) and len(set(listed)) == len(listed):
            return True
    return False


def _texts(sheet: ReadOnlyWorksheet, path: Path, stack: ExitStack) -> Iterator[tuple[int, list[str]]]:
    """Rows, numbered from 1. From the first formula on, a second reader gives the results that the file has stored."""
    results = None
    for number, cells in enumerate(sheet.rows, 1):
        if number > MAX_SHEET_ROWS or len(cells) > MAX_SHEET_COLUMNS:
            raise InputError("the sheet is larger than the format allows", place=f"row {number}")
        if results is None and any(cell.data_type == _FORMULA for cell in cells):
            twin = next(other for other in _sheets(path, stack, results=True) if other.title == sheet.title)
            results = twin.iter_rows(min_row=number)
        stored_cells = cells if results is None else next(results)
        for cell, stored in zip(cells, stored_cells, strict=True):
            # A result that is empty text has no value either, but it has the type of text.
            if cell.data_type == _FORMULA and stored.value is None and stored.data_type == _NUMERIC:
                cause = "the formula has no stored result. Open the workbook in a spreadsheet program and save it"
                raise InputError(cause, place=f"cell {cell.coordinate}")
        yield number, [_text(cell.value) for cell in stored_cells]


def _block(rows: Iterator[tuple[int, list[str]]]) -> Iterator[tuple[int, list[str]]]:
    """The next rows, up to the one that fills a block."""
    size = 0
    for number, cells in rows:
        yield number, cells
        characters = sum(map(len, cells))
        size += 1 + len(cells) + characters // _CHARACTERS_PER_CELL
        if size > _BLOCK_CELLS:
            return


def _text(value: object) -> str:
    text = "" if value is None else str(value)
    if isinstance(value, datetime):
        return text.removesuffix(" 00:00:00")
    if isinstance(value, float) and _LIKE_THOUSANDS.fullmatch(text):
        return text + "0"  # This keeps a true number from being taken for text with a thousands point.
    return text
