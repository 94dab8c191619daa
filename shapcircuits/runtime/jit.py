"""The one way that kernels are compiled."""

import logging
from collections.abc import Callable
from typing import Any

import numba
from numba.core import event


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use and keep the code on disk, if some folder is writable.

    A kernel releases the GIL and allocates nothing, so its calls count no references: the caller owns every array.
    One that another calls is inlined, since a tuple of arrays is costly to pass. A kernel checks no index, so whatever
    came from a file must have been validated.
    """
    options: Any = {"nogil": True, "error_model": "numpy", "_nrt": False, "forceinline": True}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


class _Announcer(event.Listener):
    """Explains the pause when a kernel is not in the cache."""

    announced = False

    def on_start(self, event: Any) -> None:
        if not self.announced and event.data["dispatcher"].py_func.__module__.startswith("shapcircuits."):
            self.announced = True
            logging.getLogger("shapcircuits").info("Preparing kernels for this machine; later runs reuse them.")

    def on_end(self, event: Any) -> None:
        pass


event.register("numba:compile", _Announcer())
