"""Real-valued layers, as frameworks describe them, folded exactly into integer threshold layers."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from enum import Enum, auto
from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike

from shapcircuits.errors import InputError, quoted
from shapcircuits.features.classes import class_names
from shapcircuits.features.encoder import Encoder
from shapcircuits.network.inputs import Inputs, quantize_inputs
from shapcircuits.network.kernel_layer import KernelLayer
from shapcircuits.network.last_layer import deciding_layer, with_short_scales
from shapcircuits.network.layer import Layer, check_units
from shapcircuits.network.palette import Palette, grouped_by
from shapcircuits.network.pooling import Pooling
from shapcircuits.network.rationals import Numbers, finite_array, inverse_root, rationals
from shapcircuits.network.readout import Readout
from shapcircuits.network.signals import Signals
from shapcircuits.network.staircase import Cut, Staircase
from shapcircuits.network.sums import Sums
from shapcircuits.network.windows import Pair, sliding_windows

MAX_STEPS = 10_000_000
_UNITS_A_STEP = 20  # Moving a unit's index costs about a twentieth of what a product of fractions does.


class _Form(Enum):
    """What each current signal is."""

    FED = auto()  # One of the numbers that the model is fed, each once, at most scaled and shifted.
    INPUT = auto()  # One input after a quantizer of several levels, or padding.
    BIT = auto()  # One of two values.
    SUM = auto()  # A weighted sum, or a window's maximum: it needs a step before any more weights.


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

    _shape: tuple[int, ...]
    _signals: Signals  # In the row-major order of the shape.
    _form: _Form
    _pooling: Pooling | None  # Set while the current signals are maxima.
    _irrational: bool  # Whether the scales may hold square roots, from a batch norm.
    _before_step: Signals  # What the newest step was given, before its cut was subtracted.
    last_activation: str = "linear"

    def __init__(
        self, shape: Sequence[int], values: tuple[float, float] | None = (-1, 1), *, single: bool = False
    ) -> None:
        if not len(shape) or min(shape) < 1:
            raise InputError(f"the input shape {tuple(shape)} is empty")
        count = math.prod(shape)
        check_units(count)
        self.input_shape = tuple(int(size) for size in shape)
        self._single = single
        self._inputs = Inputs(count, numeric=values is None)
        self._layers: list[KernelLayer] = []
        self._tested: list[Signals] = []  # For each layer, the signals whose signs it takes.
        self._connections = 0
        self._work = 0  # Products of fractions so far, which MAX_STEPS limits.
        self._shape = self.input_shape
        low, high = values or (0, 1)
        self._start_from_bits(self._spread(low, "values"), self._spread(high, "values"))
        if values is None:
            self._form = _Form.FED

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the newest layer's output."""
        return self._shape

    @property
    def is_binary(self) -> bool:
        """Whether each current signal takes just two values."""
        return self._form is _Form.BIT

    @property
    def takes_weights(self) -> bool:
        """Whether each current signal is a bit or an input, as a dense layer or a convolution needs."""
        return self._form is not _Form.SUM

    @property
    def takes_quantizer(self) -> bool:
        """Whether a staircase of any number of levels can come next: on bits, or on the numbers that were fed."""
        return self._form in (_Form.BIT, _Form.FED)

    @property
    def is_constant(self) -> bool:
        """Whether every current signal has lost all trace of the inputs."""
        return not self._signals.scale.any()

    @property
    def features(self) -> np.ndarray:
        """Which input each current signal is, while the inputs have only been moved, scaled and shifted."""
        return self._signals.cells

    def may_be_zero(self) -> bool:
        """Whether a current signal may be exactly 0, so that it matters which way a step breaks a tie.

        Returns:
            False only if no current signal is 0, whatever the layer before gives. A search that is too long says True.

        Raises:
            InputError: The members of a pooling's windows pass the limit on units.

        Examples:
            Two inputs of -1 or +1 can cancel, and three cannot.

            >>> sc.LayerStack((2,)).dense([[1], [1]]).may_be_zero()
            True
            >>> sc.LayerStack((3,)).dense([[1], [1], [1]]).may_be_zero()
            False
        """
        signals = self._signals
        if self._pooling is not None:
            signals = self._pooling.members_of(signals)
        return signals.may_be_zero(numeric=self._reads_numbers)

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
        grid = move(self._grid)
        if self._form is _Form.FED:
            keeps_each_once = np.array_equal(np.sort(grid, axis=None), self._grid.ravel())
            if not keeps_each_once:
                self._form = _Form.INPUT
        self._shape = grid.shape
        self._set(self._signals[grid.ravel()])
        return self

    def flatten(self) -> LayerStack:
        """Put the signals on one axis, in row-major order.

        Returns:
            This stack.

        Examples:
            >>> sc.LayerStack((4, 4, 2)).flatten().shape
            (32,)
        """
        return self.rearrange(np.ravel)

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
        try:
            return self.rearrange(lambda grid: grid.reshape(tuple(shape) or (1,)))
        except (TypeError, ValueError) as error:
            raise InputError(f"outputs of shape {self.shape} cannot take the shape {quoted([shape])}") from error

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
        windows = sliding_windows(self._grid, size=(1, 1), strides=(1, 1), padding=padding, dilation=(1, 1))
        grid = windows[..., 0, 0]
        check_units(grid.size)
        # The padding repeats signal 0, with a scale of 0.
        self.rearrange(lambda _: np.maximum(grid, 0))
        return self.affine(scale=grid >= 0)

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
        factors = self._spread(scale, "scale")
        shifts = self._spread(offset, "offset")
        self._set(self._signals.affine(factors, shifts))
        return self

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
        square = self._exact(variance, "variance") + self._exact(epsilon, "epsilon")
        if np.any(square <= 0):
            raise InputError("a variance plus epsilon is not positive")
        self._irrational = True
        self.affine(offset=-self._exact(mean, "mean"))
        inverse_roots = np.frompyfunc(inverse_root, 1, 1)(square)
        self.affine(scale=inverse_roots)
        return self.affine(gamma, beta)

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
        matrix = finite_array(weights, "weights")
        if matrix.ndim != 2 or self.shape[-1] != len(matrix) or not matrix.size:
            raise InputError(f"weights of shape {matrix.shape} do not fit an input of shape {self.shape}")
        n_inputs, n_outputs = matrix.shape
        patches = self._grid.reshape(-1, n_inputs)
        self._connect(patches, matrix, shape=(*self.shape[:-1], n_outputs), pad_value=0)
        return self.affine(offset=bias)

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
        kernel = finite_array(kernel, "kernel")
        if kernel.ndim != 4 or self.shape[2:] != kernel.shape[2:3] or not kernel.size:
            raise InputError(f"a kernel of shape {kernel.shape} does not fit an input of shape {self.shape}")
        windows = sliding_windows(self._grid, kernel.shape[:2], strides, padding, dilation)
        height, width = windows.shape[:2]
        channels = kernel.shape[3]
        # A patch lists its signals as the kernel does its weights: by row, then column, then channel.
        patches = windows.transpose(0, 1, 3, 4, 2).reshape(height * width, -1)
        self._connect(patches, kernel.reshape(-1, channels), shape=(height, width, channels), pad_value=pad_value)
        return self.affine(offset=bias)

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
        if self._pooling is not None:
            raise InputError("it follows another pooling with no step between; join the two in one larger window")
        if strides is None:
            strides = size
        windows = sliding_windows(self._grid, size, strides, padding, dilation=(1, 1))
        pooling = Pooling.of(self._signals, windows)
        was_binary = self.is_binary
        self._pooling = pooling
        self._form = _Form.SUM
        self._shape = windows.shape[:3]
        self._set(Signals.of_inputs(len(pooling.members)))
        if was_binary:
            self._keep_pooled_bits(pooling)
        return self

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
        lows = self._spread(low, "values")
        highs = self._spread(high, "values")
        cuts = self._spread(cut, "cut")
        if not self.takes_quantizer:
            self._add_step(lows, highs, cuts, strict)
            return self
        # On bits or on the fed numbers a step needs no units: it is a staircase with one cut.
        groups = grouped_by(lows.indices, highs.indices, cuts.indices)
        examples = groups.examples
        triples = zip(lows.values_at(examples), highs.values_at(examples), cuts.values_at(examples), strict=True)
        steps = [Staircase(cuts=(Cut(at, strict),), values=(below, above)) for below, above, at in triples]
        return self.quantize(steps, groups.group_of.reshape(self.shape))

    def quantize(self, staircases: Sequence[Staircase], which: ArrayLike = 0) -> LayerStack:
        """Pass each signal through a function that is constant between cuts: `y = staircases[which](x)`.

        On the numbers that were fed, the cuts become the levels of the features. A quantizer of 8 bits or more leaves
        the features as numbers, and rounds them.

        Args:
            staircases: The functions, each a `shapcircuits.network.staircase.Staircase`.
            which: The number of each signal's staircase, broadcast over the current shape.

        Returns:
            This stack.

        Raises:
            InputError: `takes_quantizer` is false, `which` does not fit, or the cuts are too many, too far out or, at
                8 bits or more, too close together or not evenly spaced.

        Examples:
            >>> from shapcircuits.network.staircase import Staircase
            >>> stack = sc.LayerStack((1,), values=None).quantize([Staircase.rounding(0, 3)]).dense([[10]])
            >>> sc.Network.from_stack(stack).scores([[0.2], [1.7], [9.0]]).tolist()
            [[0.0], [20.0], [30.0]]
        """
        which = np.broadcast_to(self._fitted(which, "quantizer"), self.shape).ravel()
        if self._form is _Form.FED:
            self._inputs, signals = quantize_inputs(self._signals, staircases, which, single=self._single)
            has_one_cut = self._inputs.count == len(signals) and not self._inputs.numeric
            self._form = _Form.INPUT
            if has_one_cut:
                self._form = _Form.BIT
                signals = signals.with_unit_weights()
        elif self.is_binary:
            signals = self._signals.revalued(staircases, which)
        else:
            raise InputError("only bits, and inputs that nothing has padded or pooled, can be quantized")
        self._set(signals)
        self._irrational = False
        return self

    def encoder(self, feature_names: Iterable[object] | None = None) -> Encoder:
        """The features: bits, inputs with the levels that the model cuts them into, or real numbers.

        Args:
            feature_names: A name for each input, in row-major order. By default x0, x1 and so on.

        Returns:
            The encoder that `Network.from_stack` gives the network.

        Raises:
            InputError: The names are not distinct or not one for each input, or the features pass their limit.

        Examples:
            >>> sc.LayerStack((3,)).encoder().names
            ['x0', 'x1', 'x2']
        """
        as_bits = Encoder.of_bits(math.prod(self.input_shape), feature_names, self.input_shape)
        return self._inputs.encoder(as_bits)

    def check_output(self) -> None:
        """Refuse current signals that cannot be a network's output.

        Raises:
            InputError: They are maxima that need a step, they pass the limit on classes, or the inputs are real numbers
                and there is no hidden layer.

        Examples:
            >>> sc.LayerStack((2,), values=None).dense([[1], [1]]).check_output()
            Traceback (most recent call last):
            shapcircuits.errors.InputError: a network on real numbers needs a hidden layer: ...
        """
        if self._pooling is not None:
            raise InputError("the network ends in a pooling layer; add a dense output layer")
        class_names(max(len(self._signals), 2), None)  # It refuses too many classes.
        if self._inputs.numeric and not self._hidden_layers():
            raise InputError("a network on real numbers needs a hidden layer: a step, and more weights after it")

    def layers(self, *, strict: bool = False) -> tuple[Layer, ...]:
        """All layers, with the current signals as the output: one tested against 0, or several for the argmax.

        A lone output that has been through `threshold` gives class 1 at the larger of its two values.

        Args:
            strict: Whether a lone sum gives class 1 only above 0.

        Returns:
            The hidden layers, then the output layer, in exact integers. Two outputs become one unit, which tests their
            difference.

        Raises:
            InputError: `check_output` refuses the signals, or their exact form passes a limit on size.

        Examples:
            >>> stack = sc.LayerStack((2,)).dense(np.ones((2, 3))).threshold().dense(np.ones((3, 1)))
            >>> [len(layer) for layer in stack.layers()]
            [3, 1]
        """
        self.check_output()
        sign = self._last_step_sign()
        if sign:
            output = _directed(self._layers[-1].expanded(), sign)
        else:
            output = deciding_layer(self._width, self._outputs(), strict=strict)
        return (*map(_plain_if_dense, self._hidden_layers()), output)

    def readout(self) -> Readout:
        """The current signals as scores. A lone output that has been through `threshold` gives its sum before that.

        Returns:
            The readout that `Network.from_stack` gives the network: whole weights in lowest terms, and each output's
            scale and offset as fractions.

        Raises:
            InputError: `last_activation` is unknown, or the exact form of the signals passes a limit on size.

        Examples:
            >>> readout = sc.LayerStack((2,), values=(0, 1)).dense([[2], [4]], bias=0.5).readout()
            >>> readout.layer.weights.tolist(), readout.scale, readout.offset
            ([[1, 2]], (Fraction(2, 1),), (Fraction(1, 2),))
        """
        sign = self._last_step_sign()
        if not sign:
            return Readout.of(self._width, self._outputs(), self.last_activation)
        readout = Readout.of(self._layers[-1].n_inputs, self._before_step.expanded(), self.last_activation)
        return readout.scaled(Fraction(sign))

    def last_step_values(self) -> list[Fraction] | None:
        """What the model itself gives for each class, if its output is one unit after its step.

        Returns:
            The output's value in class 0 and in class 1, or None for any other kind of output.

        Examples:
            >>> sc.LayerStack((2,)).dense([[1], [1]]).threshold(low=5, high=2).last_step_values()
            [Fraction(2, 1), Fraction(5, 1)]
        """
        if not self._last_step_sign():
            return None
        off = self._signals.offset[0]
        on = off + self._signals.scale[0]
        return sorted([off, on])

    def may_round_across_a_step(self, inputs: np.ndarray) -> np.ndarray:
        """Find the rows on which a framework that computes in float32 may disagree with the exact network.

        Args:
            inputs: Rows of the first layer's inputs, of shape (rows, inputs): 0/1 bits, or real numbers.

        Returns:
            For each row, whether some sum is so near its step that rounding could flip the unit.

        Examples:
            >>> stack = sc.LayerStack((2,), values=None).dense([[1], [1]]).threshold(cut=0.3)
            >>> stack.may_round_across_a_step(np.array([[0.1, 0.2], [1.0, 1.0]])).tolist()
            [True, False]
        """
        may_flip = np.zeros(len(inputs), bool)
        for layer, signals in zip(self._layers, self._tested, strict=True):
            may_flip |= signals.may_round_across_zero(inputs, numeric=layer.numeric)
            inputs = layer.fire(inputs)
        return may_flip

    def _outputs(self) -> Sums:
        sums = self._signals.expanded()
        return with_short_scales(sums) if self._irrational else sums

    def _hidden_layers(self) -> list[KernelLayer]:
        """The layers so far, less the last if that is the output itself."""
        return self._layers[:-1] if self._last_step_sign() else self._layers

    def _last_step_sign(self) -> int:
        """If the output is one unit after its step: +1 where firing raises the output, -1 where it lowers. Else 0."""
        if len(self._signals) != 1 or not self.is_binary or not self._layers:
            return 0
        return int(np.sign(self._signals.scale[0]))

    @property
    def _grid(self) -> np.ndarray:
        """The number of the signal at each position of the current shape."""
        return np.arange(math.prod(self.shape)).reshape(self.shape)

    @property
    def _width(self) -> int:
        """How many inputs the next layer has."""
        return len(self._layers[-1]) if self._layers else self._inputs.count

    @property
    def _reads_numbers(self) -> bool:
        """Whether the next layer's inputs are real numbers, and not bits."""
        return self._inputs.numeric and not self._layers

    def _set(self, signals: Signals) -> None:
        """Make these the current signals. Their work is counted, so that a file of many cheap layers cannot hang."""
        self._work += len(signals.scale) + len(signals) // _UNITS_A_STEP
        if self._work > MAX_STEPS:
            raise InputError(f"the network passes the limit of {MAX_STEPS:,} scales and shifts of single units")
        self._signals = signals

    def _start_from_bits(self, lows: Palette, highs: Palette) -> None:
        """Signal u becomes its low value where bit u of the newest layer is 0, and its high value where that is 1."""
        bits = Signals.of_inputs(len(lows.indices))
        signals, examples = bits.split(lows.indices, highs.indices)
        low = lows.values_at(examples)
        high = highs.values_at(examples)
        self._set(replace(signals, scale=high - low, offset=low))
        self._pooling = None
        self._form = _Form.BIT
        self._irrational = False

    def _add_step(self, lows: Palette, highs: Palette, cuts: Palette, strict: bool) -> None:
        """Add the units that test each signal against its cut, and go on from their bits."""
        ones = Palette.same(1, len(self._signals))
        margins = self._signals.affine(ones, cuts.negated())
        if self._pooling is None:
            self._before_step = self._signals
            self._add_layer(margins, strict)
        else:
            self._add_pooling_layers(self._pooling, margins, strict)
        self._start_from_bits(lows, highs)

    def _add_layer(self, signals: Signals, strict: bool) -> None:
        self._layers.append(signals.tests(self._width, strict=strict, numeric=self._reads_numbers))
        self._tested.append(signals)

    def _keep_pooled_bits(self, pooling: Pooling) -> None:
        """Where a window's members take the same two values, so does their maximum, and it needs no step after it."""
        values = pooling.shared_values()
        if values is not None:
            lows, highs = values
            self._add_step(lows, highs, cuts=highs, strict=False)

    def _add_pooling_layers(self, pooling: Pooling, maxima: Signals, strict: bool) -> None:
        """Test every member of a window, then take a vote among the tests."""
        members = pooling.members_of(maxima)
        if members.kernel.fan_in == 1 and not self._reads_numbers:
            # Each test is a bit, its negation or a constant, and needs no unit.
            tests = members.tests(self._width, strict=strict, numeric=False)
            votes = pooling.votes_on_bits(maxima, tests)
        else:
            self._add_layer(members, strict)
            votes = pooling.votes_on_units(maxima)
        self._before_step = votes
        self._add_layer(votes, strict=False)

    def _connect(self, patches: np.ndarray, matrix: np.ndarray, shape: tuple[int, ...], pad_value: float) -> None:
        """Weigh each patch of signals by each column of the matrix. The sums become the signals, in this shape."""
        if not self.takes_weights:
            raise InputError("its inputs are not binary: the layer before it needs a sign or step activation")
        check_units(math.prod(shape))
        padding = rationals(pad_value, "padding").item()
        signals, self._connections = self._signals.weighed(patches, matrix, padding, self._connections)
        self._set(signals)
        self._shape = shape
        self._form = _Form.SUM

    def _spread(self, values: Numbers, what: str) -> Palette:
        """Values broadcast over the current shape, one for each signal."""
        palette = Palette.of(self._fitted(values, what))
        return Palette(palette.values, np.broadcast_to(palette.indices, self.shape).ravel())

    def _exact(self, values: Numbers, what: str) -> np.ndarray:
        """`_fitted`, as fractions."""
        return rationals(self._fitted(values, what), what)

    def _fitted(self, values: Numbers, what: str) -> np.ndarray:
        """Finite values, checked to broadcast over the current shape."""
        array = finite_array(values, what)
        sizes = zip(array.shape[::-1], self.shape[::-1], strict=False)
        if array.ndim > len(self.shape) or any(size not in (1, wanted) for size, wanted in sizes):
            raise InputError(f"the {what} of shape {array.shape} does not fit outputs of shape {self.shape}")
        return array


def _directed(layer: Layer, sign: int) -> Layer:
    """The same units for a sign of +1. For -1, units that fire exactly where these do not."""
    bias = sign * layer.bias
    if sign < 0:
        bias = bias - 1  # A whole score s is < 0 exactly when -s - 1 is >= 0.
    return Layer(layer.n_inputs, layer.sources, sign * layer.weights, bias)


def _plain_if_dense(layer: KernelLayer) -> Layer:
    """A layer with one patch shares no weights, so a kernel saves it nothing."""
    if layer.numeric or len(layer.tests.kernel.patches) > 1:
        return layer
    return layer.expanded()
