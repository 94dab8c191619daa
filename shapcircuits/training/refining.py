"""Local search on the whole-numbered weights of a dense network.

Straight-through gradients are only estimates. Here every change of one weight is scored exactly, by its effect on
the training errors plus a price for each weight that is not 0.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from shapcircuits.training.examples import Examples

_MOST_SWEEPS = 6
_LEAST_GAIN = 1e-6


class Weights(NamedTuple):
    """A layer on 0/1 inputs, with outputs on the last axis. A unit fires when its sum plus its bias is above 0."""

    kernel: np.ndarray
    bias: np.ndarray

    def scores(self, bits: np.ndarray) -> np.ndarray:
        return bits @ self.kernel + self.bias

    def fire(self, bits: np.ndarray) -> np.ndarray:
        return (self.scores(bits) > 0).astype(np.float32)


def refine(layers: Sequence[Weights], examples: Examples, *, values: Sequence[int], price: float) -> float:
    """Improve the layers in place, keeping their weights among `values`, and return their cost.

    The cost is the weighted number of errors, plus `price` for each weight that is not 0. An output layer for several
    classes stays as it is, and is free.
    """
    bits = examples.bits.astype(np.float32)
    tested = layers if layers[-1].bias.size == 1 else layers[:-1]
    for _ in range(_MOST_SWEEPS):
        inputs, changed = bits, False
        for depth, layer in enumerate(tested, 1):
            fired = layer.fire(inputs)
            for unit in range(len(layer.bias)):
                gains = _gains(fired, unit, layers[depth:], examples)
                changed |= _refine_unit(layer, unit, inputs[gains != 0], gains[gains != 0], values, price)
                fired[:, unit] = inputs @ layer.kernel[:, unit] + layer.bias[unit] > 0
            inputs = fired
        if not changed:
            break
    return _errors(bits, layers, examples).sum() + price * sum(np.count_nonzero(layer.kernel) for layer in tested)


def _errors(bits: np.ndarray, layers: Sequence[Weights], examples: Examples) -> np.ndarray:
    """Each row's weight where these last layers get it wrong. With no layers, `bits` is the lone output unit."""
    for layer in layers[:-1]:
        bits = layer.fire(bits)
    scores = layers[-1].scores(bits) if layers else bits
    classes = scores.argmax(axis=1) if scores.shape[1] > 1 else scores[:, 0] > 0
    return examples.weights * (classes != examples.labels)


def _gains(fired: np.ndarray, unit: int, later: Sequence[Weights], examples: Examples) -> np.ndarray:
    """How much each row's error falls if the unit fires rather than not."""
    forced = fired.copy()
    forced[:, unit] = 0
    errors = _errors(forced, later, examples)
    forced[:, unit] = 1
    return errors - _errors(forced, later, examples)


def _refine_unit(
    layer: Weights, unit: int, bits: np.ndarray, gains: np.ndarray, values: Sequence[int], price: float
) -> bool:
    """Take the best change of one weight, with the best bias for it, until none pays. True if anything changed."""
    from scipy.sparse import csr_array

    weights, changed = layer.kernel[:, unit], False
    if not len(gains):
        weights *= 0 not in values
        return False
    step, sums, rows = values[1] - values[0], (bits @ weights).astype(np.intp), np.arange(len(gains))
    wide = bits.astype(np.float64)
    while True:
        # With at[s, i] the gain of the rows whose sum is lowest + s and whose bit i is 1, and above[s] that of all rows
        # from that sum up, raising weight i adds at[s - 1, i] + ... + at[s - step, i] to above[s].
        lowest = sums.min() - step
        by_sum = csr_array((gains, (sums - lowest, rows)), (sums.max() - lowest + step + 2, len(rows)))
        at, above = by_sum @ wide, np.cumsum(by_sum.sum(axis=1)[::-1])[::-1, None]
        effects = {
            0: np.zeros_like(at),
            step: sum(np.roll(at, shift, axis=0) for shift in range(1, step + 1)),
            -step: -sum(np.roll(at, -shift, axis=0) for shift in range(step)),
        }
        moves = np.array(list(effects))
        moved = weights + moves[:, None, None]
        totals = above + np.array(list(effects.values())) - price * (np.abs(moved) - np.abs(weights))
        totals = np.where(np.isin(moved, values), totals, -np.inf)
        move, start, bit = np.unravel_index(totals.argmax(), totals.shape)
        if totals[move, start, bit] < gains[sums + layer.bias[unit] > 0].sum() + _LEAST_GAIN * len(gains):
            return changed
        weights[bit] += moves[move]
        layer.bias[unit] = 0.5 - (lowest + start)
        sums, changed = sums + moves[move] * bits[:, bit].astype(np.intp), True
