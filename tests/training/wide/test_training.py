import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn import metrics

import shapcircuits as sc
from tests.wide_samples import people, small_wide

pytestmark = pytest.mark.filterwarnings("ignore::shapcircuits.errors.ShapCircuitsWarning")


def drawn(count, seed=0):
    """Rows whose class is drawn with a known chance."""
    table, signal = people(count, seed)
    chances = expit(signal)
    return table.assign(y=np.random.default_rng(seed + 100).random(count) < chances), chances


def test_adult_reaches_gradient_boosting():
    network = sc.train(sc.datasets.load_adult(), "income", wide=True, held_out=0)
    test = sc.datasets.load_adult("test")
    is_rich = test["income"] == ">50K"
    assert (network.predict(test) == is_rich).mean() >= 0.87
    assert metrics.roc_auc_score(is_rich, network.scores(test)) >= 0.923


def test_probabilities_are_near_the_true_chances():
    network = sc.train(drawn(3000)[0], "y", wide=True, held_out=0)
    table, chances = drawn(4000, seed=1)
    found = network.probabilities(table)[:, 1]
    assert np.abs(found - chances).mean() < 0.06
    for _, group in pd.Series(chances - found).groupby(pd.qcut(found, 5)):
        assert abs(group.mean()) < 0.03


def test_a_column_of_150_shops_keeps_its_signal():
    rng = np.random.default_rng(0)
    shops = rng.integers(150, size=3000)
    effects = rng.normal(size=150)
    table = pd.DataFrame(
        {"shop": [f"shop {shop}" for shop in shops], "sales": effects[shops] + rng.normal(0, 0.3, 3000)}
    )
    with pytest.warns(sc.ShapCircuitsWarning, match="so this is a regression"):
        network = sc.train(table, "sales", wide=True)
    assert np.corrcoef(network.predict({"shop": [f"shop {shop}" for shop in range(150)]}), effects)[0, 1] > 0.99
    scores = sc.score_table(network)
    assert scores.index.tolist() == ["network", "linear regression", "gradient boosting", "mean"]
    assert scores.columns.tolist() == ["R²", "RMSE", "MAE"]
    assert scores["R²"].tolist() == pytest.approx([0.91, 0.91, 0.91, 0], abs=0.03)


@pytest.mark.parametrize("noise_columns", [0, 6])
def test_columns_that_matter_only_together(noise_columns):
    bits = np.random.default_rng(0).integers(0, 2, (800, 3 + noise_columns))
    table = pd.DataFrame(bits).add_prefix("x").assign(y=bits[:, :3].sum(axis=1) % 2)
    assert sc.score_table(sc.train(table, "y", wide=True)).loc["network", "accuracy"] == 1


def test_a_weak_signal_is_not_lost():
    """It is a hundredth of the target's variance. LightGBM with six leaves recovers about two thirds of it."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(30_000, 10))
    signal = 0.4 * X[:, :6].sum(axis=1) + 0.3 * X[:, 6] * X[:, 7]
    regressor = sc.BinarizedRegressor().fit(X[:20_000], signal[:20_000] + rng.normal(0, 10, 20_000))
    assert regressor.score(X[20_000:], signal[20_000:]) > 0.68


def test_a_plain_rule_gives_few_units_and_other_columns_no_credit():
    table, _ = people(1000)
    classifier = sc.BinarizedClassifier(wide=True).fit(table, table["age"] > 40)
    sizes = sc.Explainer(classifier, background=table)(table).values.abs().mean()
    assert sizes.drop("age").max() < 0.01 * sizes["age"]
    assert classifier.network_.widths[1] < 100


def test_noise_gives_the_base_rate():
    table, _ = people(1000)
    network = sc.train(table.assign(y=np.random.default_rng(1).random(1000) < 0.3), "y", wide=True, held_out=0)
    assert np.abs(network.probabilities(table)[:, 1] - 0.3).mean() < 0.04


def test_the_scores_are_scikit_learns():
    from shapcircuits.training.scores import number_scores, probability_scores

    rng = np.random.default_rng(0)
    labels = rng.integers(2, size=50)
    chances = rng.random(50)
    weighted = {"sample_weight": rng.random(50)}
    assert probability_scores(np.c_[1 - chances, chances], labels, weighted["sample_weight"]) == pytest.approx(
        {
            "accuracy": metrics.accuracy_score(labels, chances > 0.5, **weighted),
            "balanced accuracy": metrics.balanced_accuracy_score(labels, chances > 0.5, **weighted),
            "AUC": metrics.roc_auc_score(labels, chances, **weighted),
            "log loss": metrics.log_loss(labels, chances, **weighted),
        }
    )
    assert number_scores(chances, labels, weighted["sample_weight"], None) == pytest.approx(
        {
            "R²": metrics.r2_score(labels, chances, **weighted),
            "RMSE": metrics.root_mean_squared_error(labels, chances, **weighted),
            "MAE": metrics.mean_absolute_error(labels, chances, **weighted),
        }
    )


def test_a_seed_gives_one_network_on_any_number_of_threads(tmp_path, monkeypatch):
    table, _ = drawn(400)
    texts = []
    for threads, seed in ((1, 0), (3, 0), (1, 1)):
        monkeypatch.setenv("SHAPCIRCUITS_THREADS", str(threads))
        sc.train(table, "y", wide=True, seed=seed, held_out=0).save(tmp_path / "model.json")
        texts.append((tmp_path / "model.json").read_text().partition('"encoder"')[2])
    assert texts[0] == texts[1] != texts[2]


@pytest.mark.parametrize("n_classes", [0, 2, 3])
def test_it_saves_and_loads(n_classes, tmp_path):
    network = small_wide(n_classes)
    network.save(tmp_path / "model.json")
    loaded = sc.load_network(tmp_path / "model.json")
    table, _ = people(100, seed=3)
    assert np.array_equal(loaded.scores(table), network.scores(table))
    assert (loaded.classes, loaded.training["wide"]) == (network.classes, True)


@pytest.mark.parametrize("n_classes", [0, 2, 3])
def test_keras_gives_the_same_outputs(n_classes, tmp_path):
    pytest.importorskip("tensorflow")
    network = small_wide(n_classes)
    table, _ = people(200, seed=3)
    model = sc.to_keras(network)
    outputs = np.asarray(model(network.encode(table).to_numpy(np.float32)))
    wanted = network.probabilities(table)[:, -outputs.shape[1] :] if n_classes else network.scores(table)
    np.testing.assert_allclose(outputs, wanted, atol=1e-5)
    model.save(tmp_path / "model.keras")
    read = sc.load_network(tmp_path / "model.keras", inputs="0/1")
    np.testing.assert_allclose(read.scores(network.encode(table).to_numpy()), network.scores(table), atol=1e-5)


def test_weights_too_long_for_keras_are_refused():
    with pytest.raises(sc.InputError, match="layer 1: its weights are too long"):
        sc.to_keras(sc.Network.from_dense([([[1.0], [2.0**-40]], [0]), ([[1]], [0])]))


def test_weights_move_the_odds_by_their_ratio():
    table, _ = drawn(1500)
    by_class = sc.train(table, "y", wide=True, class_weight={True: 4}, held_out=0)
    by_row = sc.train(table.assign(w=1 + 3 * table["y"]), "y", wide=True, sample_weight="w", held_out=0)
    plain = sc.train(table, "y", wide=True, held_out=0)
    assert np.array_equal(by_class.scores(table), by_row.scores(table))
    assert np.mean(by_class.scores(table) - plain.scores(table)) == pytest.approx(np.log(4), abs=0.25)


def test_balanced_classes_have_even_odds_without_signal():
    table = pd.DataFrame({"x": [0, 1] * 100, "y": [0] * 180 + [1] * 20})
    network = sc.train(table, "y", wide=True, balanced=True, held_out=0)
    assert network.probabilities(table) == pytest.approx(0.5, abs=0.01)


def test_rows_of_no_weight_and_dropped_columns_take_no_part():
    table, _ = drawn(300)
    spoilt = pd.concat([table, table.assign(y=~table["y"], age=999)]).assign(leak=lambda rows: rows["y"])
    network = sc.train(spoilt, "y", wide=True, drop=["leak"], sample_weight=[1] * 300 + [0] * 300, held_out=0)
    assert np.array_equal(network.scores(table), sc.train(table, "y", wide=True, held_out=0).scores(table))


@pytest.mark.parametrize("scale", [1e-200, 1e140])
def test_the_targets_unit_does_not_matter(scale):
    table = pd.DataFrame({"x": np.arange(60) % 3, "y": (np.arange(60) % 3 + 1000) * scale})
    network = sc.train(table, "y", wide=True, task="regression", held_out=0)
    assert network.predict(table[:3]) / scale == pytest.approx([1000, 1001, 1002], abs=0.05)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (["a"] * 30, {}, "only one class"),
        ([*range(29), np.inf], {}, "row 29, column 'y': the target is infinite"),
        ([0, 1, -np.inf] * 10, {}, "row 2, column 'y': the target is infinite"),
        ([*range(29), "many"], {}, "row 29, column 'y': 'many' cannot be read as a number"),
        ([2.5] * 30, {"task": "regression"}, "only one value"),
        (range(30), {"balanced": True}, "no classes to weigh"),
        (range(30), {"wide": False}, "train wide for a regression"),
        (range(30), {"wide": False, "task": "regression"}, "only a wide network"),
        ([0, 1] * 15, {"task": "ranking"}, "task must be"),
        ([0, 1] * 15, {"hidden": [5]}, "hidden does not go with wide"),
        ([0, 1] * 15, {"weights": "binary"}, "does not go with wide"),
        ([0, 1] * 15, {"max_gates": 10}, "does not go with wide"),
        ([0, 1] * 15, {"wide": "yes"}, "True or False"),
        ([0, 1] * 15, {"sample_weight": [1] * 29 + [-1]}, "row 29.*is negative"),
        ([0, 1] * 15, {"sample_weight": [np.nan] * 30}, "row 0.*not a finite number"),
        ([0, 1] * 15, {"sample_weight": [1] * 5}, "each of 30 rows"),
        ([0, 1] * 15, {"sample_weight": [0] * 30}, "every weight is zero"),
        ([0, 1] * 15, {"sample_weight": [0, 1] * 15}, "only one class, '1', has a weight"),
        ([0, 1] * 15, {"class_weight": {1: -2}}, "not negative"),
        ([0, 1] * 15, {"class_weight": {7: 2}}, "none of the classes"),
        ([0, 1] * 15, {"class_weight": "even"}, "class_weight must be"),
        ([0, 1] * 15, {"drop": ["nothing"]}, "missing column to drop"),
        ([0, 1] * 15, {"drop": ["y"]}, "neither dropped"),
    ],
)
def test_bad_input_is_refused(y, options, message):
    with pytest.raises(sc.InputError, match=message):
        sc.train(people(30)[0].assign(y=list(y)), "y", **{"wide": True} | options)


def test_the_command_trains_without_tensorflow_and_prints_rules(tmp_path):
    table, _ = drawn(300)
    table.assign(y=table["y"].map({True: ">=5", False: "<5"}), w=1).to_csv(tmp_path / "rows.csv", index=False)

    def run(arguments):
        code = "import sys; sys.modules['tensorflow'] = None; from shapcircuits.cli.main import main; main()"
        command = [sys.executable, "-c", code, *arguments.split()]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stdout.splitlines()

    scores = run("train rows.csv --target y --wide --drop side,member --sample-weight w --class-weight >=5=2")
    assert scores[0] == "model,accuracy,balanced accuracy,AUC,log loss"
    network = sc.load_network(tmp_path / "model.json")
    assert network.feature_names == ["age", "income", "colour"]
    header, first = run("rules model.json --top 1")
    assert header == "unit,rule,class,weight"
    assert sc.rules(network)["rule"].iloc[0] in first


@pytest.mark.filterwarnings("ignore::shapcircuits.errors.ShapCircuitsWarning")
def test_a_rounded_network_is_explained_as_before_but_has_no_held_out_scores():
    table, signal = people(300)
    table["y"] = signal > 0
    network = sc.train(table, "y", wide=True, bins=4)
    before, after = (sc.Explainer(model)(table[:5]) for model in (network, network.rounded(18)))
    assert after.output == before.output == "score"
    pd.testing.assert_frame_equal(after.values, before.values)
    assert after.targets.equals(before.targets)
    assert sc.score_table(network.rounded(18)).empty and not sc.score_table(network).empty
