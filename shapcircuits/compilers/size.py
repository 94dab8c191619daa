"""How large a problem's diagram will be: a guess from above to plan by, and a bound from below to refuse by."""

import math
from itertools import pairwise

import numpy as np

from shapcircuits.compilers.machine import Machine
from shapcircuits.compilers.problem import Problem
from shapcircuits.runtime.budget import GIGABYTE, Meter

_STATE_SECONDS = 1e-7
_LONGEST_GUESS = 10.0  # Past this the bound says little: convolutions stay far below it.

_FEW_STATES = 2**21
_FEW_SAMPLES = 2**15
_SAMPLES = 2**17
_TRIED_STATES = 128
_ENDINGS = 96
_SAMPLED_UNITS = 128
_PLENTY_BITS = 44  # So many prefixes are more than any memory holds.
_GROWTH = 1.3


def most_states(problem: Problem) -> int:
    """No depth has more nodes than there are inputs, or combinations of the first layer's partial sums."""
    combinations = 1
    for unit in problem.hidden[0]:
        combinations *= sum(unit.spreads.tolist()) + 1
        if combinations >= problem.n_inputs:
            return problem.n_inputs
    return combinations


def expected_seconds(problem: Problem) -> float:
    """A guess from above at the time that the diagram takes, up to ten seconds."""
    states = most_states(problem)
    if len(problem.hidden[0]) == 1:
        # A lone unit's sums merge from the bottom too, so its diagram is widest halfway.
        states = min(states, math.isqrt(problem.n_inputs))
    nodes = min(states * len(problem.variables), problem.n_inputs)
    return min(nodes, _LONGEST_GUESS / _STATE_SECONDS) * _STATE_SECONDS


def refuse_too_many_states(problem: Problem, machine: Machine, meter: Meter) -> None:
    """Stop before the direct construction starts, if a sample of its states shows that they cannot fit in memory."""
    sizes = np.diff(machine.literals)[: machine.tail]
    if machine.radius or min(most_states(problem), math.prod(sizes.tolist())) <= _FEW_STATES:
        return
    state_bytes = int(machine.widths[0]) * machine.bias.itemsize
    prefix_bits = np.cumsum(np.log2(sizes))
    last_depth = machine.tail - 1
    depth = min(int(np.searchsorted(prefix_bits, _PLENTY_BITS)), last_depth)
    meter.stage = f"sampling the states after {depth} of {len(problem.variables):,} variables"
    for samples in (_FEW_SAMPLES, _SAMPLES):
        states = _fewest_states(machine, depth, samples)
        # A depth's states and their successors are held together.
        needed = states * state_bytes * (1 + sizes[depth])
        if needed > meter.byte_limit:
            break
    if needed <= meter.byte_limit and depth == last_depth:
        # States that still grow at the tail each become a truth table.
        at_tail = _fewest_states(machine, machine.tail, _SAMPLES)
        if at_tail > _GROWTH * states:
            needed = at_tail * machine.n_lanes
    refuse_bytes(needed, meter)


def refuse_bytes(needed: float, meter: Meter) -> None:
    """Stop if a step that is still to come needs more memory than the whole budget has."""
    if needed > meter.byte_limit:
        raise meter.exceeded(
            f"the memory budget of {meter.byte_limit / GIGABYTE:.3g} GB is too small for this circuit, which needs "
            f"over {needed / GIGABYTE:.3g} GB"
        )


def fewest_unseen(times: np.ndarray, counted_share: float = 1.0) -> float:
    """A lower bound on the number of things never drawn, from how many `times` each other one was (Chao 1984).

    Of those that were drawn once, only `counted_share` are of the kind that is asked about.
    """
    once = counted_share * int((times == 1).sum())
    twice = int((times == 2).sum())
    # Three standard deviations more. Even a count of 0 can come from a mean of almost 7.
    most_twice = twice + 3 * math.sqrt(twice) + 7
    return once**2 / (2 * most_twice)


def _fewest_states(machine: Machine, depth: int, samples: int) -> float:
    """A lower bound on the undecided states at a depth, from how seldom random prefixes meet.

    A state counts only if two endings give it different classes, so no bound could have decided it.
    """
    random = np.random.default_rng(0)
    sizes = np.diff(machine.literals)[:depth]
    prefixes = machine.literals[:depth] + random.integers(sizes, size=(samples, depth))
    hashes = _state_hashes(machine, prefixes, random)
    _, firsts, times = np.unique(hashes, return_index=True, return_counts=True)
    lone = firsts[times == 1]
    tried = prefixes[random.permutation(lone)[:_TRIED_STATES]]
    undecided = _count_undecided(machine, machine.steps[tried].sum(axis=1), depth, random)

    fewest_undecided = max(undecided - 3 * math.sqrt(undecided), 0)  # Three standard deviations less.
    return fewest_unseen(times, counted_share=fewest_undecided / _TRIED_STATES)


def _state_hashes(machine: Machine, prefixes: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """A hash of the state that each row of literals leads to: the first layer's sums, clamped where they decide."""
    n_samples, depth = prefixes.shape
    # Prefixes that differ in some units' sums differ in all, so a wide layer is sampled by its first units.
    units = slice(min(machine.widths[0], _SAMPLED_UNITS))
    sums = np.tile(machine.bias[units], (n_samples, 1))
    for literals in prefixes.T:
        sums += machine.steps[literals, units]
    surely_off = -1 - machine.highs[depth, 0, units]
    surely_on = -machine.lows[depth, 0, units]
    sums = sums.clip(surely_off, surely_on)
    multipliers = random.integers(2**62, size=sums.shape[1])
    return np.einsum("su,u->s", sums, multipliers)


def _count_undecided(machine: Machine, prefix_sums: np.ndarray, depth: int, random: np.random.Generator) -> int:
    """How many of these first-layer sums reach two classes. Each ending pushes the sums hard in a random direction."""
    steps = machine.steps.astype(np.float64)
    n_units = steps.shape[1]
    pushes = steps @ random.normal(size=(n_units, _ENDINGS))
    endings = np.zeros((_ENDINGS, n_units))
    for first, stop in pairwise(machine.literals[depth:]):
        hardest = first + pushes[first:stop].argmax(axis=0)
        endings += steps[hardest]

    later_layers = [_weights_and_bias(machine, layer) for layer in range(1, len(machine.widths))]
    undecided = 0
    for sums in prefix_sums:
        scores = sums + endings + machine.bias[:n_units]
        for weights, bias in later_layers:
            scores = (scores >= 0) @ weights + bias
        classes = scores.argmax(axis=1)
        undecided += np.ptp(classes) > 0
    return undecided


def _weights_and_bias(machine: Machine, layer: int) -> tuple[np.ndarray, np.ndarray]:
    """A later layer without its padding. The weights are floats, of shape (sources, units)."""
    n_sources = machine.widths[layer - 1]
    width = machine.widths[layer]
    first_unit = machine.units[layer]
    padded = machine.units[layer + 1] - first_unit
    first_weight = machine.blocks[layer]
    matrix = machine.weights[first_weight : first_weight + n_sources * padded].reshape(-1, padded)
    return matrix[:, :width].astype(np.float64), machine.bias[first_unit : first_unit + width]
