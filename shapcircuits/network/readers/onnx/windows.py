"""ONNX's convolution and pooling, which have their channels first, in a graph that has them last."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from shapcircuits.errors import InputError, quoted
from shapcircuits.network.graph.windows import named_padding
from shapcircuits.network.readers.models import ModelGraph
from shapcircuits.network.readers.onnx.nodes import Attribute


class _WindowAttributes(NamedTuple):
    """A window's attributes, for two axes."""

    size: tuple[int, ...]
    strides: tuple[int, ...]
    dilations: tuple[int, ...]
    padding: list[tuple[int, int]]


def convolution(
    graph: ModelGraph,
    filters: np.ndarray,
    bias: np.ndarray | int = 0,
    *,
    kernel_shape: Sequence[int] | None = None,
    group: int = 1,
    **attributes: Attribute,
) -> None:
    """ONNX's Conv. Its weights are by output channel, input channel and position; ours are the other way round."""
    size = filters.shape[2:]
    if group != 1 or tuple(kernel_shape or size) != size:
        raise InputError("only a convolution with one group is supported; write it with zeros between the groups")
    with _channels_last(graph, len(size)):
        window = _window(graph, size, **attributes)
        weights = filters.reshape(*filters.shape[:2], *window.size).transpose(2, 3, 1, 0)
        graph.conv2d(weights, bias, strides=window.strides, padding=window.padding, dilation=window.dilations)


def max_pool(
    graph: ModelGraph,
    *,
    kernel_shape: Sequence[int],
    ceil_mode: int = 0,
    storage_order: int = 0,
    **attributes: Attribute,
) -> None:
    """ONNX's MaxPool. `storage_order` concerns only its second output, the indices, which the chain never uses."""
    if ceil_mode and attributes.get("auto_pad") == "VALID":
        raise InputError("runtimes disagree on ceil_mode with auto_pad=VALID; export it with pads of 0")
    with _channels_last(graph, len(kernel_shape)):
        window = _window(graph, kernel_shape, **attributes)
        if set(window.dilations) != {1}:
            raise InputError("pooling with dilations is not supported; pool over whole windows")
        padding = window.padding
        if ceil_mode:
            padding = list(map(_ceiling_padding, graph.shape, window.size, window.strides, padding))
        graph.max_pool(window.size, strides=window.strides, padding=padding)


@contextmanager
def _channels_last(graph: ModelGraph, axes: int) -> Iterator[None]:
    graph.rearrange(lambda grid: np.moveaxis(grid, 0, -1))
    with graph.as_image(axes):
        yield
    graph.rearrange(lambda grid: np.moveaxis(grid, -1, 0))


def _window(
    graph: ModelGraph,
    size: Sequence[int],
    *,
    strides: Sequence[int] | None = None,
    dilations: Sequence[int] | None = None,
    pads: Sequence[int] | None = None,
    auto_pad: str = "NOTSET",
) -> _WindowAttributes:
    """A node's attributes with their defaults. `pads` holds the padding before each axis, and then that after each."""
    axes = len(size)
    strides = strides or [1] * axes
    dilations = dilations or [1] * axes
    pads = pads or [0] * (2 * axes)
    # A 1-D window gets a second axis, along which it does nothing.
    idle_axis = [1] * (2 - axes)
    idle_padding = [(0, 0)] * (2 - axes)
    window = _WindowAttributes(
        size=(*size, *idle_axis),
        strides=(*strides, *idle_axis),
        dilations=(*dilations, *idle_axis),
        padding=[*zip(pads[:axes], pads[axes:], strict=True), *idle_padding],
    )
    if auto_pad == "NOTSET":
        return window
    if auto_pad == "VALID":
        return window._replace(padding=[(0, 0), (0, 0)])
    if auto_pad not in ("SAME_UPPER", "SAME_LOWER"):
        raise InputError(f"auto_pad={quoted([auto_pad])} is not supported; export it with pads")
    padding = named_padding("same", graph.shape[:2], window.size, window.strides, window.dilations)
    if auto_pad == "SAME_LOWER":  # An odd pixel of padding goes before the axis, not after it.
        padding = [(after, before) for before, after in padding]
    return window._replace(padding=padding)


def _ceiling_padding(length: int, size: int, stride: int, pads: tuple[int, int]) -> tuple[int, int]:
    """The padding that gives a last, partial window, unless that would start in the padding after the axis."""
    before, after = pads
    last_start = math.ceil((before + length + after - size) / stride) * stride
    if last_start >= before + length:
        last_start -= stride
    return before, max(last_start + size - before - length, 0)
