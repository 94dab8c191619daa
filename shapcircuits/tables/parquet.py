"""The columns of a Parquet file, and the index that pandas stored in it."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from shapcircuits.aliases import Json
from shapcircuits.errors import InputError, quoted
from shapcircuits.runtime.progress import progress
from shapcircuits.tables.rows import Batch, Content, with_plain_strings

_BATCH_CELLS = 2**19
_BUFFER_BYTES = 2**16


@contextmanager
def _parsing() -> Iterator[None]:
    """Arrow, and the metadata that pandas leaves, fail on a damaged file with many kinds of exception."""
    try:
        yield
    except (pa.ArrowException, OSError, ValueError, TypeError, LookupError, AttributeError, OverflowError) as error:
        raise InputError(f"the Parquet file is damaged or cut short: {quoted([error])}") from error


def parquet_table(path: Path, stack: ExitStack) -> Content:
    """The table in the file, which stays open as long as the `stack`. An unnamed index has an empty name."""
    with _parsing():
        file = stack.enter_context(pq.ParquetFile(path, buffer_size=_BUFFER_BYTES, pre_buffer=False))
        names = file.schema_arrow.names
        metadata = file.schema_arrow.pandas_metadata or {}
        entries = metadata.get("index_columns", [])
        stored_index = [names.index(name) for name in entries if isinstance(name, str) and name in names]
        numbering = _numbering(entries)
        if numbering:
            stored_index = [len(names)]
            names = [*names, str(numbering["name"] or "")]
    update = stack.enter_context(progress(f"Reading {path.name}", file.metadata.num_rows))
    names = ["" if name.startswith("__index_level_") else name for name in names]
    # Numbers in its columns of text are read as they would be between commas.
    return Content(names, _batches(file, numbering, update), delimiter=",", is_text=False, stored_index=stored_index)


def _numbering(index_entries: list[Json]) -> dict[str, Json] | None:
    """pandas stores a `RangeIndex` as its name, start and step. None if there is none, or it is the row number."""
    numbering = next((entry for entry in index_entries if isinstance(entry, dict)), None)
    if not numbering:
        return None
    is_row_number = (numbering["name"], numbering["start"], numbering["step"]) == (None, 0, 1)
    return None if is_row_number else numbering


def _batches(
    file: pq.ParquetFile, numbering: dict[str, Json] | None, update: Callable[[float], None]
) -> Iterator[Batch]:
    """The file's rows, with any `numbering` as a last column."""
    done = 0
    with _parsing():
        n_columns = max(1, file.metadata.num_columns)
        rows_per_batch = max(1, _BATCH_CELLS // n_columns)
        for batch in file.iter_batches(rows_per_batch):
            batch.validate(full=True)
            positions = np.arange(done, done + len(batch))
            columns = [with_plain_strings(cells) for cells in batch.columns]
            if numbering:
                columns.append(pa.array(numbering["start"] + numbering["step"] * positions))
            yield Batch(lines=positions + 1, columns=columns)
            done += len(batch)
            update(done)
