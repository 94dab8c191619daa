"""What a container, a batch system or `ulimit` leaves to this process. The machine's own totals show none of it."""

import ctypes
import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath
from typing import NamedTuple

_PROCESS = Path("/proc/self")
_M_ARENA_MAX = -8  # glibc's number for the most arenas that its allocator may keep.
_NO_LIMIT = 2**62  # Version 1 writes "no limit" as a number near 2**63.


class _MemoryFiles(NamedTuple):
    """How a version of cgroups names a limit, the usage, and the parts of it that Linux gives back on demand."""

    limit: str
    usage: str
    reclaimable: tuple[str, ...]


class _MemoryLimit(NamedTuple):
    """A limit that is set on the control group in `folder`."""

    folder: Path
    files: _MemoryFiles
    size: int


_RECLAIMABLE = ("active_file", "inactive_file", "slab_reclaimable")
_MEMORY_FILES = (
    _MemoryFiles(limit="memory.max", usage="memory.current", reclaimable=_RECLAIMABLE),
    # Past this one a process is not killed, but slowed almost to a stop.
    _MemoryFiles(limit="memory.high", usage="memory.current", reclaimable=_RECLAIMABLE),
    # Version 1.
    _MemoryFiles(
        limit="memory.limit_in_bytes",
        usage="memory.usage_in_bytes",
        reclaimable=("total_active_file", "total_inactive_file"),
    ),
)


def group_free_bytes() -> float:
    """The least memory that is left in any of the process's control groups; infinite if none has a limit."""
    free = math.inf
    for limit in _memory_limits(_PROCESS):
        words = _words(limit.folder / "memory.stat")
        amounts = dict(zip(words[::2], words[1::2], strict=False))
        reclaimable = sum(int(amounts.get(name, 0)) for name in limit.files.reclaimable)
        usage = sum(map(int, _words(limit.folder / limit.files.usage)))  # One number, or none if there is no file.
        used = usage - reclaimable
        free = min(free, max(limit.size - used, 0))
    return free


def group_cores() -> float:
    """The smallest CPU quota of the process's control groups, in cores; infinite if none has one."""
    return _cpu_quota(_PROCESS)


def address_limit() -> float:
    """The bytes that the process may reserve, used or not, under `ulimit -v` and `ulimit -d`."""
    return min(_address_limits().values(), default=math.inf)


def address_room() -> float:
    """How many more bytes it may reserve."""
    import psutil

    reserved = psutil.Process().memory_info()
    rooms = [max(limit - getattr(reserved, kind), 0) for kind, limit in _address_limits().items()]
    return min(rooms, default=math.inf)


def spare_addresses() -> None:
    """Under such a limit, keep allocators from reserving ahead: Arrow's takes 1 GiB, and glibc's 64 MiB a thread."""
    if _address_limits():
        os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")  # Arrow reads it once, at its first allocation.
        with suppress(AttributeError):  # Not every C library has the function.
            ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)


def _address_limits() -> dict[str, int]:
    """The limits that are set, each under psutil's name for what it counts."""
    if sys.platform != "linux":  # Windows has no such limits, and macOS does not count reservations as Linux does.
        return {}
    import resource

    limits = {"vms": resource.getrlimit(resource.RLIMIT_AS)[0], "data": resource.getrlimit(resource.RLIMIT_DATA)[0]}
    return {kind: limit for kind, limit in limits.items() if limit != resource.RLIM_INFINITY}


@cache
def _memory_limits(process: Path) -> list[_MemoryLimit]:
    limits = []
    for folder in _groups(process, "memory"):
        for files in _MEMORY_FILES:
            for word in _words(folder / files.limit):
                if word.isdecimal() and int(word) < _NO_LIMIT:
                    limits.append(_MemoryLimit(folder=folder, files=files, size=int(word)))
    return limits


@cache
def _cpu_quota(process: Path) -> float:
    cores = math.inf
    for folder in _groups(process, "cpu"):
        words = _words(folder / "cpu.max")
        if not words:  # Version 1 has a file for each of the two numbers.
            words = _words(folder / "cpu.cfs_quota_us") + _words(folder / "cpu.cfs_period_us")
        if len(words) == 2 and all(map(str.isdecimal, words)):  # No quota is "max", or -1 in version 1.
            quota, period = map(int, words)
            cores = min(cores, quota / period)
    return cores


def _groups(process: Path, controller: str) -> Iterator[Path]:
    """The folders of the process's group and of the visible groups above it. A limit on any of them binds."""
    paths = _group_paths(process, controller)
    for line in _text(process / "mountinfo").splitlines():
        # A line reads "id parent device root folder ... - file_system source options".
        mount, _, system = (part.split(" ") for part in line.partition(" - "))
        file_system = system[0]
        options = system[-1].split(",")
        if file_system not in paths or (file_system == "cgroup" and controller not in options):
            continue
        # A container mounts only its own part of the tree, so the group's path counts from that part's root.
        root, folder = mount[3:5]
        path = paths[file_system]
        inside = path.relative_to(root) if path.is_relative_to(root) else PurePosixPath()
        for part in (inside, *inside.parents):
            yield Path(folder, part)


def _group_paths(process: Path, controller: str) -> dict[str, PurePosixPath]:
    """The path of the process's group, by the file system that holds it: "cgroup2", or "cgroup" for version 1."""
    paths = {}
    for line in _text(process / "cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers:
            paths["cgroup2"] = PurePosixPath(path)
        elif controller in controllers.split(","):
            paths["cgroup"] = PurePosixPath(path)
    return paths


def _words(path: Path) -> list[str]:
    return _text(path).split()


def _text(path: Path) -> str:
    """A file of the system's; empty where this system, or this version of cgroups, has none."""
    with suppress(OSError):
        return path.read_text(errors="replace")
    return ""
