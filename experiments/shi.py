"""Shi, Shih, Darwiche and Choi (2020): convolutional networks on USPS digits, and on every pair of MNIST digits."""

from itertools import combinations, product
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import shapcircuits as sc
from experiments import data
from experiments.run import Run, panels, timed

DIGITS, SEEDS = (1, 2), (0, 1)
SPARSITY = 0.01  # Half the default, which brings the diagrams nearer to the paper's in size.
QUERY_BUDGET, SHORT_BUDGET = sc.Budget(300), sc.Budget(10, 4)


def study(run: Run) -> None:
    with run.part():
        _case_study(run)
        if not run.quick:
            _sparsity(run)
    with run.part():
        _pairs(run)


def _measure(network: sc.Network, images: np.ndarray, digits: np.ndarray) -> tuple[Any, dict[str, Any]]:
    """The whole circuit, or None where the budget ran out, and what it says about these test images."""
    circuit, seconds, stopped = timed(sc.compile, network, budget=SHORT_BUDGET)
    predicted = np.array(network.classes, int)[network.predict(images)]
    line = {"accuracy": (predicted == digits).mean(), "compile seconds": seconds, "stopped": stopped}
    if circuit is None:
        return None, line
    distances = sc.robustness(circuit, images)["distance"]
    return circuit, line | {
        "diagram size": circuit.stages[0].size,
        "gates": circuit.size,
        "mean test robustness": distances.mean(),
        "largest test robustness": distances.max(),
    }


def _case_study(run: Run) -> None:
    """Two networks that differ only in their seed."""
    training, (images, digits) = data.usps("train", DIGITS), data.usps("test", DIGITS)
    lines, levels, reasons = [], [], []
    figure, axes = panels(len(SEEDS), 5, 2.6, 3.3)
    for seed, row_of_axes in zip(SEEDS, axes, strict=True):
        network = sc.train_image_network(
            *training, seed=seed, **({"starts": 1} if run.quick else {"sparsity": SPARSITY})
        )
        circuit, line = _measure(network, images, digits)
        lines.append(line := {"seed": seed} | line)
        if circuit is None:
            continue
        result, line["SHAP seconds"], _ = timed(sc.Explainer(circuit, "uniform"), images)
        gaps = result.values.sum(axis=1) - (network.predict(images) - circuit.count() / 2**256)
        line |= {"SHAP rows": len(gaps), "largest gap in a SHAP sum": gaps.abs().max()}

        whole, line["robustness seconds"], line["stopped"] = timed(sc.model_robustness, circuit, budget=QUERY_BUDGET)
        if whole is not None:
            line |= {"model robustness": whole.mean, "maximum robustness": whole.maximum}
            levels += [{"seed": seed, "distance": at, "share": n / 2**256} for at, n in whole.histogram.items()]
        line["pixels used"] = int((sc.unateness(circuit)[1] != "unused").sum())
        reasons += [{"seed": seed} | found for found in _draw(circuit, images, digits, result.values, row_of_axes)]
        row_of_axes[0].set_ylabel(f"seed {seed}")
    run.save_table("usps", lines)
    run.save_table("usps_reasons", reasons)
    run.save_figure("usps_pixels", figure)
    if levels:
        run.save_figure("usps_robustness", _levels_figure(run.save_table("usps_robustness", levels)))


def _draw(
    circuit: sc.Circuit, images: np.ndarray, digits: np.ndarray, shap: pd.DataFrame, axes: np.ndarray
) -> list[Any]:
    """Draw a shortest reason for each digit's most typical image that is classified rightly, then three more grids."""
    lines, classes = [], circuit.predict(images)
    for label, digit in enumerate(DIGITS):
        from_mean = np.abs(images - images[digits == digit].mean(axis=0)).sum(axis=(1, 2))
        typical = int(np.where((digits == digit) & (classes == label), from_mean, np.inf).argmin())
        image = images[[typical]]
        reason, seconds, stopped = timed(sc.reasons, circuit, image, budget=QUERY_BUDGET)
        lines.append({"digit": digit, "image": typical, "seconds": seconds, "stopped": stopped})
        if reason is not None:
            lines[-1]["pixels"] = int(reason.iloc[0].sum())
            sc.plots.reason_grid(circuit, reason.iloc[0], image, ax=axes[label])
    sc.plots.shap_grid(circuit, shap.iloc[typical], image, ax=axes[2])
    sc.plots.marginal_grid(circuit, sc.feature_marginals(circuit), ax=axes[3])
    sc.plots.unateness_grid(circuit, sc.unateness(circuit), ax=axes[4])
    return lines


def _sparsity(run: Run) -> None:
    """The same task over more seeds, with and without the trainer's pull towards few weights."""
    training, test, lines = data.usps("train", DIGITS), data.usps("test", DIGITS), []
    for sparsity, seed in product((0, SPARSITY, 2 * SPARSITY), range(4)):
        circuit, line = _measure(sc.train_image_network(*training, seed=seed, sparsity=sparsity), *test)
        if circuit is not None:
            whole, _, line["stopped"] = timed(sc.model_robustness, circuit, budget=SHORT_BUDGET)
            line["model robustness"] = whole and whole.mean
        lines.append({"sparsity": sparsity, "seed": seed} | line)
    run.save_table("usps_sparsity", lines)


def _pairs(run: Run) -> None:
    """One 2 by 2 filter with stride 2 and a dense output. Every fifth image is held out."""
    (images, digits), lines = data.mnist(), []
    is_test = np.arange(len(digits)) % 5 == 0
    for pair in [(0, 1)] if run.quick else combinations(range(10), 2):
        train, test = np.isin(digits, pair) & ~is_test, np.isin(digits, pair) & is_test
        network = sc.train_image_network(images[train], digits[train], convolutions=[(1, 2, 2)], seed=0)
        lines.append({"first": pair[0], "second": pair[1]} | _measure(network, images[test], digits[test])[1])
    run.save_figure("mnist_pairs", _pairs_figure(run.save_table("mnist_pairs", lines)))


def _levels_figure(levels: pd.DataFrame) -> Figure:
    figure, ((ax,),) = panels(1, 1, 6)
    for seed, line in levels.groupby("seed"):
        mean = line["distance"] @ line["share"]
        ax.plot(line["distance"], line["share"], "o-", label=f"seed {seed}: mean {mean:.1f}")
    ax.set(title="USPS, 1 against 2", xlabel="fewest flips that change the class", ylabel="share of all inputs")
    ax.locator_params("x", integer=True)
    ax.legend(frameon=False)
    return figure


def _pairs_figure(pairs: pd.DataFrame) -> Figure:
    shown = {"accuracy": "{:.0%}", "gates": "{:.0f}", "mean test robustness": "{:.1f}"}
    figure, (axes,) = panels(1, len(shown), 4.1, 4.1)
    for ax, (measure, pattern) in zip(axes, shown.items(), strict=True):
        grid = np.full((10, 10), np.nan)
        grid[pairs["second"], pairs["first"]] = pairs.get(measure, np.nan)
        ax.imshow(grid, cmap="Blues", alpha=0.55, aspect="auto", norm="log" if measure == "gates" else None)
        for first, second in zip(pairs["first"], pairs["second"], strict=True):
            value = grid[second, first]
            text = "out" if np.isnan(value) else f"{value / 1000:.0f}k" if value >= 1000 else pattern.format(value)
            ax.text(first, second, text, ha="center", va="center", fontsize=8)
        ax.set(title=f"MNIST: {measure}", xticks=range(9), yticks=range(1, 10), xlim=(-0.5, 8.5), ylim=(9.5, 0.5))
    return figure
