"""Tables as people save them, read whole or in chunks."""

import os
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pandas as pd
import pyarrow as pa

from shapcircuits.errors import InputError
from shapcircuits.features.feature import Origin
from shapcircuits.features.lossless import unrounded
from shapcircuits.features.matching import fold_name
from shapcircuits.features.training_table import SPELLING, TrainingTable
from shapcircuits.runtime.files import COMPRESSED_STARTS, PathLike, as_path, open_decompressed, reading
from shapcircuits.runtime.progress import progress
from shapcircuits.tables.arrangement import Arrangement, arrange
from shapcircuits.tables.casting import typed
from shapcircuits.tables.delimited import split_blocks
from shapcircuits.tables.json_lines import is_json, json_table
from shapcircuits.tables.layout import find_table
from shapcircuits.tables.options import TableOptions, Wanted
from shapcircuits.tables.rows import Batch, among
from shapcircuits.tables.spelling import Speller
from shapcircuits.tables.text import text_blocks
from shapcircuits.tables.totals import Totals
from shapcircuits.tables.workbooks import sheet_rows
from shapcircuits.tables.zipped import Member, zipped_table

MAX_TABLE_BYTES = 2**31 - 1

_PLAIN_INTEGER = r"0|-?[1-9]\d{0,17}"  # It fits int64, and prints as the same text.
_PARQUET_START = b"PAR1\x15"
_ZIP_STARTS = (b"PK\x03\x04", b"PK\x05\x06")  # The second is an empty zip. An xlsx workbook is a zip too.
_XLS_START = b"\xd0\xcf\x11\xe0"
_BINARY_STARTS = (_PARQUET_START, _XLS_START, *_ZIP_STARTS, *COMPRESSED_STARTS)
_START_BYTES = 8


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
            if table.arrangement.levels and frame.index.nlevels == 1 and frame.index.name is None:
                # As text, a stored index that starts 0, 1, 2 is not taken for the row number.
                frame.index = frame.index.astype(str)
                frame.attrs["origin"].index = frame.index
            yield frame
            done += len(frame)


@dataclass
class _Table:
    """An open file, whose `batches` have been through the `speller`."""

    file: PathLike
    row_word: str
    is_text: bool
    arrangement: Arrangement
    batches: Iterator[Batch]
    speller: Speller
    totals: Totals

    def frame(self, batch: Batch, first_row: int) -> pd.DataFrame:
        """The batch as a frame. If the file has no index, its rows are numbered from `first_row`."""
        level_names, column_names = self.arrangement
        columns = [batch.columns[position] for position in column_names]
        if self.is_text:
            columns = [typed(cells) for cells in columns]
        try:
            frame = _to_pandas(columns)
            labels = _to_pandas([batch.columns[position] for position in level_names])
        except (pa.ArrowException, ValueError, OverflowError, KeyError) as error:
            raise InputError(f"a column has values that pandas cannot hold: {error}") from error
        frame.columns = list(column_names.values())
        self.totals.check(frame, place=f"{self.row_word} {batch.lines[-1]}")
        levels = [pd.Index(labels.iloc[:, level]).rename(name) for level, name in enumerate(level_names.values())]
        if not levels:
            frame.index = pd.RangeIndex(first_row, first_row + len(batch.lines))
        elif len(levels) == 1:
            frame.index = levels[0]
        else:
            frame.index = pd.MultiIndex.from_arrays(levels)
        frame.attrs["origin"] = Origin(self.file, self.row_word, frame.index, batch.lines)
        spelling = self.speller.spelling()
        if spelling:
            frame.attrs[SPELLING] = spelling
        return frame


def _to_pandas(columns: list[pa.Array]) -> pd.DataFrame:
    """The columns under their positions. The true names come later: they may be integers, or occur twice."""
    names = [str(position) for position in range(len(columns))]
    frame = pa.table(columns, names=names).to_pandas()
    return unrounded(frame, lambda position: columns[position].to_pylist())


@dataclass(frozen=True)
class _Content:
    """What a format's reader gives. `names` is None without a header, and a workbook has no `delimiter`.

    `row_word` is what messages call a row of the file. Unless `is_text`, the file has given each column its type.
    `stored_index` has the positions of the columns that the file marks as its index.
    """

    names: list[str] | None
    batches: Iterator[Batch]
    delimiter: str | None
    row_word: str = "row"
    is_text: bool = True
    stored_index: Sequence[int] = ()


@contextmanager
def _opened(source: PathLike, options: TableOptions, wanted: Wanted) -> Iterator[_Table]:
    """The table in a file, arranged by its first batch. Errors in the block name the file."""
    file = "standard input" if isinstance(source, str) and source == "-" else as_path(source)
    with reading(file), ExitStack() as stack:
        path = _regular_file(source, stack)
        content = _content(path, options, wanted, stack)
        batches = (batch for batch in content.batches if len(batch.lines))
        first = next(batches, None)
        if first is None:
            raise InputError("the table has no rows")
        arrangement = arrange(content.names, content.stored_index, first.columns, options.id, wanted)
        text_names = {
            position: str(name)
            for position, name in arrangement.columns.items()
            if first.columns[position].type == pa.string()
        }
        needed = set(text_names)
        if wanted.columns and content.names:
            needed = {position for position, name in text_names.items() if fold_name(name) in wanted.names}
        speller = Speller(options, text_names, needed, content.delimiter, wanted.trained_on)
        yield _Table(
            file=file,
            row_word=content.row_word,
            is_text=content.is_text,
            arrangement=arrangement,
            batches=(speller.rewrite(batch, content.row_word) for batch in chain([first], batches)),
            speller=speller,
            totals=Totals(len(arrangement.columns)),
        )


def _content(path: Path, options: TableOptions, wanted: Wanted, stack: ExitStack, *, unzips: bool = True) -> _Content:
    """The format is told by the first bytes, not by the file's name."""
    file = stack.enter_context(path.open("rb"))
    start = file.read(_START_BYTES)
    if start.startswith(_PARQUET_START):
        return _parquet_content(path, stack)
    if start.startswith(_XLS_START):
        raise InputError("this is an old .xls workbook, or one with a password. Save it as xlsx or CSV")
    if not start.startswith(_ZIP_STARTS):
        stream = stack.enter_context(open_decompressed(path))
        return _text_content(stream, stream, path, options, wanted, stack)
    member = zipped_table(file, stack)
    if member is None:
        return _workbook_content(path, options, wanted, stack)
    if not unzips:
        raise InputError("this zip holds another zip. Unpack it first")
    if _is_text(member):
        return _text_content(member.stream, file, path, options, wanted, stack)
    # The other formats are not read from start to end, so they need a file.
    if member.size > MAX_TABLE_BYTES:
        raise InputError("the file in this zip is larger than the limit of 2 GiB. Unpack it first")
    return _content(_temporary_copy(member.stream, stack, path.name), options, wanted, stack, unzips=False)


def _is_text(member: Member) -> bool:
    start = member.stream.read(_START_BYTES)
    member.stream.seek(0)
    return not start.startswith(_BINARY_STARTS)


def _parquet_content(path: Path, stack: ExitStack) -> _Content:
    from shapcircuits.tables.parquet import parquet_table

    table = parquet_table(path, stack)
    # Numbers in its columns of text are read as they would be between commas.
    return _Content(
        names=table.names, batches=table.batches, delimiter=",", is_text=False, stored_index=table.stored_index
    )


def _workbook_content(path: Path, options: TableOptions, wanted: Wanted, stack: ExitStack) -> _Content:
    rows = sheet_rows(path, options.sheet, wanted, stack)
    names, batches = find_table(rows, options.header, wanted, delimiter=None)
    return _Content(names=names, batches=batches, delimiter=None)


def _text_content(
    stream: BinaryIO, file: BinaryIO, path: Path, options: TableOptions, wanted: Wanted, stack: ExitStack
) -> _Content:
    """The table in a `stream` of text, which comes from the open `file` at `path`."""
    update = stack.enter_context(progress(f"Reading {path.name}", path.stat().st_size))
    blocks = _reported(text_blocks(stream, options.encoding, wanted.names), file, update)
    first_block = next(blocks, "")
    blocks = chain([first_block], blocks)
    if options.separator is None and is_json(first_block):
        keys, batches = json_table(blocks)
        # Numbers in its strings are read as they would be between commas.
        return _Content(names=keys, batches=batches, delimiter=",", row_word="line")
    delimiter, rows = split_blocks(blocks, options.separator, wanted)
    names, batches = find_table(rows, options.header, wanted, delimiter)
    return _Content(names=names, batches=batches, delimiter=delimiter, row_word="line")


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
