"""Parts of the input space around one row."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from numbers import Integral

import numpy as np

from shapcircuits.aliases import Json, Rows
from shapcircuits.errors import InputError, located
from shapcircuits.features.encoder import Encoder
from shapcircuits.features.lossless import snapshot
from shapcircuits.features.matching import as_keys
from shapcircuits.runtime.documents import field, items


@dataclass(frozen=True, eq=False)
class Ball:
    """The inputs that differ from `row` in at most `radius` features; with `free`, only in those features.

    A feature differs if it has another level, however far that is from the row's.

    Attributes:
        row: The centre: one row, in any form that the model reads. It is copied now, and checked when it is used.
        radius: The most features that may differ from the row.
        free: The features that may differ, by name or by position. None means all of them.

    Raises:
        InputError: If `radius` is not a whole number, 0 or more, or if `free` is not names or positions.

    Examples:
        Of the seven inputs within two changes of 1, 1, 1, three lose a majority vote and four win it.

        >>> network = sc.Network.from_dense([([[1], [1], [1]], [0])], ["a", "b", "c"])
        >>> sc.class_counts(network, sc.Ball([1, 1, 1], radius=2)).tolist()
        [3, 4]
    """

    row: Rows
    radius: int
    free: Iterable[object] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.radius, Integral) or self.radius < 0:
            raise InputError(f"a radius must be a whole number, 0 or more, not {self.radius!r}")
        _keep_copies(self)


@dataclass(frozen=True, eq=False)
class Subcube:
    """The inputs that agree with `row` outside the `free` features.

    Attributes:
        row: One row, in any form that the model reads. It is copied now, and checked when it is used.
        free: The features that may take any level, by name or by position. An integer is always a position.

    Raises:
        InputError: If `free` is not names or positions, but a mask, a mapping or a table.

    Examples:
        With `a` held at 1, a majority vote is lost only if both `b` and `c` are 0.

        >>> network = sc.Network.from_dense([([[1], [1], [1]], [0])], ["a", "b", "c"])
        >>> sc.class_counts(network, sc.Subcube([1, 0, 0], free=["b", "c"])).tolist()
        [1, 3]
    """

    row: Rows
    free: Iterable[object]

    def __post_init__(self) -> None:
        _keep_copies(self)


def _keep_copies(region: Ball | Subcube) -> None:
    """A region is read later, and many times. By then the row may have changed, and a generator would be empty."""
    object.__setattr__(region, "row", snapshot(region.row))
    if region.free is not None:
        object.__setattr__(region, "free", as_keys(region.free))


@dataclass(frozen=True)
class Region:
    """A `Ball` or `Subcube` in a model's levels. `radius` is None when any number of free features may change."""

    centre: tuple[int, ...]
    free: tuple[int, ...]
    radius: int | None = None

    @classmethod
    def around(cls, centre: Iterable[int], free: Iterable[int], radius: int | None = None) -> Region:
        """The region in its normal form: the free features are sorted, and a radius that limits nothing is None."""
        free = tuple(sorted(set(free)))
        if radius == 0:
            free = ()
        centre = tuple(map(int, centre))
        if radius is None or radius >= len(free):
            return cls(centre, free)
        return cls(centre, free, int(radius))

    @classmethod
    def whole(cls, encoder: Encoder) -> Region:
        """All of a model's inputs."""
        n_features = len(encoder)
        return cls(centre=(0,) * n_features, free=tuple(range(n_features)))

    @classmethod
    def of(cls, region: Ball | Subcube | Region | None, encoder: Encoder) -> Region:
        """The region that a user's argument describes. None means all inputs."""
        if region is None:
            return cls.whole(encoder)
        if isinstance(region, Region):
            return region
        if not isinstance(region, Ball | Subcube):
            raise InputError(f"a region must be a Ball or a Subcube, not {type(region).__name__}")
        encoder.require_levels()
        with located(place="the region"):
            frame = encoder.select(region.row)
            if len(frame) != 1:
                raise InputError(f"it is centred on one row, not {len(frame)}")
            free = range(len(encoder)) if region.free is None else encoder.indices(region.free, frame)
        centre = encoder.levels(frame)[0]
        radius = region.radius if isinstance(region, Ball) else None
        found = cls.around(centre, free, radius)
        return cls.whole(encoder) if found.is_whole else found

    @property
    def is_whole(self) -> bool:
        return self.radius is None and len(self.free) == len(self.centre)

    @property
    def held(self) -> list[int]:
        """The features that keep the centre's level."""
        return sorted(set(range(len(self.centre))) - set(self.free))

    def size(self, sizes: np.ndarray) -> int:
        """The number of inputs in the region, given each feature's number of levels."""
        features_by_size = Counter(sizes[list(self.free)].tolist())
        if self.radius is None:
            return math.prod(size**count for size, count in features_by_size.items())
        # There are comb(count, d) * (size - 1)^d ways to change exactly d of `count` features of one size.
        # Distances add up over the sizes, so their numbers of ways are convolved.
        at_distance = np.array([1], object)
        for size, count in features_by_size.items():
            ways = [1]
            for changed in range(min(count, self.radius)):
                ways.append(ways[-1] * (count - changed) * (size - 1) // (changed + 1))
            at_distance = np.convolve(at_distance, np.array(ways, object))[: self.radius + 1]
        return int(at_distance.sum())

    def contains(self, levels: np.ndarray) -> np.ndarray:
        """Which rows of levels lie in the region."""
        changed = levels != np.array(self.centre, np.uint8)
        inside = ~changed[:, self.held].any(axis=1)
        if self.radius is None:
            return inside
        return inside & (changed.sum(axis=1) <= self.radius)

    def narrowed(self, other: Region | None) -> Region:
        """`other` if one is asked for, which must lie within this region; else this region."""
        if other is None:
            return self
        if not self.is_whole and not self._encloses(other):
            raise InputError(f"the region asked for does not lie within the circuit's own ({self}); pass the network")
        return other

    def _encloses(self, other: Region) -> bool:
        moved = {index for index, level in enumerate(other.centre) if level != self.centre[index]}
        may_differ = moved | set(other.free)
        if not may_differ <= set(self.free):
            return False
        # The farthest input of `other` spends its changes on features in which the two centres agree.
        most_changes = len(other.free) if other.radius is None else other.radius
        farthest = min(len(moved) + most_changes, len(may_differ))
        return self.radius is None or farthest <= self.radius

    def levels(self, encoder: Encoder, rows: Rows) -> np.ndarray:
        """The rows' levels; refuses a row outside the region."""
        frame = encoder.select(rows)
        levels = encoder.levels(frame)
        if self.is_whole:
            return levels
        inside = self.contains(levels)
        if not inside.all():
            raise InputError(f"it lies outside the region ({self})", place=f"row {frame.index[inside.argmin()]}")
        return levels

    def __str__(self) -> str:
        free = f"{len(self.free)} of {len(self.centre)} features free"
        if self.radius is None:
            return "all inputs" if self.is_whole else f"a subcube with {free}"
        ball = f"a ball of radius {self.radius}"
        return f"{ball} with {free}" if self.held else ball

    def to_dict(self) -> dict[str, Json]:
        return asdict(self)

    @classmethod
    def from_dict(cls, document: Json, encoder: Encoder) -> Region:
        centre = items(document, "centre", int)
        radius = field(document, "radius", int, None)
        sizes = encoder.sizes.tolist()
        if len(centre) != len(sizes) or not all(0 <= level < size for level, size in zip(centre, sizes, strict=True)):
            raise InputError("the region's centre does not fit the features")
        if radius is not None and radius < 0:
            raise InputError("the region's radius is negative")
        free = encoder.indices(items(document, "free", int))
        return cls.around(centre, free, radius)
