"""A network's sums in exact integers, arranged by feature; and in rough floats, which only guide a search."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from shapcircuits.network.layer import FLOAT64_BITS, Layer
from shapcircuits.network.network import Network

_SHORT_SUM = 2**14  # Sums below this, and their differences, fit int16.


class Matrix(NamedTuple):
    """A layer's scores on 0/1 inputs are `inputs @ weights + bias`."""

    weights: np.ndarray
    bias: np.ndarray

    @classmethod
    def exact(cls, layer: Layer) -> Matrix:
        # A wide first layer is large, but its numbers are tiny.
        dtype = np.int16 if layer.reaches.max() < _SHORT_SUM else layer.weights.dtype
        narrow = Layer(layer.n_inputs, layer.sources, layer.weights.astype(dtype), layer.bias)
        return cls(weights=narrow.dense(), bias=layer.bias)

    @classmethod
    def rough(cls, layer: Layer) -> Matrix:
        short = layer.shortened(FLOAT64_BITS, shared_scale=True)
        floats = Layer(layer.n_inputs, layer.sources, short.weights.astype(float), short.bias.astype(float))
        return cls(weights=floats.dense(), bias=floats.bias)


@dataclass(frozen=True)
class Arithmetic:
    """`tables[j][v, u]` is what level v of feature j adds to first-layer unit u.

    `lows` and `highs`, of shape (features, units), are each table's extremes over the levels. `bias` is that layer's.
    """

    bias: np.ndarray
    later: tuple[Layer, ...]
    tables: list[np.ndarray]
    lows: np.ndarray
    highs: np.ndarray
    is_ordered: list[bool]

    @classmethod
    def of(cls, network: Network) -> Arithmetic:
        weights, bias = Matrix.exact(network.layers[0])
        tables = [
            feature.code.astype(weights.dtype) @ weights[inputs]
            for feature, inputs in zip(network.encoder, network.encoder.inputs, strict=True)
        ]
        return cls(
            bias=bias,
            later=network.layers[1:],
            tables=tables,
            lows=np.array([table.min(axis=0) for table in tables], bias.dtype),
            highs=np.array([table.max(axis=0) for table in tables], bias.dtype),
            is_ordered=[feature.ranked > 0 or len(feature.levels) == 2 for feature in network.encoder],
        )

    def influences(self) -> np.ndarray:
        """For each feature, a rough measure of how far it can move the outputs."""
        reach = _in_proportion(self.highs - self.lows)
        if not self.later:
            return reach.sum(axis=1)
        # A hidden unit is worth its weights in the outputs. It hands that down to its sources, each by its share.
        *hidden, output = self.later
        n_before = len(self.bias) + sum(map(len, hidden))
        worths = np.zeros(n_before)
        np.add.at(worths[-output.n_inputs :], output.sources, _in_proportion(np.abs(output.weights)))
        for layer in reversed(hidden):
            n_before -= len(layer)
            handed = _shares(_in_proportion(np.abs(layer.weights)).T) * worths[n_before : n_before + len(layer)]
            np.add.at(worths[n_before - layer.n_inputs :], layer.sources.T, handed)
        return _shares(reach) @ worths[:n_before]


def _shares(sizes: np.ndarray) -> np.ndarray:
    """Each entry's share of its column."""
    totals = sizes.sum(axis=0)
    return sizes / np.where(totals > 0, totals, 1)


def _in_proportion(sizes: np.ndarray) -> np.ndarray:
    """Integers of any length as floats from 0 to 1."""
    return (sizes / max(sizes.max(), 1)).astype(float)
