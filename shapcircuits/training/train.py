"""From a table of raw columns to a network that compiles, with its held-out scores."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from shapcircuits.errors import InputError, ShapCircuitsWarning, note, quoted
from shapcircuits.features.encoder import Encoder
from shapcircuits.features.fitting import DEFAULT_BINS, fit_encoder, read_classes
from shapcircuits.features.matching import has_names, locate
from shapcircuits.network.network import Network
from shapcircuits.training.examples import Examples, hold_out
from shapcircuits.training.scores import held_out_scores
from shapcircuits.training.settings import DEFAULT_MAX_GATES, Settings
from shapcircuits.training.teaching import with_variations

if TYPE_CHECKING:
    import pandas as pd

_FEW_OF_A_CLASS = 5
_FEW_HELD_OUT = 30


def train(
    table: pd.DataFrame,
    target: str | int,
    *,
    seed: int = 0,
    hidden: Sequence[int] | None = None,
    weights: str = "ternary",
    max_gates: int | None = DEFAULT_MAX_GATES,
    balanced: bool = False,
    held_out: float = 0.2,
    binning: str = "learned",
    bins: int = DEFAULT_BINS,
) -> Network:
    """A network that predicts the column `target` from the others. It carries its encoder, so it takes raw rows.

    - `hidden`: the width of each hidden layer; [] gives a perceptron. The default is one narrow layer.
    - `weights`: "ternary" (-1, 0 or +1, and sparse) or "binary" (-1 or +1).
    - `max_gates`: the network is made sparser until its circuit is this small. None skips the check.
    - `balanced`: all classes weigh the same. Otherwise only rare classes are weighted up.
    - `held_out`: the share of each class that is kept for the scores in `Network.training`, and for nothing else.
    - `binning` ("learned", "quantile" or "mean") and `bins`: how numbers are cut into levels.
    """
    import pandas as pd

    settings = Settings(seed, hidden, weights, max_gates, balanced, held_out, binning, bins)
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"the table must be a DataFrame, not {type(table).__name__}")
    if not pd.api.types.is_scalar(target):
        raise InputError(f"target must be the name of a column of the table, not {type(target).__name__}")
    (position,) = locate([target], list(table.columns), "target column")
    labels, classes = read_classes(table.iloc[:, position])
    columns = table.iloc[:, np.arange(table.shape[1]) != position]
    network = fit_network(columns, labels, classes, settings)
    return replace(network, training={"target": str(table.columns[position]), **network.training})


def fit_network(columns: pd.DataFrame, labels: np.ndarray, classes: tuple[str, ...], settings: Settings) -> Network:
    """`train`, for a target that is already a class number for each row, or -1 where it is missing."""
    unlabelled = int((labels < 0).sum())
    columns, labels = columns[labels >= 0], labels[labels >= 0]
    if not has_names(columns):
        columns = columns.add_prefix("x")
    random = np.random.default_rng(settings.seed)
    held = hold_out(labels, settings.held_out, random)
    held &= ~_third_values(columns, held)
    encoder = _fit_encoder(columns[~held], labels[~held], settings)
    with warnings.catch_warnings(action="ignore", category=ShapCircuitsWarning):
        levels = encoder.levels(columns)  # A held-out row may well have a category that training did not see.
    examples = Examples.weighted(encoder.bits(levels[~held]), labels[~held], balanced=settings.balanced)

    from threadpoolctl import threadpool_limits

    from shapcircuits.training.search import find_network

    rows = {"training": len(examples.labels), "held out": int(held.sum()), "without target": unlabelled}
    with threadpool_limits(1, "blas"):  # The products are small, and idle threads would spin.
        network, gates = find_network(with_variations(examples, encoder, random), encoder, classes, settings, random)
        facts: dict[str, Any] = {"seed": int(settings.seed), "rows": rows, "gates": gates}
        if held.any():
            facts["scores"] = held_out_scores(network, examples, levels[held], labels[held])
    _note_weaknesses(classes, labels, network.classify(levels), rows, settings)
    return replace(network, training=facts)


def _third_values(columns: pd.DataFrame, held: np.ndarray) -> np.ndarray:
    """Held-out rows that must train after all: without them, a column of numbers would pass for a Boolean."""
    needed = np.zeros(len(held), bool)
    for _, cells in columns.items():
        codes, _ = (cells.astype(str).mask(cells.isna()) if cells.dtype == object else cells).factorize()
        seen = np.unique(codes[~held & (codes >= 0)])
        unseen = (codes >= 0) & ~np.isin(codes, seen)
        if len(seen) <= 2 and unseen.any():
            needed[unseen.argmax()] = True
    return needed


def _fit_encoder(columns: pd.DataFrame, labels: np.ndarray, settings: Settings) -> Encoder:
    """A table of nothing but bits is taken as it is: one input for each column, constant or not."""
    if not columns.shape[1]:
        raise InputError("the table has no column besides the target")
    if not all(cells.dtype.kind in "biuf" and _are_bits(cells) for _, cells in columns.items()):
        return fit_encoder(columns, labels, binning=settings.binning, bins=settings.bins)
    encoder = Encoder.of_bits(columns.shape[1], columns.columns)
    ones = encoder.levels(columns).sum(axis=0).tolist()
    return replace(encoder, counts=tuple((len(columns) - count, count) for count in ones))


def _are_bits(cells: pd.Series) -> bool:
    return not cells.hasnans and any(set(cells.unique()[:3]) <= pair for pair in ({0, 1}, {-1, 1}))


def _note_weaknesses(
    classes: Sequence[str], labels: np.ndarray, predicted: np.ndarray, rows: dict[str, int], settings: Settings
) -> None:
    names = np.array(classes, object)
    if rows["without target"]:
        note(f"left out the rows that have no target: {rows['without target']:,}")
    if len(few := names[np.bincount(labels) < _FEW_OF_A_CLASS]):
        note(f"classes with fewer than {_FEW_OF_A_CLASS} rows can hardly be learned or scored: {quoted(few)}")
    if len(never := names[np.bincount(predicted, minlength=len(names)) == 0]):
        note(f"the network gives no row of the table these classes: {quoted(never)}")
    if settings.held_out and rows["held out"] < _FEW_HELD_OUT:
        note(f"too few rows are held out to judge the accuracy well: {rows['held out']}")
