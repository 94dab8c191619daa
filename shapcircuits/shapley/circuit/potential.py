"""Attributions under independent features, for a diagram with so few inputs that a table can hold them all.

**The potential.** Write the function as a sum of parts f_S, each of which depends on the features S alone and has mean
0 in every one of them (Hoeffding 1948). SHAP shares each part equally among its features. So with the *potential*

    P(x) = sum over non-empty S of f_S(x) / |S|        (Hart and Mas-Colell 1989),

feature j's value is the sum of the terms with j in S. Banzhaf values divide by 2^(|S| - 1) instead of by |S|.

**Making its table.** Start from the function's table f, which has an axis for each feature, with marginals p.

1. Split. Along each axis in turn, f[v] becomes f[v] - f[0] for each level v > 0, and f[0] becomes the mean, which is
   f[0] + sum over v > 0 of p[v] * (f[v] - f[0]). An entry then belongs to f_S, with S its features not at level 0.
2. Weigh. Divide each entry by its |S|. The one entry of the empty S becomes 0.
3. Join. Undo the first step along each axis.

**Reading off.** The mean over j's levels removes just the parts with j in S. So one table of P serves every row x:

    value[j] = P(x) - sum over v of p[j, v] * P(x with j at level v)
"""

import math

import numpy as np

from shapcircuits.circuit.diagram import Diagram
from shapcircuits.features.distribution import Distribution
from shapcircuits.runtime.budget import Meter
from shapcircuits.shapley.rules import ValueRule

MOST_INPUTS = 2**15  # The table then stays in the cache, and takes about a millisecond.
_ROWS_AT_ONCE = 2**13


def has_few_inputs(diagram: Diagram) -> bool:
    sizes = diagram.sizes[_tested_variables(diagram)]
    return math.prod(sizes.tolist()) <= MOST_INPUTS


class Tabulator:
    """Attributions of each class of a diagram.

    A table has an axis for each variable that the diagram tests. It is kept flat, with the top variable changing
    slowest, and is viewed along one axis with the shape (before, levels, after).
    """

    def __init__(self, diagram: Diagram, distribution: Distribution) -> None:
        marginals = distribution.marginals or []
        self._variables = _tested_variables(diagram).tolist()
        self._shares = [np.array(marginals[variable], np.float64) for variable in self._variables]
        self._classes = _truth_table(diagram)
        self._potentials: dict[tuple[int, bool], np.ndarray] = {}

    def base_value(self, label: int) -> float:
        means = self._indicator(label)
        for shares in self._shares:
            means = shares @ means.reshape(len(shares), -1)
        return means.item()

    def values(self, levels: np.ndarray, label: int, rule: ValueRule, meter: Meter) -> np.ndarray:
        """The attributions of "the class is `label`" for rows of levels, of shape (rows, features)."""
        potential = self._potential(label, rule)
        n_rows, n_features = levels.shape
        by_feature = np.zeros((n_features, n_rows))
        for start in range(0, n_rows, _ROWS_AT_ONCE):
            meter.check_time()
            rows = slice(start, start + _ROWS_AT_ONCE)
            columns = levels[rows].T[self._variables].astype(np.intp)
            self._read_off(potential, columns, by_feature[:, rows])
        return by_feature.T

    def _read_off(self, potential: np.ndarray, columns: np.ndarray, out: np.ndarray) -> None:
        """Add the values of some rows to `out`, of shape (features, rows). `columns` has their levels, by axis."""
        sizes = list(map(len, self._shares))
        strides = np.array([math.prod(sizes[axis + 1 :]) for axis in range(len(sizes))], np.intp)
        places = np.einsum("v,vr->r", strides, columns)
        at_row = potential[places]
        for variable, shares, stride, column in zip(self._variables, self._shares, strides, columns, strict=True):
            level_zero = places - stride * column
            # Differences first, so that a feature which does not matter gets exactly 0.
            for level, share in enumerate(shares):
                out[variable] += share * (at_row - potential[level_zero + stride * level])

    def _indicator(self, label: int) -> np.ndarray:
        """A new table of f: 1 where the class is `label`."""
        return (self._classes == label).astype(np.float64)

    def _potential(self, label: int, rule: ValueRule) -> np.ndarray:
        if rule.pin >= 0:
            return self._new_potential(label, rule)  # There are two for each feature, too many to keep.
        key = (label, rule.banzhaf)
        if key not in self._potentials:
            self._potentials[key] = self._new_potential(label, rule)
        return self._potentials[key]

    def _new_potential(self, label: int, rule: ValueRule) -> np.ndarray:
        table = self._indicator(label)
        part_sizes = self._split(table, rule)
        sizes = np.arange(1, len(self._variables) + 1)
        weights = 0.5 ** (sizes - 1) if rule.banzhaf else 1 / sizes
        table *= np.append(0, weights)[part_sizes]
        self._join(table)
        return table

    def _split(self, table: np.ndarray, rule: ValueRule) -> np.ndarray:
        """Split a table into its parts, in place. Returns each entry's |S|."""
        part_sizes = np.zeros(1, np.intp)
        for variable, shares in zip(self._variables, self._shares, strict=True):
            along = table.reshape(len(part_sizes), len(shares), -1)
            along[:, 1:] -= along[:, :1]
            along[:, 0] += _mean_difference(along, shares)
            is_member = np.arange(len(shares)) > 0
            if variable == rule.pin:
                # It takes no share. Present, it keeps its parts; absent, it is averaged, which removes them.
                along[:, 1:] *= rule.pinned
                is_member[:] = False
            part_sizes = np.add.outer(part_sizes, is_member).ravel()
        return part_sizes

    def _join(self, table: np.ndarray) -> None:
        """Undo `_split`, in place."""
        before = 1
        for shares in self._shares:
            along = table.reshape(before, len(shares), -1)
            along[:, 0] -= _mean_difference(along, shares)
            along[:, 1:] += along[:, :1]
            before *= len(shares)


def _tested_variables(diagram: Diagram) -> np.ndarray:
    """The variables that have nodes, from the top down."""
    return diagram.order[diagram.widths > 0]


def _mean_difference(along: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The sum over v > 0 of p[v] * (f[v] - f[0]), from a view that holds those differences."""
    return np.einsum("blr,l->br", along[:, 1:], shares[1:])


def _truth_table(diagram: Diagram) -> np.ndarray:
    """The terminal of each input, flat, with the top variable changing slowest."""
    reached = np.array([diagram.root])  # The node that each setting of the variables so far leads to.
    for _, nodes, children in reversed(list(diagram.layers())):
        is_tested = reached >= nodes.start  # A deeper node skips this variable, and stays for each of its levels.
        positions = np.where(is_tested, reached - nodes.start, 0)
        reached = np.where(is_tested[:, None], children[positions], reached[:, None]).ravel()
    return reached.astype(np.uint8)
