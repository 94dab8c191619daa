"""Reasons from a hitting-set solver, with the diagram as its oracle."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np

from shapcircuits.circuit.diagram import Diagram
from shapcircuits.queries.nearest import NONE, NearestSearch, other_classes
from shapcircuits.runtime.child import Report

_Tick = Callable[[int], None]


def reasons_of_rows(
    diagram: Diagram, levels: np.ndarray, kind: str, count: int, report: Report
) -> list[list[np.ndarray]]:
    """Up to `count` reasons for each row, as Boolean masks of features."""
    search, found = NearestSearch(diagram), []
    for index, (row, label) in enumerate(zip(levels, diagram.classify(levels), strict=True)):

        def tick(least: int, index: int = index) -> None:
            report(
                f"at row {index + 1:,} of {len(levels):,}, whose next reason has at least {least} features",
                index / len(levels),
            )

        oracle = _Oracle(search, row, other_classes(diagram, label))
        tick(0)
        found.append(
            [oracle.minimal(diagram.order[::-1])] if kind == "minimal" else list(islice(oracle.by_length(tick), count))
        )
    return found


class _Oracle:
    """One row's question: with these features held, can the others change its class?"""

    def __init__(self, search: NearestSearch, row: np.ndarray, rivals: np.ndarray) -> None:
        self._search, self._row, self._rivals = search, row, rivals

    def escape(self, held: np.ndarray) -> list[int] | None:
        """A smallest set of other features whose change alters the class. Every reason holds one of them."""
        terminal, changed = self._search(self._row, held, self._rivals)
        return None if terminal == NONE else np.flatnonzero(changed != self._row).tolist()

    def minimal(self, order: np.ndarray) -> np.ndarray:
        """Let go of each feature in turn, unless that opens an escape."""
        held = np.ones(len(self._row), bool)
        for feature in order:
            held[feature] = False
            held[feature] = self.escape(held) is not None
        return held

    def by_length(self, tick: _Tick) -> Iterator[np.ndarray]:
        """All reasons, shortest first. A smallest set that hits the known escapes and leaves none open is shortest."""
        from pysat.examples.hitman import Hitman

        with Hitman(htype="sorted") as hitman:
            while (chosen := hitman.get()) is not None:
                tick(len(chosen))
                held = np.zeros(len(self._row), bool)
                held[chosen] = True
                if (escape := self.escape(held)) is None:
                    yield held
                    if not chosen:
                        return
                    hitman.block(chosen)
                while escape is not None:
                    hitman.hit(escape)
                    held[escape[0]] = True
                    escape = self.escape(held)
