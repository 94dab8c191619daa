"""Progress on standard error, shown only on a terminal or in a notebook, and only for steps that take a while."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Protocol

_DELAY_SECONDS = 0.7
_LINE_SECONDS = 0.25  # Each redrawn line is a message to the browser.
_screen = threading.Lock()


class Update(Protocol):
    """Takes the amount done so far, and any words to show beside it."""

    def __call__(self, done: float, status: str = "", /) -> None: ...


@contextmanager
def progress(title: str, total: float | None = None) -> Iterator[Update]:
    """Yield the function that updates the display. One bar shows at a time; others stay silent."""
    is_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    if not (is_notebook or (sys.stderr and sys.stderr.isatty())):
        yield lambda done, status="": None
        return
    display = _line if is_notebook else _bar
    start = time.monotonic()
    show: Update | None = None

    def update(done: float, status: str = "") -> None:
        nonlocal show
        is_due = show is None and time.monotonic() - start > _DELAY_SECONDS
        if is_due and _screen.acquire(blocking=False):
            stack.callback(_screen.release)
            show = stack.enter_context(display(title, total))
        if show is not None:
            show(done, status)

    with ExitStack() as stack:
        yield update


def _titled(title: str, status: str) -> str:
    return f"{title} ({status})" if status else title


@contextmanager
def _bar(title: str, total: float | None) -> Iterator[Update]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(title, total=total)
        yield lambda done, status="": bar.update(task, completed=done, description=_titled(title, status))


@contextmanager
def _line(title: str, total: float | None) -> Iterator[Update]:
    """A line that overwrites itself. In a notebook, rich draws nothing unless ipywidgets is installed."""
    start = time.monotonic()
    due = start
    width = 0

    def show(done: float, status: str = "") -> None:
        nonlocal due, width
        now = time.monotonic()
        if now < due:
            return
        due = now + _LINE_SECONDS
        share = f" {min(done / total, 1):.0%}," if total else ""
        seconds = now - start + _DELAY_SECONDS  # The step began before its line did.
        text = f"{_titled(title, status)}:{share} {seconds:.0f} s".ljust(width)
        width = len(text)
        print(f"\r{text}", end="", file=sys.stderr, flush=True)

    try:
        yield show
    finally:
        print(f"\r{' ' * width}\r", end="", file=sys.stderr, flush=True)
