"""Logic-gate networks: their files, and the methods and queries that they share with other networks."""

import gzip
import itertools
import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import shapcircuits as sc
from shapcircuits.network.readers import torchlogix
from tests.gate_files import loaded, outputs, random_gates
from tests.oracles import all_levels
from tests.shapley.games import assert_as_defined, random_case

SAMPLES = Path(__file__).parents[2] / "samples"
SEEDS = st.integers(0, 10**6)


@given(seed=SEEDS)
def test_scores_and_classes_are_those_of_the_gates(tmp_path, seed):
    document = random_gates(seed)
    network = loaded(document, tmp_path)
    network.save(tmp_path / "saved.json")
    bits = all_levels(network)
    wanted = outputs(document, bits)
    classes = wanted.argmax(axis=1) if wanted.shape[1] > 1 else wanted[:, 0] > 0
    for copy in (network, sc.load_network(tmp_path / "saved.json"), pickle.loads(pickle.dumps(network))):
        assert copy.is_of_gates
        assert copy.scores(bits).tolist() == wanted.tolist()
        assert copy.predict(bits).tolist() == classes.tolist()


@pytest.mark.parametrize("name", ["dense", "conv"])
def test_trained_networks_give_the_outputs_of_torchlogix(shared, name):
    network = sc.load_network(shared / "logic-gates" / f"{name}.json")
    known = np.load(shared / "logic-gates" / f"{name}.npz")
    assert network.encoder.shape == (1, 28, 28)
    assert network.scores(known["inputs"]).tolist() == known["outputs"].tolist()


def test_version_3_of_the_file_format_loads():
    network = sc.load_network(SAMPLES / "network_version_3_gates.json")
    bits = all_levels(network)
    assert not network.is_chain
    assert network.scores(bits)[:, 0].tolist() == (bits.sum(axis=1) % 2).tolist()


@pytest.mark.parametrize(("layer", "inputs"), [(0, 4), (2, 1), (2, 99), (-1, 3)])
def test_a_saved_layer_reads_only_what_lies_before_it(tmp_path, layer, inputs):
    document = json.loads((SAMPLES / "network_version_3_gates.json").read_text())
    document["layers"][layer]["inputs"] = inputs
    (tmp_path / "network.json").write_text(json.dumps(document))
    with pytest.raises(sc.InputError, match=r"network\.json: .*layer"):
        sc.load_network(tmp_path / "network.json")


@settings(max_examples=10)
@given(seed=SEEDS, output=st.sampled_from(["class", "score", "probability"]))
def test_enumeration_agrees_with_the_definition(tmp_path, seed, output):
    case = random_case(loaded(random_gates(seed), tmp_path), seed, "background", players=seed % 2)
    assert_as_defined(case, output, "enumeration", exact=output != "probability")


@pytest.mark.parametrize("route", ["obdd", "cnf"])
def test_the_class_compiles_and_is_proved(tmp_path, route):
    for seed in (1, 2, 5):
        network = loaded(random_gates(seed), tmp_path)
        bits = all_levels(network)
        circuit = sc.compile(network, route)
        assert circuit.predict(bits).tolist() == network.predict(bits).tolist()
        assert sc.verify(circuit, network)


def test_clauses_with_counters_hold_the_class(tmp_path):
    from pysat.solvers import Cadical153

    network = loaded(random_gates(2), tmp_path)
    bits = all_levels(network)
    label = network.predict(bits)[0]
    with Cadical153(bootstrap_with=sc.to_cnf(network, label, auxiliary=True).clauses) as solver:
        found = [solver.solve(assumptions=(np.arange(1, 7) * (2 * row.astype(int) - 1)).tolist()) for row in bits]
    assert 0 < sum(found) < len(bits)
    assert found == (network.predict(bits) == label).tolist()


@pytest.mark.parametrize("most_prefixes", [0, 2**19])
def test_the_solver_and_growing_balls_find_the_fewest_changes(tmp_path, monkeypatch, most_prefixes):
    monkeypatch.setattr("shapcircuits.search.gates._MOST_PREFIXES", most_prefixes)
    network = loaded(random_gates(19, n_inputs=8, n_gates=40), tmp_path)
    bits = all_levels(network)
    classes = network.predict(bits)
    changes = (bits[:, None] != bits).sum(axis=2)
    wanted = np.where(classes[:, None] != classes, changes, 99).min(axis=1)
    hardest = np.argsort(-wanted, kind="stable")[:12]
    assert wanted[hardest[0]] > 2  # Climbing alone proves distances of 1 and 2.
    assert sc.robustness(network, bits[hardest])["distance"].tolist() == wanted[hardest].tolist()


@settings(max_examples=15)
@given(seed=SEEDS)
def test_the_classes_in_a_ball_are_counted(tmp_path, seed):
    """With few features, and with more than one block has lanes."""
    n_inputs, radius = (600, 1) if seed % 3 == 0 else (9, seed % 4 + 1)
    document = random_gates(seed, n_inputs, n_gates=60)
    network = loaded(document, tmp_path)
    rng = np.random.default_rng(seed)
    centre = rng.integers(2, size=n_inputs)
    free = np.flatnonzero(rng.random(n_inputs) < 0.9).tolist()
    changes = [changed for size in range(radius + 1) for changed in itertools.combinations(free, size)]
    bits = np.array([centre ^ np.isin(range(n_inputs), changed) for changed in changes])
    wanted = np.bincount(network.predict(bits), minlength=len(network.classes))
    assert sc.class_counts(network, sc.Ball(centre, radius, free)).tolist() == wanted.tolist()


def test_a_chain_of_thousands_of_gates(tmp_path):
    """Parity, one input at a time."""
    count = 1500
    gates = [
        {"gate_id": count + bit, "op": "XOR", "in0": bit + 1, "in1": count + bit - 1 if bit else 0}
        for bit in range(count - 1)
    ]
    network = loaded({"n_inputs": count, "outputs": [gates[-1]["gate_id"]], "gates": gates}, tmp_path)
    bits = np.random.default_rng(0).integers(2, size=(20, count))
    assert network.predict(bits).tolist() == (bits.sum(axis=1) % 2).tolist()
    assert repr(network) == "<Network of 1,499 logic gates, 1500 features, 2 classes>"


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: gzip.compress(text.encode()),
        lambda text: json.dumps(json.loads(text), sort_keys=True).encode(),
    ],
)
def test_a_file_as_people_save_it(tmp_path, saved):
    document = random_gates(1)
    (tmp_path / "model.json").write_bytes(saved(json.dumps(document, indent=2)))
    network = sc.load_model(tmp_path / "model.json")
    bits = all_levels(network)
    assert network.scores(bits).tolist() == outputs(document, bits).tolist()


def two_gates(first=(), second=(), total=(), **top):
    gates = [
        {"gate_id": 3, "op": "AND", "in0": 0, "in1": 1} | dict(first),
        {"gate_id": 4, "op": "OR", "in0": 3, "in1": 2} | dict(second),
    ]
    sums = [{"node_id": 5, "input_ids": [3, 4], "tau": 1.0, "beta": 0.0} | dict(total)]
    return {"n_inputs": 3, "input_shape": [3], "outputs": [5], "gates": gates, "sum_nodes": sums} | top


@pytest.mark.parametrize(
    ("document", "cause"),
    [
        (two_gates({"in1": 4}), "gate [34]: the gates .* form a cycle"),
        (two_gates({"in1": 3}), "gate 3: the gates '3', '3' form a cycle"),
        (two_gates({"in1": 4}, {"in0": 0}), "gate 3: it reads gate 4, which must then be listed before it"),
        (two_gates({"op": "MAJORITY"}), "gate 3: unknown op 'MAJORITY'"),
        (two_gates({"in0": 17}), "gate 3: it reads the id 17"),
        (two_gates({"in1": -1}), "gate 3: it reads the id -1"),
        (two_gates({"in1": "1"}), "gate 3: the field 'in1' must be int"),
        (two_gates({"gate_id": 2}), "gate 2: its id must be"),
        (two_gates({"gate_id": 4}), "gate 4: its id must be"),
        (two_gates(total={"input_ids": [3, 9]}), "entry 0 of 'sum_nodes': it adds the id 9"),
        (two_gates(total={"node_id": 4}), "is also that of an input, a gate or another sum"),
        (two_gates(total={"tau": 0}), "'tau' not 0"),
        (two_gates(total={"beta": float("nan")}), "must be finite"),
        (two_gates(outputs=[8]), "'outputs': the id 8"),
        (two_gates(outputs=[]), "'outputs': the list is empty"),
        (two_gates(outputs=[3] * 300), "'outputs': .*250"),
        (two_gates(input_shape=[2, 2]), "does not hold 'n_inputs'"),
        (two_gates(n_inputs=10**9, input_shape=[10**9]), "up to 100,000 features"),
        (two_gates(gates=[7]), "entry 0 of 'gates': expected an object"),
    ],
)
def test_a_bad_file_is_refused(tmp_path, document, cause):
    with pytest.raises(sc.InputError, match=rf"gates\.json: .*{cause}"):
        loaded(document, tmp_path)


@pytest.mark.parametrize("limit", ["MAX_GATES", "MAX_SUMMED_GATES"])
def test_too_many_gates_are_refused(tmp_path, monkeypatch, limit):
    monkeypatch.setattr(torchlogix, limit, 1)
    with pytest.raises(sc.InputError, match="2 gates, over the limit of 1"):
        loaded(two_gates(), tmp_path)
