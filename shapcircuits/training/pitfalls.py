"""Notes before training: on columns that make a network worse than it looks, or worse than it need be."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from shapcircuits.errors import note, quoted
from shapcircuits.features.cells import distinct_texts, is_id_name
from shapcircuits.features.columns import Category, Date, Number
from shapcircuits.features.encoder import Encoder
from shapcircuits.features.fitting import HOW_TO_KEEP_MORE, MANY_CATEGORIES
from shapcircuits.training.settings import Settings
from shapcircuits.training.split import Split
from shapcircuits.training.targets import Target

_NOTABLE_POOL = 0.01  # Of the training rows.
_LISTED_POOLS = 4
_SAMPLE_ROWS = 5000
_LEAK_DISORDER = 0.03  # Of the disorder of rows in a random order.
_LEAST_CHANGES = 20  # With fewer, a column could line the classes up by chance.
_CODE_NAME = re.compile(r"(?:^|[^a-z])(?:(?:zip|post|postal)(?:code)?$|zip|plz|cep|fips|sku|naics|code$)(?![a-z])")
_PADDED_NUMBER = re.compile(r"0\d{2,}")
_SMALLEST_LONG_CODE = 10_000
_ROWS_A_CODE = 5


class _Pool(NamedTuple):
    """A feature whose rare categories share a level, and the training rows at that level."""

    feature: Category
    n_rows: int

    def described(self, total: int) -> str:
        n_rare = len(self.feature.rare)
        n_all = n_rare + len(self.feature.categories)
        return (
            f"{n_rare:,} of the {n_all:,} in {quoted([self.feature.name])}, "
            f"with {self.n_rows:,} of {total:,} training rows ({self.n_rows / total:.0%})"
        )


def note_columns(split: Split, settings: Settings) -> None:
    """Tell of pooled categories, of codes that are read as amounts, and of columns that give the target away."""
    _note_pooling(split, settings)
    # The order is random, so that rows with equal cells are not lined up by a table that is sorted by its target.
    training_rows = np.flatnonzero(~split.held)
    sample = np.random.default_rng(0).permutation(training_rows)[:_SAMPLE_ROWS]
    raw = split.raw(sample)
    _note_codes(split, sample, raw)
    if len(split.encoder) > 1:
        _note_leaks(split, sample, raw)


def _note_pooling(split: Split, settings: Settings) -> None:
    total = int((~split.held).sum())
    pools = [pool for pool in _pools(split.encoder) if pool.n_rows >= _NOTABLE_POOL * total]
    if not pools:
        return
    parts = [pool.described(total) for pool in pools[:_LISTED_POOLS]]
    unlisted = [pool.feature.name for pool in pools[_LISTED_POOLS:]]
    if unlisted:
        parts.append(f"fewer rows in {quoted(unlisted)}")
    advice = HOW_TO_KEEP_MORE
    if settings.pooling == MANY_CATEGORIES:
        advice = (
            f"A column keeps at most {MANY_CATEGORIES.most}, each in two rows or more; to tell more apart, group them"
        )
    note(f"rare categories are pooled as '(other)': {'; '.join(parts)}. {advice}")


def _pools(encoder: Encoder) -> list[_Pool]:
    """The pools, the fullest first."""
    pools = []
    for feature, counts in zip(encoder, encoder.counts or (), strict=True):
        if isinstance(feature, Category) and feature.rare:
            pooled_level = len(feature.categories)
            pools.append(_Pool(feature=feature, n_rows=counts[pooled_level]))
    return sorted(pools, key=lambda pool: -pool.n_rows)


def _note_codes(split: Split, sample: np.ndarray, raw: np.ndarray) -> None:
    table = split.encoder.select(split.columns.iloc[sample])
    names = []
    for index, feature in enumerate(split.encoder):
        is_amount = isinstance(feature, Number) and not isinstance(feature, Date)
        if is_amount and _looks_like_codes(feature.name, table.iloc[:, index], raw[:, index]):
            names.append(feature.name)
    if names:
        note(
            f"read as amounts, though they look like codes: the numbers in {quoted(names)}. "
            "Name such a column in categorical= (--categorical), or in drop= (--drop) if each row has its own code"
        )


def _looks_like_codes(name: str, cells: pd.Series, values: np.ndarray) -> bool:
    """Whole numbers with a code's name or type, with leading zeros, or long, of one length and often repeated."""
    values = values[~np.isnan(values)]
    distinct = np.unique(values)
    if len(distinct) <= 2 or (distinct % 1).any() or distinct[0] < 0:
        return False
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()  # "PostalCode" becomes "postal code".
    if _CODE_NAME.search(words) or is_id_name(name) or isinstance(cells.dtype, pd.CategoricalDtype):
        return True
    if cells.dtype.kind == "O":
        _, texts = distinct_texts(cells)
        if any(map(_PADDED_NUMBER.fullmatch, texts)):
            return True
    are_long = distinct[0] >= _SMALLEST_LONG_CODE
    are_one_length = len(f"{distinct[0]:.0f}") == len(f"{distinct[-1]:.0f}")
    are_repeated = _ROWS_A_CODE * len(distinct) <= len(values)
    are_round = np.mean(distinct % 10 == 0) > 1 / 2  # As prices and salaries are.
    return are_long and are_one_length and are_repeated and not are_round


def _note_leaks(split: Split, sample: np.ndarray, raw: np.ndarray) -> None:
    leaks = _leaks(raw, split.target.part(sample))
    if not leaks:
        return
    names = [split.encoder.names[index] for index in leaks]
    which = "that" if len(leaks) == 1 else "such a"
    note(
        f"the target can be told almost without error from {quoted(names)} alone. "
        f"If {which} column is known only after the outcome, leave it out with drop= (--drop)"
    )


def _leaks(raw: np.ndarray, target: Target) -> list[int]:
    """The columns that line the targets up: sorted by one of them, a row's target is nearly always like the next.

    For numbers this is von Neumann's ratio of the ranks. It needs no model, and finds any shape of dependence.
    """
    orders = (np.argsort(column, kind="stable") for column in raw.T)
    if target.classes:  # The disorder is how often the class changes, beyond the once for each further class.
        counts = np.bincount(target.values)
        by_chance = len(raw) - counts @ counts / len(raw)
        unavoidable = np.count_nonzero(counts) - 1
        disorders = [np.count_nonzero(np.diff(target.values[order])) - unavoidable for order in orders]
        is_enough = by_chance - unavoidable >= _LEAST_CHANGES
    else:  # The disorder is the sum of the squared steps in rank.
        ranks = pd.Series(target.values).rank().to_numpy()
        by_chance = 2 * len(raw) * ranks.var()
        disorders = [np.square(np.diff(ranks[order])).sum() for order in orders]
        is_enough = len(raw) >= _LEAST_CHANGES
    if not is_enough:
        return []
    return [index for index, disorder in enumerate(disorders) if disorder < _LEAK_DISORDER * by_chance]
