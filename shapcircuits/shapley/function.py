"""Any callable as a model. It is run on mixtures of one table's rows and their background, and each answer is checked.

The code below it sees levels, as for a network that takes numbers. A column of plain numbers is its own levels. Any
other, with text, missing cells or long integers, is *coded*: a level is the cell's place among the distinct cells.
"""

from __future__ import annotations

import dataclasses
import math
import sys
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any, ClassVar, TypeAlias

import numpy as np
import pandas as pd

from shapcircuits.aliases import Json, Rows
from shapcircuits.errors import InputError, located, note, quoted
from shapcircuits.features import numbers
from shapcircuits.features.encoder import Encoder, check_feature_count
from shapcircuits.features.frames import EXACT_INTEGERS, as_frame, is_foreign_table
from shapcircuits.features.matching import class_index, has_names, named_columns

RowFunction: TypeAlias = Callable[[Any], Any]
"""Takes a DataFrame or an array of rows, and gives one number for each row, or several."""

_REPEATED_ROWS = 16  # So many of the rows, and of the background, go with every call.
# Float32 leaves some units in the last place of an answer, and more of the terms that were summed for it.
_ROUNDING_OF_SIZE = 2.0**-19
_ROUNDING_OF_SPREAD = 2.0**-14


@dataclass(frozen=True)
class CellEncoder(Encoder):
    """Turns the rows and the background that it was made of into levels, and any mixture of those back into cells.

    `dtypes` has each column's type, and `codes` the distinct cells of the coded columns, by position. `labels` are the
    columns of the DataFrame that the function takes, or None if it takes an array.
    """

    dtypes: Sequence[Any] = dataclasses.field(default=(), compare=False)
    codes: Mapping[int, pd.Index] = dataclasses.field(default_factory=dict, compare=False)
    labels: pd.Index | None = dataclasses.field(default=None, compare=False)

    @classmethod
    def of(cls, rows: Rows, background: Rows) -> CellEncoder:
        shape = _row_shape(rows, background)
        own = as_frame(rows, shape)
        with located(place="background"):
            others = _like(as_frame(background, shape), own)
            if not len(others):
                raise InputError("the table has no rows")
        check_feature_count(own.shape[1])
        if not own.shape[1]:
            raise InputError("the rows have no columns")
        header = own if has_names(own) else others
        named = has_names(header)
        names = map(str, header.columns) if named else (f"x{position}" for position in range(own.shape[1]))
        # One row as a Series, or rows as lists, have lost their types. The background may still have them.
        has_types = isinstance(rows, pd.DataFrame | np.ndarray)
        takes_frame = isinstance(rows, pd.DataFrame) or has_names(own)
        dtypes, codes = _column_types(others, own, is_array=not takes_frame, prefers_rows=has_types)
        return cls(
            features=tuple(map(numbers.Real, names)),
            named=named,
            shape=shape if len(shape) > 1 else (),
            dtypes=dtypes,
            codes=codes,
            labels=own.columns if takes_frame else None,
        )

    def levels(self, rows: Rows) -> np.ndarray:
        frame = self.select(rows)
        levels = np.empty(frame.shape)
        plain = [position for position in range(len(self)) if position not in self.codes]
        levels[:, plain] = frame.iloc[:, plain].to_numpy(np.float64)
        for position, distinct in self.codes.items():
            cells = frame.iloc[:, position]
            is_missing = cells.isna().to_numpy()
            levels[~is_missing, position] = distinct.get_indexer(cells[~is_missing].astype(self.dtypes[position]))
            levels[is_missing, position] = distinct.isna().argmax()
        return levels

    def names_for(self, frame: pd.DataFrame) -> list[Hashable]:
        return list(frame.columns)

    def to_dict(self) -> dict[str, Json]:
        if self.codes:
            names = quoted(self.names[position] for position in self.codes)
            raise InputError(
                f"this format holds a function's rows only if they are finite numbers, unlike those in {names}. "
                "Write result.table() instead"
            )
        return super().to_dict()

    def cells(self, levels: np.ndarray) -> pd.DataFrame | np.ndarray:
        """Rows of levels as the function takes them. They are a copy, which it may change."""
        if self.labels is None and not self.codes:
            table = levels.astype(self.dtypes[0], order="C")
        elif self.labels is None:
            table = np.column_stack([self._column(levels, position) for position in range(len(self))])
        elif len(set(self.dtypes)) == 1 and not self.codes:
            return pd.DataFrame(levels.astype(self.dtypes[0]), columns=self.labels, copy=False)
        else:
            columns = {position: self._column(levels, position) for position in range(len(self))}
            return pd.DataFrame(columns, copy=False).set_axis(self.labels, axis=1)
        return table.reshape(len(levels), *self.shape or [-1])

    def _column(self, levels: np.ndarray, position: int) -> np.ndarray | pd.Index:
        if position in self.codes:
            return self.codes[position].take(levels[:, position].astype(np.intp))
        return levels[:, position].astype(self.dtypes[position])


def _row_shape(rows: Rows, background: Rows) -> tuple[int, ...]:
    """The shape of one row, if the rows are images. Either of the two may be a lone one, without an axis for rows."""
    if is_foreign_table(rows):
        return ()
    try:
        longest = max(np.shape(rows), np.shape(background), key=len)
    except (TypeError, ValueError, RuntimeError):
        return ()  # Reading them says what is wrong.
    return tuple(longest[1:])


def _like(background: pd.DataFrame, rows: pd.DataFrame) -> pd.DataFrame:
    """The background's columns that match those of the rows."""
    if has_names(background) and has_names(rows):
        return named_columns(background, list(map(str, rows.columns)))
    if background.shape[1] != rows.shape[1]:
        raise InputError(f"it has {background.shape[1]} columns, but the rows have {rows.shape[1]}")
    return background


def _column_types(
    background: pd.DataFrame, rows: pd.DataFrame, *, is_array: bool, prefers_rows: bool
) -> tuple[list[Any], dict[int, pd.Index]]:
    """Each column's type, and the distinct cells of those that must be coded. An array's columns share one type."""
    join = partial(_joined, prefers_rows=prefers_rows)
    if is_array:
        joined = join(*(pd.Series(array.ravel(), dtype=array.dtype) for array in map(np.asarray, (background, rows))))
        if _is_plain(joined):
            return [joined.dtype] * rows.shape[1], {}
        table = joined.to_numpy().reshape(-1, rows.shape[1])
        columns = [pd.Series(column, dtype=table.dtype) for column in table.T]
    else:
        columns = [join(other, own) for (_, other), (_, own) in zip(background.items(), rows.items(), strict=True)]
    codes = {}
    for position, cells in enumerate(columns):
        if not _is_plain(cells):
            try:
                codes[position] = pd.Index(cells.unique(), tupleize_cols=False, dtype=cells.dtype)
            except TypeError as error:
                raise InputError("a cell must hold one value", place=f"column {rows.columns[position]!r}") from error
    return [cells.dtype for cells in columns], codes


def _joined(background: pd.Series, rows: pd.Series, *, prefers_rows: bool) -> pd.Series:
    """The cells of both, in the type of one of them if that changes none, since a function may take no other.

    The background's come first, so that their codes are the same for any rows.
    """
    if background.dtype == rows.dtype:
        return pd.concat([background, rows], ignore_index=True)
    exact_type = np.float64 if _is_plain(background) and _is_plain(rows) else object
    joined = pd.concat([background.astype(exact_type), rows.astype(exact_type)], ignore_index=True)
    is_missing = joined.isna()
    for dtype in (rows.dtype, background.dtype) if prefers_rows else (background.dtype, rows.dtype):
        if isinstance(dtype, pd.CategoricalDtype):
            dtype = pd.CategoricalDtype(pd.unique(pd.Series([*dtype.categories, *joined.dropna()])), dtype.ordered)
        try:
            with np.errstate(all="ignore"):
                typed = joined.astype(dtype)
        except (TypeError, ValueError, OverflowError):
            continue
        if typed.isna().equals(is_missing) and (typed[~is_missing].astype(exact_type) == joined[~is_missing]).all():
            return typed
    return joined.infer_objects()


def _is_plain(cells: pd.Series) -> bool:
    """Whether the cells are finite numbers that float64 holds."""
    if not isinstance(cells.dtype, np.dtype) or cells.dtype.kind not in "biuf":
        return False
    limit = math.inf if cells.dtype.kind == "f" else EXACT_INTEGERS
    return bool((np.abs(cells.to_numpy(np.float64)) < limit).all())


class BlackBox:
    """A callable on the levels of one encoder. What it gives is its score; of several, each is a class's.

    The `repeated` rows go with every call. Its own exceptions pass as they are.
    """

    training: ClassVar[Mapping[str, Json]] = {}

    @classmethod
    def of(cls, call: RowFunction, rows: Rows, background: Rows, label: object, bounds: object) -> BlackBox:
        """The callable, ready for these rows and this background."""
        checked_bounds = None if bounds is None else _checked_bounds(bounds)
        encoder = CellEncoder.of(rows, background)
        tables = encoder.select(rows), encoder.select(background)
        repeated = np.vstack([encoder.levels(table.head(_REPEATED_ROWS)) for table in tables])
        return cls(call, encoder, repeated, label, checked_bounds)

    def __init__(
        self,
        call: RowFunction,
        encoder: CellEncoder,
        repeated: np.ndarray,
        label: object,
        bounds: tuple[float, float] | None = None,
    ) -> None:
        self.encoder = encoder
        self.bounds = bounds
        self._call = _on_tables(call)
        self._repeated = repeated
        answer = self._call(self.encoder.cells(self._repeated))
        self._first_answers = _as_floats(answer, len(self._repeated))
        n_outputs = self._first_answers.shape[1]
        self.classes: tuple[str, ...] = ()
        if n_outputs > 1:
            self.classes = tuple(map(str, answer.columns if isinstance(answer, pd.DataFrame) else range(n_outputs)))
        elif label not in (None, 0):
            raise InputError("the function gives one number for each row, so it takes no label")
        # Only what is explained need be finite, and within the bounds.
        self._checked = slice(None) if label is None or not self.classes else [class_index(self.classes, label)]
        self._check_range(self._first_answers, self._repeated)

    def classify(self, levels: np.ndarray) -> np.ndarray:
        return self.score_levels(levels).argmax(axis=1)

    def score_levels(self, levels: np.ndarray) -> np.ndarray:
        """Floats of shape (rows, outputs). Each call also repeats some rows, whose answers must stay the same."""
        asked = np.concatenate([levels, self._repeated])
        answers = _as_floats(self._call(self.encoder.cells(asked)), len(asked))
        if answers.shape[1] != self._first_answers.shape[1]:
            raise InputError(
                f"the function gave {self._first_answers.shape[1]} numbers for each row, and then {answers.shape[1]}: "
                "its answers must keep one shape"
            )
        self._check_range(answers, asked)
        self._check_repeats(answers)
        return answers[: len(levels)] if self.bounds is None else answers[: len(levels)].clip(*self.bounds)

    def _check_range(self, answers: np.ndarray, levels: np.ndarray) -> None:
        checked = answers[:, self._checked]
        is_wrong = ~np.isfinite(checked)
        cause = "Every answer must be a finite number"
        if self.bounds is not None and not is_wrong.any():
            low, high = self.bounds
            slack = _ROUNDING_OF_SIZE * max(-low, high)
            is_wrong = (checked < low - slack) | (checked > high + slack)
            cause = f"That is outside its bounds, {low:g} to {high:g}"
        if is_wrong.any():
            row, output = np.argwhere(is_wrong)[0]
            answer = "NaN" if np.isnan(checked[row, output]) else f"{checked[row, output]:.9g}"
            raise InputError(f"the function gave {answer} for the row {self._in_words(levels[row])}. {cause}")

    def _check_repeats(self, answers: np.ndarray) -> None:
        checked = answers[:, self._checked]
        first = self._first_answers[:, self._checked]
        again = checked[-len(first) :]
        slack = _ROUNDING_OF_SIZE * np.abs(first) + _ROUNDING_OF_SPREAD * np.ptp(checked)
        has_changed = np.abs(again - first) > slack
        if has_changed.any():
            row, output = np.argwhere(has_changed)[0]
            raise InputError(
                f"the function gave two answers for one row: {first[row, output]:.9g} and {again[row, output]:.9g} for "
                f"{self._in_words(self._repeated[row])}. An answer must depend on its own row alone, so turn off "
                "dropout and anything else that is random or uses the whole batch"
            )

    def _in_words(self, levels: np.ndarray) -> str:
        cells = np.asarray(self.encoder.cells(levels[None]), object)
        return f"[{quoted(cells.ravel(), most=12)}]"


def _checked_bounds(bounds: Any) -> tuple[float, float]:  # noqa: ANN401 (whatever the user gave)
    ends = list(bounds) if np.iterable(bounds) else []
    are_numbers = len(ends) == 2 and all(isinstance(end, Real) and math.isfinite(end) for end in ends)
    if not (are_numbers and ends[0] < ends[1]):
        raise InputError(f"bounds must be two finite numbers, the lower first, such as (0, 1), not {bounds!r:.60}")
    return float(ends[0]), float(ends[1])


def _as_floats(answer: Any, n_rows: int) -> np.ndarray:  # noqa: ANN401 (whatever the function gave)
    """An answer in the shape (rows, outputs)."""
    if hasattr(answer, "detach"):  # NumPy refuses a tensor of PyTorch's that has a gradient.
        answer = answer.detach().cpu()
    try:
        array = np.asarray(answer)
        floats = array.astype(np.float64) if array.dtype.kind in "biufO" and answer is not None else None
    except (TypeError, ValueError):
        floats = None
    if floats is None:
        raise InputError(f"the function must give real numbers, one or several for each row, not {answer!r:.60}")
    if floats.ndim not in (1, 2) or len(floats) != n_rows or not floats.size:
        raise InputError(
            f"the function gave the shape {floats.shape} for {n_rows} rows; expected ({n_rows},) or ({n_rows}, outputs)"
        )
    return floats.reshape(n_rows, -1)


def _on_tables(call: RowFunction) -> RowFunction:
    """The function; or for a model of Keras or PyTorch, one that feeds it. Neither library is loaded to find out."""
    libraries = {kind.__module__.partition(".")[0] for kind in type(call).__mro__}
    if "torch" in libraries:
        _note_reader("PyTorch module", "from_torch")
        return partial(_run_torch, call)
    if libraries & {"keras", "tf_keras"}:
        _note_reader("Keras model", "from_keras")
        return lambda table: call(np.asarray(table))
    return call


def _note_reader(model: str, reader: str) -> None:
    note(
        f"This {model} is run as a plain function. If its hidden units take few values, sc.Network.{reader} reads "
        "it, and its values are then far quicker and more often exact."
    )


def _run_torch(module: Any, table: pd.DataFrame | np.ndarray) -> object:  # noqa: ANN401 (PyTorch is optional)
    torch = sys.modules["torch"]
    like = next(module.parameters(), torch.zeros(0))
    with torch.no_grad():
        return module(torch.tensor(np.asarray(table, np.float64)).to(like))
