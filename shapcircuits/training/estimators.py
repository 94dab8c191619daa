"""Training as a scikit-learn classifier or regressor, which read rows, targets and seeds by scikit-learn's rules."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from numbers import Integral
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d, validate_data

from shapcircuits._compat import OlderClassifier, OlderEstimator
from shapcircuits.aliases import Rows
from shapcircuits.errors import InputError, located
from shapcircuits.features.frames import as_array, as_frame, dense_cells, inferred, is_foreign_table, is_sparse
from shapcircuits.features.matching import as_keys, class_names
from shapcircuits.network.network import Network
from shapcircuits.runtime.budget import Budget
from shapcircuits.training.settings import (
    DEFAULT_MAX_GATES,
    ClassWeight,
    GivenSpecialValues,
    Monotone,
    Settings,
    refuse_wide_options,
)
from shapcircuits.training.split import VALIDATION
from shapcircuits.training.targets import LabelledTable, Target, known_classes, labelled, numeric_target
from shapcircuits.training.train import fit_network

RandomState: TypeAlias = int | np.random.RandomState | None

_DRAWN_SEEDS = 2**31 - 1


class NetworkEstimator(BaseEstimator, OlderEstimator):
    """An estimator on raw columns, whose `fit` leaves a `network_`."""

    network_: Network
    random_state: RandomState

    def _columns(self, X: Rows, *, reset: bool) -> pd.DataFrame:
        """The rows under the names that `fit` saw, or under x0, x1, ... if it saw none. `fit` passes `reset`."""
        if is_foreign_table(X):
            X = as_frame(X, ())  # As an array, it would lose its names and its columns' types.
        with _as_input_errors():
            if isinstance(X, list | tuple):
                X = as_array(X)
            if not isinstance(X, pd.DataFrame):
                X = check_array(X, accept_sparse=True, dtype=None, ensure_all_finite=False)
            validate_data(self, X, reset=reset, skip_check_array=True)
        if is_sparse(X):
            X = X.toarray()
        frame = inferred(pd.DataFrame(X))
        numbered = [f"x{index}" for index in range(frame.shape[1])]
        names = getattr(self, "feature_names_in_", numbered)
        return frame.set_axis(names, axis=1)

    def _new_columns(self, X: Rows) -> pd.DataFrame:
        """`_columns`, for an estimator that must be fitted."""
        check_is_fitted(self, "network_")
        return self._columns(X, reset=False)

    def _validation(self, given: object, read: Callable[[pd.Series], Target], loss: str | None) -> LabelledTable | None:
        """The validation rows of `fit`, whose targets are `read` from a column."""
        if given is None:
            return None
        with located(VALIDATION):
            if not isinstance(given, tuple | list) or len(given) not in (2, 3):
                raise InputError("validation must be a pair (X, y), or (X, y, exposure)")
            X, y, *exposure = given
            columns = self._columns(X, reset=False)
            target = read(_target_cells(y, columns.index))
            return labelled(columns, target, None, exposure[0] if exposure else None, loss)

    def _settings(self, columns: pd.DataFrame, *, wide: bool) -> Settings:
        """The parameters as options of training. As in scikit-learn, an integer for a column is its position."""
        options = self.get_params() | {"wide": wide}
        del options["random_state"]
        names = dict(enumerate(columns.columns))

        def named(key: Hashable) -> Hashable:
            return names.get(int(key), key) if isinstance(key, Integral) else key

        if options["categorical"] is not None:
            options["categorical"] = list(map(named, as_keys(options["categorical"])))
        for option in ("monotone", "special_values"):
            if isinstance(options[option], Mapping):
                options[option] = {named(key): value for key, value in options[option].items()}
        return Settings(seed=self._seed(), held_out=0, keeps_columns=wide, **options)

    def _seed(self) -> int:
        """As in scikit-learn, None draws from NumPy's global state."""
        if self.random_state is None:
            return int(np.random.randint(_DRAWN_SEEDS))
        if isinstance(self.random_state, np.random.RandomState):
            return int(self.random_state.randint(_DRAWN_SEEDS))
        return self.random_state

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.categorical = True
        tags.input_tags.string = True
        tags.input_tags.sparse = True
        return tags


@contextmanager
def _as_input_errors() -> Iterator[None]:
    """Give scikit-learn's complaints about arguments as this package's own."""
    try:
        yield
    except (TypeError, ValueError) as error:
        raise InputError(str(error)) from error


def _read_y(y: ArrayLike, n_rows: int) -> np.ndarray:
    """One target for each row, with none missing."""
    if isinstance(y, pd.Series):
        y = dense_cells(y).to_numpy()  # scikit-learn would make floats of nullable integers.
    with _as_input_errors():
        targets = column_or_1d(y, warn=True)
    if pd.isna(targets).any():
        raise InputError("y has missing values (NaN); drop those rows first")
    if len(targets) != n_rows:
        raise InputError(f"there are {n_rows} rows but {len(targets)} targets")
    return targets


def _target_cells(y: ArrayLike, index: pd.Index) -> pd.Series:
    return pd.Series(_read_y(y, len(index)), index, name="y")


def _is_wide(classifier: BinarizedClassifier) -> bool:
    """For `available_if`, which keeps this error as the cause of its own."""
    if not classifier.wide:
        raise AttributeError("a narrow network gives classes only; pass wide=True for scores and probabilities")
    return True


class BinarizedClassifier(ClassifierMixin, NetworkEstimator, OlderClassifier):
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
        special_values: Numbers that are codes and no amounts, for all numeric columns or by column. As for `train`.
        monotone: Wide only: +1 or -1 for each column, by name or position, with which the score of `classes_[1]` may
            only rise or only fall.
        max_tests: Wide only: how many columns a unit may test, from 1 to 6. 1 gives an additive model.
        budget: Wide only: when its time is up, `fit` keeps the best network so far.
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
        special_values: GivenSpecialValues = None,
        monotone: Monotone = None,
        max_tests: int | None = None,
        budget: Budget | None = None,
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
        self.special_values = special_values
        self.monotone = monotone
        self.max_tests = max_tests
        self.budget = budget
        self.random_state = random_state

    def fit(
        self,
        X: Rows,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        validation: tuple[Rows, ArrayLike] | None = None,
    ) -> BinarizedClassifier:
        """Train the network. No rows are held out.

        Args:
            X: The raw columns, as a table or a matrix. Those of a matrix are named x0, x1, and so on.
            y: Each row's label.
            sample_weight: How much each row counts. A row with a weight of 0 is left out.
            validation: Wide only: other rows and their labels, as a pair. They decide when boosting stops.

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
        settings = self._settings(columns, wide=self.wide)
        targets = _read_y(y, len(columns))
        with _as_input_errors():
            check_classification_targets(targets)
        classes, labels = np.unique(targets, return_inverse=True)
        if len(classes) < 2:
            raise InputError("y has only one class; a classifier needs at least two")
        names = class_names(len(classes), list(classes))
        target = Target(values=labels, classes=names)
        if not self.wide:
            refuse_wide_options(validation=validation)
        judges = self._validation(validation, partial(known_classes, classes=names), None)
        self.network_ = fit_network(labelled(columns, target, sample_weight, None, None), settings, judges)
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
        columns = self._new_columns(X)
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
        columns = self._new_columns(X)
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
        columns = self._new_columns(X)
        scores = self.network_.scores(columns)
        return scores[:, 0] if scores.shape[1] == 1 else scores


class BinarizedRegressor(RegressorMixin, NetworkEstimator):
    """A wide network that predicts a number, for pipelines and cross-validation. It learns from all its rows.

    It takes raw columns, as a DataFrame or an array. After `fit`, `network_` is the network. `Explainer` takes the
    fitted regressor itself, and gives values in the target's units.

    Args:
        binning: How numbers are cut into levels: "learned", "quantile" or "mean". As for `train`.
        bins: The most levels for a number. As for `train`.
        categorical: Columns whose numbers are codes, by name or position.
        max_categories: How many of a column's commonest categories are kept. As for `train`.
        special_values: Numbers that are codes and no amounts, for all numeric columns or by column. As for `train`.
        monotone: +1 or -1 for each column, by name or position, with which the prediction may only rise or only fall.
        loss: "poisson", "gamma" or "tweedie", as for `train`. Values then explain the logarithm of the prediction.
        power: For "tweedie": between 1 and 2, and by default 1.5.
        max_tests: How many columns a unit may test, from 1 to 6. 1 gives an additive model.
        budget: When its time is up, `fit` keeps the best network so far.
        random_state: The seed. A `RandomState` is asked for one, and None asks NumPy's global state.

    Attributes:
        network_: The trained `Network`.

    Examples:
        >>> rows = [[rooms] for rooms in (1, 2, 3)] * 20
        >>> regressor = sc.BinarizedRegressor().fit(rows, [100 * rooms for (rooms,) in rows])
        >>> regressor.predict([[1], [3]]).round(-1).tolist()
        [100.0, 300.0]
    """

    def __init__(
        self,
        *,
        binning: str | None = None,
        bins: int | None = None,
        categorical: Iterable[Hashable] | None = None,
        max_categories: int | None = None,
        special_values: GivenSpecialValues = None,
        monotone: Monotone = None,
        loss: str | None = None,
        power: float | None = None,
        max_tests: int | None = None,
        budget: Budget | None = None,
        random_state: RandomState = 0,
    ) -> None:
        self.binning = binning
        self.bins = bins
        self.categorical = categorical
        self.max_categories = max_categories
        self.special_values = special_values
        self.monotone = monotone
        self.loss = loss
        self.power = power
        self.max_tests = max_tests
        self.budget = budget
        self.random_state = random_state

    def fit(
        self,
        X: Rows,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        exposure: ArrayLike | None = None,
        validation: tuple[Rows, ArrayLike] | tuple[Rows, ArrayLike, ArrayLike] | None = None,
    ) -> BinarizedRegressor:
        """Train the network. No rows are held out.

        Args:
            X: The raw columns, as a table or a matrix. Those of a matrix are named x0, x1, and so on.
            y: Each row's number.
            sample_weight: How much each row counts. A row with a weight of 0 is left out.
            exposure: With a `loss`: how long each row was at risk. Predictions are then for an exposure of 1.
            validation: Other rows and their numbers, and with `exposure` their exposures too. They decide when
                boosting stops.

        Returns:
            The regressor itself, with `network_`.

        Raises:
            InputError: An option, a cell or a weight is not valid, or a target is missing or is no finite number.

        Examples:
            >>> rooms = pd.DataFrame({"rooms": [1, 2, 3] * 20})
            >>> regressor = sc.BinarizedRegressor().fit(rooms, 100 * rooms["rooms"])
            >>> regressor.network_.feature_names
            ['rooms']
        """
        columns = self._columns(X, reset=True)
        settings = self._settings(columns, wide=True)

        def read(cells: pd.Series) -> Target:
            target = numeric_target(cells.astype(float) if cells.dtype == bool else cells, self.loss)
            if not target.is_present.all():
                raise InputError("y has missing values; drop those rows first")
            return target

        rows = labelled(columns, read(_target_cells(y, columns.index)), sample_weight, exposure, self.loss)
        judges = self._validation(validation, read, self.loss)
        if validation is not None and (exposure is None) != (len(validation) == 2):
            raise InputError("give exposures for both the training rows and the validation rows, or for neither")
        self.network_ = fit_network(rows, settings, judges)
        return self

    def predict(self, X: Rows) -> np.ndarray:
        """Each row's number.

        Args:
            X: The raw columns, in the order that `fit` saw.

        Returns:
            A float for each row, in the target's units.

        Raises:
            NotFittedError: `fit` has not been called.
            InputError: The columns are not those that `fit` saw, or a cell cannot be read.

        Examples:
            >>> rooms = pd.DataFrame({"rooms": [1, 2, 3] * 20})
            >>> regressor = sc.BinarizedRegressor().fit(rooms, 100 * rooms["rooms"])
            >>> regressor.predict(rooms[:3]).round(-1).tolist()
            [100.0, 200.0, 300.0]
        """
        columns = self._new_columns(X)
        return self.network_.predict(columns)
