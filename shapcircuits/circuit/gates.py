"""A Boolean circuit as flat arrays in topological order, with one evaluator behind every plain pass."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import TypeVar

import numpy as np

from shapcircuits.errors import InputError
from shapcircuits.runtime.budget import Meter

LEAF, NOT, AND, OR = range(4)
Value = TypeVar("Value")
_Share = tuple[int, int]  # of the inputs, as a numerator and a denominator
_GATES_A_CHECK = 1024
_BLOCK = 2**16  # So many gates at a time are turned into Python's lists, which are quicker to walk but larger.


@dataclass(frozen=True, eq=False)
class Gates:
    """Gate g is of `kinds[g]`, with arguments `args[starts[g]:starts[g + 1]]`.

    A leaf's one argument is a literal, `offsets[j] + v`, which means "variable j has level v". Other gates' arguments
    are earlier gates; an AND of none is true and an OR of none is false. Variable j has `sizes[j]` levels.
    """

    sizes: np.ndarray
    kinds: np.ndarray
    starts: np.ndarray
    args: np.ndarray
    roots: np.ndarray

    def __len__(self) -> int:
        return len(self.kinds)

    def __iter__(self) -> Iterator[tuple[int, list[int]]]:
        """Each gate's kind and arguments."""
        for first in range(0, len(self), _BLOCK):
            kinds = self.kinds[first : first + _BLOCK].tolist()
            starts = self.starts[first : first + _BLOCK + 1]
            args = self.args[starts[0] : starts[-1]].tolist()
            cuts = (starts - starts[0]).tolist()
            for kind, start, stop in zip(kinds, cuts, cuts[1:], strict=False):
                yield kind, args[start:stop]

    def watched(self, meter: Meter | None) -> Iterator[tuple[int, list[int]]]:
        """The gates, as long as the budget lasts."""
        for number, gate in enumerate(self):
            if meter and not number % _GATES_A_CHECK:
                meter.stage = f"at gate {number:,} of {len(self):,}"
                meter.reserve(0)
            yield gate

    @cached_property
    def offsets(self) -> np.ndarray:
        return literal_offsets(self.sizes)

    @cached_property
    def literals(self) -> list[tuple[int, int]]:
        """Each literal's variable and level."""
        return [(variable, level) for variable, size in enumerate(self.sizes.tolist()) for level in range(size)]

    def validate(self) -> None:
        """Refuse arrays that are no circuit, such as a child that does not come before its parent."""
        arity = np.diff(self.starts)
        if len(arity) != len(self) or self.starts[0] or self.starts[-1] != len(self.args) or (arity < 0).any():
            raise InputError("the gates' argument ranges are inconsistent")
        if not len(self.roots) or self.roots.min() < 0 or self.roots.max() >= len(self):
            raise InputError("a root is not a gate of the circuit")

        takes_one = self.kinds <= NOT
        is_wrong_gate = (self.kinds > OR) | (takes_one & (arity != 1))
        if is_wrong_gate.any():
            raise InputError("unknown kind, or wrong number of arguments", place=f"gate {is_wrong_gate.argmax()}")

        owners = np.repeat(np.arange(len(self)), arity)
        limits = np.where(self.kinds[owners] == LEAF, self.offsets[-1], owners)
        is_wrong_argument = (self.args < 0) | (self.args >= limits)
        if is_wrong_argument.any():
            gate = owners[is_wrong_argument.argmax()]
            raise InputError("an argument is neither a literal nor an earlier gate", place=f"gate {gate}")

    def fold(
        self,
        leaf: Callable[[int, int], Value],
        negate: Callable[[Value], Value],
        conjoin: Callable[[list[Value]], Value],
        disjoin: Callable[[list[Value]], Value],
        meter: Meter | None = None,
    ) -> list[Value]:
        """The roots' values, bottom up; `leaf` gets a variable and a level. A value is dropped after its last use."""
        values: dict[int, Value] = {}
        last_use = self._last_use
        for gate, (kind, args) in enumerate(self.watched(meter)):
            if kind == LEAF:
                values[gate] = leaf(*self.literals[args[0]])
                continue
            operands = [values[child] for child in args]
            if kind == NOT:
                values[gate] = negate(operands[0])
            elif kind == AND:
                values[gate] = conjoin(operands)
            else:
                values[gate] = disjoin(operands)
            for child in args:
                if last_use[child] == gate:
                    values.pop(child, None)
        return [values[root] for root in self.roots.tolist()]

    @cached_property
    def _last_use(self) -> memoryview:
        """For each gate, the last one that reads it; -1 for a root, whose value must stay."""
        owners = np.repeat(np.arange(len(self), dtype=np.int32), np.diff(self.starts))
        is_child = self.kinds[owners] != LEAF
        last = np.zeros(len(self), np.int32)
        np.maximum.at(last, self.args[is_child], owners[is_child])
        last[self.roots] = -1
        return last.data

    def __reduce__(self) -> tuple[type[Gates], tuple[np.ndarray, ...]]:
        return Gates, (self.sizes, self.kinds, self.starts, self.args, self.roots)

    def evaluate(self, levels: np.ndarray, disjoin: Callable[[list[int]], int] | None = None) -> np.ndarray:
        """Each root's truth for rows of levels, as Booleans of shape (rows, roots). A Python integer holds a column."""
        everywhere = (1 << len(levels)) - 1
        columns = self.fold(
            leaf=lambda variable, level: pack(levels[:, variable] == level),
            negate=lambda value: everywhere ^ value,
            conjoin=lambda values: reduce(operator.and_, values, everywhere),
            disjoin=disjoin or (lambda values: reduce(operator.or_, values, 0)),
        )
        return np.column_stack([unpack(column, len(levels)) for column in columns])

    def under(self, root: int) -> Gates:
        """Just the gates of one root, numbered anew."""
        is_kept = np.zeros(len(self), bool)
        stack = [self.roots[root]]
        while stack:
            gate = stack.pop()
            if not is_kept[gate] and self.kinds[gate] != LEAF:
                stack += self.args[self.starts[gate] : self.starts[gate + 1]].tolist()
            is_kept[gate] = True
        arity = np.diff(self.starts)
        args = self.args[np.repeat(is_kept, arity)]
        is_child = np.repeat(self.kinds[is_kept] != LEAF, arity[is_kept])
        args[is_child] = (np.cumsum(is_kept) - 1)[args[is_child]]
        starts = np.append(0, np.cumsum(arity[is_kept]))
        return Gates(self.sizes, self.kinds[is_kept], starts, args, np.array([len(starts) - 2], np.int32))

    def variable_order(self) -> list[int]:
        """All variables, as a walk from the roots meets them when it takes shallow children first."""
        gates = list(self)
        heights: list[int] = []
        for kind, args in gates:
            if kind == LEAF:
                heights.append(0)
            else:
                tallest = max((heights[child] for child in args), default=0)
                heights.append(tallest + 1)

        met = []
        seen = set()
        stack = self.roots.tolist()
        while stack:
            gate = stack.pop()
            if gate in seen:
                continue
            seen.add(gate)
            kind, args = gates[gate]
            if kind == LEAF:
                variable, _ = self.literals[args[0]]
                met.append(variable)
            else:
                stack += sorted(args, key=heights.__getitem__, reverse=True)
        return list(dict.fromkeys([*met, *range(len(self.sizes))]))

    def counts(self, meter: Meter | None = None) -> list[int]:
        """The number of inputs that satisfy each root. Needs decomposability and determinism; linear in the size."""
        sizes = self.sizes.tolist()

        # A value is a share of the inputs, as (top, bottom). `bottom` divides the number of inputs below the gate.
        def leaf(variable: int, _level: int) -> _Share:
            return 1, sizes[variable]

        def negate(share: _Share) -> _Share:
            top, bottom = share
            return bottom - top, bottom

        def conjoin(shares: list[_Share]) -> _Share:
            return math.prod(top for top, _ in shares), math.prod(bottom for _, bottom in shares)

        def disjoin(shares: list[_Share]) -> _Share:
            common = math.lcm(*{bottom for _, bottom in shares})
            return sum(top * (common // bottom) for top, bottom in shares), common

        shares = self.fold(leaf, negate, conjoin, disjoin, meter)
        return [top * math.prod(sizes) // bottom for top, bottom in shares]


def literal_offsets(sizes: Sequence[int] | np.ndarray) -> np.ndarray:
    """The first literal of each variable, then the number of literals."""
    return np.concatenate([[0], np.cumsum(sizes, dtype=np.int64)]).astype(np.int32)


def pack(truths: np.ndarray) -> int:
    """Booleans as the bits of an integer, the first lowest."""
    return int.from_bytes(np.packbits(truths, bitorder="little").tobytes(), "little")


def unpack(bits: int, count: int) -> np.ndarray:
    """The first `count` bits of an integer as Booleans, the lowest first."""
    n_bytes = (count + 7) // 8
    raw = np.frombuffer(bits.to_bytes(n_bytes, "little"), np.uint8)
    return np.unpackbits(raw, count=count, bitorder="little").view(bool)


class GateBuilder:
    """Builds a circuit gate by gate. It folds constants and shares equal gates.

    A gate is a number, which has a meaning only to the builder that returned it. `GateBuilder.FALSE` and
    `GateBuilder.TRUE` are the constants. For counts and SHAP, the children of an AND must use different variables, and
    no input may make two children of an OR true. The builder checks neither.

    Args:
        sizes: The number of levels of each variable. `Circuit.from_gates` takes only bits, which have 2.

    Examples:
        The circuit of "if a then b, else c":

        >>> builder = sc.GateBuilder([2, 2, 2])
        >>> a, b, c = (builder.leaf(variable, 1) for variable in range(3))
        >>> root = builder.disjoin([builder.conjoin([a, b]), builder.conjoin([builder.negate(a), c])])
        >>> circuit = sc.Circuit.from_gates(builder.finish([root]), ["a", "b", "c"])
        >>> circuit.predict([[1, 1, 0], [0, 1, 0]]).tolist()
        [1, 0]
    """

    FALSE = 0
    TRUE = 1

    def __init__(self, sizes: Sequence[int] | np.ndarray) -> None:
        self.sizes = np.array(sizes, np.int32)
        self._offsets = literal_offsets(sizes).tolist()
        # Each gate as (kind, *arguments). The first two are FALSE and TRUE.
        self._gates: list[tuple[int, ...]] = [(OR,), (AND,)]
        self._numbers = {gate: number for number, gate in enumerate(self._gates)}

    def __len__(self) -> int:
        return len(self._gates)

    def leaf(self, variable: int, level: int) -> int:
        """The gate that is true where a variable has a level.

        Args:
            variable: The variable's position, from 0.
            level: The level, from 0. For a bit, 1 gives the positive literal and 0 the negative one.

        Returns:
            The gate.

        Raises:
            InputError: There is no such variable, or it has no such level.

        Examples:
            >>> builder = sc.GateBuilder([2, 2])
            >>> second_is_off = builder.leaf(1, 0)
            >>> sc.Circuit.from_gates(builder.finish([second_is_off])).predict([[1, 0], [1, 1]]).tolist()
            [1, 0]
        """
        if not (0 <= variable < len(self.sizes) and 0 <= level < self.sizes[variable]):
            raise InputError(f"there is no variable {variable} with a level {level}")
        return self._shared((LEAF, self._offsets[variable] + level))

    def negate(self, gate: int) -> int:
        """The NOT of a gate.

        Args:
            gate: A gate of this builder.

        Returns:
            The gate that is true where this one is false. Two NOTs cancel.

        Raises:
            InputError: The builder has no such gate.

        Examples:
            >>> builder = sc.GateBuilder([2])
            >>> gate = builder.leaf(0, 1)
            >>> builder.negate(builder.negate(gate)) == gate
            True
        """
        if gate in (self.FALSE, self.TRUE):
            return 1 - gate
        self._check([gate])
        kind, first_argument, *_ = self._gates[gate]
        if kind == NOT:
            return first_argument
        return self._shared((NOT, gate))

    def conjoin(self, gates: Iterable[int]) -> int:
        """The AND of some gates, which should use different variables.

        Args:
            gates: Gates of this builder, in any order.

        Returns:
            The gate that is true where all of them are. For no gates that is `TRUE`.

        Raises:
            InputError: One of them is no gate of this builder.

        Examples:
            Two of the eight inputs have their first two bits on:

            >>> builder = sc.GateBuilder([2, 2, 2])
            >>> both = builder.conjoin([builder.leaf(0, 1), builder.leaf(1, 1)])
            >>> sc.Circuit.from_gates(builder.finish([both])).count()
            2
        """
        return self._join(AND, gates, self.TRUE)

    def disjoin(self, gates: Iterable[int]) -> int:
        """The OR of some gates, of which no two should be true on the same input.

        Args:
            gates: Gates of this builder, in any order.

        Returns:
            The gate that is true where any of them is. For no gates that is `FALSE`.

        Raises:
            InputError: One of them is no gate of this builder.

        Examples:
            "a or b" is written as "a, or else not a and b", so that the two cases exclude each other:

            >>> builder = sc.GateBuilder([2, 2])
            >>> only_b = builder.conjoin([builder.leaf(0, 0), builder.leaf(1, 1)])
            >>> either = builder.disjoin([builder.leaf(0, 1), only_b])
            >>> sc.Circuit.from_gates(builder.finish([either])).count()
            3
        """
        return self._join(OR, gates, self.FALSE)

    def finish(self, roots: Sequence[int]) -> Gates:
        """The gates that the roots reach, numbered anew. The builder can still be used afterwards.

        Args:
            roots: The output gates. `Circuit.from_gates` takes exactly one.

        Returns:
            The gates as flat arrays, children first, for `Circuit.from_gates`.

        Raises:
            InputError: There is no root, or a root is no gate of this builder.

        Examples:
            The third leaf is not used, so two leaves and an AND remain:

            >>> builder = sc.GateBuilder([2, 2, 2])
            >>> a, b, c = (builder.leaf(variable, 1) for variable in range(3))
            >>> len(builder.finish([builder.conjoin([a, b])]))
            3
        """
        if not len(roots):
            raise InputError("a circuit needs at least one root")
        self._check(sorted(roots))
        reached = self._reached(roots)
        kept = [gate for gate, is_reached in zip(self._gates, reached, strict=True) if is_reached]
        kinds = np.array([gate[0] for gate in kept], np.uint8)
        arity = np.array([len(gate) - 1 for gate in kept])
        args = np.array([arg for gate in kept for arg in gate[1:]], np.int32)
        starts = np.concatenate([[0], arity.cumsum()]).astype(np.int64)

        new_numbers = np.cumsum(reached) - 1
        is_child = np.repeat(kinds != LEAF, arity)
        args[is_child] = new_numbers[args[is_child]]
        return Gates(self.sizes.copy(), kinds, starts, args, new_numbers[list(roots)].astype(np.int32))

    def _reached(self, roots: Sequence[int]) -> list[bool]:
        """For each gate, whether it is a root or lies below one."""
        reached = [False] * len(self)
        for root in roots:
            reached[root] = True
        for number in reversed(range(len(self))):
            if reached[number] and self._gates[number][0] != LEAF:
                for child in self._gates[number][1:]:
                    reached[child] = True
        return reached

    def _join(self, kind: int, gates: Iterable[int], neutral: int) -> int:
        children = sorted({gate for gate in gates if gate != neutral})
        self._check(children)
        # The other constant decides the gate alone. It sorts first, since the constants have the lowest numbers.
        deciding = 1 - neutral
        if len(children) == 1 or children[:1] == [deciding]:
            return children[0]
        return self._shared((kind, *children))

    def _check(self, ascending: list[int]) -> None:
        if ascending and not 0 <= ascending[0] <= ascending[-1] < len(self):
            raise InputError("children and roots must be gates that this builder has returned")

    def _shared(self, gate: tuple[int, ...]) -> int:
        """The number of an equal gate if there is one, or else a new number."""
        number = self._numbers.setdefault(gate, len(self._gates))
        if number == len(self._gates):
            self._gates.append(gate)
        return number
