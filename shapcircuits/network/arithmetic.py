"""Where a library cuts an input that it has first scaled and shifted in floats.

Each operation rounds. In float32, 0.5 / 0.1 is 5, though the exact quotient of those two floats is a little less.
Inputs often lie on a cut, so a cut on them is put where the library has it. Each rounded operation is monotone, and so
that place is found by bisection over all floats.
"""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction
from itertools import islice
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from shapcircuits.errors import InputError
from shapcircuits.network.kernel_layer import least_float
from shapcircuits.network.palette import Palette, grouped_by
from shapcircuits.network.staircase import MAX_CUTS, Cut, Staircase

_MAX_OPERATIONS = 20_000_000  # Over all cuts.


class Operation(NamedTuple):
    """x -> `function(x, operand)`, in the operand's precision. The function is one of +, -, * and /."""

    function: np.ufunc
    operand: np.ndarray


Arithmetic = tuple[Operation, ...]


def operation(function: np.ufunc, operand: np.ndarray) -> Arithmetic:
    """One operation with a constant. If that is no float32, the library computes in float64 or in integers."""
    return (Operation(function, operand if operand.dtype == np.float32 else _floats(operand, np.float64)),)


def scale_and_shift(scale: ArrayLike, offset: ArrayLike, precision: DTypeLike) -> Arithmetic:
    """x * scale + offset."""
    return Operation(np.multiply, _floats(scale, precision)), Operation(np.add, _floats(offset, precision))


def normalization(vectors: Sequence[np.ndarray], epsilon: float, precision: DTypeLike) -> Arithmetic:
    """A batch norm as TensorFlow and ONNX Runtime compute it: they make one scale and one shift of its vectors."""
    with np.errstate(all="ignore"):
        gamma, beta, mean, variance = (_floats(vector, precision) for vector in vectors)
        scale = gamma * (1 / np.sqrt(variance + _floats(epsilon, precision)))
        return scale_and_shift(scale, beta - mean * scale, precision)


def _floats(numbers: ArrayLike, precision: DTypeLike) -> np.ndarray:
    """Numbers beyond the range are refused only if an input is cut after them."""
    try:
        with np.errstate(over="ignore"):
            return np.asarray(numbers, precision)
    except OverflowError:
        return np.array(np.inf, precision)


def as_computed(
    staircases: Sequence[Staircase], which: np.ndarray, arithmetic: Arithmetic, precision: DTypeLike
) -> tuple[list[Staircase], np.ndarray]:
    """New `staircases[which]`, which do to a number what the arithmetic and then the given ones do to it in floats.

    `which` and the operands broadcast together. The number is first rounded to `precision`.
    """
    shape = np.broadcast_shapes(which.shape, *(operand.shape for _, operand in arithmetic))
    which = np.broadcast_to(which, shape).ravel()
    groups = grouped_by(which)
    for _, operand in arithmetic:
        if not np.isfinite(operand).all():
            raise InputError("it cuts an input beyond the range of float32")
        if operand.size > 1:
            groups = grouped_by(groups.group_of, np.broadcast_to(Palette.of(operand).indices, shape).ravel())
    chosen = [staircases[number] for number in which[groups.examples]]
    counts = [len(staircase.cuts) for staircase in chosen]
    if sum(counts) > MAX_CUTS or sum(counts) * len(arithmetic) > _MAX_OPERATIONS:
        raise InputError(f"its inputs have more than the limit of {MAX_CUTS:,} distinct cuts; quantize to fewer bits")

    # From here on, an operand has one number for each cut.
    places = np.repeat(groups.examples, counts)
    steps = [Operation(function, np.broadcast_to(operand, shape).flat[places]) for function, operand in arithmetic]
    own_precision = steps[-1].operand.dtype if steps else precision
    for number, (function, _) in enumerate(chosen[0].arithmetic):
        operands = np.array([staircase.arithmetic[number][1] for staircase in chosen], own_precision)
        steps.append(Operation(function, np.repeat(operands, counts)))
    bounds = np.array([least_float(*cut) for staircase in chosen for cut in staircase.compared_cuts()])
    cuts = iter(_cuts_before(steps, bounds, np.dtype(precision)))
    first_cuts = np.cumsum(counts) - counts
    directions = _directions(steps, len(bounds))[first_cuts]
    passed_by_zero = np.add.reduceat(_run(steps, np.zeros(len(bounds), precision)) >= bounds, first_cuts, dtype=int)

    computed = []
    for staircase, direction, level in zip(chosen, directions.tolist(), passed_by_zero, strict=True):
        rising = Staircase(tuple(islice(cuts, len(staircase.cuts))), staircase.values)
        if direction:
            computed.append(rising.of_affine(Fraction(direction), Fraction(0)))
        else:
            computed.append(Staircase((), (staircase.values[level],)).simplified())
    return computed, groups.group_of.reshape(shape)


def _run(steps: Sequence[Operation], numbers: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        for function, operand in steps:
            numbers = function(numbers.astype(operand.dtype), operand)
    return numbers


def _directions(steps: Sequence[Operation], count: int) -> np.ndarray:
    """+1 where the result rises with the number, -1 where it falls, and 0 where it is constant."""
    directions = np.ones(count, np.int8)
    for function, operand in steps:
        if function in (np.multiply, np.divide):
            directions *= np.sign(operand).astype(np.int8)
    return directions


def _cuts_before(steps: Sequence[Operation], bounds: np.ndarray, precision: np.dtype) -> list[Cut]:
    """For each bound, the cut from which a number, times its direction, gives a result that reaches the bound."""
    directions = _directions(steps, len(bounds))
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
