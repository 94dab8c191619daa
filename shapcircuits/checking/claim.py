"""What is to be proved: which of a network's classes each root of a circuit stands for, and on which inputs."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from shapcircuits.circuit.gates import Gates
from shapcircuits.errors import InputError
from shapcircuits.features.classes import class_index
from shapcircuits.features.encoder import Encoder
from shapcircuits.features.regions import Region
from shapcircuits.network.layer import Layer

if TYPE_CHECKING:
    from shapcircuits.circuit.circuit import Circuit
    from shapcircuits.network.network import Network

_BATCH_CELLS = 2**20
_LEAST_BATCH = 256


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
        widest = max(self.encoder.n_bits, *map(len, self.layers))
        batch = max(_BATCH_CELLS // widest, _LEAST_BATCH)
        return np.concatenate([self._classes(levels[start : start + batch]) for start in range(0, len(levels), batch)])

    def _classes(self, levels: np.ndarray) -> np.ndarray:
        """A forward pass of its own, in arrays of shape (units, rows)."""
        bits = self.encoder.bits(levels).T
        for layer in self.layers:
            bits = np.ascontiguousarray(bits, np.uint8)
            scores = np.repeat(layer.bias[:, None], len(levels), axis=1)
            for sources, weights in zip(layer.sources.T, layer.weights.T, strict=True):
                scores += weights[:, None] * bits[sources]
            bits = scores >= 0
        if len(scores) == 1:
            return bits[0].astype(np.int64)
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
