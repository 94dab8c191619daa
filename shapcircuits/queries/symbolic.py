"""Questions about all inputs at once, which need apply and quantifiers. They run on OxiDD, in a child process."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from oxidd.util import BooleanOperator

from shapcircuits.circuit.bdd import Manager
from shapcircuits.circuit.diagram import Diagram
from shapcircuits.runtime.child import Report

_Direction = tuple[bool, bool, bool]


class _Classes:
    """A diagram's classes as OxiDD functions."""

    def __init__(self, diagram: Diagram, byte_limit: float) -> None:
        self.manager = Manager(diagram.sizes, diagram.order.tolist(), 1, byte_limit)
        self.algebra = algebra = self.manager.algebra
        self._diagram = diagram
        self._known: dict[int, Any] = {}
        self._inside = ~self.own(diagram.outside)
        self._valid = algebra.conjoin(map(algebra.in_range, reversed(algebra.order)))

    def own(self, label: int) -> Any:
        if label not in self._known:
            algebra, diagram = self.algebra, self._diagram
            terminals = [algebra.true if terminal == label else algebra.false for terminal in range(diagram.terminals)]
            self._known[label] = algebra.of_diagram(diagram, terminals)[diagram.root]
        return self._known[label]

    def others(self, label: int) -> Any:
        return self._inside & ~self.own(label)

    def count(self, function: Any) -> int:
        return (function & self._valid).sat_count(self.algebra.coding.n_bits + 1) >> 1

    def forget(self, function: Any, variable: int, levels: Any = None) -> Any:
        """True where some level of the variable, or some of these `levels`, makes the function true."""
        bits = self.algebra.conjoin(map(self.algebra.bit, self.algebra.coding.bits(variable)))
        return function.exists(bits) if levels is None else function.apply_exists(BooleanOperator.AND, levels, bits)


def robustness_levels(diagram: Diagram, byte_limit: float, report: Report) -> list[list[int] | None]:
    """For each class, how many of its inputs are 1, 2, ... changes from another class; None if there is no other.

    Algorithm 1 of Shi et al. (2020): the inputs more than k changes away are those, with all their neighbours, more
    than k - 1 away.
    """
    classes, histograms = _Classes(diagram, byte_limit), []
    for label in range(diagram.outside):
        safe, counts = ~classes.others(label), [classes.count(classes.own(label))]
        while counts[-1] and not safe.valid():
            stage = f"at distance {len(counts)} from class {label}"
            safe = _eroded(classes.manager, safe, report, stage, label / diagram.outside)
            counts.append(classes.count(safe & classes.own(label)))
        histograms.append(None if counts[-1] else (-np.diff(np.array(counts, object))).tolist())
    return histograms


def _eroded(manager: Manager, function: Any, report: Report, stage: str, share: float) -> Any:
    """The inputs that stay in the function under any one change, in one pass over its nodes.

    Either the node's own variable changes, so every child must hold, or it stays and the child taken is eroded.
    """
    algebra, diagram = manager.algebra, manager.diagram([function])
    plain, eroded = [algebra.true, algebra.false], [algebra.true, algebra.false]
    for variable, _, table in diagram.layers():
        report(f"{stage}, with {manager.tidy():,} OBDD nodes", share)
        for row in table.tolist():
            plain.append(algebra.select(variable, [plain[child] for child in row]))
            shrunk = {
                child: algebra.conjoin([eroded[child], *(plain[other] for other in set(row) - {child})])
                for child in set(row)
            }
            eroded.append(algebra.select(variable, [shrunk[child] for child in row]))
    return eroded[diagram.root]


def changed_counts(diagram: Diagram, variables: Sequence[int], byte_limit: float, report: Report) -> list[int]:
    """For each variable, the number of inputs whose class some change of that variable alone alters."""
    classes = _Classes(diagram, byte_limit)
    counts: list[int] = []
    for variable in variables:
        report(
            f"at feature {len(counts) + 1} of {len(variables)}, with {classes.manager.tidy():,} OBDD nodes",
            len(counts) / len(variables),
        )
        changed = (
            classes.own(label) & classes.forget(classes.others(label), variable) for label in range(diagram.outside)
        )
        counts.append(sum(map(classes.count, changed)))
    return counts


def directions(diagram: Diagram, ranked: Sequence[int], byte_limit: float, report: Report) -> list[list[_Direction]]:
    """For each class and variable: whether it matters, and whether a step up its ranked levels can enter, and leave."""
    classes, tested = _Classes(diagram, byte_limit), diagram.order[diagram.widths > 0].tolist()
    found = [[(False, False, False)] * len(ranked) for _ in range(diagram.outside)]
    for label in range(diagram.outside == 2, diagram.outside):
        for done, variable in enumerate(tested):
            stage = f"at feature {done + 1} of {len(tested)} for class {label}"
            report(f"{stage}, with {classes.manager.tidy():,} OBDD nodes", done / len(tested))
            found[label][variable] = _direction(classes, label, variable, ranked[variable])
    if diagram.outside == 2:
        found[0] = [(matters, leaves, enters) for matters, enters, leaves in found[1]]
    return found


def _direction(classes: _Classes, label: int, variable: int, ranked: int) -> _Direction:
    own, others = classes.own(label), classes.others(label)
    at = [classes.algebra.among(variable, [level]) for level in range(ranked)]
    ins, outs = ([classes.forget(side, variable, level) for level in at] for side in (own, others))
    enters = any((before & after).satisfiable() for before, after in zip(outs, ins[1:], strict=False))
    leaves = any((before & after).satisfiable() for before, after in zip(ins, outs[1:], strict=False))
    is_settled = enters or leaves or ranked == classes.algebra.coding.sizes[variable]
    return enters or leaves if is_settled else (own & classes.forget(others, variable)).satisfiable(), enters, leaves
