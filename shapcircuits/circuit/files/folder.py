"""A score's circuit for other d-DNNF tools: a folder with a file in c2d's format for each root, and the weights.

A feature's level is written as a binary number. A root is false where a number is past its feature's last level, so
its models over its own variables are just the combinations of levels that make it true.
"""

import json
from collections.abc import Sequence
from functools import cache, reduce

from shapcircuits.aliases import Json
from shapcircuits.circuit.algebra import Coding
from shapcircuits.circuit.files.nnf import nnf_lines
from shapcircuits.circuit.gates import NOT, GateBuilder, Gates, pack
from shapcircuits.circuit.roots import Root, Roots
from shapcircuits.errors import InputError
from shapcircuits.features.encoder import Encoder
from shapcircuits.features.regions import Region
from shapcircuits.network.layer import Layer
from shapcircuits.network.readout import Readout
from shapcircuits.runtime.files import PathLike, replacing

FORMAT = "shapcircuits-roots"
VERSION = 1
_WEIGHTS_FILE = "weights.json"


def write_folder(
    path: PathLike,
    gates: Gates,
    encoder: Encoder,
    region: Region,
    classes: Sequence[str],
    readout: Readout,
    decision: Layer,
) -> None:
    """The folder is written whole or not at all, and replaces none that holds anything."""
    if NOT in gates.kinds:
        raise InputError("the format .nnf has no NOT gates, and this circuit has some")
    coding = Coding.of(encoder.sizes)
    roots = Roots(gates)
    n_digits = len(str(len(roots) - 1))
    entries = []
    with replacing(path) as folder:
        folder.mkdir()
        for number in range(len(roots)):
            root = roots[number]
            on_bits = _on_bits(root, coding)
            name = f"root_{number:0{n_digits}}.nnf"
            (folder / name).write_text("\n".join(nnf_lines(on_bits)) + "\n", newline="\n")
            variables = [bit + 1 for bit in coding.bits_of(root.scope.features.tolist())]
            count = on_bits.counts()[0] >> (coding.n_bits - len(variables))
            entries.append({"file": name, "variables": variables, "models": count})
        document = {
            "format": FORMAT,
            "version": VERSION,
            "features": _features(encoder, region, coding),
            "roots": entries,
            "scores": _scores(readout),
            "activation": readout.activation,
            "classes": classes,
            "decision": {"weights": decision.dense().T.tolist(), "bias": decision.bias.tolist()},
        }
        (folder / _WEIGHTS_FILE).write_text(json.dumps(document, indent=1) + "\n", newline="\n")


def _on_bits(root: Root, coding: Coding) -> Gates:
    """The root over all features' coded bits. It stays smooth, with fan-in 2."""
    builder = GateBuilder([2] * coding.n_bits)

    @cache
    def among(numbers: int, bits: range) -> int:
        """True where the bits spell a number whose own bit is set in `numbers`."""
        if not numbers or not bits:
            return builder.TRUE if numbers else builder.FALSE
        half = 1 << (len(bits) - 1)
        off = builder.conjoin([builder.leaf(bits[0], 0), among(numbers % (1 << half), bits[1:])])
        on = builder.conjoin([builder.leaf(bits[0], 1), among(numbers >> half, bits[1:])])
        return builder.disjoin([off, on])

    def leaf(variable: int, level: int) -> int:
        return among(pack(root.scope.groups[variable] == level), coding.bits(root.scope.features[variable]))

    def disjoin(children: list[int]) -> int:
        return reduce(lambda left, right: builder.disjoin([left, right]), children, builder.FALSE)

    return builder.finish(root.gates.fold(leaf, builder.negate, builder.conjoin, disjoin))


def _features(encoder: Encoder, region: Region, coding: Coding) -> list[Json]:
    """Each feature's levels in words, its variables with the highest bit first, and its exact cuts or categories."""
    held = {feature: region.centre[feature] for feature in region.held}
    return [
        {
            "name": feature.name,
            "levels": feature.levels,
            "variables": [bit + 1 for bit in coding.bits(index)],
            "held at": held.get(index),
            "definition": feature.to_dict(),
        }
        for index, feature in enumerate(encoder)
    ]


def _scores(readout: Readout) -> list[Json]:
    """Each score's offset, and what each root adds to it, as fractions."""
    outputs = zip(readout.layer.dense().T.tolist(), readout.scale, readout.offset, strict=True)
    return [
        {"offset": str(offset), "weights": [str(scale * weight) for weight in weights]}
        for weights, scale, offset in outputs
    ]
