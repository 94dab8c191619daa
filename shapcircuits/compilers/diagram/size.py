"""How large a problem's diagram will be: a guess from above to plan by, and a bound from below to refuse by."""

import math
from itertools import pairwise

import numpy as np

from shapcircuits.compilers import ordering
from shapcircuits.network.problem import Problem, Unit
from shapcircuits.runtime.budget import GIGABYTE, Meter
from shapcircuits.search.machine import Machine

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

# Far past what compiles: the USPS networks of Shi et al. have frontiers of under 30 bits.
HOPELESS_BITS = 128
_RANDOM_INPUTS = 128
_RARE = 0.05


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
        states = _fewest_states(problem, machine, depth, samples)
        # A depth's states and their successors are held together.
        needed = states * state_bytes * (1 + sizes[depth])
        if needed > meter.byte_limit:
            break
    if needed <= meter.byte_limit and depth == last_depth:
        # States that still grow at the tail each become a truth table.
        at_tail = _fewest_states(problem, machine, machine.tail, _SAMPLES)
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


def _fewest_states(problem: Problem, machine: Machine, depth: int, samples: int) -> float:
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
    undecided = _count_undecided(problem, machine, machine.steps[tried].sum(axis=1), depth, random)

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


def _count_undecided(
    problem: Problem, machine: Machine, prefix_sums: np.ndarray, depth: int, random: np.random.Generator
) -> int:
    """How many of these first-layer sums reach two classes. Each ending pushes the sums hard in a random direction."""
    steps = machine.steps.astype(np.float64)
    n_units = steps.shape[1]
    pushes = steps @ random.normal(size=(n_units, _ENDINGS))
    endings = np.zeros((_ENDINGS, n_units))
    for first, stop in pairwise(machine.literals[depth:]):
        hardest = first + pushes[first:stop].argmax(axis=0)
        endings += steps[hardest]

    undecided = 0
    for sums in prefix_sums:
        classes = problem.classes_after(sums + endings + machine.bias[:n_units] >= 0)
        undecided += np.ptp(classes) > 0
    return undecided


def refuse_wide_frontier(problem: Problem, most_bits: float, meter: Meter) -> None:
    """Stop before apply starts, if the frontier is wider than this along both rows and columns."""
    if problem.region.radius is not None:
        return
    half_the_input_bits = math.log2(problem.n_inputs) / 2
    if half_the_input_bits <= most_bits:
        return
    orders = [ordering.by_structure(problem)]
    if len(problem.shape) > 1:
        places = ordering.places_by_columns(problem, problem.shape)
        orders.append(ordering.by_structure(problem, places.ravel()))
    lively = _lively_units(problem)
    bits = min(_frontier_bits(problem, order, lively) for order in orders)
    if bits > most_bits:
        meter.stage = "measuring how its units overlap"
        raise meter.exceeded(
            f"the memory budget is too small for this circuit, which would have to remember about {bits:.0f} bits "
            "halfway through its inputs"
        )


def _lively_units(problem: Problem) -> list[np.ndarray]:
    """For each hidden layer, the units that both fire and rest on random inputs. Rarer events merge in a diagram."""
    levels = np.random.default_rng(0).integers(problem.sizes[:, None], size=(len(problem.sizes), _RANDOM_INPUTS))
    fired = [np.column_stack([_scores(unit, levels) >= 0 for unit in problem.hidden[0]])]
    for layer in problem.later_layers[:-1]:
        fired.append(layer.fire(fired[-1]))
    return [np.abs(bits.mean(axis=0) - 0.5) < 0.5 - _RARE for bits in fired]


def _scores(unit: Unit, levels: np.ndarray) -> np.ndarray:
    """A first-layer unit's score in each sample, from levels of shape (features, samples)."""
    steps = np.take_along_axis(unit.table, levels[unit.sources], axis=1)
    return steps.sum(axis=0) + unit.bias


def _frontier_bits(problem: Problem, order: list[int], lively: list[np.ndarray]) -> float:
    """Each layer remembers either the settled sources of its unsettled units, or those units' partial sums."""
    is_settled_source = np.zeros(len(problem.sizes), bool)
    is_settled_source[order[: len(order) // 2]] = True
    source_bits = np.log2(problem.sizes)
    every_score = np.ones(len(problem.scores), bool)
    bits = 0.0
    for layer, is_lively in zip([*problem.hidden, problem.scores], [*lively, every_score], strict=True):
        is_settled = np.array([is_settled_source[unit.sources].all() for unit in layer])
        is_waiting_source = np.zeros(len(is_settled_source), bool)
        sum_bits = 0.0
        for number in np.flatnonzero(~is_settled & is_lively):
            unit = layer[number]
            is_known = is_settled_source[unit.sources] & (source_bits[unit.sources] > 0)
            is_waiting_source[unit.sources[is_known]] = True
            sum_bits += _sum_bits(unit, is_known, source_bits)
        bits += min(source_bits[is_waiting_source].sum(), sum_bits)
        is_settled_source = is_settled
        source_bits = is_lively.astype(float)
    return bits


def _sum_bits(unit: Unit, is_known: np.ndarray, source_bits: np.ndarray) -> float:
    """The bits of a unit's partial sum over its known sources. Those are never more than the sources' own."""
    spreads = unit.spreads[is_known].tolist()
    step = math.gcd(*spreads) or 1
    n_sums = sum(spreads) // step + 1
    return min(math.log2(n_sums), source_bits[unit.sources[is_known]].sum())
