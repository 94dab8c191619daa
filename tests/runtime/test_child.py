"""However a function in a child process ends, the parent gets its parts and a clear outcome."""

import pytest

import shapcircuits as sc
from shapcircuits.runtime.budget import Meter
from shapcircuits.runtime.child import run_here, run_in_child
from tests.runtime.errands import complain_and_exit, count_then_raise


@pytest.mark.parametrize("run", [run_here, run_in_child])
def test_a_generator_gives_its_parts(run):
    parts = []
    assert run(count_then_raise, (None,), Meter(None), "Counting", parts) is None
    assert parts == [0, 1, 2]


@pytest.mark.parametrize(
    ("error", "kind", "message"),
    [
        (MemoryError(), sc.BudgetError, "memory budget"),
        (TimeoutError(900), sc.BudgetError, "300 s is too small: this needs over 900 s"),
        (sc.InputError("it is empty", file="rows.csv"), sc.InputError, "rows.csv: it is empty"),
        (KeyError("a bug"), sc.WorkerError, "exited with 1 .*a bug"),
    ],
)
def test_an_error_reaches_the_parent_after_the_parts(error, kind, message):
    parts = []
    with pytest.raises(kind, match=message):
        run_in_child(count_then_raise, (error,), Meter(None), "Counting", parts)
    assert parts == [0, 1, 2]


def test_a_child_that_exits_is_quoted():
    with pytest.raises(sc.WorkerError, match="exited with 7 while starting; it said 'last words'"):
        run_in_child(complain_and_exit, (), Meter(None), "Waiting")
