"""Rows in any shape that users pass, taken into pandas with every cell as it was given.

NumPy, pandas and Arrow turn integers into floats beside a null or a float, which makes one code of 2**53 and 2**53 + 1.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable, Mapping, MappingView
from copy import deepcopy
from numbers import Integral
from typing import Any

import numpy as np

from shapcircuits.aliases import Rows, pd
from shapcircuits.errors import InputError, ShapCircuitsError

EXACT_INTEGERS = 2**53  # A float holds every integer below this.

_MAX_DENSE_CELLS = 2**28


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
    row_label = 0 if row.name is None else row.name
    frame = pd.DataFrame([row.to_numpy()], index=[row_label], columns=row.index).infer_objects()
    return unrounded(frame, lambda position: [row.iloc[position]])


def _of_columns(columns: dict[Hashable, Rows]) -> pd.DataFrame:
    frame = pd.DataFrame(columns)
    given = list(columns.values())

    def cells_at(position: int) -> Iterable[object]:
        cells = given[position]
        if isinstance(cells, pd.Series):  # pandas has lined these up by their labels.
            return cells.astype(object).reindex(frame.index)
        return python_cells(cells)

    return unrounded(frame, cells_at)


def _of_records(records: list[dict[Hashable, object]]) -> pd.DataFrame:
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


def has_long_floats(values: np.ndarray) -> bool:
    """Whether the array holds floats so large that they may be rounded integers."""
    if values.dtype != np.float64:
        return False
    return bool((values >= EXACT_INTEGERS).any() or (values <= -EXACT_INTEGERS).any())


def unrounded(frame: pd.DataFrame, cells_at: Callable[[int], Iterable[object]]) -> pd.DataFrame:
    """Mend a new frame: a column of floats that was made of long integers gets its cells back, as Python objects.

    `cells_at` gives the original cells of the column at a position. It is asked only where a float is that large.
    """
    suspects = [
        position
        for position, (_, cells) in enumerate(frame.items())
        if cells.dtype == np.float64 and has_long_floats(cells.to_numpy())
    ]
    for position in suspects:
        cells = list(cells_at(position))
        if any(isinstance(cell, Integral) and abs(int(cell)) >= EXACT_INTEGERS for cell in cells):
            frame.isetitem(position, pd.Series(cells, frame.index, dtype=object))
    return frame


def inferred(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with a proper type for each column of objects that loses nothing by it."""
    if not any(dtype == np.dtype(object) for dtype in frame.dtypes):
        return frame
    return unrounded(frame.infer_objects(), lambda position: frame.iloc[:, position])


def as_array(rows: Rows) -> np.ndarray:
    """The rows as an array, in which a masked cell is missing and no integer is rounded."""
    if np.ma.is_masked(rows):
        rows = rows.astype(object).filled(np.nan)
    array = np.asarray(rows)
    if isinstance(rows, list | tuple) and has_long_floats(array):
        return np.asarray(rows, dtype=object)
    return array


def python_cells(column: Rows) -> list[object]:
    """The cells of a column of any library, as Python objects."""
    for method in ("to_pylist", "to_list", "tolist"):
        if hasattr(column, method):
            return getattr(column, method)()
    return list(column)


def dense_frame(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with pandas' sparse columns as plain ones."""
    n_sparse = list(map(type, frame.dtypes.tolist())).count(pd.SparseDtype)
    if not n_sparse:
        return frame
    check_dense_size((len(frame), n_sparse))
    columns = [dense_cells(cells).array for _, cells in frame.items()]
    dense = pd.DataFrame(dict(enumerate(columns)), frame.index).set_axis(frame.columns, axis=1)
    dense.attrs = frame.attrs
    return dense


def dense_cells(cells: pd.Series) -> pd.Series:
    """A sparse Series as a plain one. pandas' own ways widen float32, round uint64, or make an integer of NaN."""
    if not isinstance(cells.dtype, pd.SparseDtype):
        return cells
    sparse = cells.array
    stored = pd.Series(sparse.sp_values, sparse.sp_index.to_int_index().indices)
    positions = pd.RangeIndex(len(cells))
    if not pd.isna(sparse.fill_value):
        dense = stored.reindex(positions, fill_value=sparse.fill_value)
    elif stored.dtype.kind in "biu":
        dense = inferred(stored.astype(object).reindex(positions).to_frame()).iloc[:, 0]
    else:
        dense = stored.reindex(positions)
    return dense.set_axis(cells.index).rename(cells.name)


def check_dense_size(shape: tuple[int, ...]) -> None:
    if math.prod(shape) > _MAX_DENSE_CELLS:
        raise InputError(
            f"a sparse matrix is read as a dense one, and the shape {shape} has more than the limit of "
            f"{_MAX_DENSE_CELLS:,} cells. Pass fewer rows at a time"
        )


def snapshot(argument: Any) -> Any:  # noqa: ANN401 (rows, probabilities and lists of features have no common type)
    """A copy of an argument that is read later, so that its owner may go on changing the original."""
    if isinstance(argument, Mapping):
        return {key: snapshot(value) for key, value in argument.items()}
    if isinstance(argument, MappingView):
        return python_cells(argument)
    if isinstance(argument, memoryview):
        return np.array(argument)
    try:
        return deepcopy(argument)
    except (TypeError, RuntimeError):
        return argument  # Such as a generator. Its reader refuses it, and says what is expected.
