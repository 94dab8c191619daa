"""A live Keras model as a source of configs and weights. Its own activation functions are probed."""

from __future__ import annotations

import json
import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from shapcircuits.aliases import Json
from shapcircuits.errors import InputError, quoted
from shapcircuits.network.builder import LayerStack
from shapcircuits.network.readers.comparison import LiveModel
from shapcircuits.network.readers.declarations import Declarations
from shapcircuits.network.readers.keras.chain import LayerSource
from shapcircuits.network.readers.keras.layers import keras_graph
from shapcircuits.network.readers.keras.packages import OWN, package_of_module
from shapcircuits.network.readers.models import stack_of
from shapcircuits.network.staircase import Activation, Staircase, applied

KerasObject: TypeAlias = Any
"""A model, a layer or a tensor, of Keras 2 or 3 on any backend. They share no class, and Keras is not imported here."""

# A function is probed at 0, at sizes from tiny to large, and closely between -4 and 4.
_SIZES = np.concatenate([[1], 2.0 ** np.arange(-20, 13), np.arange(1, 32) / 8])
_PROBES = np.concatenate([[0], _SIZES, -_SIZES]).astype(np.float32)
# Straight-through code such as x + stop_gradient(sign(x) - x) may round a little: by this share of the step's height.
_STEP_ROUNDING = 1e-6
_CHARACTERS_SHOWN = 200
_MEND = (
    "A layer does not do what its config or its declaration says, or is used twice. Correct the declaration, or build "
    "the model from Keras, Larq or QKeras layers that are each used once"
)


class _ReplacedFunction(NamedTuple):
    layer: KerasObject
    attribute: str
    activation: Activation


class _ReplacedKernel(NamedTuple):
    layer: KerasObject
    kernel: np.ndarray


@dataclass
class Replacements:
    """What the user's declarations put in the place of a live model's own functions and kernels."""

    functions: list[_ReplacedFunction] = field(default_factory=list)
    kernels: list[_ReplacedKernel] = field(default_factory=list)


def live_stack(model: KerasObject, declared: Declarations) -> tuple[LayerStack, LiveModel]:
    """The model's stack; and the model to compare that with, which computes as it was declared to."""
    if not hasattr(model, "layers") or not hasattr(model, "get_config"):
        raise InputError(f"expected a Keras model, not {type(model).__name__}. For a file, use load_network")
    if not model.built:
        raise InputError("the model has no weights yet: build or train it first")
    try:
        with warnings.catch_warnings(action="ignore"):
            text = json.dumps(model.get_config(), default=_plain)
            config = json.loads(text)  # By way of text, it is just what a file would hold.
    except Exception as error:  # Custom layers run their own code here.
        raise InputError(f"the model's get_config() failed: {error}") from error
    replacements = Replacements()
    serialized = {"class_name": type(model).__name__, "config": config}
    graph = keras_graph(serialized, _Live(model, replacements), declared)
    return stack_of(graph, declared), LiveModel(run=partial(_run, model, replacements), mend=_MEND)


def _as_floats(tensor: KerasObject) -> np.ndarray:
    """A tensor of any of Keras's backends as an array."""
    if hasattr(tensor, "detach"):  # PyTorch's
        tensor = tensor.detach().cpu()
    return np.asarray(tensor, np.float64)


def _plain(value: object) -> Json:
    """What JSON cannot hold. QKeras leaves quantizers in a config as objects."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if hasattr(value, "get_config") and not isinstance(value, type):
        return {"module": type(value).__module__, "class_name": type(value).__name__, "config": value.get_config()}
    return getattr(value, "__name__", str(value))


@dataclass(frozen=True)
class _Live(LayerSource):
    """A model or a layer; None for an input, which Keras does not always list among the layers."""

    layer: KerasObject
    replacements: Replacements

    def child(self, name: str, kind: str, number: int) -> _Live:
        # Keras 3 lists a bare operation, such as keras.ops.sign, only among the operations.
        parts = getattr(self.layer, "operations", None) or self.layer.layers
        uses = [part for part in parts if part.name == name]
        if len(uses) > 1:
            raise InputError(
                "it is used more than once, which its model's config does not record. Give each use a layer of its "
                "own, and copy the weights with set_weights",
                place=f"layer {quoted([name])}",
            )
        return _Live(uses[0] if uses else None, self.replacements)

    def weights(self) -> list[np.ndarray]:
        if not hasattr(self.layer, "get_weights"):
            return []
        return [np.asarray(array) for array in self.layer.get_weights()]

    def package(self) -> str | None:
        if self.layer is None:
            return None
        return package_of_module(type(self.layer).__module__)

    def holds_own_code(self, attribute: str) -> bool:
        function = self._function(attribute)
        if function is None:
            return False
        module = getattr(function, "__module__", None)
        return package_of_module(module) == OWN

    def probe(self, attribute: str, shape: tuple[int, ...]) -> Activation | None:
        function = self._function(attribute)
        return None if function is None else _observed(function, shape)

    def replace_function(self, attribute: str, activation: Activation) -> None:
        if self._function(attribute) is not None:
            replaced = _ReplacedFunction(layer=self.layer, attribute=attribute, activation=activation)
            self.replacements.functions.append(replaced)

    def replace_kernel(self, kernel: np.ndarray) -> None:
        self.replacements.kernels.append(_ReplacedKernel(layer=self.layer, kernel=kernel))

    def _function(self, attribute: str) -> Callable[..., KerasObject] | None:
        function = self.layer if attribute == "call" else getattr(self.layer, attribute, None)
        return function if callable(function) else None


def _observed(function: Callable[..., KerasObject], shape: tuple[int, ...]) -> Activation | None:
    """The step or identity that `function` is, if it acts so on every probe at every position of its input."""
    # Row r has probe r + p at position p. Neighbours thus differ, and a function that mixes them gives itself away.
    rows = np.arange(len(_PROBES))
    positions = np.arange(math.prod(shape))
    index = np.add.outer(rows, positions) % len(_PROBES)
    fed = _PROBES[index].reshape(-1, *shape)
    try:
        result = _as_floats(function(fed))
    except Exception:  # The user's own code: whatever stops it, nothing has been seen.
        return None
    if result.shape != fed.shape or not np.isfinite(result).all():
        return None
    if np.array_equal(result, fed):
        return "linear"
    low, high, at_zero = (float(result[fed == value][0]) for value in (-1, 1, 0))
    expected = np.select([fed < 0, fed > 0], [low, high], at_zero)
    is_step = np.abs(result - expected).max() < _STEP_ROUNDING * abs(high - low)
    return Staircase.step(low, high, at_zero=at_zero) if is_step else None


def _run(model: KerasObject, replacements: Replacements, fed: np.ndarray) -> np.ndarray:
    try:
        with _replaced(replacements):
            return _as_floats(model(fed.astype(np.float32), training=False))
    except Exception as error:  # The user's own code.
        detail = str(error)[:_CHARACTERS_SHOWN]
        raise InputError(
            f"the model failed on random rows, so it cannot be compared with what was read ({detail!r}). "
            "Make it run on a float32 array, or save it and use load_network"
        ) from error


@contextmanager
def _replaced(replacements: Replacements) -> Iterator[None]:
    """The model computes as it was declared to, and is as it was afterwards."""
    with ExitStack() as undo:
        for layer, attribute, activation in replacements.functions:
            # Past Keras's own __setattr__, which would track the function.
            attributes: dict[str, object] = layer.__dict__
            if attribute in attributes:
                undo.callback(attributes.update, {attribute: attributes[attribute]})
            else:
                undo.callback(attributes.pop, attribute)
            attributes[attribute] = partial(_on_tensor, activation)
        for layer, kernel in replacements.kernels:
            weights = layer.get_weights()
            undo.callback(layer.set_weights, weights)
            layer.set_weights([kernel, *weights[1:]])
        yield


def _on_tensor(activation: Activation, tensor: KerasObject, *_: object, **__: object) -> KerasObject:
    values = applied(activation, _as_floats(tensor))
    # Either way the result is a tensor of the backend's own kind and precision.
    if hasattr(tensor, "new_tensor"):  # PyTorch's
        return tensor.new_tensor(values)
    return tensor * 0 + values
