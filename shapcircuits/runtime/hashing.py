"""The distinct rows of a large matrix, by a hash table."""

import numpy as np

from shapcircuits.runtime.budget import Meter
from shapcircuits.runtime.jit import kernel
from shapcircuits.runtime.simd import prefetch

_WORDS_A_CALL = 2**22
_ROWS_AHEAD = 16  # A slot of a large table is in main memory, so it is asked for this many rows before its turn.
# Odd multipliers with well-mixed bits: one for each word of a row, and one to finish.
_WORD_MIXER = np.uint64(0x9E3779B97F4A7C15)
_FINAL_MIXER = np.uint64(0xD6E8FEB86659FD93)
_HALF_BITS = np.uint64(32)
_LOWER_HALF = np.uint64(0xFFFFFFFF)


def number_by_hashing(words: np.ndarray, meter: Meter | None) -> tuple[np.ndarray, np.ndarray]:
    """Where each distinct row of uint64 first appears, and each row's number among the distinct ones."""
    count = len(words)
    if meter:
        meter.reserve(bytes_to_number(count, words.itemsize * words.shape[1]))
    table = np.zeros(_n_slots(count), np.uint64)
    firsts = np.empty(count, np.int32)
    inverse = np.empty(count, np.int32)
    codes = np.empty(_ROWS_AHEAD, np.uint64)
    found = 0
    step = max(_WORDS_A_CALL // words.shape[1], 1)
    for start in range(0, count, step):
        found = _insert(words, start, min(start + step, count), table, codes, firsts, inverse, found)
        if meter:
            meter.check_time()
    return firsts[:found], inverse


def bytes_to_number(count: int, row_bytes: int) -> int:
    """The room that so many rows need beyond their own: for the table, the two results, and a copy if all differ."""
    return 8 * _n_slots(count) + count * (8 + row_bytes)


def _n_slots(count: int) -> int:
    """A power of two, which the rows fill to at most two thirds."""
    return 1 << (3 * count // 2).bit_length()


@kernel
def _insert(
    words: np.ndarray,
    start: int,
    stop: int,
    table: np.ndarray,
    codes: np.ndarray,
    firsts: np.ndarray,
    inverse: np.ndarray,
    found: int,
) -> int:
    """Number the rows from `start` to `stop`, given `found` distinct rows before them. Returns the new count."""
    # Linear probing. A slot holds the hash's upper half, then one more than the distinct row's number. 0 is empty.
    mask = np.uint64(len(table) - 1)
    for row in range(start, min(start + _ROWS_AHEAD, stop)):
        _look_ahead(words, row, table, codes)
    for row in range(start, stop):
        code = codes[row % _ROWS_AHEAD]
        if row + _ROWS_AHEAD < stop:
            _look_ahead(words, row + _ROWS_AHEAD, table, codes)
        slot = (code >> _HALF_BITS) & mask
        while True:
            entry = table[slot]
            if entry == 0:
                firsts[found] = row
                inverse[row] = found
                found += 1
                table[slot] = (code & ~_LOWER_HALF) | np.uint64(found)
                break
            if (entry ^ code) >> _HALF_BITS == 0:
                # The hashes agree, so the rows themselves are compared.
                number = np.int64(entry & _LOWER_HALF) - 1
                other = firsts[number]
                difference = np.uint64(0)
                for column in range(words.shape[1]):
                    difference |= words[row, column] ^ words[other, column]
                if difference == 0:
                    inverse[row] = number
                    break
            slot = (slot + np.uint64(1)) & mask
    return found


@kernel
def _look_ahead(words: np.ndarray, row: int, table: np.ndarray, codes: np.ndarray) -> None:
    """Keep a row's hash in the ring `codes`, and ask for its slot."""
    code = np.uint64(0)
    for column in range(words.shape[1]):
        code = (code ^ words[row, column]) * _WORD_MIXER
        code ^= code >> _HALF_BITS
    code *= _FINAL_MIXER
    codes[row % _ROWS_AHEAD] = code
    prefetch(table, (code >> _HALF_BITS) & np.uint64(len(table) - 1))
