"""Zhang et al. (2023), Tables 8, 9, 11 and 15, on their models and images.

Their times are for building a BDD of every class. "compile" does that work too, and goes on to a circuit. "count" only
counts each class's inputs and leaves no circuit, and so does Table 15 here.
"""

from collections.abc import Iterator
from functools import cache
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import shapcircuits as sc
from experiments import data
from experiments import zhang_published as published
from experiments.run import Run, Timed, panels, timed

METHODS = {"compile": sc.compile, "count": sc.class_counts}
QUICK_MODELS, GIGABYTES = ("P1", "P7", "P8"), 6
CELL = ["table", "model", "size", "method"]
_load = cache(sc.load_network)


def study(run: Run) -> None:
    _warm_up()
    calls = run.save_table("calls", [call for table in published.SECONDS for call in _calls(run, table)])
    cells = run.save_table("cells", [_summary(cell) for _, cell in calls.groupby(CELL, sort=False)])
    distances = run.save_table("safe_distances", list(_safe_distances(run)))
    run.save_figure("zhang", _figure(cells, distances))


def _network(name: str) -> sc.Network:
    return _load(data.find(f"bnnquanalyst/models/{published.MODELS[name]}"))


def _numbers(name: str) -> np.ndarray:
    return np.array(data.find(f"bnnquanalyst/inputs/{name}.txt").read_text().split(), float).astype(int)


def _image(network: sc.Network, digit: int) -> np.ndarray:
    return _numbers(f"instance_{digit}_{network.widths[0]}") > 0


def _region(table: int, network: sc.Network, size: int, digit: int) -> sc.Ball | sc.Subcube | None:
    if table == 8:
        return None
    if table == 9:
        return sc.Ball(_image(network, digit), size)
    return sc.Subcube(_image(network, digit), _numbers(f"fixed_set_file_random_{network.widths[0]}_{size}").tolist())


def _warm_up() -> None:
    """Load the compiled kernels before anything is timed."""
    for function, (table, name, size) in product(METHODS.values(), [(8, "P1", 0), (9, "P7", 2), (11, "P7", 10)]):
        function(_network(name), region=_region(table, _network(name), size, 0))


def _calls(run: Run, table: int) -> Iterator[dict[str, Any]]:
    """Once a model's first image runs out of budget, its larger regions are not tried by that method."""
    for name, method in product(published.SECONDS[table], METHODS):
        if run.quick and name not in QUICK_MODELS:
            continue
        is_hopeless = False
        for size in published.SIZES[table][: 2 if run.quick else None]:
            cell = {"table": table, "model": name, "size": size, "method": method}
            calls = [{"outcome": "not tried"}] if is_hopeless else list(_cell(run, table, name, size, method))
            is_hopeless = calls[0]["outcome"] != "finished"
            yield from (cell | call for call in calls)


def _cell(run: Run, table: int, name: str, size: int, method: str) -> Iterator[dict[str, Any]]:
    """Take the images in turn, until one runs out of budget or they have used a third of it together."""
    network, spent = _network(name), 0.0
    for digit in range(1 if table == 8 else 2 if run.quick else 10):
        region = _region(table, network, size, digit)
        result = timed(METHODS[method], network, region=region, budget=sc.Budget(run.seconds, GIGABYTES))
        call = {"image": digit, "outcome": _outcome(result), "seconds": result.seconds}
        if not result.stopped:
            counts = sc.class_counts(result.answer) if method == "compile" else result.answer
            call |= {"gates": result.answer.size if method == "compile" else None, "counts": " ".join(map(str, counts))}
        yield call
        spent += result.seconds
        if result.stopped or spent > run.seconds / 3:
            return


def _outcome(result: Timed) -> str:
    if not result.stopped:
        return "finished"
    return "out of time" if "time budget" in result.stopped else "out of memory"


def _summary(calls: pd.DataFrame) -> dict[str, Any]:
    """A cell has a time only if every image that was tried finished."""
    cell, outcome = calls.iloc[0][CELL].to_dict(), calls["outcome"].iloc[-1]
    table = cell["table"]
    cudd, sylvan = published.SECONDS[table][cell["model"]][published.SIZES[table].index(cell["size"])]
    return cell | {
        "outcome": outcome,
        "images finished": int((calls["outcome"] == "finished").sum()),
        "mean seconds": calls["seconds"].mean() if outcome == "finished" else None,
        "published seconds, CUDD": cudd,
        "published seconds, 39 workers": sylvan,
    }


def _safe_distances(run: Run) -> Iterator[dict[str, Any]]:
    """Table 15. As in the paper, the search starts at radius 3."""
    for name, tolerance, digit in product(["P8"] if run.quick else ["P7", "P8", "P9", "P12"], (0, 0.03), range(10)):
        network, budget = _network(name), sc.Budget(run.seconds, GIGABYTES)
        result = timed(sc.safe_distance, network, _image(network, digit), tolerance, start=3, budget=budget)
        distances, seconds = published.SAFE_DISTANCES.get((name, tolerance), [[None] * 10] * 2)
        yield {
            "model": name,
            "tolerance": tolerance,
            "image": digit,
            "outcome": _outcome(result),
            "distance": result.answer,
            "seconds": result.seconds,
            "published distance": distances[digit],
            "published seconds, 39 workers": seconds[digit],
        }


def _figure(cells: pd.DataFrame, distances: pd.DataFrame) -> Figure:
    figure, (axes,) = panels(1, 3, height=3.8)
    for ax, method, title in zip(axes, METHODS, ["Compiling a circuit", "Counting only"], strict=False):
        for table, lines in cells[cells["method"] == method].groupby("table"):
            _scatter(ax, lines["published seconds, 39 workers"], lines["mean seconds"], f"Table {table}")
        ax.set_title(title)
    seconds = distances["seconds"].where(distances["outcome"] == "finished")
    _scatter(axes[2], distances["published seconds, 39 workers"], seconds, "Table 15")
    axes[2].set_title("Safe distance, by counting")
    for ax in axes:
        ax.plot([1e-3, 1e2], [1e-3, 1e2], color="grey", linewidth=0.8)
        ax.set(xscale="log", yscale="log", xlim=(0.05, 3e4), ylim=(1e-3, 1e3))
        ax.set(xlabel="published seconds, 39 workers", ylabel="seconds here")
        ax.legend(loc="lower right", fontsize=8)
    figure.supxlabel("Below the line is faster here. Crosses along the top did not finish here.", fontsize=10)
    return figure


def _scatter(ax: Axes, theirs: pd.Series, ours: pd.Series, label: str) -> None:
    (dots,) = ax.plot(theirs, ours, "o", markersize=4, label=label)
    out = theirs[ours.isna()]
    ax.plot(out, np.full(len(out), 0.96), "x", color=dots.get_color(), transform=ax.get_xaxis_transform())
