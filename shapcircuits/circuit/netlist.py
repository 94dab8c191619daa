"""Gates of two inputs as flat arrays for kernels: those of a circuit of fan-in 2, or of a logic-gate network."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from shapcircuits.circuit.gates import AND, LEAF, NOT, OR, Gates, literal_offsets
from shapcircuits.network.network import Network

# A gate with one argument reads it twice.
_TABLE_OF_KIND = {LEAF: 0b1000, NOT: 0b0001, AND: 0b1000, OR: 0b1110}
_ALWAYS = 0b1111
_NEVER = 0b0000


class Netlist(NamedTuple):
    """The *signals* are the literals, and then the gates, each of which reads two earlier signals."""

    offsets: np.ndarray  # each feature's first literal, then the number of literals
    tables: np.ndarray  # per gate: bit a + 2 * b is its truth where its operands are a and b
    operands: np.ndarray  # (gates, 2)
    roots: np.ndarray  # signals

    @classmethod
    def of_gates(cls, gates: Gates) -> Netlist:
        """No gate may have more than two children."""
        n_literals = gates.offsets[-1]
        is_constant = np.diff(gates.starts) == 0
        tables = np.array([_TABLE_OF_KIND[kind] for kind in range(len(_TABLE_OF_KIND))], np.uint8)[gates.kinds]
        tables[is_constant] = np.where(gates.kinds[is_constant] == AND, _ALWAYS, _NEVER)
        ends = np.column_stack([gates.starts[:-1], gates.starts[1:] - 1])
        operands = np.zeros(ends.shape, np.int32)
        operands[~is_constant] = gates.args[ends[~is_constant]]
        operands[~is_constant & (gates.kinds != LEAF)] += n_literals
        return cls(gates.offsets, tables, operands, (gates.roots + n_literals).astype(np.int32))

    @classmethod
    def of_network(cls, network: Network) -> Netlist | None:
        """With a root for each last hidden unit. None unless it has several layers of gates, and bits for features."""
        hidden = network.layers[:-1]
        tables = [layer.gate_tables for layer in hidden if layer.gate_tables is not None]
        if len(hidden) < 2 or len(tables) < len(hidden) or not network.encoder.all_bits:
            return None
        offsets = literal_offsets(network.encoder.sizes)
        first, *later = hidden
        operands = [offsets[first.sources] + 1]  # The literals of level 1.
        n_signals = offsets[-1] + len(first)
        for layer in later:
            operands.append(layer.sources + (n_signals - layer.n_inputs))
            n_signals += len(layer)
        roots = np.arange(n_signals - len(hidden[-1]), n_signals, dtype=np.int32)
        return cls(offsets, np.concatenate(tables), np.concatenate(operands, dtype=np.int32), roots)
