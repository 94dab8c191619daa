import multiprocessing
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest

import shapcircuits as sc
from shapcircuits.queries import flips
from tests import solver_process
from tests.oracles import all_levels, all_rows, random_layers, random_network
from tests.queries import solver_comparison
from tests.queries.definitions import all_reasons, features_of, nearest, region_and_mask
from tests.wide_samples import people, small_wide


@pytest.fixture(scope="module")
def worker():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        pool.submit(solver_process.load_solver).result()
        yield pool


@pytest.fixture
def one_child(monkeypatch, worker):
    """A child takes a second to start, so hundreds of small questions share one. Yields its options."""
    options = {}

    def run_in_worker(function, arguments, meter, title, parts=None):
        result = worker.submit(solver_process.run, function, arguments, **options).result()
        return result if parts is None else parts.extend(result)

    monkeypatch.setattr(flips, "run_in_child", run_in_worker)
    monkeypatch.setattr("shapcircuits.queries.reasons.run_in_child", run_in_worker)
    return options


@pytest.fixture
def solver_alone(one_child):
    """Climbing then tries only the single changes, and leaves all else to the solver."""
    one_child["climbs"] = False
    return one_child


def as_wide(network):
    return replace(network, training={"wide": True})


def check_against_enumeration(network, seed, in_region=False):
    rng = np.random.default_rng(seed)
    region, inside = region_and_mask(network, seed, in_region)
    levels = all_levels(network)[inside]
    classes = network.classify(levels)
    picks = rng.integers(len(levels), size=3)
    rows = all_rows(network)[inside].iloc[picks].reset_index(drop=True)
    differs = levels[picks, None] != levels
    is_other = classes[picks, None] != classes

    hold = np.flatnonzero(rng.random(len(network.encoder)) < 0.3).tolist()
    target = int(rng.integers(len(network.classes)))
    is_target = (classes == target) & ~differs[..., hold].any(axis=2)
    for options, allowed in (({}, is_other), ({"target": target, "hold": hold}, is_target)):
        wanted = nearest(differs, allowed)
        result = sc.robustness(network, rows, region=region, **options)
        assert list(result.columns) == ["class", "distance", "new class", "changes"]
        assert result["distance"].tolist() == wanted.tolist()
        changed = sc.counterfactuals(network, rows, region=region, **options)
        assert changed.index.tolist() == np.flatnonzero(np.isfinite(wanted)).tolist()
        for index, found in zip(changed.index, network.encoder.levels(changed), strict=True):
            (place,) = np.flatnonzero((levels == found).all(axis=1))
            assert allowed[index, place]
            assert differs[index, place].sum() == wanted[index]

    minimal = sc.reasons(network, rows, kind="minimal", region=region)
    listed = sc.reasons(network, rows, k=3, region=region)
    for index in range(len(rows)):
        wanted = all_reasons(differs[index, is_other[index]])
        assert features_of(minimal.loc[index]) in wanted
        found = [features_of(mask) for mask in listed.loc[index].to_numpy()]
        assert all(reason in wanted and found.count(reason) == 1 for reason in found)
        assert list(map(len, found)) == list(map(len, wanted[:3]))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("n_classes", [2, 3])
def test_trained_wide_networks(n_classes, seed, solver_alone):
    check_against_enumeration(small_wide(n_classes), seed, in_region=seed > 1)


@pytest.mark.parametrize("seed", range(40))
def test_networks_of_any_depth_and_weights(seed, solver_alone):
    check_against_enumeration(as_wide(random_network(seed)), seed, in_region=seed // 4 % 2)


@pytest.mark.parametrize("seed", range(8))
def test_with_climbing(seed, one_child):
    check_against_enumeration(as_wide(random_network(seed)), seed, in_region=seed > 3)


@pytest.mark.parametrize("seed", range(8))
def test_weights_that_take_many_digits(seed, solver_alone):
    solver_alone["most_bits"] = 4
    layers = random_layers(np.random.default_rng(seed), [5, 4, 1 + seed % 3], "real")
    network = as_wide(sc.Network.from_dense(layers))
    check_against_enumeration(network, seed)


@pytest.mark.parametrize("seed", range(16))
def test_long_weights_against_enumeration(seed, worker):
    assert worker.submit(solver_comparison.compare, seed).result() == {("distance", True): 6, ("reason", True): 3}


@pytest.mark.parametrize("seed", range(len(solver_comparison.KINDS)))
def test_no_constraint_can_pass_30_bits(seed, worker):
    assert 2**20 < worker.submit(solver_process.largest_constraint, solver_comparison.compare, seed).result() < 2**30


@pytest.fixture(scope="module")
def float32():
    """A network with a row for which OR-Tools 9.15 proves a false reason, if it gets the weights as they are."""
    rng = np.random.default_rng(20)
    layers = [(rng.normal(size=(a, b)).astype("f4"), rng.normal(size=b).astype("f4")) for a, b in ((70, 12), (12, 3))]
    row = [int(bit) for bit in "0001000110000111111111110111101110011111110001000001111011000110000110"]
    return as_wide(sc.Network.from_dense(layers)), np.array(row)


def test_a_reason_on_float32_weights_forces_the_class(float32, one_child):
    network, row = float32
    free = np.flatnonzero(~sc.reasons(network, [row], kind="minimal").to_numpy()[0])
    others = np.tile(row.astype(np.uint8), (2 ** len(free), 1))
    others[:, free] = np.arange(len(others))[:, None] >> np.arange(len(free)) & 1
    assert (network.classify(others) == network.predict([row])).all()


@pytest.mark.parametrize(
    "ask",
    [sc.robustness, sc.counterfactuals, sc.reasons, partial(sc.reasons, kind="minimal")],
    ids=["distance", "counterfactual", "shortest", "minimal"],
)
def test_a_false_proof_is_caught(ask, solver_alone):
    solver_alone["lies"] = True
    majority = as_wide(sc.Network.from_dense([(np.ones((9, 1)), [0]), ([[1]], [0])]))
    with pytest.raises(sc.WorkerError, match="false proof"):
        ask(majority, [1] * 9)


@pytest.mark.parametrize("query", [sc.robustness, sc.counterfactuals])
def test_finished_rows_are_kept_when_the_solver_runs_out(query, solver_alone, monkeypatch):
    majority = as_wide(sc.Network.from_dense([(np.ones((5, 1)), [0]), ([[1]], [0])]))
    rows = pd.DataFrame([[1, 1, 1, 0, 0], [1, 1, 1, 1, 1], [0, 0, 0, 1, 1]])
    wanted = query(majority, rows.loc[[0, 2]])
    monkeypatch.setattr(flips, "end_of", lambda meter: 0)  # Only single changes are tried.
    with pytest.raises(sc.BudgetError, match=r"at least 2.* Kept: 2 of 3 rows\. Missing: '1'") as caught:
        query(majority, rows)
    assert caught.value.finished == [True, False, True]
    pd.testing.assert_frame_equal(caught.value.partial, wanted)


@pytest.mark.parametrize("seed", range(4))
def test_the_solver_takes_over_when_compiling_runs_out(seed, solver_alone, monkeypatch):
    def run_out(*arguments):
        raise sc.BudgetError("too large")

    for name in ("flips.diagram_of", "flips.census_of", "reasons.diagram_of"):
        monkeypatch.setattr(f"shapcircuits.queries.{name}", run_out)
    check_against_enumeration(random_network(seed), seed, in_region=seed % 2)


def test_a_child_gives_the_answers_of_the_circuit_beside_tensorflow():
    pytest.importorskip("tensorflow")
    network = small_wide(2)
    rows = all_rows(network)[::20]
    circuit = sc.compile(replace(network, training={}))
    assert sc.robustness(network, rows)["distance"].equals(sc.robustness(circuit, rows)["distance"])
    assert sc.reasons(network, rows).sum(axis=1).equals(sc.reasons(circuit, rows).sum(axis=1))
    assert "ortools" not in sys.modules


@pytest.fixture(scope="module")
def hard():
    """A dense network, and an input that is many changes away from the other class."""
    rng = np.random.default_rng(0)
    weights = np.where(rng.random((200, 41)) < 0.62, 1, -1)
    network = sc.Network.from_dense([(weights, np.zeros(41)), (np.ones((41, 1)), [0])])
    return as_wide(network), np.ones((1, 200), int)


def test_a_distance_that_is_not_proved_says_so(hard, one_child):
    network, row = hard
    with pytest.warns(sc.ShapCircuitsWarning, match="not proved"):
        (found,) = sc.robustness(network, row, budget=sc.Budget(seconds=1.5)).to_dict("records")
    assert (found["proved"], found["new class"]) == (False, 0)
    assert 2 <= found["at least"] < found["distance"]


def test_a_reason_that_is_not_proved_minimal_says_so_and_still_holds(hard, one_child):
    network, row = hard
    with pytest.warns(sc.ShapCircuitsWarning, match="features to spare"):
        reason = sc.reasons(network, row, kind="minimal", budget=sc.Budget(seconds=1.5))
    assert reason.attrs["proved"] == [False]
    others = np.where(reason.to_numpy(), row, np.random.default_rng(0).random((500, 200)) < 0.1)
    assert network.predict(others).all()


def test_a_file_says_which_counterfactuals_are_not_proved(hard, tmp_path):
    network, row = hard
    network.save(tmp_path / "model.json")
    pd.DataFrame(row).add_prefix("x").to_csv(tmp_path / "rows.csv", index=False)
    arguments = "robustness model.json rows.csv --query counterfactuals --seconds 8 -o out.csv"
    ended = subprocess.run(
        [sys.executable, "-m", "shapcircuits", *arguments.split()], cwd=tmp_path, capture_output=True
    )
    assert b"not proved" in ended.stderr
    written = pd.read_csv(tmp_path / "out.csv", index_col=0)
    assert written.pop("proved").tolist() == [False]
    assert network.predict(written).tolist() == [0]


@pytest.mark.filterwarnings("ignore::shapcircuits.errors.ShapCircuitsWarning")
def test_queries_take_an_estimator_that_was_fitted_on_an_array(one_child):
    X = np.c_[np.ones(200), np.random.default_rng(0).integers(0, 4, (200, 3))]
    classifier = sc.BinarizedClassifier(wide=True).fit(X, np.where(X[:, 1] + X[:, 2] > 3, "high", "low"))
    changed = sc.counterfactuals(classifier, X[:5])
    assert (classifier.predict(changed.to_numpy()) != classifier.predict(X[:5])).all()
    assert not sc.reasons(classifier, X[:5])["x0"].any()
    assert sc.class_counts(classifier, sc.Subcube(X[0], ["x1", "x2"])).tolist() == [6, 10]
    assert sc.safe_distance(classifier, X[0]) == sc.robustness(classifier, X[0])["distance"].item() - 1
    with pytest.raises(sc.InputError, match="fit it first"):
        sc.robustness(sc.BinarizedClassifier(wide=True), X)


@pytest.mark.parametrize("query", [sc.robustness, sc.counterfactuals, sc.reasons, sc.safe_distance])
def test_a_regressor_is_refused(query):
    with pytest.raises(sc.InputError, match="regressor, and this query is about classes"):
        query(small_wide(0), people(1)[0])
