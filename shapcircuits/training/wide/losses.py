"""The losses that are boosted. Scores have the shape (outputs, rows), and targets are class numbers or floats."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from shapcircuits.network.readout import EXPONENTIAL
from shapcircuits.training.scores import deviances

_PRIOR_ROWS = 0.5  # Added to each class, so that one with no row here still has finite scores.
_FARTHEST_AIM = 3.0  # Newton's step has no bound where a row is confidently wrong. No row may ask for more than this.
_LARGEST_EXPONENT = 30.0  # Powers of e up to twice this are neither infinite nor denormal in float32.
_LEAST_CURVATURE = 0.02  # So that pruning keeps the scores of rows whose class is sure too, if less closely.
_LEAST_MEAN = 1e-6  # Of targets that average 1, a part may all be 0.


class Loss(ABC):
    """Its slopes and losses are for rows of weight 1. The `activation` turns its scores into predictions."""

    activation: ClassVar[str]

    @abstractmethod
    def start(self, targets: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The best scores to give to all rows alike."""

    @abstractmethod
    def slopes(self, scores: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The negative gradients and the hessians, as new arrays in the shape of the scores."""

    @abstractmethod
    def losses(self, scores: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Each row's loss."""

    @abstractmethod
    def curvatures(self, scores: np.ndarray) -> np.ndarray:
        """What a squared error in each row's scores counts for."""

    def stopping_errors(self, scores: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """What early stopping judges each row by."""
        return self.losses(scores, targets)


class SquaredError(Loss):
    """One score, which is the prediction."""

    activation = "linear"

    def start(self, targets: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.array([np.average(targets, weights=weights)])

    def slopes(self, scores: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return targets - scores, np.ones_like(scores)

    def losses(self, scores: np.ndarray, targets: np.ndarray) -> np.ndarray:
        return np.square(scores[0] - targets)

    def curvatures(self, scores: np.ndarray) -> np.ndarray:
        return np.ones_like(scores[0])


class Logistic(Loss):
    """One score for two classes: the log odds of class 1."""

    activation = "sigmoid"

    def start(self, targets: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.diff(_log_shares(targets, weights, 2))

    def slopes(self, scores: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        chances = 1 / (1 + _exp(-scores))
        return _with_bounded_aim(targets - chances, chances * (1 - chances))

    def losses(self, scores: np.ndarray, targets: np.ndarray) -> np.ndarray:
        return np.log1p(_exp(scores[0] * (1 - 2 * targets)))

    def curvatures(self, scores: np.ndarray) -> np.ndarray:
        chances = 1 / (1 + _exp(-scores[0]))
        return chances * (1 - chances) + _LEAST_CURVATURE


@dataclass(frozen=True)
class Softmax(Loss):
    """A score for each of three classes or more."""

    activation = "softmax"
    n_classes: int

    def start(self, targets: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return _log_shares(targets, weights, self.n_classes)

    def slopes(self, scores: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        chances = _softmax(scores)
        return _with_bounded_aim(self._is_own(targets) - chances, chances * (1 - chances))

    def losses(self, scores: np.ndarray, targets: np.ndarray) -> np.ndarray:
        return -np.log(_softmax(scores)[targets.astype(np.intp), np.arange(len(targets))])

    def curvatures(self, scores: np.ndarray) -> np.ndarray:
        chances = _softmax(scores)
        return (chances * (1 - chances)).sum(axis=0) + _LEAST_CURVATURE

    def stopping_errors(self, scores: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """The Brier score, since a few rows of rare classes can rule the log loss."""
        return np.square(self._is_own(targets) - _softmax(scores)).sum(axis=0)

    def _is_own(self, targets: np.ndarray) -> np.ndarray:
        return np.arange(self.n_classes, dtype=targets.dtype)[:, None] == targets


@dataclass(frozen=True)
class Tweedie(Loss):
    """One score, the logarithm of a mean whose variance grows with this power of it: 1 is Poisson's, 2 the gamma's.

    The loss is half the deviance over the `dispersion`. That makes it a log likelihood, as the loss for classes is.
    """

    activation = EXPONENTIAL
    power: float
    dispersion: float

    def start(self, targets: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.log([max(np.average(targets, weights=weights), _LEAST_MEAN)])

    def slopes(self, scores: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        hessians = self.curvatures(scores)[None]
        return _with_bounded_aim((targets * _exp(-scores) - 1) * hessians, hessians)

    def losses(self, scores: np.ndarray, targets: np.ndarray) -> np.ndarray:
        return deviances(targets, _exp(scores[0]), self.power) / (2 * self.dispersion)

    def curvatures(self, scores: np.ndarray) -> np.ndarray:
        """The expected hessian, as in a generalized linear model."""
        return _exp((2 - self.power) * scores[0]) / self.dispersion


def _log_shares(labels: np.ndarray, weights: np.ndarray, n_classes: int) -> np.ndarray:
    totals = np.bincount(labels.astype(np.intp), weights, minlength=n_classes) + _PRIOR_ROWS
    return np.log(totals / totals.sum())


def _exp(exponents: np.ndarray) -> np.ndarray:
    return np.exp(exponents.clip(-_LARGEST_EXPONENT, _LARGEST_EXPONENT))


def _softmax(scores: np.ndarray) -> np.ndarray:
    chances = _exp(scores - scores.max(axis=0))
    chances /= chances.sum(axis=0)
    return chances


def _with_bounded_aim(gradients: np.ndarray, hessians: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A larger hessian shortens a step, and does not move the scores at which the steps end."""
    return gradients, np.maximum(hessians, np.abs(gradients) / _FARTHEST_AIM, out=hessians)
