"""Users' numbers as exact fractions. Where many are equal, each value is kept and computed with once."""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction
from numbers import Real
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from shapcircuits.errors import InputError
from shapcircuits.network.layer import check_length

Numbers: TypeAlias = ArrayLike | Fraction | Sequence[Fraction]
"""One real number or a regular array of them. Integers of any length and fractions stay exact."""

_ROOT_BITS = 100
_KEYS_A_NUMBER = 3


def finite_array(values: object, what: str) -> np.ndarray:
    """Finite real numbers, or an error that names the first one that is not."""
    dtype = object if isinstance(values, list | tuple) else None  # NumPy would round a list's long integers to floats.
    try:
        array = np.asarray(values, dtype)
    except (TypeError, ValueError):
        array = np.array(None)  # It is refused below, as all else that is no number.
    if array.dtype.kind in "biuf":
        finite = np.isfinite(array)
    elif array.dtype.kind == "O" and all(isinstance(value, Real | np.bool_) for value in array.flat):
        # Only NaN differs from itself. `math.isfinite` would overflow on a long integer.
        finite = np.array([value == value and abs(value) != math.inf for value in array.flat]).reshape(array.shape)
    else:
        raise InputError(f"the {what} must be a regular array of real numbers")
    if not finite.all():
        index = tuple(np.argwhere(~finite)[0].tolist())
        raise InputError(f"the {what} must be finite, but the entry at {index} is {array[index]} (NaN or infinite)")
    return array


def fitted(values: object, shape: tuple[int, ...], what: str) -> np.ndarray:
    """Finite numbers that broadcast over a shape."""
    array = finite_array(values, what)
    sizes = zip(array.shape[::-1], shape[::-1], strict=False)
    if array.ndim > len(shape) or any(size not in (1, wanted) for size, wanted in sizes):
        raise InputError(f"the {what} of shape {array.shape} does not fit outputs of shape {shape}")
    return array


def per_channel(vector: np.ndarray, axes_after: int) -> np.ndarray:
    """The vector, shaped to broadcast over signals that have so many axes after their channels."""
    return vector.reshape(-1, *[1] * axes_after)


def rationals(values: object, what: str = "numbers") -> np.ndarray:
    """Finite real numbers as an array of the fractions that they are. `what` names them in an error."""
    array = finite_array(values, what)
    plain = (value.item() if isinstance(value, np.generic) else value for value in array.ravel().tolist())
    fractions = [Fraction(*value.as_integer_ratio()) for value in plain]
    return np.array(fractions, object).reshape(array.shape)


def over_one_denominator(values: np.ndarray) -> tuple[np.ndarray, int]:
    """The numerators, and their common denominator."""
    denominator = 1
    for divisor in {value.denominator for value in values}:
        denominator = math.lcm(denominator, divisor)
        check_length(denominator.bit_length())
    numerators = [value.numerator * (denominator // value.denominator) for value in values]
    return np.array(numerators, object), denominator


def whole_rises(values: Sequence[Fraction]) -> tuple[Fraction, list[int]]:
    """The differences of neighbouring values, as a pitch and its multiples in lowest terms. Of equal values, 0."""
    rises, denominator = over_one_denominator(np.diff(np.array(values, object)))
    divisor = math.gcd(*rises)
    return Fraction(divisor, denominator), (rises // (divisor or 1)).tolist()


def inverse_root(square: Fraction) -> Fraction:
    """1 / sqrt(square) to 100 bits, with a power of two below the line unless the root is rational and exact."""
    top = math.isqrt(square.numerator)
    bottom = math.isqrt(square.denominator)
    if Fraction(top, bottom) ** 2 == square:
        return Fraction(bottom, top)
    shift = _ROOT_BITS + max(top.bit_length() - bottom.bit_length(), 0)
    # 2**shift / sqrt(square) is the root of 4**shift / square.
    shifted_inverse = (square.denominator << 2 * shift) // square.numerator
    return Fraction(math.isqrt(shifted_inverse), 1 << shift)


class Palette(NamedTuple):
    """Item i is the fraction `values[indices[i]]`."""

    values: np.ndarray
    indices: np.ndarray

    @classmethod
    def of(cls, array: np.ndarray) -> Palette:
        """Finite numbers, with each distinct one listed once. The indices have the array's shape."""
        if array.dtype != object:
            distinct, indices = np.unique(array, return_inverse=True)
            return cls(values=rationals(distinct), indices=indices.reshape(array.shape))
        index_of: dict[Fraction, int] = {}
        places = [index_of.setdefault(value, len(index_of)) for value in rationals(array).flat]
        return cls(values=np.array(list(index_of), object), indices=np.array(places, np.intp).reshape(array.shape))

    def at(self, positions: np.ndarray) -> Palette:
        """The items at these positions."""
        return Palette(self.values, self.indices[positions])

    def values_at(self, positions: np.ndarray) -> np.ndarray:
        """The items at these positions, written out as fractions."""
        return self.values[self.indices[positions]]


class Groups(NamedTuple):
    """Equal items in one group: item i is in group `group_of[i]`, and `examples` holds one item of each group."""

    examples: np.ndarray
    group_of: np.ndarray


def grouped_by(*keys: np.ndarray) -> Groups:
    """Items grouped by some keys, each an array of indices with one for every item."""
    # The keys become the digits of one number. More than three could overflow it.
    combined = np.zeros(len(keys[0]), np.int64)
    for key in keys[:_KEYS_A_NUMBER]:
        combined = combined * (int(key.max()) + 1) + key
    groups = _grouped(combined)
    return grouped_by(groups.group_of, *keys[_KEYS_A_NUMBER:]) if len(keys) > _KEYS_A_NUMBER else groups


def distinct_combinations(*arrays: np.ndarray) -> tuple[list[tuple[Fraction, ...]], np.ndarray]:
    """The combinations of values in arrays that broadcast together, and which of them is at each place."""
    palettes = [Palette.of(array) for array in arrays]
    indices = np.broadcast_arrays(*(palette.indices for palette in palettes))
    groups = grouped_by(*(index.ravel() for index in indices))
    columns = [palette.values[index.flat[groups.examples]] for palette, index in zip(palettes, indices, strict=True)]
    return list(zip(*columns, strict=True)), groups.group_of.reshape(indices[0].shape)


def grouped_rows(rows: np.ndarray) -> Groups:
    """The rows of a matrix of short integers, grouped. As strings of bytes they sort far quicker than by columns."""
    packed = np.ascontiguousarray(rows, np.int32)
    strings = packed.view(f"V{packed.itemsize * packed.shape[1]}").ravel()
    return _grouped(strings)


def _grouped(keys: np.ndarray) -> Groups:
    _, examples, group_of = np.unique(keys, return_index=True, return_inverse=True)
    return Groups(examples=examples, group_of=group_of)
