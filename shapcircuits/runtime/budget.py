"""Limits on time and memory, and the meter that a running step checks them with."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Real

from shapcircuits.errors import BudgetError, InputError
from shapcircuits.runtime.clock import CLOCK
from shapcircuits.runtime.limits import group_free_bytes

GIGABYTE = 10**9
_ENDLESS = 1e9
_SHARE_OF_FREE_MEMORY = 0.8
_SMALL_SHARE = 1e-4  # Of the memory limit.
_RECENT_SECONDS = 0.005
_CELLS_A_BATCH = 2**22


@dataclass(frozen=True)
class Budget:
    """How long one call may run, and how much memory it may add. Memory is also capped at 80% of what is free.

    A call that would pass either limit stops with a `BudgetError`. Time spent on preparing kernels does not count.

    Attributes:
        seconds: The time on the clock. `math.inf` lifts the limit.
        gigabytes: The memory that the call may add to the process and its child, in units of a billion bytes.

    Raises:
        InputError: A limit is not a positive number.

    Examples:
        >>> budget = sc.Budget(seconds=10)
        >>> budget
        Budget(seconds=10.0, gigabytes=8.0)
        >>> network = sc.Network.from_dense([([[1], [1], [1]], [0])])
        >>> sc.compile(network, budget=budget).count()
        4
    """

    seconds: float = 300.0
    gigabytes: float = 8.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            is_number = isinstance(value, Real)
            if not (is_number and value > 0):
                raise InputError(f"a budget's {name} must be a positive number, not {value!r}")
            # Infinity would give NaN when time is shared out, and then no share would ever end.
            object.__setattr__(self, name, float(min(value, _ENDLESS)))


class Meter:
    """A budget that has started to run. A step sets `stage`, which says how far it got if it has to stop."""

    def __init__(self, budget: Budget | None, advice: str = "Raise the budget.") -> None:
        if budget is not None and not isinstance(budget, Budget):
            raise InputError(f"budget must be a Budget(seconds=..., gigabytes=...), not {budget!r}")
        self.budget = budget or Budget()
        self.advice = advice
        self.stage = "starting"
        self._start = CLOCK.now()
        self._seconds = self.budget.seconds
        self._baseline = resident_bytes()
        self._asked = 0.0  # When the system was last asked about memory.
        self.byte_limit = min(self.budget.gigabytes * GIGABYTE, _SHARE_OF_FREE_MEMORY * _free_bytes())

    @property
    def elapsed(self) -> float:
        return CLOCK.now() - self._start

    @property
    def seconds_left(self) -> float:
        return self._seconds - self.elapsed

    @contextmanager
    def share(self, part: float) -> Iterator[None]:
        """Give the block only a part of the time that is left, so that something else can be tried after it."""
        whole = self._seconds
        if part < 1:
            self._seconds -= (1 - part) * self.seconds_left
        try:
            yield
        finally:
            self._seconds = whole

    @contextmanager
    def apart(self) -> Iterator[None]:
        """The block has a budget of its own, so neither its time nor the memory that it keeps is taken from this."""
        start = self.elapsed
        held = resident_bytes()
        try:
            yield
        finally:
            self._seconds += self.elapsed - start
            self._baseline += resident_bytes() - held

    def batches(self, n_rows: int, width: int) -> Iterator[slice]:
        """Rows of `width` cells, so few at a time that their copies are small. The time is checked between batches."""
        step = max(_CELLS_A_BATCH // max(width, 1), 1)
        for start in range(0, max(n_rows, 1), step):
            if start:
                self.check_time()
            yield slice(start, start + step)

    def check_time(self) -> None:
        if self.seconds_left < 0:
            raise self.exceeded(f"the time budget of {self.budget.seconds:g} s ran out")

    def reserve(self, size: float) -> None:
        """Stop unless there is time left and `size` more bytes fit. Call it before a large allocation."""
        self.check_time()
        # Asking the system takes some microseconds, so a recent answer serves for small requests.
        if size > self.byte_limit * _SMALL_SHARE or self.elapsed > self._asked + _RECENT_SECONDS:
            self._asked = self.elapsed
            added = resident_bytes() - self._baseline
            if added + size > self.byte_limit:
                raise self.out_of_memory()

    def out_of_memory(self) -> BudgetError:
        return self.exceeded(f"the memory budget of {self.byte_limit / GIGABYTE:.3g} GB is too small")

    def exceeded(self, reason: str) -> BudgetError:
        """The error to raise: the reason, how far the step got, and the caller's advice."""
        return BudgetError(f"{reason}; stopped after {self.elapsed:.1f} s while {self.stage}. {self.advice}")


def resident_bytes(pid: int | None = None) -> int:
    """Memory held by a process, by default this one; 0 once it has ended."""
    import psutil

    try:
        process = psutil.Process(pid)
        processes = [process]
        if pid is not None and sys.platform == "win32":
            # A virtual environment's python.exe only launches the interpreter, which does the work.
            processes += process.children()
        return sum(one.memory_info().rss for one in processes)
    except psutil.Error:
        return 0


def _free_bytes() -> float:
    """Free memory on the machine, or in the container or batch job if that is less."""
    import psutil

    return min(psutil.virtual_memory().available, group_free_bytes())
