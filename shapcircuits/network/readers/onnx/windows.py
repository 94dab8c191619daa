"""ONNX's convolution and pooling, which have their channels first, on a stack that has them last."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from shapcircuits.errors import InputError, quoted
from shapcircuits.network.builder import LayerStack
from shapcircuits.network.readers.importer import Importer
from shapcircuits.network.readers.onnx.nodes import Attribute
from shapcircuits.network.readers.sequences import as_image
from shapcircuits.network.windows import same_padding


class _Window(NamedTuple):
    """A window's attributes, for two axes."""

    size: tuple[int, ...]
    strides: tuple[int, ...]
    dilations: tuple[int, ...]
    padding: list[tuple[int, int]]


def convolution(
    importer: Importer,
    kernel: np.ndarray,
    bias: np.ndarray | int = 0,
    *,
    kernel_shape: Sequence[int] | None = None,
    group: int = 1,
    **attributes: Attribute,
) -> None:
    """ONNX's Conv. Its kernel is by output channel, input channel and position; the stack's is the other way round."""
    size = kernel.shape[2:]
    if group != 1 or tuple(kernel_shape or size) != size:
        raise InputError("only a convolution with one group is supported; write it with zeros between the groups")
    with _channels_last(importer.weighted(), len(size)) as stack:
        window = _window(stack, size, **attributes)
        weights = kernel.reshape(*kernel.shape[:2], *window.size).transpose(2, 3, 1, 0)
        stack.conv2d(weights, bias, strides=window.strides, padding=window.padding, dilation=window.dilations)


def max_pool(
    importer: Importer,
    *,
    kernel_shape: Sequence[int],
    ceil_mode: int = 0,
    storage_order: int = 0,
    **attributes: Attribute,
) -> None:
    """ONNX's MaxPool. `storage_order` concerns only its second output, the indices, which the chain never uses."""
    if ceil_mode and attributes.get("auto_pad") == "VALID":
        raise InputError("runtimes disagree on ceil_mode with auto_pad=VALID; export it with pads of 0")
    with _channels_last(importer.scaled(), len(kernel_shape)) as stack:
        window = _window(stack, kernel_shape, **attributes)
        if set(window.dilations) != {1}:
            raise InputError("pooling with dilations is not supported; pool over whole windows")
        padding = window.padding
        if ceil_mode:
            padding = list(map(_ceiling_padding, stack.shape, window.size, window.strides, padding))
        stack.max_pool(window.size, strides=window.strides, padding=padding)


@contextmanager
def _channels_last(stack: LayerStack, axes: int) -> Iterator[LayerStack]:
    stack.rearrange(lambda grid: np.moveaxis(grid, 0, -1))
    with as_image(stack, axes):
        yield stack
    stack.rearrange(lambda grid: np.moveaxis(grid, -1, 0))


def _window(
    stack: LayerStack,
    size: Sequence[int],
    *,
    strides: Sequence[int] | None = None,
    dilations: Sequence[int] | None = None,
    pads: Sequence[int] | None = None,
    auto_pad: str = "NOTSET",
) -> _Window:
    """A node's attributes with their defaults. `pads` holds the padding before each axis, and then that after each."""
    axes = len(size)
    strides = strides or [1] * axes
    dilations = dilations or [1] * axes
    pads = pads or [0] * (2 * axes)
    # A 1-D window gets a second axis, along which it does nothing.
    idle_axis = [1] * (2 - axes)
    idle_padding = [(0, 0)] * (2 - axes)
    window = _Window(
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
    spans = [(length - 1) * step + 1 for length, step in zip(window.size, window.dilations, strict=True)]
    padding = list(map(same_padding, stack.shape, spans, window.strides))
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
