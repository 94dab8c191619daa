"""Which of a file's columns become a frame's index, and what the others are called."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import pyarrow as pa

from shapcircuits.errors import InputError
from shapcircuits.features.matching import fold_name
from shapcircuits.tables.options import Wanted, position_of
from shapcircuits.tables.rows import is_distinct

# pandas writes no name over its index, and calls the column "Unnamed: 0" when it reads that back.
_PANDAS_INDEX = re.compile(r"(?:unnamed: 0)?", re.IGNORECASE)


class Arrangement(NamedTuple):
    """The index's levels and the frame's columns, each from its position in the file to its name in the frame."""

    levels: dict[int, str | None]
    columns: dict[int, str | int]


def arrange(
    header: list[str] | None,
    stored_index: Sequence[int],
    columns: list[pa.Array],
    id_column: str | int | None,
    wanted: Wanted,
) -> Arrangement:
    """The index is the user's `id_column`, or else an evident identifier, or else the index that pandas stored."""
    names = header or [str(position) for position in range(len(columns))]
    if header and not stored_index and _starts_with_index(header, wanted):
        stored_index = [0]
    if id_column is None:
        index = _find_index(names, stored_index, columns, wanted)
    else:
        index = [position_of(id_column, names, "id column")]
    set_apart = {*index, *stored_index}
    kept = [
        position for position, name in enumerate(names) if fold_name(name) in wanted.names or position not in set_apart
    ]
    if not kept:
        raise InputError("the table has no column besides its index")
    return Arrangement(
        levels={position: _level_name(header, position) for position in index},
        columns=dict(zip(kept, _column_names(header, kept), strict=True)),
    )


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
