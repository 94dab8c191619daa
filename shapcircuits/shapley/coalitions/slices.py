"""A network run on a block of 1,024 coalitions at once, one bit a coalition.

Against one background row, the game is a network of threshold units on the players' bits: see `pairs.py`. Each node
holds its bit for every coalition of the block: a *slice*. A unit adds its sources' slices with full adders, a few
instructions for all 1,024 sums. Four things save most of that adding:

- Sources that are constant in the block fold into the threshold first, which often decides the unit.
- From one block of a pair to the next, only constant players change. So a first-layer sum is kept, and just its
  threshold moves.
- A unit of a dense layer of -1, 0 and +1 starts from a like unit's sum, and adds where they differ: see `chains.py`.
- The steps of a few-bit unit share one sum.
"""

from typing import NamedTuple

import numpy as np

from shapcircuits.runtime.jit import kernel
from shapcircuits.runtime.simd import any_bits, of_width, store
from shapcircuits.shapley.coalitions.adders import (
    GROUP,
    HELD_PLANES,
    Slice,
    add_count,
    add_listed,
    add_twice,
    at_least,
    count_all,
    splat_slice,
    top_bit_with,
)
from shapcircuits.shapley.coalitions.chains import ONCE, ROOT, TWICE, Chains
from shapcircuits.shapley.coalitions.evaluator import BLOCK, WORDS
from shapcircuits.shapley.coalitions.pairs import KEPT_PLANES, MOST_PLANES, SliceScratch
from shapcircuits.shapley.coalitions.program import (
    CHAINED,
    COUNT,
    DENSE_COUNT,
    FIRST_LARGEST,
    FIRST_SUM,
    NEXT_STEP,
    LiteralSums,
    Outputs,
    SliceProgram,
)

FLOATS = 8
OFF, ON, VARIES = range(3)  # So `state & ON` says whether a literal is on, and `state >> 1` whether it varies.
EVERY_PLAYER = -1
load_floats, splat_floats = of_width(FLOATS)

_LARGEST_EXPONENT = 48.0  # Past it, a probability is within 1e-20 of 0 or 1.
_BYTE_BITS = (np.arange(256)[:, None] >> np.arange(8) & 1).astype(np.float64).ravel()  # Each byte as eight floats.


class _Gathered(NamedTuple):
    varying: int  # how many of a sum's connections vary in the block
    certain: int  # what the others add
    most: int  # the most that those that vary can add


@kernel
def set_constant(scratch: SliceScratch, node: int, is_on: bool) -> None:
    if scratch.states[np.uint64(2 * node)] == is_on and scratch.states[np.uint64(2 * node + 1)] != is_on:
        return
    # A dense count reads every source's slice, and does not ask which are constant.
    bits = splat_slice(scratch.slices, -1 if is_on else 0)
    store(scratch.slices, 2 * node * WORDS, bits)
    store(scratch.slices, (2 * node + 1) * WORDS, bits ^ -1)
    scratch.states[np.uint64(2 * node)] = is_on
    scratch.states[np.uint64(2 * node + 1)] = not is_on


@kernel
def set_slice(scratch: SliceScratch, node: int, bits: Slice) -> None:
    negated = bits ^ -1
    if any_bits(bits) and any_bits(negated):
        store(scratch.slices, 2 * node * WORDS, bits)
        store(scratch.slices, (2 * node + 1) * WORDS, negated)
        scratch.states[np.uint64(2 * node)] = scratch.states[np.uint64(2 * node + 1)] = VARIES
    else:
        set_constant(scratch, node, any_bits(bits))


@kernel
def evaluate(program: SliceProgram, outputs: Outputs, scratch: SliceScratch, changed: int, lanes: int) -> bool:
    """Fill the first `lanes` of the worths, redoing the units that `changed` reaches.

    `changed` is EVERY_PLAYER, or the bit of the one constant player that has flipped since the last call.
    Returns False if a sum came too close to its threshold for weights that were cut.
    """
    node = program.n_players
    first_later = node + len(scratch.first.needs)
    if changed == EVERY_PLAYER:
        scratch.n_planes[0] = MOST_PLANES
        for kept in range(node, first_later):
            scratch.kept_at[np.uint64(kept)] = 0
    is_sure = True
    link = n_listed = 0
    for sums in (scratch.first, program.later):
        for unit in range(len(sums.needs)):
            if changed == EVERY_PLAYER or scratch.reach[np.uint64(node)] & changed:
                if sums.kinds[unit] == CHAINED:
                    _run_link(program.chains, link, program.chains.literals[n_listed:], scratch)
                    n_listed += program.chains.counts[link]
                    link += 1
                elif sums.kinds[unit] != NEXT_STEP:
                    is_lasting = changed != EVERY_PLAYER and node < first_later
                    is_sure &= _fire(sums, unit, scratch, node, changed, is_lasting)
            node += 1
    for output in range(len(outputs.scales)):
        _read_output(outputs, output, scratch, lanes)
    return is_sure & _fill_worths(outputs, scratch.outputs, lanes, scratch.worths)


@kernel
def _fire(sums: LiteralSums, unit: int, scratch: SliceScratch, node: int, changed: int, is_lasting: bool) -> bool:
    # Sets the slices of the unit and of its next steps, and says whether they are sure. A lasting sum is the same in
    # the pair's later blocks.
    first_plane = np.int64(scratch.kept_at[np.uint64(node)])
    gathered = _moved(sums, unit, scratch, node, changed) if first_plane else _gather(sums, unit, scratch)
    scratch.certain[np.uint64(node)] = gathered.certain
    scratch.most[np.uint64(node)] = gathered.most
    n_planes = _bit_length(gathered.most)
    is_added = first_plane != 0
    is_sure = True
    step = unit
    while step == unit or (step < len(sums.needs) and sums.kinds[step] == NEXT_STEP):
        need = sums.needs[step] - gathered.certain
        slack = sums.slacks[step]
        if need + slack <= 0 or need - slack > gathered.most:
            set_constant(scratch, node + step - unit, need <= 0)
        else:
            if not is_added:
                if is_lasting and scratch.n_planes[0] < KEPT_PLANES:
                    first_plane = scratch.n_planes[0]
                    scratch.kept_at[np.uint64(node)] = first_plane
                    scratch.n_planes[0] += n_planes
                _add_up(sums, unit, scratch, gathered.varying, scratch.planes[first_plane * WORDS :], n_planes)
                is_added = True
            planes = scratch.planes[first_plane * WORDS :]
            fired = at_least(planes, n_planes, need + slack)
            set_slice(scratch, node + step - unit, fired)
            is_sure &= slack == 0 or not any_bits(fired ^ at_least(planes, n_planes, need - slack))
        step += 1
    return is_sure


@kernel
def _run_link(chains: Chains, place: int, literals: np.ndarray, scratch: SliceScratch) -> None:
    count = chains.counts[place]
    depth = chains.depths[place]
    n_planes = chains.n_planes[place]
    kind = chains.kinds[place]
    own = scratch.running[depth]
    if kind == TWICE:
        add_twice(literals, count, scratch.slices, scratch.running[depth - 1], own, n_planes)
    elif kind == ONCE:
        count_all(literals, count, scratch.slices, scratch.planes)
        add_count(scratch.planes, scratch.running[depth - 1], own, n_planes)
    elif kind == ROOT:
        _clear(own, n_planes)
        add_listed(literals, count, scratch.slices, own, n_planes)
    lowest = scratch.running[chains.lowest_depths[place]]
    set_slice(scratch, chains.nodes[place], top_bit_with(lowest, own, n_planes, chains.addends[place]))


@kernel
def _bit_length(number: int) -> int:
    length = 0
    bits = np.uint64(number)
    while bits:  # LLVM knows this loop, and makes it one instruction.
        bits >>= np.uint64(1)
        length += 1
    return length


@kernel
def _gather(sums: LiteralSums, unit: int, scratch: SliceScratch) -> _Gathered:
    # Lists what varies: a count's literals in `queue`, another sum's connections in `varying`. Each is written, and
    # kept only by moving on, since a branch would be hard to predict. A dense count takes all its sources to vary.
    count = np.uint64(0)
    certain = most = 0
    connections = range(np.uint64(sums.starts[unit]), np.uint64(sums.starts[unit + 1]))
    if sums.kinds[unit] == DENSE_COUNT:
        count = np.uint64(len(connections))
        most = int(np.int64(count))
    elif sums.kinds[unit] == COUNT:
        for connection in connections:
            literal = sums.literals[connection]
            state = np.int64(scratch.states[literal])
            scratch.queue[count] = literal
            count += np.uint64(state >> 1)
            certain += int(state & ON)
        most = int(np.int64(count))
    else:
        for connection in connections:
            state = np.int64(scratch.states[sums.literals[connection]])
            scratch.varying[count] = connection
            count += np.uint64(state >> 1)
            certain += sums.sizes[connection] * (state & ON)
            most += sums.sizes[connection] * (state >> 1)
    return _Gathered(varying=int(np.int64(count)), certain=certain, most=most)


@kernel
def _moved(sums: LiteralSums, unit: int, scratch: SliceScratch, node: int, changed: int) -> _Gathered:
    # What `_gather` would find for a kept sum, now that one of its players has flipped. Nothing is listed.
    # The unit has one connection for each player that reaches it, in order, so the earlier players give its place.
    earlier = scratch.reach[np.uint64(node)] & (changed - 1)
    connection = np.uint64(sums.starts[unit] + _bit_count(earlier))
    size = sums.sizes[connection]
    step = size if scratch.states[sums.literals[connection]] == ON else -size
    return _Gathered(varying=0, certain=scratch.certain[np.uint64(node)] + step, most=scratch.most[np.uint64(node)])


@kernel
def _bit_count(number: int) -> int:
    count = 0
    while number:  # LLVM knows this loop, and makes it one instruction.
        number &= number - 1
        count += 1
    return count


@kernel
def _add_up(sums: LiteralSums, unit: int, scratch: SliceScratch, count: int, planes: np.ndarray, n_planes: int) -> None:
    # Fills `planes` with the sum of the `count` connections that `_gather` listed.
    if sums.kinds[unit] == DENSE_COUNT:
        count_all(sums.literals[sums.starts[unit] :], count, scratch.slices, planes)
        return
    _clear(planes, max(n_planes, HELD_PLANES))
    if sums.kinds[unit] == COUNT:
        _add_queue(scratch, count, planes, n_planes)
        return
    # As in long multiplication: the literals whose weights have bit k are added from plane k up.
    size_bits = 0
    for index in range(count):
        size_bits |= sums.sizes[scratch.varying[index]]
    for bit in range(_bit_length(size_bits)):
        queued = 0
        for index in range(count):
            connection = scratch.varying[index]
            scratch.queue[np.uint64(queued)] = sums.literals[connection]
            queued += sums.sizes[connection] >> bit & 1
        _add_queue(scratch, queued, planes[bit * WORDS :], n_planes - bit)


@kernel
def _clear(planes: np.ndarray, n_planes: int) -> None:
    for plane in range(n_planes):
        store(planes, plane * WORDS, splat_slice(planes, 0))


@kernel
def _add_queue(scratch: SliceScratch, queued: int, planes: np.ndarray, n_planes: int) -> None:
    blank = len(scratch.states)
    for index in range(GROUP):
        scratch.queue[np.uint64(queued + index)] = blank
    add_listed(scratch.queue, queued, scratch.slices, planes, n_planes)


@kernel
def _read_output(outputs: Outputs, output: int, scratch: SliceScratch, lanes: int) -> None:
    # Turns a sum's planes into a float for each lane, by Horner's rule on eight lanes at a time.
    certain = n_planes = 0
    if output < len(outputs.sums.needs):
        gathered = _gather(outputs.sums, output, scratch)
        certain = gathered.certain
        n_planes = _bit_length(gathered.most)
        _add_up(outputs.sums, output, scratch, gathered.varying, scratch.planes, n_planes)
    for byte in range((lanes + FLOATS - 1) // FLOATS):
        whole = splat_floats(scratch.outputs, 0)
        for plane in range(n_planes - 1, -1, -1):
            bits = scratch.plane_bytes[np.uint64(plane * BLOCK // 8 + byte)]
            whole = whole * 2.0 + load_floats(_BYTE_BITS, bits * FLOATS)
        value = (whole + certain) * outputs.scales[output] + outputs.offsets[output]
        store(scratch.outputs, output * BLOCK + byte * FLOATS, value)


@kernel
def _fill_worths(outputs: Outputs, values: np.ndarray, lanes: int, worths: np.ndarray) -> bool:
    """`values` has a BLOCK for each output. Returns False if two came too close for weights that were cut."""
    if outputs.kind == FIRST_LARGEST:
        return _first_largest(outputs, values, lanes, worths)
    if outputs.kind == FIRST_SUM:
        for lane in range(lanes):
            worths[lane] = values[lane]
    else:
        _first_share(outputs, values, lanes, worths)
    return True


@kernel
def _first_largest(outputs: Outputs, values: np.ndarray, lanes: int, worths: np.ndarray) -> bool:
    close = 0
    for lane in range(lanes):
        worths[lane] = 1
    for output in range(1, len(outputs.scales)):
        margin = outputs.margins[0] + outputs.margins[output]
        rival = values[output * BLOCK :]
        for lane in range(lanes):
            lead = values[lane] - rival[lane]
            worths[lane] *= lead > 0
            close += abs(lead) <= margin
    return close == 0


@kernel
def _first_share(outputs: Outputs, values: np.ndarray, lanes: int, worths: np.ndarray) -> None:
    for lane in range(lanes):
        worths[lane] = 1
    for output in range(1, len(outputs.scales)):
        rival = values[output * BLOCK :]
        for lane in range(lanes):
            worths[lane] += _exp(min(max(rival[lane] - values[lane], -_LARGEST_EXPONENT), _LARGEST_EXPONENT))
    for lane in range(lanes):
        worths[lane] = 1 / worths[lane]


@kernel
def _exp(x: float) -> float:
    # The library's exp takes one number at a time. This one vectorises: (e^(x / 64))^64, right to about 1e-14.
    small = x / 64
    power = 1.0
    for order in range(16, 0, -1):
        power = 1.0 + power * (small * (1.0 / order))
    for _ in range(6):
        power *= power
    return power
