"""Spreading amounts over the features in which a row differs from each of a batch of background rows.

Each background row z has a line of amounts, and each feature j a line of coefficients. Feature j gets

    coefficients[j] . (the sum of amounts[z] over the z that differ from the row at j).

Let held(j) be the sum of amounts[z] over the z with a 1 at j. Where the row has a 0, that is the sum that is wanted.
Where it has a 1, the total less held(j) is. Neighbouring features are often alike, as pixels are, so held(j) is made
from held(j - 1) by adding the rows that join and subtracting those that leave, unless starting anew takes fewer steps.
Those steps depend on the background alone, and are listed once: the batch's `FeatureWalk`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from shapcircuits.runtime.budget import Meter
from shapcircuits.runtime.jit import kernel
from shapcircuits.runtime.simd import of_width, total

BATCH = 128  # Background rows. One strip of their amounts fills the first-level cache.
STRIP = 32  # Columns that are summed at once, in registers.
load_strip, splat_strip = of_width(STRIP)

# A step is a byte: the row's place in its batch, plus BATCH if the row leaves.
_SIGN_OF_STEP = np.repeat([1.0, -1.0], BATCH)


class FeatureWalk(NamedTuple):
    """A stop is one feature in one batch. They are numbered batch by batch."""

    ones: np.ndarray  # per stop: how many of the batch's rows have a 1
    restarts: np.ndarray  # per stop: whether the sum starts anew
    starts: np.ndarray  # per stop, and one more: its first step
    steps: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray, meter: Meter) -> FeatureWalk:
        batches = []
        for first in range(0, len(rows), BATCH):
            meter.check_time()
            batches.append(cls._of_batch(rows[first : first + BATCH]))
        lengths = np.concatenate([np.diff(batch.starts) for batch in batches])
        return cls(
            ones=np.concatenate([batch.ones for batch in batches]),
            restarts=np.concatenate([batch.restarts for batch in batches]),
            starts=_starts_of(lengths),
            steps=np.concatenate([batch.steps for batch in batches]),
        )

    @classmethod
    def _of_batch(cls, rows: np.ndarray) -> FeatureWalk:
        columns = np.ascontiguousarray(rows.T, np.int8)
        changes = np.diff(columns, axis=0, prepend=np.int8(0))
        ones = np.count_nonzero(columns, axis=1)
        restarts = ones <= np.count_nonzero(changes, axis=1)
        changes[restarts] = columns[restarts]
        features, places = np.nonzero(changes)
        steps = places + BATCH * (changes[features, places] < 0)
        return cls(
            ones=ones.astype(np.uint8),
            restarts=restarts,
            starts=_starts_of(np.count_nonzero(changes, axis=1)),
            steps=steps.astype(np.uint8),
        )


def _starts_of(lengths: np.ndarray) -> np.ndarray:
    return np.append(0, np.cumsum(lengths)).astype(np.uint64)


def in_strips(matrix: np.ndarray) -> np.ndarray:
    """A matrix with its columns padded and cut into strips: shape (strips, lines, STRIP)."""
    padded = np.pad(matrix, ((0, 0), (0, -matrix.shape[1] % STRIP)))
    return padded.reshape(len(matrix), -1, STRIP).transpose(1, 0, 2)


@kernel
def spread(
    walk: FeatureWalk,
    batch: int,
    n_rows: int,
    amounts: np.ndarray,
    coefficients: np.ndarray,
    turns: np.ndarray,
    row: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add one strip's part to `out`. Where the row has a 0, the coefficients are first multiplied by `turns`."""
    everything = splat_strip(amounts, 0)
    for place in range(n_rows):
        everything += load_strip(amounts, place * STRIP)
    turn = load_strip(turns, 0)
    held = splat_strip(amounts, 0)
    for feature in range(len(row)):
        stop = np.uint64(batch * len(row) + feature)
        if walk.restarts[stop]:
            held = splat_strip(amounts, 0)
        for index in range(walk.starts[stop], walk.starts[stop + np.uint64(1)]):
            step = walk.steps[index]
            held += _SIGN_OF_STEP[step] * load_strip(amounts, (step & BATCH - 1) * STRIP)
        # A feature that differs from no row is skipped, so that its value is exactly 0.
        if walk.ones[stop] != row[feature] * n_rows:
            differing = everything - held if row[feature] else turn * held
            out[feature] += total(differing * load_strip(coefficients, feature * STRIP))
