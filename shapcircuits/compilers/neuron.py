"""One threshold unit as a decision diagram, in pseudo-polynomial time (Shi et al. 2020, Theorem 2)."""

import math
from collections.abc import Callable, Sequence

import numpy as np


def neuron_tables(steps: Sequence[np.ndarray], bias: int, watch: Callable[[int, int], None]) -> list[np.ndarray]:
    """Top-down tables for "bias + the sum of steps[i][level of input i] >= 0".

    Entry (node, level) of a table is a row of the next one; the last table's entries are 1 where the unit fires.
    A node is the sum that the remaining inputs still have to reach. Near the bottom it is raised to the next sum that
    they can reach, which keeps real weights to about 2^(n/2) nodes. `watch(inputs done, width)` may raise to stop.
    """
    if not len(steps):
        return []
    lows, highs = [0], [0]
    for step in reversed(steps):
        lows.append(lows[-1] + int(step.min()))
        highs.append(highs[-1] + int(step.max()))
    reachable = [np.zeros(1, steps[0].dtype)]
    prefixes = math.prod(map(len, steps))
    for step in reversed(steps[1:]):
        prefixes //= len(step)
        # Once the sums fill their range, clamping alone merges as much.
        if len(reachable[-1]) > prefixes or (
            len(reachable[-1]) > 64 and 2 * len(reachable[-1]) > np.ptp(reachable[-1])
        ):
            break
        watch(0, len(reachable[-1]) * len(step))
        reachable.append(_merged(step[:, None] + reachable[-1])[0])
    needs, tables = np.array([min(max(-bias, lows[-1]), highs[-1] + 1)], steps[0].dtype), []
    for done, step in enumerate(steps):
        watch(done, len(needs) * len(step))
        left = len(steps) - done - 1
        after = np.minimum(np.maximum(needs - step[:, None], lows[left]), highs[left] + 1)
        if left < len(reachable):
            after = np.append(reachable[left], highs[left] + 1)[np.searchsorted(reachable[left], after)]
        needs, table = _merged(after)
        tables.append(np.ascontiguousarray((table if left else after == 0).T, np.int32))
    return tables


def _merged(runs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values of sorted rows, and each entry's place among them."""
    # Asking for the index makes NumPy sort by merging, which takes linear time here.
    values, _, places = np.unique(runs, return_index=True, return_inverse=True)
    return values, places.reshape(runs.shape)
