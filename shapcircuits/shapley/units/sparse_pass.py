"""The classes and scores of many rows, where NumPy would take longer over them than their SHAP values do.

`SparsePass` takes a network with one hidden layer, whose units have a few short weights each. A kernel adds just those:

    bit[b]   = codes[b, the row's level of features[b]]
    fired[u] = 1 if bias[u] + sum over u's connections c of weights[c] * bit[sources[c]] >= 0, else 0
    sums[o]  = sum over the units u of last[u, o] * fired[u]

The first sums are the output layer's. With its bias, the largest gives the class; a lone one gives class 1 from 0 up.
The others are the readout's, and a score is `scale * sum + offset`. All sums are whole numbers, and none is rounded.
Each SIMD lane takes one row.

`GatePass` takes a score's circuit or a logic-gate network. Its roots are the units, and a word's bits are rows.
"""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from shapcircuits.circuit.circuit import Circuit
from shapcircuits.circuit.netlist import Netlist
from shapcircuits.network.layer import Layer
from shapcircuits.network.network import Network
from shapcircuits.network.outputs import label_scores
from shapcircuits.runtime.jit import kernel
from shapcircuits.runtime.simd import at_least, of_width, store
from shapcircuits.runtime.threads import in_parallel, spans
from shapcircuits.search.gates import GATE_NANOSECONDS, LANES, WORD_BITS, WORDS, new_signals, run_gates, splat_words
from shapcircuits.shapley.game import Outcomes

_ROWS = 128  # In a block.
_MOST_WEIGHTS = 32  # For the mean unit.
_SHORT_SUM = 2**15  # A hidden unit's sum is an int16.
_EXACT_FLOATS = 2**53
_BIT_NANOSECONDS = 0.3  # For one row. A weight of the last layer takes a quarter of that.
load, splat = of_width(_ROWS)


class _Sparse(NamedTuple):
    """The arrays of the formulas above. Unit u's connections are those from `starts[u]` to `starts[u + 1]`."""

    features: np.ndarray
    codes: np.ndarray
    starts: np.ndarray
    sources: np.ndarray
    weights: np.ndarray
    bias: np.ndarray
    last: np.ndarray  # (units, sums) whole numbers: the output layer's weights, and then the readout's


class OutcomePass(ABC):
    """Gives what `Game.outcomes` does for the score. `last` is the layer that picks the class."""

    def __init__(self, model: Network | Circuit, last: Layer) -> None:
        readout_weights, self._scale, self._offset = model.require_readout().floats
        self._model = model
        self._bias = last.bias.astype(np.float64)
        self._weights = np.hstack([last.dense().astype(np.float64), readout_weights])

    @abstractmethod
    def _sums(self, levels: np.ndarray) -> np.ndarray:
        """The sums of `_weights` over the units that fire, of shape (rows, sums)."""

    def __call__(self, levels: np.ndarray) -> Outcomes:
        n_outputs = len(self._bias)
        output_sums, readout_sums = np.split(self._sums(levels), [n_outputs], axis=1)
        outputs = output_sums + self._bias
        classes = outputs.argmax(axis=1) if n_outputs > 1 else outputs[:, 0] >= 0
        scores = readout_sums * self._scale + self._offset
        predictions = classes.astype(np.int64) if self._model.classes else scores[:, 0]
        return Outcomes(predictions=predictions, explained=scores @ label_scores(self._model))


def pass_for(model: Network | Circuit) -> OutcomePass | None:
    """The pass that suits a model with scores, if any does, and its numbers hold every sum exactly."""
    last = model.layers[-1] if isinstance(model, Network) else model.decision
    if last is None or max(last.reaches.max(), model.require_readout().layer.reaches.max()) >= _EXACT_FLOATS:
        return None
    if isinstance(model, Circuit):
        return GatePass(model, last, Netlist.of_gates(model.normalized().gates))
    netlist = Netlist.of_network(model)
    if netlist is not None:
        return GatePass(model, last, netlist)
    if len(model.layers) != 2 or model.encoder.is_numeric:
        return None
    hidden = model.layers[0]
    is_sparse = np.count_nonzero(hidden.weights) <= _MOST_WEIGHTS * len(hidden)
    return SparsePass(model) if is_sparse and hidden.reaches.max() < _SHORT_SUM else None


class GatePass(OutcomePass):
    def __init__(self, model: Network | Circuit, last: Layer, netlist: Netlist) -> None:
        super().__init__(model, last)
        self._netlist = netlist
        self._whole_weights = self._weights.astype(np.int64)

    def _sums(self, levels: np.ndarray) -> np.ndarray:
        netlist = self._netlist
        levels = np.ascontiguousarray(levels)
        n_blocks = math.ceil(len(levels) / LANES)
        sums = np.zeros((self._weights.shape[1], n_blocks * LANES), np.int64)

        def work(span: tuple[int, int]) -> None:
            _add_roots(netlist, self._whole_weights, levels, *span, new_signals(netlist), sums)

        nanoseconds = GATE_NANOSECONDS * len(netlist.tables) + LANES * (levels.shape[1] + len(netlist.roots))
        for _ in in_parallel(work, spans(n_blocks, nanoseconds), "Predicting"):
            pass  # Each span writes its own part of `sums`.
        return sums[:, : len(levels)].T


class SparsePass(OutcomePass):
    def __init__(self, network: Network) -> None:
        hidden, last = network.layers
        super().__init__(network, last)
        features, codes = network.encoder.bit_codes()
        is_used = hidden.weights != 0
        self._sparse = _Sparse(
            features=features,
            codes=codes,
            starts=np.cumsum([0, *is_used.sum(axis=1)]),
            sources=hidden.sources[is_used].astype(np.int64),
            weights=hidden.weights[is_used].astype(np.int16),
            bias=hidden.bias.astype(np.int16),
            last=self._weights,
        )

    def _sums(self, levels: np.ndarray) -> np.ndarray:
        """The kernel works on whole blocks, with the rows along the last axis."""
        sparse = self._sparse
        n_rows, n_features = levels.shape
        n_blocks = math.ceil(n_rows / _ROWS)
        columns = np.zeros((n_features, n_blocks * _ROWS), np.uint8)
        columns[:, :n_rows] = levels.T
        sums = np.zeros((sparse.last.shape[1], n_blocks * _ROWS))

        def work(span: tuple[int, int]) -> None:
            start, stop = span
            bits = np.empty(len(sparse.features) * _ROWS, np.int16)
            fired = np.empty(_ROWS, np.int16)
            _add_units(sparse, columns, start, stop, bits, fired, sums)

        nanoseconds = _BIT_NANOSECONDS * _ROWS * (len(sparse.features) + sparse.last.size / 4)
        for _ in in_parallel(work, spans(n_blocks, nanoseconds), "Predicting"):
            pass  # Each span writes its own part of `sums`.
        return sums[:, :n_rows].T


@kernel
def _add_units(
    sparse: _Sparse, columns: np.ndarray, start: int, stop: int, bits: np.ndarray, fired: np.ndarray, sums: np.ndarray
) -> None:
    # Adds the blocks from `start` to `stop` to `sums`. `bits` and `fired` are room for one block.
    for first_row in range(start * _ROWS, stop * _ROWS, _ROWS):
        for bit in range(len(sparse.features)):
            code = sparse.codes[bit]
            levels = columns[sparse.features[bit], first_row:]
            own_bits = bits[bit * _ROWS :]
            for row in range(_ROWS):
                own_bits[row] = code[levels[row]]
        for unit in range(len(sparse.bias)):
            total = splat(bits, sparse.bias[unit])
            for connection in range(sparse.starts[unit], sparse.starts[unit + 1]):
                total += load(bits, sparse.sources[connection] * _ROWS) * sparse.weights[connection]
            store(fired, 0, at_least(total, 0, 1, 0))  # 1 where total >= 0, else 0
            for output in range(len(sums)):
                weight = sparse.last[unit, output]
                own_sums = sums[output, first_row:]
                for row in range(_ROWS):
                    own_sums[row] += weight * fired[row]


@kernel
def _add_roots(
    netlist: Netlist,
    weights: np.ndarray,
    levels: np.ndarray,
    start: int,
    stop: int,
    signals: np.ndarray,
    sums: np.ndarray,
) -> None:
    # Adds the blocks from `start` to `stop` to `sums`. `signals` is room for one block.
    for block in range(start, stop):
        first_row = block * LANES
        for literal in range(netlist.offsets[-1]):
            store(signals, literal * WORDS, splat_words(signals, 0))
        for row in range(min(LANES, len(levels) - first_row)):
            for feature in range(levels.shape[1]):
                literal = netlist.offsets[feature] + levels[first_row + row, feature]
                signals[np.uint64(literal * WORDS + row // WORD_BITS)] |= 1 << row % WORD_BITS

        run_gates(netlist, signals)

        for root in range(len(netlist.roots)):
            for output in range(len(sums)):
                weight = weights[root, output]
                for word in range(WORDS if weight else 0):
                    truths = signals[netlist.roots[root] * WORDS + word]
                    own_sums = sums[output, first_row + word * WORD_BITS :]
                    for bit in range(WORD_BITS):
                        own_sums[bit] += weight & -(truths >> bit & 1)
