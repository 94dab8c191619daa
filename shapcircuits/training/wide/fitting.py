"""From a split table to a wide network: choose the loss and the pace, take the mean of several runs, and prune it."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from shapcircuits.aliases import Json
from shapcircuits.errors import note
from shapcircuits.network.network import Network
from shapcircuits.runtime.budget import Meter
from shapcircuits.runtime.distinct import distinct_rows
from shapcircuits.training.settings import MOST_TESTS, Settings
from shapcircuits.training.split import LevelRows, Split
from shapcircuits.training.wide.assembly import assembled
from shapcircuits.training.wide.bagging import Bag, dealt_folds
from shapcircuits.training.wide.boosting import Booster, Pace, Task
from shapcircuits.training.wide.growing import Columns
from shapcircuits.training.wide.losses import Logistic, Loss, Softmax, SquaredError, Tweedie
from shapcircuits.training.wide.pruning import probes_like, pruned
from shapcircuits.training.wide.units import Ensemble, transposed

_BASE_ROWS = 8000  # A table of this size gets the base rate and the base price.
_BASE_PRICE = 0.2
_MOST_PRICE = 0.4
_CATEGORY_PRICE = 0.4
_INTERVAL_PRICE = 6.0  # A lower one lets intervals fit noise where the signal is weak.
_SAMPLE_ROOTS = 25  # A unit is at first grown on this many times the square root of the number of rows,
_SAMPLE_SHARE = 0.14  # or on this share of them, if that is more.
_TRIED_CUTS = 32  # Columns compete on at least so many of their cuts.
_FOLDS = 8
_SMALL_TABLE = 4000
_RUNS_FROM_ROWS = {100_000: 2, 12_000: 4, 0: _FOLDS}  # The more rows, the less a mean of runs gains.
# Pruning may add a squared error to the scores that is at most each of these. For a regression it is in variances.
_MOST_PRUNING_ERROR = 0.0012
_SHARE_OF_LOSS = 0.004  # on unseen rows, or of this share of the start's if that is more:
_LEAST_LOSS = 0.02
_SHARE_OF_GAIN = 0.01  # in that loss, so that a weak signal is kept too

_FEW_ROWS = 32
_FEW_ROWS_ROUNDS = 200

# Broad units follow trends. Narrow ones find the pockets of rows that matter in a small table, or among many classes.
_BROAD_UNITS = Pace(rate=0.045, column_share=0.8, needs_all_share=0.5, start_sizes=(0, 1, 1, 2))
_NARROW_UNITS = Pace(rate=0.1, column_share=0.45, needs_all_share=0.9, start_sizes=(1, 2, 2, 3, 4))
_FEW_ROWS_PACE = Pace(rate=0.2, column_share=1, needs_all_share=0.9, start_sizes=(0, 1, 2), row_share=1, least_rows=0)

_BOOSTING_TIME_SHARE = 0.7  # Each of the time that is left in the budget.
_PRUNING_TIME_SHARE = 0.6
_BYTES_A_SCORE = 40  # For each run and row. Its slopes and samples take the most.
_TARGET_BOUNDS = (1e-30, 1e15)  # In the trainer's units. Their squares and logarithms fit float32.


class _Scaled(NamedTuple):
    """Targets in units that suit the trainer. Its scores, times `factor` plus `shift`, are the network's."""

    targets: np.ndarray
    loss: Loss
    factor: float = 1.0
    shift: float = 0.0


def fit_wide(split: Split, settings: Settings, random: np.random.Generator, meter: Meter) -> Network:
    """The network, whose `training` marks it as "wide", and has its "scores" if rows are held out."""
    rows = LevelRows(split.levels[~split.held], split.target.values[~split.held], split.training_weights)
    validation = split.validation
    if settings.is_balanced:
        totals = np.bincount(rows.targets, rows.weights, len(split.target.classes))
        factors = totals[totals > 0].mean() / np.where(totals > 0, totals, np.inf)
        rows = rows._replace(weights=rows.weights * factors[rows.targets])
        validation = validation._replace(weights=validation.weights * factors[validation.targets])
    (own_random,) = random.spawn(1)  # Its numbers do not depend on how many the split has drawn.
    with threadpool_limits(1, "blas"):  # On more threads, sums would round differently.
        ensemble, loss = _learn(split, rows, validation, settings, own_random, meter)
    network = assembled(split.encoder, ensemble, split.target.classes, loss.activation)
    facts = _facts(split, settings)
    if split.held.any():
        from shapcircuits.training.wide.baselines import held_out_scores  # It loads much of scikit-learn.

        facts["scores"] = held_out_scores(network, split, rows.weights, settings, meter)
    return replace(network, training=facts)


def _facts(split: Split, settings: Settings) -> dict[str, Json]:
    facts: dict[str, Json] = {"wide": True}
    if settings.loss is not None:
        facts |= {"loss": settings.loss, "power": settings.chosen_power}
    if split.directions.any():
        pairs = zip(split.encoder.names, split.directions.tolist(), strict=True)
        facts["monotone"] = {name: direction for name, direction in pairs if direction}
    return facts


def _learn(
    split: Split, rows: LevelRows, validation: LevelRows, settings: Settings, random: np.random.Generator, meter: Meter
) -> tuple[Ensemble, Loss]:
    """Units for rows of positive weight, with scores in the network's own units, and the loss that they lower."""
    n_classes = len(split.target.classes)
    few = None if len(validation.targets) else _few_distinct(rows)
    rows = rows._replace(weights=rows.weights / rows.weights.mean()) if few is None else few
    levels, targets, weights = map(np.concatenate, zip(rows, validation, strict=True))
    scaled = _scaled(targets, rows.weights, n_classes, settings.chosen_power)
    most_tests = int(settings.max_tests or MOST_TESTS)
    if few is None:
        task = Task(_columns(split, levels, len(rows.targets)), scaled.targets.astype(np.float32), scaled.loss)
        fitted = _fit_many(task, weights, len(rows.targets), n_classes, most_tests, random, meter)
    else:
        task = Task(_columns(split, levels, 0), scaled.targets.astype(np.float32), scaled.loss)
        fitted = _fit_few(task, weights, most_tests, random)
    offset = fitted.offset * scaled.factor + scaled.shift
    if settings.loss is not None:
        # A mean of logarithms is too low, and a tariff must add up: the rows' predictions total what their targets do.
        means = np.exp(fitted.scores(transposed(rows.levels))[:, 0])
        offset -= np.log(np.average(means, weights=rows.weights))
    return Ensemble(units=fitted.units, weights=fitted.weights * scaled.factor, offset=offset), scaled.loss


def _scaled(targets: np.ndarray, weights: np.ndarray, n_classes: int, power: float | None) -> _Scaled:
    """Amounts get a mean of 1, and other numbers a median of 0 and a variance of 1, over the rows with `weights`."""
    if n_classes:
        return _Scaled(targets, Logistic() if n_classes == 2 else Softmax(n_classes))
    least, most = _TARGET_BOUNDS
    # Dividing by the largest first keeps the squares of any finite targets finite.
    size = np.abs(targets[: len(weights)]).max() or 1.0
    shrunk = targets / size
    seen = shrunk[: len(weights)]
    if power is None:
        centre = np.median(seen)
        spread = np.std(seen) or 1.0
        standardised = ((shrunk - centre) / spread).clip(-most, most)
        return _Scaled(standardised, SquaredError(), factor=spread * size, shift=centre * size)
    mean = np.average(seen, weights=weights) or 1.0
    dispersion = np.average(np.square(seen / mean - 1), weights=weights) or 1.0
    amounts = np.where(targets > 0, (shrunk / mean).clip(least, most), 0)
    return _Scaled(amounts, Tweedie(power, float(dispersion)), shift=math.log(mean) + math.log(size))


def _columns(split: Split, levels: np.ndarray, n_rows: int) -> Columns:
    """The table, with the prices that suit so many training rows. With 0 rows, every test is free."""
    encoder = split.encoder
    sizes = encoder.sizes.astype(np.int64)
    ranked = np.array([feature.ranked for feature in encoder], np.int64)
    # On a small table, units of weak and random tests average out like the trees of a forest. A large one does without.
    price = min(_BASE_PRICE * (n_rows / _BASE_ROWS) ** (2 / 3), _MOST_PRICE) if n_rows >= _SMALL_TABLE else 0
    naming_nats = np.log(len(encoder) * sizes)
    # Each category can fall on either side of a test, so many of them fit noise better than a cut does.
    free_categories = np.where(ranked > 0, 0, sizes - 2)
    return Columns(
        levels=np.ascontiguousarray(levels),
        by_column=transposed(levels),
        sizes=sizes,
        ranked=ranked,
        usual=np.array([getattr(feature, "usual", 0) for feature in encoder], np.int64),
        directions=split.directions,
        prices=price * naming_nats + _CATEGORY_PRICE * free_categories * (n_rows > 0),
        strides=np.maximum(ranked // _TRIED_CUTS, 1),
        interval_price=_INTERVAL_PRICE * (n_rows > 0),
    )


def _fit_many(
    task: Task,
    weights: np.ndarray,
    n_rows: int,
    n_classes: int,
    most_tests: int,
    random: np.random.Generator,
    meter: Meter,
) -> Ensemble:
    """Boost for as long as unseen rows gain, and prune. The first `n_rows` train, and any others are for validation."""
    meter.stage = "preparing to boost"
    n_runs = next(runs for least_rows, runs in _RUNS_FROM_ROWS.items() if n_rows >= least_rows)
    if _BYTES_A_SCORE * n_runs * len(weights) * max(n_classes, 2) > meter.byte_limit:
        raise meter.out_of_memory()
    bag = Bag(task, weights, dealt_folds(task.targets[:n_rows], _FOLDS, random), n_runs, random)
    with meter.share(_BOOSTING_TIME_SHARE):
        bag.boost(_pace(n_rows, n_classes, most_tests), meter)
    ensemble = bag.mean()

    importance = (weights * task.loss.curvatures(bag.scores()))[:n_rows]
    gain = bag.first.loss - bag.best.loss
    loss = max(bag.best.loss, _LEAST_LOSS * bag.first.loss)
    tolerance = min(_MOST_PRUNING_ERROR, _SHARE_OF_LOSS * loss, _SHARE_OF_GAIN * gain) / importance.mean()
    probes = probes_like(task.table.levels[:n_rows], importance, random)
    with meter.share(_PRUNING_TIME_SHARE):
        fewer = pruned(ensemble, probes, tolerance, meter, keeps_signs=bool(task.table.directions.any()))
        is_cut_short = bag.is_cut_short or (fewer is ensemble and meter.seconds_left < 0)
    if is_cut_short:
        note(
            f"the time budget of {meter.budget.seconds:g} s ended the training early, so this is the best network so "
            "far. With more time it may be more accurate or smaller, and the same seed may now give another one"
        )
    elif not bag.best.rounds:
        note("no column helps to predict unseen rows, so the network gives every row the same answer")
    return fewer


def _fit_few(task: Task, weights: np.ndarray, most_tests: int, random: np.random.Generator) -> Ensemble:
    """So few distinct rows cannot spare any to judge the others. Each may stand for many, so none is passed over."""
    pace = _FEW_ROWS_PACE._replace(most_tests=most_tests)
    booster = Booster(task, weights, random)
    while booster.rounds < _FEW_ROWS_ROUNDS:
        booster.advance(pace)
    added = booster.added(booster.rounds)
    return added._replace(offset=booster.start + added.offset).merged()


def _pace(n_rows: int, n_classes: int, most_tests: int) -> Pace:
    """More rows and more classes need more done by each unit."""
    for_rows = math.sqrt(max(n_rows / _BASE_ROWS, 1))
    for_classes = max(n_classes / 2, 1) ** (1 / 4)
    pace = _NARROW_UNITS if n_rows < _SMALL_TABLE or n_classes > 2 else _BROAD_UNITS
    return pace._replace(
        rate=pace.rate * for_rows * for_classes,
        sample_rows=max(_SAMPLE_ROOTS * math.sqrt(n_rows), _SAMPLE_SHARE * n_rows),
        most_tests=most_tests,
    )


def _few_distinct(rows: LevelRows) -> LevelRows | None:
    """The distinct rows in a fixed order, each with the weight of all its copies; None unless they are few."""
    # Two quick counts spare most tables the slow sort of whole rows.
    if len(np.unique(rows.targets)) > _FEW_ROWS:
        return None
    distinct_levels, _ = distinct_rows(rows.levels)
    if len(distinct_levels) > _FEW_ROWS:
        return None
    whole = np.column_stack([rows.targets, rows.levels])
    _, firsts, inverse = np.unique(whole, axis=0, return_index=True, return_inverse=True)
    if len(firsts) > _FEW_ROWS:
        return None
    weights = np.bincount(inverse.ravel(), rows.weights)
    # Weights count as repeats here, unless they are too small to be that.
    return LevelRows(levels=rows.levels[firsts], targets=rows.targets[firsts], weights=weights / min(weights.mean(), 1))
