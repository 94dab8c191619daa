"""Where a result goes: to a terminal as a readable table, to a pipe as CSV, or to a file."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from shapcircuits.cli.screen import say_if_cut, show
from shapcircuits.cli.streams import unless_unread

if TYPE_CHECKING:
    from pandas import DataFrame

    _Write = Callable[[DataFrame], None]

_SCREEN_ROWS = 60


def on_screen(output: Path | None) -> bool:
    return output is None and sys.stdout.isatty()


def emit(frame: DataFrame, output: Path | None) -> None:
    """A whole result. What follows it, a plot or a verdict, does not depend on its being read to the end."""
    with emitter(output, goes_on=True) as write:
        write(frame)


def emitter(output: Path | None, *, goes_on: bool) -> AbstractContextManager[_Write]:
    """Gives a function that takes a result's frames in turn. Unless the command `goes_on`, a closed pipe ends it."""
    from shapcircuits.tables.writer import table_writer

    if on_screen(output):
        return _screen_writer()
    if goes_on and output is None:
        return _ignoring_closed_pipe(table_writer(None))
    return table_writer(output)


@contextmanager
def _ignoring_closed_pipe(writer: AbstractContextManager[_Write]) -> Iterator[_Write]:
    with writer as write:

        def write_if_read(frame: DataFrame) -> None:
            with unless_unread(sys.stdout):
                write(frame)
                sys.stdout.flush()

        yield write_if_read


@contextmanager
def _screen_writer() -> Iterator[_Write]:
    """Keeps the first rows, and shows them as one table at the end."""
    import pandas as pd

    kept: list[DataFrame] = []
    total = 0

    def keep(frame: DataFrame) -> None:
        nonlocal total
        if total < _SCREEN_ROWS:
            kept.append(frame[:_SCREEN_ROWS])
        total += len(frame)

    yield keep
    show(pd.concat(kept)[:_SCREEN_ROWS])
    say_if_cut(_SCREEN_ROWS, total)
