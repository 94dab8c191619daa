"""The Keras models that are trained, and their exact export.

A model is a chain of quantized layers. Each is followed by a batch norm, except an output layer for several classes.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from shapcircuits.errors import ShapCircuitsError
from shapcircuits.network.network import Network
from shapcircuits.training.backend import keras
from shapcircuits.training.layers import QuantConv2D, QuantDense, Quantizer
from shapcircuits.training.refining import Weights

_CHECKED_CELLS = 2**22
_LEAST_SHARE = 0.01  # Of a unit's largest weight. It is below a step of descent, so a pruned weight can return.


def table_model(n_bits: int, hidden: Sequence[int], n_classes: int, *, ternary: bool, l1: float) -> Any:
    """Dense sign layers on 0/1 inputs. `l1` pulls ternary weights towards 0, but not those that count hidden units."""
    dense: dict[str, Any] = {"kernel_quantizer": "ste_tern" if ternary else "ste_sign", "kernel_constraint": _clip}
    sparse = {"kernel_quantizer": Quantizer("ste_tern", 0.5), "kernel_regularizer": keras.regularizers.L1(l1)}
    options, layers = dense | sparse if ternary else dense, [keras.Input((n_bits,))]
    for units in hidden:
        layers += _normalised(QuantDense, units, **options)
        options = options | {"input_quantizer": "ste_sign"}
    layers += _output(n_classes, "ste_sign", dense) if hidden else _output(n_classes, None, options)
    return keras.Sequential(layers)


def image_model(
    shape: Sequence[int], convolutions: Sequence[Sequence[int]], n_classes: int, sparsity: float = 0
) -> Any:
    """Convolutions with real weights and step activations on 0/1 pixels, then one dense layer."""
    layers, step = [keras.Input(tuple(shape))], None
    for filters, size, stride in convolutions:
        options = _sparse(sparsity / filters)
        layers += _normalised(QuantConv2D, filters, size, strides=stride, input_quantizer=step, **options)
        step = "ste_heaviside"
    return keras.Sequential([*layers, keras.layers.Flatten(), *_output(n_classes, step, _sparse(sparsity))])


def _sparse(l1: float) -> dict[str, Any]:
    return {"kernel_regularizer": keras.regularizers.L1(l1), "kernel_constraint": _rescale} if l1 else {}


def _output(n_classes: int, activation: str | None, options: dict[str, Any]) -> list[Any]:
    if n_classes > 2:
        return [QuantDense(n_classes, input_quantizer=activation, kernel_initializer="zeros")]
    return _normalised(QuantDense, 1, scale=True, input_quantizer=activation, **options)


def _normalised(kind: Any, *sizes: int, scale: bool = False, **options: Any) -> list[Any]:
    layer = kind(*map(int, sizes), use_bias=False, kernel_initializer="zeros", **options)
    return [layer, keras.layers.BatchNormalization(momentum=0.9, scale=scale)]


def _clip(kernel: Any) -> Any:
    return keras.ops.clip(kernel, -1, 1)


def _rescale(kernel: Any) -> Any:
    """Keep each unit's largest weight at 1, or batch norm would undo a penalty on size. Tiny weights become 0."""
    largest = keras.ops.max(keras.ops.abs(kernel), axis=tuple(range(len(kernel.shape) - 1)))
    scaled = kernel / keras.ops.maximum(largest, 1e-9)
    return keras.ops.where(keras.ops.abs(scaled) < _LEAST_SHARE, 0.0, scaled)


def snapped_weights(model: Any, largest: int) -> list[Weights]:
    """Each layer on 0/1 inputs, with a whole kernel and a bias half-way between whole numbers, so that no sum ties.

    A real kernel is scaled until its largest weight is `largest`, or less if float32 could not hold the sums.
    """
    snapped = []
    for layer, norm in _blocks(model):
        kernel = layer.quantized_kernel().numpy().astype(np.float64)
        if norm is None:
            bias = layer.bias.numpy().astype(np.float64)
        else:
            slope = (norm.gamma.numpy() if norm.scale else 1) / np.sqrt(norm.moving_variance.numpy() + norm.epsilon)
            sign = np.where(slope < 0, -1, 1)
            kernel = kernel * sign
            bias = norm.beta.numpy() / np.maximum(np.abs(slope), 1e-9) - sign * norm.moving_mean.numpy()
        if _reads_signs(layer):
            bias = (bias - kernel.sum(axis=0)) / 2
        if layer.kernel_quantizer is None:
            scale = min(largest, max(2**20 // kernel[..., 0].size, 1)) / (np.abs(kernel).max() or 1)
            kernel, bias = np.round(kernel * scale), bias * scale
        snapped.append(Weights(kernel.astype(np.float32), (np.floor(bias) + 0.5).astype(np.float32)))
    return snapped


def export(model: Any, weights: Sequence[Weights], bits: np.ndarray) -> Network:
    """Put snapped weights into the model and return it as a network, checked to predict as Keras does on `bits`."""
    for (layer, norm), (kernel, bias) in zip(_blocks(model), weights, strict=True):
        layer.kernel.assign(kernel)
        assert (layer.quantized_kernel().numpy() == kernel).all(), "the quantizer must keep the snapped weights"
        shift = 2 * bias + kernel.sum(axis=0) if _reads_signs(layer) else bias
        if norm is None:
            layer.bias.assign(shift)
        else:
            ones = np.ones_like(shift)
            norm.set_weights([ones] * norm.scale + [0 * ones, -shift, ones])
    network = Network.from_keras(model, inputs="0/1")
    rows = bits[: max(_CHECKED_CELLS // max(network.widths), 1)]
    if (network.classify(rows.reshape(len(rows), -1)) != keras_classes(model, rows)).any():
        raise ShapCircuitsError("the exported network does not predict as its Keras model does. This is a bug")
    return network


def keras_classes(model: Any, bits: np.ndarray) -> np.ndarray:
    logits = model(bits.astype(np.float32), training=False).numpy()
    return logits.argmax(axis=1) if logits.shape[1] > 1 else (logits[:, 0] >= 0).astype(np.intp)


def _blocks(model: Any) -> Iterator[tuple[Any, Any]]:
    """Each quantized layer with its batch norm, or with None."""
    for layer, following in zip(model.layers, [*model.layers[1:], None], strict=True):
        if isinstance(layer, QuantDense | QuantConv2D):
            yield layer, following


def _reads_signs(layer: Any) -> bool:
    return bool(layer.input_quantizer == Quantizer("ste_sign"))
