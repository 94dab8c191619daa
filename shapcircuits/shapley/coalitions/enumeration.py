"""The method `enumeration`: every coalition of the players in which a row differs from a background row.

With w(s) the weight of joining s others,

    value_p = sum over S with p of (w(|S| - 1) + w(|S|)) worth(S)  -  sum over all S of w(|S|) worth(S).

The first ten players vary within a block, and the others from block to block in Gray order. Each block is added into
running totals, so no table of worths is kept.
"""

from collections.abc import Iterator
from fractions import Fraction
from functools import partial
from typing import NamedTuple

import numpy as np

from shapcircuits.reference.coalitions import enumerated_shap
from shapcircuits.runtime.aligned import aligned_zeros
from shapcircuits.runtime.budget import Budget, Meter
from shapcircuits.runtime.jit import kernel
from shapcircuits.runtime.simd import store, total
from shapcircuits.runtime.threads import in_parallel, thread_count
from shapcircuits.shapley.coalitions.adders import BLOCK, BLOCK_BITS, WORDS, load_slice
from shapcircuits.shapley.coalitions.costs import Costs
from shapcircuits.shapley.coalitions.pairs import SliceScratch, find_reach, new_scratch, start_pair
from shapcircuits.shapley.coalitions.program import MOST_PLAYERS, Outputs, SliceProgram, build_outputs, build_program
from shapcircuits.shapley.coalitions.slices import (
    EVERY_PLAYER,
    FLOATS,
    evaluate,
    load_floats,
    set_constant,
    set_slice,
    splat_floats,
)
from shapcircuits.shapley.game import Game
from shapcircuits.shapley.methods import Workload, per_thread, unhurried
from shapcircuits.shapley.rules import NO_PIN, ValueRule

_COMPARED_CELLS = 2**22
_TASKS = 32
_SHORTEST_TASK_NANOSECONDS = 1e6
_TASK_NANOSECONDS = 3e7
# The low players are those that vary within a block. Lane i has low player k if bit k of i is set.
_LANE_PLAYERS = np.arange(BLOCK) >> np.arange(BLOCK_BITS)[:, None] & 1
_LANE_SIZES = _LANE_PLAYERS.sum(axis=0)
_LOW_SLICES = np.packbits(_LANE_PLAYERS, bitorder="little").view(np.int64)


class _Job(NamedTuple):
    """Pair i is row i // len(others) against background row i % len(others). Blocks are numbered through all pairs."""

    rows: np.ndarray
    others: np.ndarray
    shares: np.ndarray
    ends: np.ndarray  # per pair, the block after its last
    weights: np.ndarray  # from `ValueRule.by_size`
    pin: int
    pinned: int


class _Totals(NamedTuple):
    inside: np.ndarray  # for each number of high players, each lane's w(|S| - 1) + w(|S|)
    outside: np.ndarray  # likewise w(|S|)
    lanes: np.ndarray  # each lane's weighted worths so far
    highs: np.ndarray  # per active player


def _new_totals() -> _Totals:
    by_size = (MOST_PLAYERS + 1) * BLOCK
    return _Totals(aligned_zeros(by_size), aligned_zeros(by_size), aligned_zeros(BLOCK), np.zeros(MOST_PLAYERS))


class Enumeration:
    """The `Method`, and its own `MethodPlan`."""

    name = "enumeration"

    def __init__(self, game: Game, budget: Budget | None) -> None:
        self._game = game
        self._budget = budget
        self._others, self._shares = game.distribution.weighted_rows()
        self._is_numeric = self._others.dtype.kind == "f"
        self._program = build_program(game, self._others if self._is_numeric else None)
        self._costs = Costs.of(self._program, build_outputs(game, game.label or 0))

    def set_up_seconds(self, meter: Meter) -> float:
        return 0.0

    def build(self, meter: Meter) -> "Enumeration":
        self._bases = self._game.mean_values(meter)
        return self

    def workload(self, levels: np.ndarray, limit: float, meter: Meter) -> Workload:
        """What these rows would take. Counting stops once the time has passed `limit` seconds."""
        pace = 1e-9 / thread_count()
        nanoseconds = 0.0
        most = counted = 0
        for _, counts in self._differing(levels, NO_PIN, meter):
            nanoseconds += self._costs.of_pairs(counts).sum()
            most = max(most, int(counts.max()))
            counted += len(counts)
            if nanoseconds * pace > limit:
                break
        seconds = nanoseconds * pace * len(levels) / max(counted, 1)
        if seconds <= limit and most <= MOST_PLAYERS:
            return Workload(seconds)
        n_pairs = len(levels) * len(self._others)
        fitting = self._costs.of_pairs(np.arange(1, MOST_PLAYERS + 1)) * n_pairs * pace <= limit
        refusal = (
            f"Enumeration has {most:,} players that differ from a background row, and about {fitting.sum()} would fit "
            f"in {meter.budget.seconds:g} s for {n_pairs:,} such pairs of rows."
        )
        return Workload(seconds, refusal)

    def base_value(self, label: int) -> float:
        return float(self._bases[label])

    def values(self, levels: np.ndarray, label: int, rule: ValueRule, meter: Meter) -> np.ndarray:
        game = self._game.centred
        program = self._program
        if self._is_numeric:
            # The scale that makes products whole depends on all the numbers that are fed.
            program = build_program(game, np.vstack([levels, self._others]))
        runner = _Runner(game, label, program)
        weights = rule.by_size(MOST_PLAYERS)
        values = np.zeros((len(levels), game.n_players))
        for rows, counts in self._differing(levels, rule.pin, meter):
            blocks = np.where(counts > 0, 1 << np.maximum(counts - BLOCK_BITS, 0), 0).ravel()
            own = np.ascontiguousarray(levels[rows])
            job = _Job(
                rows=own,
                others=self._others,
                shares=self._shares,
                ends=np.cumsum(blocks),
                weights=weights,
                pin=rule.pin,
                pinned=rule.pinned,
            )
            tasks = self._tasks(counts, int(job.ends[-1]))
            results = in_parallel(partial(runner.run, job), tasks, "Enumerating coalitions")
            for done, (first_row, part) in enumerate(results):
                values[rows][first_row : first_row + len(part)] += part
                meter.stage = f"enumerating coalitions, {done / len(tasks):.0%} through {len(own):,} of the rows"
                meter.check_time()
        return values

    def exact(self, row: np.ndarray, label: int) -> tuple[list[Fraction], Fraction]:
        return enumerated_shap(self._game.question(label), row, unhurried(self._budget))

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
        longest = max(_TASK_NANOSECONDS, 8 * (self._costs.pair + self._costs.full_block))
        each = min(max(nanoseconds / _TASKS, _SHORTEST_TASK_NANOSECONDS), longest)
        step = max(int(blocks * each / max(nanoseconds, 1)), 1)
        return [(start, min(start + step, blocks)) for start in range(0, blocks, step)]


class _Runner:
    """Runs ranges of blocks, each thread with a scratch of its own."""

    def __init__(self, game: Game, label: int, program: SliceProgram) -> None:
        self._game = game
        self._label = label
        self._program = program
        self._outputs = build_outputs(game, label)
        self._scratch = per_thread(partial(new_scratch, program, self._outputs))
        self._totals = per_thread(_new_totals)

    def run(self, job: _Job, task: tuple[int, int]) -> tuple[int, np.ndarray]:
        """The first row that the range touches, and what it adds to the values from that row on."""
        start, stop = task
        first_row, last_row = np.searchsorted(job.ends, [start, max(stop - 1, start)], "right") // len(job.others)
        part = np.zeros((last_row + 1 - first_row, self._program.n_players))
        while True:
            pair = int(np.searchsorted(job.ends, start, "right"))
            state = self._program, self._outputs, self._scratch(), self._totals()
            start = _enumerate(*state, job, pair, start, stop, first_row, part)
            if start == stop:
                return first_row, part
            self._add_plainly(job, start, part, first_row)
            start += 1

    def _add_plainly(self, job: _Job, block: int, part: np.ndarray, first_row: int) -> None:
        """A block with a near tie that cut weights cannot settle, by the network's own exact arithmetic."""
        scratch = self._scratch()
        pair = int(np.searchsorted(job.ends, block, "right"))
        row, other = divmod(pair, len(job.others))
        active = np.flatnonzero(scratch.differs)
        number = block - (int(job.ends[pair - 1]) if pair else 0)
        coalitions = (number ^ number >> 1) * BLOCK + np.arange(min(BLOCK, 2 ** len(active)))
        members = np.zeros((len(coalitions), self._program.n_players), bool)
        members[:, active] = coalitions[:, None] >> np.arange(len(active)) & 1
        levels = np.where(members[:, self._game.owners], scratch.row, scratch.other).astype(job.rows.dtype)
        worths = self._game.explained_values(levels)[:, self._label] * job.shares[other]
        sizes = members.sum(axis=1)[:, None]
        weights = job.weights[len(active)]
        part[row - first_row, active] += worths @ np.where(members[:, active], weights[sizes], -weights[sizes + 1])


@kernel
def _enumerate(
    program: SliceProgram,
    outputs: Outputs,
    scratch: SliceScratch,
    totals: _Totals,
    job: _Job,
    pair: int,
    block: int,
    stop: int,
    first_row: int,
    out: np.ndarray,
) -> int:
    # Adds the blocks up to `stop`, or up to the first that is not sure. Returns the block where it ended.
    weighted_for = -1
    while block < stop:
        last = min(job.ends[pair], stop)
        if block < last:
            row, other = divmod(pair, len(job.others))
            for feature in range(len(scratch.row)):
                scratch.row[feature] = job.rows[row, feature]
                scratch.other[feature] = job.others[other, feature]
                if program.spelling.owners[feature] == job.pin:
                    held = scratch.row[feature] if job.pinned else scratch.other[feature]
                    scratch.row[feature] = scratch.other[feature] = held
            count = start_pair(program, scratch)
            if count != weighted_for:
                _weigh_lanes(totals, job.weights[count], count)
                weighted_for = count
            first = job.ends[pair - 1] if pair else 0
            values = out[row - first_row]
            share = job.shares[other]
            block = first + _walk(program, outputs, scratch, totals, count, block - first, last - first, share, values)
            if block < last:
                return block
        pair += 1
    return stop


@kernel
def _weigh_lanes(totals: _Totals, weights: np.ndarray, count: int) -> None:
    for high in range(max(count - BLOCK_BITS, 0) + 1):
        for lane in range(max(1 << min(count, BLOCK_BITS), FLOATS)):
            size = high + _LANE_SIZES[lane]
            exists = lane >> count == 0
            totals.outside[high * BLOCK + lane] = weights[size + 1] if exists else 0.0
            totals.inside[high * BLOCK + lane] = weights[size] + weights[size + 1] if exists else 0.0


@kernel
def _walk(
    program: SliceProgram,
    outputs: Outputs,
    scratch: SliceScratch,
    totals: _Totals,
    count: int,
    start: int,
    stop: int,
    share: float,
    values: np.ndarray,
) -> int:
    # One pair's blocks from `start`, counted within the pair.
    low = min(count, BLOCK_BITS)
    lanes = max(1 << low, FLOATS)
    for rank in range(low):
        set_slice(scratch, scratch.active[rank], load_slice(_LOW_SLICES, rank * WORDS))
    for rank in range(count):
        totals.highs[rank] = 0
    for lane in range(lanes):
        totals.lanes[lane] = 0
    if stop - start > 1:
        find_reach(program, scratch, count)
    outside = splat_floats(scratch.worths, 0)
    block = start
    while block < stop:
        # In Gray order one high player changes a step: the one at the lowest set bit of the block's number.
        coalition = (block ^ block >> 1) << BLOCK_BITS
        size = 0
        for rank in range(low, count):
            set_constant(scratch, scratch.active[rank], coalition >> rank & 1 == 1)
            size += coalition >> rank & 1
        changed = EVERY_PLAYER if block == start else (block & -block) << BLOCK_BITS
        if not evaluate(program, outputs, scratch, changed, lanes):
            break
        inside = others = splat_floats(scratch.worths, 0)
        for lane in range(0, lanes, FLOATS):
            worths = load_floats(scratch.worths, lane)
            weighted = worths * load_floats(totals.inside, size * BLOCK + lane)
            store(totals.lanes, lane, load_floats(totals.lanes, lane) + weighted)
            inside += weighted
            others += worths * load_floats(totals.outside, size * BLOCK + lane)
        outside += others
        for rank in range(low, count):
            totals.highs[rank] += total(inside) * (coalition >> rank & 1)
        block += 1
    # A low player is in the upper half of the lanes. Folding the halves together leaves the same for the next.
    for rank in range(low - 1, -1, -1):
        for lane in range(1 << rank):
            totals.highs[rank] += totals.lanes[lane + (1 << rank)]
            totals.lanes[lane] += totals.lanes[lane + (1 << rank)]
    for rank in range(count):
        values[scratch.active[rank]] += share * (totals.highs[rank] - total(outside))
    return block
