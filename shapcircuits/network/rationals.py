"""Users' numbers as arrays of exact fractions."""

import math
from collections.abc import Sequence
from fractions import Fraction
from numbers import Real
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from shapcircuits.errors import InputError
from shapcircuits.network.layer import check_length

Numbers: TypeAlias = ArrayLike | Fraction | Sequence[Fraction]
"""One real number or a regular array of them. Integers of any length and fractions stay exact."""

_ROOT_BITS = 100
_SCALE_BITS = 36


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


def rationals(values: object, what: str) -> np.ndarray:
    """Finite real numbers as an array of the fractions that they are. `what` names them in an error."""
    array = finite_array(values, what)
    plain = (value.item() if isinstance(value, np.generic) else value for value in array.ravel().tolist())
    fractions = [Fraction(*value.as_integer_ratio()) for value in plain]
    return np.array(fractions, object).reshape(array.shape)


def longest(values: np.ndarray) -> int:
    """The most bits above or below the line in any of these fractions or integers."""
    return max((abs(value.numerator) | value.denominator).bit_length() for value in values)


def over_one_denominator(values: np.ndarray) -> tuple[np.ndarray, int]:
    """The numerators, and their common denominator."""
    denominator = 1
    for divisor in {value.denominator for value in values}:
        denominator = math.lcm(denominator, divisor)
        check_length(denominator.bit_length())
    numerators = [value.numerator * (denominator // value.denominator) for value in values]
    return np.array(numerators, object), denominator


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


def shortened(value: Fraction) -> Fraction:
    """The value to 36 significant bits; a short one stays as it is."""
    if value.numerator.bit_length() <= _SCALE_BITS:
        return value
    exponent = value.numerator.bit_length() - value.denominator.bit_length()
    last_place = Fraction(2) ** (exponent - _SCALE_BITS)
    return round(value / last_place) * last_place
