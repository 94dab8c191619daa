"""One run of an estimate: samples are added until every interval is narrow enough, or the time ends.

The intervals hold for all of a row's values at once. They are empirical Bernstein bounds (Maurer and Pontil 2009,
Theorem 4), which need no normal approximation: a rare, large gain that no sample has shown yet is covered by the term
for the range. Samples are looked at only at fixed checkpoints, and the allowed chance of a miss is split among all
values, all checkpoints and both sides. So the run may stop at whichever checkpoint it likes.
"""

import bisect
import math
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from fractions import Fraction
from numbers import Integral, Real
from typing import NamedTuple

import numpy as np

from shapcircuits.errors import InputError
from shapcircuits.network.outputs import SCORE, score_of
from shapcircuits.runtime.budget import Meter
from shapcircuits.runtime.progress import progress
from shapcircuits.shapley.coalitions.choosing import evaluator_for
from shapcircuits.shapley.coalitions.evaluator import BLOCK
from shapcircuits.shapley.estimate.orders import Draws, Sampler
from shapcircuits.shapley.game import Game

DEFAULT_ERROR = 0.01
DEFAULT_CONFIDENCE = 0.95
# Each is a quarter more than the one before, up to far more samples than can ever be taken.
_CHECKPOINTS = tuple(math.ceil(4 * 1.25**step) for step in range(128))
_FIRST_NANOSECONDS = 2e5  # Checkpoints that a row would reach sooner are passed over.
_TASK_NANOSECONDS = 1e7  # The budget is checked between tasks.
_FEWEST_TASKS = 4  # For a row, from one checkpoint to the next, so that threads can share one row.
_NO_LEVEL = -1
_BYTES_A_VALUE = 33  # Two sums, the value, its error, and whether it can differ from 0.
_BYTES_A_ROW = 500  # Its tasks, from one checkpoint to the next.


@dataclass(frozen=True)
class Goal:
    """The arguments of `estimate` that have these names, checked."""

    error: float = DEFAULT_ERROR
    confidence: float = DEFAULT_CONFIDENCE
    seed: int = 0

    def __post_init__(self) -> None:
        if not isinstance(self.error, Real) or not self.error > 0:
            raise InputError(f"error must be a number above 0, not {self.error!r}. For exact values, use Explainer")
        if not isinstance(self.confidence, Real) or not 0 < self.confidence < 1:
            raise InputError(f"confidence must be above 0 and below 1, such as 0.95, not {self.confidence!r}")
        if not isinstance(self.seed, Integral) or self.seed < 0:
            raise InputError(f"seed must be a whole number, 0 or more, not {self.seed!r}")


class Estimates(NamedTuple):
    """Values and base values, each with its half-width."""

    values: np.ndarray  # (rows, players)
    errors: np.ndarray
    bases: np.ndarray  # (rows,)
    base_errors: np.ndarray

    def worst(self) -> np.ndarray:
        """Each row's largest half-width."""
        return np.maximum(self.errors.max(axis=1), self.base_errors)


class Sampling:
    """All rows go from checkpoint to checkpoint together, so that a budget that ends leaves none of them behind.

    A checkpoint is a number of samples. A sample holds each player's gain, and last the worth of the empty coalition.
    """

    def __init__(self, game: Game, levels: np.ndarray, goal: Goal, meter: Meter) -> None:
        n_rows = len(levels)
        meter.stage = f"making room for the samples of {n_rows:,} distinct rows"
        meter.reserve(n_rows * (_BYTES_A_ROW + _BYTES_A_VALUE * game.n_players))
        meter.stage = "taking each row's first samples"
        # Under a large offset, the squares of the worths would round away their variance.
        self._offsets = game.offsets
        game = game.centred
        outcomes = game.outcomes(levels, meter)
        labels = game.labels(outcomes.predictions)
        self._game = game
        self._levels = levels
        self._labels = labels
        self._goal = goal
        self._meter = meter
        draws = Draws.of(game.distribution)
        self._evaluator = evaluator_for(game).for_rows(levels)
        self._sampler = Sampler(game, self._evaluator, draws, int(goal.seed))
        self._spans = {label: _span(game, label) for label in set(labels)}
        if outcomes.explained is None:
            self._outputs = 1.0 * (outcomes.predictions == labels)
        else:
            self._outputs = outcomes.explained[np.arange(n_rows), labels]
        self._exact_bases = None  # By label. Only a background gives them.
        if len(draws.rows):
            self._exact_bases = game.mean_values(meter)
        self._may_differ = _may_differ(game, levels, draws)
        self._moments = np.zeros((n_rows, 2, game.n_players + 1))  # The sums of the samples, and of their squares.
        self._found = Estimates(
            values=np.zeros((n_rows, game.n_players)),
            errors=np.zeros((n_rows, game.n_players)),
            bases=np.zeros(n_rows),
            base_errors=np.zeros(n_rows),
        )

    def finish(self) -> Estimates:
        """Sample until the goal is met or the time ends. That is an error only before the first checkpoint."""
        if not len(self._levels):
            return self._found
        nanoseconds = self._sample_nanoseconds()
        first = bisect.bisect(_CHECKPOINTS, _FIRST_NANOSECONDS / nanoseconds)
        waiting = list(range(len(self._levels)))
        done = 0
        with progress("Estimating", 1) as update:
            for checkpoint in _CHECKPOINTS[first:]:
                samples_a_task = min(_TASK_NANOSECONDS / nanoseconds, (checkpoint - done) / _FEWEST_TASKS)
                starts = range(done, checkpoint, max(int(samples_a_task), 1))
                is_reached = self._advance(waiting, starts, update)
                if not is_reached:
                    break
                done = checkpoint
                waiting = np.flatnonzero(self._found.worst() > self._goal.error).tolist()
                if not waiting:
                    break
        if not done:
            self._meter.check_time()
        return self._found

    def _sample_nanoseconds(self) -> float:
        """About how long a sample takes. An order and its reverse have two coalitions for each player."""
        costs = self._evaluator.costs
        n_blocks = 1 + 2 * self._game.n_players // BLOCK
        return costs.pair + costs.full_block * n_blocks

    def _advance(self, rows: list[int], starts: range, update: Callable[[float], None]) -> bool:
        """Take these rows to the checkpoint `starts.stop`. False if time ran out; a row then keeps its last result."""
        meter = self._meter
        # Errors fall as the root of the samples, which tells how far the run has come.
        worst = self._found.worst().max()
        share_done = (self._goal.error / worst) ** 2 if worst else 0

        def work(task: tuple[int, int]) -> np.ndarray:
            row, start = task
            stop = min(start + starts.step, starts.stop)
            return self._sampler.moments(self._levels[row], self._labels[row], start, stop)

        tasks = [(row, start) for row in rows for start in starts]
        n_left = len(tasks)
        with closing(self._evaluator.run(work, tasks, "Estimating")) as results:
            for (row, start), moments in zip(tasks, results, strict=True):
                self._moments[row] += moments
                if start == starts[-1]:
                    self._summarise(row, starts.stop)
                update(max(share_done, meter.elapsed / meter.budget.seconds))
                n_left -= 1
                if n_left and meter.seconds_left < 0:
                    return False
        return True

    def _summarise(self, row: int, samples: int) -> None:
        """Turn a row's sums over so many samples into its values and intervals."""
        label = self._labels[row]
        may_differ = self._may_differ[row]
        span = self._spans[label]
        confidence = self._goal.confidence
        n_intervals = int(may_differ.sum()) + 1  # With the base value's.
        sums, squares = self._moments[row]
        means = sums / samples
        deviation = np.sqrt(np.maximum(squares - sums**2 / samples, 0) / (samples - 1))
        values = means[:-1]
        # A gain is a difference of two explained values, so it lies between -span and span.
        errors = _half_widths(deviation[:-1], samples, 2 * span, n_intervals, confidence) * may_differ
        if self._exact_bases is None:
            self._found.bases[row] = means[-1] + self._offsets[label]
            base_error = _half_widths(deviation[-1], samples, span, n_intervals, confidence)
            self._found.base_errors[row] = min(base_error, span)
        else:
            # The samples add up from the background rows that they drew, not from all. The values that vary most
            # take up the difference, and their intervals widen by as much.
            self._found.bases[row] = self._exact_bases[label] + self._offsets[label]
            missing = self._outputs[row] - self._exact_bases[label] - values.sum()
            least_share = np.finfo(float).eps * span  # In case no value has varied yet.
            shares = (deviation[:-1] + least_share) * may_differ
            moves = missing * shares / (shares.sum() or 1)
            values = values + moves
            errors = errors + np.abs(moves)
        self._found.values[row] = values
        self._found.errors[row] = np.minimum(errors, span + np.abs(values))  # No true value is further away.


def _span(game: Game, label: int) -> float:
    """The most by which two explained values can differ."""
    if game.output != SCORE:
        return 1.0
    weights, scales, _ = game.network.require_readout().floats
    column, _ = score_of(game.network, label)
    return float(np.abs(weights[:, column] * scales[column]).sum())


def _may_differ(game: Game, levels: np.ndarray, draws: Draws) -> np.ndarray:
    """For each row, the players that can be drawn otherwise than it has them. The others' values are exactly 0."""
    if len(draws.rows):
        varies = draws.rows.min(axis=0) != draws.rows.max(axis=0)
        features = varies | (levels != draws.rows[0])
    else:
        certain = [_certain_level(shares) for shares in game.distribution.marginals or ()]
        features = levels != np.array(certain)
    if game.players is None:
        return features
    return np.column_stack([features[:, members].any(axis=1) for members in game.players.members()])


def _certain_level(shares: list[Fraction]) -> int:
    """The level that a feature is always drawn at, if there is one."""
    return shares.index(max(shares)) if 1 in shares else _NO_LEVEL


def _half_widths(deviation: np.ndarray, samples: int, span: float, count: int, confidence: float) -> np.ndarray:
    """How far each true mean may be from its samples' mean.

    All samples lie in a range of width `span`, and `count` means share the chance of a miss.
    """
    miss = (1 - confidence) / (2 * count * len(_CHECKPOINTS))
    logarithm = math.log(2 / miss)
    return deviation * math.sqrt(2 * logarithm / samples) + 7 * span * logarithm / (3 * (samples - 1))
