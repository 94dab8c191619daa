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
        batch = max(_BATCH_CELLS // max(self.encoder.n_bits, *map(len, self.layers)), 256)
        return np.concatenate([self._classes(levels[start : start + batch]) for start in range(0, len(levels), batch)])

    def _classes(self, levels: np.ndarray) -> np.ndarray:
        bits = self.encoder.bits(levels).T
        for layer in self.layers:
            bits = np.ascontiguousarray(bits, np.uint8)
            scores = np.repeat(layer.bias[:, None], len(levels), axis=1)
            for sources, weights in zip(layer.sources.T, layer.weights.T, strict=True):
                scores += weights[:, None] * bits[sources]
            bits = scores >= 0
        return scores.argmax(axis=0) if len(scores) > 1 else bits[0].astype(np.int64)


def wanted_classes(circuit: Circuit, network: Network, label: object) -> tuple[int, ...]:
    """The network's class for each root. Refuses classes that cannot be the same ones."""
    count = len(network.classes)
    chosen = circuit.label if label is None else class_index(network.classes, label)
    if circuit.label not in (None, chosen):
        raise InputError(f"the circuit was compiled for class {circuit.classes[-1]!r}, not for {label!r}")
    if len(circuit.classes) > 2:
        if len(circuit.classes) != count:
            raise InputError(f"the circuit has {len(circuit.classes)} classes and the network has {count}")
        if chosen is not None:
            raise InputError("the circuit has a root for every class, and all are checked: leave the label out")
        wanted = tuple(range(count))
    elif chosen is None and count > 2:
        raise InputError(f"the circuit describes one class, and the network has {count}: pass a label (--label)")
    elif chosen is not None and not 0 <= chosen < count:
        raise InputError(f"the circuit was compiled for class number {chosen}, and the network has {count} classes")
    else:
        wanted = (1 if chosen is None else chosen,)
    if _are_named(circuit.classes) and circuit.classes[1] != str(circuit.label) and _are_named(network.classes):
        for name, number in zip(circuit.classes[-len(wanted) :], wanted, strict=True):
            if name != network.classes[number]:
                raise InputError(
                    f"the circuit has the class {name!r} where the network has {network.classes[number]!r}"
                )
    return wanted


def _are_named(classes: tuple[str, ...]) -> bool:
    return classes != tuple(map(str, range(len(classes))))
