"""What the reference methods are asked."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np

from shapcircuits.features.distribution import Distribution
from shapcircuits.network.network import Network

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
