"""SHAP values on Dask, for tables beyond one machine."""

from __future__ import annotations

import time
import uuid
from concurrent.futures import CancelledError
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import pandas as pd

from shapcircuits.aliases import Rows
from shapcircuits.errors import InputError, WorkerError, import_extra, located
from shapcircuits.runtime.files import PathLike, reading, replacing
from shapcircuits.runtime.progress import progress

if TYPE_CHECKING:
    from shapcircuits.shapley.result import Explanation

DaskFrame: TypeAlias = Any
"""A lazy Dask DataFrame. Dask is optional, so its own type is not named."""

_CONNECT_SECONDS = 10
_POLL_SECONDS = 0.1


class Explaining(Protocol):
    """An `Explainer` or an `Estimator`."""

    def __call__(self, rows: Rows) -> Explanation | DaskFrame: ...

    def prepare_for_many(self, rows: Rows) -> None: ...


_latest_explainer: dict[str, Explaining] = {}  # By the name of its task.


def explain_lazily(explainer: Explaining, rows: DaskFrame, *, as_table: bool = False, **options: bool) -> DaskFrame:
    """A lazy frame of values, or `as_table` of whole tables. The explainer is one task, so a worker receives it once.

    It travels in the graph and is not scattered: the scheduler can then send it again when a worker is lost.
    """
    no_rows = rows._meta  # An empty pandas frame with the same columns.
    explainer.prepare_for_many(no_rows)
    dask = import_extra("dask", "dask")
    name = f"explainer-{uuid.uuid4().hex}"
    shared = dask.delayed(explainer, name=name, traverse=False)
    explain = partial(_explain_partition, name=name, as_table=as_table, options=options)
    return rows.map_partitions(explain, shared, meta=explain(no_rows, explainer))


def explain_parquet(explainer: Explaining, source: PathLike, target: PathLike, scheduler: str, id: str | None) -> None:
    """Partitioned Parquet in and out, on a cluster that shares this file system. The folder appears whole."""
    distributed = import_extra("distributed", "dask")
    frames = import_extra("dask.dataframe", "dask")
    if Path(target).exists():
        raise InputError("this folder exists already; remove it or choose another name", file=target)
    rows = _read_parquet(frames, source, id)
    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {scheduler!r}: {error}") from error
    with (
        client,
        replacing(target) as scratch,
        located(source),
        progress("Explaining partitions", rows.npartitions) as update,
    ):
        needs_details = explainer(rows._meta).needs_details
        values = _fit_for_parquet(explain_lazily(explainer, rows, as_table=needs_details))
        written = client.compute(values.to_parquet(scratch, compute=False))
        try:
            while not written.done():
                files = list(scratch.glob("*.parquet"))
                update(len(files))
                time.sleep(_POLL_SECONDS)
            written.result()
        except (distributed.KilledWorker, CancelledError) as error:
            raise WorkerError(f"the cluster gave up: {error}") from error
        finally:
            written.cancel()


def _read_parquet(frames: ModuleType, source: PathLike, id_column: str | None) -> DaskFrame:
    """`frames` is the module `dask.dataframe`."""
    with reading(source) as folder:
        try:
            rows = frames.read_parquet(folder.resolve(strict=True), index=id_column)
            rows.columns  # noqa: B018 (reads the schema now)
        except (ValueError, KeyError, IndexError) as error:
            raise InputError(f"cannot be read as Parquet: {error}") from error
    return rows


def _fit_for_parquet(values: DaskFrame) -> DaskFrame:
    """Parquet has no Python objects, as Fractions are, and no numbered columns, as patches are. Both become text."""
    as_text = {name: str for name, dtype in values.dtypes.items() if dtype.kind == "O"}
    return values.astype(as_text).rename(columns=str)


def _explain_partition(
    rows: pd.DataFrame, explainer: Explaining, *, name: str, as_table: bool, options: dict[str, bool]
) -> pd.DataFrame:
    # Without a cluster, Dask's processes get a new copy with each partition. The first has built its method already.
    if name not in _latest_explainer:
        _latest_explainer.clear()
    result = _latest_explainer.setdefault(name, explainer)(rows, **options)
    return result.table() if as_table else result.values
