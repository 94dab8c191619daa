"""Real-valued layers, as frameworks describe them, folded exactly into integer threshold layers."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np

from shapcircuits.errors import InputError
from shapcircuits.network.layer import Layer, check_connections

Pair = Sequence[int]
NO_PADDING = ((0, 0), (0, 0))
_ROOT_BITS = 100
_SCALE_BITS = 36


@dataclass(frozen=True)
class _Sums:
    """Signal u is `scale[u] * (integer weights . bits) + offset[u]`, in rationals."""

    sources: np.ndarray
    weights: np.ndarray
    scale: np.ndarray
    offset: np.ndarray

    def __getitem__(self, index: np.ndarray) -> _Sums:
        return _Sums(self.sources[index], self.weights[index], self.scale[index], self.offset[index])

    def affine(self, scale: np.ndarray, offset: np.ndarray) -> _Sums:
        return replace(self, scale=self.scale * scale, offset=self.offset * scale + offset)


class LayerStack:
    """A network under construction: call its layers in order, then pass it to `Network.from_stack`.

    `shape` is one input's, with channels last; `values` are the numbers that a 0 bit and a 1 bit stand for. Every
    float counts as the rational that it is, so ties fall as they do in exact arithmetic.
    """

    def __init__(self, shape: Sequence[int], values: tuple[float, float] = (-1, 1)) -> None:
        if not len(shape) or min(shape) < 1:
            raise InputError(f"the input shape {tuple(shape)} is empty")
        check_connections(math.prod(shape))
        self.input_shape = tuple(int(size) for size in shape)
        self._layers: list[Layer] = []
        self._irrational = False
        self._start_from_bits(self.input_shape, *values)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the newest layer's output."""
        return self._grid.shape

    @property
    def is_binary(self) -> bool:
        """Whether each current signal takes just two values, as weights need."""
        return self._binary

    def rearrange(self, move: Callable[[np.ndarray], np.ndarray]) -> LayerStack:
        """Reshape or transpose: `move` gets an array of the current shape and returns its items, rearranged."""
        self._grid = move(self._grid)
        return self

    def flatten(self) -> LayerStack:
        return self.rearrange(np.ravel)

    def affine(self, scale: Any = 1, offset: Any = 0) -> LayerStack:
        """y = scale * x + offset, broadcast over the current shape."""
        self._signals = self._signals.affine(self._spread(scale, "scale"), self._spread(offset, "offset"))
        return self

    def batch_norm(self, gamma: Any, beta: Any, mean: Any, variance: Any, epsilon: float) -> LayerStack:
        """y = gamma * (x - mean) / sqrt(variance + epsilon) + beta, broadcast over the current shape."""
        square = _rationals(variance, "variance") + _rationals(epsilon, "epsilon")
        if np.any(square <= 0):
            raise InputError("a variance plus epsilon is not positive")
        self._irrational = True
        self.affine(1, -_rationals(mean, "mean")).affine(np.frompyfunc(_inverse_root, 1, 1)(square))
        return self.affine(gamma, beta)

    def dense(self, weights: Any, bias: Any = 0) -> LayerStack:
        """y = x @ weights + bias, with weights of shape (inputs, outputs)."""
        matrix = _array(weights, "weights")
        if matrix.ndim != 2 or self.shape != matrix.shape[:1] or not matrix.size:
            raise InputError(f"weights of shape {matrix.shape} do not fit an input of shape {self.shape}")
        check_connections(matrix.size)
        self._connect(self._grid[None, :], matrix, (matrix.shape[1],), 0)
        return self.affine(1, bias)

    def conv2d(
        self,
        kernel: Any,
        bias: Any = 0,
        *,
        strides: Pair = (1, 1),
        padding: str | Sequence[Pair] = "valid",
        dilation: Pair = (1, 1),
        pad_value: float = 0,
    ) -> LayerStack:
        """A kernel of shape (height, width, in, out). Padding is "valid", "same" or ((top, bottom), (left, right))."""
        kernel = _array(kernel, "kernel")
        if kernel.ndim != 4 or self.shape[2:] != kernel.shape[2:3] or not kernel.size:
            raise InputError(f"a kernel of shape {kernel.shape} does not fit an input of shape {self.shape}")
        windows = _windows(self._grid, kernel.shape[:2], strides, padding, dilation, kernel.shape[3])
        height, width = windows.shape[:2]
        patches = windows.transpose(0, 1, 3, 4, 2).reshape(height * width, -1)
        self._connect(patches, kernel.reshape(-1, kernel.shape[3]), (height, width, kernel.shape[3]), pad_value)
        return self.affine(1, bias)

    def max_pool(
        self, size: Pair, *, strides: Pair | None = None, padding: str | Sequence[Pair] = "valid"
    ) -> LayerStack:
        """The largest value in each window, channel by channel, before or after the activation."""
        if len(self.shape) != 3:
            raise InputError(f"pooling needs an input of shape (height, width, channels), not {self.shape}")
        if self._pooled is not None:
            raise InputError("two poolings with no activation between them are not supported")
        windows = _windows(self._grid, size, size if strides is None else strides, padding, (1, 1), 1)
        shape, members = windows.shape[:3], windows.reshape(-1, size[0] * size[1])
        if (members.max(axis=1) < 0).any():
            raise InputError("a pooling window lies wholly in the padding")
        members = np.where(members < 0, members.max(axis=1, keepdims=True), members)
        signals, was_binary = self._signals, self._binary
        self._pooled, self._binary = (signals, members), False
        self._signals, self._grid = _identity(len(members), 1, 0), np.arange(len(members)).reshape(shape)
        low = np.minimum(signals.offset, signals.offset + signals.scale)[members]
        high = np.maximum(signals.offset, signals.offset + signals.scale)[members]
        if was_binary and (low == low[:, :1]).all() and (high == high[:, :1]).all():
            self.affine(1, -high[:, 0].reshape(shape)).threshold(low[:, 0].reshape(shape), high[:, 0].reshape(shape))
        return self

    def threshold(self, low: Any = -1, high: Any = 1, *, strict: bool = False) -> LayerStack:
        """y = `high` where x >= 0 (x > 0 if `strict`), else `low`. The defaults give the sign, with sign(0) = +1."""
        shape, signals = self.shape, self._signals[self._grid.ravel()]
        if self._pooled is not None:
            self._threshold_pool(signals, strict)
        elif self._binary:
            return self._revalue_bits(low, high, strict)
        else:
            self._layers.append(self._tests(signals, strict))
        self._start_from_bits(shape, low, high)
        return self

    def layers(self, *, strict: bool = False) -> tuple[Layer, ...]:
        """All layers, with the current signals as the output: one tested against 0, or several for the argmax."""
        if self._pooled is not None:
            raise InputError("the network ends in a pooling layer; a dense output layer is needed")
        signals = self._signals[self._grid.ravel()]
        if len(signals.scale) == 1:
            return (*self._layers, self._tests(signals, strict))
        scale, offset = signals.scale, signals.offset
        if self._irrational and len(set(scale)) > 1:
            # Square roots differ by class. A class's score is kept as scale * (sum + shift), with the scale
            # cut to 36 bits (float32 has 24), so that equal classes still tie and the integers stay short.
            short = np.array([_shortened(value) for value in scale], object)
            scale, offset = short, np.where(scale != 0, offset * short / np.where(scale != 0, scale, 1), offset)
        factors, denominator = _over_one_denominator(scale)
        weights, bias = signals.weights * factors[:, None], offset * denominator
        if len(bias) > 2:
            return (*self._layers, Layer.scores(self._width, signals.sources, weights, bias))
        if (signals.sources[0] == signals.sources[1]).all():
            sources, margin = signals.sources[:1], weights[1:] - weights[:1]
        else:
            sources, margin = signals.sources.reshape(1, -1), np.concatenate([-weights[0], weights[1]])[None, :]
        difference = _Sums(sources, margin, np.array([Fraction(1)]), bias[1:] - bias[:1])
        return (*self._layers, self._tests(difference, strict=True))

    @property
    def _width(self) -> int:
        return len(self._layers[-1]) if self._layers else math.prod(self.input_shape)

    def _start_from_bits(self, shape: tuple[int, ...], low: Any, high: Any) -> None:
        self._grid = np.arange(math.prod(shape)).reshape(shape)
        self._signals = _identity(self._grid.size, 1, 0)
        self._pooled: tuple[_Sums, np.ndarray] | None = None
        self._binary, self._irrational = True, False
        self.affine(_rationals(high, "values") - _rationals(low, "values"), low)

    def _revalue_bits(self, low: Any, high: Any, strict: bool) -> LayerStack:
        """A threshold on signals of two values needs no new layer: it only changes what each bit stands for."""
        low, high, signals = self._spread(low, "values"), self._spread(high, "values"), self._signals
        off, on = (
            np.where(value > 0 if strict else value >= 0, high, low)
            for value in (signals.offset, signals.offset + signals.scale)
        )
        self._signals, self._irrational = replace(signals, scale=on - off, offset=off), False
        return self

    def _threshold_pool(self, outer: _Sums, strict: bool) -> None:
        """Test every member of a window, then ask for any of them, or for all where the scale is negative."""
        assert self._pooled is not None
        inner, members = self._pooled
        members = members[outer.sources[:, 0]]
        count, size = members.shape
        tested = inner[members.ravel()].affine(np.repeat(outer.scale, size), np.repeat(outer.offset, size))
        self._layers.append(self._tests(tested, strict))
        bias = np.where(outer.scale < 0, -size, -1).astype(object)
        self._layers.append(
            Layer.of(count * size, np.arange(count * size).reshape(count, size), np.ones((count, size), object), bias)
        )

    def _tests(self, signals: _Sums, strict: bool) -> Layer:
        direction = np.sign(signals.scale).astype(np.int64).astype(object)
        bias = signals.offset / np.where(direction != 0, np.abs(signals.scale), Fraction(1))
        whole = -(-bias // 1) - 1 if strict else bias // 1
        return Layer.thresholds(self._width, signals.sources, signals.weights * direction[:, None], whole)

    def _connect(self, patches: np.ndarray, matrix: np.ndarray, shape: tuple[int, ...], pad_value: float) -> None:
        """Each patch of signals (-1 is padding) times each column of the matrix becomes a signal."""
        if not self._binary:
            raise InputError("its inputs are not binary: the layer before it needs a sign or step activation")
        distinct, where = np.unique(matrix, return_inverse=True)
        numerators, denominator = _over_one_denominator(_rationals(distinct, "weights"))
        integers = numerators[where.reshape(matrix.shape)]
        steps, step_denominator = _over_one_denominator(np.append(self._signals.scale, 0))
        floors, floor_denominator = _over_one_denominator(np.append(self._signals.offset, _rationals(pad_value, "pad")))
        weights = (steps[patches][:, None, :] * integers.T).reshape(-1, len(matrix))
        sources = np.repeat(self._signals.sources[np.maximum(patches, 0), 0], matrix.shape[1], axis=0)
        scale = np.full(len(weights), Fraction(1, denominator * step_denominator))
        offset = (floors[patches] @ integers).ravel() * Fraction(1, denominator * floor_denominator)
        self._signals, self._binary = _Sums(sources, weights, scale, offset), False
        self._grid = np.arange(len(weights)).reshape(shape)

    def _spread(self, values: Any, what: str) -> np.ndarray:
        """Values broadcast over the current shape, one for each signal."""
        exact, spread = _rationals(values, what), np.full(len(self._signals.scale), Fraction(0))
        try:
            spread[self._grid] = np.broadcast_to(exact, self.shape)
        except ValueError as error:
            raise InputError(f"the {what} of shape {exact.shape} does not fit outputs of shape {self.shape}") from error
        return spread


def _identity(count: int, scale: int, offset: int) -> _Sums:
    scales, offsets = np.full(count, Fraction(scale)), np.full(count, Fraction(offset))
    return _Sums(np.arange(count)[:, None], np.ones((count, 1), object), scales, offsets)


def _array(values: Any, what: str) -> np.ndarray:
    """Finite real numbers, or an error that names the first one that is not."""
    try:
        array = np.asarray(values)
        finite = np.isfinite(array.astype(np.float64)) if array.dtype.kind in "biufO" else None
    except (TypeError, ValueError, OverflowError):
        finite = None
    if finite is None:
        raise InputError(f"the {what} must be a regular array of real numbers")
    if not finite.all():
        index = tuple(np.argwhere(~finite)[0].tolist())
        raise InputError(f"the {what} must be finite, but the entry at {index} is {array[index]} (NaN or infinite)")
    return array


def _rationals(values: Any, what: str) -> np.ndarray:
    array = _array(values, what)
    plain = [value.item() if isinstance(value, np.generic) else value for value in array.ravel().tolist()]
    return np.array([Fraction(value) for value in plain], object).reshape(array.shape)


def _over_one_denominator(values: np.ndarray) -> tuple[np.ndarray, int]:
    denominator = math.lcm(*{value.denominator for value in values})
    return np.array([value.numerator * (denominator // value.denominator) for value in values], object), denominator


def _inverse_root(square: Fraction) -> Fraction:
    """1 / sqrt(square) to 100 bits, with a power of two below the line unless the root is rational and exact."""
    top, bottom = math.isqrt(square.numerator), math.isqrt(square.denominator)
    if Fraction(top, bottom) ** 2 == square:
        return Fraction(bottom, top)
    shift = _ROOT_BITS + max(top.bit_length() - bottom.bit_length(), 0)
    return Fraction(math.isqrt((square.denominator << 2 * shift) // square.numerator), 1 << shift)


def _shortened(value: Fraction) -> Fraction:
    if value.numerator.bit_length() <= _SCALE_BITS:
        return value
    unit = Fraction(2) ** (value.numerator.bit_length() - value.denominator.bit_length() - _SCALE_BITS)
    return round(value / unit) * unit


def _windows(
    grid: np.ndarray, size: Pair, strides: Pair, padding: str | Sequence[Pair], dilation: Pair, copies: int
) -> np.ndarray:
    """Sliding windows of shape (rows, columns, channels, height, width), with -1 in the padding."""
    if not all(len(pair) == 2 and min(pair) >= 1 for pair in (size, strides, dilation)):
        raise InputError("sizes, strides and dilations must be pairs of positive numbers")
    spans = [(length - 1) * step + 1 for length, step in zip(size, dilation, strict=True)]
    axes = list(zip(grid.shape[:2], spans, strides, strict=True))
    if isinstance(padding, str):
        if padding not in ("valid", "same"):
            raise InputError(f"unknown padding {padding!r}")
        totals = [max((length - 1) // step * step + span - length, 0) for length, span, step in axes]
        padding = [(total // 2, total - total // 2) for total in totals] if padding == "same" else NO_PADDING
    padded = [length + sum(pads) for length, pads in zip(grid.shape[:2], padding, strict=True)]
    counts = [(length - span) // step + 1 for length, (_, span, step) in zip(padded, axes, strict=True)]
    if min(counts) < 1 or min(map(min, padding)) < 0:
        raise InputError(f"a window of {tuple(size)} does not fit an input of shape {grid.shape}")
    check_connections(max(math.prod(padded), math.prod([*counts, *size, copies])) * grid.shape[2])
    grid = np.pad(grid, [*((before, after) for before, after in padding), (0, 0)], constant_values=-1)
    windows = np.lib.stride_tricks.sliding_window_view(grid, spans, axis=(0, 1))
    return windows[:: strides[0], :: strides[1], :, :: dilation[0], :: dilation[1]]
