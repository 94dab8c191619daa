"""The rules that every foreign model meets: what its inputs mean, which units have few values, what its class is."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from shapcircuits.errors import InputError, located, note, quoted
from shapcircuits.features.encoder import MAX_FEATURES
from shapcircuits.network.builder import LayerStack, as_stack
from shapcircuits.network.graph import nodes, passes
from shapcircuits.network.graph.elementwise import FEW_VALUES, OTHER_MODELS
from shapcircuits.network.graph.last_layer import check_output
from shapcircuits.network.graph.lowering import Lowered, check_work, lower
from shapcircuits.network.graph.stepping import is_rounded_in_float32
from shapcircuits.network.readers.declarations import BIT_VALUES, NUMBERS, Declarations

MAX_LAYERS = 2000
MAX_INPUT_AXES = 8  # With the batch's.
_STEPS_A_CUT = 8  # A cut and its value take about as much time and memory as so many fractions.
_EITHER_SIDE = (-(2**300), 2**300)  # Past any cut that float32 numbers can describe.
_AS_BITS = 'pass inputs="0/1" or inputs="-1/+1" (--inputs=0/1 or --inputs=-1/+1)'
_AS_NUMBERS = 'pass inputs="numbers" (--inputs numbers)'


class ModelGraph(nodes.GraphBuilder):
    """What a reader returns: a graph within the limits on a file. It adds each layer inside `with graph.layer(name)`.

    `inputs` is as for `load_network`. `single` says that the model takes its inputs as float32.
    """

    def __init__(self, shape: Sequence[int], inputs: str | None, *, single: bool = True) -> None:
        if math.prod(shape) > MAX_FEATURES:
            raise InputError(f"its input has more than the limit of {MAX_FEATURES:,} features")
        super().__init__(shape, np.float32 if single else np.float64)
        self.inputs = inputs
        self._n_layers = 0
        self._n_fractions = 0

    def add(self, kind: type[nodes.GraphNode], shape: tuple[int, ...], **fields: object) -> None:
        """Floats are the file's own, but exact numbers are made for a node. They are counted, to bound the memory."""
        super().add(kind, shape, **fields)
        node = self.output
        if isinstance(node, nodes.Quantize):
            self._n_fractions += _STEPS_A_CUT * sum(len(staircase.cuts) for staircase in node.staircases)
        elif isinstance(node, nodes.Affine):
            self._n_fractions += sum(array.size for array in (node.scale, node.offset) if array.dtype == object)
        check_work(self._n_fractions)

    @contextmanager
    def layer(self, name: str, noun: str = "layer") -> Iterator[None]:
        """Count one more layer, and name it in its nodes and errors. `noun` is the format's word for a layer."""
        self.place = f"{noun} {quoted([name])}"
        self._n_layers += 1
        if self._n_layers > MAX_LAYERS:
            raise InputError(f"the model has more than the limit of {MAX_LAYERS} layers")
        with located(place=self.place):
            yield

    @contextmanager
    def until_fault(self) -> Iterator[None]:
        """An `InputError` in the block ends the graph in a `Refusal`. The nodes before it may have an earlier fault."""
        try:
            yield
        except InputError as error:
            self.place = ""
            super().add(nodes.Refusal, self.shape, error=error)


class _UndeclaredInputsError(InputError):
    """The model cannot be read until the user says what it is fed."""


def stack_of(graph: ModelGraph, declared: Declarations) -> LayerStack:
    """The model lowered. If its inputs have to be declared, the error offers only what has been seen to work."""
    try:
        stack = _stack(graph, graph.inputs)
    except _UndeclaredInputsError as undeclared:
        raise InputError(f"{undeclared.cause}. {_advice_on_inputs(graph)}", place=undeclared.place) from None
    declared.check_used()
    return stack


def _advice_on_inputs(graph: ModelGraph) -> str:
    either = f"If you feed it numbers, {_AS_NUMBERS}. If you feed it only bits, {_AS_BITS}"
    on_numbers = _refusal(graph, NUMBERS)
    if on_numbers is None:
        return either
    if _refusal(graph, "-1/+1") is None:
        return f"If you feed it only bits, {_AS_BITS}. It is not read on numbers: {on_numbers}"
    return f"{either}. Whichever you declare, there is more to mend: {on_numbers}"


def _refusal(graph: ModelGraph, inputs: str) -> InputError | None:
    """The error that a silent trial with these inputs ends in, if any."""
    try:
        with warnings.catch_warnings(action="ignore"):
            _stack(graph, inputs)
    except InputError as error:
        return error
    return None


def _stack(graph: ModelGraph, inputs: str | None) -> LayerStack:
    """The passes, the checks and the lowering, in their order."""
    last = graph.output
    end = nodes.Scores(operands=(last,), shape=last.shape, place=graph.place, precision=last.precision)
    output = passes.simplified(end, rounds_inputs=inputs is not None)
    fed, *chain = nodes.ancestry(output)
    if inputs is None:
        _check_inputs_are_cut(chain)
    lowered = _lowered(fed, chain, inputs)
    assert isinstance(output, nodes.Scores)  # A `Refusal` has been raised.
    with located(place=output.place):
        _check_scores(lowered, output.curve)
    return as_stack(lowered, fed.shape, output.curve)


def _check_inputs_are_cut(chain: list[nodes.GraphNode]) -> None:
    """Undeclared inputs must all meet one step of the model's own. A bit then stands for a side of that cut."""
    for node in chain:
        match node:
            case nodes.Refusal():
                return
            case nodes.WeightedSum():
                raise _UndeclaredInputsError("it takes real-valued inputs", place=node.place)
            case nodes.Affine():
                _check_uniform(node, node.scale, node.offset)
            case nodes.BatchNorm():
                _check_uniform(node, node.gamma, node.beta, node.mean, node.variance)
            case nodes.Quantize():
                _check_uniform(node, node.which)
                levels = max(len(staircase.values) for staircase in node.staircases)
                if levels > 2:
                    bits = (levels - 1).bit_length()
                    cause = f"it is not binary: it gives real-valued inputs {levels:,} levels, or {bits} bits"
                    raise _UndeclaredInputsError(cause, place=node.place)
                note(
                    f"The model cuts its inputs in two at {node.place}: a 1 bit is read as an input above the cut, and "
                    f"a 0 or -1 bit as one below it. For rows of the numbers that the model is fed, {_AS_NUMBERS}. To "
                    f"have bits fed as numbers, {_AS_BITS}."
                )
                return


def _check_uniform(node: nodes.GraphNode, *parameters: np.ndarray) -> None:
    if any(len(np.unique(values)) > 1 for values in parameters):
        raise _UndeclaredInputsError("it treats each real-valued input in its own way", place=node.place)


def _lowered(fed: nodes.GraphNode, chain: list[nodes.GraphNode], inputs: str | None) -> Lowered:
    """The chain lowered, with what a user should know of it in the model's own words."""
    values = _EITHER_SIDE if inputs is None else BIT_VALUES.get(inputs)
    lowered = Lowered.of_inputs(fed.shape, values, single=fed.precision is np.float32)
    last_sum = None
    is_sum_rounded = False
    for node in chain:
        if isinstance(node, nodes.WeightedSum):
            _check_taken(node, lowered, last_sum)
            last_sum = node
        n_made = len(lowered.made)
        with located(place=node.place or None):
            lowered = lower(node, lowered)
        if isinstance(node, nodes.WeightedSum):
            is_sum_rounded = is_rounded_in_float32(lowered.signals)
        if is_sum_rounded and any(made.ties_at_zero() for made in lowered.made[n_made:]):
            note(
                f"The sums before {node.place} can be exactly 0, right on its step. The library's floats may then "
                "round to either side, and give another class. Results are for the network, which does not round."
            )
        if isinstance(node, nodes.Quantize) and lowered.is_constant:
            if last_sum is None and inputs in BIT_VALUES:
                note(f"With inputs of {inputs}, {node.place} gives both bits the same value: the model is constant.")
            else:
                note(
                    f"Whatever the inputs, {node.place} gives the same values: the model is constant. Check its export."
                )
    if last_sum is None:
        raise InputError("the model has no dense or convolution layer; save the whole model, not a part of it")
    return lowered


def _check_taken(node: nodes.WeightedSum, operand: Lowered, last_sum: nodes.WeightedSum | None) -> None:
    if operand.takes(node):
        return
    if last_sum is None:
        cause = "it weighs maxima of its inputs; put a step after the pooling"
        raise InputError(f"{cause}. {OTHER_MODELS}", place=node.place)
    cause = f"its units are not binary: no sign or step or quantizer comes between it and {node.place}"
    raise InputError(f"{cause}. {FEW_VALUES}. {OTHER_MODELS}", place=last_sum.place)


def _check_scores(lowered: Lowered, curve: str) -> None:
    shape = lowered.shape
    n_outputs = math.prod(shape)
    if max(shape) < n_outputs:
        raise InputError(f"its output has shape {shape}, not one score for each class; end it in a dense layer")
    if curve.endswith("softmax") and (n_outputs == 1 or shape[-1] < n_outputs):
        raise InputError("a softmax over one unit is constant; end the model in a sigmoid, or in nothing")
    check_output(lowered)
    if curve == "sigmoid" and n_outputs == 1 and lowered.may_be_zero():
        note("The sigmoid output may be exactly 0.5. That is class 1 here, but class 0 in Keras's accuracy.")
