"""Names for the kinds of value that no static type describes, and for pandas, shared by every folder."""

from importlib import import_module
from typing import TYPE_CHECKING, Any, TypeAlias

Rows: TypeAlias = Any
"""One row or many, as users bring them: a pandas, Polars or Arrow table, an array, a sparse matrix, a dict or lists."""

Json: TypeAlias = Any
"""A value as `json` reads and writes it. One that came from a file has not been checked yet."""


class _LatePandas:
    """pandas, imported when one of its names is first used. That is slow, and much of the package does without it."""

    def __getattr__(self, name: str) -> object:
        found = getattr(import_module("pandas"), name)
        setattr(self, name, found)
        return found


if TYPE_CHECKING:
    import pandas as pd
else:
    pd = _LatePandas()
