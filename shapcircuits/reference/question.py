"""What the reference methods are asked."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np

from shapcircuits.features.distribution import Distribution
from shapcircuits.network.network import Network
from shapcircuits.network.outputs import score_of

Answer = tuple[list[Fraction], Fraction]
"""Each player's SHAP value, and the base value."""


class Score(NamedTuple):
    """One score, as `scale * (weights . last hidden bits) + offset`. The weights are whole numbers."""

    weights: np.ndarray
    scale: Fraction
    offset: Fraction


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

    def score(self) -> Score:
        """The label's score."""
        readout = self.network.require_readout()
        column, sign = score_of(self.network, self.label)
        return Score(
            weights=readout.layer.dense()[:, column],
            scale=sign * readout.scale[column],
            offset=sign * readout.offset[column],
        )
