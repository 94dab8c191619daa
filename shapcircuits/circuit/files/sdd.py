"""The .sdd files of the SDD package, read and written without it."""

from collections.abc import Iterator
from typing import NamedTuple

from shapcircuits.circuit.algebra import Coding
from shapcircuits.circuit.files.lines import integers, is_comment, numbered_words
from shapcircuits.circuit.files.nnf import variable_count
from shapcircuits.circuit.gates import Gates
from shapcircuits.circuit.sdd import Sdd, SddNode
from shapcircuits.errors import InputError, located
from shapcircuits.runtime.budget import Meter
from shapcircuits.runtime.files import PathLike, as_path


class _Entry(NamedTuple):
    """A line of an .sdd or .vtree file."""

    place: str
    kind: str
    fields: list[int]


def read_sdd(path: PathLike, variables: int | None, meter: Meter) -> Gates:
    """The SDD as a dDBC. A .vtree file of the same name, if there is one, gives the number of variables."""
    nodes: list[SddNode] = []
    numbers: dict[int, int] = {}  # from a node's id in the file to its place in `nodes`
    for entry in _entries(path, "sdd", meter):
        node = _node(entry, numbers)
        node_id = entry.fields[0]
        if node_id in numbers:
            raise InputError(f"node {node_id} is defined twice", place=entry.place)
        numbers[node_id] = len(nodes)
        nodes.append(node)

    if variables is None:
        vtree_path = as_path(path).with_suffix(".vtree")
        if vtree_path.is_file():
            variables = sum(entry.kind == "L" for entry in _entries(vtree_path, "vtree", meter))
    largest = max((abs(arguments[0]) for kind, _, arguments in nodes if kind == "L"), default=0)
    coding = Coding((2,) * variable_count(largest, variables))
    return Sdd(coding=coding, nodes=nodes, roots=[len(nodes) - 1], vtree=[]).to_gates()


def _node(entry: _Entry, numbers: dict[int, int]) -> SddNode:
    """The node on one line, given the numbers of those before it."""
    match entry.kind, entry.fields:
        case "F" | "T", [_]:
            return entry.kind, 0, ()
        case "L", [_, _, literal] if literal:
            return "L", 0, (literal,)
        case "D", [_, position, n_elements, *children] if children and len(children) == 2 * n_elements:
            if not all(child in numbers for child in children):
                raise InputError("a prime or sub is not an earlier node", place=entry.place)
            return "D", position, tuple(numbers[child] for child in children)
    raise InputError("expected 'F id', 'T id', 'L id vtree literal' or 'D id vtree count pairs'", place=entry.place)


def _entries(path: PathLike, name: str, meter: Meter) -> list[_Entry]:
    """The lines after the header, which must have this name and count them."""
    with located(path):
        entries = [
            _Entry(place=place, kind=words[0], fields=integers(words[1:], place))
            for place, words in numbered_words(path, meter)
            if not is_comment(words)
        ]
        body = entries[1:]
        if not body or entries[0].kind != name or entries[0].fields != [len(body)]:
            raise InputError(f"expected the header '{name} NODES', then that many nodes: is the file cut short?")
    return body


def sdd_lines(sdd: Sdd) -> Iterator[str]:
    """The nodes that the one root reaches, with the root last and numbered 0, as the SDD package writes them."""
    root = sdd.roots[0]
    ids = {root: 0}
    for number in reversed(range(root + 1)):
        kind, _, arguments = sdd.nodes[number]
        if number in ids and kind == "D":
            for child in arguments:
                ids.setdefault(child, len(ids))

    yield f"sdd {len(ids)}"
    for number in sorted(ids):
        kind, position, arguments = sdd.nodes[number]
        if kind == "D":
            fields = [position, len(arguments) // 2, *(ids[child] for child in arguments)]
        elif kind == "L":
            fields = [position, *arguments]
        else:
            fields = []
        yield " ".join(map(str, [kind, ids[number], *fields]))
