"""Units with short whole weights, under any distribution, by Owen's integral (see `sweep.py`).

At a point t, each player adds its own step with chance t, and else one drawn from the distribution. The unit's sum is
then a product of small polynomials: its decision diagram without the nodes. A forward pass finds the chance of each
partial sum, a backward pass the chance of firing from there, and together they give every player's derivative. Each
SIMD lane takes one quadrature point.

With P(t) the chance that the unit fires, and t[i] the chance for player i alone,

    SHAP_i = integral over t in [0, 1] of  dP/dt[i]  where every t[j] = t.

The steps of a few-bit unit share both passes. P(t) is then the mean of what they add to the score.
"""

import math
import threading
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from shapcircuits.features.distribution import Distribution
from shapcircuits.network.problem import Unit
from shapcircuits.runtime.aligned import aligned_zeros
from shapcircuits.runtime.budget import Meter
from shapcircuits.runtime.jit import kernel
from shapcircuits.runtime.simd import of_width, store, total
from shapcircuits.runtime.threads import in_parallel, spans, thread_count
from shapcircuits.shapley.rules import Blocked, ValueRule

LANES = 8
load, splat = of_width(LANES)
# Partial sums less likely than this are dropped from the ends. All of them together weigh less than float rounding.
_NEGLIGIBLE = 1e-22
_DEVIATIONS = 10  # About where a sum's chance falls to that.
_FIRST_CELLS = 2**12
_MOST_SUM_BITS = 40  # A unit whose sums span more is not for this engine.
_TASK_NANOSECONDS = 3e7


def window_cells(unit: Unit) -> float:
    """About how many partial sums the forward pass keeps for this unit."""
    spreads = unit.spreads.tolist()
    divisor = _common_divisor(unit)
    if sum(spreads) > divisor << _MOST_SUM_BITS:
        return math.inf
    steps = np.array([spread // divisor for spread in spreads], np.float64)
    # A window holds the sums that are still undecided, and of those only the ones that are not negligible.
    undecided = steps.sum() / 4 + 1
    not_negligible = _DEVIATIONS * math.hypot(*steps) / 2
    return len(steps) * min(undecided, not_negligible)


def _common_divisor(unit: Unit) -> int:
    return math.gcd(*unit.table.ravel().tolist())


def polynomial_nanoseconds(unit: Unit, owners: np.ndarray) -> float:
    """About what this unit costs for one row against one background row."""
    players = len(np.unique(owners[unit.sources]))
    cells = window_cells(unit) * players / len(unit.sources)  # A player has one window, whatever its features.
    passes = math.ceil(players / (2 * LANES))  # A point serves two players, and a pass takes a vector of points.
    return 50 + len(unit.sources) + cells * passes


def by_sum(units: list[Unit]) -> list[list[int]]:
    """The units' numbers, in runs of neighbours that differ only in their biases."""
    runs = [[0]] if units else []
    for number, (before, unit) in enumerate(pairwise(units), 1):
        if np.array_equal(unit.sources, before.sources) and np.array_equal(unit.table, before.table):
            runs[-1].append(number)
        else:
            runs.append([number])
    return runs


class _UnitSum(NamedTuple):
    """Unit `numbers[k]` fires when `steps[i, level of features[i]]` add up to `needs[k]`. Those rise.

    A player's features stand together, and the players with the least steps come first, which keeps the windows narrow.
    """

    features: np.ndarray
    steps: np.ndarray
    numbers: np.ndarray
    needs: np.ndarray
    players: np.ndarray
    starts: np.ndarray  # each player's first feature

    @classmethod
    def of(cls, units: list[Unit], numbers: list[int], owners: np.ndarray) -> "_UnitSum":
        unit = units[numbers[0]]
        divisor = _common_divisor(unit)
        steps = (unit.table // divisor).astype(np.int64)
        own_players = owners[unit.sources]
        spreads = np.bincount(own_players, np.ptp(steps, axis=1))
        order = np.lexsort([own_players, spreads[own_players]])
        starts = np.flatnonzero(np.diff(own_players[order], prepend=-1))
        # The least whole numbers with divisor * need + bias >= 0.
        needs = np.array([-(units[number].bias // divisor) for number in numbers])
        rising = np.argsort(needs)
        return cls(
            features=unit.sources[order],
            steps=steps[order],
            numbers=np.array(numbers)[rising],
            needs=needs[rising],
            players=own_players[order][starts],
            starts=starts,
        )

    def of_rows(self, levels: np.ndarray) -> np.ndarray:
        """What each player adds in each row."""
        added = self.steps[np.arange(len(self.features)), levels[:, self.features]]
        return np.ascontiguousarray(np.add.reduceat(added, self.starts, axis=1))


class _Payoffs(NamedTuple):
    """A sum that reaches k of the `needs`, which rise, is worth `totals[k]`. The first of those is 0."""

    needs: np.ndarray
    totals: np.ndarray


class _AbsentSteps(NamedTuple):
    """What absent players add. In background b, outcome o adds `steps[b, o]`, and has the chance `shares[o]`.

    A background row gives each player one certain outcome. Independent features are one background with several.
    """

    firsts: np.ndarray  # (players + 1,) each player's first outcome
    steps: np.ndarray
    shares: np.ndarray
    weights: np.ndarray  # per background


class _WindowScratch(NamedTuple):
    """A *term* is a player whose step is not certain. Its steps are shifted, so that the least is 0."""

    players: np.ndarray  # per term
    firsts: np.ndarray  # (terms + 1,) each term's first outcome, which is the row's own step
    steps: np.ndarray  # per outcome
    shares: np.ndarray  # per outcome: its chance if the player is absent
    rests: np.ndarray  # (terms + 1,) the most that the terms from here on can add
    lows: np.ndarray  # (terms + 1,) the window of partial sums before each term
    highs: np.ndarray
    origins: np.ndarray  # (terms + 1,) the cell that a partial sum of 0 would have
    slopes: np.ndarray  # (terms * LANES,)
    cells: np.ndarray  # (cells * LANES,) every window's chances; then two windows for the backward pass


class _UnitTask(NamedTuple):
    """One unit, for some rows against some backgrounds."""

    number: int
    rows: slice
    backgrounds: slice


class Polynomials:
    """A `UnitGroup` of the units."""

    def __init__(self, units: list[Unit], owners: np.ndarray, distribution: Distribution) -> None:
        runs = by_sum(units)
        self._n_units = len(units)
        self._sums = [_UnitSum.of(units, run, owners) for run in runs]
        self._costs = [polynomial_nanoseconds(units[run[0]], owners) for run in runs]
        self._independent: list[_AbsentSteps] = []
        if distribution.marginals is None:
            self._rows, self._weights = distribution.weighted_rows()
        else:
            marginals = [list(map(float, shares)) for shares in distribution.marginals]
            self._independent = [_independent_draws(unit, marginals) for unit in self._sums]
            self._weights = np.ones(1)

    def chances(self, meter: Meter) -> np.ndarray:
        # At t = 0 every player is absent, so the row's own steps do not matter: any will do.
        at_zero = Blocked(np.zeros(LANES), np.zeros(LANES), np.array([[0, LANES]]))
        room = _Room(meter)
        chances = np.empty(self._n_units)
        for unit, draws in zip(self._sums, self._independent, strict=True):
            meter.check_time()
            own = np.ascontiguousarray(draws.steps[:, draws.firsts[:-1]])
            for number, need in zip(unit.numbers, unit.needs, strict=True):
                alone = _Payoffs(needs=np.array([need]), totals=np.array([0.0, 1.0]))
                _, chances[number] = room.integrate(unit, alone, own, draws, at_zero, ValueRule())
        return chances

    def add_values(
        self, levels: np.ndarray, factors: np.ndarray, rule: ValueRule, meter: Meter, out: np.ndarray
    ) -> None:
        most_players = max(len(unit.players) for unit in self._sums)
        rules = rule.blocked(most_players, LANES)
        room = _Room(meter)

        def work(task: _UnitTask) -> tuple[_UnitTask, np.ndarray]:
            unit = self._sums[task.number]
            own = unit.of_rows(levels[task.rows])
            payoffs = _Payoffs(unit.needs, np.append(0, np.cumsum(factors[unit.numbers])))
            values, _ = room.integrate(unit, payoffs, own, self._draws(task), rules, rule)
            return task, values

        matters = np.array([factors[unit.numbers].any() for unit in self._sums])
        if rule.pin >= 0:
            matters &= [rule.pin in unit.players for unit in self._sums]
        tasks = []
        for number in np.flatnonzero(matters).tolist():
            tasks += self._tasks(number, len(levels))
        for task, values in in_parallel(work, tasks, "Explaining"):
            out[task.rows, self._sums[task.number].players] += values
            meter.check_time()

    def _tasks(self, number: int, n_rows: int) -> list[_UnitTask]:
        """A unit's work in spans of rows; or, where one row takes too long, in spans of the backgrounds for each."""
        pair_cost = self._costs[number]
        n_backgrounds = len(self._weights)
        row_cost = pair_cost * n_backgrounds
        if row_cost < _TASK_NANOSECONDS:
            return [_UnitTask(number, rows=slice(*span), backgrounds=slice(None)) for span in spans(n_rows, row_cost)]
        background_spans = spans(n_backgrounds, pair_cost)
        return [
            _UnitTask(number, rows=slice(row, row + 1), backgrounds=slice(*span))
            for row in range(n_rows)
            for span in background_spans
        ]

    def _draws(self, task: _UnitTask) -> _AbsentSteps:
        if self._independent:
            return self._independent[task.number]
        unit = self._sums[task.number]
        count = len(unit.players)
        return _AbsentSteps(
            firsts=np.arange(count + 1),
            steps=unit.of_rows(self._rows[task.backgrounds]),
            shares=np.ones(count),
            weights=self._weights[task.backgrounds],
        )


def _independent_draws(unit: _UnitSum, marginals: list[list[float]]) -> _AbsentSteps:
    """A player's outcomes are the sums of its features' steps, each with its chance."""
    firsts = [0]
    steps: list[int] = []
    shares: list[float] = []
    table = unit.steps.tolist()
    for members in np.split(np.arange(len(table)), unit.starts[1:]):
        outcomes = {0: 1.0}
        for member in members.tolist():
            outcomes = _convolved(outcomes, table[member], marginals[unit.features[member]])
        steps += outcomes.keys()
        shares += outcomes.values()
        firsts.append(len(steps))
    return _AbsentSteps(firsts=np.array(firsts), steps=np.array([steps]), shares=np.array(shares), weights=np.ones(1))


def _convolved(chances: dict[int, float], steps: list[int], shares: list[float]) -> dict[int, float]:
    """The chance of each sum, once one more independent feature has added its step. `steps` may be padded."""
    after: dict[int, float] = {}
    for step, share in zip(steps, shares, strict=False):
        if not share:
            continue
        for earlier, chance in chances.items():
            after[earlier + step] = after.get(earlier + step, 0) + chance * share
    return after


class _Room:
    """Each thread's cells. Only the pass itself finds how wide the windows are, so the cells grow until it fits."""

    def __init__(self, meter: Meter) -> None:
        self._meter = meter
        self._local = threading.local()

    def integrate(
        self, unit: _UnitSum, payoffs: _Payoffs, own: np.ndarray, draws: _AbsentSteps, rules: Blocked, rule: ValueRule
    ) -> tuple[np.ndarray, float]:
        """The values for rows whose players add `own`, and the mean worth at the last point."""
        found = np.flatnonzero(unit.players == rule.pin)
        pin = int(found[0]) if len(found) else -1
        if not hasattr(self._local, "cells"):
            self._local.cells = aligned_zeros(_FIRST_CELLS * LANES)
        while True:
            values = np.zeros(own.shape)
            scratch = _new_scratch(draws, self._local.cells)
            worth = _integrate(scratch, own, payoffs, draws, rules, pin, rule.pinned, values)
            if not math.isnan(worth):
                return values, worth
            self._grow()

    def _grow(self) -> None:
        meter = self._meter
        doubled_bytes = 2 * self._local.cells.nbytes
        if doubled_bytes * thread_count() > meter.byte_limit:
            meter.advice = "Shorten the weights with network.rounded(2), or raise the budget."
            meter.stage = "keeping the chances of a unit's partial sums"
            raise meter.out_of_memory()
        self._local.cells = aligned_zeros(2 * len(self._local.cells))


def _new_scratch(draws: _AbsentSteps, cells: np.ndarray) -> _WindowScratch:
    n_bounds = len(draws.firsts)  # One more than the players.
    n_outcomes = len(draws.shares) + n_bounds  # Each player may have the row's own step as one more.
    players, firsts, rests, lows, highs, origins = np.zeros((6, n_bounds), np.int64)
    return _WindowScratch(
        players=players,
        firsts=firsts,
        steps=np.zeros(n_outcomes, np.int64),
        shares=np.zeros(n_outcomes),
        rests=rests,
        lows=lows,
        highs=highs,
        origins=origins,
        slopes=np.zeros(n_bounds * LANES),
        cells=cells,
    )


@kernel
def _integrate(
    scratch: _WindowScratch,
    own: np.ndarray,
    payoffs: _Payoffs,
    draws: _AbsentSteps,
    rules: Blocked,
    pin: int,
    pinned: int,
    out: np.ndarray,
) -> float:
    # out[row, player] += the sum over backgrounds and points of their two weights times the player's slope dP/dt[i].
    # Returns the last mean worth, or NaN if the cells ran out.
    worth = 0.0
    for row in range(len(own)):
        for background in range(len(draws.weights)):
            count, certain = _list_terms(scratch, own[row], draws, background)
            # The needs from `first` to `stop` are open: the others are met for certain, or out of reach.
            first = _n_reached(payoffs, certain)
            stop = _n_reached(payoffs, certain + scratch.rests[0])
            worth = payoffs.totals[first]
            if first == stop:  # No player has a slope.
                continue
            least = payoffs.needs[first] - certain
            most = payoffs.needs[stop - 1] - certain
            # A slope's degree in t is below `count`, so the smallest rule with count / 2 points is exact.
            rule = min((count - 1) // (2 * LANES), len(rules.ranges) - 1)
            for at in range(rules.ranges[rule, 0], rules.ranges[rule, 1], LANES):
                depth = _forward(scratch, count, least, most, rules.points, at, pin, pinned)
                if depth < 0:
                    return math.nan
                _fill_last_window(scratch, depth, payoffs, certain, payoffs.totals[first])
                top = payoffs.totals[stop] - payoffs.totals[first]
                worth = payoffs.totals[first] + _backward(scratch, depth, top, rules.points, at, pin, pinned)
                weights = load(rules.weights, at) * draws.weights[background]
                for term in range(depth):
                    out[row, scratch.players[term]] += total(load(scratch.slopes, term * LANES) * weights)
    return worth


@kernel
def _n_reached(payoffs: _Payoffs, total: int) -> int:
    count = 0
    while count < len(payoffs.needs) and payoffs.needs[count] <= total:
        count += 1
    return count


@kernel
def _list_terms(scratch: _WindowScratch, own: np.ndarray, draws: _AbsentSteps, background: int) -> tuple[int, int]:
    # Fills the players, firsts, steps, shares and rests. A player that turns out to be certain is overwritten.
    # Returns the number of terms, and what is added for certain.
    count = 0
    certain = 0
    for player in range(len(own)):
        first = scratch.firsts[count]
        stop = first + 1
        least = own[player]
        most = least
        scratch.steps[first] = least
        scratch.shares[first] = 0
        for outcome in range(draws.firsts[player], draws.firsts[player + 1]):
            step = draws.steps[background, outcome]
            # An outcome that equals the row's own step shares its place. Any other takes a new one.
            place = first if step == own[player] else stop
            stop += place != first
            scratch.steps[place] = step
            scratch.shares[place] = draws.shares[outcome]
            least = min(least, step)
            most = max(most, step)
        certain += least
        if most > least:
            for outcome in range(first, stop):
                scratch.steps[outcome] -= least
            scratch.players[count] = player
            scratch.rests[count] = most - least
            count += 1
            scratch.firsts[count] = stop
    # So far each rest is one term's spread. Sum them from the end.
    scratch.rests[count] = 0
    for term in range(count - 1, -1, -1):
        scratch.rests[term] += scratch.rests[term + 1]
    return count, certain


@kernel
def _forward(
    scratch: _WindowScratch, count: int, least: int, most: int, points: np.ndarray, at: int, pin: int, pinned: int
) -> int:
    # F[0][0] = 1, and F[i + 1][sum] = the sum over outcomes of q * F[i][sum - step], with q = (1 - t) share + t [own].
    # A window leaves out the sums that have reached the need `most`, and those that can no longer reach `least`.
    # Returns the number of terms before an empty window, or -1 if the cells run out.
    cells = scratch.cells
    scratch.lows[0] = 0
    scratch.highs[0] = 1
    scratch.origins[0] = 0
    store(cells, 0, splat(cells, 1))
    used = 1
    widest = 1
    for term in range(count):
        t = splat(cells, pinned) if scratch.players[term] == pin else load(points, at)
        low = max(scratch.lows[term], least - scratch.rests[term + 1])
        reachable = scratch.highs[term] + scratch.rests[term] - scratch.rests[term + 1]
        high = max(min(reachable, most), low)
        widest = max(widest, high - low)
        if (used + high - low + 2 * widest) * LANES > len(cells):  # The backward pass needs two more windows.
            return -1
        origin = used - low
        for partial in range(low, high):
            store(cells, (origin + partial) * LANES, splat(cells, 0))
        for outcome in range(scratch.firsts[term], scratch.firsts[term + 1]):
            step = scratch.steps[outcome]
            is_own = 1.0 * (outcome == scratch.firsts[term])
            q = (1.0 - t) * scratch.shares[outcome] + t * is_own
            source = scratch.origins[term] - step
            start = max(low, scratch.lows[term] + step)
            stop = min(high, scratch.highs[term] + step)
            for partial in range(start, stop):
                target = (origin + partial) * LANES
                store(cells, target, load(cells, target) + q * load(cells, (source + partial) * LANES))
        while low < high and total(load(cells, (origin + high - 1) * LANES)) < _NEGLIGIBLE:
            high -= 1
        while low < high and total(load(cells, (origin + low) * LANES)) < _NEGLIGIBLE:
            low += 1
        scratch.lows[term + 1] = low
        scratch.highs[term + 1] = high
        scratch.origins[term + 1] = origin
        used = origin + high
        if low == high:
            return term + 1
    return count


@kernel
def _widest(scratch: _WindowScratch, depth: int) -> int:
    widest = 1
    for term in range(depth + 1):
        widest = max(widest, scratch.highs[term] - scratch.lows[term])
    return widest


@kernel
def _fill_last_window(scratch: _WindowScratch, depth: int, payoffs: _Payoffs, certain: int, floor: float) -> None:
    # G[depth][sum] is the sum's worth above `floor`. With one need, that window is empty.
    cells = scratch.cells
    start = len(cells) // LANES - _widest(scratch, depth) - scratch.lows[depth]
    for partial in range(scratch.lows[depth], scratch.highs[depth]):
        worth = payoffs.totals[_n_reached(payoffs, certain + partial)]
        store(cells, (start + partial) * LANES, splat(cells, worth - floor))


@kernel
def _backward(
    scratch: _WindowScratch, depth: int, top: float, points: np.ndarray, at: int, pin: int, pinned: int
) -> float:
    # G[i][sum], the mean worth from there, is the sum over outcomes of q * G[i + 1][sum + step]. It is 0 below a window
    # and `top` above it. A term's slope is the sum over outcomes of ([own] - share) * F[i] . G[i + 1][. + step].
    # Returns G[0][0] in the first lane.
    cells = scratch.cells
    widest = _widest(scratch, depth)
    # G[i] and G[i + 1] take turns in the last two windows of the cells.
    here = len(cells) // LANES - widest
    after = here - widest
    for term in range(depth - 1, -1, -1):
        here, after = after, here
        t = splat(cells, pinned) if scratch.players[term] == pin else load(points, at)
        low = scratch.lows[term]
        high = scratch.highs[term]
        slope = splat(cells, 0)
        for partial in range(high - low):
            store(cells, (here + partial) * LANES, slope)
        for outcome in range(scratch.firsts[term], scratch.firsts[term + 1]):
            step = scratch.steps[outcome]
            is_own = 1.0 * (outcome == scratch.firsts[term])
            q = (1.0 - t) * scratch.shares[outcome] + t * is_own
            fired = splat(cells, 0)
            source = after - scratch.lows[term + 1] + step
            # The sums that this step takes into the next window.
            start = max(low, scratch.lows[term + 1] - step)
            stop = min(high, scratch.highs[term + 1] - step)
            for partial in range(start, stop):
                onward = load(cells, (source + partial) * LANES)
                target = (here - low + partial) * LANES
                store(cells, target, load(cells, target) + q * onward)
                fired += load(cells, (scratch.origins[term] + partial) * LANES) * onward
            # The sums that it takes above that window, where all needs are met.
            for partial in range(max(low, scratch.highs[term + 1] - step), high):
                target = (here - low + partial) * LANES
                store(cells, target, load(cells, target) + q * top)
                fired += load(cells, (scratch.origins[term] + partial) * LANES) * top
            slope += fired * (is_own - scratch.shares[outcome])
        store(scratch.slopes, term * LANES, slope)
    return cells[here * LANES]
