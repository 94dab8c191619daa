import json
import math

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

import shapcircuits as sc
from experiments import data, zhang, zhang_published
from experiments.__main__ import STUDIES, main
from experiments.boosting import movement
from experiments.run import Run
from experiments.tables import mistakes


@pytest.fixture(scope="module")
def outside(shared):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SHAPCIRCUITS_DATA", str(shared))
        yield shared


@pytest.fixture(scope="module")
def results(outside, tmp_path_factory):
    pytest.importorskip("tensorflow")
    folder = tmp_path_factory.mktemp("results")
    assert main(["--quick", "--output", str(folder), "--seconds", "300"]) == 0
    return folder


@pytest.mark.parametrize("study", STUDIES)
def test_a_study_records_its_files_versions_and_hardware(results, study):
    facts = json.loads((results / study / "environment.json").read_text())
    assert {path.name for path in (results / study).iterdir()} == {*facts["files"], "environment.json"}
    assert (facts["quick"], facts["left out"], facts["versions"]["numpy"]) == (True, [], np.__version__)
    assert facts["cores"] >= 1
    assert min(imread(path)[..., :3].std() for path in (results / study).glob("*.png")) > 0.02


def test_the_thesis_methods_agree_on_proved_circuits(results):
    stages, shap = pd.read_csv(results / "thesis/stages.csv"), pd.read_csv(results / "thesis/shap.csv")
    assert stages.query("route == 'cnf'")["stage"].tolist() == ["CNF", "SDD", "dDBC", "dDBCSFi(2)"] * 2
    assert stages["proved equal"].all()
    assert len(shap) == 2 * 3 * 4
    assert (shap["largest difference"] < 1e-12).all()
    accuracy = pd.read_csv(results / "thesis/accuracy.csv").set_index(["model", "trained"])["accuracy"]
    assert (accuracy["network"] > accuracy["majority class"] + 0.1).all()
    wide = pd.read_csv(results / "thesis/wide.csv").iloc[0]
    assert wide["proved equal"] and wide["accuracy"] > 0.86 and wide["largest difference"] < 1e-12
    encoding = pd.read_csv(results / "thesis/encoding.csv")
    assert encoding["clauses"].between(1, 2 ** (encoding["inputs"] - 1)).all()


def test_the_estimators_approach_the_exact_values(results):
    lines = pd.read_csv(results / "tables/estimators.csv").dropna(subset="evaluations")
    errors = lines.pivot(index=["table", "method"], columns="evaluations", values="mean error")
    assert len(errors) == 4
    assert (errors[1024] < errors[64] / 2).all()
    assert errors[1024].between(1e-6, 0.01).all()
    accuracy = pd.read_csv(results / "tables/accuracy.csv").set_index(["model", "table"])["balanced accuracy"]
    assert (accuracy["network"] > accuracy["majority class"] + 0.05).all()


def test_a_wide_network_keeps_up_with_lightgbm_and_moves_less_than_a_narrow_one(results):
    scores = pd.read_csv(results / "tables/boosting.csv", index_col="model")["score"]
    assert scores["wide"] > scores["LightGBM"] - 0.04 > 0.65
    moved = pd.read_csv(results / "tables/seeds.csv", index_col="model")["movement"]
    assert sorted(moved.index) == ["LightGBM", "narrow", "wide"]
    assert 0 < moved["wide"] < moved["narrow"]


def test_movement_between_two_sets_of_values():
    found = movement(np.array([[3.0, 1], [1, -2]]), np.array([[2.0, 1], [4, -2]]))
    assert found == pytest.approx({"same top column": 0.5, "movement": 1 / 2})


def test_mistakes_allow_for_ties_and_zeros():
    exact = np.array([[0.3, -0.3, 0.0], [0.2, 0.1, -0.1]])
    values = np.array([[0.2, -0.4, -0.1], [0.1, 0.2, 0.1]])
    expected = {"mean error": 0.7 / 6, "largest error": 0.2, "wrong top feature": 1 / 2, "wrong sign": 1 / 5}
    assert mistakes(values, exact) == pytest.approx(expected)


def test_usps_networks_compile_whole_and_answer_every_query(results):
    usps = pd.read_csv(results / "shi/usps.csv", index_col="seed")
    assert usps["stopped"].isna().all()
    assert (usps["accuracy"] > 0.96).all()
    assert (usps["SHAP rows"] == 647 + 454).all()
    assert (usps["largest gap in a SHAP sum"] < 1e-10).all()
    assert (usps["largest test robustness"] <= usps["maximum robustness"]).all()
    for seed, levels in pd.read_csv(results / "shi/usps_robustness.csv").groupby("seed"):
        assert levels["share"].sum() == pytest.approx(1)
        assert levels["share"] @ levels["distance"] == pytest.approx(usps["model robustness"][seed])
    reasons = pd.read_csv(results / "shi/usps_reasons.csv").join(usps["pixels used"], on="seed")
    assert len(reasons) == 4
    assert reasons["pixels"].between(1, reasons["pixels used"]).all()


def test_sparsity_leaves_no_blank_pixel_in_charge(results):
    """A penalty that a weight on an ever blank pixel can dodge makes every image one flip from the other class."""
    (pair,) = pd.read_csv(results / "shi/mnist_pairs.csv").to_dict("records")
    assert pair["accuracy"] > 0.97
    assert pair["gates"] < 10_000
    assert pair["mean test robustness"] > 1.2


@pytest.mark.parametrize("sparsity", [-0.1, 2, math.nan, "some"])
def test_a_bad_sparsity_is_refused(sparsity):
    with pytest.raises(sc.InputError, match="sparsity"):
        sc.train_image_network(np.zeros((2, 8, 8)), [0, 1], sparsity=sparsity)


def test_compiling_and_counting_give_the_known_counts(results, shared):
    calls = pd.read_csv(results / "zhang/calls.csv")
    counts = calls.pivot(index=["table", "model", "size", "image"], columns="method", values="counts")
    assert counts["compile"].tolist() == counts["count"].tolist()
    for (table, _, size, _), text in counts["count"].items():
        inputs = {8: 2**16, 9: sum(math.comb(100, flips) for flips in range(size + 1)), 11: 2**size}[table]
        assert sum(map(int, text.split())) == inputs
    known = pd.read_csv(shared / "bnnquanalyst/class_counts.csv", index_col=[0, 1, 2])
    for cell, key in {
        (8, "P1", 0, 0): ("mnist_bnn_2_blk_16_25_20_10", "instance_0_16", "all"),
        (9, "P7", 3, 0): ("mnist_bnn_1_blk_100_100_10", "instance_0_100", "radius 3"),
    }.items():
        assert counts["compile"][cell] == " ".join(map(str, known.loc[key]))


def test_safe_distances_are_the_published_ones(results):
    distances = pd.read_csv(results / "zhang/safe_distances.csv")
    assert len(distances) == 20
    assert distances["distance"].tolist() == distances["published distance"].tolist()


def test_a_cell_that_runs_out_has_no_time_and_ends_its_row(outside, tmp_path):
    calls = pd.DataFrame(zhang._calls(Run(tmp_path, quick=True, seconds=1e-9), 9))
    cells = pd.DataFrame([zhang._summary(cell) for _, cell in calls.groupby(zhang.CELL)])
    assert set(zip(cells["size"], cells["outcome"], strict=True)) == {(2, "out of time"), (3, "not tried")}
    assert cells["mean seconds"].isna().all()


def test_the_model_names_cover_the_published_folders(outside):
    assert sorted(zhang_published.MODELS.values()) == sorted(
        path.name for path in data.find("bnnquanalyst/models").iterdir()
    )


def test_absent_data_is_explained_and_the_rest_goes_on(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("SHAPCIRCUITS_DATA", str(tmp_path))
    assert main(["thesis", "shi", "zhang", "--quick", "--output", str(tmp_path / "out")]) == 2
    said = capsys.readouterr().err
    assert all(source in said for source in ("housingc.csv", "CNF_OBDD", "mlxtend", "S3L-official/BNNQuanalyst"))
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("arguments", [["theses"], ["--seconds", "0"], ["--seconds", "nan"]])
def test_bad_arguments_are_refused(arguments):
    with pytest.raises(SystemExit, match="2"):
        main(arguments)
