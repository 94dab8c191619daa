"""CNFs in DIMACS form."""

from __future__ import annotations

from itertools import chain
from typing import TYPE_CHECKING

from shapcircuits.circuit.files.lines import integers, is_comment, numbered_words
from shapcircuits.errors import InputError, located
from shapcircuits.runtime.budget import Budget, Meter
from shapcircuits.runtime.files import PathLike, write_lines

if TYPE_CHECKING:
    from pysat.formula import CNF


def load_cnf(path: PathLike, *, budget: Budget | None = None) -> CNF:
    """Read a DIMACS file. Unlike pysat's reader, this refuses one whose clauses do not match its header.

    Args:
        path: The file. It may be compressed with gzip, xz or bzip2.
        budget: Limits on time and memory; by default `Budget()`.

    Returns:
        A pysat CNF, with the file's comments. `compile` and `to_sdd` take it.

    Raises:
        InputError: The file cannot be read, holds more than 128 MiB of text, is not DIMACS, or is cut short.
        BudgetError: Reading it would pass the budget.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("differ.cnf").write_text("p cnf 2 2\\n1 2 0\\n-1 -2 0\\n")
        >>> sc.load_cnf("differ.cnf").clauses
        [[1, 2], [-1, -2]]
    """
    from pysat.formula import CNF

    cnf = CNF()
    declared = None  # the number of clauses, once the header is read
    clause = []  # It ends at a 0, not at the end of a line.
    with located(path):
        for place, words in numbered_words(path, Meter(budget)):
            if words[0] == "%":  # SATLIB's files end so, with a stray 0 after it.
                break
            if is_comment(words):
                cnf.comments.append(" ".join(words))
            elif declared is None:
                if words[:2] != ["p", "cnf"] or len(words) != 4:
                    raise InputError("expected the header 'p cnf VARIABLES CLAUSES'", place=place)
                cnf.nv, declared = integers(words[2:], place)
            else:
                for literal in integers(words, place):
                    if abs(literal) > cnf.nv:
                        raise InputError(f"literal {literal} is past the header's {cnf.nv} variables", place=place)
                    if literal:
                        clause.append(literal)
                    else:
                        cnf.clauses.append(clause)
                        clause = []
        if declared is None:
            raise InputError("the header 'p cnf VARIABLES CLAUSES' is missing")
        if clause:
            raise InputError("the last clause does not end in 0: the file may be cut short")
        if len(cnf.clauses) != declared:
            raise InputError(
                f"the header declares {declared:,} clauses but {len(cnf.clauses):,} follow: is it cut short?"
            )
    return cnf


def is_cnf(thing: object) -> bool:
    """Whether this has the parts of a pysat CNF. Asking so does not import pysat."""
    return all(hasattr(thing, name) for name in ("clauses", "nv", "comments"))


def save_cnf(cnf: CNF, path: PathLike) -> None:
    """Write a CNF as DIMACS, with its comments, whole or not at all.

    Args:
        cnf: A pysat CNF of plain clauses, as `to_cnf` and `load_cnf` give.
        path: The file to write. One that exists is replaced.

    Raises:
        InputError: `cnf` is no such CNF, or the file cannot be written.

    Examples:
        >>> from pathlib import Path
        >>> either = sc.Network.from_dense([([[1], [1]], [1])])
        >>> sc.save_cnf(sc.to_cnf(either), "either.cnf")
        >>> print(Path("either.cnf").read_text())
        p cnf 2 1
        1 2 0
    """
    if not is_cnf(cnf) or getattr(cnf, "atmosts", None):
        raise InputError(f"save_cnf takes a pysat CNF of plain clauses, as to_cnf gives, not this {type(cnf).__name__}")
    header = f"p cnf {cnf.nv} {len(cnf.clauses)}"
    clauses = (" ".join(map(str, [*clause, 0])) for clause in cnf.clauses)
    write_lines(path, chain(cnf.comments, [header], clauses))
