"""The options of training, checked."""

import sys
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import cast

import numpy as np

from shapcircuits.errors import InputError, quoted
from shapcircuits.features.fitting import DEFAULT_BINS, FEW_CATEGORIES, MANY_CATEGORIES, MAX_BINS, CategoryLimit
from shapcircuits.features.matching import is_list
from shapcircuits.runtime.budget import Budget

DEFAULT_MAX_GATES = 100_000
MAX_UNITS = 1024
WEIGHT_VALUES = {"ternary": (-1, 0, 1), "binary": (-1, 1)}
MOST_TESTS = 6
_MOST_SPECIAL_VALUES = 32
_POWER_OF_LOSS = {"poisson": 1.0, "gamma": 2.0, "tweedie": 1.5}

ClassWeight = Mapping[object, float] | str | None
Monotone = Mapping[Hashable, int] | None
GivenSpecialValues = Collection[float] | Mapping[Hashable, Collection[float]] | None


@dataclass(frozen=True, kw_only=True)
class Settings:
    """See `train` for what each means."""

    seed: int
    held_out: float
    wide: bool = False
    hidden: Sequence[int] | None = None
    weights: str = "ternary"
    max_gates: int | None = DEFAULT_MAX_GATES
    balanced: bool = False
    class_weight: ClassWeight = None
    binning: str | None = None
    bins: int | None = None
    categorical: Iterable[Hashable] | None = None
    max_categories: int | None = None
    special_values: GivenSpecialValues = None
    monotone: Monotone = None
    loss: str | None = None
    power: float | None = None
    max_tests: int | None = None
    budget: Budget | None = None
    keeps_columns: bool = False  # Whether a column of no use still becomes a feature.

    def __post_init__(self) -> None:
        check_seed(self.seed)
        if not isinstance(self.wide, bool | np.bool_):
            raise InputError(f"wide must be True or False, not {self.wide!r}")
        if self.wide:
            self._refuse_narrow_options()
        else:
            refuse_wide_options(monotone=self.monotone, loss=self.loss, max_tests=self.max_tests, budget=self.budget)
        self._check_sizes()
        self._check_row_options()
        self._check_monotone()
        self._check_loss()

    def _check_sizes(self) -> None:
        """The options that bound the network: its units, tests, weights, gates and categories."""
        if self.hidden is not None and not (are_sizes(self.hidden) and sum(self.hidden) <= MAX_UNITS):
            raise InputError(
                f"hidden must list the width of each hidden layer, such as [5], with at most {MAX_UNITS:,} units "
                f"in all; not {self.hidden!r}"
            )
        if self.weights not in tuple(WEIGHT_VALUES):  # A dict would raise its own error for what it cannot hash.
            raise InputError(f'weights must be "ternary" or "binary", not {self.weights!r}')
        if self.max_gates is not None and not is_size(self.max_gates):
            raise InputError(f"max_gates must be a positive whole number or None, not {self.max_gates!r}")
        if self.max_tests is not None and not (is_size(self.max_tests) and self.max_tests <= MOST_TESTS):
            raise InputError(f"max_tests must be a whole number from 1 to {MOST_TESTS}, not {self.max_tests!r}")
        most = self.max_categories
        if most is not None and not (is_size(most) and most <= MANY_CATEGORIES.most):
            raise InputError(f"max_categories must be a whole number from 1 to {MANY_CATEGORIES.most}, not {most!r}")

    def _check_row_options(self) -> None:
        """The options that say which rows train, and how much each counts."""
        if not isinstance(self.balanced, bool | np.bool_):
            raise InputError(f"balanced must be True or False, not {self.balanced!r}")
        if not isinstance(self.held_out, Real) or not 0 <= self.held_out < 1:
            raise InputError(f"held_out must be a share of the rows, from 0 to below 1, not {self.held_out!r}")
        if not (self.class_weight is None or isinstance(self.class_weight, Mapping) or self._asks_for_balance()):
            raise InputError(f'class_weight must be "balanced" or map classes to weights, not {self.class_weight!r}')
        if self.balanced and isinstance(self.class_weight, Mapping):
            raise InputError("give either balanced or class_weight, not both")

    def _check_monotone(self) -> None:
        if self.monotone is None:
            return
        if not isinstance(self.monotone, Mapping):
            raise InputError('monotone must map columns to directions, as in {"debt": +1, "income": -1}')
        for column, direction in self.monotone.items():
            if isinstance(direction, bool) or not isinstance(direction, Real) or direction not in (-1, 0, 1):
                raise InputError(
                    f"the direction of the monotone column {quoted([column])} must be +1, -1, or 0 for none; "
                    f"not {direction!r:.60}"
                )

    def _check_loss(self) -> None:
        if self.loss is not None and not (isinstance(self.loss, str) and self.loss in _POWER_OF_LOSS):
            raise InputError(f"loss must be one of {quoted(_POWER_OF_LOSS)}, or None; not {self.loss!r:.60}")
        if self.power is None:
            return
        if self.loss != "tweedie":
            raise InputError('power goes only with loss="tweedie" (--loss tweedie)')
        if not isinstance(self.power, Real) or not 1 < self.power < 2:
            raise InputError(
                f'power must lie between 1 and 2, not {self.power!r:.60}. For 1, the loss is "poisson"; for 2, "gamma"'
            )

    def _refuse_narrow_options(self) -> None:
        if self.hidden is not None:
            raise InputError("hidden does not go with wide: wide training finds its own number of units")
        if not isinstance(self.weights, str) or self.weights != "ternary":
            raise InputError(f"weights={self.weights!r} does not go with wide: its first weights are always ternary")
        if self.max_gates not in (None, DEFAULT_MAX_GATES):
            raise InputError("max_gates does not go with wide: a wide network's class is not compiled")

    def _asks_for_balance(self) -> bool:
        return isinstance(self.class_weight, str) and self.class_weight == "balanced"

    @property
    def is_balanced(self) -> bool:
        """Whether all classes weigh the same, which can be asked for in two ways."""
        return bool(self.balanced) or self._asks_for_balance()

    @property
    def chosen_power(self) -> float | None:
        """The power of the mean with which the target's variance grows; None without a `loss`."""
        if self.loss is None:
            return None
        return _POWER_OF_LOSS[self.loss] if self.power is None else float(self.power)

    @property
    def chosen_binning(self) -> str:
        """A wide network chooses among the cuts itself, so it needs many and none that are learned."""
        usual = "quantile" if self.wide else "learned"
        return usual if self.binning is None else self.binning

    @property
    def chosen_bins(self) -> int:
        usual = MAX_BINS if self.wide else DEFAULT_BINS
        return usual if self.bins is None else self.bins

    @property
    def pooling(self) -> CategoryLimit:
        """Which categories a column keeps apart."""
        if self.max_categories is not None:
            return MANY_CATEGORIES._replace(most=int(self.max_categories))
        return MANY_CATEGORIES if self.wide else FEW_CATEGORIES

    def widths(self, n_classes: int) -> list[int]:
        """The hidden layers. By default, three units vote on two classes; more get twice the bits that number them."""
        if self.hidden is None:
            class_bits = (n_classes - 1).bit_length()
            return [max(3, 2 * class_bits)]
        if not len(self.hidden) and n_classes > 2:
            raise InputError(f"a network with no hidden layer tells two classes apart, but there are {n_classes}")
        return [int(width) for width in self.hidden]


def refuse_wide_options(**options: object) -> None:
    """For a narrow network: refuse any of these that is given."""
    for name, value in options.items():
        if value is not None:
            raise InputError(f"only a wide network takes {name}: pass wide=True (--wide)")


def read_special_values(values: object) -> tuple[float, ...]:
    """One column's special values, distinct and in order."""
    if not is_list(values):
        raise InputError(
            f"special_values must be a list of numbers, or map columns to such lists; it has {values!r:.60}"
        )
    numbers = set()
    for value in cast(Collection[object], values):
        if isinstance(value, bool) or not isinstance(value, Real) or not abs(cast(float, value)) <= sys.float_info.max:
            raise InputError(f"a special value must be a finite number, not {value!r:.60}")
        numbers.add(float(str(value)) if isinstance(value, np.floating) else float(value))  # As cells are read.
    if len(numbers) > _MOST_SPECIAL_VALUES:
        raise InputError(f"a column can have up to {_MOST_SPECIAL_VALUES} special values, not {len(numbers):,}")
    return tuple(sorted(numbers))


def check_seed(seed: object) -> None:
    if not isinstance(seed, Integral) or int(seed) < 0:
        raise InputError(f"a seed must be a whole number, 0 or more, not {seed!r}")


def is_size(value: object) -> bool:
    """Whether this is a positive whole number."""
    return isinstance(value, Integral) and int(value) > 0


def are_sizes(values: object) -> bool:
    """Whether this is a list of positive whole numbers."""
    return isinstance(values, list | tuple) and all(map(is_size, values))
