"""Variable orders for decision diagrams."""

from itertools import chain

import numpy as np

from shapcircuits.compilers.problem import Problem, Unit


def by_weight(problem: Problem) -> list[int]:
    """The problem's variables, heaviest first, so that units are decided early. Suits dense layers."""
    weight = np.zeros(len(problem.sizes))
    for unit in problem.hidden[0]:
        weight[unit.sources] += _shares(unit)
    return sorted(problem.variables, key=lambda variable: -weight[variable])


def by_structure(problem: Problem, places: np.ndarray | None = None, *, heavy_first: bool = False) -> list[int]:
    """The problem's variables, so that few units are open at a time. Suits convolutions and sparse layers.

    A depth-first walk from the output finishes one unit's inputs before it starts another's. Sources are taken in the
    order of their variables' `places`; with `heavy_first`, those of hidden units are taken by weight.
    """
    ranks = [np.arange(len(problem.sizes)) if places is None else places]
    for layer in problem.hidden:
        ranks.append(np.array([ranks[-1][unit.sources].min() for unit in layer]))
    units = problem.scores
    met: list[int] = []
    for layer, rank in zip([*reversed(problem.hidden), []], reversed(ranks), strict=True):
        keys = [-unit.spreads if heavy_first and met else rank[unit.sources] for unit in units]
        walks = (unit.sources[np.argsort(key, kind="stable")].tolist() for unit, key in zip(units, keys, strict=True))
        met = list(dict.fromkeys(chain.from_iterable(walks)))
        units = [layer[source] for source in met] if layer else []
    return list(dict.fromkeys([*met, *problem.variables]))


def across_image(problem: Problem, shape: tuple[int, ...]) -> list[list[int]]:
    """Orders that sweep an image by rows or by columns, from each corner. Their diagrams can differ twentyfold."""
    places = np.arange(len(problem.sizes)).reshape(shape[0], shape[1], -1)
    turned = places.reshape(shape[1], shape[0], -1).transpose(1, 0, 2)
    sweeps = [grid[::down, ::across].ravel() for grid in (places, turned) for down in (1, -1) for across in (1, -1)]
    orders = (tuple(by_structure(problem, sweep, heavy_first=flag)) for flag in (False, True) for sweep in sweeps)
    return list(map(list, dict.fromkeys(orders)))


def completed(order: list[int], count: int) -> list[int]:
    """An order of all `count` variables, with the missing ones on top."""
    return [*sorted(set(range(count)) - set(order)), *order]


def _shares(unit: Unit) -> np.ndarray:
    spreads = unit.spreads
    return (spreads / spreads.sum()).astype(np.float64)
