"""Reasons from a decision diagram."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice

import numpy as np

from shapcircuits.circuit.diagram import Diagram
from shapcircuits.queries.nearest import NONE, NearestSearch, other_classes
from shapcircuits.queries.shortest import by_length, row_ticker
from shapcircuits.runtime.child import Report


def reasons_of_rows(
    diagram: Diagram, levels: np.ndarray, kind: str, count: int, report: Report
) -> Iterator[list[np.ndarray]]:
    """Up to `count` reasons for each row, as Boolean masks of features."""
    search = NearestSearch(diagram)
    for index, (row, label) in enumerate(zip(levels, diagram.classify(levels), strict=True)):
        tick = row_ticker(report, index, len(levels))
        oracle = _Escapes(search, row, other_classes(diagram, label))
        tick(0)
        if kind == "minimal":
            deepest_first = diagram.order[::-1]
            yield [oracle.minimal(deepest_first)]
        else:
            reasons = by_length(oracle.escape, len(row), tick)
            yield list(islice(reasons, count))


class _Escapes:
    """One row's question: with these features held, can the others change its class?"""

    def __init__(self, search: NearestSearch, row: np.ndarray, rivals: np.ndarray) -> None:
        self._search = search
        self._row = row
        self._rivals = rivals

    def escape(self, held: np.ndarray) -> list[int] | None:
        """A smallest set of other features whose change alters the class. Every reason holds one of them."""
        terminal, changed = self._search(self._row, held, self._rivals)
        if terminal == NONE:
            return None
        return np.flatnonzero(changed != self._row).tolist()

    def minimal(self, order: np.ndarray) -> np.ndarray:
        """Let go of each feature in turn, unless that opens an escape."""
        held = np.ones(len(self._row), bool)
        for feature in order:
            held[feature] = False
            if self.escape(held) is not None:
                held[feature] = True
        return held
