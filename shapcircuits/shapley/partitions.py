"""SHAP values for a Dask DataFrame."""

from collections.abc import Callable
from typing import Any

import pandas as pd


def explain_lazily(explainer: Callable[..., Any], rows: Any, exact: bool) -> Any:
    """A lazy frame of values. The compiled explainer is one task, so each worker receives it once.

    It travels in the graph and is not scattered: the scheduler can then send it again when a worker is lost.
    """
    import uuid

    from dask import delayed

    shared = delayed(explainer, name=f"explainer-{uuid.uuid4().hex}", traverse=False)
    return rows.map_partitions(_explain_partition, shared, exact, meta=_explain_partition(rows._meta, explainer, exact))


def _explain_partition(rows: pd.DataFrame, explainer: Callable[..., Any], exact: bool) -> pd.DataFrame:
    return explainer(rows, exact=exact).values
