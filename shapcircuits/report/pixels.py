"""Answers about an image as coloured pixels. The report draws them in SVG, and `grids` in Matplotlib."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from numbers import Integral

import numpy as np

from shapcircuits.errors import InputError
from shapcircuits.features.encoder import Encoder
from shapcircuits.features.players import pixel_places
from shapcircuits.report.wording import NOISE, signed

UP = "#c8442f"
DOWN = "#2a6fb0"
INK = "#1c2430"
PAPER = "#ffffff"
GOLD = "#d9a521"
GREY = "#8a93a0"
FADED = "#b9bfc8"
_NEUTRAL = "#f6f6f4"
_HELD = "#dfe2e6"
_BROWN = "#5c2a0c"
_DIVERGING = (DOWN, _NEUTRAL, UP)
_SHADE_STEPS = 64  # An even number, so that the middle of a scale is a shade.
_LONGEST_LINE = 200  # One row or column of more pixels is a signal, and too thin to see.
DIRECTIONS = {"positive": UP, "negative": DOWN, "mixed": GOLD, "unused": PAPER}

_Key = tuple[tuple[str, str], ...]  # Pairs of a colour and its meaning.
_Corner = tuple[int, int]


@dataclass(frozen=True, eq=False)
class Picture:
    """A colour for each pixel, and what the colours mean: a `key` of (colour, meaning), and a `scale` of shades.

    A scale is its colours, with words for its two `ends`. A line is drawn around the pixels of `outlined`.
    """

    colours: np.ndarray
    key: _Key = ()
    scale: tuple[str, ...] = ()
    ends: tuple[str, ...] = ()
    outlined: np.ndarray | None = None

    def holding(self, held: Collection[int]) -> Picture:
        """The same picture with the pixels that a region holds greyed out."""
        colours = self.colours.copy()
        colours[list(held)] = _HELD
        key = [(colour, meaning) for colour, meaning in self.key if colour in colours]
        return replace(self, colours=colours, key=(*key, (_HELD, "held")))


@dataclass(frozen=True, eq=False)
class Layout:
    """`places[y, x]` is the feature that is drawn there. Channels lie side by side, with a gap of -1 between them."""

    shape: tuple[int, ...]
    places: np.ndarray

    @classmethod
    def of(cls, encoder: Encoder, shape: Sequence[int] | None = None, *, of_bits: bool = True) -> Layout | None:
        """The layout of the shape given, or else of the model's own; None for a table's model, or a signal's.

        The queries' pictures are `of_bits` alone. Attributions can be painted over any pixels.
        """
        are_alike = encoder.is_numeric or len(set(encoder.sizes)) == 1
        suits = has_two_levels(encoder) if of_bits else are_alike
        if shape is None:
            if not suits or not _has_image_shape(encoder):
                return None
            shape = encoder.shape
        _check_shape(shape, len(encoder))
        if not suits:
            raise InputError("a pixel grid needs features of two levels, and this model has others")
        planes = pixel_places(shape).transpose(0, 2, 1)  # (height, channels, width)
        with_gaps = np.pad(planes, ((0, 0), (0, 0), (0, 1)), constant_values=-1)
        side_by_side = with_gaps.reshape(len(planes), -1)
        return cls(shape=tuple(shape), places=side_by_side[:, :-1])  # No gap follows the last channel.

    def arranged(self, per_feature: np.ndarray, gap: str | bool) -> np.ndarray:
        """Each feature's entry at its place, and `gap` between the channels, where -1 reads the appended entry."""
        return np.append(per_feature, gap)[self.places]

    def outline(self, picture: Picture) -> list[tuple[_Corner, _Corner]]:
        """The edges between outlined pixels and the rest, as pairs of (x, y) corners."""
        if picture.outlined is None:
            return []
        # A border of pixels that are outside closes the outline at the image's edges.
        inside = np.pad(self.arranged(picture.outlined.astype(bool), gap=False), 1)
        unlike_above = np.argwhere(inside[1:, 1:-1] != inside[:-1, 1:-1]).tolist()
        unlike_left = np.argwhere(inside[1:-1, 1:] != inside[1:-1, :-1]).tolist()
        horizontal = [((x, y), (x + 1, y)) for y, x in unlike_above]
        vertical = [((x, y), (x, y + 1)) for y, x in unlike_left]
        return horizontal + vertical


def _has_image_shape(encoder: Encoder) -> bool:
    if len(encoder.shape) not in (2, 3):
        return False
    is_one_line = max(encoder.shape) == len(encoder)
    return not (is_one_line and len(encoder) > _LONGEST_LINE)


def _check_shape(shape: Sequence[int], n_features: int) -> None:
    if not isinstance(shape, tuple | list) or len(shape) not in (2, 3):
        raise InputError(f"shape must be (height, width) or (height, width, channels), not {shape!r}")
    has_whole_sides = all(isinstance(side, Integral) for side in shape)
    if not has_whole_sides or min(shape) < 1 or math.prod(shape) != n_features:
        raise InputError(f"the shape {tuple(shape)} does not hold the model's {n_features} features")


def has_two_levels(encoder: Encoder) -> bool:
    return not encoder.is_numeric and bool((encoder.sizes == 2).all())


def image(levels: np.ndarray) -> Picture:
    """A row's own pixels, from black at the least to white at the greatest."""
    low = float(levels.min())
    high = float(levels.max())
    shares = (levels - low) / (high - low or 1)
    return _shaded(shares, scale=(INK, PAPER), ends=(f"{low:.4g}", f"{high:.4g}"))


def attributions(values: np.ndarray, row: np.ndarray | None = None) -> Picture:
    """Red above zero and blue below, on a scale of their own. The row's set pixels are outlined."""
    numbers = values.astype(np.float64)
    largest = np.abs(numbers).max()
    limit = largest if largest >= NOISE else 1.0
    shares = (numbers / limit + 1) / 2
    shaded = _shaded(shares, scale=_DIVERGING, ends=(signed(-limit), signed(limit)))
    return replace(shaded, outlined=row)


def sizes(values: np.ndarray, top: str) -> Picture:
    """Amounts from 0 up. `top` is the largest of them in words."""
    shares = values / max(values.max(), NOISE)
    return _shaded(shares, scale=(_NEUTRAL, GOLD, _BROWN), ends=("0", top))


def marginals(shares: np.ndarray) -> Picture:
    """The share of inputs that have each pixel set, on a scale around one half that just covers them."""
    deviations = shares - 0.5
    # Up to a whole percentage point, unless it passes one only by a rounding error.
    points = math.ceil(100 * np.abs(deviations).max() - 1e-9)
    reach = points / 100 if points else 0.5
    ends = f"{0.5 - reach:.0%}", f"{0.5 + reach:.0%}"
    return _shaded(deviations / reach / 2 + 0.5, scale=_DIVERGING, ends=ends)


def reason(fixed: np.ndarray, row: np.ndarray) -> Picture:
    key = (_NEUTRAL, "any, now 0"), (FADED, "any, now 1"), (GOLD, "fixed at 0"), (INK, "fixed at 1")
    return _keyed(2 * fixed + row, key)


def counterfactual(row: np.ndarray, changed: np.ndarray) -> Picture:
    key = (_NEUTRAL, "stays 0"), (FADED, "stays 1"), (UP, "turned on"), (DOWN, "turned off")
    return _keyed(2 * (row != changed) + row, key)


def directions(words: Sequence[str]) -> Picture:
    codes = np.array([list(DIRECTIONS).index(word) for word in words])
    return _keyed(codes, tuple((colour, word) for word, colour in DIRECTIONS.items()))


def _keyed(codes: np.ndarray, key: _Key) -> Picture:
    """Each pixel in the colour of the key's entry at its code. The key keeps the entries in use, the last first."""
    palette = np.array([colour for colour, _ in key])
    in_use = tuple(key[code] for code in np.unique(codes)[::-1])
    return Picture(palette[codes], key=in_use)


def _shaded(shares: np.ndarray, scale: tuple[str, ...], ends: tuple[str, str]) -> Picture:
    """Each pixel in the shade that lies its share of the way along the scale."""
    steps = np.rint(shares.clip(0, 1) * _SHADE_STEPS).astype(int)
    return Picture(_palette(scale)[steps], scale=scale, ends=ends)


def _palette(scale: tuple[str, ...]) -> np.ndarray:
    """Evenly spaced shades through the scale's colours, blended in red, green and blue."""
    stops = np.array([list(bytes.fromhex(colour[1:])) for colour in scale])
    stop_shares = np.linspace(0, 1, len(scale))
    shade_shares = np.linspace(0, 1, _SHADE_STEPS + 1)
    channels = [np.interp(shade_shares, stop_shares, channel) for channel in stops.T]
    shades = np.rint(channels).T.astype(int).tolist()
    return np.array([f"#{bytes(shade).hex()}" for shade in shades])
