"""Seeded gradient descent on a Keras model, with the loop over batches compiled by XLA."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from shapcircuits.runtime.progress import progress
from shapcircuits.training.backend import keras, tf
from shapcircuits.training.examples import Examples
from shapcircuits.training.refining import Weights

_BATCH_ROWS = 128
_STEPS_A_CALL = 100


class Run(NamedTuple):
    """The snapped layers that one start led to, and their cost: the lower, the better."""

    cost: float
    layers: list[Weights]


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

    def best_run(self, starts: int, judge: Callable[[], Run], random: np.random.Generator, title: str) -> Run:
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
