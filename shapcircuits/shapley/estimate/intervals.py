"""How far the means of some samples may be from the true ones.

**Proved** intervals bet against each false mean m (Waudby-Smith and Ramdas 2024). Let the samples be at least m - c.
Staking a share k on each, the wealth is the product of 1 + k (sample - m) / c. If m is the true mean that is a fair
game, so by Ville's inequality the wealth *ever* reaches 1 / miss with a chance of `miss` at most. A run may therefore
stop whenever it likes. By Fan, Grama and Liu (2015), with p = -log(1 - k) - k, n samples of variance v whose mean is
m + d give

    log(wealth) / n  >=  k d / c  -  p (v + d^2) / c^2,

so their sums and squares are enough. Wealth falls as m rises. The half-width is the least d that wins, for any of a few
stakes, which share the chance of a miss.

**Normal** intervals are Student's. Their variance comes from the gaps between twins. They know nothing of an event
that no sample has shown.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from shapcircuits.network.outputs import SCORE, score_of
from shapcircuits.shapley.estimate.samples import DIFFERING, GAP_FOURTHS, GAP_SQUARES, SQUARES, SUMS
from shapcircuits.shapley.function import BlackBox
from shapcircuits.shapley.game import Game

_FEWEST_DIFFERING = 32  # Twins, for a normal interval.
_STAKES = np.append([0.9, 0.7], 0.4 / 2.0 ** np.arange(14))[:, None, None]
_PENALTIES = -np.log1p(-_STAKES) - _STAKES
_MOST_FREEDOM = 200  # Past this, Student's quantiles hardly fall.


def worth_bounds(game: Game, label: int) -> tuple[float, float] | None:
    """The least and the most that a centred game's explained value can be. A function may not say."""
    if isinstance(game.model, BlackBox):
        return game.model.bounds
    if game.output != SCORE:
        return 0.0, 1.0
    weights, scales, _ = game.network.require_readout().floats
    column, sign = score_of(game.network, label)
    steps = sign * weights[:, column] * scales[column]
    return float(np.minimum(steps, 0).sum()), float(np.maximum(steps, 0).sum())


class Evidence(NamedTuple):
    """What some samples say about several means. `miss` is the chance that each side of each interval may miss."""

    moments: np.ndarray
    samples: int
    means: np.ndarray
    variances: np.ndarray
    room: np.ndarray  # two lines: how far each mean is above the least that a sample can be, and below the most
    miss: float

    @classmethod
    def of(cls, moments: np.ndarray, samples: int, ends: np.ndarray, confidence: float) -> "Evidence":
        """`ends` has two lines: the least that each sample can be, and the most."""
        means = moments[SUMS] / samples
        variances = np.maximum(moments[SQUARES] / samples - means**2, 0)
        room = np.maximum([means - ends[0], ends[1] - means], 0)
        return cls(moments, samples, means, variances, room, miss=(1 - confidence) / (2 * max(len(means), 1)))

    def half_widths(self, *, is_normal: bool) -> np.ndarray:
        """They all hold at once. A proved one stands in where a normal one is wider, or too few samples differ."""
        with np.errstate(all="ignore"):  # NaN stands for no interval.
            proved = self._proved()
            if not is_normal:
                return proved
            return np.where(self.moments[DIFFERING] >= _FEWEST_DIFFERING, np.fmin(proved, self._student()), proved)

    def samples_for(self, error: float, *, is_normal: bool) -> np.ndarray:
        """About how many samples will bring each half-width down to `error`."""
        with np.errstate(all="ignore"):
            to_prove = self._log_wealth * (self.room.max(axis=0) + 2 * self.variances / error) / error
            if not is_normal:
                return to_prove
            to_narrow = self.samples * (self._student() / error) ** 2
        to_differ = self.samples * _FEWEST_DIFFERING / np.maximum(self.moments[DIFFERING], 1)
        return np.minimum(to_prove, np.fmax(to_narrow, to_differ))

    def with_twins_variance(self) -> "Evidence":
        """Without the differences among the background rows that a sweep takes away. Nothing is then proved."""
        return self._replace(variances=self.moments[GAP_SQUARES] / self.samples)

    @property
    def _log_wealth(self) -> float:
        """What one stake must win."""
        return np.log(len(_STAKES) / self.miss)

    def _proved(self) -> np.ndarray:
        # With c = room - d, the least d that wins is the lower root of a d^2 - b d + e. A stake may have none.
        needed = self._log_wealth / self.samples
        a = _STAKES + _PENALTIES + needed
        b = (_STAKES + 2 * needed) * self.room
        e = _PENALTIES * self.variances + needed * self.room**2
        roots = 2 * e / (b + np.sqrt(b * b - 4 * a * e))
        return np.fmin(np.fmin.reduce(roots), self.room).max(axis=0)

    def _student(self) -> np.ndarray:
        gap_squares = self.moments[GAP_SQUARES]
        # A few large gaps tell as little as a few samples do, however many small ones there are.
        freedom = np.fmin(np.fmax(gap_squares**2 / self.moments[GAP_FOURTHS], 0), _MOST_FREEDOM)
        quantiles = _student_quantiles(self.miss)[freedom.astype(np.int64)]
        # A squared gap is twice a sample's variance on average, and there are half as many gaps as samples.
        return quantiles * np.sqrt(gap_squares) / self.samples


@lru_cache(maxsize=256)
def _student_quantiles(miss: float) -> np.ndarray:
    """By degrees of freedom. With none, it is NaN."""
    from scipy.special import stdtrit

    return -stdtrit(np.arange(_MOST_FREEDOM + 1), miss)
