"""What scikit-learn's usual models predict from the same raw columns, to set a wide network's scores beside."""

import warnings
from functools import partial

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.compose import make_column_transformer
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression, Ridge, TweedieRegressor
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from threadpoolctl import threadpool_limits

from shapcircuits.errors import ShapCircuitsWarning, note, quoted
from shapcircuits.features.columns import Category
from shapcircuits.network.network import Network
from shapcircuits.runtime.budget import Meter
from shapcircuits.runtime.progress import progress
from shapcircuits.training.scores import Scores, number_scores, probability_scores
from shapcircuits.training.settings import Settings
from shapcircuits.training.split import Split
from shapcircuits.training.targets import Target

_SEEDS = 2**32  # scikit-learn takes no seed from here on.
_LINEAR_PENALTY = 1e-4


def held_out_scores(
    network: Network, split: Split, weights: np.ndarray, settings: Settings, meter: Meter
) -> dict[str, Scores]:
    """The scores of the network and of the baselines, which learn from the same rows with the same `weights`."""
    held = split.held
    predict = network.predict if network.is_regressor else network.probabilities
    with warnings.catch_warnings(action="ignore", category=ShapCircuitsWarning):
        predictions = {"network": predict(split.columns[held])}

    seen = split.raw(~held)
    unseen = split.raw(held)
    target = split.target.part(~held)
    models = _models(split, settings)
    with progress("Training the models to compare with", len(models)) as update:
        for done, (name, model) in enumerate(models.items(), 1):
            if meter.seconds_left < 0 and not isinstance(model, DummyClassifier | DummyRegressor):
                continue
            # A fit that is not quite done still serves. Small products are slower on threads that wait for a core.
            with warnings.catch_warnings(action="ignore"), threadpool_limits(1):
                _fit(model, seen, target, weights)
                predictions[name] = _predicted(model, unseen, target)
            update(done)
    skipped = [name for name in models if name not in predictions]
    if skipped:
        note(f"the time budget ran out before the network could be compared with {quoted(skipped)}")

    measure = partial(number_scores, power=settings.chosen_power) if network.is_regressor else probability_scores
    truths = split.target.values[held]
    return {name: measure(predicted, truths, split.sample_weights[held]) for name, predicted in predictions.items()}


def _models(split: Split, settings: Settings) -> dict[str, BaseEstimator]:
    """The baselines, by name. A category's cells are its levels, and a missing number is NaN."""
    target = split.target.part(~split.held)
    is_category = np.array([isinstance(feature, Category) for feature in split.encoder])
    numbers = make_pipeline(SimpleImputer(strategy="median", add_indicator=True), StandardScaler())
    inputs = make_column_transformer((OneHotEncoder(handle_unknown="ignore"), is_category), (numbers, ~is_category))
    boosting = {
        "categorical_features": is_category,
        "monotonic_cst": split.directions if split.directions.any() else None,
        "random_state": int(settings.seed) % _SEEDS,
    }
    if settings.loss is not None:
        linear = TweedieRegressor(power=settings.chosen_power, link="log", alpha=_LINEAR_PENALTY)
        nearest_loss = "gamma" if settings.loss == "gamma" else "poisson"  # It has no Tweedie loss.
        return {
            "generalized linear model": make_pipeline(inputs, linear),
            "gradient boosting": HistGradientBoostingRegressor(loss=nearest_loss, **boosting),
            "mean": DummyRegressor(),
        }
    if not target.classes:
        return {
            "linear regression": make_pipeline(inputs, Ridge()),
            "gradient boosting": HistGradientBoostingRegressor(**boosting),
            "mean": DummyRegressor(),
        }
    # It stops early on a split of every class, which a class of one row does not allow.
    has_lone_row = (np.bincount(target.values) == 1).any()
    early_stopping = False if has_lone_row else "auto"
    return {
        "logistic regression": make_pipeline(inputs, LogisticRegression(max_iter=300)),
        "gradient boosting": HistGradientBoostingClassifier(early_stopping=early_stopping, **boosting),
        "majority class": DummyClassifier(),
    }


def _fit(model: BaseEstimator, rows: np.ndarray, target: Target, weights: np.ndarray) -> None:
    if not np.ptp(weights):  # Even weights are left out, since gradient boosting takes far longer to bin weighted rows.
        model.fit(rows, target.values)
        return
    keyword = "sample_weight"
    if isinstance(model, Pipeline):
        last_step, _ = model.steps[-1]
        keyword = f"{last_step}__sample_weight"
    model.fit(rows, target.values, **{keyword: weights / weights.mean()})


def _predicted(model: BaseEstimator, rows: np.ndarray, target: Target) -> np.ndarray:
    """Numbers, or probabilities with a column for every class, also for one whose rows all have a weight of 0."""
    if not target.classes:
        return model.predict(rows)
    probabilities = np.zeros((len(rows), len(target.classes)))
    probabilities[:, model.classes_] = model.predict_proba(rows)
    return probabilities
