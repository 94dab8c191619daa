"""Wide networks beside their peers, at their defaults: accuracy, time, and how explanations move with the seed."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.datasets import load_digits
from sklearn.metrics import accuracy_score, r2_score
from sklearn.model_selection import train_test_split

import shapcircuits as sc
from experiments import data
from experiments.run import timed
from shapcircuits.errors import import_extra
from shapcircuits.runtime.threads import thread_count

Line = dict[str, object]
_TEST_SHARE = 0.2
_EXPLAINED_ROWS = 500
_EBM_BAGS = 2  # Its default is 14, which takes seven times as long.
_QUIET = {"verbose": -1, "n_jobs": 1}  # Neither changes the model. On a busy machine, more threads only wait.


class Table(NamedTuple):
    load: Callable[[], pd.DataFrame]
    target: str
    is_regression: bool = False


def _published(name: str, identifiers: tuple[str, ...] = (), **options: str) -> pd.DataFrame:
    return pd.read_csv(data.find(f"tables/{name}.csv"), **options).drop(columns=list(identifiers))


TABLES = {
    "Adult": Table(sc.datasets.load_adult, "income"),
    "German credit": Table(sc.datasets.load_german, "credit"),
    "housing": Table(partial(data.housing, binarized=False), "median_house_value", is_regression=True),
    "digits": Table(lambda: load_digits(as_frame=True).frame, "target"),
    "telco": Table(partial(_published, "telco", ("customerID",), na_values=" "), "Churn"),
    "bank": Table(partial(_published, "bank", sep=";"), "y"),
    "wine": Table(partial(_published, "wine", sep=";", decimal=","), "quality"),
    "Ames": Table(partial(_published, "ames", ("Order", "PID")), "SalePrice", is_regression=True),
    "heloc": Table(partial(_published, "heloc"), "RiskPerformance"),
    "card default": Table(partial(_published, "card_default", ("ID",)), "default_payment_next_month"),
    "letter": Table(partial(_published, "letter"), "Letter"),
}


def with_categories(columns: pd.DataFrame) -> pd.DataFrame:
    """The raw columns as LightGBM takes them: text as pandas categories, under names that it accepts."""
    texts = columns.select_dtypes(exclude="number").columns
    return columns.astype(dict.fromkeys(texts, "category")).set_axis(range(columns.shape[1]), axis=1).add_prefix("x")


class Prepared(NamedTuple):
    """An unfitted model, and a table's columns as that model takes them."""

    model: Any
    columns: pd.DataFrame


def _wide(columns: pd.DataFrame, is_regression: bool) -> Prepared:
    return Prepared(sc.BinarizedRegressor() if is_regression else sc.BinarizedClassifier(wide=True), columns)


def _catboost(columns: pd.DataFrame, is_regression: bool) -> Prepared:
    """It takes text as categories, but no missing cell among them."""
    catboost = import_extra("catboost", "peers")
    kind = catboost.CatBoostRegressor if is_regression else catboost.CatBoostClassifier
    texts = list(columns.select_dtypes(exclude="number").columns)
    filled = columns.astype(dict.fromkeys(texts, object)).fillna(dict.fromkeys(texts, "(missing)"))
    return Prepared(kind(cat_features=texts, verbose=0, allow_writing_files=False, thread_count=thread_count()), filled)


def _lightgbm(columns: pd.DataFrame, is_regression: bool) -> Prepared:
    lightgbm = import_extra("lightgbm", "peers")
    kind = lightgbm.LGBMRegressor if is_regression else lightgbm.LGBMClassifier
    return Prepared(kind(**_QUIET), with_categories(columns))


def _ebm(columns: pd.DataFrame, is_regression: bool) -> Prepared:
    glassbox = import_extra("interpret.glassbox", "peers")
    kind = glassbox.ExplainableBoostingRegressor if is_regression else glassbox.ExplainableBoostingClassifier
    return Prepared(kind(n_jobs=thread_count(), outer_bags=_EBM_BAGS), columns)


MODELS = {"wide": _wide, "CatBoost": _catboost, "LightGBM": _lightgbm, "EBM": _ebm}


def accuracy(name: str, model_name: str, split: int) -> Line:
    """A model's accuracy or R² on the fifth of a table's rows that it did not see, and its time to train."""
    table = TABLES[name]
    columns = table.load()
    y = columns.pop(table.target)
    strata = None if table.is_regression else y
    train, test = train_test_split(columns.index, test_size=_TEST_SHARE, random_state=split, stratify=strata)
    model, columns = MODELS[model_name](columns, table.is_regression)
    seconds = timed(model.fit, columns.loc[train], y[train]).seconds
    measure = r2_score if table.is_regression else accuracy_score
    score = measure(y[test], np.ravel(model.predict(columns.loc[test])))
    size = {"units": model.network_.widths[1]} if model_name == "wide" else {}
    return {"table": name, "split": split, "model": model_name, "score": score, "seconds": seconds} | size


def stabilities(name: str, n_seeds: int) -> Iterator[Line]:
    """For each model and pair of seeds, how the values of the same unseen rows differ.

    As in `train`, a seed also picks the four fifths of the rows to learn from. Without that, LightGBM's defaults would
    leave nothing to chance.
    """
    table = TABLES[name]
    columns = table.load()
    y = columns.pop(table.target)
    pool, unseen = train_test_split(columns.index, test_size=_TEST_SHARE, random_state=0, stratify=y)
    samples = [train_test_split(pool, test_size=_TEST_SHARE, random_state=seed)[0] for seed in range(n_seeds)]
    for model in ("wide", "narrow", "LightGBM"):
        values = [
            _values(model, columns, y, train, unseen[:_EXPLAINED_ROWS], seed) for seed, train in enumerate(samples)
        ]
        for first, second in combinations(range(n_seeds), 2):
            yield {"table": name, "model": model, "seeds": f"{first} and {second}"} | movement(
                values[first], values[second]
            )


def _values(model: str, columns: pd.DataFrame, y: pd.Series, train: pd.Index, rows: pd.Index, seed: int) -> np.ndarray:
    """Each model's usual SHAP values: of the score for wide and LightGBM, and of the class for narrow."""
    if model == "LightGBM":
        coded = with_categories(columns)
        trees = import_extra("lightgbm", "peers").LGBMClassifier(**_QUIET, random_state=seed)
        return trees.fit(coded.loc[train], y[train]).predict(coded.loc[rows], pred_contrib=True)[:, :-1]
    is_wide = model == "wide"
    network = sc.BinarizedClassifier(wide=is_wide, random_state=seed).fit(columns.loc[train], y[train]).network_
    explainer = sc.Explainer(network, background=columns.loc[train] if is_wide else None)
    return explainer(columns.loc[rows]).values.reindex(columns=columns.columns, fill_value=0).to_numpy()


def movement(first: np.ndarray, second: np.ndarray) -> dict[str, float]:
    """The share of rows with the same top column, and the mean difference as a share of the mean absolute value."""
    return {
        "same top column": (np.abs(first).argmax(axis=1) == np.abs(second).argmax(axis=1)).mean(),
        "movement": np.abs(first - second).mean() / np.abs([first, second]).mean(),
    }
