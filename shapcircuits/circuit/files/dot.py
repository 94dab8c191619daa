"""A circuit as a drawing in Graphviz's language, DOT."""

from collections.abc import Iterator, Sequence

from shapcircuits.circuit.gates import AND, LEAF, NOT, OR, Gates
from shapcircuits.features.encoder import Encoder
from shapcircuits.features.feature import Bit, Feature

_OPERATORS = {NOT: "NOT", AND: "AND", OR: "OR"}
_CONSTANTS = {AND: "true", OR: "false"}  # Gates without children.


def dot_lines(gates: Gates, encoder: Encoder, root_names: Sequence[str]) -> Iterator[str]:
    yield "digraph circuit {"
    for gate, (kind, args) in enumerate(gates):
        if kind == LEAF:
            variable, level = gates.literals[args[0]]
            text = _literal_text(encoder.features[variable], level)
            yield f"  g{gate} [shape=box, label={_dot_string(text)}];"
        else:
            labels = _OPERATORS if args else _CONSTANTS
            yield f'  g{gate} [label="{labels[kind]}"];'
            yield from (f"  g{gate} -> g{child};" for child in args)
    for number, (root, name) in enumerate(zip(gates.roots.tolist(), root_names, strict=True)):
        yield f"  c{number} [shape=plaintext, label={_dot_string(name)}];"
        yield f"  c{number} -> g{root};"
    yield "}"


def _literal_text(feature: Feature, level: int) -> str:
    if not isinstance(feature, Bit):
        return f"{feature.name}: {feature.levels[level]}"
    return feature.name if level else f"not {feature.name}"


def _dot_string(text: str) -> str:
    """A quoted DOT label. Graphviz reads backslash escapes and HTML entities inside quotes, so both are disarmed."""
    text = "".join(character if character.isprintable() else " " for character in text)
    escaped = text.replace("\\", "\\\\").replace('"', '\\"').replace("&", "&amp;")
    return f'"{escaped}"'
