"""The real-valued signals between two threshold layers, kept by kind so that a convolution stays small."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from shapcircuits.network.graph.numbers import Palette, grouped_by, grouped_rows, over_one_denominator
from shapcircuits.network.layer import (
    FLOAT32_BITS,
    check_connections,
    check_length,
    clamped_bias,
    integer_dtype,
    longest,
    narrowest,
    whole_bias,
)
from shapcircuits.network.shared_layer import FilterBank, SharedLayer, SharedUnits
from shapcircuits.network.staircase import Staircase

_SEARCH_STEPS = 1_000_000
_BITS_A_CONNECTION = 256  # A longer weight counts as several against the limit.
_ROUNDING = 2.0**-19  # Sixteen float32 roundings of a sum's terms, taken by their sizes.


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


class _WholeKinds(NamedTuple):
    """A signal of kind k is `(moves[k] . its inputs) / move_denominator + floors[k] / floor_denominator`.

    All four are integers. The padding is one more kind, the last.
    """

    moves: np.ndarray
    move_denominator: int
    floors: np.ndarray
    floor_denominator: int


@dataclass(frozen=True, eq=False)
class Signals:
    """Signal u, of kind k = `kinds[u]`, is `scale[k] * (cell cells[u] of the bank) + offset[k]`, in rationals.

    Signals of one kind have the same weights, and every kind has a signal.
    """

    bank: FilterBank
    cells: np.ndarray
    kinds: np.ndarray
    scale: np.ndarray
    offset: np.ndarray

    @classmethod
    def of_units(cls, sources: np.ndarray, weights: np.ndarray, bias: np.ndarray) -> Signals:
        """One signal for each row of sources, short integer weights and a short bias."""
        rows = grouped_rows(weights)
        filters = weights[rows.examples, None, :].astype(np.int64)  # Each distinct row is a variant of one channel.
        bank = FilterBank(patches=sources.astype(np.int32), variants=rows.group_of, filters=filters)
        offsets = Palette.of(bias)
        groups = grouped_by(bank.variants, offsets.indices)
        return cls(
            bank=bank,
            cells=np.arange(len(sources)),
            kinds=groups.group_of,
            scale=np.full(len(groups.examples), Fraction(1)),
            offset=offsets.values_at(groups.examples),
        )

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

    def revalued(self, staircases: Sequence[Staircase], which: np.ndarray) -> Signals:
        """Signals of two values, each through `staircases[which[u]]`. That only changes what its bit stands for."""
        signals, examples = self.split(which)
        chosen = [staircases[number] for number in which[examples]]
        off = _each_through(chosen, signals.offset)
        on = _each_through(chosen, signals.offset + signals.scale)
        return replace(signals, scale=on - off, offset=off)

    def with_unit_weights(self) -> Signals:
        """Signals that each read one bit, with that bit's weight moved into their scale."""
        scale = self.scale * self.by_kind().weights[:, 0].astype(object)
        return replace(self, bank=Signals.of_inputs(len(self)).bank, scale=scale)

    def weighed(self, patches: np.ndarray, matrix: np.ndarray, pad_value: Fraction, spent: int) -> tuple[Signals, int]:
        """Each patch of signals (-1 is padding) times each column of the matrix, and the connections spent by then.

        Each signal's scale is folded into the new filters, which read the signals' own inputs. Patches that hold the
        same kinds in the same order share one variant of them.
        """
        entries = Palette.of(matrix)
        numerators, denominator = over_one_denominator(entries.values)
        whole = self._whole_kinds(pad_value)
        padding_kind = len(self.scale)
        patch_kinds = np.append(self.kinds, padding_kind)[patches]
        variants = grouped_rows(patch_kinds)
        variant_kinds = patch_kinds[variants.examples]

        # Count the result before it is made.
        fan_in = len(matrix) * self.bank.fan_in
        channels = matrix.shape[1]
        weight_bits = longest(numerators) + longest(whole.moves.ravel())
        n_weights = len(variant_kinds) * channels * fan_in
        spent += len(patches) * (fan_in + channels)
        spent += n_weights * (weight_bits // _BITS_A_CONNECTION + 1)
        check_connections(spent)

        offset_bits = longest(numerators) + longest(whole.floors)
        dtype = integer_dtype(max(weight_bits, offset_bits) + fan_in.bit_length())
        integers = numerators.astype(dtype)[entries.indices]
        moves = whole.moves.astype(dtype)[variant_kinds]
        floors = whole.floors.astype(dtype)[variant_kinds]
        # The axes are variant, channel, signal of the patch, and input of that signal.
        filters = moves[:, None, :, :] * integers.T[None, :, :, None]
        offset = (floors @ integers).astype(object).ravel()
        sources = self.bank.sources(self.cells[np.maximum(patches, 0)])  # The padding reads signal 0, with weight 0.
        bank = FilterBank(
            patches=sources.reshape(-1, fan_in),
            variants=variants.group_of,
            filters=narrowest(filters.reshape(-1, channels, fan_in)),
        )
        signals = Signals(
            bank=bank,
            cells=np.arange(bank.n_cells),
            kinds=(variants.group_of[:, None] * channels + np.arange(channels)).ravel(),
            scale=np.full(len(offset), Fraction(1, denominator * whole.move_denominator)),
            offset=offset * Fraction(1, denominator * whole.floor_denominator),
        )
        return signals, spent

    def _whole_kinds(self, pad_value: Fraction) -> _WholeKinds:
        scales, move_denominator = over_one_denominator(np.append(self.scale, 0))
        floors, floor_denominator = over_one_denominator(np.array([*self.offset, pad_value], object))
        weights = np.pad(self.by_kind().weights, ((0, 1), (0, 0))).astype(object)
        return _WholeKinds(
            moves=scales[:, None] * weights,
            move_denominator=move_denominator,
            floors=floors,
            floor_denominator=floor_denominator,
        )

    def signs(self, n_inputs: int, *, strict: bool, numeric: bool) -> SharedLayer:
        """Units that fire where these signals are >= 0, or > 0 if `strict`, with weights in lowest terms."""
        bank, divisors = self.bank.in_lowest_terms()
        cells = self._cell_of_each_kind()
        scale = self.scale * bank.by_cell(divisors, cells).astype(object)
        # scale * sum + offset has the sign of sign(scale) * sum + offset / |scale|.
        signs = np.sign(scale).astype(np.int64)
        biases = self.offset / np.where(signs != 0, np.abs(scale), 1)
        units = SharedUnits(bank=bank, cells=self.cells, kinds=self.kinds, signs=signs, biases=biases)
        if numeric:
            return SharedLayer(n_inputs, replace(units, numeric=True, strict=strict))
        # On bits, a sum is a whole number between that of its negative weights and that of its positive ones.
        negative_end = bank.by_cell(np.minimum(bank.filters, 0).sum(axis=2), cells) * signs
        positive_end = bank.by_cell(np.maximum(bank.filters, 0).sum(axis=2), cells) * signs
        low = np.minimum(negative_end, positive_end).astype(object)
        high = np.maximum(negative_end, positive_end).astype(object)
        whole = whole_bias(biases, strict=strict)
        return SharedLayer(n_inputs, replace(units, biases=clamped_bias(whole, low, high)))

    def expanded(self) -> PlainSignals:
        """Every signal with its own weights."""
        check_connections(len(self) * self.bank.fan_in)
        weights = self.bank.weights(self.cells).astype(object)
        return PlainSignals(self.bank.sources(self.cells), weights, self.scale[self.kinds], self.offset[self.kinds])

    def by_kind(self) -> PlainSignals:
        """One signal of each kind."""
        cells = self._cell_of_each_kind()
        return PlainSignals(self.bank.sources(cells), self.bank.weights(cells), self.scale, self.offset)

    def _cell_of_each_kind(self) -> np.ndarray:
        cells = np.empty(len(self.scale), np.intp)
        cells[self.kinds] = self.cells
        return cells

    def may_be_zero(self, *, numeric: bool) -> bool:
        """False only if no inputs, bits or else floats, make any signal exactly 0."""
        if not numeric:
            return self.by_kind().may_be_zero()
        for scale, offset in zip(self.scale, self.offset, strict=True):
            # Whole weights on floats add up to a fraction with a power of two below the line.
            can_cancel = _is_dyadic(offset / scale) if scale else offset == 0
            if can_cancel:
                return True
        return False

    def may_round_across_zero(self, inputs: np.ndarray, *, numeric: bool) -> np.ndarray:
        """For each row of inputs, whether float32 arithmetic could put one of these signals on the wrong side of 0."""
        scale = self.scale.astype(float)[self.kinds, None]
        offset = self.offset.astype(float)[self.kinds, None]
        inputs = inputs.astype(float)
        values = scale * self.bank.sums(inputs)[self.cells] + offset
        # A framework also adds terms for the bits that are 0, since it may write them as -1.
        sizes = inputs if numeric else np.ones_like(inputs[:1])
        terms = self.bank.magnitudes(sizes)[self.cells]
        is_near = np.abs(values) <= _ROUNDING * (np.abs(scale) * terms + np.abs(offset))
        is_near &= (scale != 0) & (terms != 0)
        if not numeric:
            is_near[self._fits_float32()[self.kinds]] = False
        return is_near.any(axis=0)

    def _fits_float32(self) -> np.ndarray:
        """For each kind, whether float32 holds every partial sum exactly, so that even a tie falls rightly."""
        reaches = np.abs(self.by_kind().weights).sum(axis=1).tolist()
        fits = []
        for scale, offset, reach in zip(self.scale, self.offset, reaches, strict=True):
            largest = abs(scale) * reach + abs(offset)
            as_integer = largest * math.lcm(scale.denominator, offset.denominator)
            fits.append(_is_dyadic(scale) and _is_dyadic(offset) and as_integer < 2**FLOAT32_BITS)
        return np.array(fits)


def _each_through(staircases: Sequence[Staircase], values: np.ndarray) -> np.ndarray:
    return np.array([staircase(value) for staircase, value in zip(staircases, values, strict=True)], object)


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
