"""d-DNNF files, in the formats of c2d (also DSHARP's) and of d4."""

from collections.abc import Iterable, Iterator
from graphlib import CycleError, TopologicalSorter
from itertools import chain
from numbers import Integral
from typing import NamedTuple

from shapcircuits.circuit.files.lines import integers, is_comment, numbered_words
from shapcircuits.circuit.gates import AND, LEAF, GateBuilder, Gates
from shapcircuits.errors import InputError, note, quoted
from shapcircuits.features.encoder import check_feature_count
from shapcircuits.runtime.budget import Meter
from shapcircuits.runtime.files import PathLike

_Lines = list[tuple[str, list[str]]]  # the place and the words of each

# d4's nodes are OR, AND, true and false. Only the first two have edges.
_D4_KINDS = ("o", "a", "t", "f")
_D4_INNER_KINDS = ("o", "a")
_D4_CONJUNCTIONS = ("a", "t")
_D4_ROOT = 1


class _Edge(NamedTuple):
    """In d4's format, an edge stands for its child AND some literals."""

    place: str
    child: int
    literals: list[int]


def read_nnf(path: PathLike, variables: int | None, meter: Meter) -> Gates:
    """The circuit in a file of either format. Only c2d's has a header."""
    lines = [(place, words) for place, words in numbered_words(path, meter) if not is_comment(words)]
    if not lines:
        raise InputError("the file holds no circuit")
    _, first_words = lines[0]
    if first_words[0] == "nnf":
        return _read_c2d(lines, variables)
    return _read_d4(lines, variables)


def variable_count(largest: int, variables: int | None) -> int:
    """The number of variables of a file that does not declare it."""
    if variables is None:
        variables = largest
        note(
            f"The file does not say how many variables it has; taking {variables}, the largest that it mentions. "
            "Each one more doubles the count: pass variables= (--variables) to be sure."
        )
    if not isinstance(variables, Integral):
        raise InputError(f"variables must be a whole number, not {variables!r}")
    if variables < largest:
        raise InputError(f"the file mentions variable {largest}, past the {variables} that were given")
    check_feature_count(variables)
    return int(variables)


def _literal(builder: GateBuilder, literal: int, place: str) -> int:
    if not 0 < abs(literal) <= len(builder.sizes):
        raise InputError(f"{literal} is no literal of {len(builder.sizes)} variables", place=place)
    return builder.leaf(abs(literal) - 1, int(literal > 0))


def _read_c2d(lines: _Lines, variables: int | None) -> Gates:
    """Each line after the header is a node, whose children are earlier lines. The last is the root."""
    (place, header), *body = lines
    if len(header) != 4:
        raise InputError("expected the header 'nnf NODES EDGES VARIABLES'", place=place)
    n_nodes, _, declared = integers(header[1:], place)
    if len(body) < max(n_nodes, 1):
        raise InputError(f"the header declares {n_nodes:,} nodes but {len(body):,} follow: is the file cut short?")
    if variables is None:
        variables = declared
    builder = GateBuilder([2] * variable_count(declared, variables))
    gates = []
    for place, (kind, *words) in body:
        numbers = integers(words, place)
        if kind == "L" and len(numbers) == 1:
            gates.append(_literal(builder, numbers[0], place))
            continue
        if kind == "O":
            numbers = numbers[1:]  # An OR first names the variable that it decides on, which is not needed.
        children = numbers[1:]
        if kind not in ("A", "O") or numbers[:1] != [len(children)]:
            raise InputError("expected 'L literal', 'A count children' or 'O variable count children'", place=place)
        if not all(0 <= child < len(gates) for child in children):
            raise InputError("a child is not an earlier node", place=place)
        join = builder.conjoin if kind == "A" else builder.disjoin
        gates.append(join([gates[child] for child in children]))
    return builder.finish(gates[-1:])


def _read_d4(lines: _Lines, variables: int | None) -> Gates:
    """Each line declares a node or an edge. A child may come before its parent or after it."""
    kinds, edges = _d4_graph(lines)
    if _D4_ROOT not in kinds:
        raise InputError("node 1, the root, is missing")
    for node, kind in kinds.items():
        if kind in _D4_INNER_KINDS and node not in edges:
            raise InputError(f"node {node} has no edges: is the file cut short?")

    all_edges = chain.from_iterable(edges.values())
    largest = max((abs(literal) for edge in all_edges for literal in edge.literals), default=0)
    builder = GateBuilder([2] * variable_count(largest, variables))
    gates: dict[int, int] = {}
    for node in _children_first(kinds, edges):
        parts = []
        for edge in edges.get(node, ()):
            leaves = [_literal(builder, literal, edge.place) for literal in edge.literals]
            parts.append(builder.conjoin([gates[edge.child], *leaves]))
        join = builder.conjoin if kinds[node] in _D4_CONJUNCTIONS else builder.disjoin
        gates[node] = join(parts)
    return builder.finish([gates[_D4_ROOT]])


def _d4_graph(lines: _Lines) -> tuple[dict[int, str], dict[int, list[_Edge]]]:
    """Each node's kind, and the edges that leave each node."""
    kinds: dict[int, str] = {}
    edges: dict[int, list[_Edge]] = {}
    for place, words in lines:
        is_node = words[0] in _D4_KINDS
        if is_node:
            numbers = integers(words[1:], place)
            is_complete = len(numbers) == 2
        else:
            numbers = integers(words, place)
            is_complete = len(numbers) >= 3
        if not is_complete or numbers[-1] != 0:
            raise InputError("expected 'o|a|t|f node 0' or 'parent child literals 0'", place=place)

        if is_node:
            node = numbers[0]
            if node in kinds:
                raise InputError(f"node {node} is declared twice", place=place)
            kinds[node] = words[0]
        else:
            parent, child, *literals, _ = numbers
            if kinds.get(parent) not in _D4_INNER_KINDS or child not in kinds:
                raise InputError("an edge must join a declared 'o' or 'a' node to a declared node", place=place)
            edges.setdefault(parent, []).append(_Edge(place=place, child=child, literals=literals))
    return kinds, edges


def _children_first(nodes: Iterable[int], edges: dict[int, list[_Edge]]) -> list[int]:
    children = {node: [edge.child for edge in edges.get(node, ())] for node in nodes}
    try:
        return list(TopologicalSorter(children).static_order())
    except CycleError as error:
        raise InputError(f"the nodes {quoted(error.args[1])} form a cycle") from error


def nnf_lines(gates: Gates) -> Iterator[str]:
    """A file in c2d's format. The gates must be over bits, with no NOT gate, and have one root: the last gate."""
    n_leaves = int((gates.kinds == LEAF).sum())
    n_edges = len(gates.args) - n_leaves
    yield f"nnf {len(gates)} {n_edges} {len(gates.sizes)}"
    for kind, args in gates:
        if kind == LEAF:
            variable, level = gates.literals[args[0]]
            sign = 1 if level else -1
            yield f"L {sign * (variable + 1)}"
        else:
            start = "A" if kind == AND else "O 0"
            yield " ".join(map(str, [start, len(args), *args]))
