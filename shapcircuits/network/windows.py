"""Which signals each window of a convolution or a pooling layer covers."""

import math
from collections.abc import Sequence

import numpy as np

from shapcircuits.errors import InputError, quoted
from shapcircuits.network.layer import check_connections

Pair = Sequence[int]
NO_PADDING = ((0, 0), (0, 0))


def same_padding(length: int, span: int, stride: int) -> tuple[int, int]:
    """The padding before and after an axis that leaves a window for every stride. An odd cell goes after."""
    last_start = (length - 1) // stride * stride
    total = max(last_start + span - length, 0)
    return total // 2, total - total // 2


def sliding_windows(
    grid: np.ndarray, size: Pair, strides: Pair, padding: str | Sequence[Pair], dilation: Pair
) -> np.ndarray:
    """Sliding windows of shape (rows, columns, channels, height, width), with -1 in the padding."""
    if grid.ndim != 3:
        raise InputError(f"it needs an input of shape (height, width, channels), not {grid.shape}")
    if not all(len(pair) == 2 and min(pair) >= 1 for pair in (size, strides, dilation)):
        raise InputError("sizes, strides and dilations must be pairs of positive numbers")
    spans = [(length - 1) * step + 1 for length, step in zip(size, dilation, strict=True)]
    lengths = grid.shape[:2]
    if isinstance(padding, str):
        padding = _named_padding(padding, lengths, spans, strides)
    padded = [length + sum(pads) for length, pads in zip(lengths, padding, strict=True)]
    counts = [(length - span) // stride + 1 for length, span, stride in zip(padded, spans, strides, strict=True)]
    if min(counts) < 1 or min(map(min, padding)) < 0:
        raise InputError(f"a window of {tuple(size)} does not fit an input of shape {grid.shape}")
    cells_a_channel = max(math.prod(padded), math.prod([*counts, *size]))
    check_connections(cells_a_channel * grid.shape[2])
    widths = [(before, after) for before, after in padding]
    grid = np.pad(grid, [*widths, (0, 0)], constant_values=-1)
    windows = np.lib.stride_tricks.sliding_window_view(grid, spans, axis=(0, 1))
    return windows[:: strides[0], :: strides[1], :, :: dilation[0], :: dilation[1]]


def _named_padding(name: str, lengths: Pair, spans: Pair, strides: Pair) -> Sequence[Pair]:
    if name not in ("valid", "same"):
        raise InputError(f'the padding {quoted([name])} is not supported; use "valid" or "same"')
    if name == "valid":
        return NO_PADDING
    return [same_padding(*axis) for axis in zip(lengths, spans, strides, strict=True)]
