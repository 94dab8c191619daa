"""Nodes lowered, one after the other, to threshold layers in exact integers.

All that stands between two steps is kept as `Signals`, and becomes the weights and biases of the later step's units.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

from shapcircuits.errors import InputError
from shapcircuits.network.graph import nodes
from shapcircuits.network.graph.inputs import Inputs, quantize_inputs
from shapcircuits.network.graph.numbers import Palette, fitted, inverse_root, rationals
from shapcircuits.network.graph.pooling import Maxima
from shapcircuits.network.graph.signals import Signals
from shapcircuits.network.layer import check_units
from shapcircuits.network.shared_layer import SharedLayer, least_float

MAX_STEPS = 10_000_000
RETRAIN = "Only units of two values can be read: train the model with a sign or a step there"
_UNITS_A_STEP = 20  # Moving a unit's index costs about a twentieth of what a product of fractions does.


class SignalForm(Enum):
    """What each signal is."""

    FED = auto()  # One of the numbers that the model is fed, each once, at most scaled and shifted.
    INPUT = auto()  # One input after a quantizer of several levels, or padding.
    BIT = auto()  # One of two values.
    SUM = auto()  # A weighted sum, or a window's maximum: it needs a step before any more weights.


class MadeLayer(NamedTuple):
    """A layer whose units take the signs of `margins`, which are `sums` less their cuts."""

    layer: SharedLayer
    sums: Signals
    margins: Signals


@dataclass(frozen=True, eq=False)
class Lowered:
    """A node's `signals`, in the row-major order of its `shape`, as exact functions of the last layer `made`."""

    shape: tuple[int, ...]
    signals: Signals
    form: SignalForm
    inputs: Inputs
    made: tuple[MadeLayer, ...] = ()
    maxima: Maxima | None = None  # Set while the signals are those of a pooling.
    has_roots: bool = False  # Whether the scales may hold square roots, from a batch norm.
    connections: int = 0
    work: int = 0  # Products of fractions so far.

    @classmethod
    def of_inputs(cls, shape: tuple[int, ...], values: tuple[float, float] | None, *, single: bool) -> Lowered:
        """Bits that stand for these two values, or with None the numbers that are fed."""
        count = math.prod(shape)
        check_units(count)
        inputs = Inputs(count, numeric=values is None, single=single)
        start = cls(shape=shape, signals=Signals.of_inputs(count), form=SignalForm.BIT, inputs=inputs)
        low, high = (start.spread(fitted(value, shape, "values")) for value in values or (0, 1))
        bits = _bits(start, low, high)
        return replace(bits, form=SignalForm.FED) if values is None else bits

    @property
    def takes_weights(self) -> bool:
        return self.form is not SignalForm.SUM

    @property
    def takes_quantizer(self) -> bool:
        return self.form in (SignalForm.BIT, SignalForm.FED)

    @property
    def is_constant(self) -> bool:
        return not self.signals.scale.any()

    @property
    def width(self) -> int:
        """How many inputs the next layer has."""
        return len(self.made[-1].layer) if self.made else self.inputs.count

    @property
    def reads_numbers(self) -> bool:
        """Whether the next layer's inputs are real numbers, and not bits."""
        return self.inputs.numeric and not self.made

    @property
    def grid(self) -> np.ndarray:
        """The number of the signal at each position."""
        return np.arange(math.prod(self.shape)).reshape(self.shape)

    def may_be_zero(self) -> bool:
        signals = self.signals if self.maxima is None else self.maxima.members_of(self.signals)
        return signals.may_be_zero(numeric=self.reads_numbers)

    def spread(self, numbers: np.ndarray) -> Palette:
        """Numbers that broadcast over the shape, one for each signal."""
        palette = Palette.of(numbers)
        return Palette(palette.values, np.broadcast_to(palette.indices, self.shape).ravel())

    def with_signals(self, signals: Signals) -> Lowered:
        """The work on new signals is counted, so that a file of many cheap layers cannot hang."""
        work = self.work + len(signals.scale) + len(signals) // _UNITS_A_STEP
        check_steps(work)
        return replace(self, signals=signals, work=work)


def check_steps(count: int) -> None:
    if count > MAX_STEPS:
        raise InputError(f"the network passes the limit of {MAX_STEPS:,} scales and shifts of single units")


def lower(node: nodes.GraphNode, operand: Lowered) -> Lowered:
    """A node lowered, given its one operand lowered."""
    return _LOWERINGS[type(node)](node, operand)


def _weighted_sum(node: nodes.WeightedSum, operand: Lowered) -> Lowered:
    if not operand.takes_weights:
        raise InputError("its inputs are not binary: the layer before it needs a sign or step activation")
    grid = operand.grid
    if node.window is not None:
        # A patch lists its signals as the matrix does its weights: by row, then column, then channel.
        grid = node.window.slide(grid).transpose(0, 1, 3, 4, 2)
    patches = grid.reshape(-1, len(node.weights))
    pad_value = rationals(node.pad_value, "padding").item()
    signals, connections = operand.signals.weighed(patches, node.weights, pad_value, operand.connections)
    return replace(operand, shape=node.shape, form=SignalForm.SUM, connections=connections).with_signals(signals)


def _move(node: nodes.Rearrange, operand: Lowered) -> Lowered:
    return _picked(operand, node.move(operand.grid))


def _pad(node: nodes.Pad, operand: Lowered) -> Lowered:
    """The padding repeats signal 0, with a scale of 0."""
    grid = node.window.slide(operand.grid)[..., 0, 0]
    return _scaled(_picked(operand, np.maximum(grid, 0)), scale=grid >= 0)


def _picked(operand: Lowered, grid: np.ndarray) -> Lowered:
    """The signals whose numbers the grid holds."""
    form = operand.form
    if form is SignalForm.FED and not np.array_equal(np.sort(grid, axis=None), operand.grid.ravel()):
        form = SignalForm.INPUT
    return replace(operand, shape=grid.shape, form=form).with_signals(operand.signals[grid.ravel()])


def _scaled(operand: Lowered, scale: np.ndarray | int = 1, offset: np.ndarray | int = 0) -> Lowered:
    factors = operand.spread(np.asarray(scale))
    shifts = operand.spread(np.asarray(offset))
    return operand.with_signals(operand.signals.affine(factors, shifts))


def _batch_norm(node: nodes.BatchNorm, operand: Lowered) -> Lowered:
    squares = rationals(node.variance) + rationals(node.epsilon)
    centred = _scaled(operand, offset=-rationals(node.mean))
    normalized = _scaled(centred, scale=np.frompyfunc(inverse_root, 1, 1)(squares))
    return replace(_scaled(normalized, node.gamma, node.beta), has_roots=True)


def _max_pool(node: nodes.MaxPool, operand: Lowered) -> Lowered:
    if operand.maxima is not None:
        raise InputError("it follows another pooling with no step between; join the two in one larger window")
    maxima = Maxima.of(operand.signals, node.window.slide(operand.grid))
    windows = Signals.of_inputs(len(maxima.members))
    pooled = replace(operand, shape=node.shape, form=SignalForm.SUM, maxima=maxima).with_signals(windows)
    values = maxima.shared_values() if operand.form is SignalForm.BIT else None
    if values is None:
        return pooled
    # Where a window's members take the same two values, so does their maximum, and it needs no step after it.
    lows, highs = values
    return _bits(_tested(pooled, cuts=highs, strict=False), lows, highs)


def _quantize(node: nodes.Quantize, operand: Lowered) -> Lowered:
    """Only sums need new units. A staircase gives the fed numbers their levels, and a bit other values."""
    which = np.broadcast_to(node.which, node.shape).ravel()
    if operand.form is SignalForm.BIT:
        return replace(operand, has_roots=False).with_signals(operand.signals.revalued(node.staircases, which))
    if operand.form is not SignalForm.FED:
        return _step(node, operand, which)
    inputs, signals = quantize_inputs(operand.signals, node.staircases, which, single=operand.inputs.single)
    form = SignalForm.INPUT
    has_one_cut = inputs.count == len(signals) and not inputs.numeric
    if has_one_cut:
        form = SignalForm.BIT
        signals = signals.with_unit_weights()
    return replace(operand, form=form, inputs=inputs, has_roots=False).with_signals(signals)


def _step(node: nodes.Quantize, operand: Lowered, which: np.ndarray) -> Lowered:
    """On sums, a staircase must have one cut, or a third value that no sum can take."""
    staircases = node.staircases
    widest = max(staircases, key=lambda staircase: len(staircase.cuts))
    has_third_value_at_zero = len(widest.cuts) == 2 and not any(cut.at for cut in widest.cuts)
    differ_in_strictness = len({staircase.cuts[0].strict for staircase in staircases}) > 1
    if has_third_value_at_zero and len(staircases) == 1:
        if operand.may_be_zero():
            third = least_float(widest.values[1], strict=False)
            raise InputError(
                f"its activation gives a third value, {third:g}, at exactly 0, and a unit's sum may be 0. Train the "
                "model with a sign of two values there, such as where(x >= 0, 1, -1)"
            )
    elif len(widest.cuts) > 1 or differ_in_strictness:
        raise InputError(f"its units are not binary: they take {len(widest.values):,} values. {RETRAIN}")
    steps = np.array([(step.values[0], step.values[-1], step.cuts[0].at) for step in staircases], object)
    lows, highs, cuts = (Palette.of(column).at(which) for column in steps.T)
    return _bits(_tested(operand, cuts, widest.cuts[0].strict), lows, highs)


def _tested(operand: Lowered, cuts: Palette, strict: bool) -> Lowered:
    """Add the layers whose last has a unit for each signal, which fires where that passes its cut."""
    sums = operand.signals
    margins = sums.affine(Palette.same(1, len(sums)), cuts.negated())
    maxima = operand.maxima
    if maxima is None:
        return _with_layer(operand, sums, margins, strict)
    # Every member of a window is tested, and then a vote is taken among the tests.
    members = maxima.members_of(margins)
    if members.bank.fan_in == 1 and not operand.reads_numbers:
        # Each test is a bit, its negation or a constant, and needs no unit.
        votes = maxima.votes_on_bits(margins, members.signs(operand.width, strict=strict, numeric=False))
    else:
        operand = _with_layer(operand, members, members, strict)
        votes = maxima.votes_on_units(margins)
    return _with_layer(operand, votes, votes, strict=False)


def _with_layer(operand: Lowered, sums: Signals, margins: Signals, strict: bool) -> Lowered:
    layer = margins.signs(operand.width, strict=strict, numeric=operand.reads_numbers)
    return replace(operand, made=(*operand.made, MadeLayer(layer=layer, sums=sums, margins=margins)))


def _bits(operand: Lowered, lows: Palette, highs: Palette) -> Lowered:
    """Signal u becomes its low value where bit u of the newest layer is 0, and its high value where that is 1."""
    signals, examples = Signals.of_inputs(len(lows.indices)).split(lows.indices, highs.indices)
    low = lows.values_at(examples)
    high = highs.values_at(examples)
    signals = replace(signals, scale=high - low, offset=low)
    return replace(operand, form=SignalForm.BIT, maxima=None, has_roots=False).with_signals(signals)


def _refusal(node: nodes.Refusal, operand: Lowered) -> Lowered:
    raise node.error


_LOWERINGS: dict[type[nodes.GraphNode], Callable[[Any, Lowered], Lowered]] = {
    nodes.WeightedSum: _weighted_sum,
    nodes.Rearrange: _move,
    nodes.Pad: _pad,
    nodes.MaxPool: _max_pool,
    nodes.Affine: lambda node, operand: _scaled(operand, node.scale, node.offset),
    nodes.BatchNorm: _batch_norm,
    nodes.Quantize: _quantize,
    nodes.Curve: lambda node, operand: operand,  # One that is left ends the model, whose scores come before it.
    nodes.Refusal: _refusal,
}
