"""A few-bit layer whose steps a kernel counts. NumPy takes two passes over the sums for each step."""

from functools import cached_property

import numpy as np

from shapcircuits.network.shared_layer import SharedLayer
from shapcircuits.runtime.jit import kernel

_STEPS_AT_ONCE = 4


class CountingLayer(SharedLayer):
    def levels_at(self, sums: np.ndarray) -> np.ndarray:
        units = self.units
        levels = np.empty((self.n_units, sums.shape[1]), np.uint8)
        signs = units.signs.astype(sums.dtype)
        _count(np.ascontiguousarray(sums), units.cells, units.kinds, units.steps, signs, self._least, levels)
        return levels

    @cached_property
    def _least(self) -> np.ndarray:
        return np.pad(self.least_sums, [(0, _STEPS_AT_ONCE), (0, 0)], constant_values=np.inf).astype(self.precision)


@kernel
def _count(
    sums: np.ndarray,
    cells: np.ndarray,
    kinds: np.ndarray,
    steps: np.ndarray,
    signs: np.ndarray,
    least: np.ndarray,
    levels: np.ndarray,
) -> None:
    # levels[u, r] = how many steps j have signs[k] * sums[cells[u], r] >= least[j, k], for the unit's kind k.
    for unit in range(len(cells)):
        kind = kinds[unit]
        sign = signs[kind]
        own_sums = sums[cells[unit]]
        own_levels = levels[unit]
        own_levels[:] = 0
        for step in range(0, steps[kind], _STEPS_AT_ONCE):
            first = least[step, kind]
            second = least[step + 1, kind]
            third = least[step + 2, kind]
            fourth = least[step + 3, kind]
            n_past = 0
            for row in range(len(own_sums)):
                signed = sign * own_sums[row]
                passed = np.int32(signed >= first) + np.int32(signed >= second)
                passed += np.int32(signed >= third) + np.int32(signed >= fourth)
                own_levels[row] += np.uint8(passed)
                n_past |= signed >= fourth
            if not n_past:  # No sum gets further.
                break
