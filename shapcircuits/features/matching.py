"""Rows in any shape that users pass, and their columns matched to a model's."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from shapcircuits.aliases import Rows
from shapcircuits.errors import InputError, ShapCircuitsError, quoted
from shapcircuits.features.lossless import (
    as_array,
    check_dense_size,
    dense_cells,
    dense_frame,
    inferred,
    python_cells,
    unrounded,
)

if TYPE_CHECKING:
    import pandas as pd

_JOINT = re.compile(
    r"(?P<digits>(?<=\d)(?:[ _]+|-)(?=\d))"  # between two digits
    r"|(?<=[^\W_])(?:_+|-|(?<!\d)\.|\.(?!\d))(?=[^\W_])"  # between letters or digits, but not a decimal point
    r"| "
)


def fold(text: object) -> str:
    """The form in which text is compared: letter case, spacing and Unicode spelling do not count."""
    normal = unicodedata.normalize("NFKC", str(text))
    return " ".join(normal.casefold().split())


def fold_name(name: object) -> str:
    """The form in which column names are compared: as `fold`, and it does not count how words are joined.

    Digits stay apart, since x_1_1 is not x_11.
    """
    return _JOINT.sub(lambda joint: " " if joint["digits"] else "", fold(name))


def as_frame(rows: Rows, shape: tuple[int, ...]) -> pd.DataFrame:
    """A DataFrame from a table, one row (Series, mapping or vector), records, a matrix, or images of `shape`."""
    if is_sparse(rows):
        check_dense_size(rows.shape)
        rows = rows.toarray()
    try:
        frame = _named_frame(rows)
        if frame is not None:
            return dense_frame(frame)
        array = as_array(rows)
    except ShapCircuitsError:
        raise
    except ValueError as error:
        raise InputError("the rows differ in length") from error
    except (TypeError, RuntimeError) as error:
        raise InputError(f"this {type(rows).__name__} cannot be read as rows: {error}") from error
    return _of_array(array, rows, shape)


def _named_frame(rows: Rows) -> pd.DataFrame | None:
    """Rows that carry column names, as a DataFrame; else None. As an array they would be matched by position."""
    import pandas as pd

    if isinstance(rows, pd.DataFrame):
        return rows
    if isinstance(rows, pd.Series):
        return _of_series(dense_cells(rows))
    if isinstance(rows, Mapping):
        holds_columns = all(np.ndim(value) for value in rows.values())
        return _of_columns(dict(rows)) if holds_columns else _of_records([dict(rows)])
    if isinstance(rows, np.ndarray | np.void):
        if not rows.dtype.names:
            return None
        return pd.DataFrame(np.atleast_1d(rows).ravel())
    if isinstance(rows, list | tuple):
        records = [rows] if _is_named_tuple(rows) else rows
        if any(isinstance(row, Mapping | pd.Series | np.void) or _is_named_tuple(row) for row in records):
            return _of_records([_record(row) for row in records])
    if is_foreign_table(rows):
        return _of_foreign(rows)
    return None


def _of_series(row: pd.Series) -> pd.DataFrame:
    import pandas as pd

    row_label = 0 if row.name is None else row.name
    frame = pd.DataFrame([row.to_numpy()], index=[row_label], columns=row.index).infer_objects()
    return unrounded(frame, lambda position: [row.iloc[position]])


def _of_columns(columns: dict[Hashable, Rows]) -> pd.DataFrame:
    import pandas as pd

    frame = pd.DataFrame(columns)
    given = list(columns.values())

    def cells_at(position: int) -> Iterable[object]:
        cells = given[position]
        if isinstance(cells, pd.Series):  # pandas has lined these up by their labels.
            return cells.astype(object).reindex(frame.index)
        return python_cells(cells)

    return unrounded(frame, cells_at)


def _of_records(records: list[dict[Hashable, object]]) -> pd.DataFrame:
    import pandas as pd

    frame = pd.DataFrame(records)
    return unrounded(frame, lambda position: [record.get(frame.columns[position]) for record in records])


def _is_named_tuple(row: object) -> bool:
    return hasattr(row, "_asdict")


def _of_foreign(rows: Rows) -> pd.DataFrame:
    import narwhals as nw

    if hasattr(rows, "compute"):  # A Dask frame computes to a pandas one.
        return rows.compute()
    table = nw.from_native(rows, pass_through=True)
    if isinstance(table, nw.LazyFrame):
        table = table.collect()
    if not hasattr(table, "to_pandas"):
        return _of_columns({key: rows[key] for key in rows.columns})
    frame = table.to_pandas()
    return unrounded(frame, lambda position: python_cells(table[str(frame.columns[position])]))


def is_sparse(rows: object) -> bool:
    """Whether this is a SciPy sparse matrix or array. Asking SciPy would load it for every table."""
    return hasattr(type(rows), "toarray")


def is_foreign_table(rows: object) -> bool:
    """Whether this is another library's table, such as Arrow's, Polars's or Dask's."""
    return hasattr(type(rows), "columns")


def _record(row: Rows) -> dict[Hashable, object]:
    """One of a list of rows with names, in a form whose names pandas keeps."""
    if _is_named_tuple(row):
        return row._asdict()
    if isinstance(row, np.void) and row.dtype.names:
        return {name: row[name] for name in row.dtype.names}
    if not hasattr(row, "items"):
        raise InputError("some rows have column names and some have none")
    cells = dict(row.items())
    if len(cells) < len(row):
        raise InputError("a row has a duplicate column")
    return cells


def _of_array(array: np.ndarray, rows: Rows, shape: tuple[int, ...]) -> pd.DataFrame:
    """The `array` that NumPy made of the `rows`, as a frame with one row for each input of `shape`."""
    import pandas as pd

    if array.ndim == 0:
        raise InputError(f"expected rows (a DataFrame, an array or a list), not {type(rows).__name__}")
    if array.dtype.kind in "SV":
        raise InputError("the rows hold bytes; decode them to text first")
    if array.dtype.kind == "U":
        array = np.asarray(rows, dtype=object)  # NumPy has turned any numbers beside the text into text.
    image = _squeezed(shape)
    is_one_image = len(image) > 1 and _squeezed(array.shape) == image
    if array.ndim == 1 or is_one_image:
        array = array.reshape(1, -1)
    elif array.ndim > 2:
        if _squeezed(array.shape[1:]) != image:
            raise InputError(f"the rows have shape {array.shape[1:]}, but the model takes {shape}")
        array = array.reshape(len(array), int(np.prod(shape)))
    frame = pd.DataFrame(array)
    return inferred(frame) if array.dtype == object else frame


def _squeezed(shape: tuple[int, ...]) -> list[int]:
    return [size for size in shape if size != 1]


def is_list(value: object) -> bool:
    """Whether this is a flat collection, such as a list of column names, and not one name."""
    return isinstance(value, Collection) and not isinstance(value, str | bytes | Mapping)


def as_keys(keys: object) -> tuple[Hashable, ...]:
    """One feature or several, by name or position, as a tuple. A mask is refused: its values would pass for keys."""
    import pandas as pd

    if isinstance(keys, Mapping | pd.DataFrame) or (isinstance(keys, pd.Series) and _is_mask(keys)):
        raise InputError("give features as a list of names or positions, not as a mask, a mapping or a table")
    found: tuple[object, ...] = (keys,)
    if np.iterable(keys) and not isinstance(keys, str | bytes):
        found = tuple(keys)
    for key in found:
        if isinstance(key, bool | np.bool_):
            raise InputError("give features by name or by position, not as a mask of Booleans")
        if not isinstance(key, Hashable):
            raise InputError(f"a feature is given by its name or position, not by the {type(key).__name__} {key!r:.60}")
    return found


def _is_mask(keys: pd.Series) -> bool:
    """Whether the Series holds a 0 or a 1 under each of some names."""
    return len(keys) > 0 and keys.index.dtype.kind not in "iu" and bool(keys.isin([0, 1]).all())


def has_names(frame: pd.DataFrame) -> bool:
    """False for the labels 0, 1, 2, ... that pandas gives to a table without a header."""
    return frame.columns.tolist() != list(range(frame.shape[1]))


def repeated_names(names: Iterable[str]) -> list[str]:
    """The names that occur more than once."""
    return [name for name, times in Counter(names).items() if times > 1]


def without_repeats(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame without the columns that repeat an earlier one's name and cells, as a join leaves them."""
    if not frame.columns.has_duplicates:
        return frame
    first_of: dict[Hashable, int] = {}
    kept = []
    for position, name in enumerate(frame.columns):
        first = first_of.setdefault(name, position)
        if first == position or not _are_alike(frame, [first, position]):
            kept.append(position)
    return frame.iloc[:, kept]


def _are_alike(frame: pd.DataFrame, positions: list[int]) -> bool:
    first, *others = positions
    return all(frame.iloc[:, first].equals(frame.iloc[:, other]) for other in others)


def named_columns(frame: pd.DataFrame, wanted: Sequence[str]) -> pd.DataFrame:
    """The wanted columns, matched as by `locate`. One may be there twice, if both hold the same cells."""
    found = _candidates(wanted, list(frame.columns), "column")
    for name, positions in zip(wanted, found, strict=True):
        if not _are_alike(frame, positions):
            raise InputError(f"duplicate column: {quoted([name])} appears more than once, with different cells")
    return frame.iloc[:, [positions[0] for positions in found]]


def locate(wanted: Iterable[object], present: Sequence[object], what: str = "column") -> list[int]:
    """The position in `present` of each wanted name: by its exact text, or else by its folded forms."""
    names = [str(name) for name in wanted]
    found = _candidates(names, present, what)
    repeated = [name for name, positions in zip(names, found, strict=True) if len(positions) > 1]
    if repeated:
        raise InputError(f"duplicate {what}: {quoted(repeated)} appears more than once")
    return [positions[0] for positions in found]


def _candidates(names: Sequence[str], present: Sequence[object], what: str) -> list[list[int]]:
    """The positions that each name could mean. The strictest spelling goes first, and no position serves two names."""
    found: dict[str, list[int]] = {name: [] for name in names}
    missing = list(found)
    unclaimed = dict(enumerate(present))
    for spell in (str, fold, fold_name):
        if not missing:
            break
        positions_of = defaultdict(list)
        for position, candidate in unclaimed.items():
            positions_of[spell(candidate)].append(position)
        for name in missing:
            found[name] = positions_of.pop(spell(name), [])
            for position in found[name]:
                del unclaimed[position]
        missing = [name for name in missing if not found[name]]
    if missing:
        raise InputError(f"missing {what}: {quoted(missing)}. Found {quoted(present) or 'none'}")
    return [found[name] for name in names]
