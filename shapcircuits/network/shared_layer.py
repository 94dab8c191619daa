"""A hidden layer whose units share weights or sums: a convolution, a pooling, few-bit units, or units on numbers."""

from __future__ import annotations

import math
import sys
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from itertools import pairwise

import numpy as np

from shapcircuits.aliases import Json
from shapcircuits.errors import InputError
from shapcircuits.features.numbers import refuse_levels
from shapcircuits.network.filter_bank import NO_INPUT, FilterBank
from shapcircuits.network.layer import (
    FLOAT32_BITS,
    FLOAT64_BITS,
    MAX_CONNECTIONS,
    Layer,
    check_connections,
    check_length,
    check_units,
    integer_dtype,
    longest,
)
from shapcircuits.network.packing import pack, unpack
from shapcircuits.network.unit_values import MAX_STEPS
from shapcircuits.runtime.documents import field, fraction, items

_BATCH_CELLS = 2**21
_MAX_MATRIX_CELLS = 2**28
_MAX_NUMERIC_MATRIX_CELLS = 2**24


@dataclass(frozen=True, eq=False)
class SharedUnits:
    """Unit u, of kind k = `kinds[u]`, sums `signs[k]` times cell `cells[u]` of the bank. It has `steps[k]` steps.

    `biases` has one entry for each step, kind after kind, and those of a kind fall. A step is passed when the sum plus
    its bias is >= 0, or > 0 if `strict`. On bits the biases are integers. If `numeric`, inputs are any floats, and
    biases may be fractions.
    """

    bank: FilterBank
    cells: np.ndarray
    kinds: np.ndarray
    signs: np.ndarray
    steps: np.ndarray
    biases: np.ndarray
    numeric: bool = False
    strict: bool = False

    @cached_property
    def starts(self) -> np.ndarray:
        """For each kind, the place of its first bias; and then their number."""
        return np.append(0, np.cumsum(self.steps))


class SharedLayer(Layer):
    """A `Layer` with a threshold unit for each step of its `units`.

    Their `sources`, `weights` and `bias` are made only when asked for. Firing and saving need none.
    """

    units: SharedUnits

    def __init__(self, n_inputs: int, units: SharedUnits) -> None:
        check_length(max(longest(units.biases), units.bank.reach.bit_length()))
        # `Layer` is frozen, and its own __init__ would set the three arrays.
        vars(self).update(n_inputs=n_inputs, units=units, numeric=units.numeric, strict=units.strict)
        if len(self) > MAX_CONNECTIONS:
            raise InputError(f"its units have more than the limit of {MAX_CONNECTIONS:,} steps; use fewer bits")

    def __reduce__(self) -> tuple[type, tuple[int, SharedUnits]]:
        """A pickle leaves out the arrays that have been made since."""
        return SharedLayer, (self.n_inputs, self.units)

    def __repr__(self) -> str:
        return f"<SharedLayer of {self.n_units:,} units on {self.n_inputs:,} inputs>"

    def __len__(self) -> int:
        return self._n_steps

    @cached_property
    def _n_steps(self) -> int:
        return int(self.units.steps[self.units.kinds].sum())

    @cached_property
    def steps(self) -> np.ndarray | None:
        return self.units.steps[self.units.kinds] if len(self) > len(self.units.kinds) else None

    @property
    def steps_read(self) -> np.ndarray | None:
        reads = self.units.bank.reads
        return None if reads is None else reads.steps

    @property
    def stored(self) -> int:
        bank = self.units.bank
        n_values = 0 if bank.reads is None else len(bank.reads)
        return bank.patches.size + bank.filters.size + n_values + self.n_units + len(self.units.biases)

    @property
    def n_connections(self) -> int:
        return len(self) * self.units.bank.bits_a_cell

    @cached_property
    def sources(self) -> np.ndarray:
        self._check_expansion()
        return self._for_each_step(self.units.bank.sources(self.units.cells).astype(np.int32, copy=False))

    @cached_property
    def weights(self) -> np.ndarray:
        self._check_expansion()
        units = self.units
        weights: np.ndarray = units.bank.weights(units.cells).astype(self._dtype, copy=False)
        weights *= units.signs.astype(self._dtype)[units.kinds, None]
        return self._for_each_step(weights)

    @cached_property
    def bias(self) -> np.ndarray:
        dtype = object if self.numeric else self._dtype
        first_biases = self._for_each_step(self.units.starts[self.units.kinds])
        return self.units.biases.astype(dtype)[first_biases + self._step_numbers]

    def _for_each_step(self, by_unit: np.ndarray) -> np.ndarray:
        return by_unit if self.steps is None else np.repeat(by_unit, self.steps, axis=0)

    @cached_property
    def _step_numbers(self) -> np.ndarray:
        """For each threshold unit, how many steps of its own unit come before it."""
        steps = self.units.steps[self.units.kinds]
        return (np.arange(len(self)) - self._for_each_step(np.cumsum(steps) - steps)).astype(np.uint8)

    @cached_property
    def largest_score(self) -> int:
        """On bits, a bound on every score's size. On numbers, only the weights count."""
        reach = self.units.bank.reach
        if self.numeric:
            return reach
        return reach + int(np.abs(self.units.biases).max())

    @property
    def _dtype(self) -> type:
        return integer_dtype(self.largest_score.bit_length())

    def _check_expansion(self) -> None:
        if self.n_connections > MAX_CONNECTIONS:
            raise InputError(
                f"written out unit by unit, a layer of this network has {self.n_connections:,} connections, over the "
                f"limit of {MAX_CONNECTIONS:,}. The network predicts and saves, and can be explained against a "
                "background (--background), by patches (--patches) or by an estimate (--estimate)"
            )

    def expanded(self) -> Layer:
        """The same threshold units on bits, each with its own weights."""
        return Layer.of(self.n_inputs, self.sources, self.weights, self.bias)

    def dense(self) -> np.ndarray:
        cells = self.n_inputs * len(self)
        is_convolution = len(self.units.bank.patches) > 1
        if self.numeric and is_convolution and cells > _MAX_NUMERIC_MATRIX_CELLS:
            refuse_levels()  # Only compilers and checkers want a convolution as a matrix, and they need levels next.
        if cells > _MAX_MATRIX_CELLS:
            raise InputError(f"as a matrix, a layer has {cells:,} cells, over the limit of {_MAX_MATRIX_CELLS:,}")
        return super().dense()

    def fire(self, bits: np.ndarray) -> np.ndarray:
        """Which steps are passed, exactly, for rows of shape (rows, inputs): bits, or finite floats if `numeric`."""
        reads = self.units.bank.reads
        given = bits if reads is None else reads.levels_of(bits)
        return self._as_bits(self.levels(given))

    def passed_on(self, levels: np.ndarray, following: Layer) -> np.ndarray:
        return self._as_bits(levels) if following.steps_read is None else levels

    def _as_bits(self, levels: np.ndarray) -> np.ndarray:
        if self.steps is None:
            return levels.view(bool)
        return (self._for_each_step(levels.T) > self._step_numbers[:, None]).T

    @property
    def precision(self) -> type[np.floating]:
        """The shortest floats that hold every sum exactly, or else the longest."""
        is_short = not self.numeric and self.largest_score.bit_length() <= FLOAT32_BITS
        return np.float32 if is_short else np.float64

    def levels(self, given: np.ndarray) -> np.ndarray:
        bank = self.units.bank
        size = max(_BATCH_CELLS // max(bank.patches.size, bank.n_cells, self.n_units), 1)
        levels = np.empty((self.n_units, len(given)), np.uint8)
        for start in range(0, len(given), size):
            batch = slice(start, start + size)
            levels[:, batch] = self._batch_levels(given[batch])
        return levels.T

    def _batch_levels(self, given: np.ndarray) -> np.ndarray:
        """Shape (units, rows). Floats decide, except where a sum is within its rounding of a step."""
        bank = self.units.bank
        inputs = bank.as_inputs(given, self.precision)
        with np.errstate(all="ignore"):  # A sum that overflows is in doubt, and is then done exactly.
            sums = bank.sums(inputs)
            errors = self.rounding_errors(inputs)
            if errors is None:
                return self.levels_at(sums)
            levels, is_sure = self.levels_near(sums, errors)
        for unit, row in np.argwhere(~is_sure):
            levels[unit, row] = self._exact_level(given[row], unit)
        return levels

    def levels_at(self, sums: np.ndarray) -> np.ndarray:
        """The units' levels for these sums of the bank, both with a column for each row. It may change the sums."""
        units = self.units
        if not self._has_cells_in_order:
            sums = sums[units.cells]
        sums *= units.signs.astype(sums.dtype)[units.kinds, None]
        first, *later = self.least_sums.astype(sums.dtype)
        levels = (sums >= first[units.kinds, None]).view(np.uint8)
        for least in later:
            levels += (sums >= least[units.kinds, None]).view(np.uint8)
        return levels

    def levels_near(self, sums: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`levels_at` for sums that may be off by so much, and whether each level is the same at either end."""
        largest = sums + errors
        is_finite = np.isfinite(largest)[self.units.cells]
        levels = self.levels_at(sums - errors)
        return levels, is_finite & (levels == self.levels_at(largest))

    def rounding_errors(self, inputs: np.ndarray) -> np.ndarray | None:
        """How far the bank's sums of these inputs may be off, in whatever order they are added; None if exact."""
        if self._sums_are_exact(inputs):
            return None
        # Twice the usual bound on a dot product's error, which leaves room for the rounding of weights and values.
        bank = self.units.bank
        return bank.magnitudes(inputs) * ((bank.fan_in + 3) * sys.float_info.epsilon)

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

    def _exact_level(self, given: np.ndarray, unit: int) -> int:
        units = self.units
        cell = units.cells[unit]
        kind = units.kinds[unit]
        patch = units.bank.inputs_of(cell)
        is_read = patch != NO_INPUT
        inputs = patch[is_read]
        reads = units.bank.reads
        values = given[inputs] if reads is None else reads.tables[reads.kinds[inputs], given[reads.units[inputs]]]
        weights = units.bank.by_cell(units.bank.filters, cell)[is_read]
        terms = zip(weights.tolist(), values.tolist(), strict=True)
        total = int(units.signs[kind]) * sum(weight * Fraction(value) for weight, value in terms if value)
        scores = [total + bias for bias in units.biases[units.starts[kind] : units.starts[kind + 1]]]
        return sum(score > 0 if self.strict else score >= 0 for score in scores)

    @cached_property
    def _has_cells_in_order(self) -> bool:
        return np.array_equal(self.units.cells, np.arange(self.units.bank.n_cells))

    @cached_property
    def least_sums(self) -> np.ndarray:
        """For each step and kind of unit, the least float at which its signed sum passes. Infinite past its last."""
        steps = self.units.steps
        least = np.full((len(steps), steps.max()), np.inf)
        has_step = np.arange(steps.max()) < steps[:, None]
        least[has_step] = [least_float(-bias, self.strict) for bias in self.units.biases]
        return np.ascontiguousarray(least.T)

    def to_dict(self) -> dict[str, Json]:
        units = self.units
        return {
            "kernel": units.bank.to_dict(),  # The file format's name for the bank.
            "cells": pack(units.cells),
            "kinds": pack(units.kinds),
            "signs": units.signs.tolist(),
            "steps": units.steps.tolist(),
            "biases": list(map(str, units.biases)),
            "numeric": units.numeric,
            "strict": units.strict,
        }

    @classmethod
    def from_dict(cls, document: Json, n_inputs: int) -> SharedLayer:
        bank = FilterBank.from_dict(field(document, "kernel", dict), n_inputs)
        signs = items(document, "signs", int)
        steps = items(document, "steps", int) if "steps" in document else [1] * len(signs)  # Version 2 has none.
        biases = [fraction(text) for text in items(document, "biases", str)]
        if len(signs) != len(steps) or not set(signs) <= {-1, 0, 1}:
            raise InputError("each kind of unit needs a number of steps, and one sign of -1, 0 or 1")
        if sum(steps) != len(biases) or not all(1 <= count <= MAX_STEPS for count in steps):
            raise InputError(f"each kind of unit needs from 1 to {MAX_STEPS} steps, and one bias for each")
        units = SharedUnits(
            bank=bank,
            cells=unpack(document, "cells", axes=1, within=range(bank.n_cells)),
            kinds=unpack(document, "kinds", axes=1, within=range(len(signs))),
            signs=np.array(signs, np.int64),
            steps=np.array(steps, np.int64),
            biases=np.array(biases, object),
            numeric=field(document, "numeric", bool),
            strict=field(document, "strict", bool),
        )
        check_units(len(units.cells))
        check_connections(len(steps) * max(steps))
        if len(units.cells) != len(units.kinds):
            raise InputError("'cells' and 'kinds' differ in size")
        by_kind = (biases[start:stop] for start, stop in pairwise(units.starts.tolist()))
        if any(own != sorted(own, reverse=True) for own in by_kind):
            raise InputError("the biases of a unit's steps must fall")
        if units.numeric:
            if bank.reads is not None:
                raise InputError("a layer on numbers reads no units")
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
