"""What of a network can be explained: its class, its score or its probability, each for one label."""

from fractions import Fraction
from typing import Protocol

import numpy as np

from shapcircuits.network.layer import Layer
from shapcircuits.network.network import Network
from shapcircuits.network.readout import Readout

CLASS = "class"
SCORE = "score"
PROBABILITY = "probability"
OUTPUTS = (CLASS, SCORE, PROBABILITY)


class Scored(Protocol):
    """A network, or a circuit that stands in for one."""

    @property
    def classes(self) -> tuple[str, ...]: ...

    def require_readout(self) -> Readout: ...

    def classify(self, levels: np.ndarray) -> np.ndarray: ...

    def score_levels(self, levels: np.ndarray) -> np.ndarray: ...


def score_of(network: Scored, label: int) -> tuple[int, int]:
    """Which output is the score of a label, and its sign. A regressor's one label is 0."""
    if len(network.require_readout()) > 1:
        return label, 1
    if label or not network.classes:
        return 0, 1
    return 0, -1  # A lone output is the score of class 1, and its negative that of class 0.


def exact_score(network: Scored, label: int) -> tuple[np.ndarray, Fraction, Fraction]:
    """The whole weights, scale and offset of a label's score: `scale * (weights . last hidden bits) + offset`."""
    readout = network.require_readout()
    column, sign = score_of(network, label)
    return readout.layer.dense()[:, column], sign * readout.scale[column], sign * readout.offset[column]


def label_scores(network: Scored) -> np.ndarray:
    """The matrix that turns a row of scores into the score of each label."""
    n_outputs = len(network.require_readout())
    n_labels = max(len(network.classes), 1)
    matrix = np.zeros((n_outputs, n_labels))
    for label in range(n_labels):
        column, sign = score_of(network, label)
        matrix[column, label] = sign
    return matrix


def explained_values(network: Scored, output: str, levels: np.ndarray) -> np.ndarray:
    """The explained value of each row of levels for each label: floats of shape (rows, labels)."""
    if output == CLASS:
        return np.eye(len(network.classes))[network.classify(levels)]
    scores = network.score_levels(levels)
    if output == SCORE:
        return scores @ label_scores(network)
    return network.require_readout().probabilities(scores)


def hidden_layers(network: Network) -> tuple[Layer, ...]:
    """The layers before the output. A perceptron gets one that repeats its input bits."""
    if len(network.layers) > 1:
        return network.layers[:-1]
    count = network.encoder.n_bits
    sources = np.arange(count)[:, None]
    repeater = Layer.of(count, sources, weights=np.ones((count, 1), np.int64), bias=np.full(count, -1))
    return (repeater,)


def in_words(output: str, name: str) -> str:
    """What is explained of the class with this name, for a sentence."""
    return f"class {name}" if output == CLASS else f"the {output} of class {name}"
