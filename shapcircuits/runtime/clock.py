"""The clock that budgets run on. It stands still while kernels are prepared, which is no part of any one job."""

import os
import threading
import time


class _Clock:
    """Monotonic seconds, less all the time for which it has stood still."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._stops = 0
        self._stopped_at = 0.0
        self._lost = 0.0

    def now(self) -> float:
        with self._lock:
            moment = self._stopped_at if self._stops else time.monotonic()
            return moment - self._lost

    def stop(self) -> None:
        """Stand still until `resume` has been called as often."""
        with self._lock:
            if not self._stops:
                self._stopped_at = time.monotonic()
            self._stops += 1

    def resume(self) -> None:
        with self._lock:
            self._stops = max(self._stops - 1, 0)
            if not self._stops and self._stopped_at:
                self._lost += time.monotonic() - self._stopped_at
                self._stopped_at = 0.0

    def after_fork(self) -> None:
        """The threads that held the lock, or stopped the clock, are not in the new process."""
        self._lock = threading.Lock()
        self._stops = 0
        self.resume()


CLOCK = _Clock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=CLOCK.after_fork)
