"""The two long sums of a lemma, w^T A and its product with a corner of the box, on arrays of 64-bit integers.

Each number is cut into digits so short that no sum of their products can overflow, which keeps the results exact.
Digits come lowest first. The last one carries the sign, and the others are not negative.
"""

from collections.abc import Sequence
from math import ceil
from typing import NamedTuple

import numpy as np

_INT64_BITS = 63
_SUM_BITS = 62  # A sum stays within this, which leaves room for a carry.
_BOUND_BITS = 32
_MOST_ROW_BITS = 21  # Three such digits hold an int64, and 512 of their products with a bound's digit fit one sum.
_FEWEST_ROW_BITS = 8

SparseRow = list[tuple[int, int]]
"""A row of A, as pairs of a column and the numerator of the entry there."""


class DigitRow(NamedTuple):
    """A sparse row: its entry in `columns[j]` is the sum of digits[k, j] 2^(k bits), over `denominator`."""

    columns: np.ndarray
    digits: np.ndarray
    bits: int
    denominator: int


class WeightedRows(NamedTuple):
    """x[variable] + w^T A x, where w has `weights` over `denominator` at `indices`."""

    variable: int
    indices: Sequence[int]
    weights: Sequence[int]
    denominator: int


class DigitMatrix:
    """The rows of A, in which `one` stands for 1, for weights that are cut into digits of `bits` bits.

    With w = sum over k of w_k 2^(k bits), w^T A = sum over k of (w_k^T A) 2^(k bits), and each w_k^T A fits an int64.
    Below, i counts the rows of A and j its columns.
    """

    def __init__(self, rows: Sequence[SparseRow], width: int, one: int, bits: int) -> None:
        from scipy.sparse import csc_array  # The import takes longer than checking a small proof.

        triples = np.array([(j, i, entry) for i, row in enumerate(rows) for j, entry in row], np.int64)
        columns, positions, entries = triples.T
        self._transposed = csc_array((entries, (columns, positions)), shape=(width, len(rows)))
        self._one = one
        self._bits = bits
        self._mask = 2**bits - 1
        self._shifts = np.arange(0, _INT64_BITS, bits)[:, None, None]

    @classmethod
    def of(cls, rows: Sequence[SparseRow], width: int, one: int) -> "DigitMatrix | None":
        """The magnitudes in a column decide how long a digit may be. None if they leave too little room."""
        column_sums = [one] * width  # An explanation adds 1 in its own variable's column.
        for row in rows:
            for j, entry in row:
                column_sums[j] += abs(entry)
        room = _SUM_BITS - max(column_sums).bit_length()
        bits = min(room, _MOST_ROW_BITS)
        if bits < _FEWEST_ROW_BITS:
            return None
        return cls(rows, width, one, bits)

    def combine(self, explanations: Sequence[WeightedRows]) -> list[DigitRow] | None:
        """The coefficients of each. None if a weight or a denominator is beyond an int64."""
        count = len(explanations)
        weights = np.zeros((count, self._transposed.shape[1]), np.int64)
        try:
            denominators = np.array([[each.denominator for each in explanations]], np.int64)
            for line, each in zip(weights, explanations, strict=True):
                line[np.asarray(each.indices, np.intp)] = np.asarray(each.weights, np.int64)
        except OverflowError:
            return None

        # Neighbouring lemmas use much the same rows and columns, so the rest are left out of the arrays.
        used_rows = np.flatnonzero(weights.any(axis=0))
        matrix = self._transposed[:, used_rows]
        variables = [each.variable for each in explanations]
        column_uses = np.bincount(np.append(matrix.indices, variables))
        columns = np.flatnonzero(column_uses)
        matrix = matrix.tocsr()[columns]

        # By digit, row of A and explanation. The denominators ride along as a last row: they weigh x[variable].
        digits = self._cut(np.concatenate([weights.T[used_rows], denominators]))
        sums = np.array([(matrix @ place[:-1]).T for place in digits])  # By digit, explanation and column.
        sums[:, np.arange(count), columns.searchsorted(variables)] += digits[:, -1] * self._one
        digits = self._carry(sums)

        rows = []
        is_present = np.logical_or.reduce(sums != 0)
        for number, each in enumerate(explanations):
            present = is_present[number].nonzero()[0]
            row = DigitRow(
                columns=columns[present],
                digits=digits[:, number].take(present, axis=1),
                bits=self._bits,
                denominator=each.denominator * self._one,
            )
            rows.append(row)
        return rows

    def _carry(self, sums: np.ndarray) -> np.ndarray:
        """Short digits again: each place passes its excess up, in place, and the last is cut into as many as needed."""
        for place in range(len(sums) - 1):
            sums[place + 1] += sums[place] >> self._bits
        sums[:-1] &= self._mask
        return np.concatenate([sums[:-1], self._cut(sums[-1])])

    def _cut(self, numbers: np.ndarray) -> np.ndarray:
        """As few digits as keep each from -2^bits to 2^bits - 1."""
        # Flipping a negative number's bits gives its magnitude less 1, and cannot overflow as negation can.
        all_bits = np.bitwise_or.reduce(numbers ^ (numbers >> _INT64_BITS), axis=None)
        length = int(all_bits).bit_length()
        n_digits = max(ceil(length / self._bits), 1)
        digits = numbers >> self._shifts[:n_digits]
        digits[:-1] &= self._mask
        return digits


class DigitBounds:
    """A list of bounds, each in digits of 32 bits. None is unbounded."""

    def __init__(self, values: Sequence[int | None]) -> None:
        self._is_unbounded = np.array([value is None for value in values])
        numbers = [value or 0 for value in values]
        largest = max(max(numbers), -min(numbers))
        self._n_digits = largest.bit_length() // _BOUND_BITS + 1  # This leaves a bit for the sign.
        self._digits = self._cut(numbers)

    def replace(self, position: int, value: int) -> bool:
        """Whether the value fitted. If it did not, nothing has changed."""
        if value.bit_length() >= self._n_digits * _BOUND_BITS:
            return False
        self._digits[position] = self._cut([value])
        self._is_unbounded[position] = False
        return True

    def dot(self, row: DigitRow, positions: np.ndarray) -> int | None:
        """The sum of the row's entries times the bounds at these positions, or None if one of those is absent."""
        if self._is_unbounded[positions].any():
            return None
        terms_a_sum = 2 ** (_SUM_BITS - _BOUND_BITS - row.bits)  # More products than this could overflow.
        total = 0
        for start in range(0, len(positions), terms_a_sum):
            part = slice(start, start + terms_a_sum)
            # products[k, m] sums the entries' digit k times the bounds' digit m, so it weighs 2^(k bits + 32 m).
            products = row.digits[:, part] @ self._digits.take(positions[part], axis=0)
            by_row_digit = [_joined(place, _BOUND_BITS) for place in products.tolist()]
            total += _joined(by_row_digit, row.bits)
        return total

    def _cut(self, numbers: list[int]) -> np.ndarray:
        """By number and digit. The digits are the words of its two's complement, and only the last is signed."""
        size = self._n_digits * _BOUND_BITS // 8
        content = b"".join([number.to_bytes(size, "little", signed=True) for number in numbers])
        words = np.frombuffer(content, "<u4").reshape(-1, self._n_digits)
        digits = words.astype(np.int64)
        digits[:, -1] = words.view("<i4")[:, -1]
        return digits


def _joined(digits: list[int], bits: int) -> int:
    """The sum of digits[k] 2^(k bits)."""
    number = 0
    for digit in reversed(digits):
        number = (number << bits) + digit
    return number
