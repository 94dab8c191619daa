"""Integer weights that many units share. A dense layer is the case of one patch."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from shapcircuits.aliases import Json
from shapcircuits.errors import InputError
from shapcircuits.network.layer import check_length, check_units, integer_matrix, narrowest
from shapcircuits.network.packing import pack, unpack
from shapcircuits.network.palette import grouped_rows
from shapcircuits.runtime.documents import field

_FLOAT_RANGE_BITS = 1000  # A float64 overflows at 2**1024.


@dataclass(frozen=True, eq=False)
class Kernel:
    """Cell `p * channels + c` is the sum over i of `filters[variants[p], c, i] * input[patches[p, i]]`.

    A convolution has a few variants of its filters, since at an edge the weights that meet the padding are 0.
    """

    patches: np.ndarray
    variants: np.ndarray
    filters: np.ndarray

    @classmethod
    def of_units(cls, sources: np.ndarray, weights: np.ndarray) -> Kernel:
        """One cell for each row of sources and of short weights."""
        groups = grouped_rows(weights)
        filters = weights[groups.examples, None, :].astype(np.int64)  # Each distinct row is a variant of one channel.
        return cls(patches=sources.astype(np.int32), variants=groups.group_of, filters=filters)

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

    def in_lowest_terms(self) -> tuple[Kernel, np.ndarray]:
        """The kernel with each filter divided by its greatest common divisor, and those divisors."""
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
    def from_dict(cls, document: Json, n_inputs: int) -> Kernel:
        filters = narrowest(integer_matrix(document, "filters"))
        channels = field(document, "channels", int)
        if channels < 1 or len(filters) % channels:
            raise InputError(f"{len(filters)} filters cannot make {channels} channels")
        filters = filters.reshape(-1, channels, filters.shape[1])
        patches = unpack(document, "patches", axes=2, below=n_inputs)
        variants = unpack(document, "variants", axes=1, below=len(filters))
        if patches.shape != (len(variants), filters.shape[2]):
            raise InputError("'patches', 'variants' and 'filters' differ in size")
        kernel = cls(patches=patches, variants=variants, filters=filters)
        check_units(kernel.n_cells)
        check_length(kernel.reach.bit_length())
        return kernel
