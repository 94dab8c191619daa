"""The distinct rows of a matrix: merges equal inputs, equal states and equal nodes alike."""

import numpy as np

from shapcircuits.runtime.budget import Meter

_WORD_BYTES = 8
_FEW_WORDS = 2**12  # NumPy sorts so many in a fraction of a millisecond, and loading a kernel takes half a second.


def distinct_rows(rows: np.ndarray, meter: Meter | None = None) -> tuple[np.ndarray, np.ndarray]:
    """(distinct, inverse) with `distinct[inverse] == rows`, in order of first appearance."""
    words = _as_words(rows, meter)
    if words.size <= _FEW_WORDS:
        firsts, inverse = _number_by_sorting(words)
    else:
        from shapcircuits.runtime.hashing import number_by_hashing

        firsts, inverse = number_by_hashing(words, meter)
    if len(firsts) == len(rows):
        return rows, inverse
    return rows.take(firsts, axis=0), inverse


def _as_words(rows: np.ndarray, meter: Meter | None) -> np.ndarray:
    """Each row as one or more uint64."""
    width = rows.shape[1] * rows.itemsize
    padding = -width % _WORD_BYTES
    if not width:
        padding = _WORD_BYTES  # Rows without columns are all equal, and still need a word to compare.
    if meter:
        meter.reserve(rows.nbytes if padding else 0)
    contiguous = np.require(rows, requirements=["C", "W"])
    raw = contiguous.view(np.uint8).reshape(len(rows), width)
    if not padding:
        return raw.view(np.uint64)
    padded = np.zeros((len(rows), width + padding), np.uint8)
    padded[:, :width] = raw
    return padded.view(np.uint64)


def _number_by_sorting(words: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each distinct row first appears, and each row's number among the distinct ones."""
    keys = words
    if words.shape[1] > 1:
        keys = words.view(f"V{words.shape[1] * _WORD_BYTES}")  # Each row as one string of bytes.
    _, firsts, ranks = np.unique(keys.ravel(), return_index=True, return_inverse=True)
    # Ranks follow the sorted order, and numbers the order of first appearance.
    numbers = np.empty(len(firsts), np.int32)
    numbers[np.argsort(firsts)] = np.arange(len(firsts))
    return np.sort(firsts), numbers[ranks]
