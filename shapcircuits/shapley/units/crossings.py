"""The closed form for a unit whose weights have one size, against one background row.

Of the features that differ, `ups` raise the sum by one and `downs` lower it by one, and the unit fires from `need` up.
A random order of them is a lattice path. An up-feature gains 1 each time it takes the path from need - 1 to need, so
together they get the mean number of such crossings. By reflection, for need >= 1, the paths with at least m crossings
number C(n, max(ups, downs + need) + m - 1) of the C(n, ups). Summed over m, that is one binomial tail.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from shapcircuits.runtime.jit import kernel

_MOST_TABLED = 1023  # 2^n must be a float.
_NEGLIGIBLE = 1e-18


class Pascal(NamedTuple):
    ways: np.ndarray  # C(n, i)
    tails: np.ndarray  # the sum of C(n, j) over j >= i, up to i = n + 1


class Cases(NamedTuple):
    """What `totals` takes and gives, for each of some units. The counts are floats, which AVX2 can also divide by."""

    ups: np.ndarray
    downs: np.ndarray
    needs: np.ndarray
    rising: np.ndarray
    falling: np.ndarray
    tail_places: np.ndarray  # room for flat indices into the table
    way_places: np.ndarray

    @classmethod
    def blank(cls, n_units: int) -> "Cases":
        return cls(*np.zeros((5, n_units)), *np.zeros((2, n_units), np.int32))


def pascal(most: int) -> Pascal:
    """Tables for up to `most` differing features, or as far as floats reach. Few sizes are made, and all are kept."""
    return _pascal(min(2 ** most.bit_length() - 1, _MOST_TABLED))


@cache
def _pascal(most: int) -> Pascal:
    ways = np.zeros((most + 1, most + 2))
    ways[:, 0] = 1
    for count in range(1, most + 1):
        ways[count, 1:] = ways[count - 1, 1:] + ways[count - 1, :-1]
    return Pascal(ways, np.ascontiguousarray(np.cumsum(ways[:, ::-1], axis=1)[:, ::-1]))


@kernel
def totals(table: Pascal, ups: int, downs: int, need: int, banzhaf: bool) -> tuple[float, float]:
    """The sum of the up-features' values, and that of the down-features'."""
    if banzhaf:
        if need > ups or need <= -downs:
            return 0.0, 0.0
        # A feature counts where the others' sum is just short. Vandermonde's identity gives the ways to that.
        chance = _even_chance(table, ups + downs - 1, downs + need - 1)
        return ups * chance, -downs * chance
    towards, first = _tail_of(ups, downs, need)
    return _shared_out(_crossings(table, ups + downs, towards, first), ups, downs, need)


@kernel
def fill_totals(table: Pascal, cases: Cases, banzhaf: bool) -> None:
    """`totals` for each case. Where the table has them all, just the look-ups are left to a loop that is no SIMD."""
    units = range(len(cases.ups))
    n_untabled = 0
    for unit in units:
        n_untabled += cases.ups[unit] + cases.downs[unit] >= len(table.ways)
    if banzhaf or n_untabled:
        for unit in units:
            case = int(cases.ups[unit]), int(cases.downs[unit]), int(cases.needs[unit])
            cases.rising[unit], cases.falling[unit] = totals(table, *case, banzhaf)
        return
    for unit in units:
        towards, first = _tail_of(cases.ups[unit], cases.downs[unit], cases.needs[unit])
        line = (cases.ups[unit] + cases.downs[unit]) * table.ways.shape[1]
        cases.tail_places[unit] = line + first
        cases.way_places[unit] = line + towards
    tails = table.tails.flat
    ways = table.ways.flat
    for unit in units:
        cases.rising[unit] = tails[np.uint32(cases.tail_places[unit])] / ways[np.uint32(cases.way_places[unit])]
    for unit in units:
        rising, falling = _shared_out(cases.rising[unit], cases.ups[unit], cases.downs[unit], cases.needs[unit])
        cases.rising[unit] = rising
        cases.falling[unit] = falling


@kernel
def _tail_of(ups: int, downs: int, need: int) -> tuple[int, int]:
    # The steps towards the threshold, and the first term of the tail. A unit that starts out firing has the same
    # paths, upside down. No branch asks which, as it would be a coin toss.
    count = ups + downs
    towards = ups + (need <= 0) * (downs - ups)
    distance = max(need, 1 - need)
    return towards, min(max(towards, count - towards + distance), count + 1)


@kernel
def _shared_out(crossings: float, ups: int, downs: int, need: int) -> tuple[float, float]:
    # Each crossing is followed by a return, except the last where the path ends across the threshold.
    turns_on = (need > 0) & (ups - downs >= need)
    turns_off = (need <= 0) & (ups - downs < need)
    return crossings - turns_off, turns_on - crossings


@kernel
def _crossings(table: Pascal, count: int, ups: int, first: int) -> float:
    if count < len(table.ways):
        return table.tails[np.uint64(count), np.uint64(first)] / table.ways[np.uint64(count), np.uint64(ups)]
    if first > count:
        return 0.0
    # `first` is past the middle, so the terms fall, and fast.
    term = math.exp(_log_ways(count, first) - _log_ways(count, ups))
    tail = 0.0
    while term > _NEGLIGIBLE * tail:
        tail += term
        term *= (count - first) / (first + 1)
        first += 1
    return tail


@kernel
def _even_chance(table: Pascal, count: int, heads: int) -> float:
    """The chance of so many heads in `count` tosses of a fair coin."""
    if count < len(table.ways):
        return table.ways[count, heads] / table.tails[count, 0]
    return math.exp(_log_ways(count, heads) - count * math.log(2))


@kernel
def _log_ways(count: int, chosen: int) -> float:
    return math.lgamma(count + 1) - math.lgamma(chosen + 1) - math.lgamma(count - chosen + 1)


@kernel
def uniform_totals(table: Pascal, cases: np.ndarray, banzhaf: bool, chances: np.ndarray, out: np.ndarray) -> None:
    """`totals` against a uniform background row, for each case of (high, low, need).

    The explained row has `high` features at the level that raises the sum and `low` at the other, and the unit fires
    from `need` high ones up. Each feature differs from the background's by the toss of a coin.
    """
    for case in range(len(cases)):
        high = cases[case, 0]
        low = cases[case, 1]
        need = cases[case, 2]
        fewest = low  # Fewer downs than this, or as near to all, are too rare to count.
        for downs in range(low, -1, -1):
            chances[downs] = _even_chance(table, low, downs)
            if chances[downs] > _NEGLIGIBLE:
                fewest = downs
        rising = falling = 0.0
        for ups in range(high + 1):
            chance = _even_chance(table, high, ups)
            if chance > _NEGLIGIBLE:
                for downs in range(fewest, low - fewest + 1):
                    up, down = totals(table, ups, downs, need - (high - ups + downs), banzhaf)
                    rising += chance * chances[downs] * up
                    falling += chance * chances[downs] * down
        out[case, 0] = rising
        out[case, 1] = falling
