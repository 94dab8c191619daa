"""Rows' values as sums over small tasks, so that even one row gives work to every thread."""

import math
from collections.abc import Callable

import numpy as np

from shapcircuits.runtime.budget import Meter
from shapcircuits.runtime.threads import in_parallel, spans


def sum_of_tasks(
    work: Callable[[np.ndarray, int, int], np.ndarray],
    levels: np.ndarray,
    meter: Meter,
    *,
    tasks_a_row: int,
    nanoseconds: float,
    multiple: int,
) -> np.ndarray:
    """The values of all rows, shaped as `levels`. Task i belongs to row i // `tasks_a_row`.

    `work(some_levels, start, stop)` gives what those tasks add to each of some rows, and counts tasks from the first of
    these rows. A task takes about `nanoseconds`, and a thread takes a multiple of `multiple` tasks at a time.
    """

    def run(span: tuple[int, int]) -> tuple[slice, np.ndarray]:
        start, stop = span
        rows = slice(start // tasks_a_row, math.ceil(stop / tasks_a_row))
        skipped = rows.start * tasks_a_row
        return rows, work(levels[rows], start - skipped, stop - skipped)

    values = np.zeros(levels.shape)
    chunks = spans(len(levels) * tasks_a_row, nanoseconds, multiple)
    for rows, part in in_parallel(run, chunks, "Explaining"):
        values[rows] += part
        meter.check_time()
    return values
