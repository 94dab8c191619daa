"""The memory in which one thread runs a program. Kernels allocate nothing, so it is all made here."""

from typing import NamedTuple

import numpy as np

from shapcircuits.runtime.aligned import aligned_zeros
from shapcircuits.shapley.coalitions.adders import BLOCK, GROUP, HELD_PLANES, WORDS
from shapcircuits.shapley.coalitions.program import SUM_BITS, Outputs, Program, Sums

MOST_PLANES = SUM_BITS + 4 + HELD_PLANES  # Of one sum, with the planes that an adder touches above its top.
KEPT_PLANES = 4096  # Half a megabyte, which stays in the second-level cache.


class Scratch(NamedTuple):
    row: np.ndarray  # per feature: the explained row's level, as a float
    other: np.ndarray  # the background row's
    row_inputs: np.ndarray
    other_inputs: np.ndarray
    differs: np.ndarray  # per player
    active: np.ndarray  # the players that differ
    first: Sums  # the first layer, on the players' literals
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
    running: np.ndarray  # (depths, planes * WORDS): a root's count, then the running sum of each depth's latest link
    outputs: np.ndarray  # (outputs * BLOCK,)
    worths: np.ndarray  # (BLOCK,)


def new_scratch(program: Program, outputs: Outputs) -> Scratch:
    spelling = program.spelling
    first = program.first
    nodes = program.n_players + len(first.needs) + len(program.later.needs)
    fan_in = max(np.diff(sums.starts).max(initial=0) for sums in (first, program.later, outputs.sums)) + GROUP
    on_players = Sums(
        starts=np.zeros_like(first.starts),
        literals=np.zeros(len(first.inputs) + 1, np.uint32),
        sizes=np.zeros(len(first.inputs) + 1, np.int64),
        needs=np.zeros_like(first.needs),
        slacks=np.zeros_like(first.needs),
        kinds=np.zeros(len(first.needs), np.uint8),
    )
    planes = aligned_zeros((KEPT_PLANES + MOST_PLANES) * WORDS, np.int64)
    depths = program.chains.depths.max(initial=0) + 2
    link_planes = program.chains.n_planes.max(initial=1)
    return Scratch(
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
