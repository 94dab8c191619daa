"""Which package a Keras layer or function comes from. Anyone can name a class QuantDense, so names prove nothing."""

from __future__ import annotations

import math
import re
from collections.abc import Collection
from typing import NamedTuple

from shapcircuits.aliases import Json
from shapcircuits.errors import InputError, quoted
from shapcircuits.runtime.documents import field

KERAS = "Keras"
LARQ = "Larq"
QKERAS = "QKeras"
OWN = "the user"

_BY_MODULE = {
    "keras": KERAS,
    "tf_keras": KERAS,
    "tensorflow": KERAS,
    "larq": LARQ,
    "shapcircuits": LARQ,  # Our training layers compute as Larq's do, and have their configs.
    "qkeras": QKERAS,
}
_LARQ_OPTIONS = {"input_quantizer", "kernel_quantizer"}
_QKERAS_OPTIONS = {"kernel_quantizer", "bias_quantizer"}
_LARQ_DEPTHWISE = {"input_quantizer", "depthwise_quantizer"}
_QKERAS_DEPTHWISE = {"depthwise_quantizer", "bias_quantizer"}
# Each class's package, and the options that this package always writes for it.
_SIGNATURES = {
    "QuantDense": (LARQ, _LARQ_OPTIONS),
    "QuantConv1D": (LARQ, _LARQ_OPTIONS),
    "QuantConv2D": (LARQ, _LARQ_OPTIONS),
    "QuantDepthwiseConv2D": (LARQ, _LARQ_DEPTHWISE),
    "QuantSeparableConv1D": (LARQ, _LARQ_DEPTHWISE),
    "QuantSeparableConv2D": (LARQ, _LARQ_DEPTHWISE),
    "QDepthwiseConv2D": (QKERAS, _QKERAS_DEPTHWISE),
    "QSeparableConv1D": (QKERAS, _QKERAS_DEPTHWISE),
    "QSeparableConv2D": (QKERAS, _QKERAS_DEPTHWISE),
    "QAveragePooling2D": (QKERAS, {"average_quantizer", "activation"}),
    "QGlobalAveragePooling2D": (QKERAS, {"average_quantizer", "activation"}),
    "QDense": (QKERAS, _QKERAS_OPTIONS),
    "QConv1D": (QKERAS, _QKERAS_OPTIONS),
    "QConv2D": (QKERAS, _QKERAS_OPTIONS),
    "QBatchNormalization": (QKERAS, {"beta_quantizer", "gamma_quantizer", "mean_quantizer", "variance_quantizer"}),
}
# The libraries' layers that are not read, in some or all of "1D", "2D" and "3D". A file may state no package for them.
_UNREAD_LAYERS = {
    *("ReLU", "LeakyReLU", "ELU", "ThresholdedReLU", "UnitNormalization", "Masking", "Permute", "Resizing"),
    *("AveragePooling", "GlobalAveragePooling", "GlobalMaxPooling", "MaxPooling", "ZeroPadding", "SpatialDropout"),
    *("Cropping", "CenterCrop", "UpSampling", "RepeatVector", "Discretization", "CategoryEncoding", "Hashing"),
    *("RandomFlip", "RandomRotation", "RandomZoom", "RandomTranslation", "RandomCrop", "RandomContrast"),
    *("RandomBrightness", "Conv", "ConvTranspose", "LocallyConnected", "ConvLSTM", "SimpleRNN"),
    *("LSTM", "GRU", "QuantConv", "QuantConvTranspose", "QuantLocallyConnected"),
    *("QConvTranspose", "QConvBatchnorm", "QDepthwiseConvBatchnorm"),
    *("QDenseBatchnorm", "QSimpleRNN", "QLSTM", "QGRU"),
}
_LARGEST_OPTION = 2.0**100


class Function(NamedTuple):
    """An activation or a quantizer as a config names it, with the package that vouches for the name."""

    name: str
    package: str
    options: dict[str, Json]

    def require_known_options(self, known: Collection[str]) -> None:
        unknown = [key for key, value in self.options.items() if key not in known and value is not None]
        if unknown:
            raise InputError(f"the option {quoted(unknown)} of {quoted([self.name])} is not supported; leave it unset")

    def number(self, key: str, default: float, least: float = -math.inf) -> float:
        value = field(self.options, key, int | float, default)
        is_in_range = least <= value and abs(value) < _LARGEST_OPTION  # A NaN is not.
        if not is_in_range:
            raise InputError(f"the option {key!r} of {quoted([self.name])} is out of range")
        return value

    def whole_number(self, key: str, default: int, least: int, most: int) -> int:
        value = self.number(key, default)
        if value not in range(least, most + 1):
            raise InputError(f"the option {key!r} of {quoted([self.name])} must be from {least} to {most}")
        return int(value)


def package_of_module(module: object) -> str:
    top_level = str(module).partition(".")[0]
    return _BY_MODULE.get(top_level, OWN)


def stated_package(entry: dict[str, Json]) -> str | None:
    """The package that a serialized object states, by module or by registered name. The .h5 format states none."""
    registered = str(entry.get("registered_name") or entry.get("class_name"))
    if ">" in registered:
        return package_of_module(registered.partition(">")[0].lower())
    if "module" in entry:
        return package_of_module(entry["module"])
    return None


def layer_package(entry: dict[str, Json], *, has_qkeras: bool = False) -> str:
    """The package of a serialized layer or model. If none is stated, the options that it always writes must show.

    A QActivation has only the option of any activation, so it needs a quantizer in it, or other QKeras layers.
    """
    stated = stated_package(entry)
    if stated:
        return stated
    kind = field(entry, "class_name", str)
    if kind == "QActivation":
        return QKERAS if has_qkeras or _calls_a_quantizer(entry) else OWN
    if kind not in _SIGNATURES:
        return KERAS
    package, signature = _SIGNATURES[kind]
    config = field(entry, "config", dict)
    return package if signature <= config.keys() else OWN


def is_unread_layer(kind: str) -> bool:
    """Whether a library has a class of this name, which is not read."""
    return re.sub("[123]D", "", kind) in _UNREAD_LAYERS


def _calls_a_quantizer(entry: dict[str, Json]) -> bool:
    activation = field(entry, "config", dict).get("activation")
    return isinstance(activation, dict) or "(" in str(activation)
