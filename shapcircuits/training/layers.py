"""Keras 3 layers with quantized inputs and kernels, trained by the straight-through estimator.

Class names and configs follow Larq's, so that `Network.from_keras` and `load_network` read both alike.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from shapcircuits.errors import InputError, quoted
from shapcircuits.training.backend import keras

_CLASS_NAMES = {"ste_sign": "SteSign", "ste_heaviside": "SteHeaviside", "ste_tern": "SteTern"}
_serializable = keras.saving.register_keras_serializable(package="shapcircuits")


@dataclass(frozen=True)
class Quantizer:
    """A step function whose gradient counts as 1 where |x| <= 1, and as 0 elsewhere (Hubara et al., 2016).

    - "ste_sign": +1 where x >= 0, else -1.
    - "ste_heaviside": 1 where x > 0, else 0.
    - "ste_tern": the sign of x where |x| >= `threshold_value`, else 0.
    """

    name: str
    threshold_value: float = 0.05

    def __post_init__(self) -> None:
        if self.name not in _CLASS_NAMES:
            raise InputError(f"unknown quantizer {self.name!r}; expected one of {quoted(_CLASS_NAMES)}")

    @classmethod
    def of(cls, given: Quantizer | str | dict[str, Any] | None) -> Quantizer | None:
        """A quantizer from its name, or from what `config` gave."""
        if given is None or isinstance(given, Quantizer):
            return given
        if not isinstance(given, dict):
            return cls(str(given))
        names = {class_name: name for name, class_name in _CLASS_NAMES.items()}
        threshold = given["config"].get("threshold_value", cls.threshold_value)
        return cls(names.get(given["class_name"]) or given["class_name"], threshold)

    def config(self) -> dict[str, Any]:
        ternary = {"threshold_value": self.threshold_value, "ternary_weight_networks": False}
        options = {"clip_value": 1.0} | (ternary if self.name == "ste_tern" else {})
        return {"class_name": _CLASS_NAMES[self.name], "config": options}

    def __call__(self, x: Any) -> Any:
        ops, x = keras.ops, keras.ops.convert_to_tensor(x)
        if self.name == "ste_sign":
            step = 2 * ops.cast(x >= 0, x.dtype) - 1
        elif self.name == "ste_heaviside":
            step = ops.cast(x > 0, x.dtype)
        else:
            step = ops.sign(x) * ops.cast(ops.abs(x) >= self.threshold_value, x.dtype)
        # The difference is exactly 0, so the value is the step's and the gradient is the clip's.
        clipped = ops.clip(x, -1, 1)
        return ops.stop_gradient(step) + (clipped - ops.stop_gradient(clipped))


class _Quantized(keras.layers.Layer):
    """Makes the Keras layer after it in the bases see its input and its kernel through quantizers."""

    def __init__(self, *args: Any, input_quantizer: Any = None, kernel_quantizer: Any = None, **options: Any) -> None:
        super().__init__(*args, **options)
        self.input_quantizer = Quantizer.of(input_quantizer)
        self.kernel_quantizer = Quantizer.of(kernel_quantizer)

    def quantized_kernel(self) -> Any:
        """The weights that the layer computes with; `kernel` holds the real numbers behind them."""
        return self.kernel_quantizer(self.kernel) if self.kernel_quantizer else keras.ops.convert_to_tensor(self.kernel)

    def call(self, inputs: Any) -> Any:
        sums = self._weigh(self.input_quantizer(inputs) if self.input_quantizer else inputs, self.quantized_kernel())
        return self.activation(sums + self.bias if self.use_bias else sums)

    def get_config(self) -> dict[str, Any]:
        quantizers = {"input_quantizer": self.input_quantizer, "kernel_quantizer": self.kernel_quantizer}
        return super().get_config() | {key: value and value.config() for key, value in quantizers.items()}


@_serializable
class QuantDense(_Quantized, keras.layers.Dense):
    """`keras.layers.Dense` with an `input_quantizer` and a `kernel_quantizer`: each a `Quantizer`, a name or None."""

    def _weigh(self, inputs: Any, kernel: Any) -> Any:
        return keras.ops.matmul(inputs, kernel)


@_serializable
class QuantConv2D(_Quantized, keras.layers.Conv2D):
    """`keras.layers.Conv2D` with the two quantizers of `QuantDense`. Channels come last, and padding is with 0."""

    def _weigh(self, inputs: Any, kernel: Any) -> Any:
        if self.data_format != "channels_last":
            raise InputError("QuantConv2D needs channels last")
        return self.convolution_op(inputs, kernel)
