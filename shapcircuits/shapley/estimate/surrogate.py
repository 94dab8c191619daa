"""A wide network's score, as a surrogate for its probability.

The probability is close to a multiple of the score, whose exact values the method `units` gives at once. So only the
rest is sampled. That varies little from one background row to the next, which is where most of the noise came from.
"""

from dataclasses import replace

import numpy as np

from shapcircuits.network.network import Network
from shapcircuits.network.outputs import PROBABILITY, SCORE
from shapcircuits.runtime.budget import Meter
from shapcircuits.shapley.choice import UNITS, Choice
from shapcircuits.shapley.coalitions.choosing import evaluator_for
from shapcircuits.shapley.coalitions.evaluator import Deals
from shapcircuits.shapley.estimate.intervals import worth_bounds
from shapcircuits.shapley.game import Game
from shapcircuits.shapley.rules import ValueRule


def has_surrogate(game: Game) -> bool:
    return game.output == PROBABILITY and isinstance(game.model, Network) and game.model.is_wide


class ScoreSurrogate:
    """For each row, the score of its label times a slope. That is fitted on `others`, which must be in no sample.

    `exact` has each row's values of the surrogate, and last its base value.
    """

    def __init__(self, game: Game, levels: np.ndarray, labels: np.ndarray, others: np.ndarray, meter: Meter) -> None:
        self._scores = replace(game, output=SCORE).centred
        self._labels = labels
        self._evaluator = evaluator_for(self._scores)
        self._slopes = np.zeros(len(levels))
        self.exact = np.zeros((len(levels), game.n_players + 1))
        method = Choice(self._scores, UNITS, "auto", meter.budget, None).method_for(levels, meter=meter)
        for label in set(labels.tolist()):
            rows = np.flatnonzero(labels == label)
            self._slopes[rows] = self._fitted_slopes(game, levels[rows], others, label)
            self.exact[rows, :-1] = method.values(levels[rows], label, ValueRule(), meter)
            self.exact[rows, -1] = method.base_value(label)
        self.exact *= self._slopes[:, None]

    def worths(self, row: int, deals: Deals) -> np.ndarray:
        return self._slopes[row] * self._evaluator.worths(deals, self._labels[row])

    def bounds(self, row: int) -> np.ndarray:
        """The least and the most that the row's worths can be."""
        return np.sort(self._slopes[row] * np.array(worth_bounds(self._scores, self._labels[row])))

    def _fitted_slopes(self, game: Game, levels: np.ndarray, others: np.ndarray, label: int) -> np.ndarray:
        """By least squares, how much the probability changes with the score on the way from the others to each row."""
        both = np.vstack([levels, others])
        scores, other_scores = np.split(self._scores.explained_values(both)[:, label], [len(levels)])
        chances, other_chances = np.split(game.explained_values(both)[:, label], [len(levels)])
        score_rises = scores - other_scores.mean()
        chance_rises = chances - other_chances.mean()
        (variance, covariance), _ = np.cov(other_scores, other_chances, bias=True)
        squares = score_rises**2 + variance
        return (score_rises * chance_rises + covariance) / np.where(squares > 0, squares, 1)
