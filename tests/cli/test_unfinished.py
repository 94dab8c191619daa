"""Work that is done is kept: when the reader of a pipe leaves, and when the budget ends at some row."""

import os
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import shapcircuits as sc
from shapcircuits.runtime.budget import Meter
from shapcircuits.runtime.child import run_in_child
from tests.cli.conftest import NETWORK, ROWS, table


@pytest.mark.parametrize("command", ["explain", "reasons"])
def test_a_closed_pipe_does_not_cost_the_plot(run, monkeypatch, command):
    run(f"{command} model.json rows.csv --plot whole.svg")
    with monkeypatch.context() as patch:
        reader, writer = os.pipe()
        os.close(reader)
        with os.fdopen(writer, "w") as out, os.fdopen(os.dup(writer), "w", buffering=1) as err:
            patch.setattr(sys, "stdout", out)
            patch.setattr(sys, "stderr", err)
            run(f"{command} model.json rows.csv --plot cut.svg")
    assert Path("cut.svg").read_text().count("\n") == Path("whole.svg").read_text().count("\n")


@pytest.fixture
def hard_row(monkeypatch):
    """The budget ends as soon as the search for reasons comes to the row 1, 1, 1, 1, 1, 1."""
    from shapcircuits.queries import hitting

    escape = hitting._Escapes.escape

    def escape_or_stop(oracle, held):
        if oracle._row.all():
            raise sc.BudgetError("the time ran out.")
        return escape(oracle, held)

    monkeypatch.setattr(hitting._Escapes, "escape", escape_or_stop)
    rows = ROWS.iloc[[5, 9, 63, 5, 20]].reset_index(drop=True)
    rows.to_csv("some.csv", index=False)
    return rows


@pytest.mark.parametrize(("options", "kept"), [("", [0, 1, 3]), ("--radius 6", [0, 1])])
def test_the_finished_rows_of_reasons_are_written(run, hard_row, options, kept):
    found = table(run(f"reasons model.json some.csv {options}", code=3), index_col="row")
    assert found.index.tolist() == kept
    np.testing.assert_array_equal(found, sc.reasons(NETWORK, hard_row.loc[kept]))
    assert f"Kept: {len(kept)} of 5 rows. Missing: '2', " in run.err


def test_the_finished_rows_of_robustness_are_written(run, hard_row, monkeypatch):
    from shapcircuits.queries import flips

    nearest = flips._nearest

    def nearest_or_stop(search, n_classes, question):
        if question.row.all():
            raise sc.BudgetError("the time ran out.")
        return nearest(search, n_classes, question)

    monkeypatch.setattr(flips, "_nearest", nearest_or_stop)
    found = table(run("robustness model.json some.csv", code=3), index_col="row")
    assert found["distance"].equals(sc.robustness(NETWORK, hard_row.loc[[0, 1, 3]])["distance"])
    assert "Kept: 3 of 5 rows. Missing: '2', '4'" in run.err


def test_the_error_holds_the_finished_rows(run, hard_row):
    with pytest.raises(sc.BudgetError, match="Missing: '2', '4'") as caught:
        sc.reasons(NETWORK, hard_row, k=2)
    pd.testing.assert_frame_equal(caught.value.partial, sc.reasons(NETWORK, hard_row.loc[[0, 1, 3]], k=2))


def test_what_a_child_yields_survives_its_end(tmp_path, monkeypatch):
    (tmp_path / "stuck.py").write_text("import time\ndef work(report):\n    yield 1\n    yield 2\n    time.sleep(99)")
    monkeypatch.syspath_prepend(tmp_path)
    from stuck import work

    parts = []
    meter = Meter(sc.Budget(seconds=60))
    clock = time.monotonic
    monkeypatch.setattr(time, "monotonic", lambda: clock() + 60 * (len(parts) == 2))
    with pytest.raises(sc.BudgetError, match="time budget"):
        run_in_child(work, (), meter, "", parts)
    assert parts == [1, 2]
