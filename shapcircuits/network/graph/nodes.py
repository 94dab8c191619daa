"""A model as a graph of sums, moves, maxima and elementwise functions. A node only says what the model computes.

A node holds its operands, so a graph is known by its output. Shapes leave out the batch, and have their channels last.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from shapcircuits.errors import InputError, quoted
from shapcircuits.network.graph.numbers import (
    Numbers,
    distinct_combinations,
    finite_array,
    fitted,
    inverse_root,
    rationals,
)
from shapcircuits.network.graph.piecewise import Piecewise
from shapcircuits.network.graph.windows import Padding, Pair, Window
from shapcircuits.network.layer import check_units
from shapcircuits.network.staircase import Activation, Cut, Staircase


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GraphNode:
    """An array of signals. `place` names its layer in messages, and its library computes it in `precision`."""

    operands: tuple[GraphNode, ...]
    shape: tuple[int, ...]
    place: str
    precision: type[np.floating]

    @property
    def operand(self) -> GraphNode:
        (only,) = self.operands
        return only


class Fed(GraphNode):
    """What the model is fed."""


@dataclass(frozen=True, eq=False, repr=False)
class WeightedSum(GraphNode):
    """Each patch of signals times a matrix. A patch is what the window covers, or with no window the last axis.

    The channels fall into `groups`, each with patches of its own. `weights` holds a matrix for each, or one for all.
    `is_by_channel` marks a pooling or a depthwise convolution, which is half of a layer: it needs no step beside it.
    """

    weights: np.ndarray
    window: Window | None = None
    pad_value: float = 0
    groups: int = 1
    is_by_channel: bool = False


@dataclass(frozen=True, eq=False, repr=False)
class Rearrange(GraphNode):
    """The same signals in other places. `move` does to any array of the operand's shape what is done to them."""

    move: Callable[[np.ndarray], np.ndarray]

    def moved(self, numbers: np.ndarray) -> np.ndarray:
        """Numbers that broadcast over the operand, each in the new place of its signal."""
        return numbers.reshape(()) if numbers.size == 1 else self.move(np.broadcast_to(numbers, self.operand.shape))


@dataclass(frozen=True, eq=False, repr=False)
class Pad(GraphNode):
    """The signals with a constant around them: `widths` says how often, before and after each axis."""

    widths: Sequence[Pair]
    value: float = 0


@dataclass(frozen=True, eq=False, repr=False)
class MaxPool(GraphNode):
    """The largest signal in each window, channel by channel. A pass may put a real-valued function `before` that."""

    window: Window
    before: Bend | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Affine(GraphNode):
    """y = scale * x + offset. With `divides`, the library divides by 1 / scale, which rounds in another way."""

    scale: np.ndarray
    offset: np.ndarray
    divides: bool = False

    def line(self) -> tuple[np.ndarray, np.ndarray]:
        return self.scale, self.offset


@dataclass(frozen=True, eq=False, repr=False)
class BatchNorm(GraphNode):
    """y = gamma * (x - mean) / sqrt(variance + epsilon) + beta."""

    gamma: np.ndarray
    beta: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    epsilon: np.ndarray

    def line(self) -> tuple[np.ndarray, np.ndarray]:
        """The scale and the offset that it comes to."""
        squares = rationals(self.variance) + rationals(self.epsilon)
        scale = np.asarray(rationals(self.gamma) * np.frompyfunc(inverse_root, 1, 1)(squares))
        return scale, np.asarray(rationals(self.beta) - rationals(self.mean) * scale)


@dataclass(frozen=True, eq=False, repr=False)
class Quantize(GraphNode):
    """y = staircases[which](x): a step, or a quantizer of several levels."""

    staircases: Sequence[Staircase]
    which: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class Elementwise(GraphNode):
    """y = function(arguments), for one of `FORMULAS` or a softmax. `name` is the file's word for it.

    An argument is a constant, or None for the next operand.
    """

    function: str
    name: str
    arguments: tuple[np.ndarray | None, ...] = (None,)


@dataclass(frozen=True, eq=False, repr=False)
class Bend(GraphNode):
    """y = functions[which](x): what a pass makes of several elementwise nodes. `name` is that of the last."""

    functions: Sequence[Piecewise]
    which: np.ndarray
    name: str


@dataclass(frozen=True, eq=False, repr=False)
class Scores(GraphNode):
    """The model's end. A pass moves a last sigmoid, softmax or the like here, since the scores come before it."""

    curve: str = "linear"


@dataclass(frozen=True, eq=False, repr=False)
class Refusal(GraphNode):
    """A fault that a reader or a pass has found. As a node it waits its turn, so the user hears of the first one."""

    error: InputError


def ancestry(output: GraphNode) -> list[GraphNode]:
    """The node and all that it depends on, each once and after its operands."""
    ordered: dict[GraphNode, None] = {}
    waiting = [output]
    while waiting:
        missing = [operand for operand in waiting[-1].operands if operand not in ordered]
        if missing:
            waiting += reversed(missing)
        else:
            ordered[waiting.pop()] = None
    return list(ordered)


class GraphBuilder:
    """Makes nodes. Each method checks its arguments against `output`, and puts new nodes on top of that.

    The methods that `LayerStack` has too are described there. New nodes get the current `place` and `precision`.
    """

    def __init__(self, shape: Sequence[int], precision: type[np.floating] = np.float64) -> None:
        if not len(shape) or min(shape) < 1:
            raise InputError(f"the input shape {tuple(shape)} is empty")
        self.place = ""
        self.precision = precision
        self.output: GraphNode = Fed(operands=(), shape=tuple(map(int, shape)), place="", precision=precision)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.output.shape

    def add(self, kind: type[GraphNode], shape: tuple[int, ...], **fields: object) -> None:
        """Add a node. Its one operand is the output so far, unless the fields name others."""
        fields.setdefault("operands", (self.output,))
        self.output = kind(shape=shape, place=self.place, precision=self.precision, **fields)  # type: ignore[arg-type]

    def dense(self, weights: Numbers, bias: Numbers = 0) -> None:
        matrix = finite_array(weights, "weights")
        if matrix.ndim != 2 or self.shape[-1] != len(matrix) or not matrix.size:
            raise InputError(f"weights of shape {matrix.shape} do not fit an input of shape {self.shape}")
        self._add_sums((*self.shape[:-1], matrix.shape[1]), bias, weights=matrix[None])

    def conv2d(
        self,
        weights: Numbers,
        bias: Numbers,
        *,
        strides: Pair,
        padding: Padding,
        dilation: Pair,
        pad_value: float = 0,
        groups: int = 1,
        is_depthwise: bool = False,
    ) -> None:
        """The weights' third axis has the channels of one group, and their last has those of all groups in turn."""
        filters = finite_array(weights, "kernel")
        fits = filters.ndim == 4 and filters.size and self.shape[2:] == (filters.shape[2] * groups,)
        if not fits or filters.shape[3] % groups:
            raise InputError(f"a kernel of shape {filters.shape} does not fit an input of shape {self.shape}")
        window = Window.over(self.shape, filters.shape[:2], strides, padding, dilation)
        channels = filters.shape[3]
        self._add_sums(
            (*window.counts, channels),
            bias,
            weights=filters.reshape(-1, groups, channels // groups).transpose(1, 0, 2),
            window=window,
            pad_value=pad_value,
            groups=groups,
            is_by_channel=is_depthwise or groups == self.shape[2] > 1,
        )

    def average_pool(self, size: Pair, strides: Pair, padding: Padding, counted: Sequence[Pair] = ()) -> None:
        """The mean of each window. It leaves out the padding, but for so much of that as is `counted` as zeros."""
        window = Window.over(self.shape, size, strides, padding)
        counts = window.cells_within(self.shape, counted or [(0, 0), (0, 0)])
        if not counts.all():
            raise InputError("a pooling window lies wholly in the padding; pad by less than the window's size")
        channels = self.shape[2]
        ones = np.ones((1, math.prod(size), 1), np.int64)
        self._add_sums((*window.counts, channels), 0, weights=ones, window=window, groups=channels, is_by_channel=True)
        self.affine(1 / rationals(counts[:1, :1] if (counts == counts[0, 0]).all() else counts))

    def _add_sums(self, shape: tuple[int, ...], bias: Numbers, **fields: object) -> None:
        check_units(math.prod(shape))
        self.add(WeightedSum, shape, **fields)
        self.affine(offset=bias)

    def rearrange(self, move: Callable[[np.ndarray], np.ndarray]) -> None:
        stand_in = np.broadcast_to(False, self.shape)
        self.add(Rearrange, move(stand_in).shape, move=move)

    def reshape(self, shape: Sequence[int]) -> None:
        try:
            self.rearrange(lambda grid: grid.reshape(tuple(shape) or (1,)))
        except (TypeError, ValueError) as error:
            raise InputError(f"outputs of shape {self.shape} cannot take the shape {quoted([shape])}") from error

    @contextmanager
    def as_image(self, axes: int) -> Iterator[None]:
        """For a layer that slides along 1 or 2 axes. In the block, a sequence is an image that is one pixel wide."""
        if axes not in (1, 2) or len(self.shape) != axes + 1:
            cause = f"a window of {axes} axes does not fit an input of shape {self.shape}"
            raise InputError(f"{cause}; only 1-D and 2-D windows are read")
        if axes == 1:
            self.rearrange(lambda grid: grid[:, None, :])
        yield
        if axes == 1:
            self.rearrange(lambda grid: grid[:, 0, :])

    def pad(self, padding: Sequence[Pair]) -> None:
        window = Window.over(self.shape, size=(1, 1), strides=(1, 1), padding=padding)
        self.pad_axes([*window.padding, (0, 0)])

    def pad_axes(self, widths: Sequence[Pair], value: float = 0, mode: str = "constant") -> None:
        """Pad each axis, in one of `numpy.pad`'s modes. A negative width crops."""
        kept = [
            slice(max(-before, 0), max(length + min(after, 0), 0))
            for length, (before, after) in zip(self.shape, widths, strict=True)
        ]
        added = [(max(before, 0), max(after, 0)) for before, after in widths]
        if any(min(pair) < 0 for pair in widths):
            self.rearrange(lambda grid: grid[tuple(kept)])
        shape = tuple(length + sum(pair) for length, pair in zip(self.shape, added, strict=True))
        check_units(math.prod(shape))
        if not math.prod(self.shape):
            raise InputError("it crops all of its input away")
        if mode == "constant":
            self.add(Pad, shape, widths=added, value=value)
        else:
            self.rearrange(lambda grid: np.pad(grid, added, mode))  # type: ignore[call-overload]

    def max_pool(self, size: Pair, strides: Pair, padding: Padding) -> None:
        window = Window.over(self.shape, size, strides, padding)
        shape = (*window.counts, self.shape[2])
        check_units(math.prod(shape) * math.prod(window.size))
        self.add(MaxPool, shape, window=window)

    def affine(self, scale: Numbers = 1, offset: Numbers = 0, *, divides: bool = False) -> None:
        self.add(Affine, self.shape, **self._fitted(scale=scale, offset=offset), divides=divides)

    def batch_norm(self, gamma: Numbers, beta: Numbers, mean: Numbers, variance: Numbers, epsilon: float) -> None:
        arrays = self._fitted(variance=variance, epsilon=epsilon, mean=mean, gamma=gamma, beta=beta)
        if np.any(rationals(arrays["variance"]) + rationals(arrays["epsilon"]) <= 0):
            raise InputError("a variance plus epsilon is not positive")
        self.add(BatchNorm, self.shape, **arrays)

    def _fitted(self, **numbers: Numbers) -> dict[str, np.ndarray]:
        return {name: fitted(values, self.shape, name) for name, values in numbers.items()}

    def quantize(self, staircases: Sequence[Staircase], which: ArrayLike = 0) -> None:
        self.add(Quantize, self.shape, staircases=staircases, which=fitted(which, self.shape, "quantizer"))

    def threshold(self, low: Numbers, high: Numbers, *, strict: bool, cut: Numbers) -> None:
        lows = fitted(low, self.shape, "values")
        highs = fitted(high, self.shape, "values")
        cuts = fitted(cut, self.shape, "cut")
        combinations, which = distinct_combinations(lows, highs, cuts)
        self.quantize([Staircase((Cut(at, strict),), (below, above)) for below, above, at in combinations], which)

    def activate(self, activation: Activation, name: str) -> None:
        """Apply a staircase, or a curve that the file calls `name`. "linear" needs no node."""
        if isinstance(activation, Staircase):
            self.quantize([activation])
        elif activation != "linear":
            self.add(Elementwise, self.shape, function=activation, name=name)
