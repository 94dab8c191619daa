"""Fewer units that give nearly the same scores.

Small steps and many runs make boosting accurate, but leave many units that are much alike. Forward selection
(orthogonal least squares) keeps those that best reproduce the scores of all, and weighs them anew. It fits the scores,
never the targets, so it adds no overfitting of its own.
"""

import math

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import nnls

from shapcircuits.runtime.budget import Meter
from shapcircuits.runtime.jit import kernel
from shapcircuits.runtime.progress import progress
from shapcircuits.training.wide.units import Ensemble, transposed

_MOST_KEPT = 1280  # The work grows with the square of their number.
_MOST_KEPT_SHARE = 0.6
_MANY_KEPT = 400  # Beyond so many, the tolerance grows with the root of their number: each unit costs time to explain.
_PROBES = 2**14
_SWAPPED_SHARE = 0.3
_LEAST_NEW_SHARE = 1e-3  # Of its variance, a unit must add this to the kept ones, or its weight could explode.
_FIT_GROWTH = 1.1  # A fit that keeps signs is slow. If it falls short, the next waits for so many times the units.
_FIT_STEPS_A_UNIT = 30  # SciPy gives up after three, which is sometimes too few.
_FIRST_VERDICT = 128  # From so many units on, the selection ends if the tolerance is out of reach.
_STEEPEST_FALL = 1.7  # The error falls with at most about this power of the number of units.


def pruned(
    ensemble: Ensemble, probes: np.ndarray, tolerance: float, meter: Meter, *, keeps_signs: bool = False
) -> Ensemble:
    """An ensemble whose scores at the probes are within a mean squared `tolerance` of these, or else the same one.

    With `keeps_signs`, which is for one score, no unit's weight changes its sign.
    """
    most = min(int(_MOST_KEPT_SHARE * len(ensemble.weights)), _MOST_KEPT)
    if not most or meter.seconds_left < 0:
        return ensemble
    selection = _Selection(ensemble, probes, most, keeps_signs=keeps_signs)

    def allowed(count: int) -> float:
        # Weights that were fitted on the probes do better there than elsewhere, by about the last factor.
        return tolerance * math.sqrt(max(count / _MANY_KEPT, 1)) * (1 - count / probes.shape[1]) ** 2

    next_fit = 0.0
    with progress("Leaving out units that add little", most) as update:
        while selection.add_unit():
            count = len(selection.kept)
            if selection.error <= allowed(count) and count >= next_fit:
                if selection.fit_weights() <= allowed(count):
                    return selection.ensemble()
                next_fit = min(count * _FIT_GROWTH, most)
            at_best = selection.error * (count / most) ** _STEEPEST_FALL
            is_hopeless = count >= _FIRST_VERDICT and at_best > allowed(most)
            if count == most or is_hopeless or meter.seconds_left < 0:
                break
            update(count)
    return ensemble


def probes_like(levels: np.ndarray, importance: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Levels of shape (columns, probes) on which to compare scores: rows that are drawn by their `importance`.

    Some of their columns come from other rows. SHAP values are made of the scores at such mixtures. And the rows of a
    small table could be matched by a few units that go astray everywhere else.
    """
    sources = random.choice(len(levels), _PROBES, p=importance / importance.sum())
    probes = transposed(levels[sources])
    for column, own in enumerate(probes):
        swapped = np.flatnonzero(random.random(_PROBES) < _SWAPPED_SHARE)
        own[swapped] = levels[random.choice(sources, len(swapped)), column]
    return probes


class _Selection:
    """A Cholesky factorization of the units' covariance, whose pivot is always the unit that removes the most error.

    `factor[step]` is every unit's covariance with the part of that pivot that the earlier ones do not explain, scaled
    to a variance of 1. `projections[step]` is the scores' covariance with that part.
    """

    def __init__(self, whole: Ensemble, probes: np.ndarray, most: int, *, keeps_signs: bool) -> None:
        n_units, n_outputs = whole.weights.shape
        self.kept: list[int] = []
        self._whole = whole
        self._n_probes = probes.shape[1]
        self._signs = np.sign(whole.weights[:, 0]) if keeps_signs else None
        scores = whole.scores(probes)
        deviations = (scores - scores.mean(axis=0)).astype(np.float32)
        self.error = float(scores.var(axis=0).sum())
        self._bits = np.empty((n_units, self._n_probes // 64), np.uint64)
        self._correlations = np.empty((n_outputs, n_units))  # of each unit with what the kept units leave unexplained
        for block in whole.units.blocks():
            fired = whole.units.part(block).fired(probes)
            self._bits[block] = np.packbits(fired, axis=1).view(np.uint64)
            self._correlations[:, block] = (fired.astype(np.float32) @ deviations).T / self._n_probes
        self._means = np.bitwise_count(self._bits).sum(axis=1) / self._n_probes
        self._variances = self._means * (1 - self._means)  # of each unit, less what the kept units explain of it
        self._least_variances = _LEAST_NEW_SHARE * self._variances
        self._factor = np.empty((most, n_units), np.float32)
        self._projections = np.empty((most, n_outputs))
        self._weights = np.empty((0, n_outputs))

    def add_unit(self) -> bool:
        """Keep the unit that removes the most error, if any removes some."""
        is_open = self._variances > self._least_variances
        if self._signs is not None:
            is_open &= self._correlations[0] * self._signs > 0
        gains = np.square(self._correlations).sum(axis=0) / np.where(is_open, self._variances, np.inf)
        best = int(gains.argmax())
        if not gains[best]:
            return False
        step = len(self.kept)
        together = np.empty(len(gains))
        _count_together(self._bits, best, together)
        covariances = together / self._n_probes - self._means * self._means[best]
        length = np.sqrt(self._variances[best])
        factor = (covariances - self._factor[:step, best] @ self._factor[:step]) / length
        self._factor[step] = factor
        self._projections[step] = self._correlations[:, best] / length
        self._correlations -= np.outer(self._projections[step], factor)
        self._variances -= np.square(factor)
        self.error -= gains[best]
        self.kept.append(best)
        return True

    def fit_weights(self) -> float:
        """Find the kept units' weights, and return their error. That is above `error` if signs must be kept."""
        count = len(self.kept)
        triangle = np.triu(self._factor[:count, self.kept]).astype(float)
        projections = self._projections[:count]
        if self._signs is None:
            self._weights = solve_triangular(triangle, projections)
            return self.error
        signs = self._signs[self.kept]
        sizes, distance = nnls(triangle * signs, projections[:, 0], maxiter=_FIT_STEPS_A_UNIT * count)
        self._weights = (sizes * signs)[:, None]
        return self.error + distance**2

    def ensemble(self) -> Ensemble:
        """The kept units under the weights that were last fitted. The mean scores stay as they were."""
        whole = self._whole
        offset = whole.offset + self._means @ whole.weights - self._means[self.kept] @ self._weights
        return Ensemble(units=whole.units.part(np.array(self.kept)), weights=self._weights, offset=offset)


@kernel
def _count_together(bits: np.ndarray, pivot: int, counts: np.ndarray) -> None:
    # counts[unit] is the number of bits that are set both in `bits[unit]` and in `bits[pivot]`.
    for unit in range(len(bits)):
        count = np.uint64(0)
        for word in range(bits.shape[1]):
            count += _count_ones(bits[unit, word] & bits[pivot, word])
        counts[unit] = count


@kernel
def _count_ones(word: np.uint64) -> np.uint64:
    # Sums of 2 bits, of 4, of 8 and of all. LLVM knows this idiom, and puts the processor's own count in its place.
    word -= (word >> np.uint64(1)) & np.uint64(0x5555555555555555)
    word = (word & np.uint64(0x3333333333333333)) + ((word >> np.uint64(2)) & np.uint64(0x3333333333333333))
    word = (word + (word >> np.uint64(4))) & np.uint64(0x0F0F0F0F0F0F0F0F)
    return (word * np.uint64(0x0101010101010101)) >> np.uint64(56)
