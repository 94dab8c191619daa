"""Max pooling as units.

A maximum is no weighted sum, so it waits for the staircase that follows it. It passes a cut exactly when one of its
window's members does. So each member goes through the same cuts, and one more unit takes a vote. A member that passes
j cuts has (size + 1) ** j votes, which outweighs a whole window of members that pass fewer.
"""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from shapcircuits.errors import InputError
from shapcircuits.network.graph.nodes import Bend
from shapcircuits.network.graph.numbers import Palette, distinct_combinations, grouped_by, grouped_rows
from shapcircuits.network.graph.piecewise import Piecewise
from shapcircuits.network.graph.signals import Signals
from shapcircuits.network.layer import check_length, check_units
from shapcircuits.network.staircase import Cut, Staircase


class Staircases(NamedTuple):
    """Signal u meets `staircases[which[u]]`."""

    staircases: Sequence[Staircase]
    which: np.ndarray


class Election(NamedTuple):
    """The `members`, window after window, go through `casting`. Each window's sum then goes through `counting`."""

    members: Signals
    casting: Staircases
    counting: Staircases


class Maxima(NamedTuple):
    """A pooling that awaits its step. Window w is the maximum of `signals`, after any `bend`, at `members[w]`.

    The methods' `pooled` are the signals after the pooling: each is a window, scaled and shifted, and its cell is that
    window's number.
    """

    signals: Signals
    members: np.ndarray
    bend: Bend | None

    @classmethod
    def of(cls, signals: Signals, windows: np.ndarray, bend: Bend | None) -> Maxima:
        """The pooling of these signals over what `Window.slide` gave."""
        *_, height, width = windows.shape
        members = windows.reshape(-1, height * width)
        last_member = members.max(axis=1, keepdims=True)
        if (last_member < 0).any():
            raise InputError("a pooling window lies wholly in the padding; pad by less than the window's size")
        # A member that is repeated leaves the maximum alone, so it can stand in for the padding.
        return cls(signals=signals, members=np.where(members < 0, last_member, members), bend=bend)

    @property
    def window_size(self) -> int:
        return self.members.shape[1]

    def own_values(self) -> Staircases:
        """For members of few values, the staircases that leave each value of a window as it is."""
        values, kinds = self.signals.possible_values()
        windows = grouped_rows(np.sort(kinds[self.members], axis=1))
        numbers: dict[tuple[Fraction, ...], int] = {}
        which = []
        for members in self.members[windows.examples]:
            own = tuple(sorted(set().union(*(values[kind] for kind in set(kinds[members])))))
            which.append(numbers.setdefault(own, len(numbers)))
        staircases = [Staircase.of([Cut(value, strict=False) for value in own[1:]], own) for own in numbers]
        return Staircases(staircases, np.array(which)[windows.group_of])

    def members_of(self, pooled: Signals) -> Signals:
        """Each window's members in turn, scaled and shifted as its maximum has been."""
        kinds = np.repeat(pooled.kinds, self.window_size)
        return self._members(pooled).affine(Palette(pooled.scale, kinds), Palette(pooled.offset, kinds))

    def _members(self, pooled: Signals) -> Signals:
        members = self.members[pooled.cells]
        check_units(members.size)
        return self.signals[members.ravel()]

    def election(self, pooled: Signals, steps: Staircases) -> Election:
        """How the pooled signals go through these staircases."""
        is_minimum = (pooled.scale < 0)[pooled.kinds]  # A negative scale makes one of a maximum.
        cases, which = distinct_combinations(steps.which, is_minimum)
        pairs = [self._ballots(steps.staircases[int(number)], is_minimum=bool(flag)) for number, flag in cases]
        casting = Staircases([pair[0] for pair in pairs], np.repeat(which, self.window_size))
        counting = Staircases([pair[1] for pair in pairs], which)
        if self.bend is None:
            return Election(self.members_of(pooled), casting, counting)
        return Election(self._members(pooled), self._with_bend(self.bend, pooled, casting), counting)

    def _ballots(self, staircase: Staircase, *, is_minimum: bool) -> tuple[Staircase, Staircase]:
        """From a member to its votes, and from a window's votes to the value of the staircase."""
        base = self.window_size + 1
        check_length(len(staircase.values) * base.bit_length())
        votes = [Fraction(base**level) for level in range(len(staircase.values))]
        # Each cut lies midway between the most that a window of lower members has, and one higher member.
        needs = [own * (self.window_size + Fraction(1, 2)) for own in votes[:-1]]
        if is_minimum:
            votes = [-own for own in reversed(votes)]
            needs = [-need for need in reversed(needs)]
        cuts = tuple(Cut(need, strict=False) for need in needs)
        return Staircase(staircase.cuts, tuple(votes)), Staircase(cuts, staircase.values)

    def _with_bend(self, bend: Bend, pooled: Signals, casting: Staircases) -> Staircases:
        """From each member before the bend to its votes."""
        functions = np.broadcast_to(bend.which, bend.shape).ravel()[self.members[pooled.cells]].ravel()
        kinds = np.repeat(pooled.kinds, self.window_size)
        groups = grouped_by(functions, kinds, casting.which)
        staircases = []
        for member in groups.examples:
            scale = Piecewise.constant(pooled.scale[kinds[member]])
            offset = Piecewise.constant(pooled.offset[kinds[member]])
            votes = Piecewise.of(casting.staircases[casting.which[member]])
            staircase = (bend.functions[functions[member]] * scale + offset).then(votes).as_staircase()
            assert staircase is not None  # It ends in one.
            staircases.append(staircase)
        return Staircases(staircases, groups.group_of)
