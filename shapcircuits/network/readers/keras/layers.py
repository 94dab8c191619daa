"""Keras, Larq and QKeras layers as nodes of a graph. `_LAYER_CLASSES`, at the end, has the function for each class."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from shapcircuits.aliases import Json
from shapcircuits.errors import InputError, note, quoted
from shapcircuits.network.graph.numbers import per_channel
from shapcircuits.network.readers import operations
from shapcircuits.network.readers.declarations import Declarations
from shapcircuits.network.readers.keras import windows
from shapcircuits.network.readers.keras.chain import LayerSource, chain, input_shape
from shapcircuits.network.readers.keras.functions import Owners
from shapcircuits.network.readers.keras.packages import KERAS, LARQ, OWN, QKERAS, is_unread_layer, stated_package
from shapcircuits.network.readers.keras.reading import LayerReading
from shapcircuits.network.readers.models import ModelGraph
from shapcircuits.runtime.documents import field

# Layers that do nothing outside training.
_IDLE = {
    "InputLayer",
    "Identity",
    "Dropout",
    "SpatialDropout1D",
    "SpatialDropout2D",
    "GaussianDropout",
    "GaussianNoise",
    "AlphaDropout",
    "ActivityRegularization",
}
_DEFAULT_EPSILON = 1e-3  # Keras's own, in a batch norm.
_DEFAULT_SLOPE = 0.3  # Of a LeakyReLU.


def keras_graph(model: Json, source: LayerSource, declared: Declarations) -> ModelGraph:
    """The graph of a serialized model (`class_name` and `config`, as JSON) whose weights `source` holds."""
    layers = list(chain(model, source))
    shape = input_shape(model, layers)
    owners = Owners.of(layers)
    graph = ModelGraph(shape, declared.inputs, single=not layers or layers[0].config.get("dtype") != "float64")
    with graph.until_fault():
        for layer in layers:
            with graph.layer(layer.name):
                is_known = (layer.package, layer.kind) in _LAYER_CLASSES
                _read(LayerReading(layer, graph, declared, owners, is_library_class=is_known))
        source.check_all_used()
    return graph


def _read(reading: LayerReading) -> None:
    """Add the layer. Every weight and every option that could matter must be accounted for."""
    layer = reading.layer
    if layer.package == KERAS and layer.kind in _IDLE and not reading.weights:
        return
    kind = _LAYER_CLASSES.get((layer.package, layer.kind))
    if not reading.weights and (
        kind is None or (kind.is_declarable and reading.declared.activations.find(*reading.names))
    ):
        reading.function_layer()
        return
    is_declared = _has_kernel(reading) and reading.declared.kernels.find(*reading.names) is not None
    if kind is None:
        kind = _declared_kind(reading, is_declared)
    reading.graph.precision = reading.options.precision()
    _check_unread_options(reading, kind, is_declared)
    kind.read(reading)
    if reading.weights:
        raise InputError("it has more weights than its config calls for; save the model with none that it adds")


def _has_kernel(reading: LayerReading) -> bool:
    return any(option in reading.options for option in ("units", "filters", "depth_multiplier"))


def _check_unread_options(reading: LayerReading, kind: _LayerClass, is_declared: bool) -> None:
    """An option that is not read could change the function. Only the user's word on the layer excuses it."""
    unread = reading.options.unread(kind.options)
    if not unread:
        return
    if not is_declared:
        raise InputError(f"its option {quoted(unread)} is not supported; build the layer without it")
    settings = quoted(f"{key}={reading.options[key]}" for key in unread)
    note(f"Layer {quoted([reading.layer.name])} is read as declared, without regard to its options {settings}.")


def _declared_kind(reading: LayerReading, is_declared: bool) -> _LayerClass:
    """A layer whose code is not known counts as a dense layer or a convolution on the user's word alone."""
    cause = f"its class {quoted([reading.layer.kind])} is not supported, or nothing proves whose it is"
    is_library = reading.layer.package != OWN and (
        stated_package(reading.layer.entry) or is_unread_layer(reading.layer.kind)
    )
    if is_library and is_declared:
        reading.declared.replaced.append(reading.layer.kind)
    if not _has_kernel(reading) or (is_library and not is_declared):
        raise InputError(f"{cause}; build the model from Keras's dense, convolution and batch norm layers")
    if not is_declared:
        raise InputError(
            f"{cause}. If it is a dense layer or a convolution that quantizes its kernel, "
            f"{reading.declared.kernels.advice(reading.layer.kind)}"
        )
    if "units" in reading.options:
        return _LAYER_CLASSES[LARQ, "QuantDense"]
    if "filters" not in reading.options:
        return _LAYER_CLASSES[LARQ, "QuantDepthwiseConv2D"]
    is_1d = reading.weights[0].ndim == 3
    return _LAYER_CLASSES[LARQ, "QuantConv1D" if is_1d else "QuantConv2D"]


def _softmax(reading: LayerReading) -> None:
    last = len(reading.graph.shape)
    reading.options.require("axis", -1, last, [-1], [last])
    reading.graph.activate("softmax", reading.layer.name)


def _dense(reading: LayerReading) -> None:
    reading.input_quantizer()
    n_inputs = reading.graph.shape[-1]
    n_units = field(reading.options, "units", int)
    kernel = reading.kernel(n_inputs, n_units)
    reading.graph.dense(kernel, reading.bias(n_units))
    reading.activation()


def _flatten(reading: LayerReading) -> None:
    reading.options.require("data_format", "channels_last")
    reading.graph.reshape((-1,))


def _reshape(reading: LayerReading) -> None:
    reading.graph.reshape(field(reading.options, "target_shape", list))


def _rescaling(reading: LayerReading) -> None:
    reading.graph.affine(reading.options.numbers("scale"), reading.options.numbers("offset"))


def _batch_norm(reading: LayerReading) -> None:
    shape = reading.graph.shape
    match reading.options.get("axis", -1):
        case int(axis) | [int(axis)] if 0 < abs(axis) <= len(shape):
            if axis > 0:
                axis -= 1  # Keras counts the batch's axis, and the graph has none.
        case _:
            raise InputError("its option 'axis' must be one axis, and not the batch's; normalize the channels")
    n_channels, *after = shape[axis:]
    vectors = [
        reading.optional_vector("scale", "gamma", n_channels, absent=1),
        reading.optional_vector("center", "beta", n_channels, absent=0),
        reading.vector("mean", n_channels),
        reading.vector("variance", n_channels),
    ]
    gamma, beta, mean, variance = (per_channel(vector, len(after)) for vector in vectors)
    epsilon = field(reading.options, "epsilon", int | float, _DEFAULT_EPSILON)
    reading.graph.batch_norm(gamma, beta, mean, variance, epsilon)


def _relu(reading: LayerReading) -> None:
    """Below its threshold it has the negative slope, from 0 at the threshold."""
    graph = reading.graph
    name = reading.layer.name
    threshold = field(reading.options, "threshold", int | float, 0)
    slope = field(reading.options, "negative_slope", int | float, 0)
    operations.elementwise(graph, "threshold_relu", graph.output, slope, threshold, name=name)
    operations.clip(graph, None, field(reading.options, "max_value", int | float, None), name=name)


def _with_alpha(reading: LayerReading, function: str, default: float) -> None:
    """Keras 3 calls a LeakyReLU's alpha its negative slope."""
    alpha = field(reading.options, "alpha", int | float, default)
    alpha = field(reading.options, "negative_slope", int | float, alpha)
    operations.elementwise(reading.graph, function, reading.graph.output, alpha, name=reading.layer.name)


def _prelu(reading: LayerReading) -> None:
    shared_axes = field(reading.options, "shared_axes", list, [])
    shape = [1 if axis in shared_axes else size for axis, size in enumerate(reading.graph.shape, 1)]
    slopes = reading.weights.take("alpha", *shape)
    operations.elementwise(reading.graph, "prelu", reading.graph.output, slopes, name=reading.layer.name)


class _LayerClass(NamedTuple):
    """How a class of layer is read, and the options that this takes into account."""

    read: Callable[[LayerReading], None]
    options: set[str]
    is_declarable: bool = False  # Whether the user may declare it to be an activation.


_DENSE = {"units", "use_bias", "activation"}
_WINDOW = {"strides", "padding", "data_format"}
_CONVOLUTION = _WINDOW | {"filters", "kernel_size", "dilation_rate", "groups", "use_bias", "activation"}
_DEPTHWISE = _CONVOLUTION | {"depth_multiplier"}
_POOLING = _WINDOW | {"pool_size"}
_GLOBAL_POOLING = {"data_format", "keepdims"}
_NORM = {"axis", "epsilon", "center", "scale"}
_LARQ = {"input_quantizer", "kernel_quantizer"}
_LARQ_DEPTHWISE = {"input_quantizer", "depthwise_quantizer", "pointwise_quantizer", "pad_values"}
_QKERAS_DEPTHWISE = {"depthwise_quantizer", "pointwise_quantizer", "bias_quantizer", "depthwise_range", "bias_range"}
_QKERAS_POOLING = {"average_quantizer", "activation"}
_QKERAS = {"kernel_quantizer", "bias_quantizer", "kernel_range", "bias_range"}
_QKERAS_NORM = {
    "gamma_quantizer",
    "beta_quantizer",
    "mean_quantizer",
    "variance_quantizer",
    "gamma_range",
    "beta_range",
}
_LAYER_CLASSES = {
    (KERAS, "Dense"): _LayerClass(_dense, _DENSE),
    (KERAS, "Flatten"): _LayerClass(_flatten, {"data_format"}),
    (KERAS, "Reshape"): _LayerClass(_reshape, {"target_shape"}),
    (KERAS, "Rescaling"): _LayerClass(_rescaling, {"scale", "offset"}),
    (KERAS, "BatchNormalization"): _LayerClass(_batch_norm, _NORM),
    (KERAS, "Activation"): _LayerClass(LayerReading.activation, {"activation"}),
    (KERAS, "Softmax"): _LayerClass(_softmax, {"axis"}),
    (KERAS, "ReLU"): _LayerClass(_relu, {"max_value", "negative_slope", "threshold"}, is_declarable=True),
    (KERAS, "LeakyReLU"): _LayerClass(
        partial(_with_alpha, function="prelu", default=_DEFAULT_SLOPE), {"alpha", "negative_slope"}, is_declarable=True
    ),
    (KERAS, "ELU"): _LayerClass(partial(_with_alpha, function="elu", default=1), {"alpha"}, is_declarable=True),
    (KERAS, "PReLU"): _LayerClass(_prelu, {"shared_axes"}),
    (LARQ, "QuantDense"): _LayerClass(_dense, _DENSE | _LARQ),
    (QKERAS, "QDense"): _LayerClass(_dense, _DENSE | _QKERAS),
    (QKERAS, "QBatchNormalization"): _LayerClass(_batch_norm, _NORM | _QKERAS_NORM),
    (QKERAS, "QActivation"): _LayerClass(partial(LayerReading.activation, attribute="quantizer"), {"activation"}),
}


def _window_kinds(axes: int) -> dict[tuple[str, str], _LayerClass]:
    """The classes that come in a 1-D and a 2-D form."""
    convolution = partial(windows.convolution, axes=axes)
    depthwise = partial(windows.depthwise_convolution, axes=axes)
    separable = partial(windows.separable_convolution, axes=axes)
    average = partial(windows.pooling, axes=axes, is_average=True)
    maximum = partial(windows.pooling, axes=axes, is_average=False)
    whole_average = partial(windows.global_pooling, axes=axes, how="mean")
    whole_maximum = partial(windows.global_pooling, axes=axes, how="maximum")
    padding = partial(windows.padding, axes=axes)
    return {
        (KERAS, f"Conv{axes}D"): _LayerClass(convolution, _CONVOLUTION),
        (KERAS, f"DepthwiseConv{axes}D"): _LayerClass(depthwise, _DEPTHWISE),
        (KERAS, f"SeparableConv{axes}D"): _LayerClass(separable, _DEPTHWISE),
        (KERAS, f"MaxPooling{axes}D"): _LayerClass(maximum, _POOLING),
        (KERAS, f"AveragePooling{axes}D"): _LayerClass(average, _POOLING, is_declarable=True),
        (KERAS, f"GlobalMaxPooling{axes}D"): _LayerClass(whole_maximum, _GLOBAL_POOLING),
        (KERAS, f"GlobalAveragePooling{axes}D"): _LayerClass(whole_average, _GLOBAL_POOLING),
        (KERAS, f"ZeroPadding{axes}D"): _LayerClass(padding, {"padding", "data_format"}),
        (LARQ, f"QuantConv{axes}D"): _LayerClass(convolution, _CONVOLUTION | _LARQ | {"pad_values"}),
        (LARQ, f"QuantDepthwiseConv{axes}D"): _LayerClass(depthwise, _DEPTHWISE | _LARQ_DEPTHWISE),
        (LARQ, f"QuantSeparableConv{axes}D"): _LayerClass(separable, _DEPTHWISE | _LARQ_DEPTHWISE),
        (QKERAS, f"QConv{axes}D"): _LayerClass(convolution, _CONVOLUTION | _QKERAS),
        (QKERAS, f"QDepthwiseConv{axes}D"): _LayerClass(depthwise, _DEPTHWISE | _QKERAS_DEPTHWISE),
        (QKERAS, f"QSeparableConv{axes}D"): _LayerClass(separable, _DEPTHWISE | _QKERAS_DEPTHWISE),
        (QKERAS, f"QAveragePooling{axes}D"): _LayerClass(average, _POOLING | _QKERAS_POOLING),
        (QKERAS, f"QGlobalAveragePooling{axes}D"): _LayerClass(whole_average, _GLOBAL_POOLING | _QKERAS_POOLING),
    }


_LAYER_CLASSES |= _window_kinds(1) | _window_kinds(2)
