"""An ensemble of units as an ordinary `Network`: ternary first weights, and short whole output weights."""

import math
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from shapcircuits.features.columns import Number
from shapcircuits.features.encoder import Encoder
from shapcircuits.features.feature import MAX_LEVELS, Feature
from shapcircuits.network.layer import Layer
from shapcircuits.network.network import Network
from shapcircuits.network.readout import Readout
from shapcircuits.training.wide.units import Ensemble, WideUnit

_WEIGHT_BITS = 14
_TIE_BREAK = Fraction(1, 256)  # Of a whole weight, for each class. Scores then never tie, and floats hold them exactly.


class _Wiring(NamedTuple):
    """A unit on the encoder's bits: the bits that it reads, their weights, none of which is 0, and its bias."""

    sources: np.ndarray
    weights: np.ndarray
    bias: int


def assembled(encoder: Encoder, ensemble: Ensemble, classes: tuple[str, ...]) -> Network:
    """The network of an ensemble with a score for each class, or with one score and no classes.

    Its encoder keeps only the cuts that some unit tests.
    """
    weights, offset = _outputs(ensemble)
    whole, scale = _rounded(weights)
    units, whole = _heaviest_first(ensemble.units, whole)
    encoder, units = _with_used_cuts(encoder, units)
    output, readout = _output_layers(whole, scale, offset, is_regressor=not classes)
    hidden = _hidden_layer(encoder, units)
    return Network(encoder, (hidden, output), classes, readout=readout)


def _outputs(ensemble: Ensemble) -> tuple[np.ndarray, np.ndarray]:
    """The weights and offsets. Two classes share one score, the log odds; the scores of more add up to 0."""
    both = np.vstack([ensemble.weights, ensemble.offset])
    if both.shape[1] == 2:
        both = np.diff(both, axis=1)
    elif both.shape[1] > 2:
        both = both - both.mean(axis=1, keepdims=True)
    return both[:-1], both[-1]


def _rounded(weights: np.ndarray) -> tuple[np.ndarray, Fraction]:
    """Whole weights of `_WEIGHT_BITS` bits, and the power of 2 that scales them back."""
    _, exponent = math.frexp(np.abs(weights).max(initial=0))
    shift = _WEIGHT_BITS - exponent
    whole = np.rint(np.ldexp(weights, shift)).astype(np.int64)
    return whole, Fraction(2) ** -shift


def _heaviest_first(units: Sequence[WideUnit], whole: np.ndarray) -> tuple[list[WideUnit], np.ndarray]:
    """The units and their weights in that order, without those whose weights have all been rounded to 0."""
    sizes = np.abs(whole).max(axis=1)
    order = np.argsort(-sizes, kind="stable")
    kept = order[sizes[order] > 0]
    if not len(kept):  # A layer needs a unit, so a constant network has one that never fires.
        silent = WideUnit(columns=np.zeros(1, np.int64), passes=np.zeros((1, MAX_LEVELS), np.uint8), need=1)
        return [silent], np.zeros((1, whole.shape[1]), np.int64)
    return [units[place] for place in kept], whole[kept]


def _output_layers(
    whole: np.ndarray, scale: Fraction, offset: np.ndarray, *, is_regressor: bool
) -> tuple[Layer, Readout]:
    """The layer that elects the class and the readout of the scores, both from the same exact numbers."""
    n_units, n_outputs = whole.shape
    biases = [Fraction(value) / scale for value in offset.tolist()]
    activation = "linear"
    if not is_regressor:
        biases = [round(bias) - (label + 1) * _TIE_BREAK for label, bias in enumerate(biases)]
        activation = "sigmoid" if n_outputs == 1 else "softmax"
    sources = np.broadcast_to(np.arange(n_units), (n_outputs, n_units))
    weights = whole.T.astype(object)
    elect = Layer.thresholds if n_outputs == 1 else Layer.scores
    readout = Readout(
        layer=Layer.of(n_units, sources, weights, np.zeros(n_outputs, object)),
        scale=(scale,) * n_outputs,
        offset=tuple(bias * scale for bias in biases),
        activation=activation,
    )
    return elect(n_units, sources, weights, np.array(biases, object)), readout


def _with_used_cuts(encoder: Encoder, units: list[WideUnit]) -> tuple[Encoder, list[WideUnit]]:
    """The encoder with bins joined where no test tells them apart, and the same units on its levels."""
    assert encoder.counts is not None
    is_start = np.zeros((len(encoder), MAX_LEVELS), bool)  # whether some test tells a level from the one below
    for unit in units:
        is_start[unit.columns, 1:] |= unit.passes[:, 1:] != unit.passes[:, :-1]
    features = list(encoder)
    counts = list(encoder.counts)
    old_levels = np.tile(np.arange(MAX_LEVELS), (len(encoder), 1))  # the first old level of each new one
    for column, feature in enumerate(encoder):
        if isinstance(feature, Number) and feature.cuts:
            starts = np.flatnonzero(is_start[column, : feature.ranked]).tolist()
            if not starts:  # A feature needs two levels, so a column that no unit cuts is cut near its median.
                starts = [max(feature.usual, 1)]
            missing = range(feature.ranked, len(feature.levels))
            firsts = [0, *starts, *missing]
            features[column] = feature.joined(starts, counts[column])
            counts[column] = tuple(np.add.reduceat(counts[column], firsts).tolist())
            old_levels[column, : len(firsts)] = firsts
    joined_units = []
    for unit in units:
        passes = np.take_along_axis(unit.passes, old_levels[unit.columns], axis=1)
        joined_units.append(unit._replace(passes=passes))
    return replace(encoder, features=tuple(features), counts=tuple(counts)), joined_units


def _hidden_layer(encoder: Encoder, units: list[WideUnit]) -> Layer:
    wirings = [_wiring(encoder, unit) for unit in units]
    width = max(1, *(len(wiring.sources) for wiring in wirings))
    sources = np.zeros((len(units), width), np.int32)
    weights = np.zeros((len(units), width), np.int64)
    for place, wiring in enumerate(wirings):
        count = len(wiring.sources)
        if count:  # Spare places weigh 0. They repeat a source, so that the unit seems to read no further column.
            sources[place] = wiring.sources[0]
        sources[place, :count] = wiring.sources
        weights[place, :count] = wiring.weights
    biases = np.array([wiring.bias for wiring in wirings])
    return Layer.of(encoder.n_bits, sources, weights, biases)


def _wiring(encoder: Encoder, unit: WideUnit) -> _Wiring:
    """The unit's sum is the number of tests that pass, less its need."""
    sums = [_on_bits(encoder.features[test.column], test.passes) for test in unit.tests]
    sources = np.concatenate([encoder.inputs[column] for column in unit.columns])
    weights = np.concatenate([on_bits for on_bits, _ in sums])
    bias = sum(constant for _, constant in sums) - unit.need
    is_read = weights != 0
    return _Wiring(sources=sources[is_read], weights=weights[is_read], bias=bias)


def _on_bits(feature: Feature, passes: np.ndarray) -> tuple[np.ndarray, int]:
    """Weights of the feature's bits and a constant, whose sum is 1 at the levels that pass, and 0 at the others."""
    passes = passes[: len(feature.levels)].astype(np.int64)
    if len(passes) == 2:
        return np.diff(passes), int(passes[0])
    if not feature.ranked:  # One-hot bits: name the categories that pass, or those that fail if they are fewer.
        constant = int(2 * passes.sum() > len(passes))
        return passes - constant, constant
    steps = np.diff(passes[: feature.ranked])  # Thermometer bits: each adds the change from the level below.
    # "Missing" has the thermometer bits of some level, and a bit of its own that makes up the difference.
    thermometer_bits = feature.code[feature.ranked :, : len(steps)]
    missing = passes[feature.ranked :] - passes[0] - thermometer_bits @ steps
    return np.concatenate([steps, missing]), int(passes[0])
