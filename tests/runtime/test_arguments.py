"""Odd arguments and surroundings give an answer or an error of the package, never another exception."""

import math
import sys

import numpy as np
import pytest

import shapcircuits as sc
from shapcircuits.runtime.budget import Meter
from tests.oracles import all_rows

NETWORK = sc.Network.from_dense([(np.array([[3], [1], [1], [-2]]), [0])], list("abcd"))
ROWS = all_rows(NETWORK)
ONES = int(NETWORK.predict(ROWS).sum())


@pytest.mark.parametrize(
    "call",
    [
        lambda: sc.feature_marginals("model.json"),
        lambda: sc.safe_distance(NETWORK, ROWS.iloc[0], "a"),
        lambda: sc.reasons(NETWORK, ROWS, kind=np.arange(2)),
        lambda: sc.compile(NETWORK, label=0).count(np.arange(2)),
        lambda: sc.save_cnf(NETWORK, "unwritten.cnf"),
        lambda: sc.Explainer(NETWORK, groups=np.arange(2)),
        lambda: sc.Explainer(NETWORK, groups={"g": [["a"]]}),
        lambda: sc.Explainer(NETWORK, {"a": [[1], [1, 2]], "b": 0, "c": 0, "d": 0}),
        lambda: sc.Explainer(NETWORK, [10**400] * 4),
        lambda: sc.compare(NETWORK, ROWS, seconds="a"),
        lambda: sc.Circuit.from_gates(3),
        lambda: sc.GateBuilder([2]).negate(7),
        lambda: sc.GateBuilder([2]).finish([]),
        lambda: sc.to_ddbc(sc.compile(NETWORK.grouped({"g": ["a", "b", None]}), "sdd").sdd),
    ],
)
def test_a_wrong_argument_is_refused(call):
    with pytest.raises(sc.InputError):
        call()


@pytest.mark.parametrize("name", ["a.nnf.gz", "a.json", "a.dimacs"])
def test_a_circuit_is_not_saved_under_a_name_that_cannot_be_read_back(tmp_path, name):
    with pytest.raises(sc.InputError, match="cannot be written as"):
        sc.compile(NETWORK).save(tmp_path / name)


def test_the_number_of_variables_is_never_passed_over(tmp_path):
    sc.save_cnf(sc.to_cnf(NETWORK), tmp_path / "a.cnf")
    for name in ("a.ddnnf", "a.circuit"):
        sc.compile(NETWORK).save(tmp_path / name)
    for name in ("a.cnf", "a.ddnnf"):
        assert sc.load_circuit(tmp_path / name, variables=6).count() == 4 * ONES
    for name, variables in (("a.cnf", 3), ("a.ddnnf", "6"), ("a.circuit", 6)):
        with pytest.raises(sc.InputError):
            sc.load_circuit(tmp_path / name, variables=variables)


def test_a_child_starts_with_a_path_object_in_the_search_path(monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "path", [*sys.path, tmp_path])
    assert sc.compile(NETWORK, "sdd").count() == ONES


def test_a_child_that_cannot_start_is_reported(monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "executable", str(tmp_path / "absent"))
    with pytest.raises(sc.WorkerError, match="could not be started"):
        sc.compile(NETWORK, "sdd")


def test_a_share_of_endless_time_still_ends():
    meter = Meter(sc.Budget(math.inf, 10**400))
    with meter.share(0), pytest.raises(sc.BudgetError):
        meter.check_time()


def test_pairs_of_many_classes_count_against_the_budget():
    network = sc.Network.from_dense([(np.random.default_rng(0).choice([-1, 1], (200, 250)), np.zeros(250))])
    with pytest.raises(sc.BudgetError, match="31,125 pairs of classes"):
        sc.compile(network, budget=sc.Budget(gigabytes=0.05))


@pytest.mark.parametrize(
    ("name", "text"),
    [("a.cnf", "p cnf 1 5000\n" + "1 0\n" * 5000), ("a.nnf", "nnf 5000 0 1\n" + "L 1\n" * 5000)],
    ids=["cnf", "nnf"],
)
def test_reading_a_file_counts_against_the_budget(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    with pytest.raises(sc.BudgetError, match="reading line"):
        sc.load_circuit(tmp_path / name, budget=sc.Budget(1e-9))
