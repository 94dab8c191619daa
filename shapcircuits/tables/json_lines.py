"""JSON lines: one object a line, whose keys name the columns. Its cells are given as text, as a CSV's are."""

import json
import re
from collections.abc import Iterator
from itertools import chain

import numpy as np
import pyarrow as pa

from shapcircuits.aliases import Json
from shapcircuits.errors import InputError, quoted
from shapcircuits.features.matching import repeated_names
from shapcircuits.tables.rows import MAX_COLUMNS, Batch

_Records = dict[int, dict[str, Json]]
"""The objects of some lines, by their line numbers."""

_COMMENT_MARKS = ("#", "//", "```")
_JSON_START = re.compile(r'(?:\s|(?:#|//|```).*+)*+(?:\{\s*"|\[\s*[{\["])')
_LIKE_THOUSANDS = re.compile(r"^-?\d{1,3}\.\d{3}(?!\d)")
_MOST_BLOCK_CELLS = 2**24
_FIX = 'Write one object a line, as pandas does with to_json(orient="records", lines=True), or save it as CSV'


def is_json(text: str) -> bool:
    """Whether text that starts so is JSON, in lines or not."""
    return bool(_JSON_START.match(text))


def json_table(blocks: Iterator[str]) -> tuple[list[str], Iterator[Batch]]:
    """The names, which the first block's keys give, and the rows. A key that a line lacks is a missing cell."""
    records = _records(blocks)
    first = next(records)
    names = list(dict.fromkeys(chain.from_iterable(first.values())))
    if len(names) > MAX_COLUMNS:
        raise InputError(f"the lines have more than the limit of {MAX_COLUMNS:,} keys")
    return [_text(name).decode() for name in names], (_batch(block, names) for block in chain([first], records))


def _records(blocks: Iterator[str]) -> Iterator[_Records]:
    # Numbers stay text, so that none is rounded before its column's type is known.
    decoder = json.JSONDecoder(object_pairs_hook=_object, parse_int=str, parse_float=_decimal, parse_constant=str)
    first_line = 1
    for block in blocks:
        lines = enumerate(block.split("\n"), first_line)
        yield {number: _record(decoder, line, number) for number, line in lines if _is_row(line)}
        first_line += block.count("\n")


def _is_row(line: str) -> bool:
    text = line.lstrip()
    return bool(text) and not text.startswith(_COMMENT_MARKS)


def _record(decoder: json.JSONDecoder, line: str, number: int) -> dict[str, Json]:
    place = f"line {number}"
    try:
        record = decoder.decode(line)
    except InputError as error:
        raise InputError(error.cause, place=place) from None
    except json.JSONDecodeError as error:
        cause = f"this is JSON, but the line is no whole object ({error.msg}, at character {error.colno})"
        raise InputError(f"{cause}. {_FIX}", place=place) from error
    except RecursionError as error:
        raise InputError("the JSON is nested too deeply", place=place) from error
    if not isinstance(record, dict) or _holds_a_table(record):
        raise InputError(f"this is JSON, but the line is not one row with named cells. {_FIX}", place=place)
    return record


def _holds_a_table(record: dict[str, Json]) -> bool:
    """Whether every value is a list or an object, as where each is a whole column."""
    return bool(record) and all(isinstance(value, list | dict) for value in record.values())


def _object(pairs: list[tuple[str, Json]]) -> dict[str, Json]:
    record = dict(pairs)
    if len(record) < len(pairs):
        raise InputError(f"duplicate key: {quoted(repeated_names(key for key, _ in pairs))}")
    return record


def _decimal(text: str) -> str:
    """A fourth decimal keeps a true number such as 1.234 from being taken for text with a thousands point."""
    return _LIKE_THOUSANDS.sub(r"\g<0>0", text)


def _batch(records: _Records, names: list[str]) -> Batch:
    known = set(names)
    for number, record in records.items():
        if not known.issuperset(record):
            new = quoted(key for key in record if key not in known)
            cause = f"the key {new} is in none of the first lines. Add it to the first line, with the value null"
            raise InputError(cause, place=f"line {number}")
    if len(records) * len(names) > _MOST_BLOCK_CELLS:
        raise InputError(f"the lines are no table: they have {len(names):,} different keys, and each has few of them")
    columns = [pa.array([_text(record.get(name)) for record in records.values()], pa.string()) for name in names]
    return Batch(lines=np.array(list(records), np.int64), columns=columns)


def _text(value: Json) -> bytes:
    """The cell in UTF-8, which cannot hold the half of a character that JSON can spell."""
    text = "" if value is None else str(value).strip()
    return text.encode(errors="replace")
