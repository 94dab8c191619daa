"""Larq's quantizers, by the formulas of Larq 0.14."""

from __future__ import annotations

from fractions import Fraction

import numpy as np

from shapcircuits.errors import InputError, quoted
from shapcircuits.network.readers.keras.packages import Function
from shapcircuits.network.staircase import HEAVISIDE, SIGN, Activation, Staircase, applied, ternary_sign
from shapcircuits.runtime.documents import field

CURVES = ("hard_tanh", "leaky_tanh")
# The options that each quantizer may have.
OPTIONS = {
    "ste_sign": ("clip_value", "metrics"),
    "approx_sign": ("metrics",),
    "swish_sign": ("beta", "metrics"),
    "magnitude_aware_sign": ("clip_value", "metrics"),
    "ste_heaviside": ("clip_value", "metrics"),
    "ste_tern": ("threshold_value", "ternary_weight_networks", "clip_value", "metrics"),
    "dorefa_quantizer": ("k_bit", "mode", "metrics"),
    "linear": ("precision", "metrics"),
}
_CLASSES = {
    "SteSign": "ste_sign",
    "ApproxSign": "approx_sign",
    "SwishSign": "swish_sign",
    "MagnitudeAwareSign": "magnitude_aware_sign",
    "SteHeaviside": "ste_heaviside",
    "SteTern": "ste_tern",
    "DoReFa": "dorefa_quantizer",
    "DoReFaQuantizer": "dorefa_quantizer",
    "NoOp": "linear",
    "NoOpQuantizer": "linear",
}
NAMES = {name: name for name in (*OPTIONS, *CURVES)} | _CLASSES
"""Every name that Larq registers, with the one that is used here."""

_STEPS = {"ste_sign": SIGN, "approx_sign": SIGN, "swish_sign": SIGN, "ste_heaviside": HEAVISIDE}
_TERNARY_THRESHOLD = 0.05  # Larq's default.
_TWN_SHARE = 0.7  # Ternary weight networks cut at this share of the mean size of a weight.


def activation(function: Function) -> Activation | None:
    """What a quantizer does to signals. None if it is unknown, or looks at a whole batch as it would at a kernel."""
    name = function.name
    function.require_known_options(OPTIONS.get(name, ()))
    if name == "linear" or name in CURVES:
        return name
    if name == "ste_tern" and not _follows_the_weights(function):
        threshold = np.float32(_given_threshold(function))
        return ternary_sign(float(threshold))
    if name == "dorefa_quantizer" and not _is_for_weights(function):
        top = _top_level(function)
        # y = round(top * clip(x, 0, 1)) / top
        levels = Staircase.rounding(0, top).after((np.multiply, Fraction(top)))
        return levels.then(lambda level: level / top)
    return _STEPS.get(name)


def quantized(kernel: np.ndarray, function: Function) -> np.ndarray | None:
    """The weights that a layer computes with, in the kernel's own precision. None if the quantizer is unknown."""
    name = function.name
    function.require_known_options(OPTIONS.get(name, ()))
    if name in _STEPS:
        return applied(_STEPS[name], kernel)
    if name == "magnitude_aware_sign":
        sizes_by_output = np.abs(kernel).reshape(-1, kernel.shape[-1])
        return np.where(kernel < 0, -1, 1) * sizes_by_output.mean(axis=0)
    if name == "ste_tern":
        threshold = _given_threshold(function)
        if _follows_the_weights(function):
            threshold = _TWN_SHARE * np.abs(kernel).sum() / kernel.size
        is_large = np.abs(kernel) >= kernel.dtype.type(threshold)
        return np.where(is_large, np.sign(kernel), 0)
    if name == "dorefa_quantizer":
        return _dorefa(kernel, function)
    return None


def _dorefa(kernel: np.ndarray, function: Function) -> np.ndarray:
    """Weights are squeezed into 0 to 1 by tanh, rounded to 2^k levels, and stretched to -1 to +1 (Zhou et al. 2016)."""
    top = _top_level(function)
    if not _is_for_weights(function):
        return np.rint(np.clip(kernel, 0, 1) * top) / top
    squeezed = np.tanh(kernel)
    span = 2 * np.abs(squeezed).max()
    shares = squeezed / (span or 1) + 0.5
    levels = np.rint(shares * top).astype(np.int64)
    # As fractions, weights such as 1/3 and -1/3 cancel exactly and stay short.
    distinct, index = np.unique(levels, return_inverse=True)
    values = np.array([Fraction(2 * level - top, top) for level in distinct.tolist()])
    return values[index.reshape(kernel.shape)]


def _given_threshold(function: Function) -> float:
    return function.number("threshold_value", _TERNARY_THRESHOLD, least=0)


def _follows_the_weights(function: Function) -> bool:
    return field(function.options, "ternary_weight_networks", bool, False)


def _is_for_weights(function: Function) -> bool:
    mode = field(function.options, "mode", str, "activations")
    if mode not in ("activations", "weights"):
        raise InputError(f'DoReFa has the modes "activations" and "weights", not {quoted([mode])}')
    return mode == "weights"


def _top_level(function: Function) -> int:
    bits = function.whole_number("k_bit", 2, least=1, most=16)
    return 2**bits - 1
