"""Max pooling as threshold units.

A maximum is no weighted sum, so it waits for the step that follows it. A window's maximum passes a cut exactly when
one of its members does. So each member is tested, and one more unit takes a vote among the tests.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from shapcircuits.errors import InputError
from shapcircuits.network.graph.numbers import Palette
from shapcircuits.network.graph.signals import Signals
from shapcircuits.network.layer import check_units
from shapcircuits.network.shared_layer import SharedLayer


class Maxima(NamedTuple):
    """A pooling that awaits its step. Window w is the maximum of `signals` at the positions `members[w]`.

    The methods' `pooled` are the signals after the pooling: each is a window, scaled and shifted, and its cell is that
    window's number.
    """

    signals: Signals
    members: np.ndarray

    @classmethod
    def of(cls, signals: Signals, windows: np.ndarray) -> Maxima:
        """The pooling of these signals over what `Window.slide` gave."""
        *_, height, width = windows.shape
        members = windows.reshape(-1, height * width)
        last_member = members.max(axis=1, keepdims=True)
        if (last_member < 0).any():
            raise InputError("a pooling window lies wholly in the padding; pad by less than the window's size")
        # A member that is repeated leaves the maximum alone, so it can stand in for the padding.
        return cls(signals=signals, members=np.where(members < 0, last_member, members))

    @property
    def window_size(self) -> int:
        return self.members.shape[1]

    def shared_values(self) -> tuple[Palette, Palette] | None:
        """For pooled bits, each window's low and high value; None unless every window's members agree on them."""
        off = self.signals.offset
        on = off + self.signals.scale
        member_kinds = self.signals.kinds[self.members]
        lows = Palette.of(np.minimum(off, on)).at(member_kinds)
        highs = Palette.of(np.maximum(off, on)).at(member_kinds)
        for palette in (lows, highs):
            if (palette.indices != palette.indices[:, :1]).any():
                return None
        return Palette(lows.values, lows.indices[:, 0]), Palette(highs.values, highs.indices[:, 0])

    def members_of(self, pooled: Signals) -> Signals:
        """Each window's members in turn, scaled and shifted as its maximum has been."""
        members = self.members[pooled.cells]
        kinds = np.repeat(pooled.kinds, self.window_size)
        check_units(members.size)
        unscaled = self.signals[members.ravel()]
        return unscaled.affine(Palette(pooled.scale, kinds), Palette(pooled.offset, kinds))

    def votes_on_units(self, pooled: Signals) -> Signals:
        """Signals that are >= 0 where the pooled pass their test, on a layer that tests `members_of(pooled)`."""
        shape = (len(pooled), self.window_size)
        sources = np.arange(len(pooled) * self.window_size).reshape(shape)
        return Signals.of_units(sources, np.ones(shape, int), -self._votes_needed(pooled))

    def votes_on_bits(self, pooled: Signals, tests: SharedLayer) -> Signals:
        """Like `votes_on_units`, but straight on the inputs of such a layer, whose units must each read one bit."""
        shape = (len(pooled), self.window_size)
        # A test's result is off + (on - off) * bit, where off and on are its results at 0 and at 1.
        off = (tests.bias >= 0).astype(int).reshape(shape)
        on = (tests.bias + tests.weights[:, 0] >= 0).astype(int).reshape(shape)
        bias = off.sum(axis=1) - self._votes_needed(pooled)
        return Signals.of_units(tests.sources.reshape(shape), on - off, bias)

    def _votes_needed(self, pooled: Signals) -> np.ndarray:
        """One member is enough, unless a negative scale has made the maximum a minimum. Then all must pass."""
        is_minimum = (pooled.scale < 0)[pooled.kinds]
        return np.where(is_minimum, self.window_size, 1)
