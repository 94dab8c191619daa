"""Check a Marabou proof of UNSAT: walk its tree, narrowing a box that holds every solution of the branch.

The walk is that of Desmartin et al., Section 3, and lemmas are explained as in their Appendix B.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from typing import NamedTuple

from gmpy2 import mpfr

from shapcircuits.errors import InputError, quoted
from shapcircuits.proofs.digits import DigitRow, WeightedRows
from shapcircuits.proofs.linear import (
    UPPER,
    Bound,
    Box,
    Limits,
    Rational,
    SparseVector,
    count_wider,
    explained_bound,
    highest_combination,
    refutes,
)
from shapcircuits.proofs.proof import Lemma, Proof, ProofNode
from shapcircuits.proofs.reader import read_limits, read_proof
from shapcircuits.proofs.rules import RULES, Theory, kind_name
from shapcircuits.proofs.verdict import ProofVerdict
from shapcircuits.runtime.budget import Budget, Meter
from shapcircuits.runtime.files import PathLike, as_path
from shapcircuits.runtime.progress import progress

_UNCONFIRMED = "x{} is not confirmed as a ReLU's aux: that needs the row f - b - aux - slack = 0 and a slack in [0, 0]"
_UNPROVED = "it has neither children nor a contradiction, so its branch is unproved"


def check_proof(
    path: PathLike, *, bounds: PathLike | None = None, trust_lemmas: bool = False, budget: Budget | None = None
) -> ProofVerdict:
    """Check a Marabou proof of UNSAT, for ReLU and sign constraints, in exact arithmetic.

    Args:
        path: The proof, as the JSON that Marabou writes. It may be compressed with gzip, xz or bzip2.
        bounds: A JSON file whose `lowerBounds` and `upperBounds` replace the proof's own, which Marabou writes
            already narrowed to the last branch.
        trust_lemmas: Take each lemma's claim as given. Otherwise its bound is derived again.
        budget: Limits on time and memory; by default `Budget()`.

    Returns:
        The verdict, which is false if the proof does not hold. Print it to see its scope.

    Raises:
        InputError: A file cannot be read or is malformed, `bounds` is for another number of variables, or an
            argument is of the wrong type.
        BudgetError: Reading or checking would pass the budget.

    Examples:
        No point has x0 - x1 = 0 with x0 from 0 to 1 and x1 from 2 to 3, since that row is at most -1.

        >>> import json
        >>> proof = {
        ...     "tableau": [[1.0, -1.0]],
        ...     "lowerBounds": [0, 2],
        ...     "upperBounds": [1, 3],
        ...     "constraints": [],
        ...     "proof": {"contradiction": [{"var": 0, "val": 1.0}]},
        ... }
        >>> with open("proof.json", "w") as file:
        ...     json.dump(proof, file)
        >>> print(sc.check_proof("proof.json"))
        Valid: no point within the file's own bounds meets the tableau and the constraints.
        Nodes: 1. Leaves: 1. Lemmas: 0 derived again, 0 skipped, 0 trusted.
        This refutes only that box. ...
    """
    if not isinstance(trust_lemmas, bool):
        raise InputError(f"trust_lemmas must be True or False, not {quoted([trust_lemmas])}")
    bounds_file = None if bounds is None else as_path(bounds)
    meter = Meter(budget)
    meter.stage = "reading the proof"
    proof = read_proof(path, meter)
    width = proof.tableau.width
    limits = proof.limits
    if bounds_file is not None:
        limits = read_limits(bounds_file, width, meter)

    box = Box.of(limits, meter)
    crossed = tuple(filter(box.is_crossed, range(width)))  # Before the walk, which narrows this very box.
    walk = _TreeWalk(proof, limits, trust_lemmas, meter)
    n_steps = sum(1 + len(node.lemmas) for node in proof.nodes)
    with progress("Checking", n_steps) as update:
        fault = walk.first_fault(box, update)

    unsupported = {constraint.kind for constraint in proof.constraints} - RULES.keys()
    return ProofVerdict(
        where=fault.where if fault else None,
        why=fault.why if fault else None,
        nodes=walk.counts["nodes"],
        leaves=walk.counts["leaves"],
        lemmas_used=walk.counts["used"],
        lemmas_skipped=walk.counts["skipped"],
        lemmas_trusted=walk.counts["trusted"],
        bounds_file=None if bounds_file is None else str(bounds_file),
        bounds_wider=count_wider(limits, proof.limits),
        crossed=crossed,
        ignored=tuple(kind_name(kind) for kind in sorted(unsupported)),
    )


class _Fault(NamedTuple):
    """The path to a node that fails, and the reason."""

    where: str
    why: str


class _Skipped(NamedTuple):
    """The lemmas skipped on the way to a node: how many, and the place and the reason of the first."""

    total: int
    node: ProofNode
    position: int
    reason: str

    def __str__(self) -> str:
        place = f"{self.node.path}.lemmas[{self.position}]"
        return f"Lemmas skipped on this branch: {self.total:,}; the first is {place}, because {self.reason}"


class _ProofBranch(NamedTuple):
    """A node that is still to be checked, with what its ancestors hand down."""

    node: ProofNode
    box: Box
    skipped: _Skipped | None


class _TreeWalk:
    """One pass over the tree, in the order of the file."""

    def __init__(self, proof: Proof, limits: Limits, trust_lemmas: bool, meter: Meter) -> None:
        self.proof = proof
        self.theory = Theory(proof, limits)
        self.trust_lemmas = trust_lemmas
        self.meter = meter
        self.counts: Counter[str] = Counter()

    def first_fault(self, root_box: Box, update: Callable[[float], None]) -> _Fault | None:
        """The first node that fails, or None if the proof holds. `update` shows the progress."""
        waiting = [_ProofBranch(node=self.proof.nodes[0], box=root_box, skipped=None)]
        while waiting:
            node, box, skipped = waiting.pop()
            self.meter.stage = f"checking node {self.counts['nodes'] + 1:,} of {len(self.proof.nodes):,}"
            self._count("nodes", update)
            skipped = self._narrow(node, box, skipped, update)
            fault = self._node_fault(node, box, skipped)
            if fault:
                return fault
            if node.children:
                # The first child is checked first, on a copy. Nothing needs the box after the second.
                first, second = node.children
                waiting.append(_ProofBranch(node=second, box=box, skipped=skipped))
                waiting.append(_ProofBranch(node=first, box=box.copy(), skipped=skipped))
        return None

    def _count(self, what: str, update: Callable[[float], None]) -> None:
        self.counts[what] += 1
        self.meter.check_time()
        update(self.counts.total() - self.counts["leaves"])  # A leaf has been counted as a node too.

    def _narrow(
        self, node: ProofNode, box: Box, skipped: _Skipped | None, update: Callable[[float], None]
    ) -> _Skipped | None:
        """Intersect the box with the node's split and lemmas. Gives `skipped`, with those that are skipped here."""
        for bound in node.split:
            box.tighten(bound)
        rows = self._rows(node.lemmas)
        for position, lemma in enumerate(node.lemmas):
            if self.trust_lemmas:
                box.tighten(lemma.claim)
                self._count("trusted", update)
                continue
            outcome = self._derive(lemma, next(rows), box)
            if isinstance(outcome, Bound):
                box.tighten(outcome)
                self._count("used", update)
                continue
            if skipped:
                skipped = skipped._replace(total=skipped.total + 1)
            else:
                skipped = _Skipped(total=1, node=node, position=position, reason=outcome)
            self._count("skipped", update)
        return skipped

    def _rows(self, lemmas: list[Lemma]) -> Iterator[DigitRow | None]:
        """Each lemma's combination of rows, where digits serve. No bound enters it, so many are formed at once."""
        causes = [lemma.cause for lemma in lemmas if lemma.cause]
        explanations = [WeightedRows(variable, w.indices, w.numerators, w.denominator) for variable, _, w in causes]
        rows = self.proof.tableau.in_digits(explanations)
        for lemma in lemmas:
            yield next(rows) if lemma.cause else None

    def _derive(self, lemma: Lemma, row: DigitRow | None, box: Box) -> Bound | str:
        """The bound that the lemma's evidence gives, whatever it claims; or the reason why it gives none."""
        if lemma.kind is None:
            return "it is a short lemma, which has no evidence and can only be trusted (--trust-lemmas)"
        if lemma.kind not in RULES:
            return f"{kind_name(lemma.kind)} constraints are not supported"
        cause = lemma.cause
        if cause is None:
            return "lemmas with several causes are not supported"
        rule = self.theory.rule(lemma, cause)
        if rule is None:
            unknown = f"no rule of a listed {kind_name(lemma.kind)} constraint links its cause to its bound"
            return self._unconfirmed([cause.variable, lemma.claim.variable]) or unknown
        if row is None:
            explained = explained_bound(self.proof.tableau, box, cause.weights, cause.variable, cause.side)
        else:
            explained = box.extreme_in_digits(cause.side, row)
        if explained is None:
            return "its explanation involves an unbounded variable"
        result = rule.result(explained)
        if result is None:
            weak = Bound(variable=cause.variable, side=cause.side, value=explained)
            return f"it explains only {_shown([weak])}, too weak for its rule"
        return lemma.claim._replace(value=result)

    def _node_fault(self, node: ProofNode, box: Box, skipped: _Skipped | None) -> _Fault | None:
        """A leaf must refute its box. Any other node must split it in two, and leave neither part open."""
        if node.contradiction is not None:
            self.counts["leaves"] += 1
            why = self._leaf_fault(node.contradiction, box)
            if why and skipped:
                why = f"{why}. {skipped}"
        else:
            for each in (node, *node.children):
                if each.is_open:
                    return _Fault(where=each.path, why=_UNPROVED)
            why = self._split_fault(node.children)
        return _Fault(where=node.path, why=why) if why else None

    def _leaf_fault(self, contradiction: int | SparseVector, box: Box) -> str | None:
        if isinstance(contradiction, int):
            if box.is_crossed(contradiction):
                return None
            return f"the bounds of x{contradiction} do not cross"
        highest = highest_combination(self.proof.tableau, box, contradiction)
        if refutes(highest):
            return None
        reach = "has no upper bound" if highest is None else f"can reach {_rounded(highest)}"
        return f"the leaf's combination of rows {reach}, but must stay below 0"

    def _split_fault(self, children: list[ProofNode]) -> str | None:
        if len(children) != 2:
            return f"a split needs 2 children, but this node has {len(children)}"
        first = children[0].split
        second = children[1].split
        if self.theory.covers(first, second):
            return None
        why = (
            f"the splits {_shown(first)} and {_shown(second)} may leave a gap: "
            "they are not the two cases of one variable, a ReLU or a sign"
        )
        variables = [bound.variable for bound in first + second]
        hint = self._unconfirmed(variables) or self._unsupported(set(variables))
        return f"{why}; {hint}" if hint else why

    def _unconfirmed(self, variables: list[int]) -> str | None:
        """A hint, if one of these variables is an aux that the theory could not use."""
        for variable in variables:
            if variable in self.theory.unconfirmed:
                return _UNCONFIRMED.format(variable)
        return None

    def _unsupported(self, variables: set[int]) -> str | None:
        """A hint, if one of these variables is in a constraint of a kind that has no rules."""
        kinds = {each.kind for each in self.proof.constraints if variables.intersection(each.variables)}
        unsupported = kinds - RULES.keys()
        if not unsupported:
            return None
        return f"{kind_name(min(unsupported))} constraints are not supported"


def _shown(bounds: list[Bound]) -> str:
    texts = []
    for variable, side, value in bounds:
        relation = "<=" if side == UPPER else ">="
        texts.append(f"x{variable} {relation} {_rounded(value)}")
    return quoted(texts)


def _rounded(value: Rational) -> str:
    """Twelve digits, even of a number beyond the range of a float."""
    return f"{mpfr(value, 64):.12g}".removesuffix(".0")
