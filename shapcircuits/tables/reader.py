"""Tables as people save them, told apart by their content and read whole or in chunks."""

import os
import shutil
import sys
import tempfile
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import chain
from pathlib import Path, PurePosixPath
from typing import BinaryIO, cast

import numpy as np
import pandas as pd
import pyarrow as pa

from shapcircuits.errors import InputError, note, quoted
from shapcircuits.features.training_table import TrainingTable
from shapcircuits.runtime.files import (
    COMPRESSED_STARTS,
    ZIP_FAULTS,
    PathLike,
    as_path,
    format_suffix,
    open_decompressed,
    reading,
)
from shapcircuits.runtime.progress import progress
from shapcircuits.tables.delimited import split_blocks
from shapcircuits.tables.frames import OpenTable
from shapcircuits.tables.json_lines import is_json, json_table
from shapcircuits.tables.layout import find_table
from shapcircuits.tables.options import TableOptions, Wanted
from shapcircuits.tables.rows import Batch, Content, among
from shapcircuits.tables.text import text_blocks
from shapcircuits.tables.workbooks import sheet_rows

MAX_TABLE_BYTES = 2**31 - 1

_PLAIN_INTEGER = r"0|-?[1-9]\d{0,17}"  # It fits int64, and prints as the same text.
_PARQUET_START = b"PAR1\x15"
_ZIP_STARTS = (b"PK\x03\x04", b"PK\x05\x06")  # The second is an empty zip. An xlsx workbook is a zip too.
_XLS_START = b"\xd0\xcf\x11\xe0"
_BINARY_STARTS = (_PARQUET_START, _XLS_START, *_ZIP_STARTS, *COMPRESSED_STARTS)
_START_BYTES = 8

_WORKBOOK_PART = "[Content_Types].xml"
_OPEN_DOCUMENT_PARTS = {"mimetype", "content.xml"}
_SYSTEM_NAMES = {"__macosx", "thumbs.db", "desktop.ini"}
_TABLE_SUFFIXES = (".csv", ".tsv", ".tab", ".data", ".jsonl", ".ndjson", ".parquet", ".xlsx")
_ENCRYPTED_FLAG = 1


def read_table(
    source: PathLike,
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    sheet: str | int | None = None,
    id: str | int | None = None,
    day_first: bool | None = None,
) -> pd.DataFrame:
    r"""A CSV, TSV, whitespace-separated, JSON lines, Parquet or xlsx file as a DataFrame.

    The format is told from the content. The options are needed only where the file is ambiguous, and an error or a
    note then names the one to give.

    Args:
        source: The file's path, or `"-"` for standard input. Text may be compressed with gzip, bzip2 or xz, and
            a zip may hold one table.
        encoding: The encoding of a text file, such as `"cp1250"`. A byte-order mark overrules it.
        delimiter: One character, `"tab"` or `"space"`.
        decimal: The decimal mark, `"."` or `","`, for numbers such as 1,234 that have two readings.
        header: Whether the table's first row holds names.
        sheet: A workbook's sheet, by name or by position from 0.
        id: The column that labels the rows, by name or by position from 0.
        day_first: Whether 01/02/2024 is 1 February. Dates that nothing settles are left as they are written.

    Returns:
        The table. Columns of numbers are numeric, and dates that were text stay text. A stored index or an id column
        becomes the index. Without a header the columns are called 0, 1, ...

    Raises:
        InputError: If an option is not valid; if the file cannot be read, is damaged, has no rows or holds more than
            2 GiB of cells; if a row has too few or too many cells; or if a number has two readings, or a column's
            dates have two orders.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("staff.csv").write_text("id;age;pay\n7;39;1.234,5\n8;50;980\n")
        >>> sc.read_table("staff.csv")
            age     pay
        id
        7    39  1234.5
        8    50   980.0
    """
    options = TableOptions(
        encoding=encoding, delimiter=delimiter, decimal=decimal, header=header, sheet=sheet, id=id, day_first=day_first
    )
    frame = read_rows(source, options)
    del frame.attrs["origin"]  # pandas cannot save it.
    if _spells_integers(frame.index):
        frame.index = frame.index.astype(np.int64)
    return frame


def _spells_integers(index: pd.Index) -> bool:
    if not pd.api.types.is_string_dtype(index):
        return False
    texts = pa.array(index, pa.string())
    return bool(among(texts, _PLAIN_INTEGER).all())


def read_rows(
    source: PathLike,
    options: TableOptions | None = None,
    *,
    columns: Sequence[str] | None = None,
    width: int | None = None,
    target: str | int | None = None,
    trained_on: TrainingTable | None = None,
) -> pd.DataFrame:
    """The chunks of `read_chunks` as one frame. `target` names the target of a training table, to find its header."""
    wanted = Wanted(columns=tuple(columns or ()), width=width, target=target, trained_on=trained_on)
    with _opened(source, options or TableOptions(), wanted) as table:
        return table.frame(_joined(table.batches), first_row=0)


def _joined(batches: Iterator[Batch]) -> Batch:
    """All the batches as one. Refuses a table that is too large as soon as that shows."""
    lines = []
    columns_by_batch = []
    n_bytes = 0
    for batch in batches:
        lines.append(batch.lines)
        columns_by_batch.append(batch.columns)
        n_bytes += batch.lines.nbytes + sum(cells.nbytes for cells in batch.columns)
        if n_bytes > MAX_TABLE_BYTES:
            raise InputError("the table is larger than 2 GiB, the limit for one that is read whole")
    columns = [pa.concat_arrays(parts) for parts in zip(*columns_by_batch, strict=True)]
    return Batch(lines=np.concatenate(lines), columns=columns)


def read_chunks(
    source: PathLike,
    options: TableOptions | None = None,
    *,
    columns: Sequence[str] | None = None,
    width: int | None = None,
    trained_on: TrainingTable | None = None,
) -> Iterator[pd.DataFrame]:
    r"""The rows of a table file in frames of a few megabytes, for a file that is too large to read whole.

    It reads the same files as `read_table`. Each frame remembers its place in the file, so a model's error about one
    of its cells names the line. A column may be numeric in one frame and text in the next.

    Args:
        source: The file's path, or `"-"` for standard input.
        options: The options of `read_table`, as a `TableOptions` from this module.
        columns: The names of the columns that a model reads. They help to find the header, the delimiter and the
            sheet. Other columns are kept, but under a header a doubtful number in them is no error.
        width: The number of columns that a model without names reads.
        trained_on: The model's `encoder.trained_on`, which settles what the file leaves in doubt.

    Yields:
        The next rows. Their index is the file's stored index or id column, or else the row number in the whole table.

    Raises:
        InputError: As `read_table` does, but with no limit on the table's size. A fault is found only when the
            reading comes to it, so frames may have been yielded before.

    Examples:
        >>> from pathlib import Path
        >>> from shapcircuits.tables.reader import read_chunks
        >>> _ = Path("votes.csv").write_text("a,b,c\n1,1,0\n0,0,1\n")
        >>> network = sc.Network.from_dense([([[1], [1], [1]], [0])], ["a", "b", "c"])
        >>> for rows in read_chunks("votes.csv", columns=network.feature_names):
        ...     print(network.predict(rows).tolist())
        [1, 0]
    """
    wanted = Wanted(columns=tuple(columns or ()), width=width, trained_on=trained_on)
    with _opened(source, options or TableOptions(), wanted) as table:
        done = 0
        for batch in table.batches:
            frame = table.frame(batch, first_row=done)
            if table.levels and frame.index.nlevels == 1 and frame.index.name is None:
                # As text, a stored index that starts 0, 1, 2 is not taken for the row number.
                frame.index = frame.index.astype(str)
                frame.attrs["origin"].index = frame.index
            yield frame
            done += len(frame)


@contextmanager
def _opened(source: PathLike, options: TableOptions, wanted: Wanted) -> Iterator[OpenTable]:
    """The table in a file. Errors in the block name the file."""
    file = "standard input" if isinstance(source, str) and source == "-" else as_path(source)
    with reading(file), ExitStack() as stack:
        path = _regular_file(source, stack)
        yield OpenTable(file, _content(path, options, wanted, stack), options, wanted)


def _content(path: Path, options: TableOptions, wanted: Wanted, stack: ExitStack, *, unzips: bool = True) -> Content:
    """The format is told by the first bytes, not by the file's name."""
    file = stack.enter_context(path.open("rb"))
    start = file.read(_START_BYTES)
    if start.startswith(_PARQUET_START):
        from shapcircuits.tables.parquet import parquet_table

        return parquet_table(path, stack)
    if start.startswith(_XLS_START):
        raise InputError("this is an old .xls workbook, or one with a password. Save it as xlsx or CSV")
    if not start.startswith(_ZIP_STARTS):
        stream = stack.enter_context(open_decompressed(path))
        return _text_content(stream, stream, path, options, wanted, stack)
    member = _zipped_table(file, stack)
    if member is None:
        return find_table(sheet_rows(path, options.sheet, wanted, stack), options.header, wanted, delimiter=None)
    if not unzips:
        raise InputError("this zip holds another zip. Unpack it first")
    stream, size = member
    start = stream.read(_START_BYTES)
    stream.seek(0)
    if not start.startswith(_BINARY_STARTS):
        return _text_content(stream, file, path, options, wanted, stack)
    # The other formats are not read from start to end, so they need a file.
    if size > MAX_TABLE_BYTES:
        raise InputError("the file in this zip is larger than the limit of 2 GiB. Unpack it first")
    return _content(_temporary_copy(stream, stack, path.name), options, wanted, stack, unzips=False)


def _text_content(
    stream: BinaryIO, file: BinaryIO, path: Path, options: TableOptions, wanted: Wanted, stack: ExitStack
) -> Content:
    """The table in a `stream` of text, which comes from the open `file` at `path`."""
    update = stack.enter_context(progress(f"Reading {path.name}", path.stat().st_size))
    blocks = _reported(text_blocks(stream, options.encoding, wanted.names), file, update)
    first_block = next(blocks, "")
    blocks = chain([first_block], blocks)
    if options.separator is None and is_json(first_block):
        return json_table(blocks)
    delimiter, rows = split_blocks(blocks, options.separator, wanted)
    return find_table(rows, options.header, wanted, delimiter)


def _regular_file(source: PathLike, stack: ExitStack) -> Path:
    """The path itself, or a temporary copy of standard input or a pipe, which can be read only once."""
    if source == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise InputError("nothing is piped in")
        return _temporary_copy(sys.stdin.buffer, stack)
    path = as_path(source)
    if path.is_fifo():
        pipe = stack.enter_context(path.open("rb"))
        return _temporary_copy(pipe, stack)
    return path


def _temporary_copy(stream: BinaryIO, stack: ExitStack, name: str = "standard input") -> Path:
    folder = stack.enter_context(tempfile.TemporaryDirectory())
    path = Path(folder) / name
    with path.open("wb") as copy:
        shutil.copyfileobj(stream, copy)
    return path


def _reported(blocks: Iterator[str], stream: BinaryIO, update: Callable[[float], None]) -> Iterator[str]:
    """The blocks, with progress told by the place in the file on disk, which a decompressor's `tell` does not give."""
    for block in blocks:
        yield block
        update(os.lseek(stream.fileno(), 0, os.SEEK_CUR))


def _zipped_table(file: BinaryIO, stack: ExitStack) -> tuple[BinaryIO, int] | None:
    """The table in the zip, and the most bytes that it can give. None if the zip is itself a workbook.

    It is inflated only as it is read, and stays open as long as the `stack`.
    """
    try:
        archive = stack.enter_context(zipfile.ZipFile(file))
        if _WORKBOOK_PART in archive.namelist():
            return None
        info = _only_table(archive)
        _check_packing(info)
        return cast(BinaryIO, stack.enter_context(archive.open(info))), info.file_size
    except InputError:
        raise
    except ZIP_FAULTS as error:
        raise InputError(f"this zip or xlsx file is damaged or cut short: {quoted([error])}") from error


def _only_table(archive: zipfile.ZipFile) -> zipfile.ZipInfo:
    """The only file, or else the only one that is named like a table."""
    if _OPEN_DOCUMENT_PARTS.issubset(archive.namelist()):
        raise InputError("this is an OpenDocument file (.ods). Save it as xlsx or CSV")
    files = [info for info in archive.infolist() if _is_users_file(info.filename)]
    if not files:
        raise InputError("this zip holds no file")
    if all(format_suffix(info.filename) == ".npy" for info in files):
        raise InputError("this is a NumPy .npz file. Open it with numpy.load, and save the rows as CSV or Parquet")
    if len(files) == 1:
        return files[0]
    tables = [info for info in files if format_suffix(info.filename) in _TABLE_SUFFIXES]
    if len(tables) != 1:
        names = quoted(info.filename for info in tables or files)
        raise InputError(f"this zip holds several files: {names}. Unpack it, and give the table that you mean")
    (table,) = tables
    others = quoted(info.filename for info in files if info is not table)
    note(f"read {quoted([table.filename])} from the zip, and not {others}")
    return table


def _is_users_file(name: str) -> bool:
    """False for a folder, and for what macOS and Windows add by themselves."""
    path = PurePosixPath(name)
    if name.endswith("/") or path.name.startswith("."):
        return False
    return _SYSTEM_NAMES.isdisjoint(part.lower() for part in path.parts)


def _check_packing(info: zipfile.ZipInfo) -> None:
    name = quoted([info.filename])
    if info.flag_bits & _ENCRYPTED_FLAG:
        raise InputError(f"{name} in this zip has a password. Unpack it first")
    # Python inflates the other methods with no bound on what one read gives.
    if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise InputError(f"{name} in this zip is packed by another method than deflate. Unpack it first")
