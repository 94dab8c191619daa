"""`LayerStack`: a network built layer by layer, as frameworks describe it. It is the public way to make a graph."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from fractions import Fraction
from typing import Concatenate, ParamSpec

import numpy as np
from numpy.typing import ArrayLike

from shapcircuits.features.encoder import Encoder
from shapcircuits.network.graph import last_layer
from shapcircuits.network.graph.lowering import Lowered, SignalForm, lower
from shapcircuits.network.graph.nodes import GraphBuilder, ancestry
from shapcircuits.network.graph.numbers import Numbers
from shapcircuits.network.graph.windows import Pair
from shapcircuits.network.layer import Layer, through
from shapcircuits.network.readout import Readout
from shapcircuits.network.staircase import Staircase

_P = ParamSpec("_P")


class LayerStack:
    """A network under construction: call its layers in order, then pass it to `Network.from_stack`.

    The stack keeps the *signals*, which are the outputs of the newest layer, as exact functions of the bits before
    them. Every float counts as the rational that it is, so ties fall as they do in exact arithmetic.

    To read a model from another framework:

    1. Make a stack with the shape of one input, and say what the model is fed.
    2. Call one method for each of the model's layers, with the weights as the model applies them: binarized, not
       latent. Each changes the stack and returns it, so calls can be chained. The table says what may follow what.
    3. Leave out a last sigmoid or softmax, and set `last_activation` to its name instead.
    4. Call `Network.from_stack`. The last signals are the scores: one is tested against 0, and several compete.

    | Method | Takes | Gives |
    |---|---|---|
    | `dense`, `conv2d` | bits or inputs: see `takes_weights` | sums |
    | `threshold` | any signals | bits |
    | `quantize` | bits, or the numbers that were fed: see `takes_quantizer` | bits, or inputs of several levels |
    | `max_pool` | any signals but maxima | maxima, which need a `threshold`; bits, from bits of equal values |
    | `affine`, `batch_norm`, `pad`, `flatten`, `reshape`, `rearrange` | any signals | signals of the same sort |

    So there must be a `threshold` between any two layers of weights. All that stands between two steps is folded into
    the integer weights and biases of threshold units. A method that passes one of the limits on a network's size raises
    an `InputError`. After any error, start a new stack.

    Args:
        shape: The shape of one input, with channels last.
        values: The numbers that a 0 bit and a 1 bit stand for, or None if the inputs are numbers.
        single: Whether the model rounds those numbers to float32, which matters where it cuts them.

    Attributes:
        input_shape: The shape of one input.
        last_activation: The curve that the model ends in: "linear", "sigmoid", "softmax", "log_softmax", "tanh" or
            "softsign". It leaves the class and the scores alone.

    Raises:
        InputError: The shape is empty or too large, or the values are not finite numbers.

    Examples:
        Exclusive or, from a unit for "either" and a unit for "both":

        >>> stack = sc.LayerStack((2,), values=(0, 1))
        >>> stack = stack.dense([[1, 1], [1, 1]], bias=[-1, -2]).threshold(0, 1)
        >>> stack = stack.dense([[1], [-1]], bias=-0.5)
        >>> stack.last_activation = "sigmoid"
        >>> network = sc.Network.from_stack(stack, ["a", "b"])
        >>> network.predict([[0, 0], [0, 1], [1, 0], [1, 1]]).tolist()
        [0, 1, 1, 0]

        A network that is fed numbers:

        >>> stack = sc.LayerStack((2,), values=None).dense([[1], [-2]], 0.5).threshold().dense([[3]])
        >>> sc.Network.from_stack(stack).scores([[0.25, 0.5], [1.5, 1.0]]).tolist()
        [[-3.0], [3.0]]
    """

    last_activation: str = "linear"

    def __init__(
        self, shape: Sequence[int], values: tuple[float, float] | None = (-1, 1), *, single: bool = False
    ) -> None:
        self.input_shape = GraphBuilder(shape).shape
        self._lowered = Lowered.of_inputs(self.input_shape, values, single=single)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the newest layer's output."""
        return self._lowered.shape

    @property
    def is_binary(self) -> bool:
        """Whether each current signal takes just two values."""
        if self._lowered.form is not SignalForm.UNIT:
            return False
        values, _ = self._lowered.signals.possible_values()
        return all(len(set(own)) <= 2 for own in values)

    @property
    def takes_weights(self) -> bool:
        """Whether each current signal is a unit or an input, as a dense layer or a convolution needs."""
        return self._lowered.form is not SignalForm.SUM

    @property
    def takes_quantizer(self) -> bool:
        """Whether a staircase of over 256 levels can come next: on units, or on the numbers that were fed."""
        return self._lowered.form in (SignalForm.UNIT, SignalForm.FED)

    @property
    def is_constant(self) -> bool:
        """Whether every current signal has lost all trace of the inputs."""
        return self._lowered.is_constant

    def may_be_zero(self) -> bool:
        """False only if no current signal can be exactly 0, so that no step has a tie to break."""
        return self._lowered.may_be_zero()

    def rearrange(self, move: Callable[[np.ndarray], np.ndarray]) -> LayerStack:
        """Reshape or transpose the signals.

        Args:
            move: A function that gets an array of the current shape and returns its items, rearranged.

        Returns:
            This stack.

        Examples:
            >>> channels_first = sc.LayerStack((3, 8, 6))
            >>> channels_first.rearrange(lambda grid: np.moveaxis(grid, 0, -1)).shape
            (8, 6, 3)
        """
        grid = move(self._lowered.grid)
        return self._add(GraphBuilder.rearrange, lambda _: grid)

    def flatten(self) -> LayerStack:
        """Put the signals on one axis, in row-major order.

        Returns:
            This stack.

        Examples:
            >>> sc.LayerStack((4, 4, 2)).flatten().shape
            (32,)
        """
        return self.reshape((-1,))

    def reshape(self, shape: Sequence[int]) -> LayerStack:
        """Give the signals another shape, in row-major order.

        Args:
            shape: The new shape. One size may be -1, as in NumPy.

        Returns:
            This stack.

        Raises:
            InputError: The shape does not hold the signals.

        Examples:
            >>> sc.LayerStack((12,)).reshape((2, -1, 1)).shape
            (2, 6, 1)
        """
        return self._add(GraphBuilder.reshape, shape)

    def pad(self, padding: Sequence[Pair]) -> LayerStack:
        """Put zeros around an image.

        Args:
            padding: How many rows and columns to add: `((top, bottom), (left, right))`.

        Returns:
            This stack.

        Raises:
            InputError: The signals are not of shape (height, width, channels), or a number is negative.

        Examples:
            >>> sc.LayerStack((2, 2, 1)).pad(((1, 0), (0, 2))).shape
            (3, 4, 1)
        """
        return self._add(GraphBuilder.pad, padding)

    def affine(self, scale: Numbers = 1, offset: Numbers = 0) -> LayerStack:
        """Scale and shift the signals: `y = scale * x + offset`.

        Args:
            scale: The factors, broadcast over the current shape.
            offset: The shifts, broadcast likewise.

        Returns:
            This stack.

        Raises:
            InputError: The numbers are not finite, or do not fit the current shape.

        Examples:
            >>> stack = sc.LayerStack((1,)).dense([[1]]).affine(3, 0.5)
            >>> sc.Network.from_stack(stack).scores([[-1], [1]]).tolist()
            [[-2.5], [3.5]]
        """
        return self._add(GraphBuilder.affine, scale, offset)

    def batch_norm(self, gamma: Numbers, beta: Numbers, mean: Numbers, variance: Numbers, epsilon: float) -> LayerStack:
        """Normalize the signals: `y = gamma * (x - mean) / sqrt(variance + epsilon) + beta`.

        Each argument is broadcast over the current shape. An irrational root is taken to 100 bits.

        Args:
            gamma: The learnt scales.
            beta: The learnt shifts.
            mean: The moving means.
            variance: The moving variances.
            epsilon: The small number that the model adds to each variance.

        Returns:
            This stack.

        Raises:
            InputError: A variance plus epsilon is not positive, or the numbers are not finite or do not fit.

        Examples:
            >>> stack = sc.LayerStack((1,)).dense([[1]]).batch_norm(gamma=2, beta=1, mean=0, variance=16, epsilon=0)
            >>> sc.Network.from_stack(stack).scores([[-1], [1]]).tolist()
            [[0.5], [1.5]]
        """
        return self._add(GraphBuilder.batch_norm, gamma, beta, mean, variance, epsilon)

    def dense(self, weights: Numbers, bias: Numbers = 0) -> LayerStack:
        """Add a dense layer along the last axis: `y = x @ weights + bias`.

        Args:
            weights: A matrix of shape (inputs, outputs).
            bias: One number, or one for each output.

        Returns:
            This stack.

        Raises:
            InputError: The signals need a `threshold` first, or the numbers are not finite or do not fit.

        Examples:
            >>> stack = sc.LayerStack((2,), values=(0, 1)).dense([[1, 10], [2, 20]], bias=[0, 5])
            >>> sc.Network.from_stack(stack).scores([[1, 1]]).tolist()
            [[3.0, 35.0]]
        """
        return self._add(GraphBuilder.dense, weights, bias)

    def conv2d(
        self,
        kernel: Numbers,
        bias: Numbers = 0,
        *,
        strides: Pair = (1, 1),
        padding: str | Sequence[Pair] = "valid",
        dilation: Pair = (1, 1),
        pad_value: float = 0,
    ) -> LayerStack:
        """Add a convolution over signals of shape (height, width, channels). As in Keras, the kernel is not flipped.

        Args:
            kernel: Weights of shape (height, width, channels in, channels out).
            bias: One number, or one for each channel out.
            strides: How far the window moves, down and across.
            padding: "valid" for none, "same" for a window at every stride, or `((top, bottom), (left, right))`.
            dilation: The distance between a window's cells, down and across.
            pad_value: The number that the padding holds.

        Returns:
            This stack.

        Raises:
            InputError: The signals need a `threshold` first, the numbers are not finite, or the kernel, the bias or
                the window does not fit.

        Examples:
            >>> stack = sc.LayerStack((2, 3, 1), values=(0, 1)).conv2d(np.ones((2, 2, 1, 1)))
            >>> stack.shape
            (1, 2, 1)
            >>> image = np.array([[1, 1, 0], [1, 1, 1]])
            >>> sc.Network.from_stack(stack.flatten()).scores(image.reshape(1, 2, 3, 1)).tolist()
            [[4.0, 3.0]]
        """
        return self._add(
            GraphBuilder.conv2d, kernel, bias, strides=strides, padding=padding, dilation=dilation, pad_value=pad_value
        )

    def max_pool(
        self, size: Pair, *, strides: Pair | None = None, padding: str | Sequence[Pair] = "valid"
    ) -> LayerStack:
        """Take the largest value in each window, channel by channel, before or after the activation.

        Args:
            size: The window's height and width.
            strides: How far the window moves, down and across. By default, its size.
            padding: As for `conv2d`. The padding is never the largest value.

        Returns:
            This stack.

        Raises:
            InputError: The window does not fit or lies wholly in the padding, or the signals are maxima that still
                need a `threshold`.

        Examples:
            >>> stack = sc.LayerStack((2, 2, 1), values=(0, 1)).max_pool((2, 2)).flatten().dense([[5]])
            >>> sc.Network.from_stack(stack).scores([[0, 0, 0, 0], [0, 1, 0, 0]]).tolist()
            [[0.0], [5.0]]
        """
        return self._add(GraphBuilder.max_pool, size, size if strides is None else strides, padding)

    def threshold(self, low: Numbers = -1, high: Numbers = 1, *, strict: bool = False, cut: Numbers = 0) -> LayerStack:
        """Add a step: `high` where `x >= cut`, and `low` elsewhere. The defaults give the sign, with +1 at 0.

        Args:
            low: The value below the cut, broadcast over the current shape.
            high: The value above the cut, broadcast likewise.
            strict: Whether a signal that equals its cut gives `low`.
            cut: Where the step is, broadcast likewise.

        Returns:
            This stack.

        Raises:
            InputError: The numbers are not finite or do not fit, or an input is cut beyond the range of float32.

        Examples:
            >>> both = sc.LayerStack((2,), values=(0, 1)).dense([[1], [1]]).threshold(0, 1, cut=2)
            >>> sc.Network.from_stack(both).predict([[0, 1], [1, 1]]).tolist()
            [0, 1]
        """
        return self._add(GraphBuilder.threshold, low, high, strict=strict, cut=cut)

    def quantize(self, staircases: Sequence[Staircase], which: ArrayLike = 0) -> LayerStack:
        """Pass each signal through a function that is constant between cuts: `y = staircases[which](x)`.

        On sums, it makes units of up to 256 values. On the numbers that were fed, the cuts become the levels of the
        features; a quantizer of 8 bits or more leaves them as numbers, and rounds them.

        Args:
            staircases: The functions, each a `shapcircuits.network.staircase.Staircase`.
            which: The number of each signal's staircase, broadcast over the current shape.

        Returns:
            This stack.

        Raises:
            InputError: `which` does not fit, or the cuts are too many. On the numbers that were fed, also if they are
                too far out or, at 8 bits or more, too close together or not evenly spaced.

        Examples:
            >>> from shapcircuits.network.staircase import Staircase
            >>> stack = sc.LayerStack((1,), values=None).quantize([Staircase.rounding(0, 3)]).dense([[10]])
            >>> sc.Network.from_stack(stack).scores([[0.2], [1.7], [9.0]]).tolist()
            [[0.0], [20.0], [30.0]]
        """
        return self._add(GraphBuilder.quantize, staircases, which)

    def encoder(self, feature_names: Iterable[object] | None = None) -> Encoder:
        """The features: bits, inputs with the levels that the model cuts them into, or real numbers."""
        as_bits = Encoder.of_bits(math.prod(self.input_shape), feature_names, self.input_shape)
        return self._lowered.inputs.encoder(as_bits)

    def check_output(self) -> None:
        """Refuse current signals that cannot be a network's output."""
        last_layer.check_output(self._lowered)

    def layers(self, *, strict: bool = False) -> tuple[Layer, ...]:
        """The hidden layers and the output layer. With `strict`, a lone sum gives class 1 only above 0.

        A lone output that has been through `threshold` gives class 1 at the larger of its two values.
        """
        return last_layer.all_layers(self._lowered, strict=strict)

    def readout(self) -> Readout:
        """The current signals as scores. A lone output that has been through `threshold` gives its sum before that."""
        return last_layer.readout_of(self._lowered, self.last_activation)

    def last_step_values(self) -> list[Fraction] | None:
        """What the model itself gives in class 0 and in class 1, if its output is one unit after its step."""
        if not last_layer.last_step_sign(self._lowered):
            return None
        signals = self._lowered.signals
        return sorted([signals.offset[0], signals.offset[0] + signals.scale[0]])

    def may_round_across_a_step(self, inputs: np.ndarray) -> np.ndarray:
        """For each row of the first layer's inputs, whether a framework's float32 rounding could flip a unit."""
        may_flip = np.zeros(len(inputs), bool)
        before: list[Layer] = []
        for made in self._lowered.made:
            inputs = through([*before, made.layer], inputs)
            may_flip |= made.may_round_across(inputs)
            before = [made.layer]
        return may_flip

    def _add(
        self, build: Callable[Concatenate[GraphBuilder, _P], None], *args: _P.args, **kwargs: _P.kwargs
    ) -> LayerStack:
        """Build one layer's nodes on the current signals, and lower them at once: an error comes from its own call."""
        graph = GraphBuilder(self.shape)
        build(graph, *args, **kwargs)
        for node in ancestry(graph.output)[1:]:
            self._lowered = lower(node, self._lowered)
        return self


def as_stack(lowered: Lowered, input_shape: tuple[int, ...], last_activation: str) -> LayerStack:
    """The stack whose layers are those of a graph that is lowered already."""
    stack = LayerStack(input_shape)
    stack._lowered = lowered
    stack.last_activation = last_activation
    return stack
