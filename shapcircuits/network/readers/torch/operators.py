"""ATen's operators as nodes of our graph. Each function takes its operator's own arguments, after the `TorchCall`."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from shapcircuits.errors import InputError
from shapcircuits.network.graph.elementwise import NO_SHORTCUTS, not_few_valued
from shapcircuits.network.graph.nodes import GraphNode
from shapcircuits.network.graph.numbers import per_channel, rationals
from shapcircuits.network.readers import operations
from shapcircuits.network.readers.models import ModelGraph
from shapcircuits.network.readers.operations import Operand, Sliding, on_levels
from shapcircuits.network.staircase import THREE_VALUED_SIGN

MOVES = {
    *("flip", "roll", "cat", "index", "index_select", "repeat", "pixel_shuffle", "pixel_unshuffle", "channel_shuffle"),
    *("reflection_pad1d", "reflection_pad2d", "replication_pad1d", "replication_pad2d", "upsample_nearest2d"),
}
"""The operators that only copy signals to other places. The recorder finds out where, by running them."""


class TorchCall(NamedTuple):
    """One call. The graph's output is its first signal, a tensor of `shape` that holds `n_rows` rows."""

    graph: ModelGraph
    name: str
    shape: tuple[int, ...]
    n_rows: int
    is_boolean: bool

    def apply(self, function: str, *operands: Operand) -> GraphNode:
        operations.elementwise(self.graph, function, *map(self.by_row, operands), name=self.name)
        return self.graph.output

    def by_row(self, operand: Operand) -> Operand:
        """A constant as it meets one row. PyTorch rounds a Python number to the tensor's precision."""
        if isinstance(operand, GraphNode):
            return operand
        if not isinstance(operand, np.ndarray):
            return np.array(operand, self.graph.precision)
        if operand.size and (operand == operand.flat[0]).all():
            return np.array(operand.flat[0])
        if operand.ndim < len(self.shape):
            return operand
        rows = operand if len(operand) == 1 else operand.reshape(self.n_rows, -1, *operand.shape[1:])
        if (rows != rows[0]).any():
            raise InputError("it treats the rows of a batch in different ways")
        return rows[0].reshape(rows[0].shape[-len(self.graph.shape) :])

    def require_lone_signal(self, *others: object) -> None:
        if any(isinstance(other, GraphNode) for other in others):
            raise InputError(f"its weights depend on the input, or it joins several signals. {NO_SHORTCUTS}")

    def require_batch_first(self) -> None:
        if self.shape[0] != self.n_rows or len(self.shape) < 2:
            raise InputError("its input must have one row for each row of the batch; give an example of rows")


def _formula(function: str) -> Callable[..., object]:
    return lambda call, *operands: call.apply(function, *operands)


def _add(call: TorchCall, first: Operand, second: Operand, *, alpha: float = 1, function: str = "add") -> None:
    if alpha != 1:
        second = call.apply("multiply", second, alpha) if isinstance(second, GraphNode) else second * alpha
    are_booleans = call.is_boolean and isinstance(first, GraphNode) and isinstance(second, GraphNode)
    call.apply("or" if are_booleans and function == "add" else function, first, second)


def _divide(call: TorchCall, top: Operand, bottom: Operand, *, rounding_mode: str | None = None) -> None:
    quotient = call.apply("floor_divide" if rounding_mode == "floor" else "divide", top, bottom)
    if rounding_mode == "trunc":
        call.apply("trunc", quotient)


def _power(call: TorchCall, base: Operand, exponent: Operand) -> None:
    if not isinstance(exponent, int | float) or exponent != 2:
        raise not_few_valued(call.name)
    call.apply("square", base)


def _clamp(call: TorchCall, x: GraphNode, min: Operand | None = None, max: Operand | None = None) -> None:
    low, high = (None if bound is None else call.by_row(bound) for bound in (min, max))
    operations.clip(call.graph, low, high, name=call.name)


def _hard_sigmoid(call: TorchCall, x: GraphNode) -> GraphNode:
    _clamp(call, call.apply("add", x, 3), 0, 6)
    return call.apply("divide", call.graph.output, 6)


def _elu(call: TorchCall, x: GraphNode, alpha: float = 1, scale: float = 1, input_scale: float = 1) -> None:
    if input_scale != 1:
        raise not_few_valued(call.name)
    call.apply("multiply", call.apply("elu", x, alpha), scale)


def _softplus(call: TorchCall, x: GraphNode, beta: float = 1, threshold: float = 20) -> None:
    scaled = call.apply("multiply", x, beta)
    soft = call.apply("where", call.apply("greater", scaled, threshold), scaled, call.apply("softplus", scaled))
    call.apply("divide", soft, beta)


def _heaviside(call: TorchCall, x: GraphNode, at_zero: Operand) -> None:
    call.apply("where", call.apply("equal", x, 0), at_zero, call.apply("greater", x, 0))


def _fake_quantize(call: TorchCall, x: GraphNode, scale: Operand, zero: Operand, lowest: int, highest: int) -> None:
    """PyTorch's own quantizer, which multiplies by the inverse of its scale."""
    call.require_lone_signal(scale, zero)
    level = call.apply("round", call.apply("multiply", x, 1 / np.asarray(scale, np.float32)))
    _clamp(call, level, lowest - np.asarray(zero), highest - np.asarray(zero))
    call.apply("multiply", call.graph.output, scale)


def _observed_quantize(
    call: TorchCall, x: GraphNode, scale: Operand, zero: Operand, is_on: np.ndarray, lowest: int, highest: int
) -> None:
    if is_on.all():
        _fake_quantize(call, x, scale, zero, lowest, highest)


def _quantize_by_channel(
    call: TorchCall, x: GraphNode, scale: np.ndarray, zero: np.ndarray, axis: int, lowest: int, highest: int
) -> None:
    call.require_lone_signal(scale, zero)
    later_axes = (1,) * (len(call.shape) - 1 - axis)
    _fake_quantize(call, x, scale.reshape(-1, *later_axes), zero.reshape(-1, *later_axes), lowest, highest)


def _learnt_quantize(
    call: TorchCall, x: GraphNode, scale: np.ndarray, zero: np.ndarray, lowest: int, highest: int, *_: float
) -> None:
    _fake_quantize(call, x, scale, np.clip(np.rint(zero), lowest, highest), lowest, highest)


def _fused_quantize(
    call: TorchCall,
    x: GraphNode,
    is_observing: np.ndarray,
    is_on: np.ndarray,
    least_seen: np.ndarray,
    most_seen: np.ndarray,
    scale: np.ndarray,
    zero: np.ndarray,
    averaging: float,
    lowest: int,
    highest: int,
    axis: int,
    *_: bool,
) -> None:
    """An observer and a quantizer in one. A module whose observers are on is refused before it runs."""
    if is_on.all():
        _quantize_by_channel(call, x, scale, zero, max(axis, 0), lowest, highest)


def _put(call: TorchCall, x: Operand, indices: Sequence[Operand], values: Operand, accumulate: bool = False) -> None:
    """`x[mask] = value`."""
    (mask,) = indices
    if accumulate or isinstance(values, GraphNode) or np.size(values) > 1 or not isinstance(mask, GraphNode):
        raise InputError("only one number can be assigned, and only through a mask of the signals; use torch.where")
    call.apply("where", mask, values, x)


def _cast(call: TorchCall, x: GraphNode, *, dtype: torch.dtype | None = None, **_: object) -> None:
    if dtype == torch.bool:
        call.apply("not_equal", x, 0)
    elif dtype in (torch.float32, torch.float64):
        call.graph.precision = np.float32 if dtype == torch.float32 else np.float64
    elif dtype is not None and not dtype.is_floating_point and not call.is_boolean:
        call.apply("trunc", x)


def _not(call: TorchCall, x: GraphNode) -> None:
    call.apply("equal", x, 0)


def _on_booleans(function: str) -> Callable[..., None]:
    def add_nodes(call: TorchCall, *operands: Operand) -> None:
        if not call.is_boolean:
            raise not_few_valued(call.name)
        call.apply(function, *operands, *[0] * (2 - len(operands)))

    return add_nodes


def _product(call: TorchCall, x: Operand, weights: Operand) -> None:
    call.require_lone_signal(weights)
    matrix = np.asarray(weights)
    call.graph.dense(on_levels(matrix.reshape(len(matrix), -1)))


def _product_and_bias(
    call: TorchCall, bias: Operand, x: Operand, weights: Operand, *, beta: float = 1, alpha: float = 1
) -> None:
    call.require_lone_signal(bias)
    _product(call, x, weights)
    call.graph.affine(alpha, rationals(call.by_row(bias), "bias") * rationals(beta))


def _convolution(
    call: TorchCall,
    x: GraphNode,
    weights: np.ndarray,
    bias: np.ndarray | None,
    strides: Sequence[int],
    padding: Sequence[int],
    dilations: Sequence[int],
    transposed: bool,
    output_padding: Sequence[int],
    groups: int,
    *_: bool,
) -> None:
    call.require_lone_signal(weights, bias)
    call.require_batch_first()
    if transposed:
        raise InputError("a transposed convolution is not supported")
    sliding = _sliding(weights.ndim - 2, weights.shape[2:], strides, padding, dilations)
    operations.convolution(call.graph, on_levels(weights.T).T, 0 if bias is None else bias, sliding, groups)


def _sliding(axes: int, *options: Sequence[int]) -> Sliding:
    """The size, strides, padding and dilations, each of which may be one number for all axes."""
    size, strides, padding, dilations = (list(option) * (axes // len(option)) for option in options)
    return Sliding(size, strides, dilations, [(width, width) for width in padding])


def _max_pool(
    call: TorchCall,
    x: GraphNode,
    size: Sequence[int],
    strides: Sequence[int] = (),
    padding: Sequence[int] = (0,),
    dilations: Sequence[int] = (1,),
    ceil_mode: bool = False,
    *,
    axes: int,
) -> None:
    call.require_batch_first()
    sliding = _sliding(axes, size, strides or size, padding, dilations)
    operations.pool(call.graph, sliding, is_average=False, ceil_mode=ceil_mode)


def _average_pool(
    call: TorchCall,
    x: GraphNode,
    size: Sequence[int],
    strides: Sequence[int] = (),
    padding: Sequence[int] = (0,),
    ceil_mode: bool = False,
    counts_pads: bool = True,
    divisor: int | None = None,
) -> None:
    call.require_batch_first()
    sliding = _sliding(2, size, strides or size, padding, (1,))
    if divisor is not None and (ceil_mode or not counts_pads):
        raise InputError("divisor_override is not supported with ceil_mode, or without count_include_pad")
    operations.pool(call.graph, sliding, is_average=True, ceil_mode=ceil_mode, counts_pads=counts_pads)
    if divisor is not None:
        call.graph.affine(math.prod(sliding.size) / rationals(divisor))


def _adaptive_pool(call: TorchCall, x: GraphNode, counts: Sequence[int], *, is_average: bool) -> None:
    call.require_batch_first()
    size, rests = np.divmod(call.shape[-2:], counts)
    if rests.any():
        raise InputError("an adaptive pooling is read only where its output's sizes divide those of its input")
    sliding = _sliding(2, size.tolist(), size.tolist(), (0,), (1,))
    operations.pool(call.graph, sliding, is_average=is_average, ceil_mode=False)


def _reduce(
    call: TorchCall, x: GraphNode, axes: Sequence[int] | int | None = None, keepdim: bool = False, *, how: str
) -> None:
    call.require_batch_first()
    operations.reduce(call.graph, [axes] if isinstance(axes, int) else axes or (), how, keeps_axes=keepdim)


def _pad(call: TorchCall, x: GraphNode, widths: Sequence[int], value: float = 0) -> None:
    """PyTorch lists the widths from the last axis to the first."""
    pairs = list(zip(widths[::2], widths[1::2], strict=True))
    pairs += [(0, 0)] * (len(call.shape) - len(pairs))
    call.require_batch_first()
    if any(pairs.pop()):
        raise InputError("it pads the batch")
    call.graph.pad_axes(pairs[::-1], float(call.graph.precision(value)))


def _batch_norm(
    call: TorchCall,
    x: GraphNode,
    gamma: np.ndarray | None,
    beta: np.ndarray | None,
    mean: np.ndarray | None,
    variance: np.ndarray | None,
    is_training: bool,
    momentum: float,
    epsilon: float,
) -> None:
    call.require_lone_signal(gamma, beta, mean, variance)
    call.require_batch_first()
    if is_training or mean is None or variance is None:
        raise InputError(
            "it normalizes by each batch, so a row's output depends on the other rows; track running stats"
        )
    vectors = [np.ones(1) if gamma is None else gamma, np.zeros(1) if beta is None else beta, mean, variance]
    gamma, beta, mean, variance = (per_channel(vector, len(call.shape) - 2) for vector in vectors)
    call.graph.batch_norm(gamma, beta, mean, variance, epsilon)


def _softmax(call: TorchCall, x: GraphNode, axis: int, half_to_float: bool, *, curve: str) -> None:
    call.require_batch_first()
    if axis % len(call.shape) == 0 or call.shape[axis] < math.prod(call.graph.shape):
        raise InputError("it must run over a row of class scores; flatten them first, and give it dim=1")
    shape = call.graph.shape
    call.graph.reshape((-1,))
    call.graph.activate(curve, call.name)
    call.graph.reshape(shape)


def _picks_the_class(call: TorchCall, *_: object) -> None:
    raise InputError("it picks the class itself; give a module that returns the scores")


OPERATORS: dict[str, Callable[..., object]] = {
    **{name: _formula(name) for name in ("abs", "round", "floor", "ceil", "trunc", "relu", "tanh", "sigmoid")},
    **{name: _formula(name) for name in ("maximum", "minimum", "where")},
    "mul": _formula("multiply"),
    "gt": _formula("greater"),
    "ge": _formula("greater_equal"),
    "lt": _formula("less"),
    "le": _formula("less_equal"),
    "eq": _formula("equal"),
    "ne": _formula("not_equal"),
    "prelu_kernel": _formula("prelu"),
    "logical_and": _formula("and"),
    "logical_or": _formula("or"),
    "logical_xor": _formula("xor"),
    "logical_not": _not,
    "bitwise_and": _on_booleans("and"),
    "bitwise_or": _on_booleans("or"),
    "bitwise_xor": _on_booleans("xor"),
    "bitwise_not": _on_booleans("equal"),
    "add": _add,
    "sub": partial(_add, function="subtract"),
    "rsub": lambda call, first, second, alpha=1: _add(call, second, first, alpha=alpha, function="subtract"),
    "neg": lambda call, x: call.graph.affine(-1),
    "div": _divide,
    "floor_divide": _formula("floor_divide"),
    "pow": _power,
    "sign": lambda call, x: call.graph.quantize([THREE_VALUED_SIGN]),
    "sgn": lambda call, x: call.graph.quantize([THREE_VALUED_SIGN]),
    "heaviside": _heaviside,
    "clamp": _clamp,
    "clamp_min": _clamp,
    "clamp_max": lambda call, x, high: _clamp(call, x, max=high),
    "hardtanh": lambda call, x, low=-1, high=1: _clamp(call, x, low, high),
    "hardsigmoid": _hard_sigmoid,
    "hardswish": lambda call, x: call.apply("multiply", x, _hard_sigmoid(call, x)),
    "leaky_relu": lambda call, x, slope=0.01: call.apply("prelu", x, slope),
    "threshold": lambda call, x, cut, value: call.apply("where", call.apply("greater", x, cut), x, value),
    "elu": _elu,
    "softplus": _softplus,
    "masked_fill": lambda call, x, mask, value: call.apply("where", mask, value, x),
    "index_put": _put,
    "fake_quantize_per_tensor_affine_cachemask": _fake_quantize,
    "fake_quantize_per_tensor_affine_cachemask_tensor_qparams": _observed_quantize,
    "fake_quantize_per_channel_affine_cachemask": _quantize_by_channel,
    "fake_quantize_learnable_per_tensor_affine": _learnt_quantize,
    "fused_moving_avg_obs_fq_helper": _fused_quantize,
    "to_copy": _cast,
    "clone": lambda call, x, **_: None,
    "copy": _cast,
    "mm": _product,
    "mv": _product,
    "addmm": _product_and_bias,
    "convolution": _convolution,
    "max_pool1d": partial(_max_pool, axes=1),
    "max_pool2d": partial(_max_pool, axes=2),
    "max_pool2d_with_indices": partial(_max_pool, axes=2),
    "avg_pool2d": _average_pool,
    "adaptive_avg_pool2d": partial(_adaptive_pool, is_average=True),
    "adaptive_max_pool2d": partial(_adaptive_pool, is_average=False),
    "mean": partial(_reduce, how="mean"),
    "sum": partial(_reduce, how="sum"),
    "amax": partial(_reduce, how="maximum"),
    "max": partial(_reduce, how="maximum"),
    "constant_pad_nd": _pad,
    "native_batch_norm": _batch_norm,
    "cudnn_batch_norm": _batch_norm,
    "softmax": partial(_softmax, curve="softmax"),
    "log_softmax": partial(_softmax, curve="log_softmax"),
    "argmax": _picks_the_class,
}
"""By the operator's name without underscores at its ends, so that one line serves its in-place form too."""
