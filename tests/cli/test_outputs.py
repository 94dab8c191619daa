"""Scores, probabilities, players and estimates through the command. Whatever it writes says what it holds."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import shapcircuits as sc
from tests.cli.conftest import NETWORK, ROWS, table
from tests.shapley.coalitions.test_enumeration import dense


@pytest.mark.parametrize(("output", "method"), [("score", "units"), ("probability", "enumeration")])
def test_a_table_names_its_output_and_method(run, output, method):
    found = table(run(f"explain model.json rows.csv --of {output} --background rows.csv"))
    wanted = sc.black_box_shap(NETWORK, ROWS, background=ROWS, output=output)
    np.testing.assert_allclose(found[list("abcdef")], wanted, rtol=0, atol=1e-10)
    np.testing.assert_allclose(found["base value"] + wanted.sum(axis=1), found[f"explained {output}"], atol=1e-10)
    assert set(found["method"]) == {method} and f"Exact SHAP values of the {output} (method: {method})" in run.err


def test_an_estimate_is_marked_in_a_table_and_on_the_screen(run, monkeypatch):
    found = table(run("explain model.json rows.csv --estimate --error 0.2 --confidence 0.9"))
    gaps = (found[list("abcdef")] - sc.Explainer(NETWORK)(ROWS).values).abs().to_numpy()
    errors = found[[f"error of {name}" for name in "abcdef"]].to_numpy()
    assert (gaps <= errors).all() and errors.max() <= 0.2 and "Estimated SHAP values" in run.err
    assert found[["method", "confidence"]].drop_duplicates().to_numpy().tolist() == [["estimate", 0.9]]
    monkeypatch.setattr("shapcircuits.cli.explaining.on_screen", lambda _: True)
    shown = run("explain model.json rows.csv --estimate --error 0.2 --of probability")
    assert "Estimated values for the probability of class yes, which is 0." in shown and "+/-" in shown
    assert "with proved intervals" in shown and set(found["intervals"]) == {"proved"}


def test_a_score_with_normal_intervals(run):
    found = table(run("explain model.json rows.csv --estimate --intervals normal --of score"))
    values = found[list("abcdef")].abs().max(axis=1)
    errors = found[[f"error of {name}" for name in "abcdef"]].max(axis=1)
    assert set(found["intervals"]) == {"normal"} and (errors <= np.maximum(0.05 * values, 0.01)).all()


def test_players_by_name_and_as_patches(run):
    found = table(run("explain model.json rows.csv --player first=a,b --player last=4-5"))
    players = {"first": ["a", "b"], "last": ["e", "f"], "c": ["c"], "d": ["d"]}
    pd.testing.assert_frame_equal(found, sc.black_box_shap(NETWORK, ROWS, players=players), atol=1e-10)
    found = table(run("explain model.json rows.csv --patches 2 --shape 2,3 --plot p.png --report r.html"))
    np.testing.assert_allclose(found, sc.black_box_shap(NETWORK, ROWS, players=[0, 0, 1, 0, 0, 1]), atol=1e-10)
    assert "patch 1" in Path("r.html").read_text() and Path("p.png").stat().st_size


def test_a_regressor_on_the_screen(run, monkeypatch):
    replace(NETWORK, classes=()).save("model.json")
    monkeypatch.setattr("shapcircuits.cli.explaining.on_screen", lambda _: True)
    shown = run("explain model.json rows.csv")
    assert f"Row 0 is predicted {NETWORK.scores(ROWS)[0, 0]:.0f}. Values for the prediction" in shown


@pytest.mark.parametrize("options", ["--of score", "--of probability --player p=a,f", "--of score --exact"])
def test_a_saved_explanation_is_proved_from_the_network_alone(run, options):
    run(f"explain model.json rows.csv -o values.json {options}")
    assert run("verify model.json --explanation values.json").startswith("Proved")
    document = json.loads(Path("values.json").read_text())
    document["values"][0][1] = 0.123
    Path("values.json").write_text(json.dumps(document))
    assert run("verify model.json --explanation values.json", code=1).startswith("Refuted")


def test_an_estimate_is_never_proved(run):
    run("explain model.json rows.csv -o values.json --estimate --error 0.3")
    run("compile model.json -o model.circuit")
    for models in ("model.json", "model.json model.circuit"):
        assert "an estimate cannot be proved" in run(f"verify {models} --explanation values.json", code=3)


def test_compare(run):
    ROWS[:3].to_csv("few.csv", index=False)
    arguments = "--background few.csv --of score --player p=a,b --estimate --error 0.5 --patience 0"
    errors = table(run(f"compare model.json few.csv {arguments}")).set_index("method")["largest error"]
    assert list(errors.index[:3]) == ["units", "estimate", "network as a black box"]
    assert errors["estimate"] <= 0.5 and errors[["network as a black box", "shap Exact"]].max() < 1e-9


@pytest.mark.parametrize(
    ("widths", "advice"),
    [
        ((100, 40, 3), "--of score"),
        ((100, 40, 20, 3), "--background one.csv --patches 3"),
        ((100, 40, 20, 3), "--estimate"),
    ],
)
def test_a_class_that_cannot_compile_is_refused_with_advice_that_works(run, widths, advice):
    dense(*widths).save("wide.json")
    for name, row in zip(("row.csv", "one.csv"), np.random.default_rng(0).integers(2, size=(2, 1, 100)), strict=True):
        np.savetxt(name, row, "%d", ",")
    run("explain wide.json row.csv", code=3)
    assert "while sampling the states" in run.err
    assert all(flag in run.err for flag in advice.split() if flag.startswith("--"))
    assert ("--of score" in run.err) == (len(widths) == 3) and "Ball" not in run.err and "--digits" not in run.err
    assert len(table(run(f"explain wide.json row.csv {advice}"))) == 1


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--of odds", "unknown output 'odds'"),
        ("--error 0.1", "--error goes with --estimate"),
        ("--estimate --error 0", "error must be a number above 0"),
        ("--estimate --confidence 1", "confidence must be"),
        ("--estimate --exact", "goes with none of"),
        ("--patches 2", "pass --shape"),
        ("--patches 2 --shape 3,3", "the model has 6 features"),
        ("--player p=a,b --player q=b", "'b' is in 'p' too"),
        ("--player c=a,b", "a name of its own"),
    ],
)
def test_bad_options(run, options, cause):
    run(f"explain model.json rows.csv {options}", code=2)
    assert cause in run.err
