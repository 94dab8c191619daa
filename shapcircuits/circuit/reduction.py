"""Reduced diagrams, built from the deepest variable up."""

from collections.abc import Sequence

import numpy as np

from shapcircuits.circuit.diagram import Diagram
from shapcircuits.runtime.budget import Meter
from shapcircuits.runtime.distinct import distinct_rows

_MOST_NODES = 2**28


class Reducer:
    """Takes the nodes of one variable at a time, deepest first; merges equal ones and drops those that test nothing."""

    def __init__(self, sizes: np.ndarray, terminals: int, meter: Meter) -> None:
        self._sizes = sizes
        self._terminals = terminals
        self._meter = meter
        self._tables: dict[int, np.ndarray] = {}
        self._n_nodes = terminals

    def add(self, variable: int, rows: np.ndarray) -> np.ndarray:
        """The node for each row of children; `rows` has shape (nodes, levels)."""
        rows = rows.astype(np.int32, copy=False)
        is_test = rows[:, 1] != rows[:, 0]
        for level in range(2, rows.shape[1]):
            is_test |= rows[:, level] != rows[:, 0]
        table, inverse = distinct_rows(rows.compress(is_test, axis=0), self._meter)
        nodes = rows[:, 0].copy()  # A row that tests nothing stands for its one child.
        nodes[is_test] = inverse + self._n_nodes
        self._tables[variable] = table
        self._n_nodes += len(table)
        if self._n_nodes >= _MOST_NODES:
            raise self._meter.exceeded("the diagram passed the limit of 268 million nodes")
        return nodes

    def add_all(self, variables: Sequence[int], tables: list[np.ndarray], nodes: np.ndarray) -> int:
        """The root of top-down tables whose entries number the rows of the next; the last one's index `nodes`.

        The list of tables is emptied on the way, to free their memory.
        """
        for variable in reversed(variables):
            self._meter.reserve(2 * tables[-1].nbytes)
            nodes = self.add(variable, nodes[tables.pop()])
        return int(nodes[0])

    def finish(self, root: int) -> Diagram:
        """The diagram, with any variable that was never added at the top."""
        tables = list(self._tables.values())
        unused = [variable for variable in range(len(self._sizes)) if variable not in self._tables]
        order = [*unused, *reversed(self._tables)]
        widths = [0] * len(unused) + [len(table) for table in reversed(tables)]
        self._meter.reserve(sum(table.nbytes for table in tables))
        children = np.concatenate([np.empty(0, np.int32), *(table.ravel() for table in tables)])
        return Diagram(self._sizes, np.array(order, np.int32), np.array(widths), children, self._terminals, root)


def relabel(diagram: Diagram, outcomes: np.ndarray, terminals: int, meter: Meter) -> tuple[Diagram, np.ndarray]:
    """One copy of a diagram for each row of `outcomes`, which maps old terminals to new; the copies share nodes.

    Returns the shared diagram, rooted at the first copy, and every copy's root.
    """
    n_copies = len(outcomes)
    largest_table = int((diagram.widths * diagram.sizes[diagram.order]).max())
    meter.reserve(4 * n_copies * (len(diagram) + 3 * largest_table))
    reducer = Reducer(diagram.sizes, terminals, meter)
    new_nodes = np.empty((n_copies, len(diagram)), np.int32)
    new_nodes[:, : diagram.terminals] = outcomes
    for variable, nodes, table in diagram.layers():
        rows = new_nodes.take(table, axis=1).reshape(-1, table.shape[1])
        new_nodes[:, nodes] = reducer.add(variable, rows).reshape(n_copies, -1)
    roots = new_nodes[:, diagram.root].copy()
    return reducer.finish(int(roots[0])), roots
