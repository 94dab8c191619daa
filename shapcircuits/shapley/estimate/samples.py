"""Samples of a row's values. A sample takes one background row, and deals the players to a design's places.

Its random numbers come from the seed and its own number alone, so it is the same on any thread. Samples 2k and 2k + 1
are *twins*, and the gaps between twins measure the noise.

Background rows are drawn independently, or in *sweeps*. A sweep gives each row to one pair of twins, so after whole
sweeps the differences among the background rows add no noise at all.
"""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from shapcircuits.features.distribution import Distribution
from shapcircuits.runtime.budget import Meter
from shapcircuits.runtime.jit import kernel
from shapcircuits.shapley.coalitions.evaluator import Deals, Evaluator
from shapcircuits.shapley.estimate.designs import Design, design_for, places_for
from shapcircuits.shapley.game import Game

TWINS = 2
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_NO_LEVEL = -1
_ROUNDING = 2.0**-20  # Of the largest worth. Twins that are closer may differ by float32 rounding alone.
SUMS, SQUARES, GAP_SQUARES, GAP_FOURTHS, DIFFERING = range(5)
N_MOMENTS = 5


class Totals(NamedTuple):
    """What some samples come to. The last column of `moments`, after the players', is for the empty coalition."""

    moments: np.ndarray  # sums over the samples, or over their twins
    lowest: float  # of all their worths
    highest: float


class RowPlan(NamedTuple):
    """How one row is sampled."""

    design: Design
    nanoseconds: float  # for a sample
    is_swept: bool = False


class _Draws(NamedTuple):
    """Background `rows`, or else independent features. `bounds` has running sums of their chances."""

    rows: np.ndarray
    bounds: np.ndarray
    sweep: np.ndarray  # each row's number, as often as the background has it

    @classmethod
    def of(cls, distribution: Distribution) -> "_Draws":
        if distribution.marginals is None or distribution.n_rows == 1:
            rows, shares = distribution.weighted_rows()
            counts = np.asarray(distribution.counts if len(rows) > 1 else 1)
            sweep = np.repeat(np.arange(len(rows)), counts)
            return cls(rows, np.append(np.cumsum(shares)[:-1], 1)[None], sweep)
        bounds = np.ones((len(distribution.marginals), max(map(len, distribution.marginals))))
        for feature, exact_shares in enumerate(distribution.marginals):
            bounds[feature, : len(exact_shares)] = np.cumsum(np.array(exact_shares, object))
        return cls(np.zeros((0, len(bounds)), np.uint8), bounds, sweep=np.zeros(0, np.int64))


class Sampler:
    """Takes a game's samples. Threads may share it."""

    def __init__(self, game: Game, seed: int, *, is_normal: bool) -> None:
        self._game = game
        self._is_normal = is_normal
        self._draws = _Draws.of(game.distribution)
        self._key = np.random.SeedSequence(seed).generate_state(1, np.uint64)[0]
        self._designs: dict[int, Design] = {}  # By the number of places.

    @property
    def has_rows(self) -> bool:
        """Whether the distribution is a list of rows, whose mean is the exact base value."""
        return len(self._draws.rows) > 0

    @property
    def sweep_samples(self) -> float:
        """How many samples a sweep takes. Independent features have none."""
        return TWINS * len(self._draws.sweep) or math.inf

    def spare_rows(self, count: int, dtype: np.dtype) -> np.ndarray:
        """Background rows that are drawn apart from those of any sample."""
        others = np.empty((count, len(self._game.encoder)), dtype)
        _draw(self._draws, False, self._key, -count, others, np.empty((count, 0), np.uint32))
        return others

    def may_differ(self, levels: np.ndarray) -> np.ndarray:
        """For each row, the players that can be drawn otherwise than it has them. The others' values are exactly 0."""
        game = self._game
        others = self._draws.rows
        if self.has_rows:
            varies = others.min(axis=0) != others.max(axis=0)
            features = varies | (levels != others[0])
        else:
            certain = [_certain_level(shares) for shares in game.distribution.marginals or ()]
            features = levels != np.array(certain)
        if game.players is None:
            return features
        return np.column_stack([features[:, members].any(axis=1) for members in game.players.members()])

    def plan(self, row: np.ndarray, n_players: int, evaluator: Evaluator, meter: Meter) -> RowPlan:
        """The plan for a row in which `n_players` may differ."""
        draws = self._draws
        costs = evaluator.costs
        if self.has_rows:
            n_players = _most_active(row, draws.rows, self._game.owners, n_players, self._new_differs())
        n_places = places_for(n_players)
        if n_places not in self._designs:
            self._designs[n_places] = design_for(
                n_places, costs.fewest_lanes, meter, is_normal=self._is_normal, has_one_other=len(draws.rows) == 1
            )
        design = self._designs[n_places]
        return RowPlan(design, nanoseconds=float(costs.of_lanes(design.lanes)))

    def deals(self, row: np.ndarray, plan: RowPlan, start: int, stop: int) -> Deals:
        """The coalitions of the samples with these numbers."""
        design = plan.design
        others = np.empty((stop - start, len(row)), row.dtype)
        places = np.empty((stop - start, design.n_places), np.uint32)
        _draw(self._draws, plan.is_swept, self._key, start, others, places)
        return Deals(row=row, others=others, places=places, slices=design.slices, lanes=design.lanes)

    def totals(self, deals: Deals, design: Design, worths: np.ndarray) -> Totals:
        """What samples come to, from their worths."""
        lowest = worths.min()
        highest = worths.max()
        tolerance = _ROUNDING * max(-lowest, highest)
        twins = np.empty((TWINS, self._game.n_players + 1))
        moments = np.zeros((N_MOMENTS, self._game.n_players + 1))
        empty_worths = np.ascontiguousarray(worths[:, 0])
        values = design.values(worths)
        _add_up(deals, self._game.owners, values, empty_worths, tolerance, self._new_differs(), twins, moments)
        return Totals(moments, lowest, highest)

    def _new_differs(self) -> np.ndarray:
        return np.empty(self._game.n_players, np.uint8)


def _certain_level(shares: list[Fraction]) -> int:
    """The level that a feature is always drawn at, if there is one."""
    return shares.index(max(shares)) if 1 in shares else _NO_LEVEL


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
def _draw(draws: _Draws, is_swept: bool, key: np.uint64, first: int, others: np.ndarray, places: np.ndarray) -> None:
    for sample in range(len(others)):
        number = first + sample
        state = _mixed(key + np.uint64(2 * number + is_swept) * _GOLDEN)
        _shuffle(places[sample], state)
        state = _mixed(state)
        other = others[sample]
        if len(draws.rows):
            drawn = draws.sweep[number // TWINS % len(draws.sweep)]
            if not is_swept:
                drawn = _first_above(draws.bounds[0], state)
            for feature in range(len(other)):
                other[feature] = draws.rows[drawn, feature]
        else:
            for feature in range(len(other)):
                state += _GOLDEN
                other[feature] = _first_above(draws.bounds[feature], state)


@kernel
def _shuffle(places: np.ndarray, state: np.uint64) -> None:
    # Fisher and Yates, inside out.
    for place in range(len(places)):
        state += _GOLDEN
        swapped = np.uint64(_uniform(state) * (place + 1))
        places[place] = places[swapped]
        places[swapped] = place


@kernel
def _first_above(bounds: np.ndarray, state: np.uint64) -> int:
    # Bisects for the first bound above a uniform number.
    chance = _uniform(state)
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
def _mark_active(row: np.ndarray, other: np.ndarray, owners: np.ndarray, differs: np.ndarray) -> None:
    for player in range(len(differs)):
        differs[player] = 0
    for feature in range(len(row)):
        differs[np.uint64(owners[feature])] |= row[feature] != other[feature]


@kernel
def _most_active(row: np.ndarray, others: np.ndarray, owners: np.ndarray, limit: int, differs: np.ndarray) -> int:
    # The most players in which the row differs from one of the others. It is known to be `limit` at most.
    most = 0
    for index in range(len(others)):
        _mark_active(row, others[index], owners, differs)
        count = 0
        for player in range(len(differs)):
            count += differs[player]
        most = max(most, count)
        if most == limit:
            break
    return most


@kernel
def _add_up(
    deals: Deals,
    owners: np.ndarray,
    values: np.ndarray,
    empty_worths: np.ndarray,
    tolerance: float,
    differs: np.ndarray,
    twins: np.ndarray,
    moments: np.ndarray,
) -> None:
    # Gives each active player the value of its place, and adds up the moments. `differs` and `twins` are scratch.
    for first in range(0, len(values), TWINS):
        for twin in range(TWINS):
            sample = first + twin
            _mark_active(deals.row, deals.others[sample], owners, differs)
            rank = 0
            for player in range(len(differs)):
                twins[twin, player] = 0
                if differs[player]:
                    twins[twin, player] = values[sample, deals.places[sample, rank]]
                    rank += 1
            twins[twin, -1] = empty_worths[sample]
        for column in range(twins.shape[1]):
            one = twins[0, column]
            other = twins[1, column]
            gap = one - other
            moments[SUMS, column] += one + other
            moments[SQUARES, column] += one * one + other * other
            moments[GAP_SQUARES, column] += gap * gap
            moments[GAP_FOURTHS, column] += (gap * gap) * (gap * gap)
            moments[DIFFERING, column] += abs(gap) > tolerance
