"""A Keras model's config, walked as one chain of layers, whose options and weights are checked as they are taken.

It serves Keras 2 and 3, files and live models.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from shapcircuits.aliases import Json
from shapcircuits.errors import InputError, located, quoted
from shapcircuits.network.graph.elementwise import OTHER_MODELS
from shapcircuits.network.graph.numbers import finite_array
from shapcircuits.network.readers.keras.packages import KERAS, OWN, QKERAS, layer_package
from shapcircuits.network.readers.models import MAX_INPUT_AXES
from shapcircuits.network.staircase import Activation
from shapcircuits.runtime.documents import field, items

MAX_NESTING = 16
_MODELS = ("Sequential", "Functional", "Model")
_NOT_A_CHAIN = (
    "only a chain of layers is supported, each used once and fed by the one before it: a shortcut adds real values to "
    f"its units. Build the model without branches, and give each use of a layer a copy of its own. {OTHER_MODELS}"
)
# Options that leave the function at inference as it is. Any other that is set must be read, or the layer is refused.
_HARMLESS = {"name", "trainable", "batch_input_shape", "input_dim", "autocast", "momentum", "synchronized", "fused"}
_HARMLESS_ENDINGS = ("_initializer", "_regularizer", "_constraint", "_lr_multiplier", "renorm_momentum")


class LayerSource(ABC):
    """What a model or a layer has beside its config. A file has only weights: no code from it is ever run.

    An `attribute` names one of a layer's functions, such as "activation"; "call" is the layer itself.
    """

    @abstractmethod
    def child(self, name: str, kind: str, number: int) -> LayerSource:
        """This model's layer `name`, which has `number` layers of class `kind` before it."""

    @abstractmethod
    def weights(self) -> list[np.ndarray]:
        """This layer's weights, in Keras's order."""

    def check_all_used(self) -> None:
        """Refuse a model with weights that no layer asked for."""
        return

    def package(self) -> str | None:
        """The package of this layer's class, if that is known better than its config says."""
        return None

    def holds_own_code(self, attribute: str) -> bool:
        """Whether the function is seen to be the user's own, whatever its name."""
        return False

    def probe(self, attribute: str, shape: tuple[int, ...]) -> Activation | None:
        """The step or identity that the function is seen to be when it is run; else None."""
        return None

    def replace_function(self, attribute: str, activation: Activation) -> None:
        """Take note that the user has declared the function to be this one."""
        return

    def replace_kernel(self, kernel: np.ndarray) -> None:
        """Take note that the user has declared a plain layer to compute with this kernel."""
        return


@dataclass(frozen=True)
class KerasLayer:
    """One layer of a chain. `kind` is the name of its class, and `entry` is the layer as it was serialized."""

    kind: str
    name: str
    package: str
    entry: dict[str, Json]
    source: LayerSource

    @property
    def config(self) -> dict[str, Json]:
        return field(self.entry, "config", dict)


def layer_entries(model: Json) -> tuple[dict[str, Json], ...]:
    """The serialized layers of a serialized model. Up to Keras 2.2.2, a Sequential's config was just their list."""
    kind = field(model, "class_name", str)
    config = field(model, "config", dict | list)
    if isinstance(config, list) and kind == "Sequential":
        return items(model, "config", dict)
    if kind not in _MODELS or not isinstance(config, dict) or "layers" not in config:
        raise _model_is_code(kind)
    return items(config, "layers", dict)


def layer_name(entry: dict[str, Json]) -> str:
    name = field(entry, "name", str, "")
    if name:
        return name
    config = field(entry, "config", dict)
    return field(config, "name", str)


def chain(model: Json, source: LayerSource, depth: int = 0) -> Iterator[KerasLayer]:
    """The layers of a serialized model in order, with nested models opened."""
    if depth > MAX_NESTING:
        raise InputError(f"models are nested more than {MAX_NESTING} deep")
    entries = layer_entries(model)
    model_package = source.package() or layer_package(model)
    if model_package != KERAS:
        raise _model_is_code(model["class_name"])
    names = [layer_name(entry) for entry in entries]
    if model["class_name"] != "Sequential":
        _check_chain(model["config"], entries, names)
    has_qkeras = QKERAS in map(layer_package, entries)
    seen: Counter[str] = Counter()
    for entry, name in zip(entries, names, strict=True):
        kind = field(entry, "class_name", str).rpartition(">")[2]  # A registered class is "package>Class".
        child = source.child(name, kind, seen[kind])
        seen[kind] += 1
        if kind in _MODELS:
            yield from chain(entry, child, depth + 1)
            continue
        package = child.package()
        if package != OWN:  # A live layer that is seen to be the user's is theirs, whatever its config says.
            package = layer_package(entry, has_qkeras=has_qkeras)
        yield KerasLayer(kind=kind, name=name, package=package, entry=entry, source=child)


def _model_is_code(kind: str) -> InputError:
    return InputError(
        f"the model's class {quoted([kind])} is code, and not Keras's own. Put its layers into a keras.Sequential, "
        "and read that"
    )


def input_shape(model: Json, layers: list[KerasLayer]) -> tuple[int, ...]:
    """The shape of one input, without the batch axis."""
    first = layers[0].config if layers else {}
    shape = first.get("batch_shape") or first.get("batch_input_shape")
    if not shape and isinstance(model["config"], dict):
        shape = model["config"].get("build_input_shape")
    if not isinstance(shape, list | tuple) or not 2 <= len(shape) <= MAX_INPUT_AXES:
        raise InputError("the model's input shape is not known: build the model, or start it with keras.Input(shape)")
    if not all(isinstance(size, int) and size > 0 for size in shape[1:]):
        raise InputError(f"the model's input shape must have fixed sizes, not {quoted(shape[1:])}; give it one")
    return tuple(shape[1:])


def _check_chain(config: dict[str, Json], entries: tuple[dict[str, Json], ...], names: list[str]) -> None:
    """Refuse a functional model unless each layer is called once, on the one before it, from input to output."""
    previous: list[str] = []
    for entry, name in zip(entries, names, strict=True):
        with located(place=f"layer {quoted([name])}"):
            feeders = [_feeder(node) for node in field(entry, "inbound_nodes", list, [])]
            if feeders != previous:
                raise InputError(_NOT_A_CHAIN)
        previous = [name]
    first = _end(config, "input_layers")
    last = _end(config, "output_layers")
    if not names or first != names[0] or last != names[-1]:
        raise InputError(_NOT_A_CHAIN)


def _feeder(node: Json) -> Json:
    """The name of the one layer that feeds a call. Arguments such as training=True would change the function."""
    match node:
        case {"args": [{"config": {"keras_history": [name, *_]}}], "kwargs": dict(options)}:  # Keras 3
            pass
        case [[name, _, _, dict(options)]] | [name, int(), int(), dict(options)]:  # Keras 2
            pass
        case [[name, _, _]]:
            options = {}
        case _:
            raise InputError(_NOT_A_CHAIN)
    given = [key for key, value in options.items() if value is not None and value is not False and key != "name"]
    if given:
        raise InputError(f"it is called with the argument {quoted(given)}, which is not supported; call it without")
    return name


def _end(config: dict[str, Json], key: str) -> str:
    """The name of the one layer that `key` lists as the model's input, or as its output."""
    ends = config.get(key)
    if isinstance(ends, dict):
        ends = list(ends.values())
    match ends:
        case [[str(name), _, _]] | [str(name), _, _]:
            return name
    raise InputError("only a model with one input and one output is supported; build one from the part to explain")


class Options(dict[str, Json]):
    """A layer's config."""

    def unread(self, read: set[str]) -> list[str]:
        """The options that are set, could change the function, and are not among those that are read."""
        keys = sorted(self.keys() - _HARMLESS - {"dtype"} - read)  # `precision` reads the dtype.
        return [key for key in keys if self[key] and not key.endswith(_HARMLESS_ENDINGS)]

    def precision(self) -> type[np.floating]:
        policy = self.get("dtype") or "float32"
        if not isinstance(policy, str):
            policy = field(field(policy, "config", dict), "name", str, "quantized")
        if policy not in ("float32", "float64"):
            raise InputError(f"it computes in {quoted([policy])}; save the model in float32 or float64")
        return np.dtype(policy).type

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


class UnusedWeights(list[np.ndarray]):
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
