"""A network cut down to a region: bounds pushed through the layers, and constant and unused units removed."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, combinations, pairwise
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np

from shapcircuits.features.regions import Region
from shapcircuits.network.layer import FLOAT64_BITS, Layer

if TYPE_CHECKING:
    from shapcircuits.features.encoder import Encoder
    from shapcircuits.network.network import Network
    from shapcircuits.runtime.budget import Meter

Item = TypeVar("Item")


class Unit(NamedTuple):
    """A score: `bias` plus `table[i, level of sources[i]]` over all i. Columns past a source's levels hold 0.

    The sources of a first-layer unit are features, and the centre's level adds 0; later ones are units of the layer
    before, at level 1 when they fire. But until `_as_chain`, hidden units are numbered through all the layers.
    """

    sources: np.ndarray
    table: np.ndarray
    bias: int

    @property
    def spreads(self) -> np.ndarray:
        """How far each source can move the score."""
        least, most = self._extreme_steps()
        return most - least

    @property
    def reach(self) -> int:
        """No partial sum of the score is larger in size."""
        largest_steps = np.abs(self.table).max(axis=1)
        return abs(self.bias) + int(largest_steps.sum())

    def bounds(self, changes: int | None = None) -> tuple[int, int]:
        """The least and greatest score, when at most `changes` sources leave the level that adds 0."""
        # Each source's furthest step down, and up, with the largest first.
        lowest, highest = self._extreme_steps()
        down = np.sort(lowest)
        up = np.sort(highest)[::-1]
        least = self.bias + int(down[:changes].sum())
        greatest = self.bias + int(up[:changes].sum())
        return least, greatest

    def _extreme_steps(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the most that each source adds."""
        by_level = np.ascontiguousarray(self.table.T)  # NumPy is slow to reduce many short rows.
        return by_level.min(axis=0), by_level.max(axis=0)

    def beats(self, other: Unit) -> Unit:
        """A unit that fires where this score is at least the other."""
        if np.array_equal(self.sources, other.sources):
            return _unit(self.sources, self.table - other.table, self.bias - other.bias)
        sources = np.concatenate([self.sources, other.sources])
        table = np.concatenate([self.table, -other.table])
        return _unit(sources, table, self.bias - other.bias)


def _repeater(source: int) -> Unit:
    """It fires where that unit does."""
    return Unit(sources=np.array([source]), table=np.array([[0, 1]]), bias=-1)


@dataclass(frozen=True)
class Problem:
    """What every route compiles: at least one hidden layer, then a score for each class. The first largest wins."""

    sizes: np.ndarray  # each feature's number of levels
    shape: tuple[int, ...]  # of an image; else empty
    region: Region
    hidden: list[list[Unit]]
    scores: list[Unit]

    @classmethod
    def of(cls, network: Network, region: Region, meter: Meter) -> Problem:
        network.require_classes()
        layers = as_units(network.layers, network.encoder, region)
        if len(layers) == 1:
            layers = _with_hidden_layer(layers[0], meter)
        if len(layers[-1]) == 1:
            layers[-1] = _as_two_classes(layers[-1][0])
        layers = without_constants(layers, region, meter)
        *hidden, scores = _as_chain(layers, meter)
        encoder = network.encoder
        return cls(sizes=encoder.sizes, shape=encoder.shape, region=region, hidden=hidden, scores=scores)

    @classmethod
    def of_unit(
        cls, layers: list[list[Unit]], sizes: np.ndarray, region: Region, meter: Meter
    ) -> tuple[Problem, np.ndarray]:
        """Whether the one unit of the last layer fires, over just the features that it reads; and those features.

        The units of a convolution thus give equal problems.
        """
        first, *later = _as_chain(layers, meter)
        features = _sources(first)
        hidden = [_renumbered(first, features), *later]
        centre = np.array(region.centre)[features]
        cube = Region.around(centre, range(len(features)))
        scores = _as_two_classes(_repeater(0))
        return cls(sizes=sizes[features], shape=(), region=cube, hidden=hidden, scores=scores), features

    @cached_property
    def variables(self) -> list[int]:
        """The features that the classes or a ball's edge can depend on."""
        if self.region.radius is None:
            return _sources(self.hidden[0]).tolist()
        return list(self.region.free)

    @cached_property
    def n_inputs(self) -> int:
        """How many inputs in the region differ in those features."""
        if self.region.radius:
            return self.region.size(self.sizes)
        return math.prod(self.sizes[self.variables].tolist())

    @property
    def density(self) -> float:
        """The share of those features that a first-layer unit reads, on average."""
        n_possible = len(self.hidden[0]) * len(self.variables)
        n_read = sum(len(unit.sources) for unit in self.hidden[0])
        return n_read / n_possible if n_possible else 1.0

    @property
    def has_short_sums(self) -> bool:
        """Whether floats hold every partial sum of every unit exactly."""
        return all(unit.reach < 2**FLOAT64_BITS for layer in [*self.hidden, self.scores] for unit in layer)

    @cached_property
    def later_layers(self) -> list[Layer]:
        """The layers after the first, with the scores last, in the form that can be run. Empty if all is constant."""
        layers = pairwise([*self.hidden, self.scores])
        return [_as_layer(units, len(before)) for before, units in layers if before]

    def classes_after(self, fired: np.ndarray) -> np.ndarray:
        """The class for each row of the first layer's bits."""
        if not self.later_layers:
            return np.full(len(fired), np.argmax([score.bias for score in self.scores]))
        *hidden, scores = self.later_layers
        for layer in hidden:
            fired = layer.fire(fired)
        return scores.elect(fired)


def as_units(layers: Sequence[Layer], encoder: Encoder, region: Region) -> list[list[Unit]]:
    """Each layer's units. Those of the first read the region's free features."""
    n_before = accumulate(map(len, layers))
    return [_on_features(layers[0], encoder, region), *map(_on_bits, layers[1:], n_before)]


def without_constants(layers: list[list[Unit]], region: Region, meter: Meter) -> list[list[Unit]]:
    """The layers, with each unit that bounds show to be constant folded into the biases of the next."""
    layers = list(layers)
    starts = _starts(layers)
    on = np.zeros(starts[-1], bool)
    off = np.zeros(starts[-1], bool)
    for depth in range(len(layers) - 1):
        changes = region.radius if depth == 0 else None  # One changed feature can change any number of units.
        bounds = [unit.bounds(changes) for unit in _watched(layers[depth], meter)]
        own = slice(starts[depth], starts[depth + 1])
        on[own] = [low >= 0 for low, _ in bounds]
        off[own] = [high < 0 for _, high in bounds]
        layers[depth + 1] = [_without(unit, on, off) for unit in _watched(layers[depth + 1], meter)]
    return layers


def _as_chain(layers: list[list[Unit]], meter: Meter) -> list[list[Unit]]:
    """Just the units that the last layer depends on. One that is read from further on is repeated up to there."""
    layers = list(layers)
    starts = _starts(layers)
    for depth in reversed(range(len(layers) - 1)):
        meter.reserve(0)
        used = _sources(layers[depth + 1])
        start = starts[depth]
        layers[depth] = [layers[depth][unit - start] if unit >= start else _repeater(unit) for unit in used.tolist()]
        layers[depth + 1] = _renumbered(layers[depth + 1], used)
    return layers


def _starts(layers: list[list[Unit]]) -> list[int]:
    """The number of each layer's first unit."""
    return [0, *accumulate(map(len, layers[:-1]))]


def _renumbered(units: list[Unit], used: np.ndarray) -> list[Unit]:
    """The units, with each source named by its place among the sorted `used`."""
    return [unit._replace(sources=np.searchsorted(used, unit.sources)) for unit in units]


def _as_two_classes(lone: Unit) -> list[Unit]:
    """Two scores, of which the second wins where the unit fires."""
    zero = Unit(sources=lone.sources[:0], table=lone.table[:0], bias=0)
    # A unit fires at 0, but a tie goes to the first class.
    return [zero, lone._replace(bias=lone.bias + 1)]


def _watched(items: Iterable[Item], meter: Meter) -> Iterator[Item]:
    """The items, as long as the budget lasts."""
    for item in items:
        meter.reserve(0)
        yield item


def _sources(units: list[Unit]) -> np.ndarray:
    """All that these units read, sorted."""
    read = np.concatenate([np.empty(0, np.int64), *(unit.sources for unit in units)])
    return np.flatnonzero(np.bincount(read))


def _unit(sources: np.ndarray, table: np.ndarray, bias: int) -> Unit:
    """A unit with each source once, in order, and none that adds nothing."""
    if (np.diff(sources) <= 0).any():
        sources, places = np.unique(sources, return_inverse=True)
        summed = np.zeros((len(sources), table.shape[1]), table.dtype)
        np.add.at(summed, places, table)
        table = summed
    matters = np.ascontiguousarray(table.T != 0).any(axis=0)
    return Unit(sources[matters], table.compress(matters, axis=0), int(bias))


def _on_bits(layer: Layer, n_before: int) -> list[Unit]:
    """A later layer's units: a source adds its weight when it fires. So many hidden units lie before the layer."""
    tables = np.stack([np.zeros_like(layer.weights), layer.weights], axis=-1)
    return list(map(_unit, layer.sources + (n_before - layer.n_inputs), tables, layer.bias))


def _as_layer(units: list[Unit], n_inputs: int) -> Layer:
    """Units of a chain as a layer. A unit with few sources is filled up with weights of 0."""
    shape = (len(units), max(len(unit.sources) for unit in units))
    sources = np.zeros(shape, np.int32)
    weights = np.zeros(shape, object)
    for number, unit in enumerate(units):
        sources[number, : len(unit.sources)] = unit.sources
        weights[number, : len(unit.sources)] = unit.table[:, 1]
    return Layer.of(n_inputs, sources, weights, np.array([unit.bias for unit in units], object))


def _on_features(layer: Layer, encoder: Encoder, region: Region) -> list[Unit]:
    """The first layer's units, over the features in place of their bits. What the centre adds goes into the bias."""
    feature_of, codes = encoder.bit_codes()
    codes = codes.astype(np.int8)
    centre = np.array(region.centre, np.int64)
    at_centre = codes[np.arange(len(codes)), centre[feature_of]]
    is_free = np.isin(feature_of, region.free)
    is_level = np.arange(codes.shape[1]) < encoder.sizes[feature_of, None]
    # `moves[i, v]` is how input bit i changes when its feature goes from the centre's level to level v.
    moves = (codes - at_centre[:, None]) * (is_free[:, None] & is_level)
    units = []
    for sources, weights, bias in zip(layer.sources, layer.weights, layer.bias, strict=True):
        used = np.flatnonzero(weights)
        table = moves.take(sources[used], axis=0) * weights[used, None]
        score_at_centre = bias + (weights * at_centre[sources]).sum()
        units.append(_unit(feature_of[sources[used]], table, score_at_centre))
    return units


def _with_hidden_layer(outputs: list[Unit], meter: Meter) -> list[list[Unit]]:
    """A perceptron as two layers. With several classes, units compare pairs, and a score counts a class's wins."""
    if len(outputs) == 1:
        return [outputs, [_repeater(0)]]
    pairs = np.array(list(combinations(range(len(outputs)), 2)))
    meter.stage = f"comparing {len(pairs):,} pairs of classes"
    output_bytes = sum(unit.table.nbytes + unit.sources.nbytes for unit in outputs)
    meter.reserve((len(outputs) - 1) * output_bytes / 2)
    # A pair's unit fires where its first class wins. A class gains 1 from each such unit where it is first. It is
    # second in as many pairs as its number, and has those wins in its bias, to lose 1 for each that fires.
    wins = []
    for label in _watched(range(len(outputs)), meter):
        signs = (pairs[:, 0] == label).astype(np.int64) - (pairs[:, 1] == label)
        table = np.column_stack([np.zeros_like(signs), signs])
        wins.append(_unit(np.arange(len(pairs)), table, bias=label))
    comparisons = [outputs[first].beats(outputs[second]) for first, second in _watched(pairs, meter)]
    return [comparisons, wins]


def _without(unit: Unit, on: np.ndarray, off: np.ndarray) -> Unit:
    """The unit with its constant sources folded into the bias. `on` and `off` mark those among all hidden units."""
    is_live = ~(on[unit.sources] | off[unit.sources])
    always_added = int(unit.table[on[unit.sources], 1].sum())
    return Unit(unit.sources[is_live], unit.table[is_live], unit.bias + always_added)
