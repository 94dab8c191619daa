"""The Keras models, and their seeded gradient descent, whose loop over batches is compiled by XLA.

A model is a chain of quantized layers. Each is followed by a batch norm, except an output layer for several classes.
A layer takes the step of the one before it, as its input quantizer.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from shapcircuits.runtime.progress import progress
from shapcircuits.training.narrow.backend import keras, tf
from shapcircuits.training.narrow.examples import Examples
from shapcircuits.training.narrow.layers import QuantConv2D, QuantDense, Quantizer
from shapcircuits.training.narrow.refining import SnappedLayer

_LEAST_SHARE = 0.01  # Of a unit's largest weight. It is below a step of descent, so a pruned weight can return.
_LEAST_DIVISOR = 1e-9
_SPARSE_THRESHOLD = 0.5  # A sparse ternary weight is 0 while the real number behind it is smaller than this.
_NORM_MOMENTUM = 0.9

_BATCH_ROWS = 128
_STEPS_A_CALL = 100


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


class Descended(NamedTuple):
    """The snapped layers that one start led to, and their cost: the lower, the better."""

    cost: float
    layers: list[SnappedLayer]


class Descent:
    """Adam on the cross-entropy of a model whose outputs are logits. Compiled once, it can be run from many starts.

    All chance comes from the generator passed to `best_run`, so build the model with constant initializers.
    """

    def __init__(self, model: keras.Model, examples: Examples, *, steps: int, rate: float) -> None:
        self._model = model
        self._examples = examples
        self._steps = steps
        schedule = keras.optimizers.schedules.CosineDecay(rate, steps)
        self._optimizer = keras.optimizers.Adam(schedule)
        self._optimizer.build(model.trainable_variables)
        variables = [*model.variables, *self._optimizer.variables]
        self._initial_values = [(variable, variable.numpy()) for variable in variables]
        self._take_steps = tf.function(self._loop, jit_compile=True, autograph=False).get_concrete_function(
            tf.TensorSpec((_STEPS_A_CALL, _BATCH_ROWS, *model.input_shape[1:]), tf.uint8),
            tf.TensorSpec((_STEPS_A_CALL, _BATCH_ROWS), tf.int32),
        )

    def best_run(
        self, starts: int, judge: Callable[[], Descended], random: np.random.Generator, title: str
    ) -> Descended:
        """The first of the cheapest runs. `judge` is called after each start, while the model holds its weights."""
        runs = []
        with progress(title, starts) as update:
            for start in range(starts):
                self._restart(random)
                for fraction in self._descend(random):
                    update(start + fraction)
                runs.append(judge())
        return min(runs, key=lambda run: run.cost)

    def _restart(self, random: np.random.Generator) -> None:
        """Draw new kernels, and put all else back as it was built: biases, batch norms and the optimizer's state."""
        for variable, value in self._initial_values:
            if variable.name == "kernel":
                variable.assign(random.uniform(-1, 1, value.shape))
            else:
                variable.assign(value)

    def _descend(self, random: np.random.Generator) -> Iterator[float]:
        """Take all the steps, and yield the fraction done along the way."""
        for done in range(0, self._steps, _STEPS_A_CALL):
            rows = self._examples.draw((_STEPS_A_CALL, _BATCH_ROWS), random)
            bits = tf.constant(self._examples.bits[rows])
            labels = tf.constant(self._examples.labels[rows], tf.int32)
            self._take_steps(bits, labels)
            yield done / self._steps

    def _loop(self, bits: tf.Tensor, labels: tf.Tensor) -> None:
        """One step for each batch. The batches lie along the first axis."""

        def step(batch: tf.Tensor) -> list[tf.Tensor]:
            with tf.GradientTape() as tape:
                logits = self._model(tf.cast(bits[batch], tf.float32), training=True)
                if logits.shape[1] == 1:  # A lone logit is that of class 1, so class 0 gets a logit of 0.
                    logits = tf.pad(logits, [[0, 0], [1, 0]])
                losses = tf.nn.sparse_softmax_cross_entropy_with_logits(labels[batch], logits)
                loss = tf.reduce_mean(losses) + sum(self._model.losses)
            gradients = tape.gradient(loss, self._model.trainable_variables)
            self._optimizer.apply(gradients)
            return [batch + 1]

        tf.while_loop(lambda batch: batch < _STEPS_A_CALL, step, [0])
