"""Reading, set-up and the result's own memory count against the budget."""

import numpy as np
import pytest

import shapcircuits as sc
from shapcircuits.features.distribution import counted_rows
from shapcircuits.features.encoder import Encoder
from shapcircuits.runtime import budget
from shapcircuits.runtime.clock import CLOCK
from tests.oracles import random_layers

NETWORK = sc.Network.from_dense(random_layers(np.random.default_rng(0), [12, 4, 3]))
ROWS = np.random.default_rng(0).integers(2, size=(40, 12))
WAYS = {
    "circuit": lambda rows, **options: sc.Explainer(NETWORK, method="circuit", **options)(rows),
    "units": lambda rows, **options: sc.Explainer(NETWORK, output="score", method="units", **options)(rows),
    "enumeration": lambda rows, **options: sc.Explainer(NETWORK, method="enumeration", **options)(rows),
    "banzhaf": lambda rows, **options: sc.Explainer(NETWORK, **options).banzhaf(rows),
    "interactions": lambda rows, **options: sc.Explainer(NETWORK, **options).interactions(rows),
    "estimate": lambda rows, **options: sc.estimate(NETWORK, rows, error=0.5, **options),
}


@pytest.fixture
def steady_memory(monkeypatch):
    """Loading a library adds to the process, but not to these tests."""
    monkeypatch.setattr(budget, "resident_bytes", lambda: 0)


def reading_takes(seconds, n_rows, monkeypatch):
    """A clock that moves only while a table of so many rows is read."""
    now = [0]
    levels = Encoder.levels

    def slow_levels(encoder, rows):
        now[0] += seconds * (len(rows) == n_rows)
        return levels(encoder, rows)

    monkeypatch.setattr(CLOCK, "now", lambda: now[0])
    monkeypatch.setattr(Encoder, "levels", slow_levels)


@pytest.mark.parametrize("way", WAYS)
def test_a_result_that_cannot_fit_is_refused_before_the_rows_are_read(way, steady_memory):
    unreadable = np.full((200_000, 12), 7, np.uint8)
    with pytest.raises(sc.BudgetError, match=r"memory budget .* while making room for 200,000 rows"):
        WAYS[way](unreadable, background=ROWS[:2], budget=sc.Budget(gigabytes=0.015))


@pytest.mark.parametrize("argument", ["background", "marginals"])
@pytest.mark.parametrize("way", WAYS)
def test_a_background_that_cannot_fit_is_refused_before_it_is_read(way, argument, steady_memory):
    unreadable = np.full((200_000, 12), 7, np.uint8)
    with pytest.raises(sc.BudgetError, match=r"memory budget .* while reading 200,000 rows"):
        WAYS[way](ROWS, **{argument: unreadable}, budget=sc.Budget(gigabytes=0.004))


@pytest.mark.parametrize("slow_table", [40, 7], ids=["rows", "background"])
@pytest.mark.parametrize("way", WAYS)
def test_reading_counts_and_the_message_has_the_true_time(way, slow_table, monkeypatch):
    reading_takes(13, slow_table, monkeypatch)
    with pytest.raises(sc.BudgetError, match=rf"stopped after 13\.0 s while reading {slow_table} rows"):
        WAYS[way](ROWS, background=ROWS[:7], budget=sc.Budget(seconds=1))


def test_an_estimate_has_one_budget_for_its_background_and_its_rows(monkeypatch):
    reading_takes(0.6, 40, monkeypatch)
    with pytest.raises(sc.BudgetError, match=r"stopped after 1\.2 s"):
        WAYS["estimate"](ROWS, background=ROWS, budget=sc.Budget(seconds=1))


@pytest.mark.parametrize("way", WAYS)
def test_rows_in_batches_give_the_same_values(way, monkeypatch):
    whole = WAYS[way](ROWS, background=ROWS[:9])
    assert whole.values.any(axis=None)
    monkeypatch.setattr(budget, "_CELLS_A_BATCH", 5 * 12)
    batched = WAYS[way](ROWS, background=ROWS[:9])
    np.testing.assert_allclose(batched.values, whole.values, atol=1e-12)
    np.testing.assert_allclose(batched.base_values, whole.base_values, atol=1e-12)


@pytest.mark.parametrize("cells", [np.array([0, 1, 200], np.uint8), np.array([-1e300, -2.5, -1, 0, 1e-300, 1, 3.5])])
def test_a_background_is_counted_as_numpy_does(cells):
    rows = np.random.default_rng(0).choice(cells, size=(500, 3))
    for found, wanted in zip(counted_rows(rows), np.unique(rows, axis=0, return_counts=True), strict=True):
        np.testing.assert_array_equal(found, wanted)
