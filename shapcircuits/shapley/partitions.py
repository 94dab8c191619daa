"""SHAP values on Dask, for tables beyond one machine."""

import time
import uuid
from collections.abc import Callable
from concurrent.futures import CancelledError
from pathlib import Path
from typing import Any

import pandas as pd

from shapcircuits.errors import InputError, WorkerError, import_extra, located
from shapcircuits.runtime.files import PathLike, reading, replacing
from shapcircuits.runtime.progress import progress

_CONNECT_SECONDS = 10


def explain_lazily(explainer: Callable[..., Any], rows: Any, exact: bool) -> Any:
    """A lazy frame of values. The compiled explainer is one task, so each worker receives it once.

    It travels in the graph and is not scattered: the scheduler can then send it again when a worker is lost.
    """
    shared = import_extra("dask", "dask").delayed(explainer, name=f"explainer-{uuid.uuid4().hex}", traverse=False)
    return rows.map_partitions(_explain_partition, shared, exact, meta=_explain_partition(rows._meta, explainer, exact))


def explain_parquet(
    explainer: Callable[..., Any], source: PathLike, target: PathLike, scheduler: str, id: str | None
) -> None:
    """Partitioned Parquet in and out, on a cluster that shares this file system. The folder appears whole."""
    distributed, frames = import_extra("distributed", "dask"), import_extra("dask.dataframe", "dask")
    if Path(target).exists():
        raise InputError("this folder exists already; remove it or choose another name", file=target)
    with reading(source) as folder:
        try:
            rows = frames.read_parquet(folder.resolve(strict=True), index=id)
            rows.columns  # noqa: B018 (reads the schema now)
        except (ValueError, KeyError, IndexError) as error:
            raise InputError(f"cannot be read as Parquet: {error}") from error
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
        values = explainer(rows)
        values = values.astype(str) if object in values.dtypes.tolist() else values
        written = client.compute(values.to_parquet(scratch, compute=False))
        try:
            while not written.done():
                update(len(list(scratch.glob("*.parquet"))))
                time.sleep(0.1)
            written.result()
        except (distributed.KilledWorker, CancelledError) as error:
            raise WorkerError(f"the cluster gave up: {error}") from error
        finally:
            written.cancel()


def _explain_partition(rows: pd.DataFrame, explainer: Callable[..., Any], exact: bool) -> pd.DataFrame:
    return explainer(rows, exact=exact).values
