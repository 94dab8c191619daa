"""The losses for counts and amounts, whose score is the logarithm of a mean."""

import functools
import itertools
import math
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import mean_tweedie_deviance

import shapcircuits as sc
from shapcircuits.training.scores import number_scores

pytestmark = pytest.mark.filterwarnings("ignore::shapcircuits.errors.ShapCircuitsWarning")

COLUMNS = ["age", "region", "power"]


def policies(count, seed=0):
    """Rows with claims, and each one's true claims a year. The young are insured for less long."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {"age": rng.integers(18, 80, count), "region": rng.choice(list("abc"), count), "power": rng.random(count)}
    )
    is_young = table["age"] < 35
    rates = 0.4 * np.where(is_young, 2 + 2 * (table["power"] > 0.5), 1) * np.where(table["region"] == "a", 0.5, 1)
    years = rng.uniform(0.2, 1, count) * np.where(is_young, 0.5, 2)
    return table.assign(years=years, claims=rng.poisson(rates * years)), rates


@functools.cache
def frequencies():
    return sc.train(policies(8000)[0], "claims", wide=True, loss="poisson", exposure="years")


def test_the_prediction_is_the_mean_for_one_unit_of_exposure():
    network = frequencies()
    table, rates = policies(2000, seed=1)
    assert network.feature_names == COLUMNS
    assert np.abs(network.predict(table[COLUMNS]) / rates - 1).mean() < 0.1
    np.testing.assert_allclose(np.log(network.predict(table)), network.scores(table)[:, 0], atol=1e-12)
    scores = sc.score_table(network)["deviance"]
    assert scores.index.tolist() == ["network", "generalized linear model", "gradient boosting", "mean"]
    assert scores.idxmin() == "network"


@pytest.mark.parametrize(
    ("loss", "power", "unit"), [("gamma", None, 1e-9), ("tweedie", None, 1), ("tweedie", 1.2, 1e9)]
)
def test_amounts_have_the_true_means_and_add_up(loss, power, unit):
    table, rates = policies(6000)
    rng = np.random.default_rng(1)
    exposure = table["years"]
    amounts = rng.gamma(3 * table["claims"], unit / 3)
    if loss == "gamma":
        amounts = rng.gamma(3 * exposure, rates * unit / 3)
    regressor = sc.BinarizedRegressor(loss=loss, power=power).fit(table[COLUMNS], amounts, exposure=exposure)
    predicted = regressor.predict(table[COLUMNS])
    assert np.abs(predicted / (rates * unit) - 1).mean() < 0.13
    assert predicted @ exposure == pytest.approx(amounts.sum(), rel=1e-3)


@pytest.mark.parametrize("power", [1, 1.3, 2])
def test_the_deviance_is_scikit_learns(power):
    targets, means, weights = np.random.default_rng(0).random((3, 50))
    targets[: 10 * (power < 2)] = 0
    wanted = mean_tweedie_deviance(targets, means, sample_weight=weights, power=power)
    assert number_scores(means, targets, weights, power)["deviance"] == pytest.approx(wanted)


def test_values_are_those_of_the_definition_and_multiply_to_the_prediction():
    network = frequencies()
    table = policies(23, seed=2)[0][COLUMNS]
    result = sc.Explainer(network, background=table[3:])(table[:3])
    wanted = pd.DataFrame(0.0, range(3), COLUMNS)
    for row, order in itertools.product(range(3), itertools.permutations(COLUMNS)):
        mixed = table[3:].copy()
        for column in order:
            before = np.log(network.predict(mixed)).mean()
            mixed[column] = table.loc[row, column]
            wanted.loc[row, column] += (np.log(network.predict(mixed)).mean() - before) / math.factorial(3)
    np.testing.assert_allclose(result.values, wanted, atol=1e-10)
    np.testing.assert_allclose(result.predictions, network.predict(table[:3]))
    np.testing.assert_allclose(np.exp(result.base_values) * np.exp(result.values).prod(axis=1), result.predictions)
    assert result.describe().startswith("Exact SHAP values of the logarithm of the mean")


def test_values_on_real_motor_claims_are_those_of_the_definition(shared):
    table = pd.read_csv(shared / "tables/motor_claims.csv.gz").drop(columns="amount")
    network = sc.train(table[::8], "nclaims", wide=True, loss="poisson", exposure="expo", held_out=0)
    row, *others = table.loc[[5, 40_001, 80_001, 120_001], network.feature_names].to_numpy()
    n_columns = len(row)
    is_own = np.indices([2] * n_columns).reshape(n_columns, -1).T
    mixed = [pd.DataFrame(np.where(is_own, row, other), columns=network.feature_names) for other in others]
    worths = np.log([network.predict(rows.infer_objects()) for rows in mixed]).mean(axis=0).reshape([2] * n_columns)
    sizes = np.indices([2] * (n_columns - 1)).sum(axis=0)
    shares = 1 / (n_columns * np.vectorize(math.comb)(n_columns - 1, sizes))
    wanted = [(np.diff(worths, axis=column).squeeze() * shares).sum() for column in range(n_columns)]
    result = sc.Explainer(network, background=table.loc[[40_001, 80_001, 120_001]])(table.loc[[5]])
    assert np.count_nonzero(wanted) > 3
    np.testing.assert_allclose(result.values.iloc[0], wanted, atol=1e-10)


def test_the_plots_and_the_report_speak_of_factors(tmp_path):
    network = frequencies()
    table, _ = policies(50, seed=2)
    explainer = sc.Explainer(network, background=table)
    result = explainer(table)
    largest = result.values.iloc[0].abs().idxmax()
    factor = f"\N{MULTIPLICATION SIGN}{math.exp(result.values.loc[0, largest]):.4f}"
    predicted = f"{network.predict(table[:1])[0]:.4f}"
    ax = sc.plots.waterfall(result)
    assert ax.texts[0].get_text() == factor
    assert ax.get_title("left") == f"Row 0 is predicted {predicted}"
    assert [float(tick.get_text()) for tick in ax.get_xticklabels()] == pytest.approx(np.exp(ax.get_xticks()))
    assert "factor" in sc.plots.importance(result).get_xlabel()
    sc.write_report(tmp_path / "report.html", explainer, result)
    page = (tmp_path / "report.html").read_text()
    assert all(words in page for words in ("factor on the mean", factor, f"predicted <b>{predicted}</b>", "Deviance"))


def test_files_and_pickles_keep_the_exponential(tmp_path):
    network = frequencies()
    table, _ = policies(20, seed=2)
    network.save(tmp_path / "model.json")
    for again in (sc.load_network(tmp_path / "model.json"), pickle.loads(pickle.dumps(network))):
        assert np.array_equal(again.predict(table), network.predict(table))
    text = (tmp_path / "model.json").read_text()
    (tmp_path / "model.json").write_text(text.replace('"classes":[]', '"classes":["a","b"]'))
    with pytest.raises(sc.InputError, match="only a regressor"):
        sc.load_network(tmp_path / "model.json")


def test_version_3_of_the_file_format_loads():
    """The sample learned 4 claims a year for a special age of -9, 2 for an age of 20 and 1 for an age of 60."""
    network = sc.load_network(Path(__file__).parents[2] / "samples" / "network_version_3_counts.json")
    assert network.predict({"age": [-9, 20, 60, -8]}) == pytest.approx([4, 2, 1, 2], abs=0.02)


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        ({"claims": -1}, {}, "row 7, column 'claims': the target -1 is negative"),
        ({"claims": 0}, {"loss": "gamma"}, 'the target is 0, and loss="gamma"'),
        ({"years": 0}, {}, "row 7, column 'years': the exposure '0.0' must be a number above 0"),
        ({"years": -2}, {}, "row 7, column 'years'.*above 0"),
        ({"years": np.nan}, {}, "row 7, column 'years'.*above 0"),
        ({"years": np.inf}, {}, "row 7, column 'years'.*out of range"),
        ({}, {"exposure": "time"}, "missing column of exposures"),
        ({}, {"exposure": "claims"}, "neither dropped nor"),
        ({}, {"exposure": [1, 2]}, "one number for each of 40 rows"),
        ({}, {"loss": None}, "exposure needs a loss"),
        ({}, {"loss": "huber"}, "loss must be one of"),
        ({}, {"power": 1.5}, "power goes only with"),
        ({}, {"loss": "tweedie", "power": 2}, "between 1 and 2"),
        ({}, {"task": "classification"}, "is for a regression"),
        ({}, {"wide": False}, "only a wide network takes loss"),
        ({}, {"wide": False, "loss": None}, "only a wide network takes exposure"),
    ],
)
def test_bad_input_is_refused(cells, options, message):
    table, _ = policies(40)
    for column, cell in cells.items():
        table.loc[7, column] = cell
    with pytest.raises(sc.InputError, match=message):
        sc.train(table, "claims", **{"wide": True, "loss": "poisson", "exposure": "years"} | options)
