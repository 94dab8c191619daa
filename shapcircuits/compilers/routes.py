"""`compile`: choose a route, and follow it under a budget."""

from __future__ import annotations

import logging
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

from shapcircuits.circuit.algebra import Coding
from shapcircuits.circuit.circuit import Circuit
from shapcircuits.circuit.sources import GateSource
from shapcircuits.compilers import ordering
from shapcircuits.compilers.advice import cnf_advice, compiling_advice
from shapcircuits.compilers.compilation import Compilation
from shapcircuits.compilers.composition import NetworkSource
from shapcircuits.compilers.diagram import obdd
from shapcircuits.compilers.diagram.size import HOPELESS_BITS, refuse_wide_frontier
from shapcircuits.compilers.models import diagram_of, order_of
from shapcircuits.compilers.scores import compile_score
from shapcircuits.compilers.thesis.cnf import class_formulas
from shapcircuits.compilers.thesis.sdd import CnfSource, SddOptions, cnf_encoder, cnf_to_sdd, compile_sdd
from shapcircuits.errors import BudgetError, InputError, quoted
from shapcircuits.features.regions import Ball, Region, Subcube
from shapcircuits.network.network import Network
from shapcircuits.network.outputs import CLASS, SCORE
from shapcircuits.network.problem import Problem
from shapcircuits.runtime.budget import Budget, Meter

if TYPE_CHECKING:
    from pysat.formula import CNF

ROUTES = ("auto", "cnf", "sdd", "obdd")
_APPLY_SHARE = 0.5  # Of the time, where an SDD can be tried after it.


class _Tuning(NamedTuple):
    """The arguments of `compile` that tune a route."""

    output: str | None = None
    method: str | None = None
    vtree: str | None = None
    minimize: bool = False
    digits: int | None = None


def compile(
    network: Network | Circuit | CNF,
    route: str = "auto",
    label: object = None,
    region: Ball | Subcube | Region | None = None,
    *,
    output: str | None = None,
    budget: Budget | None = None,
    method: str | None = None,
    vtree: str | None = None,
    minimize: bool = False,
    digits: int | None = None,
) -> Circuit:
    """A smooth circuit of fan-in 2 that equals a network, a pysat CNF or another circuit.

    Args:
        network: A `Network`, a `Circuit`, or a pysat CNF without auxiliary variables.
        route: `"obdd"` builds a decision diagram, `"sdd"` an SDD unit by unit, and `"cnf"` an SDD from clauses, as in
            León (2023). For a network, `"auto"` takes `"obdd"`, and turns to `"sdd"` if the method `"apply"` fails in
            half the time.
        label: A class, by its number or its name. The circuit then has two classes, and class 1 is that one.
        region: A `Ball` or a `Subcube`. The circuit then covers only those inputs.
        output: `"class"`, the default, or `"score"`. A score's circuit has a root for each last hidden unit, and their
            exact weights. Each unit takes the route on its own, so this suits wide networks and logic gates, whose
            class has no small circuit. It takes no `label`, and no `Ball`.
        budget: Limits on time and memory; by default `Budget()`.
        method: How the route `"obdd"` builds a network's diagram: `"neuron"`, `"table"`, `"direct"` or `"apply"`. By
            default, the one that suits the network.
        vtree: The shape of PySDD's first vtree, on the routes `"cnf"` and `"sdd"`: `"right"` (the default), `"left"`,
            `"balanced"` or `"vertical"`. With it, or with `minimize`, `"auto"` takes `"sdd"`.
        minimize: Let PySDD search for a better vtree, which is slower but often gives a smaller circuit. Every feature
            must have two levels.
        digits: Round a network's weights to so many digits first. That may change the function.

    Returns:
        The circuit. Its `route` and `stages` say what was done.

    Raises:
        InputError: An option is unknown or does not go with the others, the label or the region does not fit the
            model, or the model has no circuit, as with a regressor's class or inputs that are real numbers.
        BudgetError: The work would pass the budget or a fixed limit. The message says what to try.
        WorkerError: The child process that runs OxiDD or PySDD ended without an answer.

    Examples:
        A majority vote is true on four of its eight inputs:

        >>> network = sc.Network.from_dense([([[1], [1], [1]], [0])], ["a", "b", "c"])
        >>> circuit = sc.compile(network)
        >>> circuit.route, circuit.count()
        ('obdd, neuron', 4)

        Of one row and its three neighbours, two have each class:

        >>> sc.compile(network, region=sc.Ball([1, 1, 0], radius=1)).counts()
        [2, 2]

        The score of an exclusive or is a sum of two hidden units, "either" and "both":

        >>> network = sc.Network.from_dense([([[1, 1], [1, 1]], [1, -1]), ([[1], [-1]], [-1])])
        >>> circuit = sc.compile(network, "cnf", output="score")
        >>> len(circuit.gates.roots), circuit.scores([[0, 1], [1, 1]]).tolist()
        (2, [[1.0], [-1.0]])
    """
    meter = Meter(budget, compiling_advice(network, route, output))
    options = _Tuning(output=output, method=method, vtree=vtree, minimize=minimize, digits=digits)
    circuit = _compiled(network, route, label, region, options, meter).normalized(meter)
    if circuit is not network:
        _log(f"{circuit.size:,} gates", circuit, meter)
    return circuit


def compile_under(
    meter: Meter, network: Network | Circuit, route: str = "auto", output: str = CLASS, *, region: Region | None
) -> Circuit:
    """`compile` as one step of a longer job, which may never need gates. Those of a diagram wait until then."""
    circuit = _compiled(network, route, None, region, _Tuning(output), meter)
    if circuit is not network:
        diagram = circuit.diagram
        size = f"{circuit.size:,} gates" if diagram is None else f"{len(diagram) - diagram.terminals:,} nodes"
        _log(size, circuit, meter)
    return circuit


def _log(size: str, circuit: Circuit, meter: Meter) -> None:
    logging.getLogger("shapcircuits").info("Compiled to %s in %.2f s (route: %s).", size, meter.elapsed, circuit.route)


def _compiled(
    model: Network | Circuit | CNF,
    route: str,
    label: object,
    region: Ball | Subcube | Region | None,
    options: _Tuning,
    meter: Meter,
) -> Circuit:
    route = _route_for(route, options.method, has_sdd_options=bool(options.vtree or options.minimize))
    if options.digits is not None and not isinstance(model, Network):
        raise InputError("digits rounds a network's weights, and this is no network")
    sdd_options = SddOptions(vtree=options.vtree or "right", minimize=options.minimize)
    _check_output(model, options.output, label)

    if isinstance(model, Network):
        network = model if options.digits is None else model.rounded(options.digits)
        follow_route = compile_score if options.output == SCORE else _from_network
        return follow_route(network, Compilation.of(network, label, region, meter), route, options.method, sdd_options)
    if isinstance(model, Circuit):
        circuit = model.normalized(meter)
    else:
        circuit = _from_cnf(model, sdd_options, meter)
        if route != "obdd":
            route = "auto"  # The CNF is compiled now. Of the routes, only a diagram needs another pass.
    if route == "auto" and label is None and region is None:
        return circuit
    return _from_circuit(circuit, Compilation.of(circuit, label, region, meter), route, sdd_options)


def _check_output(model: Network | Circuit | CNF, output: str | None, label: object) -> None:
    """Refuse an output that is unknown, or that this model has no circuit of."""
    if output is not None and output not in (CLASS, SCORE):
        raise InputError(f"a circuit holds the class or the score, not {quoted([output])}")
    if isinstance(model, Circuit) and output == CLASS:
        model.require_class_roots()
    if isinstance(model, Network) and model.is_regressor and output != SCORE:
        raise InputError('this network is a regressor, with no classes. Compile its score: output="score" (--of score)')
    if output != SCORE:
        return
    if label is not None:
        raise InputError("a score's circuit holds the scores of all classes: leave the label out")
    if not isinstance(model, Network) and not (isinstance(model, Circuit) and model.is_of_a_score):
        raise InputError("only a network has a score to compile; a CNF and a class's circuit have just classes")


def _route_for(route: str, method: str | None, *, has_sdd_options: bool) -> str:
    """The route that was asked for, or that the options imply. Refuses options that do not go together."""
    if route not in ROUTES:
        raise InputError(f"unknown route {route!r}; choose from {quoted(ROUTES)}")
    if method is not None and (method not in obdd.METHODS or route not in ("auto", "obdd")):
        raise InputError(f"method must be one of {quoted(obdd.METHODS)}, and goes with the route 'obdd'")
    if has_sdd_options and (route == "obdd" or method):
        raise InputError("vtree and minimize go with the routes 'cnf' and 'sdd'")
    if route == "auto" and method:
        return "obdd"
    if route == "auto" and has_sdd_options:
        return "sdd"
    return route


def _from_network(
    network: Network, compilation: Compilation, route: str, method: str | None, options: SddOptions
) -> Circuit:
    meter = compilation.meter
    problem = Problem.of(network, compilation.region, meter)
    if route == "cnf":
        return _by_clauses(problem, compilation, options)
    if route == "sdd":
        return _by_sdd(problem, compilation, options)
    method = method or obdd.best_method(problem)
    if route == "obdd" or method != "apply":
        return _by_diagram(problem, compilation, method)

    # Apply was not the user's choice, so an SDD may still do what it cannot.
    refuse_wide_frontier(problem, HOPELESS_BITS, meter)
    with suppress(BudgetError), meter.share(_APPLY_SHARE):
        return _by_diagram(problem, compilation, method).normalized(meter)
    all_bits = int(problem.sizes.max()) == 2
    return _by_sdd(problem, compilation, SddOptions(vtree="balanced", minimize=all_bits))


def _by_diagram(problem: Problem, compilation: Compilation, method: str) -> Circuit:
    diagram, method = obdd.to_diagram(problem, method, compilation.meter)
    return compilation.from_diagram(diagram, method)


def _by_sdd(problem: Problem, compilation: Compilation, options: SddOptions) -> Circuit:
    source = compilation.labelled(NetworkSource(problem, compilation.meter.seconds_left))
    order = ordering.completed(obdd.variable_order(problem), len(problem.sizes))
    sdd = compile_sdd(source, Coding.of(problem.sizes), order, options, compilation.meter)
    return compilation.from_sdd(sdd, "sdd")


def _by_clauses(problem: Problem, compilation: Compilation, options: SddOptions) -> Circuit:
    formulas = class_formulas(problem, compilation.root_classes, compilation.meter)
    compilation.record("CNF", sum(map(len, formulas)), "clauses")
    order = ordering.completed(ordering.by_weight(problem), len(problem.sizes))
    sdd = compile_sdd(CnfSource(formulas), Coding.of(problem.sizes), order, options, compilation.meter)
    return compilation.from_sdd(sdd, "cnf")


def _from_cnf(cnf: CNF, options: SddOptions, meter: Meter) -> Circuit:
    encoder = cnf_encoder(cnf)
    meter.advice = cnf_advice(is_minimized=options.minimize)
    compilation = Compilation(
        encoder=encoder,
        classes=("0", "1"),
        region=Region.whole(encoder),
        chosen=None,
        label=None,
        training={},
        meter=meter,
    )
    compilation.record("CNF", len(cnf.clauses), "clauses")
    return compilation.from_sdd(cnf_to_sdd(cnf, options, meter), "cnf")


def _from_circuit(circuit: Circuit, compilation: Compilation, route: str, options: SddOptions) -> Circuit:
    if circuit.is_of_a_score:
        raise InputError("a score's circuit is not compiled again: for a route, a label or a region, pass its network")
    if route == "cnf":
        raise InputError("a circuit can take the routes 'sdd' and 'obdd', not 'cnf'")
    if route != "sdd":
        diagram = diagram_of(circuit, compilation.region, compilation.meter)
        return compilation.from_diagram(diagram, "apply")
    source = compilation.labelled(GateSource(circuit.gates, compilation.region))
    sdd = compile_sdd(source, Coding.of(circuit.encoder.sizes), order_of(circuit), options, compilation.meter)
    return compilation.from_sdd(sdd, "sdd")
