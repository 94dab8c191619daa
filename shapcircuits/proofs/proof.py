"""What a well-formed proof consists of. Nothing here says that it holds."""

from dataclasses import dataclass, field
from typing import NamedTuple

from shapcircuits.proofs.linear import Bound, Limits, SparseVector, Tableau


class Constraint(NamedTuple):
    """A piecewise-linear constraint; `kind` is Marabou's type number."""

    kind: int
    variables: tuple[int, ...]


class Cause(NamedTuple):
    """A bound on `variable`, on `side`, that the rows' `weights` explain."""

    variable: int
    side: str
    weights: SparseVector


class Lemma(NamedTuple):
    """A bound claimed to follow from a constraint. A short lemma has no kind; one with several causes has no cause."""

    claim: Bound
    kind: int | None
    cause: Cause | None


@dataclass(eq=False, repr=False)
class ProofNode:
    """`position` counts among the parent's children. A contradiction is a crossed variable, or the rows' weights."""

    parent: "ProofNode | None" = None
    position: int = 0
    split: list[Bound] = field(default_factory=list)
    lemmas: list[Lemma] = field(default_factory=list)
    children: list["ProofNode"] = field(default_factory=list)
    contradiction: int | SparseVector | None = None

    @property
    def is_open(self) -> bool:
        """Whether the proof stops here without a contradiction."""
        return not self.children and self.contradiction is None

    @property
    def path(self) -> str:
        """Where the node is in the file, such as "proof.children[1].children[0]"."""
        steps = []
        node = self
        while node.parent:
            steps.append(f".children[{node.position}]")
            node = node.parent
        return "proof" + "".join(reversed(steps))


@dataclass(frozen=True)
class Proof:
    """The claim that no x meets the tableau, the limits and the constraints, and its tree; `nodes[0]` is the root."""

    tableau: Tableau
    limits: Limits
    constraints: list[Constraint]
    nodes: list[ProofNode]
