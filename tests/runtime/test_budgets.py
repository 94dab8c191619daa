"""Budgets cover explaining, counting and the property checks, and leave out the preparing of kernels."""

import time

import numba
import numpy as np
import pytest

import shapcircuits as sc
from shapcircuits.runtime import jit  # noqa: F401  Importing it ties the clock to numba.
from shapcircuits.runtime.budget import Meter
from tests.oracles import random_layers


def run_out_while(stage, monkeypatch):
    """A clock that stands still, but shows 1,000 s at this stage."""
    monkeypatch.setattr(Meter, "elapsed", property(lambda meter: 1000 * meter.stage.startswith(stage)))


def network_of(widths, weights="binary"):
    return sc.Network.from_dense(random_layers(np.random.default_rng(0), widths, weights))


@pytest.mark.parametrize(
    ("widths", "weights", "options"),
    [
        ([8, 4, 1], "integer", {}),
        ([17, 5, 1], "integer", {}),
        ([8, 4, 1], "integer", {"background": np.eye(8), "method": "circuit"}),
        ([8, 4, 1], "integer", {"exact": True}),
        ([6, 4, 1], "integer", {"output": "score"}),
        ([30, 4, 1], "binary", {"output": "score"}),
        ([30, 4, 1], "binary", {"output": "score", "background": np.eye(30)}),
        ([30, 4, 1], "integer", {"output": "score"}),
    ],
)
def test_explaining_rows_stops_when_the_time_is_up(widths, weights, options, monkeypatch):
    explainer = sc.Explainer(network_of(widths, weights), **options)
    rows = np.ones((1, widths[0]))
    explainer(rows)
    run_out_while("explaining", monkeypatch)
    with pytest.raises(sc.BudgetError, match=r"while explaining 1 distinct rows\. Pass fewer rows"):
        explainer(rows)


@pytest.mark.parametrize("route", ["obdd", "cnf"])
@pytest.mark.parametrize("query", ["count", "counts", "is_smooth", "is_decomposable"])
def test_counts_and_properties_take_a_budget(route, query):
    majority = sc.Network.from_dense([(np.ones((5, 1)), [0])])
    ask = getattr(sc.compile(majority, route), query)
    assert ask(budget=sc.Budget()) == ask()
    with pytest.raises(sc.BudgetError, match="time budget"):
        ask(budget=sc.Budget(seconds=1e-9))


def test_compiling_a_kernel_uses_none_of_the_budget():
    meter = Meter(None)
    start = time.monotonic()
    assert numba.njit(lambda x: np.sort(x).sum())(np.ones(2)) == 2
    assert meter.elapsed < (time.monotonic() - start) / 2
    before = meter.elapsed
    time.sleep(0.02)
    assert meter.elapsed >= before + 0.01
