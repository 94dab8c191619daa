"""The lemma rules and the splits that the checker accepts. The tests have Z3 prove these very tables.

A ReLU has f = max(b, 0) and aux = f - b. A sign has f = 1 if b >= 0, and f = -1 otherwise.
"""

from collections.abc import Callable
from typing import NamedTuple

from shapcircuits.proofs.linear import LOWER, UPPER, Bound, Rational

# Marabou's numbers for the kinds of constraint.
RELU = 0
SIGN = 4
_NAMES = {RELU: "ReLU", 1: "absolute value", 2: "max", 3: "disjunction", SIGN: "sign", 5: "leaky ReLU"}


class Rule(NamedTuple):
    """A bound e on `cause` gives the bound `result(e)` on `effect`, or nothing if that is None.

    Cause and effect are each a variable's role and a side.
    """

    cause: tuple[str, str]
    effect: tuple[str, str]
    result: Callable[[Rational], Rational | None]


RULES = {
    RELU: [
        Rule(("b", UPPER), ("f", UPPER), lambda e: max(e, 0)),
        Rule(("b", UPPER), ("aux", LOWER), lambda e: -e),
        Rule(("b", LOWER), ("f", LOWER), lambda e: e),
        Rule(("b", LOWER), ("aux", UPPER), lambda e: max(-e, 0)),
        Rule(("f", UPPER), ("b", UPPER), lambda e: e),
        Rule(("f", LOWER), ("b", LOWER), lambda e: e if e > 0 else None),
        Rule(("f", LOWER), ("f", LOWER), lambda e: 0),
        Rule(("f", LOWER), ("aux", UPPER), lambda e: 0 if e > 0 else None),
        Rule(("aux", UPPER), ("b", LOWER), lambda e: -e),
        Rule(("aux", LOWER), ("f", UPPER), lambda e: 0 if e > 0 else None),
    ],
    SIGN: [
        Rule(("b", UPPER), ("f", UPPER), lambda e: -1 if e < 0 else None),
        Rule(("b", LOWER), ("f", LOWER), lambda e: 1 if e >= 0 else None),
        Rule(("f", UPPER), ("f", UPPER), lambda e: -1 if e < 1 else None),
        Rule(("f", UPPER), ("b", UPPER), lambda e: 0 if e < 1 else None),
        Rule(("f", LOWER), ("f", LOWER), lambda e: 1 if e > -1 else None),
        Rule(("f", LOWER), ("b", LOWER), lambda e: 0 if e > -1 else None),
    ],
}

# Every solution of a constraint meets all the bounds (role, side, value) of one of its two cases.
CASES = {
    RELU: ([("b", UPPER, 0), ("f", UPPER, 0)], [("b", LOWER, 0), ("aux", UPPER, 0)]),
    SIGN: ([("b", UPPER, 0), ("f", UPPER, -1)], [("b", LOWER, 0), ("f", LOWER, 1)]),
}


def variable_cases(bound: Bound) -> list[list[Bound]]:
    """The two cases of a split on one variable, at this bound's value."""
    return [[bound._replace(side=UPPER)], [bound._replace(side=LOWER)]]


def kind_name(kind: int) -> str:
    return _NAMES.get(kind, f"type {kind}")
