"""A layer for a forward pass on coalitions, with kernels for what NumPy and BLAS are slow at there.

NumPy takes two passes over the sums for each step of a unit. And BLAS multiplies by every input, though from one
coalition to the next most keep their values.
"""

from functools import cached_property

import numpy as np

from shapcircuits.network.filter_bank import NO_INPUT
from shapcircuits.network.shared_layer import SharedLayer
from shapcircuits.runtime.jit import kernel

_STEPS_AT_ONCE = 4
_MOST_FOLLOWED_STEPS = 2**14  # Of all units, whose thresholds should stay in the first-level cache.
_SHORT = np.iinfo(np.int16).max


class CountingLayer(SharedLayer):
    @property
    def can_follow(self) -> bool:
        """Whether `follow` is worth using."""
        return self.least_sums.shape[0] * self.n_units <= _MOST_FOLLOWED_STEPS

    def levels(self, given: np.ndarray) -> np.ndarray:
        if self._short_weights is None:
            return super().levels(given)
        return self.follow(self._short_weights, self.units.bank.as_inputs(given, np.int16))

    def signed(self, by_cell: np.ndarray) -> np.ndarray:
        """Columns of the bank's sums, as rows of the units' own."""
        units = self.units
        return np.ascontiguousarray(by_cell[units.cells].T * units.signs[units.kinds].astype(by_cell.dtype))

    def follow(self, weights: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """The levels where the units' sums are `inputs @ weights`. All partial sums must be exact in that type."""
        dtype = weights.dtype
        least = self._short_least if dtype == np.int16 else self._least_by_unit
        levels = np.empty((len(inputs), self.n_units), np.uint8)
        scratch = np.zeros(self.n_units, dtype), np.zeros(len(weights), dtype), np.empty(len(weights) + 1, np.uint32)
        _follow(np.ascontiguousarray(inputs, dtype), weights, least, *scratch, levels)
        return levels

    @cached_property
    def _short_weights(self) -> np.ndarray | None:
        """The weights by input and unit, if the layer is dense and 16 bits hold its sums. Longer ones lose to BLAS."""
        bank = self.units.bank
        if self.numeric or len(bank.patches) > 1 or self.largest_score >= _SHORT or not self.can_follow:
            return None
        weights = np.zeros((bank.channels, 1 + (self.n_inputs if bank.reads is None else len(bank.reads))), np.int16)
        np.add.at(weights.T, bank.patches[0], bank.filters[bank.variants[0]].T.astype(np.int16))
        return self.signed(weights[:, :NO_INPUT])

    @cached_property
    def _least_by_unit(self) -> np.ndarray:
        return np.ascontiguousarray(self._least[:, self.units.kinds])

    @cached_property
    def _short_least(self) -> np.ndarray:
        return np.minimum(self._least_by_unit, _SHORT).astype(np.int16)

    def levels_at(self, sums: np.ndarray) -> np.ndarray:
        units = self.units
        levels = np.empty((self.n_units, sums.shape[1]), np.uint8)
        signs = units.signs.astype(sums.dtype)
        _count(np.ascontiguousarray(sums), units.cells, units.kinds, units.steps, signs, self._least, levels)
        return levels

    @cached_property
    def _least(self) -> np.ndarray:
        """`least_sums`, for a whole number of times `_STEPS_AT_ONCE`."""
        more = -len(self.least_sums) % _STEPS_AT_ONCE
        return np.pad(self.least_sums, [(0, more), (0, 0)], constant_values=np.inf).astype(self.precision)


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


@kernel
def _follow(
    inputs: np.ndarray,
    weights: np.ndarray,
    least: np.ndarray,
    sums: np.ndarray,
    before: np.ndarray,
    changed: np.ndarray,
    levels: np.ndarray,
) -> None:
    # sums[r] = sums[r - 1] + the sum of (inputs[r, i] - inputs[r - 1, i]) * weights[i], over the inputs that change.
    # levels[r, u] = how many steps j have sums[r][u] >= least[j, u].
    for row in range(len(inputs)):
        own = inputs[row]
        count = np.uint64(0)
        for index in range(len(own)):  # Each is written, and kept only by moving on: a branch would be hard to predict.
            changed[count] = index
            count += np.uint64(own[index] != before[index])
        for index in changed[:count]:
            change = sums.dtype.type(own[index] - before[index])
            before[index] = own[index]
            added = weights[index]
            for unit in range(len(sums)):
                sums[unit] += change * added[unit]
        own_levels = levels[row]
        own_levels[:] = 0
        for step in range(0, len(least), _STEPS_AT_ONCE):
            first = least[step]
            second = least[step + 1]
            third = least[step + 2]
            fourth = least[step + 3]
            for unit in range(len(sums)):
                passed = np.uint8(sums[unit] >= first[unit]) + np.uint8(sums[unit] >= second[unit])
                passed += np.uint8(sums[unit] >= third[unit]) + np.uint8(sums[unit] >= fourth[unit])
                own_levels[unit] += np.uint8(passed)
