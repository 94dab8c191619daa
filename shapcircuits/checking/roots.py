"""A score's circuit against its network: weight by weight, and root by root.

A root and its unit are both read into one decision diagram, where equal functions are the same node. That is done on
just the features which either reads, with one level to stand for all that neither tells apart.
"""

from __future__ import annotations

from bisect import bisect
from collections import defaultdict
from dataclasses import replace
from functools import partial
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from shapcircuits.checking import decisions
from shapcircuits.checking.claim import Claim, as_row
from shapcircuits.checking.decisions import Decisions
from shapcircuits.checking.logic import Logic
from shapcircuits.checking.searches import DIAGRAM, Searches
from shapcircuits.checking.verdict import EQUAL, PROVED, REFUTED, STRUCTURE, UNKNOWN, Check
from shapcircuits.circuit.circuit import Circuit
from shapcircuits.circuit.roots import Root, Roots
from shapcircuits.errors import BudgetError
from shapcircuits.features.regions import Region
from shapcircuits.network.layer import Layer
from shapcircuits.network.network import Network
from shapcircuits.network.outputs import hidden_layers
from shapcircuits.network.readout import Readout
from shapcircuits.runtime.budget import Meter
from shapcircuits.runtime.progress import progress

_WEIGHTS = "same weights"
# The steps that a root's diagram may take: so many for each of its gates and units, and so many more.
_STEPS_A_GATE = 20
_SPARE_STEPS = 300_000


class _Sum(NamedTuple):
    """A hidden unit. For each source, a feature or an earlier unit, `steps` has what each of its levels adds."""

    steps: dict[int, list[int]]
    bias: int


def check_weights(circuit: Circuit, network: Network) -> Check:
    """The circuit weighs its roots just as the network weighs its last hidden units, in scores and in the class."""
    assert circuit.readout is not None and circuit.decision is not None
    fault = _score_fault(circuit.readout, network.require_readout())
    fault = fault or _decision_fault(circuit.decision, network.layers[-1])
    if circuit.is_regressor != network.is_regressor:
        fault = "only one of the two is a regressor"
    if fault:
        return Check(_WEIGHTS, REFUTED, STRUCTURE, fault)
    return Check(_WEIGHTS, PROVED, STRUCTURE, "in exact rationals")


def _score_fault(ours: Readout, theirs: Readout) -> str | None:
    if (len(ours), ours.activation) != (len(theirs), theirs.activation):
        return f"it has {len(ours)} {ours.activation} outputs, and the network {len(theirs)} {theirs.activation} ones"
    our_weights, their_weights = (side.layer.dense().astype(object) * side.scale for side in (ours, theirs))
    for root, score in np.argwhere(our_weights != their_weights)[:1]:
        return f"root {root} adds {our_weights[root, score]} to score {score}, not {their_weights[root, score]}"
    for score, (our_offset, their_offset) in enumerate(zip(ours.offset, theirs.offset, strict=True)):
        if our_offset != their_offset:
            return f"score {score} has the offset {our_offset}, not {their_offset}"
    return None


def _decision_fault(ours: Layer, theirs: Layer) -> str | None:
    if np.array_equal(ours.dense(), theirs.dense()) and np.array_equal(ours.bias, theirs.bias):
        return None
    return "the sums that pick the class have other weights or thresholds than the network's"


def check_roots(claim: Claim, network: Network, meter: Meter) -> Check:
    """In the region, each root is true exactly where its last hidden unit fires."""
    roots = Roots(claim.gates)
    units = _Units(claim, hidden_layers(network))
    methods = {DIAGRAM: None}
    with progress("Proving the roots", len(roots)) as update:
        for number in range(len(roots)):
            update(number)
            meter.stage = f"comparing root {number:,} of {len(roots):,}"
            comparison = _Comparison(claim, roots[number], units, number)
            try:
                meter.check_time()
                levels = comparison.find_difference(meter)
            except BudgetError:
                check = _by_searches(claim, network, number, comparison.features, meter)
                methods[check.method] = None
                if check.status == PROVED:
                    continue
                reason = _difference(number) if check.status == REFUTED else f"root {number}\n{check.reason}"
                return replace(check, reason=reason)
            if levels is not None:
                return _refutation(claim, network, number, levels)
    return Check(EQUAL, PROVED, ", ".join(methods), f"{len(roots):,} roots, one by one")


def _difference(number: int) -> str:
    return f"root {number} and the network's last hidden unit {number} differ"


def _of_root(claim: Claim, network: Network, number: int) -> Claim:
    """The claim that one root is class 1 of the network that ends in its unit."""
    *earlier, last = hidden_layers(network)
    unit = Layer(last.n_inputs, last.sources[[number]], last.weights[[number]], last.bias[[number]])
    return replace(claim, gates=claim.gates.under(number), layers=(*earlier, unit), wanted=(1,))


def _refutation(claim: Claim, network: Network, number: int, levels: np.ndarray) -> Check:
    """A find counts only once direct evaluation confirms it."""
    own = _of_root(claim, network, number)
    if own.gates.evaluate(levels[None]).item() == own.classes(levels[None]).item():
        return Check(EQUAL, UNKNOWN, DIAGRAM, "it gave an input that direct evaluation does not confirm")
    return Check(EQUAL, REFUTED, DIAGRAM, _difference(number), as_row(claim.encoder, network.encoder, levels))


def _by_searches(claim: Claim, network: Network, number: int, features: list[int], meter: Meter) -> Check:
    """A root whose diagram is too large is compared as a class is. No other features matter to it, so they are held."""
    region = Region.around(claim.region.centre, set(features) & set(claim.region.free))
    own = replace(_of_root(claim, network, number), region=region)
    return Searches(own, network.encoder, ("off", "on"), meter).equality()


class _Units:
    """A network's hidden units, numbered through all its layers. Each is read from its layer when it is needed."""

    def __init__(self, claim: Claim, layers: tuple[Layer, ...]) -> None:
        self._layers = layers
        self._starts = [0, *accumulate(map(len, layers))]
        self._sizes = claim.encoder.sizes.tolist()
        self._feature_of, self._codes = claim.encoder.bit_codes()
        self._sums: dict[int, _Sum] = {}

    def is_first(self, unit: int) -> bool:
        return unit < self._starts[1]

    def cone(self, number: int) -> list[int]:
        """A last hidden unit and all below it, each after those that it reads. The walk takes earlier ones first."""
        found: dict[int, None] = {}
        stack = [self._starts[-2] + number]
        while stack:
            unit = stack[-1]
            sources = () if self.is_first(unit) else self[unit].steps
            waiting = [source for source in sources if source not in found]
            if waiting:
                stack += sorted(waiting, reverse=True)
            else:
                found[stack.pop()] = None
        return list(found)

    def __getitem__(self, unit: int) -> _Sum:
        if unit not in self._sums:
            depth = bisect(self._starts, unit) - 1
            layer = self._layers[depth]
            place = unit - self._starts[depth]
            terms = zip(layer.sources[place].tolist(), layer.weights[place].tolist(), strict=True)
            steps: dict[int, np.ndarray] = {}
            for source, weight in terms:
                if depth:
                    source += self._starts[depth] - layer.n_inputs
                    code = np.array([0, 1])
                else:
                    code = self._codes[source, : self._sizes[self._feature_of[source]]]
                    source = int(self._feature_of[source])
                if weight:
                    steps[source] = steps.get(source, 0) + weight * code.astype(object)
            self._sums[unit] = _Sum({source: added.tolist() for source, added in steps.items()}, int(layer.bias[place]))
        return self._sums[unit]


class _Comparison:
    """A root and its unit. Their diagram's variable i is `features[i]`, and its level v stands for `_levels[i][v]`."""

    def __init__(self, claim: Claim, root: Root, units: _Units, number: int) -> None:
        self._centre = claim.region.centre
        self._root = root
        self._units = units
        self._cone = units.cone(number)
        # For each feature, all that tells its levels apart: the root's merged levels, and each unit's steps.
        telling = defaultdict(list)
        for unit in filter(units.is_first, self._cone):
            for feature, steps in units[unit].steps.items():
                telling[feature].append(steps)
        for feature, groups in zip(root.scope.features.tolist(), root.scope.groups, strict=True):
            telling[feature].append(groups.tolist())
        self.features = list(telling)
        self._variables = {feature: variable for variable, feature in enumerate(self.features)}
        free = set(claim.region.free)
        self._levels = []
        for feature, by_level in telling.items():
            one_of_each = {signature: level for level, signature in enumerate(zip(*by_level, strict=True))}
            self._levels.append(list(one_of_each.values()) if feature in free else [self._centre[feature]])

    def find_difference(self, meter: Meter) -> np.ndarray | None:
        """An input of the region at which the two differ, or None if there is none."""
        most_steps = _STEPS_A_GATE * (len(self._root.gates) + len(self._cone)) + _SPARE_STEPS
        logic = Decisions(list(map(len, self._levels)), self._order(), most_steps, meter)
        (root,) = self._root.gates.fold(partial(self._root_leaf, logic), logic.negate, logic.conjoin, logic.disjoin)
        unit = self._unit_function(logic, most_steps, meter)
        if root == unit:
            return None
        only_root = logic.conjoin([root, logic.negate(unit)])
        only_unit = logic.conjoin([logic.negate(root), unit])
        found = logic.true_input(only_unit if only_root == decisions.FALSE else only_root)
        levels = np.array(self._centre, np.uint8)
        levels[self.features] = [own[level] for own, level in zip(self._levels, found.tolist(), strict=True)]
        return levels

    def _order(self) -> list[int]:
        """The root's own order, in which each of its gates is a step or two; then what only the unit reads."""
        features = self._root.scope.features[self._root.gates.variable_order()].tolist()
        return list(dict.fromkeys([*map(self._variables.__getitem__, features), *range(len(self.features))]))

    def _among(self, logic: Logic, feature: int, by_level: list[int], wanted: int) -> int:
        """True where a feature's level has this entry in a list."""
        variable = self._variables[feature]
        own = [place for place, level in enumerate(self._levels[variable]) if by_level[level] == wanted]
        return logic.disjoin([logic.leaf(variable, place) for place in own])

    def _root_leaf(self, logic: Logic, variable: int, level: int) -> int:
        scope = self._root.scope
        return self._among(logic, int(scope.features[variable]), scope.groups[variable].tolist(), level)

    def _unit_function(self, logic: Decisions, most_cells: int, meter: Meter) -> int:
        fired: dict[int, int] = {}
        for unit in self._cone:
            meter.check_time()
            steps, bias = self._units[unit]
            terms = []  # For each source, where it adds each amount.
            for source, by_level in steps.items():
                if self._units.is_first(unit):
                    terms.append({step: self._among(logic, source, by_level, step) for step in set(by_level)})
                elif by_level[1]:
                    terms.append({0: logic.negate(fired[source]), by_level[1]: fired[source]})
            terms.sort(key=lambda term: min(logic.depths[node] for node in term.values()))
            fired[unit] = _reaches(logic, terms, -bias, most_cells)
        return fired[self._cone[-1]]


def _reaches(logic: Logic, terms: list[dict[int, int]], need: int, most_cells: int) -> int:
    """True where the terms add up to `need` or more. Each term maps its amounts to the functions where it adds them.

    c(k, t) says that the terms from k on reach t. It is true if their least sum does, false if their greatest does not,
    and else the OR, over term k's amounts a, of (k adds a) AND c(k + 1, t - a).
    """
    lows = [*accumulate(map(min, reversed(terms)), initial=0)][::-1]
    highs = [*accumulate(map(max, reversed(terms)), initial=0)][::-1]
    open_needs = [{need} if lows[0] < need <= highs[0] else set()]
    for term, low, high in zip(terms, lows[1:], highs[1:], strict=True):
        open_needs.append({t - amount for t in open_needs[-1] for amount in term if low < t - amount <= high})
        most_cells -= len(open_needs[-1])
        if most_cells < 0:
            raise BudgetError("the unit makes no small decision diagram")

    cells: dict[int, int] = {}

    def cell(k: int, t: int) -> int:
        return decisions.TRUE if t <= lows[k] else cells.get(t, decisions.FALSE)

    for k in reversed(range(len(terms))):
        cells = {
            t: logic.disjoin([logic.conjoin([adds, cell(k + 1, t - amount)]) for amount, adds in terms[k].items()])
            for t in open_needs[k]
        }
    return cell(0, need)
