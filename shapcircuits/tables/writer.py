"""Frames written one after another as one table: CSV, TSV, Parquet or xlsx."""

from __future__ import annotations

import gzip
import math
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from decimal import Decimal
from fractions import Fraction
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, BinaryIO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from shapcircuits.errors import InputError, located, quoted
from shapcircuits.features.cells import NUMBER
from shapcircuits.runtime.files import PathLike, as_path, format_suffix, replacing
from shapcircuits.tables.rows import among, with_plain_strings
from shapcircuits.tables.workbooks import MAX_CELL_TEXT, MAX_SHEET_COLUMNS, MAX_SHEET_ROWS

if TYPE_CHECKING:
    from openpyxl.cell.cell import Cell
    from openpyxl.worksheet._write_only import WriteOnlyWorksheet

Sink = Callable[[list[str], list[pd.Series]], None]
"""Adds rows to a file of one format. It takes the columns' names and their cells."""

_FIRST_SHEET_YEAR = 1900
_SHEET_INTEGERS = 10**15  # A spreadsheet keeps 15 digits.
_SLICE_CELLS = 2**19
_WIDE_SIGNS = "\uff1d\uff0b\uff0d\uff20"  # The full-width forms of = + - @, which some spreadsheets take too.
_FORMULA = rf"(?s)[\s\v]*[=+\-@{_WIDE_SIGNS}].+|[\t\r].*"


@contextmanager
def table_writer(path: PathLike | None) -> Iterator[Callable[[pd.DataFrame], None]]:
    """Yield a function that adds a frame to the table. The file appears only if the block succeeds.

    The suffix gives the format; None is CSV on standard output. The index is the first column, unless in the first
    frame it is the plain row number.
    """
    if path is None:
        yield _frames_to(_delimited(_print, ","))
        return
    open_sink = _sink_for(path)
    with replacing(path) as scratch, scratch.open("wb") as stream, open_sink(stream) as sink:
        yield located(path)(_frames_to(sink))  # Only the function's own errors name this file.


def _sink_for(path: PathLike) -> Callable[[BinaryIO], AbstractContextManager[Sink]]:
    """The function that opens a sink on a stream, in the format that the file's name asks for."""
    suffix = format_suffix(path)
    last_suffix = as_path(path).suffix.lower()
    compressed = last_suffix == ".gz"
    if (compressed and suffix in ("", ".csv", ".tsv")) or last_suffix in (".csv", ".tsv"):
        delimiter = "\t" if suffix == ".tsv" else ","
        return partial(_text_file, delimiter=delimiter, compressed=compressed)
    if last_suffix == ".parquet":
        return _parquet
    if last_suffix == ".xlsx":
        return _workbook
    raise InputError(
        "unknown kind of table; end the name in .csv, .tsv, .csv.gz, .tsv.gz, .parquet or .xlsx", file=path
    )


def _frames_to(sink: Sink) -> Callable[[pd.DataFrame], None]:
    """A function that hands a frame to the sink in slices. The first frame decides if the index is written."""
    n_levels: int | None = None

    def write(frame: pd.DataFrame) -> None:
        nonlocal n_levels
        if n_levels is None:
            n_levels = 0 if _is_row_number(frame.index) else frame.index.nlevels
        names = _header(frame, n_levels)
        rows_per_slice = max(1, _SLICE_CELLS // max(1, len(names)))
        # A frame without rows is one slice too, so that its header is written.
        for start in range(0, max(1, len(frame)), rows_per_slice):
            part = frame.iloc[start : start + rows_per_slice]
            levels = [pd.Series(part.index.get_level_values(level)) for level in range(n_levels)]
            columns = [cells for _, cells in part.items()]
            sink(names, levels + columns)

    return write


def _is_row_number(index: pd.Index) -> bool:
    return index.names == [None] and index.dtype.kind == "i" and np.array_equal(index, range(len(index)))


def _header(frame: pd.DataFrame, n_levels: int) -> list[str]:
    """The names of the index's first levels and of the columns. A level's gets underscores until it is distinct."""
    names = [_text(name) for name in frame.columns]
    for name in reversed(frame.index.names[:n_levels]):
        title = "index" if name is None else _text(name)
        while title in names:
            title += "_"
        names.insert(0, title)
    return names


def _text(value: object) -> str:
    """Like `str`, with no limit on the digits of an integer and nothing that UTF-8 cannot hold."""
    if isinstance(value, bool) or not isinstance(value, int | Fraction):
        return str(value).encode(errors="replace").decode()
    numerator = str(Decimal(value.numerator))
    if value.denominator > 1:
        return f"{numerator}/{Decimal(value.denominator)}"
    return numerator


def _arrow(cells: pd.Series) -> pa.Array:
    """A column in its own type; Python objects become text."""
    if isinstance(cells.dtype, pd.CategoricalDtype):
        cells = cells.astype(object)
    if cells.dtype.kind in "biufM" or isinstance(cells.dtype, pd.StringDtype):
        array = pa.array(cells)
        if isinstance(array, pa.ChunkedArray):
            array = array.combine_chunks()
        return with_plain_strings(array)
    return pa.array([_text(value) for value in cells], pa.string(), mask=cells.isna().to_numpy())


def _print(data: bytes) -> None:
    sys.stdout.flush()
    if hasattr(sys.stdout, "buffer"):
        unwritten = memoryview(data)
        while unwritten:  # An unbuffered pipe may take only a part.
            n_written = sys.stdout.buffer.write(unwritten)
            unwritten = unwritten[n_written:]
    else:
        sys.stdout.write(data.decode())
    sys.stdout.flush()


@contextmanager
def _text_file(stream: BinaryIO, delimiter: str, *, compressed: bool) -> Iterator[Sink]:
    output: BinaryIO | gzip.GzipFile = stream
    if compressed:
        # Without a name and a time, the same table always gives the same bytes.
        output = gzip.GzipFile(filename="", mode="wb", compresslevel=1, fileobj=stream, mtime=0)
    with output:
        yield _delimited(output.write, delimiter)


def _delimited(write: Callable[[bytes], object], delimiter: str) -> Sink:
    started = False

    def add(names: list[str], columns: list[pd.Series]) -> None:
        nonlocal started
        if not started:
            fields = _fields(pd.Series(names, dtype=object))
            header = delimiter.join(fields.to_pylist()) + "\n"
            write(header.encode())
            started = True
        if columns and len(columns[0]):
            lines = pc.binary_join_element_wise(*map(_fields, columns), delimiter)
            write(_joined_lines(lines))
            write(b"\n")

    return add


def _joined_lines(lines: pa.Array) -> bytes:
    """The lines with line feeds between them. Arrow joins only the items of a list, so they are made one list."""
    one_list = pa.ListArray.from_arrays([0, len(lines)], lines)
    text = pc.binary_join(one_list, "\n")[0]
    return text.as_buffer().to_pybytes()


def _fields(cells: pd.Series) -> pa.Array:
    """Cells as CSV fields. An apostrophe goes before text that a spreadsheet would run."""
    printable = cells
    if cells.dtype.kind == "M":
        printable = cells.astype(str).where(cells.notna())
    texts = _arrow(printable).cast(pa.string()).fill_null("")
    if cells.dtype.kind in "biuf":
        return texts
    risky = among(texts, _FORMULA) & ~among(texts, NUMBER)
    risky[risky] = [not isinstance(value, Real) for value in cells[risky]]  # The fraction -1/3 is a number too.
    guarded = pc.binary_join_element_wise("'", texts, "")
    texts = pc.if_else(risky, guarded, texts)
    escaped = pc.replace_substring(texts, '"', '""')
    enclosed = pc.binary_join_element_wise('"', escaped, '"', "")
    needs_quotes = pc.match_substring_regex(texts, r'[",;\t\r\n]')
    return pc.if_else(needs_quotes, enclosed, texts)


@contextmanager
def _parquet(stream: BinaryIO) -> Iterator[Sink]:
    import pyarrow.parquet as pq

    writer = None

    def add(names: list[str], columns: list[pd.Series]) -> None:
        nonlocal writer
        table = pa.table(list(map(_arrow, columns)), names=names)
        if writer is None:
            writer = pq.ParquetWriter(stream, table.schema, use_dictionary=False)
        try:
            writer.write_table(table.cast(writer.schema))
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
            raise InputError(f"a column changes its type, which Parquet cannot hold; write CSV ({error})") from error

    try:
        yield add
    finally:
        if writer is None:
            writer = pq.ParquetWriter(stream, pa.schema([]))
        writer.close()


@contextmanager
def _workbook(stream: BinaryIO) -> Iterator[Sink]:
    from openpyxl import Workbook

    book = Workbook(write_only=True)
    sheet = book.create_sheet("Sheet1")
    n_rows = 0

    def add(names: list[str], columns: list[pd.Series]) -> None:
        nonlocal n_rows
        rows = list(zip(*columns, strict=True))
        if not n_rows:
            rows.insert(0, tuple(names))
        n_rows += len(rows)
        if n_rows > MAX_SHEET_ROWS or len(names) > MAX_SHEET_COLUMNS:
            raise InputError(
                f"a sheet holds {MAX_SHEET_ROWS:,} rows and {MAX_SHEET_COLUMNS:,} columns; write CSV or Parquet"
            )
        for row in rows:
            sheet.append([_sheet_cell(sheet, value) for value in row])

    try:
        yield add
    finally:
        book.save(stream)


def _sheet_cell(sheet: WriteOnlyWorksheet, value: object) -> Cell | bool | pd.Timestamp | None:
    """A cell whose type is set by hand: openpyxl would round a float to 16 digits, and take "=..." for a formula."""
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, Cell

    if isinstance(value, np.number | np.bool_):
        value = value.item()
    if pd.isna(value) is True:  # For a list, it gives an array.
        return None
    if isinstance(value, bool):
        return value
    if isinstance(value, pd.Timestamp) and value.tz is None and value.year >= _FIRST_SHEET_YEAR:
        return value
    text = ILLEGAL_CHARACTERS_RE.sub("\N{REPLACEMENT CHARACTER}", _text(value))
    if len(text) > MAX_CELL_TEXT:
        raise InputError(f"{quoted([text])} is longer than a sheet's cell can be; write CSV or Parquet")
    is_finite_float = isinstance(value, float) and math.isfinite(value)
    is_short_integer = isinstance(value, int) and abs(value) < _SHEET_INTEGERS
    cell = Cell(sheet, row=1, column=1, value=text)
    cell.data_type = "n" if is_finite_float or is_short_integer else "s"
    return cell
