"""Plain evaluation on many inputs at once: on all of a small space, on a sample, or on one input to confirm it."""

import operator
from collections.abc import Iterable, Iterator
from functools import reduce

import numpy as np

from shapcircuits.checking.claim import Claim
from shapcircuits.checking.logic import Logic, Question, roots
from shapcircuits.circuit.gates import Gates, pack
from shapcircuits.features.regions import Region
from shapcircuits.runtime.budget import Meter
from shapcircuits.runtime.progress import progress

_BLOCK_BITS, _BLOCK_CELLS = 2**32, 2**23


class Columns(Logic):
    """A function as its truth on some rows of levels: bit i is row i."""

    def __init__(self, levels: np.ndarray) -> None:
        self._levels, self._all = levels, (1 << len(levels)) - 1

    def leaf(self, variable: int, level: int) -> int:
        return pack(self._levels[:, variable] == level)

    def negate(self, value: int) -> int:
        return self._all ^ value

    def conjoin(self, values: list[int]) -> int:
        return reduce(operator.and_, values) if values else self._all

    def disjoin(self, values: list[int]) -> int:
        return reduce(operator.or_, values) if values else 0


def differences(claim: Claim, levels: np.ndarray, meter: Meter) -> dict[int, int]:
    """For each root, by position, the rows at which it disagrees with the network."""
    classes, values = claim.classes(levels), roots(claim.gates, Columns(levels), meter)
    return {root: values[root] ^ pack(classes == wanted) for root, wanted in enumerate(claim.wanted)}


def find_difference(claim: Claim, blocks: Iterable[np.ndarray], meter: Meter) -> np.ndarray | None:
    return _first((levels, differences(claim, levels, meter)) for levels in blocks)


def find_fault(question: Question, blocks: Iterable[np.ndarray], meter: Meter) -> np.ndarray | None:
    return _first((levels, question(Columns(levels), meter)) for levels in blocks)


def _first(results: Iterable[tuple[np.ndarray, dict[int, int]]]) -> np.ndarray | None:
    for levels, faults in results:
        if rows := reduce(operator.or_, faults.values(), 0):
            return levels[(rows & -rows).bit_length() - 1]
    return None


def every_input(gates: Gates, region: Region) -> Iterator[np.ndarray]:
    """The region's inputs, in blocks so small that a truth value for every gate and row fits in memory."""
    total = region.size(gates.sizes)
    step = max(min(_BLOCK_BITS // len(gates), _BLOCK_CELLS // len(gates.sizes), 2**16), 64)
    cost, sizes = int(region.radius is not None), gates.sizes.tolist()
    # ways[i][c]: how many settings the free features from the i-th on have, with c changes to spare. The last is 0.
    ways = np.zeros((len(region.free) + 1, (region.radius or 0) + 2), np.int64)
    ways[-1, :-1], spares = 1, np.arange(ways.shape[1] - 1)
    for index, feature in reversed(list(enumerate(region.free))):
        ways[index, :-1] = ways[index + 1, spares] + (sizes[feature] - 1) * ways[index + 1, spares - cost]
    with progress("Trying every input", total) as update:
        for start in range(0, total, step):
            update(start)
            rank = np.arange(start, min(start + step, total))
            levels, spare = _centres(region, len(rank)), np.full(len(rank), region.radius or 0)
            for feature, after in zip(region.free, ways[1:], strict=True):
                moved = np.flatnonzero(rank >= after[spare])
                other, rank[moved] = np.divmod(rank[moved] - after[spare[moved]], after[spare[moved] - cost])
                levels[moved, feature] = other + (other >= region.centre[feature])
                spare[moved] -= cost
            yield levels


def sample(sizes: np.ndarray, region: Region, count: int) -> np.ndarray:
    """Inputs of the region, the same on every call."""
    rng, free, levels = np.random.default_rng(0), list(region.free), _centres(region, count)
    drawn = rng.integers(sizes[free], size=(count, len(free)))
    may_change = rng.permuted(np.tile(np.arange(len(free)) < (region.radius or len(free)), (count, 1)), axis=1)
    levels[:, free] = np.where(may_change, drawn, levels[:, free])
    return levels


def _centres(region: Region, count: int) -> np.ndarray:
    return np.asfortranarray(np.tile(np.array(region.centre, np.uint8), (count, 1)))
