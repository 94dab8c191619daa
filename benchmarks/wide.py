"""A wide network on Adult: training, SHAP beside the tree explainers, and the solver's queries."""

import statistics
import warnings
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from sklearn.metrics import roc_auc_score

import shapcircuits as sc
from benchmarks.measure import Figure, Timing, against, timed, within
from experiments.boosting import with_categories

_PEER_ROWS = 2000  # A peer's time is in proportion to the rows, so a part of them gives it.
_ASKED_ROWS = 15


def wide_networks() -> Iterator[Figure]:
    adult = sc.datasets.load_adult()
    test = sc.datasets.load_adult("test")
    is_rich = test.pop("income") == ">50K"
    ours = timed(lambda: sc.train(adult, "income", wide=True))
    yield within("train wide on Adult, with its baselines", ours, 10, repr(ours.result))
    ours = timed(lambda: sc.train(adult, "income", wide=True, held_out=0))
    network = ours.result
    accuracy = (network.predict(test) == is_rich).mean()
    quality = f"{network!r}; test accuracy {accuracy:.2%}, AUC {roc_auc_score(is_rich, network.scores(test)):.4f}"
    yield within("train wide on all of Adult's training part", ours, 10, quality)
    yield from _shap(network, adult, test)
    yield from _queries(network, test[:_ASKED_ROWS])


def _shap(network: sc.Network, adult: pd.DataFrame, test: pd.DataFrame) -> Iterator[Figure]:
    """Every explainer is set up beforehand. Ours reads the raw columns, and the peers get them already coded."""
    from lightgbm import LGBMClassifier
    from woodelf import WoodelfExplainer
    from xgboost import DMatrix, XGBClassifier

    background = adult.drop(columns="income")
    explainer = sc.Explainer(network, background=background)
    ours = timed(lambda: explainer(test))
    totals = ours.result.values.sum(axis=1) + ours.result.base_values
    np.testing.assert_allclose(totals, network.scores(test)[:, 0], atol=1e-9)
    work = f"score SHAP of {len(test):,} rows against {len(adult):,}"

    coded = with_categories(pd.concat([background, test], ignore_index=True))
    trees = LGBMClassifier(verbose=-1).fit(coded[: len(adult)], adult["income"])
    peer = timed(lambda: trees.predict(coded[-_PEER_ROWS:], pred_contrib=True))
    seconds = peer.warm * len(test) / _PEER_ROWS
    yield against(work, ours, "LightGBM's pred_contrib", seconds, 100, _paces(ours.warm, seconds, len(test)))

    booster = XGBClassifier(enable_categorical=True).fit(coded[: len(adult)], adult["income"] == ">50K").get_booster()
    matrix = DMatrix(coded[-_PEER_ROWS:], enable_categorical=True)
    seconds = timed(lambda: booster.predict(matrix, pred_contribs=True)).warm * len(test) / _PEER_ROWS
    yield against(work, ours, "XGBoost's pred_contribs", seconds, 100, _paces(ours.warm, seconds, len(test)))

    # Woodelf reads only splits on numbers, so its trees take each category by its code.
    numbers = coded.apply(lambda cells: cells.cat.codes if cells.dtype == "category" else cells).astype(float)
    trees = LGBMClassifier(verbose=-1).fit(numbers[: len(adult)], adult["income"])
    with warnings.catch_warnings(action="ignore"):
        woodelf = WoodelfExplainer(trees, numbers[: len(adult)])
        peer = timed(lambda: woodelf.shap_values(numbers[len(adult) :], verbose=False))
    yield against(work, ours, "Woodelf", peer.warm, 10, _paces(ours.warm, peer.warm, len(test)))
    # Woodelf goes through its background in each call, so this is the like-for-like figure.
    ours = timed(lambda: sc.Explainer(network, background=background)(test))
    yield against(f"{work}, with set-up", ours, "Woodelf", peer.warm, None, _paces(ours.warm, peer.warm, len(test)))


def _queries(network: sc.Network, rows: pd.DataFrame) -> Iterator[Figure]:
    """Each row is a call of its own, so its time includes starting the child process."""
    queries: dict[str, Callable[[pd.DataFrame], pd.DataFrame]] = {
        "counterfactual": lambda row: sc.counterfactuals(network, row),
        "minimal reason": lambda row: sc.reasons(network, row, kind="minimal"),
    }
    for name, query in queries.items():
        timings = [timed(lambda query=query, row=row: query(rows.loc[[row]]), once=True) for row in rows.index]
        if any("proved" in timing.result.attrs for timing in timings):
            raise AssertionError(f"a {name} was not proved")
        seconds = [timing.warm for timing in timings]
        median = Timing(None, seconds[0], statistics.median(seconds), max(timing.gigabytes for timing in timings))
        yield within(f"{name}, median of {len(rows)} rows", median, 2, f"the slowest took {max(seconds):.2f} s")


def _paces(ours: float, theirs: float, n_rows: int) -> str:
    return f"{ours / n_rows * 1e6:.2f} us a row, beside {theirs / n_rows * 1e6:.0f}"
