"""A shorter way to the units that weigh every node of the layer before by -1 or +1: each from a unit like it.

Such a unit counts the true ones among n literals. Let another differ from it in d signs, and let R be the count of the
other's own d literals there. The first has just those negated, so

    the other's sum = the first's sum + 2 R - d.

A unit may also count the negations of all its literals, and be read upside down, so d is at most n / 2. The units are
joined in a tree with the least total of d. In trained networks d is then about n / 5, and in random ones n / 3.

The kernel adds only the 2 R, modulo 2^k, where 2^(k - 1) > n. The d's along a unit's path and its threshold are
constants, so they go into one `addend`: the unit fires where its running sum plus that has the top bit set.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from shapcircuits.shapley.coalitions.adders import FEWEST_LINK_PLANES, GROUP

MOST_LINKED = 256  # The units of one tree. Finding it takes time in their square.


class Link(NamedTuple):
    """One unit's step from its parent."""

    node: int
    depth: int  # 0 for a root
    literals: np.ndarray  # those that differ from the parent's, or all of a root's
    n_planes: int
    addend: int


class Chains(NamedTuple):
    """Links as the kernel takes them: a place for each later unit. A tree fills those of its units, parents first."""

    nodes: np.ndarray  # the node that the link sets
    depths: np.ndarray  # its parent is the latest link that is one less deep
    n_planes: np.ndarray
    addends: np.ndarray
    starts: np.ndarray  # per place, and one more
    literals: np.ndarray  # each link's, filled up with the blank one to a whole GROUP

    @classmethod
    def of(cls, links: dict[int, Link], n_places: int, blank: int) -> "Chains":
        nodes, depths, n_planes, addends, lengths = np.zeros((5, n_places), np.int64)
        listed = [np.zeros(0, np.uint32)]
        for place, link in sorted(links.items()):
            padding = np.full(-len(link.literals) % GROUP, blank, np.uint32)
            listed += [link.literals, padding]
            nodes[place] = link.node
            depths[place] = link.depth
            n_planes[place] = link.n_planes
            addends[place] = link.addend
            lengths[place] = len(link.literals) + len(padding)
        starts = np.append(0, np.cumsum(lengths))
        return cls(nodes, depths, n_planes, addends, starts, np.concatenate(listed))


def links_of(nodes: np.ndarray, literals: np.ndarray, needs: np.ndarray) -> Iterator[Link]:
    """One tree, depth first. Unit u has the node `nodes[u]`, and fires when `needs[u]` of `literals[u]` are true."""
    fan_in = literals.shape[1]
    n_planes = max(fan_in.bit_length() + 1, FEWEST_LINK_PLANES)
    top_bit = 1 << n_planes - 1
    signs = np.where(literals & 1, np.float32(-1), np.float32(1))
    children = _closest_tree(np.abs(signs @ signs.T))
    waiting = [_Visit(unit=0, depth=0, parent_literals=literals[0], parent_excess=0)]
    while waiting:
        unit, depth, parent_literals, parent_excess = waiting.pop()
        is_upside_down = 2 * np.count_nonzero(literals[unit] != parent_literals) > fan_in
        counted = literals[unit] ^ is_upside_down
        differing = counted[counted != parent_literals]
        excess = parent_excess + len(differing)
        # Upside down, the unit fires where the count less (n + 1 - need) is negative: that sets the top bit too.
        lift = needs[unit] - fan_in - 1 if is_upside_down else top_bit - needs[unit]
        yield Link(int(nodes[unit]), depth, differing if depth else counted, n_planes, int(lift) - excess)
        waiting += [_Visit(child, depth + 1, counted, excess) for child in children[unit]]


class _Visit(NamedTuple):
    unit: int
    depth: int
    parent_literals: np.ndarray  # those that the parent counts
    parent_excess: int  # by how much the parent's running sum is above that count


def _closest_tree(likeness: np.ndarray) -> list[list[int]]:
    """Each unit's children, by Prim's method from unit 0. Importing SciPy's would take longer than most whole jobs."""
    children: list[list[int]] = [[] for _ in likeness]
    is_outside = np.arange(len(likeness)) > 0
    closest = np.zeros(len(likeness), np.int64)  # per unit: the one in the tree that is most like it
    best = likeness[0].copy()
    for _ in range(len(likeness) - 1):
        unit = int(np.where(is_outside, best, -1).argmax())
        children[closest[unit]].append(unit)
        is_outside[unit] = False
        is_closer = likeness[unit] > best
        closest[is_closer] = unit
        best[is_closer] = likeness[unit, is_closer]
    return children
