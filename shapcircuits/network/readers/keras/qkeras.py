"""QKeras's quantizers, by the formulas of QKeras 0.9. Weights are quantized in float32, as it does."""

from __future__ import annotations

import ast
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from shapcircuits.aliases import Json
from shapcircuits.errors import InputError, quoted
from shapcircuits.network.graph.numbers import finite_array
from shapcircuits.network.readers.keras.packages import QKERAS, Function
from shapcircuits.network.readers.keras.qkeras_units import EPSILON, HARD_SIGMOID, UNSCALED, PowerRange
from shapcircuits.network.staircase import SIGN, STEP, STRICT_SIGN, Activation, Staircase, applied, ternary_sign
from shapcircuits.runtime.documents import field

_TRAINING = ("qnoise_factor", "var_name", "use_ste", "use_variables")
_EXPONENTS = ("use_stochastic_rounding", "quadratic_approximation", "log2_rounding")
OPTIONS = {
    "binary": ("use_01", "alpha", "use_stochastic_rounding"),
    "ternary": ("alpha", "threshold", "use_stochastic_rounding", "number_of_unrolls"),
    "quantized_bits": (
        *("bits", "integer", "symmetric", "keep_negative", "alpha", "use_stochastic_rounding", "scale_axis"),
        *_TRAINING,
    ),
    "stochastic_binary": ("alpha", "temperature", "use_real_sigmoid"),
    "stochastic_ternary": ("alpha", "threshold", "temperature", "use_real_sigmoid", "number_of_unrolls"),
    "quantized_relu": (
        *("bits", "integer", "use_sigmoid", "negative_slope", "use_stochastic_rounding", "relu_upper_bound"),
        *("is_quantized_clip", *_TRAINING),
    ),
    "quantized_tanh": ("bits", "use_stochastic_rounding", "symmetric", "use_real_tanh"),
    "quantized_sigmoid": ("bits", "symmetric", "use_real_sigmoid", "use_stochastic_rounding"),
    "quantized_po2": ("bits", "max_value", *_EXPONENTS, *_TRAINING),
    "quantized_relu_po2": ("bits", "max_value", "negative_slope", *_EXPONENTS, *_TRAINING),
}
"""Each quantizer's options, in the order of its arguments."""
_HALF = Fraction(1, 2)
# It rounds x / 2 + 1 / 2, and 1 / 2 itself to the even 0.
_BINARY_TANH = STRICT_SIGN.of_affine(Fraction(1), -_HALF).after(*HARD_SIGMOID)
FUNCTIONS = {"binary_tanh": _BINARY_TANH, "binary_sigmoid": _BINARY_TANH.then(lambda value: (value + 1) / 2)}
UNREAD = (*("bernoulli", "quantized_ulaw", "quantized_hswish", "quantized_linear", "smooth_sigmoid", "smooth_tanh"),)
"""QKeras's other quantizers and functions."""

_SCALED_BY_DEFAULT = ("kernel", "gamma", "variance")  # For these weights, no alpha means "auto_po2".
_LOG_2 = np.float32(np.log(2))
_LARGEST_FLOAT32 = float(np.finfo(np.float32).max)
_SMALLEST_FLOAT32 = np.finfo(np.float32).tiny
_TERNARY_THRESHOLD = 0.33
_SCALE_ROUNDS = 5
_MAX_CALL_LENGTH = 300


class _FixedPoint(NamedTuple):
    """The values of `quantized_bits`: `step` times each level from `lowest` to `highest`."""

    lowest: int
    highest: int
    step: Fraction

    @property
    def is_sign(self) -> bool:
        """A lone sign bit has no level 1. It gives -1 or +1, whatever the step."""
        return self.highest == 0


def parse_call(text: str) -> Function | None:
    """The quantizer in a text such as "quantized_bits(4, keep_negative=0)", which is parsed and never run."""
    name = text.partition("(")[0]
    if name in UNREAD:
        return Function(text, QKERAS, {})
    if name not in OPTIONS and name not in FUNCTIONS:
        return None
    if name == text:
        return Function(name, QKERAS, {})
    try:
        options = _arguments(text, OPTIONS.get(name, ()))
    except (SyntaxError, ValueError, TypeError, MemoryError) as error:
        raise InputError(f"the quantizer {quoted([text])} must have plain numbers and texts as arguments") from error
    return Function(name, QKERAS, options)


def _arguments(text: str, parameters: tuple[str, ...]) -> dict[str, Json]:
    """A call's literal arguments by name. More positional ones than there are `parameters` is a `ValueError`."""
    call = ast.parse(text[:_MAX_CALL_LENGTH], mode="eval").body
    if not isinstance(call, ast.Call) or not isinstance(call.func, ast.Name) or len(text) > _MAX_CALL_LENGTH:
        raise ValueError(text)
    positional = zip(parameters[: len(call.args)], call.args, strict=True)
    by_keyword = [(str(keyword.arg), keyword.value) for keyword in call.keywords]
    return {key: ast.literal_eval(value) for key, value in [*positional, *by_keyword]}


def activation(function: Function) -> Activation | None:
    """What a quantizer does to signals; None if it is not known."""
    if function.name in FUNCTIONS:
        return FUNCTIONS[function.name]
    if function.name not in OPTIONS:
        return None
    function = _at_inference(function)
    if function.name in UNSCALED:
        return UNSCALED[function.name](function)
    if isinstance(function.options.get("alpha"), str):
        raise InputError(
            f"its activation {quoted([function.name])} scales itself to each batch, so a row's output depends on the "
            "other rows; give it a number for alpha"
        )
    alpha = np.float32(function.number("alpha", 1))
    scale = Fraction(float(alpha))
    return _unscaled_activation(function).then(lambda value: scale * value)


def _unscaled_activation(function: Function) -> Staircase:
    if function.name == "binary":
        return STEP if function.options.get("use_01") else SIGN
    if function.name == "ternary":
        return ternary_sign(float(_ternary_threshold(function)))
    fixed = _fixed_point(function)
    if fixed.is_sign:
        return SIGN
    # y = step * clip(round(x / step), lowest, highest)
    levels = Staircase.rounding(fixed.lowest, fixed.highest).of_affine(1 / fixed.step, Fraction(0))
    return levels.then(lambda level: level * fixed.step)


def quantized(weights: np.ndarray, function: Function, role: str) -> np.ndarray | None:
    """The weights that a layer computes with; None if the quantizer is not known. `role` is "kernel", "bias", ..."""
    if function.name not in OPTIONS:
        return None
    function = _at_inference(function)
    weights = weights.astype(np.float32)
    if function.name.endswith("_po2"):
        return _power_of_two(weights, function)
    if function.name in UNSCALED:
        return applied(UNSCALED[function.name](function), weights)
    if function.options.get("alpha") is None and role in _SCALED_BY_DEFAULT:
        function = function._replace(options=function.options | {"alpha": "auto_po2"})
    alpha = function.options.get("alpha")
    if alpha in ("auto", "auto_po2"):
        return _fitted(weights, function, power_of_two=alpha == "auto_po2")
    return _given_scale(function, weights.shape) * _unscaled(weights, function)


def _at_inference(function: Function) -> Function:
    """The quantizer with its options checked. A stochastic one is random only in training."""
    function.require_known_options(set(OPTIONS[function.name]) - {"scale_axis"})
    has_unread_slope = function.number("negative_slope", 0) and function.name != "quantized_relu"
    if function.number("qnoise_factor", 1) != 1 or has_unread_slope:
        raise InputError(f"{quoted([function.name])} is read only with qnoise_factor=1 and no negative_slope")
    return function._replace(name=function.name.removeprefix("stochastic_"))


def _given_scale(function: Function, shape: tuple[int, ...]) -> np.ndarray:
    """The option alpha, for weights of this shape. An array may come serialized, or as a plain list."""
    match function.options.get("alpha"):
        case None:
            return np.ones((), np.float32)
        case {"class_name": "__numpy__", "config": {"value": values}} | values:
            scale = finite_array(values, "alpha")
    if scale.shape not in ((), (1,), shape[-1:]) or np.any(np.abs(scale) > _LARGEST_FLOAT32):
        raise InputError("a quantizer's alpha must be one float32 number, or one for each output")
    return scale.astype(np.float32)


def _unscaled(weights: np.ndarray, function: Function) -> np.ndarray:
    if function.name == "binary":
        return _signs(weights, low=0 if function.options.get("use_01") else -1)
    if function.name == "ternary":
        return np.sign(weights) * (np.abs(weights) >= _ternary_threshold(function))
    fixed = _fixed_point(function)
    if fixed.is_sign:
        return _signs(weights)
    step = np.float32(fixed.step)
    levels = np.clip(np.rint(weights / step), fixed.lowest, fixed.highest)
    return levels * step


def _signs(weights: np.ndarray, low: int = -1) -> np.ndarray:
    return np.where(weights < 0, low, 1).astype(np.float32)


def _ternary_threshold(function: Function) -> np.float32:
    return np.float32(function.number("threshold", _TERNARY_THRESHOLD, least=0))


def _fixed_point(function: Function) -> _FixedPoint:
    sign_bits = function.whole_number("keep_negative", 1, least=0, most=1)
    bits = function.whole_number("bits", 8, least=1, most=32)
    is_symmetric = function.whole_number("symmetric", 0, least=0, most=1)
    count = 2 ** (bits - sign_bits)  # The levels from 0 up.
    highest = count - 1
    if not sign_bits:
        lowest = 0
    elif is_symmetric:
        lowest = -highest
    else:
        lowest = -count
    step = Fraction(2) ** _integer_bits(function) / count
    return _FixedPoint(lowest=lowest, highest=highest, step=step)


def _integer_bits(function: Function) -> int:
    """How many of the bits stand before the binary point."""
    return function.whole_number("integer", 0, least=-64, most=64)


def _fitted(weights: np.ndarray, function: Function, power_of_two: bool) -> np.ndarray:
    """Levels times a scale that is fitted to the weights, as alpha="auto" and alpha="auto_po2" ask."""
    if function.name == "binary":
        return _fitted_binary(weights, function, power_of_two)
    if function.name == "ternary":
        return _fitted_ternary(weights, function, power_of_two)
    return _fitted_bits(weights, function, power_of_two)


def _fitted_binary(weights: np.ndarray, function: Function, power_of_two: bool) -> np.ndarray:
    levels = _unscaled(weights, function)
    return _best_scale(weights, levels, power_of_two) * levels


def _fitted_ternary(weights: np.ndarray, function: Function, power_of_two: bool) -> np.ndarray:
    """The levels and the scale are fitted to each other in turn (Li and Liu 2016)."""
    scale = 2 * _peak(weights) / 3
    if power_of_two:
        scale = _nearest_power(scale)
    n_rounds = function.whole_number("number_of_unrolls", _SCALE_ROUNDS, least=1, most=100)
    for _ in range(n_rounds):
        rounded = scale * np.rint(weights / scale)
        is_large = np.abs(rounded) >= scale / 2
        levels = np.sign(weights) * is_large
        scale = _best_scale(weights, levels, power_of_two)
    return scale * levels


def _fitted_bits(weights: np.ndarray, function: Function, power_of_two: bool) -> np.ndarray:
    """Symmetric levels, with a scale that puts the largest weight at the top one, or that fits a power of two."""
    bits = function.whole_number("bits", 8, least=2, most=32)
    top = 2 ** (bits - 1) - 1
    full_scale = np.float32(2.0 ** _integer_bits(function))
    weights = weights / full_scale

    def levels_at(scale: np.ndarray) -> np.ndarray:
        sizes = np.floor(np.abs(weights) / scale + 0.5)
        return np.sign(weights) * np.minimum(sizes, top)

    scale = _peak(weights) / top
    if not power_of_two:
        # In float64 each weight is an exact multiple of the scale, so that the network's integers stay short.
        return (scale * full_scale).astype(np.float64) * levels_at(scale)
    scale = _nearest_power(scale)
    for _ in range(_SCALE_ROUNDS):
        levels = levels_at(scale)
        scale = _best_scale(weights, levels, power_of_two)
    return scale * full_scale * levels


def _peak(weights: np.ndarray) -> np.ndarray:
    """The largest size in each output channel of a kernel, or in the whole of a vector."""
    n_axes = max(weights.ndim - 1, 1)
    return np.abs(weights).max(axis=tuple(range(n_axes)), keepdims=True)


def _best_scale(weights: np.ndarray, levels: np.ndarray, power_of_two: bool) -> np.ndarray:
    """The least-squares scale of each output channel. In a vector, each entry is a channel."""
    axes = tuple(range(weights.ndim - 1))
    scale = (weights * levels).mean(axis=axes) / ((levels * levels).mean(axis=axes) + EPSILON)
    return _nearest_power(scale) if power_of_two else scale


def _nearest_power(scale: np.ndarray) -> np.ndarray:
    exponent = np.rint(_log2(scale + EPSILON))
    return np.exp2(exponent)


def _log2(numbers: np.ndarray) -> np.ndarray:
    """By way of the natural logarithm, so that it rounds as QKeras's does."""
    return np.log(numbers) / _LOG_2


def _power_of_two(weights: np.ndarray, function: Function) -> np.ndarray:
    """Each weight as the power of two nearest to it, with a clipped exponent; with "relu", never negative."""
    is_signed, least, most, largest = PowerRange.of(function)
    sizes = np.abs(weights) if is_signed else np.maximum(weights, 0)
    clipped = np.minimum(np.maximum(sizes, EPSILON), np.float32(largest))
    rounding = field(function.options, "log2_rounding", str, "rnd")
    rounded = np.floor if rounding == "floor" else np.rint
    if function.options.get("quadratic_approximation"):  # Only even exponents: the square root's, doubled.
        halves = rounded(_log2(np.sqrt(clipped)))
        exponents = 2 * np.clip(halves, least, most - most % 2)
    else:
        exponents = rounded(_log2(clipped))
        exponents = np.clip(exponents, least, most)
    exponents = np.where(sizes < EPSILON, np.float32(least), exponents)
    powers = np.exp2(exponents)
    powers[powers < _SMALLEST_FLOAT32] = 0  # TensorFlow keeps no subnormal numbers.
    if is_signed:
        powers *= _signs(weights)
    if not function.options.get("use_ste", True):
        return powers
    # QKeras adds the difference to what passes the gradient. That rounds a tiny power beside a large number to 0.
    passed = weights if is_signed else np.minimum(sizes, np.float32(largest))
    return passed + (powers - passed)
