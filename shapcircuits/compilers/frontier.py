"""How much a sparse network must remember halfway through its variables. Its diagram has up to 2 to that many nodes."""

import math

import numpy as np

from shapcircuits.compilers import ordering
from shapcircuits.compilers.problem import Problem, Unit
from shapcircuits.runtime.budget import Meter

# Far past what compiles: the USPS networks of Shi et al. have frontiers of under 30 bits.
HOPELESS_BITS = 128
_SAMPLES = 128
_RARE = 0.05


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
    levels = np.random.default_rng(0).integers(problem.sizes[:, None], size=(len(problem.sizes), _SAMPLES))
    lively = []
    for layer in problem.hidden:
        scores = np.array([_scores(unit, levels) for unit in layer])
        levels = (scores >= 0).astype(np.int8)
        firing_rates = levels.mean(axis=1)
        lively.append(np.abs(firing_rates - 0.5) < 0.5 - _RARE)
    return lively


def _scores(unit: Unit, levels: np.ndarray) -> np.ndarray:
    """A unit's score in each sample, from the (sources, samples) levels of the layer before."""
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
