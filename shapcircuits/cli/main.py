"""The `shapcircuits` command. Exit codes: 0 done, 1 a check came out false, 2 bad input, 3 over budget."""

import atexit
import gc
import inspect
import logging
import signal
import sys
import warnings
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from functools import cache, wraps
from typing import Annotated, Any, get_type_hints

import typer

from shapcircuits import __version__
from shapcircuits.cli import building, checking, demo, explaining, querying
from shapcircuits.cli.output import discard, is_closed_pipe, say
from shapcircuits.errors import BudgetError, InputError, ShapCircuitsError
from shapcircuits.runtime.limits import spare_addresses

_ALLOCATIONS_PER_COLLECTION = 200_000
_SIGNAL_EXIT_BASE = 128  # A shell reports the end by signal n as 128 + n.


def _flattened(command: Callable[..., None]) -> Callable[..., None]:
    """A command as Typer needs it. Commands share groups of options as dataclasses, whose fields become options here.

    In --help, the plain parameters come first, and then each group's fields.
    """
    parameters = _parameters(command)
    groups: dict[str, Any] = {each.name: each.annotation for each in parameters if is_dataclass(each.annotation)}
    flat = [each for each in parameters if each.name not in groups]
    for group in groups.values():
        flat += _parameters(group)

    @wraps(command)
    def run(**values: object) -> None:
        grouped = {}
        for name, group in groups.items():
            own_values = {field.name: values.pop(field.name) for field in fields(group)}
            grouped[name] = group(**own_values)
        command(**values, **grouped)

    vars(run)["__signature__"] = inspect.Signature(flat)
    run.__annotations__ = {each.name: each.annotation for each in flat}
    return run


@cache  # Commands share groups, and evaluating their annotations is a tenth of the start.
def _parameters(function: Callable[..., object]) -> list[inspect.Parameter]:
    """As keywords, since only among those may one without a default follow one that has a default."""
    hints = get_type_hints(function, include_extras=True)
    parameters = inspect.signature(function).parameters
    return [each.replace(kind=each.KEYWORD_ONLY, annotation=hints[name]) for name, each in parameters.items()]


app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in (
    demo.demo,
    building.train,
    building.compile,
    explaining.explain,
    explaining.compare,
    querying.robustness,
    querying.reasons,
    querying.rules,
    checking.verify,
    checking.check_proof,
):
    app.command()(_flattened(command))


def _print_version(asked: bool) -> None:
    if asked:
        print(f"shapcircuits {__version__}")
        raise typer.Exit


@app.callback()
def _before(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Show the version.")] = False,
) -> None:
    """Exact SHAP values, robustness and reasons for binarized neural networks."""


def main() -> None:
    """Run the command, with notes and errors as plain lines on standard error."""
    # Start-up is mostly imports, and a fifth of it went to collecting garbage among them, then and again at exit.
    gc.set_threshold(_ALLOCATIONS_PER_COLLECTION)
    atexit.register(gc.freeze)
    spare_addresses()
    _say_notes_plainly()
    _unwind_on_signals()
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        try:
            app(prog_name="shapcircuits")
        finally:
            sys.stdout.flush()  # Here a failure to write can still be reported. At exit it could not.
    except ShapCircuitsError as error:
        _fail(error)
    except MemoryError:
        _fail(BudgetError("the machine ran out of memory"))
    except OSError as error:
        discard(sys.stdout)
        if not is_closed_pipe(error):
            _fail(InputError(error.strerror or str(error), file=error.filename or "standard output"))


def _say_notes_plainly() -> None:
    """Warnings, each only once, and the package's log go to standard error without their place in the source."""
    told: set[str] = set()

    def show_note(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in told:
            told.add(str(message))
            say(f"note: {message}")

    warnings.showwarning = show_note
    logger = logging.getLogger("shapcircuits")
    logger.setLevel(logging.INFO)
    logger.addHandler(logging.StreamHandler())
    logger.propagate = False


def _unwind_on_signals() -> None:
    """Being terminated or hung up on unwinds like Ctrl-C, so that scratch files and child processes go too."""
    signal.signal(signal.SIGTERM, _leave)
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # nohup ignores it.
        signal.signal(signal.SIGHUP, _leave)


def _leave(signal_number: int, _: object) -> None:
    sys.exit(_SIGNAL_EXIT_BASE + signal_number)


def _fail(error: ShapCircuitsError) -> None:
    say(f"error: {error}")
    sys.exit(error.exit_code)
