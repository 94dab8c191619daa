"""Tables: wide networks beside their peers, what a narrow one costs in accuracy, and what shap's estimators cost."""

import logging
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from sklearn.dummy import DummyClassifier
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import balanced_accuracy_score
from sklearn.model_selection import train_test_split

import shapcircuits as sc
from experiments import boosting, data
from experiments.run import Run, panels, timed, warm

NOISE = 1e-9
_SPLITS = {"wide": 2, "CatBoost": 2, "LightGBM": 2, "EBM": 1}  # EBM is by far the slowest.
_QUICK_SPLITS = {"wide": 1, "LightGBM": 1}


def _housing() -> pd.DataFrame:
    table = data.housing(binarized=False)
    return table.assign(median_house_value=table["median_house_value"] > table["median_house_value"].mean())


TABLES = {
    "Adult": (sc.datasets.load_adult, "income"),
    "German credit": (sc.datasets.load_german, "credit"),
    "SPECT": (data.spect, "diagnosis"),
    "housing": (_housing, "median_house_value"),
}


def study(run: Run) -> None:
    # A held-out row may have a category that training did not see, which the package notes.
    with warnings.catch_warnings(action="ignore", category=sc.ShapCircuitsWarning):
        _wide_networks(run)
        _narrow_networks(run)


def _wide_networks(run: Run) -> None:
    accuracies = []
    for name in ("German credit",) if run.quick else boosting.TABLES:
        with run.part():
            splits = _QUICK_SPLITS if run.quick else _SPLITS
            accuracies += [boosting.accuracy(name, model, split) for model in splits for split in range(splits[model])]
    if accuracies:
        run.save_table("boosting", accuracies)
    stabilities = []
    for name in ("German credit",) if run.quick else ("telco", "Adult"):
        with run.part():
            stabilities += boosting.stabilities(name, n_seeds=2 if run.quick else 3)
    if stabilities:
        run.save_table("seeds", stabilities)


def _narrow_networks(run: Run) -> None:
    scores, errors = [], []
    for name in ("German credit", "SPECT") if run.quick else TABLES:
        load, target = TABLES[name]
        with run.part():
            table = load()
            table[target] = table[target].factorize(sort=True)[0]
            for seed in range(1 if run.quick else 3):
                train, test = train_test_split(table, test_size=0.25, random_state=seed, stratify=table[target])
                network = sc.train(train, target, seed=seed, held_out=0)
                scores += [{"table": name, "seed": seed} | line for line in _scores(network, train, test, target)]
                if seed == 0:
                    errors += [{"table": name} | line for line in _estimators(network, train, test, run.quick)]
    if scores:
        run.save_table("accuracy", scores)
        run.save_figure("tables", _figure(run.save_table("estimators", errors)))


def _scores(network: sc.Network, train: pd.DataFrame, test: pd.DataFrame, target: str) -> Iterator[dict[str, Any]]:
    """Logistic regression gets the network's own bits, and gradient boosting the raw columns."""
    both = pd.concat([train, test]).drop(columns=target)
    raw, bits = pd.get_dummies(both).to_numpy(float), network.encode(both).to_numpy(float)
    baselines = {
        "logistic regression": (LogisticRegression(max_iter=2000), bits),
        "gradient boosting": (HistGradientBoostingClassifier(random_state=0), raw),
        "majority class": (DummyClassifier(), bits),
    }
    predictions = {"network": network.predict(test)} | {
        name: model.fit(inputs[: len(train)], train[target]).predict(inputs[len(train) :])
        for name, (model, inputs) in baselines.items()
    }
    size = {"features": both.shape[1], "bits": bits.shape[1], "gates": sc.compile(network).size}
    for name, predicted in predictions.items():
        right, balanced = (predicted == test[target]).mean(), balanced_accuracy_score(test[target], predicted)
        yield {"model": name, "accuracy": right, "balanced accuracy": balanced} | (size if name == "network" else {})


def _estimators(network: sc.Network, train: pd.DataFrame, test: pd.DataFrame, quick: bool) -> Iterator[dict[str, Any]]:
    """Every method explains the same held-out rows against the same background, with a column as one feature."""
    rows, background = (test.head(5), train.head(10)) if quick else (test.head(50), train.head(50))
    alone = warm(lambda: sc.Explainer(network, background=background)(rows.head(1)))
    result, seconds, _ = warm(sc.Explainer(network, background=background), rows)
    exact = result.values.to_numpy()
    yield {"method": "exact", "seconds a row": seconds / len(rows), "seconds for one row with set-up": alone.seconds}

    levels, others = network.encoder.levels(rows).astype(float), network.encoder.levels(background).astype(float)
    for method in ("Kernel", "Permutation"):
        _estimate(method, network, others, levels[:1], 64)
        for evaluations in (64, 1024) if quick else (64, 256, 1024, 4096):
            values, seconds, _ = timed(_estimate, method, network, others, levels, evaluations)
            yield {
                "method": method,
                "evaluations": evaluations,
                "seconds a row": seconds / len(rows),
                "seconds for one row with set-up": timed(
                    _estimate, method, network, others, levels[:1], evaluations
                ).seconds,
            } | mistakes(values, exact)


def _estimate(
    method: str, network: sc.Network, background: np.ndarray, rows: np.ndarray, evaluations: int
) -> np.ndarray:
    """One evaluation is a coalition, averaged over the whole background."""
    import shap

    def model(levels: np.ndarray) -> np.ndarray:
        return network.classify(levels.astype(np.uint8)).astype(float)

    logging.getLogger("shap").setLevel(logging.ERROR)
    np.random.seed(0)  # The Kernel explainer has no seed of its own.
    with warnings.catch_warnings(action="ignore"):
        if method == "Kernel":
            kernel = shap.KernelExplainer(model, background)
            return kernel.shap_values(rows, nsamples=evaluations, l1_reg=False, silent=True)
        masker = shap.maskers.Independent(background, max_samples=len(background))
        return shap.PermutationExplainer(model, masker, seed=0)(rows, max_evals=evaluations, silent=True).values


def mistakes(values: np.ndarray, exact: np.ndarray) -> dict[str, float]:
    """The errors, the share of rows whose top feature is wrong, and the share of non-zero values of the wrong sign.

    The top feature has the largest absolute value. Where exact values tie for that, any of them is right.
    """
    sizes, errors = np.abs(exact), np.abs(values - exact)
    named = sizes[np.arange(len(exact)), np.abs(values).argmax(axis=1)]
    is_opposite = values * np.sign(exact) < -NOISE
    return {
        "mean error": errors.mean(),
        "largest error": errors.max(),
        "wrong top feature": (named < sizes.max(axis=1) - NOISE).mean(),
        "wrong sign": is_opposite[sizes > NOISE].mean(),
    }


def _figure(errors: pd.DataFrame) -> Figure:
    figure, axes = panels(2, errors["table"].nunique(), 2.9, 2.8)
    for (top, bottom), (name, lines) in zip(axes.T, errors.groupby("table", sort=False), strict=True):
        for method, colour in (("Kernel", "C0"), ("Permutation", "C1")):
            line = lines[lines["method"] == method]
            top.plot(line["seconds a row"], line["mean error"], "o-", color=colour, label=method)
            for measure, style in (("wrong top feature", "s--"), ("wrong sign", "^:")):
                bottom.plot(line["evaluations"], 100 * line[measure], style, color=colour, label=f"{method}: {measure}")
        top.axvline(lines["seconds a row"].iloc[0], color="black", label="exact, once compiled")
        top.set(title=name, xlabel="seconds a row", xscale="log", ylim=(0, None))
        bottom.set(xlabel="evaluations a row", xscale="log")
        bottom.set_xticks(line["evaluations"], line["evaluations"].astype(int))
        bottom.minorticks_off()
    axes[0, 0].set_ylabel("mean error")
    axes[1, 0].set_ylabel("% wrong")
    handles = [handle for ax in axes[:, 0] for handle in ax.get_legend_handles_labels()[0]]
    figure.legend(handles=handles, loc="outside lower center", ncols=axes.shape[1], frameon=False, fontsize=9)
    return figure
