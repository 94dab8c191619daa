"""Keras's layers that slide along one or two axes: convolutions, pooling and padding."""

import math

import numpy as np

from shapcircuits.errors import InputError, quoted
from shapcircuits.network.graph.numbers import rationals
from shapcircuits.network.graph.windows import Padding
from shapcircuits.network.readers import operations
from shapcircuits.network.readers.keras.functions import quantized
from shapcircuits.network.readers.keras.reading import LayerReading
from shapcircuits.runtime.documents import field


def convolution(reading: LayerReading, axes: int) -> None:
    size = _begin(reading, axes)
    groups = max(field(reading.options, "groups", int, 1), 1)
    n_filters = field(reading.options, "filters", int)
    kernel = reading.kernel(*size[:axes], reading.graph.shape[-1] // groups, n_filters)
    _slide(reading, axes, kernel.reshape(*size, -1, n_filters), groups=groups, is_depthwise=False)
    _end(reading)


def depthwise_convolution(reading: LayerReading, axes: int) -> None:
    _each_channel(reading, axes)
    _end(reading)


def separable_convolution(reading: LayerReading, axes: int) -> None:
    _each_channel(reading, axes)
    n_channels = reading.graph.shape[-1]
    kernel = reading.kernel(*[1] * axes, n_channels, field(reading.options, "filters", int), role="pointwise")
    reading.graph.dense(kernel.reshape(n_channels, -1))
    _end(reading)


def _each_channel(reading: LayerReading, axes: int) -> None:
    reading.options.require("groups", 1)
    size = _begin(reading, axes)
    n_channels = reading.graph.shape[-1]
    multiplier = field(reading.options, "depth_multiplier", int, 1)
    kernel = reading.kernel(*size[:axes], n_channels, multiplier, role="depthwise")
    _slide(reading, axes, kernel.reshape(*size, 1, -1), groups=n_channels, is_depthwise=True)


def _begin(reading: LayerReading, axes: int) -> tuple[int, int]:
    """Quantize a convolution's input. Returns the size of its kernel, in which a 1-D one is one pixel wide."""
    reading.options.require("data_format", "channels_last")
    reading.input_quantizer()
    return reading.options.sizes("kernel_size", axes)


def _slide(reading: LayerReading, axes: int, kernel: np.ndarray, *, groups: int, is_depthwise: bool) -> None:
    options = reading.options
    dilation = options.sizes("dilation_rate", axes, (1, 1))
    padding: Padding = field(options, "padding", str, "valid").lower()
    pad_value = 0
    if padding == "same":
        pad_value = field(options, "pad_values", int | float, 0)
    elif padding == "causal" and axes == 1:
        # All of the padding comes first, so that no output sees a later input.
        before = (len(kernel) - 1) * dilation[0]
        padding = ((before, 0), (0, 0))
    with reading.graph.as_image(axes):
        reading.graph.conv2d(
            kernel,
            0,
            strides=options.sizes("strides", axes, (1, 1)),
            padding=padding,
            dilation=dilation,
            pad_value=pad_value,
            groups=groups,
            is_depthwise=is_depthwise,
        )


def _end(reading: LayerReading) -> None:
    reading.graph.affine(offset=reading.bias(reading.graph.shape[-1]))
    reading.activation()


def pooling(reading: LayerReading, axes: int, *, is_average: bool) -> None:
    graph = reading.graph
    reading.options.require("data_format", "channels_last")
    size = reading.options.sizes("pool_size", axes)
    pool = graph.average_pool if is_average else graph.max_pool
    with graph.as_image(axes):
        pool(
            size, reading.options.sizes("strides", axes, size), field(reading.options, "padding", str, "valid").lower()
        )
    _end_pooling(reading, math.prod(size))


def global_pooling(reading: LayerReading, axes: int, how: str) -> None:
    graph = reading.graph
    reading.options.require("data_format", "channels_last")
    if len(graph.shape) != axes + 1:
        raise InputError(f"a window of {axes} axes does not fit an input of shape {graph.shape}")
    area = math.prod(graph.shape[:-1])
    operations.reduce(graph, range(1, axes + 1), how, keeps_axes=field(reading.options, "keepdims", bool, False))
    _end_pooling(reading, area)


def _end_pooling(reading: LayerReading, area: int) -> None:
    """QKeras's averages quantize their factor, 1 / area, and have an activation."""
    if reading.options.get("average_quantizer") is not None:
        function = reading.function("average_quantizer")
        factor = quantized(np.array([1 / area], np.float32), function, "average")
        if factor is None:
            raise InputError(f"its average quantizer {quoted([function.name])} is not supported; use quantized_bits")
        reading.graph.affine(area * rationals(factor, "average").reshape(()))
    if "activation" in reading.options:
        reading.activation()


def padding(reading: LayerReading, axes: int) -> None:
    reading.options.require("data_format", "channels_last")
    match reading.options.get("padding"):
        case [[int(top), int(bottom)], [int(left), int(right)]] if axes == 2:
            widths = (top, bottom), (left, right)
        case [int(before), int(after)] if axes == 1:
            widths = (before, after), (0, 0)
        case _:
            raise InputError("its option 'padding' must hold a pair of whole numbers for each axis")
    with reading.graph.as_image(axes):
        reading.graph.pad(widths)
