"""Where a library cuts an input that it has first scaled and shifted in floats.

Each operation rounds. In float32, 0.5 / 0.1 is 5, though the exact quotient of those two floats is a little less.
Inputs often lie on a cut, so a cut on them is put where the library has it. Each rounded operation is monotone, and so
that place is found by bisection over all floats.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from itertools import islice
from typing import NamedTuple

import numpy as np

from shapcircuits.errors import InputError
from shapcircuits.network.graph.nodes import Affine, BatchNorm, GraphNode, Quantize, Rearrange
from shapcircuits.network.graph.numbers import Palette, grouped_by
from shapcircuits.network.shared_layer import least_float
from shapcircuits.network.staircase import Cut, Staircase, check_cuts

_FREE_OPERATIONS = 40  # After more than so many, a cut counts as several against the limit.


class _Operation(NamedTuple):
    """x -> `function(x, operand)`, in the operand's precision. The function adds, multiplies or divides."""

    function: np.ufunc
    operand: np.ndarray


class RoundedOperation(NamedTuple):
    """One such operation as a `RisingCurve`, for a formula. A factor must be positive."""

    function: np.ufunc
    operand: np.floating

    def __call__(self, number: float) -> float:
        with np.errstate(all="ignore"):
            return float(self.function(self.operand.dtype.type(number), self.operand))

    def before(self, staircase: Staircase) -> Staircase:
        operation = _Operation(self.function, np.array([self.operand]))
        precision = self.operand.dtype.type
        (computed,), _ = _computed([staircase], np.zeros(1, int), [operation], precision, precision)
        return computed


def as_computed(start: GraphNode, between: Sequence[GraphNode], node: Quantize) -> Quantize:
    """A quantizer that does to `start` what the library does in floats: the nodes `between`, and then `node`.

    Of those nodes it keeps only the moves.
    """
    moved = start
    steps: list[_Operation] = []
    for step in between:
        if isinstance(step, Rearrange):
            steps = [_Operation(function, step.moved(operand)) for function, operand in steps]
            moved = replace(step, operands=(moved,))
        elif isinstance(step, Affine | BatchNorm):
            steps += operations(step)
    by_place = [_Operation(function, _by_place(operand, node.shape)) for function, operand in steps]
    which = _by_place(node.which, node.shape)
    staircases, kinds = _computed(node.staircases, which, by_place, start.precision, node.precision)
    which = kinds.reshape(node.shape) if len(staircases) > 1 else np.array(0)
    return replace(node, operands=(moved,), staircases=staircases, which=which, precision=start.precision)


def _by_place(numbers: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Numbers that broadcast over a shape as a vector: of one for all, or of one for each place."""
    return numbers.ravel() if numbers.size == 1 else np.broadcast_to(numbers, shape).ravel()


def operations(node: Affine | BatchNorm) -> list[_Operation]:
    """What the library computes. TensorFlow and ONNX Runtime make one scale and one shift of a batch norm."""

    def floats(numbers: np.ndarray) -> np.ndarray:
        largest = float(np.finfo(node.precision).max)
        if not np.all(np.abs(numbers) <= largest):
            raise InputError("it cuts an input beyond the range of float32")
        return np.asarray(numbers, node.precision)

    if isinstance(node, Affine) and node.divides:
        return [_Operation(np.divide, floats(1 / node.scale)), _Operation(np.add, floats(node.offset))]
    if isinstance(node, Affine):
        return [_Operation(np.multiply, floats(node.scale)), _Operation(np.add, floats(node.offset))]
    with np.errstate(all="ignore"):
        scale = floats(node.gamma) * (1 / np.sqrt(floats(node.variance) + floats(node.epsilon)))
        offset = floats(node.beta) - floats(node.mean) * scale
    return [_Operation(np.multiply, floats(scale)), _Operation(np.add, floats(offset))]


def _computed(
    staircases: Sequence[Staircase],
    which: np.ndarray,
    operations: list[_Operation],
    precision: type[np.floating],
    last_precision: type[np.floating],
) -> tuple[list[Staircase], np.ndarray]:
    """A staircase for each kind of place, whose number is first rounded to `precision`; and each place's kind."""
    size = max(len(vector) for vector in (which, *(operand for _, operand in operations)))
    which = np.broadcast_to(which, size)
    groups = grouped_by(which)
    for _, operand in operations:
        if len(operand) > 1:
            groups = grouped_by(groups.group_of, Palette.of(operand).indices)
    chosen = [staircases[number] for number in which[groups.examples]]
    counts = [len(staircase.cuts) for staircase in chosen]
    check_cuts(sum(counts) * (1 + len(operations) // _FREE_OPERATIONS))

    # From here on, an operand has one number for each cut.
    places = np.repeat(groups.examples, counts)
    steps = [_Operation(function, np.broadcast_to(operand, size)[places]) for function, operand in operations]
    steps.append(_Operation(np.add, np.zeros(len(places), last_precision)))  # The model may have cast the numbers.
    for number, (function, _) in enumerate(chosen[0].arithmetic):
        operands = np.array([staircase.arithmetic[number][1] for staircase in chosen], last_precision)
        steps.append(_Operation(function, np.repeat(operands, counts)))
    bounds = np.array([least_float(*cut) for staircase in chosen for cut in staircase.compared_cuts()])
    # +1 where the result rises with the number, -1 where it falls, and 0 where it is constant.
    directions = np.prod([np.sign(operand) for function, operand in steps if function is not np.add], axis=0)
    directions = np.broadcast_to(directions, len(bounds)).astype(precision)
    cuts = iter(_cuts_before(steps, bounds, directions))
    passed_by_zero = _run(steps, np.zeros_like(directions)) >= bounds

    computed = []
    for staircase, end, count in zip(chosen, np.cumsum(counts), counts, strict=True):
        rising = Staircase(tuple(islice(cuts, count)), staircase.values)
        direction = int(directions[end - 1])
        if direction:
            computed.append(rising.of_affine(Fraction(direction), Fraction(0)))
        else:
            computed.append(Staircase.constant(staircase.values[passed_by_zero[end - count : end].sum()]))
    return computed, groups.group_of


def _run(steps: Sequence[_Operation], numbers: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        for function, operand in steps:
            numbers = function(numbers.astype(operand.dtype), operand)
    return numbers


def _cuts_before(steps: Sequence[_Operation], bounds: np.ndarray, directions: np.ndarray) -> list[Cut]:
    """For each bound, the cut from which a number, times its direction, gives a result that reaches the bound."""
    precision = directions.dtype
    # A float's rank is its bits as an integer, with the float's sign.
    integers = np.dtype(f"i{precision.itemsize}")
    top = int(np.finfo(precision).max.view(integers))

    def floats(ranks: np.ndarray) -> np.ndarray:
        return np.copysign(np.abs(ranks).astype(integers).view(precision), np.sign(ranks).astype(precision))

    failing = np.full(len(bounds), -top, np.int64)
    passing = np.full(len(bounds), top, np.int64)
    for _ in range(8 * precision.itemsize):
        middle = (failing >> 1) + (passing >> 1) + ((failing | passing) & 1)  # Their sum could overflow.
        passes = _run(steps, floats(middle) * directions) >= bounds
        passing = np.where(passes, middle, passing)
        failing = np.where(passes, failing, middle)
    tiny = float(np.finfo(precision).tiny)
    cuts = []
    for below, least, rank in zip(floats(passing - 1).tolist(), floats(passing).tolist(), passing, strict=True):
        if abs(least) < tiny:  # Libraries differ in what underflows, so a cut that is so near 0 stays at 0.
            cuts.append(Cut(Fraction(0), strict=least > 0))
        else:  # A number midway between two floats is rounded to the one of even rank.
            cuts.append(Cut((Fraction(below) + Fraction(least)) / 2, strict=bool(rank % 2)))
    return cuts
