"""Local search on the whole-numbered weights of a dense network.

Straight-through gradients are only estimates. Here every change of one weight is scored exactly, by its effect on
the training errors plus a price for each weight that is not 0.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from shapcircuits.network.layer import Layer
from shapcircuits.training.narrow.examples import Examples

_MOST_SWEEPS = 6
_LEAST_GAIN = 1e-6  # For each row. A smaller gain may be rounding.


class SnappedLayer(NamedTuple):
    """A layer on 0/1 inputs, with units on the last axis. Its weights are whole, and each bias is half-way between."""

    weights: np.ndarray
    bias: np.ndarray

    def frozen(self) -> Layer:
        """The dense layer as it is now, to be run. Without the half, a sum above 0 becomes one of 0 or more."""
        n_inputs, n_units = self.weights.shape
        sources = np.tile(np.arange(n_inputs), (n_units, 1))
        return Layer.of(n_inputs, sources, self.weights.T.astype(np.int64), np.floor(self.bias).astype(np.int64))


class _Move(NamedTuple):
    """Add `change` to a unit's weight of `bit`, and let the unit fire on sums from `threshold` up."""

    bit: int
    change: int
    threshold: int
    worth: float  # The gain of the rows that then fire, less the price of the change.


def refine(layers: Sequence[SnappedLayer], examples: Examples, *, values: Sequence[int], price: float) -> float:
    """Improve the layers in place, keeping their weights among `values`, and return their cost.

    The cost is the weighted number of errors, plus `price` for each weight that is not 0. An output layer for several
    classes stays as it is, and is free.
    """
    bits = examples.bits.astype(np.float32)
    n_refined = len(layers)
    if layers[-1].bias.size > 1:
        n_refined -= 1
    for _ in range(_MOST_SWEEPS):
        if not _sweep(layers, n_refined, bits, examples, values, price):
            break
    n_weights = sum(np.count_nonzero(layer.weights) for layer in layers[:n_refined])
    frozen = [layer.frozen() for layer in layers]
    return _errors(bits, frozen, examples).sum() + price * n_weights


def _sweep(
    layers: Sequence[SnappedLayer],
    n_refined: int,
    bits: np.ndarray,
    examples: Examples,
    values: Sequence[int],
    price: float,
) -> bool:
    """Refine each unit of the first layers in turn, with all others held as they are. True if anything changed."""
    changed = False
    for depth, layer in enumerate(layers[:n_refined], 1):
        fired = layer.frozen().fire(bits).astype(np.float32)
        later = [each.frozen() for each in layers[depth:]]
        for unit in range(len(layer.bias)):
            gains = _gains(fired, unit, later, examples)
            matters = gains != 0
            changed |= _refine_unit(layer, unit, bits[matters], gains[matters], values, price)
            fired[:, unit] = bits @ layer.weights[:, unit] + layer.bias[unit] > 0
        bits = fired
    return changed


def _errors(bits: np.ndarray, layers: Sequence[Layer], examples: Examples) -> np.ndarray:
    """Each row's weight where these last layers get it wrong. With no layers, `bits` is the lone output unit."""
    for layer in layers[:-1]:
        bits = layer.fire(bits)
    classes = layers[-1].elect(bits) if layers else bits[:, 0]
    return examples.weights * (classes != examples.labels)


def _gains(fired: np.ndarray, unit: int, later: Sequence[Layer], examples: Examples) -> np.ndarray:
    """How much each row's error falls if the unit fires rather than not."""
    forced = fired.copy()
    forced[:, unit] = 0
    errors = _errors(forced, later, examples)
    forced[:, unit] = 1
    return errors - _errors(forced, later, examples)


def _refine_unit(
    layer: SnappedLayer, unit: int, bits: np.ndarray, gains: np.ndarray, values: Sequence[int], price: float
) -> bool:
    """Take the best change of one weight, with the best bias for it, until none pays. True if anything changed."""
    weights = layer.weights[:, unit]  # A view, through which the layer changes.
    if not len(gains):  # The unit decides no row, so its weights are not worth their price.
        if 0 in values:
            weights[:] = 0
        return False
    sums = (bits @ weights).astype(np.intp)
    precise_bits = bits.astype(np.float64)
    changed = False
    while True:
        move = _best_move(weights, precise_bits, sums, gains, values, price)
        worth_now = gains[sums + layer.bias[unit] > 0].sum()
        if move.worth < worth_now + _LEAST_GAIN * len(gains):
            return changed
        weights[move.bit] += move.change
        layer.bias[unit] = 0.5 - move.threshold
        sums = sums + move.change * bits[:, move.bit].astype(np.intp)
        changed = True


def _best_move(
    weights: np.ndarray, bits: np.ndarray, sums: np.ndarray, gains: np.ndarray, values: Sequence[int], price: float
) -> _Move:
    """The best of all thresholds, with one weight moved to the next of `values`, or with none moved.

    Let at[s, i] be the gain of the rows whose sum is lowest + s and whose bit i is 1, and above[s] that of all rows
    from that sum up. Raising weight i by a step adds at[s - 1, i] + ... + at[s - step, i] to above[s]. Lowering it
    takes at[s, i] + ... + at[s + step - 1, i] away.
    """
    step = values[1] - values[0]
    # There are spare sums at both ends, so that only zeros roll round, and so that the unit can fire for no row.
    lowest = sums.min() - step
    n_sums = sums.max() - lowest + step + 2
    rows = np.arange(len(gains))
    by_sum = csr_array((gains, (sums - lowest, rows)), (n_sums, len(rows)))
    at = by_sum @ bits
    above = np.cumsum(by_sum.sum(axis=1)[::-1])[::-1, None]
    if_raised = sum(np.roll(at, shift, axis=0) for shift in range(1, step + 1))
    if_lowered = -sum(np.roll(at, -shift, axis=0) for shift in range(step))

    # The axes from here on are (change, threshold, bit).
    changes = np.array([0, step, -step])
    effects = np.array([np.zeros_like(at), if_raised, if_lowered])
    moved = weights + changes[:, None, None]
    worths = above + effects - price * (np.abs(moved) - np.abs(weights))
    worths = np.where(np.isin(moved, values), worths, -np.inf)
    change, threshold, bit = np.unravel_index(worths.argmax(), worths.shape)
    return _Move(
        bit=int(bit), change=changes[change], threshold=lowest + threshold, worth=worths[change, threshold, bit]
    )
