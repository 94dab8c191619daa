"""What the reference methods are asked."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np

from shapcircuits.features.distribution import Distribution
from shapcircuits.network.network import Network
from shapcircuits.network.outputs import score_of

Answer = tuple[list[Fraction], Fraction]
"""Each player's SHAP value, and the base value."""


class ShapQuestion(NamedTuple):
    """Which output of a network is explained, and against what. `owners` holds each feature's player."""

    network: Network
    output: str
    label: int
    owners: np.ndarray
    distribution: Distribution

    @property
    def n_players(self) -> int:
        return int(self.owners.max()) + 1

    def score(self) -> tuple[np.ndarray, Fraction, Fraction]:
        """The whole weights, scale and offset of the label's score: `scale * (weights . last hidden bits) + offset`."""
        readout = self.network.require_readout()
        column, sign = score_of(self.network, self.label)
        return readout.layer.dense()[:, column], sign * readout.scale[column], sign * readout.offset[column]
