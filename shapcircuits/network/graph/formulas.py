"""The elementwise functions that a graph may name, each in terms of a few others. To read one more, add a line."""

from collections.abc import Callable
from fractions import Fraction

from shapcircuits.errors import InputError
from shapcircuits.network.graph import curves
from shapcircuits.network.graph.curves import RoundingCurve
from shapcircuits.network.graph.expressions import Piece
from shapcircuits.network.graph.piecewise import Piecewise, combined
from shapcircuits.network.staircase import HEAVISIDE, STEP, Staircase

_ZERO = Piecewise.constant(0)
_ONE = Piecewise.constant(1)
_FIFTH = Piecewise.constant(Fraction(1, 5))  # The slope of Keras's leaky_relu, and of Larq's leaky_tanh.
_STEP = Piecewise.of(STEP)
_HEAVISIDE = Piecewise.of(HEAVISIDE)
_NOT_ZERO = Piecewise.of(Staircase.step(1, 1, at_zero=0))


def _where(condition: Piecewise, chosen: Piecewise, otherwise: Piecewise) -> Piecewise:
    return combined(lambda holds, first, second: first if holds else second, _truth(condition), chosen, otherwise)


def _truth(x: Piecewise) -> Piecewise:
    return x.then(_NOT_ZERO)


def _at_least(x: Piecewise, y: Piecewise) -> Piecewise:
    return (x - y).then(_STEP)


def _above(x: Piecewise, y: Piecewise) -> Piecewise:
    return (x - y).then(_HEAVISIDE)


def _maximum(x: Piecewise, y: Piecewise) -> Piecewise:
    return _where(_at_least(x, y), x, y)


def _minimum(x: Piecewise, y: Piecewise) -> Piecewise:
    return _where(_at_least(x, y), y, x)


def _hard_tanh(x: Piecewise) -> Piecewise:
    return _minimum(_maximum(x, -_ONE), _ONE)


def _rounded(mode: str) -> Callable[[Piecewise], Piecewise]:
    return lambda x: x.curved(RoundingCurve(mode))


def _inverse(piece: Piece) -> Piece:
    if not isinstance(piece, Fraction) or not piece:
        raise InputError("it divides by a signal that is real-valued, or may be 0")
    return 1 / piece


def _within(x: Piecewise, lowest: Piecewise, highest: Piecewise) -> Piecewise:
    """x as an integer of a short type, which would wrap around past its ends."""
    if _above(x, highest) != _ZERO or _above(lowest, x) != _ZERO:
        raise InputError("a short integer type may not hold its numbers; clamp them first, or use floats")
    return x


FORMULAS: dict[str, Callable[..., Piecewise]] = {
    "add": lambda x, y: x + y,
    "subtract": lambda x, y: x - y,
    "multiply": lambda x, y: x * y,
    "divide": lambda x, y: x * combined(_inverse, y),
    "floor_divide": lambda x, y: _rounded("floor")(x * combined(_inverse, y)),  # The quotient is not rounded first.
    "within": _within,
    "square": lambda x: x * x,
    "maximum": _maximum,
    "minimum": _minimum,
    "abs": lambda x: _where(_at_least(x, _ZERO), x, -x),
    "where": _where,
    "greater": _above,
    "greater_equal": _at_least,
    "less": lambda x, y: _above(y, x),
    "less_equal": lambda x, y: _at_least(y, x),
    "equal": lambda x, y: _ONE - _truth(x - y),
    "not_equal": lambda x, y: _truth(x - y),
    "and": lambda x, y: _truth(x) * _truth(y),
    "or": lambda x, y: _truth(_truth(x) + _truth(y)),
    "xor": lambda x, y: _truth(_truth(x) - _truth(y)),
    "round": _rounded("half_even"),
    "floor": _rounded("floor"),
    "ceil": _rounded("ceil"),
    "trunc": lambda x: _where(_at_least(x, _ZERO), _rounded("floor")(x), _rounded("ceil")(x)),
    "relu": lambda x: _maximum(x, _ZERO),
    "prelu": lambda x, slope: _where(_at_least(x, _ZERO), x, x * slope),
    "relu6": lambda x: _minimum(_maximum(x, _ZERO), Piecewise.constant(6)),
    "leaky_relu": lambda x: _maximum(x, x * _FIFTH),
    "threshold_relu": lambda x, slope, threshold: _where(_above(x, threshold), x, (x - threshold) * slope),
    "elu": lambda x, alpha=_ONE: _where(_above(x, _ZERO), x, x.curved(curves.EXPM1) * alpha),
    "hard_tanh": _hard_tanh,
    "leaky_tanh": lambda x: _hard_tanh(x) + (x - _hard_tanh(x)) * _FIFTH,
    "tanh": lambda x: x.curved(curves.TANH),
    "softsign": lambda x: x.curved(curves.SOFTSIGN),
    "sigmoid": lambda x: x.curved(curves.SIGMOID),
    "softplus": lambda x: x.curved(curves.SOFTPLUS),
}
"""Truth is 1, and falsehood 0."""
