"""Step 1: a network as prime, irredundant clauses over its inputs alone (León 2023, section 1.2)."""

from __future__ import annotations

from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from gmpy2 import mpz

from shapcircuits.circuit.algebra import Algebra, Coding, Function
from shapcircuits.circuit.gates import pack
from shapcircuits.compilers import ordering
from shapcircuits.compilers.advice import compiling_advice
from shapcircuits.compilers.composition import NetworkSource
from shapcircuits.errors import BudgetError, InputError
from shapcircuits.features.matching import class_index
from shapcircuits.features.regions import Region
from shapcircuits.network.counters import CounterEncoding
from shapcircuits.network.network import Network
from shapcircuits.network.problem import Problem
from shapcircuits.runtime.budget import Budget, Meter
from shapcircuits.runtime.child import run_here

if TYPE_CHECKING:
    from pysat.formula import CNF

MAX_CNF_BITS = 26
_CHECKED_WIDTH = 12  # The budget is checked at tables of so many bits: often enough, and seldom enough.
_CLAUSES_A_CHECK = 4096

# A cover is a tree: no cube, the empty cube, or (bit counted from 1, cubes with it off, with it on, and without it).
_Cover: TypeAlias = "tuple[()] | tuple[int, _Cover, _Cover, _Cover] | None"
_NO_CUBE = None
_EMPTY_CUBE = ()


def to_cnf(network: Network, label: object = None, *, auxiliary: bool = False, budget: Budget | None = None) -> CNF:
    """A CNF that is true where a network gives one class. This is the first step of the route of León (2023).

    Args:
        network: The network.
        label: The class, by its number or its name; by default, class 1 of two.
        auxiliary: Use sequential counters, with auxiliary variables. That CNF stays small for any width, and is for
            export and SAT checks: SHAP refuses it.
        budget: Limits on time and memory; by default `Budget()`.

    Returns:
        A pysat CNF in which variable i + 1 is input bit i. Without `auxiliary`, its clauses are prime and irredundant.

    Raises:
        InputError: This is no network that classifies bits or levels, or the label is unknown, or is missing where
            there are more than two classes.
        BudgetError: The work would pass the budget, or the network uses more than 26 input bits without `auxiliary`.

    Examples:
        A majority of three has one bit on in every pair:

        >>> network = sc.Network.from_dense([([[1], [1], [1]], [0])], ["a", "b", "c"])
        >>> sorted(sc.to_cnf(network).clauses)
        [[1, 2], [1, 3], [2, 3]]
    """
    from pysat.formula import CNF

    if not isinstance(network, Network):
        raise InputError(f"to_cnf takes a Network, not {type(network).__name__}")
    if label is None and len(network.classes) > 2:
        raise InputError(f"a CNF describes one class, and the network has {len(network.classes)}: pass a label")
    chosen = 1 if label is None else class_index(network.classes, label)
    network = network.on_bits()
    meter = Meter(budget, compiling_advice(network, "cnf"))
    inputs = range(1, network.widths[0] + 1)
    cnf = CNF()
    if auxiliary:
        encoding = CounterEncoding(len(inputs), meter)
        output = encoding.classes(network.layers, inputs)[chosen]
        cnf.clauses = [*encoding.clauses, [output]]
        cnf.nv = encoding.top
        # Model counters read this line to tell the inputs from the rest, and so does `cnf_encoder`.
        cnf.comments = [f"c p show {' '.join(map(str, inputs))} 0"]
    else:
        problem = Problem.of(network, Region.whole(network.encoder), meter)
        (cnf.clauses,) = class_formulas(problem, [chosen], meter)
        cnf.nv = len(inputs)
    return cnf


def class_formulas(problem: Problem, labels: list[int], meter: Meter) -> list[list[list[int]]]:
    """For each label, the clauses of "in the region and of that class", over the bits of the features' coding."""
    coding = Coding.of(problem.sizes)
    order = ordering.by_weight(problem)
    bits = coding.bits_of(order)
    if len(bits) > MAX_CNF_BITS:
        raise BudgetError(
            f"a CNF without auxiliary variables is limited to {MAX_CNF_BITS} input bits, and this uses "
            f"{len(bits)}. {meter.advice}"
        )
    tables = _truth_tables(problem, coding, order, meter)
    held = []
    for variable in problem.region.held:
        held += _held_clauses(coding, variable, problem.region.centre[variable])
    everything = _all_true(len(bits))
    formulas = []
    for label in labels:
        # A cube that covers inputs of other classes is, negated, a clause of this one.
        others = int(tables[label]) ^ everything
        cover = _Coverer(bits, meter).cover(others)
        clauses = _clauses(cover, meter)
        is_false = clauses == [[]]
        formulas.append(clauses if is_false else held + clauses)
    return formulas


def _all_true(n_bits: int) -> int:
    """The truth table of the constant true."""
    n_rows = 1 << n_bits
    return (1 << n_rows) - 1


def _ite(test: Function, high: Function, low: Function) -> Function:
    return low ^ (test & (high ^ low))


def _truth_tables(problem: Problem, coding: Coding, order: list[int], meter: Meter) -> list[Function]:
    """Each class's truth table as an integer. The first bit of the order is the highest bit of a row's number."""
    bits = coding.bits_of(order)
    n_rows = 1 << len(bits)
    meter.reserve(n_rows * (len(bits) / 8 + 3))
    columns = {}
    for rank, bit in enumerate(bits):
        run = n_rows >> (rank + 1)  # The bit is off for so many rows, then on for as many, and so on.
        columns[bit] = mpz(pack(np.tile(np.repeat([False, True], run), 1 << rank)))
    false = mpz(0)
    true = mpz(_all_true(len(bits)))
    # Held features have no column. They read as the centre's level here, and get clauses of their own.
    for variable in problem.region.held:
        level = problem.region.centre[variable]
        for shift, bit in enumerate(reversed(coding.bits(variable))):
            columns[bit] = true if level >> shift & 1 else false
    whole_order = ordering.completed(order, len(coding.sizes))
    algebra = Algebra(coding, whole_order, false=false, true=true, bit=columns.__getitem__, ite=_ite)
    return run_here(NetworkSource(problem).class_functions, (algebra,), meter, "Encoding as CNF")


def _held_clauses(coding: Coding, variable: int, level: int) -> list[list[int]]:
    """Clauses for "the variable has this level". The last level also takes the numbers above it."""
    bits = coding.bits(variable)
    literals = []
    for bit in bits:
        is_on = level >> (bits[-1] - bit) & 1
        literals.append(bit + 1 if is_on else -(bit + 1))
    if level < coding.sizes[variable] - 1:
        return [[literal] for literal in literals]
    # A number is at least the level if it has each bit that the level has, or a higher one that the level lacks.
    clauses = []
    for rank, literal in enumerate(literals):
        if literal > 0:
            lacking = [-higher for higher in literals[:rank] if higher < 0]
            clauses.append([literal, *lacking])
    return clauses


class _Coverer:
    """Minato and Morreale's irredundant sum of prime products, on truth tables. It recurses once for each bit."""

    def __init__(self, bits: list[int], meter: Meter) -> None:
        self._bits = bits
        self._meter = meter
        # Both are by a table's width, which is its number of bits.
        self._full = [_all_true(width) for width in range(len(bits) + 1)]
        self._known: list[dict[tuple[int, int], tuple[_Cover, int]]] = [{} for _ in self._full]

    def cover(self, table: int) -> _Cover:
        self._meter.stage = "finding prime clauses"
        cover, _ = self._between(table, table, len(self._bits))
        return cover

    def _between(self, lower: int, upper: int, width: int) -> tuple[_Cover, int]:
        """A cover of some function that holds `lower` and lies within `upper`, and that function."""
        if not lower:
            return _NO_CUBE, 0
        if upper == self._full[width]:
            return _EMPTY_CUBE, upper
        known = self._known[width].get((lower, upper))
        if known:
            return known
        if width == _CHECKED_WIDTH:
            self._meter.reserve(0)

        # The top bit is off in the low half of a table, and on in the high half.
        half = 1 << (width - 1)
        low_half = self._full[width - 1]
        lower_off = lower & low_half
        lower_on = lower >> half
        upper_off = upper & low_half
        upper_on = upper >> half
        # A cube needs the bit only for rows that it may not cover in the other half. Cubes without it take the rest.
        off, covered_off = self._between(lower_off & ~upper_on, upper_off, width - 1)
        on, covered_on = self._between(lower_on & ~upper_off, upper_on, width - 1)
        rest = (lower_off & ~covered_off) | (lower_on & ~covered_on)
        without, covered_both = self._between(rest, upper_off & upper_on, width - 1)

        cover = (self._bits[-width] + 1, off, on, without)
        covered = (covered_off | covered_both) | (covered_on | covered_both) << half
        result = cover, covered
        self._known[width][lower, upper] = result
        return result


def _clauses(cover: _Cover, meter: Meter) -> list[list[int]]:
    """The negation of each cube of a cover."""
    clauses: list[list[int]] = []
    stack: list[tuple[_Cover, list[int]]] = [(cover, [])]
    while stack:
        part, literals = stack.pop()
        if part:
            bit, off, on, without = part
            stack += [(without, literals), (on, [*literals, -bit]), (off, [*literals, bit])]
        elif part == _EMPTY_CUBE:
            clauses.append(sorted(literals, key=abs))
            if not len(clauses) % _CLAUSES_A_CHECK:
                meter.stage = f"listing clauses, {len(clauses):,} so far"
                meter.reserve(0)
    return clauses
