"""Gates read back as an ordered decision diagram, by the textbook apply (Bryant 1986) in plain Python.

The variable order affects only the work. It is one step a gate when the gates are decisions in that order.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial, reduce
from typing import TypeVar

import numpy as np

from shapcircuits.checking.logic import Logic, Question
from shapcircuits.circuit.gates import AND, LEAF, NOT, OR, Gates
from shapcircuits.errors import BudgetError
from shapcircuits.runtime.budget import Meter

FALSE, TRUE = 0, 1
Result = TypeVar("Result")


class Decisions(Logic):
    """A function as a node: `depths[node]` is its variable's place in `order`, with a child for each level."""

    def __init__(self, sizes: list[int], order: list[int], most_steps: int, meter: Meter) -> None:
        self.order, self.depths = order, [len(order)] * 2
        self.children: list[tuple[int, ...]] = [(), ()]
        self._sizes, self._most_steps, self._meter = sizes, most_steps, meter
        self._depth = {variable: depth for depth, variable in enumerate(order)}
        self._nodes: dict[tuple[int, tuple[int, ...]], int] = {}
        self._done: dict[tuple[int, int, int], int] = {}

    def depth(self, variable: int) -> int:
        return self._depth[variable]

    def leaf(self, variable: int, level: int) -> int:
        return self._node(self._depth[variable], tuple(int(other == level) for other in range(self._sizes[variable])))

    def negate(self, value: int) -> int:
        return self._apply(NOT, value, value)

    def conjoin(self, values: list[int]) -> int:
        return reduce(partial(self._apply, AND), values) if values else TRUE

    def disjoin(self, values: list[int]) -> int:
        return reduce(partial(self._apply, OR), values) if values else FALSE

    def model(self, node: int) -> np.ndarray:
        """An input at which a node other than FALSE is true."""
        levels = np.zeros(len(self.order), np.uint8)
        while node != TRUE:
            level = next(level for level, child in enumerate(self.children[node]) if child != FALSE)
            levels[self.order[self.depths[node]]], node = level, self.children[node][level]
        return levels

    def _node(self, depth: int, children: tuple[int, ...]) -> int:
        if children.count(children[0]) == len(children):
            return children[0]
        node = self._nodes.setdefault((depth, children), len(self.depths))
        if node == len(self.depths):
            self.depths.append(depth)
            self.children.append(children)
        return node

    def _known(self, kind: int, left: int, right: int) -> int:
        """The result if it needs no more work, else -1."""
        if kind == NOT:
            return 1 - left if left <= TRUE else self._done.get((kind, left, right), -1)
        neutral = TRUE if kind == AND else FALSE
        if left in (neutral, right):
            return right
        if right == neutral:
            return left
        return 1 - neutral if left <= TRUE or right <= TRUE else self._done.get((kind, left, right), -1)

    def _apply(self, kind: int, left: int, right: int) -> int:
        stack, depths, known = [(left, right)], self.depths, partial(self._known, kind)
        while stack:
            pair = stack.pop()
            if (result := known(*pair)) >= 0:
                continue
            depth = min(depths[pair[0]], depths[pair[1]])
            size = self._sizes[self.order[depth]]
            branches = [self.children[node] if depths[node] == depth else (node,) * size for node in pair]
            below = tuple(map(known, *branches))
            if -1 in below:
                stack += [pair, *zip(*branches, strict=True)]
                continue
            result = self._done[kind, *pair] = self._node(depth, below)
            if not len(self._done) % 4096:
                self._meter.reserve(0)
                if len(self._done) > self._most_steps:
                    raise BudgetError("the gates make no small decision diagram")
        return result


def as_decisions(gates: Gates, build: Callable[[Logic, Meter], Result], meter: Meter) -> tuple[Decisions, Result]:
    """Run `build` in the order that gates written from the bottom up have, or else in the order met from the roots."""
    sizes = gates.sizes.tolist()
    literals = gates.args[gates.starts[:-1][gates.kinds == LEAF]].tolist()
    upwards = dict.fromkeys([*(gates.literals[literal][0] for literal in literals), *range(len(sizes))])
    with suppress(BudgetError):
        logic = Decisions(sizes, list(upwards)[::-1], 3 * len(gates) + 50_000, meter)
        return logic, build(logic, meter)
    del logic
    meter.reserve(200 * len(gates))
    logic = Decisions(sizes, gates.variable_order(), 10 * len(gates) + 2_000_000, meter)
    return logic, build(logic, meter)


def find_fault(gates: Gates, question: Question, meter: Meter) -> np.ndarray | None:
    logic, faults = as_decisions(gates, question, meter)
    return next((logic.model(node) for node in faults.values() if node != FALSE), None)
