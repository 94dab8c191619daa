"""Files that hold weights and nothing else, as those of León's thesis do."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from shapcircuits.errors import InputError, note, quoted
from shapcircuits.network.graph.numbers import finite_array
from shapcircuits.network.readers.declarations import Declarations
from shapcircuits.network.readers.keras.hdf5 import Ledger, numbered_key
from shapcircuits.network.readers.models import ModelGraph
from shapcircuits.network.staircase import SIGN, applied

_SAVE_WHOLE = (
    "Load the architecture's JSON if there is one; or save a Sequential or functional model whole, with model.save()"
)


class _StoredDense(NamedTuple):
    """A layer that should be dense: its weights are then a kernel, and perhaps a bias."""

    name: str
    weights: list[np.ndarray]

    @property
    def has_dense_shapes(self) -> bool:
        return [array.ndim for array in self.weights] in ([2], [2, 1])


def weights_only_graph(ledger: Ledger, declared: Declarations) -> ModelGraph:
    """Dense layers with weights of -1, 0 and +1. Of anything else, a file with no config says too little."""
    layers = _layers(ledger)
    ledger.check_all_taken(
        f"The file has no model config, and its model is subclassed or has a layer that is used twice. {_SAVE_WHOLE}"
    )
    _check_dense(layers)
    names = [layer.name for layer in layers]
    _check_declared_names(declared, names)

    first_kernel = layers[0].weights[0]
    graph = ModelGraph(first_kernel.shape[:1], declared.inputs or "-1/+1")
    for number, layer in enumerate(layers, 1):
        with graph.layer(layer.name):
            graph.dense(_kernel(layer, declared), *layer.weights[1:])
            assumed = SIGN if number < len(layers) else "linear"
            activation = declared.activations.find(layer.name) or assumed
            graph.activate(activation, layer.name)
    assumptions = "; ".join(_assumptions(names, declared, graph.shape))
    note(f"The file holds weights only. Assumed: {assumptions}.")
    return graph


def _check_dense(layers: list[_StoredDense]) -> None:
    missing = [layer.name for layer in layers if not layer.weights]
    if missing:
        raise InputError(f"the weights of layer {quoted(missing)} are missing. {_SAVE_WHOLE}")
    if not layers or layers[0].weights[0].ndim != 2:
        raise InputError(f"this HDF5 file has no model config, and does not start with a dense layer. {_SAVE_WHOLE}")
    for layer in layers:
        if not layer.has_dense_shapes:
            cause = f"the file has no model config, and this layer is not dense. {_SAVE_WHOLE}"
            raise InputError(cause, place=f"layer {quoted([layer.name])}")


def _check_declared_names(declared: Declarations, names: list[str]) -> None:
    """With no config there are no classes or functions, so a declaration can name only a layer."""
    for given in (declared.activations, declared.kernels):
        unknown = given.kinds.keys() - set(names)
        if unknown:
            raise InputError(f"{given.option} names {quoted(unknown)}, but the layers are {quoted(names)}")


def _kernel(layer: _StoredDense, declared: Declarations) -> np.ndarray:
    stored = finite_array(layer.weights[0], "weights")
    stated = declared.kernels.find(layer.name)
    if stated is not None:
        return applied(stated, stored)
    if not np.isin(stored, (-1, 0, 1)).all():
        raise InputError(
            "the file has no model config, and these weights are not all -1, 0 or +1, so they may be latent weights "
            f"or belong to a network that is not binary. {_SAVE_WHOLE}. If you know what the layer does to them, "
            f"{declared.kernels.advice(layer.name)}"
        )
    return stored


def _assumptions(names: list[str], declared: Declarations, shape: tuple[int, ...]) -> list[str]:
    assumed = [f"only the dense layers {quoted(names)}, in that order and each used once"]
    if declared.inputs is None:
        assumed.append("inputs of -1/+1")
    hidden = [name for name in names[:-1] if name not in declared.activations.kinds]
    if hidden:
        assumed.append(f"a sign activation (+1 from 0 up, else -1) in {quoted(hidden)}")
    if names[-1] not in declared.activations.kinds:
        if shape == (1,):
            assumed.append("class 1 when the output's sum is 0 or more")
        else:
            assumed.append("the largest output as the class")
    return assumed


def _layers(ledger: Ledger) -> list[_StoredDense]:
    """The layers that have weights, in order."""
    groups = ledger.contents.groups
    if "/layers" not in groups or "layer_names" in groups[""]:
        return _listed_layers(ledger)
    return _numbered_layers(ledger)


def _listed_layers(ledger: Ledger) -> list[_StoredDense]:
    """Keras 2 lists the layers by name."""
    groups = ledger.contents.groups
    layers = []
    for name in groups[""].get("layer_names", []):
        weights = ledger.take(ledger.listed(f"/{name}"))
        # A layer without weights has an empty group. One with no group at all has lost its weights.
        if weights or f"/{name}" not in groups:
            layers.append(_StoredDense(name=name, weights=weights))
    return layers


def _numbered_layers(ledger: Ledger) -> list[_StoredDense]:
    """Keras 3 numbers the layers of each class, so the order is known only among layers of one class."""
    groups = ledger.contents.groups
    keys = [path.removeprefix("/layers/") for path in groups if re.fullmatch("/layers/[^/]+", path)]
    others = [key for key in keys if not re.fullmatch(r"(dense|input_layer|activation|dropout)(_\d+)?", key)]
    if others:
        raise InputError(f"the file has no model config, so the place of {quoted(others)} is not known. {_SAVE_WHOLE}")
    n_dense = sum(key.startswith("dense") for key in keys)
    layers = []
    for number in range(n_dense):
        key = numbered_key("dense", number)
        stored_names = groups.get(f"/layers/{key}/vars", {}).get("name")
        name = stored_names[0] if stored_names else key
        weights = ledger.take(ledger.numbered(f"/layers/{key}"))
        layers.append(_StoredDense(name=name, weights=weights))
    return layers
