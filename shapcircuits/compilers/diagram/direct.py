"""A dense network's diagram, built top down without apply, then reduced bottom up.

A state is the first layer's partial scores, clamped once a unit is decided, and the changes left in a ball. Bounds
cut a state off once they decide its class. Where states no longer merge, the last variables are classified in SIMD
lanes, and the state becomes its remaining truth table.
"""

import numpy as np

from shapcircuits.circuit.reduction import Reducer
from shapcircuits.compilers.diagram.size import fewest_unseen, refuse_bytes, refuse_too_many_states
from shapcircuits.network.problem import Problem
from shapcircuits.runtime.budget import Meter
from shapcircuits.runtime.distinct import distinct_rows
from shapcircuits.runtime.hashing import bytes_to_number
from shapcircuits.runtime.jit import kernel
from shapcircuits.runtime.progress import progress
from shapcircuits.runtime.threads import in_parallel, spans
from shapcircuits.search.bounds import OPEN, classify_lanes, judge
from shapcircuits.search.machine import Machine, Scratch, Unsure, build_machine, new_scratch

# A state is one row: the scores, padding to whole words, then these two fields.
_CHANGES = -2  # how many are left, in a ball
_VERDICT = -1  # a terminal, or OPEN
_N_FIELDS = 2
_ENTRIES_A_WORD = 4  # Of the shortest type, int16.
_MANY_STATES = 2**20  # From here on, a look ahead costs less than the next few depths.
_SCOUTS = 2**17
_HEADINGS = 2**12
_PULL = 2.0  # How firmly a scout keeps to its heading.
_BYTES_AN_EDGE = 4


def build_directly(problem: Problem, order: list[int], reducer: Reducer, meter: Meter) -> int:
    """Add the problem's diagram over `order` to the reducer, and return its root."""
    machine = build_machine(problem, order, meter)
    refuse_too_many_states(problem, machine, meter)
    states = _first_state(machine)
    truths = None  # Once the states have become truth tables, each variable cuts those into parts.
    is_growing = True
    has_looked_ahead = False
    tables = []
    with progress("Building the diagram", len(order)) as update:
        for depth, size in enumerate(problem.sizes[order].tolist()):
            width = len(states if truths is None else truths)
            meter.stage = f"at variable {depth + 1} of {len(order)}, with {width:,} states"
            if truths is None and width > _MANY_STATES and not has_looked_ahead:
                _look_ahead(machine, states, depth, meter)
                has_looked_ahead = True
            if depth == machine.tail and is_growing:
                truths = _truth_tables(machine, states, meter)
            if truths is None:
                states, table = distinct_rows(_successors(machine, states, depth, size, meter), meter)
                is_growing = len(states) > width
            else:
                truths, table = distinct_rows(truths.reshape(width * size, -1), meter)
            tables.append(table.reshape(width, size))
            update(depth + 1)
    if not order:
        truths = _truth_tables(machine, states, meter)  # No step has judged the first state.
    classes = states[:, _VERDICT] if truths is None else truths[:, 0]
    if (classes == OPEN).any():
        raise Unsure
    meter.stage = f"reducing a diagram of {sum(map(len, tables)):,} states"
    return reducer.add_all(order, tables, classes.astype(np.int32))


def _first_state(machine: Machine) -> np.ndarray:
    """The one state before any variable, of shape (1, entries)."""
    n_units = machine.widths[0]
    n_words = (n_units + _N_FIELDS + _ENTRIES_A_WORD - 1) // _ENTRIES_A_WORD
    states = np.zeros((1, n_words * _ENTRIES_A_WORD), machine.bias.dtype)
    states[0, :n_units] = machine.bias[:n_units]
    states[0, _CHANGES] = machine.radius
    states[0, _VERDICT] = OPEN
    return states


def _look_ahead(machine: Machine, states: np.ndarray, first_depth: int, meter: Meter) -> None:
    """Stop if a later depth cannot fit in memory. Scouts go there by random levels, and seldom meet if it is wide."""
    random = np.random.default_rng(0)
    scouts = states[random.integers(len(states), size=_SCOUTS)]
    # Fair choices would crowd the scouts around the mean sums. So each leans towards a direction of its own.
    headings = random.normal(size=(machine.steps.shape[1], _HEADINGS))
    headings *= _PULL / np.linalg.norm(headings, axis=0)
    heading_of = random.integers(_HEADINGS, size=_SCOUTS)
    state_bytes = states[0].nbytes
    n_edges = 0
    for depth in range(first_depth, machine.tail):
        steps = machine.steps[machine.literals[depth] : machine.literals[depth + 1]]
        size = len(steps)
        visits = np.bincount(distinct_rows(scouts)[1])
        n_states = int(fewest_unseen(visits))
        if n_states < _SCOUTS:  # The widest depth is behind.
            return
        n_after = n_states * size
        held = (n_states + n_after) * state_bytes + n_edges * _BYTES_AN_EDGE
        meter.stage = f"sampling the states after {depth} of {len(machine.literals) - 1:,} variables"
        refuse_bytes(held + bytes_to_number(n_after, state_bytes), meter)
        n_edges += n_after

        leanings = steps / max(np.abs(steps).max(), 1) @ headings
        levels = (leanings[:, heading_of] + random.gumbel(size=(size, _SCOUTS))).argmax(axis=0)
        scouts = _successors(machine, scouts, depth, size, meter)[np.arange(_SCOUTS) * size + levels]


def _successors(machine: Machine, states: np.ndarray, depth: int, size: int, meter: Meter) -> np.ndarray:
    """Each state after each of the `size` levels of this depth's variable."""
    meter.reserve(states.nbytes * size)
    after = np.empty((len(states) * size, states.shape[1]), states.dtype)

    def work(span: tuple[int, int]) -> None:
        start, stop = span
        _expand(machine, new_scratch(machine), states[start:stop], depth, after[start * size :])

    nanoseconds_a_state = size * (40 + machine.units[-1] + len(machine.weights) / 16)
    for _ in in_parallel(work, spans(len(states), nanoseconds_a_state), ""):
        meter.check_time()
    return after


def _truth_tables(machine: Machine, states: np.ndarray, meter: Meter) -> np.ndarray:
    """Each state's class in each lane."""
    meter.reserve(len(states) * machine.n_lanes)
    truths = np.empty((len(states), machine.n_lanes), np.uint8)

    def work(span: tuple[int, int]) -> bool:
        start, stop = span
        return _finish(machine, new_scratch(machine), states[start:stop], truths[start:stop])

    nanoseconds_a_state = machine.n_lanes * (1 + len(machine.weights) / 100)
    for is_sure in in_parallel(work, spans(len(states), nanoseconds_a_state), ""):
        meter.check_time()
        if not is_sure:
            raise Unsure
    return truths


@kernel
def _expand(machine: Machine, scratch: Scratch, states: np.ndarray, depth: int, after: np.ndarray) -> None:
    """Write each state's successor for each literal of this depth: its scores plus the literal's steps.

    Whatever can no longer matter is made equal, so that more states merge. A decided unit's score is clamped to the
    nearest that decides it, a decided state has no scores, and no more changes are left than variables.
    """
    row = 0
    variables_left = len(machine.literals) - depth - 2
    for index in range(len(states)):
        state = states[index]
        for literal in range(machine.literals[depth], machine.literals[depth + 1]):
            new = after[row]
            row += 1
            verdict = np.int64(state[_VERDICT])
            changes = min(state[_CHANGES] - machine.moves[literal], variables_left) if machine.radius else 0
            if changes < 0:
                changes = 0
                verdict = machine.widths[-1]  # The terminal after the classes is for inputs outside the ball.
            if verdict == OPEN:
                step = machine.steps[literal]
                for unit in range(machine.widths[0]):
                    new[unit] = state[unit] + step[unit]
                verdict = judge(machine, scratch, new, depth + 1, changes)

            n_scores = machine.widths[0] if verdict == OPEN else 0
            lows = machine.lows[depth + 1, changes]
            highs = machine.highs[depth + 1, changes]
            for unit in range(n_scores):
                surely_on = machine.slack[unit] - lows[unit]
                surely_off = -1 - machine.slack[unit] - highs[unit]
                new[unit] = max(min(new[unit], surely_on), surely_off)
            for padding in range(np.uint64(n_scores), np.uint64(len(new))):
                new[padding] = 0
            new[_CHANGES] = changes
            new[_VERDICT] = verdict


@kernel
def _finish(machine: Machine, scratch: Scratch, states: np.ndarray, truths: np.ndarray) -> bool:
    """Write each state's truth table over the last variables of a cube. False if a lane is unsure."""
    for index in range(len(states)):
        state = states[index]
        truth = truths[index]
        verdict = np.int64(state[_VERDICT])
        if verdict == OPEN:
            verdict = judge(machine, scratch, state, machine.tail, np.int64(0))
        if verdict != OPEN:
            for lane in range(machine.n_lanes):
                truth[lane] = verdict
        elif classify_lanes(machine, scratch, state, np.int64(0)):
            for lane in range(machine.n_lanes):
                truth[lane] = scratch.classes[lane]
        else:
            return False
    return True
