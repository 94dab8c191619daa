"""Networks that do not compile: the score by units, enumeration of patches, and estimates."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd

import shapcircuits as sc
from benchmarks.measure import Figure, Timing, against, check, timed, within
from benchmarks.peers import by_all_coalitions
from experiments import data
from experiments.estimates import Job, by_permutations, shapiq_methods
from experiments.forward import Forward

_MOST_GROWTH = 12  # "About ten times", with room for noise.
_WIDE_ROWS = 100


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
    against_blank = partial(sc.estimate, job.network, image, intervals="normal", **job.options)
    ours = timed(lambda: against_blank(error=0.01))
    truth = against_blank(error=0.002, seed=1).values.iloc[0]
    yield _tightness("192 pixels on 784:50:50:50:50:10, to 0.01", ours, truth)
    yield _tightness("the same, with no error given", timed(against_blank), truth)

    game, count = job.game(), len(job.active)
    own_error = _relative(ours.result.values.iloc[0], truth)

    def beside(peers: dict[str, Callable[..., np.ndarray]], first_effort: int, least: int) -> Figure:
        runs = {
            name: _in_equal_time(partial(peer, game, count), first_effort, ours.warm) for name, peer in peers.items()
        }
        # An error falls as the root of the time, which corrects for the little by which the times differ.
        errors = {
            name: _relative(run.result, truth.iloc[job.active]) * math.sqrt(run.warm / ours.warm)
            for name, run in runs.items()
        }
        best = min(errors, key=errors.__getitem__)
        ratio = errors[best] / own_error
        others = ", ".join(f"{name} {error:.1%}" for name, error in errors.items())
        remark = f"error {own_error:.2%}; in equal time {others}: {ratio:.1f} times less"
        figure = within(f"the same to 0.01, beside {best}", ours, None, remark)
        return figure._replace(target=f"{least} times less error in equal time", met=ratio >= least)

    yield beside({"shap Permutation": by_permutations}, first_effort=200, least=16)
    if shapiq_methods():
        yield beside(shapiq_methods(), first_effort=4000, least=5)
    else:
        print("shapiq's estimators are left out. On Python 3.12 or later, run: pip install shapiq", flush=True)

    digits = data.digits()
    against_digits = partial(sc.estimate, job.network, digits[100], background=digits[:100], output="score")
    ours = timed(lambda: against_digits(intervals="normal"))
    yield within("one digit against 100, with no error given", ours, 10)
    truth = against_digits(intervals="normal", error=ours.result.errors.max(axis=None) / 4, seed=1).values.iloc[0]
    yield _tightness("the same", ours, truth)


def _tightness(work: str, ours: Timing, truth: pd.Series) -> Figure:
    widest = ours.result.errors.max(axis=None)
    worst = (ours.result.values.iloc[0] - truth).abs().max()
    remark = f"intervals up to {widest:.2g} and errors up to {worst:.2g}: {widest / worst:.1f} times"
    figure = within(f"normal intervals for {work}", ours, None, remark)
    return figure._replace(target="at most 3 times the largest error", met=widest <= 3 * worst)


def _in_equal_time(peer: Callable[[int], np.ndarray], effort: int, seconds: float) -> Timing:
    """A peer's run that takes about so long. A first one, with the effort given, finds its pace."""
    effort = max(int(effort * seconds / timed(lambda: peer(effort)).warm), effort)
    return timed(lambda: peer(effort))


def wide_probability() -> Iterator[Figure]:
    table = pd.read_csv(data.find("tables/card_default.csv")).drop(columns="ID")
    network = sc.train(table, "default_payment_next_month", wide=True)
    rows = table[-_WIDE_ROWS:]
    backgrounds = {"the training frequencies": None, "100 rows": table[:100], "all 30,000 rows": table}
    for name, background in backgrounds.items():
        options = {"background": background, "output": "probability", "intervals": "normal", "error": 0.01}
        ours = timed(partial(sc.estimate, network, rows, **options))
        check(ours.result.errors.max(axis=None) <= 0.01)
        remark = f"{network!r}; {ours.warm / len(rows) * 1e3:.1f} ms a row"
        yield within(f"a wide probability for {len(rows)} rows, against {name}", ours, 0.01 * len(rows), remark)


def _relative(values: np.ndarray, exact: np.ndarray) -> float:
    return float(np.linalg.norm(np.asarray(values) - np.asarray(exact)) / np.linalg.norm(exact))
