"""The result of checking a circuit against a network."""

from __future__ import annotations

from dataclasses import dataclass

from shapcircuits.aliases import pd

PROVED = "proved"
REFUTED = "refuted"
UNKNOWN = "unknown"

EQUAL = "equal to the network"  # The name of the check that gives the counterexample.
STRUCTURE = "structure"  # The method of a check that is read off the gates.
NO_PROOF = "these values are estimates, and an estimate cannot be proved"
_INDENT = "\n    "


@dataclass(frozen=True, eq=False)
class Check:
    """One property that `verify` checked, as found in a verdict's `checks`.

    Attributes:
        name: The property, such as "smooth" or "equal to the network".
        status: "proved", "refuted" or "unknown".
        method: How it was settled, or what was tried.
        reason: What is at fault, or how far each method got. It may be empty.
        witness: An input that refutes it, by column name, where it takes an input to do so.

    Examples:
        >>> majority = sc.Network.from_dense([([[1], [1], [1]], [0])], ["a", "b", "c"])
        >>> print(sc.verify(sc.compile(majority), majority).checks[-1])
        equal to the network: proved (enumeration)
    """

    name: str
    status: str
    method: str
    reason: str = ""
    witness: pd.Series | None = None

    def __str__(self) -> str:
        text = f"{self.name}: {self.status} ({self.method})"
        if "\n" in self.reason:
            text += ":" + _INDENT + self.reason.replace("\n", _INDENT)
        elif self.reason:
            text += f": {self.reason}"
        if self.witness is not None:
            cells = ", ".join(f"{name!r}: {cell!r}" for name, cell in self.witness.to_dict().items())
            text += f"{_INDENT}input: {cells}"
        return text


@dataclass(frozen=True, eq=False, repr=False)
class Verdict:
    """What `verify` found. It is true only if every check is proved, and prints as a summary with each check below.

    Attributes:
        claim: In words, what the circuit or the explanation was compared with.
        checks: Each check's `name`, `status`, `method` and `reason`, and any input that refutes it as `witness`.

    Examples:
        >>> majority = sc.Network.from_dense([([[1], [1], [1]], [0])], ["a", "b", "c"])
        >>> verdict = sc.verify(sc.compile(majority), majority)
        >>> bool(verdict)
        True
        >>> verdict.claim
        "Compared with the network's class '1' on all inputs."
        >>> [check.name for check in verdict.checks]
        ['valid arrays', 'fan-in 2', 'decomposable', 'smooth', 'deterministic', 'equal to the network']
    """

    claim: str
    checks: tuple[Check, ...]

    @property
    def status(self) -> str:
        """The worst of the checks' statuses: "refuted", then "unknown", then "proved"."""
        found = {check.status for check in self.checks}
        return next(status for status in (REFUTED, UNKNOWN, PROVED) if status in found)

    @property
    def counterexample(self) -> pd.Series | None:
        """An input of the region at which the circuit and the network disagree, by column name; else None."""
        return next((check.witness for check in self.checks if check.name == EQUAL), None)

    def __bool__(self) -> bool:
        return self.status == PROVED

    def __str__(self) -> str:
        return "\n".join([self._heading(), self.claim, *(f"  {check}" for check in self.checks)])

    __repr__ = __str__

    def _heading(self) -> str:
        status = self.status
        if status == PROVED:
            return "Proved: every check holds."
        decisive = [check for check in self.checks if check.status == status]
        names = "; ".join(check.name for check in decisive)
        if status == REFUTED:
            return f"Refuted: {names}."
        heading = f"Unknown: {names}. Nothing was refuted."
        if any(check.reason != NO_PROOF for check in decisive):  # No budget would prove an estimate.
            heading += " Raise the budget, or take a smaller region or fewer players."
        return heading
