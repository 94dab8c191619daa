"""Rows as the wide trainer takes them, and the two losses that are boosted on them.

Each loss keeps its rows' predictions, and moves them by one step a unit. A step has shape (2, outputs): what is added
to the scores of the rows where the unit is off, and where it fires.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from shapcircuits.runtime.jit import kernel
from shapcircuits.training.wide.growing import GRADIENT, HESSIAN, RIDGE

_LONGEST_STEP = 4.0  # In log odds. Newton's step has no bound where a row is confidently wrong.
_PRIOR_ROWS = 0.5  # Added to each class, so that one with no row here still has finite scores.


@dataclass(frozen=True)
class LevelRows:
    """Rows of levels with their targets and weights. With `n_classes` of 0, the targets are numbers to regress on."""

    levels: np.ndarray
    targets: np.ndarray
    weights: np.ndarray
    n_classes: int

    def __len__(self) -> int:
        return len(self.targets)

    def part(self, chosen: np.ndarray) -> LevelRows:
        return replace(self, levels=self.levels[chosen], targets=self.targets[chosen], weights=self.weights[chosen])

    def mean_loss(self, scores: np.ndarray) -> float:
        """The squared error, or the log loss, of scores of shape (rows, outputs)."""
        if self.n_classes:
            shifted = scores - scores.max(axis=1, keepdims=True)  # So that no exponential overflows.
            own_scores = shifted[np.arange(len(self)), self.targets]
            losses = np.log(np.exp(shifted).sum(axis=1)) - own_scores
        else:
            losses = np.square(scores[:, 0] - self.targets)
        return float(np.average(losses, weights=self.weights))

    def stopping_error(self, scores: np.ndarray) -> float:
        """The loss; but with many classes the Brier score, since a few rows of rare ones can rule the log loss."""
        if self.n_classes <= 2:
            return self.mean_loss(scores)
        errors = softmax(scores, axis=1)
        errors[np.arange(len(self)), self.targets] -= 1
        brier_scores = np.square(errors).sum(axis=1)
        return float(np.average(brier_scores, weights=self.weights))


class SquaredError:
    """One score, which is the prediction."""

    def __init__(self, rows: LevelRows) -> None:
        self.start = np.array([np.average(rows.targets, weights=rows.weights)])
        self._weights = rows.weights
        self._residuals = rows.targets - self.start

    def slopes(self, sampled: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """The negative gradient and the hessian of each sampled row."""
        weights = self._weights[sampled]
        return np.column_stack([weights * self._residuals[sampled], weights])

    def step(self, fired: np.ndarray, rate: float) -> np.ndarray:
        """Take `rate` of Newton's step on each side of a unit, and return that step."""
        gradients = np.bincount(fired, self._weights * self._residuals, minlength=2)
        hessians = np.bincount(fired, self._weights, minlength=2)
        step = rate * gradients / (hessians + RIDGE)
        self._residuals -= step.take(fired)
        return step[:, None]


class LogLoss:
    """A score for each class, under a softmax. A unit is grown for one class, and then moves the scores of all."""

    def __init__(self, rows: LevelRows) -> None:
        totals = np.bincount(rows.targets, rows.weights, minlength=rows.n_classes)
        padded = totals + _PRIOR_ROWS
        shares = padded / padded.sum()
        self.start = np.log(shares)
        self._rows = rows
        self._probabilities = np.tile(shares, (len(rows), 1))
        self._errors = totals * (1 - shares)  # For each class, the probability that its rows give to other classes.

    def slopes(self, sampled: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """The negative gradient and the hessian of each sampled row, for a class that is drawn by its errors."""
        label = self._drawn_label(random)
        slopes = np.empty((len(sampled), 2))
        _class_slopes(self._probabilities, self._rows.targets, self._rows.weights, sampled, label, slopes)
        return slopes

    def _drawn_label(self, random: np.random.Generator) -> int:
        point = random.random() * self._errors.sum()
        label = int(np.searchsorted(np.cumsum(self._errors), point))
        return min(label, len(self._errors) - 1)  # Rounding can put the point beyond the last class.

    def step(self, fired: np.ndarray, rate: float) -> np.ndarray:
        """Take `rate` of Newton's step on each side of a unit, and return that step."""
        rows = self._rows
        gradients = np.zeros((2, rows.n_classes))
        hessians = np.zeros((2, rows.n_classes))
        self._errors[:] = 0
        _side_sums(self._probabilities, rows.targets, rows.weights, fired, gradients, hessians, self._errors)
        step = rate * np.clip(gradients / (hessians + RIDGE), -_LONGEST_STEP, _LONGEST_STEP)
        if rows.n_classes == 2:
            step /= 2  # The two scores move apart, and each would go the whole way.
        _reweigh(self._probabilities, fired, np.exp(step))
        return step


@kernel
def _class_slopes(
    probabilities: np.ndarray,
    labels: np.ndarray,
    weights: np.ndarray,
    sampled: np.ndarray,
    label: int,
    slopes: np.ndarray,
) -> None:
    # With w a row's weight, p its probability of the class, and y = 1 if that is its own class and 0 if not,
    # the negative gradient is w (y - p), and the hessian is w p (1 - p).
    for index, row in enumerate(sampled):
        chance = probabilities[row, label]
        slopes[index, GRADIENT] = weights[row] * ((labels[row] == label) - chance)
        slopes[index, HESSIAN] = weights[row] * chance * (1 - chance)


@kernel
def _side_sums(
    probabilities: np.ndarray,
    labels: np.ndarray,
    weights: np.ndarray,
    fired: np.ndarray,
    gradients: np.ndarray,
    hessians: np.ndarray,
    errors: np.ndarray,
) -> None:
    # Adds the slopes of `_class_slopes`, for every class at once, to `gradients[side]` and `hessians[side]`.
    # Adds to `errors[k]` the probability that the rows of class k give to other classes.
    for row in range(len(labels)):
        side = fired[row]
        weight = weights[row]
        own = np.uint64(labels[row])
        gradients[side, own] += weight
        errors[own] += weight * (1 - probabilities[row, own])
        for label in range(probabilities.shape[1]):
            chance = probabilities[row, label]
            gradients[side, label] -= weight * chance
            hessians[side, label] += weight * chance * (1 - chance)


@kernel
def _reweigh(probabilities: np.ndarray, fired: np.ndarray, factors: np.ndarray) -> None:
    # softmax(scores + step) is softmax(scores) * exp(step), scaled to a sum of 1. So no row needs an exponential.
    for row in range(len(fired)):
        total = 0.0
        for label in range(probabilities.shape[1]):
            probabilities[row, label] *= factors[fired[row], label]
            total += probabilities[row, label]
        for label in range(probabilities.shape[1]):
            probabilities[row, label] /= total
