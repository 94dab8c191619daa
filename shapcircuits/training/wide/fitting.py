"""From a split table to a wide network: choose the pace, find when to stop, boost on all rows, and prune.

How many rounds to boost, and how far to trust the scores, is judged on rows that the units did not see.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from operator import methodcaller
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar
from threadpoolctl import threadpool_limits

from shapcircuits.errors import note
from shapcircuits.features.encoder import Encoder
from shapcircuits.network.network import Network
from shapcircuits.runtime.distinct import distinct_rows
from shapcircuits.runtime.progress import progress
from shapcircuits.runtime.threads import in_parallel
from shapcircuits.training.settings import Settings
from shapcircuits.training.split import Split
from shapcircuits.training.wide.assembly import assembled
from shapcircuits.training.wide.boosting import Booster, Pace
from shapcircuits.training.wide.growing import Caution
from shapcircuits.training.wide.losses import LevelRows
from shapcircuits.training.wide.pruning import pruned
from shapcircuits.training.wide.units import Ensemble, WideUnit, transposed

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

_MOST_ROUNDS = 12_000
_FOLDS = 5
_ENOUGH_JUDGES = 4000  # Folds are added until this many rows judge, so a large table needs only one.
_PATIENCE_ROUNDS = 150  # The search goes on for this many rounds after the best,
_PATIENCE_SHARE = 0.3  # and for this share of the best's own rounds.
_ROUNDS_A_LOOK = 16  # The judges look after this many rounds,
_LOOK_DIVISOR = 16  # or after one in this many of the rounds so far, if that is more.
_ROUND_PRICE = 1.5e-6  # What a round must bring, as a share of the error before the first. Rounds cost time.
_TRUST_BOUNDS = (0.0, 1.25)
_TRUST_PRECISION = 0.005
_CELLS_A_BATCH = 5 * 10**7  # About a tenth of a second, which is how long Ctrl-C may have to wait.
_LEAST_BATCH = 8


def fit_wide(split: Split, settings: Settings, random: np.random.Generator) -> Network:
    """The network, whose `training` marks it as "wide", and has its "scores" if rows are held out."""
    target = split.target.part(~split.held)
    weights = split.training_weights
    if settings.is_balanced:
        totals = np.bincount(target.values, weights)
        mean_total = totals[totals > 0].mean()
        weights = weights * mean_total / totals[target.values]
    levels = split.levels[~split.held]
    rows = LevelRows(levels=levels, targets=target.values, weights=weights, n_classes=len(target.classes))
    (own_random,) = random.spawn(1)  # Its numbers do not depend on how many the split has drawn.
    with threadpool_limits(1, "blas"):  # On more threads, sums would round differently.
        ensemble = _learn(split.encoder, rows, own_random)
    network = assembled(split.encoder, ensemble, target.classes)
    facts: dict[str, object] = {"wide": True}
    if split.held.any():
        from shapcircuits.training.wide.baselines import held_out_scores  # It loads much of scikit-learn.

        facts["scores"] = held_out_scores(network, split, weights, int(settings.seed))
    return replace(network, training=facts)


def _learn(encoder: Encoder, rows: LevelRows, random: np.random.Generator) -> Ensemble:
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
    stop = _find_stop(encoder, rows, pace, random)
    if not stop.rounds:
        note("no column helps to predict unseen rows, so the network gives every row the same answer")
    rounds = round(_MORE_ROUNDS * stop.rounds)
    booster = Booster(encoder, rows, pace, random)
    ensemble = _boosted(booster, rounds, batch=_batch_rounds(rows), trust=stop.trust)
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
    units: list[WideUnit] = []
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


class _Stop(NamedTuple):
    """After `rounds`, the judging rows had this `loss` and stopping `error`, with the units' weights times `trust`."""

    rounds: int
    trust: float
    loss: float
    error: float

    def cost(self, round_price: float) -> float:
        return self.error + round_price * self.rounds

    @property
    def patience(self) -> float:
        """The round at which to give up, if this is still the best stop."""
        return min(self.rounds * (1 + _PATIENCE_SHARE) + _PATIENCE_ROUNDS, _MOST_ROUNDS)


class _Fold:
    """A booster, and the rows that it does not see. Their scores are `start` plus what the units have `added`."""

    def __init__(self, booster: Booster, unseen: LevelRows) -> None:
        self.start = np.tile(booster.start, (len(unseen), 1))
        self.added = np.zeros_like(self.start)
        self._booster = booster
        self._by_column = transposed(unseen.levels)

    def advance(self, rounds: int) -> None:
        self.added += self._booster.advance(rounds).scores(self._by_column)


def _find_stop(encoder: Encoder, rows: LevelRows, pace: Pace, random: np.random.Generator) -> _Stop:
    """Cross-validation with early stopping.

    Each loss is taken after the scores have been calibrated. Overconfidence can be mended afterwards, so it is no
    reason to stop while the rows are still being ranked better.
    """
    folds, judges = _folds(encoder, rows, pace, random)
    start = np.vstack([fold.start for fold in folds])
    best = _Stop(rounds=0, trust=0.0, loss=judges.mean_loss(start), error=judges.stopping_error(start))
    price = _ROUND_PRICE * best.error
    done = 0
    with progress("Finding how many units help") as update:
        while done < best.patience:
            next_look = max(_ROUNDS_A_LOOK, done // _LOOK_DIVISOR)
            batch = min(next_look, _batch_rounds(rows))
            list(in_parallel(methodcaller("advance", batch), folds, "Boosting"))
            done += batch
            added = np.vstack([fold.added for fold in folds])
            latest = _calibrated(done, judges, start, added)
            if latest.cost(price) < best.cost(price):
                best = latest
            update(done)
    return best


def _batch_rounds(rows: LevelRows) -> int:
    """The most rounds to run between two looks at the progress."""
    cells_a_round = rows.levels.size + len(rows) * rows.n_classes
    return max(_CELLS_A_BATCH // cells_a_round, _LEAST_BATCH)


def _folds(encoder: Encoder, rows: LevelRows, pace: Pace, random: np.random.Generator) -> tuple[list[_Fold], LevelRows]:
    """As many folds as it takes to have enough judges, and those judges: each fold's unseen rows, fold after fold."""
    places = _fold_of_each_row(rows, random)
    count = min(math.ceil(_ENOUGH_JUDGES * _FOLDS / len(rows)), _FOLDS)
    folds = []
    judges = []
    for fold, own_random in enumerate(random.spawn(count)):
        is_unseen = places == fold
        booster = Booster(encoder, rows.part(~is_unseen), pace, own_random)
        folds.append(_Fold(booster, rows.part(is_unseen)))
        judges.append(np.flatnonzero(is_unseen))
    return folds, rows.part(np.concatenate(judges))


def _fold_of_each_row(rows: LevelRows, random: np.random.Generator) -> np.ndarray:
    """Rows are dealt out in the order of their targets, so every fold gets its share of each class or range."""
    tie_breaks = random.random(len(rows))
    order = np.lexsort((tie_breaks, rows.targets))
    n_deals = math.ceil(len(rows) / _FOLDS)
    deals = np.tile(np.arange(_FOLDS), (n_deals, 1))  # A deal gives one row to each fold.
    places = np.empty(len(rows), np.int64)
    places[order] = random.permuted(deals, axis=1).ravel()[: len(rows)]
    return places


def _calibrated(rounds: int, judges: LevelRows, start: np.ndarray, added: np.ndarray) -> _Stop:
    """The stop whose trust gives the judges the least loss."""

    def loss(trust: float) -> float:
        return judges.mean_loss(start + trust * added)

    found = minimize_scalar(loss, bounds=_TRUST_BOUNDS, options={"xatol": _TRUST_PRECISION})
    error = judges.stopping_error(start + found.x * added)
    return _Stop(rounds=rounds, trust=float(found.x), loss=float(found.fun), error=error)
