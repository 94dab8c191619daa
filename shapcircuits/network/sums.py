"""Real-valued signals written out one by one, as exact functions of the bits before them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

_SEARCH_STEPS = 1_000_000


@dataclass(frozen=True)
class Sums:
    """Signal u is `scale[u] * (integer weights . bits) + offset[u]`, in rationals."""

    sources: np.ndarray
    weights: np.ndarray
    scale: np.ndarray
    offset: np.ndarray

    def may_be_zero(self) -> bool:
        """False only if no bits make any signal 0. This is subset sum, so a search that grows too long says True."""
        steps_left = _SEARCH_STEPS
        cleared = set()
        for weights, scale, offset in zip(self.weights.tolist(), self.scale, self.offset, strict=True):
            # The signal is 0 where some of the terms add up to the target.
            terms = tuple(sorted(filter(None, weights))) if scale else ()
            target = -offset / (scale or 1)
            if _is_out_of_reach(terms, target) or (terms, target) in cleared:
                continue
            # Half of the terms are added to 0 and half are taken from the target, to meet in the middle.
            reached = {0}
            wanted = {int(target)}
            for position, term in enumerate(terms):
                side = reached if position % 2 else wanted
                change = term if side is reached else -term
                steps_left -= len(side)
                if steps_left < 0:
                    return True
                side |= {value + change for value in side}
            if not reached.isdisjoint(wanted):
                return True
            cleared.add((terms, target))
        return False


def _is_out_of_reach(terms: tuple[int, ...], target: Fraction) -> bool:
    """Whether the target is outside the range of the terms' sums, or no multiple of their common divisor."""
    low = sum(min(term, 0) for term in terms)
    high = sum(max(term, 0) for term in terms)
    if not low <= target <= high:
        return True
    return target % (math.gcd(*terms) or 1) != 0
