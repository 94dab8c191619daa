"""Quick searches by running the network. One finds most answers before the solver; another tests its proofs."""

from __future__ import annotations

import time
from collections.abc import Iterator

import numpy as np

from shapcircuits.features.columns import MISSING_LEVEL
from shapcircuits.features.feature import Feature
from shapcircuits.network.network import Network
from shapcircuits.queries.solver.arithmetic import Arithmetic, Matrix
from shapcircuits.queries.solver.question import Question

_CELLS_A_BATCH = 2**22
_FEW_FEATURES = 8  # Units that read more than this on average are softened.
_COST_OF_MISSING = 2  # Any other change costs at most 1.
# Of the random search.
_GENERATIONS = 12
_OFFSPRING = 128
_SURVIVORS = 8


class Climber:
    """Tries every single change of an input, and follows the one that comes nearest to a wanted class."""

    def __init__(self, network: Network, arithmetic: Arithmetic) -> None:
        self._network = network
        self._output = Matrix.rough(network.layers[-1])
        features_read = (arithmetic.lows != arithmetic.highs).sum(axis=0)
        is_dense = features_read.mean() > _FEW_FEATURES and network.is_chain
        self._softened = list(map(Matrix.rough, network.layers[:-1])) if is_dense else []
        # Every literal, as its feature and its level.
        sizes = network.encoder.sizes
        self._features = np.repeat(np.arange(len(sizes)), sizes)
        self._levels = np.concatenate([np.arange(size, dtype=np.uint8) for size in sizes])

    def climb(self, question: Question, deadline: float) -> np.ndarray | None:
        """An answer, or None if the way up ends without one.

        The first step is always taken, so if one change serves, the answer has just one.
        """
        current = question.row
        best_margin = -np.inf
        while True:
            best = None
            for neighbours in self._neighbours(question, current):
                margins, classes = self._evaluate(question, neighbours)
                is_wanted = question.is_wanted(classes)
                if is_wanted.any():
                    answer = self._least_moved(neighbours[is_wanted], question.row)
                    return self.tidied(question, answer)
                if len(margins) and margins.max() > best_margin:
                    best_margin = margins.max()
                    best = neighbours[margins.argmax()]
            if best is None or time.monotonic() > deadline:
                return None
            current = best

    def stumble_on(self, question: Question, most: int) -> np.ndarray | None:
        """An answer with at most `most` changes, if a short random search meets one.

        It changes many features at once, and so gets to answers that no climb leads to.
        """
        random = np.random.default_rng(0)
        survivors = question.row[None]
        for _ in range(_GENERATIONS):
            parents = survivors[random.integers(len(survivors), size=_OFFSPRING)]
            trials = np.vstack([survivors, self._mutated(question, parents, most, random)])
            trials = trials[question.region.contains(trials)]
            margins, classes = self._evaluate(question, trials)
            is_wanted = question.is_wanted(classes)
            if is_wanted.any():
                return trials[is_wanted.argmax()]
            _, distinct = np.unique(margins, return_index=True)
            survivors = trials[distinct[-_SURVIVORS:]]
        return None

    def _mutated(self, question: Question, parents: np.ndarray, most: int, random: np.random.Generator) -> np.ndarray:
        """The parents with some free features drawn anew, and then with all but `most` of their changes undone."""
        free = np.flatnonzero(question.free)
        shape = (len(parents), len(free))
        # Each trial redraws from about one feature up to all, with every order of size equally likely.
        chances = float(len(free)) ** -random.random((len(parents), 1))
        drawn = random.integers(self._network.encoder.sizes[free], size=shape)
        levels = np.where(random.random(shape) < chances, drawn, parents[:, free])
        priorities = random.random(shape) * (levels != question.row[free])
        undone = np.argsort(-priorities, axis=1)[:, most:]
        np.put_along_axis(levels, undone, question.row[free][undone], axis=1)
        trials = parents.copy()
        trials[:, free] = levels
        return trials

    def tidied(self, question: Question, answer: np.ndarray) -> np.ndarray:
        """The answer with each changed feature put back, or else as near to the row's level as still serves."""
        answer = answer.copy()
        for feature in np.flatnonzero(answer != question.row):
            levels = np.arange(self._network.encoder.sizes[feature])
            trials = np.tile(answer, (len(levels), 1))
            trials[:, feature] = levels
            classes = self._network.classify(trials)
            serves = question.is_wanted(classes) & question.region.contains(trials)
            answer = self._least_moved(trials[serves], question.row)
        return answer

    def _neighbours(self, question: Question, current: np.ndarray) -> Iterator[np.ndarray]:
        """The inputs of the region that differ from `current` in one free feature, in batches."""
        is_change = current[self._features] != self._levels
        moves = np.flatnonzero(question.free[self._features] & is_change)
        size = max(_CELLS_A_BATCH // max(self._network.widths), 1)
        for start in range(0, len(moves), size):
            batch = moves[start : start + size]
            neighbours = np.tile(current, (len(batch), 1))
            neighbours[np.arange(len(batch)), self._features[batch]] = self._levels[batch]
            yield neighbours[question.region.contains(neighbours)]

    def _evaluate(self, question: Question, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Roughly how far the wanted class is ahead in each input, and the inputs' exact classes."""
        scores = np.zeros((len(levels), len(self._network.classes)))
        classes = np.empty(len(levels), np.int64)
        for batch, bits in self._network.last_hidden(levels):
            signals = self._soft_signals(levels[batch]) if self._softened else bits.astype(float)
            # A lone output is the score of class 1.
            scores[batch, -len(self._output.bias) :] = signals @ self._output.weights + self._output.bias
            classes[batch] = self._network.layers[-1].elect(bits)
        is_wanted = question.is_wanted(np.arange(scores.shape[1]))
        margins = scores[:, is_wanted].max(axis=1) - scores[:, ~is_wanted].max(axis=1)
        return margins, classes

    def _soft_signals(self, levels: np.ndarray) -> np.ndarray:
        """The last hidden layer with ramps for steps. One change seldom flips a unit that reads many features."""
        signals = self._network.encoder.bits(levels).astype(float)
        for layer in self._softened:
            # Standard deviations, on fair random bits.
            spreads = np.maximum(np.linalg.norm(layer.weights, axis=0) / 2, 1)
            scores = (signals @ layer.weights + layer.bias) / spreads
            softsign = scores / (1 + np.abs(scores))
            signals = (1 + softsign) / 2
        return signals

    def _least_moved(self, inputs: np.ndarray, row: np.ndarray) -> np.ndarray:
        """The input whose levels move least, each by its share of the feature's range."""
        costs = np.zeros(len(inputs))
        for feature in np.flatnonzero((inputs != row).any(axis=0)):
            by_level = _move_costs(self._network.encoder.features[feature], int(row[feature]))
            costs += by_level[inputs[:, feature]]
        return inputs[costs.argmin()]


def _move_costs(feature: Feature, level: int) -> np.ndarray:
    """What it costs to go from `level` to each level. A missing or special value is of least use to a reader."""
    costs = np.ones(len(feature.levels))
    if feature.ranked:
        costs[feature.ranked :] = _COST_OF_MISSING
    if level < feature.ranked:
        costs[: feature.ranked] = np.abs(np.arange(feature.ranked) - level) / feature.ranked
    if feature.levels[-1] == MISSING_LEVEL:
        costs[-1] = _COST_OF_MISSING
    costs[level] = 0
    return costs
