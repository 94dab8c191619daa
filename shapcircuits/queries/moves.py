"""Whether moving one feature from a level to another can ever raise a network's score.

Three ways are tried in turn. The signs of the weights may rule it out, which proves what `train` made monotone. Random
rows may show it. What is still open goes to the solver, as a question about the class of a twin network.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from shapcircuits.errors import WorkerError
from shapcircuits.features.regions import Region
from shapcircuits.network.layer import Layer
from shapcircuits.network.network import Network
from shapcircuits.network.outputs import hidden_layers
from shapcircuits.queries.solver.arithmetic import Matrix
from shapcircuits.queries.solver.oracle import Oracle
from shapcircuits.queries.solver.question import Question
from shapcircuits.runtime.budget import Meter
from shapcircuits.runtime.child import Report, run_in_child

_TRIALS = (64, 256, 1024)  # The first of these batches are drawn like the training rows, and the others evenly.

# The two rows of a move.
BEFORE = 0
AFTER = 1


class Moves(NamedTuple):
    """Can the `feature` raise one of the `outputs`, by a move from the first to the second level of a pair?"""

    feature: int
    pairs: np.ndarray
    outputs: Sequence[int]


class _OpenMoves(NamedTuple):
    """The pairs of levels that only the solver can decide for one output, and the number of the `Moves` they are of."""

    number: int
    feature: int
    pairs: np.ndarray
    output: int


def raising_rows(network: Network, region: Region, asked: Sequence[Moves], meter: Meter) -> list[dict[int, np.ndarray]]:
    """For each of the moves and each output that it can raise: two rows of levels in the region that show it.

    An output that is absent is proved never to rise. The network has run every pair of rows.
    """
    wiring = _Wiring(network)
    random = np.random.default_rng(0)
    found: list[dict[int, np.ndarray]] = []
    still_open = []
    for number, moves in enumerate(asked):
        meter.stage = f"trying rows for {network.encoder.names[moves.feature]!r}"
        meter.check_time()
        may_raise = wiring.may_raise(moves) & (moves.feature in region.free)
        shown = _tried(wiring, region, moves, may_raise, random)
        found.append(shown)
        for output in np.flatnonzero(may_raise.any(axis=0)).tolist():
            if output not in shown:
                still_open.append(_OpenMoves(number, moves.feature, moves.pairs[may_raise[:, output]], output))
    if still_open:
        answers = run_in_child(_solved, (network, region, still_open), meter, "Checking directions")
        for question, rows in zip(still_open, answers, strict=True):
            if rows is not None:
                found[question.number][question.output] = rows
    return found


class _Wiring:
    """A network's hidden units, numbered through all layers, and the signs of the weights between them."""

    def __init__(self, network: Network) -> None:
        readout = network.require_readout()
        self.network = network
        self._layers = hidden_layers(network)
        self._ends = np.cumsum([len(layer) for layer in self._layers]).tolist()  # The units up to each layer's end.
        self._first = Matrix.exact(self._layers[0]).weights
        self._later = [_signs(layer) for layer in self._layers[1:]]
        # A score rises with its whole weights times the sign of its scale.
        scale_signs = np.array([(scale > 0) - (scale < 0) for scale in readout.scale])
        self._last = readout.layer.dense() * scale_signs

    def may_raise(self, moves: Moves) -> np.ndarray:
        """For each pair and output: False where it is not asked about, or where the signs alone rule a rise out."""
        is_asked = np.isin(np.arange(self._last.shape[1]), moves.outputs)
        rises, falls = (units[:, -len(self._last) :] for units in self._effects(moves.feature, moves.pairs))
        return ((rises @ (self._last > 0)) | (falls @ (self._last < 0))) & is_asked

    def gains(self, rows: np.ndarray) -> np.ndarray:
        """For rows of shape (moves, 2, features), whole numbers with the sign and the order of each score's change."""
        levels = rows.reshape(-1, rows.shape[2])
        bits = np.vstack([fired for _, fired in self.network.last_hidden(levels)]).astype(np.int8)
        changes = bits[AFTER::2] - bits[BEFORE::2]
        is_changed = changes.any(axis=0)
        return changes[:, is_changed].astype(self._last.dtype) @ self._last[is_changed]

    def twin(self, feature: int, pair: np.ndarray, output: int) -> Network:
        """A network that ignores the feature, and whose class is 1 where its move raises the output.

        It has each unit that the move can reach twice, as before and as after, and only the units that those need.
        Its units are in the order of their keys: twice a unit's own number, plus 1 for the copy after the move.
        """
        rises, falls = self._effects(feature, pair[None])
        is_moved = (rises | falls)[0]
        last_units = np.arange(self._ends[-1] - len(self._last), self._ends[-1])
        weights = self._last[:, output] * is_moved[last_units]
        needed = np.flatnonzero(self._needed(last_units[weights != 0]))
        keys = np.sort(np.concatenate([2 * needed + BEFORE, 2 * needed[is_moved[needed]] + AFTER]))
        units, copies = np.divmod(keys, 2)

        layers = []
        for layer, end in zip(self._layers, self._ends, strict=True):
            start = end - len(layer)
            is_here = (start <= units) & (units < end)
            own = units[is_here] - start
            if not start:
                layers.append(self._first_twin(feature, own, pair[copies[is_here]]))
                continue
            first_key, stop_key = np.searchsorted(units, [start - layer.n_inputs, start])
            sources = layer.sources[own] + (start - layer.n_inputs)
            source_keys = 2 * sources + copies[is_here, None] * is_moved[sources]
            # A source of no weight may have been left out. Any unit can stand in its place.
            places = np.searchsorted(keys, source_keys).clip(first_key, stop_key - 1) - first_key
            layers.append(Layer.of(int(stop_key - first_key), places, layer.weights[own], layer.bias[own]))

        signed = weights[own] * np.where(copies[is_here] == AFTER, 1, -1)
        gain_is_positive = Layer.of(len(own), np.arange(len(own))[None], signed[None].astype(object), np.array([-1]))
        return Network(self.network.encoder, (*layers, gain_is_positive), ("no rise", "rise"))

    def _first_twin(self, feature: int, units: np.ndarray, levels: np.ndarray) -> Layer:
        """Units of the first layer, each with the feature held at one of the levels."""
        layer = self._layers[0]
        sources = layer.sources[units]
        weights = np.where(np.isin(sources, self.network.encoder.inputs[feature]), 0, layer.weights[units])
        return Layer.of(layer.n_inputs, sources, weights, layer.bias[units] + self._table(feature)[levels, units])

    def _needed(self, units: np.ndarray) -> np.ndarray:
        """A mask of these units and of all that they read. No layer may be empty, so each one's last is among them."""
        is_needed = np.zeros(self._ends[-1], bool)
        is_needed[units] = True
        is_needed[np.array(self._ends) - 1] = True
        for layer, end in zip(self._layers[:0:-1], self._ends[:0:-1], strict=True):
            start = end - len(layer)
            is_read = is_needed[start:end, None] & (layer.weights != 0)
            is_needed[layer.sources[is_read] + (start - layer.n_inputs)] = True
        return is_needed

    def _table(self, feature: int) -> np.ndarray:
        """What each level of the feature adds to each unit of the first layer."""
        encoder = self.network.encoder
        weights = self._first[encoder.inputs[feature]]
        is_reader = (weights != 0).any(axis=0)
        table = np.zeros((encoder.sizes[feature], weights.shape[1]), weights.dtype)
        dtype = np.float32 if weights.dtype == np.int16 else weights.dtype  # Floats are exact there, and far quicker.
        table[:, is_reader] = encoder.features[feature].code.astype(dtype) @ weights[:, is_reader].astype(dtype)
        return table

    def _effects(self, feature: int, pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each pair and hidden unit: whether the move may switch the unit on, and whether off."""
        table = self._table(feature)
        rises = table[pairs[:, AFTER]] > table[pairs[:, BEFORE]]
        falls = table[pairs[:, AFTER]] < table[pairs[:, BEFORE]]
        for positive, negative in self._later:
            read_rises, read_falls = (units[:, -positive.shape[0] :] for units in (rises, falls))
            rises = np.hstack([rises, (read_rises @ positive) | (read_falls @ negative)])
            falls = np.hstack([falls, (read_falls @ positive) | (read_rises @ negative)])
        return rises, falls


def _signs(layer: Layer) -> tuple[csr_array, csr_array]:
    """Where the layer has a positive weight, and where a negative one, as Booleans of shape (inputs, units)."""

    def matrix(is_chosen: np.ndarray) -> csr_array:
        units, places = np.nonzero(is_chosen)
        links = (layer.sources[units, places], units)
        return csr_array((np.ones(len(units), bool), links), (layer.n_inputs, len(layer)))

    return matrix(layer.weights > 0), matrix(layer.weights < 0)


def _tried(
    wiring: _Wiring, region: Region, moves: Moves, may_raise: np.ndarray, random: np.random.Generator
) -> dict[int, np.ndarray]:
    """For each output that random rows show to rise, the two of them between which it rises most."""
    shown: dict[int, np.ndarray] = {}
    unshown = np.flatnonzero(may_raise.any(axis=0)).tolist()
    for batch, count in enumerate(_TRIALS):
        if not unshown:
            break
        hopeful = moves.pairs[may_raise[:, unshown].any(axis=1)]
        others = _random_rows(wiring.network, region, moves.feature, count, random, like_training=not batch)
        rows = np.stack([others, others], axis=1)
        rows[:, :, moves.feature] = hopeful[random.integers(len(hopeful), size=count)]
        gains = wiring.gains(rows)
        shown |= {output: rows[gains[:, output].argmax()] for output in unshown if gains[:, output].max() > 0}
        unshown = [output for output in unshown if output not in shown]
    return shown


def _random_rows(
    network: Network, region: Region, feature: int, count: int, random: np.random.Generator, *, like_training: bool
) -> np.ndarray:
    """Rows of levels that lie in the region whatever level the feature takes."""
    encoder = network.encoder
    others = np.array([other for other in region.free if other != feature], np.intp)
    drawn = random.integers(encoder.sizes[others], size=(count, len(others)))
    if like_training and encoder.counts is not None:
        for place, other in enumerate(others.tolist()):
            counts = np.array(encoder.counts[other], float)
            drawn[:, place] = random.choice(len(counts), count, p=counts / counts.sum())
    rows = np.tile(np.array(region.centre, np.uint8), (count, 1))
    if region.radius is not None:
        is_drawn = random.random(drawn.shape).argsort(axis=1) < region.radius - 1
        drawn = np.where(is_drawn, drawn, rows[:, others])
    rows[:, others] = drawn
    return rows


def _solved(
    network: Network, region: Region, questions: Sequence[_OpenMoves], report: Report
) -> list[np.ndarray | None]:
    """What the child process runs: for each question, two rows that show a rise, or None if there are none."""
    wiring = _Wiring(network)
    answers = []
    for done, question in enumerate(questions):
        report(f"asking the solver about {network.encoder.names[question.feature]!r}", done / len(questions))
        answers.append(next(_rises(wiring, region, question), None))
    return answers


def _rises(wiring: _Wiring, region: Region, moves: _OpenMoves) -> Iterator[np.ndarray]:
    """Two rows for each pair of levels that can raise the output."""
    centre = np.array(region.centre, np.uint8)
    # One of the two rows has the feature off the centre, which uses up one change of a ball's radius.
    row = centre.copy()
    row[moves.feature] = 0 if centre[moves.feature] else 1
    free = np.isin(np.arange(len(row)), region.free)
    free[moves.feature] = False
    question = Question(row=row, own=0, goal=1, free=free, region=region)
    for pair in moves.pairs:
        twin = wiring.twin(moves.feature, pair, moves.output)
        found = row if twin.classify(row[None])[0] else _answer(twin, question)
        if found is not None:
            rows = np.stack([found, found])
            rows[:, moves.feature] = pair
            if not wiring.gains(rows[None])[0, moves.output] > 0:
                raise WorkerError("the solver's rows do not raise the network's score. Please report this")
            yield rows


def _answer(twin: Network, question: Question) -> np.ndarray | None:
    """An input of class 1, or None if there is none. The parent process keeps the time."""
    oracle = Oracle(twin)
    outcome = oracle.any_answer(question, math.inf)
    if outcome.is_open:
        raise WorkerError("the solver OR-Tools stopped without an answer")
    if outcome.found is None:
        oracle.challenge(question, outcome.least)
    return outcome.found
