"""A table made ready for either trainer: the rows that count, those held out, the encoder, and the rows' levels."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from shapcircuits.errors import InputError, ShapCircuitsWarning, quoted
from shapcircuits.features.columns import Number
from shapcircuits.features.encoder import Encoder
from shapcircuits.features.fitting import feature_names, fit_encoder
from shapcircuits.features.matching import as_keys, locate
from shapcircuits.training.settings import Settings
from shapcircuits.training.targets import Target, weights_of_classes

_LARGEST_CELL = 1e100  # The baselines square their inputs, so a larger number counts as missing.


@dataclass(frozen=True)
class Split:
    """The rows that have a target and a weight above 0. Those marked `held` take no part in training.

    `sample_weights` count in training and in the scores; `class_weights`, one for each row, only in training.
    """

    columns: pd.DataFrame
    target: Target
    sample_weights: np.ndarray
    class_weights: np.ndarray
    held: np.ndarray
    encoder: Encoder
    levels: np.ndarray

    @property
    def training_weights(self) -> np.ndarray:
        """What the user asked each training row to weigh."""
        return (self.sample_weights * self.class_weights)[~self.held]

    def raw(self, rows: np.ndarray) -> np.ndarray:
        """Some rows as floats: numbers and dates as they are, not in bins, and other columns as their levels."""
        raw = self.levels[rows].astype(float)
        table = self.encoder.select(self.columns.iloc[rows])
        for index, feature in enumerate(self.encoder):
            if isinstance(feature, Number):
                values = feature.values(table.iloc[:, index])
                raw[:, index] = np.where(np.abs(values) < _LARGEST_CELL, values, np.nan)
        return raw


def split_table(
    columns: pd.DataFrame, target: Target, weights: np.ndarray, settings: Settings, random: np.random.Generator
) -> Split:
    """Hold rows out, and fit the encoder on the others."""
    class_weights = _class_weights(target, settings)
    is_used = target.is_present & (weights * class_weights > 0)
    columns = columns[is_used]
    target = target.part(is_used)
    _check_rows(target)

    keys = () if settings.categorical is None else as_keys(settings.categorical)
    positions = locate(keys, list(columns.columns), "categorical column")
    columns = columns.set_axis(feature_names(columns), axis=1)
    categorical = list(columns.columns[positions])

    labels = target.values if target.classes else np.zeros(len(columns))  # A regression's rows are all of one class.
    held = hold_out(labels, settings.held_out, random)
    held &= ~_third_values(columns, held)

    strata = target.part(~held).strata()
    encoder = _fit_encoder(columns[~held], strata, categorical, settings)
    with warnings.catch_warnings(action="ignore", category=ShapCircuitsWarning):
        levels = encoder.levels(columns)  # A held-out row may well have a category that training did not see.
    return Split(
        columns=columns,
        target=target,
        sample_weights=weights[is_used],
        class_weights=class_weights[is_used],
        held=held,
        encoder=encoder,
        levels=levels,
    )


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


def _check_rows(target: Target) -> None:
    if not len(target.values):
        raise InputError("no row has both a target and a weight above zero")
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


def _fit_encoder(columns: pd.DataFrame, strata: np.ndarray, categorical: list[str], settings: Settings) -> Encoder:
    """A table of nothing but bits is taken as it is: one input for each column, constant or not."""
    if not columns.shape[1]:
        raise InputError("the table has no column besides the target")
    if not all(_are_bits(cells) for _, cells in columns.items()):
        return fit_encoder(
            columns,
            strata,
            binning=settings.chosen_binning,
            bins=settings.chosen_bins,
            pooling=settings.pooling,
            keep_all=settings.keeps_columns,
            categorical=categorical,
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
