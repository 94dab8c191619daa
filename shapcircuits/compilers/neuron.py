"""One threshold unit as a decision diagram, in pseudo-polynomial time (Shi et al. 2020, Theorem 2)."""

import math
from collections.abc import Callable, Sequence

import numpy as np

_FEW_SUMS = 64

_Watch = Callable[[int, int], None]


def neuron_tables(steps: Sequence[np.ndarray], bias: int, watch: _Watch) -> list[np.ndarray]:
    """Top-down tables for "bias + the sum of steps[i][level of input i] >= 0".

    Entry (node, level) of a table is a row of the next one; the last table's entries are 1 where the unit fires.
    A node is the sum that the remaining inputs still have to reach. Near the bottom it is raised to the next sum that
    they can reach, which keeps real weights to about 2^(n/2) nodes. `watch(inputs done, width)` may raise to stop.
    """
    if not len(steps):
        return []
    # The least and the most that the last k inputs can add, for each k.
    lows = [0]
    highs = [0]
    for step in reversed(steps):
        lows.append(lows[-1] + int(step.min()))
        highs.append(highs[-1] + int(step.max()))
    reachable = _reachable_sums(steps, watch)

    # The need after an input is the need before it, less its step. All needs that are surely met are one, the lowest
    # sum, and so are all that cannot be met: the highest sum plus 1.
    first_need = min(max(-bias, lows[-1]), highs[-1] + 1)
    needs = np.array([first_need], steps[0].dtype)
    tables = []
    for done, step in enumerate(steps):
        watch(done, len(needs) * len(step))
        left = len(steps) - done - 1
        out_of_reach = highs[left] + 1
        after = np.minimum(np.maximum(needs - step[:, None], lows[left]), out_of_reach)
        if left < len(reachable):
            distinct_needs = np.append(reachable[left], out_of_reach)
            after = distinct_needs[np.searchsorted(reachable[left], after)]
        needs, table = _merged(after)
        if not left:
            table = after == 0  # The unit fires where nothing more is needed.
        tables.append(np.ascontiguousarray(table.T, np.int32))
    return tables


def _reachable_sums(steps: Sequence[np.ndarray], watch: _Watch) -> list[np.ndarray]:
    """The sorted sums that the last 0, 1, 2, ... inputs can reach, for as long as knowing them merges many nodes."""
    reachable = [np.zeros(1, steps[0].dtype)]
    n_prefixes = math.prod(map(len, steps))
    for step in reversed(steps[1:]):
        n_prefixes //= len(step)
        sums = reachable[-1]
        if len(sums) > n_prefixes:
            break
        # Once the sums fill their range, clamping alone merges as much.
        if len(sums) > _FEW_SUMS and 2 * len(sums) > sums[-1] - sums[0]:
            break
        watch(0, len(sums) * len(step))
        longer_sums = _merged(step[:, None] + sums)[0]
        reachable.append(longer_sums)
    return reachable


def _merged(runs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values of sorted rows, and each entry's place among them."""
    # Asking for the index makes NumPy sort by merging, which takes linear time here.
    values, _, places = np.unique(runs, return_index=True, return_inverse=True)
    return values, places.reshape(runs.shape)
