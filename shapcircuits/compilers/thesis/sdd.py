"""Step 2: a CNF, or any other `Source`, as a sentential decision diagram.

PySDD does that, as an `Algebra` in a child process: it exits on errors, has no time limit and ignores Ctrl-C.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import TYPE_CHECKING, NamedTuple

from shapcircuits.circuit.algebra import Algebra, Coding, Function
from shapcircuits.circuit.files.dimacs import is_cnf
from shapcircuits.circuit.sdd import Sdd, SddNode, VtreeEntry, is_leaf, right_linear, vtree_lines
from shapcircuits.errors import InputError, quoted
from shapcircuits.runtime.budget import Budget, Meter
from shapcircuits.runtime.child import Report, run_in_child
from shapcircuits.runtime.files import temporary_path

if TYPE_CHECKING:
    from pysat.formula import CNF
    from pysdd.sdd import Vtree

    from shapcircuits.circuit.sources import Source
    from shapcircuits.features.encoder import Encoder

VTREES = ("balanced", "right", "left", "vertical")
_FIRST_COLLECTION = 2**20  # in dead nodes
_CLAUSES_A_CHECK = 4096
_DENSE = 0.1  # A formula is dense if a clause has, on average, this share of the variables.

Clauses = Sequence[Sequence[int]]


@dataclass(frozen=True)
class SddOptions:
    """The shape of the first vtree, and whether PySDD may search for a better one as it works."""

    vtree: str
    minimize: bool

    def __post_init__(self) -> None:
        if self.vtree not in VTREES:
            raise InputError(f"unknown vtree {self.vtree!r}; choose from {quoted(VTREES)}")


class SddJob(NamedTuple):
    """What to compile, over which bits, and all its variables from the top down."""

    source: Source
    coding: Coding
    order: Sequence[int]


@dataclass(frozen=True)
class CnfSource:
    """One CNF for each root, over the bits of a coding, counted from 1."""

    formulas: Sequence[Clauses]

    def class_functions(self, algebra: Algebra, report: Report) -> list[Function]:
        functions = [self._conjoin(clauses, algebra, report) for clauses in self.formulas]
        if len(functions) == 1:
            functions.insert(0, ~functions[0])  # A lone root is class 1 of two.
        return functions

    @staticmethod
    def _conjoin(clauses: Clauses, algebra: Algebra, report: Report) -> Function:
        """Sorted clauses, conjoined pairwise: neighbours share literals, so every partial result stays small."""
        ranks = {}
        literals = {}
        for rank, bit in enumerate(algebra.coding.bits_of(algebra.order)):
            ranks[bit + 1] = rank
            literals[bit + 1] = algebra.bit(bit)
            literals[-(bit + 1)] = ~algebra.bit(bit)

        def top_down(clause: Sequence[int]) -> list[tuple[int, int]]:
            return sorted((ranks[abs(literal)], literal) for literal in clause)

        ranked = sorted(map(top_down, clauses))
        # As in a binary counter: `pending` has a conjunction of 2^i clauses for each bit i of the number done.
        pending: list[Function] = []
        for done, clause in enumerate(ranked, 1):
            function = algebra.false
            for _, literal in reversed(clause):
                function = function | literals[literal]
            n_carries = (done & -done).bit_length() - 1
            for _ in range(n_carries):
                function = pending.pop() & function
            pending.append(function)
            report(f"conjoining clause {done:,} of {len(ranked):,}", done / len(ranked))
        function = algebra.true
        while pending:
            function = pending.pop() & function
        return function


def to_sdd(cnf: CNF, *, vtree: str = "right", minimize: bool = False, budget: Budget | None = None) -> Sdd:
    """Compile a CNF to a sentential decision diagram with PySDD, in a child process.

    Args:
        cnf: A pysat CNF of plain clauses, without auxiliary variables.
        vtree: The shape of the first vtree: `"right"`, `"left"`, `"balanced"` or `"vertical"`.
        minimize: Let PySDD search for a better vtree, which is slower but often gives a smaller SDD.
        budget: Limits on time and memory; by default `Budget()`.

    Returns:
        The SDD as plain data, for `to_ddbc`.

    Raises:
        InputError: The vtree is unknown, or this is no such CNF, or it has no variables or a literal past its last.
        BudgetError: The work would pass the budget.
        WorkerError: The child process ended without an answer.

    Examples:
        A majority of three is "if a then (b or c), else (b and c)". That is three decisions of two elements each:

        >>> network = sc.Network.from_dense([([[1], [1], [1]], [0])], ["a", "b", "c"])
        >>> sc.to_sdd(sc.to_cnf(network)).size
        6
    """
    options = SddOptions(vtree=vtree, minimize=minimize)
    meter = Meter(budget, "The CNF is too large: raise the budget.")
    return cnf_to_sdd(cnf, options, meter)


def cnf_to_sdd(cnf: CNF, options: SddOptions, meter: Meter) -> Sdd:
    """`to_sdd`, within a budget that is already running."""
    n_variables = len(cnf_encoder(cnf))
    occurrences = _occurrences(cnf, n_variables, meter)
    # In a dense formula the busiest variables go on top; a sparse one keeps the locality of its numbering.
    order = list(range(n_variables))
    if sum(occurrences) >= _DENSE * n_variables * len(cnf.clauses):
        order.sort(key=lambda variable: -occurrences[variable])
    clauses = [[int(literal) for literal in clause] for clause in cnf.clauses]
    return compile_sdd(CnfSource([clauses]), Coding((2,) * n_variables), order, options, meter)


def _occurrences(cnf: CNF, n_variables: int, meter: Meter) -> list[int]:
    """How often each variable occurs. Refuses anything in a clause that is no literal."""
    occurrences = [0] * n_variables
    for number, clause in enumerate(cnf.clauses, 1):
        if not number % _CLAUSES_A_CHECK:
            meter.stage = f"checking clause {number:,}"
            meter.reserve(0)
        for literal in clause:
            if not isinstance(literal, Integral) or not 0 < abs(int(literal)) <= n_variables:
                raise InputError(f"{literal!r} is no literal of {n_variables} variables", place=f"clause {number}")
            occurrences[abs(int(literal)) - 1] += 1
    return occurrences


def cnf_encoder(cnf: CNF) -> Encoder:
    """The features of a CNF. Refuses one whose comments show that some variables are auxiliary."""
    from shapcircuits.features.encoder import Encoder  # The child loads this module, and is quicker without NumPy.

    if not is_cnf(cnf):
        raise InputError(f"expected a Network, a Circuit or a pysat CNF, not {type(cnf).__name__}")
    if getattr(cnf, "atmosts", None):
        raise InputError("cardinality constraints are not supported; pass plain clauses")
    if not cnf.nv:
        raise InputError("the CNF has no variables")
    # A line such as "c p show 1 2 3 0" or "c ind 1 2 3 0" lists the variables that are inputs.
    lines = [comment.split() for comment in cnf.comments]
    projections = [words for words in lines if words[:2] == ["c", "ind"] or words[:3] == ["c", "p", "show"]]
    shown = {word for words in projections for word in words if word.isdecimal()} - {"0"}
    if projections and len(shown) < cnf.nv:
        raise InputError(
            f"this CNF has {cnf.nv - len(shown):,} auxiliary variables beside its {len(shown):,} inputs. SHAP would "
            "count them as features, and forgetting them breaks determinism. Use the network itself, or to_cnf "
            "without auxiliary variables"
        )
    return Encoder.of_bits(cnf.nv)


def compile_sdd(source: Source, coding: Coding, order: Sequence[int], options: SddOptions, meter: Meter) -> Sdd:
    """An SDD with one root for each class, or just class 1's where there are two."""
    (sdd,) = compile_sdds([SddJob(source, coding, order)], options, meter)
    return sdd


def compile_sdds(jobs: Sequence[SddJob], options: SddOptions, meter: Meter) -> list[Sdd]:
    """`compile_sdd` for each job, in one child."""
    if options.minimize and any(max(job.coding.sizes) > 2 for job in jobs):
        raise InputError("minimizing would split the bits of a feature with more than two levels; leave it off")
    meter.stage = "starting PySDD"
    return run_in_child(_compile_all, (jobs, options), meter, "Compiling to an SDD")


def _compile_all(jobs: Sequence[SddJob], options: SddOptions, report: Report) -> list[Sdd]:
    """The child's work."""
    sdds: list[Sdd] = []

    def report_of_all(stage: str, share: float) -> None:
        report(stage, (len(sdds) + share) / len(jobs))

    for job in jobs:
        sdds.append(_compile(job, options, report_of_all))
    return sdds


def _compile(job: SddJob, options: SddOptions, report: Report) -> Sdd:
    from pysdd.sdd import SddManager

    source, coding, order = job
    manager = SddManager.from_vtree(_vtree(coding, order, options.vtree))
    if options.minimize:
        manager.auto_gc_and_minimize_on()
    collect_at = _FIRST_COLLECTION

    def tidy_and_report(stage: str, share: float) -> None:
        nonlocal collect_at
        if manager.dead_count() > collect_at:
            manager.garbage_collect()
            collect_at = max(collect_at, 2 * manager.live_count())
        report(stage, share)

    def bit(number: int) -> Function:
        return manager.literal(number + 1)

    def ite(test: Function, high: Function, low: Function) -> Function:
        return (test & high) | (~test & low)

    algebra = Algebra(coding, order, false=manager.false(), true=manager.true(), bit=bit, ite=ite)
    roots = source.class_functions(algebra, tidy_and_report)
    if len(roots) == 2:
        del roots[0]  # Class 0 gets no root, and minimizing should not count its nodes.
    if options.minimize:
        report("minimizing the SDD", 1)
        manager.minimize_limited()
    manager.auto_gc_and_minimize_off()
    return _as_data(roots, coding, _vtree_entries(manager.vtree()))


def _vtree(coding: Coding, order: Sequence[int], shape: str) -> Vtree:
    """A vtree of this shape over the variables, with each variable's bits in a right-linear subtree."""
    from pysdd.sdd import Vtree

    bits = coding.bits_of(order)
    if len(bits) == len(order):
        return Vtree(len(bits), [bit + 1 for bit in bits], shape)
    over_variables = Vtree(len(order), [variable + 1 for variable in order], shape)
    entries = _over_bits(_vtree_entries(over_variables), coding, order)
    with temporary_path("vtree") as path:
        path.write_text("\n".join(vtree_lines(entries)) + "\n")
        return Vtree.from_file(bytes(path))


def _over_bits(over_variables: list[VtreeEntry], coding: Coding, order: Sequence[int]) -> list[VtreeEntry]:
    """A vtree whose leaves are the variables of an order, with a subtree of bits in place of each leaf."""
    bits = coding.bits_of(order)
    bits_before = {variable: bits.index(coding.bits(variable)[0]) for variable in order}
    entries = []
    moved = {}  # each old node's new position
    for entry in over_variables:
        position = entry[0]
        if is_leaf(entry):
            variable = entry[1] - 1
            entries += right_linear(coding.bits(variable), leaves_before=bits_before[variable])
            moved[position] = entries[-1][0]
        else:
            _, left, right = entry
            # An inner node lies just before the first leaf of its right side.
            next_variable = order[(position + 1) // 2]
            moved[position] = 2 * bits_before[next_variable] - 1
            entries.append((moved[position], moved[left], moved[right]))
    return entries


def _vtree_entries(root: Vtree) -> list[VtreeEntry]:
    entries: list[VtreeEntry] = []
    stack = [root]
    while stack:
        node = stack.pop()
        if node.is_leaf():
            entries.append((node.position(), node.var()))
        else:
            left = node.left()
            right = node.right()
            entries.append((node.position(), left.position(), right.position()))
            stack += [left, right]
    return entries[::-1]


def _as_data(roots: list[Function], coding: Coding, vtree: list[VtreeEntry]) -> Sdd:
    """PySDD's nodes, numbered so that children come first: decisions last, in the order of the vtree's entries."""
    by_id = _nodes_below(roots)
    ranks = {entry[0]: rank for rank, entry in enumerate(vtree)}

    def rank_of(node_id: int) -> int:
        kind, position, _ = by_id[node_id]
        return ranks[position] if kind == "D" else -1

    ids = sorted(by_id, key=rank_of)
    numbers = {node_id: number for number, node_id in enumerate(ids)}
    nodes = []
    for node_id in ids:
        kind, position, arguments = by_id[node_id]
        if kind == "D":
            arguments = tuple(map(numbers.__getitem__, arguments))
        nodes.append((kind, position, arguments))
    return Sdd(coding=coding, nodes=nodes, roots=[numbers[root.id] for root in roots], vtree=vtree)


def _nodes_below(roots: list[Function]) -> dict[int, SddNode]:
    """Each node by PySDD's id. A decision's arguments are ids too."""
    found: dict[int, SddNode] = {}
    stack = list(roots)
    while stack:
        node = stack.pop()
        if node.id in found:
            continue
        if node.is_decision():
            children = [child for element in node.elements() for child in element]
            found[node.id] = ("D", node.vtree().position(), tuple(child.id for child in children))
            stack += children
        elif node.is_literal():
            found[node.id] = ("L", node.vtree().position(), (node.literal,))
        else:
            kind = "T" if node.is_true() else "F"
            found[node.id] = (kind, 0, ())
    return found
