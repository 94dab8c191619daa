"""A circuit as text for other tools: Graphviz DOT, c2d's NNF, and the SDD package's two files."""

from collections.abc import Iterator, Sequence

from shapcircuits.circuit.gates import AND, LEAF, NOT, OR, Gates
from shapcircuits.circuit.sdd import Sdd
from shapcircuits.features.bits import Bit
from shapcircuits.features.encoder import Encoder


def dot_lines(gates: Gates, encoder: Encoder, root_names: Sequence[str]) -> Iterator[str]:
    yield "digraph circuit {"
    for gate, (kind, args) in enumerate(gates):
        if kind == LEAF:
            variable, level = gates.literals[args[0]]
            feature = encoder.features[variable]
            text = (
                "not " * (1 - level) + feature.name
                if isinstance(feature, Bit)
                else f"{feature.name}: {feature.levels[level]}"
            )
            yield f"  g{gate} [shape=box, label={_dot_string(text)}];"
        else:
            labels = {NOT: "NOT", AND: "AND", OR: "OR"} if args else {AND: "true", OR: "false"}
            yield f'  g{gate} [label="{labels[kind]}"];'
            yield from (f"  g{gate} -> g{child};" for child in args)
    for number, (root, name) in enumerate(zip(gates.roots.tolist(), root_names, strict=True)):
        yield f"  c{number} [shape=plaintext, label={_dot_string(name)}];"
        yield f"  c{number} -> g{root};"
    yield "}"


def _dot_string(text: str) -> str:
    """A quoted DOT label. Graphviz reads backslash escapes and HTML entities inside quotes, so both are disarmed."""
    text = "".join(character if character.isprintable() else " " for character in text)
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"').replace("&", "&amp;") + '"'


def nnf_lines(gates: Gates) -> Iterator[str]:
    """For one root, which is the last gate, over bits, with no NOT gate."""
    yield f"nnf {len(gates)} {len(gates.args) - int((gates.kinds == LEAF).sum())} {len(gates.sizes)}"
    for kind, args in gates:
        if kind == LEAF:
            variable, level = gates.literals[args[0]]
            yield f"L {(variable + 1) * (2 * level - 1)}"
        else:
            yield " ".join(["A" if kind == AND else "O 0", *map(str, [len(args), *args])])


def sdd_lines(sdd: Sdd) -> Iterator[str]:
    """The nodes that the one root reaches, with the root last and numbered 0, as the SDD package writes them."""
    reached = {sdd.roots[0]: 0}
    for number in reversed(range(sdd.roots[0] + 1)):
        if number in reached and sdd.nodes[number][0] == "D":
            for child in sdd.nodes[number][2]:
                reached.setdefault(child, len(reached))
    yield f"sdd {len(reached)}"
    for number in sorted(reached):
        kind, position, arguments = sdd.nodes[number]
        if kind == "D":
            fields = [position, len(arguments) // 2, *(reached[child] for child in arguments)]
        else:
            fields = [position, *arguments] if kind == "L" else []
        yield " ".join(map(str, [kind, reached[number], *fields]))


def vtree_lines(sdd: Sdd) -> Iterator[str]:
    yield f"vtree {len(sdd.vtree)}"
    for entry in sdd.vtree:
        yield " ".join(["L" if len(entry) == 2 else "I", *map(str, entry)])
