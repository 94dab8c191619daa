"""The exception family, and notes for what the user should know but need not fix."""

import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from importlib import import_module
from types import ModuleType

_LONGEST_QUOTE = 60
_DETAIL_CHARACTERS = 120
_ELLIPSIS = "..."


class ShapCircuitsError(Exception):
    """Base of every error that a user can cause. Reads as "file: place: cause".

    The three parts are also attributes. `exit_code` is the status that the command ends with.

    Args:
        cause: What is wrong, and often how to mend it.
        file: The file in which it is wrong, if there is one.
        place: Where it is wrong, such as a line or a layer.

    Examples:
        >>> try:
        ...     sc.Network.from_dense([([[1], [1]], [0]), ([[1], [1]], [0])])
        ... except sc.ShapCircuitsError as error:
        ...     print(error.place)
        ...     print(error.cause)
        layer 2
        weights of shape (2, 1) do not fit an input of shape (1,)
    """

    exit_code = 2

    def __init__(self, cause: str, *, file: str | os.PathLike[str] | None = None, place: str | None = None) -> None:
        super().__init__(cause)
        self.cause = cause
        self.file = file
        self.place = place

    def __str__(self) -> str:
        return ": ".join(str(part) for part in (self.file, self.place, self.cause) if part)


class InputError(ShapCircuitsError, ValueError):
    """A file, table or argument cannot be used as it is. It is also a `ValueError`, and its exit code is 2.

    Examples:
        >>> try:
        ...     sc.Budget(seconds=0)
        ... except sc.InputError as error:
        ...     print(error)
        a budget's seconds must be a positive number, not 0
    """


class MissingExtraError(ShapCircuitsError, ImportError):
    """An optional dependency is not installed. The message gives the command that installs it.

    It is also an `ImportError`, and its exit code is 2.

    Examples:
        >>> try:
        ...     raise sc.MissingExtraError("this needs onnx", file="model.onnx")
        ... except ImportError as error:
        ...     print(error)
        model.onnx: this needs onnx
    """


class BudgetError(ShapCircuitsError):
    """A step would pass its time or memory budget, or a stated size limit. Its exit code is 3.

    Attributes:
        partial: The result for the rows that were finished, where a query keeps them. Otherwise None.
        finished: For each row, whether it was finished. None where `partial` is.

    Examples:
        >>> network = sc.Network.from_dense([([[1], [1], [1]], [0])])
        >>> try:
        ...     sc.compile(network, "obdd", budget=sc.Budget(seconds=1e-9))
        ... except sc.BudgetError as error:
        ...     print(error)
        the time budget of 1e-09 s ran out; stopped after ...
    """

    exit_code = 3
    partial: object = None
    finished: list[bool] | None = None

    def keep(self, partial: object, labels: Iterable[object], finished: list[bool]) -> None:
        """Attach the `finished` rows' result, and name the others in the message by their `labels`."""
        self.partial = partial
        self.finished = finished
        missing = quoted(label for label, is_done in zip(labels, finished, strict=True) if not is_done)
        self.cause += f" Kept: {sum(finished):,} of {len(finished):,} rows. Missing: {missing}."


class WorkerError(ShapCircuitsError):
    """A child process ended without an answer, most often because the system killed it. Its exit code is 3.

    Examples:
        >>> try:
        ...     raise sc.WorkerError("the child process was killed by signal 9")
        ... except sc.ShapCircuitsError as error:
        ...     print(error.exit_code)
        3
    """

    exit_code = 3


class ShapCircuitsWarning(UserWarning):
    """An assumption or a substitution that shaped the result.

    Examples:
        >>> import warnings
        >>> network = sc.Network.from_dense([([[0.31], [0.72]], [0])])
        >>> with warnings.catch_warnings(record=True) as notes:
        ...     warnings.simplefilter("always", sc.ShapCircuitsWarning)
        ...     rounded = network.rounded(2)
        >>> print(notes[0].message)
        Weights were rounded to 2 digits: the function may change, and results are for the rounded one.
    """


def note(text: str) -> None:
    """Tell the user something: a warning in Python, a line on standard error from the command."""
    warnings.warn(text, ShapCircuitsWarning, stacklevel=2)


@contextmanager
def located(file: str | os.PathLike[str] | None = None, place: str | None = None) -> Iterator[None]:
    """Give errors raised in the block this file and place, unless they name their own."""
    try:
        yield
    except ShapCircuitsError as error:
        error.file = error.file or file
        error.place = error.place or place
        raise


@contextmanager
def damage(cause: str) -> Iterator[None]:
    """Catch everything but our own errors: h5py, zipfile, protobuf and NumPy each raise many built-in exceptions."""
    try:
        yield
    except ShapCircuitsError:
        raise
    except Exception as error:
        detail = str(error)[:_DETAIL_CHARACTERS]
        raise InputError(f"{cause} ({detail!r})") from error


def quoted(values: Iterable[object], most: int = 6) -> str:
    """A short list of users' values for a message; `repr` keeps control characters harmless."""
    texts = [repr(_clipped(str(value))) for value in values]
    listed = ", ".join(texts[:most])
    if len(texts) > most:
        return f"{listed} and {len(texts) - most} more"
    return listed


def _clipped(text: str) -> str:
    if len(text) <= _LONGEST_QUOTE:
        return text
    return text[: _LONGEST_QUOTE - len(_ELLIPSIS)] + _ELLIPSIS


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which command installs it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"this needs {module}, which could not be imported ({error}). "
            f'In your copy of shapcircuits, run: pip install ".[{extra}]"'
        ) from error
