"""The route `obdd`: a neuron by its sums, few inputs one by one, dense layers directly, all else by apply in OxiDD."""

from contextlib import suppress

import numpy as np

from shapcircuits.circuit import bdd
from shapcircuits.circuit.diagram import Diagram
from shapcircuits.circuit.reduction import Reducer
from shapcircuits.compilers import ordering
from shapcircuits.compilers.composition import NetworkSource
from shapcircuits.compilers.diagram import truth_table
from shapcircuits.compilers.neuron import neuron_tables
from shapcircuits.errors import InputError
from shapcircuits.network.problem import Problem
from shapcircuits.runtime.budget import Meter
from shapcircuits.search import machine

METHODS = ("neuron", "table", "direct", "apply")
_NARROW_UNITS = 12
_SMALL_REGION = 2**24
_LARGE_REGION = 2**32
_DENSE = 0.3
# What one partial sum of a neuron takes on the way, in 64 bits and as a Python integer.
_BYTES_A_SHORT_SUM = 60
_BYTES_A_LONG_SUM = 200


def best_method(problem: Problem) -> str:
    if _is_neuron(problem):
        return "neuron"
    if truth_table.fits(problem):
        return "table"
    suits_direct = problem.density >= _DENSE or is_narrow(problem) or problem.n_inputs <= _SMALL_REGION
    return "direct" if suits_direct and machine.fits(problem) else "apply"


def is_narrow(problem: Problem) -> bool:
    """Whether the first layer has so few units that its partial sums merge."""
    return len(problem.hidden[0]) <= _NARROW_UNITS


def looks_too_large(problem: Problem) -> bool:
    """A wide, dense first layer over many inputs: its diagram grows with their number."""
    return problem.density >= _DENSE and not is_narrow(problem) and problem.n_inputs > _LARGE_REGION


def variable_order(problem: Problem) -> list[int]:
    return ordering.by_weight(problem) if problem.density >= _DENSE else ordering.by_structure(problem)


def to_diagram(problem: Problem, method: str, meter: Meter) -> tuple[Diagram, str]:
    """The diagram, and the method that made it: apply takes over where 64-bit scores cannot settle a tie."""
    order = variable_order(problem)
    _refuse_unfit(problem, method)
    if method != "apply":
        with suppress(machine.Unsure):
            return _without_apply(problem, method, order, meter), method
    return _by_apply(problem, order, meter), "apply"


def _refuse_unfit(problem: Problem, method: str) -> None:
    if method == "neuron" and not _is_neuron(problem):
        raise InputError("the method 'neuron' takes a perceptron with two classes, and no ball")
    if method == "table" and not truth_table.fits(problem):
        raise InputError("the method 'table' takes a few thousand inputs, short weights and no ball; use 'direct'")
    if method == "direct" and not machine.fits(problem):
        raise InputError("the layers are too large for the method 'direct'; use 'apply'")


def _without_apply(problem: Problem, method: str, order: list[int], meter: Meter) -> Diagram:
    outside = len(problem.scores)
    reducer = Reducer(problem.sizes, outside + 1, meter)
    root = _BUILDERS[method](problem, order, reducer, meter)
    # Each held feature gets one node on top, which leads outside from every level but the centre's.
    for variable in problem.region.held:
        children = np.full((1, problem.sizes[variable]), outside)
        children[0, problem.region.centre[variable]] = root
        root = int(reducer.add(variable, children)[0])
    return reducer.finish(root)


def _by_apply(problem: Problem, order: list[int], meter: Meter) -> Diagram:
    is_image = problem.shape and problem.density < _DENSE and problem.region.radius is None
    orders = ordering.across_image(problem, problem.shape) if is_image else [order]
    whole_orders = [ordering.completed(partial, len(problem.sizes)) for partial in orders]
    source = NetworkSource(problem, meter.seconds_left)
    return bdd.apply(source, problem.sizes, whole_orders, len(problem.scores), meter)


def _is_neuron(problem: Problem) -> bool:
    widths = [len(layer) for layer in problem.hidden]
    return widths == [1] and problem.region.radius is None


def _build_neuron(problem: Problem, order: list[int], reducer: Reducer, meter: Meter) -> int:
    unit = problem.hidden[0][0]
    by_variable = dict(zip(unit.sources.tolist(), unit.table, strict=True))
    steps = [by_variable[variable][: problem.sizes[variable]] for variable in order]
    bytes_a_sum = _BYTES_A_LONG_SUM if unit.table.dtype == object else _BYTES_A_SHORT_SUM

    def watch(done: int, width: int) -> None:
        meter.stage = f"at variable {done + 1} of {len(order)}, with {width:,} partial sums"
        meter.reserve(width * bytes_a_sum)

    def class_where(fired: int) -> int:
        scores = [score.bias + int(score.table[:, fired].sum()) for score in problem.scores]
        return scores.index(max(scores))

    tables = neuron_tables(steps, unit.bias, watch)
    classes = np.array([class_where(fired=0), class_where(fired=1)], np.int32)
    return reducer.add_all(order, tables, classes)


def _build_directly(problem: Problem, order: list[int], reducer: Reducer, meter: Meter) -> int:
    from shapcircuits.compilers.diagram.direct import build_directly  # Its kernels take half a second to load.

    return build_directly(problem, order, reducer, meter)


# Each adds the problem's diagram over an order to a reducer, and returns its root.
_BUILDERS = {"neuron": _build_neuron, "table": truth_table.build_from_table, "direct": _build_directly}
