"""Samples of SHAP values: what each player adds as all join in a random order.

A *sample* draws one background row, then a few orders, each also reversed, and takes the mean. Its random numbers come
from the seed and its own number alone, so samples are independent, and the same on any thread.
"""

from typing import NamedTuple

import numpy as np

from shapcircuits.features.distribution import Distribution
from shapcircuits.runtime.jit import kernel
from shapcircuits.shapley.coalitions.evaluator import BLOCK, WORDS, Blocks, Evaluator
from shapcircuits.shapley.game import Game

_MOST_ORDERS = 64  # Past this, shuffling costs more than the block that the orders share.
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_SLICES_A_BATCH = 2**13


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


class Sampler:
    """Sums of samples. The last place, after the players', is for the worth of the empty coalition."""

    def __init__(self, game: Game, evaluator: Evaluator, draws: Draws, seed: int) -> None:
        self._game = game
        self._evaluator = evaluator
        self._draws = draws
        self._key = np.random.SeedSequence(seed).generate_state(1, np.uint64)[0]

    def moments(self, row: np.ndarray, label: int, start: int, stop: int) -> np.ndarray:
        """The sums of these samples and of their squares: shape (2, players + 1)."""
        n_players = self._game.n_players
        moments = np.zeros((2, n_players + 1))
        step = max(_SLICES_A_BATCH // n_players, 1)
        for first in range(start, stop, step):
            others = np.empty((min(step, stop - first), len(row)), row.dtype)
            differs = np.zeros((len(others), n_players), bool)
            _draw_backgrounds(self._draws, self._key, first, row, self._game.owners, others, differs)
            counts = differs.sum(axis=1)
            n_orders = _order_counts(counts)
            lanes = n_orders * (counts + 1)
            starts = np.append(0, np.cumsum(-(-lanes // BLOCK)))
            blocks = Blocks(row, others, starts, lanes, np.zeros((starts[-1], counts.max(), WORDS), np.int64))
            orders = np.empty((len(others), lanes.max()), np.uint32)
            _draw_orders(blocks, counts, self._key, first, orders)
            worths = self._evaluator.worths(blocks, label)
            _add_samples(blocks, differs, counts, orders, worths.ravel(), np.zeros(n_players), moments)
        return moments


def _order_counts(counts: np.ndarray) -> np.ndarray:
    """An order and its reverse take 2 (count + 1) lanes. Further such pairs fill up the blocks that they need."""
    both = 2 * (counts + 1)
    lanes = -(-both // BLOCK) * BLOCK
    lanes += BLOCK * (lanes % both > lanes // 5)  # Over a fifth of the lanes would be idle.
    return np.minimum(lanes // both * 2, _MOST_ORDERS)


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
def _draw_backgrounds(
    draws: Draws,
    key: np.uint64,
    first: int,
    row: np.ndarray,
    owners: np.ndarray,
    others: np.ndarray,
    differs: np.ndarray,
) -> None:
    for sample in range(len(others)):
        state = _mixed(_mixed(key + np.uint64(first + sample) * _GOLDEN))
        for line in range(len(draws.bounds)):
            state += _GOLDEN
            drawn = _first_above(draws.bounds[line], _uniform(state))
            if len(draws.rows):
                for feature in range(len(row)):
                    others[sample, feature] = draws.rows[drawn, feature]
            else:
                others[sample, line] = drawn
        for feature in range(len(row)):
            differs[sample, owners[feature]] |= row[feature] != others[sample, feature]


@kernel
def _first_above(bounds: np.ndarray, chance: float) -> int:
    low = 0
    high = len(bounds) - 1
    while low < high:
        middle = (low + high) >> 1
        if bounds[middle] > chance:
            high = middle
        else:
            low = middle + 1
    return low


@kernel
def _draw_orders(blocks: Blocks, counts: np.ndarray, key: np.uint64, first: int, orders: np.ndarray) -> None:
    for sample in range(len(counts)):
        count = counts[sample]
        n_orders = blocks.lanes[sample] // (count + 1)
        _shuffle(orders[sample], count, n_orders, _mixed(key + np.uint64(first + sample) * _GOLDEN))
        for number in range(n_orders):
            _set_order(blocks.slices[blocks.starts[sample] :], orders[sample, number * count :], count, number)


@kernel
def _shuffle(orders: np.ndarray, count: int, n_orders: int, state: np.uint64) -> None:
    # Fisher and Yates, inside out. Each order is followed by its reverse.
    for number in range(0, n_orders, 2):
        order = orders[number * count :]
        for place in range(count):
            state += _GOLDEN
            swapped = np.uint64(_uniform(state) * (place + 1))
            order[place] = order[swapped]
            order[swapped] = place
        for place in range(count):
            order[np.uint64(2 * count - 1 - place)] = order[place]


@kernel
def _set_order(slices: np.ndarray, order: np.ndarray, count: int, number: int) -> None:
    # Order k's coalitions of 0 to n players are in the lanes from k * (n + 1) on. A player is in from its place on.
    start = number * (count + 1)
    last = start + count
    for word in range(start >> 6, (last >> 6) + 1):
        inside = -1 << max(start - 64 * word, 0)
        if word == last >> 6:
            inside &= ~(-2 << (last & 63))
        # The player at place p is in from lane start + p + 1 on, which is bit `offset + p` of this word.
        offset = start + 1 - 64 * word
        block = slices[word // WORDS]
        for place in range(min(count, 64 - offset)):
            block[order[place], word % WORDS] |= inside & (-1 << max(offset + place, 0))


@kernel
def _add_samples(
    blocks: Blocks,
    differs: np.ndarray,
    counts: np.ndarray,
    orders: np.ndarray,
    worths: np.ndarray,
    gains: np.ndarray,
    moments: np.ndarray,
) -> None:
    # A player's gain is the mean, over the orders, of the step in worth where it joins.
    for sample in range(len(counts)):
        count = counts[sample]
        n_orders = blocks.lanes[sample] // (count + 1)
        own = worths[blocks.starts[sample] * BLOCK :]
        for number in range(n_orders):
            order = orders[sample, number * count :]
            steps = own[number * (count + 1) :]
            for place in range(count):
                gains[order[place]] += steps[place + 1] - steps[place]
        rank = 0
        for player in range(differs.shape[1]):
            if differs[sample, player]:
                gain = gains[rank] / n_orders
                gains[rank] = 0
                rank += 1
                moments[0, player] += gain
                moments[1, player] += gain * gain
        moments[0, -1] += own[0]
        moments[1, -1] += own[0] ** 2
