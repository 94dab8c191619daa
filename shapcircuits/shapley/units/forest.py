"""The summed gates of a logic-gate network against background rows, each on its own diagram.

This is `circuit/traversal.py` for thousands of small diagrams in one kernel. A row matters to a gate only through its
*pattern*, the bits that the gate depends on. So each distinct pattern of the rows meets each of the background's once.
"""

from typing import NamedTuple

import numpy as np

from shapcircuits.compilers.diagram.forest import TERMINALS, TRUE, Forest
from shapcircuits.features.distribution import Distribution
from shapcircuits.runtime.budget import Meter
from shapcircuits.runtime.jit import kernel, subroutine
from shapcircuits.runtime.threads import in_parallel, spans
from shapcircuits.shapley.circuit.traversal import LANES, DiagramArrays, PairScratch, new_pair_scratch, traverse
from shapcircuits.shapley.methods import per_thread
from shapcircuits.shapley.rules import NO_PIN, Blocked, ValueRule

_MOST_PAIRS = 2**18  # Of rows in one block and background rows, so that a gate is soon done with them.
_FEWEST_ROWS = 16
_MOST_ROWS = 2**12
_PATTERNS_A_BIT = 4  # A gate meets about so many patterns in a table, for each bit that it depends on.
_PAIR_NANOSECONDS = 50
_NODE_NANOSECONDS = 3
_FREE_SLOT = -1


class _Patterns(NamedTuple):
    """The distinct patterns of some rows on one gate's bits."""

    bits: np.ndarray  # (patterns, bits), in the order of the gate's diagram
    of_row: np.ndarray  # each row's pattern
    slots: np.ndarray  # a hash table of the patterns, whose length is a power of two

    @classmethod
    def with_room(cls, n_rows: int, n_bits: int) -> "_Patterns":
        slots = np.empty(2 << n_rows.bit_length(), np.int32)
        return cls(bits=np.empty((n_rows + 1, n_bits), np.uint8), of_row=np.empty(n_rows, np.int32), slots=slots)


class _ForestScratch(NamedTuple):
    """One thread's memory."""

    own: _Patterns
    others: _Patterns
    shares: np.ndarray  # per pattern of the background
    values: np.ndarray  # (patterns of the rows, bits)
    order: np.ndarray  # 0, 1, 2, ...: a gate's bits are listed top down already
    firsts: np.ndarray  # 0, 2, 4, ...: each node has two children
    pair: PairScratch


def _nanoseconds(forest: Forest, roots: np.ndarray, n_rows: int, n_others: int) -> np.ndarray:
    """About what so many rows cost for each of these roots, against so many background rows."""
    n_patterns = _PATTERNS_A_BIT * np.diff(forest.feature_starts)[roots]
    n_pairs = np.minimum(n_patterns, n_rows) * np.minimum(n_patterns, n_others)
    return n_pairs * (_PAIR_NANOSECONDS + _NODE_NANOSECONDS * np.diff(forest.node_starts)[roots]) + n_rows + n_others


class ForestAgainstRows:
    """A `UnitGroup` of these roots of a forest. Each feature is a player."""

    def __init__(self, forest: Forest, roots: list[int], distribution: Distribution) -> None:
        self._forest = forest
        self._roots = np.array(roots)
        self._others, self._shares = distribution.weighted_rows()
        self._most_bits = int(np.diff(forest.feature_starts)[roots].max())
        self._most_nodes = int(np.diff(forest.node_starts)[roots].max())

    def add_values(
        self, levels: np.ndarray, factors: np.ndarray, rule: ValueRule, meter: Meter, out: np.ndarray
    ) -> None:
        roots = self._roots[factors != 0]
        factors = factors[factors != 0]
        if not len(roots) or not len(levels):
            return
        levels = np.ascontiguousarray(levels)
        block = min(max(_MOST_PAIRS // len(self._others), _FEWEST_ROWS), _MOST_ROWS, len(levels))
        nanoseconds = _nanoseconds(self._forest, roots, block, len(self._others)).mean()
        tasks = [
            (slice(start, start + block), slice(*span))
            for start in range(0, len(levels), block)
            for span in spans(len(roots), nanoseconds)
        ]
        rules = rule.blocked(self._most_bits, LANES)
        scratch = per_thread(lambda: self._new_scratch(block))

        def work(task: tuple[slice, slice]) -> tuple[slice, np.ndarray]:
            rows, some = task
            part = np.zeros(levels[rows].shape)
            gates = self._forest, roots[some], factors[some]
            _add_roots(*gates, levels[rows], self._others, self._shares, rules, rule.pin, rule.pinned, scratch(), part)
            return rows, part

        for rows, part in in_parallel(work, tasks, "Explaining"):
            out[rows] += part
            meter.check_time()

    def _new_scratch(self, n_rows: int) -> _ForestScratch:
        return _ForestScratch(
            own=_Patterns.with_room(n_rows, self._most_bits),
            others=_Patterns.with_room(len(self._others), self._most_bits),
            shares=np.empty(len(self._others)),
            values=np.empty((n_rows, self._most_bits)),
            order=np.arange(self._most_bits, dtype=np.int32),
            firsts=2 * np.arange(self._most_nodes),
            pair=new_pair_scratch(self._most_nodes, self._most_nodes, self._most_bits, TERMINALS, TRUE),
        )


@kernel
def _add_roots(
    forest: Forest,
    roots: np.ndarray,
    factors: np.ndarray,
    levels: np.ndarray,
    others: np.ndarray,
    shares: np.ndarray,
    rules: Blocked,
    pin: int,
    pinned: int,
    scratch: _ForestScratch,
    out: np.ndarray,
) -> None:
    # out[row, feature] += the sum over the roots of factor * the feature's value at the row's pattern.
    for index in range(len(roots)):
        root = roots[index]
        features = forest.features[forest.feature_starts[root] : forest.feature_starts[root + 1]]
        n_bits = len(features)
        pin_depth = NO_PIN
        for depth in range(n_bits):
            if features[depth] == pin:
                pin_depth = depth
        if pin != NO_PIN and pin_depth == NO_PIN:
            continue

        n_own = _find_patterns(levels, features, scratch.own)
        n_others = _find_patterns(others, features, scratch.others)
        for pattern in range(n_others):
            scratch.shares[pattern] = 0
        for other in range(len(others)):
            scratch.shares[scratch.others.of_row[other]] += shares[other]

        start = forest.node_starts[root]
        order = scratch.order[:n_bits]
        children = forest.children[2 * start :]
        graph = DiagramArrays(order, forest.depths[start:], scratch.firsts, children, TERMINALS, forest.tops[root])
        own_bits = scratch.own.bits[:n_own, :n_bits]
        other_bits = scratch.others.bits[:n_others]
        values = scratch.values
        n_pairs = n_own * n_others
        traverse(
            graph, scratch.pair, own_bits, other_bits, scratch.shares, 0, n_pairs, rules, pin_depth, pinned, values
        )
        for row in range(len(levels)):
            for depth in range(n_bits):
                out[row, features[depth]] += factors[index] * values[scratch.own.of_row[row], depth]


@subroutine
def _find_patterns(levels: np.ndarray, features: np.ndarray, patterns: _Patterns) -> int:
    # Returns how many there are. A row's bits are written as the next pattern, which is kept only if it is new.
    mask = len(patterns.slots) - 1
    for slot in range(mask + 1):
        patterns.slots[slot] = _FREE_SLOT
    count = 0
    for row in range(len(levels)):
        key = 0
        for depth in range(len(features)):
            bit = levels[row, np.uint32(features[depth])]
            patterns.bits[count, depth] = bit
            key = 3 * key + bit
        # Multiplicative hashing, then linear probing.
        slot = (key * 0x1E3779B97F4A7C15 >> 31) & mask
        while patterns.slots[slot] != _FREE_SLOT:
            differing = 0
            for depth in range(len(features)):
                differing |= patterns.bits[patterns.slots[slot], depth] ^ patterns.bits[count, depth]
            if not differing:
                break
            slot = (slot + 1) & mask
        else:
            patterns.slots[slot] = count
            count += 1
        patterns.of_row[row] = patterns.slots[slot]
    return count
