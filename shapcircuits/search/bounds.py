"""The two kernels that every search shares: decide a set of inputs by bounds, or classify its lanes one by one.

Indices are cast to `np.uint64` where that spares numba its test for a negative one.
"""

import numpy as np

from shapcircuits.runtime.jit import kernel
from shapcircuits.runtime.simd import at_least, of_width, store, total
from shapcircuits.search.machine import LANES, UNIT_LANES, WORD_LANES, Machine, Scratch

OPEN = -1  # In place of a class: more than one is still possible.
load_units, splat_units = of_width(UNIT_LANES)
load, splat = of_width(LANES)
load_words, splat_words = of_width(WORD_LANES)


@kernel
def judge(machine: Machine, scratch: Scratch, sums: np.ndarray, depth: int, changes: int) -> int:
    """The class of every input below a point of the search, or OPEN. Leaves the undecided units in the scratch.

    `sums` are the first layer's scores so far. A unit fires for sure when its least score does, and stays off when
    its greatest does. In each later layer, with w the weight of a source:

        base = bias + the sum of w over the sources that fire for sure
        low = base + the sum of min(w, 0) over the undecided sources
        high = base + the sum of max(w, 0) over the undecided sources
    """
    lows = machine.lows[depth, changes]
    highs = machine.highs[depth, changes]
    last = len(machine.widths) - 1
    for unit in range(machine.widths[0]):
        low = sums[unit] + lows[unit]
        high = sums[unit] + highs[unit]
        scratch.low[unit] = low
        scratch.high[unit] = high

    for layer in range(last):
        # Decide this layer's units, a vector at a time.
        first = machine.units[layer]
        after = machine.units[layer + 1]
        for at in range(first, after, UNIT_LANES):
            slack = load_units(machine.slack, at)
            fired = at_least(load_units(scratch.low, at), slack, 1, 0)
            store(scratch.fired, at, fired)
            may_fire = at_least(load_units(scratch.high, at) + slack, 0, 1, 0)
            store(scratch.undecided, at, may_fire - fired)

        # List the undecided ones without a branch: each is written, and the next writes over one that was decided.
        listed = scratch.open[first:]
        undecided = scratch.undecided[first:]
        n_open = 0
        for unit in range(machine.widths[layer]):
            listed[np.uint64(n_open)] = unit
            n_open += undecided[unit]
        scratch.n_open[layer] = n_open

        # Bound the next layer's scores. Its weights have one row for each source, of `stride` units.
        stride = machine.units[layer + 2] - after
        fired_here = scratch.fired[first:]
        for block in range(0, stride, UNIT_LANES):
            at = machine.blocks[layer + 1] + block
            base = load_units(machine.bias, after + block)
            down = splat_units(machine.bias, 0)
            up = splat_units(machine.bias, 0)
            for source in range(machine.widths[layer]):
                base += load_units(machine.weights, at + source * stride) * fired_here[source]
            for index in range(first, first + n_open):
                weights = load_units(machine.weights, at + scratch.open[np.uint64(index)] * stride)
                down += at_least(weights, 0, 0, weights)
                up += at_least(weights, 0, weights, 0)
            store(scratch.base, after + block, base)
            store(scratch.low, after + block, base + down)
            store(scratch.high, after + block, base + up)
    return _rivals(machine, scratch)


@kernel
def _rivals(machine: Machine, scratch: Scratch) -> int:
    """List the classes that can still win. Returns the one if it is alone, or else OPEN.

    The leader is the class with the highest least score. Another drops out when the leader beats it whatever the open
    units do. That lead is bounded as one score, which is tighter than two bounds:

        lead = the difference of their bases + the sum of min(the difference of their weights, 0) over the open units
    """
    last = len(machine.widths) - 1
    first = machine.units[last]
    n_classes = machine.widths[last]
    stride = machine.units[last + 1] - first
    leader = 0
    floor = scratch.low[first]
    for other in range(1, n_classes):
        if scratch.low[first + other] > floor:
            leader = other
            floor = scratch.low[first + other]

    # From here on, the classes' part of `scratch.low` holds the least lead over each.
    for block in range(0, stride, UNIT_LANES):
        lead = scratch.base[first + leader] - load_units(scratch.base, first + block)
        before = machine.units[last - 1]
        for index in range(before, before + scratch.n_open[last - 1]):
            at = machine.blocks[last] + scratch.open[np.uint64(index)] * stride
            gain = machine.weights[np.uint64(at + leader)] - load_units(machine.weights, at + block)
            lead += at_least(gain, 0, 0, gain)
        store(scratch.low, first + block, lead)

    n_rivals = 0
    for other in range(n_classes):
        scratch.open[np.uint64(first + n_rivals)] = other
        # Both scores may be off by the slack, and an earlier class wins a tie.
        safe_lead = 2 * machine.slack[first] + (other < leader)
        n_rivals += (other == leader) | (scratch.low[np.uint64(first + other)] < safe_lead)
    scratch.n_open[last] = n_rivals
    return leader if n_rivals == 1 else OPEN


@kernel
def classify_lanes(machine: Machine, scratch: Scratch, sums: np.ndarray, start: int) -> bool:
    """After `judge` gave OPEN: the class of each lane from `start` on, in `scratch.classes`. False if any is unsure.

    This is the forward pass over a vector of lanes, for just the units and classes that `judge` left open:

        a first-layer score = the sum so far + what the lane adds
        a later score = base + the weights of the open sources that fire in the lane
    """
    if len(machine.outcomes):
        _look_up_lanes(machine, scratch, sums, start)
        return True
    last = len(machine.widths) - 1
    doubts = splat(sums, 0)
    for lane in range(start, machine.n_lanes, LANES):
        best = splat(sums, 0)
        winner = splat(sums, 0)
        for layer in range(last + 1):
            first = machine.units[layer]
            stride = machine.units[layer + 1] - first
            for index in range(first, first + scratch.n_open[layer]):
                unit = scratch.open[np.uint64(index)]
                if layer == 0:
                    score = load(machine.lanes, unit * machine.lanes.shape[1] + lane) + sums[np.uint64(unit)]
                else:
                    score = splat(sums, scratch.base[np.uint64(first + unit)])
                    column = machine.weights[machine.blocks[layer] + unit :]
                    before = machine.units[layer - 1]
                    sources = scratch.open[before:]
                    active = scratch.active[before * LANES :]
                    for source in range(scratch.n_open[layer - 1]):
                        score += load(active, source * LANES) * column[np.uint64(sources[source] * stride)]

                # A hidden unit's score is compared with 0, and a class's with the best before it, which wins a tie.
                slack = machine.slack[np.uint64(first + unit)]
                if layer < last:
                    margin = score
                    store(scratch.active, index * LANES, at_least(score, 0, 1, 0))
                elif index == first:
                    best = score
                    winner = splat(sums, unit)
                    continue
                else:
                    margin = score - best
                    winner = at_least(best, score, winner, unit)
                    best = at_least(best, score, best, score)
                if slack:
                    within_slack = at_least(margin, -slack, 1, 0) - at_least(margin, slack + 1, 1, 0)
                    doubts += within_slack
        store(scratch.classes, lane - start, winner)
    # The last vector may reach past the lanes, and what lies there must count as no class.
    store(scratch.classes, machine.n_lanes - start, splat(sums, OPEN))
    return total(doubts) == 0


@kernel
def _look_up_lanes(machine: Machine, scratch: Scratch, sums: np.ndarray, start: int) -> None:
    """Each lane gets a word with a bit for each first-layer unit, and a table does the work of all later layers."""
    decided = np.int64(0)
    for unit in range(machine.widths[0]):
        decided += np.int64(scratch.fired[unit]) << unit
    for lane in range(start, machine.n_lanes, WORD_LANES):
        words = splat_words(sums, decided)
        for index in range(scratch.n_open[0]):
            unit = scratch.open[index]
            need = -sums[np.uint64(unit)]
            at = unit * machine.lanes.shape[1]
            if len(machine.shifts):
                need -= machine.shifts[np.uint64(lane // WORD_LANES), np.uint64(unit)]
            else:
                at += lane
            words += at_least(load_words(machine.lanes, at), need, 1 << unit, 0)
        store(scratch.classes, lane - start, words)
    for lane in range(machine.n_lanes - start):
        scratch.classes[lane] = machine.outcomes[np.uint16(scratch.classes[lane])]
    store(scratch.classes, machine.n_lanes - start, splat(sums, OPEN))
