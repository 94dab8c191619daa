"""ONNX and QONNX operators that depend on the input, each as nodes of our graph."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from shapcircuits.errors import InputError
from shapcircuits.network.graph.elementwise import NO_SHORTCUTS, not_few_valued
from shapcircuits.network.graph.nodes import GraphNode
from shapcircuits.network.graph.numbers import finite_array, per_channel, rationals
from shapcircuits.network.readers import operations
from shapcircuits.network.readers.models import ModelGraph
from shapcircuits.network.readers.onnx import quantizers, windows
from shapcircuits.network.readers.onnx.constants import FLOAT_TYPES, Attribute, reshaped, squeezed, unsqueezed
from shapcircuits.network.readers.onnx.tensors import ElementType
from shapcircuits.network.readers.operations import Operand
from shapcircuits.network.staircase import SIGN, THREE_VALUED_SIGN, Activation, Staircase

# The operators that are one of `FORMULAS`, each with its number of inputs. Any of those may be a signal.
_FORMULAS = {
    **{kind: (kind.lower(), 1) for kind in ("Sigmoid", "Tanh", "Relu", "Softsign", "Softplus")},
    **{kind: (kind.lower(), 1) for kind in ("Abs", "Round", "Floor", "Ceil")},
    **{kind: (kind.lower(), 2) for kind in ("Add", "Greater", "Less", "Equal", "And", "Or", "Xor", "PRelu")},
    "Sub": ("subtract", 2),
    "Mul": ("multiply", 2),
    "Div": ("divide", 2),
    "Max": ("maximum", 2),
    "Min": ("minimum", 2),
    "GreaterOrEqual": ("greater_equal", 2),
    "LessOrEqual": ("less_equal", 2),
    "Where": ("where", 3),
}
_ARITHMETIC = ("Add", "Sub", "Mul", "MatMul", "Gemm")
_NO_ACTIVATIONS = ("MatMul", "Gemm", "Conv", "TopK")
_KEEP_THE_CLASS = ("Identity", "Cast", "Reshape", "Flatten", "Squeeze", "Unsqueeze")
_TOO_SHORT_FOR_A_CLASS = (ElementType.INT8, ElementType.BOOL)
_MIXES_ROWS = "it would mix the rows of a batch; export a model that keeps the batch as its first axis"


class Operators:
    """One method for each operator: its constant inputs by position, its attributes by keyword.

    A node with an input or an attribute that its method lacks is therefore refused. Our graph has no batch axis.
    """

    def __init__(self, graph: ModelGraph, batch: int) -> None:
        self.graph = graph
        self.batch = batch
        self._kind = ""  # The operator that is being added.
        self._has_picked_class = False  # After ArgMax or TopK the signal is a class, and the graph is complete.

    @property
    def shape(self) -> tuple[int, ...]:
        """The signal's shape as the graph sees it, with the batch axis."""
        return (self.batch, *self.graph.shape)

    def apply(self, kind: str, inputs: list[GraphNode | np.ndarray | None], attributes: dict[str, Attribute]) -> None:
        """Add a node. Some of its inputs are signals, and the first of those is the graph's output so far."""
        self._kind = kind
        if self._has_picked_class:
            self._require_idle(kind, attributes)
            return
        constants = [own for own in inputs if isinstance(own, np.ndarray)]
        if kind in _ARITHMETIC and any(map(_may_wrap, constants)):
            raise InputError("it computes in short or unsigned integers, which wrap around; cast them to float first")
        if kind in _FORMULAS:
            self.formula(*inputs, **attributes)  # type: ignore[arg-type]
        elif any(isinstance(own, GraphNode) for own in inputs[1:]):
            is_alone = not isinstance(inputs[0], GraphNode)
            advice = "the signal must be its first input; export the model with the constant second"
            raise InputError(advice if is_alone else f"it joins several signals. {NO_SHORTCUTS}")
        elif kind in _METHODS:
            _METHODS[kind](self, *inputs[1:], **attributes)
        else:
            raise not_few_valued(kind)

    def formula(self, *inputs: Operand) -> None:
        function, n_inputs = _FORMULAS[self._kind]
        if len(inputs) != n_inputs:
            raise InputError(f"it must have {n_inputs} inputs; export the model with a standard opset")
        if (
            function == "divide"
            and isinstance(inputs[1], np.ndarray)
            and (inputs[1].dtype.kind != "f" or 0 in inputs[1])
        ):
            raise InputError("it divides by 0, or in integers; export the model in float32")
        self.elementwise(function, *inputs)

    def elementwise(self, function: str, *operands: Operand) -> None:
        by_row = [self._fitting(own) if isinstance(own, np.ndarray) else own for own in operands]
        operations.elementwise(self.graph, function, *by_row, name=self._kind)

    def replace(self, activation: Activation, kind: str) -> None:
        """Add what the user has declared in the place of a node."""
        if self._has_picked_class or kind in _NO_ACTIVATIONS:
            raise InputError("it is no activation, so it cannot be declared as one; leave it out of activations")
        self.graph.activate(activation, kind)

    def _require_idle(self, kind: str, attributes: dict[str, Attribute]) -> None:
        if kind not in _KEEP_THE_CLASS or attributes.get("to") in _TOO_SHORT_FOR_A_CLASS:
            raise InputError("it computes with the class that the model has chosen; export the model without it")

    def affine(self, scale: np.ndarray | float, offset: np.ndarray | float) -> None:
        scale = self._per_row(finite_array(scale, "constant"))
        offset = self._per_row(finite_array(offset, "constant"))
        self.graph.affine(scale, offset)

    def _per_row(self, values: np.ndarray) -> np.ndarray:
        """A constant without its batch axis, if it has one."""
        has_batch_axis = values.ndim == len(self.shape) and len(values) == 1
        return values[0, ...] if has_batch_axis else values

    def _fitting(self, values: np.ndarray) -> np.ndarray:
        """`_per_row`, for a constant that must be no larger than one row of the signal."""
        if values.size > math.prod(self.shape[1:]):
            raise InputError(f"its constant of shape {values.shape} does not fit a signal of shape {self.shape}")
        return self._per_row(values)

    def _exact(self, values: np.ndarray) -> np.ndarray:
        """`_fitting`, as fractions, so that arithmetic on the constant does not round."""
        return rationals(self._fitting(values), "constant")

    def _quantize(self, staircases: Sequence[Staircase], which: np.ndarray) -> None:
        self.graph.quantize(staircases, which if which.size > 1 else 0)

    def power(self, exponent: np.ndarray) -> None:
        if exponent.item() != 2:
            raise not_few_valued(self._kind)
        self.elementwise("square", self.graph.output)

    def with_alpha(self, *, alpha: float, function: str) -> None:
        self.elementwise(function, self.graph.output, alpha)

    def hard_sigmoid(self, *, alpha: float = 0.2, beta: float = 0.5) -> None:
        operations.hard_sigmoid(self.graph, alpha, beta, name=self._kind)

    def reduce(self, axes: Sequence[int] = (), *, keepdims: int = 1, noop_with_empty_axes: int = 0, how: str) -> None:
        """Up to opset 17, the axes were an attribute."""
        operations.reduce(self.graph, list(axes), how, keeps_axes=bool(keepdims))

    def global_pool(self, *, how: str) -> None:
        self.reduce(range(2, len(self.shape)), how=how)

    def clip(
        self,
        low: np.ndarray | None = None,
        high: np.ndarray | None = None,
        *,
        min: float = -math.inf,
        max: float = math.inf,
    ) -> None:
        """Up to opset 10 the bounds were attributes."""
        lowest = min if low is None else low.item()
        highest = max if high is None else high.item()
        operations.clip(self.graph, lowest, highest, name=self._kind)

    def cast(self, *, to: int, saturate: int = 1) -> None:
        if to == ElementType.BOOL:
            self.elementwise("not_equal", self.graph.output, 0)
        elif to in FLOAT_TYPES:
            self.graph.precision = np.float32 if to == ElementType.FLOAT else np.float64
        else:
            raise InputError("only a cast to float, double or bool is supported; export the model in float32")

    def bipolar(self, scale: np.ndarray) -> None:
        self.graph.activate(SIGN, self._kind)
        self.affine(scale, 0)

    def quant(self, scale: np.ndarray, zero: np.ndarray, width: np.ndarray, **attributes: Attribute) -> None:
        self._quantize(*quantizers.quant(self._fitting(scale), self._fitting(zero), width, **attributes))

    def multi_threshold(self, thresholds: np.ndarray, **attributes: Attribute) -> None:
        self._quantize(*quantizers.multi_threshold(len(self.shape) - 1, thresholds, **attributes))

    def softmax(self, *, axis: int = -1, curve: str) -> None:
        self._require_row_of_scores(axis)
        self.graph.activate(curve, self._kind)

    def arg_max(self, *, axis: int = 0, keepdims: int = 1, select_last_index: int = 0) -> None:
        """The class is the first largest score already, so the network ends before this node."""
        self._require_row_of_scores(axis)
        if select_last_index or self.shape[1] < 2:
            raise InputError("it must pick the first largest of several scores; export the model without it")
        self._has_picked_class = True

    def top_k(
        self, count: np.ndarray | None = None, *, k: int = 0, axis: int = -1, largest: int = 1, sorted: int = 1
    ) -> None:
        """Up to opset 9, k was an attribute."""
        if count is not None:
            k = count.item()
        if k != 1 or not largest:
            raise InputError("it must pick just the largest score; export the model with k=1, or without it")
        self.arg_max(axis=axis)

    def _require_row_of_scores(self, axis: int) -> None:
        if len(self.shape) != 2 or axis not in (1, -1):
            raise InputError("it must run over a row of class scores; flatten them first, and give it axis 1")

    def batch_norm(
        self, *vectors: np.ndarray, epsilon: float = 1e-5, momentum: float = 0, spatial: int = 1, training_mode: int = 0
    ) -> None:
        channels = self.shape[1:2]
        shapes = [vector.shape for vector in vectors]
        if training_mode or not spatial or shapes != [channels] * 4:
            raise InputError("a batch norm needs four vectors of one number a channel; export after model.eval()")
        axes_after_channels = len(self.shape[2:])
        gamma, beta, mean, variance = (per_channel(vector, axes_after_channels) for vector in vectors)
        self.graph.batch_norm(gamma, beta, mean, variance, epsilon)

    def gemm(
        self,
        weights: np.ndarray,
        bias: np.ndarray | int = 0,
        *,
        alpha: float = 1,
        beta: float = 1,
        transA: int = 0,
        transB: int = 0,
    ) -> None:
        """y = alpha * x @ weights + beta * bias. MatMul is this with the defaults."""
        if transA:
            raise InputError(_MIXES_ROWS)
        self.graph.dense(weights.T if transB else weights)
        offset = self._exact(np.asarray(bias)) * rationals(beta, "beta")
        self.affine(alpha, offset)

    def move(self, *constants: np.ndarray, move: Callable[..., np.ndarray], **attributes: Attribute) -> None:
        """An operator that only changes the shape. It is tried on a batch of the signal's shape."""
        stand_in = np.broadcast_to(False, self.shape)
        batch, *sizes = move(stand_in, *constants, **attributes).shape
        if batch != self.batch:
            raise InputError(_MIXES_ROWS)
        self.graph.reshape(sizes)

    def flatten(self, *, axis: int = 1) -> None:
        n_rows = math.prod(self.shape[:axis])
        self.move(np.array([n_rows, -1]), move=reshaped)

    def transpose(self, *, perm: Sequence[int] = (1,)) -> None:
        """With no `perm`, ONNX reverses the axes. That moves the batch, so the default here is one that is refused."""
        if perm[0] or min(perm) < 0:
            raise InputError(_MIXES_ROWS)
        self.graph.rearrange(lambda grid: grid.transpose([axis - 1 for axis in perm[1:]]))


def _may_wrap(constant: np.ndarray) -> bool:
    return constant.dtype.kind == "u" or constant.dtype in (np.int8, np.int16)


_METHODS: dict[str, Callable[..., None]] = {
    "Identity": lambda self: None,
    "Neg": lambda self: self.affine(-1, 0),
    "Not": lambda self: self.affine(-1, 1),
    "Sign": lambda self: self.graph.quantize([THREE_VALUED_SIGN]),
    "Pow": Operators.power,
    "LeakyRelu": partial(Operators.with_alpha, alpha=0.01, function="prelu"),
    "Elu": partial(Operators.with_alpha, alpha=1.0, function="elu"),
    "HardSigmoid": Operators.hard_sigmoid,
    "Clip": Operators.clip,
    "Cast": Operators.cast,
    "BipolarQuant": Operators.bipolar,
    "Quant": Operators.quant,
    "IntQuant": Operators.quant,
    "MultiThreshold": Operators.multi_threshold,
    "Softmax": partial(Operators.softmax, curve="softmax"),
    "LogSoftmax": partial(Operators.softmax, curve="log_softmax"),
    "ArgMax": Operators.arg_max,
    "TopK": Operators.top_k,
    "BatchNormalization": Operators.batch_norm,
    "MatMul": Operators.gemm,
    "Gemm": Operators.gemm,
    "Conv": lambda self, *constants, **attributes: windows.convolution(self.graph, *constants, **attributes),
    "Pad": lambda self, *constants, **attributes: windows.pad(self.graph, *constants, **attributes),
    "MaxPool": lambda self, **attributes: windows.pool(self.graph, is_average=False, **attributes),
    "AveragePool": lambda self, **attributes: windows.pool(self.graph, is_average=True, **attributes),
    "GlobalMaxPool": partial(Operators.global_pool, how="maximum"),
    "GlobalAveragePool": partial(Operators.global_pool, how="mean"),
    "ReduceMax": partial(Operators.reduce, how="maximum"),
    "ReduceMean": partial(Operators.reduce, how="mean"),
    "ReduceSum": partial(Operators.reduce, how="sum"),
    "Reshape": partial(Operators.move, move=reshaped),
    "Squeeze": partial(Operators.move, move=squeezed),
    "Unsqueeze": partial(Operators.move, move=unsqueezed),
    "Flatten": Operators.flatten,
    "Transpose": Operators.transpose,
}
