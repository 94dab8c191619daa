"""The scale of a trained network's scores.

Snapping and refining leave whole weights, which decide the class but no longer give log-odds. One positive factor on
all scores restores that meaning and changes no class (Guo et al. 2017, temperature scaling).
"""

from dataclasses import replace
from fractions import Fraction

import numpy as np

from shapcircuits.network.network import Network
from shapcircuits.training.examples import Examples

_LOG_FACTOR_BOUNDS = (-20, 10)


def with_log_odds(network: Network, examples: Examples) -> Network:
    """The network, which must take bits, with the factor on its scores that gives the examples the least log loss."""
    from scipy.optimize import minimize_scalar
    from scipy.special import log_softmax

    readout = network.require_readout()
    scores = network.score_levels(examples.bits.reshape(len(examples.bits), -1))
    activation = "softmax"
    if len(readout) == 1:  # A lone score is that of class 1, so class 0 gets a score of 0.
        scores = np.hstack([np.zeros_like(scores), scores])
        activation = "sigmoid"
    n_rows, n_classes = scores.shape
    one_hot = np.eye(n_classes)[examples.labels]
    # One made-up row of each class keeps the factor finite where the examples are all classed rightly.
    targets = (n_rows * one_hot + 1) / (n_rows + n_classes)

    def loss(log_factor: float) -> float:
        log_probabilities = log_softmax(np.exp(log_factor) * scores, axis=1)
        return -examples.weights @ (targets * log_probabilities).sum(axis=1)

    best = minimize_scalar(loss, bounds=_LOG_FACTOR_BOUNDS, method="bounded").x
    factor = Fraction(f"{np.exp(best):.4g}")  # Four digits keep the exact scores short.
    scaled = replace(readout.scaled(factor), activation=activation)
    return replace(network, readout=scaled)
