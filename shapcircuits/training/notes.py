"""What the user should know of a training run.

Before it: columns that make a network worse than it looks, or worse than it need be. After it: classes that were not
learned, and held-out scores that are poor or say little.
"""

import math
import re
import warnings

import numpy as np
import pandas as pd

from shapcircuits.errors import ShapCircuitsWarning, note, quoted
from shapcircuits.features.cells import distinct_texts, is_id_name, number_text
from shapcircuits.features.columns import Category, Date, Number
from shapcircuits.features.fitting import HOW_TO_KEEP_MORE, MANY_CATEGORIES
from shapcircuits.network.network import Network
from shapcircuits.training.scores import Scores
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
_MOST_NEGATIVE_CODES = 3
_LEAST_SPECIAL_ROWS = 5
_NINES = re.compile(r"9+[789]")
_LEAST_NINES = 97
_LISTED_CODES = 6
_ROWS_A_LOOK = 4096

_FEW_OF_A_CLASS = 5
_FEW_HELD_OUT = 30


def note_columns(split: Split, settings: Settings) -> None:
    """Tell of pooled categories, of codes that are read as amounts, and of columns that give the target away."""
    _note_pooling(split, settings)
    # The order is random, so that rows with equal cells are not lined up by a table that is sorted by its target.
    training_rows = np.flatnonzero(~split.held)
    sample = np.random.default_rng(0).permutation(training_rows)[:_SAMPLE_ROWS]
    raw = split.raw(sample)
    _note_codes(split, sample, raw)
    _note_special_values(split, raw)
    leaks = _leaks(raw, split.target.part(sample)) if len(split.encoder) > 1 else []
    if leaks:
        names = [split.encoder.names[index] for index in leaks]
        which = "that" if len(leaks) == 1 else "such a"
        note(
            f"the target can be told almost without error from {quoted(names)} alone. "
            f"If {which} column is known only after the outcome, leave it out with drop= (--drop)"
        )


def _note_pooling(split: Split, settings: Settings) -> None:
    total = int((~split.held).sum())
    pools = {}  # Each feature whose rare categories share a level, and the training rows at that level.
    for feature, counts in zip(split.encoder, split.encoder.counts or (), strict=True):
        if isinstance(feature, Category) and feature.rare:
            pools[feature] = counts[len(feature.categories)]
    notable = [feature for feature, n_rows in pools.items() if n_rows >= _NOTABLE_POOL * total]
    if not notable:
        return
    notable.sort(key=lambda feature: -pools[feature])
    parts = [
        f"{len(feature.rare):,} of the {len(feature.rare + feature.categories):,} in {quoted([feature.name])}, "
        f"with {pools[feature]:,} of {total:,} training rows ({pools[feature] / total:.0%})"
        for feature in notable[:_LISTED_POOLS]
    ]
    unlisted = [feature.name for feature in notable[_LISTED_POOLS:]]
    if unlisted:
        parts.append(f"fewer rows in {quoted(unlisted)}")
    advice = HOW_TO_KEEP_MORE
    if settings.pooling == MANY_CATEGORIES:
        advice = (
            f"A column keeps at most {MANY_CATEGORIES.most}, each in two rows or more; to tell more apart, group them"
        )
    note(f"rare categories are pooled as '(other)': {'; '.join(parts)}. {advice}")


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


def _note_special_values(split: Split, raw: np.ndarray) -> None:
    found = {}
    for feature, values in zip(split.encoder, raw.T, strict=True):
        codes = _likely_special(values[~np.isnan(values)]) if type(feature) is Number else []
        if codes:
            found[feature.name] = codes
    if found:
        listed = sorted({code for codes in found.values() for code in codes})[:_LISTED_CODES]
        note(
            f"read as amounts, though they may be codes for something like 'no record': "
            f"{', '.join(map(number_text, listed))} in {quoted(found)}. If so, name them in special_values= (--special)"
        )


def _likely_special(values: np.ndarray) -> list[float]:
    """A few negative whole numbers that are not the tail of the others, and a value like 999 far above the rest."""
    distinct, counts = np.unique(values, return_counts=True)
    n_negative = int((distinct < 0).sum())
    if len(distinct) - n_negative < 2:
        return []
    is_code = np.zeros(len(distinct), bool)
    if 0 < n_negative <= min(_MOST_NEGATIVE_CODES, len(distinct) / 2) and not (distinct[:n_negative] % 1).any():
        is_apart = distinct[n_negative - 1] < -1
        is_peak = counts[:n_negative].max() > counts[n_negative] + 3 * math.sqrt(counts[n_negative])
        is_code[:n_negative] = is_apart or is_peak
    second, top = distinct[-2:]
    is_code[-1] = top >= max(_LEAST_NINES, 2 * second) and _NINES.fullmatch(number_text(top)) is not None
    return distinct[is_code & (counts >= _LEAST_SPECIAL_ROWS)].tolist()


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


def note_results(network: Network, split: Split, settings: Settings) -> None:
    """Give each of these notes that applies."""
    if network.classes:
        _note_weak_classes(network, split)
    n_held = int(split.held.sum())
    if settings.held_out and n_held < _FEW_HELD_OUT:
        note(f"too few rows are held out to judge the accuracy well: {n_held}")
    if not n_held:
        return
    scores = network.training["scores"]
    if network.is_regressor:
        _compare_with_mean(scores, n_held)
    else:
        _compare_with_majority(scores, n_held, settings)


def _note_weak_classes(network: Network, split: Split) -> None:
    names = np.array(network.classes, object)
    true_counts = np.bincount(split.target.values, minlength=len(names))
    rare = names[true_counts < _FEW_OF_A_CLASS]
    if len(rare):
        note(f"classes with fewer than {_FEW_OF_A_CLASS} rows can hardly be learned or scored: {quoted(rare)}")
    is_given = np.zeros(len(names), bool)
    for start in range(0, len(split.columns), _ROWS_A_LOOK):
        with warnings.catch_warnings(action="ignore", category=ShapCircuitsWarning):
            is_given[network.predict(split.columns.iloc[start : start + _ROWS_A_LOOK])] = True
        if is_given.all():
            return
    note(f"the network gives no row of the table these classes: {quoted(names[~is_given])}")


def _compare_with_mean(scores: dict[str, Scores], n_held: int) -> None:
    """Tell of a regressor that is not clearly better than always giving the mean."""
    measure = "deviance" if "deviance" in scores["network"] else "RMSE"
    own = scores["network"][measure]
    plain = scores["mean"][measure]
    if own < plain * (1 - 1 / n_held):  # A fit to noise gains about this much by chance.
        return
    note(
        f"on {n_held:,} held-out rows, the network does not beat the mean: "
        f"its {measure} is {own:.4g} against {plain:.4g}"
    )


def _compare_with_majority(scores: dict[str, Scores], n_held: int, settings: Settings) -> None:
    """Tell of a classifier that is not clearly better than always giving the commonest class."""
    if settings.balanced or settings.class_weight:  # Whoever weighs the classes has given up plain accuracy on purpose.
        measure = "balanced accuracy"
        advice = ""
    else:
        measure = "accuracy"
        advice = ". If the rarer classes matter more, pass balanced=True (--balanced)"
    own = scores["network"][measure]
    plain = scores["majority class"][measure]
    standard_error = math.sqrt(plain * (1 - plain) / n_held)
    if own > plain + standard_error:
        return
    margin = " by more than chance would" if own > plain else ""
    note(
        f"on {n_held:,} held-out rows, the network does not beat the majority class{margin}: "
        f"its {measure} is {own:.1%} against {plain:.1%}{advice}"
    )
