"""The ways to finish an input, which the search kernels classify side by side."""

import math
from typing import NamedTuple

import numpy as np

NO_LITERAL = -1
_CUBE_LANES = 4096
_MOST_LANES = 2**13
_MOST_CELLS = 2**20  # Lanes times first units. The table should stay in the second-level cache.


class Lanes(NamedTuple):
    """`literals` has a row for each lane. Those from `firsts[d]` on change nothing above depth d."""

    literals: np.ndarray
    firsts: np.ndarray
    tail: int  # in a cube, the first depth that lanes set; in a ball, the number of depths
    changes: int  # in a ball, the most that a lane makes


def cube_lanes(literals: np.ndarray) -> Lanes:
    """All inputs of the last variables. Depth d has the literals from `literals[d]` up to `literals[d + 1]`."""
    sizes = np.diff(literals).tolist()
    tail = len(sizes)
    while tail and math.prod(sizes[tail - 1 :]) <= _CUBE_LANES:
        tail -= 1
    n_lanes = math.prod(sizes[tail:])
    levels = np.indices(sizes[tail:]).reshape(len(sizes) - tail, n_lanes)
    return Lanes(literals=levels.T + literals[tail:-1], firsts=np.zeros(len(literals), np.int64), tail=tail, changes=0)


def ball_lanes(literals: np.ndarray, moves: np.ndarray, radius: int, n_units: int) -> Lanes:
    """All sets of a few changes, by their first, and then no change. `moves` is 1 for literals that are a change.

    Bounds cost as much as hundreds of lanes, so lanes take as many changes as their table has room for.
    """
    n_depths = len(literals) - 1
    changing = np.flatnonzero(moves)
    next_depths = np.searchsorted(literals, changing, "right")
    no_change = np.zeros((1, 0), np.int64)
    lanes = Lanes(literals=no_change, firsts=np.zeros(n_depths + 1, np.int64), tail=n_depths, changes=0)
    while lanes.changes < radius:
        # Each change is followed by every shorter lane that starts below it. Those are the last ones of the table.
        first_followers = lanes.firsts[next_depths]
        n_followers = len(lanes.literals) - first_followers
        starts = np.append(0, n_followers.cumsum())
        n_longer = starts[-1]
        if lanes.changes and (n_longer > _MOST_LANES or n_longer * n_units > _MOST_CELLS):
            break
        followers = np.arange(n_longer) + np.repeat(first_followers - starts[:-1], n_followers)
        longer = np.column_stack([np.repeat(changing, n_followers), lanes.literals[followers]])
        unchanged = np.full(lanes.changes + 1, NO_LITERAL)
        lanes = Lanes(
            literals=np.vstack([longer, unchanged]),
            firsts=starts[np.searchsorted(changing, literals)],
            tail=n_depths,
            changes=lanes.changes + 1,
        )
    return lanes
