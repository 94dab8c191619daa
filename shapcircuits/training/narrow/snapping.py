"""From a trained Keras model to a network that equals it exactly, by way of whole weights.

Whole weights decide the class, but no longer give log odds. One positive factor on all scores restores that meaning and
changes no class (Guo et al. 2017, temperature scaling).
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import log_softmax

from shapcircuits.errors import ShapCircuitsError
from shapcircuits.network.network import Network
from shapcircuits.training.narrow.backend import keras
from shapcircuits.training.narrow.examples import Examples
from shapcircuits.training.narrow.layers import QuantConv2D, QuantDense, Quantizer
from shapcircuits.training.narrow.refining import SnappedLayer

_CHECKED_CELLS = 2**22
_LARGEST_SUM = 2**20  # Of a unit's weights. Well below 2^23, up to which float32 holds every half.
_LEAST_SLOPE = 1e-9

_LOG_FACTOR_BOUNDS = (-20, 10)


class _Block(NamedTuple):
    """A quantized layer with its batch norm. An output layer for several classes has a bias instead."""

    layer: QuantDense | QuantConv2D
    norm: keras.layers.BatchNormalization | None

    @property
    def reads_signs(self) -> bool:
        """Whether the inputs are -1/+1, and not 0/1."""
        return self.layer.input_quantizer == Quantizer("ste_sign")


def snapped_weights(model: keras.Model, largest: int) -> list[SnappedLayer]:
    """Each layer on 0/1 inputs, with a whole kernel and a bias half-way between whole numbers, so that no sum ties.

    A real kernel is scaled until its largest weight is `largest`, or less if float32 could not hold the sums.
    """
    return [_snapped(block, largest) for block in _blocks(model)]


def _snapped(block: _Block, largest: int) -> SnappedLayer:
    kernel, bias = _folded(block)
    if block.reads_signs:  # A sign is 2 * bit - 1. Halving the whole sum keeps the kernel as it is.
        bias = (bias - kernel.sum(axis=0)) / 2
    if block.layer.kernel_quantizer is None:
        n_inputs = kernel[..., 0].size
        largest = min(largest, max(_LARGEST_SUM // n_inputs, 1))
        scale = largest / (np.abs(kernel).max() or 1)
        kernel = np.round(kernel * scale)
        bias = bias * scale
    bias = np.floor(bias) + 0.5
    return SnappedLayer(weights=kernel.astype(np.float32), bias=bias.astype(np.float32))


def _folded(block: _Block) -> tuple[np.ndarray, np.ndarray]:
    """A kernel and a bias whose sums have the signs of the block's outputs.

    A batch norm gives slope * (sum - mean) + beta. Over |slope|, that is sign * sum + beta / |slope| - sign * mean.
    """
    layer, norm = block
    kernel = layer.quantized_kernel().numpy().astype(np.float64)
    if norm is None:
        return kernel, layer.bias.numpy().astype(np.float64)
    gamma = norm.gamma.numpy() if norm.scale else 1
    slope = gamma / np.sqrt(norm.moving_variance.numpy() + norm.epsilon)
    sign = np.where(slope < 0, -1, 1)
    steepness = np.maximum(np.abs(slope), _LEAST_SLOPE)
    bias = norm.beta.numpy() / steepness - sign * norm.moving_mean.numpy()
    return kernel * sign, bias


def exact_network(model: keras.Model, layers: Sequence[SnappedLayer], bits: np.ndarray) -> Network:
    """Put snapped weights into the model and return it as a network, checked to predict as Keras does on `bits`."""
    for block, weights in zip(_blocks(model), layers, strict=True):
        _assign(block, weights)
    network = Network.from_keras(model, inputs="0/1")
    n_checked = max(_CHECKED_CELLS // max(network.widths), 1)
    rows = bits[:n_checked]
    classes = network.classify(rows.reshape(len(rows), -1))
    if (classes != keras_classes(model, rows)).any():
        raise ShapCircuitsError("the exported network does not predict as its Keras model does. This is a bug")
    return network


def _assign(block: _Block, snapped: SnappedLayer) -> None:
    """Make the block fire as the snapped weights do. Its batch norm is left with only a shift."""
    layer, norm = block
    layer.kernel.assign(snapped.weights)
    assert (layer.quantized_kernel().numpy() == snapped.weights).all(), "the quantizer must keep the snapped weights"
    shift = snapped.bias
    if block.reads_signs:
        shift = 2 * snapped.bias + snapped.weights.sum(axis=0)
    if norm is None:
        layer.bias.assign(shift)
        return
    if norm.scale:
        norm.gamma.assign(np.ones_like(shift))
    norm.beta.assign(np.zeros_like(shift))
    norm.moving_mean.assign(-shift)
    norm.moving_variance.assign(np.ones_like(shift))


def keras_classes(model: keras.Model, bits: np.ndarray) -> np.ndarray:
    """The class that Keras gives each row."""
    logits = model(bits.astype(np.float32), training=False).numpy()
    if logits.shape[1] > 1:
        return logits.argmax(axis=1)
    return (logits[:, 0] >= 0).astype(np.intp)


def _blocks(model: keras.Model) -> Iterator[_Block]:
    for layer, following in zip(model.layers, [*model.layers[1:], None], strict=True):
        if isinstance(layer, QuantDense | QuantConv2D):
            yield _Block(layer=layer, norm=following)


def with_log_odds(network: Network, examples: Examples) -> Network:
    """The network, which must take bits, with the factor on its scores that gives the examples the least log loss."""
    readout = network.require_readout()
    scores = network.score_levels(examples.bits.reshape(len(examples.bits), -1))
    activation = "softmax"
    if len(readout) == 1:  # A lone score is that of class 1, so class 0 gets a score of 0.
        scores = np.hstack([np.zeros_like(scores), scores])
        activation = "sigmoid"
    n_rows, n_classes = scores.shape
    one_hot = np.eye(n_classes)[examples.labels]
    # One made-up row of each class keeps the factor finite where the examples are all classed rightly.
    targets = (n_rows * one_hot + 1) / (n_rows + n_classes)

    def loss(log_factor: float) -> float:
        log_probabilities = log_softmax(np.exp(log_factor) * scores, axis=1)
        return -examples.weights @ (targets * log_probabilities).sum(axis=1)

    best = minimize_scalar(loss, bounds=_LOG_FACTOR_BOUNDS, method="bounded").x
    factor = Fraction(f"{np.exp(best):.4g}")  # Four digits keep the exact scores short.
    scaled = replace(readout.scaled(factor), activation=activation)
    return replace(network, readout=scaled)
