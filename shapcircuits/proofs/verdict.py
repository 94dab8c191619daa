"""The result of checking a proof, and the words for what it does and does not establish."""

from dataclasses import dataclass

from shapcircuits.errors import quoted


@dataclass(frozen=True)
class ProofVerdict:
    """What `check_proof` found. It is true only if the proof holds. Print it to see what that does and does not show.

    The check stops at the first node that fails, and the counts cover the nodes reached.

    Attributes:
        where: The path to the first node that fails, such as `proof.children[1]`. None if the proof holds.
        why: The reason why that node fails. None if the proof holds.
        nodes: How many nodes were reached.
        leaves: How many of those have a contradiction.
        lemmas_used: How many lemmas were derived again.
        lemmas_skipped: How many lemmas gave no bound, and were left out.
        lemmas_trusted: How many lemmas were assumed, under `trust_lemmas`.
        bounds_file: The file of the supplied bounds. None if the proof's own were used.
        bounds_wider: How many of the supplied bounds are wider than the proof's own.
        crossed: The variables whose starting bounds cross, which makes the box empty.
        ignored: The unsupported kinds of constraint in the file, which the check left out.

    Examples:
        This proof claims that the bounds of x0 cross, but they are 0 and 1.

        >>> import json
        >>> query = {"tableau": [], "constraints": [], "lowerBounds": [0], "upperBounds": [1]}
        >>> with open("proof.json", "w") as file:
        ...     json.dump(query | {"proof": {"contradiction": [0]}}, file)
        >>> verdict = sc.check_proof("proof.json")
        >>> bool(verdict), verdict.where, verdict.why
        (False, 'proof', 'the bounds of x0 do not cross')
    """

    where: str | None
    why: str | None
    nodes: int
    leaves: int
    lemmas_used: int
    lemmas_skipped: int
    lemmas_trusted: int
    bounds_file: str | None
    bounds_wider: int
    crossed: tuple[int, ...]
    ignored: tuple[str, ...]

    @property
    def valid(self) -> bool:
        """Whether the proof holds."""
        return self.why is None

    def __bool__(self) -> bool:
        return self.valid

    def __str__(self) -> str:
        counts = (
            f"Nodes: {self.nodes:,}. Leaves: {self.leaves:,}. Lemmas: {self.lemmas_used:,} derived again, "
            f"{self.lemmas_skipped:,} skipped, {self.lemmas_trusted:,} trusted."
        )
        if self.valid:
            return "\n".join([self._claim(), counts, *self._caveats()])
        scope = f"Checked against {self._box()}, up to that node. This does not show that the query has a solution."
        return "\n".join([f"Not valid at {self.where}: {self.why}.", counts, scope])

    def _box(self) -> str:
        if self.bounds_file is None:
            return "the file's own bounds"
        return f"the bounds in {self.bounds_file!r}"

    def _claim(self) -> str:
        verdict = "Valid if the trusted lemmas hold" if self.lemmas_trusted else "Valid"
        return f"{verdict}: no point within {self._box()} meets the tableau and the constraints."

    def _caveats(self) -> list[str]:
        lines = []
        if self.lemmas_trusted:
            lines.append("The trusted lemmas were assumed, not checked: one false lemma can refute any query.")
        if self.bounds_file is None:
            lines.append(
                "This refutes only that box. Marabou writes its bounds already narrowed to the last branch, so to "
                "conclude anything about the network, supply bounds obtained independently (--bounds FILE)."
            )
        elif self.bounds_wider:
            lines.append(
                f"Supplied bounds wider than the file's own: {self.bounds_wider:,}. "
                "Whether they contain the whole query is not checked."
            )
        else:
            lines.append(
                "The supplied bounds are nowhere wider than the file's own, so this refutes no more than that box, "
                "which Marabou writes already narrowed to the last branch."
            )
        if self.crossed:
            names = quoted(f"x{variable}" for variable in self.crossed)
            lines.append(
                f"The bounds already cross (lower above upper) at {names}, "
                "so the box is empty and refuting it shows nothing."
            )
        if self.ignored:
            lines.append(f"Constraints of unsupported kinds were left out of the check: {quoted(self.ignored)}.")
        lines.append("The proof starts after Marabou's preprocessing, which is not checked.")
        return lines
