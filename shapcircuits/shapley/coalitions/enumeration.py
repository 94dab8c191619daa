"""The method `enumeration`: every coalition of the players in which a row differs from a background row.

With w(s) the weight of joining s others,

    value_p = sum over S with p of (w(|S| - 1) + w(|S|)) worth(S)  -  sum over all S of w(|S|) worth(S).

The first ten players vary within a block, and the others from block to block in Gray order. Each block is added into
running totals, so no table of worths is kept.
"""

from collections.abc import Iterator
from fractions import Fraction
from functools import partial

import numpy as np

from shapcircuits.reference.coalitions import enumerated_shap
from shapcircuits.runtime.budget import Budget, Meter
from shapcircuits.shapley.coalitions.choosing import evaluator_for
from shapcircuits.shapley.coalitions.evaluator import BLOCK_BITS, MOST_PLAYERS, EnumerationJob, Evaluator
from shapcircuits.shapley.game import Game
from shapcircuits.shapley.methods import Workload, unhurried
from shapcircuits.shapley.rules import NO_PIN, ValueRule

_COMPARED_CELLS = 2**22
_TASKS = 32
_STARTS_A_TASK = 32
_SHORTEST_TASK_NANOSECONDS = 1e6
_TASK_NANOSECONDS = 3e7


class Enumeration:
    """The `Method`, and its own `MethodPlan`."""

    name = "enumeration"

    def __init__(self, game: Game, budget: Budget | None) -> None:
        self._game = game
        self._budget = budget
        self._others, self._shares = game.distribution.weighted_rows()
        self._evaluator = evaluator_for(game)
        self._costs = self._evaluator.costs

    def set_up_seconds(self, meter: Meter) -> float:
        return 0.0

    def build(self, meter: Meter) -> "Enumeration":
        self._bases = self._game.mean_values(meter)
        return self

    def workload(self, levels: np.ndarray, limit: float, meter: Meter) -> Workload:
        """What these rows would take. Counting stops once the time has passed `limit` seconds."""
        nanoseconds = 0.0
        most = counted = 0
        for _, counts in self._differing(levels, NO_PIN, meter):
            nanoseconds += self._costs.of_pairs(counts).sum()
            most = max(most, int(counts.max()))
            counted += len(counts)
            if self._evaluator.seconds(nanoseconds) > limit:
                break
        seconds = self._evaluator.seconds(nanoseconds * len(levels) / max(counted, 1))
        if seconds <= limit and most <= MOST_PLAYERS:
            return Workload(seconds)
        n_pairs = len(levels) * len(self._others)
        costs = self._costs.of_pairs(np.arange(1, MOST_PLAYERS + 1)) * n_pairs
        n_fitting = sum(self._evaluator.seconds(cost) <= limit for cost in costs)
        refusal = (
            f"Enumeration has {most:,} players that differ from a background row, and about {n_fitting} would fit "
            f"in {meter.budget.seconds:g} s for {n_pairs:,} such pairs of rows."
        )
        return Workload(seconds, refusal)

    def base_value(self, label: int) -> float:
        return float(self._bases[label])

    def values(self, levels: np.ndarray, label: int, rule: ValueRule, meter: Meter) -> np.ndarray:
        evaluator = self._evaluator.for_rows(levels)
        weights = rule.by_size(MOST_PLAYERS)
        values = np.zeros((len(levels), self._game.n_players))
        for rows, counts in self._differing(levels, rule.pin, meter):
            blocks = np.where(counts > 0, 1 << np.maximum(counts - BLOCK_BITS, 0), 0).ravel()
            own = np.ascontiguousarray(levels[rows])
            job = EnumerationJob(
                rows=own,
                others=self._others,
                shares=self._shares,
                ends=np.cumsum(blocks),
                weights=weights,
                pin=rule.pin,
                pinned=rule.pinned,
            )
            tasks = self._tasks(counts, int(job.ends[-1]))
            results = evaluator.run(partial(self._part, evaluator, job, label), tasks, "Enumerating coalitions")
            for done, (first_row, part) in enumerate(results):
                values[rows][first_row : first_row + len(part)] += part
                meter.stage = f"enumerating coalitions, {done / len(tasks):.0%} through {len(own):,} of the rows"
                meter.check_time()
        return values

    def exact(self, row: np.ndarray, label: int) -> tuple[list[Fraction], Fraction]:
        return enumerated_shap(self._game.question(label), row, unhurried(self._budget))

    def _part(
        self, evaluator: Evaluator, job: EnumerationJob, label: int, task: tuple[int, int]
    ) -> tuple[int, np.ndarray]:
        """The first row that a range of blocks touches, and what it adds to the values from that row on."""
        start, stop = task
        first_row, last_row = np.searchsorted(job.ends, [start, stop - 1], "right") // len(job.others)
        part = np.zeros((last_row + 1 - first_row, self._game.n_players))
        evaluator.add_blocks(job, label, start, stop, first_row, part)
        return first_row, part

    def _differing(self, levels: np.ndarray, pin: int, meter: Meter) -> Iterator[tuple[slice, np.ndarray]]:
        """Rows in batches, and in how many players other than `pin` each differs from each background row."""
        owners = self._game.owners
        features = np.argsort(owners, kind="stable")
        starts = np.searchsorted(owners[features], np.arange(self._game.n_players))
        meter.reserve(self._others.nbytes + self._others.size)  # Their copy, and where one row differs from them.
        others = self._others[:, features]
        step = max(_COMPARED_CELLS // others.size, 1)
        for start in range(0, len(levels), step):
            meter.check_time()
            rows = slice(start, start + step)
            differs = levels[rows][:, None, features] != others
            if self._game.players is not None:
                differs = np.logical_or.reduceat(differs, starts, axis=2)
            if pin >= 0:
                differs[:, :, pin] = False
            yield rows, np.count_nonzero(differs, axis=2)

    def _tasks(self, counts: np.ndarray, blocks: int) -> list[tuple[int, int]]:
        """Ranges of blocks. They do not depend on the number of threads, so neither does the order of the sums."""
        nanoseconds = self._costs.of_pairs(counts).sum()
        # Each task starts its pair anew, which should stay a small part of it.
        start = self._costs.pair + self._costs.full_block
        longest = max(_TASK_NANOSECONDS, 8 * start)
        each = min(max(nanoseconds / _TASKS, _SHORTEST_TASK_NANOSECONDS, _STARTS_A_TASK * start), longest)
        step = max(int(blocks * each / max(nanoseconds, 1)), 1)
        return [(start, min(start + step, blocks)) for start in range(0, blocks, step)]
