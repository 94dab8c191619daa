"""Many items that take few values, as a convolution's units do: each value is kept, and computed with, once."""

from __future__ import annotations

from fractions import Fraction
from typing import NamedTuple

import numpy as np

from shapcircuits.network.rationals import rationals


class Palette(NamedTuple):
    """Item i is the fraction `values[indices[i]]`."""

    values: np.ndarray
    indices: np.ndarray

    @classmethod
    def of(cls, array: np.ndarray) -> Palette:
        """Finite numbers, with each distinct one listed once. The indices have the array's shape."""
        if array.dtype != object:
            distinct, indices = np.unique(array, return_inverse=True)
            return cls(values=rationals(distinct, "numbers"), indices=indices.reshape(array.shape))
        index_of: dict[Fraction, int] = {}
        places = [index_of.setdefault(value, len(index_of)) for value in rationals(array, "numbers").flat]
        return cls(values=np.array(list(index_of), object), indices=np.array(places, np.intp).reshape(array.shape))

    @classmethod
    def same(cls, value: Fraction | int, count: int) -> Palette:
        """`count` items of one value."""
        return cls(values=np.array([Fraction(value)], object), indices=np.zeros(count, np.intp))

    def at(self, positions: np.ndarray) -> Palette:
        """The items at these positions."""
        return Palette(self.values, self.indices[positions])

    def values_at(self, positions: np.ndarray) -> np.ndarray:
        """The items at these positions, written out as fractions."""
        return self.values[self.indices[positions]]

    def negated(self) -> Palette:
        return Palette(-self.values, self.indices)


class Groups(NamedTuple):
    """Equal items in one group: item i is in group `group_of[i]`, and `examples` holds one item of each group."""

    examples: np.ndarray
    group_of: np.ndarray


def grouped_by(*keys: np.ndarray) -> Groups:
    """Items grouped by up to three keys, each an array of indices with one for every item."""
    # The keys become the digits of one number. More than three could overflow it.
    combined = np.zeros(len(keys[0]), np.int64)
    for key in keys:
        combined = combined * (int(key.max()) + 1) + key
    return _grouped(combined)


def grouped_rows(rows: np.ndarray) -> Groups:
    """The rows of a matrix of short integers, grouped. As strings of bytes they sort far quicker than by columns."""
    packed = np.ascontiguousarray(rows, np.int32)
    strings = packed.view(f"V{packed.itemsize * packed.shape[1]}").ravel()
    return _grouped(strings)


def _grouped(keys: np.ndarray) -> Groups:
    _, examples, group_of = np.unique(keys, return_index=True, return_inverse=True)
    return Groups(examples=examples, group_of=group_of)
