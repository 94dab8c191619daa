"""A file's batches as frames: which columns are the index, what the others are called, and of what type they are."""

import re
from collections.abc import Sequence
from itertools import chain

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from shapcircuits.errors import InputError, note, quoted
from shapcircuits.features.cells import MISSING, NUMBER
from shapcircuits.features.feature import Origin
from shapcircuits.features.frames import EXACT_INTEGERS, unrounded
from shapcircuits.features.matching import fold_name
from shapcircuits.features.training_table import SPELLING
from shapcircuits.runtime.files import PathLike
from shapcircuits.tables.options import TableOptions, Wanted, position_of
from shapcircuits.tables.rows import Batch, Content, among, is_distinct, uses_only
from shapcircuits.tables.spelling import Speller

# pandas writes no name over its index, and calls the column "Unnamed: 0" when it reads that back.
_PANDAS_INDEX = re.compile(r"(?:unnamed: 0)?", re.IGNORECASE)

_BOOLEAN = "(?i)true|false"

_TOLERANCE = 1e-4  # A total may have been taken before its terms were rounded.
_SLICE_CELLS = 2**19
_FEWEST_ROWS = 3
_ROWS_BEYOND_CHANCE = 10  # With fewer, one column of a full row may hold its own sum by chance.


class OpenTable:
    """A file's content, arranged by its first batch. Its `batches` come with numbers and dates in plain spelling."""

    def __init__(self, file: PathLike, content: Content, options: TableOptions, wanted: Wanted) -> None:
        batches = (batch for batch in content.batches if len(batch.lines))
        first = next(batches, None)
        if first is None:
            raise InputError("the table has no rows")
        index, kept = _arrange(content, first.columns, options.id, wanted)
        # The index's levels and the frame's columns, each from its position in the file to its name in the frame.
        self.levels = {position: _level_name(content.names, position) for position in index}
        self._columns = dict(zip(kept, _column_names(content.names, kept), strict=True))
        self._file = file
        self._content = content
        self._sums = _ColumnSums(len(kept))

        texts = {place: str(name) for place, name in self._columns.items() if first.columns[place].type == pa.string()}
        needed = set(texts)
        if wanted.columns and content.names:
            needed = {place for place, name in texts.items() if fold_name(name) in wanted.names}
        self._speller = Speller(options, texts, needed, content.delimiter, wanted.trained_on)
        self.batches = (self._speller.rewrite(batch, content.row_word) for batch in chain([first], batches))

    def frame(self, batch: Batch, first_row: int) -> pd.DataFrame:
        """The batch as a frame. If the file has no index, its rows are numbered from `first_row`."""
        columns = [batch.columns[position] for position in self._columns]
        if self._content.is_text:
            columns = [_typed(cells) for cells in columns]
        try:
            frame = _to_pandas(columns)
            labels = _to_pandas([batch.columns[position] for position in self.levels])
        except (pa.ArrowException, ValueError, OverflowError, KeyError) as error:
            raise InputError(f"a column has values that pandas cannot hold: {error}") from error
        frame.columns = list(self._columns.values())
        self._sums.check(frame, place=f"{self._content.row_word} {batch.lines[-1]}")
        levels = [pd.Index(labels.iloc[:, level]).rename(name) for level, name in enumerate(self.levels.values())]
        if not levels:
            frame.index = pd.RangeIndex(first_row, first_row + len(batch.lines))
        elif len(levels) == 1:
            frame.index = levels[0]
        else:
            frame.index = pd.MultiIndex.from_arrays(levels)
        frame.attrs["origin"] = Origin(self._file, self._content.row_word, frame.index, batch.lines)
        spelling = self._speller.spelling()
        if spelling:
            frame.attrs[SPELLING] = spelling
        return frame


def _to_pandas(columns: list[pa.Array]) -> pd.DataFrame:
    """The columns under their positions. The true names come later: they may be integers, or occur twice."""
    names = [str(position) for position in range(len(columns))]
    frame = pa.table(columns, names=names).to_pandas()
    return unrounded(frame, lambda position: columns[position].to_pylist())


def _arrange(
    content: Content, columns: list[pa.Array], id_column: str | int | None, wanted: Wanted
) -> tuple[Sequence[int], list[int]]:
    """The positions of the index and of the frame's columns.

    The index is the user's `id_column`, or else an evident identifier, or else the index that pandas stored.
    """
    names = content.names or [str(position) for position in range(len(columns))]
    stored_index = content.stored_index
    if content.names and not stored_index and _starts_with_index(content.names, wanted):
        stored_index = [0]
    if id_column is None:
        index = _find_index(names, stored_index, columns, wanted)
    else:
        index = [position_of(id_column, names, "id column")]
    set_apart = {*index, *stored_index}
    kept = [place for place, name in enumerate(names) if fold_name(name) in wanted.names or place not in set_apart]
    if not kept:
        raise InputError("the table has no column besides its index")
    return index, kept


def _starts_with_index(header: list[str], wanted: Wanted) -> bool:
    if len(header) < 2 or not _PANDAS_INDEX.fullmatch(header[0]):
        return False
    return fold_name(header[0]) not in wanted.names


def _find_index(
    names: list[str], stored_index: Sequence[int], columns: list[pa.Array], wanted: Wanted
) -> Sequence[int]:
    """The first evident identifier, if the table can spare a column and its stored index has no name."""
    others = [position for position in range(len(names)) if position not in stored_index]
    can_spare_one = len(others) > (wanted.width or 1)
    if can_spare_one and all(_PANDAS_INDEX.fullmatch(names[position]) for position in stored_index):
        identifiers = [position for position in others if _is_evident_id(names[position], columns[position], wanted)]
        if identifiers:
            return identifiers[:1]
    return stored_index


def _is_evident_id(name: str, cells: pa.Array, wanted: Wanted) -> bool:
    if not wanted.is_id_name(name) or fold_name(name) in wanted.names or pa.types.is_nested(cells.type):
        return False
    return fold_name(name) == "id" or is_distinct(cells)


def _level_name(header: list[str] | None, position: int) -> str | None:
    if header is None:
        return "id"
    if _PANDAS_INDEX.fullmatch(header[position]):
        return None
    return header[position]


def _column_names(header: list[str] | None, kept: list[int]) -> Sequence[str | int]:
    """The integers 0, 1, ... stand for no names, whether the file has no header or has those numbers as one."""
    numbers = range(len(kept))
    if header is None:
        return numbers
    names = [header[position] or f"Unnamed: {position}" for position in kept]
    return numbers if names == list(map(str, numbers)) else names


def _typed(cells: pa.Array) -> pa.Array:
    """Text as integers, floats or Booleans where all of it is and nothing is lost, with nulls for missing cells."""
    if _looks_like_numbers(cells):
        return _as_numbers(cells)
    is_missing = pc.is_in(pc.ascii_lower(cells), pa.array(MISSING))
    cells = pc.if_else(is_missing, None, cells)
    values = cells.drop_null()
    if len(values) and _all_match(values, _BOOLEAN):
        return cells if cells.null_count else pc.equal(pc.ascii_lower(cells), "true")
    if _all_match(values, NUMBER):
        return _as_numbers(cells)
    return cells


def _looks_like_numbers(cells: pa.Array) -> bool:
    """A quick test: the cells hold only the characters of numbers, and none is empty."""
    if not uses_only(cells, b"0123456789.+-eE"):
        return False
    shortest = pc.min(pc.binary_length(cells)).as_py()
    return shortest != 0


def _all_match(values: pa.Array, pattern: str) -> bool:
    """The first value is tried by itself, which spares a pass over most columns that do not match."""
    return bool(among(values[:1], pattern).all() and among(values, pattern).all())


def _as_numbers(cells: pa.Array) -> pa.Array:
    """The cells as numbers. They stay text if one is no number, has leading zeros, or would be rounded."""
    starting_with_zero = cells.filter(pc.starts_with(cells, "0"))
    if among(starting_with_zero, r"0\d+").any():
        return cells
    try:
        if uses_only(cells, b"0123456789-") and not cells.null_count:
            return cells.cast(pa.int64())
        floats = cells.cast(pa.float64())
    except pa.ArrowInvalid:
        return cells
    is_large = pc.greater_equal(pc.abs(floats), float(EXACT_INTEGERS))
    has_long_integers = among(cells.filter(is_large), r"[+-]?\d+").any()
    return cells if has_long_integers else floats


class _ColumnSums:
    """The sums of a file's numeric columns as its frames go by, to tell a row of totals that has no label."""

    def __init__(self, n_columns: int) -> None:
        self._slice_rows = max(1, _SLICE_CELLS // n_columns)
        self._n_rows = 0
        self._sums = np.zeros(n_columns)
        self._peaks = np.zeros(n_columns)

    def check(self, frame: pd.DataFrame, place: str) -> None:
        """Add a frame, and tell the user if its last row, which is at `place`, holds the sums of all before it."""
        for start in range(0, len(frame) - 1, self._slice_rows):
            self._add(frame.iloc[start : min(start + self._slice_rows, len(frame) - 1)])
        numeric, (last,) = _numbers(frame.iloc[-1:])
        with np.errstate(invalid="ignore", over="ignore"):
            is_sum = np.isclose(last, self._sums[numeric], rtol=_TOLERANCE, atol=0) & np.isfinite(last)
        is_sum &= np.abs(last) > self._peaks[numeric]  # Cells of -1 and +1 often add up to one of them.
        if is_sum.any() and self._is_beyond_chance(frame, int(is_sum.sum())):
            names = quoted(frame.columns[numeric[is_sum]], most=3)
            note(
                f"{place} looks like a row of totals: under {names} it holds the sum of the rows above. It is read "
                "as data; if it is none, delete it"
            )
        self._add(frame.iloc[-1:])

    def _add(self, frame: pd.DataFrame) -> None:
        positions, values = _numbers(frame)
        self._n_rows += len(values)
        with np.errstate(over="ignore", invalid="ignore"):
            self._sums[positions] += np.nansum(values, axis=0)
        peaks = np.fmax.reduce(np.abs(values), axis=0, initial=0)
        self._peaks[positions] = np.maximum(self._peaks[positions], peaks)

    def _is_beyond_chance(self, frame: pd.DataFrame, n_sums: int) -> bool:
        if self._n_rows < _FEWEST_ROWS:
            return False
        return n_sums > 1 or self._n_rows >= _ROWS_BEYOND_CHANCE or bool(frame.iloc[-1].isna().any())


def _numbers(frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The positions of the numeric columns, and their cells as floats."""
    positions = np.flatnonzero([dtype.kind in "iuf" for dtype in frame.dtypes])
    return positions, frame.iloc[:, positions].to_numpy(float)
