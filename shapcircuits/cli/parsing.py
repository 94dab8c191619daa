"""From the text of an option to what it means: numbers, a label, features or a region."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator
from typing import TYPE_CHECKING

import shapcircuits as sc
from shapcircuits.errors import InputError, quoted

if TYPE_CHECKING:
    from pandas import DataFrame

    from shapcircuits.features.encoder import Encoder

_WHOLE_NUMBERS = r"\d{1,9}([,x:] ?\d{1,9})*"  # As in 8,4 or 28x28 or 12:8:1.
_POSITION_OR_RANGE = r"(?P<first>\d{1,6})(?:-(?P<last>\d{1,6}))?"


def assignments(texts: list[str] | None, flag: str) -> Iterator[tuple[str, str]]:
    """The name and the value of each NAME=VALUE."""
    for text in texts or ():
        name, equals, value = text.partition("=")
        if not (name and equals):
            raise InputError(f"{flag} takes NAME=VALUE, not {quoted([text])}")
        yield name, value


def whole_numbers(text: str | None, flag: str) -> list[int] | None:
    if text is None:
        return None
    if not re.fullmatch(_WHOLE_NUMBERS, text):
        raise InputError(f"{flag} takes whole numbers separated by commas, not {quoted([text])}")
    return [int(digits) for digits in re.findall(r"\d+", text)]


def split_names(texts: list[str] | None, known: Collection[str]) -> list[str]:
    """Names separated by commas. A text that is a known name as a whole may hold commas itself."""
    names = []
    for text in texts or ():
        if text in known:
            names.append(text)
        else:
            names += [name.strip() for name in text.split(",")]
    return names


def label_of(text: str | None, model: object) -> str | int | None:
    """A class's name if there is one of that text; otherwise digits are its number."""
    classes = getattr(model, "classes", ())  # A CNF has none.
    if text and text.isdecimal() and text not in classes:
        return int(text)
    return text


def feature_names(encoder: Encoder, rows: DataFrame | None) -> list[str]:
    """The features' names. Some `rows` lend theirs to a model without any."""
    names = encoder.names if rows is None else encoder.names_for(rows)
    return list(map(str, names))


def features_of(texts: list[str] | None, encoder: Encoder, rows: DataFrame | None) -> list[int]:
    """The positions of features given by names, positions and ranges, separated by commas."""
    names = feature_names(encoder, rows)
    keys: list[object] = []
    for word in split_names(texts, names):
        span = re.fullmatch(_POSITION_OR_RANGE, word)
        if span is None or word in names:
            keys.append(word)
        else:
            first = int(span["first"])
            last = int(span["last"] or first)
            keys += range(first, last + 1)
    return encoder.indices(keys, rows)


def region_around(
    row: DataFrame, encoder: Encoder, radius: int | None, free: list[str] | None
) -> sc.Ball | sc.Subcube | None:
    """The region that --radius and --free describe around a frame of one row, or None."""
    features = features_of(free, encoder, row) if free else None
    if radius is not None:
        return sc.Ball(row, radius, features)
    if features is not None:
        return sc.Subcube(row, features)
    return None
