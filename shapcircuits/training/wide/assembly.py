"""An ensemble of units as an ordinary `Network`: ternary first weights, and short whole output weights."""

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np

from shapcircuits.features.columns import Number
from shapcircuits.features.encoder import Encoder
from shapcircuits.features.feature import Feature
from shapcircuits.network.layer import Layer
from shapcircuits.network.network import Network
from shapcircuits.network.readout import Readout
from shapcircuits.training.wide.units import LEVEL_SLOTS, Ensemble, Units

_WEIGHT_BITS = 14
_TIE_BREAK = Fraction(1, 256)  # Of a whole weight, for each class. Scores then never tie, and floats hold them exactly.


def assembled(encoder: Encoder, ensemble: Ensemble, classes: tuple[str, ...], activation: str) -> Network:
    """The network of an ensemble, whose scores go through the `activation`. A regressor has no classes.

    Its encoder keeps only the cuts that some unit tests.
    """
    weights, offset = _outputs(ensemble)
    whole, scale = _rounded(weights)
    units, whole = _heaviest_first(ensemble.units, whole)
    encoder, units = _with_used_cuts(encoder, units)
    output, readout = _output_layers(whole, scale, offset, activation, is_regressor=not classes)
    hidden = _hidden_layer(encoder, units)
    return Network(encoder, (hidden, output), classes, readout=readout)


def _outputs(ensemble: Ensemble) -> tuple[np.ndarray, np.ndarray]:
    """The weights and offsets. The scores of three classes or more add up to 0."""
    both = np.vstack([ensemble.weights, ensemble.offset])
    if both.shape[1] > 1:
        both = both - both.mean(axis=1, keepdims=True)
    return both[:-1], both[-1]


def _rounded(weights: np.ndarray) -> tuple[np.ndarray, Fraction]:
    """Whole weights of `_WEIGHT_BITS` bits, and the power of 2 that scales them back."""
    _, exponent = math.frexp(np.abs(weights).max(initial=0))
    shift = _WEIGHT_BITS - exponent
    whole = np.rint(np.ldexp(weights, shift)).astype(np.int64)
    return whole, Fraction(2) ** -shift


def _heaviest_first(units: Units, whole: np.ndarray) -> tuple[Units, np.ndarray]:
    """The units and their weights in that order, without those whose weights have all been rounded to 0."""
    sizes = np.abs(whole).max(axis=1)
    order = np.argsort(-sizes, kind="stable")
    kept = order[sizes[order] > 0]
    if not len(kept):  # A layer needs a unit, so a constant network has one that never fires.
        return Units.blank(1), np.zeros((1, whole.shape[1]), np.int64)
    return units.part(kept), whole[kept]


def _output_layers(
    whole: np.ndarray, scale: Fraction, offset: np.ndarray, activation: str, *, is_regressor: bool
) -> tuple[Layer, Readout]:
    """The layer that elects the class and the readout of the scores, both from the same exact numbers."""
    n_units, n_outputs = whole.shape
    biases = [Fraction(value) / scale for value in offset.tolist()]
    if not is_regressor:
        biases = [round(bias) - (label + 1) * _TIE_BREAK for label, bias in enumerate(biases)]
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


def _with_used_cuts(encoder: Encoder, units: Units) -> tuple[Encoder, Units]:
    """The encoder with bins joined where no test tells them apart, and the same units on its levels."""
    assert encoder.counts is not None
    features = list(encoder)
    counts = list(encoder.counts)
    passes = units.passes.copy()
    for column, feature in enumerate(encoder):
        if not (isinstance(feature, Number) and feature.cuts):
            continue
        is_here = units.columns == column
        tests = passes[is_here]
        is_cut = np.diff(tests[:, : feature.ranked], axis=1).any(axis=0)
        starts = (np.flatnonzero(is_cut) + 1).tolist()
        if not starts:  # A feature needs two levels, so a column that no unit cuts is cut near its median.
            starts = [max(feature.usual, 1)]
        firsts = [0, *starts, *range(feature.ranked, len(feature.levels))]  # the first old level of each new one
        features[column] = feature.joined(starts, counts[column])
        counts[column] = tuple(np.add.reduceat(counts[column], firsts).tolist())
        passes[is_here] = np.pad(tests[:, firsts], ((0, 0), (0, LEVEL_SLOTS - len(firsts))))
    return replace(encoder, features=tuple(features), counts=tuple(counts)), units._replace(passes=passes)


def _hidden_layer(encoder: Encoder, units: Units) -> Layer:
    """A unit's sum is the number of tests that pass, less its need."""
    biases = -units.needs
    links = []  # For each column, three rows: a unit, a bit that it reads, and that bit's weight.
    for column, feature in enumerate(encoder):
        readers, places = np.nonzero(units.columns == column)
        on_bits, constants = _on_bits(feature, units.passes[readers, places])
        biases[readers] += constants
        tests, bits = np.nonzero(on_bits)
        links.append([readers[tests], encoder.inputs[column][bits], on_bits[tests, bits]])
    all_links = np.hstack(links)
    owners, read_bits, link_weights = all_links[:, np.argsort(all_links[0], kind="stable")]
    places = np.arange(len(owners)) - np.searchsorted(owners, owners)
    sources = np.zeros((len(biases), places.max(initial=0) + 1), np.int32)
    weights = np.zeros(sources.shape, np.int64)
    # Spare places weigh 0. They repeat a source, so that the unit seems to read no further column.
    is_first = places == 0
    sources[owners[is_first]] = read_bits[is_first, None]
    sources[owners, places] = read_bits
    weights[owners, places] = link_weights
    return Layer.of(encoder.n_bits, sources, weights, biases)


def _on_bits(feature: Feature, passes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each test, weights of the feature's bits and a constant, whose sum is 1 at the levels that pass, else 0."""
    size = len(feature.levels)
    passes = passes[:, :size].astype(np.int64)
    if size == 2:
        return np.diff(passes), passes[:, 0]
    if not feature.ranked:  # One-hot bits: name the categories that pass, or those that fail if they are fewer.
        constants = (2 * passes.sum(axis=1) > size).astype(np.int64)
        return passes - constants[:, None], constants
    steps = np.diff(passes[:, : feature.ranked])  # Thermometer bits: each adds the change from the level below.
    # A loose level has the thermometer bits of some other level, and a bit of its own that makes up the difference.
    thermometer_bits = feature.code[feature.ranked :, : feature.ranked - 1]
    loose = passes[:, feature.ranked :] - passes[:, :1] - steps @ thermometer_bits.T
    return np.hstack([steps, loose]), passes[:, 0]
