"""Exact counts for each class with no circuit: a depth-first search on all cores, whose bounds skip whole subtrees.

A node is a set of changes to the centre, and covers every input that makes further changes only to later variables.
It owns one block of lanes: in a cube, all inputs of the last variables; in a ball, the last few changes allowed. Its
children each make one more change, before the block. So

    counts(node) = counts(its block) + the sum of counts(child) over its children,

unless bounds on the scores show that all the inputs it covers have one class.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from shapcircuits.network.problem import Problem
from shapcircuits.runtime.budget import Meter
from shapcircuits.runtime.jit import kernel
from shapcircuits.runtime.simd import equal, total
from shapcircuits.runtime.threads import in_parallel
from shapcircuits.search.bounds import OPEN, classify_lanes, judge, load, splat
from shapcircuits.search.lanes import NO_LITERAL
from shapcircuits.search.machine import LANES, Machine, Scratch, Unsure, build_machine, new_scratch

MAX_INPUTS = 2**42
_BATCHES_WANTED = 64
_LEAST_INPUTS_A_BATCH = 2**17
_MOST_INPUTS_A_BATCH = 2**25  # The budget is checked only between batches.
_INPUTS_TO_START_A_TASK = 1000  # What a task costs beside its own inputs.
_END = -1


class Census(NamedTuple):
    """Each class's count, and one input of that class as levels (meaningless where the count is 0)."""

    counts: list[int]
    examples: np.ndarray


class _Tally(NamedTuple):
    """What one batch has found, and where its search stands."""

    counts: np.ndarray  # per class
    paths: np.ndarray  # per class, the changes (literals) of the first node that had it, ended by _END
    lanes: np.ndarray  # per class, the lane within that node's block, or _END for none
    path: np.ndarray  # the current node's changes
    sums: np.ndarray  # (changes + 1, first units) the first layer's scores along the path


def take_census(problem: Problem, order: list[int], meter: Meter) -> Census:
    """Count the region's inputs by class. It must have at most MAX_INPUTS that the network can tell apart."""
    machine = build_machine(problem, order, meter)
    covered = _covered(machine)
    n_classes = len(problem.scores)

    def work(tasks: np.ndarray) -> _Tally | None:
        tally = _new_tally(machine, n_classes)
        is_sure = _search(machine, new_scratch(machine), tally, covered, tasks)
        return tally if is_sure else None

    counts = np.zeros(n_classes, np.int64)
    centre = np.array(problem.region.centre, np.uint8)
    examples = np.tile(centre, (n_classes, 1))
    batches = list(_batches(machine, covered, meter))
    for tally in in_parallel(work, batches, "Counting"):
        if tally is None:
            raise Unsure
        is_new = (tally.counts > 0) & (counts == 0)
        for label in np.flatnonzero(is_new).tolist():
            for literal in _example_literals(machine, tally, label):
                depth = machine.depth_of[literal]
                examples[label, order[depth]] = literal - machine.literals[depth]
        counts += tally.counts
        meter.stage = f"counting, with {counts.sum():,} of {problem.n_inputs:,} inputs done"
        meter.check_time()
    # Each input that was counted stands for every setting of the features that no unit reads.
    copies = problem.region.size(problem.sizes) // problem.n_inputs
    return Census(counts=[count * copies for count in counts.tolist()], examples=examples)


def _new_tally(machine: Machine, n_classes: int) -> _Tally:
    most_changes = machine.radius or machine.tail
    length = most_changes + 1
    return _Tally(
        counts=np.zeros(n_classes, np.int64),
        paths=np.zeros((n_classes, length), np.int64),
        lanes=np.zeros(n_classes, np.int64),
        path=np.zeros(length, np.int64),
        sums=np.zeros((length, machine.widths[0]), machine.bias.dtype),
    )


def _covered(machine: Machine) -> np.ndarray:
    """How many inputs a node covers, by its first free depth d and the changes c that it has left.

    The variable at d stays or takes another level. In a cube changes are not counted, so c is 0 throughout. In a ball,

        covered[d, c] = covered[d + 1, c] + (size - 1) * covered[d + 1, c - 1].
    """
    sizes = np.diff(machine.literals)
    covered = np.ones((len(machine.literals), machine.radius + 1), np.int64)
    for depth in reversed(range(len(sizes))):
        after_staying = covered[depth + 1]
        after_changing = np.append(0, after_staying[:-1]) if machine.radius else after_staying
        covered[depth] = after_staying + (sizes[depth] - 1) * after_changing
    return covered


def _batches(machine: Machine, covered: np.ndarray, meter: Meter) -> Iterator[np.ndarray]:
    """Batches of like size. A task is a row: 1 for a node's whole subtree or 0 for its own block, then its changes.

    It goes down from the root, one change at a time. A node too large for a batch gives its block, and its children
    come up in the next round.
    """
    grain = int(np.clip(covered[0, -1] // _BATCHES_WANTED, _LEAST_INPUTS_A_BATCH, _MOST_INPUTS_A_BATCH))
    moves = np.flatnonzero(machine.moves[: machine.literals[machine.tail]])
    # This round's nodes: the changes of each, and its first free depth.
    paths = np.zeros((1, 0), np.int64)
    starts = np.zeros(1, np.int64)
    while len(paths):
        height = paths.shape[1]
        changes_left = machine.radius - height if machine.radius else 0
        sizes = covered[starts, changes_left]
        is_all_lanes = 0 < changes_left <= machine.lane_changes
        is_whole = (sizes <= grain) | is_all_lanes

        costs = np.where(is_whole, sizes, 0) + _INPUTS_TO_START_A_TASK
        batch_of = np.cumsum(costs) // grain
        cuts = np.flatnonzero(np.diff(batch_of)) + 1
        yield from np.split(np.column_stack([is_whole, paths]), cuts)

        is_split = ~is_whole
        most_children = int(is_split.sum()) * len(moves)
        meter.reserve(most_children * 8 * (height + 6))  # A child's path, and the indices that make it, in int64.
        parents, chosen = np.nonzero(machine.depth_of[moves] >= starts[is_split, None])
        paths = np.column_stack([paths[is_split][parents], moves[chosen]])
        starts = machine.depth_of[moves[chosen]] + 1


def _example_literals(machine: Machine, tally: _Tally, label: int) -> list[int]:
    """The literals that lead from the centre to the first input of this class that the tally met."""
    path = tally.paths[label].tolist()
    changes = path[: path.index(_END)]
    lane = int(tally.lanes[label])
    if lane == _END:
        return changes
    return changes + [literal for literal in machine.lane_literals[lane].tolist() if literal != NO_LITERAL]


@kernel
def _search(machine: Machine, scratch: Scratch, tally: _Tally, covered: np.ndarray, tasks: np.ndarray) -> bool:
    """Add a batch's inputs to the tally. False if a score came too close to call.

    A node's *height* is its number of changes. `tally.path` is the stack, so there is no recursion.
    """
    task_height = tasks.shape[1] - 1
    limit = machine.literals[machine.tail]  # A child changes a literal below this.
    for task in range(len(tasks)):
        for unit in range(machine.widths[0]):
            tally.sums[0, unit] = machine.bias[unit]
        for height in range(task_height):
            _change(machine, tally, height, tasks[task, height + 1])
        height = task_height
        is_whole = tasks[task, 0]
        while True:
            # The node is free from depth `start` on, and its block from depth `block` on.
            sums = tally.sums[height]
            start = machine.depth_of[tally.path[height - 1]] + 1 if height else 0
            changes_left = machine.radius - height if machine.radius else 0
            block = start if 0 < changes_left <= machine.lane_changes else machine.tail

            verdict = OPEN
            literal = limit  # The first that a child could change. At the limit, no child is visited.
            if is_whole and block != start:
                verdict = judge(machine, scratch, sums, start, changes_left)
                if verdict == OPEN:
                    literal = machine.literals[start]
            if verdict != OPEN:
                _add(tally, verdict, covered[start, changes_left], height, np.int64(_END))
            elif not _count_block(machine, scratch, tally, covered, height, block, changes_left):
                return False

            # The next node is the first child, or else the next sibling of the nearest ancestor that has one.
            while True:
                while literal < limit and not machine.moves[literal]:
                    literal += 1
                if literal < limit or height == task_height:
                    break
                height -= 1
                literal = tally.path[height] + 1
            if literal >= limit:
                break
            _change(machine, tally, height, literal)
            height += 1
    return True


@kernel
def _change(machine: Machine, tally: _Tally, height: int, literal: int) -> None:
    """Go down to a child: sums[height + 1] = sums[height] + steps[literal]."""
    tally.path[height] = literal
    before = tally.sums[height]
    after = tally.sums[height + 1]
    step = machine.steps[literal]
    for unit in range(len(step)):
        after[unit] = before[unit] + step[unit]


@kernel
def _count_block(
    machine: Machine, scratch: Scratch, tally: _Tally, covered: np.ndarray, height: int, block: int, changes_left: int
) -> bool:
    """Add the current node's own block: all at once if bounds decide it, else lane by lane. False if one is unsure."""
    sums = tally.sums[height]
    first_lane = machine.first_lane[block]
    verdict = judge(machine, scratch, sums, block, changes_left)
    if verdict != OPEN:
        _add(tally, verdict, covered[block, changes_left], height, np.int64(_END))
        return True
    if not classify_lanes(machine, scratch, sums, first_lane):
        return False
    n_lanes = machine.n_lanes - first_lane
    uncounted = n_lanes
    # `judge` has listed the classes that can still win. The last of them gets the lanes that are left.
    for index in range(scratch.n_open[-1]):
        label = scratch.open[machine.units[-2] + index]
        is_last = index == scratch.n_open[-1] - 1
        count = uncounted if is_last else _count_lanes(scratch, label, n_lanes)
        lane = 0
        if count and not tally.counts[label]:  # The class is new, so it needs an example.
            while scratch.classes[lane] != label:
                lane += 1
        _add(tally, label, count, height, first_lane + lane)
        uncounted -= count
        if not uncounted:
            break
    return True


@kernel
def _count_lanes(scratch: Scratch, label: int, n_lanes: int) -> int:
    """How many of the lanes just classified have this class, a vector at a time."""
    hits = splat(scratch.classes, 0)
    for lane in range(0, n_lanes, LANES):
        hits = equal(load(scratch.classes, lane), label, hits + 1, hits)
    return total(hits)


@kernel
def _add(tally: _Tally, label: int, count: int, height: int, lane: int) -> None:
    """Add to a class's count. If it had none, the current node and this lane become its example."""
    if not tally.counts[label]:
        for index in range(height):
            tally.paths[label, index] = tally.path[index]
        tally.paths[label, height] = _END
        tally.lanes[label] = lane
    tally.counts[label] += count
