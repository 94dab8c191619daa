"""Error against time on published networks: our methods beside shap's, and shapiq's where it is installed."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import shapcircuits as sc
from experiments import data
from experiments.forward import Forward
from experiments.run import Run, panels, timed

# Those of shapiq 1.8's estimators that do best here, with their best options. Its others are far slower.
_SHAPIQ_OPTIONS: dict[str, dict[str, object]] = {
    "LeverageSHAP": {},
    "OddSHAP": {},
    "RegressionMSR": {"index": "SV", "pairing_trick": True, "proxy_model": "linear"},
    "KernelSHAP": {"pairing_trick": True},
}
_GROWTH = 4
_MOST_REGRESSION_CELLS = 2**25  # Coalitions times players; past this, the regressions need gigabytes.


class Job(NamedTuple):
    """The score of one digit's own class, against a blank image."""

    name: str
    network: sc.Network
    image: np.ndarray
    players: np.ndarray

    @property
    def options(self) -> dict[str, Any]:
        is_by_pixel = self.players.max() + 1 == len(self.image)
        return {"background": 0 * self.image, "output": "score", "players": None if is_by_pixel else self.players}

    @property
    def active(self) -> np.ndarray:
        """The players that are not blank. Other explainers get only these, as ours would drop the rest."""
        return np.unique(self.players[self.image > 0])

    def game(self) -> Callable[[np.ndarray], np.ndarray]:
        """The score for rows that say which active players are present, from their first-layer sums."""
        forward = Forward(self.network, int(self.network.predict(self.image)[0]))
        weights, bias = forward.layers[0]
        steps = ((self.players == self.active[:, None]) * self.image).astype(np.float32) @ weights
        return lambda members: forward.from_sums(np.asarray(members, np.float32) @ steps + bias)


def study(run: Run) -> None:
    shallow, deep = (data.published(f"mnist_bnn_{name}_10") for name in ("1_blk_784_100", "4_blk_784_50_50_50_50"))
    patches = sc.patches((28, 28), 4).ravel()
    image = data.digit_with(patches, 16 if run.quick else 24)
    jobs = [Job("784:100:10, by pixel", shallow, image, np.arange(784))]
    jobs.append(Job("784:50:50:50:50:10, by patch", deep, image, patches))
    if not shapiq_methods():
        print("shapiq is left out: pip install shapiq lightgbm, on Python 3.12 or later, to compare with it too.")
    longest = 0.05 if run.quick else 2
    table = run.save_table("errors", [line for job in jobs for line in _lines(job, longest)])
    run.save_figure("errors", _figure(table))


def _lines(job: Job, longest: float) -> Iterator[dict[str, Any]]:
    """Each method with more and more effort, until a run takes `longest` seconds. The first run only warms up."""
    explainer = sc.Explainer(job.network, **job.options)
    explainer(job.image)
    result, seconds, _ = timed(lambda: sc.Explainer(job.network, **job.options)(job.image))
    exact = result.values.iloc[0].to_numpy()[job.active]
    yield {"job": job.name, "method": f"exact ({result.method})", "seconds": seconds, "relative error": 0.0}
    for name, (method, most_effort) in _methods(job).items():
        method(1)
        effort, seconds = 1, 0.0
        while (seconds < longest or effort <= _GROWTH) and effort <= most_effort:
            values, seconds, _ = timed(method, effort)
            error = np.linalg.norm(values - exact) / np.linalg.norm(exact)
            yield {"job": job.name, "method": name, "seconds": seconds, "relative error": error}
            effort *= _GROWTH


def _methods(job: Job) -> dict[str, tuple[Callable[[int], np.ndarray], float]]:
    """Each takes an effort, which counts pairs of orders or as many coalitions, and has a limit on it."""
    count = len(job.active)
    per_effort = 4 * (count + 1)
    regression_limit = _MOST_REGRESSION_CELLS / (per_effort * count)
    methods = {
        "our estimate": (partial(_ours, job), np.inf),
        "shap Permutation": (lambda effort: by_permutations(job.game(), count, 2 * effort), np.inf),
        "shap Kernel": (lambda effort: _by_kernel(job.game(), count, effort * per_effort), regression_limit),
    }
    for name, method in shapiq_methods().items():
        methods[name] = (lambda effort, method=method: method(job.game(), count, effort * per_effort), regression_limit)
    return methods


def shapiq_methods() -> dict[str, Callable[..., np.ndarray]]:
    """Those that are installed. Each takes a game, its number of players, and a number of coalitions."""
    if not find_spec("shapiq"):
        return {}
    from shapiq import approximator

    return {
        f"shapiq {name}": partial(_by_shapiq, partial(getattr(approximator, name), **options))
        for name, options in _SHAPIQ_OPTIONS.items()
        if hasattr(approximator, name)
    }


def _ours(job: Job, effort: int) -> np.ndarray:
    result = sc.estimate(job.network, job.image, error=0.5 / effort**0.5, intervals="normal", **job.options)
    return result.values.iloc[0].to_numpy()[job.active]


def by_permutations(game: Callable[[np.ndarray], np.ndarray], count: int, pairs: int) -> np.ndarray:
    import shap

    explainer = shap.PermutationExplainer(game, shap.maskers.Independent(np.zeros((1, count))), seed=0)
    return explainer(np.ones((1, count)), max_evals=pairs * (2 * count + 1), silent=True).values[0]


def _by_kernel(game: Callable[[np.ndarray], np.ndarray], count: int, coalitions: int) -> np.ndarray:
    import shap

    np.random.seed(0)
    explainer = shap.KernelExplainer(game, np.zeros((1, count)))
    return explainer.shap_values(np.ones(count), nsamples=coalitions, l1_reg=False, silent=True)


def _by_shapiq(
    kind: Callable[..., Any], game: Callable[[np.ndarray], np.ndarray], count: int, coalitions: int
) -> np.ndarray:
    with warnings.catch_warnings(action="ignore"):
        found = kind(n=count, random_state=0).approximate(coalitions, game)
    return np.array([found[(player,)] for player in range(count)])


def _figure(table: pd.DataFrame) -> Figure:
    figure, (axes,) = panels(1, 2, width=5, height=4.3)
    for ax, (job, lines) in zip(axes, table.groupby("job", sort=False), strict=True):
        for method, line in lines.groupby("method", sort=False):
            if method.startswith("exact"):
                ax.axvline(line["seconds"].item(), color="black", linestyle="--", label="our exact values: no error")
            else:
                ax.plot(line["seconds"], line["relative error"], "o-", label=method)
        ax.set(title=job, xlabel="seconds, with set-up", ylabel="relative error", xscale="log", yscale="log")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, fontsize=9)
    return figure
