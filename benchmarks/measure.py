"""Timing, peak memory, and the figures that a case reports."""

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import psutil

_REPEAT_SECONDS = 2.0


class Timing(NamedTuple):
    """`cold` is the first call, which prepares any kernels that it needs; `warm` is the best of the later ones."""

    result: Any
    cold: float
    warm: float
    gigabytes: float


class Figure(NamedTuple):
    work: str
    warm: float
    cold: float
    gigabytes: float
    peer: str
    ratio: float | None
    target: str
    met: bool | None
    remark: str


def timed(work: Callable[[], Any], *, once: bool = False, command: bool = False, repeats: int = 1) -> Timing:
    """Run the work cold, watching the memory of this process and its children, then warm for about two seconds.

    For a `command`, only the children count. There are at least `repeats` warm runs.
    """
    done, peak, me = threading.Event(), 0, psutil.Process()

    def watch() -> None:
        nonlocal peak
        while not done.wait(0.02) or not (peak or command):
            with suppress(psutil.Error):
                peak = max(
                    peak, sum(process.memory_info().rss for process in [me, *me.children(recursive=True)][command:])
                )

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        result, cold = _clocked(work)
    finally:
        done.set()
        watcher.join()
    times: list[float] = []
    while not once and (sum(times) < _REPEAT_SECONDS or len(times) < repeats):
        del result
        result, seconds = _clocked(work)
        times.append(seconds)
    return Timing(result, cold, min(times, default=cold), peak / 1e9)


def against(work: str, ours: Timing, peer: str, seconds: float, least: float | None, remark: str = "") -> Figure:
    """Our time as a ratio to a peer's `seconds` for the same work."""
    ratio, target = seconds / ours.warm, f"{least:g} times faster" if least else ""
    return Figure(work, ours.warm, ours.cold, ours.gigabytes, peer, ratio, target, least and ratio >= least, remark)


def within(work: str, ours: Timing, seconds: float | None, remark: str = "", gigabytes: float = 8) -> Figure:
    """Our time against a limit, where no peer finishes."""
    target, met = (
        (f"{seconds:.3g} s, {gigabytes:.2g} GB", ours.warm < seconds and ours.gigabytes < gigabytes)
        if seconds
        else ("", None)
    )
    return Figure(work, ours.warm, ours.cold, ours.gigabytes, "", None, target, met, remark)


def check(is_right: object) -> None:
    if not is_right:
        raise RuntimeError("the work that was timed gave a wrong answer")


def _clocked(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    result = work()
    return result, time.perf_counter() - start
