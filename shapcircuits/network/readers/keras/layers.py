"""Keras, Larq and QKeras layers, from their configs and weights, to the nodes of a graph."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from shapcircuits.aliases import Json
from shapcircuits.errors import InputError, note, quoted
from shapcircuits.network.graph.numbers import per_channel
from shapcircuits.network.graph.passes import not_binary
from shapcircuits.network.readers.declarations import Declarations
from shapcircuits.network.readers.keras.chain import KerasLayer, LayerSource, Options, UnusedWeights, chain, input_shape
from shapcircuits.network.readers.keras.functions import Owners, known_activation, quantized
from shapcircuits.network.readers.keras.packages import (
    KERAS,
    LARQ,
    OWN,
    QKERAS,
    Function,
    is_unread_layer,
    stated_package,
)
from shapcircuits.network.readers.models import ModelGraph
from shapcircuits.network.staircase import Activation, applied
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


def keras_graph(model: Json, source: LayerSource, declared: Declarations) -> ModelGraph:
    """The graph of a serialized model (`class_name` and `config`, as JSON) whose weights `source` holds."""
    layers = list(chain(model, source))
    shape = input_shape(model, layers)
    owners = Owners.of(layers)
    graph = ModelGraph(shape, declared.inputs, single=not layers or layers[0].config.get("dtype") != "float64")
    with graph.until_fault():
        for layer in layers:
            with graph.layer(layer.name):
                _Reading(layer, graph, declared, owners).run()
        source.check_all_used()
    return graph


class _Reading:
    """One layer on its way to the graph. `_LAYER_CLASSES`, at the end of the file, has the method for each class."""

    def __init__(self, layer: KerasLayer, graph: ModelGraph, declared: Declarations, owners: Owners) -> None:
        self.layer = layer
        self.graph = graph
        self.declared = declared
        self.owners = owners
        self.options = Options(layer.config)
        self.weights = UnusedWeights(layer.source.weights())

    def run(self) -> None:
        """Add the layer. Every weight and every option that could matter must be accounted for."""
        layer = self.layer
        if layer.package == KERAS and layer.kind in _IDLE and not self.weights:
            return
        kind = _LAYER_CLASSES.get((layer.package, layer.kind))
        if kind is None and not self.weights:
            self.function_layer()
            return
        is_declared = self.has_kernel and self.declared.kernels.find(*self.names) is not None
        if kind is None:
            kind = self.declared_kind(is_declared)
        self.graph.precision = self.options.precision()
        self.check_unread_options(kind, is_declared)
        kind.read(self)
        if self.weights:
            raise InputError("it has more weights than its config calls for; save the model with none that it adds")

    def check_unread_options(self, kind: _LayerClass, is_declared: bool) -> None:
        """An option that is not read could change the function. Only the user's word on the layer excuses it."""
        unread = self.options.unread(kind.options)
        if not unread:
            return
        if not is_declared:
            raise InputError(f"its option {quoted(unread)} is not supported; build the layer without it")
        settings = quoted(f"{key}={self.options[key]}" for key in unread)
        note(f"Layer {quoted([self.layer.name])} is read as declared, without regard to its options {settings}.")

    @property
    def names(self) -> list[str]:
        """What a declaration can call the layer."""
        return [self.layer.name, *self.owners.declarable(self.layer.kind, self.layer.package)]

    @property
    def has_kernel(self) -> bool:
        return "units" in self.options or "filters" in self.options

    def declared_kind(self, is_declared: bool) -> _LayerClass:
        """A layer whose code is not known counts as a dense layer or a convolution on the user's word alone."""
        cause = f"its class {quoted([self.layer.kind])} is not supported, or nothing proves whose it is"
        is_library = self.layer.package != OWN and (
            stated_package(self.layer.entry) or is_unread_layer(self.layer.kind)
        )
        if is_library and is_declared:
            self.declared.replaced.append(self.layer.kind)
        if not self.has_kernel or (is_library and not is_declared):
            raise InputError(f"{cause}; build the model from Keras's dense, convolution and batch norm layers")
        if not is_declared:
            raise InputError(
                f"{cause}. If it is a dense layer or a convolution that quantizes its kernel, "
                f"{self.declared.kernels.advice(self.layer.kind)}"
            )
        if "units" in self.options:
            return _LAYER_CLASSES[LARQ, "QuantDense"]
        is_1d = self.weights[0].ndim == 3
        return _LAYER_CLASSES[LARQ, "QuantConv1D" if is_1d else "QuantConv2D"]

    def function(self, key: str) -> Function:
        """The function that the option `key` holds."""
        return self.owners.function(self.options.get(key), self.layer)

    def names_of(self, function: Function) -> list[str]:
        """What a declaration can call one of the layer's functions."""
        return self.owners.declarable(function.name, function.package)

    def apply(self, function: Function, attribute: str, names: list[str]) -> None:
        """Apply a function by the user's word on one of its names, by its package's word, or by running it."""
        source = self.layer.source
        is_own = source.holds_own_code(attribute) or function.package == OWN or function.name == "Lambda"
        activation = self.declared.activations.find(*names)
        if activation is not None:
            source.replace_function(attribute, activation)
            if not is_own and not _is_known_as(function, activation):
                self.declared.replaced.append(function.name)
        elif not is_own:
            activation = known_activation(function)
        if activation is None:
            activation = source.probe(attribute, self.graph.shape)
        name = names[0] if names else function.name
        if activation is None:
            raise self.unknown_layer(is_own) if attribute == "call" else self.unknown_activation(name, is_own)
        self.graph.activate(activation, name)

    def function_layer(self) -> None:
        """A layer without weights that is none of the known kinds counts only as an activation."""
        function = self.owners.function(self.layer.entry, self.layer)
        self.apply(function, "call", self.names)

    def unknown_activation(self, name: str, is_own: bool) -> InputError:
        if not is_own:
            return not_binary(name)
        return InputError(
            f"its activation {quoted([name])} is not binary, or nothing proves that it is. If it is a step at 0, "
            f"{self.declared.activations.advice(name)}"
        )

    def unknown_layer(self, is_own: bool) -> InputError:
        if not is_own:
            return InputError(f"its class {quoted([self.layer.kind])} is not supported; build the model without it")
        return InputError(
            f"its class {quoted([self.layer.kind])} is not supported, or nothing proves whose it is. If it is a step "
            f"at 0, or does nothing, {self.declared.activations.advice(self.layer.name)}"
        )

    def activation(self, attribute: str = "activation") -> None:
        function = self.function("activation")
        self.apply(function, attribute, [*self.names_of(function), self.layer.name])

    def input_quantizer(self) -> None:
        if self.options.get("input_quantizer") is not None:
            function = self.function("input_quantizer")
            self.apply(function, "input_quantizer", self.names_of(function))

    def softmax(self) -> None:
        last = len(self.graph.shape)
        self.options.require("axis", -1, last, [-1], [last])
        self.graph.activate("softmax", self.layer.name)

    def kernel(self, *shape: int) -> np.ndarray:
        """The kernel as the layer computes with it."""
        layer = self.layer
        latent = self.weights.take("kernel", *shape)
        function = self.function("kernel_quantizer")
        names = self.names
        if self.options.get("kernel_quantizer") is not None:
            names += self.names_of(function)
        stated = self.declared.kernels.find(*names)
        if stated is not None:
            kernel = applied(stated, latent)
            if layer.package == KERAS:
                layer.source.replace_kernel(kernel)
            is_library = (layer.package, layer.kind) in _LAYER_CLASSES and function.package != OWN
            if is_library and not _gives_kernel(function, latent, kernel):
                self.declared.replaced.append(f"the kernel of {layer.name}")
            return kernel
        known = quantized(latent, function, "kernel")
        if known is None and function.package != OWN:
            raise InputError(
                f"its kernel quantizer {quoted([function.name])} is not supported; use binary, ternary or ste_sign"
            )
        if known is None:
            raise InputError(
                f"its kernel quantizer {quoted([function.name])} is not supported, or nothing proves whose it is. "
                f"If it is a step at 0, {self.declared.kernels.advice(function.name)}"
            )
        return known

    def vector(self, role: str, size: int) -> np.ndarray:
        """A bias, or a vector of a batch norm, as the layer computes with it."""
        function = self.function(f"{role}_quantizer")
        latent = self.weights.take(role, size)
        vector = quantized(latent, function, role)
        if vector is None:
            raise InputError(f"its {role} quantizer {quoted([function.name])} is not supported; use quantized_bits")
        return vector

    def optional_vector(self, switch: str, role: str, size: int, *, absent: float) -> np.ndarray:
        """A vector that the layer has unless its option `switch` is false. Then all of it is `absent`."""
        if field(self.options, switch, bool, True):
            return self.vector(role, size)
        return np.full(size, absent)

    def bias(self, size: int) -> np.ndarray:
        return self.optional_vector("use_bias", "bias", size, absent=0)

    def dense(self) -> None:
        self.input_quantizer()
        n_inputs = self.graph.shape[-1]
        n_units = field(self.options, "units", int)
        kernel = self.kernel(n_inputs, n_units)
        self.graph.dense(kernel, self.bias(n_units))
        self.activation()

    def convolution(self, axes: int) -> None:
        options = self.options
        options.require("data_format", "channels_last")
        options.require("groups", 1)
        self.input_quantizer()
        size = options.sizes("kernel_size", axes)
        dilation = options.sizes("dilation_rate", axes, (1, 1))
        n_channels = self.graph.shape[-1]
        n_filters = field(options, "filters", int)
        kernel = self.kernel(*size[:axes], n_channels, n_filters)
        kernel = kernel.reshape(*size, n_channels, n_filters)  # A 1-D kernel becomes one pixel wide.
        padding = field(options, "padding", str, "valid").lower()
        pad_value = 0
        if padding == "same":
            pad_value = field(options, "pad_values", int | float, 0)
        elif padding == "causal" and axes == 1:
            # All of the padding comes first, so that no output sees a later input.
            before = (size[0] - 1) * dilation[0]
            padding = ((before, 0), (0, 0))
        with self.graph.as_image(axes):
            self.graph.conv2d(
                kernel,
                self.bias(n_filters),
                strides=options.sizes("strides", axes, (1, 1)),
                padding=padding,
                dilation=dilation,
                pad_value=pad_value,
            )
        self.activation()

    def pooling(self, axes: int) -> None:
        self.options.require("data_format", "channels_last")
        size = self.options.sizes("pool_size", axes)
        padding = field(self.options, "padding", str, "valid").lower()
        with self.graph.as_image(axes):
            self.graph.max_pool(size, strides=self.options.sizes("strides", axes, size), padding=padding)

    def padding(self, axes: int) -> None:
        self.options.require("data_format", "channels_last")
        match self.options.get("padding"):
            case [[int(top), int(bottom)], [int(left), int(right)]] if axes == 2:
                padding = (top, bottom), (left, right)
            case [int(before), int(after)] if axes == 1:
                padding = (before, after), (0, 0)
            case _:
                raise InputError("its option 'padding' must hold a pair of whole numbers for each axis")
        with self.graph.as_image(axes):
            self.graph.pad(padding)

    def flatten(self) -> None:
        self.options.require("data_format", "channels_last")
        self.graph.reshape((-1,))

    def reshape(self) -> None:
        self.graph.reshape(field(self.options, "target_shape", list))

    def rescaling(self) -> None:
        self.graph.affine(self.options.numbers("scale"), self.options.numbers("offset"))

    def batch_norm(self) -> None:
        shape = self.graph.shape
        match self.options.get("axis", -1):
            case int(axis) | [int(axis)] if 0 < abs(axis) <= len(shape):
                if axis > 0:
                    axis -= 1  # Keras counts the batch's axis, and the graph has none.
            case _:
                raise InputError("its option 'axis' must be one axis, and not the batch's; normalize the channels")
        n_channels, *after = shape[axis:]
        vectors = [
            self.optional_vector("scale", "gamma", n_channels, absent=1),
            self.optional_vector("center", "beta", n_channels, absent=0),
            self.vector("mean", n_channels),
            self.vector("variance", n_channels),
        ]
        gamma, beta, mean, variance = (per_channel(vector, len(after)) for vector in vectors)
        epsilon = field(self.options, "epsilon", int | float, _DEFAULT_EPSILON)
        self.graph.batch_norm(gamma, beta, mean, variance, epsilon)


def _is_known_as(function: Function, activation: Activation) -> bool:
    with suppress(InputError):
        return known_activation(function) == activation
    return False


def _gives_kernel(function: Function, latent: np.ndarray, kernel: np.ndarray) -> bool:
    with suppress(InputError):
        known = quantized(latent, function, "kernel")
        return known is not None and np.array_equal(known, kernel)
    return False


class _LayerClass(NamedTuple):
    """How a class of layer is read, and the options that this takes into account."""

    read: Callable[[_Reading], None]
    options: set[str]


_DENSE = {"units", "use_bias", "activation"}
_WINDOW = {"strides", "padding", "data_format"}
_CONVOLUTION = _WINDOW | {"filters", "kernel_size", "dilation_rate", "groups", "use_bias", "activation"}
_NORM = {"axis", "epsilon", "center", "scale"}
_LARQ = {"input_quantizer", "kernel_quantizer"}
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
    (KERAS, "Dense"): _LayerClass(_Reading.dense, _DENSE),
    (KERAS, "Flatten"): _LayerClass(_Reading.flatten, {"data_format"}),
    (KERAS, "Reshape"): _LayerClass(_Reading.reshape, {"target_shape"}),
    (KERAS, "Rescaling"): _LayerClass(_Reading.rescaling, {"scale", "offset"}),
    (KERAS, "BatchNormalization"): _LayerClass(_Reading.batch_norm, _NORM),
    (KERAS, "Activation"): _LayerClass(_Reading.activation, {"activation"}),
    (KERAS, "Softmax"): _LayerClass(_Reading.softmax, {"axis"}),
    (LARQ, "QuantDense"): _LayerClass(_Reading.dense, _DENSE | _LARQ),
    (QKERAS, "QDense"): _LayerClass(_Reading.dense, _DENSE | _QKERAS),
    (QKERAS, "QBatchNormalization"): _LayerClass(_Reading.batch_norm, _NORM | _QKERAS_NORM),
    (QKERAS, "QActivation"): _LayerClass(partial(_Reading.activation, attribute="quantizer"), {"activation"}),
}


def _window_kinds(axes: int) -> dict[tuple[str, str], _LayerClass]:
    """The classes that come in a 1-D and a 2-D form."""
    convolution = partial(_Reading.convolution, axes=axes)
    pooling = partial(_Reading.pooling, axes=axes)
    padding = partial(_Reading.padding, axes=axes)
    return {
        (KERAS, f"Conv{axes}D"): _LayerClass(convolution, _CONVOLUTION),
        (KERAS, f"MaxPooling{axes}D"): _LayerClass(pooling, _WINDOW | {"pool_size"}),
        (KERAS, f"ZeroPadding{axes}D"): _LayerClass(padding, {"padding", "data_format"}),
        (LARQ, f"QuantConv{axes}D"): _LayerClass(convolution, _CONVOLUTION | _LARQ | {"pad_values"}),
        (QKERAS, f"QConv{axes}D"): _LayerClass(convolution, _CONVOLUTION | _QKERAS),
    }


_LAYER_CLASSES |= _window_kinds(1) | _window_kinds(2)
