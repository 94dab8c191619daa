"""ONNX's convolution, pooling and padding."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from shapcircuits.errors import InputError, quoted
from shapcircuits.network.graph.windows import named_padding
from shapcircuits.network.readers import operations
from shapcircuits.network.readers.models import ModelGraph
from shapcircuits.network.readers.onnx.constants import Attribute
from shapcircuits.network.readers.operations import Sliding

_PAD_MODES = ("constant", "reflect", "edge", "wrap")


def convolution(
    graph: ModelGraph,
    filters: np.ndarray,
    bias: np.ndarray | int = 0,
    *,
    kernel_shape: Sequence[int] | None = None,
    group: int = 1,
    **attributes: Attribute,
) -> None:
    size = filters.shape[2:]
    if tuple(kernel_shape or size) != size:
        raise InputError("its kernel_shape is not that of its weights; export the model again")
    operations.convolution(graph, filters, bias, _sliding(graph, size, **attributes), group)


def pool(
    graph: ModelGraph,
    *,
    is_average: bool,
    kernel_shape: Sequence[int],
    ceil_mode: int = 0,
    count_include_pad: int = 0,
    storage_order: int = 0,
    **attributes: Attribute,
) -> None:
    """MaxPool or AveragePool. `storage_order` concerns only the indices, a second output that is never read."""
    if ceil_mode and attributes.get("auto_pad") == "VALID":
        raise InputError("runtimes disagree on ceil_mode with auto_pad=VALID; export it with pads of 0")
    sliding = _sliding(graph, kernel_shape, **attributes)
    operations.pool(
        graph, sliding, is_average=is_average, ceil_mode=bool(ceil_mode), counts_pads=bool(count_include_pad)
    )


def pad(
    graph: ModelGraph,
    pads: Sequence[int] | np.ndarray,
    value: np.ndarray | float | None = None,
    axes: np.ndarray | None = None,
    *,
    mode: str = "constant",
) -> None:
    """`pads` holds the padding before each axis, and then that after each. Up to opset 10 it was an attribute."""
    widths = np.zeros((len(graph.shape) + 1, 2), int)
    widths[slice(None) if axes is None else axes] = np.reshape(pads, (2, -1)).T
    if widths[0].any() or mode not in _PAD_MODES:
        raise InputError(f"it must leave the batch alone, and have one of the modes {quoted(_PAD_MODES)}")
    graph.pad_axes(widths[1:].tolist(), 0 if value is None else np.asarray(value).item(), mode)


def _sliding(
    graph: ModelGraph,
    size: Sequence[int],
    *,
    strides: Sequence[int] | None = None,
    dilations: Sequence[int] | None = None,
    pads: Sequence[int] | None = None,
    auto_pad: str = "NOTSET",
) -> Sliding:
    """A node's attributes with their defaults. `pads` holds the padding before each axis, and then that after each."""
    axes = len(size)
    if len(graph.shape) != axes + 1 or axes not in (1, 2):
        cause = f"a window of {axes} axes does not fit an input of shape {graph.shape}"
        raise InputError(f"{cause}; only 1-D and 2-D windows are read")
    strides = strides or [1] * axes
    dilations = dilations or [1] * axes
    if auto_pad == "NOTSET":
        pads = pads or [0] * (2 * axes)
        return Sliding(size, strides, dilations, list(zip(pads[:axes], pads[axes:], strict=True)))
    if auto_pad not in ("VALID", "SAME_UPPER", "SAME_LOWER"):
        raise InputError(f"auto_pad={quoted([auto_pad])} is not supported; export it with pads")
    padding = named_padding("valid" if auto_pad == "VALID" else "same", graph.shape[1:], size, strides, dilations)
    if auto_pad == "SAME_LOWER":  # An odd pixel of padding goes before the axis, not after it.
        padding = [(after, before) for before, after in padding]
    return Sliding(size, strides, dilations, padding)
