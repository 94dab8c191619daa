"""A score's circuit: each last hidden unit takes the route on its own, and all become the roots of one circuit."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from statistics import fmean

import numpy as np

from shapcircuits.circuit.algebra import Coding
from shapcircuits.circuit.circuit import Circuit
from shapcircuits.circuit.diagram import Diagram
from shapcircuits.circuit.gates import GateBuilder, Gates, pack
from shapcircuits.circuit.netlist import Netlist
from shapcircuits.circuit.roots import Root, Scope
from shapcircuits.circuit.sdd import Sdd
from shapcircuits.circuit.smoothing import smooth
from shapcircuits.compilers import ordering
from shapcircuits.compilers.compilation import BYTES_AN_ELEMENT, Compilation
from shapcircuits.compilers.composition import NetworkSource
from shapcircuits.compilers.cones import WIDEST_FRONTIER, HiddenUnits, diagrams_of, distinct_problems
from shapcircuits.compilers.diagram import obdd
from shapcircuits.compilers.diagram.size import refuse_bytes, refuse_wide_frontier
from shapcircuits.compilers.thesis.cnf import class_formulas
from shapcircuits.compilers.thesis.sdd import CnfSource, SddJob, SddOptions, compile_sdds
from shapcircuits.errors import InputError
from shapcircuits.network.network import Network
from shapcircuits.network.problem import Problem
from shapcircuits.runtime.budget import Meter
from shapcircuits.runtime.progress import progress

_FIRES = 1  # The class of a unit's problem.
_SAMPLED_UNITS = 5
_BYTES_A_NODE = 700  # A diagram's node becomes about three gates, which are Python's objects while they are joined.

_Unit = Root | bool
"""A last hidden unit's own circuit, or its truth if it is a constant."""


def compile_score(
    network: Network, compilation: Compilation, route: str, method: str | None, options: SddOptions
) -> Circuit:
    """The stages give the totals over the units. Those of one shape are compiled once, but each of them counts."""
    network.encoder.require_levels()
    readout = network.require_readout()
    meter = compilation.meter
    if compilation.region.radius is not None:
        raise InputError("a score's circuit covers all inputs or a Subcube. A Ball would tie its roots together")
    route = "obdd" if route == "auto" else route
    netlist = Netlist.of_network(network) if route == "obdd" and method is None else None
    if netlist is None:
        units = _of_cones(network, compilation, route, method, options)
    else:
        units = _of_netlist(netlist, compilation)

    gates = _Joiner(network.encoder.sizes).joined(units, meter)
    if route != "obdd":
        compilation.record("dDBC", len(gates), "gates")
        gates = smooth(gates, meter)
    compilation.record("dDBCSFi(2)", len(gates), "gates")
    circuit = Circuit(gates, **compilation.meaning(route))
    circuit = replace(circuit, stages=tuple(compilation.stages), readout=readout, decision=network.layers[-1])
    circuit.is_normal = True
    return circuit


def _of_netlist(netlist: Netlist, compilation: Compilation) -> list[_Unit]:
    from shapcircuits.compilers.diagram.forest import TRUE, grow_forest  # Kernels take half a second to load.

    forest = grow_forest(netlist, compilation.region, compilation.meter)
    scopes = {root: forest.scope(root) for root in np.flatnonzero(np.diff(forest.feature_starts)).tolist()}
    diagrams = [forest.diagram(root) for root in scopes]
    gates = _lowered(diagrams, range(len(diagrams)), compilation)
    roots = dict(zip(scopes, map(Root, scopes.values(), gates), strict=True))
    return [roots.get(root, top == TRUE) for root, top in enumerate(forest.tops.tolist())]


def _of_cones(
    network: Network, compilation: Compilation, route: str, method: str | None, options: SddOptions
) -> list[_Unit]:
    meter = compilation.meter
    meter.stage = "finding what each unit reads"
    hidden = HiddenUnits(network, compilation.region, meter)
    constants = [hidden.constant(number) for number in range(len(hidden.last))]
    cones = {}
    for number, constant in enumerate(constants):
        if constant is None:
            cones[number] = hidden.cone(number, meter)
            if route != "cnf":  # Its own limit is far lower.
                refuse_wide_frontier(cones[number].problem, WIDEST_FRONTIER, meter)

    problems, places = distinct_problems(list(cones.values()))
    if route == "obdd":
        gates = _lowered(_diagrams(problems, places, method, meter), places, compilation)
    else:
        jobs = _of_clauses(problems, places, compilation) if route == "cnf" else _of_units(problems, meter)
        gates = _read_as_gates(compile_sdds(jobs, options, meter), places, compilation)
    roots = {
        number: Root(cone.scope, gates[place]) for (number, cone), place in zip(cones.items(), places, strict=True)
    }
    return [roots.get(number, bool(constant)) for number, constant in enumerate(constants)]


def _of_clauses(problems: list[Problem], places: list[int], compilation: Compilation) -> list[SddJob]:
    formulas = [class_formulas(problem, [_FIRES], compilation.meter)[0] for problem in problems]
    compilation.record("CNF", sum(len(formulas[place]) for place in places), "clauses")
    return [
        SddJob(CnfSource([clauses]), Coding.of(problem.sizes), ordering.by_weight(problem))
        for problem, clauses in zip(problems, formulas, strict=True)
    ]


def _of_units(problems: list[Problem], meter: Meter) -> list[SddJob]:
    return [
        SddJob(NetworkSource(problem, meter.seconds_left), Coding.of(problem.sizes), obdd.variable_order(problem))
        for problem in problems
    ]


def _read_as_gates(sdds: list[Sdd], places: list[int], compilation: Compilation) -> list[Gates]:
    sizes = [sdd.size for sdd in sdds]
    n_elements = sum(sizes[place] for place in places)
    compilation.record("SDD", n_elements, "elements")
    compilation.meter.stage = f"reading SDDs of {n_elements:,} elements as gates"
    compilation.meter.reserve(BYTES_AN_ELEMENT * n_elements)
    return [sdd.to_gates() for sdd in sdds]


def _diagrams(problems: list[Problem], places: list[int], method: str | None, meter: Meter) -> list[Diagram]:
    """It stops once a few units on equally many features show that the gates of all such units cannot fit."""
    n_units = Counter(len(problems[place].sizes) for place in places)
    sizes = defaultdict(list)
    diagrams = []
    for diagram in diagrams_of(problems, meter, method):
        diagrams.append(diagram)
        n_features = len(diagram.sizes)
        sizes[n_features].append(len(diagram))
        if len(sizes[n_features]) == _SAMPLED_UNITS:
            meter.stage = f"sizing up {n_units[n_features]:,} units on {n_features:,} features each"
            refuse_bytes(_BYTES_A_NODE * fmean(sizes[n_features]) * n_units[n_features], meter)
    return diagrams


def _lowered(diagrams: list[Diagram], places: Sequence[int], compilation: Compilation) -> list[Gates]:
    from shapcircuits.circuit.lowering import to_gates

    n_nodes = sum(len(diagrams[place]) - diagrams[place].terminals for place in places)
    compilation.record("OBDD", n_nodes, "nodes")
    compilation.meter.stage = f"making room for the gates of {n_nodes:,} nodes"
    compilation.meter.reserve(_BYTES_A_NODE * n_nodes)
    return [to_gates(diagram, compilation.meter) for diagram in diagrams]


class _Joiner:
    """Puts units into one circuit over the features' own levels, in which equal gates are shared."""

    def __init__(self, sizes: np.ndarray) -> None:
        self._builder = GateBuilder(sizes)
        self._tests: dict[tuple[int, int], int] = {}

    def joined(self, units: list[_Unit], meter: Meter) -> Gates:
        builder = self._builder
        tops: list[int] = []
        with progress("Joining the units", len(units)) as update:
            for unit in units:
                meter.stage = f"joining unit {len(tops) + 1:,} of {len(units):,} to the circuit"
                meter.reserve(0)
                if isinstance(unit, Root):
                    tops.append(self._add(unit.scope, unit.gates))
                else:
                    tops.append(builder.TRUE if unit else builder.FALSE)
                update(len(tops))
        return builder.finish(tops)

    def _add(self, scope: Scope, gates: Gates) -> int:
        def leaf(variable: int, level: int) -> int:
            return self._test(int(scope.features[variable]), pack(scope.groups[variable] == level))

        builder = self._builder
        (top,) = gates.fold(leaf, builder.negate, builder.conjoin, builder.disjoin)
        return top

    def _test(self, feature: int, levels: int) -> int:
        """The OR of the levels whose bits are set. It splits as their binary numbers do, so that ranges share parts."""
        if (feature, levels) not in self._tests:
            lowest = (levels & -levels).bit_length() - 1
            highest = levels.bit_length() - 1
            if lowest == highest:
                gate = self._builder.leaf(feature, lowest)
            else:
                differing_bit = (lowest ^ highest).bit_length() - 1
                middle = highest >> differing_bit << differing_bit
                lower = levels % (1 << middle)
                gate = self._builder.disjoin([self._test(feature, lower), self._test(feature, levels - lower)])
            self._tests[feature, levels] = gate
        return self._tests[feature, levels]
