"""The graph of what a module computes, from the ATen calls of one forward pass.

A tensor is known by its storage, and not by its identity. So views, `.data` assignments and autograd Functions need no
rule of their own. A storage that depends on the input holds a signal, and any other a constant.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias, cast

import numpy as np
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from shapcircuits.errors import InputError, damage, quoted
from shapcircuits.network.graph.elementwise import NO_SHORTCUTS, OTHER_MODELS, not_few_valued
from shapcircuits.network.graph.nodes import GraphNode, Refusal
from shapcircuits.network.readers.models import ModelGraph
from shapcircuits.network.readers.operations import elementwise
from shapcircuits.network.readers.torch.operators import MOVES, OPERATORS, TorchCall

Operator: TypeAlias = Any
"""One overload of an ATen operator, such as `aten.add.Tensor`."""

_LEAVE_PYTORCH = ("numpy", "tolist", "__array__", "__dlpack__")
_IGNORE_VALUES = ("fill", "zero")
_RANDOM_ONLY_IN_TRAINING = ("rrelu_with_noise",)
_HALF_PRECISION = (torch.float16, torch.bfloat16)
_SHORT_INTEGERS = (torch.int8, torch.uint8, torch.int16)
_MASKS = (torch.bool, torch.uint8)
_MIXES_ROWS = "it mixes the rows of a batch, or moves them from the first axis as einsum and W @ x.T do"
_BRANCHES = "it branches on its input's values, or makes Python numbers or shapes of them, so no one graph holds"
_UNREAD_ARGUMENTS = "its arguments are not supported"


class _Written(NamedTuple):
    """The signals in a storage, and where the tensor that wrote them has them. The storage must not be used again."""

    node: GraphNode
    layout: tuple[Sequence[int], Sequence[int], int]
    dtype: torch.dtype
    storage: torch.UntypedStorage


def _layout(tensor: torch.Tensor) -> tuple[Sequence[int], Sequence[int], int]:
    return tuple(tensor.shape), tensor.stride(), int(tensor.storage_offset())


def _key(tensor: torch.Tensor) -> int | None:
    return tensor.untyped_storage()._cdata if tensor.layout == torch.strided else None


def _numbered(shape: Sequence[int]) -> torch.Tensor:
    """Each item's own number, in floats that every operator takes."""
    return torch.arange(math.prod(shape), dtype=torch.float64).reshape(tuple(shape))


class Recorder(TorchDispatchMode):
    """Adds each call on a signal to a graph. What cannot be read is a `Refusal`, which counts if the output needs it.

    `places` names the submodules that are running. `fault` is what makes the whole record useless.
    """

    def __init__(self, graph: ModelGraph, fed: torch.Tensor) -> None:
        super().__init__()
        self.graph = graph
        self.places: list[str] = []
        self.fault: InputError | None = None
        self._n_rows = len(fed)
        self._written: dict[int | None, _Written] = {}
        self._write(fed, graph.output)

    def is_signal(self, value: object) -> bool:
        return isinstance(value, torch.Tensor) and _key(value) in self._written

    def refuse(self, cause: str) -> None:
        self.fault = self.fault or InputError(f"{cause}. {OTHER_MODELS}", place=f"layer {quoted(self.places[-1:])}")

    def __torch_dispatch__(
        self, operator: Operator, types: object, args: Sequence[object] = (), kwargs: Mapping[str, object] | None = None
    ) -> object:
        options = dict(kwargs or {})
        name = operator.overloadpacket.__name__.strip("_")
        if torch.Tag.nondeterministic_seeded in operator.tags and name not in _RANDOM_ONLY_IN_TRAINING:
            self.refuse(f"it is random at inference: it calls {quoted([name])}")
        changes_values = not (operator.is_view or torch.Tag.inplace_view in operator.tags or name == "unsafe_view")
        if not changes_values or not any(map(self.is_signal, tree_leaves((args, options)))):
            result = operator(*args, **options)
            # What an empty tensor holds is never read, but must not differ from row to row.
            return result.zero_() if "empty" in name else result
        if self._gives_a_varying_shape(operator, name, args):
            self.refuse(_BRANCHES)
        node = self._node(operator, name, args, options)  # Before the call, which may overwrite its operands.
        result = operator(*args, **options)
        self._keep(node, result, name)
        return result.zero_() if "empty" in name else result

    def _gives_a_varying_shape(self, operator: Operator, name: str, args: Sequence[object]) -> bool:
        """As `nonzero` does. Python can then read the input's values off a shape, which no call shows."""
        if name == "index":
            return any(self.is_signal(index) and index.dtype in _MASKS for index in tree_leaves(args[1]))
        return torch.Tag.dynamic_output_shape in operator.tags

    def _node(
        self, operator: Operator, name: str, args: Sequence[object], options: dict[str, object]
    ) -> GraphNode | None:
        """The node for a call's first result. None if that is a constant."""
        arguments = list(args[1:2] if name == "copy" else args[1:] if name in _IGNORE_VALUES else args)
        options = {key: value for key, value in options.items() if key != "out"}
        if name == "copy":
            options = {"dtype": cast(torch.Tensor, args[0]).dtype}
        signals = list(filter(self.is_signal, tree_leaves((arguments, options))))
        if not signals or name.endswith("_like") or name.startswith("new_"):
            return None
        nodes = {id(signal): self.read(signal) for signal in signals}
        graph = self.graph
        graph.output = next((node for node in nodes.values() if isinstance(node, Refusal)), nodes[id(signals[0])])
        if isinstance(graph.output, Refusal):
            return graph.output
        with graph.until_fault(), graph.layer(self.places[-1]), damage(_UNREAD_ARGUMENTS):
            if name in MOVES:
                self._move(partial(operator, **options), arguments, signals)
            elif name in OPERATORS:
                first = signals[0]
                call = TorchCall(graph, name, tuple(first.shape), self._n_rows, is_boolean=first.dtype == torch.bool)
                given = tree_map_only(torch.Tensor, lambda own: nodes.get(id(own)) or _array(own), (arguments, options))
                OPERATORS[name](call, *given[0], **given[1])
            else:
                raise not_few_valued(name)
        return graph.output

    def _move(
        self, operator: Callable[..., torch.Tensor], arguments: list[object], signals: list[torch.Tensor]
    ) -> None:
        """An operator that only moves signals is run on their numbers."""
        others = [own for own in tree_leaves(arguments) if isinstance(own, torch.Tensor) and own is not signals[0]]
        if any(self.is_signal(own) or own.is_floating_point() for own in others):  # The rest are indices.
            raise InputError(f"it joins several tensors. {NO_SHORTCUTS}")
        numbers = _numbered(signals[0].shape)
        moved = operator(
            *tree_map_only(torch.Tensor, lambda own: numbers if own is signals[0] else own.cpu(), arguments)
        )
        self._pick(moved)

    def _keep(self, node: GraphNode | None, result: object, name: str) -> None:
        """Note what the storages of a call's results hold now."""
        if result is None:  # An assertion, which an exported module has.
            return
        first, *others = tree_leaves(result)
        if not isinstance(first, torch.Tensor):
            self.refuse(_BRANCHES)
            return
        if first.dtype in _HALF_PRECISION:
            self.refuse("it computes in half precision; call module.float()")
        n_stored = first.untyped_storage().nbytes() // first.element_size()
        if first.numel() < n_stored:
            node = self._refusal("it writes to a part of a tensor; build the whole of it in one call")
        elif (
            node is not None and not isinstance(node, Refusal) and first.numel() != self._n_rows * math.prod(node.shape)
        ):
            node = self._refusal(f"it spreads a signal over a larger shape, in {quoted([name])}")
        if node is None:
            self._written.pop(_key(first), None)
            return
        if first.dtype in _SHORT_INTEGERS and name not in MOVES and not isinstance(node, Refusal):
            limits = torch.iinfo(first.dtype)
            elementwise(self.graph, "within", node, limits.min, limits.max, name=name)
            node = self.graph.output
        self._write(first, node)
        for other in others:
            if isinstance(other, torch.Tensor) and other.numel():
                self._write(other, self._refusal(f"it uses a second result of {quoted([name])}, such as indices"))

    def _refusal(self, cause: str) -> GraphNode:
        with self.graph.until_fault():
            raise InputError(cause, place=f"layer {quoted(self.places[-1:])}")
        return self.graph.output

    def _write(self, tensor: torch.Tensor, node: GraphNode) -> None:
        self._written[_key(tensor)] = _Written(node, _layout(tensor), tensor.dtype, tensor.untyped_storage())

    def read(self, tensor: torch.Tensor) -> GraphNode:
        """The node for a tensor that is a signal, in whatever view of its storage."""
        written = self._written[_key(tensor)]
        self.graph.output = written.node
        if isinstance(written.node, Refusal) or (_layout(tensor), tensor.dtype) == (written.layout, written.dtype):
            return written.node
        with self.graph.until_fault(), self.graph.layer(self.places[-1]):
            if tensor.dtype != written.dtype:
                raise InputError("it reads the bits of its numbers as another type")
            shape, *_ = written.layout
            numbers = torch.full((written.storage.nbytes() // tensor.element_size(),), -1, dtype=torch.float64)
            numbers.as_strided(*written.layout).copy_(_numbered(shape))
            self._pick(numbers.as_strided(*_layout(tensor)))
        return self.graph.output

    def _pick(self, numbers: torch.Tensor) -> None:
        """Add the move that gives the signals with these numbers, which count through the whole batch."""
        if not numbers.ndim or not numbers.numel() or len(numbers) % self._n_rows:
            raise InputError(_MIXES_ROWS)
        n_signals = math.prod(self.graph.shape)
        rows = numbers.numpy().astype(np.intp).reshape(self._n_rows, -1) - n_signals * np.arange(self._n_rows)[:, None]
        if (rows != rows[0]).any() or rows.min() < 0 or rows.max() >= n_signals:
            raise InputError(_MIXES_ROWS)
        # A dense layer folds other axes into the batch's.
        folded = len(numbers) // self._n_rows
        shape = (folded, *numbers.shape[1:]) if folded > 1 or numbers.ndim == 1 else tuple(numbers.shape[1:])
        picked = rows[0].reshape(shape)
        self.graph.rearrange(lambda grid: grid.reshape(-1)[picked])


def _array(tensor: torch.Tensor) -> np.ndarray:
    """A copy, since the module may change the tensor later."""
    if tensor.dtype in _HALF_PRECISION:
        raise InputError("it computes in half precision; call module.float()")
    return tensor.detach().cpu().numpy().copy()


class Exits(TorchFunctionMode):
    """Sees a signal leave PyTorch, which no ATen call shows."""

    def __init__(self, recorder: Recorder) -> None:
        super().__init__()
        self._recorder = recorder

    def __torch_function__(
        self,
        function: Callable[..., object],
        types: object,
        args: Sequence[object] = (),
        kwargs: Mapping[str, object] | None = None,
    ) -> object:
        if getattr(function, "__name__", "") in _LEAVE_PYTORCH and self._recorder.is_signal(args[0]):
            self._recorder.refuse("it computes with its input's values outside PyTorch, where that cannot be followed")
        return function(*args, **(kwargs or {}))
