"""QKeras's quantizers that have no scale to fit, as staircases, by the formulas of QKeras 0.9."""

from __future__ import annotations

import math
from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from shapcircuits.errors import InputError, quoted
from shapcircuits.network.graph.curves import SIGMOID, TANH
from shapcircuits.network.graph.piecewise import Piecewise
from shapcircuits.network.readers.keras.packages import Function
from shapcircuits.network.staircase import MAX_QUANTIZER_BITS, Cut, Staircase

EPSILON = np.float32(1e-7)
# QKeras's own sigmoid is x / 2 + 1 / 2, clipped.
HARD_SIGMOID = ((np.multiply, Fraction(1, 2)), (np.add, Fraction(1, 2)))
_NO_MAXIMUM = 2.0**99
_MOST_EXPONENT = 127


class PowerRange(NamedTuple):
    """Powers of two with exponents from `least` to `most`, for sizes that are first clipped to `largest`."""

    is_signed: bool
    least: int
    most: int
    largest: float

    @classmethod
    def of(cls, function: Function) -> PowerRange:
        is_signed = function.name == "quantized_po2"
        largest = function.number("max_value", _NO_MAXIMUM, least=0)
        bits = function.whole_number("bits", 8, least=2, most=32)
        has_signed_exponent = largest > 1
        exponent_bits = bits - is_signed - has_signed_exponent
        return cls(is_signed=is_signed, least=-(2**exponent_bits), most=2**exponent_bits - 1, largest=largest)


def _bits(function: Function) -> int:
    return function.whole_number("bits", 8, least=1, most=MAX_QUANTIZER_BITS)


def _is_symmetric(function: Function) -> int:
    return function.whole_number("symmetric", 0, least=0, most=1)


def _relu(function: Function) -> Staircase:
    """Whole steps from 0 up, short of `full`. A negative slope takes one bit, for steps down to -slope * full."""
    slope = Fraction(function.number("negative_slope", 0, least=0))
    count = 2 ** (_bits(function) - bool(slope))
    full = Fraction(2) ** function.whole_number("integer", 0, least=-64, most=64)
    step = full / count
    top = full - step
    _check_upper_bound(function, top)
    if function.options.get("use_sigmoid"):
        if slope:
            raise InputError("quantized_relu is not read with both use_sigmoid and a negative_slope")
        levels = Staircase.rounding(0, count).after((np.divide, full), *HARD_SIGMOID, (np.multiply, Fraction(count)))
        return levels.then(lambda level: min(max(2 * level * step - full, Fraction(0)), top))
    above = Staircase.rounding(0, count - 1).of_affine(1 / step, Fraction(0)).then(lambda level: level * step)
    if not slope:
        return above
    levels = Staircase.rounding(-math.ceil(slope * count), 0).of_affine(slope / step, Fraction(0))
    below = levels.then(lambda level: max(level * step, -slope * full))
    both = Piecewise.of(above) + Piecewise.of(below)
    return Staircase.of(both.cuts, both.pieces)  # type: ignore[arg-type]


def _check_upper_bound(function: Function, top: Fraction) -> None:
    """The bound counts only without `is_quantized_clip`, an option that QKeras does not save."""
    bound = function.number("relu_upper_bound", 0)
    if 0 < bound < top and not function.options.get("is_quantized_clip"):
        raise InputError("quantized_relu is not read with a relu_upper_bound below its top level; use fewer bits")


def _tanh(function: Function) -> Staircase:
    count = Fraction(2 ** (_bits(function) - 1))
    levels = Staircase.rounding(_is_symmetric(function) - int(count), int(count) - 1)
    if function.options.get("use_real_tanh"):
        levels = TANH.before(levels.of_affine(count, Fraction(0)))
    else:
        levels = levels.after(*HARD_SIGMOID, (np.multiply, Fraction(2)), (np.add, Fraction(-1)), (np.multiply, count))
    return levels.then(lambda level: level / count)


def _sigmoid(function: Function) -> Staircase:
    count = Fraction(2 ** _bits(function))
    levels = Staircase.rounding(_is_symmetric(function), int(count) - 1)
    if function.options.get("use_real_sigmoid"):
        levels = SIGMOID.before(levels.of_affine(count, Fraction(0)))
    else:
        levels = levels.after(*HARD_SIGMOID, (np.multiply, count))
    return levels.then(lambda level: level / count)


def _power_of_two(function: Function) -> Staircase:
    """The power of two whose exponent is nearest. A size below `EPSILON` gets the least."""
    is_signed, least, most, largest = PowerRange.of(function)
    is_plain = not function.options.get("quadratic_approximation") and function.options.get("log2_rounding") != "floor"
    if not is_plain or most > _MOST_EXPONENT:
        cause = f"{quoted([function.name])} is read on signals only with up to 8 bits"
        raise InputError(f"{cause}, and with neither quadratic_approximation nor a log2_rounding of floor")
    exponent_from = {max(2 ** (exponent - 0.5), float(EPSILON)): exponent for exponent in range(least + 1, most + 1)}
    starts = [start for start in exponent_from if start <= largest]
    cuts = [Cut(Fraction(start), strict=False) for start in starts]
    values = [Fraction(2) ** exponent for exponent in (least, *map(exponent_from.__getitem__, starts))]
    if not is_signed:
        return Staircase.of(cuts, values)
    mirrored = [Cut(-cut.at, strict=True) for cut in reversed(cuts)]
    return Staircase.of([*mirrored, Cut(Fraction(0), strict=False), *cuts], [*(-own for own in values[::-1]), *values])


UNSCALED: dict[str, Callable[[Function], Staircase]] = {
    "quantized_relu": _relu,
    "quantized_tanh": _tanh,
    "quantized_sigmoid": _sigmoid,
    "quantized_po2": _power_of_two,
    "quantized_relu_po2": _power_of_two,
}
