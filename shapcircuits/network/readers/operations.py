"""What ONNX and PyTorch both do: operations on signals and constants, and windows over images with channels first."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple, TypeAlias

import numpy as np

from shapcircuits.errors import InputError
from shapcircuits.network.graph.elementwise import NO_SHORTCUTS
from shapcircuits.network.graph.nodes import Elementwise, GraphBuilder, GraphNode
from shapcircuits.network.graph.numbers import fitted, rationals

Operand: TypeAlias = GraphNode | np.ndarray | float
"""A signal, or a constant that broadcasts over one row of it."""

# For each comparison of a signal with a constant: its value below the cut, and whether the cut itself is below too.
_COMPARISONS = {"greater": (0, True), "greater_equal": (0, False), "less": (1, False), "less_equal": (1, True)}
_MIRRORED = {"greater": "less", "less": "greater", "greater_equal": "less_equal", "less_equal": "greater_equal"}
_MOST_LEVEL = 255
_FLOAT32_SLACK = 2.0**-21  # A few roundings, of a weight and of the largest, which gives the scale.
_SIZES_TRIED_FIRST = 8


def elementwise(graph: GraphBuilder, function: str, *operands: Operand, name: str) -> None:
    """Add one of `FORMULAS`. Where one signal is only scaled, shifted or compared, that gets its own kind of node."""
    signals = [operand for operand in operands if isinstance(operand, GraphNode)]
    if len({signal.shape for signal in signals}) > 1:
        raise InputError(f"it joins signals of different shapes. {NO_SHORTCUTS}")
    graph.output = signals[0]
    arguments = tuple(None if isinstance(own, GraphNode) else fitted(own, graph.shape, "constant") for own in operands)
    match function, arguments:
        case "add", (None, np.ndarray() as offset) | (np.ndarray() as offset, None):
            graph.affine(offset=offset)
        case "subtract", (None, np.ndarray() as offset):
            graph.affine(offset=-rationals(offset))
        case "subtract", (np.ndarray() as offset, None):
            graph.affine(-1, offset)
        case "multiply", (None, np.ndarray() as scale) | (np.ndarray() as scale, None):
            graph.affine(scale)
        case "divide", (None, np.ndarray() as divisor):
            if not divisor.all():
                raise InputError("it divides by 0")
            graph.affine(1 / rationals(divisor), divides=True)
        case _, (np.ndarray() as cut, None) if function in _MIRRORED:
            elementwise(graph, _MIRRORED[function], graph.output, cut, name=name)
        case _, (None, np.ndarray() as cut) if function in _COMPARISONS:
            below, strict = _COMPARISONS[function]
            graph.threshold(below, 1 - below, strict=strict, cut=cut.reshape(()) if cut.size == 1 else cut)
        case _:
            graph.add(
                Elementwise, graph.shape, operands=tuple(signals), function=function, name=name, arguments=arguments
            )


def clip(graph: GraphBuilder, low: Operand | None, high: Operand | None, *, name: str) -> None:
    """Keep the output within two bounds. One that is None or infinite is no bound."""
    for function, bound, unbounded in (("maximum", low, -math.inf), ("minimum", high, math.inf)):
        if isinstance(bound, GraphNode) or (bound is not None and np.any(bound != unbounded)):
            elementwise(graph, function, graph.output, bound, name=name)


def hard_sigmoid(graph: GraphBuilder, slope: float, offset: float, *, name: str) -> None:
    graph.affine(slope, offset)
    clip(graph, 0, 1, name=name)


def on_levels(weights: np.ndarray) -> np.ndarray:
    """Weights that a quantizer has computed in float32, as the whole multiples of a scale that they stand for.

    Rounded, 3 * scale is not three times 1 * scale, and `w + (sign(w) - w)` is not always 1. Such sums would neither
    tie nor stay short. The scale is one for all, or else one for each output, along the last axis.
    """
    if weights.dtype != np.float32 or not weights.size or not np.isfinite(weights).all():
        return weights
    columns = weights.reshape(-1, weights.shape[-1])
    scales = [_scale_of(columns)]
    if scales == [None]:
        scales = list(map(_scale_of, columns.T))
    if None in scales:
        return weights
    exact = np.array(scales, np.float64)
    return np.rint(weights / exact) * exact


def _scale_of(weights: np.ndarray) -> np.float32 | None:
    """The largest float32 of which each weight is a small multiple, but for its last bits."""
    sizes, counts = np.unique(np.abs(weights[weights != 0]).astype(np.float64), return_counts=True)
    if not len(sizes):
        return np.float32(1)
    scales = sizes[-1] / np.arange(1, _MOST_LEVEL + 1)
    for tried in (sizes[:_SIZES_TRIED_FIRST], sizes):  # A few rule out most scales, and all of real-valued weights.
        multiples = tried / scales[:, None]
        is_whole = np.abs(multiples - np.rint(multiples)) <= _FLOAT32_SLACK * multiples
        scales = scales[is_whole.all(axis=1)]
    if not len(scales):
        return None
    commonest = sizes[counts.argmax()]
    return np.float32(commonest / np.rint(commonest / scales[0]))


class Sliding(NamedTuple):
    """How a window slides along each of its one or two axes."""

    size: Sequence[int]
    strides: Sequence[int]
    dilations: Sequence[int]
    padding: Sequence[tuple[int, int]]

    def on_image(self) -> Sliding:
        """A 1-D window gets a second axis, along which it does nothing."""
        idle = 2 - len(self.size)
        size, strides, dilations = ([*sizes, *[1] * idle] for sizes in self[:3])
        return Sliding(size, strides, dilations, [*self.padding, *[(0, 0)] * idle])


def convolution(
    graph: GraphBuilder, filters: np.ndarray, bias: np.ndarray | int, sliding: Sliding, groups: int
) -> None:
    """The filters are by output channel, input channel and position; the graph's are the other way round."""
    with _channels_last(graph, len(sliding.size)):
        size, strides, dilations, padding = sliding.on_image()
        weights = filters.reshape(*filters.shape[:2], *size).transpose(2, 3, 1, 0)
        graph.conv2d(weights, bias, strides=strides, padding=padding, dilation=dilations, groups=groups)


def pool(
    graph: GraphBuilder, sliding: Sliding, *, is_average: bool, ceil_mode: bool, counts_pads: bool = False
) -> None:
    """A maximum or an average. With `ceil_mode` there is a last, partial window."""
    with _channels_last(graph, len(sliding.size)):
        size, strides, dilations, stated = sliding.on_image()
        if set(dilations) != {1}:
            raise InputError("pooling with dilations is not supported; pool over whole windows")
        padding = list(map(_ceiling_padding, graph.shape, size, strides, stated)) if ceil_mode else stated
        if is_average:
            graph.average_pool(size, strides, padding, counted=stated if counts_pads else ())
        else:
            graph.max_pool(size, strides, padding)


def reduce(graph: GraphBuilder, axes: Sequence[int], how: str, *, keeps_axes: bool) -> None:
    """The "mean", "sum" or "maximum" over some axes, which are counted with the batch's."""
    shape = graph.shape
    reduced = sorted({axis % (len(shape) + 1) - 1 for axis in axes})
    if not reduced or reduced[0] < 0:
        raise InputError("it reduces over the batch, so that a row's output depends on the other rows")
    count = math.prod(shape[axis] for axis in reduced)
    graph.rearrange(lambda grid: np.moveaxis(grid, reduced, range(len(reduced))).reshape(count, 1, -1))
    if how == "maximum":
        graph.max_pool((count, 1), (1, 1), "valid")
    else:
        graph.average_pool((count, 1), (1, 1), "valid")
        graph.affine(count if how == "sum" else 1)
    graph.reshape(
        [1 if axis in reduced else size for axis, size in enumerate(shape) if keeps_axes or axis not in reduced]
    )


@contextmanager
def _channels_last(graph: GraphBuilder, axes: int) -> Iterator[None]:
    graph.rearrange(lambda grid: np.moveaxis(grid, 0, -1))
    with graph.as_image(axes):
        yield
    graph.rearrange(lambda grid: np.moveaxis(grid, -1, 0))


def _ceiling_padding(length: int, size: int, stride: int, pads: tuple[int, int]) -> tuple[int, int]:
    """The padding that gives a last, partial window, unless that would start in the padding after the axis."""
    before, after = pads
    last_start = math.ceil((before + length + after - size) / stride) * stride
    if last_start >= before + length:
        last_start -= stride
    return before, max(last_start + size - before - length, 0)
