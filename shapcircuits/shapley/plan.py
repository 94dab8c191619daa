"""A circuit's root as a short program for the fast kernel: no smoothing gates, and decisions fused."""

from typing import NamedTuple

import numpy as np

from shapcircuits.circuit.gates import AND, LEAF, NOT, OR, Gates
from shapcircuits.runtime.budget import Meter
from shapcircuits.runtime.jit import kernel

ZERO, ONE, MINUS_ONE, FIRST_LITERAL = range(4)
SUMS = -1
_TRUE, _INLINED, _NEEDED = -1, 1, 2


class Plan(NamedTuple):
    """Slots hold the three constants, then the literals, then one step each. Steps come in runs of one kind.

    In a run of SUMS a step is the sum of `left * right` over its terms. Any other run names the slot q of a bit's
    level 1, and each step is a decision with one term: `left + q * (right - left)`.
    """

    offsets: np.ndarray  # each variable's first slot, then the first step's
    runs: np.ndarray  # (runs + 1, 2): a run's kind and its first step
    starts: np.ndarray  # (steps + 1,) each step's first term
    terms: np.ndarray  # (terms, 2) slots
    root: int
    degree: int  # the most variables in one product


class _Notes(NamedTuple):
    """What the passes learn about each gate."""

    same: np.ndarray  # the gate that it equals once tautologies are dropped, or _TRUE
    variable: np.ndarray  # its one variable if it is a set of levels, else -1
    degree: np.ndarray  # for a set of levels, how many
    uses: np.ndarray
    role: np.ndarray
    slot: np.ndarray


def make_plan(gates: Gates, root: int, meter: Meter) -> Plan:
    """The plan of one root of a dDBCSFi(2)."""
    meter.reserve(50 * len(gates))
    owners = np.repeat(np.arange(len(gates.sizes), dtype=np.int32), gates.sizes)
    notes = _Notes(*(np.zeros(len(gates), np.int32) for _ in _Notes._fields))
    _drop_tautologies(gates.kinds, gates.starts, gates.args, owners, gates.sizes, notes)
    top, offsets = int(notes.same[gates.roots[root]]), gates.offsets + FIRST_LITERAL
    if top != _TRUE:
        _assign_roles(gates.kinds, gates.starts, gates.args, top, notes)
    # For each slot of a bit's literal, the slot of its level 1.
    bit_of = np.concatenate([np.full(FIRST_LITERAL, SUMS), np.where(gates.sizes == 2, offsets[:-1] + 1, SUMS)[owners]])
    steps = int(np.count_nonzero(notes.role == _NEEDED))
    kinds, starts = np.empty(steps, np.int32), np.zeros(steps + 1, np.uint32)
    terms = np.empty((2 * int(np.count_nonzero(notes.role)), 2), np.uint32)
    steps = _emit(gates.kinds, gates.starts, gates.args, bit_of, notes, kinds, starts, terms)
    firsts = np.flatnonzero(np.diff(kinds[:steps], prepend=-2, append=-2)) if steps else np.zeros(1, np.int64)
    runs = np.column_stack([np.append(kinds[:steps], SUMS)[firsts], firsts]).astype(np.int64)
    slot, degree = (
        (ONE, 0) if top == _TRUE else (int(notes.slot[top]), 1 if notes.variable[top] >= 0 else int(notes.degree[top]))
    )
    return Plan(offsets, runs, starts[: steps + 1].copy(), terms[: starts[steps]].copy(), slot, degree)


@kernel
def _drop_tautologies(
    kinds: np.ndarray, starts: np.ndarray, args: np.ndarray, owners: np.ndarray, sizes: np.ndarray, n: _Notes
) -> None:
    # An OR of all of a variable's levels is 1 wherever its probabilities add up to 1, and so is an AND of such gates.
    for gate in range(len(kinds)):
        kind, first = kinds[gate], starts[gate]
        same, variable, degree, live = gate, -1, 0, 0
        if kind == LEAF:
            variable, degree = owners[args[first]], 1
        else:
            levels, only = 0, _TRUE
            for index in range(first, starts[gate + 1]):
                child = n.same[args[index]]
                if child == _TRUE:
                    variable, live = -1, live + (kind != AND)
                    continue
                below = 1 if n.variable[child] >= 0 else n.degree[child]
                degree = degree + below if kind == AND else max(degree, below)
                variable = n.variable[child] if kind == OR and (live == 0 or variable == n.variable[child]) else -1
                levels, only, live = levels + n.degree[child], child, live + 1
            if kind == AND and live < 2:
                same = only
            elif variable >= 0:
                degree = levels
                same = _TRUE if levels == sizes[variable] else gate
        n.same[gate], n.variable[gate], n.degree[gate] = same, variable, degree


@kernel
def _assign_roles(kinds: np.ndarray, starts: np.ndarray, args: np.ndarray, top: int, n: _Notes) -> None:
    # Under an OR, an AND becomes a term, and an OR with no other parent lends its terms. All else needs a slot.
    n.uses[top], n.role[top] = 1, _NEEDED
    for gate in range(top, -1, -1):
        if n.uses[gate] and kinds[gate] != LEAF:
            for index in range(starts[gate], starts[gate + 1]):
                child = n.same[args[index]]
                if child != _TRUE:
                    n.uses[child] += 1
    for gate in range(top, -1, -1):
        if n.role[gate] and kinds[gate] != LEAF:
            for index in range(starts[gate], starts[gate + 1]):
                child = n.same[args[index]]
                if child != _TRUE:
                    inline = kinds[gate] == OR and (kinds[child] == AND or (kinds[child] == OR and n.uses[child] == 1))
                    n.role[child] = max(n.role[child], _INLINED if inline else _NEEDED)


@kernel
def _emit(
    kinds: np.ndarray,
    starts: np.ndarray,
    args: np.ndarray,
    bit_of: np.ndarray,
    n: _Notes,
    step_kinds: np.ndarray,
    step_starts: np.ndarray,
    terms: np.ndarray,
) -> int:
    step, term, stack = 0, 0, n.uses
    for gate in range(len(kinds)):
        if n.role[gate] != _NEEDED:
            continue
        if kinds[gate] == LEAF:
            n.slot[gate] = FIRST_LITERAL + args[starts[gate]]
            continue
        first, height, stack[0] = term, 1, gate
        while height:
            height -= 1
            part = stack[height]
            if part == _TRUE or (part != gate and n.role[part] == _NEEDED and kinds[part] != AND):
                terms[term, 0], terms[term, 1] = ONE if part == _TRUE else n.slot[part], ONE
            elif kinds[part] == OR:
                for index in range(starts[part], starts[part + 1]):
                    stack[height] = n.same[args[index]]
                    height += 1
                continue
            elif kinds[part] == NOT:
                child = n.same[args[starts[part]]]
                terms[term, 0], terms[term, 1] = ONE, ONE
                term += 1
                terms[term, 0], terms[term, 1] = ONE if child == _TRUE else n.slot[child], MINUS_ONE
            else:
                for side in range(2):
                    terms[term, side] = n.slot[n.same[args[starts[part] + side]]]
            term += 1
        step_kinds[step] = _fuse(terms[first:term], bit_of) if 0 < term - first <= 2 else SUMS
        if step_kinds[step] != SUMS:
            term = first + 1
        n.slot[gate] = len(bit_of) + step
        step += 1
        step_starts[step] = term
    return step


@kernel
def _fuse(terms: np.ndarray, bit_of: np.ndarray) -> int:
    # literal * a, or literal * a + its opposite * b, becomes one (low, high) term.
    for side in range(2):
        literal = np.int64(terms[0, side])
        if literal >= len(bit_of) or bit_of[literal] == SUMS:
            continue
        bit, taken, other = bit_of[literal], np.int64(terms[0, 1 - side]), np.int64(ZERO)
        if len(terms) == 2:
            opposite = 2 * bit - 1 - literal
            if terms[1, 0] != opposite and terms[1, 1] != opposite:
                continue
            other = np.int64(terms[1, 0]) + np.int64(terms[1, 1]) - opposite
        terms[0, 0], terms[0, 1] = (other, taken) if literal == bit else (taken, other)
        return bit
    return SUMS
