"""A circuit as a drawing in Graphviz's language, DOT."""

from collections.abc import Callable, Iterator, Sequence
from itertools import groupby

import numpy as np

from shapcircuits.circuit.gates import AND, LEAF, NOT, OR, GateBuilder, Gates
from shapcircuits.circuit.roots import Root
from shapcircuits.features.columns import Number, bin_labels
from shapcircuits.features.encoder import Encoder
from shapcircuits.features.feature import Bit, Feature

_OPERATORS = {NOT: "NOT", AND: "AND", OR: "OR"}
_CONSTANTS = {AND: "true", OR: "false"}  # Gates without children.
_MOST_LISTED = 4


def dot_lines(gates: Gates, encoder: Encoder, root_names: Sequence[str]) -> Iterator[str]:
    return _lines(gates, lambda variable, level: _test_text(encoder.features[variable], [level]), root_names)


def root_lines(root: Root, encoder: Encoder, name: str) -> Iterator[str]:
    """One root, with a box for each set of levels that it cannot tell apart."""
    scope, gates = root

    def text(variable: int, level: int) -> str:
        feature = encoder.features[scope.features[variable]]
        return _test_text(feature, np.flatnonzero(scope.groups[variable] == level).tolist())

    builder = GateBuilder(gates.sizes)  # It drops the ORs that have one child.
    tops = gates.fold(builder.leaf, builder.negate, builder.conjoin, builder.disjoin)
    return _lines(builder.finish(tops), text, [name])


def _lines(gates: Gates, leaf_text: Callable[[int, int], str], root_names: Sequence[str]) -> Iterator[str]:
    yield "digraph circuit {"
    for gate, (kind, args) in enumerate(gates):
        if kind == LEAF:
            text = leaf_text(*gates.literals[args[0]])
            yield f"  g{gate} [shape=box, label={_dot_string(text)}];"
        else:
            labels = _OPERATORS if args else _CONSTANTS
            yield f'  g{gate} [label="{labels[kind]}"];'
            yield from (f"  g{gate} -> g{child};" for child in args)
    for number, (root, name) in enumerate(zip(gates.roots.tolist(), root_names, strict=True)):
        yield f"  c{number} [shape=plaintext, label={_dot_string(name)}];"
        yield f"  c{number} -> g{root};"
    yield "}"


def _test_text(feature: Feature, levels: list[int]) -> str:
    """The words for: the feature has one of these levels."""
    if isinstance(feature, Bit):
        return feature.name if levels == [1] else f"not {feature.name}"
    own = _runs(feature, levels)
    others = _runs(feature, sorted(set(range(len(feature.levels))) - set(levels)))
    if len(own) > max(len(others), _MOST_LISTED):
        return f"{feature.name}: none of {', '.join(others)}"
    return f"{feature.name}: {', '.join(own)}"


def _runs(feature: Feature, levels: list[int]) -> list[str]:
    """Each of these levels in words, with neighbouring ranges of a number as one."""
    if not isinstance(feature, Number) or not feature.cuts:
        return [feature.levels[level] for level in levels]
    texts = []
    ranked = [level for level in levels if level < feature.ranked]
    for _, pairs in groupby(enumerate(ranked), key=lambda pair: pair[1] - pair[0]):
        run = [level for _, level in pairs]
        # Level v lies between cuts v - 1 and v, where there are such cuts.
        below = feature.cuts[: run[0]][-1:]
        above = feature.cuts[run[-1] :][:1]
        ends = [feature.text(cut) for cut in below + above]
        texts.append(bin_labels(ends)[len(below)] if ends else "any number")
    return texts + [feature.levels[level] for level in levels[len(ranked) :]]


def _dot_string(text: str) -> str:
    """A quoted DOT label. Graphviz reads backslash escapes and HTML entities inside quotes, so both are disarmed."""
    text = "".join(character if character.isprintable() else " " for character in text)
    escaped = text.replace("\\", "\\\\").replace('"', '\\"').replace("&", "&amp;")
    return f'"{escaped}"'
