import pickle

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.datasets import load_diabetes, load_iris
from sklearn.model_selection import cross_val_score
from sklearn.utils.estimator_checks import check_estimator

import shapcircuits as sc

pytestmark = pytest.mark.filterwarnings("ignore::shapcircuits.errors.ShapCircuitsWarning")


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize("estimator", [sc.BinarizedClassifier(wide=True), sc.BinarizedRegressor()], ids=repr)
def test_scikit_learns_own_checks(estimator, monkeypatch):
    # The checks fit some two hundred times, and none of them needs the last points of accuracy.
    monkeypatch.setattr("shapcircuits.training.wide.bagging._MOST_ROUNDS", 48)
    results = check_estimator(estimator, on_fail=None)
    assert [(one["check_name"], one["exception"]) for one in results if one["status"] == "failed"] == []
    assert sum(one["status"] == "passed" for one in results) > 50


def test_they_cross_validate():
    assert cross_val_score(sc.BinarizedClassifier(wide=True), *load_iris(return_X_y=True), cv=2).mean() > 0.92
    assert cross_val_score(sc.BinarizedRegressor(), *load_diabetes(return_X_y=True), cv=2).mean() > 0.35


def test_every_column_of_an_array_keeps_its_place(tmp_path):
    X = np.c_[np.zeros(100), np.arange(100)]
    classifier = sc.BinarizedClassifier(wide=True).fit(X, X[:, 1] >= 40)
    classifier.network_.save(tmp_path / "model.json")
    assert sc.load_network(tmp_path / "model.json").predict([[7, 10], [np.nan, 90]]).tolist() == [0, 1]


def test_a_narrow_classifier_has_no_probabilities():
    assert not hasattr(sc.BinarizedClassifier(), "predict_proba")
    assert not hasattr(sc.BinarizedClassifier(), "decision_function")


def test_a_classifier_from_before_the_option_is_narrow():
    old = sc.BinarizedClassifier(bins=8, binning="learned")
    del old.wide, old.class_weight
    assert clone(old).get_params() == sc.BinarizedClassifier(bins=8, binning="learned").get_params()


@pytest.mark.parametrize("estimator", [sc.BinarizedClassifier(wide=True), sc.BinarizedRegressor()])
def test_a_pickle_holds_the_parameters_and_the_network_and_does_not_grow_with_use(estimator):
    rows = [[0], [1], [2]] * 10
    estimator.fit(rows, [0, 1, 1] * 10)
    before = pickle.dumps(estimator)
    sc.Explainer(estimator)(rows)
    estimator.predict(rows)
    assert len(pickle.dumps(estimator)) == len(before)
    assert {*vars(pickle.loads(before))} <= {*estimator.get_params(), "network_", "classes_", "n_features_in_"}
