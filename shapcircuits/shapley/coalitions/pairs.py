"""A pair of rows as a network on bits: against one background row, each player adds a fixed step to each first sum."""

from typing import NamedTuple

import numpy as np

from shapcircuits.runtime.aligned import aligned_zeros
from shapcircuits.runtime.jit import kernel
from shapcircuits.shapley.coalitions.adders import GROUP, HELD_PLANES
from shapcircuits.shapley.coalitions.evaluator import BLOCK, MOST_PLAYERS, WORDS
from shapcircuits.shapley.coalitions.program import (
    CHAINED,
    COUNT,
    DENSE_COUNT,
    MOST_DENSE,
    NEXT_STEP,
    SUM_BITS,
    WEIGHTED,
    LiteralSums,
    Outputs,
    SliceProgram,
)

MOST_PLANES = SUM_BITS + 4 + HELD_PLANES  # Of one sum, with the planes that an adder touches above its top.
KEPT_PLANES = 4096  # Half a megabyte, which stays in the second-level cache.


class SliceScratch(NamedTuple):
    """The memory in which one thread runs a program, with the pair of rows in hand."""

    row: np.ndarray  # per feature: the explained row's level, as a float
    other: np.ndarray  # the background row's
    row_inputs: np.ndarray
    other_inputs: np.ndarray
    differs: np.ndarray  # per player
    active: np.ndarray  # the players that differ
    first: LiteralSums  # the first layer, on the players' literals
    reach: np.ndarray  # per node: a bit for each active player that it depends on
    states: np.ndarray  # per literal: OFF, ON or VARIES
    slices: np.ndarray  # ((literals + 1) * WORDS,); the last slice stays 0
    varying: np.ndarray  # the connections that vary, of a sum that is no count
    queue: np.ndarray  # the literals to add to one bit plane
    planes: np.ndarray  # slices: the bits of the sum in hand, lowest first; then those of the sums that are kept
    plane_bytes: np.ndarray  # the same memory
    kept_at: np.ndarray  # per node: the first plane of its kept sum, or 0
    certain: np.ndarray  # per node: what its constant sources added when it was last run
    most: np.ndarray  # per node: the most that the others could add then
    n_planes: np.ndarray  # one number: the planes in use
    running: np.ndarray  # (depths, planes * WORDS): the running sum of each depth's latest link
    outputs: np.ndarray  # (outputs * BLOCK,)
    worths: np.ndarray  # (BLOCK,)


def new_scratch(program: SliceProgram, outputs: Outputs) -> SliceScratch:
    spelling = program.spelling
    first = program.first
    nodes = program.n_players + len(first.needs) + len(program.later.needs)
    fan_in = max(np.diff(sums.starts).max(initial=0) for sums in (first, program.later, outputs.sums)) + GROUP
    on_players = LiteralSums(
        starts=np.zeros_like(first.starts),
        literals=np.zeros(len(first.inputs) + 1, np.uint32),
        sizes=np.zeros(len(first.inputs) + 1, np.int64),
        needs=np.zeros_like(first.needs),
        slacks=np.zeros_like(first.needs),
        kinds=np.zeros(len(first.needs), np.uint8),
    )
    planes = aligned_zeros((KEPT_PLANES + MOST_PLANES) * WORDS, np.int64)
    depths = program.chains.depths.max(initial=0) + 1
    link_planes = program.chains.n_planes.max(initial=1)
    return SliceScratch(
        row=np.zeros(len(spelling.owners)),
        other=np.zeros(len(spelling.owners)),
        row_inputs=np.zeros(len(spelling.features)),
        other_inputs=np.zeros(len(spelling.features)),
        differs=np.zeros(program.n_players, np.uint8),
        active=np.zeros(program.n_players + 1, np.uint32),
        first=on_players,
        reach=np.zeros(nodes, np.int64),
        states=np.zeros(2 * nodes, np.uint8),
        slices=aligned_zeros((2 * nodes + 1) * WORDS, np.int64),
        varying=np.zeros(fan_in, np.uint32),
        queue=np.zeros(fan_in, np.uint32),
        planes=planes,
        plane_bytes=planes.view(np.uint8),
        kept_at=np.zeros(nodes, np.uint32),
        certain=np.zeros(nodes, np.int64),
        most=np.zeros(nodes, np.int64),
        n_planes=np.zeros(1, np.int64),
        running=aligned_zeros(depths * link_planes * WORDS, np.int64).reshape(depths, -1),
        outputs=aligned_zeros(len(outputs.scales) * BLOCK),
        worths=aligned_zeros(BLOCK),
    )


@kernel
def start_pair(program: SliceProgram, scratch: SliceScratch) -> int:
    """Make the first layer for `row` against `other`. Lists the players that differ, and returns their number."""
    spelling = program.spelling
    for player in range(program.n_players):
        scratch.differs[player] = 0
    for feature in range(len(scratch.row)):
        scratch.differs[np.uint64(spelling.owners[feature])] |= scratch.row[feature] != scratch.other[feature]
    count = 0
    for player in range(program.n_players):
        scratch.active[np.uint64(count)] = player
        count += scratch.differs[player]
    for index in range(len(scratch.row_inputs)):
        feature = spelling.features[index]
        if len(spelling.codes):
            scratch.row_inputs[index] = spelling.codes[index, np.uint64(scratch.row[feature])]
            scratch.other_inputs[index] = spelling.codes[index, np.uint64(scratch.other[feature])]
        else:
            scratch.row_inputs[index] = scratch.row[feature]
            scratch.other_inputs[index] = scratch.other[feature]

    # A step up is a weight on the player's bit. A step down is one on its negation, from a lower start: `least`.
    layer = program.first
    sums = scratch.first
    made = np.uint64(0)
    least = rounded = 0
    for unit in range(len(layer.needs)):
        stop = np.uint64(layer.starts[unit + 1])
        step = size_bits = 0
        if not layer.is_next_step[unit]:
            least = rounded = 0
        for connection in range(np.uint64(layer.starts[unit]), stop):
            own = scratch.row_inputs[layer.inputs[connection]]
            other = scratch.other_inputs[layer.inputs[connection]]
            absent = int(np.rint(layer.weights[connection] * other))
            step += int(np.rint(layer.weights[connection] * own)) - absent
            least += absent
            rounded += (own != 0) | (other != 0)
            player = layer.players[connection]
            following = connection + np.uint64(1)
            if following == stop or layer.players[following] != player:
                sums.literals[made] = 2 * player + (step < 0)
                sums.sizes[made] = abs(step)
                size_bits |= abs(step)
                made += np.uint64(step != 0)
                least += min(step, 0)
                step = 0
        sums.starts[unit + 1] = made
        sums.kinds[unit] = NEXT_STEP if layer.is_next_step[unit] else WEIGHTED
        if size_bits == 1:
            # Only an estimate may get a dense count: it adds the constant players too, so its sum could not be kept.
            is_dense = MOST_PLAYERS < sums.starts[unit + 1] - sums.starts[unit] <= MOST_DENSE
            sums.kinds[unit] = DENSE_COUNT if is_dense else COUNT
        sums.needs[unit] = layer.needs[unit] - least
        sums.slacks[unit] = 2 * rounded * layer.is_rounded[unit]
    return count


@kernel
def find_reach(program: SliceProgram, scratch: SliceScratch, count: int) -> None:
    """Which of the `count` active players, at most 63, each node depends on."""
    for rank in range(count):
        scratch.reach[scratch.active[rank]] = 1 << rank
    node = program.n_players
    for sums in (scratch.first, program.later):
        for unit in range(len(sums.needs)):
            reach = scratch.reach[node - 1] if sums.kinds[unit] == NEXT_STEP else 0
            if sums.kinds[unit] == CHAINED:  # A link needs those before it, so all are run or none.
                reach = (1 << count) - 1
            for connection in range(sums.starts[unit], sums.starts[unit + 1]):
                reach |= scratch.reach[sums.literals[np.uint64(connection)] >> 1]
            scratch.reach[node] = reach
            node += 1
