"""What is to be proved: which of a network's classes each root of a circuit stands for, and on which inputs.

That has a meaning only if the two encoders mean the same by each input bit.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from shapcircuits.aliases import pd
from shapcircuits.circuit.circuit import Circuit
from shapcircuits.circuit.gates import Gates
from shapcircuits.errors import InputError, quoted
from shapcircuits.features.columns import Column
from shapcircuits.features.encoder import Encoder
from shapcircuits.features.feature import Feature
from shapcircuits.features.matching import class_index, fold_name
from shapcircuits.features.regions import Region
from shapcircuits.network.layer import Layer
from shapcircuits.network.network import Network

_BATCH_CELLS = 2**20
_LEAST_BATCH = 256

_FREE_FIELDS = ("name", "typical")  # Names are compared apart, and typical values do not affect a bit.


@dataclass(frozen=True, eq=False)
class Claim:
    """In `region`, root r is true exactly where `layers`, fed the bits of `encoder`, give class `wanted[r]`."""

    gates: Gates
    encoder: Encoder
    region: Region
    layers: tuple[Layer, ...]
    wanted: tuple[int, ...]

    def classes(self, levels: np.ndarray) -> np.ndarray:
        """The network's class for rows of levels, in integers throughout."""
        widest = max(max(layer.n_inputs, len(layer)) for layer in self.layers)
        batch = max(_BATCH_CELLS // widest, _LEAST_BATCH)
        return np.concatenate([self._classes(levels[start : start + batch]) for start in range(0, len(levels), batch)])

    def _classes(self, levels: np.ndarray) -> np.ndarray:
        """A forward pass of its own, in arrays of shape (units, rows)."""
        bits = np.ascontiguousarray(self.encoder.bits(levels).T, np.uint8)
        fired = np.empty((sum(map(len, self.layers)), len(levels)), np.uint8)
        n_before = 0
        for layer in self.layers:
            if n_before:
                bits = fired[n_before - layer.n_inputs : n_before]
            scores = np.repeat(layer.bias[:, None], len(levels), axis=1)
            for sources, weights in zip(layer.sources.T, layer.weights.T, strict=True):
                scores += weights[:, None] * bits[sources]
            fired[n_before : n_before + len(layer)] = scores >= 0
            n_before += len(layer)
        if len(scores) == 1:
            return fired[-1].astype(np.int64)
        return scores.argmax(axis=0)


def wanted_classes(circuit: Circuit, network: Network, label: object) -> tuple[int, ...]:
    """The network's class for each root. Refuses classes that cannot be the same ones."""
    chosen = circuit.label if label is None else class_index(network.classes, label)
    if circuit.label not in (None, chosen):
        raise InputError(f"the circuit was compiled for class {circuit.classes[-1]!r}, not for {label!r}")
    n_classes = len(network.classes)
    if len(circuit.classes) > 2:
        if len(circuit.classes) != n_classes:
            raise InputError(f"the circuit has {len(circuit.classes)} classes and the network has {n_classes}")
        if chosen is not None:
            raise InputError("the circuit has a root for every class, and all are checked: leave the label out")
        wanted = tuple(range(n_classes))
    else:
        wanted = (_class_of_lone_root(chosen, n_classes),)
    _require_same_names(circuit, network, wanted)
    return wanted


def require_same_classes(circuit: Circuit, network: Network) -> None:
    """Refuse a score's circuit whose classes have other names than the network's."""
    if circuit.classes and len(circuit.classes) == len(network.classes):  # Else their weights differ.
        _require_same_names(circuit, network, tuple(range(len(network.classes))))


def _class_of_lone_root(chosen: int | None, n_classes: int) -> int:
    if chosen is None:
        if n_classes > 2:
            raise InputError(
                f"the circuit describes one class, and the network has {n_classes}: pass a label (--label)"
            )
        return 1
    if not 0 <= chosen < n_classes:
        raise InputError(f"the circuit was compiled for class number {chosen}, and the network has {n_classes} classes")
    return chosen


def _require_same_names(circuit: Circuit, network: Network, wanted: tuple[int, ...]) -> None:
    """Refuse roots whose classes have other names than the network's, if both sides have names."""
    # A circuit for one label of a network without names calls its class by that number.
    circuit_has_names = _are_named(circuit.classes) and circuit.classes[1] != str(circuit.label)
    if not circuit_has_names or not _are_named(network.classes):
        return
    for name, number in zip(circuit.classes[-len(wanted) :], wanted, strict=True):
        if name != network.classes[number]:
            raise InputError(f"the circuit has the class {name!r} where the network has {network.classes[number]!r}")


def _are_named(classes: tuple[str, ...]) -> bool:
    """Whether the names are more than the numbers 0, 1, ..."""
    return classes != tuple(map(str, range(len(classes))))


def require_same_bits(ours: Encoder, theirs: Encoder, their_owner: str, our_owner: str = "the circuit") -> None:
    """Refuse unless every bit has the same name, cuts and categories, as far as both sides record them."""
    if ours.n_bits != theirs.n_bits:
        raise InputError(f"{our_owner} has {ours.n_bits:,} input bits and {their_owner} has {theirs.n_bits:,}")
    are_named = ours.named and theirs.named
    for (feature, name), (their_feature, their_name) in zip(_meanings(ours), _meanings(theirs), strict=True):
        if are_named and fold_name(name) != fold_name(their_name):
            raise InputError(
                f"the features differ: {our_owner} reads {quoted([name])} where {their_owner} reads "
                f"{quoted([their_name])}"
            )
        differing = _differing_fields(feature, their_feature)
        if differing:
            raise InputError(
                f"the features differ: {our_owner} and {their_owner} read {quoted([feature.name])} differently, "
                f"in the field {differing[0]!r}"
            )


def _differing_fields(ours: Feature, theirs: Feature) -> list[str]:
    """The fields by which two columns read a cell differently. Other features record nothing to compare."""
    if not isinstance(ours, Column) or not isinstance(theirs, Column):
        return []
    their_fields = theirs.to_dict()
    return [key for key, value in ours.to_dict().items() if key not in _FREE_FIELDS and value != their_fields.get(key)]


def _meanings(encoder: Encoder) -> list[tuple[Feature, str]]:
    """The feature and the name of each input bit."""
    bits = [(feature, name) for feature in encoder for name in feature.bit_names]
    return [bits[index] for index in np.argsort(np.concatenate(encoder.inputs))]


def same_variables(first: Encoder, second: Encoder) -> bool:
    """Whether equal rows of levels give equal bits."""
    if len(first) != len(second):
        return False
    return all(
        np.array_equal(ours.code, theirs.code) and np.array_equal(first.inputs[index], second.inputs[index])
        for index, (ours, theirs) in enumerate(zip(first, second, strict=True))
    )


def levels_of(encoder: Encoder, bits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The levels that give these rows of bits, and for which rows there are such levels."""
    columns = []
    for feature, inputs in zip(encoder, encoder.inputs, strict=True):
        matches = (bits[:, None, inputs] == feature.code).all(axis=2)  # (rows, levels)
        columns.append(matches.argmax(axis=1))
    levels = np.column_stack(columns).astype(np.uint8)
    exists = (encoder.bits(levels) == bits).all(axis=1)
    return levels, exists


def as_row(circuit: Encoder, network: Encoder, levels: np.ndarray) -> pd.Series:
    """The circuit's levels as cells by column name, with the network's own columns too where those are others."""
    cells = _cells(circuit, levels)
    network_levels, exists = levels_of(network, circuit.bits(levels[None]))
    is_bare_bits = not circuit.named and not any(isinstance(feature, Column) for feature in circuit)
    if is_bare_bits:
        cells = dict(zip(network.as_bits().names, cells.values(), strict=True))
    elif exists[0] and network.named:
        for name, cell in _cells(network, network_levels[0]).items():
            cells.setdefault(name, cell)
    # Mixed cells are kept as objects, so that pandas turns no integer into a float.
    are_integers = all(type(cell) is int for cell in cells.values())
    return pd.Series(cells, dtype=None if are_integers else object)


def _cells(encoder: Encoder, levels: np.ndarray) -> dict[str, object]:
    """A row that reads as these levels, in the order of the encoder's columns."""
    cells: dict[str, object] = {}
    for feature, level in zip(encoder, levels.tolist(), strict=True):
        cells.update(zip(feature.columns, feature.example(level), strict=True))
    return {name: cells[name] for name in encoder.columns}
