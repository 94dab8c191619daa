"""The functions that a Keras config names. A name counts only with the module or the options that prove it."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from shapcircuits.aliases import Json
from shapcircuits.errors import InputError
from shapcircuits.network.readers.keras import larq, qkeras
from shapcircuits.network.readers.keras.chain import KerasLayer
from shapcircuits.network.readers.keras.packages import (
    KERAS,
    LARQ,
    OWN,
    QKERAS,
    Function,
    is_unread_layer,
    stated_package,
)
from shapcircuits.network.readout import ACTIVATIONS
from shapcircuits.network.staircase import THREE_VALUED_SIGN, Activation
from shapcircuits.runtime.documents import field

_KERAS_CURVES = ("hard_tanh", "relu", "relu6", "leaky_relu", "elu", "softplus", *ACTIVATIONS)
_KERAS_UNREAD = (
    *("selu", "celu", "gelu", "glu", "silu", "swish", "mish"),
    *("exponential", "hard_sigmoid", "hard_silu", "hard_swish", "log_sigmoid", "hard_shrink", "soft_shrink"),
    *("tanh_shrink", "sparse_plus", "sparse_sigmoid", "sparsemax", "squareplus", "threshold"),
)
_LAYER_OPTIONS = ("name", "trainable", "dtype")
_SIGNS = ("sign", "Sign", "math.sign")
_FUNCTION_OPTIONS = ("activation", "input_quantizer", "kernel_quantizer", "depthwise_quantizer", "pointwise_quantizer")


class Owners(NamedTuple):
    """The packages of a model's layers, and the names of its classes and functions that are the user's own."""

    packages: frozenset[str]
    own_names: frozenset[str]

    @classmethod
    def of(cls, layers: Sequence[KerasLayer]) -> Owners:
        packages = frozenset(layer.package for layer in layers)
        own_names = {layer.kind for layer in layers if layer.package == OWN}
        for layer in layers:
            for key in _FUNCTION_OPTIONS:
                # A malformed one is refused by its layer, unless the user's word makes it needless.
                with suppress(InputError):
                    function = _function_of(layer.config.get(key), layer.package, packages)
                    if function.package == OWN:
                        own_names.add(function.name)
        return cls(packages=packages, own_names=frozenset(own_names))

    def function(self, entry: Json, host: KerasLayer) -> Function:
        """The function that `entry` stands for in the config of the layer `host`."""
        return _function_of(entry, host.package, self.packages)

    def declarable(self, name: str, package: str) -> list[str]:
        """The name, unless it is shared with the user's own code: a declaration then means theirs, and not this."""
        is_shadowed = package != OWN and name in self.own_names
        return [] if is_shadowed else [name]


def _function_of(entry: Json, host: str, packages: Collection[str]) -> Function:
    """The function that a config holds as text, as a serialized function or object, or as null.

    `host` is the package of the layer that holds it, and `packages` are those of all the model's layers.
    """
    if entry is None:
        return Function("linear", KERAS, {})
    if isinstance(entry, str):
        return _from_text(entry, host, packages)
    if field(entry, "class_name", str) == "function":
        return _from_function(entry, host, packages)
    return _from_object(entry, packages)


def _from_text(text: str, host: str, packages: Collection[str]) -> Function:
    if host == QKERAS:
        call = qkeras.parse_call(text)
        if call is not None:
            return call
    if text in _KERAS_CURVES or text in _KERAS_UNREAD:
        return Function(text, KERAS, {})
    if LARQ in packages and text in larq.NAMES:
        return Function(larq.NAMES[text], LARQ, {})
    return Function(_short(text), OWN, {})


def _from_function(entry: dict[str, Json], host: str, packages: Collection[str]) -> Function:
    name = field(entry, "config", str)
    if entry.get("module") != "builtins":
        return Function(_short(name), stated_package(entry) or OWN, {})
    # Keras 2 gives this module to every function but its own. Larq's quantizers are classes, so they are not meant.
    if LARQ in packages and name in larq.CURVES:
        return Function(name, LARQ, {})
    if host == QKERAS and name in (*qkeras.FUNCTIONS, *qkeras.UNREAD):
        return Function(name, QKERAS, {})
    return Function(_short(name), OWN, {})


def _from_object(entry: dict[str, Json], packages: Collection[str]) -> Function:
    name = _short(entry["class_name"])
    config = field(entry, "config", dict, {})
    options = {key: value for key, value in config.items() if key not in _LAYER_OPTIONS}
    package = stated_package(entry) or _package_by_options(name, options, packages)
    if name == "TFOpLambda" and package in (KERAS, None):
        return Function(str(options.get("function")), KERAS, {})
    if name == "Sign" and package is None and "trainable" not in config:  # Keras 3's operation: every layer has it.
        package = KERAS
    if package is None and is_unread_layer(name):
        package = KERAS
    if package == LARQ:
        name = larq.NAMES.get(name, name)
    return Function(name, package or OWN, options)


def _package_by_options(name: str, options: dict[str, Json], packages: Collection[str]) -> str | None:
    """With no module, a quantizer is a package's if it has just that package's options, or none beside its layers."""
    larq_name = larq.NAMES.get(name, "")
    known = {LARQ: larq.OPTIONS.get(larq_name), QKERAS: qkeras.OPTIONS.get(name)}
    for package, allowed in known.items():
        fits = allowed is not None and options.keys() <= set(allowed)
        if fits and (options or package in packages):
            return package
    return QKERAS if name in qkeras.UNREAD and QKERAS in packages else None


def _short(name: str) -> str:
    return name.rpartition(">")[2] or name  # "package>name", but not "<lambda>"


def known_activation(function: Function) -> Activation | None:
    """What the function does to signals, if its package vouches for that."""
    if function.package == LARQ:
        return larq.activation(function)
    if function.package == QKERAS:
        return qkeras.activation(function)
    if function.package == KERAS and function.name in _SIGNS:
        return THREE_VALUED_SIGN
    if function.package == KERAS and function.name in _KERAS_CURVES:
        return function.name
    return None


def quantized(weights: np.ndarray, function: Function, role: str) -> np.ndarray | None:
    """The weights that a layer computes with, from the latent ones that it stores; None if that is not known."""
    if function.name == "linear" and function.package != OWN:
        return weights
    if weights.dtype.kind != "f" or not weights.size:
        return None
    with np.errstate(all="ignore"):  # The layer refuses a NaN.
        if function.package == LARQ:
            return larq.quantized(weights, function)
        if function.package == QKERAS:
            return qkeras.quantized(weights, function, role)
    return None
