"""The one way that kernels are compiled."""

import logging
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import event

_KERNEL_FOLDERS = ("runtime", "circuit", "compilers", "shapley", "queries")


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use and keep the code on disk, if some folder is writable.

    A kernel releases the GIL and allocates nothing, so its calls count no references: the caller owns every array.
    One that another calls is inlined, since a tuple of arrays is costly to pass. A kernel checks no index, so whatever
    came from a file must have been validated.
    """
    function.__qualname__ += f"_{_source_stamp():08x}"
    options: Any = {"nogil": True, "error_model": "numpy", "_nrt": False, "forceinline": True}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


@cache
def _source_stamp() -> int:
    """A checksum for the cache's file names. numba watches only a kernel's own file, not those that it inlines."""
    package = Path(__file__).parents[1]
    sources = sorted(path for folder in _KERNEL_FOLDERS for path in (package / folder).glob("*.py"))
    return zlib.crc32(b"".join(map(Path.read_bytes, sources)))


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
