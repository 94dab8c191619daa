"""A network's last sums as the layer that decides its class."""

from dataclasses import replace
from fractions import Fraction

import numpy as np

from shapcircuits.network.layer import Layer, whole_bias
from shapcircuits.network.rationals import over_one_denominator, shortened
from shapcircuits.network.sums import Sums


def deciding_layer(n_inputs: int, sums: Sums, *, strict: bool) -> Layer:
    """One sum is tested against 0, two by their difference, and more compete. `strict` is for a lone sum."""
    if len(sums.scale) == 1:
        return _sign_test(n_inputs, sums, strict=strict)
    # Multiplying all sums by one positive number keeps the winner, and makes the weights whole.
    factors, denominator = over_one_denominator(sums.scale)
    weights = sums.weights * factors[:, None]
    bias = sums.offset * denominator
    if len(bias) > 2:
        return Layer.scores(n_inputs, sums.sources, weights, bias)
    return _sign_test(n_inputs, _difference(sums.sources, weights, bias), strict=True)  # A tie goes to class 0.


def _sign_test(n_inputs: int, lone: Sums, *, strict: bool) -> Layer:
    """The unit that fires where a lone sum is >= 0, or > 0 if `strict`."""
    direction = int(np.sign(lone.scale[0]))
    bias = lone.offset / (abs(lone.scale[0]) or 1)
    return Layer.thresholds(n_inputs, lone.sources, lone.weights * direction, whole_bias(bias, strict=strict))


def _difference(sources: np.ndarray, weights: np.ndarray, bias: np.ndarray) -> Sums:
    """The second of two sums less the first, as a lone sum."""
    if (sources[0] == sources[1]).all():
        joint_sources = sources[:1]
        margin = weights[1:] - weights[:1]
    else:
        joint_sources = sources.reshape(1, -1)
        margin = np.concatenate([-weights[0], weights[1]])[None, :]
    return Sums(sources=joint_sources, weights=margin, scale=np.array([Fraction(1)]), offset=bias[1:] - bias[:1])


def with_short_scales(sums: Sums) -> Sums:
    """For sums whose scales hold square roots that differ by class.

    A class's score is kept as scale * (sum + shift), with the scale cut to 36 bits (float32 has 24), so that equal
    classes still tie and the integers stay short.
    """
    if len(set(sums.scale)) == 1:
        return sums
    factors = np.array([shortened(value) / value if value else 1 for value in sums.scale], object)
    return replace(sums, scale=sums.scale * factors, offset=sums.offset * factors)
