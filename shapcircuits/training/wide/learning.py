"""From rows of levels to an ensemble of units: choose the pace, find when to stop, boost on all rows, and prune."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from shapcircuits.errors import note
from shapcircuits.features.encoder import Encoder
from shapcircuits.runtime.distinct import distinct_rows
from shapcircuits.runtime.progress import progress
from shapcircuits.training.wide.boosting import Booster, Pace
from shapcircuits.training.wide.growing import Caution
from shapcircuits.training.wide.pruning import pruned
from shapcircuits.training.wide.rows import LevelRows
from shapcircuits.training.wide.stopping import batch_rounds, find_stop
from shapcircuits.training.wide.units import Ensemble, Unit

_BASE_ROWS = 8000  # A table of this size gets the base rate and the base price.
_BASE_RATE = 0.1
_BASE_PRICE = 0.1
_MOST_PRICE = 0.25
_CATEGORY_PRICE = 0.4
_LEAST_ROWS = 3
_RATE_BOUNDS = (0.04, 0.4)
_ROW_SHARE = 0.8
_SAMPLE_ROOTS = 100  # A unit is grown on at most this many times the square root of the number of rows.
_MORE_ROUNDS = 1.2  # All rows bear more units than the four fifths on which the stop was found.
_PRUNING_SHARE = 0.004  # Pruning may move the scores by this share of the loss on unseen rows,
_MOST_PRUNING_ERROR = 0.0012  # and by at most this. For a regression it is in variances of the target.
_LONG_STARTS = (0, 1, 2, 3, 3)
_SHORT_STARTS = (0, 1, 1, 2, 2)
_MANY_ROWS = 10_000  # From here on, units have short starts.
_FEW_ROWS = 32
_FEW_ROWS_ROUNDS = 200
_NO_CAUTION = Caution(price=0.0, category_price=0.0, least_rows=0.0)

_Fit = Callable[[Encoder, LevelRows, np.random.Generator], Ensemble]


def learn(encoder: Encoder, rows: LevelRows, random: np.random.Generator) -> Ensemble:
    """Units for rows of positive weight, with a score for each class, or one in the units of a numeric target."""
    few = _few_distinct(rows)
    if few is None:
        fit = _fit_many
        rows = replace(rows, weights=rows.weights / rows.weights.mean())
    else:
        fit = _fit_few
        rows = few
    if rows.n_classes:
        return fit(encoder, rows, random)
    return _fit_standardised(fit, encoder, rows, random)


def _fit_standardised(fit: _Fit, encoder: Encoder, rows: LevelRows, random: np.random.Generator) -> Ensemble:
    """Fit to targets with a median of 0 and a variance of 1, and give the scores back in the targets' own units."""
    # Dividing by the largest first keeps the squares of any finite targets finite.
    size = np.abs(rows.targets).max() or 1.0
    shrunk = rows.targets / size
    centre = np.median(shrunk)
    spread = np.std(shrunk) or 1.0
    standardised = replace(rows, targets=(shrunk - centre) / spread)
    fitted = fit(encoder, standardised, random)
    weights = fitted.weights * spread * size
    offset = (fitted.offset * spread + centre) * size
    return Ensemble(units=fitted.units, weights=weights, offset=offset)


def _fit_many(encoder: Encoder, rows: LevelRows, random: np.random.Generator) -> Ensemble:
    """Boost for as long as cross-validation says, and prune."""
    # On a small table, units of weak and random tests average out like the trees of a forest. A large one does without.
    price = min(_BASE_PRICE * (len(rows) / _BASE_ROWS) ** (2 / 3), _MOST_PRICE)
    pace = Pace(
        rate=_rate(len(rows), rows.n_classes),
        row_share=min(_ROW_SHARE, _SAMPLE_ROOTS / math.sqrt(len(rows))),
        start_sizes=_SHORT_STARTS if len(rows) >= _MANY_ROWS else _LONG_STARTS,
        caution=Caution(price=price, category_price=_CATEGORY_PRICE, least_rows=_LEAST_ROWS),
    )
    stop = find_stop(encoder, rows, pace, random)
    if not stop.rounds:
        note("no column helps to predict unseen rows, so the network gives every row the same answer")
    rounds = round(_MORE_ROUNDS * stop.rounds)
    booster = Booster(encoder, rows, pace, random)
    ensemble = _boosted(booster, rounds, batch=batch_rounds(rows), trust=stop.trust)
    tolerance = min(_PRUNING_SHARE * stop.loss, _MOST_PRUNING_ERROR)
    return pruned(ensemble, rows, tolerance, random)


def _fit_few(encoder: Encoder, rows: LevelRows, random: np.random.Generator) -> Ensemble:
    """So few distinct rows cannot spare any to judge the others. Each may stand for many, so none is passed over."""
    rate = _rate(rows.weights.sum(), rows.n_classes)
    pace = Pace(rate=rate, row_share=1, start_sizes=_LONG_STARTS, caution=_NO_CAUTION)
    booster = Booster(encoder, rows, pace, random)
    return _boosted(booster, _FEW_ROWS_ROUNDS, batch=_FEW_ROWS_ROUNDS, trust=1)


def _rate(n_rows: float, n_classes: int) -> float:
    """Small steps average out the noise of a small table. More rows and more classes need more done by each unit."""
    for_rows = (n_rows / _BASE_ROWS) ** (1 / 3)
    for_classes = math.sqrt(max(n_classes / 2, 1))
    rate = _BASE_RATE * for_rows * for_classes
    return float(np.clip(rate, *_RATE_BOUNDS))


def _boosted(booster: Booster, rounds: int, *, batch: int, trust: float) -> Ensemble:
    """The booster's start, plus `trust` times what the rounds add. Progress is shown after each `batch` of them."""
    units: list[Unit] = []
    weights = [np.empty((0, len(booster.start)))]
    offset = booster.start.copy()
    with progress("Boosting units", rounds) as update:
        for done in range(0, rounds, batch):
            added = booster.advance(min(batch, rounds - done))
            units += added.units
            weights.append(trust * added.weights)
            offset += trust * added.offset
            update(done + batch)
    return Ensemble(units=units, weights=np.vstack(weights), offset=offset).merged()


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
    return replace(rows.part(firsts), weights=weights / min(weights.mean(), 1))
