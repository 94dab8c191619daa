"""The part of an ONNX graph that does not depend on the input: quantized weights, shapes and scales.

Each operator is a function that takes the node's inputs by position, and its attributes by keyword.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from shapcircuits.errors import InputError, quoted
from shapcircuits.network.readers.onnx.quantizers import level_range
from shapcircuits.network.readers.onnx.tensors import ElementType

Attribute: TypeAlias = Any
"""The value of a node's attribute, unchecked: a number, a text, an array or a list, as the file has it."""

MAX_NUMBERS = 100_000_000
FLOAT_TYPES = {ElementType.FLOAT: np.float32, ElementType.DOUBLE: np.float64}
_TYPES = FLOAT_TYPES | {ElementType.INT32: np.int32, ElementType.INT64: np.int64, ElementType.BOOL: np.bool_}
_MOST_WEIGHT_BITS = 32
_ROUNDINGS: dict[str, np.ufunc] = {"ROUND": np.rint, "HALF_EVEN": np.rint, "FLOOR": np.floor, "CEIL": np.ceil}
# A Constant node has one of these attributes. A "value" is a tensor, which has a type of its own.
_CONSTANT_TYPES = {
    "value": None,
    "value_float": np.float32,
    "value_floats": np.float32,
    "value_int": np.int64,
    "value_ints": np.int64,
}


class Constants(dict[str, np.ndarray]):
    """Arrays by name. All together stay within a limit, which is checked before each is made."""

    _numbers = 0

    def reserve(self, count: int) -> None:
        self._numbers += abs(count)
        if self._numbers > MAX_NUMBERS:
            raise InputError(f"the graph's constants pass the limit of {MAX_NUMBERS:,} numbers")

    def fold(self, kind: str, names: list[str], attributes: dict[str, Attribute]) -> np.ndarray:
        """The output of a node whose inputs are all constants."""
        if kind == "Clip":  # Its lower bound alone may be left out.
            operands = [self[name] if name else None for name in names]
            clipped: Callable[..., np.ndarray] = self._clipped  # As with every operator, the call checks the node.
            return clipped(*operands, **attributes)
        arrays = [self[name] for name in names]
        if kind not in _OPERATORS:
            raise InputError(f"the operator {quoted([kind])} is not supported on constants; fold them when you export")
        self.reserve(_output_size(kind, arrays, attributes))
        with np.errstate(all="ignore"):  # The layer that uses a NaN refuses it.
            return np.asarray(_OPERATORS[kind](*arrays, **attributes))

    def _clipped(
        self,
        array: np.ndarray,
        low: np.ndarray | None = None,
        high: np.ndarray | None = None,
        *,
        min: float | None = None,
        max: float | None = None,
    ) -> np.ndarray:
        """Up to opset 10 the bounds were attributes."""
        self.reserve(array.size)
        lowest = min if low is None else low.item()
        highest = max if high is None else high.item()
        return np.clip(array, lowest, highest)


def _output_size(kind: str, arrays: list[np.ndarray], attributes: dict[str, Attribute]) -> int:
    """How many numbers to reserve for a node's output, found without making it."""
    if kind in _ELEMENTWISE:
        shapes = [array.shape for array in arrays]
        return math.prod(np.broadcast_shapes(*shapes))
    if kind == "ConstantOfShape":
        return math.prod(arrays[0].tolist())
    if kind == "Expand":
        shape = np.broadcast_shapes(arrays[0].shape, tuple(arrays[1]))
        return math.prod(shape)
    if kind == "Gather":
        n_slices = arrays[0].shape[attributes.get("axis", 0)]
        slice_size = arrays[0].size // max(n_slices, 1)
        return slice_size * arrays[1].size
    return sum(array.size for array in arrays)


def shape_of(shape: Sequence[int], *, start: int = 0, end: int | None = None) -> np.ndarray:
    return np.array(shape[start:end], np.int64)


def squeezed(array: np.ndarray, axes: Sequence[int] | None = None) -> np.ndarray:
    return np.squeeze(array, None if axes is None else tuple(axes))


def unsqueezed(array: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    return np.expand_dims(array, tuple(axes))


def _filled(shape: np.ndarray, *, value: np.ndarray | None = None) -> np.ndarray:
    return np.full(tuple(shape), np.float32(0) if value is None else value.reshape(()))


def _constant(**attributes: Attribute) -> np.ndarray:
    ((key, value),) = attributes.items()
    return np.asarray(value, _CONSTANT_TYPES[key])


def reshaped(array: np.ndarray, shape: np.ndarray, *, allowzero: int = 0) -> np.ndarray:
    """ONNX's Reshape, in which a size of 0 keeps the array's own, unless `allowzero`."""
    sizes = []
    for axis, size in enumerate(shape.tolist()):
        is_kept = not size and not allowzero
        sizes.append(array.shape[axis] if is_kept else size)
    return array.reshape(sizes)


def sliced(
    array: np.ndarray,
    starts: Sequence[int],
    ends: Sequence[int],
    axes: Sequence[int] | None = None,
    steps: Sequence[int] | None = None,
) -> np.ndarray:
    """ONNX's Slice. Up to opset 9 its arguments were attributes."""
    index = [slice(None)] * array.ndim
    axes = range(len(starts)) if axes is None else axes
    for axis, *bounds in zip(axes, starts, ends, [1] * len(starts) if steps is None else steps, strict=True):
        index[axis] = slice(*map(int, bounds))
    return array[tuple(index)]


def _mean(array: np.ndarray, axes: Sequence[int] | None = None, *, keepdims: int = 1) -> np.ndarray:
    return array.mean(None if axes is None else tuple(axes), keepdims=bool(keepdims))


def _bipolar(array: np.ndarray, scale: np.ndarray | int) -> np.ndarray:
    signs = np.select([array >= 0, array < 0], [1, -1], np.nan)  # A NaN is neither, and stays one.
    return signs.astype(array.dtype) * scale


def _quant(
    array: np.ndarray,
    scale: np.ndarray,
    zero: np.ndarray,
    width: np.ndarray,
    *,
    signed: int = 1,
    narrow: int = 0,
    rounding_mode: str = "ROUND",
) -> np.ndarray:
    """QONNX's integer quantizer. One signed bit means -1 or +1."""
    bits = width.item()
    level = array / scale + zero
    if bits not in range(1, _MOST_WEIGHT_BITS + 1) or rounding_mode.upper() not in _ROUNDINGS:
        raise InputError(
            f"only 1 to {_MOST_WEIGHT_BITS} bits and the rounding modes {quoted(_ROUNDINGS)} are supported"
        )
    if bits == 1 and signed:
        return (_bipolar(level, 1) - zero) * scale
    lowest, highest = level_range(int(bits), signed, narrow)
    rounded = _ROUNDINGS[rounding_mode.upper()]
    level = rounded(np.clip(level, lowest, highest))
    return (level - zero) * scale


def _divide(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return (top / bottom).astype(top.dtype)


def _where(condition: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.where(condition, first, second)


# A bare NumPy function would take a node's spare input for its `out`, so each is wrapped.
_ELEMENTWISE: dict[str, Callable[..., np.ndarray]] = {
    "Add": lambda first, second: first + second,
    "Sub": lambda first, second: first - second,
    "Mul": lambda first, second: first * second,
    "Div": _divide,
    "Pow": lambda base, exponent: (base**exponent).astype(base.dtype),
    "Sqrt": lambda array: np.sqrt(array),
    "Sign": lambda array: np.sign(array),
    "Neg": lambda array: -array,
    "Abs": lambda array: np.abs(array),
    "Tanh": lambda array: np.tanh(array),
    "Round": lambda array: np.rint(array),
    "Floor": lambda array: np.floor(array),
    "Ceil": lambda array: np.ceil(array),
    "Relu": lambda array: np.maximum(array, 0),
    "Min": lambda first, second: np.minimum(first, second),
    "Max": lambda first, second: np.maximum(first, second),
    "Not": lambda array: ~array.astype(bool),
    "Equal": lambda first, second: first == second,
    "Greater": lambda first, second: first > second,
    "GreaterOrEqual": lambda first, second: first >= second,
    "Less": lambda first, second: first < second,
    "LessOrEqual": lambda first, second: first <= second,
    "Where": _where,
    "BipolarQuant": _bipolar,
    "Quant": _quant,
    "IntQuant": _quant,
}
_OPERATORS: dict[str, Callable[..., np.ndarray]] = {
    **_ELEMENTWISE,
    "Constant": _constant,
    "ConstantOfShape": _filled,
    "Expand": lambda array, shape: np.broadcast_to(array, np.broadcast_shapes(array.shape, tuple(shape))),
    "Identity": lambda array: array,
    "Cast": lambda array, *, to, saturate=1: array.astype(_TYPES[to]),
    "Transpose": lambda array, *, perm=None: array.transpose(perm),
    "Reshape": reshaped,
    "Slice": sliced,
    "ReduceMean": _mean,
    "Shape": lambda array, **ends: shape_of(array.shape, **ends),
    "Squeeze": squeezed,
    "Unsqueeze": unsqueezed,
    "Concat": lambda *arrays, axis: np.concatenate(arrays, axis),
    "Gather": lambda array, indices, *, axis=0: array.take(indices, axis),
}
