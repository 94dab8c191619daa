"""Published networks that do not compile: the score by units, enumeration of patches, and estimates."""

import math
import warnings
from collections.abc import Iterator

import numpy as np

import shapcircuits as sc
from benchmarks.measure import Figure, Timing, against, check, timed, within
from benchmarks.peers import by_all_coalitions
from experiments import data
from experiments.estimates import Job, by_permutations
from experiments.forward import Forward

_MOST_GROWTH = 12  # "About ten times", with room for noise.


def score_by_units() -> Iterator[Figure]:
    import shap

    network, digits = data.published("mnist_bnn_1_blk_784_100_10"), data.digits()
    background, rows = digits[:100], digits[100:1100]
    ours = timed(lambda: sc.Explainer(network, background=background, output="score")(rows))
    result = ours.result
    check(np.allclose(result.values.sum(axis=1), result.outputs - result.base_values, 0, 1e-9))
    yield within("score of 784:100:10, 1,000 digits against 100", ours, 60, gigabytes=1)
    masker = shap.maskers.Independent(background.astype(np.float32), max_samples=len(background))
    other = shap.PermutationExplainer(Forward(network, result.labels[0]), masker, seed=0)
    peer = timed(lambda: other(rows[:1].astype(np.float32), max_evals=2 * 784 + 1, silent=True))
    error = _relative(peer.result.values[0], result.values.iloc[0])
    pace = f"{ours.warm:.3g} ms a row, beside {peer.warm * 1e3:.0f} ms with a relative error of {error:.0%}"
    yield against("the same, with set-up", ours, "one pair of orders in shap", peer.warm * len(rows), 1000, pace)
    for name, marginals in (("uniform", "uniform"), ("independent", digits)):
        explainer = sc.Explainer(network, marginals, output="score")
        yield within(f"one digit under {name} marginals", timed(lambda e=explainer: e(rows[0])), 10, gigabytes=1)
    yield from _growth(digits)


def _growth(digits: np.ndarray) -> Iterator[Figure]:
    def job(units: int, rows: int, others: int) -> Timing:
        random = np.random.default_rng(0)
        layers = [
            (random.choice([-1, 1], shape), random.normal(size=shape[1])) for shape in ((784, units), (units, 10))
        ]
        network = sc.Network.from_dense(layers)
        return timed(lambda: sc.Explainer(network, background=digits[:others], output="score")(digits[-rows:]))

    base = job(100, 300, 100).warm
    for name, sizes in (("units", (1000, 300, 100)), ("rows", (100, 3000, 100)), ("background rows", (100, 300, 1000))):
        ours = job(*sizes)
        yield within(f"ten times the {name}", ours, _MOST_GROWTH * base, f"{ours.warm / base:.1f} times the time", 1)


def patches() -> Iterator[Figure]:
    labels = sc.patches((28, 28), 4).ravel()
    job = Job("", data.published("mnist_bnn_4_blk_784_50_50_50_50_10"), data.digit_with(labels, 24), labels)
    ours = timed(lambda: sc.Explainer(job.network, **job.options)(job.image))
    yield within("24 patches on 784:50:50:50:50:10", ours, 60, ours.result.method, gigabytes=0.5)
    peer = timed(lambda: _numpy_patches(job), once=True)
    check(np.allclose(ours.result.values.iloc[0, job.active], peer.result, 0, 1e-9))
    pace = f"{ours.warm / 2**24 * 1e9:.0f} ns a coalition, beside {peer.warm / 2**24 * 1e9:.0f}"
    yield against("the same, with set-up", ours, "batched NumPy on the patches' sums", peer.warm, 50, pace)
    image = data.digit_with(labels, 30)
    more = timed(lambda: sc.Explainer(job.network, **job.options)(image), once=True)
    check(np.isclose(more.result.values.sum(axis=None), (more.result.outputs - more.result.base_values).item()))
    pace = f"{more.warm / 2**30 * 1e9:.0f} ns a coalition"
    yield against("30 patches", more, "NumPy at its rate for 24", peer.warm * 2**6, 50, pace)


def _numpy_patches(job: Job) -> np.ndarray:
    forward = Forward(job.network, int(job.network.predict(job.image)[0]))
    weights, bias = forward.layers[0]
    steps = ((job.players == job.active[:, None]) * job.image).astype(np.float32) @ weights
    return by_all_coalitions(steps, bias, forward.from_sums)


def estimates() -> Iterator[Figure]:
    """No exact values exist here, so errors are against a far longer run with another seed."""
    image = data.digit_with(sc.patches((28, 28), 4).ravel(), 24)
    job = Job("", data.published("mnist_bnn_4_blk_784_50_50_50_50_10"), image, np.arange(784))
    ours = timed(lambda: sc.estimate(job.network, image, error=0.4, **job.options))
    with warnings.catch_warnings(action="ignore"):
        long_run = sc.estimate(job.network, image, error=1e-9, seed=1, budget=sc.Budget(30 * ours.warm), **job.options)
    truth = long_run.values.iloc[0, job.active]
    game, count = job.game(), len(job.active)
    pairs = int(ours.warm / timed(lambda: by_permutations(game, count, 200)).warm * 200)
    peer = timed(lambda: by_permutations(game, count, pairs))
    errors = [_relative(values, truth) for values in (ours.result.values.iloc[0, job.active], peer.result)]
    # An error falls as the root of the time, which corrects for the little by which the two times differ.
    ratio = errors[1] / errors[0] * math.sqrt(peer.warm / ours.warm)
    remark = f"error {errors[0]:.2%}, beside shap's {errors[1]:.1%} in {peer.warm:.2g} s: {ratio:.1f} times less"
    figure = within(f"estimate {count} pixels on 784:50:50:50:50:10", ours, None, remark)
    yield figure._replace(target="an eighth of shap's error in equal time", met=ratio >= 8)


def _relative(values: np.ndarray, exact: np.ndarray) -> float:
    return float(np.linalg.norm(np.asarray(values) - np.asarray(exact)) / np.linalg.norm(exact))
