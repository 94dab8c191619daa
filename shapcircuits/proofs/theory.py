"""The rules and splits of `rules`, tied to the variables of one proof's constraints."""

from collections import defaultdict

from shapcircuits.proofs.linear import LOWER, UPPER, Bound, Limits
from shapcircuits.proofs.proof import Cause, Constraint, Lemma, Proof
from shapcircuits.proofs.rules import CASES, RELU, RULES, Rule, variable_cases

_AUX_ROW_LENGTH = 4  # f - b - aux - slack = 0

_Case = list[Bound]  # The bounds that all hold in one of a constraint's two cases.


class Theory:
    """Which lemmas and which splits a proof's constraints allow.

    `limits` are the bounds that the check starts from; they decide which ReLUs have a usable aux variable.
    """

    def __init__(self, proof: Proof, limits: Limits) -> None:
        self._limits = limits
        self._one = proof.tableau.denominator
        self._short_rows = {frozenset(row) for row in proof.tableau.rows if len(row) == _AUX_ROW_LENGTH}
        # By the constraint's kind, the cause's variable and side, and the effect's variable and side.
        self._rules: dict[tuple[int | None, int, str, int, str], Rule] = {}
        # By variable, the two cases of each constraint that it is in.
        self._cases: dict[int, list[list[_Case]]] = defaultdict(list)
        self.unconfirmed: set[int] = set()  # aux variables that are not known to equal f - b
        for constraint in proof.constraints:
            if constraint.kind in RULES:
                roles = self._roles(constraint)
                self._add_rules(constraint.kind, roles)
                self._add_cases(constraint.kind, roles)

    def rule(self, lemma: Lemma, cause: Cause) -> Rule | None:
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
