"""Arrays for vector kernels. This is apart from `simd.py`, so that making one does not load numba."""

import numpy as np
from numpy.typing import DTypeLike

_CACHE_LINE = 64


def aligned_zeros(count: int, dtype: DTypeLike = np.float64) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector straddles two."""
    itemsize = np.dtype(dtype).itemsize
    room = np.zeros(count + _CACHE_LINE // itemsize, dtype)
    bytes_to_next_line = -room.ctypes.data % _CACHE_LINE
    start = bytes_to_next_line // itemsize
    return room[start : start + count]
