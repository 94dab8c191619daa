"""Plain evaluation on many inputs at once: on all of a small space, on a sample, or on one input to confirm it."""

import operator
from collections.abc import Iterable, Iterator
from functools import reduce

import numpy as np

from shapcircuits.checking.claim import Claim
from shapcircuits.checking.logic import GateQuestion, Logic, roots
from shapcircuits.circuit.gates import Gates, pack
from shapcircuits.features.regions import Region
from shapcircuits.runtime.budget import Meter
from shapcircuits.runtime.progress import progress

# The size of a block of rows.
_BLOCK_BITS = 2**32  # gates times rows
_BLOCK_CELLS = 2**23  # features times rows
_MOST_ROWS = 2**16
_LEAST_ROWS = 64


class TruthTables(Logic):
    """A function as its truth on some rows of levels: bit i is row i."""

    def __init__(self, levels: np.ndarray) -> None:
        self._levels = levels
        self._all = (1 << len(levels)) - 1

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
    classes = claim.classes(levels)
    values = roots(claim.gates, TruthTables(levels), meter)
    return {root: values[root] ^ pack(classes == wanted) for root, wanted in enumerate(claim.wanted)}


def find_difference(claim: Claim, blocks: Iterable[np.ndarray], meter: Meter) -> np.ndarray | None:
    """The first row of the blocks at which a root disagrees with the network, if any."""
    return _first((levels, differences(claim, levels, meter)) for levels in blocks)


def find_fault(question: GateQuestion, blocks: Iterable[np.ndarray], meter: Meter) -> np.ndarray | None:
    """The first row of the blocks at which some gate is at fault, if any."""
    return _first((levels, question(TruthTables(levels), meter)) for levels in blocks)


def _first(results: Iterable[tuple[np.ndarray, dict[int, int]]]) -> np.ndarray | None:
    for levels, faults in results:
        rows = reduce(operator.or_, faults.values(), 0)
        if rows:
            lowest_bit = rows & -rows
            return levels[lowest_bit.bit_length() - 1]
    return None


def every_input(gates: Gates, region: Region) -> Iterator[np.ndarray]:
    """The region's inputs, in blocks so small that a truth value for every gate and row fits in memory."""
    total = region.size(gates.sizes)
    fitting = min(_BLOCK_BITS // len(gates), _BLOCK_CELLS // len(gates.sizes), _MOST_ROWS)
    block = max(fitting, _LEAST_ROWS)
    ways = _ways(region, gates.sizes.tolist())
    with progress("Trying every input", total) as update:
        for start in range(0, total, block):
            update(start)
            yield _inputs_at(np.arange(start, min(start + block, total)), region, ways)


def change_cost(region: Region) -> int:
    """What one change takes from those to spare: 1 in a ball, and 0 where changes are not counted."""
    return int(region.radius is not None)


def _ways(region: Region, sizes: list[int]) -> np.ndarray:
    """ways[i, c]: how many settings the free features from the i-th on have, with c changes to spare.

    ways[i, c] = ways[i + 1, c] + (size - 1) * ways[i + 1, c - cost]. An extra last column of zeros serves as c = -1.
    """
    cost = change_cost(region)
    spares = np.arange((region.radius or 0) + 1)
    ways = np.zeros((len(region.free) + 1, len(spares) + 1), np.int64)
    ways[-1, :-1] = 1
    for index, feature in reversed(list(enumerate(region.free))):
        after = ways[index + 1]
        ways[index, :-1] = after[spares] + (sizes[feature] - 1) * after[spares - cost]
    return ways


def _inputs_at(ranks: np.ndarray, region: Region, ways: np.ndarray) -> np.ndarray:
    """The region's inputs with these ranks, which it overwrites.

    At each free feature, the inputs that keep the centre's level rank first, and then those of each other level.
    """
    cost = change_cost(region)
    levels = _centres(region, len(ranks))
    spare = np.full(len(ranks), region.radius or 0)
    for feature, after in zip(region.free, ways[1:], strict=True):
        moved = np.flatnonzero(ranks >= after[spare])
        n_keeping = after[spare[moved]]
        n_a_level = after[spare[moved] - cost]
        other, ranks[moved] = np.divmod(ranks[moved] - n_keeping, n_a_level)
        levels[moved, feature] = other + (other >= region.centre[feature])  # The centre's own level is skipped.
        spare[moved] -= cost
    return levels


def sample(sizes: np.ndarray, region: Region, count: int) -> np.ndarray:
    """Inputs of the region, the same on every call."""
    rng = np.random.default_rng(0)
    free = list(region.free)
    drawn = rng.integers(sizes[free], size=(count, len(free)))
    # Each row takes its drawn levels in as many features as the radius allows, chosen at random.
    first_few = np.arange(len(free)) < (region.radius or len(free))
    may_change = rng.permuted(np.tile(first_few, (count, 1)), axis=1)
    levels = _centres(region, count)
    levels[:, free] = np.where(may_change, drawn, levels[:, free])
    return levels


def _centres(region: Region, count: int) -> np.ndarray:
    """Copies of the centre, stored by column, as leaves read them."""
    centre = np.array(region.centre, np.uint8)
    return np.asfortranarray(np.tile(centre, (count, 1)))
