"""The structural properties of a circuit. Each function gives the first gate that lacks its property, or None."""

from collections.abc import Iterator

import numpy as np

from shapcircuits.circuit.gates import AND, LEAF, OR, Gates
from shapcircuits.errors import InputError
from shapcircuits.runtime.budget import Meter

_SAMPLES = 4096
_MOST_SAMPLED_LEVELS = 2**24  # Samples times variables.


def scope_key(scope: int) -> tuple[int, int]:
    """A scope as a dictionary key. Python hashes integers modulo 2^61 - 1, so long masks alone would collide."""
    n_bytes = (scope.bit_length() + 7) // 8
    return hash(scope.to_bytes(n_bytes, "little")), scope


def _scopes(gates: Gates, meter: Meter | None) -> Iterator[tuple[int, int, list[int]]]:
    """Each gate's kind, its scope (the variables below it, as a bit mask) and its children's scopes."""
    scopes: list[int] = []
    shared: dict[tuple[int, int], int] = {}  # Masks are long and few, so equal ones are kept once.
    for kind, args in gates.watched(meter):
        if kind == LEAF:
            variable, _ = gates.literals[args[0]]
            below = []
            scope = 1 << variable
        else:
            below = [scopes[child] for child in args]
            scope = 0
            for child_scope in below:
                scope |= child_scope
        scopes.append(shared.setdefault(scope_key(scope), scope))
        yield kind, scope, below


def undecomposable_gate(gates: Gates, meter: Meter | None = None) -> int | None:
    """An AND whose children share a variable."""
    for gate, (kind, scope, below) in enumerate(_scopes(gates, meter)):
        # Masks add up to their union only if no two share a bit.
        if kind == AND and sum(below) != scope:
            return gate
    return None


def unsmooth_gate(gates: Gates, meter: Meter | None = None) -> int | None:
    """An OR whose children mention different variables."""
    for gate, (kind, scope, below) in enumerate(_scopes(gates, meter)):
        if kind == OR and below.count(scope) != len(below):
            return gate
    return None


def wide_gate(gates: Gates) -> int | None:
    """A gate with more than two children."""
    wide = np.diff(gates.starts) > 2
    return int(wide.argmax()) if wide.any() else None


def is_normal(gates: Gates, meter: Meter) -> bool:
    """Whether no gate lacks any of the three properties."""
    if wide_gate(gates) is not None:
        return False
    return unsmooth_gate(gates, meter) is None and undecomposable_gate(gates, meter) is None


def refuse_evident_overlap(gates: Gates) -> None:
    """Refuse a circuit in which random inputs make two children of an OR true. Passing does not prove determinism."""

    def disjoin(values: list[int]) -> int:
        union = 0
        for value in values:
            if union & value:
                raise InputError("the circuit is not deterministic: an input makes two children of an OR gate true")
            union |= value
        return union

    n_variables = len(gates.sizes)
    n_rows = min(_SAMPLES, _MOST_SAMPLED_LEVELS // max(n_variables, 1))
    levels = np.random.default_rng(0).integers(gates.sizes, size=(n_rows, n_variables), dtype=np.uint8)
    gates.evaluate(levels, disjoin)
