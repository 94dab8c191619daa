"""The real-valued signals between two layers of units, kept by kind so that a convolution stays small."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from shapcircuits.network.filter_bank import FilterBank
from shapcircuits.network.graph.numbers import Palette, grouped_by, whole_rises
from shapcircuits.network.layer import check_connections, check_length, longest, narrowest
from shapcircuits.network.staircase import Staircase
from shapcircuits.network.unit_values import UnitValues

_SEARCH_STEPS = 1_000_000


@dataclass(frozen=True)
class PlainSignals:
    """Signals written out one by one: signal u is `scale[u] * (integer weights . bits) + offset[u]`."""

    sources: np.ndarray
    weights: np.ndarray
    scale: np.ndarray
    offset: np.ndarray

    def may_be_zero(self) -> bool:
        """False only if no bits make any signal 0. This is subset sum, so a search that grows too long says True."""
        steps_left = _SEARCH_STEPS
        cleared = set()
        for weights, scale, offset in zip(self.weights.tolist(), self.scale, self.offset, strict=True):
            # The signal is 0 where some of the terms add up to the target.
            terms = tuple(sorted(filter(None, weights))) if scale else ()
            target = -offset / (scale or 1)
            if _is_out_of_reach(terms, target) or (terms, target) in cleared:
                continue
            # Half of the terms are added to 0 and half are taken from the target, to meet in the middle.
            reached = {0}
            wanted = {int(target)}
            for position, term in enumerate(terms):
                side = reached if position % 2 else wanted
                change = term if side is reached else -term
                steps_left -= len(side)
                if steps_left < 0:
                    return True
                side |= {value + change for value in side}
            if not reached.isdisjoint(wanted):
                return True
            cleared.add((terms, target))
        return False


@dataclass(frozen=True, eq=False)
class Signals:
    """Signal u, of kind k = `kinds[u]`, is `scale[k] * (cell cells[u] of the bank) + offset[k]`, in rationals.

    Signals of one kind have the same weights on the bank's inputs, and every kind has a signal.
    """

    bank: FilterBank
    cells: np.ndarray
    kinds: np.ndarray
    scale: np.ndarray
    offset: np.ndarray

    @classmethod
    def of_values(cls, values: UnitValues, scale: np.ndarray, offset: np.ndarray) -> Signals:
        """Signal v is value v, with the scale and the offset of its kind. Units of one step are read as their bits."""
        if values.steps.max() == 1:
            plain = replace(cls.of_inputs(len(values.steps)), cells=values.units)
            scale = scale * values.rises[:, 0]
        else:
            numbers: dict[tuple[int, ...], int] = {}
            kinds = np.array([numbers.setdefault(tuple(rises), len(numbers)) for rises in values.rises.tolist()])
            reads = replace(values, kinds=kinds[values.kinds], rises=narrowest(np.array(list(numbers), object)))
            plain = cls.of_inputs(len(values))
            plain = replace(plain, bank=replace(plain.bank, reads=reads))
        alike = grouped_by(Palette.of(scale).indices, Palette.of(offset).indices)
        kinds = alike.group_of[values.kinds]
        return replace(plain, kinds=kinds, scale=scale[alike.examples], offset=offset[alike.examples])

    @classmethod
    def of_inputs(cls, count: int) -> Signals:
        """Signal u is input u, and so is cell u."""
        zeros = np.zeros(count, np.intp)
        patches = np.arange(count, dtype=np.int32)[:, None]
        return cls(
            bank=FilterBank(patches=patches, variants=zeros, filters=np.ones((1, 1, 1), np.int64)),
            cells=np.arange(count),
            kinds=zeros,
            scale=np.array([Fraction(1)]),
            offset=np.array([Fraction(0)]),
        )

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, positions: np.ndarray) -> Signals:
        chosen = replace(self, cells=self.cells[positions], kinds=self.kinds[positions])
        signals, _ = chosen.split()  # This drops the kinds that have no signal left.
        return signals

    def split(self, *keys: np.ndarray) -> tuple[Signals, np.ndarray]:
        """The same signals in kinds within which the keys do not vary, and the position of one signal of each kind."""
        groups = grouped_by(self.kinds, *keys)
        old_kinds = self.kinds[groups.examples]
        signals = replace(self, kinds=groups.group_of, scale=self.scale[old_kinds], offset=self.offset[old_kinds])
        return signals, groups.examples

    def affine(self, factors: Palette, shifts: Palette) -> Signals:
        """Each signal times its factor, plus its shift."""
        signals, examples = self.split(factors.indices, shifts.indices)
        factor = factors.values_at(examples)
        shift = shifts.values_at(examples)
        signals = replace(signals, scale=signals.scale * factor, offset=signals.offset * factor + shift)
        check_length(max(longest(signals.scale), longest(signals.offset)))
        return signals

    def possible_values(self) -> tuple[list[list[Fraction]], np.ndarray]:
        """For signals that each read one bit or one unit: lists of their values by level, and each signal's list."""
        reads = self._unit_values()
        signals, examples = self.split(reads.kinds[self.cells])
        tables = reads.tables[reads.kinds[self.cells[examples]]].astype(object)
        return (tables * signals.scale[:, None] + signals.offset[:, None]).tolist(), signals.kinds

    def revalued(self, staircases: Sequence[Staircase], which: np.ndarray) -> Signals:
        """Such signals, each through `staircases[which[u]]`. That only changes what a unit's levels stand for."""
        old_values, old_kinds = self.possible_values()
        groups = grouped_by(old_kinds, which)
        values = [list(map(staircases[which[signal]], old_values[old_kinds[signal]])) for signal in groups.examples]
        pitches, rises = zip(*map(whole_rises, values), strict=True)
        reads = self._unit_values()
        reads = replace(reads, units=reads.units[self.cells], kinds=groups.group_of, rises=np.array(rises, object))
        return Signals.of_values(reads, np.array(pitches, object), np.array([own[0] for own in values], object))

    def _unit_values(self) -> UnitValues:
        if self.bank.reads is not None:
            return self.bank.reads
        count = self.bank.n_cells
        return UnitValues(np.ones(count, int), np.arange(count), np.zeros(count, int), np.ones((1, 1), int))

    def with_unit_weights(self) -> Signals:
        """Signals that each read one bit, with that bit's weight moved into their scale."""
        scale = self.scale * self.by_kind().weights[:, 0].astype(object)
        return replace(self, bank=Signals.of_inputs(len(self)).bank, scale=scale)

    def expanded(self) -> PlainSignals:
        """Every signal with its own weights."""
        check_connections(len(self) * self.bank.bits_a_cell)
        weights = self.bank.weights(self.cells).astype(object)
        return PlainSignals(self.bank.sources(self.cells), weights, self.scale[self.kinds], self.offset[self.kinds])

    def by_kind(self) -> PlainSignals:
        """One signal of each kind."""
        cells = self.cell_of_each_kind()
        return PlainSignals(self.bank.sources(cells), self.bank.weights(cells), self.scale, self.offset)

    def cell_of_each_kind(self) -> np.ndarray:
        cells = np.empty(len(self.scale), np.intp)
        cells[self.kinds] = self.cells
        return cells

    def may_be_zero(self, *, numeric: bool) -> bool:
        """False only if no inputs, bits or else floats, make any signal exactly 0."""
        if self.bank.reads is not None:
            return True
        if not numeric:
            return self.by_kind().may_be_zero()
        for scale, offset in zip(self.scale, self.offset, strict=True):
            # Whole weights on floats add up to a fraction with a power of two below the line.
            can_cancel = _is_dyadic(offset / scale) if scale else offset == 0
            if can_cancel:
                return True
        return False


def _is_dyadic(value: Fraction) -> bool:
    """Whether it has a power of two below the line, as every float has."""
    return value.denominator.bit_count() == 1


def _is_out_of_reach(terms: tuple[int, ...], target: Fraction) -> bool:
    """Whether the target is outside the range of the terms' sums, or no multiple of their common divisor."""
    low = sum(min(term, 0) for term in terms)
    high = sum(max(term, 0) for term in terms)
    if not low <= target <= high:
        return True
    return target % (math.gcd(*terms) or 1) != 0
