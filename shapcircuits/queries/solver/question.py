"""The one question that every query asks: is there an input near this row that has one of these classes?"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from shapcircuits.features.regions import Region


class Question(NamedTuple):
    """An answer lies in `region`, differs from `row` only where `free` is true, and has the class `goal`.

    With a `goal` of None, any class but the row's `own` serves.
    """

    row: np.ndarray
    own: int
    goal: int | None
    free: np.ndarray
    region: Region

    def is_wanted(self, classes: np.ndarray) -> np.ndarray:
        """Which of these classes an answer may have."""
        if self.goal is None:
            return classes != self.own
        return classes == self.goal

    def distance(self, levels: np.ndarray) -> int:
        """The number of features in which an input differs from the row."""
        return int(np.count_nonzero(levels != self.row))


class Outcome(NamedTuple):
    """The best answer `found`, if any, and the `least` number of changes that one is proved to need.

    `least` is infinite where there is proved to be no answer.
    """

    found: np.ndarray | None
    least: float

    @property
    def is_open(self) -> bool:
        """Whether it is not even known if there is an answer."""
        return self.found is None and not math.isinf(self.least)


NO_ANSWER = Outcome(found=None, least=math.inf)
