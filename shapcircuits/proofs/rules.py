"""The lemma rules and the splits that the checker accepts, and those that one proof's constraints allow.

A ReLU has f = max(b, 0) and aux = f - b. A sign has f = 1 if b >= 0, and f = -1 otherwise. The tests have Z3 prove
these very tables.
"""

from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

from shapcircuits.proofs.linear import LOWER, UPPER, Bound, Limits, Rational
from shapcircuits.proofs.proof import Cause, Constraint, Lemma, Proof

# Marabou's numbers for the kinds of constraint.
RELU = 0
SIGN = 4
_NAMES = {RELU: "ReLU", 1: "absolute value", 2: "max", 3: "disjunction", SIGN: "sign", 5: "leaky ReLU"}

_AUX_ROW_LENGTH = 4  # f - b - aux - slack = 0

_Case = list[Bound]  # The bounds that all hold in one of a constraint's two cases.


class LemmaRule(NamedTuple):
    """A bound e on `cause` gives the bound `result(e)` on `effect`, or nothing if that is None.

    Cause and effect are each a variable's role and a side.
    """

    cause: tuple[str, str]
    effect: tuple[str, str]
    result: Callable[[Rational], Rational | None]


RULES = {
    RELU: [
        LemmaRule(("b", UPPER), ("f", UPPER), lambda e: max(e, 0)),
        LemmaRule(("b", UPPER), ("aux", LOWER), lambda e: -e),
        LemmaRule(("b", LOWER), ("f", LOWER), lambda e: e),
        LemmaRule(("b", LOWER), ("aux", UPPER), lambda e: max(-e, 0)),
        LemmaRule(("f", UPPER), ("b", UPPER), lambda e: e),
        LemmaRule(("f", LOWER), ("b", LOWER), lambda e: e if e > 0 else None),
        LemmaRule(("f", LOWER), ("f", LOWER), lambda e: 0),
        LemmaRule(("f", LOWER), ("aux", UPPER), lambda e: 0 if e > 0 else None),
        LemmaRule(("aux", UPPER), ("b", LOWER), lambda e: -e),
        LemmaRule(("aux", LOWER), ("f", UPPER), lambda e: 0 if e > 0 else None),
    ],
    SIGN: [
        LemmaRule(("b", UPPER), ("f", UPPER), lambda e: -1 if e < 0 else None),
        LemmaRule(("b", LOWER), ("f", LOWER), lambda e: 1 if e >= 0 else None),
        LemmaRule(("f", UPPER), ("f", UPPER), lambda e: -1 if e < 1 else None),
        LemmaRule(("f", UPPER), ("b", UPPER), lambda e: 0 if e < 1 else None),
        LemmaRule(("f", LOWER), ("f", LOWER), lambda e: 1 if e > -1 else None),
        LemmaRule(("f", LOWER), ("b", LOWER), lambda e: 0 if e > -1 else None),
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


class Theory:
    """Which lemmas and which splits a proof's constraints allow.

    `limits` are the bounds that the check starts from; they decide which ReLUs have a usable aux variable.
    """

    def __init__(self, proof: Proof, limits: Limits) -> None:
        self._limits = limits
        self._one = proof.tableau.denominator
        self._short_rows = {frozenset(row) for row in proof.tableau.rows if len(row) == _AUX_ROW_LENGTH}
        # By the constraint's kind, the cause's variable and side, and the effect's variable and side.
        self._rules: dict[tuple[int | None, int, str, int, str], LemmaRule] = {}
        # By variable, the two cases of each constraint that it is in.
        self._cases: dict[int, list[list[_Case]]] = defaultdict(list)
        self.unconfirmed: set[int] = set()  # aux variables that are not known to equal f - b
        for constraint in proof.constraints:
            if constraint.kind in RULES:
                roles = self._roles(constraint)
                self._add_rules(constraint.kind, roles)
                self._add_cases(constraint.kind, roles)

    def rule(self, lemma: Lemma, cause: Cause) -> LemmaRule | None:
        """The rule that leads from this cause to the variable and side of the lemma's claim, if there is one."""
        return self._rules.get((lemma.kind, cause.variable, cause.side, lemma.claim.variable, lemma.claim.side))

    def covers(self, first: list[Bound], second: list[Bound]) -> bool:
        """Whether every solution meets one of two splits, since each assumes no more than one of two known cases."""
        if not first or not second:
            return True  # A split that assumes nothing holds every solution.
        candidates = [variable_cases(first[0]), *self._cases.get(first[0].variable, [])]
        for one, other in candidates:
            if _follows(first, one) and _follows(second, other):
                return True
            if _follows(first, other) and _follows(second, one):
                return True
        return False

    def _roles(self, constraint: Constraint) -> dict[str, int]:
        """The variable that plays each role of `rules`. An aux counts only if the tableau confirms it."""
        b, f, *others = constraint.variables
        has_aux_and_slack = constraint.kind == RELU and len(others) == 2
        if has_aux_and_slack and self._defines_aux(*constraint.variables):
            return {"b": b, "f": f, "aux": others[0]}
        self.unconfirmed.update(others[:1])
        return {"b": b, "f": f}

    def _defines_aux(self, b: int, f: int, aux: int, slack: int) -> bool:
        """Whether the tableau has the row f - b - aux - slack = 0, and the slack is held at 0."""
        row = frozenset([(f, self._one), (b, -self._one), (aux, -self._one), (slack, -self._one)])
        return row in self._short_rows and self._limits[LOWER][slack] == 0 and self._limits[UPPER][slack] == 0

    def _add_rules(self, kind: int, roles: dict[str, int]) -> None:
        for rule in RULES[kind]:
            cause, cause_side = rule.cause
            effect, effect_side = rule.effect
            if cause in roles and effect in roles:
                self._rules[kind, roles[cause], cause_side, roles[effect], effect_side] = rule

    def _add_cases(self, kind: int, roles: dict[str, int]) -> None:
        cases = []
        for case in CASES[kind]:
            # Without its bound on an unconfirmed aux a case only grows, so the two still hold every solution.
            bounds = [Bound(roles[role], side, value) for role, side, value in case if role in roles]
            cases.append(bounds)
        for variable in roles.values():
            self._cases[variable].append(cases)


def _follows(split: list[Bound], case: _Case) -> bool:
    """Whether every point of the case meets all the bounds of the split."""
    return all(any(known.implies(bound) for known in case) for bound in split)
