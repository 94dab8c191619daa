"""A hidden layer that keeps its weights as a kernel: a convolution, a pooling, or a first layer on real numbers."""

from __future__ import annotations

import math
import sys
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

import numpy as np

from shapcircuits.aliases import Json
from shapcircuits.errors import InputError
from shapcircuits.features.numbers import refuse_levels
from shapcircuits.network.kernel import Kernel
from shapcircuits.network.layer import (
    FLOAT32_BITS,
    FLOAT64_BITS,
    MAX_CONNECTIONS,
    Layer,
    check_length,
    check_units,
    integer_dtype,
)
from shapcircuits.network.packing import pack, unpack
from shapcircuits.network.rationals import longest
from shapcircuits.runtime.documents import field, fraction, items

_BATCH_CELLS = 2**21
_MAX_MATRIX_CELLS = 2**28
_MAX_NUMERIC_MATRIX_CELLS = 2**24


@dataclass(frozen=True, eq=False)
class Tests:
    """Unit u, of kind k = `kinds[u]`, scores `signs[k]` times cell `cells[u]` of the kernel, plus `biases[k]`.

    On bits the biases are integers. If `numeric`, inputs are any floats and biases may be fractions. A unit fires
    when its score is >= 0, or > 0 if `strict`.
    """

    kernel: Kernel
    cells: np.ndarray
    kinds: np.ndarray
    signs: np.ndarray
    biases: np.ndarray
    numeric: bool = False
    strict: bool = False


class KernelLayer(Layer):
    """A `Layer` whose `sources`, `weights` and `bias` are made only when asked for. Firing and saving need none."""

    tests: Tests

    def __init__(self, n_inputs: int, tests: Tests) -> None:
        check_length(max(longest(tests.biases), tests.kernel.reach.bit_length()))
        # `Layer` is frozen, and its own __init__ would set the three arrays.
        vars(self).update(n_inputs=n_inputs, tests=tests, numeric=tests.numeric, strict=tests.strict)

    def __reduce__(self) -> tuple[type, tuple[int, Tests]]:
        """A pickle leaves out the arrays that have been made since."""
        return KernelLayer, (self.n_inputs, self.tests)

    def __repr__(self) -> str:
        return f"<KernelLayer of {len(self):,} units on {self.n_inputs:,} inputs>"

    def __len__(self) -> int:
        return len(self.tests.cells)

    @property
    def stored(self) -> int:
        kernel = self.tests.kernel
        return kernel.patches.size + kernel.filters.size + len(self)

    @cached_property
    def sources(self) -> np.ndarray:
        self._check_expansion()
        return self.tests.kernel.sources(self.tests.cells).astype(np.int32, copy=False)

    @cached_property
    def weights(self) -> np.ndarray:
        self._check_expansion()
        tests = self.tests
        weights: np.ndarray = tests.kernel.weights(tests.cells).astype(self._dtype, copy=False)
        weights *= tests.signs.astype(self._dtype)[tests.kinds, None]
        return weights

    @cached_property
    def bias(self) -> np.ndarray:
        dtype = object if self.numeric else self._dtype
        return self.tests.biases.astype(dtype)[self.tests.kinds]

    @cached_property
    def _largest_score(self) -> int:
        """On bits, a bound on every score's size. On numbers, only the weights count."""
        reach = self.tests.kernel.reach
        if self.numeric:
            return reach
        return reach + int(np.abs(self.tests.biases).max())

    @property
    def _dtype(self) -> type:
        return integer_dtype(self._largest_score.bit_length())

    def _check_expansion(self) -> None:
        count = len(self) * self.tests.kernel.fan_in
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
        is_convolution = len(self.tests.kernel.patches) > 1
        if self.numeric and is_convolution and cells > _MAX_NUMERIC_MATRIX_CELLS:
            refuse_levels()  # Only compilers and checkers want a convolution as a matrix, and they need levels next.
        if cells > _MAX_MATRIX_CELLS:
            raise InputError(f"as a matrix, a convolution has {cells:,} cells, over the limit of {_MAX_MATRIX_CELLS:,}")
        return super().dense()

    def fire(self, bits: np.ndarray) -> np.ndarray:
        """Which units fire, exactly, for rows of shape (rows, inputs): bits, or finite floats if `numeric`."""
        kernel = self.tests.kernel
        cells_a_row = max(kernel.patches.size, kernel.n_cells, len(self))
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
        tests = self.tests
        sums = tests.kernel.sums(inputs)[tests.cells]
        sums *= tests.signs.astype(inputs.dtype)[tests.kinds, None]
        least = self._least_firing_sums.astype(inputs.dtype)[tests.kinds, None]
        fired = sums >= least
        if self._sums_are_exact(inputs):
            return fired
        # Twice the usual bound on a dot product's error, which leaves room for the weights' and the cut's rounding.
        relative_error = (tests.kernel.fan_in + 2) * sys.float_info.epsilon
        errors = tests.kernel.magnitudes(inputs)[tests.cells] * relative_error
        is_sure = (np.abs(sums - least) > errors) | (errors == 0)
        for unit, row in np.argwhere(~is_sure):
            fired[unit, row] = self._fires_exactly(inputs[row], unit)
        return fired

    def _sums_are_exact(self, inputs: np.ndarray) -> bool:
        """Whether all inputs are multiples of one power of two, so large that no partial sum needs over 53 bits."""
        spare_bits = FLOAT64_BITS - self.tests.kernel.reach.bit_length()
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
        tests = self.tests
        cell = tests.cells[unit]
        kind = tests.kinds[unit]
        weights = tests.kernel.weights(cell).tolist()
        values = inputs[tests.kernel.sources(cell)].tolist()
        total = sum(weight * Fraction(value) for weight, value in zip(weights, values, strict=True) if value)
        score = int(tests.signs[kind]) * total + tests.biases[kind]
        return score > 0 if self.strict else score >= 0

    @cached_property
    def _least_firing_sums(self) -> np.ndarray:
        """For each kind of unit, the least float at which its signed sum makes it fire."""
        return np.array([least_float(-bias, self.strict) for bias in self.tests.biases])

    def to_dict(self) -> dict[str, Json]:
        tests = self.tests
        return {
            "kernel": tests.kernel.to_dict(),
            "cells": pack(tests.cells),
            "kinds": pack(tests.kinds),
            "signs": tests.signs.tolist(),
            "biases": list(map(str, tests.biases)),
            "numeric": tests.numeric,
            "strict": tests.strict,
        }

    @classmethod
    def from_dict(cls, document: Json, n_inputs: int) -> KernelLayer:
        kernel = Kernel.from_dict(field(document, "kernel", dict), n_inputs)
        signs = items(document, "signs", int)
        biases = [fraction(text) for text in items(document, "biases", str)]
        if len(signs) != len(biases) or not set(signs) <= {-1, 0, 1}:
            raise InputError("each kind of unit needs one bias, and one sign of -1, 0 or 1")
        tests = Tests(
            kernel=kernel,
            cells=unpack(document, "cells", axes=1, below=kernel.n_cells),
            kinds=unpack(document, "kinds", axes=1, below=len(signs)),
            signs=np.array(signs, np.int64),
            biases=np.array(biases, object),
            numeric=field(document, "numeric", bool),
            strict=field(document, "strict", bool),
        )
        check_units(len(tests.cells))
        if len(tests.cells) != len(tests.kinds):
            raise InputError("'cells' and 'kinds' differ in size")
        if tests.numeric:
            return cls(n_inputs, tests)
        if tests.strict or any(bias.denominator != 1 for bias in biases):
            raise InputError("a layer on bits has whole biases, and is not strict")
        whole_biases = np.array([int(bias) for bias in biases], object)
        return cls(n_inputs, replace(tests, biases=whole_biases))


def least_float(bound: Fraction | int, strict: bool) -> float:
    """The least float64 that is >= the bound, or > it if `strict`; infinity if there is none."""
    largest = sys.float_info.max
    nearest = float(min(max(bound, -largest), largest))
    passes = nearest > bound if strict else nearest >= bound
    return nearest if passes else math.nextafter(nearest, math.inf)
