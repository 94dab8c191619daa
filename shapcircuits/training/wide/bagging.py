"""Runs of boosting, each without one fold of the rows. Their mean is the model, and the folds say when to stop."""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from shapcircuits.runtime.budget import Meter
from shapcircuits.runtime.progress import progress
from shapcircuits.runtime.threads import in_parallel
from shapcircuits.training.wide.boosting import BATCH_ROUNDS, Booster, Pace, Task
from shapcircuits.training.wide.units import Ensemble, Units

_MOST_ROUNDS = 5000  # Of one run,
_MOST_UNITS = 16_000  # and of all together.
_MORE_ROUNDS = 1.3  # The mean of the runs bears more units than any one of them, on which the stop is found.
_PATIENCE_ROUNDS = 100  # The search goes on for this many rounds more.
_LOOK_DIVISOR = 10  # The judges look after one in this many of the rounds so far.
_ROUND_PRICE = 1e-6  # What each run's round must bring, as a share of the error before the first. Units cost time.
_MOST_CLARITY = 100  # The judges' first loss, over their best so far.
_HASTE = 2  # By the last round, the rate has grown by so many times itself.
_MOST_RATE = 0.6
_MOST_SAMPLE_GROWTH = 4
_TRUST_BOUNDS = (0.0, 1.25)
_TRUST_PRECISION = 0.005
_CELLS_A_TURN = 5 * 10**7  # About a tenth of a second, which is how long Ctrl-C may have to wait.


class Stop(NamedTuple):
    """After `rounds`, the judging rows had this `loss` and stopping `error`, with the units' weights times `trust`."""

    rounds: int
    trust: float
    loss: float
    error: float


class Bag:
    """A booster for each of the first `n_runs` folds, which learns from the others.

    `folds` has each training row's fold. Any rows after those are for validation, and then they alone are the judges.
    """

    def __init__(
        self, task: Task, weights: np.ndarray, folds: np.ndarray, n_runs: int, random: np.random.Generator
    ) -> None:
        self._task = task
        self._validation = np.arange(len(folds), len(weights))
        self._unseen = [np.flatnonzero(folds == fold) for fold in range(n_runs)]
        self._boosters = []
        for unseen, own_random in zip(self._unseen, random.spawn(n_runs), strict=True):
            own_weights = weights.copy()
            if len(folds) > 1:  # A lone row cannot be spared.
                own_weights[unseen] = 0
            own_weights[self._validation] = 0
            self._boosters.append(Booster(task, own_weights, own_random))
        judges = self._validation if len(self._validation) else np.concatenate(self._unseen)
        self._targets = task.targets[judges]
        self._shares = weights[judges] / weights[judges].sum()
        self._start = self._judges_scores()
        self.first = self.best = self._judged(trust=0.0, added=np.zeros_like(self._start))
        self.is_cut_short = False

    @property
    def rounds(self) -> int:
        """Of each run, so far."""
        return self._boosters[0].rounds

    def scores(self) -> np.ndarray:
        """The runs' mean scores of all rows, after all their rounds."""
        return np.mean([booster.scores for booster in self._boosters], axis=0)

    def boost(self, pace: Pace, meter: Meter) -> None:
        """Add rounds until the judges have long seen no gain, or the time is up."""
        price = _ROUND_PRICE * len(self._boosters) * self.first.error
        most = min(_MOST_ROUNDS, _MOST_UNITS // len(self._boosters))
        with progress("Boosting units") as update:
            while self.rounds < min(_MORE_ROUNDS * self.best.rounds + _PATIENCE_ROUNDS, most):
                to_next_look = min(self.rounds // _LOOK_DIVISOR, most - self.rounds)
                self._advance(self._quickened(pace, self.rounds / most), max(to_next_look // BATCH_ROUNDS, 1), meter)
                latest = self._calibrated()
                if latest.error + price * latest.rounds < self.best.error + price * self.best.rounds:
                    self.best = latest
                update(self.rounds)
                if meter.seconds_left < 0:
                    self.is_cut_short = True
                    return

    def mean(self) -> Ensemble:
        """The mean of the runs, as far as the best stop says."""
        rounds = self.best.rounds if len(self._validation) else round(_MORE_ROUNDS * self.best.rounds)
        parts = [booster.added(rounds) for booster in self._boosters]
        share = self.best.trust / len(parts)
        start = np.mean([booster.start for booster in self._boosters], axis=0)
        whole = Ensemble(
            units=Units.joined([part.units for part in parts]),
            weights=share * np.vstack([part.weights for part in parts]),
            offset=start + share * sum(part.offset for part in parts),
        )
        return whole.merged()

    def _quickened(self, pace: Pace, spent: float) -> Pace:
        """Small steps on small samples average out noise. Where the judges' loss has fallen far, there is less of it.

        Steps also grow with the share of the rounds that is `spent`, so that a hard table is learned within them.
        """
        clarity = self.first.loss / self.best.loss if self.best.loss else _MOST_CLARITY
        clarity = min(clarity, _MOST_CLARITY)
        return pace._replace(
            rate=min(pace.rate * math.sqrt(clarity) * (1 + _HASTE * spent**2), _MOST_RATE),
            sample_rows=pace.sample_rows * min(clarity ** (3 / 4), _MOST_SAMPLE_GROWTH),
        )

    def _advance(self, pace: Pace, n_batches: int, meter: Meter) -> None:
        """Batches of rounds for every run, in turns that are short enough for Ctrl-C and for the budget."""
        cells_a_batch = BATCH_ROUNDS * (self._task.table.levels.size + self._boosters[0].scores.size)
        batches_a_turn = math.ceil(_CELLS_A_TURN / cells_a_batch)

        def take_turn(booster: Booster, count: int) -> None:
            for _ in range(count):
                booster.advance(pace)

        for done in range(0, n_batches, batches_a_turn):
            turn = partial(take_turn, count=min(n_batches - done, batches_a_turn))
            list(in_parallel(turn, self._boosters, "Boosting"))
            if meter.seconds_left < 0:
                return

    def _judges_scores(self) -> np.ndarray:
        """Each judge's scores from the runs that have not seen it."""
        if len(self._validation):
            return self.scores()[:, self._validation]
        pairs = zip(self._boosters, self._unseen, strict=True)
        return np.hstack([booster.scores[:, unseen] for booster, unseen in pairs])

    def _calibrated(self) -> Stop:
        """The stop at this round, with the trust that gives the judges the least loss.

        Overconfidence can be mended afterwards, so it is no reason to stop while rows are still being ranked better.
        """
        added = self._judges_scores() - self._start

        def loss(trust: float) -> float:
            return self._task.loss.losses(self._start + float(trust) * added, self._targets) @ self._shares

        found = minimize_scalar(loss, bounds=_TRUST_BOUNDS, options={"xatol": _TRUST_PRECISION})
        return self._judged(float(found.x), added)

    def _judged(self, trust: float, added: np.ndarray) -> Stop:
        scores = self._start + trust * added
        loss = self._task.loss.losses(scores, self._targets) @ self._shares
        error = self._task.loss.stopping_errors(scores, self._targets) @ self._shares
        return Stop(rounds=self.rounds, trust=trust, loss=float(loss), error=float(error))


def dealt_folds(targets: np.ndarray, n_folds: int, random: np.random.Generator) -> np.ndarray:
    """Each row's fold. Rows are dealt out in the order of their targets, so each fold has its share of every range."""
    tie_breaks = random.random(len(targets))
    order = np.lexsort((tie_breaks, targets))
    n_deals = math.ceil(len(targets) / n_folds)
    deals = np.tile(np.arange(n_folds), (n_deals, 1))  # A deal gives one row to each fold.
    folds = np.empty(len(targets), np.int64)
    folds[order] = random.permuted(deals, axis=1).ravel()[: len(targets)]
    return folds
