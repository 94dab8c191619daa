"""Adding *slices*: one bit for each coalition of a block. A sum is held as *planes*, a slice for each of its bits.

Harley and Seal's tree of full adders takes 2^k slices and the k lowest planes, and gives those planes anew and one
carry. The planes stay in registers, so a slice costs one load and one full adder.
"""

import numpy as np

from shapcircuits.runtime.jit import kernel
from shapcircuits.runtime.simd import full_adder, of_width, store

BLOCK_BITS = 10
BLOCK = 2**BLOCK_BITS
WORDS = BLOCK // 64
HELD_PLANES = 3
GROUP = 2**HELD_PLANES
_FIRST_SPARE = 7  # The lowest plane that `twice_reaches` keeps in memory.
load_slice, splat_slice = of_width(WORDS)

Slice = np.ndarray  # In a kernel, a vector of WORDS words.


@kernel
def add_listed(literals: np.ndarray, count: int, slices: np.ndarray, planes: np.ndarray, n_planes: int) -> None:
    """Add the listed literals' slices to `planes`. The list must go on with blank ones, to a whole GROUP."""
    ones = load_slice(planes, 0)
    twos = load_slice(planes, WORDS)
    fours = load_slice(planes, 2 * WORDS)
    for first in range(0, count, GROUP):
        ones, twos, fours, carry = _add_eight(literals, first, slices, ones, twos, fours)
        _carry_into(planes, HELD_PLANES, n_planes, carry)
    store(planes, 0, ones)
    store(planes, WORDS, twos)
    store(planes, 2 * WORDS, fours)


@kernel
def count_all(literals: np.ndarray, count: int, slices: np.ndarray, planes: np.ndarray) -> None:
    """Set eight planes to the sum of up to 255 literals' slices. Plane k is `bit_k` here."""
    bit_0 = bit_1 = bit_2 = bit_3 = bit_4 = bit_5 = bit_6 = bit_7 = splat_slice(planes, 0)
    done = count & 1
    if done:
        bit_0 = _slice_of(literals, 0, slices)
    # The odd pairs come first, while their sum is under 16 and so has no carry past four planes.
    for first in range(done, count % (2 * GROUP), 2):
        bit_0, carry = full_adder(bit_0, _slice_of(literals, first, slices), _slice_of(literals, first + 1, slices))
        bit_1, carry = _half_adder(bit_1, carry)
        bit_2, carry = _half_adder(bit_2, carry)
        bit_3 ^= carry
    for first in range(count % (2 * GROUP), count, 2 * GROUP):
        bit_0, bit_1, bit_2, first_eight = _add_eight(literals, first, slices, bit_0, bit_1, bit_2)
        bit_0, bit_1, bit_2, second_eight = _add_eight(literals, first + GROUP, slices, bit_0, bit_1, bit_2)
        bit_3, carry = full_adder(bit_3, first_eight, second_eight)
        bit_4, carry = _half_adder(bit_4, carry)
        bit_5, carry = _half_adder(bit_5, carry)
        bit_6, carry = _half_adder(bit_6, carry)
        bit_7 ^= carry
    store(planes, 0, bit_0)
    store(planes, WORDS, bit_1)
    store(planes, 2 * WORDS, bit_2)
    store(planes, 3 * WORDS, bit_3)
    store(planes, 4 * WORDS, bit_4)
    store(planes, 5 * WORDS, bit_5)
    store(planes, 6 * WORDS, bit_6)
    store(planes, 7 * WORDS, bit_7)


@kernel
def at_least(planes: np.ndarray, n_planes: int, need: int) -> Slice:
    """Where the sum in `planes` reaches `need`."""
    reached = splat_slice(planes, -1 if need < 1 << n_planes else 0)
    if 0 < need < 1 << n_planes:
        for plane in range(n_planes):
            reached = _compared(reached, load_slice(planes, plane * WORDS), need >> plane, planes)
    return reached


@kernel
def twice_reaches(
    literals: np.ndarray, count: int, slices: np.ndarray, base: np.ndarray, n_planes: int, need: int, spare: np.ndarray
) -> Slice:
    """Where the sum in `base`, plus twice that of the listed literals, reaches `need`, which is below 2^n_planes.

    `count` is a whole number of GROUPs. Adding starts at plane 1, which doubles the literals. Planes 1 to 6 stay in
    registers, and any above them in `spare`.
    """
    bit_1 = load_slice(base, WORDS)
    bit_2 = load_slice(base, 2 * WORDS)
    bit_3 = load_slice(base, 3 * WORDS)
    bit_4 = load_slice(base, 4 * WORDS)
    bit_5 = load_slice(base, 5 * WORDS)
    bit_6 = load_slice(base, 6 * WORDS)
    for plane in range(_FIRST_SPARE, n_planes):
        store(spare, plane * WORDS, load_slice(base, plane * WORDS))
    for first in range(0, count, GROUP):
        bit_1, bit_2, bit_3, carry = _add_eight(literals, first, slices, bit_1, bit_2, bit_3)
        bit_4, carry = _half_adder(bit_4, carry)
        bit_5, carry = _half_adder(bit_5, carry)
        bit_6, carry = _half_adder(bit_6, carry)
        _carry_into(spare, _FIRST_SPARE, n_planes, carry)
    reached = _compared(splat_slice(base, -1), load_slice(base, 0), need, base)
    reached = _compared(reached, bit_1, need >> 1, base)
    reached = _compared(reached, bit_2, need >> 2, base)
    reached = _compared(reached, bit_3, need >> 3, base)
    reached = _compared(reached, bit_4, need >> 4, base)
    reached = _compared(reached, bit_5, need >> 5, base)
    reached = _compared(reached, bit_6, need >> 6, base)
    for plane in range(_FIRST_SPARE, n_planes):
        reached = _compared(reached, load_slice(spare, plane * WORDS), need >> plane, base)
    return reached


@kernel
def _compared(reached: Slice, bits: Slice, need: int, like: np.ndarray) -> Slice:
    # One plane of a comparison from the lowest up: the sum so far reaches the need so far if its bit is the larger,
    # or is equal and it did before. That is the carry of a full adder. Only the lowest bit of `need` is read.
    where_need_is_0 = splat_slice(like, (need & 1) - 1)
    _, carry = full_adder(reached, bits, where_need_is_0)
    return carry


@kernel
def _carry_into(planes: np.ndarray, lowest: int, n_planes: int, carry: Slice) -> None:
    for plane in range(lowest, n_planes):
        bits, carry = _half_adder(load_slice(planes, plane * WORDS), carry)
        store(planes, plane * WORDS, bits)


@kernel
def _add_eight(
    literals: np.ndarray, first: int, slices: np.ndarray, ones: Slice, twos: Slice, fours: Slice
) -> tuple[Slice, Slice, Slice, Slice]:
    ones, twos, first_four = _add_four(literals, first, slices, ones, twos)
    ones, twos, second_four = _add_four(literals, first + 4, slices, ones, twos)
    fours, eight = full_adder(fours, first_four, second_four)
    return ones, twos, fours, eight


@kernel
def _add_four(literals: np.ndarray, first: int, slices: np.ndarray, ones: Slice, twos: Slice) -> tuple[Slice, ...]:
    ones, first_two = full_adder(ones, _slice_of(literals, first, slices), _slice_of(literals, first + 1, slices))
    ones, second_two = full_adder(ones, _slice_of(literals, first + 2, slices), _slice_of(literals, first + 3, slices))
    twos, four = full_adder(twos, first_two, second_two)
    return ones, twos, four


@kernel
def _half_adder(a: Slice, b: Slice) -> tuple[Slice, Slice]:
    return a ^ b, a & b


@kernel
def _slice_of(literals: np.ndarray, index: int, slices: np.ndarray) -> Slice:
    return load_slice(slices, literals[np.uint64(index)] * WORDS)
