"""Rows in any shape that users pass, and their columns matched to a model's."""

from __future__ import annotations

import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from shapcircuits.errors import InputError, quoted

if TYPE_CHECKING:
    import pandas as pd


def fold(text: object) -> str:
    """The form in which names are compared: letter case, spacing and Unicode spelling do not count."""
    return " ".join(unicodedata.normalize("NFKC", str(text)).casefold().split())


def as_frame(rows: Any, shape: tuple[int, ...]) -> pd.DataFrame:
    """A DataFrame from a DataFrame, one row (Series, mapping or vector), records, a matrix, or images of `shape`."""
    import pandas as pd

    if isinstance(rows, pd.DataFrame):
        return rows
    if isinstance(rows, pd.Series):
        return pd.DataFrame([rows.to_numpy()], [0 if rows.name is None else rows.name], rows.index).infer_objects()
    try:
        if isinstance(rows, Mapping):
            return pd.DataFrame(rows if all(np.ndim(value) for value in rows.values()) else [rows])
        if isinstance(rows, list | tuple) and rows and all(isinstance(row, Mapping) for row in rows):
            return pd.DataFrame(list(rows))
        array = np.asarray(rows)
    except ValueError as error:
        raise InputError("the rows differ in length") from error
    if array.ndim == 0:
        raise InputError(f"expected rows (a DataFrame, an array or a list), not {type(rows).__name__}")
    if array.dtype.kind == "U":
        array = np.asarray(rows, dtype=object)
    image = [size for size in shape if size != 1]
    if array.ndim == 1 or (len(image) > 1 and [size for size in array.shape if size != 1] == image):
        array = array.reshape(1, -1)
    elif array.ndim > 2:
        if [size for size in array.shape[1:] if size != 1] != image:
            raise InputError(f"the rows have shape {array.shape[1:]}, but the model takes {shape}")
        array = array.reshape(len(array), int(np.prod(shape)))
    return pd.DataFrame(array).infer_objects()


def is_list(value: Any) -> bool:
    """Whether this is a flat collection, such as a list of column names, and not one name."""
    return isinstance(value, Collection) and not isinstance(value, str | bytes | Mapping)


def has_names(frame: pd.DataFrame) -> bool:
    """False for the labels 0, 1, 2, ... that pandas gives to a table without a header."""
    return list(frame.columns) != list(range(frame.shape[1]))


def locate(wanted: Iterable[object], present: Sequence[object], what: str = "column") -> list[int]:
    """The position in `present` of each wanted name: by its exact text, or else by its folded form."""
    exact: dict[str, list[int]] = defaultdict(list)
    folded: dict[str, list[int]] = defaultdict(list)
    for position, name in enumerate(present):
        exact[str(name)].append(position)
    names = [str(name) for name in wanted]
    if not all(name in exact for name in names):
        for spelling in exact.keys() - set(names):
            folded[fold(spelling)] += exact[spelling]
    found = [exact.get(name) or folded.pop(fold(name), []) for name in names]
    if missing := [name for name, positions in zip(names, found, strict=True) if not positions]:
        raise InputError(f"missing {what}: {quoted(missing)}. Found {quoted(present) or 'none'}")
    if repeated := [name for name, positions in zip(names, found, strict=True) if len(positions) > 1]:
        raise InputError(f"duplicate {what}: {quoted(repeated)} appears more than once")
    return [positions[0] for positions in found]
