"""A plan straight from a diagram on bits, whose nodes are decisions already. No gates are made."""

import numpy as np

from shapcircuits.circuit.diagram import Diagram
from shapcircuits.circuit.gates import literal_offsets
from shapcircuits.circuit.reduction import relabel
from shapcircuits.runtime.budget import Meter
from shapcircuits.shapley.plan import FIRST_LITERAL, ONE, SUMS, ZERO, Plan

_BYTES_A_NODE = 20


def plan_diagram(diagram: Diagram, label: int, meter: Meter) -> Plan:
    """The plan of "the class is `label`": a run of decisions for each depth, deepest first."""
    is_label = np.arange(diagram.terminals) == label
    n_classes = diagram.outside
    if n_classes > 2:
        # Most nodes only tell other classes apart.
        diagram, _ = relabel(diagram, is_label[None].astype(np.int32), 2, meter)
        is_label = np.array([False, True])
    meter.reserve(_BYTES_A_NODE * len(diagram))
    offsets = literal_offsets(diagram.sizes) + FIRST_LITERAL
    n_steps = len(diagram) - diagram.terminals
    slot_of = np.empty(len(diagram), np.uint32)
    slot_of[: diagram.terminals] = np.where(is_label, ONE, ZERO)
    slot_of[diagram.terminals :] = np.arange(offsets[-1], offsets[-1] + n_steps, dtype=np.uint32)
    runs = []
    for variable, nodes, _ in diagram.layers():
        level_one = offsets[variable] + 1
        first_step = nodes.start - diagram.terminals
        runs.append((level_one, first_step))
    runs.append((SUMS, n_steps))  # It only marks the end.
    return Plan(
        offsets=offsets,
        runs=np.array(runs, np.int64),
        starts=np.arange(n_steps + 1, dtype=np.uint32),
        terms=slot_of[diagram.children].reshape(n_steps, 2),
        root=int(slot_of[diagram.root]),
        degree=_longest_path(diagram),
    )


def _longest_path(diagram: Diagram) -> int:
    """The most decisions between the root and a terminal."""
    lengths = np.zeros(len(diagram), np.int32)
    for _, nodes, children in diagram.layers():
        lengths[nodes] = 1 + np.maximum(lengths[children[:, 0]], lengths[children[:, 1]])
    return int(lengths[diagram.root])
