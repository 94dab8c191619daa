"""The bit-sliced evaluator: `slices.py` run on any blocks, or on all of a pair's in turn.

Where a sum comes too close to its threshold for weights that were cut, the network's own exact arithmetic takes over.
"""

from collections.abc import Callable, Generator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from shapcircuits.runtime.aligned import aligned_zeros
from shapcircuits.runtime.jit import kernel
from shapcircuits.runtime.simd import store, total
from shapcircuits.runtime.threads import in_parallel, thread_count
from shapcircuits.shapley.coalitions.adders import load_slice
from shapcircuits.shapley.coalitions.costs import program_costs
from shapcircuits.shapley.coalitions.evaluator import (
    BLOCK,
    BLOCK_BITS,
    LANE_PLAYERS,
    LANE_SIZES,
    MOST_PLAYERS,
    WORDS,
    Deals,
    EnumerationJob,
    Result,
    Task,
)
from shapcircuits.shapley.coalitions.pairs import SliceScratch, find_reach, new_scratch, start_pair
from shapcircuits.shapley.coalitions.plain import RowsEvaluator
from shapcircuits.shapley.coalitions.program import Outputs, SliceProgram, build_outputs, build_program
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
from shapcircuits.shapley.methods import per_thread

_LOW_SLICES = np.packbits(LANE_PLAYERS, bitorder="little").view(np.int64)


class _Totals(NamedTuple):
    inside: np.ndarray  # for each number of high players, each lane's w(|S| - 1) + w(|S|)
    outside: np.ndarray  # likewise w(|S|)
    lanes: np.ndarray  # each lane's weighted worths so far
    highs: np.ndarray  # per active player


def _new_totals() -> _Totals:
    by_size = (MOST_PLAYERS + 1) * BLOCK
    return _Totals(aligned_zeros(by_size), aligned_zeros(by_size), aligned_zeros(BLOCK), np.zeros(MOST_PLAYERS))


class SlicedEvaluator:
    """An `Evaluator` for a network. Where that takes numbers, it may be asked only about the rows in `levels`."""

    def __init__(self, game: Game, levels: np.ndarray | None = None) -> None:
        self._game = game
        inputs = game.distribution.rows if game.encoder.is_numeric else None
        if inputs is not None and levels is not None:
            inputs = np.vstack([levels, inputs])
        self._program = build_program(game, inputs)
        self._by_label: dict[int, tuple[Outputs, Callable[[], SliceScratch]]] = {}
        self._totals = per_thread(_new_totals)
        self._exact = RowsEvaluator(game)
        outputs, _ = self._prepared(game.label or 0)
        self.costs = program_costs(self._program, outputs)

    def seconds(self, nanoseconds: float) -> float:
        return nanoseconds * 1e-9 / thread_count()

    def for_rows(self, levels: np.ndarray) -> "SlicedEvaluator":
        # The scale that makes products whole depends on all the numbers that are fed.
        return SlicedEvaluator(self._game, levels) if self._game.encoder.is_numeric else self

    def run(self, work: Callable[[Task], Result], tasks: Sequence[Task], title: str) -> Generator[Result, None, None]:
        return in_parallel(work, tasks, title)

    def worths(self, deals: Deals, label: int) -> np.ndarray:
        worths = np.empty((len(deals.others), deals.lanes))
        is_sure = np.ones(len(deals.others), bool)
        outputs, scratch = self._prepared(label)
        _run_deals(self._program, outputs, scratch(), deals, worths, is_sure)
        if not is_sure.all():
            worths[~is_sure] = self._exact.worths(deals.of_samples(~is_sure), label)
        return worths

    def add_blocks(
        self, job: EnumerationJob, label: int, start: int, stop: int, first_row: int, out: np.ndarray
    ) -> None:
        outputs, scratch = self._prepared(label)
        state = self._program, outputs, scratch(), self._totals()
        while start < stop:
            pair = int(np.searchsorted(job.ends, start, "right"))
            unsure = _enumerate(*state, job, pair, start, stop, first_row, out)
            if unsure < stop:
                self._exact.add_blocks(job, label, unsure, unsure + 1, first_row, out)
            start = unsure + 1

    def _prepared(self, label: int) -> tuple[Outputs, Callable[[], SliceScratch]]:
        """A label's outputs, and each thread's scratch for them."""
        if label not in self._by_label:
            outputs = build_outputs(self._game, label)
            self._by_label[label] = outputs, per_thread(partial(new_scratch, self._program, outputs))
        return self._by_label[label]


@kernel
def _run_deals(
    program: SliceProgram,
    outputs: Outputs,
    scratch: SliceScratch,
    deals: Deals,
    worths: np.ndarray,
    is_sure: np.ndarray,
) -> None:
    count = 0
    for feature in range(len(scratch.row)):
        scratch.row[feature] = deals.row[feature]
    for sample in range(len(deals.others)):
        is_new_pair = sample == 0
        for feature in range(len(scratch.other)):
            is_new_pair |= scratch.other[feature] != deals.others[sample, feature]
            scratch.other[feature] = deals.others[sample, feature]
        if is_new_pair:
            count = start_pair(program, scratch)
        for block in range(len(deals.slices)):
            slices = deals.slices[block]
            for rank in range(count):
                set_slice(scratch, scratch.active[rank], load_slice(slices, deals.places[sample, rank] * WORDS))
            lanes = min(deals.lanes - block * BLOCK, BLOCK)
            is_sure[sample] &= evaluate(program, outputs, scratch, EVERY_PLAYER, lanes)
            own = worths[sample, block * BLOCK :]
            for lane in range(lanes):
                own[lane] = scratch.worths[lane]


@kernel
def _enumerate(
    program: SliceProgram,
    outputs: Outputs,
    scratch: SliceScratch,
    totals: _Totals,
    job: EnumerationJob,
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
            size = high + LANE_SIZES[lane]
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
