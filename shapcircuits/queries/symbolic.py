"""Questions about all inputs at once, which need apply and quantifiers. They run on OxiDD, in a child process."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from oxidd.bdd import BDDFunction
from oxidd.util import BooleanOperator

from shapcircuits.circuit.bdd import Manager
from shapcircuits.circuit.diagram import Diagram
from shapcircuits.runtime.child import Report


class Direction(NamedTuple):
    """Whether a variable `matters` to a class, and whether a step up its ranked levels ever `enters` or `leaves` it."""

    matters: bool
    enters: bool
    leaves: bool

    def for_other_class(self) -> "Direction":
        """With two classes, a step that enters one leaves the other."""
        return Direction(matters=self.matters, enters=self.leaves, leaves=self.enters)


_UNUSED = Direction(matters=False, enters=False, leaves=False)


class _Classes:
    """A diagram's classes as OxiDD functions."""

    def __init__(self, diagram: Diagram, byte_limit: float) -> None:
        self.manager = Manager(diagram.sizes, diagram.order.tolist(), 1, byte_limit)
        self.algebra = self.manager.algebra
        self._diagram = diagram
        self._known: dict[int, BDDFunction] = {}
        self._inside = ~self.own(diagram.outside)
        # A variable's bits may spell more numbers than it has levels, and those must not be counted.
        self._valid = self.algebra.conjoin(map(self.algebra.in_range, reversed(self.algebra.order)))

    def own(self, label: int) -> BDDFunction:
        """True on the inputs of this class."""
        if label not in self._known:
            terminals = [self.algebra.false] * self._diagram.terminals
            terminals[label] = self.algebra.true
            self._known[label] = self.algebra.of_diagram(self._diagram, terminals)[self._diagram.root]
        return self._known[label]

    def others(self, label: int) -> BDDFunction:
        """True on the region's inputs of any other class."""
        return self._inside & ~self.own(label)

    def count(self, function: BDDFunction) -> int:
        """The number of inputs at which the function is true."""
        # The manager has one marker bit beside the variables' bits, which doubles every count.
        return (function & self._valid).sat_count(self.algebra.coding.n_bits + 1) >> 1

    def forget(self, function: BDDFunction, variable: int, levels: BDDFunction | None = None) -> BDDFunction:
        """True where some level of the variable, or some of these `levels`, makes the function true."""
        bits = self.algebra.conjoin(map(self.algebra.bit, self.algebra.coding.bits(variable)))
        if levels is None:
            return function.exists(bits)
        return function.apply_exists(BooleanOperator.AND, levels, bits)


def distance_histograms(diagram: Diagram, byte_limit: float, report: Report) -> list[list[int]]:
    """For each class, how many of its inputs are 1, 2, ... changes from another class; empty if there is no other.

    Algorithm 1 of Shi et al. (2020): the inputs more than k changes away are those, with all their neighbours, more
    than k - 1 away.
    """
    classes = _Classes(diagram, byte_limit)
    return [_histogram(classes, label, report, label / diagram.outside) for label in range(diagram.outside)]


def _histogram(classes: _Classes, label: int, report: Report, share_done: float) -> list[int]:
    safe = ~classes.others(label)
    # farther[k] counts the class's inputs that are more than k changes from another class.
    farther = [classes.count(classes.own(label))]
    while farther[-1] and not safe.valid():
        stage = f"at distance {len(farther)} from class {label}"
        safe = _eroded(classes.manager, safe, report, stage, share_done)
        farther.append(classes.count(safe & classes.own(label)))
    if farther[-1]:
        return []
    at_distance = -np.diff(np.array(farther, object))
    return at_distance.tolist()


def _eroded(manager: Manager, function: BDDFunction, report: Report, stage: str, share_done: float) -> BDDFunction:
    """The inputs that stay in the function under any one change, in one pass over its nodes.

    Either the node's own variable changes, so every child must hold, or it stays and the child taken is eroded.
    """
    algebra = manager.algebra
    diagram = manager.diagram([function])
    # Each node's function as it is, and eroded. The first two nodes are the terminals.
    plain = [algebra.true, algebra.false]
    eroded = [algebra.true, algebra.false]
    for variable, _, table in diagram.layers():
        report(f"{stage}, with {manager.tidy():,} OBDD nodes", share_done)
        for children in table.tolist():
            plain.append(algebra.select(variable, [plain[child] for child in children]))
            through = {}
            for child in set(children):
                siblings = [plain[other] for other in set(children) - {child}]
                through[child] = algebra.conjoin([eroded[child], *siblings])
            eroded.append(algebra.select(variable, [through[child] for child in children]))
    return eroded[diagram.root]


def changed_counts(diagram: Diagram, variables: Sequence[int], byte_limit: float, report: Report) -> list[int]:
    """For each variable, the number of inputs whose class some change of that variable alone alters."""
    classes = _Classes(diagram, byte_limit)
    counts = []
    for done, variable in enumerate(variables):
        stage = f"at feature {done + 1} of {len(variables)}"
        report(f"{stage}, with {classes.manager.tidy():,} OBDD nodes", done / len(variables))
        changed = (_can_leave(classes, label, variable) for label in range(diagram.outside))
        counts.append(sum(map(classes.count, changed)))
    return counts


def _can_leave(classes: _Classes, label: int, variable: int) -> BDDFunction:
    """True on the class's inputs that some other level of this variable takes to another class."""
    return classes.own(label) & classes.forget(classes.others(label), variable)


def directions(diagram: Diagram, ranked: Sequence[int], byte_limit: float, report: Report) -> list[list[Direction]]:
    """For each class, the direction of each variable. The first `ranked[variable]` levels of a variable are ordered."""
    classes = _Classes(diagram, byte_limit)
    tested = diagram.order[diagram.widths > 0].tolist()
    n_classes = diagram.outside

    def of_class(label: int) -> list[Direction]:
        found = [_UNUSED] * len(ranked)
        for done, variable in enumerate(tested):
            stage = f"at feature {done + 1} of {len(tested)} for class {label}"
            report(f"{stage}, with {classes.manager.tidy():,} OBDD nodes", done / len(tested))
            found[variable] = _direction(classes, label, variable, ranked[variable])
        return found

    if n_classes == 2:
        second = of_class(1)
        first = [direction.for_other_class() for direction in second]
        return [first, second]
    return [of_class(label) for label in range(n_classes)]


def _direction(classes: _Classes, label: int, variable: int, ranked: int) -> Direction:
    own = classes.own(label)
    others = classes.others(label)
    levels = [classes.algebra.among(variable, [level]) for level in range(ranked)]
    # For each level, the settings of the other variables that give this class, and those that give another.
    own_at = [classes.forget(own, variable, level) for level in levels]
    others_at = [classes.forget(others, variable, level) for level in levels]
    enters = _has_step(others_at, own_at)
    leaves = _has_step(own_at, others_at)
    matters = enters or leaves
    if not matters and ranked != classes.algebra.coding.sizes[variable]:
        # No step up alters the class, but a change to or from a level without a rank still may.
        matters = _can_leave(classes, label, variable).satisfiable()
    return Direction(matters=matters, enters=enters, leaves=leaves)


def _has_step(sources: list[BDDFunction], targets: list[BDDFunction]) -> bool:
    """Whether some input is in `sources` at one level, and in `targets` at the next."""
    return any((before & after).satisfiable() for before, after in zip(sources, targets[1:], strict=False))
