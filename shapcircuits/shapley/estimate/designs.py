"""Designs: fixed lists of coalitions, whose worths give an estimate of every player's value.

A design has *places*, and a sample deals the players to them at random. Each coalition is then a uniform one of its
size, and that alone makes the estimate unbiased. Spare places go to players that do nothing, which changes no value.
Each coalition comes with its complement, and only the *contrast* counts: its worth less the complement's.

There are three kinds.

- An *order* adds the places one by one. It uses each contrast for two players.
- *Reuse* uses each for all players (Wang and Jia 2023). With c the coalition's bits less their mean, and s its size,

      values = (worth of all - worth of none) / n + the sum over s of the mean of (contrast * c) * n / (2 s (n - s)).

- *Fitted* reuse fits a linear surrogate to the contrasts, by weighted least squares, and takes the surrogate's exact
  values. What is linear in the game then adds no noise, and the contrasts cancel what is quadratic. Such a fit is
  biased in general. Here the weights are tuned until each coalition has the leverage that it has in plain reuse, and
  then there is no bias.
"""

from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from shapcircuits.runtime.budget import Meter
from shapcircuits.runtime.threads import one_blas_thread
from shapcircuits.shapley.coalitions.evaluator import BLOCK, WORDS

_CONTRASTS_A_BLOCK = BLOCK // 2
# Contrasts for each place. A fit has a seventh more noise than the best linear surrogate at 8, and a third more at 4.
_LEAST_TO_FIT = 4
_ENOUGH_TO_FIT = 8
_MOST_TO_FIT = 16
_MOST_FITTED_CONTRASTS = 2**12  # Tuning so many takes about a second.
_TUNINGS = 3  # Each leaves about a tenth as much of a linear game in the noise.
_FEWEST_REUSED = 4  # On fewer places, an order is exact or nearly so.
_MANY_PLACES = 64  # From here on an order is so long that reuse wins even without a fit.
_MOST_REUSED = 2**12  # The weights take memory in the square of the places.
_KEPT_BITS = 4  # Of a number of places.
_BYTES_A_WEIGHT = 40  # While a design is made.
# Each byte as sixteen lanes, in which each of its bits is followed by its negation.
_WITH_COMPLEMENTS = ((2 - (np.arange(256)[:, None] >> np.arange(8) & 1)) @ 4 ** np.arange(8)).astype(np.uint16)


class Design(NamedTuple):
    """Lane 2k has coalition k, and lane 2k + 1 its complement. Coalition 0 is empty."""

    slices: np.ndarray  # (blocks, places, WORDS)
    lanes: int
    weights: np.ndarray | None  # (contrasts, places); an order has none
    reach: float  # no estimate passes this many times the span of the worths

    @property
    def n_places(self) -> int:
        return self.slices.shape[1]

    def values(self, worths: np.ndarray) -> np.ndarray:
        """For worths of shape (samples, lanes), each sample's estimate for each place."""
        contrasts = worths[:, 0::2] - worths[:, 1::2]
        if self.weights is None:
            return np.diff(contrasts) / 2
        with one_blas_thread():
            return contrasts @ self.weights


def places_for(n_players: int) -> int:
    """Room for so many active players, rounded up so that rows share designs."""
    step = 2 ** max(n_players.bit_length() - _KEPT_BITS, 0)
    return max(_rounded_up(n_players, step), 1)


def design_for(n_places: int, free_lanes: int, meter: Meter, *, is_normal: bool, has_one_other: bool) -> Design:
    """The design with so many places, where lanes cost nothing up to a multiple of `free_lanes`.

    A proved interval needs many samples however good they are, and so does one that must average over background rows.
    Then a sample should be short, and is fitted only where the lanes for that are free.
    """
    n_contrasts = n_places + 1
    can_fit = _LEAST_TO_FIT * n_places <= _MOST_FITTED_CONTRASTS
    if is_normal and can_fit and (has_one_other or n_places >= _MANY_PLACES):
        n_contrasts = min(_ENOUGH_TO_FIT * n_places, _MOST_FITTED_CONTRASTS)
    n_contrasts = min(_rounded_up(2 * n_contrasts, free_lanes) // 2, _MOST_TO_FIT * n_places)
    is_fitted = n_contrasts >= _LEAST_TO_FIT * n_places
    fewest = _FEWEST_REUSED if is_fitted else _MANY_PLACES
    if not fewest <= n_places <= _MOST_REUSED:
        meter.reserve(n_places * n_places / 4 + BLOCK * n_places)
        return _order(n_places)
    meter.reserve(_BYTES_A_WEIGHT * n_contrasts * n_places)
    return _fitted(n_places, n_contrasts) if is_fitted else _reuse(n_places, n_contrasts, n_tunings=0)


def _rounded_up(number: int, step: int) -> int:
    return number + -number % step


def _order(n_places: int) -> Design:
    sizes = np.arange(n_places + 1)
    parts = np.split(sizes, range(_CONTRASTS_A_BLOCK, len(sizes), _CONTRASTS_A_BLOCK))
    slices = _sliced((np.arange(n_places)[:, None] < part for part in parts), len(parts), n_places)
    return Design(slices, lanes=2 * len(sizes), weights=None, reach=1.0)


@lru_cache(maxsize=16)  # The other kinds are quickly made, and can be far larger.
def _fitted(n_places: int, n_contrasts: int) -> Design:
    return _reuse(n_places, n_contrasts, _TUNINGS)


def _reuse(n_places: int, n_contrasts: int, n_tunings: int) -> Design:
    # A complement has the other half of the sizes. Sizes in proportion to 1 / sqrt(s (n - s)) give the least noise.
    sizes = np.arange(1, n_places // 2 + 1)
    shares = np.where(2 * sizes == n_places, 0.5, 1.0)  # The middle size is its own complement's.
    wanted = np.cumsum(shares / np.sqrt(sizes * (n_places - sizes)))
    spare = n_contrasts - 1 - len(sizes)  # After the empty coalition, and one of each size.
    counts = 1 + np.diff(np.rint(wanted / wanted[-1] * spare), prepend=0).astype(np.int64)
    random = np.random.default_rng(0)
    members = np.vstack([_dealt(n_places, size, count, random) for size, count in enumerate(counts.tolist(), 1)])

    filled = members.mean(axis=1)
    with one_blas_thread():
        weights = _weights(members - filled[:, None], np.repeat(shares / counts, counts), n_tunings)
        # Minus the first contrast is what all players add. Each gets 1 / n of it, which the other contrasts lose.
        first_weights = (2 * filled - 1) @ weights - 1 / n_places
    weights = np.vstack([first_weights, weights])
    members = np.vstack([np.zeros(n_places, bool), members])
    parts = np.hsplit(members.T, range(_CONTRASTS_A_BLOCK, n_contrasts, _CONTRASTS_A_BLOCK))
    reach = float(np.abs(weights).sum(axis=0).max())
    return Design(_sliced(parts, len(parts), n_places), lanes=2 * n_contrasts, weights=weights, reach=reach)


def _dealt(n_places: int, size: int, count: int, random: np.random.Generator) -> np.ndarray:
    """Coalitions of one size, dealt as hands from shuffled decks, so that all places are in about as many."""
    decks, hands = np.divmod(np.arange(count), n_places // size)
    shuffled = random.permuted(np.tile(np.arange(n_places), (decks[-1] + 1, 1)), axis=1)
    return shuffled[decks] // size == hands[:, None]


def _weights(centred: np.ndarray, leverages: np.ndarray, n_tunings: int) -> np.ndarray:
    """For each coalition c, what its contrast adds to each place.

    Over all deals, a line of weights w that sums to 0 has the same mean as c * (w . c) / (c . c). So any lines are
    unbiased for which w . c is the coalition's leverage. The last step makes it so, however far the tuning has come.
    """
    directions = centred
    for _ in range(n_tunings):
        importances = leverages / np.einsum("ij,ij->i", centred, directions)
        # No c has a part along (1, ..., 1). Adding a constant makes the matrix regular, and changes nothing else.
        gram = 2 * (centred.T * importances) @ centred + 1 / centred.shape[1]
        directions = centred @ np.linalg.inv(gram)
    return directions * (leverages / np.einsum("ij,ij->i", centred, directions))[:, None]


def _sliced(parts: Iterable[np.ndarray], n_blocks: int, n_places: int) -> np.ndarray:
    """Each part has a block's coalitions, as Booleans of shape (places, coalitions), without their complements."""
    slices = np.zeros((n_blocks, n_places, WORDS), np.int64)
    for block, members in zip(slices, parts, strict=True):
        packed = np.packbits(members, axis=1, bitorder="little")
        block.view(np.uint16)[:, : packed.shape[1]] = _WITH_COMPLEMENTS[packed]
    return slices
