"""A shorter way to the units of a dense layer with weights of -1, 0 and +1: each from a unit like it.

Let two units' weights differ by d[i] on node i. Then

    the one's sum = the other's sum + the sum over i of d[i] * node i.

That is a count of literals, less a constant: node i is listed d[i] times, or its negation -d[i] times. A unit may also
take the negatives of all its weights, and be read upside down. The units are joined in a tree with the shortest lists.
Where all n weights are -1 or +1, each d[i] is 0 or 2 in size, so a list is added twice and has about n / 5 literals in
trained networks, and n / 3 in random ones.

The kernel adds only the lists, modulo 2^k, where 2^(k - 1) > n. The constants along a unit's path and its threshold go
into one `addend`: the unit fires where its running sum plus that has the top bit set.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from shapcircuits.shapley.coalitions.adders import FEWEST_LINK_PLANES, GROUP

MOST_LINKED = 256  # The units of one tree. Finding it takes time in their square.
# What a link does with its literals. One that adds NOTHING is a further step of the unit before it.
ROOT, TWICE, ONCE, NOTHING = range(4)


class Chains(NamedTuple):
    """Links in the order in which they are run: tree after tree, and parents first. Each is a unit's step."""

    nodes: np.ndarray  # the node that the link sets
    depths: np.ndarray  # 0 for a root; any other's parent is the latest link that is one less deep
    lowest_depths: np.ndarray  # the depth whose running sum holds its plane 0: the root's, if the tree adds TWICE
    kinds: np.ndarray
    n_planes: np.ndarray
    addends: np.ndarray
    counts: np.ndarray  # of its literals
    literals: np.ndarray  # each link's in turn. Unless it adds ONCE, filled up with the blank one to a whole GROUP

    @classmethod
    def joined(cls, trees: Sequence["Chains"]) -> "Chains":
        none = cls(*np.zeros((7, 0), np.int64), literals=np.zeros(0, np.uint32))  # type: ignore[misc]
        return cls(*map(np.concatenate, zip(none, *trees, strict=True)))


class UnitSteps(NamedTuple):
    """The steps of some units, unit after unit. Each has its unit's number, its node and its bias."""

    units: np.ndarray
    nodes: np.ndarray
    biases: np.ndarray


def tree_of(weights: np.ndarray, steps: UnitSteps, first_source: int, blank: int) -> Chains:
    """The links of units that weigh the nodes from `first_source` on."""
    n_units, count = weights.shape
    tree = _closest_tree(weights)
    counted = weights[tree.units] * tree.signs[:, None]
    changes = counted.copy()
    changes[1:] -= counted[tree.parents[1:]]
    # A negation adds 1 too much, and these constants pile up along each path.
    excess = (-np.minimum(changes, 0).sum(axis=1)).tolist()
    for place, parent in enumerate(tree.parents[1:].tolist(), 1):
        excess[place] += excess[parent]

    is_signs = bool(weights.all())
    kinds = np.where(tree.depths > 0, TWICE if is_signs else ONCE, ROOT)
    times = np.abs(changes) >> (kinds == TWICE)[:, None]
    padding = np.where(kinds == ONCE, 0, -times.sum(axis=1) % GROUP)
    literals = np.column_stack([2 * (first_source + np.arange(count)) + (changes < 0), np.full(n_units, blank)])
    times = np.column_stack([times, padding])

    places = np.argsort(tree.units)[steps.units]
    order = np.argsort(places, kind="stable")
    places = places[order]
    is_first = np.diff(places, prepend=-1) > 0
    n_planes = max(count.bit_length() + 1, FEWEST_LINK_PLANES)
    biases = steps.biases[order]
    # Upside down, a unit fires where its sum less (bias + 1) is negative: that sets the top bit too.
    lifts = np.where(tree.signs[places] < 0, -biases - 1, (1 << n_planes - 1) + biases)
    return Chains(
        nodes=steps.nodes[order],
        depths=tree.depths[places],
        lowest_depths=tree.depths[places] * (not is_signs),
        kinds=np.where(is_first, kinds[places], NOTHING),
        n_planes=np.full(len(places), n_planes),
        addends=lifts - np.array(excess)[places],
        counts=times.sum(axis=1)[places] * is_first,
        literals=np.repeat(literals, times.ravel()).astype(np.uint32),
    )


class _Tree(NamedTuple):
    """Units in depth-first order, each with its parent's place, its depth, and -1 if it is upside down."""

    units: np.ndarray
    parents: np.ndarray
    depths: np.ndarray
    signs: np.ndarray


def _closest_tree(weights: np.ndarray) -> _Tree:
    """By Prim's method from unit 0. Importing SciPy's would take longer than most whole jobs."""
    floats = weights.astype(np.float32)
    sizes = np.abs(floats)
    products = floats @ floats.T
    fan_ins = sizes.sum(axis=1)
    distances = fan_ins + fan_ins[:, None] - sizes @ sizes.T - np.abs(products)
    children: list[list[int]] = [[] for _ in weights]
    closest = np.zeros(len(weights), np.int64)  # per unit: the one in the tree that is most like it
    best = np.full(len(weights), np.inf, np.float32)
    unit = 0
    for _ in range(len(weights) - 1):
        distances[:, unit] = best[unit] = np.inf
        closest[distances[unit] < best] = unit
        np.minimum(best, distances[unit], out=best)
        unit = int(best.argmin())
        children[closest[unit]].append(unit)

    visits: list[tuple[int, int, int, int]] = []
    waiting = [(0, 0, 0, 1)]
    while waiting:
        unit, _, depth, sign = visit = waiting.pop()
        waiting += [
            (child, len(visits), depth + 1, -sign if products[unit, child] < 0 else sign) for child in children[unit]
        ]
        visits.append(visit)
    return _Tree(*np.array(visits).T)
