"""One run of a study: its settings, its folder, and how it times things."""

import json
import os
import platform
import statistics
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import psutil
from matplotlib.figure import Figure

import shapcircuits as sc
from experiments.data import AbsentDataError

_PACKAGES = ("numpy", "pandas", "numba", "pysdd", "python-sat", "oxidd", "shap", "scikit-learn", "keras", "tensorflow")


@dataclass
class Run:
    folder: Path
    quick: bool
    seconds: float
    written: list[str] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)
    load_at_start: float = field(default_factory=lambda: psutil.getloadavg()[0])

    @contextmanager
    def part(self) -> Iterator[None]:
        """If the block lacks data or an extra, say so and go on after it."""
        try:
            yield
        except (AbsentDataError, sc.MissingExtraError) as error:
            self.left_out.append(str(error))
            print(f"  left out: {error}", file=sys.stderr, flush=True)

    def save_table(self, name: str, records: list[dict[str, Any]] | pd.DataFrame) -> pd.DataFrame:
        table = pd.DataFrame(records)
        table.to_csv(self._path(f"{name}.csv"), index=False, float_format="%.8g")
        return table

    def save_figure(self, name: str, figure: Figure) -> None:
        figure.savefig(self._path(f"{name}.png"), dpi=90)

    def save_environment(self, seconds: float) -> None:
        """The versions and the hardware, with the files that this run wrote. A run with no result writes nothing."""
        if not self.written:
            return
        facts = {
            "quick": self.quick,
            "seconds": round(seconds, 1),
            "files": self.written,
            "left out": self.left_out,
            "processor": _processor(),
            "cores": len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count(),
            "gigabytes": round(psutil.virtual_memory().total / 1e9, 1),
            "load at start": round(self.load_at_start, 2),
            "system": platform.platform(),
            "versions": {"python": platform.python_version(), "shapcircuits": sc.__version__} | _versions(),
        }
        (self.folder / "environment.json").write_text(json.dumps(facts, indent=2) + "\n")
        print(f"  done in {seconds:.0f} s", flush=True)

    def _path(self, name: str) -> Path:
        self.folder.mkdir(parents=True, exist_ok=True)
        self.written.append(name)
        print(f"  {self.folder / name}", flush=True)
        return self.folder / name


class Timed(NamedTuple):
    """`answer` is None where the budget ran out, and `stopped` is then the message."""

    answer: Any
    seconds: float
    stopped: str = ""


def timed(function: Callable[..., Any], *arguments: object, **options: object) -> Timed:
    start = time.perf_counter()
    try:
        return Timed(function(*arguments, **options), time.perf_counter() - start)
    except sc.BudgetError as error:
        return Timed(None, time.perf_counter() - start, str(error))


def warm(function: Callable[..., Any], *arguments: object, **options: object) -> Timed:
    """The median time of five calls, after one that is not timed."""
    answer = function(*arguments, **options)
    return Timed(answer, statistics.median(timed(function, *arguments, **options).seconds for _ in range(5)))


def panels(down: int, across: int, width: float = 3.6, height: float = 3.2) -> tuple[Figure, Any]:
    """A figure, and its axes in an array of shape (down, across). The sizes are those of one panel, in inches."""
    figure = Figure((across * width, down * height), layout="constrained")
    return figure, figure.subplots(down, across, squeeze=False)


def _versions() -> dict[str, str]:
    versions = {}
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return versions


def _processor() -> str:
    with suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()
