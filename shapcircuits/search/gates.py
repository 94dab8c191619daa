"""Gates of two inputs run on many inputs at once, one bit each; and so the classes in a ball, for a logic-gate network.

An input of the ball is a set of changes to the centre. All but its last change are its *prefix*. A block has one
prefix: its lane 0 has just those changes, and each other lane one more. One change moves few of the summed gates, so a
lane's sums are those of lane 0, corrected for the gates in which it differs.
"""

import math
from itertools import chain, combinations
from typing import NamedTuple

import numpy as np

from shapcircuits.circuit.netlist import Netlist
from shapcircuits.features.regions import Region
from shapcircuits.network.network import Network
from shapcircuits.runtime.budget import Meter
from shapcircuits.runtime.jit import kernel
from shapcircuits.runtime.simd import any_bits, of_width, store
from shapcircuits.runtime.threads import in_parallel, spans
from shapcircuits.search.census import Census

WORD_BITS = 64
WORDS = 8  # Of one signal, in a block.
LANES = WORDS * WORD_BITS
GATE_NANOSECONDS = 5  # For a block.
load_words, splat_words = of_width(WORDS)

_MOST_PREFIXES = 2**19  # Enough for three changes among a thousand features, which takes some seconds.
_NO_CHANGE = -1


class _BallOfGates(NamedTuple):
    """A change is a place in `free`. Output k is `bias[k]` plus the `weights[:, k]` of the roots that are true."""

    netlist: Netlist
    weights: np.ndarray
    bias: np.ndarray
    centre: np.ndarray
    free: np.ndarray
    prefixes: np.ndarray  # (prefixes, radius) rising changes, after as many _NO_CHANGE as fill the line


class _GateTally(NamedTuple):
    """What one span of prefixes has found, and its room to work."""

    counts: np.ndarray  # per class
    examples: np.ndarray  # (classes, 2) the prefix and the last change of an input of that class
    signals: np.ndarray
    sums: np.ndarray  # (LANES, outputs)


def is_small_ball(region: Region) -> bool:
    """Whether it is a ball, or one input, with few enough prefixes."""
    if region.radius is None:
        return not region.free
    return sum(math.comb(len(region.free), size) for size in range(region.radius)) <= _MOST_PREFIXES


def gate_census(network: Network, region: Region, meter: Meter) -> Census | None:
    """The counts in a small ball; None for any other region, or unless the network is of gates, with short sums."""
    last = network.layers[-1]
    netlist = Netlist.of_network(network) if is_small_ball(region) and last.weights.dtype != object else None
    if netlist is None:
        return None
    centre = np.array(region.centre, np.uint8)
    free = np.array(region.free, np.int64)
    prefixes = _prefixes(len(free), region.radius or 0)
    ball = _BallOfGates(netlist, last.dense(), last.bias, centre, free, prefixes)
    n_classes = len(network.classes)

    def work(span: tuple[int, int]) -> _GateTally:
        tally = _GateTally(
            counts=np.zeros(n_classes, np.int64),
            examples=np.zeros((n_classes, 2), np.int64),
            signals=new_signals(netlist),
            sums=np.empty((LANES, len(last)), np.int64),
        )
        _count_prefixes(ball, *span, tally)
        return tally

    counts = np.bincount(network.classify(centre[None]), minlength=n_classes)
    examples = np.tile(centre, (n_classes, 1))
    nanoseconds = 2 * GATE_NANOSECONDS * len(netlist.tables) * math.ceil(len(centre) / LANES)
    for tally in in_parallel(work, spans(len(prefixes), nanoseconds), "Counting"):
        for label in np.flatnonzero((tally.counts > 0) & (counts == 0)).tolist():
            prefix, last_change = tally.examples[label]
            changes = np.append(prefixes[prefix], last_change)
            examples[label, free[changes[changes != _NO_CHANGE]]] ^= 1
        counts += tally.counts
        meter.stage = f"counting, with {counts.sum():,} inputs done"
        meter.check_time()
    return Census(counts=counts.tolist(), examples=examples)


def _prefixes(n_free: int, radius: int) -> np.ndarray:
    """Every set of fewer than `radius` changes. Each line starts with a _NO_CHANGE, so that none is empty."""
    sets = chain.from_iterable(combinations(range(n_free), size) for size in range(radius))
    lines = [(_NO_CHANGE,) * (radius - len(changes)) + changes for changes in sets]
    return np.array(lines, np.int64).reshape(len(lines), radius)


def new_signals(netlist: Netlist) -> np.ndarray:
    """Room for one block: `WORDS` words for each signal."""
    return np.zeros((netlist.offsets[-1] + len(netlist.tables)) * WORDS, np.int64)


@kernel
def run_gates(netlist: Netlist, signals: np.ndarray) -> None:
    # Fills the gates' words from the literals'. Each bit of a truth table is spread over a word. The first operand
    # picks within each half of the table, and the second between the halves.
    n_literals = netlist.offsets[-1]
    for gate in range(len(netlist.tables)):
        table = np.int64(netlist.tables[gate])
        first = load_words(signals, netlist.operands[gate, 0] * WORDS)
        second = load_words(signals, netlist.operands[gate, 1] * WORDS)
        if_off = first & -((table ^ table >> 1) & 1) ^ -(table & 1)
        if_on = first & -((table >> 2 ^ table >> 3) & 1) ^ -(table >> 2 & 1)
        store(signals, (n_literals + gate) * WORDS, second & (if_off ^ if_on) ^ if_off)


@kernel
def _count_prefixes(ball: _BallOfGates, start: int, stop: int, tally: _GateTally) -> None:
    for prefix in range(start, stop):
        changes = ball.prefixes[prefix]
        for first in range(changes[-1] + 1, len(ball.free), LANES - 1):
            n_lanes = min(len(ball.free) - first + 1, LANES)
            _set_block(ball, changes, first, n_lanes, tally.signals)
            run_gates(ball.netlist, tally.signals)
            _fill_sums(ball, tally.signals, n_lanes, tally.sums)
            for lane in range(1, n_lanes):
                label = _winner(tally.sums[lane])
                tally.counts[label] += 1
                tally.examples[label, 0] = prefix
                tally.examples[label, 1] = first + lane - 1


@kernel
def _set_block(ball: _BallOfGates, changes: np.ndarray, first: int, n_lanes: int, signals: np.ndarray) -> None:
    # Lane 1 also has the change `first`, lane 2 the next, and so on. Feature j's literal of level 1 is signal 2 j + 1.
    for feature in range(len(ball.centre)):
        store(signals, (2 * feature + 1) * WORDS, splat_words(signals, -np.int64(ball.centre[feature])))
    for change in changes:
        if change != _NO_CHANGE:
            place = (2 * ball.free[change] + 1) * WORDS
            store(signals, place, load_words(signals, place) ^ -1)
    for lane in range(1, n_lanes):
        place = (2 * ball.free[first + lane - 1] + 1) * WORDS
        signals[place + lane // WORD_BITS] ^= 1 << lane % WORD_BITS


@kernel
def _fill_sums(ball: _BallOfGates, signals: np.ndarray, n_lanes: int, sums: np.ndarray) -> None:
    # Lane 0 gets its sums, and every other lane first its differences from those. Lanes past the end equal lane 0.
    n_outputs = len(ball.bias)
    for lane in range(n_lanes):
        for output in range(n_outputs):
            sums[lane, output] = 0 if lane else ball.bias[output]
    for root in range(len(ball.weights)):
        place = ball.netlist.roots[root] * WORDS
        is_true = signals[place] & 1
        if is_true:
            for output in range(n_outputs):
                sums[0, output] += ball.weights[root, output]
        if not any_bits(load_words(signals, place) ^ -is_true):
            continue
        for word in range(WORDS):
            differing = np.uint64(signals[place + word] ^ -is_true)
            while differing:
                lane = word * WORD_BITS + _trailing_zeros(differing)
                differing &= differing - np.uint64(1)
                for output in range(n_outputs):
                    sums[lane, output] += (1 - 2 * is_true) * ball.weights[root, output]
    for lane in range(1, n_lanes):
        for output in range(n_outputs):
            sums[lane, output] += sums[0, output]


@kernel
def _trailing_zeros(word: np.uint64) -> int:
    below = ~word & (word - np.uint64(1))
    count = 0
    while below:  # LLVM knows this loop, and makes it one instruction.
        below &= below - np.uint64(1)
        count += 1
    return count


@kernel
def _winner(sums: np.ndarray) -> int:
    # A lone output gives class 1 from 0 up, and several give the first largest.
    if len(sums) == 1:
        return 1 if sums[0] >= 0 else 0
    winner = 0
    for output in range(1, len(sums)):
        if sums[output] > sums[winner]:
            winner = output
    return winner
