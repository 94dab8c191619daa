"""Circuits from files, ready for queries; and whichever of a network or a circuit a file holds."""

from dataclasses import replace
from typing import Any

from shapcircuits.circuit.circuit import Circuit
from shapcircuits.compilers.routes import compile
from shapcircuits.errors import located, note
from shapcircuits.formats.dimacs import load_cnf
from shapcircuits.formats.networks import is_network_file, load_network
from shapcircuits.formats.nnf import read_nnf
from shapcircuits.formats.sdd import read_sdd
from shapcircuits.network.network import Network
from shapcircuits.runtime.budget import Budget, Meter
from shapcircuits.runtime.files import PathLike, format_suffix

_READERS = {".nnf": read_nnf, ".ddnnf": read_nnf, ".sdd": read_sdd}
CNF_SUFFIXES = (".cnf", ".dimacs")


def load_circuit(path: PathLike, *, variables: int | None = None, budget: Budget | None = None) -> Circuit:
    """A smooth circuit of fan-in 2 from the package's own format, a .cnf (which is compiled), a .nnf or a .sdd.

    `variables` is the number of variables, for d4's files and for a .sdd with no .vtree beside it.
    """
    suffix = format_suffix(path)
    with located(path):
        if suffix in CNF_SUFFIXES:
            return compile(load_cnf(path), budget=budget)
        if suffix in _READERS:
            circuit = replace(Circuit.from_gates(_READERS[suffix](path, variables)), route=f"read from {suffix}")
            note("The circuit's determinism is assumed, after a check on random inputs. verify can prove it.")
        else:
            circuit = Circuit.load(path, budget)
        return circuit.normalized(Meter(budget))


def load_model(
    path: PathLike, *, variables: int | None = None, budget: Budget | None = None, **options: Any
) -> Network | Circuit:
    """`load_network` or `load_circuit`, by what the file holds."""
    return (
        load_network(path, **options)
        if is_network_file(path)
        else load_circuit(path, variables=variables, budget=budget)
    )
