"""QONNX's quantizers of signals, as staircases."""

from __future__ import annotations

from fractions import Fraction

import numpy as np

from shapcircuits.errors import InputError, quoted
from shapcircuits.network.graph.numbers import distinct_combinations, finite_array, per_channel
from shapcircuits.network.staircase import MAX_CUTS, MAX_QUANTIZER_BITS, SIGN, Cut, Staircase

_STAIRCASE_MODES = {"ROUND": "half_even", "HALF_EVEN": "half_even", "FLOOR": "floor", "CEIL": "ceil"}

Quantizers = tuple[list[Staircase], np.ndarray]
"""The distinct staircases, and which of them each item of the signal meets. That array broadcasts over the signal."""


def quant(
    scale: np.ndarray,
    zero: np.ndarray,
    width: np.ndarray,
    *,
    signed: int = 1,
    narrow: int = 0,
    rounding_mode: str = "ROUND",
) -> Quantizers:
    """y = (clip(round(x / scale + zero)) - zero) * scale. One signed bit has the levels -1 and +1."""
    bits = width.item()
    if bits not in range(1, MAX_QUANTIZER_BITS + 1) or not (scale > 0).all():
        raise InputError(f"a quantizer of signals needs 1 to {MAX_QUANTIZER_BITS} bits and a positive scale")
    if bits == 1 and signed:
        levels = SIGN
    elif rounding_mode.upper() in _STAIRCASE_MODES:
        lowest, highest = level_range(int(bits), signed, narrow)
        levels = Staircase.rounding(lowest, highest, _STAIRCASE_MODES[rounding_mode.upper()])
    else:
        modes = quoted(_STAIRCASE_MODES)
        raise InputError(f"the rounding mode {quoted([rounding_mode])} is not supported; use {modes}")
    combinations, which = distinct_combinations(finite_array(scale, "constant"), finite_array(zero, "constant"))
    if len(combinations) * len(levels.cuts) > MAX_CUTS:
        raise InputError(f"it has more than the limit of {MAX_CUTS:,} distinct cuts; quantize to fewer bits")
    return [_rescaled(levels, *combination) for combination in combinations], which


def level_range(bits: int, signed: int, narrow: int) -> tuple[int, int]:
    """The lowest and the highest level. `narrow` gives up one: the lowest if there is a sign, and else the highest."""
    if signed:
        return narrow - 2 ** (bits - 1), 2 ** (bits - 1) - 1
    return 0, 2**bits - 1 - narrow


def _rescaled(levels: Staircase, scale: Fraction, zero: Fraction) -> Staircase:
    """x -> (levels(x / scale + zero) - zero) * scale."""
    return levels.after((np.divide, scale), (np.add, zero)).then(lambda level: (level - zero) * scale)


def multi_threshold(
    axes: int,
    thresholds: np.ndarray,
    *,
    out_scale: float = 1,
    out_bias: float = 0,
    out_dtype: str = "",
    data_layout: str = "NCHW",
) -> Quantizers:
    """FINN's y = out_scale * (how many of its channel's thresholds x reaches) + out_bias. x has `axes` axes."""
    if thresholds.ndim != 2 or not 0 < thresholds.size <= MAX_CUTS:
        raise InputError(f"its thresholds must be a matrix of up to {MAX_CUTS:,} numbers, with a row for each channel")
    if data_layout not in ("", "NC", "NCW", "NCHW", "NWC", "NHWC"):
        raise InputError(f"data_layout={quoted([data_layout])} is not supported; use NCHW or NHWC")
    n_cuts = thresholds.shape[1]
    values = tuple(Fraction(out_scale) * count + Fraction(out_bias) for count in range(n_cuts + 1))
    ascending = np.sort(finite_array(thresholds, "thresholds"))
    rows, which = np.unique(ascending, axis=0, return_inverse=True)
    distinct = []
    for row in rows.tolist():
        cuts = tuple(Cut(Fraction(at), strict=False) for at in row)
        distinct.append(Staircase(cuts, values))
    axes_after_channels = 0 if data_layout.endswith("C") else axes - 1
    return distinct, per_channel(which, axes_after_channels)
