"""A pair of rows as a network on bits: against one background row, each player adds a fixed step to each first sum."""

import numpy as np

from shapcircuits.runtime.jit import kernel
from shapcircuits.shapley.coalitions.program import COUNT, DENSE_COUNT, MOST_DENSE, MOST_PLAYERS, WEIGHTED, Program
from shapcircuits.shapley.coalitions.scratch import Scratch


@kernel
def start_pair(program: Program, scratch: Scratch) -> int:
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
    for unit in range(len(layer.needs)):
        stop = np.uint64(layer.starts[unit + 1])
        least = step = rounded = size_bits = 0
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
        sums.kinds[unit] = WEIGHTED
        if size_bits == 1:
            # Only an estimate may get a dense count: it adds the constant players too, so its sum could not be kept.
            is_dense = MOST_PLAYERS < sums.starts[unit + 1] - sums.starts[unit] <= MOST_DENSE
            sums.kinds[unit] = DENSE_COUNT if is_dense else COUNT
        sums.needs[unit] = layer.needs[unit] - least
        sums.slacks[unit] = 2 * rounded * layer.is_rounded[unit]
    return count


@kernel
def find_reach(program: Program, scratch: Scratch, count: int) -> None:
    """Which of the `count` active players, at most 63, each node depends on."""
    for rank in range(count):
        scratch.reach[scratch.active[rank]] = 1 << rank
    node = program.n_players
    for sums in (scratch.first, program.later):
        for unit in range(len(sums.needs)):
            reach = 0
            for connection in range(sums.starts[unit], sums.starts[unit + 1]):
                reach |= scratch.reach[sums.literals[np.uint64(connection)] >> 1]
            scratch.reach[node] = reach
            node += 1
