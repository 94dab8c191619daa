"""A sentential decision diagram as plain data, and its reading as a dDBC."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from shapcircuits.circuit.algebra import Coding

if TYPE_CHECKING:
    from shapcircuits.circuit.diagram import Diagram
    from shapcircuits.circuit.gates import Gates

SddNode = tuple[str, int, tuple[int, ...]]


@dataclass(frozen=True, repr=False)
class Sdd:
    """An SDD over the bits of a coding, children first, as in the files of the SDD package.

    A node is (kind, vtree position, arguments): "F" and "T" have none, "L" has a signed bit counted from 1, and "D"
    has prime, sub, prime, sub, ... A vtree entry is (position, bit) or (position, left, right). The bits of one
    variable lie under one vtree node.
    """

    coding: Coding
    nodes: list[SddNode]
    roots: list[int]
    vtree: list[tuple[int, ...]]

    @property
    def size(self) -> int:
        """The number of elements, that is of (prime, sub) pairs."""
        return sum(len(arguments) // 2 for _, _, arguments in self.nodes)

    def __repr__(self) -> str:
        return f"<Sdd of {len(self.nodes):,} nodes and {self.size:,} elements>"

    def to_gates(self) -> Gates:
        """A decision becomes an OR and an element an AND. What lies within one variable becomes a set of its levels."""
        from shapcircuits.circuit.gates import GateBuilder

        builder = GateBuilder(self.coding.sizes)
        owners = [variable for variable in range(len(self.coding.sizes)) for _ in self.coding.bits(variable)]
        # For a node within one variable: that variable (None for a constant), and its levels as a bit mask.
        local: dict[int, tuple[int | None, int]] = {}
        gates: list[int] = []
        for number, (kind, _, arguments) in enumerate(self.nodes):
            if kind == "L":
                bit = abs(arguments[0]) - 1
                shift, levels = self.coding.bits(owners[bit])[-1] - bit, range(self.coding.sizes[owners[bit]])
                local[number] = owners[bit], sum(1 << v for v in levels if (v >> shift & 1) == (arguments[0] > 0))
            elif kind != "D":
                local[number] = None, -(kind == "T")
            elif all(child in local for child in arguments):
                variables = {local[child][0] for child in arguments} - {None}
                if len(variables) == 1 and self.coding.sizes[variable := variables.pop() or 0] > 2:
                    masks = [local[child][1] for child in arguments]
                    local[number] = variable, sum(map(int.__and__, masks[::2], masks[1::2]))
            if number not in local:
                elements = zip(arguments[::2], arguments[1::2], strict=True)
                gates.append(builder.disjoin([builder.conjoin((gates[prime], gates[sub])) for prime, sub in elements]))
            elif (owner := local[number][0]) is None:
                gates.append(builder.TRUE if local[number][1] else builder.FALSE)
            else:
                chosen = (level for level in range(self.coding.sizes[owner]) if local[number][1] >> level & 1)
                gates.append(builder.disjoin([builder.leaf(owner, level) for level in chosen]))
        return builder.finish([gates[root] for root in self.roots])

    @classmethod
    def from_diagram(cls, diagram: Diagram) -> Sdd:
        """Class 1 of a diagram over bits. An OBDD is an SDD whose vtree is right-linear."""
        order = diagram.order.tolist()
        vtree: list[tuple[int, ...]] = [(2 * depth, variable + 1) for depth, variable in enumerate(order)]
        last = 2 * len(order) - 2
        vtree += [(inner, inner - 1, min(inner + 2, last)) for inner in range(last - 1, 0, -2)]
        numbers: dict[SddNode, int] = {("F", 0, ()): 0, ("T", 0, ()): 1}
        nodes, depths = [0, 1, 0], {variable: depth for depth, variable in enumerate(order)}

        def add(node: SddNode) -> int:
            return numbers.setdefault(node, len(numbers))

        for variable, _, table in diagram.layers():
            position = 2 * depths[variable]
            off, on = (add(("L", position, (sign * (variable + 1),))) for sign in (-1, 1))
            for low, high in ((nodes[low], nodes[high]) for low, high in table.tolist()):
                trimmed = low if low == high else {(0, 1): on, (1, 0): off}.get((low, high))
                nodes.append(add(("D", position + 1, (off, low, on, high))) if trimmed is None else trimmed)
        return cls(Coding((2,) * len(order)), list(numbers), [nodes[diagram.root]], vtree)
