"""A live Keras model as a source of configs and weights. Its own activation functions are probed."""

from __future__ import annotations

import json
import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from shapcircuits.errors import InputError
from shapcircuits.network.activations import KEEPS_CLASS, KEEPS_SIGN, Activation, Step
from shapcircuits.network.builder import LayerStack
from shapcircuits.network.keras_layers import keras_stack

_SIZES = np.concatenate([[1], 2.0 ** np.arange(-20, 13), np.arange(1, 32) / 8])
_PROBES = np.concatenate([[0], _SIZES, -_SIZES]).astype(np.float32)


def live_stack(model: Any, inputs: str | None, activations: Mapping[str, str] | None) -> LayerStack:
    if not hasattr(model, "layers") or not hasattr(model, "get_config"):
        raise InputError(f"expected a Keras model, not {type(model).__name__}. For a file, use load_network")
    if not model.built:
        raise InputError("the model has no weights yet: build or train it first")
    try:
        with warnings.catch_warnings(action="ignore"):
            config = json.loads(json.dumps(model.get_config(), default=_plain))
    except Exception as error:  # Custom layers run their own code here.
        raise InputError(f"the model's get_config() failed: {error}") from error
    return keras_stack({"class_name": type(model).__name__, "config": config}, _Live(model), inputs, activations)


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else getattr(value, "__name__", str(value))


@dataclass(frozen=True)
class _Live:
    """A model or a layer; None for an input or a bare operation, which Keras does not list among the layers."""

    layer: Any

    def child(self, name: str, kind: str, number: int) -> _Live:
        return _Live(next((layer for layer in self.layer.layers if layer.name == name), None))

    def weights(self) -> list[np.ndarray]:
        return [] if self.layer is None else [np.asarray(array) for array in self.layer.get_weights()]

    def probe(self, attribute: str | None, shape: tuple[int, ...]) -> Activation | None:
        function = self.layer if attribute is None else getattr(self.layer, attribute, None)
        if not callable(function):
            return None
        name = getattr(function, "__name__", type(function).__name__)
        is_keras = str(getattr(function, "__module__", "")).startswith(("keras", "tf_keras", "tensorflow", "larq"))
        if is_keras and name in ("linear", *KEEPS_SIGN, *KEEPS_CLASS):
            return name
        return _observed(function, shape) or (name if is_keras else f"{name}()")


def _observed(function: Callable[..., Any], shape: tuple[int, ...]) -> Activation | None:
    """The step or identity that `function` is, if it acts so on every probe at every position of its input."""
    index = np.add.outer(np.arange(len(_PROBES)), np.arange(math.prod(shape))).reshape(-1, *shape) % len(_PROBES)
    fed = _PROBES[index]
    try:
        result = function(fed)
        result = np.asarray(result.detach().cpu() if hasattr(result, "detach") else result, np.float64)
    except Exception:  # The user's own code: whatever stops it, it has not been seen to be a step.
        return None
    if result.shape != fed.shape or not np.isfinite(result).all():
        return None
    if np.array_equal(result, fed):
        return "linear"
    low, high, at_zero = (float(result[fed == value][0]) for value in (-1, 1, 0))
    # Straight-through code such as x + stop_gradient(sign(x) - x) may round a little.
    expected = np.select([fed < 0, fed > 0], [low, high], at_zero)
    return Step(low, high, at_zero) if np.abs(result - expected).max() < 1e-6 * abs(high - low) else None
