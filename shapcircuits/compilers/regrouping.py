"""A circuit over one-hot bits, compiled again with each group of bits as one variable."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from shapcircuits.circuit import bdd
from shapcircuits.circuit.circuit import Circuit
from shapcircuits.circuit.sources import Among, GateSource
from shapcircuits.compilers.compilation import Compilation
from shapcircuits.compilers.models import order_of
from shapcircuits.errors import InputError
from shapcircuits.features.encoder import Encoder
from shapcircuits.features.regions import Region
from shapcircuits.runtime.budget import Budget, Meter


def regroup(circuit: Circuit, groups: Mapping[str, Sequence[object]], budget: Budget | None) -> Circuit:
    """The circuit over the features that `Encoder.grouped` makes of its own."""
    if circuit.is_of_a_score:
        raise InputError("a score's circuit cannot be grouped: compile network.grouped(groups)")
    if not circuit.region.is_whole:
        raise InputError("a circuit that was compiled in a region cannot be grouped: compile network.grouped(groups)")
    encoder = circuit.encoder.grouped(groups)
    leaves = _leaves(circuit.encoder, encoder)
    meter = Meter(budget)
    ungrouped = Compilation.of(circuit, label=None, region=None, meter=meter)
    compilation = replace(ungrouped, encoder=encoder, region=Region.whole(encoder))

    # A group takes the place of its highest bit in the circuit's order.
    new_variables = [by_level[0].variable for by_level in leaves]
    order = list(dict.fromkeys(new_variables[old] for old in order_of(circuit)))
    source = GateSource(circuit.gates, compilation.region, leaves)
    diagram = bdd.apply(source, encoder.sizes, [order], len(compilation.classes), meter)
    return compilation.from_diagram(diagram, "apply").normalized(meter)


def _leaves(old: Encoder, new: Encoder) -> list[list[Among]]:
    """For each level of each old feature, the levels of a new feature that it stands for."""
    by_name: dict[str, list[Among]] = {}
    for variable, feature in enumerate(new):
        if feature in old.features:
            by_name[feature.name] = [Among(variable=variable, levels=[level]) for level in range(len(feature.levels))]
            continue
        for position, column in enumerate(feature.columns):
            bit_by_level = feature.code[:, position]
            off = Among(variable=variable, levels=np.flatnonzero(bit_by_level == 0).tolist())
            on = Among(variable=variable, levels=np.flatnonzero(bit_by_level == 1).tolist())
            by_name[column] = [off, on]
    return [by_name[name] for name in old.names]
