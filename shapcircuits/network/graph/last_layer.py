"""The last signals of a lowered graph as a network's output: the layer that decides the class, and the scores."""

from dataclasses import replace
from fractions import Fraction

import numpy as np

from shapcircuits.errors import InputError
from shapcircuits.features.matching import class_names
from shapcircuits.network.graph.lowering import Lowered, SignalForm
from shapcircuits.network.graph.numbers import over_one_denominator
from shapcircuits.network.graph.signals import PlainSignals
from shapcircuits.network.layer import Layer, row_divisors, whole_bias
from shapcircuits.network.readout import Readout
from shapcircuits.network.shared_layer import SharedLayer

_SCALE_BITS = 36


def check_output(lowered: Lowered) -> None:
    if lowered.maxima is not None:
        raise InputError("the network ends in a pooling layer; add a dense output layer")
    class_names(max(len(lowered.signals), 2), None)  # It refuses too many classes.
    if lowered.inputs.numeric and not _hidden_layers(lowered):
        raise InputError("a network on real numbers needs a hidden layer: a step, and more weights after it")


def all_layers(lowered: Lowered, *, strict: bool) -> tuple[Layer, ...]:
    """The hidden layers, and then the one that decides. `strict` is for a lone sum."""
    check_output(lowered)
    sign = last_step_sign(lowered)
    if sign:
        output = _directed(lowered.made[-1].layer.expanded(), sign)
    else:
        output = _deciding_layer(lowered.width, _outputs(lowered), strict=strict)
    return (*map(_plain_if_dense, _hidden_layers(lowered)), output)


def readout_of(lowered: Lowered, activation: str) -> Readout:
    """The scores. Those of one unit after its step are its sums before that."""
    sign = last_step_sign(lowered)
    if sign:
        n_inputs = lowered.made[-1].layer.n_inputs
        sums = lowered.made[-1].sums.expanded()
    else:
        n_inputs = lowered.width
        sums = _outputs(lowered)
    divisors = row_divisors(sums.weights)
    layer = Layer.of(n_inputs, sums.sources, sums.weights // divisors[:, None], np.zeros(len(divisors), object))
    scale = tuple(map(Fraction, sums.scale * divisors))
    offset = tuple(map(Fraction, sums.offset))
    return Readout(layer=layer, scale=scale, offset=offset, activation=activation).scaled(Fraction(sign or 1))


def last_step_sign(lowered: Lowered) -> int:
    """If the output is one unit after its one step: +1 where firing raises the output, -1 where it lowers. Else 0."""
    is_unit = len(lowered.signals) == 1 and lowered.form is SignalForm.UNIT
    if not is_unit or not lowered.made or len(lowered.made[-1].layer) > 1:
        return 0
    return int(np.sign(lowered.signals.scale[0]))


def _hidden_layers(lowered: Lowered) -> list[SharedLayer]:
    """The layers that were made, less the last if that is the output itself."""
    layers = [made.layer for made in lowered.made]
    return layers[:-1] if last_step_sign(lowered) else layers


def _directed(layer: Layer, sign: int) -> Layer:
    """The same units for a sign of +1. For -1, units that fire exactly where these do not."""
    bias = sign * layer.bias
    if sign < 0:
        bias = bias - 1  # A whole score s is < 0 exactly when -s - 1 is >= 0.
    return Layer(layer.n_inputs, layer.sources, sign * layer.weights, bias)


def _plain_if_dense(layer: SharedLayer) -> Layer:
    """A layer with one patch, from bits to bits, shares nothing. It is written out."""
    has_few_bit_units = layer.steps is not None or layer.steps_read is not None
    if layer.numeric or has_few_bit_units or len(layer.units.bank.patches) > 1:
        return layer
    return layer.expanded()


def _deciding_layer(n_inputs: int, sums: PlainSignals, *, strict: bool) -> Layer:
    """One sum is tested against 0, two by their difference, and more compete."""
    if len(sums.scale) == 1:
        return _sign_test(n_inputs, sums, strict=strict)
    # Multiplying all sums by one positive number keeps the winner, and makes the weights whole.
    factors, denominator = over_one_denominator(sums.scale)
    weights = sums.weights * factors[:, None]
    bias = sums.offset * denominator
    if len(bias) > 2:
        return Layer.scores(n_inputs, sums.sources, weights, bias)
    return _sign_test(n_inputs, _difference(sums.sources, weights, bias), strict=True)  # A tie goes to class 0.


def _sign_test(n_inputs: int, lone: PlainSignals, *, strict: bool) -> Layer:
    """The unit that fires where a lone sum is >= 0, or > 0 if `strict`."""
    direction = int(np.sign(lone.scale[0]))
    bias = lone.offset / (abs(lone.scale[0]) or 1)
    return Layer.thresholds(n_inputs, lone.sources, lone.weights * direction, whole_bias(bias, strict=strict))


def _difference(sources: np.ndarray, weights: np.ndarray, bias: np.ndarray) -> PlainSignals:
    """The second of two sums less the first, as a lone sum."""
    if (sources[0] == sources[1]).all():
        joint_sources = sources[:1]
        margin = weights[1:] - weights[:1]
    else:
        joint_sources = sources.reshape(1, -1)
        margin = np.concatenate([-weights[0], weights[1]])[None, :]
    return PlainSignals(
        sources=joint_sources, weights=margin, scale=np.array([Fraction(1)]), offset=bias[1:] - bias[:1]
    )


def _outputs(lowered: Lowered) -> PlainSignals:
    """The signals written out, with short scales where those hold square roots that differ by class.

    A class's score is then kept as scale * (sum + shift), with the scale cut to 36 bits (float32 has 24), so that equal
    classes still tie and the integers stay short.
    """
    sums = lowered.signals.expanded()
    if not lowered.has_roots or len(set(sums.scale)) == 1:
        return sums
    factors = np.array([_short_scale(value) / value if value else 1 for value in sums.scale], object)
    return replace(sums, scale=sums.scale * factors, offset=sums.offset * factors)


def _short_scale(value: Fraction) -> Fraction:
    """The value to 36 significant bits; a short one stays as it is."""
    if value.numerator.bit_length() <= _SCALE_BITS:
        return value
    exponent = value.numerator.bit_length() - value.denominator.bit_length()
    last_place = Fraction(2) ** (exponent - _SCALE_BITS)
    return round(value / last_place) * last_place
