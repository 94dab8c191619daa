"""About how long a program takes, so that a method can be chosen or refused before it starts."""

import numpy as np

from shapcircuits.shapley.coalitions.evaluator import BLOCK_BITS, Costs
from shapcircuits.shapley.coalitions.program import FIRST_SHARE, NEXT_STEP, LiteralSums, Outputs, SliceProgram

# Nanoseconds on one core with AVX2, rounded up.
_CONNECTION = 1.2
_ADDER = 1.6
_UNIT = 25.0
_SKIPPED_UNIT = 0.7
_OUTPUT = 1200.0
_EXPONENTIALS = 3000.0
_FIRST_CONNECTION = 2.5
_PAIR = 1500.0


def program_costs(program: SliceProgram, outputs: Outputs) -> Costs:
    first = program.first
    players = _players_reaching(program)
    # A player's step is a sum of weights times inputs; about half of its bits are set.
    step_bits = 1 + np.log2(1 + np.abs(first.weights).max(initial=0)) / 2
    first_adders = np.minimum(players[: len(first.needs)], BLOCK_BITS) * step_bits * ~first.is_next_step
    units = _UNIT + np.concatenate([first_adders * 2 * _ADDER, _adding(program.later)])
    exponentials = _EXPONENTIALS * (outputs.kind == FIRST_SHARE)
    ending = _adding(outputs.sums).sum() + len(outputs.scales) * (_OUTPUT + exponentials)
    redone = players / min(program.n_players, 64)
    return Costs(
        pair=_PAIR + _FIRST_CONNECTION * (len(first.inputs) + len(program.spelling.features)),
        full_block=units.sum() + ending,
        next_block=units @ redone + _SKIPPED_UNIT * len(units) + ending,
    )


def _players_reaching(program: SliceProgram) -> np.ndarray:
    """On how many players each unit depends. Players that are 64 apart count as one."""
    first = program.first
    later = program.later
    # Bit (player mod 64) of `reach` says which players a node depends on.
    reach = np.zeros(program.n_players + len(first.needs) + len(later.needs), np.uint64)
    reach[: program.n_players] = np.uint64(1) << (np.arange(program.n_players, dtype=np.uint64) % np.uint64(64))
    first_nodes = slice(program.n_players, program.n_players + len(first.needs))
    reach[first_nodes] = _any_of(reach[first.players], first.starts, first.is_next_step)
    while True:  # Each round settles one more layer.
        deeper = _any_of(reach[later.literals >> 1], later.starts, later.kinds == NEXT_STEP)
        if np.array_equal(deeper, reach[first_nodes.stop :]):
            return np.bitwise_count(reach[program.n_players :])
        reach[first_nodes.stop :] = deeper


def _any_of(masks: np.ndarray, starts: np.ndarray, is_next_step: np.ndarray) -> np.ndarray:
    joined = np.bitwise_or.reduceat(np.append(masks, np.uint64(0)), starts)[:-1]
    own_sums = np.where(np.diff(starts) > 0, joined, np.uint64(0))[~is_next_step]
    return own_sums[np.cumsum(~is_next_step) - 1]


def _adding(sums: LiteralSums) -> np.ndarray:
    costs = np.cumsum(_CONNECTION + _ADDER * np.bitwise_count(sums.sizes))
    return np.diff(np.append(0, costs)[sums.starts])
