"""An ONNX graph's nodes, without the detours that only serve training."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

from shapcircuits.errors import InputError, quoted

if TYPE_CHECKING:
    from onnx import AttributeProto, GraphProto

Attribute: TypeAlias = Any
"""The value of a node's attribute, unchecked: a number, a text, an array or a list, as the file has it."""

STANDARD_DOMAINS = ("", "ai.onnx")
_SIGNS_OF_TERMS = {"Add": (1, 1), "Sub": (1, -1), "Neg": (-1,), "Identity": (1,)}
_KEEP_SHAPE = ("Clip", "Tanh", "Identity")
_ELEMENTWISE = (
    *_KEEP_SHAPE,
    *("Sign", "Sigmoid", "Add", "Sub", "Mul", "Div", "Neg", "Cast", "Where", "Not"),
    *("Greater", "GreaterOrEqual", "Less", "LessOrEqual"),
)
_MOST_OPERANDS = 3  # Of those operators, Where and Clip have so many.
_MOST_STEPS = 16  # A straight-through sign takes a handful of nodes.
_DEPTHS = (2, 3, 4)  # How many levels of nested sums are opened, in turn.


class OnnxNode(NamedTuple):
    """`kind` is the operator. Inputs and outputs are names of tensors; an empty one is left out."""

    name: str
    kind: str
    domain: str
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    attributes: Sequence[AttributeProto]


def needed_nodes(graph: GraphProto, given: Collection[str]) -> list[OnnxNode]:
    """The nodes that the graph's output depends on, in their stored order. `given` names the tensors before them.

    A sum such as x + (Sign(x) - x), which passes the gradient straight through, becomes the Sign(x) that it equals.
    """
    nodes = _simplified_nodes(graph, given)
    wanted = {graph.output[0].name}
    needed = []
    for node in reversed(nodes):
        if wanted.intersection(node.outputs):
            wanted.update(filter(None, node.inputs))
            needed.append(node)
    return needed[::-1]


def _simplified_nodes(graph: GraphProto, given: Collection[str]) -> list[OnnxNode]:
    """All nodes, with an Identity in the place of each sum that comes to one of its terms."""
    makers: dict[str, OnnxNode] = {}  # For each tensor so far, the node that makes it.
    nodes = []
    for number, stored in enumerate(graph.node, 1):
        node = OnnxNode(
            name=stored.name or f"{stored.op_type} #{number}",
            kind=stored.op_type,
            domain=stored.domain,
            inputs=tuple(stored.input),
            outputs=tuple(stored.output),
            attributes=stored.attribute,
        )
        kept = _kept_term(node, makers)
        if kept:
            node = node._replace(kind="Identity", inputs=(kept,))
        for output in filter(None, node.outputs):
            if output in makers or output in given:
                raise InputError(f"the tensor {quoted([output])} is defined twice", place=f"node {quoted([node.name])}")
            makers[output] = node
        nodes.append(node)
    return nodes


def _kept_term(node: OnnxNode, makers: dict[str, OnnxNode]) -> str | None:
    """The one tensor that a sum comes to, if its other terms cancel."""
    if node.kind not in ("Add", "Sub") or not _is_sum(node):
        return None
    # Terms are opened one more level at a time, since the sign itself may hold a sum, as 2 * step - 1 does.
    for depth in _DEPTHS:
        factors: Counter[str] = Counter()
        for term, factor in _terms(node, makers, depth):
            factors[term] += factor
        kept = [term for term, factor in factors.items() if factor]
        cancelled = [term for term, factor in factors.items() if not factor]
        if len(kept) == 1 and factors[kept[0]] == 1 and cancelled:
            # A term that cancels could still broadcast the sum to a larger shape, unless it is as small as the rest.
            sources = _elementwise_sources(kept[0], makers)
            keeps_shape = all(_origin(term, makers, _KEEP_SHAPE) in sources for term in cancelled)
            return kept[0] if keeps_shape else None
    return None


def _is_sum(node: OnnxNode) -> bool:
    """Whether the node is a plain signed sum of its inputs."""
    if node.kind not in _SIGNS_OF_TERMS or node.domain not in STANDARD_DOMAINS or node.attributes:
        return False
    return len(node.inputs) == len(_SIGNS_OF_TERMS[node.kind])


def _terms(node: OnnxNode, makers: dict[str, OnnxNode], depth: int) -> Iterator[tuple[str, int]]:
    """The tensors that a sum adds up, each with its sign. Sums among them are opened, to `depth` levels in all."""
    for name, sign in zip(node.inputs, _SIGNS_OF_TERMS[node.kind], strict=True):
        name = _origin(name, makers, ("Identity",))
        maker = makers.get(name)
        if depth > 1 and maker is not None and _is_sum(maker) and _shares_a_source(maker, makers):
            for term, inner_sign in _terms(maker, makers, depth - 1):
                yield term, sign * inner_sign
        else:
            yield name, sign


def _shares_a_source(node: OnnxNode, makers: dict[str, OnnxNode]) -> bool:
    """Whether all terms of a sum come from one tensor. A sum that adds a bias is a term itself, and stays whole."""
    sources = [_elementwise_sources(name, makers) for name in node.inputs]
    return bool(set.intersection(*sources))


def _origin(name: str, makers: dict[str, OnnxNode], kinds: Collection[str]) -> str:
    """The tensor that this one is made from by nodes of these kinds alone."""
    for _ in range(_MOST_STEPS):
        maker = makers.get(name)
        if maker is None or maker.kind not in kinds or maker.domain not in STANDARD_DOMAINS or not maker.inputs:
            break
        name = maker.inputs[0]
    return name


def _elementwise_sources(name: str, makers: dict[str, OnnxNode]) -> set[str]:
    """This tensor, and the nearest of those that it is made from item by item."""
    found = [name]
    for position in range(2 * _MOST_STEPS):
        if position == len(found):
            break
        maker = makers.get(found[position])
        if maker is not None and maker.kind in _ELEMENTWISE:
            found += [source for source in maker.inputs[:_MOST_OPERANDS] if source not in found]
    return set(found)
