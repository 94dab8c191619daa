"""A network's real-valued outputs. Its last `Layer` keeps only what decides the class; this keeps the rest."""

from __future__ import annotations

from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

import numpy as np

from shapcircuits.aliases import Json
from shapcircuits.errors import InputError, quoted
from shapcircuits.network.layer import Layer, shortened
from shapcircuits.runtime.documents import field, fraction, items

ACTIVATIONS = ("linear", "sigmoid", "softmax", "log_softmax", "tanh", "softsign")
EXPONENTIAL = "exponential"  # Only for a regressor, whose score is then the logarithm of its prediction.
_FLOAT_BITS = 60  # A little more than a float holds, so that cutting a longer weight loses nothing.


@dataclass(frozen=True, eq=False)
class Readout:
    """Score k is `scale[k] * (sum k of layer) + offset[k]`, in rationals, on the bits of the last hidden layer.

    `layer` has weights in lowest terms and no bias. `activation` is what the model applies to its scores.
    """

    layer: Layer
    scale: tuple[Fraction, ...]
    offset: tuple[Fraction, ...]
    activation: str = "linear"

    def __post_init__(self) -> None:
        if not len(self.layer) == len(self.scale) == len(self.offset) or self.layer.bias.any():
            raise InputError("the scores need one scale and one offset each, and no bias")
        if self.activation not in (*ACTIVATIONS, EXPONENTIAL):
            raise InputError(f"unknown last activation {quoted([self.activation])}")

    def __len__(self) -> int:
        return len(self.layer)

    def scaled(self, factor: Fraction) -> Readout:
        """The readout with every score multiplied by `factor`."""
        scale = tuple(value * factor for value in self.scale)
        offset = tuple(value * factor for value in self.offset)
        return replace(self, scale=scale, offset=offset)

    def scores(self, bits: np.ndarray) -> np.ndarray:
        """Floats of shape (rows, outputs). Whole weights are summed before they are scaled, so equal sums tie."""
        weights, scale, offset = self.floats
        return bits.astype(np.float64) @ weights * scale + offset

    def probabilities(self, scores: np.ndarray) -> np.ndarray:
        """Floats of shape (rows, classes), from the scores of those rows."""
        from scipy.special import expit, softmax

        if len(self) == 1:
            return expit(np.hstack([-scores, scores]))
        if self.activation == "sigmoid":
            return expit(scores)
        return softmax(scores, axis=1)

    @cached_property
    def floats(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The weights as a matrix of shape (inputs, outputs), the scales and the offsets."""
        layer = self.layer
        # An output with long weights drops their low bits, and its scale makes up for that.
        peaks = np.abs(layer.weights).max(axis=1)
        cut = shortened(layer.weights, layer.bias, peaks, _FLOAT_BITS)
        shifts = cut.dropped.tolist()
        short = Layer(layer.n_inputs, layer.sources, cut.weights.astype(np.float64), cut.bias).dense()
        try:
            scale = np.array([float(value * 2**shift) for value, shift in zip(self.scale, shifts, strict=True)])
            offset = np.array([float(value) for value in self.offset])
            with np.errstate(over="raise"):  # The bound on the scores is computed only to see whether it overflows.
                np.abs(short).sum(axis=0) * np.abs(scale) + np.abs(offset)
        except (OverflowError, FloatingPointError) as error:
            raise InputError("this network's scores are too large for floating-point numbers") from error
        return short, scale, offset

    def to_dict(self) -> dict[str, Json]:
        numbers = {"scale": list(map(str, self.scale)), "offset": list(map(str, self.offset))}
        return self.layer.to_dict() | numbers | {"activation": self.activation}

    @classmethod
    def from_dict(cls, document: Json, n_inputs: int) -> Readout:
        scale = tuple(map(fraction, items(document, "scale", str)))
        offset = tuple(map(fraction, items(document, "offset", str)))
        layer = Layer.from_dict(document, n_inputs)
        return cls(layer=layer, scale=scale, offset=offset, activation=field(document, "activation", str))
