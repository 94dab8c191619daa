"""A network's sums in integers that CP-SAT can hold, arranged by feature."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from shapcircuits.network.layer import Layer
from shapcircuits.network.network import Network

_MOST_BITS = 36  # The solver multiplies and adds these numbers, and must stay within 64 bits.
_SHORT_BITS = 15  # Sums of fewer bits than this, and their differences, fit int16.


class Sums(NamedTuple):
    """A layer's scores on 0/1 inputs are `inputs @ weights + bias`, or above that by at most `slack`.

    The slack is 0 unless the weights were too long and lost their low bits.
    """

    weights: np.ndarray
    bias: np.ndarray
    slack: int

    @classmethod
    def of(cls, layer: Layer) -> Sums:
        largest_sums = np.abs(layer.weights).sum(axis=1) + np.abs(layer.bias)
        bits = int(largest_sums.max()).bit_length()
        dropped = max(bits - _MOST_BITS, 0)
        dtype = np.int16 if bits < _SHORT_BITS else np.int64  # A wide first layer is large, but its numbers are tiny.
        weights = (layer.weights >> dropped).astype(dtype)
        bias = (layer.bias >> dropped).astype(np.int64)
        short = Layer(layer.n_inputs, layer.sources, weights, layer.bias)
        # A shift rounds down, so each weight and the bias lose less than 1.
        slack = layer.sources.shape[1] + 1 if dropped else 0
        return cls(weights=short.dense(), bias=bias, slack=slack)


@dataclass(frozen=True)
class Arithmetic:
    """`tables[j][v, u]` is what level v of feature j adds to first-layer unit u.

    `lows` and `highs`, of shape (features, units), are each table's extremes over the levels.
    """

    layers: list[Sums]
    tables: list[np.ndarray]
    lows: np.ndarray
    highs: np.ndarray
    is_ordered: list[bool]

    @classmethod
    def of(cls, network: Network) -> Arithmetic:
        layers = [Sums.of(layer) for layer in network.layers]
        weights = layers[0].weights
        tables = [
            feature.code.astype(weights.dtype) @ weights[inputs]
            for feature, inputs in zip(network.encoder, network.encoder.inputs, strict=True)
        ]
        return cls(
            layers=layers,
            tables=tables,
            lows=np.array([table.min(axis=0) for table in tables], np.int64),
            highs=np.array([table.max(axis=0) for table in tables], np.int64),
            is_ordered=[feature.ranked > 0 or len(feature.levels) == 2 for feature in network.encoder],
        )

    def influences(self) -> np.ndarray:
        """For each feature, a rough measure of how far it can move the outputs."""
        reach = (self.highs - self.lows).astype(float)
        for layer in self.layers[1:]:
            # A feature inherits a unit's weights by its share of all that moves the unit.
            shares = reach / np.maximum(reach.sum(axis=0), 1)
            reach = shares @ np.abs(layer.weights)
        return reach.sum(axis=1)
