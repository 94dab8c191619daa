"""What is to be predicted, be it classes or numbers, and how much each row counts."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from shapcircuits.errors import InputError, note, quoted
from shapcircuits.features.cells import category_key, read_numbers
from shapcircuits.features.columns import Number
from shapcircuits.features.feature import cell_error
from shapcircuits.features.fitting import FEW_VALUES, read_classes
from shapcircuits.features.lossless import dense_cells

TASKS = ("classification", "regression")
_MOST_WHOLE_CLASSES = 2 * FEW_VALUES
_MOSTLY = 0.9  # The share of a column's filled cells that must be numbers for a regression.
_NUMBER_STRATA = 10
_LARGEST_TARGET = 1e150  # Its square is still a float.


@dataclass(frozen=True)
class Target:
    """Each row's class number, or -1 where it is missing. With no `classes`, each row's number, or NaN."""

    values: np.ndarray
    classes: tuple[str, ...]

    @property
    def is_present(self) -> np.ndarray:
        if self.classes:
            return self.values >= 0
        return ~np.isnan(self.values)

    def part(self, chosen: np.ndarray) -> Target:
        return replace(self, values=self.values[chosen])

    def strata(self) -> np.ndarray:
        """The classes; for numbers, the tenth of all values that each is in."""
        if self.classes:
            return self.values
        ranks = np.searchsorted(np.sort(self.values), self.values)
        return ranks * _NUMBER_STRATA // len(self.values)


def read_target(cells: pd.Series, task: str | None, *, wide: bool) -> Target:
    """The target in a column. Unless `task` says which it is, many numbers are a regression for a wide network."""
    if task is not None and (not isinstance(task, str) or task not in TASKS):
        raise InputError(f"task must be one of {quoted(TASKS)}, not {task!r}")
    if task == "regression" and not wide:
        raise InputError("only a wide network does regression: pass wide=True (--wide)")
    if not wide:
        return _class_target(cells)
    values, stray = read_numbers(cells)
    if not stray.any():
        _refuse_huge(cells, values)
    if task == "classification" or (task is None and not _are_many_numbers(cells, values, stray)):
        return _class_target(cells)
    target = numeric_target(cells)
    count = len(np.unique(target.values[target.is_present]))
    name = quoted([cells.name])
    if count < 2:
        lack = "only one value" if count else "no values"
        raise InputError(f"the target {name} has {lack}; there is nothing to learn")
    if task is None:
        note(
            f"the target {name} has {count:,} distinct numbers, so this is a regression. "
            'For classes, pass task="classification" (--task classification)'
        )
    return target


def _class_target(cells: pd.Series) -> Target:
    labels, classes = read_classes(cells)
    return Target(values=labels, classes=classes)


def numeric_target(cells: pd.Series) -> Target:
    """The target of a regression. Any cell that is neither missing nor a finite number is an error."""
    values = Number.values(cells)
    _refuse_huge(cells, values)
    return Target(values=values, classes=())


def _refuse_huge(cells: pd.Series, values: np.ndarray) -> None:
    is_huge = np.abs(values) > _LARGEST_TARGET
    if is_huge.any():
        position = int(is_huge.argmax())
        cause = "infinite" if np.isinf(values[position]) else f"larger than {_LARGEST_TARGET:g}"
        raise cell_error(cells, position, f"the target is {cause}. Correct it, or leave it empty to skip the row")


def _are_many_numbers(cells: pd.Series, values: np.ndarray, stray: np.ndarray) -> bool:
    """A few stray texts among many numbers are mistakes, which reading the numbers then reports."""
    numbers = values[~np.isnan(values)]
    n_filled = len(numbers) + stray.sum()
    if isinstance(cells.dtype, pd.CategoricalDtype) or len(numbers) < _MOSTLY * n_filled:
        return False
    are_whole = (numbers == np.floor(numbers)).all()
    most_classes = _MOST_WHOLE_CLASSES if are_whole else FEW_VALUES
    return len(np.unique(numbers)) > most_classes


def read_weights(weights: ArrayLike, index: pd.Index) -> np.ndarray:
    """A finite weight, 0 or more, for each row of a table with this index. They are matched by position."""
    cells = _weight_cells(weights, index)
    values, _ = read_numbers(cells, truths=True)
    is_valid = np.isfinite(values) & (values >= 0)
    if not is_valid.all():
        position = int(is_valid.argmin())
        fault = "is negative" if values[position] < 0 else "is not a finite number"
        raise cell_error(cells, position, f"the weight {quoted([cells.iloc[position]])} {fault}; it must be 0 or more")
    if not values.any():
        raise InputError("every weight is zero, so no row is left to learn from")
    if values.max() > _LARGEST_TARGET:  # Their sums and squares could overflow.
        return values / values.max()
    return values


def _weight_cells(weights: ArrayLike, index: pd.Index) -> pd.Series:
    """The weights as a named column, so that an error can point to a cell."""
    if not isinstance(weights, pd.Series):
        try:
            weights = np.asarray(weights)
        except ValueError as error:
            raise InputError(f"sample_weight must hold one number for each row: {error}") from error
    if weights.shape != index.shape:
        raise InputError(
            f"sample_weight must hold one number for each of {len(index):,} rows, not shape {weights.shape}"
        )
    cells = dense_cells(weights) if isinstance(weights, pd.Series) else pd.Series(weights, index)
    if cells.name is None:
        cells = cells.rename("sample_weight")
    return cells


def weights_of_classes(class_weight: Mapping[object, float], classes: tuple[str, ...]) -> np.ndarray:
    """A weight for each class. The mapping names classes by their labels, and those that it omits weigh 1."""
    by_key = {category_key(name): name for name in classes}
    weights = np.ones(len(classes))
    for label, weight in class_weight.items():
        text = str(label)
        name = text if text in classes else by_key.get(category_key(text))
        if name is None:
            raise InputError(f"class_weight names {quoted([label])}, which is none of the classes {quoted(classes)}")
        if not isinstance(weight, Real) or not 0 <= float(weight) < np.inf:
            raise InputError(f"the weight of class {name!r} must be a finite number, not negative; it is {weight!r}")
        weights[classes.index(name)] = weight
    return weights
