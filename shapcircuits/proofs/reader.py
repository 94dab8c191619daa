"""Proofs and bounds from their files. Whatever is malformed or ambiguous is refused here, before any checking."""

from collections import Counter
from collections.abc import Callable
from math import inf
from typing import TypeVar

from gmpy2 import mpq

from shapcircuits.aliases import Json
from shapcircuits.errors import InputError, located, quoted
from shapcircuits.proofs.linear import LOWER, UPPER, Bound, Limits, Rational, SparseVector, Tableau
from shapcircuits.proofs.proof import Cause, Constraint, Lemma, Proof, ProofNode
from shapcircuits.proofs.rules import RELU, SIGN, kind_name
from shapcircuits.proofs.syntax import parse
from shapcircuits.runtime.budget import Meter
from shapcircuits.runtime.documents import field
from shapcircuits.runtime.files import PathLike, as_path, read_text

_Item = TypeVar("_Item")
_VARIABLE_COUNTS = {RELU: (2, 3, 4), SIGN: (2,)}  # b and f; a ReLU may add its aux, and then its slack.


def read_proof(path: PathLike, meter: Meter) -> Proof:
    with located(as_path(path)):
        document = parse(read_text(path), meter)
        limits = _limits(document)
        width = len(limits[UPPER])
        rows = _each(document, "tableau", lambda row: _vector(row, width))
        constraints = _each(document, "constraints", lambda constraint: _constraint(constraint, width))
        root = field(document, "proof", dict)
        nodes = _TreeReader(height=len(rows), width=width).read(root, meter)
        return Proof(tableau=Tableau(rows, width), limits=limits, constraints=constraints, nodes=nodes)


def read_limits(path: PathLike, width: int, meter: Meter) -> Limits:
    """The lowerBounds and upperBounds of a JSON file, for a proof over `width` variables."""
    with located(as_path(path)):
        document = parse(read_text(path), meter)
        limits = _limits(document)
        if len(limits[UPPER]) != width:
            raise InputError(
                f"it bounds {len(limits[UPPER])} variables, but the proof has {width}. "
                "Give one entry for each variable of the proof's tableau, with null where there is no bound"
            )
        return limits


class _TreeReader:
    """Reads the nodes of a proof whose tableau has this height and width."""

    def __init__(self, height: int, width: int) -> None:
        self.height = height
        self.width = width

    def read(self, root: Json, meter: Meter) -> list[ProofNode]:
        """All nodes, the root first. A tree can be far deeper than Python's stack, so this does not recurse."""
        nodes = []
        waiting = [(ProofNode(), root)]
        while waiting:
            meter.check_time()
            node, document = waiting.pop()
            try:
                children = self._fill(node, document)
            except InputError as error:
                error.place = f"{node.path}.{error.place}" if error.place else node.path
                raise
            nodes.append(node)
            waiting.extend(zip(node.children, children, strict=True))
        return nodes

    def _fill(self, node: ProofNode, document: Json) -> list[Json]:
        """Fill in the node, and return its children's documents."""
        children = field(document, "children", list, [])
        node.children = [ProofNode(node, position) for position in range(len(children))]
        node.split = _each(document, "split", self._split_bound, [])
        node.lemmas = _each(document, "lemmas", self._lemma, [])
        with located(place="contradiction"):
            node.contradiction = self._contradiction(document.get("contradiction"))
        if node.split and node.parent is None:
            raise InputError("the root cannot have a split")
        if children and node.contradiction is not None:
            raise InputError("a node cannot have both children and a contradiction")
        return children

    def _contradiction(self, value: Json) -> int | SparseVector | None:
        """A lone integer, as in [3], is a variable whose bounds cross. Any other list weighs the rows."""
        if value is None:
            return None
        if isinstance(value, list) and len(value) == 1 and type(value[0]) is int:
            return _index(value[0], self.width)
        return _vector(value, self.height)

    def _bound(self, document: Json, *, variable_key: str, side_key: str, value_key: str) -> Bound:
        variable = _index(field(document, variable_key, int), self.width)
        side = _side(document, side_key)
        value = _number(field(document, value_key, object))
        return Bound(variable, side, value)

    def _split_bound(self, document: Json) -> Bound:
        return self._bound(document, variable_key="var", side_key="bound", value_key="val")

    def _lemma(self, document: Json) -> Lemma:
        claim = self._bound(document, variable_key="affVar", side_key="affBound", value_key="bound")
        if "causVars" in document:  # It has several causes, which no rule takes.
            return Lemma(claim=claim, kind=_kind(document, "constraint"), cause=None)
        if not document.keys() & {"causVar", "causBound", "expl"}:  # A short lemma: a claim without evidence.
            return Lemma(claim=claim, kind=None, cause=None)
        variable = _index(field(document, "causVar", int), self.width)
        side = _side(document, "causBound")
        weights = _vector(field(document, "expl", object), self.height)
        return Lemma(claim=claim, kind=_kind(document, "constraint"), cause=Cause(variable, side, weights))


def _each(document: Json, key: str, read: Callable[[Json], _Item], *default: list[Json]) -> list[_Item]:
    """Read every item of the list `document[key]`, which a default makes optional. An error names the item."""
    results: list[_Item] = []
    values = field(document, key, list, *default)
    try:
        for value in values:
            results.append(read(value))
    except InputError as error:
        error.place = f"{key}[{len(results)}]"
        raise
    return results


def _limits(document: Json) -> Limits:
    upper = _each(document, "upperBounds", lambda value: _limit(value, inf))
    lower = _each(document, "lowerBounds", lambda value: _limit(value, -inf))
    if len(upper) != len(lower):
        raise InputError(f"there are {len(upper)} upperBounds but {len(lower)} lowerBounds")
    return {UPPER: upper, LOWER: lower}


def _limit(value: Json, unbounded: float) -> Rational | None:
    """A bound, or None for null and for the infinity of its own side."""
    if value is None or (type(value) is float and value == unbounded):
        return None
    return _number(value)


def _constraint(document: Json, width: int) -> Constraint:
    kind = _kind(document, "constraintType")
    variables = tuple(_index(value, width) for value in field(document, "vars", list))
    if kind in _VARIABLE_COUNTS and len(variables) not in _VARIABLE_COUNTS[kind]:
        raise InputError(f"a {kind_name(kind)} constraint cannot have {len(variables)} variables")
    return Constraint(kind, variables)


def _vector(value: Json, length: int) -> SparseVector:
    """A sparse or a dense vector of this length."""
    if not isinstance(value, SparseVector | list):
        raise InputError(f"expected a vector, not {_shown(value)}")
    if isinstance(value, SparseVector):
        vector = value  # The parser read it in one step, and has not checked its indices.
    elif value and not isinstance(value[0], dict):
        return _dense_vector(value, length)
    else:
        vector = _sparse_vector(value, length)
    if vector.indices:
        _index(max(vector.indices), length)
    if len(set(vector.indices)) < len(vector.indices):
        repeated, _ = Counter(vector.indices).most_common(1)[0]
        raise InputError(f"the index {repeated} appears twice in a vector")
    return vector


def _sparse_vector(entries: list[Json], length: int) -> SparseVector:
    indices = [_index(field(entry, "var", int), length) for entry in entries]
    values = [_number(field(entry, "val", object)) for entry in entries]
    return SparseVector.of(indices, values)


def _dense_vector(values: list[Json], length: int) -> SparseVector:
    if len(values) != length:
        raise InputError(f"a dense vector needs {length} entries, not {len(values)}")
    indices = [index for index, value in enumerate(values) if _number(value)]
    return SparseVector.of(indices, [values[index] for index in indices])


def _number(value: Json) -> Rational:
    if type(value) not in (mpq, int):
        raise InputError(f"expected a finite number, not {_shown(value)}")
    return value


def _index(value: Json, length: int) -> int:
    if type(value) is not int or not 0 <= value < length:
        raise InputError(f"expected a whole index from 0 to {length - 1}, not {_shown(value)}")
    return value


def _kind(document: Json, key: str) -> int:
    kind = field(document, key, int)
    if kind < 0:
        raise InputError(f"the field {key!r} must be the number of a constraint type, not {_shown(kind)}")
    return kind


def _side(document: Json, key: str) -> str:
    side = field(document, key, str)
    if side not in (UPPER, LOWER):
        raise InputError(f"the field {key!r} must be 'U' or 'L', not {_shown(side)}")
    return side


def _shown(value: Json) -> str:
    if isinstance(value, dict):
        return "an object"
    if isinstance(value, list | SparseVector):
        return "a list"
    return quoted([value])
