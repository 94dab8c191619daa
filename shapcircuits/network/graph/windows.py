"""Which signals each window of a convolution or a pooling layer covers."""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from shapcircuits.errors import InputError, quoted
from shapcircuits.network.layer import check_connections

Pair = Sequence[int]
Padding = str | Sequence[Pair]
"""The name "valid" or "same", or ((top, bottom), (left, right))."""


class Window(NamedTuple):
    """A window that slides over an image. It has `counts` places, down and across."""

    size: Pair
    strides: Pair
    padding: list[tuple[int, int]]
    dilation: Pair
    counts: Pair

    @classmethod
    def over(
        cls, shape: tuple[int, ...], size: Pair, strides: Pair, padding: Padding, dilation: Pair = (1, 1)
    ) -> Window:
        """The window, if it fits an image of this shape."""
        if len(shape) != 3:
            raise InputError(f"it needs an input of shape (height, width, channels), not {shape}")
        if not all(len(pair) == 2 and min(map(operator.index, pair)) >= 1 for pair in (size, strides, dilation)):
            raise InputError("sizes, strides and dilations must be pairs of positive numbers")
        lengths = shape[:2]
        spans = _spans(size, dilation)
        if isinstance(padding, str):
            padding = named_padding(padding, lengths, size, strides, dilation)
        padding = [(operator.index(before), operator.index(after)) for before, after in padding]
        padded = [length + sum(pads) for length, pads in zip(lengths, padding, strict=True)]
        counts = [
            int(length - span) // int(step) + 1 for length, span, step in zip(padded, spans, strides, strict=True)
        ]
        if min(counts) < 1 or min(map(min, padding)) < 0:
            raise InputError(f"a window of {tuple(size)} does not fit an input of shape {shape}")
        cells_a_channel = max(math.prod(padded), math.prod([*counts, *size]))
        check_connections(cells_a_channel * shape[2])
        return cls(size=size, strides=strides, padding=padding, dilation=dilation, counts=counts)

    def slide(self, grid: np.ndarray) -> np.ndarray:
        """What it covers, of shape (rows, columns, channels, height, width), with -1 in the padding."""
        padded = np.pad(grid, [*self.padding, (0, 0)], constant_values=-1)
        windows = np.lib.stride_tricks.sliding_window_view(padded, _spans(self.size, self.dilation), axis=(0, 1))
        return windows[:: self.strides[0], :: self.strides[1], :, :: self.dilation[0], :: self.dilation[1]]

    def cells_within(self, shape: tuple[int, ...], margins: Sequence[Pair]) -> np.ndarray:
        """How many of each window's cells lie in the image or in these margins, of shape (rows, columns, 1)."""
        by_axis = []
        for axis, (before, after) in enumerate(margins):
            starts = np.arange(self.counts[axis]) * self.strides[axis] - self.padding[axis][0]
            stops = np.minimum(starts + self.size[axis], shape[axis] + after)
            by_axis.append(np.maximum(stops - np.maximum(starts, -before), 0))
        return np.outer(*by_axis)[..., None]


def named_padding(name: str, lengths: Pair, size: Pair, strides: Pair, dilation: Pair) -> list[tuple[int, int]]:
    """None for "valid". For "same", enough to leave a window for every stride, with an odd cell after its axis."""
    if name not in ("valid", "same"):
        raise InputError(f'the padding {quoted([name])} is not supported; use "valid" or "same"')
    padding = []
    for length, span, stride in zip(lengths, _spans(size, dilation), strides, strict=True):
        last_start = (length - 1) // stride * stride
        total = max(last_start + span - length, 0) if name == "same" else 0
        padding.append((total // 2, total - total // 2))
    return padding


def _spans(size: Pair, dilation: Pair) -> list[int]:
    return [(length - 1) * step + 1 for length, step in zip(size, dilation, strict=True)]
