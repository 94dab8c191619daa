"""Fewer units that give nearly the same scores.

Small steps make boosting accurate, but leave many units that are much alike. Forward selection (orthogonal least
squares) keeps those that best reproduce the scores of all, and weighs them anew. It fits the scores, never the targets,
so it adds no overfitting of its own.
"""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import softmax

from shapcircuits.runtime.progress import progress
from shapcircuits.training.wide.losses import LevelRows
from shapcircuits.training.wide.units import Ensemble, transposed

_MOST_UNITS = 4000  # The work grows with the cube of their number.
_MOST_KEPT_SHARE = 0.5
_PROBES_A_UNIT = 5
_LEAST_PROBES = 2000
_MOST_PROBES = 20_000
_SWAPPED_SHARE = 0.15
_LEAST_CURVATURE = 0.02  # So that the scores of rows whose class is sure are kept too, if less closely.
_LEAST_NEW_SHARE = 1e-3  # Of its variance, a unit must add this to the kept ones, or its weight could explode.
_PROBES_A_BLOCK = 4096


def pruned(ensemble: Ensemble, rows: LevelRows, tolerance: float, random: np.random.Generator) -> Ensemble:
    """An ensemble whose scores are within a mean squared `tolerance` of these, or else the same one.

    For classes, a row's error counts by the curvature of its loss, so the tolerance is about twice the added log loss.
    """
    if not 1 < len(ensemble.units) <= _MOST_UNITS:
        return ensemble
    probes, importance = _probes(ensemble, rows, random)
    fired = np.array([unit.fire(probes) for unit in ensemble.units])
    means, covariance = _moments(fired, importance)
    weights = _selected(covariance, ensemble.weights, tolerance, len(importance))
    if weights is None:
        return ensemble
    kept = np.flatnonzero(weights.any(axis=1))
    units = [ensemble.units[place] for place in kept.tolist()]
    offset = ensemble.offset + means @ (ensemble.weights - weights)  # The mean scores stay as they were.
    return Ensemble(units=units, weights=weights[kept], offset=offset)


def _probes(ensemble: Ensemble, rows: LevelRows, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Levels of shape (columns, probes) on which scores are compared, and how much each probe counts.

    A few rows could be matched by a few units that go astray everywhere else. So a small table is topped up with
    variations of its rows, in which some columns come from other rows.
    """
    wanted = int(np.clip(_PROBES_A_UNIT * len(ensemble.units), _LEAST_PROBES, _MOST_PROBES))
    real = random.permutation(len(rows))[:_MOST_PROBES]
    varied = random.integers(len(rows), size=max(wanted - len(real), 0))
    sources = np.concatenate([real, varied])
    probes = transposed(rows.levels[sources])
    for column, levels in enumerate(probes):
        swapped = len(real) + np.flatnonzero(random.random(len(varied)) < _SWAPPED_SHARE)
        donors = random.integers(len(rows), size=len(swapped))
        levels[swapped] = rows.levels[donors, column]
    importance = rows.weights[sources] / rows.weights[sources].sum()
    if rows.n_classes:
        chances = softmax(ensemble.scores(probes), axis=1)
        curvatures = (chances * (1 - chances)).sum(axis=1)
        importance *= curvatures + _LEAST_CURVATURE
    return probes, importance


def _moments(fired: np.ndarray, importance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each unit's weighted mean, and the weighted sums of the products of the units' deviations from those."""
    blocks = [slice(start, start + _PROBES_A_BLOCK) for start in range(0, len(importance), _PROBES_A_BLOCK)]
    block_sums = [fired[:, block] @ importance[block] for block in blocks]
    means = np.sum(block_sums, axis=0) / importance.sum()
    roots = np.sqrt(importance).astype(np.float32)
    covariance = np.zeros((len(fired), len(fired)))
    with progress("Comparing the units", len(blocks)) as update:
        for done, block in enumerate(blocks, 1):
            deviations = (fired[:, block] - means[:, None].astype(np.float32)) * roots[block]
            covariance += deviations @ deviations.T
            update(done)
    return means, covariance


def _selected(covariance: np.ndarray, weights: np.ndarray, tolerance: float, n_probes: int) -> np.ndarray | None:
    """New weights, 0 for most units, whose error is within the tolerance; None if that would save too few units.

    This is a Cholesky factorization whose pivot is always the unit that removes the most error. At each step,
    `factor[step]` is every unit's covariance with the part of the pivot that the kept units do not explain, scaled to
    a variance of 1, and `projections[step]` is the scores' covariance with that part.
    """
    most = int(_MOST_KEPT_SHARE * len(weights))
    factor = np.empty((most, len(weights)))
    projections = np.empty((most, weights.shape[1]))
    correlations = covariance @ weights  # of each unit with what the kept units leave unexplained
    error = float((weights * correlations).sum())
    variances = covariance.diagonal().copy()  # of each unit, less what the kept units explain of it
    least_variances = _LEAST_NEW_SHARE * variances
    kept: list[int] = []
    with progress("Leaving out units that add little", most) as update:
        # Weights that were fitted on the probes do better there than elsewhere, by about this factor.
        while error > tolerance * (1 - len(kept) / n_probes) ** 2 or not kept:
            divisors = np.where(variances > least_variances, variances, np.inf)  # A unit with too little gains 0.
            gains = np.square(correlations).sum(axis=1) / divisors
            step = len(kept)
            best = int(gains.argmax())
            if step == most or not gains[best]:
                return None
            length = np.sqrt(variances[best])
            factor[step] = (covariance[best] - factor[:step, best] @ factor[:step]) / length
            projections[step] = correlations[best] / length
            correlations -= np.outer(factor[step], projections[step])
            variances -= np.square(factor[step])
            error -= gains[best]
            kept.append(best)
            update(len(kept))
    selected = np.zeros_like(weights)
    selected[kept] = solve_triangular(factor[: len(kept), kept], projections[: len(kept)])
    return selected
