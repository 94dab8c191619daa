"""Rows as the wide trainer takes them, and how well some scores fit them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax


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
