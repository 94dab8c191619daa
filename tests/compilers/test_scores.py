"""A score's circuit: on every route, in its files, and as the model that is explained."""

import json
import math
import pickle
import re
import zipfile
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import shapcircuits as sc
from shapcircuits.shapley.units import method
from tests.few_bits import few_bit_network
from tests.gate_files import loaded, random_gates
from tests.oracles import all_levels, all_rows, random_layers, random_network
from tests.shapley.games import DISTRIBUTIONS, assert_as_defined, random_case
from tests.wide_samples import small_wide

SAMPLES = Path(__file__).parents[1] / "samples"
SEEDS = st.integers(0, 10**6)


def any_network(seed, folder):
    """Perceptrons, one and two hidden layers, convolutions, features of several levels, logic gates, and few bits."""
    if seed % 7 == 0:
        return few_bit_network(seed // 7)
    return loaded(random_gates(seed // 5), folder) if seed % 5 == 0 else random_network(seed)


def assert_equal_outputs(circuit, network):
    rows = all_rows(network)
    assert circuit.is_smooth() and circuit.is_decomposable() and circuit.has_fan_in_2()
    np.testing.assert_allclose(circuit.scores(rows), network.scores(rows), rtol=0, atol=1e-12)
    assert np.array_equal(circuit.predict(rows), network.predict(rows))
    if network.classes:
        np.testing.assert_allclose(circuit.probabilities(rows), network.probabilities(rows), rtol=0, atol=1e-12)


@settings(max_examples=30)
@given(seed=SEEDS, distribution=st.sampled_from(DISTRIBUTIONS), players=st.booleans(), region=st.booleans())
def test_a_saved_circuit_gives_the_values_of_the_definition(tmp_path, seed, distribution, players, region):
    network = any_network(seed, tmp_path)
    sc.compile(network, output="score").save(tmp_path / "score.circuit")
    circuit = sc.load_circuit(tmp_path / "score.circuit")
    assert_equal_outputs(circuit, network)
    case = random_case(network, seed, distribution, players=players, region=region)
    with pytest.MonkeyPatch.context() as patch:
        if seed % 2:  # Tables would take every root.
            patch.setattr(method, "_SMALL_TABLE", 0)
        assert_as_defined(case, "score", "units", model=circuit, label=0 if seed % 3 == 0 else None)


@pytest.mark.parametrize("route", ["cnf", "sdd", "obdd"])
@pytest.mark.parametrize("seed", [1, 2, 3, 4, 7, 10])
def test_each_route_gives_the_values_of_the_definition(tmp_path, route, seed):
    network = any_network(seed, tmp_path)
    case = random_case(network, seed, DISTRIBUTIONS[seed % 3], region=seed == 4)
    case.options["route"] = route
    circuit = assert_as_defined(case, "score", "units").circuit
    assert (circuit.route, len(circuit.gates.roots)) == (route, network.layers[-1].n_inputs)
    assert sc.verify(circuit, network)
    if circuit.region.is_whole:
        assert_equal_outputs(circuit, network)


@pytest.mark.parametrize("options", [{"vtree": "balanced"}, {"route": "cnf", "minimize": True}, {"method": "direct"}])
def test_the_options_of_a_route_apply_to_each_unit(monkeypatch, options):
    monkeypatch.setattr(method, "_SMALL_TABLE", 0)
    network = sc.Network.from_dense(random_layers(np.random.default_rng(0), [7, 4, 3, 2], "integer"))
    circuit = sc.compile(network, output="score", **options)
    assert sc.verify(circuit, network)
    assert_as_defined(random_case(network, 0, "background"), "score", "units", model=circuit)


def test_the_stages_are_totals_over_the_units():
    """Each unit is "at least two of three", on other bits: three clauses, and three decisions of two elements."""
    first = np.kron(np.eye(4), np.ones((3, 1)))
    network = sc.Network.from_dense([(first, np.zeros(4)), (np.ones((4, 1)), [0])])
    circuit = sc.compile(network, "cnf", output="score")
    assert [stage.name for stage in circuit.stages] == ["CNF", "SDD", "dDBC", "dDBCSFi(2)"]
    assert [circuit.stages[at].size for at in (0, 1, 3)] == [4 * 3, 4 * 6, circuit.size]


@pytest.mark.parametrize("n_classes", [0, 3])
def test_a_trained_network_on_columns_of_many_levels(n_classes):
    network = small_wide(n_classes)
    circuit = pickle.loads(pickle.dumps(sc.compile(network, "cnf", output="score")))
    levels = np.random.default_rng(0).integers(network.encoder.sizes, size=(600, len(network.encoder)))
    rows = network.encoder.examples(levels)
    assert np.array_equal(circuit.predict(rows), network.predict(rows))
    assert sc.verify(circuit, network)
    for options in ({}, {"background": rows[:50]}):
        found = pickle.loads(pickle.dumps(sc.Explainer(circuit, **options)))(rows)
        wanted = sc.Explainer(network, **options)(rows)
        np.testing.assert_allclose(found.values, wanted.values, rtol=0, atol=1e-10)
        np.testing.assert_allclose(found.base_values, wanted.base_values, rtol=0, atol=1e-10)
        assert found.predictions.equals(wanted.predictions) and found.outputs.equals(wanted.outputs)


def test_the_circuit_of_a_logarithm_predicts_the_mean(tmp_path):
    network = sc.Network.from_dense([([[1, 1], [1, 1]], [1, -1]), ([[1], [-1]], [-1])])
    network = replace(network, classes=(), readout=replace(network.readout, activation="exponential"))
    sc.compile(network, output="score").save(tmp_path / "counts.circuit")
    circuit = sc.load_circuit(tmp_path / "counts.circuit")
    rows = [[0, 1], [1, 1]]
    result = sc.Explainer(circuit)(rows)
    assert result.has_log_score and sc.verify(circuit, network, explanation=result)
    assert circuit.predict(rows).tolist() == result.predictions.tolist() == pytest.approx([math.e, 1 / math.e])


def test_version_2_of_the_file_format_loads():
    circuit = sc.load_circuit(SAMPLES / "circuit_version_2_score.circuit")
    assert circuit.scores([[0, 0], [0, 1], [1, 0], [1, 1]])[:, 0].tolist() == [-1, 1, 1, -1]


def test_an_independent_reader_confirms_an_export(tmp_path):
    """From the folder alone, python-nnf gets the properties, the counts, and each input's scores and class."""
    from nnf import dsharp

    layers = random_layers(np.random.default_rng(3), [9, 5, 3], "ternary")
    network = sc.Network.from_dense(layers).grouped({"a": ["x0", "x4", "x2"], "b": ["x3", "x5", "x6", "x8", None]})
    sc.compile(network, "cnf", output="score").save(tmp_path / "score.nnf")
    document = json.loads((tmp_path / "score.nnf" / "weights.json").read_text())
    levels = all_levels(network)
    inputs = [
        {
            variable: bool(level >> shift & 1)
            for feature, level in zip(document["features"], row, strict=True)
            for shift, variable in enumerate(reversed(feature["variables"]))
        }
        for row in levels.tolist()
    ]
    truths = []
    for root in document["roots"]:
        sentence = dsharp.loads((tmp_path / "score.nnf" / root["file"]).read_text())
        assert sentence.decomposable() and sentence.deterministic() and sentence.smooth()
        assert sorted(sentence.vars()) == root["variables"]
        truths.append([sentence.satisfied_by(model) for model in inputs])
        others = [entry for entry in document["features"] if entry["variables"][0] not in root["variables"]]
        assert sentence.model_count() == root["models"]
        assert root["models"] * math.prod(len(entry["levels"]) for entry in others) == sum(truths[-1])
    fired = np.array(truths, int).T
    for score, wanted in zip(document["scores"], network.scores(all_rows(network)).T, strict=True):
        found = fired @ np.array(list(map(Fraction, score["weights"]))) + Fraction(score["offset"])
        assert found.tolist() == wanted.tolist()
    sums = fired @ np.array(document["decision"]["weights"]).T + document["decision"]["bias"]
    assert sums.argmax(axis=1).tolist() == network.predict(all_rows(network)).tolist()


def test_an_export_replaces_nothing(tmp_path):
    circuit = sc.load_circuit(SAMPLES / "circuit_version_2_score.circuit")
    circuit.save(f"{tmp_path}/export/")
    with pytest.raises(sc.InputError, match="export/: cannot be written"):
        circuit.save(f"{tmp_path}/export/")
    assert [path.name for path in tmp_path.iterdir()] == ["export"]
    assert sorted(path.name for path in (tmp_path / "export").iterdir()) == ["root_0.nnf", "root_1.nnf", "weights.json"]


def test_one_root_is_drawn_with_its_tests_in_words():
    network = sc.Network.from_dense([([[1, 0], [1, 0], [-1, 0], [1, 1]], [-2, 0]), ([[1], [1]], [0])], list("rgbx"))
    circuit = sc.compile(network.grouped({'a "colour"': ["r", "g", "b"]}), output="score")
    drawing = circuit.to_dot(0)
    assert r'label="a \"colour\": r, g"' in drawing and 'label="x"' in drawing and 'label="unit 0"' in drawing
    assert "colour" not in circuit.to_dot(1)
    with pytest.raises(sc.InputError, match="no root '2'"):
        circuit.to_dot(2)


def test_a_drawing_gives_a_number_the_ranges_of_its_rule():
    network, _ = sc.datasets.load_wide_demo()
    circuit = sc.compile(network, output="score")
    ranges = sc.rules(network)["rule"].str.extract(r"(\d+) <= (\w+) < (\d+)").dropna()[:5]
    assert len(ranges) == 5
    for unit, (low, name, high) in ranges.iterrows():
        assert re.search(rf'label="{name}: [^"]*\b{low} to < {high}\b', circuit.to_dot(unit))


def rewritten(path, target, change):
    """A copy of a circuit's file, in which `change` has altered the header or the arrays' bytes."""
    with zipfile.ZipFile(path) as archive:
        members = {name: bytearray(archive.read(name)) for name in archive.namelist()}
    header = json.loads(members.pop("header.json"))
    change(header, members)
    with zipfile.ZipFile(target, "w") as archive:
        for name, content in {"header.json": json.dumps(header), **members}.items():
            archive.writestr(name, content)
    return target


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda header, _: header["readout"].update(scale=["1/0"]), "the roots' weights: '1/0'"),
        (lambda header, _: header["readout"].update(weights=[[1]]), "1 weights for 2 inputs"),
        (lambda header, _: header["readout"].update(activation="exponential"), "only a regressor"),
        (lambda header, _: header.pop("decision"), "'decision' is missing"),
        (lambda header, _: header.pop("readout"), "2 roots do not fit 2 classes"),
        (lambda header, _: header.update(classes=["a", "b", "c"]), "do not fit 3 classes"),
        (lambda header, _: header.update(label=1), "neither a label nor a ball"),
        (lambda _, arrays: arrays.update(roots=arrays["roots"][:4]), "2 weights for 1 inputs"),
        (lambda _, arrays: arrays["roots"].__setitem__(0, 200), "a root is not a gate"),
        (lambda _, arrays: arrays["args"].__setitem__(0, arrays["args"][0] ^ 1), "not deterministic"),
    ],
)
def test_a_damaged_circuit_is_refused(tmp_path, change, cause):
    path = rewritten(SAMPLES / "circuit_version_2_score.circuit", tmp_path / "bad.circuit", change)
    with pytest.raises(sc.InputError, match=rf"bad\.circuit: .*{cause}"):
        sc.load_circuit(path)


@pytest.mark.parametrize(
    "ask",
    [
        lambda circuit: circuit.count(),
        lambda circuit: circuit.counts(),
        lambda circuit: sc.compile(circuit, output="class"),
        lambda circuit: sc.Explainer(circuit, output="class"),
        lambda circuit: sc.class_counts(circuit, sc.Ball([0, 0], 1)),
        lambda circuit: sc.robustness(circuit, [0, 0]),
        lambda circuit: sc.counterfactuals(circuit, [0, 0]),
        lambda circuit: sc.reasons(circuit, [0, 0]),
        lambda circuit: sc.safe_distance(circuit, [0, 0]),
        sc.class_counts,
        sc.dependence,
        sc.essential_features,
        sc.feature_marginals,
        sc.model_robustness,
        sc.unateness,
    ],
)
def test_a_question_about_the_class_says_what_it_needs(ask):
    with pytest.raises(sc.InputError, match="needs the class's circuit"):
        ask(sc.load_circuit(SAMPLES / "circuit_version_2_score.circuit"))


@pytest.mark.parametrize(
    ("ask", "cause"),
    [
        (lambda network: sc.compile(network, output="probability"), "the class or the score"),
        (lambda network: sc.compile(network, label=0, output="score"), "leave the label out"),
        (lambda network: sc.compile(network, region=sc.Ball([0] * 4, 1), output="score"), "a Subcube"),
        (lambda network: sc.compile(sc.compile(network), output="score"), "only a network has a score"),
        (lambda network: sc.compile(sc.compile(network, output="score"), "sdd"), "not compiled again"),
        (lambda network: sc.compile(replace(network, classes=())), 'Compile its score: output="score"'),
        (lambda network: sc.compile(network).scores([0] * 4), "a circuit has only classes"),
        (lambda network: sc.compile(network, output="score").save("score.sdd"), "holds one function"),
        (lambda network: sc.compile(network, output="score").save("score.circuit", root=0), "only for a drawing"),
        (lambda network: sc.Explainer(sc.compile(network, output="score"), groups={"g": [0, 1]}), "grouped"),
    ],
)
def test_bad_arguments(tmp_path, monkeypatch, ask, cause):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(sc.InputError, match=cause):
        ask(sc.Network.from_dense(random_layers(np.random.default_rng(0), [4, 3, 1])))


@pytest.mark.parametrize("route", ["auto", "cnf", "sdd"])
def test_units_that_cannot_compile_are_refused_with_what_would_work(route):
    network = sc.Network.from_dense(random_layers(np.random.default_rng(0), [300, 40, 10, 2]))
    with pytest.raises(sc.BudgetError, match=r"(remember|limited to 26).*Subcube.*sc\.estimate"):
        sc.compile(network, route, output="score")


@pytest.mark.parametrize("route", ["auto", "cnf"])
def test_the_refusal_of_a_wide_class_points_to_the_score(route):
    network, _ = sc.datasets.load_wide_demo()
    with pytest.raises(sc.BudgetError, match='compile with output="score"'):
        sc.compile(network, route)
