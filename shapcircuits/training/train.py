"""From a table of raw columns to a network, wide or narrow, with its held-out scores."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from shapcircuits.errors import InputError, note, quoted
from shapcircuits.features.columns import Date
from shapcircuits.features.dates import shown_orders
from shapcircuits.features.fitting import feature_names
from shapcircuits.features.frames import as_frame, is_foreign_table, is_sparse
from shapcircuits.features.matching import as_keys, has_names, locate, without_repeats
from shapcircuits.features.training_table import SPELLING, TrainingTable
from shapcircuits.network.network import Network
from shapcircuits.training.notes import note_columns, note_results
from shapcircuits.training.settings import DEFAULT_MAX_GATES, ClassWeight, Settings
from shapcircuits.training.split import split_table
from shapcircuits.training.targets import Target, read_target, read_weights


def train(
    table: pd.DataFrame | ArrayLike,
    target: str | int,
    *,
    wide: bool = False,
    task: str | None = None,
    drop: Iterable[Hashable] = (),
    categorical: Iterable[Hashable] | None = None,
    max_categories: int | None = None,
    seed: int = 0,
    hidden: Sequence[int] | None = None,
    weights: str = "ternary",
    max_gates: int | None = DEFAULT_MAX_GATES,
    balanced: bool = False,
    class_weight: ClassWeight = None,
    sample_weight: str | int | ArrayLike | None = None,
    held_out: float = 0.2,
    binning: str | None = None,
    bins: int | None = None,
) -> Network:
    """A network that predicts one column from the others. It carries its encoder, so it takes raw rows.

    Args:
        table: The raw columns, with the target among them: a pandas, Polars or Arrow table, or any matrix.
        target: The name of the column to predict, or its position if the columns have no names.
        wide: Boost as many units as help. That is about as accurate as gradient boosting, and gives probabilities or
            a regression. Otherwise the network is narrow, so that its class compiles; that needs TensorFlow.
        task: "classification" or "regression". By default, many distinct numbers are a regression if `wide`.
        drop: Columns that the network must not read.
        categorical: Columns whose numbers are codes, such as postal codes, and not amounts.
        max_categories: How many of a column's commonest categories are kept, up to 253; the others are pooled. By
            default 253 if wide; if narrow 32, and only those in 0.5% of the rows or more.
        seed: Fixes the split and the training.
        hidden: Narrow only: the width of each hidden layer; `[]` gives a perceptron. The default is one layer.
        weights: Narrow only: "ternary" (-1, 0 or +1, and sparse) or "binary" (-1 or +1).
        max_gates: Narrow only: the network is made sparser until its circuit is this small. None skips the check.
        balanced: All classes weigh the same.
        class_weight: A weight for some classes, by label; the others weigh 1. "balanced" is as `balanced`.
        sample_weight: Each row's weight, in the table's order, or the name of the column that holds them.
        held_out: The share of each class that is kept for `score_table`, and for nothing else.
        binning: How numbers are cut into levels: "learned" (narrow's default), "quantile" (wide's) or "mean".
        bins: The most levels for a number: by default 8 if narrow, and 254 if wide.

    Returns:
        The network. Its `training` records the seed, the numbers of rows, the columns left out, and the held-out scores
        that `score_table` shows.

    Raises:
        InputError: An option is not valid or does not go with the others, a named column is missing, a cell or a weight
            cannot be read, or the target has only one value.
        MissingExtraError: The network is narrow, and TensorFlow is not installed.
        BudgetError: No narrow network was found that fits in `max_gates`, or `ulimit` leaves TensorFlow no room.

    Examples:
        >>> table = pd.DataFrame({"age": [20, 30, 50, 60] * 50, "plan": ["basic"] * 100 + ["full"] * 100})
        >>> table["offer"] = np.where((table["age"] > 40) & (table["plan"] == "full"), "send", "skip")
        >>> network = sc.train(table, "offer", wide=True, held_out=0)
        >>> network.classes
        ('send', 'skip')
        >>> network.predict({"age": [60, 60, 20], "plan": ["full", "basic", "full"]}).tolist()
        [0, 1, 1]
    """
    settings = Settings(
        seed=seed,
        held_out=held_out,
        wide=wide,
        hidden=hidden,
        weights=weights,
        max_gates=max_gates,
        balanced=balanced,
        class_weight=class_weight,
        binning=binning,
        bins=bins,
        categorical=categorical,
        max_categories=max_categories,
    )
    is_matrix = isinstance(table, np.ndarray) and table.ndim == 2
    if not (is_foreign_table(table) or is_sparse(table) or is_matrix):
        raise InputError(f"the table must be a DataFrame or a matrix, not {type(table).__name__}")
    table = without_repeats(as_frame(table, ()))
    if not pd.api.types.is_scalar(target):
        raise InputError(f"target must be the name of a column of the table, not {type(target).__name__}")
    headings = list(table.columns)
    (position,) = locate([target], headings, "target column")
    drop_keys = () if drop is None else as_keys(drop)
    dropped = locate(drop_keys, headings, "column to drop")
    if isinstance(sample_weight, str | int):
        (weights_position,) = locate([sample_weight], headings, "column of weights")
        dropped.append(weights_position)
        sample_weight = table.iloc[:, weights_position]
    if position in dropped:
        raise InputError(f"the target {quoted([target])} can be neither dropped nor the column of weights")

    is_offered = ~np.isin(np.arange(len(headings)), [position, *dropped])
    columns = table.iloc[:, is_offered]
    outcomes = read_target(table.iloc[:, position], task, wide=wide)
    network = fit_network(columns, outcomes, sample_weight, settings)

    names = np.array([str(heading) for heading in headings], object)
    names[is_offered] = feature_names(columns)
    return _remembering(network, table, tuple(names), position)


def _remembering(network: Network, table: pd.DataFrame, names: tuple[str, ...], position: int) -> Network:
    """The network with its record of the table, whose columns it knows by `names`, and the target at `position`."""
    spelling = table.attrs.get(SPELLING, {})  # What `read_table` found, if the table came from a file.
    shown_order = _date_order(network, table, names)
    trained_on = TrainingTable(
        columns=names,
        target=names[position],
        has_header=has_names(table),
        index=None if table.index.name is None else str(table.index.name),
        decimal=spelling.get("decimal"),
        day_first=spelling.get("day_first", shown_order),
    )
    encoder = replace(network.encoder, trained_on=trained_on)
    facts = {"target": trained_on.target, "left out": encoder.left_out()}
    return replace(network, encoder=encoder, training={**facts, **network.training})


def _date_order(network: Network, table: pd.DataFrame, names: tuple[str, ...]) -> bool | None:
    """Whether the dates that are still text have the day first, if they agree on that."""
    orders: set[bool] = set()
    for feature in network.encoder:
        if isinstance(feature, Date):
            orders |= shown_orders(table.iloc[:, names.index(feature.name)])
    return orders.pop() if len(orders) == 1 else None


def fit_network(columns: pd.DataFrame, target: Target, sample_weight: ArrayLike | None, settings: Settings) -> Network:
    """`train`, for a target that has been read."""
    weights = np.ones(len(columns))
    if sample_weight is not None:
        weights = read_weights(sample_weight, columns.index)
    random = np.random.default_rng(settings.seed)
    split = split_table(columns, target, weights, settings, random)
    note_columns(split, settings)
    # Each trainer loads libraries that the other does without.
    if settings.wide:
        from shapcircuits.training.wide.fitting import fit_wide

        network = fit_wide(split, settings, random)
    else:
        from shapcircuits.training.narrow.fitting import fit_narrow

        network = fit_narrow(split, settings, random)
    rows = {
        "training": int((~split.held).sum()),
        "held out": int(split.held.sum()),
        "without target": int((~target.is_present).sum()),
    }
    if rows["without target"]:
        note(f"left out the rows that have no target: {rows['without target']:,}")
    note_results(network, split, settings)
    return replace(network, training={"seed": int(settings.seed), "rows": rows, **network.training})
