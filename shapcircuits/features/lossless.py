"""Cells taken into pandas as they were given: long integers unrounded, sparse columns filled in, and private copies.

NumPy, pandas and Arrow turn integers into floats beside a null or a float, which makes one code of 2**53 and 2**53 + 1.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, MappingView
from copy import deepcopy
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from shapcircuits.aliases import Rows
from shapcircuits.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

EXACT_INTEGERS = 2**53  # A float holds every integer below this.

_MAX_DENSE_CELLS = 2**28


def has_long_floats(values: np.ndarray) -> bool:
    """Whether the array holds floats so large that they may be rounded integers."""
    if values.dtype != np.float64:
        return False
    return bool((values >= EXACT_INTEGERS).any() or (values <= -EXACT_INTEGERS).any())


def unrounded(frame: pd.DataFrame, cells_at: Callable[[int], Iterable[object]]) -> pd.DataFrame:
    """Mend a new frame: a column of floats that was made of long integers gets its cells back, as Python objects.

    `cells_at` gives the original cells of the column at a position. It is asked only where a float is that large.
    """
    import pandas as pd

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
    import pandas as pd

    n_sparse = sum(isinstance(dtype, pd.SparseDtype) for dtype in frame.dtypes)
    if not n_sparse:
        return frame
    check_dense_size((len(frame), n_sparse))
    columns = [dense_cells(cells).array for _, cells in frame.items()]
    dense = pd.DataFrame(dict(enumerate(columns)), frame.index).set_axis(frame.columns, axis=1)
    dense.attrs = frame.attrs
    return dense


def dense_cells(cells: pd.Series) -> pd.Series:
    """A sparse Series as a plain one. pandas' own ways widen float32, round uint64, or make an integer of NaN."""
    import pandas as pd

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
