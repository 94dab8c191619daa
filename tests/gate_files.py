"""Random files of logic gates in torchlogix's format, and what they compute, gate by gate."""

import json

import numpy as np

import shapcircuits as sc

OPS = {
    "CONST_FALSE": lambda a, b: a & ~a,
    "CONST_TRUE": lambda a, b: a | ~a,
    "WIRE": lambda a, b: a,
    "NOT": lambda a, b: ~a,
    "NOT_A": lambda a, b: ~a,
    "NOT_B": lambda a, b: ~b,
    "AND": lambda a, b: a & b,
    "OR": lambda a, b: a | b,
    "XOR": lambda a, b: a ^ b,
    "NAND": lambda a, b: ~(a & b),
    "NOR": lambda a, b: ~(a | b),
    "XNOR": lambda a, b: ~(a ^ b),
    "AND_NOT_B": lambda a, b: a & ~b,
    "AND_NOT_A": lambda a, b: ~a & b,
    "OR_NOT_B": lambda a, b: a | ~b,
    "OR_NOT_A": lambda a, b: ~a | b,
}


def random_gates(seed, n_inputs=6, n_gates=24):
    """Any op on any earlier ids, which have gaps. An output is a gate, or a sum that may repeat ids and add inputs."""
    rng = np.random.default_rng(seed)
    ids = list(range(n_inputs))
    gates = []
    for _ in range(n_gates):
        first, second = rng.choice(ids[-8:] if rng.random() < 0.5 else ids, 2).tolist()
        ids.append(ids[-1] + int(rng.integers(1, 4)))
        gates.append({"gate_id": ids[-1], "op": str(rng.choice(list(OPS))), "in0": first, "in1": second})
    n_outputs = int(rng.choice([1, 2, 3, 4]))
    document = {"n_inputs": n_inputs, "input_shape": [n_inputs], "outputs": ids[-n_outputs:], "gates": gates}
    if seed % 5:
        document["outputs"] = [ids[-1] + 1 + output for output in range(n_outputs)]
        document["sum_nodes"] = [
            {
                "node_id": node,
                "input_ids": [ids[-1], *rng.choice(ids, 6).tolist()],
                "tau": float(rng.choice([1, 2, 4])),
                "beta": float(rng.choice([0, 0.5, -3])),
            }
            for node in document["outputs"]
        ]
    return document


def loaded(document, folder):
    path = folder / "gates.json"
    path.write_text(json.dumps(document, indent=2))
    return sc.load_network(path)


def truths(document, bits):
    """Each id's truth on rows of bits."""
    found = dict(enumerate(np.asarray(bits, bool).reshape(len(bits), -1).T))
    for gate in document["gates"]:
        first, second = (found.get(gate[key], found[0]) for key in ("in0", "in1"))
        found[gate["gate_id"]] = OPS[gate["op"]](first, second)
    return found


def outputs(document, bits):
    found = truths(document, bits)
    for node in document.get("sum_nodes", ()):
        count = np.sum([found[signal] for signal in node["input_ids"]], axis=0)
        found[node["node_id"]] = (count + node["beta"]) / node["tau"]
    return np.column_stack([found[signal] for signal in document["outputs"]]).astype(float)
