"""PySDD as an `Algebra`, in a child process: it exits on errors, has no time limit and ignores Ctrl-C."""

from __future__ import annotations

import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from shapcircuits.circuit.algebra import Algebra, Coding
from shapcircuits.circuit.sdd import Sdd, SddNode
from shapcircuits.errors import InputError, quoted
from shapcircuits.runtime.child import Report, run_in_child

if TYPE_CHECKING:
    from shapcircuits.circuit.sources import Source
    from shapcircuits.runtime.budget import Meter

VTREES = ("balanced", "right", "left", "vertical")
Clauses = Sequence[Sequence[int]]


@dataclass(frozen=True)
class SddOptions:
    """The shape of the first vtree, and whether PySDD may search for a better one as it works."""

    vtree: str
    minimize: bool

    def __post_init__(self) -> None:
        if self.vtree not in VTREES:
            raise InputError(f"unknown vtree {self.vtree!r}; choose from {quoted(VTREES)}")


@dataclass(frozen=True)
class CnfSource:
    """One CNF for each root, over the bits of a coding, counted from 1."""

    formulas: list[Clauses]

    def class_functions(self, algebra: Algebra, report: Report) -> list[Any]:
        roots = [self._conjoin(clauses, algebra, report) for clauses in self.formulas]
        return roots if len(roots) > 1 else [~roots[0], roots[0]]

    @staticmethod
    def _conjoin(clauses: Clauses, algebra: Algebra, report: Report) -> Any:
        """Sorted clauses, conjoined pairwise: neighbours share literals, so every partial result stays small."""
        depth = {bit + 1: rank for rank, bit in enumerate(algebra.coding.bits_of(algebra.order))}
        ranked = sorted(sorted((depth[abs(literal)], literal) for literal in clause) for clause in clauses)
        literals = {
            sign * bit: algebra.bit(bit - 1) if sign > 0 else ~algebra.bit(bit - 1) for bit in depth for sign in (1, -1)
        }
        pending: list[Any] = []
        for done, clause in enumerate(ranked, 1):
            function = algebra.false
            for _, literal in reversed(clause):
                function = function | literals[literal]
            for _ in range((done & -done).bit_length() - 1):
                function = pending.pop() & function
            pending.append(function)
            report(f"conjoining clause {done:,} of {len(ranked):,}", done / len(ranked))
        function = algebra.true
        while pending:
            function = pending.pop() & function
        return function


def compile_sdd(source: Source, coding: Coding, order: Sequence[int], options: SddOptions, meter: Meter) -> Sdd:
    """An SDD with one root for each class, or just class 1's where there are two."""
    if options.minimize and max(coding.sizes) > 2:
        raise InputError("minimizing would split the bits of a feature with more than two levels; leave it off")
    meter.stage = "starting PySDD"
    return run_in_child(_compile, (source, coding, order, options), meter, "Compiling to an SDD")


def _compile(source: Source, coding: Coding, order: Sequence[int], options: SddOptions, report: Report) -> Sdd:
    from pysdd.sdd import SddManager

    manager = SddManager.from_vtree(_vtree(coding, order, options.vtree))
    if options.minimize:
        manager.auto_gc_and_minimize_on()
    collect_at = 2**20

    def tell(stage: str, share: float) -> None:
        nonlocal collect_at
        if manager.dead_count() > collect_at:
            manager.garbage_collect()
            collect_at = max(collect_at, 2 * manager.live_count())
        report(stage, share)

    def ite(test: Any, high: Any, low: Any) -> Any:
        return (test & high) | (~test & low)

    algebra = Algebra(coding, order, manager.false(), manager.true(), lambda bit: manager.literal(bit + 1), ite)
    roots = source.class_functions(algebra, tell)
    del roots[: len(roots) == 2]
    if options.minimize:
        report("minimizing the SDD", 1)
        manager.minimize_limited()
    manager.auto_gc_and_minimize_off()
    vtree = _vtree_entries(manager.vtree())
    nodes, numbers = _nodes(roots, vtree)
    return Sdd(coding, nodes, [numbers[root.id] for root in roots], vtree)


def _vtree(coding: Coding, order: Sequence[int], shape: str) -> Any:
    """A vtree of this shape over the variables, with each variable's bits in a right-linear subtree."""
    from pysdd.sdd import Vtree

    bits = coding.bits_of(order)
    if len(bits) == len(order):
        return Vtree(len(bits), [bit + 1 for bit in bits], shape)
    starts = {variable: bits.index(coding.bits(variable)[0]) for variable in order}
    lines, top = [], {}
    for entry in _vtree_entries(Vtree(len(order), [variable + 1 for variable in order], shape)):
        if len(entry) == 2:
            first, width = starts[entry[1] - 1], len(coding.bits(entry[1] - 1))
            last = 2 * (first + width - 1)
            lines += [f"L {2 * rank} {bits[rank] + 1}" for rank in range(first, first + width)]
            lines += [f"I {inner} {inner - 1} {min(inner + 2, last)}" for inner in range(last - 1, 2 * first, -2)]
            top[entry[0]] = min(2 * first + 1, last)
        else:
            top[entry[0]] = 2 * starts[order[(entry[0] + 1) // 2]] - 1
            lines.append(f"I {top[entry[0]]} {top[entry[1]]} {top[entry[2]]}")
    try:
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "vtree").write_text("\n".join([f"vtree {len(lines)}", *lines, ""]))
            return Vtree.from_file(bytes(Path(folder, "vtree")))
    except OSError as error:
        raise InputError(f"a scratch file cannot be written: {error}", file=tempfile.tempdir) from error


def _vtree_entries(root: Any) -> list[tuple[int, ...]]:
    entries: list[tuple[int, ...]] = []
    stack = [root]
    while stack:
        node = stack.pop()
        children = [] if node.is_leaf() else [node.left(), node.right()]
        entries.append((node.position(), *([child.position() for child in children] or [node.var()])))
        stack += children
    return entries[::-1]


def _nodes(roots: list[Any], vtree: list[tuple[int, ...]]) -> tuple[list[SddNode], dict[int, int]]:
    """The nodes below the roots and each one's number by its id. They follow the vtree, so children come first."""
    found: dict[int, SddNode] = {}
    stack = list(roots)
    while stack:
        node = stack.pop()
        if node.id in found:
            continue
        if node.is_decision():
            children = [child for element in node.elements() for child in element]
            found[node.id] = "D", node.vtree().position(), tuple(child.id for child in children)
            stack += children
        elif node.is_literal():
            found[node.id] = "L", node.vtree().position(), (node.literal,)
        else:
            found[node.id] = "T" if node.is_true() else "F", 0, ()
    ranks = {entry[0]: rank for rank, entry in enumerate(vtree)}
    ids = sorted(found, key=lambda key: ranks[found[key][1]] if found[key][0] == "D" else -1)
    numbers = {key: number for number, key in enumerate(ids)}
    nodes = [
        (kind, at, tuple(map(numbers.__getitem__, rest)) if kind == "D" else rest)
        for kind, at, rest in map(found.__getitem__, ids)
    ]
    return nodes, numbers
