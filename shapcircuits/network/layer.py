"""A layer of threshold units in exact integers. Dense, convolution and pooling layers all take this one form."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from shapcircuits.aliases import Json
from shapcircuits.errors import InputError
from shapcircuits.runtime.documents import field, items

if TYPE_CHECKING:
    from scipy.sparse import csc_array

MAX_CONNECTIONS = 20_000_000
MAX_UNITS = 2_000_000
MAX_WEIGHT_BITS = 8192
INT64_BITS = 61  # Leaves room for the difference of two scores.
# The longest integers that floats hold exactly.
FLOAT32_BITS = 24
FLOAT64_BITS = 53

# Weights are multiplied as a full matrix unless it would be both tall and nearly all zeros.
_DENSE_INPUTS = 64
_DENSE_INPUTS_A_WEIGHT = 16


class Shortened(NamedTuple):
    """Units whose long numbers have lost their `dropped` lowest bits. All but `weights` have one entry for each unit.

    In the new scale, the true score is the short one or lies above it by less than `slack`: 0 if nothing was lost.
    """

    weights: np.ndarray
    bias: np.ndarray
    dropped: np.ndarray
    slack: np.ndarray


class _FloatForm(NamedTuple):
    """A layer, shortened to whole-numbered floats whose sums never round."""

    matrix: np.ndarray | csc_array
    bias: np.ndarray
    slack: int


@dataclass(frozen=True, eq=False)
class Layer:
    """Unit u's score is `bias[u]` plus the sum over i of `weights[u, i] * bit[sources[u, i]]`, on bits of 0 and 1.

    A hidden or lone output unit fires when its score is >= 0; several output units elect the first largest score.
    `weights` and `bias` are int64 where no score can pass 2**61, and Python integers otherwise.

    The first layer reads the input bits. A later one reads the last `n_inputs` hidden units before it: as a rule the
    layer before, but in a network of logic gates all of them.
    """

    n_inputs: int
    sources: np.ndarray
    weights: np.ndarray
    bias: np.ndarray

    # Only a `SharedLayer` can read real numbers, and only there can firing need a score above 0.
    numeric = False
    strict = False

    @classmethod
    def of(cls, n_inputs: int, sources: np.ndarray, weights: np.ndarray, bias: np.ndarray) -> Layer:
        """A layer from arrays of Python integers, stored in the narrowest of the two forms."""
        length = _score_length(weights, bias)
        check_length(length)
        dtype = integer_dtype(length)
        return cls(n_inputs, np.ascontiguousarray(sources, np.int32), weights.astype(dtype), bias.astype(dtype))

    @classmethod
    def thresholds(cls, n_inputs: int, sources: np.ndarray, weights: np.ndarray, bias: np.ndarray) -> Layer:
        """Units that fire when integer weights plus a rational bias reach 0, in lowest terms."""
        divisors = row_divisors(weights)
        weights = weights // divisors[:, None]
        low = np.minimum(weights, 0).sum(axis=1)
        high = np.maximum(weights, 0).sum(axis=1)
        return cls.of(n_inputs, sources, weights, clamped_bias(bias // divisors, low, high))

    @classmethod
    def scores(cls, n_inputs: int, sources: np.ndarray, weights: np.ndarray, bias: np.ndarray) -> Layer:
        """Output units with integer weights and rational biases, as integers with the same winner and no ties.

        A bias splits into a whole part and a fraction. Fractions only break ties, so their ranks serve as well.
        """
        count = len(bias)
        divisor = math.gcd(*weights.ravel().tolist()) or 1
        bias = np.array([Fraction(value - bias[0]) / divisor for value in bias], object)
        # Of two equal fractions the earlier unit ranks higher, since the first largest score wins.
        by_fraction = sorted(range(count), key=lambda unit: (bias[unit] % 1, -unit))
        ranks = np.argsort(by_fraction).astype(object)
        # Whole parts are spread `count` apart, which leaves room for a rank between them.
        return cls.of(n_inputs, sources, weights // divisor * count, bias // 1 * count + ranks)

    def __len__(self) -> int:
        return len(self.bias)

    @property
    def steps(self) -> np.ndarray | None:
        """If the threshold units are the steps of few-bit units, how many each of those has."""
        return None

    @property
    def steps_read(self) -> np.ndarray | None:
        """The `steps` of the layer before, if a forward pass gives it their units' levels in the place of bits."""
        return None

    @property
    def n_units(self) -> int:
        """How many units the model has here. One with several steps counts once."""
        return len(self if self.steps is None else self.steps)

    @property
    def n_connections(self) -> int:
        """How many entries `weights` has."""
        return self.weights.size

    @property
    def stored(self) -> int:
        """How many numbers the layer keeps, as the limit on connections counts them."""
        return self.weights.size

    @property
    def reaches(self) -> np.ndarray:
        """For each unit, a bound on the size of its score and of any part of it."""
        return _reaches(self.weights, self.bias)

    def shortened(self, bits: int, *, shared_scale: bool = False) -> Shortened:
        """The units with scores of about `bits` bits at most. Scores that compete need a `shared_scale`."""
        reaches = self.reaches
        if shared_scale:
            reaches = np.full_like(reaches, reaches.max())
        return shortened(self.weights, self.bias, reaches, bits)

    def dense(self) -> np.ndarray:
        """The weights as a matrix of shape (inputs, units)."""
        matrix = np.zeros((self.n_inputs, len(self)), self.weights.dtype)
        units = np.arange(len(self))[:, None]
        np.add.at(matrix, (self.sources, units), self.weights)  # A unit may list one source twice.
        return matrix

    def fire(self, bits: np.ndarray) -> np.ndarray:
        """Which units fire, for 0/1 rows of shape (rows, inputs)."""
        if self.gate_tables is not None:
            first, second = bits.T[self.sources.T].astype(np.uint8, copy=False)
            return (self.gate_tables[:, None] >> (first + 2 * second) & 1).view(bool).T
        scores, slack = self._float_scores(bits)
        fired = scores >= 0
        if slack:
            for row, unit in np.argwhere(np.abs(scores) <= slack):
                fired[row, unit] = self._exact_score(bits[row], unit) >= 0
        return fired

    def levels(self, given: np.ndarray) -> np.ndarray:
        """How many steps each unit passes, for rows of inputs; or of levels, if it has `steps_read`."""
        return self.fire(given)

    def passed_on(self, levels: np.ndarray, following: Layer) -> np.ndarray:
        """Its units' levels as the following layer takes them."""
        return levels

    @cached_property
    def gate_tables(self) -> np.ndarray | None:
        """If each unit has two sources, its truth table: bit a + 2 * b says whether it fires where they are a and b."""
        if type(self) is not Layer or self.sources.shape[1] != 2:
            return None
        corners = np.array([[0, 1, 0, 1], [0, 0, 1, 1]])
        fires = self.weights @ corners + self.bias[:, None] >= 0
        return np.packbits(fires, axis=1, bitorder="little").ravel()

    def elect(self, bits: np.ndarray) -> np.ndarray:
        """The class of each row when this is the output layer."""
        if len(self) == 1:
            return self.fire(bits)[:, 0].astype(np.int64)
        scores, slack = self._float_scores(bits)
        winners = scores.argmax(axis=1)
        if slack:
            may_win = scores >= scores.max(axis=1, keepdims=True) - 2 * slack
            for row in np.flatnonzero(may_win.sum(axis=1) > 1):
                exact = [self._exact_score(bits[row], unit) for unit in range(len(self))]
                winners[row] = exact.index(max(exact))
        return winners

    def _exact_score(self, bits: np.ndarray, unit: int) -> int:
        is_on = bits[self.sources[unit]] != 0
        return sum(self.weights[unit][is_on].tolist()) + int(self.bias[unit])

    def _float_scores(self, bits: np.ndarray) -> tuple[np.ndarray, int]:
        """Scores of shape (rows, units) in the scale of the float form, and how far each may be from the truth."""
        form = self._float_form
        # Some BLAS kernels compute on stale padding and raise this flag. Whole numbers in range cannot.
        with np.errstate(invalid="ignore"):
            return bits.astype(form.bias.dtype) @ form.matrix + form.bias, form.slack

    @cached_property
    def _float_form(self) -> _FloatForm:
        # One bit is kept spare, since a shift rounds a negative weight away from 0.
        short = self.shortened(FLOAT64_BITS - 1, shared_scale=True)
        dtype = np.float32 if _score_length(self.weights, self.bias) <= FLOAT32_BITS else np.float64
        floats = Layer(self.n_inputs, self.sources, short.weights.astype(dtype), short.bias.astype(dtype))
        mean_fan_in = np.count_nonzero(floats.weights) / max(len(self), 1)  # One long unit pads all others with zeros.
        is_dense = self.n_inputs <= max(_DENSE_INPUTS_A_WEIGHT * mean_fan_in, _DENSE_INPUTS)
        matrix = floats.dense() if is_dense else floats._sparse()
        return _FloatForm(matrix=matrix, bias=floats.bias, slack=int(short.slack[0]))

    def _sparse(self) -> csc_array:
        """`dense` without its zeros."""
        from scipy.sparse import csc_array

        is_read = self.weights != 0
        column_starts = np.append(0, np.cumsum(is_read.sum(axis=1)))
        return csc_array((self.weights[is_read], self.sources[is_read], column_starts), (self.n_inputs, len(self)))

    def rounded(self, digits: int, *, shared_scale: bool) -> Layer:
        """Weights scaled until the largest has `digits` digits, and rounded. The mean score keeps its place."""
        weights = self.weights.astype(object)
        largest = 10**digits - 1
        peaks = np.abs(weights).max(axis=1)
        scale = np.array([Fraction(largest, max(peak, largest)) for peak in peaks], object)
        if shared_scale:
            scale[:] = scale.min()
        short = (weights * scale[:, None] + Fraction(1, 2)) // 1
        # Over all inputs, the mean score is the bias plus half the sum of the weights.
        twice_mean = 2 * self.bias.astype(object) + weights.sum(axis=1)
        bias = (twice_mean * scale - short.sum(axis=1)) / 2
        if shared_scale:
            return Layer.scores(self.n_inputs, self.sources, short, bias)
        return Layer.thresholds(self.n_inputs, self.sources, short, bias)

    def to_dict(self) -> dict[str, Json]:
        is_dense = self.sources.shape[1] == self.n_inputs and (self.sources == np.arange(self.n_inputs)).all()
        sources = None if is_dense else self.sources.tolist()
        return {"sources": sources, "weights": self.weights.tolist(), "bias": self.bias.tolist()}

    @classmethod
    def from_dict(cls, document: Json, n_inputs: int) -> Layer:
        weights = integer_matrix(document, "weights")
        bias = np.array(items(document, "bias", int), object)
        if field(document, "sources", list, None) is not None:
            sources = integer_matrix(document, "sources")
        elif weights.shape[1] == n_inputs:
            sources = np.broadcast_to(np.arange(n_inputs), weights.shape)
        else:
            raise InputError(f"each unit has {weights.shape[1]} weights for {n_inputs} inputs")
        if sources.shape != weights.shape or len(bias) != len(weights):
            raise InputError("'sources', 'weights' and 'bias' differ in size")
        if sources.min() < 0 or sources.max() >= n_inputs:
            raise InputError(f"a source is outside the layer's {n_inputs} inputs")
        return cls.of(n_inputs, sources, weights, bias)


def through(layers: Sequence[Layer], given: np.ndarray) -> np.ndarray:
    """What the last of a chain of layers is given, for rows of what the first is."""
    for layer, following in pairwise(layers):
        given = layer.passed_on(layer.levels(given), following)
    return given


def shortened(weights: np.ndarray, bias: np.ndarray, reaches: np.ndarray, bits: int) -> Shortened:
    """Units in int64, each shifted until its entry of `reaches` has `bits` bits. The one way to cut long weights.

    The first two axes of `weights` are the units and the terms of their sums.
    """
    lengths = np.array([reach.bit_length() for reach in reaches.tolist()])
    dropped = np.maximum(lengths - bits, 0)
    if dropped.any():
        weights = (weights.T >> dropped.astype(weights.dtype)).T
        bias = bias >> dropped.astype(bias.dtype)
    # A shift rounds down, so each term and the bias lose less than 1.
    slack = np.where(dropped > 0, weights.shape[1] + 1, 0)
    return Shortened(weights.astype(np.int64, copy=False), bias.astype(np.int64, copy=False), dropped, slack)


def check_connections(count: int) -> None:
    if count > MAX_CONNECTIONS:
        raise InputError(f"the network has more than the limit of {MAX_CONNECTIONS:,} connections")


def check_units(count: int) -> None:
    if count > MAX_UNITS:
        raise InputError(f"it has more than the limit of {MAX_UNITS:,} units a layer")


def check_length(bits: int) -> None:
    if bits > MAX_WEIGHT_BITS:
        raise InputError(f"its numbers need {bits:,} bits to stay exact, over the limit of {MAX_WEIGHT_BITS:,}")


def integer_dtype(length: int) -> type:
    """The dtype for integers whose sums have up to `length` bits: int64, or else Python's own."""
    return np.int64 if length <= INT64_BITS else object


def narrowest(weights: np.ndarray) -> np.ndarray:
    """Integer weights as int64 if no sum along their last axis can overflow, and as they are otherwise."""
    reach = int(np.abs(weights).sum(axis=-1).max())
    return weights.astype(np.int64, copy=False) if reach.bit_length() <= INT64_BITS else weights


def row_divisors(weights: np.ndarray) -> np.ndarray:
    """The greatest common divisor of each unit's weights, as Python integers; 1 where they are all 0."""
    return np.array([math.gcd(*row) or 1 for row in weights.tolist()], object)


def whole_bias(bias: np.ndarray, *, strict: bool) -> np.ndarray:
    """Integers b such that, for every whole sum s, s + b >= 0 exactly when s + bias >= 0, or > 0 if `strict`."""
    if strict:
        ceiling = -(-bias // 1)
        return ceiling - 1
    return bias // 1


def clamped_bias(bias: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Short biases for sums from `low` to `high`. One beyond that range decides its unit, however far beyond it is."""
    never_fires = -high - 1
    always_fires = -low
    return np.minimum(np.maximum(bias, never_fires), always_fires)


def integer_matrix(document: Json, key: str) -> np.ndarray:
    """The list of lists `document[key]`, as a matrix of Python integers."""
    rows = [items({key: row}, key, int) for row in items(document, key, list)]
    if len({len(row) for row in rows}) != 1 or not rows[0]:
        raise InputError(f"{key!r} must hold one list for each unit, all of one length and not empty")
    check_connections(len(rows) * len(rows[0]))
    return np.array(rows, object)


def _score_length(weights: np.ndarray, bias: np.ndarray) -> int:
    """Enough bits for the size of any unit's score."""
    return int(_reaches(weights, bias).max()).bit_length()


def _reaches(weights: np.ndarray, bias: np.ndarray) -> np.ndarray:
    return np.abs(weights).sum(axis=1) + np.abs(bias)


def longest(values: Iterable[Fraction | int]) -> int:
    """The most bits above or below the line in any of these fractions or integers."""
    return max((abs(value.numerator) | value.denominator).bit_length() for value in values)
