"""A file's cells in Arrow arrays: rows of text before a header is known, and batches of columns after."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from shapcircuits.errors import InputError

MAX_COLUMNS = 100_100
_FEW_CELLS = 32
_FEW_BYTES = 1024  # Python's matching can take quadratic time, so it gets no long cells.
_PADDING = " \t\n\0\x1a\N{NO-BREAK SPACE}\N{IDEOGRAPHIC SPACE}\N{ZERO WIDTH NO-BREAK SPACE}"


class Batch(NamedTuple):
    """Some of a table's rows: the line of the file that each is at, and the columns."""

    lines: np.ndarray
    columns: list[pa.Array]


class Content(NamedTuple):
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


@dataclass(frozen=True)
class TextRows:
    """Row i is at line `lines[i]` of the file, and has the `sizes[i]` cells from `cells[starts[i]]` on."""

    cells: pa.Array
    starts: np.ndarray
    sizes: np.ndarray
    lines: np.ndarray

    @classmethod
    def of(cls, lists: pa.Array | list[list[str]], lines: Sequence[int] | np.ndarray) -> TextRows:
        """The rows that are not blank, with each cell trimmed and freed of the apostrophe that guards a formula."""
        array = pa.array(lists, pa.list_(pa.string())) if isinstance(lists, list) else lists
        offsets = array.offsets.to_numpy()
        cells = pc.utf8_trim(array.values, _PADDING)
        if pc.any(pc.starts_with(cells, "'")).as_py():
            cells = pc.replace_substring_regex(cells, "^'([-=+@])", r"\1")
        rows = cls(cells=cells, starts=offsets[:-1], sizes=np.diff(offsets), lines=np.asarray(lines, np.int64))
        if (rows.sizes > MAX_COLUMNS).any():
            place = f"line {rows.lines[rows.sizes.argmax()]}"
            raise InputError(f"the row has more than the limit of {MAX_COLUMNS:,} cells", place=place)
        return rows[rows.filled > 0]

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, which: slice | np.ndarray) -> TextRows:
        return TextRows(self.cells, self.starts[which], self.sizes[which], self.lines[which])

    def __add__(self, other: TextRows) -> TextRows:
        return TextRows(
            pa.concat_arrays([self.cells, other.cells]),
            np.concatenate([self.starts, other.starts + len(self.cells)]),
            np.concatenate([self.sizes, other.sizes]),
            np.concatenate([self.lines, other.lines]),
        )

    @cached_property
    def filled(self) -> np.ndarray:
        """The number of cells of each row that are not empty."""
        filled_before = np.zeros(len(self.cells) + 1, np.int32)
        np.cumsum(is_filled(self.cells), out=filled_before[1:])
        return filled_before[self.starts + self.sizes] - filled_before[self.starts]

    def row(self, index: int) -> list[str]:
        return self.cells.slice(self.starts[index], self.sizes[index]).to_pylist()

    def column(self, index: int) -> pa.Array:
        """The cell at this position of every row; empty where the row is shorter."""
        short = self.sizes <= index
        if not short.any():
            return self.cells.take(self.starts + index)
        positions = pa.array(self.starts + index, mask=short)
        return self.cells.take(positions).fill_null("")


def commonest_size(sizes: Iterable[int]) -> int:
    """The number of cells that most rows have. The larger wins a tie."""
    counts = Counter(sizes)
    return max(counts, key=lambda size: (counts[size], size))


def is_filled(cells: pa.Array) -> np.ndarray:
    """Which cells are not empty."""
    return pc.binary_length(cells).to_numpy() > 0


def is_distinct(cells: pa.Array) -> bool:
    """Whether no cell occurs twice."""
    return len(cells.unique()) == len(cells)


def with_plain_strings(cells: pa.Array) -> pa.Array:
    """The column, with text as Arrow's `string` where it was `large_string`, so that text has one type."""
    return cells.cast(pa.string()) if cells.type == pa.large_string() else cells


def among(cells: pa.Array, pattern: str) -> np.ndarray:
    """Which cells the regular expression matches in full. It must mean the same to Python and to Arrow."""
    # Arrow compiles the expression anew in each call, which is all the time that a few rows of many columns take.
    if len(cells) <= _FEW_CELLS and cells.nbytes <= _FEW_BYTES:
        matches = (cell is not None and re.fullmatch(pattern, cell, re.ASCII) for cell in cells.to_pylist())
        return np.fromiter(map(bool, matches), bool, len(cells))
    found = pc.match_substring_regex(cells, f"^(?:{pattern})$")
    return found.fill_null(False).to_numpy(zero_copy_only=False)


def uses_only(cells: pa.Array, characters: bytes) -> bool:
    """Whether no cell holds any other character: far quicker than a regular expression."""
    _validity, _offsets, text = cells.buffers()
    if text is None:
        return True
    others = text.to_pybytes().translate(None, delete=characters)
    return not others
