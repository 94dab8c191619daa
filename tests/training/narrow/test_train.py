import itertools
import json
import random
import subprocess
import sys
from dataclasses import replace
from importlib.util import find_spec

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_breast_cancer
from sklearn.metrics import log_loss

import shapcircuits as sc
from shapcircuits import datasets
from shapcircuits.training.scores import score_table
from shapcircuits.training.split import hold_out

pytestmark = pytest.mark.filterwarnings("ignore::shapcircuits.errors.ShapCircuitsWarning")
trains = pytest.mark.skipif(not find_spec("tensorflow"), reason="needs the train extra")


def truth_table(count, function):
    table = pd.DataFrame(itertools.product((0, 1), repeat=count)).add_prefix("b")
    return table.assign(y=function(table).astype(int))


def global_random_states():
    _, keys, position, *_ = np.random.get_state()
    return random.getstate(), keys.tolist(), position


@trains
def test_adult_is_accurate_on_its_test_part_and_compiles_small(tmp_path):
    sc.train(datasets.load_adult(), "income").save(tmp_path / "model.json")
    network = sc.load_network(tmp_path / "model.json")
    test = datasets.load_adult("test")
    assert (np.array(network.classes)[network.predict(test)] == test["income"]).mean() > 0.85
    assert network.training["gates"] == sc.compile(network).size < 20_000
    assert network.training["rows"] == {"training": 26_049, "held out": 6512, "without target": 0}
    assert set(network.layers[0].weights.ravel()) == {-1, 0, 1}
    chances = network.probabilities(test)
    truth = test["income"] == network.classes[1]
    assert (chances.argmax(axis=1) == network.predict(test)).all()
    assert log_loss(truth, chances[:, 1]) < 0.4  # The classes' shares alone give 0.55.
    scores = score_table(network)
    assert scores.loc[["network", "logistic regression"], "accuracy"].min() > 0.845
    assert scores.loc["majority class"].tolist() == pytest.approx([24_720 / 32_561, 0.5], abs=1e-3)


@trains
def test_german_credit_beats_the_majority_class_on_average():
    tables = [score_table(sc.train(datasets.load_german(), "credit", seed=seed)) for seed in range(3)]
    accuracy = sum(table["accuracy"] for table in tables) / 3
    assert accuracy["network"] > accuracy["majority class"] + 0.01


@trains
def test_the_seed_alone_decides_and_held_out_rows_only_score(shared):
    votes = pd.read_csv(shared / "uci" / "votes" / "house-votes-84.data", header=None)
    states = global_random_states()
    first = sc.train(votes, 0, seed=1)
    assert states == global_random_states()

    held = hold_out((votes[0] == "republican").to_numpy(int), 0.2, np.random.default_rng(1))
    right = np.array(first.classes)[first.predict(votes.drop(columns=0))] == votes[0]
    assert first.training["scores"]["network"]["accuracy"] == right[held].mean() > 0.9

    votes.loc[held, 1:] = "y"
    second = sc.train(votes, 0, seed=1)
    assert [layer.to_dict() for layer in second.layers] == [layer.to_dict() for layer in first.layers]
    assert second.encoder == first.encoder
    assert second.training["scores"]["network"]["balanced accuracy"] == 0.5


@trains
def test_the_network_of_the_thesis_trains_on_housing(shared, monkeypatch):
    monkeypatch.setenv("SHAPCIRCUITS_DATA", str(shared))
    table = datasets.load_housing().query("op_ISLAND == 0").sample(600, random_state=0)
    network = sc.train(table, "median_house_value", hidden=[13], weights="binary", max_gates=None)
    assert network.widths == (13, 13, 1)
    assert all(set(layer.weights.ravel()) <= {-1, 1} for layer in network.layers)
    assert score_table(network).loc["network", "accuracy"] > 0.6861  # What the thesis's own weights score.


@trains
def test_a_function_that_is_not_linear_is_learned_from_its_truth_table():
    table = truth_table(3, lambda bits: bits["b0"] ^ bits["b1"])
    network = sc.train(table, "y", held_out=0)
    assert network.predict(table).tolist() == table["y"].tolist()
    assert score_table(network).empty


@trains
def test_a_rare_class_is_found_in_an_untidy_table():
    generator = np.random.default_rng(0)
    table = pd.DataFrame({"flag": generator.random(1000) < 0.1, "children": np.arange(1000) % 2})
    table["y"] = np.where(table["flag"] & (generator.random(1000) < 0.4), "fraud", "fine")
    held = hold_out((table["y"] == "fraud").to_numpy(int), 0.2, np.random.default_rng(0))
    table.loc[held.argmax(), "children"] = 2
    with pytest.warns(sc.ShapCircuitsWarning, match="no target: 1"):
        network = sc.train(pd.concat([table, table[:1].assign(y=None)]), "Y")
    assert (network.predict(table) == table["flag"]).mean() > 0.995
    assert json.loads(json.dumps(network.training))["target"] == "y"


@trains
def test_a_network_is_tightened_to_its_limit_or_refused():
    table = load_breast_cancer(as_frame=True).frame
    with pytest.warns(sc.ShapCircuitsWarning, match="made sparser"):
        network = sc.train(table, "target", max_gates=200)
    assert sc.compile(network).size <= 200
    assert score_table(network).loc["network", "accuracy"] > 0.9
    with pytest.raises(sc.BudgetError, match=r"binary network of widths \d+:1 "):
        sc.train(table, "target", hidden=[], weights="binary", max_gates=200)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"table": [[0, 1]]}, "must be a DataFrame"),
        ({"table": pd.DataFrame({"y": [0, 1]})}, "no column besides"),
        ({"table": pd.DataFrame({"a": [], "y": []})}, "no values"),
        ({"table": pd.DataFrame({"a": [0, 1], "y": [1, 1]})}, "only one class"),
        ({"table": pd.DataFrame({"a": 0, "y": np.arange(100) / 7})}, "continuous"),
        ({"table": pd.DataFrame({"a": [0, 1, 0], "y": [0, 1, 2]}), "hidden": []}, "two classes"),
        ({"target": "z"}, "missing target column"),
        ({"target": [0, 1, 1, 0]}, "name of a column"),
        ({"seed": -1}, "seed"),
        ({"hidden": 5}, "hidden"),
        ({"hidden": [10**9]}, "hidden"),
        ({"weights": "real"}, "weights"),
        ({"max_gates": 0}, "max_gates"),
        ({"balanced": "no"}, "balanced"),
        ({"held_out": 20}, "held_out"),
        ({"table": pd.DataFrame({"a": [3, 5], "y": [0, 1]}), "binning": "tree"}, "binning"),
    ],
)
def test_bad_input_is_refused(change, message):
    with pytest.raises(sc.InputError, match=message):
        sc.train(**{"table": truth_table(2, lambda bits: bits["b0"]), "target": "y"} | change)


def test_damaged_scores_are_refused():
    network, _ = datasets.load_demo()
    with pytest.raises(sc.InputError, match="training scores"):
        score_table(replace(network, training={"scores": {"network": {"accuracy": "high"}}}))


def test_a_missing_extra_says_how_to_install_it():
    script = (
        "import sys; sys.modules['tensorflow'] = None; import pandas, shapcircuits as sc\n"
        "sc.train(pandas.DataFrame({'a': [0, 1], 'y': [0, 1]}), 'y')"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "MissingExtraError" in done.stderr and 'pip install ".[train]"' in done.stderr
