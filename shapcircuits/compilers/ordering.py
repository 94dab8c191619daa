"""Variable orders for decision diagrams."""

import numpy as np

from shapcircuits.compilers.problem import Problem, Unit


def by_weight(problem: Problem) -> list[int]:
    """The problem's variables, heaviest first, so that units are decided early. Suits dense layers."""
    weight = np.zeros(len(problem.sizes))
    for unit in problem.hidden[0]:
        weight[unit.sources] += _shares(unit)
    return sorted(problem.variables, key=lambda variable: -weight[variable])


def by_structure(problem: Problem) -> list[int]:
    """The problem's variables, so that few units are open at a time. Suits convolutions and sparse layers.

    A depth-first walk from the output finishes one unit's inputs before it starts another's. A unit reads its sources
    in their own order, which in an image is row by row.
    """
    units, met = problem.scores, {}
    for layer in reversed(problem.hidden):
        met = dict.fromkeys(source for unit in units for source in unit.sources.tolist())
        units = [layer[source] for source in met]
    return list(dict.fromkeys([*(source for unit in units for source in unit.sources.tolist()), *problem.variables]))


def completed(order: list[int], count: int) -> list[int]:
    """An order of all `count` variables, with the missing ones on top."""
    return [*sorted(set(range(count)) - set(order)), *order]


def _shares(unit: Unit) -> np.ndarray:
    spreads = unit.spreads
    return (spreads / spreads.sum()).astype(np.float64)
