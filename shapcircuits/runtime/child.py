"""Run a function in a child process that can be stopped: for libraries that exit, hang or ignore Ctrl-C."""

import ctypes
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Generator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import IO, Any, Literal, NamedTuple, TypeAlias, TypeVar

from shapcircuits.errors import ShapCircuitsError, WorkerError
from shapcircuits.runtime.budget import Meter, resident_bytes
from shapcircuits.runtime.progress import progress

Result = TypeVar("Result")
Report = Callable[[str, float], None]
Payload: TypeAlias = Any
"""Whatever the function that is run returns, yields, reports or raises."""

_POLL_SECONDS = 0.02
_EXIT_SECONDS = 5  # For a child that has closed its output, so that its own exit code is seen.
_QUOTED_LINES = 3  # The end of a child's standard error goes into the error's message.
_QUOTED_CHARACTERS = 300
_LONGEST_ALARM = 2**30
_ALARM_GRACE_SECONDS = 10
_STDOUT = 1
_STDERR = 2
_PR_SET_PDEATHSIG = 1
_CREATE_NEW_PROCESS_GROUP = 0x200

_Kind = Literal["progress", "part", "result", "error", "ended"]


class _Request(NamedTuple):
    """The one thing that a parent sends to its child."""

    parent_pid: int
    seconds: float
    function: Callable[..., Payload]
    arguments: tuple[object, ...]


class _Message(NamedTuple):
    """A child sends any number of "progress" and "part", then a "result" or an "error". "ended" follows its last."""

    kind: _Kind
    content: Payload


def run_in_child(
    function: Callable[..., Result],
    arguments: tuple[object, ...],
    meter: Meter,
    title: str,
    parts: list[Payload] | None = None,
) -> Result:
    """`function(*arguments, report)` in a new interpreter, killed at the meter's limits or on Ctrl-C.

    The function calls `report(stage, share_done)` as it goes, and raises MemoryError when it runs out of room, or
    TimeoutError with the seconds that it would need. The interpreter imports only the function's module, so the caller
    needs no `__main__` guard.

    With `parts`, the function is a generator. What it yields is added to that list at once, and so survives a stop.
    """
    if parts is None:
        parts = []
    request = _Request(parent_pid=os.getpid(), seconds=meter.seconds_left, function=function, arguments=arguments)
    pickled = pickle.dumps(request, pickle.HIGHEST_PROTOCOL)
    messages: queue.SimpleQueue[_Message] = queue.SimpleQueue()
    complaints: deque[bytes] = deque(maxlen=_QUOTED_LINES)
    with _started() as child:
        # Threads do the blocking on the pipes, so that this one is free to watch the meter.
        threads = [
            threading.Thread(target=_exchange, args=(child.stdin, child.stdout, pickled, messages), daemon=True),
            threading.Thread(target=complaints.extend, args=(child.stderr,), daemon=True),
        ]
        try:
            for thread in threads:
                thread.start()
            outcome = _watch(child.pid, messages, meter, title, parts)
            if outcome.kind == "ended":
                with suppress(subprocess.TimeoutExpired):
                    child.wait(_EXIT_SECONDS)
        finally:
            child.kill()
            for thread in filter(threading.Thread.is_alive, threads):
                thread.join()
    if outcome.kind == "result":
        return outcome.content
    if outcome.kind == "ended":
        raise _no_answer(child.returncode, complaints, meter.stage)
    if isinstance(outcome.content, MemoryError):
        raise meter.out_of_memory()
    if isinstance(outcome.content, TimeoutError):
        (needed,) = outcome.content.args
        raise meter.exceeded(
            f"the time budget of {meter.budget.seconds:g} s is too small: this needs over {needed:.0f} s"
        )
    raise outcome.content


def run_here(
    function: Callable[..., Result],
    arguments: tuple[object, ...],
    meter: Meter,
    title: str,
    parts: list[Payload] | None = None,
) -> Result:
    """Like `run_in_child` but in this process, for a function that reports often enough to be stopped there."""
    if parts is None:
        parts = []
    with progress(title, 1) as update:

        def report(stage: str, share: float) -> None:
            meter.stage = stage
            meter.reserve(0)
            update(share)

        return _drained(function(*arguments, report), parts.append)


def _drained(result: Payload, keep: Callable[[Payload], None]) -> Payload:
    """A function's result; or None, once all that a generator yields is handed to `keep`."""
    if not isinstance(result, Generator):
        return result
    for part in result:
        keep(part)
    return None


def _no_answer(exit_code: int, complaints: deque[bytes], stage: str) -> WorkerError:
    how = f"was killed by signal {-exit_code}" if exit_code < 0 else f"exited with {exit_code}"
    cause = f"the child process {how} while {stage}"
    said = b" ".join(complaints).decode(errors="replace").strip()
    if said:
        cause += f"; it said {said[-_QUOTED_CHARACTERS:]!r}"
    return WorkerError(cause)


def _started() -> "subprocess.Popen[bytes]":
    """A new interpreter that finds the modules that this one does, and waits in `serve`."""
    # Python's imports pass over entries of sys.path that are not text, such as a Path that a notebook appended.
    paths = [path for path in sys.path if path and isinstance(path, str)]
    paths.append(str(Path(__file__).parents[2]))
    search_path = os.pathsep.join(dict.fromkeys(paths))
    try:
        return subprocess.Popen(
            [sys.executable or "", "-P", "-c", f"from {__name__} import serve; serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            env=os.environ | {"PYTHONPATH": search_path, "OPENBLAS_NUM_THREADS": "1"},
            # Ctrl-C must reach only the parent, which then ends the child. Windows ignores the first of these.
            start_new_session=True,
            creationflags=_CREATE_NEW_PROCESS_GROUP if sys.platform == "win32" else 0,
        )
    except OSError as error:
        raise WorkerError(f"a child process could not be started: {error}") from error


def _watch(
    pid: int, messages: "queue.SimpleQueue[_Message]", meter: Meter, title: str, parts: list[Payload]
) -> _Message:
    """Follow a child's progress, time and memory, until the message that settles its outcome."""
    share = 0.0
    with progress(title, 1) as update:
        while True:
            with suppress(queue.Empty):
                message = messages.get(timeout=_POLL_SECONDS)
                if message.kind == "part":
                    parts.append(message.content)
                elif message.kind == "progress":
                    meter.stage, share = message.content
                else:
                    return message
            update(share)
            meter.reserve(resident_bytes(pid))


def _exchange(to: IO[bytes], back: IO[bytes], request: bytes, messages: "queue.SimpleQueue[_Message]") -> None:
    """Send the request, then queue the child's messages until its output closes."""
    try:
        with suppress(OSError), to:
            to.write(request)
        with suppress(EOFError, pickle.UnpicklingError):
            while True:
                messages.put(pickle.load(back))
    finally:
        messages.put(_Message(kind="ended", content=None))


def serve() -> None:
    """The child's side: one request from standard input, messages on standard output."""
    # Messages keep standard output to themselves: whatever a library prints goes to standard error.
    channel = os.fdopen(os.dup(_STDOUT), "wb")
    os.dup2(_STDERR, _STDOUT)
    request: _Request = pickle.load(sys.stdin.buffer)
    _end_with_parent(request.parent_pid, request.seconds)
    reported_at = 0.0

    def send(kind: _Kind, content: Payload) -> None:
        pickle.dump(_Message(kind=kind, content=content), channel, pickle.HIGHEST_PROTOCOL)
        channel.flush()

    def report(stage: str, share: float) -> None:
        nonlocal reported_at
        if time.monotonic() - reported_at > _POLL_SECONDS:
            reported_at = time.monotonic()
            send("progress", (stage, share))

    try:
        result = request.function(*request.arguments, report)
        send("result", _drained(result, partial(send, "part")))
    except (ShapCircuitsError, TimeoutError) as error:
        send("error", error)
    except MemoryError:
        send("error", MemoryError())


def _end_with_parent(parent_pid: int, seconds: float) -> None:
    """Do not outlive a parent that was killed outright. Off Linux, the time budget is the backstop."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        if os.getppid() != parent_pid:  # It died before the signal was asked for.
            sys.exit(1)
    elif hasattr(signal, "alarm"):
        signal.alarm(int(min(seconds, _LONGEST_ALARM)) + _ALARM_GRACE_SECONDS)
