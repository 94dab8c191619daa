"""Vectors that hold one number for each channel of a signal."""

import numpy as np


def per_channel(vector: np.ndarray, axes_after: int) -> np.ndarray:
    """The vector, shaped to broadcast over a signal that has so many axes after its channels."""
    ones = [1] * axes_after
    return vector.reshape(-1, *ones)
