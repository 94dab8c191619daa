"""Nodes lowered, one after the other, to layers of units in exact integers.

All that stands between two staircases is kept as `Signals`, and becomes the weights and biases of the next units.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, auto
from fractions import Fraction
from typing import Any

import numpy as np

from shapcircuits.errors import InputError
from shapcircuits.network.graph import nodes
from shapcircuits.network.graph.elementwise import FEW_VALUES, OTHER_MODELS
from shapcircuits.network.graph.inputs import Inputs, quantize_inputs
from shapcircuits.network.graph.numbers import Palette, fitted, rationals
from shapcircuits.network.graph.pooling import Maxima, Staircases
from shapcircuits.network.graph.signals import Signals
from shapcircuits.network.graph.stepping import MadeLayer, stepped
from shapcircuits.network.graph.weighing import weighed
from shapcircuits.network.layer import check_units
from shapcircuits.network.staircase import Staircase
from shapcircuits.network.unit_values import MAX_STEPS

MAX_WORK = 10_000_000
_UNITS_A_PRODUCT = 20  # Moving a unit's index costs about a twentieth of what a product of fractions does.
_CUTS_A_PRODUCT = 2


class SignalForm(Enum):
    """What each signal is."""

    FED = auto()  # One of the numbers that the model is fed, each once, at most scaled and shifted.
    INPUT = auto()  # One input after a quantizer of several levels, or padding.
    UNIT = auto()  # One bit, or the value of one unit.
    CHANNEL_SUM = auto()  # A sum of such signals within one channel: the first half of a layer.
    SUM = auto()  # A weighted sum, or a window's maximum: it needs a step before another layer.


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
        form = SignalForm.FED if values is None else SignalForm.UNIT
        start = cls(shape=shape, signals=Signals.of_inputs(count), form=form, inputs=inputs)
        low, high = (rationals(fitted(value, shape, "values")) for value in values or (0, 1))
        return _scaled(start, high - low, low)

    def takes(self, node: nodes.WeightedSum) -> bool:
        """Whether these weights can come next, with no step before them."""
        return self.maxima is None and (node.is_by_channel or self.form is not SignalForm.SUM)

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
        if self.maxima is not None and self.maxima.bend is not None:
            return True
        signals = self.signals if self.maxima is None else self.maxima.members_of(self.signals)
        return signals.may_be_zero(numeric=self.reads_numbers)

    def spread(self, numbers: np.ndarray) -> Palette:
        """Numbers that broadcast over the shape, one for each signal."""
        palette = Palette.of(numbers)
        return Palette(palette.values, np.broadcast_to(palette.indices, self.shape).ravel())

    def with_signals(self, signals: Signals) -> Lowered:
        return replace(self.after_work(len(signals.scale) + len(signals) // _UNITS_A_PRODUCT), signals=signals)

    def after_work(self, products: int) -> Lowered:
        """Work is counted, so that a file of many cheap layers cannot hang."""
        check_work(self.work + products)
        return replace(self, work=self.work + products)


def check_work(count: int) -> None:
    if count > MAX_WORK:
        raise InputError(f"the network passes the limit of {MAX_WORK:,} scales and shifts of single units")


def lower(node: nodes.GraphNode, operand: Lowered) -> Lowered:
    """A node lowered, given its one operand lowered."""
    return _LOWERINGS[type(node)](node, operand)


def _weighted_sum(node: nodes.WeightedSum, operand: Lowered) -> Lowered:
    if not operand.takes(node):
        raise InputError("its inputs are not binary or few-valued: the layer before it needs a step or a quantizer")
    grid = operand.grid
    if node.window is not None:
        # A patch lists its signals as the matrix does its weights: by row, then column, then channel of its group.
        windows = node.window.slide(grid)
        by_group = windows.reshape(*windows.shape[:2], node.groups, -1, *windows.shape[3:])
        grid = by_group.transpose(0, 1, 2, 4, 5, 3)
    patches = grid.reshape(-1, node.groups, node.weights.shape[1])
    pad_value = rationals(node.pad_value, "padding").item()
    signals, connections = weighed(operand.signals, patches, node.weights, pad_value, operand.connections)
    is_half = node.is_by_channel and operand.form is not SignalForm.SUM
    form = SignalForm.CHANNEL_SUM if is_half else SignalForm.SUM
    return replace(operand, shape=node.shape, form=form, connections=connections).with_signals(signals)


def _move(node: nodes.Rearrange, operand: Lowered) -> Lowered:
    return _picked(operand, node.move(operand.grid))


def _pad(node: nodes.Pad, operand: Lowered) -> Lowered:
    """The padding repeats signal 0, with a scale of 0."""
    grid = np.pad(operand.grid, node.widths, constant_values=-1)
    value = fitted(node.value, (), "padding")
    return _scaled(_picked(operand, np.maximum(grid, 0)), scale=grid >= 0, offset=np.where(grid < 0, value, 0))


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


def _max_pool(node: nodes.MaxPool, operand: Lowered) -> Lowered:
    if operand.maxima is not None:
        raise InputError("it follows another pooling with no step between; join the two in one larger window")
    maxima = Maxima.of(operand.signals, node.window.slide(operand.grid), node.before)
    windows = Signals.of_inputs(len(maxima.members))
    pooled = replace(operand, shape=node.shape, maxima=maxima).with_signals(windows)
    if operand.form is not SignalForm.UNIT or node.before is not None:
        return replace(pooled, form=SignalForm.SUM)
    # The maximum of members with few values has few too, and needs no step after it.
    return _elected(pooled, maxima, maxima.own_values())


def _quantize(node: nodes.Quantize, operand: Lowered) -> Lowered:
    """Only sums need new units. A staircase gives the fed numbers their levels, and a unit other values."""
    which = np.broadcast_to(node.which, node.shape).ravel()
    if operand.form is SignalForm.FED:
        return _quantize_inputs(Staircases(node.staircases, which), operand)
    staircases = node.staircases
    (first, *others) = staircases
    has_third_value_at_zero = len(first.cuts) == 2 and not any(cut.at for cut in first.cuts)
    if operand.form is not SignalForm.UNIT and has_third_value_at_zero and not others and not operand.may_be_zero():
        staircases = [Staircase(first.cuts[:1], first.values[::2])]
    steps = Staircases(staircases, which)
    return _through(operand, steps) if operand.maxima is None else _elected(operand, operand.maxima, steps)


def _quantize_inputs(steps: Staircases, operand: Lowered) -> Lowered:
    inputs, signals = quantize_inputs(operand.signals, *steps, single=operand.inputs.single)
    form = SignalForm.INPUT
    has_one_cut = inputs.count == len(signals) and not inputs.numeric
    if has_one_cut:
        form = SignalForm.UNIT
        signals = signals.with_unit_weights()
    return replace(operand, form=form, inputs=inputs, has_roots=False).with_signals(signals)


def _through(operand: Lowered, steps: Staircases) -> Lowered:
    """The signals through staircases. Unless each is a unit already, that adds a layer with a unit for each."""
    signals, _ = operand.signals.split(steps.which)
    if operand.form is SignalForm.UNIT:
        n_values = len(signals.scale) * signals.bank.bits_a_cell
        return replace(operand.after_work(n_values), has_roots=False).with_signals(signals.revalued(*steps))
    _check_few(steps)
    n_cuts = len(signals.scale) * max(len(staircase.cuts) for staircase in steps.staircases)
    operand = operand.after_work(n_cuts // _CUTS_A_PRODUCT)
    made, values = stepped(signals, *steps, operand.width, numeric=operand.reads_numbers)
    return replace(operand, form=SignalForm.UNIT, made=(*operand.made, made), has_roots=False).with_signals(values)


def _check_few(steps: Staircases) -> None:
    most = max(len(staircase.cuts) for staircase in steps.staircases)
    if most > MAX_STEPS:
        raise InputError(f"its units take {most + 1:,} values. {FEW_VALUES}. {OTHER_MODELS}")


def _elected(operand: Lowered, maxima: Maxima, steps: Staircases) -> Lowered:
    """Pooled signals through staircases: each member of a window casts its votes, and a unit counts them."""
    _check_few(steps)
    election = maxima.election(operand.signals, steps)
    ballots = _through(replace(operand, maxima=None, signals=election.members), election.casting)
    windows = np.arange(len(ballots.signals)).reshape(-1, 1, maxima.window_size)
    ones = np.ones((1, maxima.window_size, 1), np.int64)
    votes, _ = weighed(ballots.signals, windows, ones, Fraction(0), spent=0)
    counted = _through(replace(ballots, form=SignalForm.SUM).with_signals(votes), election.counting)
    *earlier, last = counted.made
    return replace(counted, made=(*earlier, last._replace(cuts=last.cuts[:, :0])))  # No library rounds a maximum.


def _refusal(node: nodes.Refusal, operand: Lowered) -> Lowered:
    raise node.error


_LOWERINGS: dict[type[nodes.GraphNode], Callable[[Any, Lowered], Lowered]] = {
    nodes.WeightedSum: _weighted_sum,
    nodes.Rearrange: _move,
    nodes.Pad: _pad,
    nodes.MaxPool: _max_pool,
    nodes.Affine: lambda node, operand: _scaled(operand, *node.line()),
    nodes.BatchNorm: lambda node, operand: replace(_scaled(operand, *node.line()), has_roots=True),
    nodes.Quantize: _quantize,
    nodes.Scores: lambda node, operand: operand,
    nodes.Refusal: _refusal,
}
