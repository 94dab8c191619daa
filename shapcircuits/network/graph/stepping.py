"""Sums through staircases: the layer of units that this makes, and their values as new signals."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from shapcircuits.network.graph.numbers import whole_rises
from shapcircuits.network.graph.signals import Signals
from shapcircuits.network.layer import FLOAT32_BITS, clamped_bias
from shapcircuits.network.shared_layer import SharedLayer, SharedUnits
from shapcircuits.network.staircase import Staircase
from shapcircuits.network.unit_values import UnitValues

_ROUNDING = 2.0**-19  # Sixteen float32 roundings of a sum's terms, taken by their sizes.
_SMALL_SUM = 2**16
_FINEST_FLOAT = Fraction(1, 2**1074)  # Every float is a multiple of it.
_as_ratios = np.frompyfunc(lambda number: (number.numerator, number.denominator), 1, 2)


class MadeLayer(NamedTuple):
    """A layer, with the `sums` that it tests, and for each kind of those the `cuts` that a library compares it with."""

    layer: SharedLayer
    sums: Signals
    cuts: np.ndarray

    def may_round_across(self, given: np.ndarray) -> np.ndarray:
        """For rows of what the layer is given, whether float32 could put a sum on the wrong side of a cut."""
        sums = self.sums
        if not self.cuts.size:
            return np.zeros(len(given), bool)
        is_near = np.zeros((len(sums), len(given)), bool)
        scale = sums.scale.astype(float)[sums.kinds, None]
        inputs = sums.bank.as_inputs(given, np.float64)
        values = scale * sums.bank.sums(inputs)[sums.cells]
        # A framework also adds terms for the bits that are 0, since it may write them as -1.
        sizes = inputs if self.layer.numeric else np.maximum(np.abs(inputs).max(axis=0, keepdims=True), 1)
        terms = np.abs(scale) * sums.bank.magnitudes(sizes)[sums.cells]
        for offsets in (sums.offset[:, None] - self.cuts).astype(float).T:
            offset = offsets[sums.kinds, None]
            is_near |= np.abs(values + offset) <= _ROUNDING * (terms + np.abs(offset))
        is_near &= terms != 0
        if not self.layer.numeric:
            is_near[self._fits_float32()[sums.kinds]] = False
        return np.any(is_near, axis=0)

    def ties_at_zero(self) -> bool:
        """Whether a sum of small whole weights can lie right on a cut at 0, as it then does for many rows."""
        if self.layer.numeric:
            return False
        sums = self.sums
        lows, highs = sums.bank.ranges(sums.cell_of_each_kind())
        for kind in np.flatnonzero((highs - lows < _SMALL_SUM) & (sums.scale != 0) & (self.cuts == 0).any(axis=1)):
            tie = Fraction(-sums.offset[kind]) / sums.scale[kind]
            if tie.denominator == 1 and lows[kind] < tie < highs[kind]:
                return True
        return False

    def _fits_float32(self) -> np.ndarray:
        """For each kind, whether float32 holds every partial sum exactly, so that even a tie falls rightly."""
        sums = self.sums
        lows, highs = sums.bank.ranges(sums.cell_of_each_kind())
        fits = []
        for scale, offset, cuts, reach in zip(sums.scale, sums.offset, self.cuts, highs - lows, strict=True):
            fits.append(all(_fits(scale, offset - cut, reach) for cut in cuts))
        return np.array(fits)


def is_rounded_in_float32(sums: Signals) -> bool:
    """Whether float32 cannot hold some of the sums, on the way to their ends."""
    lows, highs = sums.bank.ranges(sums.cell_of_each_kind())
    return not all(_fits(scale, Fraction(0), reach) for scale, reach in zip(sums.scale, highs - lows, strict=True))


def _fits(scale: Fraction, offset: Fraction, reach: int) -> bool:
    denominators = (scale.denominator, offset.denominator)
    as_integer = (abs(scale) * reach + abs(offset)) * max(denominators)
    return all(denominator.bit_count() == 1 for denominator in denominators) and as_integer < 2**FLOAT32_BITS


class _Stairs(NamedTuple):
    """Staircases as arrays. Past j cuts, one has the value `lowest + pitch * heights[j]`. A short one repeats a cut."""

    cuts: np.ndarray
    is_strict: np.ndarray
    heights: np.ndarray
    pitch: np.ndarray
    lowest: np.ndarray

    @classmethod
    def of(cls, staircases: Sequence[Staircase]) -> _Stairs:
        most = max(len(staircase.cuts) for staircase in staircases)
        cuts = np.empty((len(staircases), most, 2), object)
        rises = np.zeros((len(staircases), most + 1), object)
        pitch = np.empty(len(staircases), object)
        for number, staircase in enumerate(staircases):
            count = len(staircase.cuts)
            cuts[number] = [*staircase.cuts, *staircase.cuts[-1:] * (most - count)]
            pitch[number], rises[number, 1 : count + 1] = whole_rises(staircase.values)
        lowest = np.array([staircase.values[0] for staircase in staircases], object)
        return cls(cuts[..., 0], cuts[..., 1].astype(bool), np.cumsum(rises, axis=1), pitch, lowest)

    def at(self, numbers: np.ndarray) -> _Stairs:
        return _Stairs(*(array[numbers] for array in self))


def stepped(
    sums: Signals, staircases: Sequence[Staircase], which: np.ndarray, n_inputs: int, *, numeric: bool
) -> tuple[MadeLayer, Signals]:
    """A unit for each sum, which goes through `staircases[which[u]]`. Its weights are in lowest terms."""
    sums, examples = sums.split(which)
    stairs = _Stairs.of(staircases).at(which[examples])
    bank, divisors = sums.bank.in_lowest_terms()
    cells = sums.cell_of_each_kind()
    scale = sums.scale * bank.by_cell(divisors, cells).astype(object)
    # scale * sum + offset - cut has the sign of sign(scale) * sum + (offset - cut) / |scale|.
    signs = np.sign(scale).astype(np.int64)
    tops, bottoms = _quotients(sums.offset, stairs.cuts, np.where(signs != 0, np.abs(scale), 1))
    is_strict = numeric and bool(stairs.is_strict.all())
    is_always = is_never = np.zeros(tops.shape, bool)
    if numeric:
        biases = np.frompyfunc(_bias_on_floats, 3, 1)(tops, bottoms, stairs.is_strict & ~np.bool_(is_strict))
    else:
        low, high = np.sort(np.array(bank.ranges(cells)) * signs.astype(object), axis=0)[..., None]
        whole = (tops - stairs.is_strict.astype(object)) // bottoms  # A whole sum passes a strict cut as it does this.
        biases = clamped_bias(whole, low, high)
        is_always = low + biases >= 0
        is_never = high + biases < 0

    is_kept, first_kept = _open_steps(biases, is_always, is_never)
    steps = is_kept.sum(axis=1)
    has_step = np.arange(steps.max()) < steps[:, None]
    bases = stairs.heights[np.arange(len(steps)), first_kept]
    heights = np.zeros(has_step.shape, object)
    heights[has_step] = stairs.heights[:, 1:][is_kept]
    rises = np.diff(heights, axis=1, prepend=bases[:, None]) * has_step

    units = SharedUnits(bank, sums.cells, sums.kinds, signs, steps, biases[is_kept], numeric=numeric, strict=is_strict)
    made = MadeLayer(SharedLayer(n_inputs, units), replace(sums, bank=bank, scale=scale), stairs.cuts)
    values = UnitValues(steps=steps[sums.kinds], units=np.arange(len(sums)), kinds=sums.kinds, rises=rises)
    return made, Signals.of_values(values, stairs.pitch, stairs.lowest + stairs.pitch * bases)


def _open_steps(biases: np.ndarray, is_always: np.ndarray, is_never: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which cuts make a step, and how many cuts are passed below the first. A constant unit keeps one.

    Cuts with no possible sum between them make one step, which is the last of them.
    """
    is_kept = ~is_always & ~is_never
    is_kept[:, :-1] &= biases[:, :-1] != biases[:, 1:]
    n_passed = np.minimum(is_always.sum(axis=1), biases.shape[1] - 1)
    is_constant = ~is_kept.any(axis=1)
    is_kept[is_constant, n_passed[is_constant]] = True
    return is_kept, n_passed


def _quotients(offsets: np.ndarray, cuts: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(offset - cut) / size for each kind and cut, above and below the line. Reducing each would take far longer."""
    offset_tops, offset_bottoms = _as_ratios(offsets[:, None])
    size_tops, size_bottoms = _as_ratios(sizes[:, None])
    cut_tops, cut_bottoms = _as_ratios(cuts)
    tops = (offset_tops * cut_bottoms - cut_tops * offset_bottoms) * size_bottoms
    return tops, cut_bottoms * (offset_bottoms * size_tops)


def _bias_on_floats(top: int, bottom: int, leaves_ties_out: bool) -> Fraction:
    """For a strict cut in a layer that is not strict, the bias is lowered by just enough to make a tie fail."""
    bias = Fraction(top, bottom)
    can_tie = _FINEST_FLOAT.denominator % bias.denominator == 0
    return bias - _FINEST_FLOAT if leaves_ties_out and can_tie else bias
