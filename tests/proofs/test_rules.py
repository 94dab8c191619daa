"""Z3 proves the tables and the functions that the checker runs."""

import itertools

import pytest
import z3

from shapcircuits.proofs.linear import (
    Bound,
    Box,
    SparseVector,
    Tableau,
    explained_bound,
    highest_combination,
    refutes,
)
from shapcircuits.proofs.rules import CASES, RELU, RULES, SIGN, LemmaRule, variable_cases
from tests.proofs.symbolic import follows, paths, term

b, f, aux, e = z3.Reals("b f aux e")
ROLES = {"b": b, "f": f, "aux": aux}
MEANING = {RELU: z3.And(f == z3.If(b >= 0, b, 0), aux == f - b), SIGN: f == z3.If(b >= 0, 1, -1)}


def meets(variable, side, value):
    return {"U": variable <= value, "L": variable >= value}[side]


def is_sound(kind, rule):
    premises = [MEANING[kind], meets(ROLES[rule.cause[0]], rule.cause[1], e)]
    outcomes = [(path, result) for path, result in paths(lambda wrap: rule.result(wrap(e))) if result is not None]
    assert outcomes
    return all(
        follows(premises + path, meets(ROLES[rule.effect[0]], rule.effect[1], term(result)))
        for path, result in outcomes
    )


@pytest.mark.parametrize(("kind", "rule"), [(kind, rule) for kind in RULES for rule in RULES[kind]])
def test_every_lemma_rule_is_sound(kind, rule):
    assert is_sound(kind, rule)


@pytest.mark.parametrize(
    ("kind", "rule"),
    [
        (RELU, LemmaRule(("f", "L"), ("aux", "U"), lambda e: 0 if e >= 0 else None)),
        (RELU, LemmaRule(("b", "U"), ("f", "U"), lambda e: e)),
        (SIGN, LemmaRule(("f", "L"), ("f", "L"), lambda e: 1 if e >= -1 else None)),
        (SIGN, LemmaRule(("b", "U"), ("f", "U"), lambda e: -1 if e <= 0 else None)),
    ],
)
def test_z3_refutes_rules_that_a_tolerance_would_let_in(kind, rule):
    assert not is_sound(kind, rule)


@pytest.mark.parametrize("kind", CASES)
def test_the_cases_of_a_constraint_cover_it_and_both_are_needed(kind):
    cases = [z3.And([meets(ROLES[role], side, value) for role, side, value in case]) for case in CASES[kind]]
    assert follows([MEANING[kind]], z3.Or(cases))
    assert not any(follows([MEANING[kind]], case) for case in cases)


@pytest.mark.parametrize("side", "UL")
def test_the_cases_of_one_variable_cover_the_line(side):
    cases = variable_cases(Bound(b, side, e))
    assert follows([], z3.Or([z3.And([meets(*bound) for bound in case]) for case in cases]))


@pytest.mark.parametrize(("j", "side", "k", "other_side"), list(itertools.product([0, 1], "UL", [0, 1], "UL")))
def test_a_bound_implies_another_exactly_when_it_says_so(j, side, k, other_side):
    x = z3.RealVector("x", 2)
    v, w = z3.Reals("v w")
    for path, implied in paths(lambda wrap: Bound(j, side, wrap(v)).implies(Bound(k, other_side, wrap(w)))):
        assert follows([*path, meets(x[j], side, v)], meets(x[k], other_side, w)) == implied


class System:
    """Every tableau, box, vector and solution of one size. The three denominators differ, to catch a lost one."""

    def __init__(self, height, width):
        self.a = [z3.RealVector(f"a{i}", width) for i in range(height)]
        self.w = z3.RealVector("w", height)
        self.x, self.upper, self.lower = (z3.RealVector(name, width) for name in "xul")
        self.in_box = [
            z3.And(low <= 5 * x, 5 * x <= up) for low, x, up in zip(self.lower, self.x, self.upper, strict=True)
        ]
        equations = [sum(a * x for a, x in zip(row, self.x, strict=True)) == 0 for row in self.a]
        self.solved = self.in_box + equations

    def box(self, wrap):
        return Box({"U": list(map(wrap, self.upper)), "L": list(map(wrap, self.lower))}, 5, meter=None)

    def arguments(self, wrap):
        def vector(reals, denominator):
            return SparseVector(list(range(len(reals))), list(map(wrap, reals)), denominator)

        return Tableau([vector(row, 2) for row in self.a], len(self.x)), self.box(wrap), vector(self.w, 3)


SIZES = [(1, 1), (1, 2), (2, 2), (2, 3)]


@pytest.mark.parametrize("size", SIZES)
def test_a_leaf_that_passes_has_no_solution(size):
    system = System(*size)
    passing = [path for path, ok in paths(lambda wrap: refutes(highest_combination(*system.arguments(wrap)))) if ok]
    assert all(follows(system.solved + path, False) for path in passing)
    assert not all(follows(system.in_box + path, False) for path in passing)


@pytest.mark.parametrize("size", SIZES[:3])
@pytest.mark.parametrize("side", "UL")
def test_every_solution_meets_an_explained_bound(size, side):
    system = System(*size)
    for path, bound in paths(lambda wrap: explained_bound(*system.arguments(wrap), 0, side)):
        assert follows(system.solved + path, meets(system.x[0], side, term(bound)))


def test_a_variable_leaf_passes_exactly_when_the_box_is_empty():
    system = System(1, 1)
    for path, crossed in paths(lambda wrap: system.box(wrap).is_crossed(0)):
        assert follows(system.in_box + path, False) == crossed
