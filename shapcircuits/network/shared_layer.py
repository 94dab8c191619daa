"""A hidden layer whose units share their weights: a convolution, a pooling, or a first layer on real numbers."""

from __future__ import annotations

import base64
import math
import sys
import zlib
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

import numpy as np

from shapcircuits.aliases import Json
from shapcircuits.errors import InputError
from shapcircuits.features.numbers import refuse_levels
from shapcircuits.network.layer import (
    FLOAT32_BITS,
    FLOAT64_BITS,
    MAX_CONNECTIONS,
    Layer,
    check_connections,
    check_length,
    check_units,
    integer_dtype,
    integer_matrix,
    longest,
    narrowest,
)
from shapcircuits.runtime.documents import field, fraction, items

_FLOAT_RANGE_BITS = 1000  # A float64 overflows at 2**1024.
_BATCH_CELLS = 2**21
_MAX_MATRIX_CELLS = 2**28
_MAX_NUMERIC_MATRIX_CELLS = 2**24
_STORED = np.dtype("<i4")


@dataclass(frozen=True, eq=False)
class FilterBank:
    """Integer weights that many units share. A dense layer is the case of one patch.

    Cell `p * channels + c` is the sum over i of `filters[variants[p], c, i] * input[patches[p, i]]`.

    A convolution has a few variants of its filters, since at an edge the weights that meet the padding are 0.
    """

    patches: np.ndarray
    variants: np.ndarray
    filters: np.ndarray

    @property
    def channels(self) -> int:
        return self.filters.shape[1]

    @property
    def fan_in(self) -> int:
        return self.filters.shape[2]

    @property
    def n_cells(self) -> int:
        return len(self.patches) * self.channels

    @cached_property
    def reach(self) -> int:
        """The largest sum of the sizes of a filter's weights."""
        return int(np.abs(self.filters).sum(axis=2).max())

    def sources(self, cells: np.ndarray) -> np.ndarray:
        """The inputs of these cells, of shape (cells, fan-in)."""
        return self.patches[cells // self.channels]

    def weights(self, cells: np.ndarray) -> np.ndarray:
        """The weights of these cells, of shape (cells, fan-in)."""
        return self.by_cell(self.filters, cells)

    def by_cell(self, by_filter: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """These cells' entries of an array whose first axes are (variants, channels)."""
        return by_filter[self.variants[cells // self.channels], cells % self.channels]

    def in_lowest_terms(self) -> tuple[FilterBank, np.ndarray]:
        """The bank with each filter divided by its greatest common divisor, and those divisors."""
        common = np.abs(np.gcd.reduce(self.filters, axis=2))  # A lone weight may come back with its sign.
        divisors = np.maximum(common, 1)
        return replace(self, filters=narrowest(self.filters // divisors[..., None])), divisors

    def sums(self, inputs: np.ndarray) -> np.ndarray:
        """Every cell for rows of float inputs, of shape (cells, rows) and in the inputs' precision."""
        return self._weigh(self._floats, inputs)

    def magnitudes(self, inputs: np.ndarray) -> np.ndarray:
        """`sums` with every term taken by its size. Rounding errors are in proportion to it."""
        return self._weigh(np.abs(self._floats), np.abs(inputs))

    def _weigh(self, filters: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """One matrix product for each variant: (channels, fan-in) times (fan-in, its patches in every row)."""
        rows = len(inputs)
        by_input = np.ascontiguousarray(inputs.T)
        sums = np.empty((len(self.patches), self.channels, rows), inputs.dtype)
        for variant, places in self._places:
            windows = by_input[self.patches[places].T].reshape(self.fan_in, -1)
            products = filters[variant].astype(inputs.dtype) @ windows
            sums[places] = products.reshape(self.channels, len(places), rows).transpose(1, 0, 2)
        return sums.reshape(self.n_cells, rows)

    @cached_property
    def _places(self) -> list[tuple[int, np.ndarray]]:
        """Each variant in use, with its patches."""
        order = np.argsort(self.variants, kind="stable")
        variants, starts = np.unique(self.variants[order], return_index=True)
        return list(zip(variants.tolist(), np.split(order, starts[1:]), strict=True))

    @cached_property
    def _floats(self) -> np.ndarray:
        """The filters as float64."""
        if self.reach.bit_length() > _FLOAT_RANGE_BITS:
            return np.full(self.filters.shape, np.nan)  # No sum can be trusted, so each is done exactly.
        return self.filters.astype(np.float64)

    def to_dict(self) -> dict[str, Json]:
        return {
            "channels": self.channels,
            "filters": self.filters.reshape(-1, self.fan_in).tolist(),
            "patches": pack(self.patches),
            "variants": pack(self.variants),
        }

    @classmethod
    def from_dict(cls, document: Json, n_inputs: int) -> FilterBank:
        filters = narrowest(integer_matrix(document, "filters"))
        channels = field(document, "channels", int)
        if channels < 1 or len(filters) % channels:
            raise InputError(f"{len(filters)} filters cannot make {channels} channels")
        filters = filters.reshape(-1, channels, filters.shape[1])
        patches = unpack(document, "patches", axes=2, below=n_inputs)
        variants = unpack(document, "variants", axes=1, below=len(filters))
        if patches.shape != (len(variants), filters.shape[2]):
            raise InputError("'patches', 'variants' and 'filters' differ in size")
        bank = cls(patches=patches, variants=variants, filters=filters)
        check_units(bank.n_cells)
        check_length(bank.reach.bit_length())
        return bank


@dataclass(frozen=True, eq=False)
class SharedUnits:
    """Unit u, of kind k = `kinds[u]`, scores `signs[k]` times cell `cells[u]` of the bank, plus `biases[k]`.

    On bits the biases are integers. If `numeric`, inputs are any floats and biases may be fractions. A unit fires
    when its score is >= 0, or > 0 if `strict`.
    """

    bank: FilterBank
    cells: np.ndarray
    kinds: np.ndarray
    signs: np.ndarray
    biases: np.ndarray
    numeric: bool = False
    strict: bool = False


class SharedLayer(Layer):
    """A `Layer` whose `sources`, `weights` and `bias` are made only when asked for. Firing and saving need none."""

    units: SharedUnits

    def __init__(self, n_inputs: int, units: SharedUnits) -> None:
        check_length(max(longest(units.biases), units.bank.reach.bit_length()))
        # `Layer` is frozen, and its own __init__ would set the three arrays.
        vars(self).update(n_inputs=n_inputs, units=units, numeric=units.numeric, strict=units.strict)

    def __reduce__(self) -> tuple[type, tuple[int, SharedUnits]]:
        """A pickle leaves out the arrays that have been made since."""
        return SharedLayer, (self.n_inputs, self.units)

    def __repr__(self) -> str:
        return f"<SharedLayer of {len(self):,} units on {self.n_inputs:,} inputs>"

    def __len__(self) -> int:
        return len(self.units.cells)

    @property
    def stored(self) -> int:
        bank = self.units.bank
        return bank.patches.size + bank.filters.size + len(self)

    @cached_property
    def sources(self) -> np.ndarray:
        self._check_expansion()
        return self.units.bank.sources(self.units.cells).astype(np.int32, copy=False)

    @cached_property
    def weights(self) -> np.ndarray:
        self._check_expansion()
        units = self.units
        weights: np.ndarray = units.bank.weights(units.cells).astype(self._dtype, copy=False)
        weights *= units.signs.astype(self._dtype)[units.kinds, None]
        return weights

    @cached_property
    def bias(self) -> np.ndarray:
        dtype = object if self.numeric else self._dtype
        return self.units.biases.astype(dtype)[self.units.kinds]

    @cached_property
    def _largest_score(self) -> int:
        """On bits, a bound on every score's size. On numbers, only the weights count."""
        reach = self.units.bank.reach
        if self.numeric:
            return reach
        return reach + int(np.abs(self.units.biases).max())

    @property
    def _dtype(self) -> type:
        return integer_dtype(self._largest_score.bit_length())

    def _check_expansion(self) -> None:
        count = len(self) * self.units.bank.fan_in
        if count > MAX_CONNECTIONS:
            raise InputError(
                f"written out unit by unit, a convolution of this network has {count:,} connections, over the limit "
                f"of {MAX_CONNECTIONS:,}. The network predicts and saves; to explain it, use fewer filters or pixels"
            )

    def expanded(self) -> Layer:
        """The same units on bits, each with its own weights."""
        return Layer.of(self.n_inputs, self.sources, self.weights, self.bias)

    def dense(self) -> np.ndarray:
        cells = self.n_inputs * len(self)
        is_convolution = len(self.units.bank.patches) > 1
        if self.numeric and is_convolution and cells > _MAX_NUMERIC_MATRIX_CELLS:
            refuse_levels()  # Only compilers and checkers want a convolution as a matrix, and they need levels next.
        if cells > _MAX_MATRIX_CELLS:
            raise InputError(f"as a matrix, a convolution has {cells:,} cells, over the limit of {_MAX_MATRIX_CELLS:,}")
        return super().dense()

    def fire(self, bits: np.ndarray) -> np.ndarray:
        """Which units fire, exactly, for rows of shape (rows, inputs): bits, or finite floats if `numeric`."""
        bank = self.units.bank
        cells_a_row = max(bank.patches.size, bank.n_cells, len(self))
        size = max(_BATCH_CELLS // cells_a_row, 1)
        is_short = not self.numeric and self._largest_score.bit_length() <= FLOAT32_BITS
        dtype = np.float32 if is_short else np.float64
        fired = np.empty((len(self), len(bits)), bool)
        for start in range(0, len(bits), size):
            batch = slice(start, start + size)
            with np.errstate(all="ignore"):  # A sum that overflows is in doubt, and is then done exactly.
                fired[:, batch] = self._fire_batch(bits[batch].astype(dtype))
        return fired.T

    def _fire_batch(self, inputs: np.ndarray) -> np.ndarray:
        """Booleans of shape (units, rows). Floats decide, except where a sum is within its rounding of the cut."""
        units = self.units
        sums = units.bank.sums(inputs)[units.cells]
        sums *= units.signs.astype(inputs.dtype)[units.kinds, None]
        least = self._least_firing_sums.astype(inputs.dtype)[units.kinds, None]
        fired = sums >= least
        if self._sums_are_exact(inputs):
            return fired
        # Twice the usual bound on a dot product's error, which leaves room for the weights' and the cut's rounding.
        relative_error = (units.bank.fan_in + 2) * sys.float_info.epsilon
        errors = units.bank.magnitudes(inputs)[units.cells] * relative_error
        is_sure = (np.abs(sums - least) > errors) | (errors == 0)
        for unit, row in np.argwhere(~is_sure):
            fired[unit, row] = self._fires_exactly(inputs[row], unit)
        return fired

    def _sums_are_exact(self, inputs: np.ndarray) -> bool:
        """Whether all inputs are multiples of one power of two, so large that no partial sum needs over 53 bits."""
        spare_bits = FLOAT64_BITS - self.units.bank.reach.bit_length()
        if spare_bits < 0:
            return False
        if not self.numeric:
            return True
        _, top_exponent = math.frexp(np.abs(inputs).max())
        exponent = top_exponent - spare_bits
        if exponent + FLOAT64_BITS >= sys.float_info.max_exp:  # A sum could overflow.
            return False
        multiples = np.rint(np.ldexp(inputs, -exponent))
        return np.array_equal(np.ldexp(multiples, exponent), inputs)

    def _fires_exactly(self, inputs: np.ndarray, unit: int) -> bool:
        units = self.units
        cell = units.cells[unit]
        kind = units.kinds[unit]
        weights = units.bank.weights(cell).tolist()
        values = inputs[units.bank.sources(cell)].tolist()
        total = sum(weight * Fraction(value) for weight, value in zip(weights, values, strict=True) if value)
        score = int(units.signs[kind]) * total + units.biases[kind]
        return score > 0 if self.strict else score >= 0

    @cached_property
    def _least_firing_sums(self) -> np.ndarray:
        """For each kind of unit, the least float at which its signed sum makes it fire."""
        return np.array([least_float(-bias, self.strict) for bias in self.units.biases])

    def to_dict(self) -> dict[str, Json]:
        units = self.units
        return {
            "kernel": units.bank.to_dict(),  # The file format's name for the bank.
            "cells": pack(units.cells),
            "kinds": pack(units.kinds),
            "signs": units.signs.tolist(),
            "biases": list(map(str, units.biases)),
            "numeric": units.numeric,
            "strict": units.strict,
        }

    @classmethod
    def from_dict(cls, document: Json, n_inputs: int) -> SharedLayer:
        bank = FilterBank.from_dict(field(document, "kernel", dict), n_inputs)
        signs = items(document, "signs", int)
        biases = [fraction(text) for text in items(document, "biases", str)]
        if len(signs) != len(biases) or not set(signs) <= {-1, 0, 1}:
            raise InputError("each kind of unit needs one bias, and one sign of -1, 0 or 1")
        units = SharedUnits(
            bank=bank,
            cells=unpack(document, "cells", axes=1, below=bank.n_cells),
            kinds=unpack(document, "kinds", axes=1, below=len(signs)),
            signs=np.array(signs, np.int64),
            biases=np.array(biases, object),
            numeric=field(document, "numeric", bool),
            strict=field(document, "strict", bool),
        )
        check_units(len(units.cells))
        if len(units.cells) != len(units.kinds):
            raise InputError("'cells' and 'kinds' differ in size")
        if units.numeric:
            return cls(n_inputs, units)
        if units.strict or any(bias.denominator != 1 for bias in biases):
            raise InputError("a layer on bits has whole biases, and is not strict")
        whole_biases = np.array([int(bias) for bias in biases], object)
        return cls(n_inputs, replace(units, biases=whole_biases))


def least_float(bound: Fraction | int, strict: bool) -> float:
    """The least float64 that is >= the bound, or > it if `strict`; infinity if there is none."""
    largest = sys.float_info.max
    nearest = float(min(max(bound, -largest), largest))
    passes = nearest > bound if strict else nearest >= bound
    return nearest if passes else math.nextafter(nearest, math.inf)


def pack(indices: np.ndarray) -> dict[str, Json]:
    """The shape, and each row's difference from the row before: little-endian int32, deflated, in base64.

    The text is short, since a convolution's windows advance in steps that repeat.
    """
    steps = np.diff(indices, axis=0, prepend=0).astype(_STORED)
    deflated = zlib.compress(steps.tobytes())
    return {"shape": list(indices.shape), "steps": base64.b64encode(deflated).decode()}


def unpack(document: Json, key: str, *, axes: int, below: int) -> np.ndarray:
    """The array that `pack` wrote under `key`, checked to have that many axes, and indices from 0 up to `below`."""
    entry = field(document, key, dict)
    shape = items(entry, "shape", int)
    if len(shape) != axes or min(shape) < 1:
        raise InputError(f"{key!r} must have {axes} axes, none of them empty")
    count = math.prod(shape)
    check_connections(count)
    text = field(entry, "steps", str)
    inflater = zlib.decompressobj()
    try:
        deflated = base64.b64decode(text, validate=True)
        # One byte too many is enough to tell a long stream, and no more than that is ever inflated.
        content = inflater.decompress(deflated, count * _STORED.itemsize + 1)
        steps = np.frombuffer(content, _STORED).reshape(shape)
    except (ValueError, zlib.error) as error:
        raise InputError(f"{key!r} is damaged") from error
    if not inflater.eof:
        raise InputError(f"{key!r} is cut short")
    indices = np.cumsum(steps, axis=0, dtype=np.int32)
    if indices.min() < 0 or indices.max() >= below:
        raise InputError(f"{key!r} holds an index outside 0 to {below - 1}")
    return indices
