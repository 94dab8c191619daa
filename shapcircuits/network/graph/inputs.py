"""What becomes of the numbers that a model is fed, when it cuts or quantizes them before it weighs them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import pairwise

import numpy as np

from shapcircuits.errors import InputError
from shapcircuits.features.encoder import Encoder
from shapcircuits.features.feature import MAX_LEVELS
from shapcircuits.features.numbers import Grid, Quantized, Real, Rounding, count_cuts
from shapcircuits.network.filter_bank import FilterBank
from shapcircuits.network.graph.numbers import whole_rises
from shapcircuits.network.graph.signals import Signals
from shapcircuits.network.layer import FLOAT64_BITS, check_connections, narrowest
from shapcircuits.network.shared_layer import least_float
from shapcircuits.network.staircase import Cut, Staircase, check_cuts

_LARGEST_CUT = 10**37  # Float32 must hold a number on either side of it.
_PITCH_BITS = 20  # Enough for 16-bit quantizers, and few enough that every point of a grid is a float.
_ORIGIN_COARSENESS = 2**8
_NARROWEST_GAP = 1e-30
_LEAST_RELATIVE_MARGIN = 1e-5  # Rounding a typical value to six digits moves it by less.
_TOO_CLOSE = "the input quantizer's levels are too close together for floats; quantize to fewer than 8 bits"


@dataclass(frozen=True, eq=False)
class Inputs:
    """The first layer's `count` inputs. They are the features themselves, unless the model has cut those into levels.

    In that case feature j is like `templates[template_of[j]]`, and the inputs are the features' thermometer bits.
    """

    count: int
    numeric: bool = False
    single: bool = False  # Whether the model rounds the numbers that it is fed to float32.
    rounding: Rounding | None = None
    templates: tuple[Quantized, ...] = ()
    template_of: tuple[int, ...] = ()

    def encoder(self, bits: Encoder) -> Encoder:
        """An encoder for these inputs, with the names and the shape of one that takes each feature as a bit."""
        if self.numeric:
            return replace(bits, features=tuple(map(Real, bits.names)), rounding=self.rounding)
        if not self.templates:
            return bits
        pairs = zip(bits.names, self.template_of, strict=True)
        features = tuple(replace(self.templates[number], name=name) for name, number in pairs)
        return replace(bits, features=features)


def quantize_inputs(
    signals: Signals, staircases: Sequence[Staircase], which: np.ndarray, *, single: bool
) -> tuple[Inputs, Signals]:
    """The inputs and the new signals, once signal u has passed through `staircases[which[u]]`.

    Each signal must be one of the fed numbers, scaled and shifted, and each number must have one signal.
    """
    signals, examples = signals.split(which)
    chosen = [staircases[number] for number in which[examples]]
    check_cuts(sum(len(staircase.cuts) for staircase in chosen))
    # Eight bits have 256 levels, or 255 when they are symmetric.
    is_fine = max(len(staircase.values) for staircase in chosen) >= MAX_LEVELS
    of_fed_numbers = list(map(Staircase.of_affine, chosen, signals.scale, signals.offset))
    kind_of_feature = np.empty(len(signals), np.intp)
    kind_of_feature[signals.cells] = signals.kinds
    build = _on_grids if is_fine else _on_levels
    return build(signals, of_fed_numbers, kind_of_feature, single)


def _on_floats(staircase: Staircase, single: bool) -> Staircase:
    """The same function of floats, with each cut at the least float that passes it, and no two at one float."""
    if max(abs(staircase.cuts[0].at), abs(staircase.cuts[-1].at)) > _LARGEST_CUT:
        raise InputError("it cuts an input beyond the range of float32")
    value_from: dict[float, Fraction] = {}
    for cut, value in zip(staircase.cuts, staircase.values[1:], strict=True):
        least = least_float(cut.at, cut.strict)
        if single:
            least = _least_float32(least)
        value_from[least] = value
    cuts = tuple(Cut(Fraction(least), strict=False) for least in value_from)
    return Staircase(cuts, (staircase.values[0], *value_from.values()))


def _least_float32(bound: float) -> float:
    """The least float32 that is >= the bound."""
    nearest = np.float32(bound)
    if float(nearest) >= bound:
        return float(nearest)
    return float(np.nextafter(nearest, np.float32(np.inf)))


def _cuts(staircase: Staircase) -> tuple[float, ...]:
    return tuple(float(cut.at) for cut in staircase.cuts)


def _on_levels(
    signals: Signals, staircases: list[Staircase], kind_of_feature: np.ndarray, single: bool
) -> tuple[Inputs, Signals]:
    """A signal is its staircase's first value, plus each rise times the bit that says that its cut is passed."""
    staircases = [_on_floats(staircase, single) for staircase in staircases]
    widths = np.array([len(staircase.cuts) for staircase in staircases])
    check_connections(len(signals) * int(widths.max()))
    filters = np.zeros((len(staircases), 1, widths.max()), object)
    scale = []
    for kind, staircase in enumerate(staircases):
        pitch, rises = whole_rises(staircase.values)
        filters[kind, 0, : len(rises)] = rises
        scale.append(pitch)
    # Each feature's bits follow those of the feature before.
    ends = np.cumsum(widths[kind_of_feature])
    starts = ends - widths[kind_of_feature]
    # A feature with fewer cuts than the others repeats its last bit, with a weight of 0.
    patches = np.minimum(starts[:, None] + np.arange(widths.max()), ends[:, None] - 1)
    bank = FilterBank(patches=patches.astype(np.int32), variants=kind_of_feature, filters=narrowest(filters))
    offset = np.array([staircase.values[0] for staircase in staircases], object)
    templates = tuple(_template(_cuts(staircase), single) for staircase in staircases)
    inputs = Inputs(int(ends[-1]), templates=templates, template_of=tuple(kind_of_feature.tolist()))
    return inputs, replace(signals, bank=bank, scale=np.array(scale, object), offset=offset)


def _template(cuts: tuple[float, ...], single: bool) -> Quantized:
    """A feature with these cuts. Its typical values lie midway between them, where rounding cannot move them."""
    gap = max((high - low for low, high in pairwise(cuts)), default=0)
    # The two outer levels have no middle, so their values lie a margin beyond the outer cuts.
    margin = gap / 2 if gap > _NARROWEST_GAP else max(abs(cuts[0]), 1)
    farthest = max(abs(cuts[0]), abs(cuts[-1]))
    margin = max(margin, _LEAST_RELATIVE_MARGIN * farthest)
    inner = [(low + high) / 2 for low, high in pairwise(cuts)]
    middles = np.array([cuts[0] - margin, *inner, cuts[-1] + margin])
    short = np.array([float(f"{value:.6g}") for value in middles])
    # Between neighbouring floats there is no middle, and the lower cut stands for the level.
    is_inside = count_cuts(cuts, short, single) == np.arange(len(short))
    typical = np.where(is_inside, short, [middles[0], *cuts])
    return Quantized(name="", missing=False, usual=0, cuts=cuts, typical=tuple(typical.tolist()), single=single)


def _on_grids(
    signals: Signals, staircases: list[Staircase], kind_of_feature: np.ndarray, single: bool
) -> tuple[Inputs, Signals]:
    """The encoder snaps each number to a grid, on which the staircase is a straight line."""
    grids = []
    scale = []
    offset = []
    for staircase in staircases:
        rises = {high - low for low, high in pairwise(staircase.values)}
        if len(rises) > 1 or len(staircase.cuts) < 2:
            raise InputError("the input quantizer's levels are not evenly spaced; quantize to fewer than 8 bits")
        grid = _grid(staircase, single)
        slope = rises.pop() / Fraction(grid.pitch)
        grids.append(grid)
        scale.append(slope)
        offset.append(staircase.values[0] - slope * Fraction(grid.origin))
    rounding = Rounding(tuple(grids), tuple(kind_of_feature.tolist()))
    inputs = Inputs(len(signals), numeric=True, rounding=rounding)
    return inputs, replace(signals, scale=np.array(scale, object), offset=np.array(offset, object))


def _grid(staircase: Staircase, single: bool) -> Grid:
    """Points midway between the cuts, as multiples of one power of two, so that each is a float exactly."""
    cuts = _cuts(_on_floats(staircase, single))
    first = float(staircase.cuts[0].at)
    last = float(staircase.cuts[-1].at)
    if len(cuts) < len(staircase.cuts):
        raise InputError(_TOO_CLOSE)
    pitch = (last - first) / (len(cuts) - 1)
    _, exponent = math.frexp(pitch)
    last_place = math.ldexp(1, exponent - _PITCH_BITS)
    pitch = _nearest_multiple(pitch, last_place)
    # The origin is the lowest point: half as many pitches below the middle as there are cuts.
    origin_in_pitches = (first + last) / (2 * pitch) - len(cuts) / 2
    origin = round(origin_in_pitches) * pitch
    # The rest of it is rounded more coarsely, so that points such as 0 and 255 do not drift by a rounding of the cuts.
    origin += _nearest_multiple(origin_in_pitches * pitch - origin, last_place * _ORIGIN_COARSENESS)
    if abs(origin) + pitch * len(cuts) >= last_place * 2**FLOAT64_BITS:
        raise InputError(_TOO_CLOSE)
    return Grid(cuts, origin, pitch, single)


def _nearest_multiple(value: float, step: float) -> float:
    return round(value / step) * step
