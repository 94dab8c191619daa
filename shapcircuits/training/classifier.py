"""Training as a scikit-learn classifier."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import ClassifierMixin
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets

from shapcircuits.aliases import Rows
from shapcircuits.errors import InputError
from shapcircuits.features.classes import class_names
from shapcircuits.training.estimator import NetworkEstimator, RandomState, as_input_errors, read_y
from shapcircuits.training.settings import DEFAULT_MAX_GATES, ClassWeight, Settings
from shapcircuits.training.targets import Target
from shapcircuits.training.train import fit_network


def _is_wide(classifier: BinarizedClassifier) -> bool:
    """For `available_if`, which keeps this error as the cause of its own."""
    if not classifier.wide:
        raise AttributeError("a narrow network gives classes only; pass wide=True for scores and probabilities")
    return True


class BinarizedClassifier(ClassifierMixin, NetworkEstimator):
    """`train` for pipelines and cross-validation. It learns from all the rows it is given.

    It takes raw columns, as a DataFrame or an array. After `fit`, `network_` is the network, whose class number i is
    `classes_[i]`. `Explainer` and the queries take the fitted classifier itself.

    Args:
        wide: Boost as many units as help. Only then are there `predict_proba` and `decision_function`.
        hidden: Narrow only: the width of each hidden layer; `[]` gives a perceptron. The default is one layer.
        weights: Narrow only: "ternary" (-1, 0 or +1, and sparse) or "binary" (-1 or +1).
        max_gates: Narrow only: the network is made sparser until its circuit is this small. None skips the check.
        balanced: All classes weigh the same.
        class_weight: A weight for some classes, by label; the others weigh 1. "balanced" is as `balanced`.
        binning: How numbers are cut into levels: "learned", "quantile" or "mean". As for `train`.
        bins: The most levels for a number. As for `train`.
        categorical: Columns whose numbers are codes, by name or position.
        max_categories: How many of a column's commonest categories are kept. As for `train`.
        random_state: The seed. A `RandomState` is asked for one, and None asks NumPy's global state.

    Attributes:
        network_: The trained `Network`.
        classes_: The distinct labels that `fit` was given, sorted.

    Examples:
        >>> rows = [[age] for age in range(20, 70, 5)] * 5
        >>> classifier = sc.BinarizedClassifier(wide=True).fit(rows, [age >= 40 for (age,) in rows])
        >>> classifier.predict([[25], [60]]).tolist()
        [False, True]
    """

    # A classifier that was pickled before these options existed finds them here.
    wide = False
    class_weight: ClassWeight = None

    def __init__(
        self,
        *,
        wide: bool = False,
        hidden: Sequence[int] | None = None,
        weights: str = "ternary",
        max_gates: int | None = DEFAULT_MAX_GATES,
        balanced: bool = False,
        class_weight: ClassWeight = None,
        binning: str | None = None,
        bins: int | None = None,
        categorical: Iterable[Hashable] | None = None,
        max_categories: int | None = None,
        random_state: RandomState = 0,
    ) -> None:
        self.wide = wide
        self.hidden = hidden
        self.weights = weights
        self.max_gates = max_gates
        self.balanced = balanced
        self.class_weight = class_weight
        self.binning = binning
        self.bins = bins
        self.categorical = categorical
        self.max_categories = max_categories
        self.random_state = random_state

    def fit(self, X: Rows, y: ArrayLike, sample_weight: ArrayLike | None = None) -> BinarizedClassifier:
        """Train the network. No rows are held out.

        Args:
            X: The raw columns, as a table or a matrix. Those of a matrix are named x0, x1, and so on.
            y: Each row's label.
            sample_weight: How much each row counts. A row with a weight of 0 is left out.

        Returns:
            The classifier itself, with `network_` and `classes_`.

        Raises:
            InputError: An option, a cell or a weight is not valid, a label is missing, or there is only one class.
            MissingExtraError: The network is narrow, and TensorFlow is not installed.
            BudgetError: No narrow network was found that fits in `max_gates`, or `ulimit` leaves TensorFlow no room.

        Examples:
            >>> ages = [[20], [30], [50], [60]] * 10
            >>> classifier = sc.BinarizedClassifier(wide=True).fit(ages, ["young", "young", "old", "old"] * 10)
            >>> classifier.classes_.tolist()
            ['old', 'young']
        """
        columns = self._columns(X, reset=True)
        options = self.get_params() | {"categorical": self._categorical(columns)}
        del options["random_state"]
        settings = Settings(seed=self._seed(), held_out=0, keeps_columns=self.wide, **options)
        classes, labels = _read_labels(y, len(columns))
        names = class_names(len(classes), list(classes))
        target = Target(values=labels, classes=names)
        self.network_ = fit_network(columns, target, sample_weight, settings)
        self.classes_ = classes
        return self

    def predict(self, X: Rows) -> np.ndarray:
        """Each row's label, as `fit` was given it.

        Args:
            X: The raw columns, in the order that `fit` saw.

        Returns:
            One of `classes_` for each row.

        Raises:
            NotFittedError: `fit` has not been called.
            InputError: The columns are not those that `fit` saw, or a cell cannot be read.

        Examples:
            >>> ages = [[20], [30], [50], [60]] * 10
            >>> classifier = sc.BinarizedClassifier(wide=True).fit(ages, ["young", "young", "old", "old"] * 10)
            >>> classifier.predict([[20], [60]]).tolist()
            ['young', 'old']
        """
        columns = self._columns(X, reset=False)
        return self.classes_[self.network_.predict(columns)]

    @available_if(_is_wide)
    def predict_proba(self, X: Rows) -> np.ndarray:
        """Each row's probability of each of `classes_`, for a wide classifier only.

        They are calibrated by cross-validation within the training rows, unless at most 32 of those are distinct.

        Args:
            X: The raw columns, in the order that `fit` saw.

        Returns:
            Floats of shape (rows, classes). Each row adds up to 1.

        Raises:
            NotFittedError: `fit` has not been called.
            InputError: The columns are not those that `fit` saw, or a cell cannot be read.

        Examples:
            >>> ages = [[20], [30], [50], [60]] * 10
            >>> classifier = sc.BinarizedClassifier(wide=True).fit(ages, ["young", "young", "old", "old"] * 10)
            >>> classifier.predict_proba([[20], [60]]).round().tolist()  # Of "old", then of "young".
            [[0.0, 1.0], [1.0, 0.0]]
        """
        columns = self._columns(X, reset=False)
        return self.network_.probabilities(columns)

    @available_if(_is_wide)
    def decision_function(self, X: Rows) -> np.ndarray:
        """Each row's scores, for a wide classifier only.

        Args:
            X: The raw columns, in the order that `fit` saw.

        Returns:
            With two classes, each row's log odds of `classes_[1]`. With more, floats of shape (rows, classes).

        Raises:
            NotFittedError: `fit` has not been called.
            InputError: The columns are not those that `fit` saw, or a cell cannot be read.

        Examples:
            >>> ages = [[20], [30], [50], [60]] * 10
            >>> classifier = sc.BinarizedClassifier(wide=True).fit(ages, ["young", "young", "old", "old"] * 10)
            >>> (classifier.decision_function([[20], [60]]) > 0).tolist()  # The log odds of "young".
            [True, False]
        """
        columns = self._columns(X, reset=False)
        scores = self.network_.scores(columns)
        return scores[:, 0] if scores.shape[1] == 1 else scores


def _read_labels(y: ArrayLike, n_rows: int) -> tuple[np.ndarray, np.ndarray]:
    """The distinct labels, and each row's place among them."""
    targets = read_y(y, n_rows)
    with as_input_errors():
        check_classification_targets(targets)
    classes, labels = np.unique(targets, return_inverse=True)
    if len(classes) < 2:
        raise InputError("y has only one class; a classifier needs at least two")
    return classes, labels
