"""Votes against background rows. `votes.py` says what a vote is, and how its two numbers become values.

Against one background row, a unit's features that differ are its ups and its downs. Ups less downs is the difference
of the two rows' sums, and ups plus downs is a count of differing bits. That count is shared by the units that read the
same features, their *support*, and a dense layer has just one. So a pair of rows gives a line of amounts:
(up - down) / 2 for each unit, then the sum of (up + down) / 2 over the units of each support. `spreading.py` takes
those to the features.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from shapcircuits.features.distribution import Distribution
from shapcircuits.network.problem import Unit
from shapcircuits.runtime.aligned import aligned_zeros
from shapcircuits.runtime.budget import Meter
from shapcircuits.runtime.jit import kernel
from shapcircuits.runtime.simd import store
from shapcircuits.shapley.methods import sum_of_tasks
from shapcircuits.shapley.rules import ValueRule
from shapcircuits.shapley.units.crossings import Cases, Pascal, fill_totals, pascal
from shapcircuits.shapley.units.spreading import BATCH, STRIP, FeatureWalk, in_strips, load_strip, spread
from shapcircuits.shapley.units.votes import Ballot

_WORD_BITS = 64
_BYTES_A_CELL = 2  # Of the background: its copy, and its steps in the walk.
_PAIR_NANOSECONDS_A_UNIT = 6
_STEP_NANOSECONDS_A_STRIP = 2


class _Votes(NamedTuple):
    """A ballot as the kernel takes it. Its units are sorted by support."""

    signs: np.ndarray  # (features, units) of int8
    needs: np.ndarray
    supports: np.ndarray  # (supports, words): a bit for each feature
    first_units: np.ndarray  # per support, and one more
    coefficients: np.ndarray  # (strips, features * STRIP): for each amount, the sign, or 1 within the support
    turns: np.ndarray  # (strips, STRIP): -1 for a unit's amount, since a feature that falls to 0 pushes the other way


class _Rows(NamedTuple):
    levels: np.ndarray  # (rows, features)
    words: np.ndarray  # the same as bits
    gaps: np.ndarray  # (rows, units): how far each sum is from firing


class _Background(NamedTuple):
    rows: _Rows
    shares: np.ndarray
    walk: FeatureWalk


class _VoteScratch(NamedTuple):
    differing: np.ndarray  # a bit for each feature where the two rows differ
    cases: Cases
    shared: np.ndarray  # per unit: its part of its support's amount
    line: np.ndarray  # one pair's amounts
    amounts: np.ndarray  # (strips, BATCH * STRIP)


class VotesAgainstRows:
    def __init__(self, units: list[Unit], distribution: Distribution, meter: Meter) -> None:
        self._ballot = Ballot.of(units)
        self._longest = max(len(unit.sources) for unit in units)
        self._order, self._votes = _sorted_by_support(self._ballot)
        levels, shares = distribution.weighted_rows()
        meter.stage = f"preparing {len(units):,} votes against {len(levels):,} background rows"
        n_features, n_units = self._votes.signs.shape
        meter.reserve(len(levels) * (_BYTES_A_CELL * n_features + self._votes.needs.itemsize * n_units))
        rows = self._rows(levels[:, self._ballot.features])
        self._background = _Background(rows, shares, FeatureWalk.of(rows.levels, meter))

    def add_values(
        self, levels: np.ndarray, factors: np.ndarray, rule: ValueRule, meter: Meter, out: np.ndarray
    ) -> None:
        pin = self._ballot.place_of(rule.pin)
        if rule.pin >= 0 and pin < 0:
            return
        own_rule = rule._replace(pin=pin)
        table = pascal(self._longest)
        halves = factors[self._order] / 2
        n_batches = -(-len(self._background.shares) // BATCH)

        def work(own_levels: np.ndarray, start: int, stop: int) -> np.ndarray:
            rows = self._rows(own_levels)
            part = np.zeros(own_levels.shape)
            question = (self._votes, halves, table, own_rule)
            _against_rows(*question, rows, self._background, start, stop, self._scratch(), part)
            return part

        nanoseconds = self._nanoseconds_a_row() / n_batches
        columns = self._ballot.features
        out[:, columns] += sum_of_tasks(work, levels[:, columns], meter, tasks_a_row=n_batches, nanoseconds=nanoseconds)

    def _nanoseconds_a_row(self) -> float:
        walk = self._background.walk
        closed_forms = len(self._background.shares) * len(self._order)
        strip_steps = (len(walk.steps) + len(walk.ones)) * len(self._votes.turns)
        return _PAIR_NANOSECONDS_A_UNIT * closed_forms + _STEP_NANOSECONDS_A_STRIP * strip_steps

    def _rows(self, own_levels: np.ndarray) -> _Rows:
        """Rows of the ballot's features alone, as the kernel takes them."""
        own = np.ascontiguousarray(own_levels)
        gaps = np.tile(self._votes.needs, (len(own), 1))
        _subtract_sums(self._votes.signs, own, gaps)
        return _Rows(own, _as_words(own), gaps)

    def _scratch(self) -> _VoteScratch:
        strips = len(self._votes.turns)
        return _VoteScratch(
            differing=np.empty(self._votes.supports.shape[1], np.uint64),
            cases=Cases.blank(len(self._order)),
            shared=np.empty(len(self._order)),
            line=aligned_zeros(strips * STRIP),
            amounts=aligned_zeros(strips * BATCH * STRIP).reshape(strips, -1),
        )


def _sorted_by_support(ballot: Ballot) -> tuple[np.ndarray, _Votes]:
    """The order of the units that brings those of one support together, and the votes in that order."""
    reads = _as_words(ballot.signs.T != 0)
    members: dict[bytes, list[int]] = {}
    for unit, support in enumerate(reads):
        members.setdefault(support.tobytes(), []).append(unit)
    order = np.concatenate(list(members.values()))
    leaders = [units[0] for units in members.values()]
    signs = ballot.signs.astype(np.int8)
    strips = in_strips(np.hstack([signs[:, order], np.abs(signs[:, leaders])]))
    coefficients = aligned_zeros(strips.size).reshape(strips.shape)
    coefficients[:] = strips
    is_unit = np.arange(len(strips) * STRIP) < len(order)
    votes = _Votes(
        signs=np.ascontiguousarray(signs[:, order]),
        needs=ballot.needs[order].astype(np.int32),
        supports=reads[leaders],
        first_units=np.cumsum([0, *map(len, members.values())]).astype(np.uint64),
        coefficients=coefficients.reshape(len(strips), -1),
        turns=np.where(is_unit, -1.0, 1.0).reshape(-1, STRIP),
    )
    return order, votes


def _as_words(bits: np.ndarray) -> np.ndarray:
    """Rows of bits as rows of uint64. Feature j is bit j % 64 of word j // 64."""
    padded = np.zeros((len(bits), bits.shape[1] + -bits.shape[1] % _WORD_BITS), np.uint8)
    padded[:, : bits.shape[1]] = bits
    return np.packbits(padded, axis=1, bitorder="little").view("<u8")


@kernel
def _subtract_sums(signs: np.ndarray, levels: np.ndarray, gaps: np.ndarray) -> None:
    for row in range(len(levels)):
        for feature in range(len(signs)):
            if levels[row, feature]:
                for unit in range(signs.shape[1]):
                    gaps[row, unit] -= signs[feature, unit]


@kernel
def _against_rows(
    votes: _Votes,
    halves: np.ndarray,
    table: Pascal,
    rule: ValueRule,
    rows: _Rows,
    background: _Background,
    start: int,
    stop: int,
    scratch: _VoteScratch,
    out: np.ndarray,
) -> None:
    # Task i is row i // n_batches against batch i % n_batches. `halves` has half of each unit's factor.
    n_batches = -(-len(background.shares) // BATCH)
    for task in range(start, stop):
        row, batch = divmod(task, n_batches)
        n_others = min(len(background.shares) - batch * BATCH, BATCH)
        for place in range(n_others):
            _fill_line(votes, halves, table, rule, rows, row, background, batch * BATCH + place, scratch)
            for strip in range(len(votes.turns)):
                store(scratch.amounts[strip], place * STRIP, load_strip(scratch.line, strip * STRIP))
        for strip in range(len(votes.turns)):
            amounts = scratch.amounts[strip]
            coefficients = votes.coefficients[strip]
            turns = votes.turns[strip]
            spread(background.walk, batch, n_others, amounts, coefficients, turns, rows.levels[row], out[row])
        if rule.pin >= 0:
            out[row, rule.pin] = 0


@kernel
def _fill_line(
    votes: _Votes,
    halves: np.ndarray,
    table: Pascal,
    rule: ValueRule,
    rows: _Rows,
    row: int,
    background: _Background,
    other: int,
    scratch: _VoteScratch,
) -> None:
    # The amounts of one pair of rows, weighted by the background row's share.
    cases = scratch.cases
    _fill_cases(votes, rule, rows, row, background.rows, other, scratch)
    fill_totals(table, cases, rule.banzhaf)
    share = background.shares[other]
    for unit in range(len(halves)):
        up = cases.rising[unit] / max(cases.ups[unit], 1.0)
        down = cases.falling[unit] / max(cases.downs[unit], 1.0)
        weight = halves[unit] * share
        scratch.line[unit] = weight * (up - down)
        scratch.shared[unit] = weight * (up + down)
    for support in range(len(votes.supports)):
        shared_amount = 0.0
        for unit in range(votes.first_units[support], votes.first_units[support + 1]):
            shared_amount += scratch.shared[unit]
        scratch.line[len(halves) + support] = shared_amount


@kernel
def _fill_cases(
    votes: _Votes, rule: ValueRule, rows: _Rows, row: int, others: _Rows, other: int, scratch: _VoteScratch
) -> None:
    # Each unit's ups, downs and need, for one pair of rows.
    cases = scratch.cases
    for word in range(len(scratch.differing)):
        scratch.differing[word] = rows.words[row, word] ^ others.words[other, word]
    pin = max(rule.pin, 0)
    pin_rise = 0.0
    if rule.pin >= 0:
        scratch.differing[pin // _WORD_BITS] &= ~(np.uint64(1) << np.uint64(pin % _WORD_BITS))
        pin_rise = float(rows.levels[row, pin]) - others.levels[other, pin]
    for support in range(len(votes.supports)):
        count = 0
        for word in range(len(scratch.differing)):
            count += _set_bits(scratch.differing[word] & votes.supports[support, word])
        for unit in range(votes.first_units[support], votes.first_units[support + 1]):
            # The pinned feature is no up or down. If it is present, it has moved the sum from the start.
            pin_push = pin_rise * votes.signs[pin, unit]
            need = float(others.gaps[other, unit])
            net = need - rows.gaps[row, unit] - pin_push
            cases.ups[unit] = (count + net) / 2
            cases.downs[unit] = (count - net) / 2
            cases.needs[unit] = need - pin_push * rule.pinned


@kernel
def _set_bits(word: np.uint64) -> int:
    # LLVM knows this loop, and uses the processor's own count where there is one.
    count = 0
    while word:
        word &= word - np.uint64(1)
        count += 1
    return count
