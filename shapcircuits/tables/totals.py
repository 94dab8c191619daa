"""A note on a last row that adds up the rows above it, and has no label that would have had it skipped."""

import numpy as np
import pandas as pd

from shapcircuits.errors import note, quoted

_TOLERANCE = 1e-4  # A total may have been taken before its terms were rounded.
_SLICE_CELLS = 2**19
_FEWEST_ROWS = 3
_ROWS_BEYOND_CHANCE = 10  # With fewer, one column of a full row may hold its own sum by chance.


class Totals:
    """The sums of a file's numeric columns, as its frames go by."""

    def __init__(self, n_columns: int) -> None:
        self._slice_rows = max(1, _SLICE_CELLS // n_columns)
        self._n_rows = 0
        self._sums = np.zeros(n_columns)
        self._peaks = np.zeros(n_columns)

    def check(self, frame: pd.DataFrame, place: str) -> None:
        """Add a frame, and tell the user if its last row, which is at `place`, holds the sums of all before it."""
        for start in range(0, len(frame) - 1, self._slice_rows):
            self._add(frame.iloc[start : min(start + self._slice_rows, len(frame) - 1)])
        numeric, (last,) = _numbers(frame.iloc[-1:])
        with np.errstate(invalid="ignore"):
            is_sum = np.isclose(last, self._sums[numeric], rtol=_TOLERANCE, atol=0) & np.isfinite(last)
        is_sum &= np.abs(last) > self._peaks[numeric]  # Cells of -1 and +1 often add up to one of them.
        if is_sum.any() and self._is_beyond_chance(frame, int(is_sum.sum())):
            names = quoted(frame.columns[numeric[is_sum]], most=3)
            note(
                f"{place} looks like a row of totals: under {names} it holds the sum of the rows above. It is read "
                "as data; if it is none, delete it"
            )
        self._add(frame.iloc[-1:])

    def _add(self, frame: pd.DataFrame) -> None:
        positions, values = _numbers(frame)
        self._n_rows += len(values)
        with np.errstate(over="ignore", invalid="ignore"):
            self._sums[positions] += np.nansum(values, axis=0)
        peaks = np.fmax.reduce(np.abs(values), axis=0, initial=0)
        self._peaks[positions] = np.maximum(self._peaks[positions], peaks)

    def _is_beyond_chance(self, frame: pd.DataFrame, n_sums: int) -> bool:
        if self._n_rows < _FEWEST_ROWS:
            return False
        return n_sums > 1 or self._n_rows >= _ROWS_BEYOND_CHANCE or bool(frame.iloc[-1].isna().any())


def _numbers(frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The positions of the numeric columns, and their cells as floats."""
    positions = np.flatnonzero([dtype.kind in "iuf" for dtype in frame.dtypes])
    return positions, frame.iloc[:, positions].to_numpy(float)
