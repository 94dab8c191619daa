"""Which attribution to compute, as a rule for integrating along Owen's path from t = 0 to t = 1.

At t, each player is present with probability t. A player's SHAP value is its expected gain, integrated over t, and its
Banzhaf value is that gain at t = 1/2. Among n players the gain is a polynomial in t of degree below n, so n / 2
Gauss-Legendre points, rounded up, give the integral itself.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

NO_PIN = -1
_NEWTON_STEPS = 4


class Blocked(NamedTuple):
    """Rules of growing size, one after another in whole vectors: a game of few players needs few points."""

    points: np.ndarray
    weights: np.ndarray
    ranges: np.ndarray  # row b: where a rule of at least b + 1 vectors starts and stops


class ValueRule(NamedTuple):
    """Shapley values integrate exactly; Banzhaf values take t = 1/2. Player `pin`, if any, stays at t = `pinned`.

    A pin serves only for the difference between present and absent. So a method may leave out the terms that do not
    depend on the pinned player, and that player's own value is never read.
    """

    banzhaf: bool = False
    pin: int = NO_PIN
    pinned: int = 0

    def points(self, degree: int) -> tuple[np.ndarray, np.ndarray]:
        """Points and weights for a game with products of at most `degree` features."""
        return _gauss_legendre(self._n_points(degree))

    def blocked(self, degree: int, lanes: int) -> Blocked:
        """`points` for every degree up to this one, padded to vectors of `lanes` with points of no weight."""
        most_vectors = math.ceil(self._n_points(degree) / lanes)
        sizes = _growing_sizes(most_vectors)
        stops = lanes * np.cumsum(sizes)
        starts = stops - lanes * np.array(sizes)
        points = np.full(stops[-1], 0.5)
        weights = np.zeros(stops[-1])
        for size, start in zip(sizes, starts, strict=True):
            own_points, own_weights = self.points(2 * lanes * size)
            part = slice(start, start + len(own_points))
            points[part] = own_points
            weights[part] = own_weights
        smallest_that_serves = np.searchsorted(sizes, range(1, most_vectors + 1))
        ranges = np.column_stack([starts, stops])[smallest_that_serves]
        return Blocked(points=points, weights=weights, ranges=ranges)

    def by_size(self, most: int) -> np.ndarray:
        """Entry (n, s + 1): the weight, among n players, of joining a coalition of s others. 0 where there is none."""
        weights = np.zeros((most + 1, most + 2))
        for count in range(1, most + 1):
            for size in range(count):
                if self.banzhaf:
                    weights[count, size + 1] = 1 / 2 ** (count - 1)
                else:
                    weights[count, size + 1] = 1 / (count * math.comb(count - 1, size))
        return weights

    def _n_points(self, degree: int) -> int:
        if self.banzhaf:
            return 1  # The rule of one point is t = 1/2.
        return max(math.ceil(degree / 2), 1)


def _growing_sizes(most: int) -> list[int]:
    """Sizes from 1 to `most`, each about an eighth above the last: few to keep, and none much larger than needed."""
    sizes = [1]
    while sizes[-1] < most:
        larger = sizes[-1] + 1 + sizes[-1] // 8
        sizes.append(min(larger, most))
    return sizes


@lru_cache(maxsize=128)
def _gauss_legendre(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights that are exact for polynomials of degree below 2 * count, on [0, 1]."""
    # Newton's method on the angles of the roots x = cos(angle). Unlike NumPy's eigenvalue method it takes linear memory
    # and quadratic time, and keeps the small weights at both ends accurate. The rule is symmetric: half is enough.
    angles = np.pi * (np.arange((count + 1) // 2) + 0.75) / (count + 0.5)
    for _ in range(_NEWTON_STEPS):
        value, slope = _legendre(count, angles)
        angles -= value / slope
    _, slope = _legendre(count, angles)
    points = np.sin(angles / 2) ** 2  # t = (1 - x) / 2
    weights = slope**-2.0
    n_mirrored = count // 2  # A point at t = 1/2 is its own mirror image.
    upper_points = 1 - points[:n_mirrored][::-1]
    upper_weights = weights[:n_mirrored][::-1]
    return np.append(points, upper_points), np.append(weights, upper_weights)


def _legendre(degree: int, angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """P(cos(angle)) and its derivative by the angle. The recurrence runs on `rise` = P_k - P_(k-1), exact near 1."""
    gap = 2 * np.sin(angles / 2) ** 2  # 1 - cos(angle)
    value = 1 - gap
    rise = -gap
    for k in range(1, degree):
        rise = (k * rise - (2 * k + 1) * gap * value) / (k + 1)
        value = value + rise
    slope = degree * (rise - gap * value) / np.sin(angles)
    return value, slope
