"""Samples of SHAP values: what each player adds as all join in a random order.

A *sample* draws one background row, then a few orders, each also reversed, and takes the mean. Its random numbers come
from the seed and its own number alone, so samples are independent, and the same on any thread.
"""

from typing import NamedTuple

import numpy as np

from shapcircuits.features.distribution import Distribution
from shapcircuits.runtime.jit import kernel
from shapcircuits.runtime.simd import store
from shapcircuits.shapley.coalitions.adders import BLOCK, WORDS, load_slice, splat_slice
from shapcircuits.shapley.coalitions.pairs import SliceScratch, new_scratch, start_pair
from shapcircuits.shapley.coalitions.program import Outputs, SliceProgram, build_outputs
from shapcircuits.shapley.coalitions.slices import EVERY_PLAYER, evaluate, set_slice
from shapcircuits.shapley.game import Game
from shapcircuits.shapley.methods import per_thread

_MOST_ORDERS = 64  # Past this, shuffling costs more than the block that the orders share.
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_PLAIN_CELLS = 2**22


class Draws(NamedTuple):
    """Background `rows`, or else independent features. `bounds` has running sums of their chances."""

    rows: np.ndarray
    bounds: np.ndarray

    @classmethod
    def of(cls, distribution: Distribution) -> "Draws":
        if distribution.marginals is None or distribution.n_rows == 1:
            rows, shares = distribution.weighted_rows()
            return cls(rows, np.append(np.cumsum(shares)[:-1], 1)[None])
        bounds = np.ones((len(distribution.marginals), max(map(len, distribution.marginals))))
        for feature, exact_shares in enumerate(distribution.marginals):
            bounds[feature, : len(exact_shares)] = np.cumsum(np.array(exact_shares, object))
        return cls(np.zeros((0, len(bounds)), np.uint8), bounds)


class _Walks(NamedTuple):
    """One sample. With n active players, order k's coalitions of 0 to n players are the worths from k * (n + 1) on."""

    sizes: np.ndarray  # the number of active players, and of orders
    orders: np.ndarray
    worths: np.ndarray
    gains: np.ndarray  # per player; 0 between samples


def _new_walks(n_players: int) -> _Walks:
    room = 2 * (n_players + 1) + 3 * BLOCK
    return _Walks(np.zeros(2, int), np.zeros(room, np.uint32), np.zeros(room), np.zeros(n_players))


class Sampler:
    """Sums of samples for one label. The last place, after the players', is for the worth of the empty coalition."""

    def __init__(self, game: Game, label: int, program: SliceProgram, draws: Draws, seed: int) -> None:
        self._game = game
        self._label = label
        self._program = program
        self._draws = draws
        self._key = np.random.SeedSequence(seed).generate_state(1, np.uint64)[0]
        outputs = build_outputs(game, label)
        self.outputs = outputs
        self._memory = per_thread(lambda: (new_scratch(program, outputs), _new_walks(program.n_players)))

    def moments(self, row: np.ndarray, start: int, stop: int) -> np.ndarray:
        """The sums of these samples and of their squares: shape (2, players + 1)."""
        scratch, walks = self._memory()
        scratch.row[:] = row
        moments = np.zeros((2, self._program.n_players + 1))
        while True:
            start = _sample(self._program, self.outputs, scratch, walks, self._draws, self._key, start, stop, moments)
            if start == stop:
                return moments
            self._walk_plainly(scratch, walks, row.dtype)
            _add_sample(scratch, walks, moments)
            start += 1

    def _walk_plainly(self, scratch: SliceScratch, walks: _Walks, dtype: np.dtype) -> None:
        """The worths of a sample with a near tie that cut weights cannot settle, by the network's exact arithmetic."""
        count, n_orders = walks.sizes.tolist()
        step = max(_PLAIN_CELLS // len(scratch.row), 1)
        for order in range(n_orders):
            places = np.zeros(self._program.n_players, np.int64)
            places[walks.orders[order * count : (order + 1) * count]] = np.arange(count)
            for first in range(0, count + 1, step):
                sizes = np.arange(first, min(first + step, count + 1))
                levels = np.where(places[self._game.owners] < sizes[:, None], scratch.row, scratch.other).astype(dtype)
                walks.worths[order * (count + 1) + sizes] = self._game.explained_values(levels)[:, self._label]


@kernel
def _sample(
    program: SliceProgram,
    outputs: Outputs,
    scratch: SliceScratch,
    walks: _Walks,
    draws: Draws,
    key: np.uint64,
    start: int,
    stop: int,
    moments: np.ndarray,
) -> int:
    # Adds the samples up to `stop`, or up to the first that is not sure. Returns the sample where it ended.
    count = 0
    for sample in range(start, stop):
        state = _mixed(key + np.uint64(sample) * _GOLDEN)
        if sample == start or len(draws.rows) != 1:
            _draw_background(draws, scratch, _mixed(state))
            count = start_pair(program, scratch)
        # An order and its reverse take 2 (count + 1) lanes. Further such pairs fill up the blocks that they need.
        blocks = -(-2 * (count + 1) // BLOCK)
        if blocks * BLOCK % (2 * (count + 1)) > blocks * BLOCK // 5:
            blocks += 1  # Over a fifth of the lanes would be idle.
        n_orders = min(blocks * BLOCK // (count + 1) // 2 * 2, _MOST_ORDERS)
        walks.sizes[0] = count
        walks.sizes[1] = n_orders
        _shuffle(scratch, walks, state)
        for block in range(-(-n_orders * (count + 1) // BLOCK)):
            first = block * BLOCK
            lanes = min(n_orders * (count + 1) - first, BLOCK)
            _set_players(scratch, walks, first)
            if not evaluate(program, outputs, scratch, EVERY_PLAYER, lanes):
                return sample
            for lane in range(lanes):
                walks.worths[np.uint64(first + lane)] = scratch.worths[lane]
        _add_sample(scratch, walks, moments)
    return stop


@kernel
def _mixed(state: np.uint64) -> np.uint64:
    # SplitMix64's output function (Steele, Lea and Flood 2014). The generator's next state is `state + _GOLDEN`.
    state = (state ^ state >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ state >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return state ^ state >> np.uint64(31)


@kernel
def _uniform(state: np.uint64) -> float:
    return np.int64(_mixed(state) >> np.uint64(11)) * 2.0**-53


@kernel
def _draw_background(draws: Draws, scratch: SliceScratch, state: np.uint64) -> None:
    for line in range(len(draws.bounds)):
        state += _GOLDEN
        chance = _uniform(state)
        # Bisect for the first bound above the chance.
        low = 0
        high = draws.bounds.shape[1] - 1
        while low < high:
            middle = (low + high) >> 1
            if draws.bounds[line, middle] > chance:
                high = middle
            else:
                low = middle + 1
        if len(draws.rows):
            for feature in range(len(scratch.other)):
                scratch.other[feature] = draws.rows[low, feature]
        else:
            scratch.other[line] = low


@kernel
def _shuffle(scratch: SliceScratch, walks: _Walks, state: np.uint64) -> None:
    # Fisher and Yates, inside out. Each order is followed by its reverse.
    count = walks.sizes[0]
    for number in range(0, walks.sizes[1], 2):
        order = walks.orders[number * count :]
        for place in range(count):
            state += _GOLDEN
            swapped = np.uint64(_uniform(state) * (place + 1))
            order[place] = order[swapped]
            order[swapped] = scratch.active[place]
        for place in range(count):
            order[np.uint64(2 * count - 1 - place)] = order[place]


@kernel
def _set_players(scratch: SliceScratch, walks: _Walks, first: int) -> None:
    # The slices of the block that starts at worth `first`. A player is in from its place to the end of its order.
    count = walks.sizes[0]
    for rank in range(count):
        store(scratch.slices, 2 * scratch.active[rank] * WORDS, splat_slice(scratch.slices, 0))
    for order in range(first // (count + 1), min((first + BLOCK - 1) // (count + 1) + 1, walks.sizes[1])):
        start = order * (count + 1) - first
        last = min(start + count, BLOCK - 1)
        players = walks.orders[order * count :]
        for word in range(max(start, 0) >> 6, (last >> 6) + 1):
            inside = -1 << max(start - 64 * word, 0)
            if word == last >> 6:
                inside &= ~(-2 << (last & 63))
            # The player at place p is in from lane start + p + 1 on, which is bit `offset + p` of this word.
            offset = start + 1 - 64 * word
            for place in range(min(count, 64 - offset)):
                at = np.uint64(2 * players[place] * WORDS + word)
                scratch.slices[at] |= inside & (-1 << max(offset + place, 0))
    for rank in range(count):
        set_slice(scratch, scratch.active[rank], load_slice(scratch.slices, 2 * scratch.active[rank] * WORDS))


@kernel
def _add_sample(scratch: SliceScratch, walks: _Walks, moments: np.ndarray) -> None:
    # A player's gain is the mean, over the orders, of the step in worth where it joins.
    count = walks.sizes[0]
    n_orders = walks.sizes[1]
    for order in range(n_orders):
        players = walks.orders[order * count :]
        worths = walks.worths[order * (count + 1) :]
        for place in range(count):
            walks.gains[players[place]] += worths[place + 1] - worths[place]
    for rank in range(count):
        player = scratch.active[rank]
        gain = walks.gains[player] / n_orders
        walks.gains[player] = 0
        moments[0, player] += gain
        moments[1, player] += gain * gain
    moments[0, -1] += walks.worths[0]
    moments[1, -1] += walks.worths[0] ** 2
