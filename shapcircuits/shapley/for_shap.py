"""Results as shap's plots take them: the cells as floats and as text, and intervals that follow the values."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shap

from shapcircuits.features.cells import MISSING, NO_VALUE, distinct_texts
from shapcircuits.features.columns import Date, Number
from shapcircuits.features.encoder import Encoder
from shapcircuits.features.feature import Feature
from shapcircuits.features.matching import fold

_MISSING_WORD = "missing"
_EPOCH_YEAR = 1970
_YEAR_SECONDS = 365.2425 * 86400

_Operation = Callable[..., Any]


class _PlotColumn(NamedTuple):
    """One column for shap's plots."""

    data: np.ndarray  # floats, which place and colour the points
    display: np.ndarray  # what is printed


def plot_explanation(
    values: np.ndarray, bases: np.ndarray, cells: pd.DataFrame, encoder: Encoder, levels: np.ndarray | None
) -> shap.Explanation:
    """Values with their rows' cells. `levels` is None where the columns are players or real numbers."""
    by_column = (column for _, column in cells.items())
    columns = list(map(_plot_player, by_column) if levels is None else map(_plot_column, encoder, by_column, levels.T))
    return shap.Explanation(
        values,
        bases,
        np.column_stack([column.data for column in columns]),
        display_data=np.column_stack([column.display for column in columns]),
        feature_names=[_plot_name(str(name)) for name in cells.columns],
    )


def _plot_player(cells: pd.Series) -> _PlotColumn:
    """`_plot_column` for cells that have no levels."""
    if cells.dtype.kind in "biuf":
        return _plain_numbers(cells)
    words = np.array([_plot_cell(str(cell)) for cell in cells], object)
    return _PlotColumn(data=_numbered(words), display=words)


def _plain_numbers(cells: pd.Series) -> _PlotColumn:
    numbers = cells.to_numpy(np.float64)
    return _PlotColumn(data=numbers, display=numbers)


def _numbered(words: np.ndarray) -> np.ndarray:
    """Each word's alphabetical rank. shap's violin plot and its cohorts take only floats."""
    return pd.factorize(words, sort=True)[0].astype(np.float64)


class _Worded(float):
    """A number that prints as words. One `str` among numbers would make shap's scatter plot label every point."""

    words: str

    @classmethod
    def of(cls, value: float, words: str) -> _Worded:
        worded = cls(value)
        worded.words = words
        return worded

    def __str__(self) -> str:
        return self.words


def _plot_column(feature: Feature, cells: pd.Series, levels: np.ndarray) -> _PlotColumn:
    """A feature's cells as shap's plots place and colour them, and as they print them."""
    if isinstance(feature, Date):
        return _plot_dates(feature, cells)
    if isinstance(feature, Number):
        numbers = feature.values(cells)
        missing = np.array(_Worded.of(np.nan, _MISSING_WORD), object)
        return _PlotColumn(data=numbers, display=np.where(np.isnan(numbers), missing, numbers))
    if feature.ranked and cells.dtype.kind in "iuf" and not cells.hasnans:
        return _plain_numbers(cells)
    return _plot_words(feature, cells, levels)


def _plot_dates(feature: Date, cells: pd.Series) -> _PlotColumn:
    """Dates are placed as years with a fraction."""
    seconds, inverse = np.unique(feature.values(cells), return_inverse=True)
    years = _EPOCH_YEAR + seconds / _YEAR_SECONDS
    words = [_MISSING_WORD if np.isnan(second) else feature.text(second) for second in seconds]
    worded_years = np.array(list(map(_Worded.of, years, words)), object)
    return _PlotColumn(data=years[inverse], display=worded_years[inverse])


def _plot_words(feature: Feature, cells: pd.Series, levels: np.ndarray) -> _PlotColumn:
    """Words are placed by their levels if those have an order and none is missing, and else alphabetically."""
    codes, texts = distinct_texts(cells)
    spellings = _spellings_of_missing(feature)
    words = [_MISSING_WORD if fold(text) in spellings else _plot_cell(text) for text in texts]
    display = np.array(words, object)[codes]
    if feature.ranked and _MISSING_WORD not in display:
        return _PlotColumn(data=levels.astype(np.float64), display=display)
    return _PlotColumn(data=_numbered(display), display=display)


def _spellings_of_missing(feature: Feature) -> frozenset[str]:
    if feature.ranked:
        return NO_VALUE
    if feature.kind == "one-hot":
        return frozenset()  # Its cells are the names of columns.
    return MISSING


def _plot_cell(text: str) -> str:
    """Matplotlib reads text between dollar signs as a formula, and shap's bar plot drops zeros that end a text."""
    text = text.strip().replace("$", r"\$")
    if text.endswith("0"):
        return text + " "
    return text


def _plot_name(name: str) -> str:
    """A lone dollar sign starts no formula. It stays as it is, so that the name still selects its column."""
    if name.count("$") > 1 or r"\$" in name:
        return name.replace("$", r"\$")
    return name


def _arithmetic(operation: _Operation, *, is_reflected: bool = False) -> _Operation:
    """An operator. Its result is least and greatest where each operand is at an end of its interval."""

    def method(self: BoundedExplanation, other: object) -> shap.Explanation:
        left, right = self, other
        if is_reflected and isinstance(other, shap.Explanation):
            left, right = other, self
        elif is_reflected and operation is operator.truediv:
            return NotImplemented  # shap divides no number by values.
        corners = [operation(mine, theirs) for mine in _ends(left) for theirs in _ends(right)]
        lower = np.min(corners, axis=0)
        upper = np.max(corners, axis=0)
        if operation is operator.truediv:
            least, most = _ends(right)
            may_be_zero = (least <= 0) & (most >= 0)
            lower = np.where(may_be_zero, -np.inf, lower)
            upper = np.where(may_be_zero, np.inf, upper)
        return BoundedExplanation.of(operation(_plain(left), _plain(right)), lower, upper)

    return method


def _monotone(method: _Operation) -> _Operation:
    """A method whose result never falls as a value rises, so that it takes the intervals' ends to the new ends."""

    def bounded(self: BoundedExplanation, *arguments: object, **options: object) -> shap.Explanation:
        def at(side: int | None) -> shap.Explanation:
            positional = [_plain(argument, side) for argument in (self, *arguments)]
            named = {name: _plain(option, side) for name, option in options.items()}
            return method(*positional, **named)

        return BoundedExplanation.of(at(None), lower=at(0).values, upper=at(1).values)

    return bounded


class BoundedExplanation(shap.Explanation):
    """A `shap.Explanation` whose `lower_bounds` and `upper_bounds` follow its values through every operation.

    shap's own operations change the values, and leave the bounds as they were.
    """

    @classmethod
    def of(cls, plain: shap.Explanation, lower: np.ndarray, upper: np.ndarray) -> BoundedExplanation:
        """That very object, with these bounds."""
        plain.__class__ = cls
        plain._s.lower_bounds = lower  # shap's properties for them have no setters.
        plain._s.upper_bounds = upper
        return plain

    def __copy__(self) -> BoundedExplanation:
        return self.of(super().__copy__(), *_ends(self))

    __add__ = _arithmetic(operator.add)
    __sub__ = _arithmetic(operator.sub)
    __mul__ = _arithmetic(operator.mul)
    __truediv__ = _arithmetic(operator.truediv)
    __radd__ = _arithmetic(operator.add, is_reflected=True)
    __rsub__ = _arithmetic(operator.sub, is_reflected=True)
    __rmul__ = _arithmetic(operator.mul, is_reflected=True)
    __rtruediv__ = _arithmetic(operator.truediv, is_reflected=True)

    # On the class itself, these four names give shap's chains of operations.
    mean = _monotone(vars(shap.Explanation)["mean"])
    sum = _monotone(vars(shap.Explanation)["sum"])
    min = _monotone(vars(shap.Explanation)["min"])
    max = _monotone(vars(shap.Explanation)["max"])
    percentile = _monotone(shap.Explanation.percentile)
    hstack = _monotone(shap.Explanation.hstack)
    flip = property(_monotone(operator.attrgetter("flip")))

    @property
    def abs(self) -> BoundedExplanation:
        lower, upper = _ends(self)
        nearest_to_zero = np.clip(0, lower, upper)
        return self.of(_plain(self).abs, np.abs(nearest_to_zero), np.maximum(-lower, upper))

    @property
    def argsort(self) -> shap.Explanation:
        """Positions, which have no intervals."""
        return _plain(self).argsort


def _ends(operand: Any) -> tuple[np.ndarray, np.ndarray]:  # noqa: ANN401 (an explanation, an array or a number)
    """The least and the most that an operand's values can truly be."""
    if isinstance(operand, BoundedExplanation):
        return np.asarray(operand.lower_bounds), np.asarray(operand.upper_bounds)
    values = np.asarray(operand.values if isinstance(operand, shap.Explanation) else operand)
    return values, values


def _plain(operand: Any, side: int | None = None) -> Any:  # noqa: ANN401
    """An operand without bounds. With a `side` of 0 or 1, its lower or upper bounds stand in for its values."""
    if not isinstance(operand, BoundedExplanation):
        return operand
    plain = shap.Explanation.__copy__(operand)
    plain._s.lower_bounds = plain._s.upper_bounds = None
    if side is not None:
        plain.values = _ends(operand)[side]
    return plain
