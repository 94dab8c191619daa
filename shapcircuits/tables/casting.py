"""A column of text as numbers or Booleans, where that loses nothing."""

import pyarrow as pa
import pyarrow.compute as pc

from shapcircuits.features.cells import MISSING, NUMBER
from shapcircuits.features.lossless import EXACT_INTEGERS
from shapcircuits.tables.rows import among, uses_only

_BOOLEAN = "(?i)true|false"


def typed(cells: pa.Array) -> pa.Array:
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
