"""Sets of features that are present or absent as a whole: an image's patches, or any lists of columns."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, TypeAlias, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from shapcircuits.aliases import Json, pd
from shapcircuits.errors import InputError, located, quoted
from shapcircuits.features.encoder import MAX_FEATURES, Encoder
from shapcircuits.features.matching import is_list
from shapcircuits.runtime.documents import items

FeatureLists: TypeAlias = Mapping[Any, Sequence[object]]
"""Each player's features, under a name of any type. With `Hashable` keys, a `dict[str, ...]` would not type-check."""

PlayersArgument = FeatureLists | ArrayLike
"""Players as users give them: lists of features, or an array with a label for each feature."""

_MOST_CHANNELS = 4
_NO_PLAYER = -1


@dataclass(frozen=True)
class Players:
    """Feature j belongs to the player `names[owners[j]]`. `shape` is that of the label image, if there was one."""

    names: tuple[Hashable, ...]
    owners: tuple[int, ...]
    shape: tuple[int, ...] = ()

    @classmethod
    def of(cls, given: PlayersArgument, encoder: Encoder) -> Players:
        """The players that a dict of feature lists, or an array with a label for each feature, describes."""
        with located(place="players"):
            if isinstance(given, Mapping):
                return _of_lists(given, encoder)
            return _of_labels(given, encoder)

    def __len__(self) -> int:
        return len(self.names)

    def members(self) -> list[np.ndarray]:
        """Each player's features."""
        order = np.argsort(self.owners, kind="stable")
        ends = np.cumsum(np.bincount(self.owners))
        return np.split(order, ends[:-1])

    def to_dict(self) -> dict[str, Json]:
        return {"names": list(map(str, self.names)), "owners": self.owners}

    @classmethod
    def from_dict(cls, document: Json, encoder: Encoder) -> Players:
        names = items(document, "names", str)
        owners = items(document, "owners", int)
        if len(owners) != len(encoder) or set(owners) != set(range(len(names))):
            raise InputError("the players do not fit the features")
        return cls(names, owners)


def patches(shape: Sequence[int], size: int) -> np.ndarray:
    """An integer array that gives each pixel its square patch, for use as `players`.

    Patches are numbered row by row, and those at the right and bottom edges may be smaller. A patch holds all channels
    of its pixels.

    Args:
        shape: The image's: (height, width), with or without channels before or after; or (length,) for a signal.
        size: The side of a patch, in pixels.

    Returns:
        An array of that shape, with the number of each pixel's patch.

    Raises:
        InputError: If `shape` is not one to three positive whole numbers, if it holds more than 100,000 features, or
            if `size` is not a positive whole number.

    Examples:
        >>> sc.patches((2, 5), 2).tolist()
        [[0, 0, 1, 1, 2], [0, 0, 1, 1, 2]]
    """
    if not is_list(shape) or not 1 <= len(shape) <= 3 or not all(map(_is_size, shape)):
        raise InputError(f"shape must be one to three positive whole numbers, such as (28, 28), not {shape!r:.60}")
    if math.prod(map(int, shape)) > MAX_FEATURES:
        raise InputError(f"a model can have up to {MAX_FEATURES:,} features, and the shape {tuple(shape)} has more")
    if not _is_size(size):
        raise InputError(f"a patch's side must be a positive whole number, not {size!r:.60}")
    places = pixel_places(shape)
    height, width, _ = places.shape
    side = min(int(size), max(height, width))
    patches_across = math.ceil(width / side)
    patch_row, patch_column = np.indices((height, width)) // side
    patch_of_pixel = patch_row * patches_across + patch_column
    return _over_channels(patch_of_pixel, places).reshape(tuple(shape))


def pixel_places(shape: Sequence[int]) -> np.ndarray:
    """The feature at each (row, column, channel). A short first axis before a long last one holds the channels."""
    places = np.arange(math.prod(shape)).reshape(tuple(shape))
    if places.ndim == 3 and shape[0] <= _MOST_CHANNELS < min(shape[1:]):
        return np.moveaxis(places, 0, -1)
    absent_axes = [1] * (3 - len(shape))
    return places.reshape(*shape, *absent_axes)


def _is_size(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) > 0


def _over_channels(image: np.ndarray, places: np.ndarray) -> np.ndarray:
    """A label for each feature, from one for each pixel."""
    labels = np.empty(places.size, image.dtype)
    labels[places] = image[:, :, None]
    return labels


def _of_lists(lists: FeatureLists, encoder: Encoder) -> Players:
    names = tuple(lists)
    owners = np.full(len(encoder), _NO_PLAYER)
    for player, (name, listed) in enumerate(lists.items()):
        with located(place=f"player {quoted([name])}"):
            if not is_list(listed) or not len(listed):
                raise InputError('it needs a list of one or more features, as in {"size": ["height", "width"]}')
            for feature in encoder.indices(listed):
                if owners[feature] not in (_NO_PLAYER, player):
                    other = quoted([names[owners[feature]]])
                    raise InputError(f"{encoder.names[feature]!r} is in {other} too; a feature has one player")
                owners[feature] = player
    left_out = [encoder.names[feature] for feature in np.flatnonzero(owners == _NO_PLAYER)]
    if left_out:
        raise InputError(f"every feature needs a player, and these are in none: {quoted(left_out)}")
    if len(set(map(str, names))) < len(names):
        raise InputError(f"the names must differ as text: {quoted(names)}")
    return Players(names, tuple(owners.tolist()))


def _of_labels(given: ArrayLike, encoder: Encoder) -> Players:
    if _is_series_with_names(given):
        given = _in_feature_order(given, encoder)
    try:
        labels = np.asarray(given)
    except ValueError:
        labels = np.array(None)  # Ragged lists get the error below.
    if labels.dtype.kind not in "iub" or not labels.ndim:
        raise InputError("expected a dict of feature lists, or an array with a whole number for each feature")
    names, owners = np.unique(_flattened(labels, encoder), return_inverse=True)
    shape = encoder.shape
    if not shape and labels.ndim in (2, 3):
        shape = labels.shape
    return Players(names=tuple(names.tolist()), owners=tuple(owners.tolist()), shape=shape)


def _is_series_with_names(given: object) -> TypeGuard[pd.Series]:
    """Whether this is a Series whose index names the features. Asking pandas would load it for every array."""
    if not (hasattr(given, "index") and hasattr(given, "to_numpy") and hasattr(given, "ndim")):
        return False
    return given.ndim == 1 and given.index.dtype.kind != "i"


def _in_feature_order(labels: pd.Series, encoder: Encoder) -> pd.Series:
    features = encoder.indices(list(labels.index))
    if sorted(features) != list(range(len(encoder))):
        raise InputError("a Series of labels must name each feature once")
    return labels.iloc[np.argsort(features)]


def _flattened(labels: np.ndarray, encoder: Encoder) -> np.ndarray:
    """A label for each feature, from an array that is flat, or has the image's shape, with or without channels."""
    shape = encoder.shape
    has_that_shape = labels.squeeze().shape == tuple(side for side in shape if side > 1)
    if labels.size == len(encoder) and (labels.ndim == 1 or not shape or has_that_shape):
        return labels.ravel()
    if len(shape) == 3 and labels.shape == pixel_places(shape).shape[:2]:
        return _over_channels(labels, pixel_places(shape))
    wanted = f"inputs of shape {shape}" if shape else f"{len(encoder):,} features"
    raise InputError(f"the labels have the shape {labels.shape}, but the model has {wanted}")
