"""What limits wide training: validation rows, the number of tests, and the budget."""

import numpy as np
import pandas as pd
import pytest

import shapcircuits as sc
from tests.wide_samples import people

pytestmark = pytest.mark.filterwarnings("ignore::shapcircuits.errors.ShapCircuitsWarning")


def drifted(count, slope, seed):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.normal(size=(count, 2)), columns=["x", "note"])
    return table.assign(y=slope * table["x"] + rng.normal(0, 0.2, count))


@pytest.mark.parametrize("later_slope", [1, 0.5, -1])
def test_later_rows_decide_how_far_the_network_goes_but_teach_it_nothing(later_slope):
    later = drifted(500, later_slope, seed=1)[["y", "x"]]
    network = sc.train(drifted(1000, 1, seed=0), "y", wide=True, drop=["note"], validation=later, held_out=0)
    slope, _ = np.polyfit(later["x"], network.predict(later), 1)
    assert slope == pytest.approx(max(later_slope, 0), abs=0.06)
    assert network.training["rows"]["validation"] == 500


def test_validation_classes_go_by_name_even_if_one_is_absent():
    table, _ = people(600)
    table["y"] = np.select([table["age"] < 35, table["age"] < 60], ["young", "mid"], "old")
    later = table[400:].query("y != 'mid'")
    network = sc.train(table[:400], "y", wide=True, validation=later, held_out=0)
    X = table.drop(columns="y")
    classifier = sc.BinarizedClassifier(wide=True).fit(
        X[:400], table["y"][:400], validation=(X.loc[later.index], later["y"])
    )
    assert (classifier.predict(X) == table["y"]).mean() > 0.97
    assert np.array_equal(classifier.decision_function(X), network.scores(X))


@pytest.mark.parametrize("labels", [["a", "A"], ["NA", "EU"], [False, True], [1.0, 2.0]])
def test_an_estimator_matches_validation_labels_as_they_are(labels):
    X = np.arange(40)[:, None] % 2
    y = np.array(labels * 20)
    classifier = sc.BinarizedClassifier(wide=True).fit(X, y, validation=(X[:10], y[:10]))
    assert classifier.network_.training["rows"]["validation"] == 10
    assert classifier.predict_proba(X).max(axis=1).min() > 0.9


def test_one_row_can_train_if_others_validate():
    regressor = sc.BinarizedRegressor().fit([[3]], [5.0], validation=([[1], [2]], [4.0, 6.0]))
    assert regressor.predict([[3]]) == pytest.approx(5)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda later: later.drop(columns="age"), {}, "the validation table: missing column: 'age'"),
        (lambda later: later.drop(columns="side"), {}, "the validation table: missing column: 'side'"),
        (lambda later: later.assign(more=1), {}, "columns that the training table lacks: 'more'"),
        (lambda later: later.assign(side="up"), {}, "validation table: row 0, column 'side': 'up' is none of"),
        (lambda later: later.assign(age="old"), {}, "validation table: row 0, column 'age'"),
        (lambda later: later[:0], {}, "validation table: no row has"),
        (lambda later: 0.2, {}, "validation table: the table must be a DataFrame"),
        (lambda later: later, {"sample_weight": [1] * 50}, "as a column of both tables"),
        (lambda later: later, {"wide": False}, "only a wide network takes validation"),
        (lambda later: None, {"max_tests": 0}, "from 1 to 6"),
        (lambda later: None, {"max_tests": 7}, "from 1 to 6"),
        (lambda later: None, {"max_tests": 2, "wide": False}, "only a wide network takes max_tests"),
        (lambda later: None, {"budget": 60}, "budget must be a Budget"),
        (lambda later: None, {"budget": sc.Budget(), "wide": False}, "only a wide network takes budget"),
    ],
)
def test_bad_input_is_refused(change, options, message):
    with pytest.raises(sc.InputError, match=message):
        sc.train(people(50)[0], "side", **{"wide": True, "validation": change(people(20, seed=1)[0])} | options)


@pytest.mark.parametrize("max_tests", [1, 2])
def test_no_more_columns_interact_than_a_unit_may_test(max_tests):
    table, signal = people(500)
    network = sc.train(table.assign(y=signal), "y", wide=True, max_tests=max_tests, held_out=0)
    feature_of_bit, _ = network.encoder.bit_codes()
    assert max(len(set(feature_of_bit[unit != 0])) for unit in network.layers[0].dense().T) == max_tests
    effects = network.predict(table.assign(member="yes")) - network.predict(table.assign(member="no"))
    assert (np.ptp(effects) < 1e-9) == (max_tests == 1)


def test_a_spent_budget_gives_the_best_network_so_far():
    table, signal = people(1000)
    with pytest.warns(sc.ShapCircuitsWarning) as notes:
        network = sc.train(table.assign(y=signal), "y", wide=True, budget=sc.Budget(seconds=1e-6))
    assert any("the time budget of 1e-06 s ended the training early" in str(note.message) for note in notes)
    scores = sc.score_table(network)["R²"]
    assert scores.index.tolist() == ["network", "mean"]
    assert 0.2 < scores["network"] < 0.9


def test_an_ample_budget_changes_nothing_and_too_little_memory_is_refused():
    table, _ = people(200)
    plain, limited = (sc.train(table, "side", wide=True, held_out=0, budget=budget) for budget in (None, sc.Budget()))
    assert np.array_equal(plain.scores(table), limited.scores(table))
    with pytest.raises(sc.BudgetError, match="memory budget"):
        sc.train(table, "side", wide=True, budget=sc.Budget(gigabytes=1e-6))


@pytest.mark.parametrize("estimator", [sc.BinarizedClassifier(wide=True), sc.BinarizedRegressor()])
def test_an_estimator_from_before_these_options_has_their_defaults(estimator):
    parameters = estimator.get_params()
    for option in ("special_values", "monotone", "loss", "power", "max_tests", "budget"):
        vars(estimator).pop(option, None)
    assert estimator.get_params() == parameters
