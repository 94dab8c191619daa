"""A circuit's root as a short program for the fast kernel: no smoothing gates, and decisions fused.

The nodes of a diagram on bits are decisions already. Gates take three passes: `_drop_tautologies` finds those that only
smooth, `_assign_roles` those whose values must be stored, and `_emit` writes a step for each of these.
"""

from typing import NamedTuple

import numpy as np

from shapcircuits.circuit.diagram import Diagram
from shapcircuits.circuit.gates import AND, LEAF, NOT, OR, Gates, literal_offsets
from shapcircuits.circuit.reduction import relabel
from shapcircuits.runtime.budget import Meter
from shapcircuits.runtime.jit import kernel

ZERO, ONE, MINUS_ONE, FIRST_LITERAL = range(4)  # The first slots.
SUMS = -1  # The kind of a step that is no decision.
_NO_KIND = -2
_TRUE = -1  # It stands for any gate that is always 1.
_NO_VARIABLE = -1
# A gate's role. It is 0 for one that the root does not need.
_INLINED = 1  # Its terms are written into its parent's step.
_NEEDED = 2  # It has a slot.
_BYTES_A_GATE = 50
_BYTES_A_NODE = 20


class SweepPlan(NamedTuple):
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
    """What the passes learn about each gate. A *set of levels* is a literal, or an OR of one variable's literals."""

    same: np.ndarray  # the gate that it equals once tautologies are dropped, or _TRUE
    variable: np.ndarray  # its one variable if it is a set of levels, else _NO_VARIABLE
    degree: np.ndarray  # the most variables in one product; but for a set of levels, how many levels
    uses: np.ndarray  # how many gates under the root read it
    role: np.ndarray
    slot: np.ndarray


def plan_diagram(diagram: Diagram, label: int, meter: Meter) -> SweepPlan:
    """The plan of "the class is `label`": a run of decisions for each depth, deepest first."""
    is_label = np.arange(diagram.terminals) == label
    n_classes = diagram.outside
    if n_classes > 2:
        # Most nodes only tell other classes apart.
        diagram, _ = relabel(diagram, is_label[None].astype(np.int32), 2, meter)
        is_label = np.array([False, True])
    meter.reserve(_BYTES_A_NODE * len(diagram))
    offsets = literal_offsets(diagram.sizes) + FIRST_LITERAL
    n_steps = len(diagram) - diagram.terminals
    slot_of = np.empty(len(diagram), np.uint32)
    slot_of[: diagram.terminals] = np.where(is_label, ONE, ZERO)
    slot_of[diagram.terminals :] = np.arange(offsets[-1], offsets[-1] + n_steps, dtype=np.uint32)
    runs = []
    for variable, nodes, _ in diagram.layers():
        level_one = offsets[variable] + 1
        first_step = nodes.start - diagram.terminals
        runs.append((level_one, first_step))
    runs.append((SUMS, n_steps))  # It only marks the end.
    return SweepPlan(
        offsets=offsets,
        runs=np.array(runs, np.int64),
        starts=np.arange(n_steps + 1, dtype=np.uint32),
        terms=slot_of[diagram.children].reshape(n_steps, 2),
        root=int(slot_of[diagram.root]),
        degree=_longest_path(diagram),
    )


def _longest_path(diagram: Diagram) -> int:
    """The most decisions between the root and a terminal."""
    lengths = np.zeros(len(diagram), np.int32)
    for _, nodes, children in diagram.layers():
        lengths[nodes] = 1 + np.maximum(lengths[children[:, 0]], lengths[children[:, 1]])
    return int(lengths[diagram.root])


def plan_gates(gates: Gates, root: int, meter: Meter) -> SweepPlan:
    """The plan of one root of a dDBCSFi(2)."""
    meter.reserve(_BYTES_A_GATE * len(gates))
    variable_of = np.repeat(np.arange(len(gates.sizes), dtype=np.int32), gates.sizes)  # By literal.
    offsets = gates.offsets + FIRST_LITERAL
    notes = _Notes(*(np.zeros(len(gates), np.int32) for _ in _Notes._fields))

    _drop_tautologies(gates.kinds, gates.starts, gates.args, variable_of, gates.sizes, notes)
    top = int(notes.same[gates.roots[root]])
    if top != _TRUE:
        _assign_roles(gates.kinds, gates.starts, gates.args, top, notes)

    # For each slot of a bit's literal, the slot of its level 1. For constants and other literals, SUMS.
    level_one = np.where(gates.sizes == 2, offsets[:-1] + 1, SUMS)
    bit_of = np.concatenate([np.full(FIRST_LITERAL, SUMS), level_one[variable_of]])
    most_steps = int(np.count_nonzero(notes.role == _NEEDED))
    most_terms = 2 * int(np.count_nonzero(notes.role))
    step_kinds = np.empty(most_steps, np.int32)
    step_starts = np.zeros(most_steps + 1, np.uint32)
    terms = np.empty((most_terms, 2), np.uint32)
    n_steps = _emit(gates.kinds, gates.starts, gates.args, bit_of, notes, step_kinds, step_starts, terms)

    return SweepPlan(
        offsets=offsets,
        runs=_runs(step_kinds[:n_steps]),
        starts=step_starts[: n_steps + 1].copy(),
        terms=terms[: step_starts[n_steps]].copy(),
        root=ONE if top == _TRUE else int(notes.slot[top]),
        degree=_degree(top, notes),
    )


def _runs(step_kinds: np.ndarray) -> np.ndarray:
    """The kind and first step of each stretch of equal kinds, and a last line that only marks the end."""
    if not len(step_kinds):
        return np.array([(SUMS, 0)], np.int64)
    firsts = np.flatnonzero(np.diff(step_kinds, prepend=_NO_KIND, append=_NO_KIND))
    kinds = np.append(step_kinds, SUMS)[firsts]
    return np.column_stack([kinds, firsts]).astype(np.int64)


def _degree(gate: int, notes: _Notes) -> int:
    """The most variables in one of a gate's products."""
    if gate == _TRUE:
        return 0
    if notes.variable[gate] >= 0:
        return 1
    return int(notes.degree[gate])


@kernel
def _drop_tautologies(
    kinds: np.ndarray, starts: np.ndarray, args: np.ndarray, variable_of: np.ndarray, sizes: np.ndarray, notes: _Notes
) -> None:
    # Fills `same`, `variable` and `degree`, from the leaves up.
    # An OR of all of a variable's levels is 1 wherever its probabilities add up to 1, and so is an AND of such gates.
    for gate in range(len(kinds)):
        kind = kinds[gate]
        first = starts[gate]
        same = gate
        variable = _NO_VARIABLE
        degree = 0
        if kind == LEAF:
            variable = variable_of[args[first]]
            degree = 1
        else:
            n_kept = 0  # An AND drops its children that are true.
            last_kept = _TRUE
            n_levels = 0  # An OR is deterministic, so its children's sets of levels do not overlap.
            for index in range(first, starts[gate + 1]):
                child = notes.same[args[index]]
                if child == _TRUE:
                    variable = _NO_VARIABLE
                    n_kept += kind != AND
                    continue
                child_degree = 1 if notes.variable[child] >= 0 else notes.degree[child]
                if kind == AND:
                    degree += child_degree
                else:
                    degree = max(degree, child_degree)
                if kind == OR and (n_kept == 0 or variable == notes.variable[child]):
                    variable = notes.variable[child]
                else:
                    variable = _NO_VARIABLE
                n_levels += notes.degree[child]
                last_kept = child
                n_kept += 1
            if kind == AND and n_kept < 2:
                same = last_kept
            elif variable >= 0:
                degree = n_levels
                if n_levels == sizes[variable]:
                    same = _TRUE
        notes.same[gate] = same
        notes.variable[gate] = variable
        notes.degree[gate] = degree


@kernel
def _assign_roles(kinds: np.ndarray, starts: np.ndarray, args: np.ndarray, top: int, notes: _Notes) -> None:
    # Fills `uses` and then `role`, from the top down.
    # Under an OR, an AND becomes a term, and an OR with no other parent lends its terms. All else needs a slot.
    notes.uses[top] = 1
    notes.role[top] = _NEEDED
    for gate in range(top, -1, -1):
        if notes.uses[gate] and kinds[gate] != LEAF:
            for index in range(starts[gate], starts[gate + 1]):
                child = notes.same[args[index]]
                if child != _TRUE:
                    notes.uses[child] += 1
    for gate in range(top, -1, -1):
        if notes.role[gate] and kinds[gate] != LEAF:
            for index in range(starts[gate], starts[gate + 1]):
                child = notes.same[args[index]]
                if child == _TRUE:
                    continue
                role = _NEEDED
                if kinds[gate] == OR and (kinds[child] == AND or (kinds[child] == OR and notes.uses[child] == 1)):
                    role = _INLINED
                notes.role[child] = max(notes.role[child], role)


@kernel
def _emit(
    kinds: np.ndarray,
    starts: np.ndarray,
    args: np.ndarray,
    bit_of: np.ndarray,
    notes: _Notes,
    step_kinds: np.ndarray,
    step_starts: np.ndarray,
    terms: np.ndarray,
) -> int:
    # Gives each needed gate its slot, and each that is no leaf a step. Returns the number of steps.
    step = 0
    term = 0
    stack = notes.uses  # Those counts have served, and a kernel allocates nothing.
    for gate in range(len(kinds)):
        if notes.role[gate] != _NEEDED:
            continue
        if kinds[gate] == LEAF:
            notes.slot[gate] = FIRST_LITERAL + args[starts[gate]]
            continue

        # Write the gate as a sum of terms. The stack holds the parts of that sum that are still to be written.
        first_term = term
        stack[0] = gate
        height = 1
        while height:
            height -= 1
            part = stack[height]
            if part == _TRUE:
                terms[term, 0] = ONE
                terms[term, 1] = ONE
            elif part != gate and notes.role[part] == _NEEDED and kinds[part] != AND:
                # It has a slot already. An AND that has one is still written out, as that is one term too.
                terms[term, 0] = notes.slot[part]
                terms[term, 1] = ONE
            elif kinds[part] == OR:
                for index in range(starts[part], starts[part + 1]):
                    stack[height] = notes.same[args[index]]
                    height += 1
                continue
            elif kinds[part] == NOT:
                # 1 * 1 + child * -1
                child = notes.same[args[starts[part]]]
                terms[term, 0] = ONE
                terms[term, 1] = ONE
                term += 1
                terms[term, 0] = ONE if child == _TRUE else notes.slot[child]
                terms[term, 1] = MINUS_ONE
            else:
                # An AND, of two children.
                for side in range(2):
                    factor = notes.same[args[starts[part] + side]]
                    terms[term, side] = notes.slot[factor]
            term += 1

        step_kinds[step] = SUMS
        if 0 < term - first_term <= 2:
            step_kinds[step] = _fuse(terms[first_term:term], bit_of)
        if step_kinds[step] != SUMS:
            term = first_term + 1  # A decision has one term.
        notes.slot[gate] = len(bit_of) + step
        step += 1
        step_starts[step] = term
    return step


@kernel
def _fuse(terms: np.ndarray, bit_of: np.ndarray) -> int:
    # `literal * taken`, or `literal * taken + opposite * other`, is a decision on the literal's bit. Its first term
    # then becomes (the slot for level 0, the slot for level 1). Returns the step's kind.
    for side in range(2):
        literal = np.int64(terms[0, side])
        if literal >= len(bit_of) or bit_of[literal] == SUMS:
            continue
        bit = bit_of[literal]
        taken = np.int64(terms[0, 1 - side])
        other = np.int64(ZERO)
        if len(terms) == 2:
            opposite = 2 * bit - 1 - literal  # The two literals have the slots bit - 1 and bit.
            if terms[1, 0] != opposite and terms[1, 1] != opposite:
                continue
            other = np.int64(terms[1, 0]) + np.int64(terms[1, 1]) - opposite
        if literal == bit:
            terms[0, 0] = other
            terms[0, 1] = taken
        else:
            terms[0, 0] = taken
            terms[0, 1] = other
        return bit
    return SUMS
