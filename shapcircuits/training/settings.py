"""The options of training, checked."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from shapcircuits.errors import InputError

DEFAULT_MAX_GATES = 100_000
MAX_UNITS = 1024
WEIGHT_VALUES = {"ternary": (-1, 0, 1), "binary": (-1, 1)}


@dataclass(frozen=True)
class Settings:
    """See `train` for what each means."""

    seed: int
    hidden: Sequence[int] | None
    weights: str
    max_gates: int | None
    balanced: bool
    held_out: float
    binning: str
    bins: int

    def __post_init__(self) -> None:
        check_seed(self.seed)
        if self.hidden is not None and not (are_sizes(self.hidden) and sum(self.hidden) <= MAX_UNITS):
            raise InputError(
                f"hidden must list the width of each hidden layer, such as [5], with at most {MAX_UNITS:,} units "
                f"in all; not {self.hidden!r}"
            )
        if self.weights not in tuple(WEIGHT_VALUES):
            raise InputError(f'weights must be "ternary" or "binary", not {self.weights!r}')
        if self.max_gates is not None and not are_sizes([self.max_gates]):
            raise InputError(f"max_gates must be a positive whole number or None, not {self.max_gates!r}")
        if not isinstance(self.balanced, bool | np.bool_):
            raise InputError(f"balanced must be True or False, not {self.balanced!r}")
        if not isinstance(self.held_out, Real) or not 0 <= self.held_out < 1:
            raise InputError(f"held_out must be a share of the rows, from 0 to below 1, not {self.held_out!r}")

    def widths(self, n_classes: int) -> list[int]:
        """The hidden layers. By default, three units vote on two classes; more get twice the bits that number them."""
        if self.hidden is None:
            return [max(3, 2 * (n_classes - 1).bit_length())]
        if not len(self.hidden) and n_classes > 2:
            raise InputError(f"a network with no hidden layer tells two classes apart, but there are {n_classes}")
        return [int(width) for width in self.hidden]


def check_seed(seed: Any) -> None:
    if not isinstance(seed, Integral) or int(seed) < 0:
        raise InputError(f"a seed must be a whole number, 0 or more, not {seed!r}")


def are_sizes(values: Any) -> bool:
    """Whether this is a list of positive whole numbers."""
    return isinstance(values, list | tuple) and all(isinstance(value, Integral) and int(value) > 0 for value in values)
