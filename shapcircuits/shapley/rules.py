"""Which attribution to compute, as a rule for integrating along Owen's path from t = 0 to t = 1."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

_NEWTON_STEPS = 4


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
    # Newton's method on the angles of the roots x = cos(angle). Unlike NumPy's eigenvalue method it takes linear memory
    # and quadratic time, and keeps the small weights at both ends accurate. The rule is symmetric: half is enough.
    angles = np.pi * (np.arange((count + 1) // 2) + 0.75) / (count + 0.5)
    for _ in range(_NEWTON_STEPS):
        value, slope = _legendre(count, angles)
        angles -= value / slope
    points, weights = np.sin(angles / 2) ** 2, _legendre(count, angles)[1] ** -2.0
    return np.append(points, 1 - points[: count // 2][::-1]), np.append(weights, weights[: count // 2][::-1])


def _legendre(degree: int, angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """P(cos(angle)) and its derivative by the angle. The recurrence runs on `rise` = P_k - P_(k-1), exact near 1."""
    gap = 2 * np.sin(angles / 2) ** 2
    value, rise = 1 - gap, -gap
    for k in range(1, degree):
        rise = (k * rise - (2 * k + 1) * gap * value) / (k + 1)
        value = value + rise
    return value, degree * (rise - gap * value) / np.sin(angles)
