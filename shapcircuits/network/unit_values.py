"""What a layer reads from units that take more than two values.

A unit with k steps is k threshold units on one sum, so it gives k bits, of which the first few are on. How many is its
*level*. A weight on the unit's value is a weight on each of those bits, times the rise of that step. Circuits and
queries get those bits. A forward pass gets the values, and so never writes the weights out.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from shapcircuits.aliases import Json
from shapcircuits.errors import InputError
from shapcircuits.network.layer import check_length, integer_matrix, narrowest
from shapcircuits.network.packing import pack, unpack

MAX_STEPS = 255  # Of one unit, so that a byte holds its level.


@dataclass(frozen=True, eq=False)
class UnitValues:
    """Value v is the sum of `rises[kinds[v], j]`, in integers, over the steps j that unit `units[v]` has passed.

    Unit u has `steps[u]` steps, and its bits follow those of the unit before.
    """

    steps: np.ndarray
    units: np.ndarray
    kinds: np.ndarray
    rises: np.ndarray

    def __len__(self) -> int:
        return len(self.units)

    @property
    def most_steps(self) -> int:
        return self.rises.shape[1]

    @cached_property
    def reach(self) -> int:
        """The largest sum of the sizes of a value's rises."""
        return max(int(np.abs(self.rises).sum(axis=1).max()), 1)

    @cached_property
    def tables(self) -> np.ndarray:
        """For each kind, the value at each level."""
        return np.cumsum(np.insert(self.rises, 0, 0, axis=1), axis=1)

    @cached_property
    def _starts(self) -> np.ndarray:
        return np.cumsum(self.steps) - self.steps

    @cached_property
    def _has_step(self) -> np.ndarray:
        """For each value and each column of `rises`, whether its unit has such a step."""
        return np.arange(self.most_steps) < self.steps[self.units, None]

    @cached_property
    def _are_levels(self) -> bool:
        """Whether every step rises by 1, as those of most quantizers do."""
        return bool((self.rises == 1)[self.kinds][self._has_step].all())

    @cached_property
    def _are_in_order(self) -> bool:
        return np.array_equal(self.units, np.arange(len(self.steps)))

    def levels_of(self, bits: np.ndarray) -> np.ndarray:
        """The units' levels, for rows of their bits."""
        return np.add.reduceat(bits, self._starts, axis=1, dtype=np.uint8)

    def at(self, levels: np.ndarray, dtype: type) -> np.ndarray:
        """The values, for rows of the units' levels."""
        if not self._are_in_order:
            levels = levels.T[self.units].T
        if self._are_levels:
            return levels.astype(dtype)
        first_entries = self.kinds * self.tables.shape[1]
        return self.tables.astype(dtype).take(levels.T + first_entries[:, None]).T

    def bits_of(self, values: np.ndarray) -> np.ndarray:
        """The bits behind rows of value numbers. A unit with few steps repeats its last bit."""
        units = self.units[values][..., None]
        bits = self._starts[units] + np.minimum(np.arange(self.most_steps), self.steps[units] - 1)
        return bits.reshape(*values.shape[:-1], -1).astype(np.int32)

    def weights_on_bits(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The weights on `bits_of(values)` that come to these weights on the values."""
        rises = self.rises.astype(weights.dtype)[self.kinds[values]] * self._has_step[values]
        return (weights[..., None] * rises).reshape(*values.shape[:-1], -1)

    def to_dict(self) -> dict[str, Json]:
        indices = {"steps": pack(self.steps), "units": pack(self.units), "kinds": pack(self.kinds)}
        return indices | {"rises": self.rises.tolist()}

    @classmethod
    def from_dict(cls, document: Json, n_bits: int) -> UnitValues:
        rises = narrowest(integer_matrix(document, "rises"))
        steps = unpack(document, "steps", axes=1, within=range(1, min(rises.shape[1], MAX_STEPS) + 1))
        units = unpack(document, "units", axes=1, within=range(len(steps)))
        kinds = unpack(document, "kinds", axes=1, within=range(len(rises)))
        if steps.sum() != n_bits or len(units) != len(kinds) or steps.max() != rises.shape[1]:
            raise InputError(f"the values that it reads do not fit its {n_bits} inputs")
        values = cls(steps=steps, units=units, kinds=kinds, rises=rises)
        check_length(values.reach.bit_length())
        return values
