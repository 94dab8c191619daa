"""The one way that kernels are compiled."""

import logging
import pickle
import re
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import IndexDataCacheFile
from numba.core.event import Event, Listener, register
from numba.core.serialize import dumps

from shapcircuits.runtime.clock import CLOCK

_PACKAGE = Path(__file__).parents[1]


def kernel(function: Callable[..., object]) -> Callable[..., Any]:
    """Compile on first use and keep the code on disk, if some folder is writable.

    A kernel releases the GIL and allocates nothing, so its calls count no references: the caller owns every array.
    One that another calls is inlined, since a tuple of arrays is costly to pass. A kernel checks no index, so whatever
    came from a file must have been validated.
    """
    return _compiled(function, is_inlined=True)


def subroutine(function: Callable[..., object]) -> Callable[..., Any]:
    """A kernel that others call and do not copy. For a long one with few arguments, that shortens the first run."""
    return _compiled(function, is_inlined=False)


def _compiled(function: Callable[..., object], *, is_inlined: bool) -> Callable[..., Any]:
    stamp = source_stamp(_PACKAGE, function.__module__)
    function.__qualname__ += f"_{stamp:08x}"
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False, "forceinline": is_inlined}
    try:
        compiled: Any = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # No folder for the cache is writable.
        return numba.njit(**options)(function)
    if compiled is not function:  # NUMBA_DISABLE_JIT leaves the function as it is.
        compiled._cache._cache_file = _CheckedFiles(compiled._cache._cache_file)
    return compiled


class _CheckedFiles:
    """A kernel's files in the cache, with a checksum. numba itself fails on a damaged file, or runs its code."""

    def __init__(self, files: IndexDataCacheFile) -> None:
        self._files = files
        self.flush = files.flush

    def save(self, key: object, code: object) -> None:
        content = dumps((key, code))
        self._files.save(key, (zlib.crc32(content), content))

    def load(self, key: object) -> object:
        """The code for a signature and a processor. None has it compiled, and saved over whatever was there."""
        try:
            entry = self._files.load(key)
            if entry is None:
                return None
            checksum, content = entry
            if zlib.crc32(content) == checksum:
                saved_key, code = pickle.loads(content)
                if saved_key == key:  # A damaged index may point to the code for other types.
                    return code
        except Exception:  # Damaged bytes can raise anything as they are unpickled.
            logging.getLogger("shapcircuits").debug("A file in the kernel cache is damaged.", exc_info=True)
        self.flush()
        return None


@cache
def source_stamp(package: Path, module: str) -> int:
    """A checksum of a module, and of all that it imports from the package, for the names of its cached kernels.

    numba watches only a kernel's own file, not those that hold the kernels, constants and records that it inlines.
    """
    sources: dict[str, bytes] = {}
    waiting = [module]
    while waiting:
        name = waiting.pop()
        if name not in sources:
            sources[name], imported = _source(package, name)
            waiting += imported
    return zlib.crc32(b"".join(sources[name] for name in sorted(sources)))


@cache
def _source(package: Path, module: str) -> tuple[bytes, list[str]]:
    """A module's text, and the names that it imports from the package. A name that is no module has neither."""
    path = package.parent.joinpath(*module.split(".")).with_suffix(".py")
    if not path.is_file():
        return b"", []
    text = path.read_bytes()
    # A statement's names are in brackets, or else on the rest of its line.
    statement = rf"^from ({package.name}[\w.]*) import (\([^)]*|.*)"
    imported = []
    for parent, names in re.findall(statement, text.decode(), re.MULTILINE):
        imported.append(parent)
        imported += [f"{parent}.{name}" for name in re.findall(r"\b[a-z]\w*", names)]
    return text, imported


class _Announcer(Listener):
    """Explains the pause when a kernel is not in the cache."""

    announced = False

    def on_start(self, event: Event) -> None:
        if self.announced:
            return
        function = event.data["dispatcher"].py_func
        if function.__module__.startswith("shapcircuits."):
            self.announced = True
            logging.getLogger("shapcircuits").info("Preparing kernels for this machine; later runs reuse them.")

    def on_end(self, event: Event) -> None:
        pass


class _ClockStopper(Listener):
    """numba holds its lock both while it compiles a kernel and while it loads one from the cache."""

    def on_start(self, event: Event) -> None:
        CLOCK.stop()

    def on_end(self, event: Event) -> None:
        CLOCK.resume()


register("numba:compile", _Announcer())
register("numba:compiler_lock", _ClockStopper())
