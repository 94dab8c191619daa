"""Wide training as a scikit-learn regressor."""

from __future__ import annotations

from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin

from shapcircuits.aliases import Rows
from shapcircuits.errors import InputError
from shapcircuits.training.estimator import NetworkEstimator, RandomState, read_y
from shapcircuits.training.settings import Settings
from shapcircuits.training.targets import numeric_target
from shapcircuits.training.train import fit_network


class BinarizedRegressor(RegressorMixin, NetworkEstimator):
    """A wide network that predicts a number, for pipelines and cross-validation. It learns from all its rows.

    It takes raw columns, as a DataFrame or an array. After `fit`, `network_` is the network. `Explainer` takes the
    fitted regressor itself, and gives values in the target's units.

    Args:
        binning: How numbers are cut into levels: "learned", "quantile" or "mean". As for `train`.
        bins: The most levels for a number. As for `train`.
        categorical: Columns whose numbers are codes, by name or position.
        max_categories: How many of a column's commonest categories are kept. As for `train`.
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
        random_state: RandomState = 0,
    ) -> None:
        self.binning = binning
        self.bins = bins
        self.categorical = categorical
        self.max_categories = max_categories
        self.random_state = random_state

    def fit(self, X: Rows, y: ArrayLike, sample_weight: ArrayLike | None = None) -> BinarizedRegressor:
        """Train the network. No rows are held out.

        Args:
            X: The raw columns, as a table or a matrix. Those of a matrix are named x0, x1, and so on.
            y: Each row's number.
            sample_weight: How much each row counts. A row with a weight of 0 is left out.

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
        settings = Settings(
            seed=self._seed(),
            held_out=0,
            wide=True,
            binning=self.binning,
            bins=self.bins,
            categorical=self._categorical(columns),
            max_categories=self.max_categories,
            keeps_columns=True,
        )
        targets = read_y(y, len(columns))
        if targets.dtype == bool:
            targets = targets.astype(float)
        target = numeric_target(pd.Series(targets, columns.index, name="y"))
        if not target.is_present.all():
            raise InputError("y has missing values; drop those rows first")
        self.network_ = fit_network(columns, target, sample_weight, settings)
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
        columns = self._columns(X, reset=False)
        return self.network_.predict(columns)
