"""Adding *slices*: one bit for each coalition of a block. A sum is held as *planes*, a slice for each of its bits.

Harley and Seal's tree of full adders takes 2^k slices and the k lowest planes, and gives those planes anew and one
carry. The planes stay in registers, so a slice costs one load and one full adder. Where they do not fit,
the slices are added one *part* at a time.
"""

import numpy as np

from shapcircuits.runtime.jit import kernel, subroutine
from shapcircuits.runtime.simd import full_adder, has_avx512, of_width, store
from shapcircuits.shapley.coalitions.evaluator import WORDS

HELD_PLANES = 3
GROUP = 2**HELD_PLANES
_COUNT_PLANES = 8
FEWEST_LINK_PLANES = 7  # Enough for 63 sources. The loops over these planes are unrolled.
load_slice, splat_slice = of_width(WORDS)
# An adder holds up to eight planes. AVX-512's 32 registers take whole slices of those, and AVX2's 16 a quarter.
_PART = WORDS if has_avx512() else WORDS // 4
_load_part, _splat_part = of_width(_PART)

Slice = np.ndarray  # In a kernel, a vector of WORDS words.
_Part = np.ndarray  # Likewise of _PART words.


@subroutine
def add_listed(literals: np.ndarray, count: int, slices: np.ndarray, planes: np.ndarray, n_planes: int) -> None:
    """Add the listed literals' slices to `planes`. The list must go on with blank ones, to a whole GROUP."""
    for part in range(0, WORDS, _PART):
        ones = _load_part(planes, part)
        twos = _load_part(planes, part + WORDS)
        fours = _load_part(planes, part + 2 * WORDS)
        for first in range(0, count, GROUP):
            ones, twos, fours, carry = _add_eight(literals, first, slices, part, ones, twos, fours)
            _carry_into(planes, part, HELD_PLANES, n_planes, carry)
        store(planes, part, ones)
        store(planes, part + WORDS, twos)
        store(planes, part + 2 * WORDS, fours)


@subroutine
def count_all(literals: np.ndarray, count: int, slices: np.ndarray, planes: np.ndarray) -> None:
    """Set eight planes to the sum of up to 255 literals' slices."""
    for part in range(0, WORDS, _PART):
        _count_part(literals, count, slices, part, planes)


@kernel
def _count_part(literals: np.ndarray, count: int, slices: np.ndarray, part: int, planes: np.ndarray) -> None:
    # Plane k is `bit_k` here.
    bit_0 = bit_1 = bit_2 = bit_3 = bit_4 = bit_5 = bit_6 = bit_7 = _splat_part(planes, 0)
    done = count & 1
    if done:
        bit_0 = _part_of(literals, 0, slices, part)
    # The odd pairs come first, while their sum is under 16 and so has no carry past four planes.
    for first in range(done, count % (2 * GROUP), 2):
        bit_0, carry = _add_two(literals, first, slices, part, bit_0)
        bit_1, carry = _half_adder(bit_1, carry)
        bit_2, carry = _half_adder(bit_2, carry)
        bit_3 ^= carry
    for first in range(count % (2 * GROUP), count, 2 * GROUP):
        bit_0, bit_1, bit_2, first_eight = _add_eight(literals, first, slices, part, bit_0, bit_1, bit_2)
        bit_0, bit_1, bit_2, second_eight = _add_eight(literals, first + GROUP, slices, part, bit_0, bit_1, bit_2)
        bit_3, carry = full_adder(bit_3, first_eight, second_eight)
        bit_4, carry = _half_adder(bit_4, carry)
        bit_5, carry = _half_adder(bit_5, carry)
        bit_6, carry = _half_adder(bit_6, carry)
        bit_7 ^= carry
    store(planes, part, bit_0)
    store(planes, part + WORDS, bit_1)
    store(planes, part + 2 * WORDS, bit_2)
    store(planes, part + 3 * WORDS, bit_3)
    store(planes, part + 4 * WORDS, bit_4)
    store(planes, part + 5 * WORDS, bit_5)
    store(planes, part + 6 * WORDS, bit_6)
    store(planes, part + 7 * WORDS, bit_7)


@kernel
def add_twice(
    literals: np.ndarray, count: int, slices: np.ndarray, before: np.ndarray, after: np.ndarray, n_planes: int
) -> None:
    """Set `after` to `before` plus twice the sum of the listed literals, modulo 2^n_planes. Plane 0 is left out.

    `count` is a whole number of GROUPs. Adding starts at plane 1, which doubles the literals.
    """
    for plane in range(FEWEST_LINK_PLANES if count else 1, n_planes):
        store(after, plane * WORDS, load_slice(before, plane * WORDS))
    # A list has few groups. So the parts are the inner loop, whose length is fixed and whose literals are the same.
    for first in range(0, count, GROUP):
        group = _eight_from(literals, np.uint64(first))
        so_far = after if first else before
        for part in range(0, WORDS, _PART):
            bit_1 = _load_part(so_far, part + WORDS)
            bit_2 = _load_part(so_far, part + 2 * WORDS)
            bit_3 = _load_part(so_far, part + 3 * WORDS)
            bit_1, bit_2, bit_3, carry = _add_eight(group, 0, slices, part, bit_1, bit_2, bit_3)
            store(after, part + WORDS, bit_1)
            store(after, part + 2 * WORDS, bit_2)
            store(after, part + 3 * WORDS, bit_3)
            for plane in range(HELD_PLANES + 1, FEWEST_LINK_PLANES):
                bits, carry = _half_adder(_load_part(so_far, part + plane * WORDS), carry)
                store(after, part + plane * WORDS, bits)
            _carry_into(after, part, FEWEST_LINK_PLANES, n_planes, carry)


@kernel
def add_count(count: np.ndarray, before: np.ndarray, after: np.ndarray, n_planes: int) -> None:
    """Set `after` to `before` plus what `count_all` gave, modulo 2^n_planes."""
    carry = splat_slice(count, 0)
    for plane in range(n_planes):
        own = load_slice(count, plane * WORDS) if plane < _COUNT_PLANES else splat_slice(count, 0)
        bits, carry = full_adder(load_slice(before, plane * WORDS), own, carry)
        store(after, plane * WORDS, bits)


@kernel
def _eight_from(literals: np.ndarray, first: np.uint64) -> tuple[int, ...]:
    # A tuple stays in registers. An array would be read again after each store, which might have changed it.
    group = literals[first:]
    return group[0], group[1], group[2], group[3], group[4], group[5], group[6], group[7]


@kernel
def top_bit_with(lowest: np.ndarray, planes: np.ndarray, n_planes: int, addend: int) -> Slice:
    """The top plane of a sum plus `addend`, modulo 2^n_planes. The sum's plane 0 is that of `lowest`."""
    bits = carry = load_slice(lowest, 0) & -(addend & 1)
    for plane in range(1, FEWEST_LINK_PLANES):
        bits, carry = _add_bit(carry, planes, plane, addend)
    for plane in range(FEWEST_LINK_PLANES, n_planes):
        bits, carry = _add_bit(carry, planes, plane, addend)
    return bits


@kernel
def at_least(planes: np.ndarray, n_planes: int, need: int) -> Slice:
    """Where the sum in `planes` reaches `need`: where adding 2^n_planes - need carries out of the top."""
    carry = splat_slice(planes, -1 if need <= 0 else 0)
    if 0 < need < 1 << n_planes:
        for plane in range(n_planes):
            _, carry = _add_bit(carry, planes, plane, -need)
    return carry


@kernel
def _add_bit(carry: Slice, planes: np.ndarray, plane: int, addend: int) -> tuple[Slice, Slice]:
    # One plane of adding a constant to a sum: its bit there, and the next carry.
    constant = splat_slice(planes, -(addend >> plane & 1))
    return full_adder(load_slice(planes, plane * WORDS), constant, carry)


@kernel
def _carry_into(planes: np.ndarray, part: int, lowest: int, n_planes: int, carry: _Part) -> None:
    for plane in range(lowest, n_planes):
        bits, carry = _half_adder(_load_part(planes, part + plane * WORDS), carry)
        store(planes, part + plane * WORDS, bits)


@kernel
def _add_eight(
    literals: np.ndarray, first: int, slices: np.ndarray, part: int, ones: _Part, twos: _Part, fours: _Part
) -> tuple[_Part, _Part, _Part, _Part]:
    ones, twos, first_four = _add_four(literals, first, slices, part, ones, twos)
    ones, twos, second_four = _add_four(literals, first + 4, slices, part, ones, twos)
    fours, eight = full_adder(first_four, second_four, fours)
    return ones, twos, fours, eight


@kernel
def _add_four(
    literals: np.ndarray, first: int, slices: np.ndarray, part: int, ones: _Part, twos: _Part
) -> tuple[_Part, _Part, _Part]:
    ones, first_two = _add_two(literals, first, slices, part, ones)
    ones, second_two = _add_two(literals, first + 2, slices, part, ones)
    twos, four = full_adder(first_two, second_two, twos)
    return ones, twos, four


@kernel
def _add_two(literals: np.ndarray, first: int, slices: np.ndarray, part: int, ones: _Part) -> tuple[_Part, _Part]:
    return full_adder(_part_of(literals, first, slices, part), _part_of(literals, first + 1, slices, part), ones)


@kernel
def _half_adder(a: _Part, b: _Part) -> tuple[_Part, _Part]:
    return a ^ b, a & b


@kernel
def _part_of(literals: np.ndarray, index: int, slices: np.ndarray, part: int) -> _Part:
    return _load_part(slices, literals[np.uint64(index)] * WORDS + part)
