"""What is to be predicted, be it classes or numbers, and how much each row counts."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from shapcircuits.errors import InputError, note, quoted
from shapcircuits.features.cells import category_key, distinct_texts, read_numbers
from shapcircuits.features.columns import Number
from shapcircuits.features.feature import cell_error
from shapcircuits.features.fitting import FEW_VALUES, read_classes
from shapcircuits.features.frames import dense_cells
from shapcircuits.training.settings import Settings

TASKS = ("classification", "regression")
_MOST_WHOLE_CLASSES = 2 * FEW_VALUES
_MOSTLY = 0.9  # The share of a column's filled cells that must be numbers for a regression.
_NUMBER_STRATA = 10
_LARGEST_TARGET = 1e150  # Its square is still a float.
_LARGEST_EXPOSURE = 1e50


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


class LabelledTable(NamedTuple):
    """Raw columns, with each row's target and weight."""

    columns: pd.DataFrame
    target: Target
    weights: np.ndarray

    def part(self, chosen: np.ndarray) -> LabelledTable:
        return LabelledTable(
            columns=self.columns[chosen], target=self.target.part(chosen), weights=self.weights[chosen]
        )


def labelled(
    columns: pd.DataFrame, target: Target, sample_weight: ArrayLike | None, exposure: ArrayLike | None, loss: str | None
) -> LabelledTable:
    """The rows with their weights. An exposure divides a row's target and multiplies its weight.

    For counts that is the same as adding the logarithm of the exposure to the score.
    """
    weights = np.ones(len(columns))
    if sample_weight is not None:
        weights = _read_weights(sample_weight, columns.index)
    if exposure is None:
        return LabelledTable(columns=columns, target=target, weights=weights)
    if loss is None:
        raise InputError('exposure needs a loss for counts or amounts, such as loss="poisson" (--loss poisson)')
    cells = _as_column(exposure, columns.index, "exposure")
    exposures, _ = read_numbers(cells)
    is_used = target.is_present & (weights > 0)
    is_valid = (exposures >= 1 / _LARGEST_EXPOSURE) & (exposures <= _LARGEST_EXPOSURE)
    if (is_used & ~is_valid).any():
        position = int((is_used & ~is_valid).argmax())
        fault = "is out of range" if exposures[position] > 0 else "must be a number above 0"
        raise cell_error(cells, position, f"the exposure {quoted([cells.iloc[position]])} {fault}")
    exposures = np.where(is_used, exposures, 1)
    rates = replace(target, values=target.values / exposures)
    return LabelledTable(columns=columns, target=rates, weights=weights * exposures)


def read_target(cells: pd.Series, task: str | None, settings: Settings) -> Target:
    """The target in a column. Unless `task` says which it is, many numbers are a regression for a wide network."""
    if task is not None and (not isinstance(task, str) or task not in TASKS):
        raise InputError(f"task must be one of {quoted(TASKS)}, not {task!r}")
    if settings.loss is not None:
        if task == "classification":
            raise InputError(f"loss={settings.loss!r} is for a regression, and the task is classification")
        task = "regression"
    if task == "regression" and not settings.wide:
        raise InputError("only a wide network does regression: pass wide=True (--wide)")
    if not settings.wide:
        return Target(*read_classes(cells))
    values, stray = read_numbers(cells)
    if not stray.any():
        _refuse_huge(cells, values)
    if task == "classification" or (task is None and not _are_many_numbers(cells, values, stray)):
        return Target(*read_classes(cells))
    target = numeric_target(cells, settings.loss)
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


def numeric_target(cells: pd.Series, loss: str | None) -> Target:
    """The target of a regression. Any cell that is neither missing nor a number that the loss takes is an error."""
    values = Number.values(cells)
    _refuse_huge(cells, values)
    is_too_small = values <= 0 if loss == "gamma" else values < 0
    if loss is not None and is_too_small.any():
        position = int(is_too_small.argmax())
        cause = f"the target {values[position]:g} is negative, which loss={loss!r} does not take"
        if not values[position]:
            cause = 'the target is 0, and loss="gamma" is for amounts above 0. Leave such rows out, or use "tweedie"'
        raise cell_error(cells, position, cause)
    return Target(values=values, classes=())


def known_classes(cells: pd.Series, classes: tuple[str, ...]) -> Target:
    """The target in a column that may hold only these classes: as they are spelt, or else as a table may vary them."""
    by_key = {category_key(name): label for label, name in enumerate(classes)} | {None: -1}
    by_text = {name: label for label, name in enumerate(classes)}
    codes, texts = distinct_texts(cells)
    found = [by_text.get(text, by_key.get(category_key(text), len(classes))) for text in texts]
    labels = np.array(found, np.intp)[codes]
    is_unknown = labels == len(classes)
    if is_unknown.any():
        position = int(is_unknown.argmax())
        cause = f"{quoted([cells.iloc[position]])} is none of the training rows' classes, {quoted(classes)}"
        raise cell_error(cells, position, cause)
    return Target(values=labels, classes=classes)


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


def _read_weights(weights: ArrayLike, index: pd.Index) -> np.ndarray:
    """A finite weight, 0 or more, for each row of a table with this index. They are matched by position."""
    cells = _as_column(weights, index, "sample_weight")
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


def _as_column(numbers: ArrayLike, index: pd.Index, option: str) -> pd.Series:
    """An option's number for each row as a named column, so that an error can point to a cell."""
    if not isinstance(numbers, pd.Series):
        try:
            numbers = np.asarray(numbers)
        except ValueError as error:
            raise InputError(f"{option} must hold one number for each row: {error}") from error
    if numbers.shape != index.shape:
        raise InputError(f"{option} must hold one number for each of {len(index):,} rows, not shape {numbers.shape}")
    cells = dense_cells(numbers) if isinstance(numbers, pd.Series) else pd.Series(numbers, index)
    if cells.name is None:
        cells = cells.rename(option)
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
