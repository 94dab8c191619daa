"""Which attribution to compute, as a rule for integrating along Owen's path from t = 0 to t = 1."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np


class Rule(NamedTuple):
    """Shapley values integrate exactly; Banzhaf values take t = 1/2. Feature `pin`, if any, stays at t = `pinned`."""

    banzhaf: bool = False
    pin: int = -1
    pinned: int = 0

    def points(self, degree: int) -> tuple[np.ndarray, np.ndarray]:
        """Points and weights for a game with products of at most `degree` features."""
        return _gauss_legendre(1 if self.banzhaf else max(-(-degree // 2), 1))


@lru_cache(maxsize=128)
def _gauss_legendre(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Exact for polynomials of degree below 2 * count, on [0, 1]."""
    from numpy.polynomial.legendre import leggauss

    points, weights = leggauss(count)
    return (points + 1) / 2, weights / 2
