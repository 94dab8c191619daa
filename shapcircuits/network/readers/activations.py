"""Activation functions: the steps that make a unit binary, and the curves that keep a sign or a class."""

from __future__ import annotations

from fractions import Fraction

import numpy as np

from shapcircuits.network.staircase import Cut, Staircase

Activation = Staircase | str
"""A staircase, "linear", or the name of one of the curves below."""

SIGN = Staircase.step(-1, 1, at_zero=1)
STRICT_SIGN = Staircase.step(-1, 1, at_zero=-1)
THREE_VALUED_SIGN = Staircase.step(-1, 1, at_zero=0)
STEP = Staircase.step(0, 1, at_zero=1)
HEAVISIDE = Staircase.step(0, 1, at_zero=0)

# Curves that a step at 0 cannot tell from no curve at all.
KEEPS_SIGN = ("tanh", "softsign", "hard_tanh", "leaky_tanh", "clip")
# Curves that may end a model, since the class can be told from the scores before them.
KEEPS_CLASS = ("tanh", "softsign", "sigmoid", "softmax", "log_softmax")


def ternary_sign(threshold: float) -> Staircase:
    """The sign of a number whose size reaches the threshold, and 0 for any other."""
    if not threshold:
        return THREE_VALUED_SIGN
    size = Fraction(threshold)
    cuts = (Cut(-size, strict=True), Cut(size, strict=False))
    return Staircase(cuts, THREE_VALUED_SIGN.values)


def applied(activation: Activation, numbers: np.ndarray) -> np.ndarray:
    """A staircase, or "linear", on an array of floats. A NaN stays one, for the layer that uses it to refuse."""
    if isinstance(activation, str):
        return numbers
    exact = numbers.astype(np.float64)
    cuts_to_reach = np.array([float(cut.at) for cut in activation.cuts if not cut.strict])
    cuts_to_exceed = np.array([float(cut.at) for cut in activation.cuts if cut.strict])
    n_reached = np.searchsorted(cuts_to_reach, exact, side="right")
    n_exceeded = np.searchsorted(cuts_to_exceed, exact, side="left")
    values = np.array(activation.values, float)[n_reached + n_exceeded]
    return np.where(np.isnan(exact), np.nan, values)
