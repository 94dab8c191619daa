"""A reduced, ordered decision diagram whose variables have k levels and whose terminals are classes."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from shapcircuits.errors import InputError
from shapcircuits.runtime.budget import Meter

_NUMBER_BYTES = 16
_SHORT_TOTAL = 2**55  # Below this, the sum over up to 255 levels still fits 64 bits.


class DiagramLayer(NamedTuple):
    """The nodes that test one variable."""

    variable: int
    nodes: slice
    table: np.ndarray  # (nodes, levels) each node's child for each level


@dataclass(frozen=True, eq=False)
class Diagram:
    """An OBDD, generalised. Depth d tests variable `order[d]` and has `widths[d]` nodes.

    Nodes below `terminals` are the classes, the last of them meaning "outside the region". The others follow, deepest
    first, and `children` lists each one's child for each level. Class `terminals - 1` is thus never a real class.
    """

    sizes: np.ndarray
    order: np.ndarray
    widths: np.ndarray
    children: np.ndarray
    terminals: int
    root: int

    def __len__(self) -> int:
        return self.terminals + int(self.widths.sum())

    def __reduce__(self) -> tuple[type[Diagram], tuple[object, ...]]:
        return Diagram, (self.sizes, self.order, self.widths, self.children, self.terminals, self.root)

    @property
    def outside(self) -> int:
        return self.terminals - 1

    def layers(self) -> Iterator[DiagramLayer]:
        """Each depth that has nodes, deepest first."""
        first_node = self.terminals
        first_edge = 0
        for variable, width in zip(self.order[::-1].tolist(), self.widths[::-1].tolist(), strict=True):
            if not width:
                continue
            size = int(self.sizes[variable])
            table = self.children[first_edge : first_edge + width * size].reshape(-1, size)
            yield DiagramLayer(variable=variable, nodes=slice(first_node, first_node + width), table=table)
            first_node += width
            first_edge += width * size

    @cached_property
    def depths(self) -> np.ndarray:
        """Each node's depth; the terminals lie at `len(order)`."""
        counts = np.concatenate([[self.terminals], self.widths[::-1]])
        return np.repeat(np.arange(len(self.order), -1, -1, dtype=np.int32), counts)

    @cached_property
    def firsts(self) -> np.ndarray:
        """Where each node's children start."""
        arity = np.append(self.sizes[self.order], 0)[self.depths]
        return np.cumsum(arity, dtype=np.int64) - arity

    def validate(self) -> None:
        """Refuse arrays that are no ordered diagram."""
        if sorted(self.order.tolist()) != list(range(len(self.sizes))) or self.widths.shape != self.order.shape:
            raise InputError("the diagram's order does not name each variable once")
        # In Python's integers, since the widths in a damaged file could overflow NumPy's.
        sizes = self.sizes[self.order].tolist()
        edges = sum(width * size for width, size in zip(self.widths.tolist(), sizes, strict=True))
        if (self.widths < 0).any() or edges != len(self.children) or not 0 <= self.root < len(self):
            raise InputError("the diagram's arrays differ in size")
        for _, nodes, table in self.layers():
            is_wrong = ((table < 0) | (table >= nodes.start)).any(axis=1)
            if is_wrong.any():
                raise InputError("a child is not a deeper node", place=f"node {nodes.start + is_wrong.argmax()}")

    def classify(self, levels: np.ndarray) -> np.ndarray:
        """The terminal that each row of levels reaches."""
        reached = np.full(len(levels), self.root, np.int64)
        for variable, nodes, table in reversed(list(self.layers())):
            rows = np.flatnonzero(reached >= nodes.start)
            reached[rows] = table[reached[rows] - nodes.start, levels[rows, variable]]
        return reached

    def count(self, terminal: int, meter: Meter | None = None) -> int:
        """The number of inputs that reach a terminal."""
        return int(self._shares(terminal, meter)[self.root])

    def level_counts(self, terminal: int) -> list[list[int]]:
        """For each variable and level, the number of inputs with that level that reach a terminal.

        A path that skips a variable spreads evenly over its levels, so only nodes of that variable tilt the count.
        """
        shares = self._shares(terminal).astype(object)
        count = shares[self.root]
        total = math.prod(self.sizes.tolist())
        passing = np.zeros(len(self), object)  # for each node, the inputs whose path goes through it
        passing[self.root] = total
        counts = [[count // size] * size for size in self.sizes.tolist()]
        for variable, nodes, table in reversed(list(self.layers())):
            size = table.shape[1]
            # Of the inputs that pass a node, 1 / size take each edge, and share / total of those reach the terminal.
            tested = (passing[nodes] @ shares[table] // (total * size)).tolist()
            skipping = (count - sum(tested)) // size
            counts[variable] = [by_level + skipping for by_level in tested]
            np.add.at(passing, table, (passing[nodes] // size)[:, None])
        return counts

    def _shares(self, terminal: int, meter: Meter | None = None) -> np.ndarray:
        """For each node, the inputs (over all variables) that lead from it to the terminal: its children's mean."""
        total = math.prod(self.sizes.tolist())
        shares = np.zeros(len(self), np.int64 if total < _SHORT_TOTAL else object)
        shares[terminal] = total
        for _, nodes, table in self.layers():
            if meter:
                meter.stage = f"counting, at node {nodes.start:,} of {len(self):,}"
                meter.reserve(table.size * (_NUMBER_BYTES + total.bit_length() // 8))
            shares[nodes] = shares[table].sum(axis=1) // table.shape[1]
        return shares
