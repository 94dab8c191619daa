"""A table made ready for either trainer: the rows that count, those held out, the encoder, and the rows' levels."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from shapcircuits.errors import InputError, ShapCircuitsWarning, located, quoted
from shapcircuits.features.columns import Category, Number
from shapcircuits.features.encoder import Encoder
from shapcircuits.features.fitting import SpecialValues, feature_names, fit_encoder
from shapcircuits.features.matching import as_keys, locate
from shapcircuits.training.settings import Settings, read_special_values
from shapcircuits.training.targets import LabelledTable, Target, weights_of_classes

_LARGEST_CELL = 1e100  # The baselines square their inputs, so a larger number counts as missing.


VALIDATION = "the validation table"


class LevelRows(NamedTuple):
    """Rows of levels with their targets, and what the user asked each to weigh."""

    levels: np.ndarray
    targets: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True)
class Split:
    """The rows that have a target and a weight above 0. Those marked `held` take no part in training.

    `sample_weights` count in training and in the scores; `class_weights`, one for each row, only in training.
    `directions` has +1 or -1 for each monotone feature, and 0 for the others. `validation` may have no rows.
    """

    columns: pd.DataFrame
    target: Target
    sample_weights: np.ndarray
    class_weights: np.ndarray
    held: np.ndarray
    encoder: Encoder
    levels: np.ndarray
    directions: np.ndarray
    validation: LevelRows

    @property
    def training_weights(self) -> np.ndarray:
        """What the user asked each training row to weigh."""
        return (self.sample_weights * self.class_weights)[~self.held]

    def raw(self, rows: np.ndarray) -> np.ndarray:
        """Some rows as floats: numbers and dates as they are, not in bins, and other columns as their levels.

        A special value is no amount, so it counts as missing.
        """
        raw = self.levels[rows].astype(float)
        table = self.encoder.select(self.columns.iloc[rows])
        for index, feature in enumerate(self.encoder):
            if isinstance(feature, Number):
                values = feature.values(table.iloc[:, index])
                is_amount = (np.abs(values) < _LARGEST_CELL) & (raw[:, index] < feature.ranked)
                raw[:, index] = np.where(is_amount, values, np.nan)
        return raw


def split_table(
    rows: LabelledTable, settings: Settings, random: np.random.Generator, validation: LabelledTable | None = None
) -> Split:
    """Hold rows out, and fit the encoder on the others. The `validation` rows have the same columns, in order."""
    rows = _used(rows, settings)
    target = rows.target
    _check_rows(target, settings)
    categorical = _names(() if settings.categorical is None else settings.categorical, rows, "categorical column")
    special_values = _special_values(rows, settings)
    monotone = settings.monotone or {}
    direction_of = dict(zip(_names(monotone.keys(), rows, "monotone column"), monotone.values(), strict=True))
    columns = rows.columns.set_axis(feature_names(rows.columns), axis=1)

    labels = target.values if target.classes else np.zeros(len(columns))  # A regression's rows are all of one class.
    held = hold_out(labels, settings.held_out, random)
    held &= ~_third_values(columns, held)

    strata = target.part(~held).strata()
    encoder = _fit_encoder(columns[~held], strata, categorical, special_values, settings)
    with warnings.catch_warnings(action="ignore", category=ShapCircuitsWarning):
        levels = encoder.levels(columns)  # A held-out row may well have a category that training did not see.
    judges = LevelRows(levels=levels[:0], targets=target.values[:0], weights=rows.weights[:0])
    if validation is not None:
        with located(VALIDATION):
            judges = _validation_rows(_used(validation, settings), columns.columns, encoder, settings)
    return Split(
        columns=columns,
        target=target,
        sample_weights=rows.weights,
        class_weights=_class_weights(target, settings),
        held=held,
        encoder=encoder,
        levels=levels,
        directions=_directions(encoder, direction_of, target),
        validation=judges,
    )


def _used(rows: LabelledTable, settings: Settings) -> LabelledTable:
    is_used = rows.target.is_present & (rows.weights * _class_weights(rows.target, settings) > 0)
    if not is_used.any():
        raise InputError("no row has both a target and a weight above zero")
    return rows.part(is_used)


def _validation_rows(rows: LabelledTable, names: pd.Index, encoder: Encoder, settings: Settings) -> LevelRows:
    levels = encoder.levels(rows.columns.set_axis(names, axis=1))
    weights = rows.weights * _class_weights(rows.target, settings)
    return LevelRows(levels=levels, targets=rows.target.values, weights=weights)


def _names(keys: Iterable[object], rows: LabelledTable, what: str) -> list[str]:
    """What the network will call the columns that an option names."""
    names = feature_names(rows.columns)
    return [names[position] for position in locate(as_keys(keys), list(rows.columns.columns), what)]


def _special_values(rows: LabelledTable, settings: Settings) -> SpecialValues:
    given = settings.special_values
    if not isinstance(given, Mapping):
        return () if given is None else read_special_values(given)
    names = _names(given.keys(), rows, "column with special values")
    return dict(zip(names, map(read_special_values, given.values()), strict=True))


def _directions(encoder: Encoder, direction_of: Mapping[str, int], target: Target) -> np.ndarray:
    """A monotone column that was left out has no feature, and does not move the score either way."""
    if any(direction_of.values()) and len(target.classes) > 2:
        raise InputError(f"monotone is for two classes or a regression, and there are {len(target.classes)} classes")
    for feature in encoder:
        if direction_of.get(feature.name) and isinstance(feature, Category):
            raise InputError(
                f"column {feature.name!r} cannot be monotone: it is read as categories, which have no order. "
                "If they do have one, write them as numbers"
            )
    return np.array([direction_of.get(feature.name, 0) if feature.ranked else 0 for feature in encoder], np.int64)


def hold_out(labels: np.ndarray, share: float, random: np.random.Generator) -> np.ndarray:
    """A mask of that share of the rows of each class. Every class keeps a row for training."""
    held = np.zeros(len(labels), bool)
    for label in np.unique(labels):
        rows = random.permutation(np.flatnonzero(labels == label))
        count = min(round(share * len(rows)), len(rows) - 1)
        held[rows[:count]] = True
    return held


def _class_weights(target: Target, settings: Settings) -> np.ndarray:
    """The weight that the user gave to each row's class. Balancing is left to the trainers."""
    if not target.classes and (settings.is_balanced or settings.class_weight is not None):
        raise InputError("this is a regression, so it has no classes to weigh; sample_weight weighs rows")
    if isinstance(settings.class_weight, Mapping):
        return weights_of_classes(settings.class_weight, target.classes)[target.values]
    return np.ones(len(target.values))


def _check_rows(target: Target, settings: Settings) -> None:
    if settings.loss is not None and not target.values.any():
        raise InputError(f"every target is 0, and loss={settings.loss!r} needs a mean above 0")
    if target.classes and not np.ptp(target.values):
        name = quoted([target.classes[target.values[0]]])
        raise InputError(f"only one class, {name}, has a weight above zero; a classifier needs at least two classes")


def _third_values(columns: pd.DataFrame, held: np.ndarray) -> np.ndarray:
    """Held-out rows that must train after all: without them, a column of numbers would pass for a Boolean."""
    needed = np.zeros(len(held), bool)
    for _, cells in columns.items():
        if cells.dtype == object:  # Objects may not be hashable, but their texts are.
            cells = cells.astype(str).mask(cells.isna())
        codes, _ = cells.factorize()
        is_present = codes >= 0
        seen = np.unique(codes[~held & is_present])
        unseen = is_present & ~np.isin(codes, seen)
        if len(seen) <= 2 and unseen.any():
            needed[unseen.argmax()] = True
    return needed


def _fit_encoder(
    columns: pd.DataFrame, strata: np.ndarray, categorical: list[str], special_values: SpecialValues, settings: Settings
) -> Encoder:
    """A table of nothing but bits is taken as it is: one input for each column, constant or not."""
    if not columns.shape[1]:
        raise InputError("the table has no column besides the target")
    if special_values or not all(_are_bits(cells) for _, cells in columns.items()):
        return fit_encoder(
            columns,
            strata,
            binning=settings.chosen_binning,
            bins=settings.chosen_bins,
            pooling=settings.pooling,
            keep_all=settings.keeps_columns,
            categorical=categorical,
            special_values=special_values,
        )
    encoder = Encoder.of_bits(columns.shape[1], columns.columns)
    ones = encoder.levels(columns).sum(axis=0).tolist()
    counts = tuple((len(columns) - count, count) for count in ones)
    return replace(encoder, counts=counts)


def _are_bits(cells: pd.Series) -> bool:
    """Whether the column holds only 0 and 1, or only -1 and +1."""
    if cells.dtype.kind not in "biuf" or cells.hasnans:
        return False
    values = set(cells.unique()[:3])  # Three are already too many.
    return values <= {0, 1} or values <= {-1, 1}
