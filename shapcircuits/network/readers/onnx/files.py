"""QONNX and ONNX files with one input and one output."""

from __future__ import annotations

import math
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from shapcircuits.errors import InputError, damage, import_extra, located, quoted
from shapcircuits.network.graph.nodes import GraphNode
from shapcircuits.network.readers.declarations import Declarations, ReadRequest
from shapcircuits.network.readers.models import MAX_INPUT_AXES, MAX_LAYERS, ModelGraph
from shapcircuits.network.readers.onnx.constants import Attribute, Constants, shape_of
from shapcircuits.network.readers.onnx.operators import Operators
from shapcircuits.network.readers.onnx.tensors import PLAIN_TYPES, ElementType, tensor_array
from shapcircuits.network.readers.operations import on_levels
from shapcircuits.runtime.files import read_bytes

if TYPE_CHECKING:
    from onnx import AttributeProto, ModelProto, TensorProto, ValueInfoProto

_QONNX_OPERATORS = ("BipolarQuant", "Quant", "IntQuant", "MultiThreshold")
_QONNX_DOMAINS = ("qonnx.custom_op.general", "onnx.brevitas", "finn.custom_op.general", "finn")
_STANDARD_DOMAINS = ("", "ai.onnx")
_HALF_PRECISION = (ElementType.FLOAT16, ElementType.BFLOAT16)
_MALFORMED = "its inputs or attributes are malformed or not supported; export the model with a standard opset"
_MOST_TENSOR_AXES = 32


class OnnxNode(NamedTuple):
    """`kind` is the operator. Inputs and outputs are names of tensors; an empty one is left out."""

    name: str
    kind: str
    domain: str
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    attributes: Sequence[AttributeProto]


def onnx_graph(request: ReadRequest) -> ModelGraph:
    """An .onnx file. Its tensors may be in other files of the same folder."""
    content = read_bytes(request.path)
    onnx = import_extra("onnx", "onnx")
    with damage("this is not an ONNX model, or it is cut short; copy or export it again"):
        model = onnx.ModelProto.FromString(bytes(content))
    return _OnnxWalk(onnx, model, request.path.parent, request.declared).translated()


class _OnnxWalk:
    """A walk through the nodes in their stored order. A tensor is a constant, or a signal: it depends on the input."""

    def __init__(self, onnx: ModuleType, model: ModelProto, folder: Path, declared: Declarations) -> None:
        self.onnx = onnx
        self.stored = model.graph
        self.folder = folder
        self.declared = declared
        self.redefined = {(function.domain, function.name) for function in model.functions}
        self.constants = Constants()
        self.read_initializers()

        fed = self.only_input()
        tensor_type = fed.type.tensor_type
        sizes = [size.dim_value for size in tensor_type.shape.dim]  # A size that is not fixed reads as 0.
        if not 2 <= len(sizes) <= MAX_INPUT_AXES or min(sizes[1:]) < 1:
            raise InputError("the graph's input needs a batch axis, and fixed sizes on the others; export it so")
        if tensor_type.elem_type in _HALF_PRECISION:
            raise InputError("the graph computes in half precision; export it in float32")
        if tensor_type.elem_type and tensor_type.elem_type not in PLAIN_TYPES:
            raise InputError("the graph's input does not hold plain numbers; export it in float32")
        self.graph = ModelGraph(sizes[1:], declared.inputs, single=tensor_type.elem_type == ElementType.FLOAT)
        self.operators = Operators(self.graph, batch=max(sizes[0], 1))
        self.signals: dict[str, GraphNode] = {fed.name: self.graph.output}
        self.computed: set[str] = set()  # The constants that a node has made.

    def read_initializers(self) -> None:
        for tensor in self.stored.initializer:
            with located(place=f"tensor {quoted([tensor.name])}"):
                if tensor.name in self.constants:
                    raise InputError("it is defined twice; export the model again")
                self.constants[tensor.name] = self.array(tensor)

    def only_input(self) -> ValueInfoProto:
        """The one input that is fed. A graph may list its initializers among its inputs too."""
        fed = [entry for entry in self.stored.input if entry.name not in self.constants]
        if len(fed) != 1 or len(self.stored.output) != 1:
            counts = f"{len(fed)} inputs and {len(self.stored.output)} outputs"
            raise InputError(f"the graph has {counts}; export it with one of each")
        return fed[0]

    def translated(self) -> ModelGraph:
        if len(self.stored.node) > MAX_LAYERS:
            raise InputError(f"the graph has more than the limit of {MAX_LAYERS} nodes")
        needed = self.needed_nodes()
        with self.graph.until_fault():
            for node in needed:
                with self.graph.layer(node.name, "node"), damage(_MALFORMED):
                    self.add(node)
            if self.stored.output[0].name not in self.signals:
                raise InputError(
                    "the graph's output is not the end of its chain of nodes; export it with that as output"
                )
            self.graph.output = self.signals[self.stored.output[0].name]
        return self.graph

    def needed_nodes(self) -> list[OnnxNode]:
        """The nodes that the graph's output depends on, in their stored order."""
        defined = {*self.constants, *self.signals}
        nodes = []
        for number, stored in enumerate(self.stored.node, 1):
            name = stored.name or f"{stored.op_type} #{number}"
            for output in filter(None, stored.output):
                if output in defined:
                    raise InputError(f"the tensor {quoted([output])} is defined twice", place=f"node {quoted([name])}")
                defined.add(output)
            tensors = tuple(stored.input), tuple(stored.output)
            nodes.append(OnnxNode(name, stored.op_type, stored.domain, *tensors, stored.attribute))
        wanted = {self.stored.output[0].name}
        needed = []
        for node in reversed(nodes):
            if wanted.intersection(node.outputs):
                wanted.update(filter(None, node.inputs))
                needed.append(node)
        return needed[::-1]

    def add(self, node: OnnxNode) -> None:
        """Fold a node into the constants, or add it to the graph if a signal feeds it."""
        self.check_operator(node)
        names = list(node.inputs)
        while names and not names[-1]:  # Optional inputs that were left out.
            names.pop()
        attributes = {attribute.name: self.value(attribute) for attribute in node.attributes}
        varying = [name for name in names if name and name not in self.constants]
        if not varying:
            self.constants[node.outputs[0]] = self.constants.fold(node.kind, names, attributes)
            if node.kind != "Constant":
                self.computed.add(node.outputs[0])
            return
        if not self.signals.keys() >= set(varying):
            raise InputError("it reads a tensor that no node before it gives, or a second output of one")
        self.graph.output = self.signals[varying[0]]
        if node.kind == "Shape":
            self.constants[node.outputs[0]] = shape_of(self.operators.shape, **attributes)
            return
        self.follow(node, names, attributes)
        # Of TopK, the model goes on from the indices.
        self.signals[node.outputs[1 if node.kind == "TopK" else 0]] = self.graph.output

    def follow(self, node: OnnxNode, names: list[str], attributes: dict[str, Attribute]) -> None:
        stated = self.declared.activations.find(node.name, node.kind)
        if stated is not None:
            self.operators.replace(stated, node.kind)
            if (node.kind, stated) != ("Identity", "linear"):
                self.declared.replaced.append(node.kind)
            return
        inputs = [self.signals.get(name, self.constants.get(name)) for name in names]
        if node.kind in ("MatMul", "Gemm", "Conv") and names[1] in self.computed:
            has_outputs_first = node.kind == "Conv" or attributes.get("transB")
            weights = self.constants[names[1]]
            inputs[1] = on_levels(weights.T).T if has_outputs_first else on_levels(weights)
        self.operators.apply(node.kind, inputs, attributes)

    def check_operator(self, node: OnnxNode) -> None:
        """An operator's name counts only in the domain that defines it, and only if the model does not define it."""
        operator = f"the operator {quoted([node.kind])} of domain {quoted([node.domain])}"
        if (node.domain, node.kind) in self.redefined:
            raise InputError(f"{operator} is a function of the model's own; inline it with onnx.inliner")
        domains = _QONNX_DOMAINS if node.kind in _QONNX_OPERATORS else _STANDARD_DOMAINS
        if node.domain not in domains:
            raise InputError(f"{operator} is not supported; export the model with ONNX's and QONNX's own operators")

    def value(self, attribute: AttributeProto) -> Attribute:
        value = self.onnx.helper.get_attribute_value(attribute)
        if isinstance(value, self.onnx.TensorProto):
            return self.array(value)
        return value.decode() if isinstance(value, bytes) else value

    def array(self, tensor: TensorProto) -> np.ndarray:
        if len(tensor.dims) > _MOST_TENSOR_AXES:
            raise InputError("it has too many axes; export the model again")
        self.constants.reserve(math.prod(tensor.dims))
        return tensor_array(self.onnx, tensor, self.folder)
