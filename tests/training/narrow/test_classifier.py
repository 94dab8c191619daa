import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.datasets import load_iris
from sklearn.exceptions import NotFittedError
from sklearn.impute import SimpleImputer
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

from shapcircuits.errors import InputError
from shapcircuits.training.estimators import BinarizedClassifier

pytestmark = pytest.mark.filterwarnings("ignore::shapcircuits.errors.ShapCircuitsWarning")


def test_it_cross_validates_in_a_pipeline_on_arrays_with_a_useless_column():
    pytest.importorskip("tensorflow")
    X, y = load_iris(return_X_y=True)
    pipeline = make_pipeline(SimpleImputer(), BinarizedClassifier())
    assert cross_val_score(pipeline, np.c_[np.ones(150), X], 10 * y - 5, cv=2, error_score="raise").mean() > 0.88


def test_it_takes_raw_columns_gives_the_original_labels_and_pickles():
    pytest.importorskip("tensorflow")
    X = pd.DataFrame({"colour": ["red", "green", "blue", None] * 10, "size": np.arange(40) % 5 + 0.5})
    y = np.where(X["colour"] == "red", "A", "a")
    classifier = clone(BinarizedClassifier(hidden=[], random_state=3)).fit(X, y)
    fitted = pickle.loads(pickle.dumps(classifier))
    assert fitted.predict(X).tolist() == y.tolist()
    assert (fitted.network_.widths[1:], fitted.network_.feature_names) == ((1,), ["colour", "size"])
    with pytest.raises(InputError, match="size"):
        fitted.predict(X[["colour"]])


@pytest.mark.parametrize(
    ("y", "message"),
    [([0, 1], "3 rows but 2"), ([1, 1, 1], "one class"), ([0.5, 1, 2], "continuous"), (["a", None, "b"], "missing")],
)
def test_bad_labels_are_refused(y, message):
    with pytest.raises(InputError, match=message):
        BinarizedClassifier().fit(np.eye(3), y)


def test_it_must_be_fitted_first():
    with pytest.raises(NotFittedError):
        BinarizedClassifier().predict(np.eye(3))
