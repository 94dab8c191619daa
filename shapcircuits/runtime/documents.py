"""JSON documents from users' files: parsing, typed fields and format versions."""

import json
from collections.abc import Callable
from dataclasses import MISSING, fields
from fractions import Fraction
from functools import cache
from types import UnionType
from typing import TypeVar, cast, get_args, get_origin, get_type_hints

from shapcircuits.aliases import Json
from shapcircuits.errors import InputError, quoted

_Record = TypeVar("_Record")

_MAX_DIGITS = 4000  # Python refuses to read an integer of more than 4,300.


def parse_json(text: str | bytes) -> Json:
    """`json.loads`, with every failure as an `InputError` that gives the place."""
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        is_at_end = error.pos >= len(error.doc.rstrip())
        cause = "the file is cut short" if is_at_end else error.msg
        raise InputError(f"not valid JSON: {cause}", place=f"line {error.lineno}, column {error.colno}") from error
    except RecursionError as error:
        raise InputError("the JSON is nested too deeply") from error
    except ValueError as error:
        raise InputError(f"not valid JSON: {error}") from error


def field(document: Json, key: str, kind: type | UnionType, default: object = MISSING) -> Json:
    """`document[key]`, checked to be of type `kind`. With a default, the key may be absent or null."""
    if not isinstance(document, dict):
        raise InputError(f"expected an object with the field {key!r}, not {type(document).__name__}")
    value = document.get(key)
    if value is None:
        if default is MISSING:
            raise InputError(f"the field {key!r} is missing")
        return default
    if not _is(value, kind):
        raise InputError(f"the field {key!r} must be {_name_of(kind)}, not {type(value).__name__}")
    return value


def items(document: Json, key: str, kind: type | UnionType, default: object = MISSING) -> Json:
    """The list `document[key]` as a tuple, each item checked to be of type `kind`."""
    values = field(document, key, list, default)
    if values is default:
        return default
    if not all(_is(value, kind) for value in values):
        raise InputError(f"every item of {key!r} must be {_name_of(kind)}")
    return tuple(values)


def record(kind: type[_Record], document: Json) -> _Record:
    """A dataclass from the fields that `asdict` gave it, each checked against its annotation."""
    readers = _readers(cast(type, kind))
    values = {name: read(document, name, item, default) for name, read, item, default in readers}
    return kind(**values)


@cache
def _readers(kind: type) -> list[tuple[str, Callable[..., Json], type | UnionType, object]]:
    """Each field's name, the function that reads it, the type of the field or of its items, and its default."""
    hints = get_type_hints(kind)
    readers = []
    for each in fields(kind):
        hint = hints[each.name]
        read = items if get_origin(hint) is tuple else field
        item = get_args(hint)[0] if get_args(hint) else hint  # The X of `tuple[X, ...]`, or of `X | None`.
        if item is float:
            item = int | float
        readers.append((each.name, read, item, each.default))
    return readers


def fraction(value: Json) -> Fraction:
    """A whole number, or a fraction written as "-3/7"."""
    top, _, bottom = str(value).partition("/")
    bottom = bottom or "1"
    is_well_formed = _is_digits(top.removeprefix("-")) and _is_digits(bottom)
    if not is_well_formed or int(bottom) == 0:
        raise InputError(f"{quoted([value])} is neither a finite number nor a fraction")
    return Fraction(int(top), int(bottom))


def check_version(document: Json, name: str, newest: int) -> int:
    """The version of a document of format `name`; refuses another format, or a version from a later release."""
    if not isinstance(document, dict) or document.get("format") != name:
        raise InputError(f"this is not a {name} file")
    version = field(document, "version", int)
    if not 1 <= version <= newest:
        raise InputError(
            f"format version {version} is unknown: this release reads up to {newest}. Upgrade shapcircuits"
        )
    return version


def _is_digits(text: str) -> bool:
    return text.isdecimal() and len(text) <= _MAX_DIGITS


def _name_of(kind: type | UnionType) -> str:
    """A type for a message, such as "int" or "int | float"."""
    return getattr(kind, "__name__", str(kind))


def _is(value: object, kind: type | UnionType) -> bool:
    """`isinstance`, except that true and false are not the integers 1 and 0."""
    return isinstance(value, kind) and not (kind is int and isinstance(value, bool))
