"""A score's circuit for the wide Adult model, and exact pixels of a logic-gate network."""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import shapcircuits as sc
from benchmarks.measure import Figure, against, check, timed, within
from experiments import data

_MOST_SLOWDOWN = 3
_ON_BYTES = {
    "NOT": lambda a, b: ~a,
    "AND": np.bitwise_and,
    "OR": np.bitwise_or,
    "XOR": np.bitwise_xor,
    "NAND": lambda a, b: ~(a & b),
    "NOR": lambda a, b: ~(a | b),
    "XNOR": lambda a, b: ~(a ^ b),
    "AND_NOT_A": lambda a, b: ~a & b,
    "AND_NOT_B": lambda a, b: a & ~b,
    "OR_NOT_A": lambda a, b: ~a | b,
    "OR_NOT_B": lambda a, b: a | ~b,
}


def score_circuit() -> Iterator[Figure]:
    network, rows = sc.datasets.load_wide_demo()
    ours = timed(lambda: sc.compile(network, "cnf", output="score"))
    circuit = ours.result
    sizes = ", ".join(f"{stage.size:,} {stage.unit}" for stage in circuit.stages)
    yield within("wide Adult's score, CNF route", ours, 20, sizes)
    ours = timed(lambda: sc.verify(circuit, network))
    check(ours.result)
    yield within("prove it equal to the network", ours, 60)

    with tempfile.TemporaryDirectory() as folder:
        circuit.save(Path(folder, "adult.circuit"))
        loaded = sc.load_circuit(Path(folder, "adult.circuit"))
    background = sc.datasets.load_adult()
    of_network, of_circuit = (sc.Explainer(model, background=background) for model in (network, loaded))
    calls = {
        "": (lambda: of_network(rows), lambda: of_circuit(rows)),
        ", with set-up": (
            lambda: sc.Explainer(network, background=background)(rows),
            lambda: sc.Explainer(loaded, background=background)(rows),
        ),
    }
    for ending, (from_network, from_circuit) in calls.items():
        peer, ours = timed(from_network), timed(from_circuit)
        check(np.allclose(ours.result.values, peer.result.values, 0, 1e-10))
        pace = f"{ours.warm / len(rows) * 1e6:.1f} us a row, beside {peer.warm / len(rows) * 1e6:.1f} from the network"
        work = f"SHAP of {len(rows):,} rows from the loaded circuit{ending}"
        yield within(work, ours, _MOST_SLOWDOWN * peer.warm, f"{pace}: {ours.warm / peer.warm:.2f} times as long")


def logic_gates() -> Iterator[Figure]:
    path = data.find("logic-gates/dense.json")
    network, digits = sc.load_network(path), data.digits()
    background, rows = digits[:100], digits[100:2100]
    ours = timed(lambda: sc.Explainer(network, background=background)(rows))
    result = ours.result
    check(np.allclose(result.values.sum(axis=1), result.outputs - result.base_values, 0, 1e-9))
    yield within("score of a logic-gate network, 2,000 digits against 100", ours, 60, gigabytes=1)

    import shap

    forward = _GateScore(json.loads(path.read_text()), result.labels[0])
    check(np.array_equal(forward(rows), network.scores(rows)[:, result.labels[0]]))
    masker = shap.maskers.Independent(background.astype(np.float32), max_samples=len(background))
    other = shap.PermutationExplainer(forward, masker, seed=0)
    peer = timed(lambda: other(rows[:1].astype(np.float32), max_evals=2 * 784 + 1, silent=True))
    exact = result.values.iloc[0].to_numpy()
    error = np.linalg.norm(peer.result.values[0] - exact) / np.linalg.norm(exact)
    pace = f"{ours.warm / len(rows) * 1e3:.3f} ms a row, beside {peer.warm * 1e3:.0f} ms that is {error:.0%} off"
    yield against("the same, with set-up", ours, "one pair of orders in shap", peer.warm * len(rows), 1000, pace)


class _GateScore:
    """One score of a file of gates for shap, as quick as NumPy gets: only its own gates, on eight rows a byte."""

    def __init__(self, document: dict, label: int) -> None:
        self._sum = document["sum_nodes"][label]
        needed = set(self._sum["input_ids"])
        for gate in reversed(document["gates"]):
            if gate["gate_id"] in needed:
                needed |= {gate["in0"], gate["in1"]}
        self._gates = [
            (gate["gate_id"], _ON_BYTES[gate["op"]], gate["in0"], gate["in1"])
            for gate in document["gates"]
            if gate["gate_id"] in needed
        ]

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        signals = dict(enumerate(np.packbits(np.ascontiguousarray((rows != 0).T), axis=1)))
        for gate, operation, first, second in self._gates:
            signals[gate] = operation(signals[first], signals.get(second))
        summed = np.array([signals[gate] for gate in self._sum["input_ids"]])
        counts = np.unpackbits(summed, axis=1, count=len(rows)).sum(axis=0, dtype=np.uint16)
        return (counts + self._sum["beta"]) / self._sum["tau"]
