"""The Keras models that are trained.

A model is a chain of quantized layers. Each is followed by a batch norm, except an output layer for several classes.
A layer takes the step of the one before it, as its input quantizer.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from shapcircuits.training.backend import keras, tf
from shapcircuits.training.layers import QuantConv2D, QuantDense, Quantizer

_LEAST_SHARE = 0.01  # Of a unit's largest weight. It is below a step of descent, so a pruned weight can return.
_LEAST_DIVISOR = 1e-9
_SPARSE_THRESHOLD = 0.5  # A sparse ternary weight is 0 while the real number behind it is smaller than this.
_NORM_MOMENTUM = 0.9


def table_model(n_bits: int, hidden: Sequence[int], n_classes: int, *, ternary: bool, l1: float) -> keras.Model:
    """Dense sign layers on 0/1 inputs. `l1` pulls ternary weights towards 0, but not those that count hidden units."""
    counting = {"kernel_quantizer": "ste_tern" if ternary else "ste_sign", "kernel_constraint": _clip}
    options: dict[str, object] = dict(counting)
    if ternary:
        options["kernel_quantizer"] = Quantizer("ste_tern", _SPARSE_THRESHOLD)
        options["kernel_regularizer"] = keras.regularizers.L1(l1)
    layers = [keras.Input((n_bits,))]
    step = None
    for width in hidden:
        layers += _normalised(QuantDense, [width], step, options)
        step = "ste_sign"
    layers += _output(n_classes, step, counting if hidden else options)
    return keras.Sequential(layers)


def image_model(
    shape: Sequence[int], convolutions: Sequence[Sequence[int]], n_classes: int, sparsity: float = 0
) -> keras.Model:
    """Convolutions with real weights and step activations on 0/1 pixels, then one dense layer."""
    layers = [keras.Input(tuple(shape))]
    step = None
    for filters, size, stride in convolutions:
        options = {"strides": stride, **_sparse(sparsity / filters)}
        layers += _normalised(QuantConv2D, [filters, size], step, options)
        step = "ste_heaviside"
    layers.append(keras.layers.Flatten())
    layers += _output(n_classes, step, _sparse(sparsity))
    return keras.Sequential(layers)


def _sparse(l1: float) -> dict[str, object]:
    """The options of a layer whose real weights are pulled towards 0."""
    if not l1:
        return {}
    return {"kernel_regularizer": keras.regularizers.L1(l1), "kernel_constraint": _rescale}


def _output(n_classes: int, step: str | None, options: Mapping[str, object]) -> list[keras.Layer]:
    """One unit with these options for two classes. More classes get a unit each, with free real weights."""
    if n_classes > 2:
        return [QuantDense(n_classes, input_quantizer=step, kernel_initializer="zeros")]
    return _normalised(QuantDense, [1], step, options, scale=True)


def _normalised(
    kind: type[keras.Layer],
    sizes: Sequence[int],
    step: str | None,
    options: Mapping[str, object],
    *,
    scale: bool = False,
) -> list[keras.Layer]:
    """A quantized layer, and the batch norm that gives it a bias. With `scale`, the norm also learns a factor."""
    layer = kind(*map(int, sizes), input_quantizer=step, use_bias=False, kernel_initializer="zeros", **options)
    return [layer, keras.layers.BatchNormalization(momentum=_NORM_MOMENTUM, scale=scale)]


def _clip(kernel: tf.Tensor) -> tf.Tensor:
    """Keep the real numbers behind quantized weights where their gradient is not 0."""
    return keras.ops.clip(kernel, -1, 1)


def _rescale(kernel: tf.Tensor) -> tf.Tensor:
    """Keep each unit's largest weight at 1, or batch norm would undo a penalty on size. Tiny weights become 0."""
    input_axes = tuple(range(len(kernel.shape) - 1))
    largest = keras.ops.max(keras.ops.abs(kernel), axis=input_axes)
    scaled = kernel / keras.ops.maximum(largest, _LEAST_DIVISOR)
    return keras.ops.where(keras.ops.abs(scaled) < _LEAST_SHARE, 0.0, scaled)
