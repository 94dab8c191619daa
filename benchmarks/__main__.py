"""Run each case in a process of its own, with an empty kernel cache, and print and save the figures."""

import argparse
import multiprocessing
import os
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pandas as pd

from benchmarks.cases import CASES, run_case
from benchmarks.measure import Figure


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(CASES)}; all by default")
    parser.add_argument("--output", type=Path, default=Path("results"), help="the folder for benchmarks.csv")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"unknown case: {', '.join(sorted(unknown))}")
    figures: list[Figure] = []
    for name in arguments.cases or CASES:
        with (
            tempfile.TemporaryDirectory() as cache,
            ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
        ):
            os.environ["NUMBA_CACHE_DIR"] = cache
            for figure in pool.submit(run_case, name).result():
                print(_line(figure), flush=True)
                figures.append(figure)
    arguments.output.mkdir(parents=True, exist_ok=True)
    pd.DataFrame(figures, columns=Figure._fields).to_csv(arguments.output / "benchmarks.csv", index=False)
    return int(any(figure.met is False for figure in figures))


def _line(figure: Figure) -> str:
    parts = [f"{figure.work}: {figure.warm:.3g} s warm, {figure.cold:.3g} s cold, {figure.gigabytes:.2f} GB"]
    parts += [f"{figure.ratio:,.1f} times faster than {figure.peer}"] if figure.ratio else []
    parts += [f"target {figure.target}: {'met' if figure.met else 'MISSED'}"] if figure.target else []
    return "; ".join(filter(None, [*parts, figure.remark]))


if __name__ == "__main__":
    raise SystemExit(main())
