"""Features of a model that is fed numbers: inputs that it cuts into a few levels, and inputs that it weighs."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from functools import cached_property, lru_cache
from typing import NoReturn

import numpy as np
from numpy.typing import ArrayLike

from shapcircuits.aliases import Json, pd
from shapcircuits.errors import InputError, quoted
from shapcircuits.features.columns import Number, bin_labels
from shapcircuits.features.feature import Feature, cell_error
from shapcircuits.runtime.documents import items, record


def refuse_levels() -> NoReturn:
    """Refuse a step that needs levels, for a network whose inputs are `Real`."""
    raise InputError(
        "this network's inputs are real numbers, which have no levels to compile, count or search. It can be "
        "explained against a background (--background), by patches (--patches) or by an estimate (--estimate)"
    )


def finite_numbers(cells: pd.Series) -> np.ndarray:
    """The cells as float64. A model that is fed numbers has no rule for a missing one."""
    values = cells.to_numpy(float, na_value=np.nan) if cells.dtype.kind in "biuf" else Number.values(cells)
    finite = np.isfinite(values)
    if not finite.all():
        position = int(finite.argmin())
        what = "an empty cell" if np.isnan(values[position]) else quoted([cells.iloc[position]])
        raise cell_error(cells, position, f"{what} is no finite number, and this model needs one for every input")
    return values


def count_cuts(cuts: tuple[float, ...], values: np.ndarray, single: bool) -> np.ndarray:
    """How many cuts each value reaches. A float32 model sees 0.1 as the float32 next to it, and so must its cuts."""
    if single:
        with np.errstate(over="ignore"):
            values = values.astype(np.float32)
    return np.searchsorted(np.array(cuts, float), values, side="right")


@lru_cache(maxsize=64)  # The pixels of an image share their cuts.
def _cut_texts(cuts: tuple[float, ...], single: bool) -> tuple[str, ...]:
    precision = np.float32 if single else np.float64
    with np.errstate(over="ignore"):
        return tuple(str(precision(cut)).removesuffix(".0") for cut in cuts)


@lru_cache(maxsize=64)
def _level_texts(cuts: tuple[float, ...], single: bool) -> tuple[str, ...]:
    return bin_labels(_cut_texts(cuts, single))


@dataclass(frozen=True)
class Quantized(Number):
    """An input that the model itself cuts into levels. With `single`, it does so in float32."""

    kind = "quantized"
    single: bool

    def _bins(self, values: ArrayLike) -> np.ndarray:
        return count_cuts(self.cuts, np.asarray(values, float), self.single)

    @cached_property
    def known(self) -> tuple[str, ...]:
        return _level_texts(self.cuts, self.single)

    @cached_property
    def bit_names(self) -> tuple[str, ...]:
        return tuple(f"{self.name} >= {cut}" for cut in _cut_texts(self.cuts, self.single))

    def read(self, *cells: pd.Series) -> np.ndarray:
        return self._bins(finite_numbers(cells[0])).astype(np.uint8)

    @classmethod
    def from_dict(cls, document: Json) -> Quantized:
        if not items(document, "cuts", int | float):
            raise InputError("a quantized input needs at least one cut")
        return record(cls, document | {"missing": False, "usual": 0})


@dataclass(frozen=True)
class Real(Feature):
    """An input that the first layer weighs as the number that it is. It has no levels and no bits."""

    kind = "real"

    @property
    def levels(self) -> tuple[str, ...]:
        refuse_levels()

    @property
    def code(self) -> np.ndarray:
        refuse_levels()

    @property
    def bit_names(self) -> tuple[str, ...]:
        refuse_levels()

    def read(self, *cells: pd.Series) -> np.ndarray:
        return finite_numbers(cells[0])

    def example(self, level: int) -> tuple[object, ...]:
        refuse_levels()


@dataclass(frozen=True)
class Grid:
    """A quantizer of 8 bits or more. A number that reaches k cuts becomes `origin + k * pitch`, which reaches k too."""

    cuts: tuple[float, ...]
    origin: float
    pitch: float
    single: bool

    def __post_init__(self) -> None:
        low, high = Number.limits
        span = self.pitch * len(self.cuts)
        in_range = all(low <= value <= high for value in (*self.cuts, self.origin, span))
        if not in_range or sorted(self.cuts) != list(self.cuts) or not self._keeps_its_points():
            raise InputError("the input quantizer's cuts are not evenly spaced; quantize to fewer than 8 bits")

    def _keeps_its_points(self) -> bool:
        """Whether a number that has been snapped stays where it is when it is snapped again."""
        counts = np.arange(len(self.cuts) + 1)
        with np.errstate(over="ignore"):
            points = self._points(counts)
        return np.isfinite(points).all() and np.array_equal(count_cuts(self.cuts, points, self.single), counts)

    def _points(self, counts: np.ndarray) -> np.ndarray:
        return float(self.origin) + counts * float(self.pitch)

    def snap(self, values: np.ndarray) -> np.ndarray:
        """Each value's point of the grid."""
        return self._points(count_cuts(self.cuts, values, self.single))


@dataclass(frozen=True)
class Rounding:
    """Feature j is snapped to `grids[grid_of[j]]`."""

    grids: tuple[Grid, ...]
    grid_of: tuple[int, ...]

    def __post_init__(self) -> None:
        if not all(0 <= index < len(self.grids) for index in self.grid_of):
            raise InputError("a feature is rounded to a grid that is not listed")

    def snap(self, numbers: np.ndarray) -> np.ndarray:
        """Rows of numbers, each on its feature's grid."""
        snapped = np.empty_like(numbers)
        grid_of = np.array(self.grid_of)
        for index, grid in enumerate(self.grids):
            columns = grid_of == index
            snapped[:, columns] = grid.snap(numbers[:, columns])
        return snapped

    def to_dict(self) -> dict[str, Json]:
        grids = [asdict(grid) | {"cuts": list(grid.cuts)} for grid in self.grids]
        return {"grids": grids, "grid_of": list(self.grid_of)}

    @classmethod
    def from_dict(cls, document: Json) -> Rounding:
        grids = tuple(record(Grid, entry) for entry in items(document, "grids", dict))
        return cls(grids=grids, grid_of=items(document, "grid_of", int))
