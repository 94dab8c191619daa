"""Plain evaluators: a model run on batches of coalitions in NumPy, with no kernel."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Sequence
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from shapcircuits.runtime.progress import progress
from shapcircuits.runtime.threads import in_parallel, one_blas_thread, thread_count
from shapcircuits.shapley.coalitions.evaluator import (
    BLOCK,
    BLOCK_BITS,
    LANE_PLAYERS,
    LANE_SIZES,
    Costs,
    Deals,
    EnumerationJob,
    Result,
    Task,
)
from shapcircuits.shapley.game import Game

_CELLS_A_CALL = 2**22
_MEMBERS_A_CALL = 2**24
# Nanoseconds on one core.
_PAIR = 6e4
_COALITION = 15.0
_CELL = 10.0  # Of a row that is written out and run.
_MIXED_CELL = 5.0  # The writing out alone.
_ROW = 1000.0  # At least, so that a task is short even for a slow model.
_TIMED_FROM = 1e9  # Before a job that costs more, a function is timed.
_TIMED = 2e7  # On rows that cost so much.


class Coalitions(NamedTuple):
    """Some coalitions of one row against one background row. Both are levels."""

    row: np.ndarray
    other: np.ndarray
    active: np.ndarray  # the players in which the two differ, in rising order
    members: np.ndarray  # Booleans of shape (coalitions, active players): true where the row's own cells are taken


class PlainEvaluator(ABC):
    """An `Evaluator` made of one function, `plain_worths`. That takes so many nanoseconds a pair, and a coalition."""

    def __init__(self, game: Game, pair_nanoseconds: float, coalition_nanoseconds: float) -> None:
        self.game = game
        block = BLOCK * (_COALITION + coalition_nanoseconds)
        self.costs = Costs(pair=_PAIR + pair_nanoseconds, full_block=block, next_block=block, fewest_lanes=1)

    @abstractmethod
    def plain_worths(self, asked: Sequence[Coalitions], label: int) -> np.ndarray:
        """The explained value at each coalition, one pair's after another's. Threads call this at once."""

    def seconds(self, nanoseconds: float) -> float:
        return nanoseconds * 1e-9 / thread_count()

    def for_rows(self, levels: np.ndarray) -> Self:
        return self

    def run(self, work: Callable[[Task], Result], tasks: Sequence[Task], title: str) -> Generator[Result, None, None]:
        with one_blas_thread():  # Each task has a core, and on more its sums would round differently.
            yield from in_parallel(work, tasks, title)

    def worths(self, deals: Deals, label: int) -> np.ndarray:
        actives = [self._active(deals.row, other) for other in deals.others]
        worths = np.empty((len(deals.others), deals.lanes))
        step = max(_MEMBERS_A_CALL // (deals.places.size * BLOCK), 1)  # Blocks. Only a long order has more.
        for block in range(0, len(deals.slices), step):
            part = worths[:, block * BLOCK : (block + step) * BLOCK]
            by_place = np.concatenate(deals.slices[block : block + step], axis=1).view(np.uint8)
            members = np.unpackbits(by_place, axis=1, count=part.shape[1], bitorder="little").view(bool)
            asked = [
                Coalitions(deals.row, other, active, members[places[: len(active)]].T)
                for other, active, places in zip(deals.others, actives, deals.places, strict=True)
            ]
            part[:] = self.plain_worths(asked, label).reshape(part.shape)
        return worths

    def add_blocks(
        self, job: EnumerationJob, label: int, start: int, stop: int, first_row: int, out: np.ndarray
    ) -> None:
        first_pair, last_pair = np.searchsorted(job.ends, [start, stop - 1], "right")
        asked = {}
        for pair in range(first_pair, last_pair + 1):
            first = job.ends[pair - 1] if pair else 0
            numbers = np.arange(max(start, first), min(stop, job.ends[pair])) - first
            if len(numbers):
                asked[pair] = self._enumerated(job, pair, numbers)
        worths = self.plain_worths(list(asked.values()), label)
        for pair, coalitions in asked.items():
            row, other = divmod(pair, len(job.others))
            own, worths = np.split(worths, [len(coalitions.members)])
            values = _weighted_sums(coalitions.members, own, job.weights[len(coalitions.active)])
            out[row - first_row, coalitions.active] += job.shares[other] * values

    def _active(self, row: np.ndarray, other: np.ndarray) -> np.ndarray:
        return np.flatnonzero(np.bincount(self.game.owners[row != other]))

    def _enumerated(self, job: EnumerationJob, pair: int, numbers: np.ndarray) -> Coalitions:
        """The coalitions of those of a pair's blocks that have these numbers."""
        row = job.rows[pair // len(job.others)]
        other = job.others[pair % len(job.others)]
        held = row if job.pinned else other
        is_pinned = self.game.owners == job.pin
        row = np.where(is_pinned, held, row)
        other = np.where(is_pinned, held, other)
        active = self._active(row, other)
        low = min(len(active), BLOCK_BITS)
        gray_codes = numbers ^ numbers >> 1
        members = np.empty((len(active), len(numbers), 2**low), bool)
        members[:low] = LANE_PLAYERS[:low, None, : 2**low].astype(bool)
        members[low:] = (gray_codes >> np.arange(len(active) - low)[:, None] & 1).astype(bool)[:, :, None]
        return Coalitions(row, other, active, members.reshape(len(active), -1).T)


def _weighted_sums(members: np.ndarray, worths: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each player's part of the sums in `enumeration.py`, for whole blocks: low players by lane, others by block."""
    low = min(members.shape[1], BLOCK_BITS)
    lanes = 2**low
    by_block = worths.reshape(-1, lanes)
    highs = members[::lanes, low:]
    sizes = highs.sum(axis=1)[:, None] + LANE_SIZES[:lanes]
    inside = by_block * (weights[:-1] + weights[1:])[sizes]
    outside = np.vdot(by_block, weights[1:][sizes])
    return np.append(LANE_PLAYERS[:low, :lanes] @ inside.sum(axis=0), inside.sum(axis=1) @ highs) - outside


class RowsEvaluator(PlainEvaluator):
    """Writes each coalition out as a row, and has the model's own forward pass run that."""

    def __init__(self, game: Game) -> None:
        self._row_nanoseconds = max(_CELL * len(game.encoder), _ROW)
        super().__init__(game, pair_nanoseconds=0, coalition_nanoseconds=self._row_nanoseconds)

    def plain_worths(self, asked: Sequence[Coalitions], label: int) -> np.ndarray:
        # A call of the model may cost as much as thousands of rows, so pairs share it.
        most_rows = max(_CELLS_A_CALL // len(self.game.encoder), 1)
        calls: list[list[Coalitions]] = [[]]
        n_rows = 0
        for coalitions in asked:
            for first in range(0, len(coalitions.members), most_rows):
                members = coalitions.members[first : first + most_rows]
                n_rows += len(members)
                if n_rows > most_rows:
                    calls.append([])
                    n_rows = len(members)
                calls[-1].append(coalitions._replace(members=members))
        tables = (np.concatenate(list(map(self._mixed, call))) for call in calls)
        return np.concatenate([self.game.explained_values(table)[:, label] for table in tables])

    def _mixed(self, coalitions: Coalitions) -> np.ndarray:
        is_in = np.zeros((self.game.n_players, len(coalitions.members)), bool)
        is_in[coalitions.active] = coalitions.members.T
        return np.where(is_in[self.game.owners].T, coalitions.row, coalitions.other)


class FunctionEvaluator(RowsEvaluator):
    """A user's function may not be safe on threads, or may have its own. So it runs on the caller's alone."""

    def seconds(self, nanoseconds: float) -> float:
        """The costs are a fixed guess, so that values never depend on the clock. A refusal needs the true pace."""
        return nanoseconds * (1e-9 if nanoseconds < _TIMED_FROM else self._pace)

    def run(self, work: Callable[[Task], Result], tasks: Sequence[Task], title: str) -> Generator[Result, None, None]:
        with progress(title, len(tasks)) as update:
            for done, task in enumerate(tasks, 1):
                yield work(task)
                update(done)

    @cached_property
    def _pace(self) -> float:
        """The seconds that one of the costs' nanoseconds takes, in a call of about a task's size."""
        others, _ = self.game.distribution.weighted_rows()
        table = others[np.arange(int(_TIMED / self._row_nanoseconds)) % len(others)]
        start = time.perf_counter()
        self.game.explained_values(table)
        mixing_seconds = table.size * _MIXED_CELL * 1e-9
        return (time.perf_counter() - start + mixing_seconds) / _TIMED
