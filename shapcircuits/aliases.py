"""Names for the kinds of value that no static type describes, shared by every folder."""

from typing import Any, TypeAlias

Rows: TypeAlias = Any
"""One row or many, as users bring them: a pandas, Polars or Arrow table, an array, a sparse matrix, a dict or lists."""

Json: TypeAlias = Any
"""A value as `json` reads and writes it. One that came from a file has not been checked yet."""
