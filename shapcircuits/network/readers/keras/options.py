"""A Keras layer's options and weights, each checked as it is taken."""

from __future__ import annotations

import numpy as np

from shapcircuits.aliases import Json
from shapcircuits.errors import InputError, quoted
from shapcircuits.network.rationals import finite_array
from shapcircuits.runtime.documents import field

# Options that leave the function at inference as it is. Json other that is set must be read, or the layer is refused.
_HARMLESS = {"name", "trainable", "batch_input_shape", "input_dim", "autocast", "momentum", "synchronized", "fused"}
_HARMLESS_ENDINGS = ("_initializer", "_regularizer", "_constraint", "_lr_multiplier", "renorm_momentum")


class Options(dict[str, Json]):
    """A layer's config."""

    def unread(self, read: set[str]) -> list[str]:
        """The options that are set, could change the function, and are not among those that are read."""
        keys = sorted(self.keys() - _HARMLESS - {"dtype"} - read)  # `check_precision` reads the dtype.
        return [key for key in keys if self[key] and not key.endswith(_HARMLESS_ENDINGS)]

    @property
    def precision(self) -> str:
        policy = self.get("dtype") or "float32"
        if isinstance(policy, str):
            return policy
        config = field(policy, "config", dict)
        return field(config, "name", str, "quantized")

    def check_precision(self) -> None:
        if self.precision not in ("float32", "float64"):
            raise InputError(f"it computes in {quoted([self.precision])}; save the model in float32 or float64")

    def sizes(self, key: str, axes: int, default: tuple[int, int] | None = None) -> tuple[int, int]:
        """A size along each axis of an image. A 1-D layer's image is one pixel wide."""
        given = self.get(key) or default
        match given, axes:
            case (int(size) | [int(size)], 1):
                return size, 1
            case (int(size), 2):
                return size, size
            case ([int(first), int(second)], _) if axes == 2 or second == 1:
                return first, second
        raise InputError(f"its option {key!r} must hold a whole number for each of its {axes} axes")

    def numbers(self, key: str) -> np.ndarray:
        """An option that holds a number, a list of them, or a serialized array."""
        match self.get(key):
            case {"class_name": "__numpy__" | "__tensor__", "config": {"value": values}} | values:
                return finite_array(values, key)

    def require(self, key: str, *allowed: object) -> None:
        """Refuse an option that is set to anything else. The message recommends the first that is allowed."""
        if self.get(key) not in (None, *allowed):
            raise InputError(
                f"its option {key}={quoted([self[key]])} is not supported; build it with {key}={allowed[0]!r}"
            )


class Weights(list[np.ndarray]):
    """The weights that a layer has not used yet, in Keras's order."""

    def take(self, what: str, *shape: int) -> np.ndarray:
        """Remove the next array, which must have this shape. `what` names it in errors."""
        if not self:
            raise InputError(f"its {what} is missing; save the model again, with each layer used once")
        array = self.pop(0)
        if array.shape != shape:
            raise InputError(
                f"its {what} has shape {array.shape}, but the config calls for {shape}; "
                "check that the weights are this model's"
            )
        return finite_array(array, what)
