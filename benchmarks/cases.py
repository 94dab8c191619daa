"""The benchmark's cases. Each yields figures, and checks that the work it timed gave the right answer."""

import contextlib
import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import shapcircuits as sc
from benchmarks import (
    checking,
    convolution,
    few_bits,
    peers,
    reading,
    release,
    score_circuits,
    scores,
    table_files,
    training,
    wide,
)
from benchmarks.measure import Figure, against, check, timed, within
from benchmarks.networks import random_layers, random_network
from experiments import data
from experiments.known_counts import COUNTS

Figures = Iterator[Figure]
ALL_ROWS = np.indices([2] * 13).reshape(13, -1).T


def cnf_route() -> Figures:
    from pysdd.sdd import SddManager

    network, formula = _thesis_network(), data.find("thesis") / "BNN_CNFf_simplified.cnf"
    ours = timed(lambda: sc.compile(network, "cnf"))
    with _silenced():
        peer = timed(lambda: SddManager.from_cnf_file(bytes(formula)))
    yield against("thesis network, whole CNF route", ours, "PySDD's from_cnf_file", peer.warm, 1, _stages(ours.result))
    ours = timed(lambda: sc.compile(random_network(20, 20, 1), "cnf"))
    yield within("random 20:20:1, CNF route", ours, 60, _stages(ours.result))


def shap_kernel() -> Figures:
    network = _thesis_network()
    circuits = {"best route": (sc.compile(network), 100), "CNF route": (sc.compile(network, "cnf"), 15)}
    peer = timed(lambda: sc.black_box_shap(network, ALL_ROWS))
    for route, (circuit, least) in circuits.items():
        ours = timed(lambda circuit=circuit: sc.Explainer(circuit)(ALL_ROWS))
        check(np.allclose(ours.result.values, peer.result, 0, 1e-12))
        pace = f"{ours.warm / 8192 * 1e6:.2f} us a row, beside {peer.warm / 8192 * 1e6:.0f}"
        yield against(f"SHAP of 8,192 rows, {route}", ours, "NumPy enumeration", peer.warm, least, pace)
    explainer, rows = sc.Explainer(random_network(24, 24, 1)), np.random.default_rng(0).integers(2, size=(64, 24))
    ours = timed(lambda: explainer(rows))
    per_point = ours.warm / (64 * 12) * 1e9
    gates = explainer.circuit.size
    nodes = explainer.circuit.stages[0].size
    yield within(
        f"SHAP of 64 rows on {nodes:,} nodes, or {gates:,} gates",
        ours,
        None,
        f"{per_point / gates:.2f} ns a gate and point, {per_point / nodes:.2f} a node",
    )


def dense_networks() -> Figures:
    ours = timed(lambda: sc.compile(random_network(22, 22, 1)))
    peer = timed(lambda: peers.oxidd_apply(random_layers(22, 22, 1)), once=True)
    check(peer.result.sat_count(22) == ours.result.count())
    yield against("compile random 22:22:1", ours, "plain OxiDD apply", peer.warm, 10, _stages(ours.result))
    del peer
    neuron = sc.Network.from_dense([(np.random.default_rng(0).integers(-99, 100, (784, 1)), [0])])
    for name, network in (
        ("random 28:28:1", random_network(28, 28, 1)),
        ("random 64:5:1", random_network(64, 5, 1)),
        ("a neuron of 784 two-digit weights", neuron),
    ):
        ours = timed(lambda network=network: _stages(sc.compile(network)))
        yield within(f"compile {name}", ours, 60, ours.result)
    ours = timed(lambda: _stages(sc.compile(random_network(30, 30, 1))), once=True)
    yield within("compile random 30:30:1", ours, sc.Budget().seconds, ours.result, sc.Budget().gigabytes)


def published_networks() -> Figures:
    for model, instance, region in (("3_blk_25_25_25_20_10", "0_25", "all"), ("1_blk_100_100_10", "0_100", "radius 4")):
        network, row, counts = _published(model, instance, region)
        ball = None if region == "all" else sc.Ball(row, 4)
        ours = timed(lambda network=network, ball=ball: sc.compile(network, region=ball))
        check(ours.result.counts() == counts)
        yield within(f"compile {_shape(network)}, {region}, all classes", ours, 15, _stages(ours.result))
        del ours
    network = _published("1_blk_784_100_10", "8_784")[0]

    def refusal() -> str:
        try:
            return repr(sc.compile(network))
        except sc.BudgetError as error:
            return str(error).partition(". ")[0]

    ours = timed(refusal)
    yield within("refuse to compile 784:100:10 whole", ours, 3, ours.result)


def counting() -> Figures:
    for model, instance, radius, least in (("1_blk_100_100_10", "0_100", 5, 40), ("1_blk_784_100_10", "8_784", 3, 10)):
        network, row, counts = _published(model, instance, f"radius {radius}")
        ours = timed(lambda network=network, ball=sc.Ball(row, radius): sc.class_counts(network, ball))  # noqa: B008
        peer = timed(lambda arguments=(network, row, radius): peers.numpy_counts(*arguments), once=True)
        check(ours.result.tolist() == peer.result == counts)
        yield against(f"count {_shape(network)} at radius {radius}", ours, "batched NumPy", peer.warm, least)


def long_count() -> Figures:
    network, row, _ = _published("1_blk_784_100_10", "8_784")
    ours = timed(lambda: sc.class_counts(network, sc.Ball(row, 4)), once=True)
    yield within("count 784:100:10 at radius 4", ours, None, f"{sum(ours.result):,} inputs")


def housing_background() -> Figures:
    yield from _beside_shap("thesis network", _thesis_network(), data.housing(binarized=True).iloc[:, :13], (300, 50))


def adult() -> Figures:
    table = sc.datasets.load_adult()
    ours = timed(lambda: sc.train(table, "income"), once=True)
    network, accuracies = ours.result, sc.score_table(ours.result)["accuracy"]
    check(accuracies["network"] >= 0.845)
    yield within("train on Adult", ours, 120, ", ".join(f"{name} {score:.1%}" for name, score in accuracies.items()))
    ours = timed(lambda: sc.compile(network))
    yield within("compile Adult's network", ours, 20, _stages(ours.result))
    yield within("explain Adult's 32,561 rows", timed(lambda: sc.Explainer(network)(table)), 60)
    ours = timed(lambda: (sc.robustness(network, table[:1000]), sc.reasons(network, table[:1000])))
    yield within("robustness and a shortest reason for 1,000 rows of Adult", ours, 60)
    yield from _beside_shap("Adult", network, table, (None, None))
    with tempfile.TemporaryDirectory() as folder:
        network.save(Path(folder, "model.json"))
        runs = []
        for rows in (100_000, 1_000_000):
            table.sample(rows, replace=True, random_state=0).to_csv(Path(folder, "rows.csv"), index=False)
            runs.append(
                timed(
                    lambda: _command("explain", "model.json", "rows.csv", "-o", "values.csv", cwd=folder), command=True
                )
            )
    times, more = runs[1].warm / runs[0].warm, runs[1].gigabytes - runs[0].gigabytes
    growth = f"{times:.1f} times the time of 100,000 rows, and {more:+.2f} GB"
    yield within("the command explain on a million rows", runs[1], 12 * runs[0].warm, growth, runs[0].gigabytes + 0.1)


def usps() -> Figures:
    images, labels = data.usps("train", (1, 2))
    network = sc.train_image_network(images, labels, seed=1, sparsity=0.01)
    ours = timed(lambda: sc.compile(network))
    circuit, result = ours.result, sc.Explainer(ours.result)(images[::50])
    check(np.allclose(result.values.sum(axis=1) + result.base_values, result.predictions, 0, 1e-10))
    yield within("compile a USPS convolutional network", ours, 300, _stages(circuit))
    ours = timed(lambda: sc.model_robustness(circuit), once=True)
    yield within("its model robustness", ours, 300, repr(ours.result))
    yield within("a shortest reason for a 1 and for a 2", timed(lambda: sc.reasons(circuit, images[[0, -1]])), 300)


def help_text() -> Figures:
    yield within("the command --help", timed(lambda: _command("--help"), command=True), 0.5)


CASES: dict[str, Callable[[], Figures]] = {
    case.__name__: case
    for case in (
        cnf_route,
        shap_kernel,
        scores.score_by_units,
        score_circuits.score_circuit,
        score_circuits.logic_gates,
        scores.patches,
        convolution.convolutional_patches,
        few_bits.few_bit_patches,
        few_bits.few_bit_pixels,
        scores.estimates,
        scores.wide_probability,
        wide.wide_networks,
        training.training_beside_catboost,
        training.training_on_flights,
        training.monotone_credit,
        training.claim_counts,
        reading.large_convolution,
        reading.binary_net,
        dense_networks,
        published_networks,
        counting,
        long_count,
        housing_background,
        adult,
        usps,
        checking.verifying,
        table_files.table_files,
        help_text,
        release.start_up,
        release.deep_row,
        release.proof,
        release.whole_count,
    )
}


def run_case(name: str) -> list[Figure]:
    warnings.simplefilter("ignore", sc.ShapCircuitsWarning)
    figures: list[Figure] = []
    try:
        for figure in CASES[name]():
            figures.append(figure)
    except (data.AbsentDataError, sc.MissingExtraError) as absence:
        reason = str(absence)
    except ModuleNotFoundError as absence:
        installs = {"lightgbm": '".[peers]"', "woodelf": '".[peers]"'}
        if absence.name not in installs:
            raise
        reason = f"this needs {absence.name}. In your copy of shapcircuits, run: pip install {installs[absence.name]}"
    else:
        return figures
    part = f"the rest of {name}" if figures else name
    print(f"{part} is left out: {reason}", flush=True)
    return figures


def _beside_shap(
    name: str, network: sc.Network, table: pd.DataFrame, targets: tuple[float | None, float | None]
) -> Figures:
    """Distinct rows, so that merging equal ones gives no advantage, against 100 rows drawn at random."""
    background, levels = table.sample(100, random_state=0), network.encoder.levels(table)
    picks = np.random.default_rng(0).permutation(np.unique(levels, axis=0, return_index=True)[1])[:2000]
    explainer, rows = sc.Explainer(network, background=background), table.iloc[picks]
    ours, sample = timed(lambda: explainer(rows)), levels[picks[:20]].astype(float)
    for kind, least in zip(("ExactExplainer", "PermutationExplainer"), targets, strict=True):
        other = peers.shap_explainer(kind, network, network.encoder.levels(background))
        peer = timed(lambda other=other: other(sample, silent=True))
        error = np.abs(peer.result.values - ours.result.values[:20].to_numpy()).max()
        check(kind != "ExactExplainer" or error < 1e-10)
        pace = f"{ours.warm / len(rows) * 1e6:.0f} us a row, beside {peer.warm / 20 * 1e3:.1f} ms (error {error:.1g})"
        yield against(
            f"{name}, {len(rows):,} rows against 100", ours, f"shap's {kind}", peer.warm / 20 * len(rows), least, pace
        )


def _thesis_network() -> sc.Network:
    return sc.load_network(data.find("thesis") / "BNN_weights.h5")


def _published(model: str, instance: str, region: str = "") -> tuple[sc.Network, np.ndarray, list[int]]:
    """The network, the image, and the known counts of the region if one is named."""
    name = f"mnist_bnn_{model}"
    image = f"instance_{instance}"
    counts = COUNTS[name, image, region] if region else []
    return data.published(name), np.loadtxt(data.find(f"bnnquanalyst/inputs/{image}.txt")), counts


def _shape(network: sc.Network) -> str:
    return ":".join(map(str, network.widths))


def _stages(circuit: sc.Circuit) -> str:
    return ", ".join(f"{stage.size:,} {stage.unit}" for stage in (circuit.stages[0], circuit.stages[-1]))


def _command(*arguments: str, cwd: str | Path | None = None) -> None:
    subprocess.run([sys.executable, "-m", "shapcircuits", *arguments], cwd=cwd, check=True, capture_output=True)


@contextlib.contextmanager
def _silenced() -> Iterator[None]:
    """PySDD prints its progress from C."""
    kept = os.dup(1)
    with Path(os.devnull).open("w") as sink:
        os.dup2(sink.fileno(), 1)
    try:
        yield
    finally:
        os.dup2(kept, 1)
        os.close(kept)
