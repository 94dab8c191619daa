"""Gates read back as an ordered decision diagram, by the textbook apply (Bryant 1986) in plain Python.

The variable order affects only the work. It is one step a gate when the gates are decisions in that order.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial, reduce
from typing import TypeVar

import numpy as np

from shapcircuits.checking.logic import GateQuestion, Logic
from shapcircuits.circuit.gates import AND, LEAF, NOT, OR, Gates
from shapcircuits.errors import BudgetError
from shapcircuits.runtime.budget import Meter

FALSE = 0
TRUE = 1
_NOT_KNOWN = -1
_STEPS_BETWEEN_CHECKS = 4096

# The steps that each of the two orders may take: so many for each gate, and so many more.
_FIRST_STEPS_A_GATE = 3
_FIRST_SPARE_STEPS = 50_000
_SECOND_STEPS_A_GATE = 10
_SECOND_SPARE_STEPS = 2_000_000
_ORDERING_BYTES_A_GATE = 200

Result = TypeVar("Result")


class Decisions(Logic):
    """A function as a node: `depths[node]` is its variable's place in `order`, with a child for each level."""

    def __init__(self, sizes: list[int], order: list[int], most_steps: int, meter: Meter) -> None:
        self.order = order
        self.depths = [len(order)] * 2  # FALSE and TRUE lie below all variables.
        self.children: list[tuple[int, ...]] = [(), ()]
        self._sizes = sizes
        self._most_steps = most_steps
        self._meter = meter
        self._depth = {variable: depth for depth, variable in enumerate(order)}
        self._nodes: dict[tuple[int, tuple[int, ...]], int] = {}  # by depth and children
        self._done: dict[tuple[int, int, int], int] = {}  # by operation and operands

    def depth(self, variable: int) -> int:
        return self._depth[variable]

    def leaf(self, variable: int, level: int) -> int:
        children = tuple(TRUE if other == level else FALSE for other in range(self._sizes[variable]))
        return self._node(self._depth[variable], children)

    def negate(self, value: int) -> int:
        return self._apply(NOT, value, value)

    def conjoin(self, values: list[int]) -> int:
        return reduce(partial(self._apply, AND), values) if values else TRUE

    def disjoin(self, values: list[int]) -> int:
        return reduce(partial(self._apply, OR), values) if values else FALSE

    def true_input(self, node: int) -> np.ndarray:
        """An input at which a node other than FALSE is true."""
        levels = np.zeros(len(self.order), np.uint8)
        while node != TRUE:
            level = next(level for level, child in enumerate(self.children[node]) if child != FALSE)
            variable = self.order[self.depths[node]]
            levels[variable] = level
            node = self.children[node][level]
        return levels

    def _node(self, depth: int, children: tuple[int, ...]) -> int:
        """The one node with these children; or the child itself, if they are all the same."""
        if children.count(children[0]) == len(children):
            return children[0]
        node = self._nodes.setdefault((depth, children), len(self.depths))
        if node == len(self.depths):
            self.depths.append(depth)
            self.children.append(children)
        return node

    def _known(self, kind: int, left: int, right: int) -> int:
        """The result if it needs no more work, else _NOT_KNOWN."""
        if kind == NOT:
            if left <= TRUE:
                return 1 - left
        else:
            neutral = TRUE if kind == AND else FALSE
            if left in (neutral, right):
                return right
            if right == neutral:
                return left
            if left <= TRUE or right <= TRUE:  # The other constant, which decides.
                return 1 - neutral
        return self._done.get((kind, left, right), _NOT_KNOWN)

    def _apply(self, kind: int, left: int, right: int) -> int:
        """Child v of the result is the operation on the operands' children v, at the depth of the higher operand.

        An operand that lies deeper is its own child. A stack takes the place of recursion: a pair whose children are
        not all known goes back on it, below them. So the first pair is the last to be finished.
        """
        depths = self.depths
        known = partial(self._known, kind)
        stack = [(left, right)]
        while stack:
            pair = stack.pop()
            result = known(*pair)
            if result != _NOT_KNOWN:
                continue
            depth = min(depths[pair[0]], depths[pair[1]])
            size = self._sizes[self.order[depth]]
            branches = [self.children[node] if depths[node] == depth else (node,) * size for node in pair]
            below = tuple(map(known, *branches))
            if _NOT_KNOWN in below:
                stack += [pair, *zip(*branches, strict=True)]
                continue
            result = self._node(depth, below)
            self._done[kind, *pair] = result
            if not len(self._done) % _STEPS_BETWEEN_CHECKS:
                self._meter.reserve(0)
                if len(self._done) > self._most_steps:
                    raise BudgetError("the gates make no small decision diagram")
        return result


def as_decisions(gates: Gates, build: Callable[[Logic, Meter], Result], meter: Meter) -> tuple[Decisions, Result]:
    """Run `build` in the order that gates written from the bottom up have, or else in the order met from the roots."""
    sizes = gates.sizes.tolist()
    order = _written_order(gates)
    with suppress(BudgetError):
        logic = Decisions(sizes, order, _FIRST_STEPS_A_GATE * len(gates) + _FIRST_SPARE_STEPS, meter)
        return logic, build(logic, meter)
    del logic  # Its nodes must not count against the second try's memory.
    meter.reserve(_ORDERING_BYTES_A_GATE * len(gates))
    logic = Decisions(sizes, gates.variable_order(), _SECOND_STEPS_A_GATE * len(gates) + _SECOND_SPARE_STEPS, meter)
    return logic, build(logic, meter)


def _written_order(gates: Gates) -> list[int]:
    """All variables from the top down, with the first to have a leaf at the bottom, and those without one on top."""
    leaf_starts = gates.starts[:-1][gates.kinds == LEAF]
    met = [gates.literals[literal][0] for literal in gates.args[leaf_starts].tolist()]
    upwards = dict.fromkeys([*met, *range(len(gates.sizes))])
    return list(upwards)[::-1]


def find_fault(gates: Gates, question: GateQuestion, meter: Meter) -> np.ndarray | None:
    """An input at which some gate is at fault, or None if there is none."""
    logic, faults = as_decisions(gates, question, meter)
    for node in faults.values():
        if node != FALSE:
            return logic.true_input(node)
    return None
