"""León (2023): a network and a perceptron on California Housing, through CNF and SDD to SHAP values.

The wide Adult model then takes the same route, for its score.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import shapcircuits as sc
from experiments import data
from experiments.run import Run, panels, timed, warm

SEED, TARGET = 0, "median_house_value"
HIDDEN = {"network": [13], "perceptron": []}


def study(run: Run) -> None:
    housing = data.housing(binarized=True)
    models = {name: sc.train(housing, TARGET, hidden=HIDDEN[name], weights="binary", seed=SEED) for name in HIDDEN}
    scores = pd.concat({name: sc.score_table(model) for name, model in models.items()}, names=["trained"])
    run.save_table("accuracy", scores.reset_index())
    run.save_table("stages", [line for name, model in models.items() for line in _stages(name, model)])

    rows = housing.drop(columns=TARGET).drop_duplicates()
    counts = (1, 20, 100) if run.quick else (1, 20, 40, 60, 80, 100)
    shap = run.save_table("shap", [line for name in models for line in _shap(name, models[name], rows, counts)])
    encoding = run.save_table("encoding", [_encoding(inputs) for inputs in range(3, 11 if run.quick else 21)])
    run.save_figure("thesis", _figure(shap, encoding))
    run.save_table("wide", [_wide(n_others=2 if run.quick else 20)])


def _wide(n_others: int) -> dict[str, Any]:
    """The stages of a score's circuit, its proof, and the thesis's three methods for one row against a few others."""
    network, rows = sc.datasets.load_wide_demo()
    accuracy = (np.array(network.classes)[network.predict(rows)] == rows["income"]).mean()
    circuit, compiling_seconds, _ = timed(sc.compile, network, "cnf", output="score")
    verdict, proving_seconds, _ = timed(sc.verify, circuit, network)
    line = {"model": "wide Adult", "accuracy": accuracy, "roots": len(circuit.gates.roots)}
    line |= {f"{stage.name} {stage.unit}": stage.size for stage in circuit.stages}
    line |= {"compiling seconds": compiling_seconds, "proved equal": bool(verdict), "proving seconds": proving_seconds}

    row, others = rows[:1], sc.datasets.load_adult()[:n_others]
    result, seconds, _ = warm(sc.Explainer(circuit, background=others), row)
    line |= {"background rows": n_others, "open box seconds": seconds}
    errors = []
    for name, model in (("network", network), ("circuit", circuit)):
        values, line[f"{name} as a black box seconds"], _ = timed(sc.black_box_shap, model, row, background=others)
        errors.append((values - result.values).abs().to_numpy().max())
    return line | {"largest difference": max(errors)}


def _stages(name: str, model: sc.Network) -> Iterator[dict[str, Any]]:
    for route in ("cnf", "obdd"):
        sc.compile(model, route)
        circuit = sc.compile(model, route)
        is_equal = bool(sc.verify(circuit, model))
        for stage, size, unit, seconds in circuit.stages:
            line = {"model": name, "route": route, "stage": stage, "size": size, "unit": unit, "seconds": seconds}
            yield line | {"proved equal": is_equal}


def _shap(name: str, model: sc.Network, rows: pd.DataFrame, counts: tuple[int, ...]) -> Iterator[dict[str, Any]]:
    """The thesis's three methods under the uniform distribution, and the default route with its compiling counted."""
    circuit = sc.compile(model, "cnf")
    explainer = sc.Explainer(circuit, "uniform")
    methods = {
        "network as a black box": lambda some: sc.black_box_shap(model, some, "uniform"),
        "circuit as a black box": lambda some: sc.black_box_shap(circuit, some, "uniform"),
        "open box": lambda some: explainer(some).values,
        "compile, then open box": lambda some: sc.Explainer(model, "uniform")(some).values,
    }
    for count in counts:
        results = {method: warm(function, rows.head(count)) for method, function in methods.items()}
        for method, (values, seconds, _) in results.items():
            error = (values - results["network as a black box"].answer).abs().to_numpy().max()
            yield {"model": name, "rows": count, "method": method, "seconds": seconds, "largest difference": error}


def _encoding(inputs: int) -> dict[str, Any]:
    """A random network with as many hidden units as inputs, and weights of -1 and +1."""
    random = np.random.default_rng([SEED, inputs])
    shapes = (inputs, inputs), (inputs, 1)
    model = sc.Network.from_dense(
        [(random.choice([-1, 1], shape), random.uniform(-1, 1, shape[1])) for shape in shapes]
    )
    measure = warm if inputs <= 16 else timed
    cnf, circuit = measure(sc.to_cnf, model), measure(sc.compile, model, "obdd")
    return {
        "inputs": inputs,
        "clauses": len(cnf.answer.clauses),
        "CNF seconds": cnf.seconds,
        "gates by OBDD": circuit.answer.size,
        "OBDD seconds": circuit.seconds,
    }


def _figure(shap: pd.DataFrame, encoding: pd.DataFrame) -> Figure:
    figure, ((*lefts, right),) = panels(1, 3, height=3.6)
    lefts[1].sharey(lefts[0])
    for ax, (name, lines) in zip(lefts, shap.groupby("model"), strict=True):
        for method, line in lines.groupby("method", sort=False):
            ax.plot(line["rows"], line["seconds"], "o-", label=method)
        ax.set(title=f"SHAP for the {name}", xlabel="rows", ylabel="seconds", yscale="log")
    figure.legend(*lefts[0].get_legend_handles_labels(), loc="outside lower left", ncols=4, frameon=False)
    right.plot(encoding["inputs"], encoding["CNF seconds"], "ko-", label="to a CNF")
    right.plot(encoding["inputs"], encoding["OBDD seconds"], "s--", color="grey", label="to a circuit, by OBDD")
    right.set(title="Encoding random n:n:1", xlabel="inputs n", ylabel="seconds", yscale="log")
    right.locator_params("x", integer=True)
    right.legend(frameon=False)
    return figure
