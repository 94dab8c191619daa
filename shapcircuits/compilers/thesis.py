"""The thesis's route one step at a time: network to CNF to SDD to dDBC to dDBCSFi(2)."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral
from typing import TYPE_CHECKING

from shapcircuits.circuit.algebra import Coding
from shapcircuits.circuit.circuit import Circuit, Meaning
from shapcircuits.circuit.files.dimacs import is_cnf
from shapcircuits.circuit.sdd import Sdd
from shapcircuits.compilers.advice import compiling_advice
from shapcircuits.compilers.cnf import class_formulas
from shapcircuits.compilers.ordering import completed
from shapcircuits.compilers.problem import Problem
from shapcircuits.compilers.sdd import CnfSource, SddOptions, compile_sdd
from shapcircuits.errors import InputError
from shapcircuits.features.classes import class_index
from shapcircuits.features.encoder import Encoder
from shapcircuits.features.regions import Region
from shapcircuits.network.counters import CounterEncoding
from shapcircuits.network.network import Network
from shapcircuits.runtime.budget import Budget, Meter

if TYPE_CHECKING:
    from pysat.formula import CNF

_CLAUSES_A_CHECK = 4096
_DENSE = 0.1  # A formula is dense if a clause has, on average, this share of the variables.


def to_cnf(network: Network, label: object = None, *, auxiliary: bool = False, budget: Budget | None = None) -> CNF:
    """A CNF that is true where a network gives one class. This is the first step of the route of León (2023).

    Args:
        network: The network.
        label: The class, by its number or its name; by default, class 1 of two.
        auxiliary: Use sequential counters, with auxiliary variables. That CNF stays small for any width, and is for
            export and SAT checks: SHAP refuses it.
        budget: Limits on time and memory; by default `Budget()`.

    Returns:
        A pysat CNF in which variable i + 1 is input bit i. Without `auxiliary`, its clauses are prime and irredundant.

    Raises:
        InputError: This is no network that classifies bits or levels, or the label is unknown, or is missing where
            there are more than two classes.
        BudgetError: The work would pass the budget, or the network uses more than 26 input bits without `auxiliary`.

    Examples:
        A majority of three has one bit on in every pair:

        >>> network = sc.Network.from_dense([([[1], [1], [1]], [0])], ["a", "b", "c"])
        >>> sorted(sc.to_cnf(network).clauses)
        [[1, 2], [1, 3], [2, 3]]
    """
    from pysat.formula import CNF

    if not isinstance(network, Network):
        raise InputError(f"to_cnf takes a Network, not {type(network).__name__}")
    if label is None and len(network.classes) > 2:
        raise InputError(f"a CNF describes one class, and the network has {len(network.classes)}: pass a label")
    chosen = 1 if label is None else class_index(network.classes, label)
    network = network.on_bits()
    meter = Meter(budget, compiling_advice(network, "cnf"))
    inputs = range(1, network.widths[0] + 1)
    cnf = CNF()
    if auxiliary:
        encoding = CounterEncoding(len(inputs), meter)
        output = encoding.classes(network.layers, inputs)[chosen]
        cnf.clauses = [*encoding.clauses, [output]]
        cnf.nv = encoding.top
        # Model counters read this line to tell the inputs from the rest, and so does `cnf_encoder`.
        cnf.comments = [f"c p show {' '.join(map(str, inputs))} 0"]
    else:
        problem = Problem.of(network, Region.whole(network.encoder), meter)
        (cnf.clauses,) = class_formulas(problem, [chosen], meter)
        cnf.nv = len(inputs)
    return cnf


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


def to_ddbc(sdd: Sdd, feature_names: list[str] | None = None) -> Circuit:
    """An SDD as a deterministic, decomposable Boolean circuit (a dDBC): a decision is an OR, and an element an AND.

    Args:
        sdd: An SDD of one function of bits, as `to_sdd` returns.
        feature_names: A name for each variable; by default x0, x1, and so on.

    Returns:
        A circuit that need not be smooth or of fan-in 2. `to_ddbcsfi2` makes it so.

    Raises:
        InputError: This is no such SDD, or the names do not fit its variables.

    Examples:
        >>> network = sc.Network.from_dense([([[1], [1], [1]], [0])], ["a", "b", "c"])
        >>> ddbc = sc.to_ddbc(sc.to_sdd(sc.to_cnf(network)), network.feature_names)
        >>> ddbc.is_decomposable(), ddbc.is_smooth(), ddbc.count()
        (True, False, 4)
    """
    if not isinstance(sdd, Sdd):
        raise InputError(f"to_ddbc takes the Sdd that to_sdd returns, not {type(sdd).__name__}")
    if len(sdd.roots) != 1 or max(sdd.coding.sizes) > 2:
        raise InputError("to_ddbc takes an SDD of one Boolean function of bits; compile gives the circuit of any other")
    encoder = Encoder.of_bits(len(sdd.coding.sizes), feature_names)
    meaning = Meaning(encoder=encoder, classes=("0", "1"), region=Region.whole(encoder), route="cnf")
    return sdd_to_ddbc(sdd, meaning)


def to_ddbcsfi2(circuit: Circuit, *, budget: Budget | None = None) -> Circuit:
    """Algorithm 1 of León (2023): rewrite a dDBC so that it is smooth with fan-in 2, a dDBCSFi(2).

    Args:
        circuit: A deterministic, decomposable circuit. NOT gates are allowed.
        budget: Limits on time and memory; by default `Budget()`.

    Returns:
        An equal circuit that is smooth with fan-in 2. That is the very same one, if it is so already.

    Raises:
        InputError: This is no circuit, or it is not decomposable.
        BudgetError: The rewriting would pass the budget.

    Examples:
        In "a, or else not a and b", the first child lacks b. It becomes "a and (b or not b)":

        >>> builder = sc.GateBuilder([2, 2])
        >>> only_b = builder.conjoin([builder.leaf(0, 0), builder.leaf(1, 1)])
        >>> either = builder.disjoin([builder.leaf(0, 1), only_b])
        >>> ddbc = sc.Circuit.from_gates(builder.finish([either]))
        >>> smooth = sc.to_ddbcsfi2(ddbc)
        >>> smooth.is_smooth(), smooth.size - ddbc.size
        (True, 3)
    """
    if not isinstance(circuit, Circuit):
        raise InputError(f"to_ddbcsfi2 takes a Circuit, not {type(circuit).__name__}")
    return circuit.normalized(Meter(budget))


def sdd_to_ddbc(sdd: Sdd, meaning: Meaning) -> Circuit:
    """`to_ddbc` for any SDD."""
    circuit = Circuit(sdd.to_gates(), **meaning)
    circuit.sdd = sdd
    return circuit


def formulas_to_sdd(
    formulas: list[list[list[int]]], sizes: Sequence[int], order: list[int], options: SddOptions, meter: Meter
) -> Sdd:
    """One root for each list of clauses, over variables of these sizes. Those that `order` leaves out go on top."""
    source = CnfSource(list(formulas))
    whole_order = completed(order, len(sizes))
    return compile_sdd(source, Coding(tuple(sizes)), whole_order, options, meter)


def cnf_to_sdd(cnf: CNF, options: SddOptions, meter: Meter) -> Sdd:
    """`to_sdd`, within a budget that is already running."""
    n_variables = len(cnf_encoder(cnf))
    occurrences = _occurrences(cnf, n_variables, meter)
    # In a dense formula the busiest variables go on top; a sparse one keeps the locality of its numbering.
    order = list(range(n_variables))
    if sum(occurrences) >= _DENSE * n_variables * len(cnf.clauses):
        order.sort(key=lambda variable: -occurrences[variable])
    clauses = [[int(literal) for literal in clause] for clause in cnf.clauses]
    return formulas_to_sdd([clauses], [2] * n_variables, order, options, meter)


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
