"""The nodes that stand between two sums, composed into one exact function for each signal.

Nothing here matches a spelling. Whatever the nodes are, if their function takes few values, its steps make a unit.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import partial
from typing import NamedTuple

import numpy as np

from shapcircuits.errors import InputError, located, quoted
from shapcircuits.network.graph.arithmetic import RoundedOperation, operations
from shapcircuits.network.graph.curves import RoundingCurve
from shapcircuits.network.graph.expressions import Piece, curved
from shapcircuits.network.graph.formulas import FORMULAS
from shapcircuits.network.graph.nodes import Affine, BatchNorm, Bend, Elementwise, Fed, GraphNode, Quantize, Rearrange
from shapcircuits.network.graph.numbers import Palette, grouped_by
from shapcircuits.network.graph.piecewise import IDENTITY, Piecewise, combined
from shapcircuits.network.unit_values import MAX_STEPS

MAX_PIECES = 2_000_000
_PIECES_A_FORMULA = 10  # Finding a function takes about as long as ten more pieces of it do.
OTHER_MODELS = "To explain any other model, pass it as a function: sc.estimate(function, rows, background=table)"
FEW_VALUES = f"Only units of up to {MAX_STEPS + 1} values can be read: train the model with a sign or a quantizer there"
NO_SHORTCUTS = (
    f"A network with shortcuts or branches has units that are not few-valued, and is not read. {OTHER_MODELS}"
)

Nonlinear = Quantize | Elementwise | Bend


def not_few_valued(name: str, place: str | None = None) -> InputError:
    """The refusal of a library's function. No declaration is offered, since each would make it another function."""
    cause = f"its activation {quoted([name])} is not binary or few-valued, or is not supported"
    return InputError(f"{cause}. {FEW_VALUES}. {OTHER_MODELS}", place=place)


def stretch(node: GraphNode) -> list[GraphNode]:
    """The elementwise nodes and moves that end in this one, in order, and before them the node that they start from."""
    nodes = [node]
    while isinstance(nodes[-1], Nonlinear | Affine | BatchNorm | Rearrange):
        nodes.append(nodes[-1].operands[0])
    return nodes[::-1]


def linear_start(node: GraphNode) -> GraphNode:
    """The last node of its stretch before any nonlinear one."""
    return next((step.operands[0] for step in stretch(node)[1:] if isinstance(step, Nonlinear)), node)


class _Functions(NamedTuple):
    """A function for each place of an array: `functions[which]`, where `which` broadcasts over the places."""

    functions: Sequence[Piecewise]
    which: np.ndarray

    @classmethod
    def of_constants(cls, numbers: np.ndarray) -> _Functions:
        palette = Palette.of(numbers)
        return cls(list(map(Piecewise.constant, palette.values)), palette.indices)


class _Branch(NamedTuple):
    """A node's signals as functions of those of `moved`, which holds an earlier node's signals in other places."""

    moved: GraphNode
    sources: np.ndarray  # Which of the earlier signals is at each place.
    functions: _Functions


class Composer:
    """Composes nodes, within a limit on all its work. With `rounds_inputs`, inputs are scaled as in the library."""

    def __init__(self, *, rounds_inputs: bool) -> None:
        self._rounds_inputs = rounds_inputs
        self._work = 0

    def joined(self, node: Elementwise) -> GraphNode:
        """A node of one operand, in the place of one whose several operands are functions of the same signals."""
        first, *others = map(stretch, node.operands)
        shared = [step for step in first if all(step in other for other in others)]
        if not shared:
            raise InputError(f"it joins the signals of two layers. {NO_SHORTCUTS}", place=node.place)
        root = linear_start(shared[-1])
        branches = [self._branch(root, operand) for operand in node.operands]
        if any(not np.array_equal(branch.sources, branches[0].sources) for branch in branches):
            raise InputError(f"it joins the signals of different units. {NO_SHORTCUTS}", place=node.place)
        functions = self._after(node, [branch.functions for branch in branches], in_floats=False)
        return _bend(node, branches[0].moved, functions)

    def bend(self, node: GraphNode) -> Bend:
        """One node for a stretch, from its first nonlinear node on. It must have one."""
        last = [step for step in stretch(node) if isinstance(step, Nonlinear)][-1]
        branch = self._branch(linear_start(node), node)
        return replace(_bend(last, branch.moved, branch.functions), shape=node.shape)

    def as_steps(self, node: GraphNode) -> GraphNode | None:
        """The node with at most one nonlinear node in its stretch, a `Quantize`. None if it is real-valued."""
        steps = stretch(node)
        nonlinear = [step for step in steps if isinstance(step, Nonlinear)]
        if not nonlinear or (len(nonlinear) == 1 and isinstance(nonlinear[0], Quantize)):
            return node
        simple: GraphNode | None = self._simplest(self.bend(nonlinear[-1]))
        if simple is None:
            return None
        for step in steps[steps.index(nonlinear[-1]) + 1 :]:
            simple = replace(step, operands=(simple,))
        return simple

    def _simplest(self, bend: Bend) -> Quantize | Affine | None:
        fields = {"operands": bend.operands, "shape": bend.shape, "place": bend.place, "precision": bend.precision}
        lines = [function.as_line() for function in bend.functions]
        if None not in lines:
            scale, offset = np.array(lines, object).T
            return Affine(np.asarray(scale[bend.which]), np.asarray(offset[bend.which]), **fields)  # type: ignore[arg-type]
        staircases = []
        for function in bend.functions:
            with located(place=bend.place):
                staircase = function.as_staircase()
                if staircase is None:
                    return None
                self._count(len(staircase.values))
            staircases.append(staircase)
        return Quantize(staircases, bend.which, **fields)  # type: ignore[arg-type]

    def _branch(self, root: GraphNode, node: GraphNode) -> _Branch:
        steps = stretch(node)
        in_floats = self._rounds_inputs and isinstance(steps[0], Fed)
        moved = root
        sources = np.arange(math.prod(root.shape)).reshape(root.shape)
        functions = _Functions([IDENTITY], np.array(0))
        for step in steps[steps.index(root) + 1 :]:
            if isinstance(step, Rearrange):
                moved = replace(step, operands=(moved,))
                sources = step.move(sources)
                functions = functions._replace(which=step.moved(functions.which))
            else:
                functions = self._after(step, [functions], in_floats=in_floats)
        return _Branch(moved=moved, sources=sources, functions=functions)

    def _after(self, node: GraphNode, operands: list[_Functions], *, in_floats: bool) -> _Functions:
        """The node's functions, given those of its operands."""
        formula: Callable[..., Piecewise] = Piecewise.then
        match node:
            case Quantize():
                arguments = [*operands, _Functions(list(map(Piecewise.of, node.staircases)), node.which)]
            case Bend():
                arguments = [*operands, _Functions(node.functions, node.which)]
            case Affine() | BatchNorm():
                in_order = operations(node) if in_floats else []
                constants = [*node.line(), *(operand for _, operand in in_order)]
                arguments = [*operands, *map(_Functions.of_constants, constants)]
                formula = partial(_scaled, [function for function, _ in in_order], node.precision)
            case Elementwise() if node.function in FORMULAS:
                signals = iter(operands)
                arguments = [next(signals) if own is None else _Functions.of_constants(own) for own in node.arguments]
                formula = FORMULAS[node.function]
            case _:
                raise not_few_valued(_name(node), node.place)
        with located(place=node.place):
            return self._at_each_place(formula, arguments)

    def _at_each_place(self, formula: Callable[..., Piecewise], arguments: list[_Functions]) -> _Functions:
        """The formula, worked out once for each combination of its arguments' functions."""
        indices = np.broadcast_arrays(*(argument.which for argument in arguments))
        groups = grouped_by(*(index.ravel() for index in indices))
        functions = []
        for place in groups.examples:
            own = [argument.functions[index.flat[place]] for argument, index in zip(arguments, indices, strict=True)]
            functions.append(formula(*own))
            self._count(_PIECES_A_FORMULA + max(len(function.pieces) for function in (*own, functions[-1])))
        return _Functions(functions, groups.group_of.reshape(indices[0].shape) if len(functions) > 1 else np.array(0))

    def _count(self, pieces: int) -> None:
        self._work += pieces
        if self._work > MAX_PIECES:
            raise InputError(f"the network's activations pass the limit of {MAX_PIECES:,} pieces")


def _name(node: GraphNode) -> str:
    return node.name if isinstance(node, Elementwise | Bend) else "quantizer"


def _bend(last: GraphNode, operand: GraphNode, functions: _Functions) -> Bend:
    fields = {"operands": (operand,), "shape": last.shape, "place": last.place, "precision": operand.precision}
    return Bend(*functions, name=_name(last), **fields)  # type: ignore[arg-type]


def _scaled(ufuncs: list[np.ufunc], precision: type[np.floating], x: Piecewise, *constants: Piecewise) -> Piecewise:
    """scale * x + offset, for the first two constants. Any others are the operands of the library's `ufuncs`.

    The library's rounding counts for a number that has met no step yet. The levels after a step are kept exact.
    """

    def scaled_piece(piece: Piece, scale: Fraction, offset: Fraction, *operands: Fraction) -> Piece:
        is_level = isinstance(piece, Fraction) or any(isinstance(a.curve, RoundingCurve) for a in piece.all_atoms())
        if is_level or not ufuncs:
            return piece * scale + offset
        for ufunc, operand in zip(ufuncs, operands, strict=True):
            piece = _in_floats(piece, ufunc, operand, precision)
        return piece

    return combined(scaled_piece, x, *constants)


def _in_floats(piece: Piece, ufunc: np.ufunc, operand: Fraction, precision: type[np.floating]) -> Piece:
    if ufunc is np.add:
        return curved(RoundedOperation(ufunc, precision(operand)), piece) if operand else piece
    size = abs(operand)
    if not size or size.numerator.bit_count() == 1:  # A power of two rounds nothing.
        return piece * (operand if ufunc is np.multiply else 1 / operand)
    return curved(RoundedOperation(ufunc, precision(size)), piece * (operand / size))
