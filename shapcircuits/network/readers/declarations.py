"""The user's word on what a model is fed, and on what its own code computes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from shapcircuits.errors import InputError, note, quoted
from shapcircuits.network.staircase import HEAVISIDE, SIGN, STEP, STRICT_SIGN, TERNARY, Activation
from shapcircuits.runtime.files import PathLike

NUMBERS = "numbers"
BIT_VALUES = {"0/1": (0, 1), "-1/+1": (-1, 1)}
KINDS: dict[str, Activation] = {
    "sign": SIGN,
    "strict_sign": STRICT_SIGN,
    "step": STEP,
    "heaviside": HEAVISIDE,
    "ternary": TERNARY,
    "linear": "linear",
}


@dataclass(frozen=True)
class Declared:
    """Names with the kind of function that each stands for, as given in the argument `option`."""

    option: str
    kinds: dict[str, Activation]
    _used: set[str] = field(default_factory=set)

    @classmethod
    def of(cls, option: str, given: Mapping[str, str] | None) -> Declared:
        if given is None:
            return cls(option, {})
        if not isinstance(given, Mapping):
            raise InputError(f'{option} must map names to kinds, as in {{"my_sign": "sign"}}')
        unknown = [kind for kind in given.values() if not isinstance(kind, str) or kind not in KINDS]
        if unknown:
            raise InputError(f"unknown kind {quoted(unknown)} in {option}; the kinds are {quoted(KINDS)}")
        return cls(option, {str(name): KINDS[kind] for name, kind in given.items()})

    def find(self, *names: str) -> Activation | None:
        """The kind of the first of these names that is declared. All that are declared now count as used."""
        declared = [name for name in names if name in self.kinds]
        self._used.update(declared)
        return self.kinds[declared[0]] if declared else None

    @property
    def unused(self) -> list[str]:
        return [name for name in self.kinds if name not in self._used]

    def advice(self, name: str) -> str:
        """How to declare this name, in Python and on the command line."""
        argument = f"{self.option}={{{quoted([name])}: KIND}}"
        flag = "--" + self.option.removesuffix("s")
        assignment = quoted([f"{name}=KIND"])
        return f"pass {argument} ({flag} {assignment}), with KIND one of {quoted(KINDS)}"


@dataclass(frozen=True)
class Declarations:
    """The options `inputs`, `activations` and `kernels`, checked."""

    inputs: str | None
    activations: Declared
    kernels: Declared
    replaced: list[str] = field(default_factory=list)  # The libraries' functions that are declared to be others.

    @classmethod
    def of(
        cls,
        *,
        inputs: str | None = None,
        activations: Mapping[str, str] | None = None,
        kernels: Mapping[str, str] | None = None,
    ) -> Declarations:
        choices = (*BIT_VALUES, NUMBERS)
        if inputs is not None and (not isinstance(inputs, str) or inputs not in choices):
            raise InputError(f"inputs must be one of {quoted(choices)}, not {quoted([inputs])}")
        return cls(
            inputs=inputs,
            activations=Declared.of("activations", activations),
            kernels=Declared.of("kernels", kernels),
        )

    def check_used(self) -> None:
        """A misspelt kernel would leave latent weights in use, so that is an error. An activation is only noted."""
        unused = self.kernels.unused
        if unused:
            raise InputError(
                f"kernels names {quoted(unused)}, but no layer with a kernel has that name, class or quantizer; "
                "correct it or leave it out"
            )
        if self.replaced:
            names = quoted(dict.fromkeys(self.replaced))
            note(
                f"A declaration replaces {names}, which is not your own code. The network is no longer the model, "
                "and its outputs may differ."
            )
        unused = self.activations.unused
        if unused:
            note(f"activations names {quoted(unused)}, but the model has no such function: it had no effect.")


class ReadRequest(NamedTuple):
    """A file or a folder to read, and what the user said about it. An option that the format does not list is unset."""

    path: Path
    declared: Declarations  # The options `inputs`, `activations` and `kernels`, checked.
    weights: PathLike | None
