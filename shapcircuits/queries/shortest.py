"""Shortest reasons from a hitting-set solver, with any oracle that can refute a set of features."""

from collections.abc import Callable, Iterator

import numpy as np

from shapcircuits.runtime.child import Report

Escape = Callable[[np.ndarray], list[int] | None]
"""Given a mask of held features: some others whose change alters the row's class, or None if there are none."""


def by_length(escape_from: Escape, n_features: int, tick: Callable[[int], None]) -> Iterator[np.ndarray]:
    """All reasons, shortest first. A smallest set that hits the known escapes and leaves none open is shortest.

    `tick` is told the least length of the next reason, as that grows.
    """
    from pysat.examples.hitman import Hitman

    with Hitman(htype="sorted") as hitman:
        for chosen in iter(hitman.get, None):
            tick(len(chosen))
            held = np.zeros(n_features, bool)
            held[chosen] = True
            escape = escape_from(held)
            if escape is None:
                yield held
                if not chosen:  # Every other set contains the empty reason.
                    return
                hitman.block(chosen)
            # Close each escape and ask again, so that the solver learns several for one proposal.
            while escape is not None:
                hitman.hit(escape)
                held[escape[0]] = True
                escape = escape_from(held)


def row_ticker(report: Report, index: int, n_rows: int) -> Callable[[int], None]:
    """A `tick` for `by_length` that reports on the row with this index."""

    def tick(least: int) -> None:
        report(f"at row {index + 1:,} of {n_rows:,}, whose next reason has at least {least} features", index / n_rows)

    return tick
