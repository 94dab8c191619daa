"""A sentential decision diagram as plain data, and its reading as a dDBC."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from shapcircuits.circuit.algebra import Coding

if TYPE_CHECKING:
    from shapcircuits.circuit.diagram import Diagram
    from shapcircuits.circuit.gates import Gates

# (kind, vtree position, arguments). A plain tuple, since that is what users' pickles hold.
SddNode = tuple[str, int, tuple[int, ...]]

_FALSE_NODE, _TRUE_NODE = range(2)  # Their numbers in an SDD that is made from a diagram.

# A vtree is a list of entries, children first, as in the files of the SDD package. A node's position is its place from
# left to right. So the leaves have the even positions, and each inner node lies between its two sides.
# A leaf is (position, bit counted from 1). An inner node is (position, left child's position, right child's position).
VtreeEntry = tuple[int, ...]


def is_leaf(entry: VtreeEntry) -> bool:
    return len(entry) == 2


def right_linear(bits: Sequence[int], leaves_before: int = 0) -> list[VtreeEntry]:
    """A vtree over these bits in which every left child is a leaf. As a subtree, it has other leaves to its left."""
    first = 2 * leaves_before
    last = first + 2 * (len(bits) - 1)
    entries: list[VtreeEntry] = [(first + 2 * rank, bit + 1) for rank, bit in enumerate(bits)]
    for position in range(last - 1, first, -2):
        right = min(position + 2, last)
        entries.append((position, position - 1, right))
    return entries


def vtree_lines(vtree: Sequence[VtreeEntry]) -> Iterator[str]:
    """The lines of a .vtree file."""
    yield f"vtree {len(vtree)}"
    for entry in vtree:
        kind = "L" if is_leaf(entry) else "I"
        yield " ".join([kind, *map(str, entry)])


class _LevelSet(NamedTuple):
    """What a node means if it depends on one variable at most."""

    variable: int | None  # None for a constant
    mask: int  # bit v is set where the node is true at level v


_CONSTANTS = {"F": _LevelSet(variable=None, mask=0), "T": _LevelSet(variable=None, mask=-1)}


@dataclass(frozen=True, repr=False)
class Sdd:
    """A sentential decision diagram (SDD) over bits, as plain data. `to_sdd` returns one, and `to_ddbc` takes it.

    Nodes and vtree are laid out as in the files of the SDD package, with children first.

    Attributes:
        coding: How the variables are written as bits. `coding.sizes` has each variable's number of levels.
        nodes: Each node as `(kind, vtree position, arguments)`. The constants `"F"` and `"T"` have no arguments. A
            literal, `"L"`, has a signed bit counted from 1. A decision, `"D"`, has the numbers of other nodes: prime,
            sub, prime, sub, and so on.
        roots: The number of each class's node, or just class 1's where there are two.
        vtree: Each leaf as `(position, bit)`, and each inner node as `(position, left, right)`. The bits of one
            variable lie under one vtree node.

    Examples:
        "Both bits are on" is one decision with two elements: one bit with the other, and its negation with false.

        >>> both = sc.Network.from_dense([([[1], [1]], [-1])])
        >>> sdd = sc.to_sdd(sc.to_cnf(both))
        >>> sdd
        <Sdd of 5 nodes and 2 elements>
        >>> sorted(kind for kind, position, arguments in sdd.nodes)
        ['D', 'F', 'L', 'L', 'L']
    """

    coding: Coding
    nodes: list[SddNode]
    roots: list[int]
    vtree: list[VtreeEntry]

    @property
    def size(self) -> int:
        """The number of elements, that is of (prime, sub) pairs."""
        return sum(len(arguments) // 2 for _, _, arguments in self.nodes)

    def __repr__(self) -> str:
        return f"<Sdd of {len(self.nodes):,} nodes and {self.size:,} elements>"

    def to_gates(self) -> Gates:
        """The SDD as deterministic, decomposable gates. `to_ddbc` gives them as a `Circuit`.

        A decision becomes an OR and an element an AND. What lies within one variable becomes a set of its levels.
        """
        from shapcircuits.circuit.gates import GateBuilder

        builder = GateBuilder(self.coding.sizes)
        level_sets = self._level_sets()
        gates: list[int] = []
        for number, (_, _, arguments) in enumerate(self.nodes):
            if number not in level_sets:
                elements = zip(arguments[::2], arguments[1::2], strict=True)
                conjunctions = [builder.conjoin((gates[prime], gates[sub])) for prime, sub in elements]
                gates.append(builder.disjoin(conjunctions))
                continue
            variable, mask = level_sets[number]
            if variable is None:
                gates.append(builder.TRUE if mask else builder.FALSE)
            else:
                levels = range(self.coding.sizes[variable])
                leaves = [builder.leaf(variable, level) for level in levels if mask >> level & 1]
                gates.append(builder.disjoin(leaves))
        return builder.finish([gates[root] for root in self.roots])

    def _level_sets(self) -> dict[int, _LevelSet]:
        """By their numbers: the constants, the literals, and the decisions among the bits of one variable."""
        sizes = self.coding.sizes
        owners = [variable for variable in range(len(sizes)) for _ in self.coding.bits(variable)]
        found: dict[int, _LevelSet] = {}
        for number, (kind, _, arguments) in enumerate(self.nodes):
            if kind == "L":
                bit = abs(arguments[0]) - 1
                found[number] = self._levels_with_bit(owners[bit], bit, is_on=arguments[0] > 0)
            elif kind != "D":
                found[number] = _CONSTANTS[kind]
            elif all(child in found for child in arguments):
                children = [found[child] for child in arguments]
                variables = {child.variable for child in children if child.variable is not None}
                if len(variables) != 1:
                    continue
                (variable,) = variables
                if sizes[variable] > 2:
                    # No two primes hold together, so the sum of the elements is their union.
                    elements = zip(children[::2], children[1::2], strict=True)
                    mask = sum(prime.mask & sub.mask for prime, sub in elements)
                    found[number] = _LevelSet(variable=variable, mask=mask)
        return found

    def _levels_with_bit(self, variable: int, bit: int, *, is_on: bool) -> _LevelSet:
        shift = self.coding.bits(variable)[-1] - bit
        levels = range(self.coding.sizes[variable])
        mask = sum(1 << level for level in levels if (level >> shift & 1) == is_on)
        return _LevelSet(variable=variable, mask=mask)

    @classmethod
    def from_diagram(cls, diagram: Diagram) -> Sdd:
        """Class 1 of a decision diagram as an SDD. An OBDD is an SDD whose vtree is right-linear."""
        order = diagram.order.tolist()
        depths = {variable: depth for depth, variable in enumerate(order)}
        numbers: dict[SddNode, int] = {("F", 0, ()): _FALSE_NODE, ("T", 0, ()): _TRUE_NODE}

        def add(node: SddNode) -> int:
            return numbers.setdefault(node, len(numbers))

        # The SDD's node for each of the diagram's. Its terminals come first: class 0, class 1, and outside the region.
        nodes = [_FALSE_NODE, _TRUE_NODE, _FALSE_NODE]
        for variable, _, table in diagram.layers():
            position = 2 * depths[variable]
            off = add(("L", position, (-(variable + 1),)))
            on = add(("L", position, (variable + 1,)))
            # An SDD is trimmed: a decision that equals a literal, or its one sub, is written as that.
            literals = {(_FALSE_NODE, _TRUE_NODE): on, (_TRUE_NODE, _FALSE_NODE): off}
            for low_child, high_child in table.tolist():
                low = nodes[low_child]
                high = nodes[high_child]
                if low == high:
                    nodes.append(low)
                elif (low, high) in literals:
                    nodes.append(literals[low, high])
                else:
                    nodes.append(add(("D", position + 1, (off, low, on, high))))
        coding = Coding((2,) * len(order))
        return cls(coding=coding, nodes=list(numbers), roots=[nodes[diagram.root]], vtree=right_linear(order))
