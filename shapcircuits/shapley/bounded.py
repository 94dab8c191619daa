"""An estimate for shap's plots. shap's own operations change the values, and leave their intervals as they were."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import shap

_Operation = Callable[..., Any]


def _arithmetic(operation: _Operation, *, is_reflected: bool = False) -> _Operation:
    """An operator. Its result is least and greatest where each operand is at an end of its interval."""

    def method(self: BoundedExplanation, other: object) -> shap.Explanation:
        left, right = self, other
        if is_reflected and isinstance(other, shap.Explanation):
            left, right = other, self
        elif is_reflected and operation is operator.truediv:
            return NotImplemented  # shap divides no number by values.
        corners = [operation(mine, theirs) for mine in _ends(left) for theirs in _ends(right)]
        lower = np.min(corners, axis=0)
        upper = np.max(corners, axis=0)
        if operation is operator.truediv:
            least, most = _ends(right)
            may_be_zero = (least <= 0) & (most >= 0)
            lower = np.where(may_be_zero, -np.inf, lower)
            upper = np.where(may_be_zero, np.inf, upper)
        return BoundedExplanation.of(operation(_plain(left), _plain(right)), lower, upper)

    return method


def _monotone(method: _Operation) -> _Operation:
    """A method whose result never falls as a value rises, so that it takes the intervals' ends to the new ends."""

    def bounded(self: BoundedExplanation, *arguments: object, **options: object) -> shap.Explanation:
        def at(side: int | None) -> shap.Explanation:
            positional = [_plain(argument, side) for argument in (self, *arguments)]
            named = {name: _plain(option, side) for name, option in options.items()}
            return method(*positional, **named)

        return BoundedExplanation.of(at(None), lower=at(0).values, upper=at(1).values)

    return bounded


class BoundedExplanation(shap.Explanation):
    """A `shap.Explanation` whose `lower_bounds` and `upper_bounds` follow its values through every operation."""

    @classmethod
    def of(cls, plain: shap.Explanation, lower: np.ndarray, upper: np.ndarray) -> BoundedExplanation:
        """That very object, with these bounds."""
        plain.__class__ = cls
        plain._s.lower_bounds = lower  # shap's properties for them have no setters.
        plain._s.upper_bounds = upper
        return plain

    def __copy__(self) -> BoundedExplanation:
        return self.of(super().__copy__(), *_ends(self))

    __add__ = _arithmetic(operator.add)
    __sub__ = _arithmetic(operator.sub)
    __mul__ = _arithmetic(operator.mul)
    __truediv__ = _arithmetic(operator.truediv)
    __radd__ = _arithmetic(operator.add, is_reflected=True)
    __rsub__ = _arithmetic(operator.sub, is_reflected=True)
    __rmul__ = _arithmetic(operator.mul, is_reflected=True)
    __rtruediv__ = _arithmetic(operator.truediv, is_reflected=True)

    mean = _monotone(shap.Explanation.__dict__["mean"])
    sum = _monotone(shap.Explanation.__dict__["sum"])
    min = _monotone(shap.Explanation.__dict__["min"])
    max = _monotone(shap.Explanation.__dict__["max"])
    percentile = _monotone(shap.Explanation.percentile)
    hstack = _monotone(shap.Explanation.hstack)
    flip = property(_monotone(operator.attrgetter("flip")))

    @property
    def abs(self) -> BoundedExplanation:
        lower, upper = _ends(self)
        nearest_to_zero = np.clip(0, lower, upper)
        return self.of(_plain(self).abs, np.abs(nearest_to_zero), np.maximum(-lower, upper))

    @property
    def argsort(self) -> shap.Explanation:
        """Positions, which have no intervals."""
        return _plain(self).argsort


def _ends(operand: Any) -> tuple[np.ndarray, np.ndarray]:  # noqa: ANN401 (an explanation, an array or a number)
    """The least and the most that an operand's values can truly be."""
    if isinstance(operand, BoundedExplanation):
        return np.asarray(operand.lower_bounds), np.asarray(operand.upper_bounds)
    values = np.asarray(operand.values if isinstance(operand, shap.Explanation) else operand)
    return values, values


def _plain(operand: Any, side: int | None = None) -> Any:  # noqa: ANN401
    """An operand without bounds. With a `side` of 0 or 1, its lower or upper bounds stand in for its values."""
    if not isinstance(operand, BoundedExplanation):
        return operand
    plain = shap.Explanation.__copy__(operand)
    plain._s.lower_bounds = plain._s.upper_bounds = None
    if side is not None:
        plain.values = _ends(operand)[side]
    return plain
