"""Which reader a file needs, and the three functions that load a network, a circuit, or either.

CONTRIBUTING.md says how to add a format.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple, TypedDict, Unpack

from shapcircuits.circuit.circuit import Circuit
from shapcircuits.circuit.files.archive import is_zip, starts_archive
from shapcircuits.circuit.files.dimacs import load_cnf
from shapcircuits.circuit.files.nnf import read_nnf, variable_count
from shapcircuits.circuit.files.sdd import read_sdd
from shapcircuits.circuit.properties import refuse_evident_overlap
from shapcircuits.compilers.routes import compile
from shapcircuits.errors import InputError, located, note
from shapcircuits.network.network import FORMAT, GATE_COUNT, Network
from shapcircuits.network.readers.bnnquanalyst import folder_graph
from shapcircuits.network.readers.declarations import Declarations, ReadRequest
from shapcircuits.network.readers.keras import hdf5
from shapcircuits.network.readers.keras.files import architecture_graph, archive_graph, h5_graph
from shapcircuits.network.readers.models import ModelGraph, stack_of
from shapcircuits.network.readers.neuron import neuron_graph
from shapcircuits.network.readers.onnx.files import onnx_graph
from shapcircuits.network.readers.torchlogix import read_gates
from shapcircuits.runtime.budget import Budget, Meter
from shapcircuits.runtime.documents import parse_json
from shapcircuits.runtime.files import ZIP_START, PathLike, format_suffix, open_decompressed, read_text, reading
from shapcircuits.runtime.other_formats import refuse_other_format, unknown_format


class NetworkFormat(NamedTuple):
    """A reader, and the options of `load_network` that it has a use for. The user is refused any other."""

    read: Callable[[ReadRequest], Network | ModelGraph]
    options: tuple[str, ...]


def _own_network(request: ReadRequest) -> Network:
    """What `Network.save` wrote. Its layers are in integers already, so it needs no graph."""
    document = parse_json(read_text(request.path))
    return Network.from_dict(document)


def _gate_network(request: ReadRequest) -> Network:
    """What torchlogix wrote. A lone output gives class 1 above 0, as a gate does where it is true."""
    encoder, hidden, outputs, n_gates = read_gates(request.path)
    last = Network.from_stack(outputs, strict=True)
    layers = (*hidden, *last.layers)
    return Network(encoder, layers, last.classes, training={GATE_COUNT: n_gates}, readout=last.readout)


# The network formats.
_OWN = NetworkFormat(read=_own_network, options=())
_KERAS_H5 = NetworkFormat(read=h5_graph, options=("inputs", "activations", "kernels"))
_KERAS_ARCHIVE = NetworkFormat(read=archive_graph, options=("inputs", "activations", "kernels"))
_KERAS_JSON = NetworkFormat(read=architecture_graph, options=("inputs", "activations", "kernels", "weights"))
_ONNX = NetworkFormat(read=onnx_graph, options=("inputs", "activations"))
_NEURON = NetworkFormat(read=neuron_graph, options=())
_TORCHLOGIX = NetworkFormat(read=_gate_network, options=())
_BNNQUANALYST = NetworkFormat(read=folder_graph, options=())

_NETWORK_FORMAT_BY_SUFFIX = {
    ".json": _OWN,
    ".h5": _KERAS_H5,
    ".hdf5": _KERAS_H5,
    ".keras": _KERAS_ARCHIVE,
    ".onnx": _ONNX,
    ".neuron": _NEURON,
}

# The messages that name the formats.
_NETWORK_FORMATS = ".json from Network.save, Keras or torchlogix, .keras, .h5, .onnx, .neuron, or a BNNQuanalyst folder"
_UNKNOWN_NETWORK = f"this is not a network in a known format: {_NETWORK_FORMATS}. For PyTorch, use Network.from_torch"
_UNKNOWN_MODEL = (
    f"this is no model in a known format. Circuits: .circuit, .cnf, .nnf, .sdd. Networks: {_NETWORK_FORMATS}"
)
_OPTION_IS_FOR = {
    "inputs": "Keras and ONNX files",
    "activations": "Keras and ONNX files",
    "kernels": "Keras files",
    "weights": "a Keras architecture in JSON",
}

# How files begin.
_START_BYTES = 256
# Keras has put these keys first at one time or another. Our own files have none of them at the top.
_KERAS_JSON_START = re.compile(rb'\W*\{\s*"(class_name|module|config|backend|keras_version|build_config)"')
_TORCHLOGIX_START = re.compile(rb'\W*\{\s*"(n_inputs|input_shape|outputs|output_shape|gates|sum_nodes)"')

# The circuit formats. A file that is no CNF and has no reader of gates is taken to be in the package's own.
CNF_SUFFIXES = (".cnf", ".dimacs")
_GATE_READERS = {".nnf": read_nnf, ".ddnnf": read_nnf, ".sdd": read_sdd}
_CIRCUIT_SUFFIXES = (".cnf", ".nnf", ".sdd", ".circuit")  # These are never taken for another tool's network.


def load_network(
    path: PathLike,
    *,
    inputs: str | None = None,
    activations: Mapping[str, str] | None = None,
    kernels: Mapping[str, str] | None = None,
    weights: PathLike | None = None,
) -> Network:
    """The network in a file or a folder. Nothing in a file is executed.

    Args:
        path: What `Network.save` wrote; a Keras, Larq or QKeras model, whole or as its architecture in JSON; an ONNX
            or QONNX graph; a logic-gate network as torchlogix's JSON; a .neuron file; or a BNNQuanalyst folder.
        inputs: `"numbers"` if rows are what the model itself was fed. `"0/1"` or `"-1/+1"` if it is only ever fed
            bits, as those numbers. For Keras and ONNX files.
        activations: What the model's own functions, and its layers without weights, compute: `{"my_sign": "sign"}`.
            The kinds are `"sign"`, `"strict_sign"`, `"step"`, `"heaviside"`, `"ternary"` and `"linear"`. For Keras
            and ONNX files.
        kernels: What the model's own dense layers and convolutions do to their kernels: `{"BinaryDense": "sign"}`.
            For Keras files.
        weights: The weights of a Keras architecture in JSON, unless they are beside it under a name like its own.

    Returns:
        The network, with its batch norms and other scales folded into its units.

    Raises:
        InputError: The file cannot be read, is damaged or is in no known format; the model has real-valued units, or
            needs an option that was not given; or an option is wrong, or is not for this format.
        MissingExtraError: It is an ONNX file, and `onnx` is not installed.

    Examples:
        >>> sc.Network.from_dense([([[1], [1]], [-1])]).save("both.json")
        >>> sc.load_network("both.json").predict([[0, 1], [1, 1]]).tolist()
        [0, 1]
    """
    given = {"inputs": inputs, "activations": activations or None, "kernels": kernels or None, "weights": weights}
    with reading(path) as file:
        refuse_other_format(path)
        network_format = _network_format(path)
        if network_format is None:
            raise unknown_format(path, _UNKNOWN_NETWORK)
        for name, value in given.items():
            if value is not None and name not in network_format.options:
                raise InputError(f"{name} is only for {_OPTION_IS_FOR[name]}; this format states its own: leave it out")
        declared = Declarations.of(inputs=inputs, activations=activations, kernels=kernels)
        model = network_format.read(ReadRequest(path=file, declared=declared, weights=weights))
        if isinstance(model, Network):
            return model
        return Network.from_stack(stack_of(model, declared))


def is_network_file(path: PathLike) -> bool:
    """Whether `load_network` is the reader for this path, not `load_circuit`. An unreadable path is an error."""
    return _network_format(path) is not None


def _network_format(path: PathLike) -> NetworkFormat | None:
    """The format, by the first bytes where they tell, and otherwise by the suffix. None if it is no network's."""
    with reading(path) as file:
        if file.is_dir():
            return _BNNQUANALYST
        with open_decompressed(file) as stream:
            start = stream.read(_START_BYTES)
    text = start.replace(b"\0", b"")  # Without their zero bytes, UTF-16 and UTF-32 read as ASCII.
    suffix = format_suffix(path)
    by_suffix = _NETWORK_FORMAT_BY_SUFFIX.get(suffix)
    if FORMAT.encode() in text:
        return _OWN
    if suffix in _CIRCUIT_SUFFIXES or starts_archive(start):
        return None
    if by_suffix is _OWN and _KERAS_JSON_START.match(text):
        return _KERAS_JSON
    if _TORCHLOGIX_START.match(text):
        return _TORCHLOGIX
    if start.startswith(hdf5.MAGIC):  # Keras 2 writes HDF5 under the name .keras too.
        return _KERAS_H5
    if by_suffix is _KERAS_H5 and start.startswith(ZIP_START):
        return _KERAS_ARCHIVE
    return by_suffix


def load_circuit(
    path: PathLike, *, variables: int | None = None, budget: Budget | None = None, rewritten: bool = True
) -> Circuit:
    """The circuit in a file, made smooth with fan-in 2.

    That a .nnf or a .sdd is deterministic is assumed, after a check on random inputs. `verify` can prove it.

    Args:
        path: What `Circuit.save` wrote; a .cnf or .dimacs, which is compiled; a .nnf or .ddnnf of c2d, DSHARP or d4;
            or a .sdd.
        variables: The number of variables, for d4's files and for a .sdd with no .vtree beside it. It can also add
            variables to a CNF.
        budget: Limits on time and memory; by default `Budget()`.
        rewritten: If false, a file in the package's own format keeps its gates even if they are faulty, for `verify`
            to judge.

    Returns:
        The circuit.

    Raises:
        InputError: The file cannot be read or is malformed, its circuit is seen not to be decomposable or
            deterministic, or `variables` does not fit it.
        BudgetError: Reading, compiling or rewriting would pass the budget.
        WorkerError: The child process that compiled a CNF died.

    Examples:
        This file, in c2d's format, holds x1 AND NOT x2.

        >>> from pathlib import Path
        >>> _ = Path("gate.nnf").write_text("nnf 3 2 2\\nL 1\\nL -2\\nA 2 0 1\\n")
        >>> sc.load_circuit("gate.nnf").predict([[1, 0], [1, 1]]).tolist()
        [1, 0]
    """
    suffix = format_suffix(path)
    meter = Meter(budget)
    with located(path):
        refuse_other_format(path)
        if suffix in CNF_SUFFIXES:
            return _compiled_cnf(path, variables, budget)
        if suffix not in _GATE_READERS:
            circuit = _own_circuit(path, variables, budget)
            if rewritten and circuit.is_of_a_score:
                refuse_evident_overlap(circuit.gates)
            return circuit.normalized(meter) if rewritten else circuit
        gates = _GATE_READERS[suffix](path, variables, meter)
        circuit = replace(Circuit.from_gates(gates), route=f"read from {suffix}")
        circuit = circuit.normalized(meter)
    note("The circuit's determinism is assumed, after a check on random inputs. verify can prove it.")
    return circuit


def _compiled_cnf(path: PathLike, variables: int | None, budget: Budget | None) -> Circuit:
    cnf = load_cnf(path, budget=budget)
    if variables is not None:
        cnf.nv = variable_count(cnf.nv, variables)
    return compile(cnf, budget=budget)


def _own_circuit(path: PathLike, variables: int | None, budget: Budget | None) -> Circuit:
    if not is_zip(path):
        raise unknown_format(path, _UNKNOWN_MODEL)
    circuit = Circuit.load(path, budget)
    if variables not in (None, len(circuit.encoder)):
        raise InputError(f"this circuit has {len(circuit.encoder)} variables, not the {variables!r} given")
    return circuit


class _CircuitOptions(TypedDict, total=False):
    variables: int | None
    budget: Budget | None
    rewritten: bool


def load_model(
    path: PathLike,
    *,
    inputs: str | None = None,
    activations: Mapping[str, str] | None = None,
    kernels: Mapping[str, str] | None = None,
    weights: PathLike | None = None,
    **options: Unpack[_CircuitOptions],
) -> Network | Circuit:
    """`load_network` or `load_circuit`, by what the file holds. Each gets its own options, and the rest are ignored.

    Args:
        path: A file or a folder that either function reads.
        inputs: For `load_network`: what the model is fed.
        activations: For `load_network`: what the model's own functions compute.
        kernels: For `load_network`: what the model's own layers do to their kernels.
        weights: For `load_network`: the weights of a Keras architecture in JSON.
        **options: For `load_circuit`: `variables`, `budget` and `rewritten`.

    Returns:
        The network or the circuit.

    Raises:
        InputError: The file cannot be read, or either function refuses it or an option.
        MissingExtraError: It is an ONNX file, and `onnx` is not installed.
        BudgetError: Loading a circuit would pass the budget.
        WorkerError: The child process that compiled a CNF died.

    Examples:
        >>> network = sc.Network.from_dense([([[1], [1], [1]], [0])], ["a", "b", "c"])
        >>> network.save("majority.json")
        >>> isinstance(sc.load_model("majority.json"), sc.Network)
        True
        >>> sc.compile(network).save("majority.circuit")
        >>> isinstance(sc.load_model("majority.circuit"), sc.Circuit)
        True
    """
    if is_network_file(path):
        return load_network(path, inputs=inputs, activations=activations, kernels=kernels, weights=weights)
    return load_circuit(path, **options)
