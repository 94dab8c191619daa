"""Keras 3 layers with quantized inputs and kernels, trained by the straight-through estimator.

Class names and configs follow Larq's, so that `Network.from_keras` and `load_network` read both alike.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeAlias

from shapcircuits.aliases import Json
from shapcircuits.errors import InputError, quoted
from shapcircuits.training.narrow.backend import keras, tf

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
    def of(cls, given: QuantizerLike) -> Quantizer | None:
        """A quantizer from its name, or from what `config` gave."""
        if given is None or isinstance(given, Quantizer):
            return given
        if not isinstance(given, dict):
            return cls(str(given))
        names = {class_name: name for name, class_name in _CLASS_NAMES.items()}
        threshold = given["config"].get("threshold_value", cls.threshold_value)
        class_name: str = given["class_name"]
        return cls(names.get(class_name, class_name), threshold)

    def config(self) -> dict[str, Json]:
        """The quantizer as Larq would save it."""
        options = {"clip_value": 1.0}
        if self.name == "ste_tern":
            options |= {"threshold_value": self.threshold_value, "ternary_weight_networks": False}
        return {"class_name": _CLASS_NAMES[self.name], "config": options}

    def __call__(self, x: tf.Tensor) -> tf.Tensor:
        ops = keras.ops
        x = ops.convert_to_tensor(x)
        if self.name == "ste_sign":
            step = 2 * ops.cast(x >= 0, x.dtype) - 1
        elif self.name == "ste_heaviside":
            step = ops.cast(x > 0, x.dtype)
        else:
            step = ops.sign(x) * ops.cast(ops.abs(x) >= self.threshold_value, x.dtype)
        # The difference is exactly 0, so the value is the step's and the gradient is the clip's.
        clipped = ops.clip(x, -1, 1)
        return ops.stop_gradient(step) + (clipped - ops.stop_gradient(clipped))


QuantizerLike: TypeAlias = Quantizer | str | dict[str, Json] | None
"""A quantizer, its name, its config, or None for none."""


class _QuantizedLayer(keras.layers.Layer):
    """Makes the Keras layer after it in the bases see its input and its kernel through quantizers.

    A subclass gives `_weigh`, which makes the sums from the two.
    """

    def __init__(
        self,
        *args: object,
        input_quantizer: QuantizerLike = None,
        kernel_quantizer: QuantizerLike = None,
        **options: object,
    ) -> None:
        super().__init__(*args, **options)
        self.input_quantizer = Quantizer.of(input_quantizer)
        self.kernel_quantizer = Quantizer.of(kernel_quantizer)

    def quantized_kernel(self) -> tf.Tensor:
        """The weights that the layer computes with; `kernel` holds the real numbers behind them.

        Returns:
            A tensor of the kernel's shape.

        Examples:
            >>> from shapcircuits.training.narrow.layers import QuantDense
            >>> layer = QuantDense(1, kernel_quantizer="ste_tern", use_bias=False)
            >>> layer.build((None, 3))
            >>> layer.set_weights([np.array([[0.4], [0.01], [-2.0]])])
            >>> layer.quantized_kernel().numpy().tolist()
            [[1.0], [0.0], [-1.0]]
        """
        if self.kernel_quantizer is None:
            return keras.ops.convert_to_tensor(self.kernel)
        return self.kernel_quantizer(self.kernel)

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        """The layer's outputs. Call the layer itself, as usual in Keras: that builds it first.

        Args:
            inputs: A batch of inputs, before the `input_quantizer`.

        Returns:
            The activation of the weighted sums plus the bias.

        Raises:
            InputError: A convolution's channels do not come last.

        Examples:
            >>> from shapcircuits.training.narrow.layers import QuantDense
            >>> layer = QuantDense(1, input_quantizer="ste_heaviside", kernel_initializer="ones")
            >>> layer(np.array([[0.2, -3.0, 7.0]])).numpy().tolist()  # Two inputs are above 0.
            [[2.0]]
        """
        if self.input_quantizer is not None:
            inputs = self.input_quantizer(inputs)
        sums = self._weigh(inputs, self.quantized_kernel())
        if self.use_bias:
            sums = sums + self.bias
        return self.activation(sums)

    def get_config(self) -> dict[str, Json]:
        """What Keras saves to build the layer again.

        Returns:
            The Keras layer's own config, with the two quantizers in Larq's form.

        Examples:
            >>> from shapcircuits.training.narrow.layers import QuantDense
            >>> QuantDense(1, kernel_quantizer="ste_sign").get_config()["kernel_quantizer"]
            {'class_name': 'SteSign', 'config': {'clip_value': 1.0}}
        """
        return super().get_config() | {
            "input_quantizer": self.input_quantizer and self.input_quantizer.config(),
            "kernel_quantizer": self.kernel_quantizer and self.kernel_quantizer.config(),
        }


@_serializable
class QuantDense(_QuantizedLayer, keras.layers.Dense):
    """`keras.layers.Dense`, with a quantizer on its inputs and one on its kernel.

    Args:
        *args: As for `keras.layers.Dense`: first the number of units.
        input_quantizer: The step that the inputs pass through: "ste_sign", "ste_heaviside", "ste_tern", a `Quantizer`,
            or None for none.
        kernel_quantizer: The same for the kernel.
        **options: As for `keras.layers.Dense`.

    Raises:
        InputError: A quantizer's name is unknown.

    Examples:
        >>> from shapcircuits.training.narrow.layers import QuantDense
        >>> layer = QuantDense(1, input_quantizer="ste_sign", kernel_quantizer="ste_sign", use_bias=False)
        >>> layer.build((None, 3))
        >>> layer.set_weights([np.array([[0.4], [0.1], [-0.7]])])
        >>> layer(np.array([[5.0, 2.0, -0.5]])).numpy().tolist()  # All three signs agree.
        [[3.0]]
    """

    def _weigh(self, inputs: tf.Tensor, kernel: tf.Tensor) -> tf.Tensor:
        return keras.ops.matmul(inputs, kernel)


@_serializable
class QuantConv2D(_QuantizedLayer, keras.layers.Conv2D):
    """`keras.layers.Conv2D` with the two quantizers of `QuantDense`. Channels come last, and padding is with 0.

    Args:
        *args: As for `keras.layers.Conv2D`: first the number of filters and their size.
        input_quantizer: The step that the inputs pass through: "ste_sign", "ste_heaviside", "ste_tern", a `Quantizer`,
            or None for none.
        kernel_quantizer: The same for the kernel.
        **options: As for `keras.layers.Conv2D`.

    Raises:
        InputError: A quantizer's name is unknown.

    Examples:
        >>> from shapcircuits.training.narrow.layers import QuantConv2D
        >>> layer = QuantConv2D(1, 2, input_quantizer="ste_sign", kernel_initializer="ones")
        >>> image = np.array([[3.0, 0.5, -1.0], [2.0, -4.0, -2.0]])
        >>> layer(image.reshape(1, 2, 3, 1)).numpy().ravel().tolist()  # The sum of the signs in each square.
        [2.0, -2.0]
    """

    def _weigh(self, inputs: tf.Tensor, kernel: tf.Tensor) -> tf.Tensor:
        if self.data_format != "channels_last":
            raise InputError("QuantConv2D needs channels last")
        return self.convolution_op(inputs, kernel)
