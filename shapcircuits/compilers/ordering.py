"""Variable orders for decision diagrams."""

from itertools import chain, product

import numpy as np

from shapcircuits.network.problem import Problem, Unit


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
    if places is None:
        places = np.arange(len(problem.sizes))
    # A unit's rank is the first place among the variables below it.
    ranks = [places]
    for layer in problem.hidden:
        ranks.append(np.array([ranks[-1][unit.sources].min() for unit in layer]))

    met = _sources_in_turn(problem.scores, ranks.pop(), heavy_first=False)
    for layer in reversed(problem.hidden):
        units = [layer[source] for source in met]
        met = _sources_in_turn(units, ranks.pop(), heavy_first=heavy_first)
    return list(dict.fromkeys([*met, *problem.variables]))


def _sources_in_turn(units: list[Unit], ranks: np.ndarray, *, heavy_first: bool) -> list[int]:
    """The sources of one unit after another, each once. A unit's own go by their ranks, or heaviest first."""

    def sorted_sources(unit: Unit) -> list[int]:
        keys = -unit.spreads if heavy_first else ranks[unit.sources]
        return unit.sources[np.argsort(keys, kind="stable")].tolist()

    sources = chain.from_iterable(map(sorted_sources, units))
    return list(dict.fromkeys(sources))


def places_by_columns(problem: Problem, shape: tuple[int, ...]) -> np.ndarray:
    """Each variable's place when an image is read column by column, of shape (rows, columns, channels)."""
    n_rows, n_columns = shape[:2]
    return np.arange(len(problem.sizes)).reshape(n_columns, n_rows, -1).transpose(1, 0, 2)


def across_image(problem: Problem, shape: tuple[int, ...]) -> list[list[int]]:
    """Orders that sweep an image by rows or by columns, from each corner. Their diagrams can differ twentyfold."""
    by_rows = np.arange(len(problem.sizes)).reshape(shape[0], shape[1], -1)
    by_columns = places_by_columns(problem, shape)
    directions = (1, -1)
    orders = []
    for heavy_first, grid, down, across in product((False, True), (by_rows, by_columns), directions, directions):
        places = grid[::down, ::across].ravel()
        orders.append(tuple(by_structure(problem, places, heavy_first=heavy_first)))
    return [list(order) for order in dict.fromkeys(orders)]


def completed(order: list[int], count: int) -> list[int]:
    """An order of all `count` variables, with the missing ones on top."""
    missing = set(range(count)) - set(order)
    return [*sorted(missing), *order]


def _shares(unit: Unit) -> np.ndarray:
    """Each source's share of how far the unit's score can move."""
    spreads = unit.spreads
    return (spreads / spreads.sum()).astype(np.float64)
