"""Keras models in .keras and .h5 files, or as an architecture in JSON beside its weights, read without Keras."""

from __future__ import annotations

import io
import re
import zipfile
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from shapcircuits.errors import InputError, damage, located, quoted
from shapcircuits.network.readers.declarations import ReadRequest
from shapcircuits.network.readers.keras.chain import LayerSource, layer_entries, layer_name
from shapcircuits.network.readers.keras.hdf5 import Ledger, numbered_key, read_hdf5
from shapcircuits.network.readers.keras.layers import keras_graph
from shapcircuits.network.readers.keras.weights import weights_only_graph
from shapcircuits.network.readers.models import ModelGraph
from shapcircuits.runtime.documents import parse_json
from shapcircuits.runtime.files import MAX_FILE_BYTES, read_bytes, read_text

MAX_CONFIG_BYTES = 2**24
_ROLES = (
    "kernel",
    "depthwise_kernel",
    "pointwise_kernel",
    "bias",
    "gamma",
    "beta",
    "moving_mean",
    "moving_variance",
)  # In the order that layers take them.
_WEIGHTS_ENDINGS = ("_weights.h5", ".weights.h5", ".h5", "_weights.hdf5", ".hdf5")


def h5_graph(request: ReadRequest) -> ModelGraph:
    """An HDF5 file: a whole model if it has a config, and otherwise weights alone."""
    contents = read_hdf5(read_bytes(request.path))
    ledger = Ledger(contents)
    config = contents.groups[""].get("model_config")
    if not config:
        return weights_only_graph(ledger, request.declared)
    with located(place="model_config"):
        model = parse_json(config[0])
    return keras_graph(model, _Named(ledger, "/model_weights"), request.declared)


def architecture_graph(request: ReadRequest) -> ModelGraph:
    """What `model.to_json()` wrote, with what `model.save_weights()` wrote."""
    model = parse_json(read_text(request.path, MAX_CONFIG_BYTES))
    names = [layer_name(entry) for entry in layer_entries(model)]
    weights = request.weights
    if weights is None:
        weights = _weights_beside(request.path)
    with located(weights):
        contents = read_hdf5(read_bytes(weights))
    source = _source_for(names, Ledger(contents))
    return keras_graph(model, source, request.declared)


def _source_for(names: list[str], ledger: Ledger) -> LayerSource:
    """The weights for the layers of these names, from a file in either layout."""
    groups = ledger.contents.groups
    root = "/model_weights" if "/model_weights" in groups else ""
    if "layer_names" not in groups[root]:
        return _Numbered(ledger)
    # Keras pairs such weights with layers by their order. Names do as well only if they are in that order.
    stored = [name for name in groups[root]["layer_names"] if ledger.listed(f"{root}/{name}")]
    if stored != [name for name in names if name in stored]:
        raise InputError(
            f"its layers are {quoted(names)}, but the weights are for {quoted(stored)}; save both from one model"
        )
    return _Named(ledger, root)


def _weights_beside(file: Path) -> Path:
    stem = re.sub(r"\.json(\.\w+)?$", "", file.name, flags=re.IGNORECASE)
    candidates = [file.with_name(stem + ending) for ending in _WEIGHTS_ENDINGS]
    found = [path for path in candidates if path.is_file()]
    if len(found) == 1:
        return found[0]
    if found:
        cause = f"several files beside it could hold its weights: {quoted(path.name for path in found)}"
    else:
        cause = f"none of {quoted(path.name for path in candidates)} is beside it"
    raise InputError(f"this is a Keras architecture, and {cause}. Name their file with weights= (--weights)")


def archive_graph(request: ReadRequest) -> ModelGraph:
    """A .keras file: a zip archive of the config in JSON and the weights in HDF5."""
    content = read_bytes(request.path)
    cause = "this is not a .keras archive, or it is damaged; copy or save it again"
    with damage(cause), zipfile.ZipFile(io.BytesIO(content)) as archive:
        config = _member(archive, "config.json", MAX_CONFIG_BYTES)
        weights = _member(archive, "model.weights.h5", MAX_FILE_BYTES)
    model = parse_json(config)
    ledger = Ledger(read_hdf5(weights))
    return keras_graph(model, _Numbered(ledger), request.declared)


def _member(archive: zipfile.ZipFile, name: str, limit: int) -> bytes:
    if name not in archive.namelist():
        raise InputError(f"this zip archive is no .keras model: it has no {name}. Save it with model.save()")
    member = archive.getinfo(name)
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise InputError(f"{name} is compressed with something other than deflate; save the model again")
    if member.file_size > limit:
        raise InputError(f"{name} is larger than the limit of {limit // 2**20} MiB")
    with archive.open(member) as stream:
        return stream.read(member.file_size)  # With a size, no more than that is ever inflated.


@dataclass(frozen=True)
class _Stored(LayerSource):
    """A model or a layer whose weights are in a file."""

    ledger: Ledger

    def check_all_used(self) -> None:
        self.ledger.check_all_taken("Save a model with no weights outside its layers, and with each layer used once")


@dataclass(frozen=True)
class _Named(_Stored):
    """The .h5 layout: a group for each outermost layer, which lists its weights, nested layers' too, by name."""

    root: str
    names: tuple[str, ...] = ()  # From the outermost layer down to this one.

    def child(self, name: str, kind: str, number: int) -> _Named:
        return replace(self, names=(*self.names, name))

    def weights(self) -> list[np.ndarray]:
        paths = self.ledger.listed(f"{self.root}/{self.names[0]}")
        is_nested = len(self.names) > 1
        if is_nested:
            paths = [path for path in paths if path.split("/")[-2] == self.names[-1]]
        if all(_role(path) in _ROLES for path in paths):  # Trainable weights are listed first, whatever their role.
            ranks = [_ROLES.index(_role(path)) for path in paths]
            paths = [paths[index] for index in np.argsort(ranks)]
        return self.ledger.take(paths)


def _role(path: str) -> str:
    """Such as "kernel", for a path that ends in "dense/kernel:0"."""
    name = path.rpartition("/")[2]
    return name.partition(":")[0]


@dataclass(frozen=True)
class _Numbered(_Stored):
    """The .keras layout: layers are keyed by class and position, as dense, dense_1, ..., whatever their names."""

    path: str = ""

    def child(self, name: str, kind: str, number: int) -> _Numbered:
        key = numbered_key(_snake_case(kind), number)
        older = f"{self.path}/_layer_checkpoint_dependencies/{key}"
        if older in self.ledger.contents.groups:
            return replace(self, path=older)
        return replace(self, path=f"{self.path}/layers/{key}")

    def weights(self) -> list[np.ndarray]:
        return self.ledger.take(self.ledger.numbered(self.path))


def _snake_case(kind: str) -> str:
    """A class's name as Keras keys it: QuantConv2D is quant_conv2d, and QDense is q_dense."""
    words_apart = re.sub("(.)([A-Z][a-z]+)", r"\1_\2", kind)
    capitals_apart = re.sub("([a-z])([A-Z])", r"\1_\2", words_apart)
    return capitals_apart.lower()
