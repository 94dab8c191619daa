"""A network as prime, irredundant clauses over its inputs alone (León 2023, section 1.2)."""

from __future__ import annotations

from typing import Any

import numpy as np
from gmpy2 import mpz

from shapcircuits.circuit.algebra import Algebra, Coding
from shapcircuits.circuit.gates import pack
from shapcircuits.compilers import ordering
from shapcircuits.compilers.composition import NetworkSource
from shapcircuits.compilers.problem import Problem
from shapcircuits.errors import BudgetError
from shapcircuits.runtime.budget import Meter
from shapcircuits.runtime.child import run_here

MAX_CNF_BITS = 26
# A cover is a tree: no cube, the empty cube, or (bit, cubes with it off, cubes with it on, cubes without it).
_Cover = Any
_NO_CUBE, _EMPTY_CUBE = None, ()


def class_formulas(problem: Problem, labels: list[int], meter: Meter) -> list[list[list[int]]]:
    """For each label, the clauses of "in the region and of that class", over the bits of the features' coding."""
    coding, region = Coding(tuple(problem.sizes.tolist())), problem.region
    order = ordering.by_weight(problem)
    bits = coding.bits_of(order)
    if len(bits) > MAX_CNF_BITS:
        raise BudgetError(
            f"a CNF without auxiliary variables is limited to {MAX_CNF_BITS} input bits, and this network uses "
            f"{len(bits)}. Take the route 'obdd' or a Subcube, or export with auxiliary variables"
        )
    tables = _truth_tables(problem, coding, order, meter)
    held = [clause for variable in region.held for clause in _held_clauses(coding, variable, region.centre[variable])]
    everything = (1 << (1 << len(bits))) - 1
    formulas = []
    for label in labels:
        clauses = _clauses(_Coverer(bits, meter).cover(int(tables[label]) ^ everything), meter)
        formulas.append(clauses if clauses == [[]] else held + clauses)
    return formulas


def _truth_tables(problem: Problem, coding: Coding, order: list[int], meter: Meter) -> list[Any]:
    """Each class's truth table as an integer. The first bit of the order is the highest bit of a row's number."""
    bits = coding.bits_of(order)
    rows = 1 << len(bits)
    meter.reserve(rows * (len(bits) / 8 + 3))
    columns = {
        bit: mpz(pack(np.tile(np.repeat([False, True], rows >> rank + 1), 1 << rank))) for rank, bit in enumerate(bits)
    }
    true = mpz((1 << rows) - 1)
    # Held features have no column. They read as the centre's level here, and get clauses of their own.
    for variable in problem.region.held:
        for shift, bit in enumerate(reversed(coding.bits(variable))):
            columns[bit] = true if problem.region.centre[variable] >> shift & 1 else mpz(0)
    everything = ordering.completed(order, len(coding.sizes))
    algebra = Algebra(coding, everything, mpz(0), true, columns.__getitem__, lambda f, g, h: h ^ (f & (g ^ h)))
    return run_here(NetworkSource(problem).class_functions, (algebra,), meter, "Encoding as CNF")


def _held_clauses(coding: Coding, variable: int, level: int) -> list[list[int]]:
    """Clauses for "the variable has this level". The last level also takes the numbers above it."""
    bits = coding.bits(variable)
    literals = [(bit + 1) * (1 if level >> (bits[-1] - bit) & 1 else -1) for bit in bits]
    if level < coding.sizes[variable] - 1:
        return [[literal] for literal in literals]
    return [
        [literal, *(-off for off in literals[:rank] if off < 0)] for rank, literal in enumerate(literals) if literal > 0
    ]


class _Coverer:
    """Minato and Morreale's irredundant sum of prime products, on truth tables. It recurses once for each bit."""

    def __init__(self, bits: list[int], meter: Meter) -> None:
        self._bits, self._meter = bits, meter
        self._full = [(1 << (1 << width)) - 1 for width in range(len(bits) + 1)]
        self._known: list[dict[tuple[int, int], tuple[_Cover, int]]] = [{} for _ in self._full]

    def cover(self, table: int) -> _Cover:
        self._meter.stage = "finding prime clauses"
        return self._between(table, table, len(self._bits))[0]

    def _between(self, lower: int, upper: int, width: int) -> tuple[_Cover, int]:
        """A cover of some function that holds `lower` and lies within `upper`, and that function."""
        if not lower:
            return _NO_CUBE, 0
        if upper == self._full[width]:
            return _EMPTY_CUBE, upper
        if known := self._known[width].get((lower, upper)):
            return known
        if width == 12:
            self._meter.reserve(0)
        half, mask = 1 << (width - 1), self._full[width - 1]
        lower0, lower1, upper0, upper1 = lower & mask, lower >> half, upper & mask, upper >> half
        off, covered0 = self._between(lower0 & ~upper1, upper0, width - 1)
        on, covered1 = self._between(lower1 & ~upper0, upper1, width - 1)
        both, covered = self._between((lower0 & ~covered0) | (lower1 & ~covered1), upper0 & upper1, width - 1)
        result = (self._bits[-width] + 1, off, on, both), (covered0 | covered) | (covered1 | covered) << half
        self._known[width][lower, upper] = result
        return result


def _clauses(cover: _Cover, meter: Meter) -> list[list[int]]:
    """The negation of each cube of a cover."""
    clauses: list[list[int]] = []
    stack: list[tuple[_Cover, list[int]]] = [(cover, [])]
    while stack:
        part, literals = stack.pop()
        if part == _EMPTY_CUBE:
            clauses.append(sorted(literals, key=abs))
            if not len(clauses) % 4096:
                meter.stage = f"listing clauses, {len(clauses):,} so far"
                meter.reserve(0)
        elif part is not _NO_CUBE:
            bit, off, on, both = part
            stack += [(both, literals), (on, [*literals, -bit]), (off, [*literals, bit])]
    return clauses
