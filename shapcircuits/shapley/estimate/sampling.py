"""One run of an estimate: rows get samples in rounds, until every interval is narrow enough or the time ends."""

import math
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass
from numbers import Integral, Real
from typing import NamedTuple

import numpy as np

from shapcircuits.errors import InputError, note, quoted
from shapcircuits.explanation_file import INTERVALS, NORMAL, PROVED
from shapcircuits.network.outputs import SCORE
from shapcircuits.runtime.budget import Meter
from shapcircuits.runtime.progress import progress
from shapcircuits.shapley.coalitions.choosing import evaluator_for
from shapcircuits.shapley.estimate.intervals import Evidence, worth_bounds
from shapcircuits.shapley.estimate.samples import N_MOMENTS, TWINS, RowPlan, Sampler, Totals
from shapcircuits.shapley.estimate.surrogate import ScoreSurrogate, has_surrogate
from shapcircuits.shapley.function import BlackBox
from shapcircuits.shapley.game import Game

DEFAULT_ERROR = 0.01
DEFAULT_CONFIDENCE = 0.95
_SHARE_OF_LARGEST = 0.05  # The default error of a score with normal intervals.
# A row's round multiplies its samples by 1.1 to 4. A long one stops at 1.25, since the time may end in it.
_LEAST_GROWTH = 1.1
_MOST_GROWTH = 4
_LONG_GROWTH = 1.25
_LONG_NANOSECONDS = 5e7
_FIRST_NANOSECONDS = 2e6
_TASK_NANOSECONDS = 1e7  # The budget is checked between tasks.
_SHORTEST_TASK_NANOSECONDS = 2.5e6
_TASK_LANES = 2**18  # Their worths stay in the cache.
_FEWEST_TASKS = 4  # For a row in one round, so that threads can share one row.
_FORECAST_SECONDS = 0.2  # By then the pace is known.
_SHORT_SWEEP = 512  # Samples. It takes the background's noise away as quickly as a surrogate.
_FITTED_ROWS = 256  # For the slope of a surrogate.
_BYTES_A_VALUE = 8 * (N_MOMENTS + 3) + 1  # With the value, its error, a surrogate's, and whether it can differ from 0.
_BYTES_A_ROW = 1500  # Its plan, and its tasks in one round.


@dataclass(frozen=True)
class Goal:
    """The arguments of `estimate` that have these names, checked. None stands for a default that the game decides."""

    error: float | None = None
    confidence: float = DEFAULT_CONFIDENCE
    seed: int = 0
    intervals: str | None = None

    def __post_init__(self) -> None:
        if self.error is not None and not (isinstance(self.error, Real) and self.error > 0):
            raise InputError(f"error must be a number above 0, not {self.error!r}. For exact values, use Explainer")
        if not isinstance(self.confidence, Real) or not 0 < self.confidence < 1:
            raise InputError(f"confidence must be above 0 and below 1, such as 0.95, not {self.confidence!r}")
        if not isinstance(self.seed, Integral) or self.seed < 0:
            raise InputError(f"seed must be a whole number, 0 or more, not {self.seed!r}")
        if not isinstance(self.intervals, str | None) or self.intervals not in (None, *INTERVALS):
            raise InputError(f"intervals must be {PROVED!r} or {NORMAL!r}, not {quoted([self.intervals])}")

    def intervals_for(self, game: Game) -> str:
        can_prove = not isinstance(game.model, BlackBox) or game.model.bounds is not None
        if self.intervals == PROVED and not can_prove:
            raise InputError("proved intervals need the function's range, such as bounds=(0, 1)")
        return self.intervals or (PROVED if can_prove else NORMAL)


class Estimates(NamedTuple):
    """Values and base values, each with its half-width."""

    values: np.ndarray  # (rows, players)
    errors: np.ndarray
    bases: np.ndarray  # (rows,)
    base_errors: np.ndarray


class _Task(NamedTuple):
    """A range of one row's samples."""

    row: int
    start: int
    stop: int
    ends_round: bool


class Sampling:
    """All rows go through each round together, so that a budget that ends leaves none of them behind.

    How many samples a row gets follows from its own samples alone, and neither from the clock nor from other rows.
    """

    def __init__(self, game: Game, levels: np.ndarray, goal: Goal, meter: Meter) -> None:
        n_rows = len(levels)
        meter.stage = f"making room for the samples of {n_rows:,} distinct rows"
        meter.reserve(n_rows * (_BYTES_A_ROW + _BYTES_A_VALUE * game.n_players))
        meter.stage = "taking each row's first samples"
        self._is_normal = goal.intervals_for(game) == NORMAL
        self._is_relative = self._is_normal and goal.error is None and game.output == SCORE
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
        self._evaluator = evaluator_for(game).for_rows(levels)
        self._sampler = Sampler(game, int(goal.seed), is_normal=self._is_normal)
        self._bounds = {label: worth_bounds(game, label) for label in set(labels)}
        if outcomes.explained is None:
            self._outputs = 1.0 * (outcomes.predictions == labels)
        else:
            self._outputs = outcomes.explained[np.arange(n_rows), labels]
        self._exact_bases = game.mean_values(meter) if self._sampler.has_rows else None  # By label.
        self._may_differ = self._sampler.may_differ(levels)
        self._plans = [self._plan(row) for row in range(n_rows)]
        self._surrogate = None
        # A proved interval would widen with the surrogate's range.
        if n_rows and self._is_normal and has_surrogate(game) and self._sampler.sweep_samples > _SHORT_SWEEP:
            others = self._sampler.spare_rows(_FITTED_ROWS, levels.dtype)
            self._surrogate = ScoreSurrogate(game, levels, labels, others, meter)

        self._moments = np.zeros((n_rows, N_MOMENTS, game.n_players + 1))
        self._seen = np.tile([np.inf, -np.inf], (n_rows, 1))  # Each row's lowest and highest worth so far.
        self._taken = np.zeros(n_rows, np.int64)  # The samples in each row's moments.
        self._needed = np.full(n_rows, np.inf)  # About how many it will take. Once the goal is met, those taken.
        self._reached = np.full(n_rows, np.inf)  # Its largest half-width.
        self._wanted = np.full(n_rows, float(goal.error or DEFAULT_ERROR))
        self._found = Estimates(
            values=np.zeros((n_rows, game.n_players)),
            errors=np.zeros((n_rows, game.n_players)),
            bases=np.zeros(n_rows),
            base_errors=np.zeros(n_rows),
        )

    def finish(self) -> Estimates:
        """Sample until the goal is met or the time ends. That is an error only before each row has had a round."""
        meter = self._meter
        start = meter.elapsed
        is_forecast_due = not self._is_normal
        with progress("Estimating", 1) as update:
            while (self._needed > self._taken).any() and self._run_round(update):
                seconds = meter.elapsed - start
                if is_forecast_due and seconds > min(_FORECAST_SECONDS, meter.budget.seconds / 10):
                    is_forecast_due = False
                    self._forecast(seconds)
        if np.isinf(self._reached).any():
            meter.check_time()
        self._note_shortfalls()
        return self._found

    def _note_shortfalls(self) -> None:
        if (self._needed > self._taken).any():
            row = (self._reached / self._wanted).argmax()
            note(
                f"The time budget of {self._meter.budget.seconds:g} s ended at an error of {self._reached[row]:.3g}, "
                f"not the {self._wanted[row]:.3g} asked for. The intervals hold as they are given."
            )
        is_flat = (self._seen[:, 0] == self._seen[:, 1]) & self._may_differ.any(axis=1)
        if is_flat.any() and None in self._bounds.values():
            note(
                f"For {is_flat.sum():,} of the rows, the function gave one answer at every coalition that was tried. "
                "Their intervals assume that it changes by 1 at most. Pass bounds= to give its true range."
            )

    def _plan(self, row: int) -> RowPlan:
        self._meter.check_time()
        n_players = int(self._may_differ[row].sum())
        return self._sampler.plan(self._levels[row], n_players, self._evaluator, self._meter)

    def _forecast(self, seconds_so_far: float) -> None:
        """Say now if proved intervals will not get narrow enough in time."""
        seconds = seconds_so_far * (self._needed.sum() / self._taken.sum() - 1)
        if seconds > self._meter.seconds_left:
            advice = 'intervals="normal" (--intervals normal) is quicker'
            if self._game.output == SCORE:
                advice += f", and with no error given it stops at {_SHARE_OF_LARGEST:.0%} of each row's largest value"
            note(
                f"Proving an error of {self._wanted[0]:g} will take about {seconds:.2g} s, and the budget is "
                f"{self._meter.budget.seconds:g} s. {advice}. Or ask for a larger error."
            )

    def _run_round(self, update: Callable[[float, str], None]) -> bool:
        """False if time ran out. A row then keeps the result of its last round."""
        meter = self._meter
        tasks: list[_Task] = []
        for row in np.flatnonzero(self._needed > self._taken).tolist():
            if self._should_start_sweeps(row):
                self._plans[row] = self._plans[row]._replace(is_swept=True)
                self._moments[row] = self._taken[row] = 0
            tasks += self._tasks(row)
        share_done = self._taken.sum() / self._needed.sum()
        worst = self._reached.max()
        status = f"error {worst:.2g}" if np.isfinite(worst) else ""
        with closing(self._evaluator.run(self._totals, tasks, "Estimating")) as results:
            for task, totals in zip(tasks, results, strict=True):
                self._moments[task.row] += totals.moments
                lowest, highest = self._seen[task.row]
                self._seen[task.row] = min(lowest, totals.lowest), max(highest, totals.highest)
                if task.ends_round:
                    self._summarise(task.row, task.stop)
                update(max(share_done, meter.elapsed / meter.budget.seconds), status)
                if meter.seconds_left < 0:
                    return False
        return True

    def _should_start_sweeps(self, row: int) -> bool:
        """Whether to start the row anew. One sweep must be less than it still needs, and no long wait for a result.

        A proved interval would gain nothing, since it counts the differences among the background rows anyway.
        """
        plan = self._plans[row]
        taken = self._taken[row]
        longest = _MOST_GROWTH * max(taken, _FIRST_NANOSECONDS / plan.nanoseconds)
        is_worth_it = self._sampler.sweep_samples <= min(longest, self._needed[row] - taken)
        return self._is_normal and not plan.is_swept and is_worth_it

    def _tasks(self, row: int) -> Iterator[_Task]:
        """A row's next round. It aims at the samples that are needed, but trusts an early guess only so far."""
        plan = self._plans[row]
        taken = int(self._taken[row])
        aim = _FIRST_NANOSECONDS / plan.nanoseconds
        if taken:
            most = max(min(_MOST_GROWTH * taken, taken + _LONG_NANOSECONDS / plan.nanoseconds), _LONG_GROWTH * taken)
            aim = min(_LEAST_GROWTH * self._needed[row], most)
        multiple = int(self._sampler.sweep_samples) if plan.is_swept else TWINS
        end = math.ceil(aim / multiple) * multiple
        even_share = max((end - taken) / _FEWEST_TASKS, _SHORTEST_TASK_NANOSECONDS / plan.nanoseconds)
        size = min(even_share, _TASK_NANOSECONDS / plan.nanoseconds, _TASK_LANES / plan.design.lanes)
        step = math.ceil(size / TWINS) * TWINS
        for start in range(taken, end, step):
            yield _Task(row, start, stop=min(start + step, end), ends_round=start + step >= end)

    def _totals(self, task: _Task) -> Totals:
        plan = self._plans[task.row]
        deals = self._sampler.deals(self._levels[task.row], plan, task.start, task.stop)
        worths = self._evaluator.worths(deals, self._labels[task.row])
        if self._surrogate:
            worths -= self._surrogate.worths(task.row, deals)
        return self._sampler.totals(deals, plan.design, worths)

    def _summarise(self, row: int, samples: int) -> None:
        """Turn a row's sums over so many samples into its values and intervals, and find how many it needs."""
        label = self._labels[row]
        # Each of these arrays has the players, and last the base value.
        is_estimated = np.append(self._may_differ[row], self._exact_bases is None)
        evidence = self._evidence(row, samples, is_estimated)
        means = np.zeros(len(is_estimated))
        errors = np.zeros(len(is_estimated))
        means[is_estimated] = evidence.means
        errors[is_estimated] = evidence.half_widths(is_normal=self._is_normal)
        if self._surrogate:
            means += self._surrogate.exact[row] * is_estimated

        base = means[-1] if self._exact_bases is None else self._exact_bases[label]
        values, value_errors = _added_up(means[:-1], errors[:-1], self._outputs[row] - base)
        lowest, highest = self._worth_bounds(row)
        furthest = highest - lowest + np.abs(values)  # No true value is further away.
        self._found.values[row] = values
        self._found.errors[row] = np.minimum(value_errors, furthest)
        self._found.bases[row] = base + self._offsets[label]
        self._found.base_errors[row] = errors[-1]

        self._reached[row] = self._found.errors[row].max()
        n_counted = is_estimated.sum()
        if self._is_relative:
            # The base value does not count: it varies as the whole score does, far more than one of many values.
            self._wanted[row] = max(_SHARE_OF_LARGEST * np.abs(values).max(), DEFAULT_ERROR)
            n_counted = self._may_differ[row].sum()
        else:
            self._reached[row] = max(self._reached[row], errors[-1])
        self._taken[row] = self._needed[row] = samples
        if self._reached[row] > self._wanted[row]:
            needed = evidence.samples_for(self._wanted[row], is_normal=self._is_normal)
            self._needed[row] = max(samples + 1, needed[:n_counted].max())

    def _evidence(self, row: int, samples: int, is_estimated: np.ndarray) -> Evidence:
        lowest, highest = self._worth_bounds(row)
        if self._surrogate:
            least, most = self._surrogate.bounds(row)
            lowest, highest = lowest - most, highest - least
        # A sample of a value is a weighted difference of worths, and one of the base value is a worth.
        reach = self._plans[row].design.reach * (highest - lowest)
        ends = np.tile([[-reach], [reach]], len(is_estimated))
        ends[:, -1] = lowest, highest
        moments = self._moments[row][:, is_estimated]
        evidence = Evidence.of(moments, samples, ends[:, is_estimated], self._goal.confidence)
        return evidence if self._bounds[self._labels[row]] else evidence.with_twins_variance()

    def _worth_bounds(self, row: int) -> tuple[float, float]:
        """For a function without bounds, the worths so far must serve. If they are all equal, a note says so."""
        lowest, highest = self._seen[row]
        seen = (lowest, highest) if lowest < highest else (0.0, 1.0)
        return self._bounds[self._labels[row]] or seen


def _added_up(values: np.ndarray, errors: np.ndarray, total: float) -> tuple[np.ndarray, np.ndarray]:
    """Samples add up only on average. The least sure values take up the difference, and their intervals widen by it."""
    moves = (total - values.sum()) * errors / (errors.sum() or 1)
    return values + moves, errors + np.abs(moves)
