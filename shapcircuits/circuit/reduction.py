"""Reduced diagrams, built from the deepest variable up."""

from collections.abc import Sequence

import numpy as np

from shapcircuits.circuit.diagram import Diagram
from shapcircuits.runtime.budget import Meter
from shapcircuits.runtime.distinct import distinct_rows


class Reducer:
    """Takes the nodes of one variable at a time, deepest first; merges equal ones and drops those that test nothing."""

    def __init__(self, sizes: np.ndarray, terminals: int, meter: Meter) -> None:
        self._sizes, self._terminals, self._meter = sizes, terminals, meter
        self._tables: dict[int, np.ndarray] = {}
        self._count = terminals

    def add(self, variable: int, rows: np.ndarray) -> np.ndarray:
        """The node for each row of children; `rows` has shape (nodes, levels)."""
        rows = rows.astype(np.int32, copy=False)
        tests = rows[:, 1] != rows[:, 0]
        for level in range(2, rows.shape[1]):
            tests |= rows[:, level] != rows[:, 0]
        table, inverse = distinct_rows(rows.compress(tests, axis=0), self._meter)
        nodes = rows[:, 0].copy()
        nodes[tests] = inverse + self._count
        self._tables[variable] = table
        self._count += len(table)
        if self._count >= 2**28:
            raise self._meter.exceeded("the diagram passed the limit of 268 million nodes")
        return nodes

    def add_all(self, variables: Sequence[int], tables: list[np.ndarray], nodes: np.ndarray) -> int:
        """The root of top-down tables whose entries number the rows of the next; the last one's index `nodes`."""
        for variable in reversed(variables):
            self._meter.reserve(2 * tables[-1].nbytes)
            nodes = self.add(variable, nodes[tables.pop()])
        return int(nodes[0])

    def finish(self, root: int) -> Diagram:
        """The diagram, with any variable that was never added at the top."""
        order = [variable for variable in range(len(self._sizes)) if variable not in self._tables]
        widths = [0] * len(order) + [len(table) for table in reversed(self._tables.values())]
        self._meter.reserve(sum(table.nbytes for table in self._tables.values()))
        children = np.concatenate([np.empty(0, np.int32), *(table.ravel() for table in self._tables.values())])
        order += reversed(self._tables)
        return Diagram(self._sizes, np.array(order, np.int32), np.array(widths), children, self._terminals, root)


def relabel(diagram: Diagram, outcomes: np.ndarray, terminals: int, meter: Meter) -> tuple[Diagram, np.ndarray]:
    """One copy of a diagram for each row of `outcomes`, which maps old terminals to new; the copies share nodes.

    Returns the shared diagram, rooted at the first copy, and every copy's root.
    """
    meter.reserve(4 * len(outcomes) * (len(diagram) + 3 * int((diagram.widths * diagram.sizes[diagram.order]).max())))
    reducer, new = Reducer(diagram.sizes, terminals, meter), np.empty((len(outcomes), len(diagram)), np.int32)
    new[:, : diagram.terminals] = outcomes
    for variable, nodes, table in diagram.layers():
        rows = new.take(table, axis=1).reshape(-1, table.shape[1])
        new[:, nodes] = reducer.add(variable, rows).reshape(len(outcomes), -1)
    return reducer.finish(int(new[0, diagram.root])), new[:, diagram.root].copy()
