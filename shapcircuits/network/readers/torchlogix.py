"""The JSON of a logic-gate network, as torchlogix's `Circuit.write_json` writes it.

A gate of two inputs is a threshold unit, and XOR and XNOR are three. The first layer repeats the inputs, and the last
hidden layer has the gates that the outputs read. Any other gate lies just after the deeper of its two inputs, since a
layer may read all the hidden layers before it.
"""

import math
from fractions import Fraction
from graphlib import CycleError, TopologicalSorter
from itertools import groupby
from typing import NamedTuple

import numpy as np

from shapcircuits.aliases import Json
from shapcircuits.errors import InputError, located, quoted
from shapcircuits.features.encoder import Encoder
from shapcircuits.features.matching import class_names
from shapcircuits.network.builder import LayerStack
from shapcircuits.network.layer import Layer, check_connections
from shapcircuits.runtime.documents import field, items, parse_json
from shapcircuits.runtime.files import PathLike, read_text

MAX_GATES = 500_000
MAX_SUMMED_GATES = 100_000
_MAX_BYTES = 2**27

# A gate is true where a * in0 + b * in1 + bias >= 0, for these (a, b, bias).
_THRESHOLDS = {
    "CONST_FALSE": (0, 0, -1),
    "CONST_TRUE": (0, 0, 0),
    "WIRE": (1, 0, -1),
    "NOT": (-1, 0, 0),
    "NOT_A": (-1, 0, 0),
    "NOT_B": (0, -1, 0),
    "AND": (1, 1, -2),
    "OR": (1, 1, -1),
    "NAND": (-1, -1, 1),
    "NOR": (-1, -1, 0),
    "AND_NOT_B": (1, -1, -1),
    "AND_NOT_A": (-1, 1, -1),
    "OR_NOT_B": (1, -1, 0),
    "OR_NOT_A": (-1, 1, 0),
}
# Each of these is that gate on the OR and the NAND of its inputs.
_PARITIES = {"XOR": "AND", "XNOR": "NAND"}


class _LogicGate(NamedTuple):
    """`inputs` has the ids that it reads: none, one or two."""

    op: str
    inputs: tuple[int, ...]


class _GateSum(NamedTuple):
    """An output: (how many of the `ids` are true + beta) / tau."""

    ids: tuple[int, ...]
    tau: Fraction = Fraction(1)
    beta: Fraction = Fraction(0)


class _GateUnit(NamedTuple):
    """A gate that is no parity, on earlier units. Its depth is that of its layer, from 0."""

    op: str
    inputs: tuple[int, ...]
    depth: int


class GateFile(NamedTuple):
    """`outputs` has torchlogix's outputs, on the bits of the last hidden layer."""

    encoder: Encoder
    hidden: list[Layer]
    outputs: LayerStack
    n_gates: int


def read_gates(path: PathLike) -> GateFile:
    document = parse_json(read_text(path, _MAX_BYTES))
    encoder = _encoder(document)
    gates = _gates(field(document, "gates", list), len(encoder))
    outputs = _outputs(document, gates, len(encoder))
    summed = sorted({gate for output in outputs for gate in output.ids}) or [0]
    if len(summed) > MAX_SUMMED_GATES:
        raise InputError(f"the outputs read {len(summed):,} gates, over the limit of {MAX_SUMMED_GATES:,}")
    hidden = _hidden_layers(gates, summed, len(encoder))
    return GateFile(encoder=encoder, hidden=hidden, outputs=_output_stack(outputs, summed), n_gates=len(gates))


def _encoder(document: Json) -> Encoder:
    n_inputs = field(document, "n_inputs", int)
    shape = items(document, "input_shape", int, (n_inputs,))
    if min(shape, default=0) < 1 or math.prod(shape) != n_inputs:
        raise InputError(f"'input_shape' is {quoted([list(shape)])}, which does not hold 'n_inputs', {n_inputs:,}")
    return Encoder.of_bits(n_inputs, shape=shape)


def _gates(entries: list[Json], n_inputs: int) -> dict[int, _LogicGate]:
    """The gates by id. Each reads only inputs and earlier gates."""
    if len(entries) > MAX_GATES:
        raise InputError(f"it has {len(entries):,} gates, over the limit of {MAX_GATES:,}")
    gates: dict[int, _LogicGate] = {}
    for position, entry in enumerate(entries):
        with located(place=f"entry {position} of 'gates'"):
            gate_id = field(entry, "gate_id", int)
        with located(place=f"gate {gate_id}"):
            if gate_id < n_inputs or gate_id in gates:
                raise InputError(f"its id must be that of no other gate, and {n_inputs:,} or more to be no input's")
            gates[gate_id] = _gate(entry)
    _check_order(gates, n_inputs)
    return gates


def _gate(entry: Json) -> _LogicGate:
    op: str = field(entry, "op", str)
    if op not in _THRESHOLDS and op not in _PARITIES:
        raise InputError(f"unknown op {quoted([op])}; the known ones are {', '.join([*_THRESHOLDS, *_PARITIES])}")
    weights = _THRESHOLDS[_PARITIES.get(op, op)]
    inputs = tuple(field(entry, key, int) for key, weight in zip(("in0", "in1"), weights, strict=False) if weight)
    return _LogicGate(op, inputs)


def _check_order(gates: dict[int, _LogicGate], n_inputs: int) -> None:
    """torchlogix takes an id that it has not met yet for false, which would hide the fault."""
    met = set(range(n_inputs))
    for gate_id, gate in gates.items():
        for source in gate.inputs:
            if source in met:
                continue
            if source not in gates:
                raise InputError(f"it reads the id {source}, which is no input and no gate", place=f"gate {gate_id}")
            _refuse_cycle(gates)
            raise InputError(f"it reads gate {source}, which must then be listed before it", place=f"gate {gate_id}")
        met.add(gate_id)


def _refuse_cycle(gates: dict[int, _LogicGate]) -> None:
    try:
        TopologicalSorter({gate_id: gate.inputs for gate_id, gate in gates.items()}).prepare()
    except CycleError as error:
        _, cycle = error.args
        raise InputError(f"the gates {quoted(cycle)} form a cycle", place=f"gate {cycle[0]}") from error


def _outputs(document: Json, gates: dict[int, _LogicGate], n_inputs: int) -> list[_GateSum]:
    """An output that is a gate counts as the sum of that gate alone."""

    def is_signal(signal: int) -> bool:
        return 0 <= signal < n_inputs or signal in gates

    sums: dict[int, _GateSum] = {}
    for position, entry in enumerate(field(document, "sum_nodes", list, [])):
        with located(place=f"entry {position} of 'sum_nodes'"):
            node_id = field(entry, "node_id", int)
            if is_signal(node_id) or node_id in sums:
                raise InputError(f"its id, {node_id}, is also that of an input, a gate or another sum")
            sums[node_id] = _sum(entry)
            unknown = [signal for signal in sums[node_id].ids if not is_signal(signal)]
            if unknown:
                raise InputError(f"it adds the id {unknown[0]}, which is no input and no gate")

    listed = items(document, "outputs", int)
    with located(place="'outputs'"):
        if not listed:
            raise InputError("the list is empty")
        class_names(max(len(listed), 2), None)  # It refuses too many classes.
        unknown = [signal for signal in listed if signal not in sums and not is_signal(signal)]
        if unknown:
            raise InputError(f"the id {unknown[0]} is no input, no gate and no sum")
    return [sums.get(signal, _GateSum((signal,))) for signal in listed]


def _sum(entry: Json) -> _GateSum:
    tau = field(entry, "tau", int | float, 1)
    beta = field(entry, "beta", int | float, 0)
    if not (0 < abs(tau) < math.inf and abs(beta) < math.inf):
        raise InputError("'tau' and 'beta' must be finite, and 'tau' not 0")
    return _GateSum(items(entry, "input_ids", int), Fraction(tau), Fraction(beta))


def _output_stack(outputs: list[_GateSum], summed: list[int]) -> LayerStack:
    """The outputs, as a layer whose inputs are the summed gates."""
    check_connections(len(summed) * len(outputs))
    weights = np.zeros((len(summed), len(outputs)), object)
    places = {gate: place for place, gate in enumerate(summed)}
    for column, output in enumerate(outputs):
        for gate in output.ids:
            weights[places[gate], column] += 1 / output.tau
    bias = np.array([output.beta / output.tau for output in outputs], object)
    return LayerStack((len(summed),), values=(0, 1)).dense(weights, bias)


def _hidden_layers(gates: dict[int, _LogicGate], summed: list[int], n_inputs: int) -> list[Layer]:
    units, numbers = _units(gates, n_inputs)
    # A summed gate is in the last layer. It keeps its earlier place too, if another gate reads it.
    last = [units[numbers[gate]] for gate in summed]
    is_read = [False] * len(units)
    for unit in last:
        for source in unit.inputs:
            is_read[source] = True
    for number in reversed(range(n_inputs, len(units))):
        for source in units[number].inputs:
            is_read[source] |= is_read[number]
    inner = [number for number in range(n_inputs, len(units)) if is_read[number]]
    inner.sort(key=lambda number: units[number].depth)

    places = {number: place for place, number in enumerate([*range(n_inputs), *inner])}
    by_depth = groupby((units[number] for number in inner), key=lambda unit: unit.depth)
    layers = [_layer(units[:n_inputs], places, n_inputs)]
    n_before = n_inputs
    for members in [*(list(group) for _, group in by_depth), last]:
        layers.append(_layer(members, places, n_before))
        n_before += len(members)
    return layers


def _units(gates: dict[int, _LogicGate], n_inputs: int) -> tuple[list[_GateUnit], dict[int, int]]:
    """A unit for each input and then those of the gates; and for each id, its unit's number."""
    units = [_GateUnit("WIRE", (bit,), depth=0) for bit in range(n_inputs)]
    numbers = {bit: bit for bit in range(n_inputs)}

    def add(op: str, inputs: tuple[int, ...]) -> int:
        deepest = max((units[source].depth for source in inputs), default=0)
        units.append(_GateUnit(op, inputs, deepest + 1))
        return len(units) - 1

    for gate_id, (op, sources) in gates.items():
        inputs = tuple(numbers[source] for source in sources)
        if op in _PARITIES:
            inputs = add("OR", inputs), add("NAND", inputs)
        numbers[gate_id] = add(_PARITIES.get(op, op), inputs)
    return units, numbers


def _layer(units: list[_GateUnit], places: dict[int, int], n_inputs: int) -> Layer:
    """Each unit has two sources. One that reads fewer has a weight of 0 on the others."""
    sources = []
    for unit in units:
        inputs = unit.inputs or (0,)
        sources.append([places[inputs[0]], places[inputs[-1]]])
    thresholds = np.array([_THRESHOLDS[unit.op] for unit in units])
    return Layer.of(n_inputs, np.array(sources), weights=thresholds[:, :2], bias=thresholds[:, 2])
