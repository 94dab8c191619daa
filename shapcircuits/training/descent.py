"""Seeded gradient descent on a Keras model, with the loop over batches compiled by XLA."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from shapcircuits.training.backend import keras, tf
from shapcircuits.training.examples import Examples

_BATCH_ROWS = 128
_STEPS_A_CALL = 100


class Descent:
    """Adam on the cross-entropy of a model whose outputs are logits. Compiled once, it can be run from many starts.

    All chance comes from the generator passed to `run`, so build the model with constant initializers.
    """

    def __init__(self, model: Any, examples: Examples, *, steps: int, rate: float) -> None:
        self._model, self._examples, self._steps = model, examples, steps
        self._optimizer = keras.optimizers.Adam(keras.optimizers.schedules.CosineDecay(rate, steps))
        self._optimizer.build(model.trainable_variables)
        self._fresh = [(variable, variable.numpy()) for variable in (*model.variables, *self._optimizer.variables)]
        self._take_steps = tf.function(self._loop, jit_compile=True, autograph=False).get_concrete_function(
            tf.TensorSpec((_STEPS_A_CALL, _BATCH_ROWS, *model.input_shape[1:]), tf.uint8),
            tf.TensorSpec((_STEPS_A_CALL, _BATCH_ROWS), tf.int32),
        )

    def run(self, random: np.random.Generator, report: Callable[[float], None]) -> None:
        """Train from new random kernels. `report` gets the fraction done."""
        for variable, value in self._fresh:
            variable.assign(random.uniform(-1, 1, value.shape) if variable.name == "kernel" else value)
        for done in range(0, self._steps, _STEPS_A_CALL):
            rows = self._examples.draw((_STEPS_A_CALL, _BATCH_ROWS), random)
            self._take_steps(tf.constant(self._examples.bits[rows]), tf.constant(self._examples.labels[rows], tf.int32))
            report(done / self._steps)

    def _loop(self, bits: Any, labels: Any) -> None:
        def step(index: Any) -> list[Any]:
            with tf.GradientTape() as tape:
                logits = self._model(tf.cast(bits[index], tf.float32), training=True)
                if logits.shape[1] == 1:
                    logits = tf.pad(logits, [[0, 0], [1, 0]])
                losses = tf.nn.sparse_softmax_cross_entropy_with_logits(labels[index], logits)
                loss = tf.reduce_mean(losses) + sum(self._model.losses)
            self._optimizer.apply(tape.gradient(loss, self._model.trainable_variables))
            return [index + 1]

        tf.while_loop(lambda index: index < _STEPS_A_CALL, step, [0])
