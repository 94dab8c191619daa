"""How many rounds to boost, and how far to trust the scores, judged on rows that the units did not see."""

from __future__ import annotations

import math
from operator import methodcaller
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from shapcircuits.features.encoder import Encoder
from shapcircuits.runtime.progress import progress
from shapcircuits.runtime.threads import in_parallel
from shapcircuits.training.wide.boosting import Booster, Pace
from shapcircuits.training.wide.rows import LevelRows
from shapcircuits.training.wide.units import transposed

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


class Stop(NamedTuple):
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


def find_stop(encoder: Encoder, rows: LevelRows, pace: Pace, random: np.random.Generator) -> Stop:
    """Cross-validation with early stopping.

    Each loss is taken after the scores have been calibrated. Overconfidence can be mended afterwards, so it is no
    reason to stop while the rows are still being ranked better.
    """
    folds, judges = _folds(encoder, rows, pace, random)
    start = np.vstack([fold.start for fold in folds])
    best = Stop(rounds=0, trust=0.0, loss=judges.mean_loss(start), error=judges.stopping_error(start))
    price = _ROUND_PRICE * best.error
    done = 0
    with progress("Finding how many units help") as update:
        while done < best.patience:
            next_look = max(_ROUNDS_A_LOOK, done // _LOOK_DIVISOR)
            batch = min(next_look, batch_rounds(rows))
            list(in_parallel(methodcaller("advance", batch), folds, "Boosting"))
            done += batch
            added = np.vstack([fold.added for fold in folds])
            latest = _calibrated(done, judges, start, added)
            if latest.cost(price) < best.cost(price):
                best = latest
            update(done)
    return best


def batch_rounds(rows: LevelRows) -> int:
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


def _calibrated(rounds: int, judges: LevelRows, start: np.ndarray, added: np.ndarray) -> Stop:
    """The stop whose trust gives the judges the least loss."""

    def loss(trust: float) -> float:
        return judges.mean_loss(start + trust * added)

    found = minimize_scalar(loss, bounds=_TRUST_BOUNDS, options={"xatol": _TRUST_PRECISION})
    error = judges.stopping_error(start + found.x * added)
    return Stop(rounds=rounds, trust=float(found.x), loss=float(found.fun), error=error)
