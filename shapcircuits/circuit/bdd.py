"""OxiDD as an `Algebra`, and its functions read back as a `Diagram`. Meant for a child process.

A bit's place in the order is its *rank* here. OxiDD calls that its level, which in this package is a variable's value.
"""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from shapcircuits.circuit.algebra import Algebra, Coding, Function
from shapcircuits.circuit.diagram import Diagram
from shapcircuits.circuit.sources import GateSource, Source
from shapcircuits.runtime.budget import Meter
from shapcircuits.runtime.child import Report, run_in_child
from shapcircuits.runtime.files import temporary_path
from shapcircuits.runtime.limits import address_room
from shapcircuits.runtime.threads import thread_count

_BYTES_A_NODE = 48
_FEWEST_NODES = 2**10
_MOST_NODES = 2**31
_NODES_A_CACHE_ENTRY = 8
_MOST_CACHE_ENTRIES = 2**22
_FIRST_COLLECTION = 2**22  # in nodes
_FIRST_ROOM = 2**17  # in nodes
_ROOM_GROWTH = 4
_ADDRESS_SHARE = 0.6  # The rest is for threads, for the diagram that is read back, and for a manager being freed.
_LEAST_STACK = 2**25
_STACK_A_BIT = 2**11  # An operation recurses once for each bit.


class _Bdd(NamedTuple):
    """A function's nodes, which each test one bit."""

    ranks: np.ndarray  # (nodes,) the rank of the bit; the constants lie below all bits and markers
    branches: np.ndarray  # (nodes, 2) the child where the bit is 0, and where it is 1
    root: int


class _Attempt(NamedTuple):
    diagram: Diagram | None  # None if the nodes did not fit
    share_done: float


class Manager:
    """One OxiDD manager. Below the variables' bits lies one marker bit for each class, standing for its terminal.

    More threads than one pay only for large operations: handing one to the pool costs tens of microseconds.
    """

    def __init__(
        self, sizes: np.ndarray, order: Sequence[int], classes: int, byte_limit: float, threads: int = 1
    ) -> None:
        from oxidd.bdd import BDDFunction, BDDManager

        coding = Coding.of(sizes)
        # OxiDD reserves all its nodes at once, and by default 1 GiB for each thread's stack. `ulimit -v` counts both.
        os.environ.setdefault("OXIDD_STACK_SIZE", str(_LEAST_STACK + _STACK_A_BIT * coding.n_bits))
        byte_limit = min(byte_limit, _ADDRESS_SHARE * address_room())
        wanted_nodes = max(byte_limit / _BYTES_A_NODE, _FEWEST_NODES)
        capacity = int(min(wanted_nodes, _MOST_NODES))
        cache_entries = min(capacity // _NODES_A_CACHE_ENTRY, _MOST_CACHE_ENTRIES)
        manager = BDDManager(capacity, cache_entries, threads)
        manager.add_vars(coding.n_bits + classes)
        bits = {bit: manager.var(rank) for rank, bit in enumerate(coding.bits_of(order))}
        self._manager = manager
        self._markers = [manager.var(coding.n_bits + marker) for marker in range(classes)]
        self._sizes = sizes
        self._collect_at = _FIRST_COLLECTION
        self.algebra = Algebra(
            coding, order, false=manager.false(), true=manager.true(), bit=bits.__getitem__, ite=BDDFunction.ite
        )

    def tidy(self) -> int:
        """Free dead nodes once they have piled up, which OxiDD does only when it is full. Returns the node count."""
        if self._manager.approx_num_inner_nodes() > self._collect_at:
            self._manager.gc()
            self._collect_at = max(self._collect_at, 3 * self._manager.num_inner_nodes())
        return self._manager.approx_num_inner_nodes()

    def diagram(self, functions: Sequence[Function]) -> Diagram:
        """The diagram in which disjoint functions lead to their terminals, and all else leads outside."""
        joined = self.algebra.false
        for function, marker in zip(functions, self._markers, strict=True):
            joined = function.ite(marker, joined)
        bdd = self._export(joined)
        coding = self.algebra.coding
        order = self.algebra.order
        nodes_by_depth, tables = _with_bits_joined(bdd, coding, order)

        # Counted from the first marker, a marker's rank is its class, and the constants' rank is "outside".
        terminals = len(functions) + 1
        numbers = (bdd.ranks - coding.n_bits).astype(np.int32)
        inner = np.concatenate(nodes_by_depth[::-1])
        numbers[inner] = terminals + np.arange(len(inner))
        children = np.concatenate([table.ravel() for table in reversed(tables)])
        return Diagram(
            sizes=self._sizes,
            order=np.array(order, np.int32),
            widths=np.array([len(nodes) for nodes in nodes_by_depth]),
            children=numbers[children],
            terminals=terminals,
            root=int(numbers[bdd.root]),
        )

    def _export(self, function: Function) -> _Bdd:
        """A function's nodes, by way of a DDDMP file."""
        with temporary_path("diagram") as path:
            self._manager.export_dddmp(path, [function], ascii=True)
            head, _, body = path.read_bytes().partition(b".nodes\n")
        header = {key: values for key, *values in map(str.split, head.decode().splitlines())}
        # A line is a node's number, its bit's place in .permids, its high child and its low child. Nodes count from 1.
        # A constant has F or T for its place, which as -1 picks the rank that is added at the end here.
        used_ranks = np.array([*map(int, header[".permids"]), self._manager.num_vars()], np.int32)
        body = body.removesuffix(b".end\n").replace(b"F", b"-1").replace(b"T", b"-1")
        lines = np.fromstring(body, np.int32, sep=" ").reshape(-1, 4)
        return _Bdd(ranks=used_ranks[lines[:, 1]], branches=lines[:, [3, 2]] - 1, root=int(header[".rootids"][0]) - 1)


def _with_bits_joined(bdd: _Bdd, coding: Coding, order: Sequence[int]) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """For each variable, from the top down: the nodes where paths enter its bits, and their exits by level."""
    by_rank = np.argsort(bdd.ranks, kind="stable")
    rank_starts = np.searchsorted(bdd.ranks[by_rank], np.arange(coding.n_bits + 1))
    is_entered = np.zeros(len(bdd.ranks), bool)
    is_entered[bdd.root] = True
    nodes_by_depth = []
    tables = []
    first_rank = 0
    for variable in order:
        n_bits = len(coding.bits(variable))
        size = coding.sizes[variable]
        nodes = by_rank[rank_starts[first_rank] : rank_starts[first_rank + n_bits]]
        nodes = nodes[is_entered[nodes]]
        # Each level follows its own bits down from each node, and waits where a path skips one.
        table = np.repeat(nodes[:, None], size, axis=1)
        for bit in range(n_bits):
            bit_of_level = np.arange(size) >> (n_bits - 1 - bit) & 1
            taken = bdd.branches[table, bit_of_level]
            table = np.where(bdd.ranks[table] == first_rank + bit, taken, table)
        is_entered[table] = True
        nodes_by_depth.append(nodes)
        tables.append(table)
        first_rank += n_bits
    return nodes_by_depth, tables


def apply(source: Source, sizes: np.ndarray, orders: list[list[int]], classes: int, meter: Meter) -> Diagram:
    """Compile a source with OxiDD's apply, in a child process, in the best of some variable orders."""
    return run_in_child(_race, (source, sizes, orders, classes, meter.byte_limit), meter, "Compiling to an OBDD")


def _race(
    source: Source, sizes: np.ndarray, orders: list[list[int]], classes: int, byte_limit: float, report: Report
) -> Diagram:
    """Every order gets a little room. Until one finishes, the half that got furthest tries again with more.

    The last one left has the whole budget and, unless its steps are many and small, all cores. Room is checked between
    operations, not set as OxiDD's capacity: an operation that finds the manager full can take very long to fail.
    """

    def attempt_in(order: list[int], room: float, threads: int) -> _Attempt:
        return _attempt(source, Manager(sizes, order, classes, byte_limit, threads), room, report)

    room = _FIRST_ROOM
    while len(orders) > 1:
        attempts = [attempt_in(order, room, threads=1) for order in orders]
        finished = [attempt.diagram for attempt in attempts if attempt.diagram is not None]
        if finished:
            return min(finished, key=len)
        furthest = sorted(range(len(orders)), key=lambda index: -attempts[index].share_done)
        orders = [orders[index] for index in furthest[: len(orders) // 2]]
        room *= _ROOM_GROWTH
    threads = 1 if isinstance(source, GateSource) else thread_count()
    diagram = attempt_in(orders[0], math.inf, threads).diagram
    if diagram is None:
        raise MemoryError
    return diagram


def _attempt(source: Source, manager: Manager, room: float, report: Report) -> _Attempt:
    """Build the source's diagram, unless it needs more nodes than `room`."""
    share_done = 0.0

    def tidy_and_report(stage: str, share: float) -> None:
        nonlocal share_done
        n_nodes = manager.tidy()
        share_done = share
        if n_nodes > room:
            raise MemoryError
        report(f"{stage}, with {n_nodes:,} OBDD nodes", share)

    try:
        functions = source.class_functions(manager.algebra, tidy_and_report)
        return _Attempt(diagram=manager.diagram(functions), share_done=share_done)
    except TimeoutError:
        if math.isinf(room):  # No other order is left to try.
            raise
    except MemoryError:
        pass
    return _Attempt(diagram=None, share_done=share_done)
