"""What the scikit-learn estimators share: reading their rows, targets and seeds by scikit-learn's rules."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager
from numbers import Integral
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d, validate_data

from shapcircuits.aliases import Rows
from shapcircuits.errors import InputError
from shapcircuits.features.lossless import as_array, dense_cells, inferred
from shapcircuits.features.matching import as_frame, as_keys, is_foreign_table
from shapcircuits.network.network import Network

RandomState: TypeAlias = int | np.random.RandomState | None

_DRAWN_SEEDS = 2**31 - 1


class NetworkEstimator(BaseEstimator):
    """An estimator on raw columns, whose `fit` leaves a `network_`."""

    network_: Network
    random_state: RandomState
    # An estimator that was pickled before these options existed finds them here.
    categorical: Iterable[Hashable] | None = None
    max_categories: int | None = None

    def _columns(self, X: Rows, *, reset: bool) -> pd.DataFrame:
        """The rows under the names that `fit` saw, or under x0, x1, ... if it saw none. `fit` passes `reset`."""
        if not reset:
            check_is_fitted(self, "network_")
        if is_foreign_table(X):
            X = as_frame(X, ())  # As an array, it would lose its names and its columns' types.
        with as_input_errors():
            if isinstance(X, list | tuple):
                X = as_array(X)
            if not isinstance(X, pd.DataFrame):
                X = check_array(X, accept_sparse=True, dtype=None, ensure_all_finite=False)
            validate_data(self, X, reset=reset, skip_check_array=True)
        if hasattr(X, "toarray"):
            X = X.toarray()
        frame = inferred(pd.DataFrame(X))
        numbered = [f"x{index}" for index in range(frame.shape[1])]
        names = getattr(self, "feature_names_in_", numbered)
        return frame.set_axis(names, axis=1)

    def _categorical(self, columns: pd.DataFrame) -> list[Hashable]:
        """The categorical columns by name. As in scikit-learn, an integer is a position."""
        if self.categorical is None:
            return []
        names = dict(enumerate(columns.columns))
        return [names.get(int(key), key) if isinstance(key, Integral) else key for key in as_keys(self.categorical)]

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
def as_input_errors() -> Iterator[None]:
    """Give scikit-learn's complaints about arguments as this package's own."""
    try:
        yield
    except (TypeError, ValueError) as error:
        raise InputError(str(error)) from error


def read_y(y: ArrayLike, n_rows: int) -> np.ndarray:
    """One target for each row, with none missing."""
    if isinstance(y, pd.Series):
        y = dense_cells(y).to_numpy()  # scikit-learn would make floats of nullable integers.
    with as_input_errors():
        targets = column_or_1d(y, warn=True)
    if pd.isna(targets).any():
        raise InputError("y has missing values (NaN); drop those rows first")
    if len(targets) != n_rows:
        raise InputError(f"there are {n_rows} rows but {len(targets)} targets")
    return targets
