"""Passes that bring a model's graph to the form that `lowering` takes.

A pass is a rule that gets a node, whose operands it has seen already, and returns the node to put in its place.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction

import numpy as np

from shapcircuits.errors import InputError, quoted
from shapcircuits.network.graph.arithmetic import as_computed
from shapcircuits.network.graph.nodes import (
    Affine,
    BatchNorm,
    Curve,
    Fed,
    GraphNode,
    Quantize,
    Rearrange,
    Refusal,
    ancestry,
)
from shapcircuits.network.graph.numbers import rationals
from shapcircuits.network.staircase import Cut, Staircase

# Curves that a step at 0 cannot tell from no curve at all.
_KEEP_THE_SIGN = ("tanh", "softsign", "hard_tanh", "leaky_tanh", "clip")


def rewritten(output: GraphNode, rule: Callable[[GraphNode], GraphNode]) -> GraphNode:
    """The graph after a pass. A node for which the rule raises an `InputError` becomes a `Refusal`."""
    new: dict[GraphNode, GraphNode] = {}
    for old in ancestry(output):
        node = replace(old, operands=tuple(new[operand] for operand in old.operands))
        try:
            new[old] = rule(node) if node.operands else node
        except InputError as error:
            new[old] = Refusal(error, operands=node.operands, shape=node.shape, place=node.place, precision=np.float64)
    return new[output]


def fold(node: GraphNode) -> GraphNode:
    """Join a curve, or a staircase of several cuts, to what follows it. Together they may be a step.

    Afterwards a curve can only be the graph's output. Such a node changes places with a move, to meet what is behind.
    """
    before = node.operand
    if isinstance(before, Curve):
        return _after_curve(before, node)
    if isinstance(before, Quantize) and _may_lose_cuts(before):
        return _after_staircase(before, node)
    return node


def not_binary(name: str, place: str | None = None) -> InputError:
    """The refusal of a library's function. No declaration is offered, since each would make it another function."""
    cause = f"its activation {quoted([name])} is not binary, or is not supported"
    return InputError(f"{cause}; train the model with a plain sign or step there", place=place)


def _after_curve(curve: Curve, node: GraphNode) -> GraphNode:
    is_by_row = curve.function.endswith("softmax") and curve.shape[-1] < math.prod(curve.shape)
    match node:
        case Rearrange() if not is_by_row:
            return _swapped(curve, node)
        case Quantize():
            staircases = [_through(curve, staircase) for staircase in node.staircases]
            return replace(node, operands=curve.operands, staircases=staircases)
        case Curve() if curve.function in _KEEP_THE_SIGN and node.function in _KEEP_THE_SIGN:
            # Together they still keep the sign, but they are no last activation with a name.
            return replace(node, operands=curve.operands, function="clip")
        case Refusal():
            return node
    raise not_binary(curve.name, curve.place)


def _through(curve: Curve, staircase: Staircase) -> Staircase:
    """x -> staircase(curve(x))."""
    if curve.function in _KEEP_THE_SIGN and not any(cut.at for cut in staircase.cuts):
        return staircase
    if curve.function == "sigmoid" and all(sys.float_info.min < cut.at < 1 for cut in staircase.cuts):
        logits = tuple(cut._replace(at=Fraction(math.log(cut.at / (1 - cut.at)))) for cut in staircase.cuts)
        return Staircase(logits, staircase.values)
    if curve.function == "relu" and staircase.cuts[-1] <= Cut(Fraction(0), strict=False):
        return Staircase.constant(staircase.values[-1])
    raise not_binary(curve.name, curve.place)


def _after_staircase(before: Quantize, node: GraphNode) -> GraphNode:
    """Sign(Sign(x) + 0.1) has three values after its first node, and two after its last."""
    (staircase,) = before.staircases
    match node:
        case Rearrange():
            return _swapped(before, node)
        case Affine() if _is_uniform(node):
            scale = rationals(node.scale).item()
            offset = rationals(node.offset).item()
            return replace(before, staircases=[staircase.then(lambda value: scale * value + offset)])
        case Quantize() if _is_uniform(node):
            return replace(before, staircases=[staircase.then(node.staircases[0])])
        case Refusal():  # What could not be read might have made it a step, so it is not blamed.
            return replace(node, operands=before.operands)
    return node


def _swapped(function: GraphNode, move: Rearrange) -> GraphNode:
    """The move first, and then the function, which is the same for every signal."""
    return replace(function, operands=(replace(move, operands=function.operands),), shape=move.shape)


def _is_uniform(node: GraphNode) -> bool:
    """Whether the node does the same to every signal, so that it can join a staircase."""
    match node:
        case Affine():
            return node.scale.size == node.offset.size == 1
        case Quantize():
            return not node.which.ndim
    return isinstance(node, Rearrange)


def _may_lose_cuts(node: Quantize) -> bool:
    return _is_uniform(node) and len(node.staircases[0].cuts) > 1


def round_first_cut(node: GraphNode) -> GraphNode:
    """Cut the inputs where the library does, which rounds as it scales and shifts them. It runs after `fold`."""
    if not isinstance(node, Quantize):
        return node
    start, between = _since_last_cut(node)
    only_moves = all(isinstance(step, Rearrange) for step in between)
    is_exact = only_moves and not node.staircases[0].arithmetic and node.precision is start.precision
    return as_computed(start, between, node) if isinstance(start, Fed) and not is_exact else node


def round_later_cuts(node: GraphNode) -> GraphNode:
    """The same for a quantizer of the inputs' levels. It runs before `fold`, which joins the two exactly."""
    if not isinstance(node, Quantize):
        return node
    start, between = _since_last_cut(node)
    will_join = isinstance(start, Quantize) and _may_lose_cuts(start) and all(map(_is_uniform, [*between, node]))
    if will_join and all(
        isinstance(step, Fed | Rearrange | Affine | BatchNorm | Curve | Quantize) for step in ancestry(start)
    ):
        return as_computed(start, between, node)
    return node


def _since_last_cut(node: Quantize) -> tuple[GraphNode, list[GraphNode]]:
    """The moves, scales and shifts that lead to the node, in order, and before them the node that they start from."""
    between: list[GraphNode] = []
    start = node.operand
    while isinstance(start, Rearrange | Affine | BatchNorm):
        between.append(start)
        start = start.operand
    return start, between[::-1]
