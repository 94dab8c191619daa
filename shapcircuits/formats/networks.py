"""One entry to every format that holds a network."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

from shapcircuits.errors import InputError
from shapcircuits.formats import hdf5
from shapcircuits.formats.bnnquanalyst import folder_stack
from shapcircuits.formats.keras_files import archive_stack, h5_stack
from shapcircuits.formats.neuron_files import MAX_NEURON_BYTES, neuron_stack
from shapcircuits.formats.onnx_files import onnx_stack
from shapcircuits.network.builder import LayerStack
from shapcircuits.network.network import FORMAT, Network
from shapcircuits.runtime.documents import parse_json
from shapcircuits.runtime.files import PathLike, format_suffix, open_decompressed, read_bytes, read_text, reading

_SUFFIXES = {".h5": "h5", ".hdf5": "h5", ".keras": "keras", ".onnx": "onnx", ".neuron": "neuron", ".json": "json"}
_CIRCUIT_SUFFIXES = (".cnf", ".nnf", ".sdd", ".circuit")


def load_network(path: PathLike, *, inputs: str | None = None, activations: Mapping[str, str] | None = None) -> Network:
    """The network in a file that `Network.save` wrote, a Keras, Larq, QONNX or .neuron file, or a BNNQuanalyst folder.

    `inputs`, "0/1" or "-1/+1", declares that the model is only ever fed bits, and as which numbers. `activations` says
    what a Keras file's custom functions and layers compute, as in {"my_sign": "sign"}. Nothing in a file is executed.
    """
    with reading(path) as file:
        kind = _kind(path)
        if kind is None:
            raise InputError(
                "this is not a network in a known format: .json from Network.save, .keras, .h5, .onnx, .neuron, "
                "or a BNNQuanalyst folder"
            )
        if activations and kind not in ("h5", "keras"):
            raise InputError("activations can be declared only for Keras files; this format states its own")
        if inputs is not None and kind in ("json", "neuron", "folder"):
            raise InputError("inputs can be declared only for Keras and ONNX files; this format states its own")
        if kind == "json":
            return Network.from_dict(parse_json(read_text(file)))
        return Network.from_stack(_stack(file, kind, inputs, activations))


def is_network_file(path: PathLike) -> bool:
    """Whether `load_network` is the reader for this path, not `load_circuit`. An unreadable path is an error."""
    return _kind(path) is not None


def _stack(file: Path, kind: str, inputs: str | None, activations: Mapping[str, str] | None) -> LayerStack:
    if kind == "folder":
        return folder_stack(file)
    if kind == "neuron":
        return neuron_stack(read_text(file, MAX_NEURON_BYTES))
    if kind == "onnx":
        return onnx_stack(read_bytes(file), inputs)
    return (h5_stack if kind == "h5" else archive_stack)(read_bytes(file), inputs, activations)


def _kind(path: PathLike) -> str | None:
    """The format, by the first bytes where they tell, since Keras 2 writes HDF5 under the name .keras too."""
    with reading(path) as file:
        if file.is_dir():
            return "folder"
        with open_decompressed(file) as stream:
            start = stream.read(256)
    suffix = format_suffix(path)
    if FORMAT.encode() in start.replace(b"\0", b""):
        return "json"
    if suffix in _CIRCUIT_SUFFIXES:
        return None
    if start.startswith(hdf5.MAGIC):
        return "h5"
    if start.startswith(b"PK") and _SUFFIXES.get(suffix) in ("h5", "keras"):
        return "keras"
    return _SUFFIXES.get(suffix)
