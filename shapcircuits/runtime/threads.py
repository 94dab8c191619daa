"""Chunks of work on a thread pool. Kernels release the GIL, and Ctrl-C or a budget stops them between chunks."""

import math
import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import TYPE_CHECKING, TypeVar

from shapcircuits.runtime.limits import address_limit, group_cores
from shapcircuits.runtime.progress import progress

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

# A thread reserves a stack, and 64 MiB for glibc's allocator. With this much each, they take a small part of a limit.
_ADDRESSES_A_THREAD = 2**29
_CHUNKS_A_THREAD = 4  # Several, so that a thread that finishes early finds more work.
_SHORTEST_CHUNK_NANOSECONDS = 3e5  # Less is not worth handing to a thread.
_LONGEST_CHUNK_NANOSECONDS = 3e7  # Ctrl-C and budgets wait for the end of a chunk.


def thread_count() -> int:
    """The cores that this process may use, or SHAPCIRCUITS_THREADS if that is set."""
    asked = os.environ.get("SHAPCIRCUITS_THREADS", "")
    if asked.isdecimal() and int(asked):
        return int(asked)
    return math.ceil(min(_allowed_cores(), group_cores(), address_limit() / _ADDRESSES_A_THREAD))


def _allowed_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def spans(count: int, cost: float, multiple: int = 1) -> list[tuple[int, int]]:
    """Ranges that cover `count` items of about `cost` nanoseconds each: one for a small job, else about 30 ms each.

    Each is a pair (start, stop), and starts at a multiple of `multiple`.
    """
    even_share = -(-count // (_CHUNKS_A_THREAD * thread_count()))  # Rounded up.
    fewest = _SHORTEST_CHUNK_NANOSECONDS / cost
    most = _LONGEST_CHUNK_NANOSECONDS / cost
    size = int(min(max(even_share, fewest), most))
    step = max(size // multiple, 1) * multiple
    return [(start, min(start + step, count)) for start in range(0, count, step)]


def in_parallel(function: Callable[[Item], Result], items: Sequence[Item], title: str) -> Generator[Result, None, None]:
    """`map(function, items)` in order, on all cores, with a progress bar. A pool lives for one call: fork is safe."""
    if len(items) <= 1:
        yield from map(function, items)
        return
    workers = thread_count()
    most_pending = _CHUNKS_A_THREAD * workers  # Results that wait for their turn take memory.
    pending: deque[Future[Result]] = deque()
    with progress(title, len(items)) as update, ThreadPoolExecutor(workers) as pool:
        try:
            for done in range(len(items)):
                submitted = done + len(pending)
                for item in items[submitted : done + most_pending]:
                    pending.append(pool.submit(function, item))
                yield pending.popleft().result()
                update(done + 1)
        finally:
            for future in pending:
                future.cancel()


class _BlasLimit:
    """The limit is the whole process's. So the first thread to ask sets it, and the last to leave lifts it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._n_holders = 0
        self._restoring = ExitStack()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._n_holders:
                self._restoring.enter_context(_libraries().limit(limits=1, user_api="blas"))
            self._n_holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._n_holders -= 1
                if not self._n_holders:
                    self._restoring.close()


@cache
def _libraries() -> "ThreadpoolController":
    """Finding them takes milliseconds. NumPy's own is loaded by the time that anything is multiplied."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


one_blas_thread = _BlasLimit()
"""Within `with one_blas_thread():` NumPy's products stay on their own thread, and round the same on any number."""
