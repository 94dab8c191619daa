"""Passes that bring a model's graph to the form that `lowering` takes: a chain, whose only functions are staircases.

A pass is a rule that gets a node, whose operands it has seen already, and returns the node to put in its place.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from shapcircuits.errors import InputError
from shapcircuits.network.graph.arithmetic import as_computed
from shapcircuits.network.graph.elementwise import Composer, linear_start, not_few_valued, stretch
from shapcircuits.network.graph.nodes import (
    Affine,
    BatchNorm,
    Elementwise,
    Fed,
    GraphNode,
    MaxPool,
    Pad,
    Quantize,
    Rearrange,
    Refusal,
    Scores,
    WeightedSum,
    ancestry,
)
from shapcircuits.network.readout import ACTIVATIONS

Rule = Callable[[GraphNode], GraphNode]


def simplified(output: Scores, *, rounds_inputs: bool) -> GraphNode:
    """The graph after all passes. With `rounds_inputs`, what it is fed is cut where the library's floats cut it."""
    folding = partial(fold, Composer(rounds_inputs=rounds_inputs))
    # Folding joins quantizers, which are rounded before that. It also makes new ones, which are rounded after.
    rules: list[Rule] = [round_cuts, folding, round_cuts] if rounds_inputs else [folding]
    node: GraphNode = output
    for rule in rules:
        node = rewritten(node, rule)
    return node


def rewritten(output: GraphNode, rule: Rule) -> GraphNode:
    """The graph after a pass. A node for which the rule raises an `InputError` becomes a `Refusal`."""
    new: dict[GraphNode, GraphNode] = {}
    for old in ancestry(output):
        node = replace(old, operands=tuple(new[operand] for operand in old.operands))
        try:
            new[old] = rule(node) if node.operands else node
        except InputError as error:
            refusal = Refusal(
                error, operands=node.operands, shape=node.shape, place=node.place, precision=node.precision
            )
            new[old] = _without_functions(refusal)
    return new[output]


def fold(composer: Composer, node: GraphNode) -> GraphNode:
    """Make one staircase of the elementwise nodes before a sum, a pooling or the end."""
    match node:
        case Elementwise() if len(node.operands) > 1:
            return composer.joined(node)
        case WeightedSum() | Pad():
            return replace(node, operands=(_as_steps(composer, node.operand),))
        case MaxPool():
            steps = composer.as_steps(node.operand)
            if steps is not None:
                return replace(node, operands=(steps,))
            bend = composer.bend(node.operand)  # The step after the pooling may still make it few-valued.
            return replace(node, operands=bend.operands, before=bend)
        case Scores():
            return _fold_end(composer, node)
        case Refusal():
            return _without_functions(node)
    return node


def _as_steps(composer: Composer, node: GraphNode) -> GraphNode:
    steps = composer.as_steps(node)
    if steps is None:
        bend = composer.bend(node)
        raise not_few_valued(bend.name, bend.place)
    return steps


def _fold_end(composer: Composer, end: Scores) -> Scores:
    """After one of `ACTIVATIONS` the class can be told from the scores before it, so that needs no steps."""
    moves = []
    last = end.operand
    while isinstance(last, Rearrange):
        moves.append(last)
        last = last.operand
    if not isinstance(last, Elementwise) or last.function not in ACTIVATIONS:
        return replace(end, operands=(_as_steps(composer, end.operand),))
    if (
        last.function.endswith("softmax")
        and moves
        and not last.shape[-1] == math.prod(last.shape) == math.prod(end.shape)
    ):
        raise not_few_valued(last.name, last.place)
    scores = _as_steps(composer, last.operand)
    for move in reversed(moves):
        scores = replace(move, operands=(scores,))
    return replace(end, operands=(scores,), curve=last.function, place=last.place)


def _without_functions(refusal: Refusal) -> Refusal:
    """What could not be read might have made a step of the functions before it, so they are not blamed."""
    return replace(refusal, operands=(linear_start(refusal.operands[0]),))


def round_cuts(node: GraphNode) -> GraphNode:
    """Cut the inputs where the library does, which rounds as it scales and shifts them."""
    if not isinstance(node, Quantize) or not isinstance(stretch(node)[0], Fed):
        return node
    between: list[GraphNode] = []
    start = node.operand
    while isinstance(start, Rearrange | Affine | BatchNorm):
        between.append(start)
        start = start.operand
    only_moves = all(isinstance(step, Rearrange) for step in between)
    is_exact = only_moves and not node.staircases[0].arithmetic and node.precision is start.precision
    return node if is_exact else as_computed(start, between[::-1], node)
