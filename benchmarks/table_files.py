"""How long table files take to read and to write."""

import csv
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import shapcircuits as sc
from benchmarks.measure import Figure, check, timed, within
from shapcircuits.tables.reader import read_chunks
from shapcircuits.tables.writer import table_writer

_ROWS = 1_000_000
_WORKBOOK_ROWS = 10_000
_COLUMNS = 14
_MANY_COLUMNS = 10_000


def table_files() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        yield from _reading(Path(folder, "rows.csv"))
        values = pd.DataFrame(np.random.default_rng(0).normal(size=(_ROWS, _COLUMNS))).add_prefix("x")
        for suffix, count in ((".csv", _ROWS), (".parquet", _ROWS), (".xlsx", _WORKBOOK_ROWS)):
            ours = timed(partial(_write, Path(folder, f"values{suffix}"), values[:count]), once=True)
            yield within(f"write {count:,} rows of {_COLUMNS} floats as {suffix}", ours, None)


def _reading(path: Path) -> Iterator[Figure]:
    network, adult = sc.datasets.load_wide_demo()
    encoder = network.encoder
    rows = adult.sample(_ROWS, replace=True, random_state=0)

    def encode() -> int:
        return sum(len(encoder.levels(chunk)) for chunk in read_chunks(path, columns=encoder.columns))

    for name, quoting in (("no quotes", csv.QUOTE_MINIMAL), ("text in quotes", csv.QUOTE_NONNUMERIC)):
        rows.to_csv(path, index=False, quoting=quoting)
        ours = timed(encode, once=True)
        check(ours.result == _ROWS)
        yield within(f"read and encode {_ROWS:,} rows of Adult, {name}", ours, None)

    samples = np.random.default_rng(0).normal(size=(2, _MANY_COLUMNS))
    pd.DataFrame(samples).add_prefix("x").to_csv(path, index=False)
    ours = timed(lambda: sc.read_table(path), once=True)
    check(np.allclose(ours.result, samples))
    yield within(f"read two rows of {_MANY_COLUMNS:,} columns", ours, None)


def _write(path: Path, frame: pd.DataFrame) -> None:
    with table_writer(path) as write:
        write(frame)
