"""One Keras layer as it is read: its options, its weights, and the functions that it names or the user declares."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from shapcircuits.errors import InputError, quoted
from shapcircuits.network.graph.elementwise import not_few_valued
from shapcircuits.network.readers.declarations import Declarations
from shapcircuits.network.readers.keras.chain import KerasLayer, Options, UnusedWeights
from shapcircuits.network.readers.keras.functions import Owners, known_activation, quantized
from shapcircuits.network.readers.keras.packages import KERAS, OWN, Function
from shapcircuits.network.readers.models import ModelGraph
from shapcircuits.network.staircase import Activation, applied
from shapcircuits.runtime.documents import field


class LayerReading:
    """A layer on its way to the graph. `is_library_class` says whether its class is one that is known to be read."""

    def __init__(
        self, layer: KerasLayer, graph: ModelGraph, declared: Declarations, owners: Owners, *, is_library_class: bool
    ) -> None:
        self.layer = layer
        self.graph = graph
        self.declared = declared
        self.owners = owners
        self.options = Options(layer.config)
        self.weights = UnusedWeights(layer.source.weights())
        self._is_library_class = is_library_class

    @property
    def names(self) -> list[str]:
        """What a declaration can call the layer."""
        return [self.layer.name, *self.owners.declarable(self.layer.kind, self.layer.package)]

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
            return not_few_valued(name)
        return InputError(
            f"its activation {quoted([name])} is not binary, or nothing proves that it is. If it is a step at 0 "
            "or ternary, "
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

    def kernel(self, *shape: int, role: str = "kernel") -> np.ndarray:
        """The kernel as the layer computes with it. Its `role` may also be "depthwise" or "pointwise"."""
        layer = self.layer
        latent = self.weights.take("kernel", *shape)
        function = self.function(f"{role}_quantizer")
        names = self.names
        if self.options.get(f"{role}_quantizer") is not None:
            names += self.names_of(function)
        stated = self.declared.kernels.find(*names)
        if stated is not None:
            kernel = applied(stated, latent)
            if layer.package == KERAS and role == "kernel":
                layer.source.replace_kernel(kernel)
            is_library = self._is_library_class and function.package != OWN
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
                f"If it is a step at 0 or ternary, {self.declared.kernels.advice(function.name)}"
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


def _is_known_as(function: Function, activation: Activation) -> bool:
    with suppress(InputError):
        return known_activation(function) == activation
    return False


def _gives_kernel(function: Function, latent: np.ndarray, kernel: np.ndarray) -> bool:
    with suppress(InputError):
        known = quantized(latent, function, "kernel")
        return known is not None and np.array_equal(known, kernel)
    return False
