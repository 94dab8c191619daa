"""Training as a scikit-learn estimator."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d, validate_data

from shapcircuits.errors import InputError
from shapcircuits.features.classes import class_names
from shapcircuits.features.fitting import DEFAULT_BINS
from shapcircuits.training.settings import DEFAULT_MAX_GATES, Settings
from shapcircuits.training.train import fit_network


class BinarizedClassifier(ClassifierMixin, BaseEstimator):
    """`train` for pipelines and cross-validation, with the same options. It learns from all the rows it is given.

    It takes raw columns, as a DataFrame or an array. After `fit`, `network_` is the network to explain or save; its
    class number i is `classes_[i]`. A binarized network gives classes only, so there is no `predict_proba`.
    """

    def __init__(
        self,
        *,
        hidden: Sequence[int] | None = None,
        weights: str = "ternary",
        max_gates: int | None = DEFAULT_MAX_GATES,
        balanced: bool = False,
        binning: str = "learned",
        bins: int = DEFAULT_BINS,
        random_state: int | None = 0,
    ) -> None:
        self.hidden = hidden
        self.weights = weights
        self.max_gates = max_gates
        self.balanced = balanced
        self.binning = binning
        self.bins = bins
        self.random_state = random_state

    def fit(self, X: Any, y: Any) -> BinarizedClassifier:
        options = self.get_params()
        settings = Settings(seed=_seed(options.pop("random_state")), held_out=0, **options)
        columns = self._columns(X, reset=True)
        classes, labels = _read_labels(y, len(columns))
        self.network_ = fit_network(columns, labels, class_names(len(classes), list(classes)), settings)
        self.classes_ = classes
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Each row's label, as `fit` was given it."""
        check_is_fitted(self, "network_")
        return self.classes_[self.network_.predict(self._columns(X, reset=False))]

    def _columns(self, X: Any, *, reset: bool) -> pd.DataFrame:
        """The rows under the names that `fit` saw, or under x0, x1, ... if it saw none."""
        try:
            if not isinstance(X, pd.DataFrame):
                X = check_array(X, accept_sparse=True, dtype=None, ensure_all_finite=False)
            validate_data(self, X, reset=reset, skip_check_array=True)
        except (TypeError, ValueError) as error:
            raise InputError(str(error)) from error
        frame = pd.DataFrame(X.toarray() if hasattr(X, "toarray") else X).infer_objects()
        names = getattr(self, "feature_names_in_", [f"x{index}" for index in range(frame.shape[1])])
        return frame.set_axis(names, axis=1)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.categorical = tags.input_tags.string = tags.input_tags.sparse = True
        return tags


def _seed(random_state: Any) -> Any:
    """As in scikit-learn, None draws from NumPy's global state."""
    if random_state is None or isinstance(random_state, np.random.RandomState):
        return int((random_state or np.random).randint(2**31 - 1))
    return random_state


def _read_labels(y: Any, n_rows: int) -> tuple[np.ndarray, np.ndarray]:
    """The distinct labels, and each row's place among them."""
    try:
        targets = column_or_1d(y, warn=True)
        if pd.isna(targets).any():
            raise ValueError("y has missing values (NaN); drop those rows first")
        check_classification_targets(targets)
    except (TypeError, ValueError) as error:
        raise InputError(str(error)) from error
    classes, labels = np.unique(targets, return_inverse=True)
    if len(targets) != n_rows:
        raise InputError(f"there are {n_rows} rows but {len(targets)} targets")
    if len(classes) < 2:
        raise InputError("y has only one class; a classifier needs at least two")
    return classes, labels
