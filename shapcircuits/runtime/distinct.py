"""The distinct rows of a matrix, by hashing: merges equal inputs, equal states and equal nodes alike."""

import numpy as np

from shapcircuits.runtime.budget import Meter
from shapcircuits.runtime.jit import kernel

_WORDS_A_CALL = 2**22


def distinct_rows(rows: np.ndarray, meter: Meter | None = None) -> tuple[np.ndarray, np.ndarray]:
    """(distinct, inverse) with `distinct[inverse] == rows`, in order of first appearance."""
    count, width = len(rows), rows.shape[1] * rows.itemsize
    slots = 1 << (3 * count // 2).bit_length()
    if meter:
        meter.reserve(rows.nbytes * (2 if width % 8 else 1) + 8 * slots + 8 * count)
    raw = np.require(rows, requirements=["C", "W"]).view(np.uint8).reshape(count, width)
    words = (np.pad(raw, ((0, 0), (0, -width % 8))) if width % 8 else raw).view(np.uint64)
    table, firsts, inverse = np.zeros(slots, np.uint64), np.empty(count, np.int32), np.empty(count, np.int32)
    found, step = 0, max(_WORDS_A_CALL // max(words.shape[1], 1), 1)
    for start in range(0, count, step):
        found = _insert(words, start, min(start + step, count), table, firsts, inverse, found)
        if meter:
            meter.check_time()
    return rows if found == count else rows.take(firsts[:found], axis=0), inverse


@kernel
def _insert(
    words: np.ndarray, start: int, stop: int, table: np.ndarray, firsts: np.ndarray, inverse: np.ndarray, found: int
) -> int:
    # Linear probing. A slot holds the hash's upper half, then one more than the distinct row's number.
    mask, half, low = np.uint64(len(table) - 1), np.uint64(32), np.uint64(0xFFFFFFFF)
    for row in range(start, stop):
        code = np.uint64(0)
        for column in range(words.shape[1]):
            code = (code ^ words[row, column]) * np.uint64(0x9E3779B97F4A7C15)
            code ^= code >> half
        code *= np.uint64(0xD6E8FEB86659FD93)
        slot = (code >> half) & mask
        while True:
            entry = table[slot]
            if entry == 0:
                firsts[found], inverse[row] = row, found
                found += 1
                table[slot] = (code & ~low) | np.uint64(found)
                break
            if (entry ^ code) >> half == 0:
                number = np.int64(entry & low) - 1
                other, difference = firsts[number], np.uint64(0)
                for column in range(words.shape[1]):
                    difference |= words[row, column] ^ words[other, column]
                if difference == 0:
                    inverse[row] = number
                    break
            slot = (slot + np.uint64(1)) & mask
    return found
