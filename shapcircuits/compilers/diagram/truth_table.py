"""The diagram of a problem with few inputs, from the class of every one. It needs no kernel, so it starts at once."""

import numpy as np

from shapcircuits.circuit.reduction import Reducer
from shapcircuits.network.problem import Problem
from shapcircuits.runtime.budget import Meter

_MOST_INPUTS = 2**14
_MOST_SUMS = 2**19  # Inputs times units: about a millisecond a layer.


def fits(problem: Problem) -> bool:
    """Whether there are few inputs in a cube, and floats hold every sum exactly."""
    layers = [*problem.hidden, problem.scores]
    if problem.region.radius is not None or problem.n_inputs > _MOST_INPUTS:
        return False
    if problem.n_inputs * sum(map(len, layers)) > _MOST_SUMS:
        return False
    return problem.has_short_sums


def build_from_table(problem: Problem, order: list[int], reducer: Reducer, meter: Meter) -> int:
    """Add the problem's diagram over `order` to the reducer, and return its root."""
    meter.stage = f"classifying {problem.n_inputs:,} inputs"
    fired = _first_sums(problem, order) >= 0
    nodes = problem.classes_after(fired.T)
    for variable in reversed(order):
        nodes = reducer.add(variable, nodes.reshape(-1, problem.sizes[variable]))
    return int(nodes[0])


def _first_sums(problem: Problem, order: list[int]) -> np.ndarray:
    """The first layer's scores, of shape (units, inputs). The last variable of the order changes fastest."""
    units = problem.hidden[0]
    depths = {variable: depth for depth, variable in enumerate(order)}
    most_levels = max((unit.table.shape[1] for unit in units), default=0)
    steps = np.zeros((len(order), len(units), most_levels))
    for number, unit in enumerate(units):
        source_depths = [depths[source] for source in unit.sources.tolist()]
        steps[source_depths, number] = unit.table
    # From the last variable up, each level of the next one is added to all the sums so far.
    sums = np.array([unit.bias for unit in units], np.float64)[:, None]
    for variable in reversed(order):
        size = problem.sizes[variable]
        by_level = steps[depths[variable], :, :size, None] + sums[:, None]
        sums = by_level.reshape(len(units), by_level.shape[1] * by_level.shape[2])
    return sums
