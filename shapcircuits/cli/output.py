"""Where a result goes: to a terminal as a readable table, to a pipe as CSV, or to a file.

Users' text stays text, and a reader that has gone is no failure.
"""

from __future__ import annotations

import errno
import math
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from fractions import Fraction
from numbers import Integral, Real
from pathlib import Path
from typing import NamedTuple, TextIO

import shapcircuits as sc
from shapcircuits.aliases import pd

_Write = Callable[["pd.DataFrame"], None]

_SCREEN_ROWS = 60

_MOST_EXPLANATIONS = 5
_MOST_PLAYERS = 15
_LEAST_FIXED_POINT = 1e-3  # A smaller number is written with an exponent.


def on_screen(output: Path | None) -> bool:
    return output is None and sys.stdout.isatty()


def emit(frame: pd.DataFrame, output: Path | None) -> None:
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

        def write_if_read(frame: pd.DataFrame) -> None:
            with _unless_unread(sys.stdout):
                write(frame)
                sys.stdout.flush()

        yield write_if_read


@contextmanager
def _screen_writer() -> Iterator[_Write]:
    """Keeps the first rows, and shows them as one table at the end."""
    kept: list[pd.DataFrame] = []
    total = 0

    def keep(frame: pd.DataFrame) -> None:
        nonlocal total
        if total < _SCREEN_ROWS:
            kept.append(frame[:_SCREEN_ROWS])
        total += len(frame)

    yield keep
    show(pd.concat(kept)[:_SCREEN_ROWS])
    _say_if_cut(_SCREEN_ROWS, total)


class _PlayerLine(NamedTuple):
    """A player in the table of one row: its cell in that row, its value, and that value's half-width."""

    name: object
    cell: object
    value: float
    error: float


def show(frame: pd.DataFrame) -> None:
    """Print a frame, with its index, as a table."""
    index_names = [name or "row" for name in frame.index.names]
    lines = []
    for key, cells in zip(frame.index, frame.to_numpy(object), strict=True):
        keys = key if frame.index.nlevels > 1 else (key,)
        lines.append([*keys, *cells])
    _print_table([*index_names, *frame.columns], lines)


def show_explanations(results: Iterable[sc.Explanation]) -> None:
    """Print the first rows of some explanations, each with its largest values first."""
    total = 0
    for result in results:
        if total < _MOST_EXPLANATIONS:
            _show_rows(result, min(len(result), _MOST_EXPLANATIONS - total))
        total += len(result)
    _say_if_cut(_MOST_EXPLANATIONS, total)


def _say_if_cut(shown: int, total: int) -> None:
    if total > shown:
        say(f"These are the first {shown} of {total:,} rows. For all of them, pass -o FILE or pipe the output.")


def _show_rows(result: sc.Explanation, count: int) -> None:
    cells = result.data
    noun = "feature" if result.players is None else "player"
    for position in range(count):
        lines = _lines(result, cells, position)
        print(printable(_heading(result, position)))
        if result.is_estimate:
            _print_table([noun, "value", "estimated SHAP", "+/-"], lines)
        else:
            _print_table([noun, "value", result.kind], [(line.name, line.cell, line.value) for line in lines])


def _lines(result: sc.Explanation, cells: pd.DataFrame, position: int) -> list[_PlayerLine]:
    """A row's players, largest value first. Where they are many, the last line sums the rest."""
    values = result.values.iloc[position].tolist()
    errors = result.errors.iloc[position].tolist()
    lines = [
        _PlayerLine(name=name, cell=cells.iat[position, player], value=values[player], error=errors[player])
        for player, name in enumerate(cells.columns)
    ]
    lines.sort(key=lambda line: -abs(line.value))
    if len(lines) <= _MOST_PLAYERS + 1:
        return lines

    rest = lines[_MOST_PLAYERS:]
    rest_value = sum(line.value for line in rest)
    rest_error = sum(line.error for line in rest)
    # The values add up, so the rest is no further off than the listed ones and the base value together.
    other_errors = sum(errors) - rest_error + result.base_errors.iloc[position]
    others = _PlayerLine(name=f"{len(rest)} others", cell="", value=rest_value, error=min(rest_error, other_errors))
    return [*lines[:_MOST_PLAYERS], others]


def _heading(result: sc.Explanation, position: int) -> str:
    prediction = result.predictions.iloc[position]
    verdict = f"class {result.classes[prediction]}" if result.classes else f"predicted {_text(prediction)}"
    subject = result.subject(position)
    if result.classes and result.output != "class":
        subject += f", which is {_text(result.outputs.iloc[position])}"
    values = "Estimated values" if result.is_estimate else "Values"
    base = _text(result.base_values.iloc[position])
    intervals = f", with {result.intervals} intervals" if result.is_estimate else ""
    row = result.rows.index[position]
    return f"Row {row} is {verdict}. {values} for {subject}, from a base value of {base}{intervals}:"


def _print_table(header: Sequence[object], lines: Sequence[Sequence[object]]) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    # Each cell is a `Text`, since rich would read markup in a plain string.
    table = Table(box=box.SIMPLE_HEAD, show_edge=False)
    for column, name in enumerate(header):
        is_numeric = all(isinstance(line[column], Real) for line in lines)
        table.add_column(Text(printable(name)), justify="right" if is_numeric else "left", overflow="fold")
    for line in lines:
        table.add_row(*(Text(_text(value)) for value in line))
    Console().print(table, "")


def _text(value: object) -> str:
    """A cell as it is printed: a float is rounded, an exact number is in full, and a missing value is empty."""
    if isinstance(value, Real) and not isinstance(value, Integral | Fraction):
        return _rounded(float(value))
    if str(value) == "<NA>":
        return ""
    return printable(value)


def _rounded(number: float) -> str:
    if math.isnan(number):
        return ""
    if number.is_integer():
        return f"{number:.0f}"
    if abs(number) < _LEAST_FIXED_POINT:
        return f"{number:.1e}"
    decimals = 4 if abs(number) < 10 else 2
    return f"{number:.{decimals}f}"


def printable(text: object) -> str:
    """Text with its control characters spelt out, so that none can steer the terminal."""
    return "".join(map(_printable_character, str(text)))


def _printable_character(character: str) -> str:
    if character.isprintable() or character == "\n":
        return character
    return ascii(character)[1:-1]  # Without the quotes.


def say(text: object) -> None:
    """A line on standard error."""
    with _unless_unread(sys.stderr):
        print(printable(text), file=sys.stderr)


@contextmanager
def _unless_unread(stream: TextIO) -> Iterator[None]:
    """If the stream's reader has gone, as `head` does, send the rest nowhere and go on."""
    try:
        yield
    except OSError as error:
        if not is_closed_pipe(error):
            raise
        discard(stream)


def is_closed_pipe(error: OSError) -> bool:
    return isinstance(error, BrokenPipeError) or (sys.platform == "win32" and error.errno == errno.EINVAL)


def discard(stream: TextIO) -> None:
    """Point the stream at nothing, so that neither a later write nor the flush at exit fails."""
    with Path(os.devnull).open("wb") as nothing:
        os.dup2(nothing.fileno(), stream.fileno())
