from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import shapcircuits as sc
from shapcircuits.checking import decisions, searches
from shapcircuits.checking.logic import roots
from shapcircuits.features.columns import Category, Number
from shapcircuits.features.encoder import Encoder
from shapcircuits.runtime.budget import Meter
from tests import oracles

pytestmark = pytest.mark.filterwarnings("ignore::shapcircuits.ShapCircuitsWarning")


def dense(widths, seed=0, weights="binary", **options):
    return sc.Network.from_dense(oracles.random_layers(np.random.default_rng(seed), widths, weights), **options)


def on_columns(seed=0, cuts=(30, 50), jobs=("a", "b", "c")):
    encoder = Encoder((Number("age", True, 0, cuts, (20, 40, 60)), Category("job", False, 0, jobs, ())))
    return replace(dense([6, 3, 1], seed, "integer"), encoder=encoder)


def check(verdict, name):
    return next(check for check in verdict.checks if check.name == name)


def assert_refuted_with_an_input(circuit, network):
    verdict = sc.verify(circuit, network)
    assert not verdict and verdict.status == "refuted"
    assert network.predict(verdict.counterexample) != circuit.predict(verdict.counterexample)
    assert "input: " in str(verdict)
    return verdict


def test_the_thesis(shared):
    network = sc.load_network(shared / "thesis/BNN_weights.h5")
    for route in ("auto", "cnf"):
        verdict = sc.verify(network, sc.compile(network, route))
        assert verdict and verdict.status == "proved" and verdict.counterexample is None
    assert_refuted_with_an_input(sc.load_circuit(shared / "thesis/BNN_CNFf_simplified.cnf"), network)


def test_a_trained_model_is_proved_without_enumeration(monkeypatch):
    monkeypatch.setattr(searches, "_STEPS_A_SECOND", 0)
    network = sc.load_network(Path(__file__).parents[2] / "datasets/adult_demo.json")
    circuit = sc.compile(network)
    verdict = sc.verify(circuit, network)
    assert verdict and check(verdict, "equal to the network").method == "joint walk"
    first, *rest = network.layers
    assert_refuted_with_an_input(circuit, replace(network, layers=(replace(first, bias=first.bias + 1), *rest)))


def test_one_wrong_input_in_a_trillion_is_found():
    every, none = (sc.Network.from_dense([(np.ones((40, 1)), [bias])]) for bias in (-40, -41))
    verdict = assert_refuted_with_an_input(sc.compile(every), none)
    assert verdict.counterexample.tolist() == [1] * 40


@pytest.mark.parametrize("radius", [None, 4])
def test_regions_of_a_wide_network(radius):
    network = dense([100, 4, 3], 1)
    row = np.random.default_rng(0).integers(2, size=100)
    region = sc.Subcube(row, range(0, 100, 4)) if radius is None else sc.Ball(row, radius, range(80))
    circuit = sc.compile(network, region=region)
    assert sc.verify(circuit, network)
    smaller = replace(circuit, region=circuit.region.around(row, circuit.region.free[1:], radius))
    verdict = sc.verify(smaller, network)
    assert verdict.status == "refuted" and verdict.counterexample is None
    with pytest.raises(sc.InputError, match="outside the region"):
        smaller.predict(check(verdict, "false outside the region").witness)


def test_sat_takes_over_in_a_child_process(monkeypatch):
    def give_up(*_):
        raise sc.BudgetError("too large")

    monkeypatch.setattr(searches, "_STEPS_A_SECOND", 0)
    monkeypatch.setattr(searches.walk, "find_difference", give_up)
    monkeypatch.setattr(searches.decisions, "find_fault", give_up)
    network = dense([9, 3, 1])
    verdict = sc.verify(sc.compile(network, vtree="balanced"), network)
    assert verdict and {check(verdict, name).method for name in ("deterministic", "equal to the network")} == {"SAT"}
    monkeypatch.setattr(searches.sat, "find_difference", give_up)
    verdict = sc.verify(sc.compile(network), network)
    assert not verdict and verdict.status == "unknown" and verdict.counterexample is None
    assert "sampling found no fault" in str(verdict) and "SAT: too large" in str(verdict)


def test_an_input_that_is_not_confirmed_refutes_nothing(monkeypatch):
    monkeypatch.setattr(searches.walk, "find_difference", lambda *_: np.zeros(40, np.uint8))
    network = dense([40, 1])
    assert sc.verify(sc.compile(network), network).status == "unknown"


def test_a_spent_budget_gives_unknown():
    network = dense([6, 3, 1])
    verdict = sc.verify(sc.compile(network), network, budget=sc.Budget(seconds=1e-9))
    assert verdict.status == "unknown" and "time budget" in str(verdict)


def test_the_gates_are_checked_and_not_what_is_kept_beside_them():
    network = dense([6, 3, 1])
    circuit = sc.compile(network)
    circuit.gates = sc.compile(dense([6, 3, 1], 1)).gates
    assert sc.verify(circuit, network).status == "refuted"
    circuit.gates.args[-1] = len(circuit.gates)
    assert f"gate {circuit.size - 1}" in check(sc.verify(circuit, network), "valid arrays").reason


def test_a_structural_fault_names_its_gate():
    builder = sc.GateBuilder([2, 2])
    root = builder.disjoin([builder.leaf(0, 1), builder.conjoin([builder.leaf(0, 0), builder.leaf(1, 1)])])
    circuit = sc.Circuit.from_gates(builder.finish([root]))
    circuit.is_normal = True
    verdict = sc.verify(circuit, oracles.from_truth_table(0b1110, 2))
    assert [found.name for found in verdict.checks if found.status != "proved"] == ["smooth"]
    assert f"gate {circuit.size - 1} " in str(verdict) and verdict.counterexample is None
    assert_refuted_with_an_input(circuit, oracles.from_truth_table(0b0110, 2))


def test_other_views_of_the_same_bits():
    plain, other = (dense([6, 3, 1], seed, feature_names="abcdef") for seed in (0, 1))
    groups = {"g": ["e", "a", "c"]}
    assert sc.verify(sc.compile(plain.grouped(groups)), plain)
    assert_refuted_with_an_input(sc.compile(other.grouped(groups)), plain)
    assert_refuted_with_an_input(sc.compile(other.grouped(groups)), dense([6, 3, 1]))
    assert_refuted_with_an_input(sc.compile(other), plain.grouped(groups))
    assert_refuted_with_an_input(sc.compile(sc.to_cnf(other)), plain)
    network = on_columns()
    other = on_columns(1)
    assert sc.verify(sc.compile(network.on_bits()), network) and sc.verify(sc.compile(sc.to_cnf(network)), network)
    assert_refuted_with_an_input(sc.compile(other), network)
    assert_refuted_with_an_input(sc.compile(other.on_bits()), network)
    assert_refuted_with_an_input(sc.compile(other), network.on_bits())


@pytest.mark.parametrize(
    ("ours", "theirs", "message"),
    [
        (dense([5, 1]), dense([6, 1]), "5 input bits"),
        (dense([2, 1], feature_names="ab"), dense([2, 1], feature_names="ba"), "reads 'a' where"),
        (on_columns(), on_columns(cuts=(30, 55)), "'age' differently"),
        (on_columns(), on_columns(jobs=("b", "a", "c")), "job = b"),
        (dense([4, 3]), dense([4, 4]), "3 classes"),
        (dense([4, 1]), dense([4, 3]), "pass a label"),
        (dense([4, 1], classes=["no", "yes"]), dense([4, 1], classes=["yes", "no"]), "class 'yes' where"),
    ],
)
def test_what_does_not_correspond_is_refused(ours, theirs, message):
    with pytest.raises(sc.InputError, match=message):
        sc.verify(sc.compile(ours), theirs)


def test_labels(tmp_path):
    network = dense([6, 4, 3], 2, classes=["x", "y", "z"])
    circuit = sc.compile(network, label="z")
    circuit.save(tmp_path / "z.nnf")
    foreign = sc.load_circuit(tmp_path / "z.nnf")
    assert sc.verify(circuit, network) and sc.verify(foreign, network, label="z")
    assert sc.verify(foreign, network, label=0).status == "refuted"
    with pytest.raises(sc.InputError, match="compiled for class 'z'"):
        sc.verify(circuit, network, label="x")
    for arguments in ((network, network), (circuit, circuit), (circuit, "model.json")):
        with pytest.raises(sc.InputError, match="one Circuit and one Network"):
            sc.verify(*arguments)


@pytest.mark.parametrize(
    ("circuit", "network", "options", "message"),
    [
        (sc.compile(dense([4, 3])), dense([4, 3]), {"label": 1}, "leave the label out"),
        (sc.compile(dense([4, 3]), label=2), dense([4, 1]), {}, "class number 2, and the network has 2"),
        (sc.compile(dense([4, 1])), dense([4, 1]), {"rows": [0]}, "none was given"),
        (dense([4, 1]), None, {"explanation": "unread.json", "label": 1}, "records its own"),
    ],
)
def test_arguments_that_do_not_go_together_are_refused(circuit, network, options, message):
    with pytest.raises(sc.InputError, match=message):
        sc.verify(circuit, network, **options)


@pytest.mark.parametrize(("other", "message"), [([5, 1], "not the circuit's features"), ([4, 3], "there are 3 roots")])
def test_gates_with_other_variables_or_roots_are_refuted(other, message):
    network = dense([4, 1])
    circuit = sc.compile(network)
    circuit.gates = sc.compile(dense(other)).gates
    (only,) = sc.verify(circuit, network).checks
    assert only.status == "refuted" and message in only.reason


def test_gates_that_are_not_smooth_prove_no_values():
    builder = sc.GateBuilder([2, 2])
    root = builder.disjoin([builder.leaf(0, 1), builder.conjoin([builder.leaf(0, 0), builder.leaf(1, 1)])])
    network = oracles.from_truth_table(0b1110, 2)
    circuit = sc.compile(network)
    circuit.gates = builder.finish([root])
    verdict = sc.verify(circuit, network, explanation=sc.Explainer(network)([1, 0]))
    assert (check(verdict, "explanation").status, check(verdict, "explanation").method) == ("unknown", "not tried")


def test_a_diagram_that_outgrows_one_order_is_made_in_the_other(monkeypatch):
    monkeypatch.setattr(decisions, "_STEPS_BETWEEN_CHECKS", 1)
    monkeypatch.setattr(decisions, "_FIRST_STEPS_A_GATE", 0)
    monkeypatch.setattr(decisions, "_FIRST_SPARE_STEPS", 0)
    gates = sc.compile(sc.Network.from_dense([(np.ones((6, 1)), [-6])])).gates
    orders = []

    def build(logic, meter):
        orders.append(logic.order)
        return roots(gates, logic, meter)

    logic, (root,) = decisions.as_decisions(gates, build, Meter(None))
    assert orders[1:] == [gates.variable_order()]
    assert logic.true_input(root).tolist() == [1] * 6
