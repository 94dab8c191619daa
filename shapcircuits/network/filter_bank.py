"""Integer weights that many sums share, as those of a convolution do."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from shapcircuits.aliases import Json
from shapcircuits.errors import InputError
from shapcircuits.network.layer import check_length, check_units, integer_dtype, integer_matrix, narrowest
from shapcircuits.network.packing import pack, unpack
from shapcircuits.network.unit_values import UnitValues
from shapcircuits.runtime import documents

NO_INPUT = -1
_FLOAT_RANGE_BITS = 1000  # A float64 overflows at 2**1024.


@dataclass(frozen=True, eq=False)
class FilterBank:
    """Cell `p * channels + c` is the sum over i of `filters[variants[p], c, i] * input[patches[p, i]]`.

    A dense layer is the case of one patch, and each group of a grouped convolution has a variant of the filters. Where
    a patch meets the padding it has `NO_INPUT`, which adds nothing. The inputs are bits or numbers, or else the values
    that the bank `reads`.
    """

    patches: np.ndarray
    variants: np.ndarray
    filters: np.ndarray
    reads: UnitValues | None = None
    _floats: dict[np.dtype, np.ndarray] = field(default_factory=dict, init=False, repr=False)

    @property
    def channels(self) -> int:
        return self.filters.shape[1]

    @property
    def fan_in(self) -> int:
        return self.filters.shape[2]

    @property
    def bits_a_cell(self) -> int:
        """How many sources a cell has when it is written out."""
        return self.fan_in * (1 if self.reads is None else self.reads.most_steps)

    @property
    def n_cells(self) -> int:
        return len(self.patches) * self.channels

    @cached_property
    def reach(self) -> int:
        """A bound on the sum of the sizes of a cell's weights, when it is written out."""
        of_filters = int(np.abs(self.filters).sum(axis=2).max())
        return of_filters if self.reads is None else max(of_filters, 1) * self.reads.reach

    def inputs_of(self, cells: np.ndarray) -> np.ndarray:
        """The patches of these cells, of shape (cells, fan-in)."""
        return self.patches[cells // self.channels]

    def by_cell(self, by_filter: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """These cells' entries of an array whose first axes are (variants, channels)."""
        return by_filter[self.variants[cells // self.channels], cells % self.channels]

    def sources(self, cells: np.ndarray) -> np.ndarray:
        """The bits or numbers that these cells read, of shape (cells, `bits_a_cell`)."""
        inputs = np.maximum(self.inputs_of(cells), 0)  # The padding reads input 0, with a weight of 0.
        return inputs if self.reads is None else self.reads.bits_of(inputs)

    def weights(self, cells: np.ndarray) -> np.ndarray:
        """The weights on `sources(cells)`."""
        weights = self.by_cell(self.filters, cells)
        if self._has_padding:
            weights = weights * (self.inputs_of(cells) != NO_INPUT)
        if self.reads is None:
            return weights
        weights = weights.astype(integer_dtype(self.reach.bit_length()), copy=False)
        return self.reads.weights_on_bits(self.inputs_of(cells), weights)

    def ranges(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Bounds on these cells from below and from above, as Python's integers. They do not hold on numbers."""
        negative = self.by_cell(np.minimum(self.filters, 0).sum(axis=2), cells).astype(object)
        positive = self.by_cell(np.maximum(self.filters, 0).sum(axis=2), cells).astype(object)
        if self.reads is None:
            return negative, positive
        least = int(self.reads.tables.min())
        most = int(self.reads.tables.max())
        return negative * most + positive * least, negative * least + positive * most

    def in_lowest_terms(self) -> tuple[FilterBank, np.ndarray]:
        """The bank with each filter divided by its greatest common divisor, and those divisors."""
        common = np.abs(np.gcd.reduce(self.filters, axis=2))  # A lone weight may come back with its sign.
        divisors = np.maximum(common, 1)
        return replace(self, filters=narrowest(self.filters // divisors[..., None])), divisors

    def as_inputs(self, given: np.ndarray, dtype: type) -> np.ndarray:
        """Rows of inputs, from what the layer is given: bits, numbers, or the levels of the units that it `reads`."""
        if self.reads is None:
            return given.astype(dtype)
        if self._is_too_long:
            return np.full((len(given), len(self.reads)), np.nan)
        return self.reads.at(given, dtype)

    def sums(self, inputs: np.ndarray) -> np.ndarray:
        """Every cell for rows of float inputs, of shape (cells, rows) and in the inputs' precision."""
        return self._weigh(self._float_filters(inputs.dtype), inputs)

    def magnitudes(self, inputs: np.ndarray) -> np.ndarray:
        """`sums` with every term taken by its size. Rounding errors are in proportion to it."""
        return self._weigh(np.abs(self._float_filters(inputs.dtype)), np.abs(inputs))

    def _weigh(self, filters: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """One matrix product for each variant: (channels, fan-in) times (fan-in, its patches in every row)."""
        if self._is_matrix and self.fan_in == inputs.shape[1]:
            return filters[0] @ inputs.T
        rows = len(inputs)
        by_input = np.empty((inputs.shape[1] + 1, rows), inputs.dtype)
        by_input[:NO_INPUT] = inputs.T
        by_input[NO_INPUT] = 0
        sums = np.empty((len(self.patches), self.channels, rows), inputs.dtype)
        for variant, places in self._places:
            windows = by_input[self.patches[places].T].reshape(self.fan_in, -1)
            products = filters[variant] @ windows
            sums[places] = products.reshape(self.channels, len(places), rows).transpose(1, 0, 2)
        return sums.reshape(self.n_cells, rows)

    @cached_property
    def _is_matrix(self) -> bool:
        return len(self.filters) == 1 and np.array_equal(self.patches, [np.arange(self.fan_in)])

    @cached_property
    def _has_padding(self) -> bool:
        return bool(self.patches.min() == NO_INPUT)

    @cached_property
    def _places(self) -> list[tuple[int, np.ndarray]]:
        """Each variant in use, with its patches."""
        order = np.argsort(self.variants, kind="stable")
        variants, starts = np.unique(self.variants[order], return_index=True)
        return list(zip(variants.tolist(), np.split(order, starts[1:]), strict=True))

    @property
    def _is_too_long(self) -> bool:
        """Whether floats could overflow. Every sum is then NaN, and so is done exactly."""
        return self.reach.bit_length() > _FLOAT_RANGE_BITS

    def _float_filters(self, dtype: np.dtype) -> np.ndarray:
        if dtype not in self._floats:
            filters = np.full(self.filters.shape, np.nan) if self._is_too_long else self.filters
            self._floats[dtype] = filters.astype(dtype)
        return self._floats[dtype]

    def to_dict(self) -> dict[str, Json]:
        return {
            "channels": self.channels,
            "filters": self.filters.reshape(-1, self.fan_in).tolist(),
            "patches": pack(self.patches),
            "variants": pack(self.variants),
            "reads": None if self.reads is None else self.reads.to_dict(),
        }

    @classmethod
    def from_dict(cls, document: Json, n_inputs: int) -> FilterBank:
        filters = narrowest(integer_matrix(document, "filters"))
        channels = documents.field(document, "channels", int)
        if channels < 1 or len(filters) % channels:
            raise InputError(f"{len(filters)} filters cannot make {channels} channels")
        filters = filters.reshape(-1, channels, filters.shape[1])
        reads = None
        if documents.field(document, "reads", dict, None) is not None:
            reads = UnitValues.from_dict(document["reads"], n_inputs)
            n_inputs = len(reads)
        patches = unpack(document, "patches", axes=2, within=range(NO_INPUT, n_inputs))
        variants = unpack(document, "variants", axes=1, within=range(len(filters)))
        if patches.shape != (len(variants), filters.shape[2]):
            raise InputError("'patches', 'variants' and 'filters' differ in size")
        bank = cls(patches=patches, variants=variants, filters=filters, reads=reads)
        check_units(bank.n_cells)
        check_length(bank.reach.bit_length())
        return bank
