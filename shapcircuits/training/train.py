"""From a table of raw columns to a network, wide or narrow, with its held-out scores."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from shapcircuits.errors import InputError, located, note, quoted
from shapcircuits.features.columns import Date
from shapcircuits.features.dates import shown_orders
from shapcircuits.features.fitting import feature_names
from shapcircuits.features.frames import as_frame, is_foreign_table, is_sparse
from shapcircuits.features.matching import as_keys, fold_name, has_names, locate, without_repeats
from shapcircuits.features.training_table import SPELLING, TrainingTable
from shapcircuits.network.network import Network
from shapcircuits.runtime.budget import Budget, Meter
from shapcircuits.training.notes import note_columns, note_results
from shapcircuits.training.settings import (
    DEFAULT_MAX_GATES,
    ClassWeight,
    GivenSpecialValues,
    Monotone,
    Settings,
    refuse_wide_options,
)
from shapcircuits.training.split import VALIDATION, split_table
from shapcircuits.training.targets import LabelledTable, Target, known_classes, labelled, numeric_target, read_target

_NO_BUDGET = Budget(seconds=math.inf, gigabytes=math.inf)  # Then the seed alone decides the network.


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
    special_values: GivenSpecialValues = None,
    monotone: Monotone = None,
    loss: str | None = None,
    power: float | None = None,
    exposure: str | int | ArrayLike | None = None,
    validation: pd.DataFrame | ArrayLike | None = None,
    max_tests: int | None = None,
    budget: Budget | None = None,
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
        special_values: Numbers that are codes and no amounts, such as -9 for "no record": a list for all numeric
            columns, or a list for each of some columns. Each is a level of its own, outside the column's order.
        monotone: Wide only: +1 for each column whose rise must never lower the score, and -1 for one whose rise must
            never raise it. The score is that of class 1 of two, or a regressor's. `unateness` proves that it holds.
        loss: Wide only: "poisson" for counts, "gamma" for amounts above 0, or "tweedie" for amounts that are often 0.
            The score is then the logarithm of the mean, and `predict` gives that mean.
        power: For "tweedie": the power of the mean with which the variance grows, between 1 and 2. By default 1.5.
        exposure: With a `loss`: how long each row was at risk, or the name of the column that says so. It is no
            feature, and the network predicts the mean for an exposure of 1.
        validation: Wide only: a table with the same columns, such as later rows. It decides when boosting stops and
            calibrates the scores, but no unit learns from it.
        max_tests: Wide only: how many columns a unit may test, from 1 to 6, the default. 1 gives an additive model.
        budget: Wide only: when its time is up, the best network so far is returned, with a note. By default there
            is no limit.

    Returns:
        The network. Its `training` records the seed, the numbers of rows, the columns left out, and the held-out scores
        that `score_table` shows.

    Raises:
        InputError: An option is not valid or does not go with the others, a named column is missing, a cell or a weight
            cannot be read, a monotone column holds categories, the loss cannot take a target or an exposure, or the
            target has only one value.
        MissingExtraError: The network is narrow, and TensorFlow is not installed.
        BudgetError: No narrow network was found that fits in `max_gates`, `ulimit` leaves TensorFlow no room, or
            wide training needs more memory than the budget has.

    Examples:
        >>> table = pd.DataFrame({"age": [20, 30, 50, 60] * 50, "plan": ["basic"] * 100 + ["full"] * 100})
        >>> table["offer"] = np.where((table["age"] > 40) & (table["plan"] == "full"), "send", "skip")
        >>> network = sc.train(table, "offer", wide=True, held_out=0)
        >>> network.classes
        ('send', 'skip')
        >>> network.predict({"age": [60, 60, 20], "plan": ["full", "basic", "full"]}).tolist()
        [0, 1, 1]

        Claims for each year insured, which may only fall with age:

        >>> policies = pd.DataFrame({"age": [20, 60] * 100, "years": 0.5, "claims": [2, 1] * 100})
        >>> network = sc.train(policies, "claims", wide=True, loss="poisson", exposure="years", monotone={"age": -1})
        >>> network.predict({"age": [20, 60]}).round(1).tolist()
        [4.0, 2.0]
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
        special_values=special_values,
        monotone=monotone,
        loss=loss,
        power=power,
        max_tests=max_tests,
        budget=budget,
    )
    if not wide:
        refuse_wide_options(exposure=exposure, validation=validation)
    table = _as_table(table)
    roles = _Roles.of(list(table.columns), target, drop, sample_weight, exposure)
    outcomes = read_target(table.iloc[:, roles.target], task, settings)
    rows = roles.labelled(table, outcomes, loss)
    judges = None
    if validation is not None:
        with located(VALIDATION):
            judges = roles.validation_rows(_as_table(validation), outcomes.classes, loss)
    network = fit_network(rows, settings, judges)

    names = np.array([str(heading) for heading in table.columns], object)
    names[roles.offered] = feature_names(rows.columns)
    return _remembering(network, table, tuple(names), roles.target)


def _as_table(table: object) -> pd.DataFrame:
    is_matrix = isinstance(table, np.ndarray) and table.ndim == 2
    if not (is_foreign_table(table) or is_sparse(table) or is_matrix):
        raise InputError(f"the table must be a DataFrame or a matrix, not {type(table).__name__}")
    return without_repeats(as_frame(table, ()))


class _Roles(NamedTuple):
    """What a table's columns are for, by position. Weights and exposures are a column's, or are given as numbers."""

    headings: list[Hashable]
    target: int
    dropped: list[int]
    offered: list[int]
    sample_weight: int | ArrayLike | None
    exposure: int | ArrayLike | None

    @classmethod
    def of(
        cls,
        headings: list[Hashable],
        target: str | int,
        drop: Iterable[Hashable] | None,
        sample_weight: str | int | ArrayLike | None,
        exposure: str | int | ArrayLike | None,
    ) -> _Roles:
        if not pd.api.types.is_scalar(target):
            raise InputError(f"target must be the name of a column of the table, not {type(target).__name__}")
        (position,) = locate([target], headings, "target column")
        dropped = locate(() if drop is None else as_keys(drop), headings, "column to drop")
        if isinstance(sample_weight, str | int):
            (sample_weight,) = locate([sample_weight], headings, "column of weights")
        if isinstance(exposure, str | int):
            (exposure,) = locate([exposure], headings, "column of exposures")
        read = [source for source in (sample_weight, exposure) if isinstance(source, int)]
        if position in dropped + read:
            raise InputError(
                f"the target {quoted([target])} can be neither dropped nor the column of weights or of exposures"
            )
        offered = sorted(set(range(len(headings))) - {position, *dropped, *read})
        unread = [column for column in dropped if column not in read]
        return cls(headings, position, dropped=unread, offered=offered, sample_weight=sample_weight, exposure=exposure)

    def labelled(self, table: pd.DataFrame, target: Target, loss: str | None) -> LabelledTable:
        sources = (self.sample_weight, self.exposure)
        weights, exposures = (table.iloc[:, source] if isinstance(source, int) else source for source in sources)
        return labelled(table.iloc[:, self.offered], target, weights, exposures, loss)

    def validation_rows(self, table: pd.DataFrame, classes: tuple[str, ...], loss: str | None) -> LabelledTable:
        """Its columns may be in another order, and it may lack those that are dropped."""
        if not all(isinstance(source, int | None) for source in (self.sample_weight, self.exposure)):
            raise InputError("its rows need weights or exposures too, so give those as a column of both tables")
        needed = [column for column in range(len(self.headings)) if column not in self.dropped]
        found = locate([self.headings[column] for column in needed], list(table.columns))
        known = {fold_name(heading) for heading in self.headings}
        others = [heading for heading in table.columns.delete(found) if fold_name(heading) not in known]
        if others:
            raise InputError(f"it has columns that the training table lacks: {quoted(others)}")
        # Any column can stand in the place of a dropped one, which is never read.
        sources = np.zeros(len(self.headings), int)
        sources[needed] = found
        table = table.iloc[:, sources]
        cells = table.iloc[:, self.target]
        return self.labelled(table, known_classes(cells, classes) if classes else numeric_target(cells, loss), loss)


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


def fit_network(rows: LabelledTable, settings: Settings, validation: LabelledTable | None = None) -> Network:
    """`train`, for rows that have been read."""
    meter = Meter(_NO_BUDGET if settings.budget is None else settings.budget, "Raise the budget, or take fewer rows.")
    random = np.random.default_rng(settings.seed)
    split = split_table(rows, settings, random, validation)
    note_columns(split, settings)
    # Each trainer loads libraries that the other does without.
    if settings.wide:
        from shapcircuits.training.wide.fitting import fit_wide

        network = fit_wide(split, settings, random, meter)
    else:
        from shapcircuits.training.narrow.fitting import fit_narrow

        network = fit_narrow(split, settings, random)
    counts = {
        "training": int((~split.held).sum()),
        "held out": int(split.held.sum()),
        "without target": int((~rows.target.is_present).sum()),
    }
    if validation is not None:
        counts["validation"] = len(split.validation.targets)
    if counts["without target"]:
        note(f"left out the rows that have no target: {counts['without target']:,}")
    note_results(network, split, settings)
    return replace(network, training={"seed": int(settings.seed), "rows": counts, **network.training})
