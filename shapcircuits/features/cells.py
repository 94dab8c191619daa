"""What a cell means, whether it comes typed or as text. No cell's meaning depends on the cells around it."""

from __future__ import annotations

import re
from decimal import Decimal
from typing import TYPE_CHECKING

import numpy as np

from shapcircuits.features.matching import fold

if TYPE_CHECKING:
    import pandas as pd
    from pandas.api.extensions import ExtensionDtype

MISSING = frozenset({"", "?", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "\\n"})
"""The folded spellings of a missing cell, in any kind of column."""

NO_VALUE = MISSING | {"none", "-", "--", ".", "\N{EN DASH}", "\N{EM DASH}"}
"""Among numbers, dates and Booleans these are missing too, though each can be a category."""

NUMBER = r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]{1,4})?"
TOTAL = re.compile(r"(?:(?:grand )?totals?|sum|summe|gesamt|totale|totaal|итого|合計|合计):?", re.IGNORECASE)
TRUTH = dict.fromkeys(("true", "yes", "y", "t"), 1.0) | dict.fromkeys(("false", "no", "n", "f"), 0.0)

_DECIMAL_DIGITS = 28  # `Decimal` rounds to this many, which would make one category of two long codes.
_NUMBER = re.compile(NUMBER)
_INFINITY = re.compile(r"[+-]?inf(?:inity)?")
_ID_NAME = re.compile(
    r"(?i:(?:^|[\W_])(?:id|uuid|guid)$|^id[\W_]|^(?:index|identifier|row ?_?(?:id|number))$)|[a-z]I[dD]$"
)
# In one case throughout, only the word before "id" tells PASSENGERID from PAID or CHLORID.
_JOINED_ID_NAME = re.compile(
    r"(?:account|applicant|application|booking|case|claim|client|cust|customer|emp|employee|invoice|item|loan|member"
    r"|order|passenger|patient|person|policy|product|record|respondent|sample|session|student|subject|transaction|user)id"
)


def distinct_texts(cells: pd.Series) -> tuple[np.ndarray, list[str]]:
    """Each row's code, and the distinct cells as text, with "" for a null. Row i holds `texts[codes[i]]`."""
    import pandas as pd

    if cells.dtype == object:
        # As objects, True and 1 would count as one value, and a list could not be hashed.
        objects = cells.where(cells.notna(), "").tolist()
        code_of: dict[str, int] = {}
        row_codes = [code_of.setdefault(text, len(code_of)) for text in map(_text, objects)]
        return np.array(row_codes, np.intp), list(code_of)
    codes, values = pd.factorize(cells)
    scalar_type = _numpy_dtype(values.dtype) if _is_narrow_float(values.dtype) else object
    texts = [*map(_text, values.to_numpy(scalar_type)), ""]
    null_code = len(values)
    return np.where(codes < 0, null_code, codes), texts


def by_row(readings: list[float | None], codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From a reading of each of the `distinct_texts`: each row's value, and which rows had no reading."""
    values = np.array(readings, float)
    stray = np.array([reading is None for reading in readings], bool)
    return values[codes], stray[codes]


def _text(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _numpy_dtype(dtype: np.dtype | ExtensionDtype) -> np.dtype:
    """The NumPy type behind a nullable or Arrow type; any other type as it is."""
    return getattr(dtype, "numpy_dtype", dtype)


def _is_narrow_float(dtype: np.dtype | ExtensionDtype) -> bool:
    """A float of fewer than 64 bits stands for the short decimal that it prints as, which widening would spoil."""
    numpy_dtype = _numpy_dtype(dtype)
    return numpy_dtype.kind == "f" and numpy_dtype.itemsize < 8


def category_key(text: str) -> str | None:
    """The form in which categories are compared, or None for a missing cell.

    1, 1.0 and 01 are one category, and so are "Private" and " private.".
    """
    key = fold(text)
    if key in MISSING:
        return None
    if _NUMBER.fullmatch(key) and len(key) < _DECIMAL_DIGITS:
        return str(Decimal(key).normalize() + 0)  # Adding 0 turns -0 into 0, and 1E+2 into 100.
    return key.removesuffix(".") or key


def number(text: str) -> float | None:
    """The number that the text spells, NaN if it is missing, and None if it is neither."""
    key = fold(text).replace("\N{MINUS SIGN}", "-")
    if _NUMBER.fullmatch(key) or _INFINITY.fullmatch(key):
        return float(key)
    return np.nan if key in NO_VALUE else None


def truth_or_number(text: str) -> float | None:
    """As `number`, but true and yes are 1, and false and no are 0."""
    return TRUTH.get(fold(text), number(text))


def read_numbers(cells: pd.Series, *, truths: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Each cell as a float, and which cells are no number. With `truths`, true and yes are 1, false and no are 0."""
    import pandas as pd

    numeric_kinds = "iufb" if truths else "iuf"
    if cells.dtype.kind in numeric_kinds and not _is_narrow_float(cells.dtype):
        return cells.to_numpy(float, na_value=np.nan), np.zeros(len(cells), bool)
    values = np.full(len(cells), np.nan)
    unread = np.ones(len(cells), bool)
    if pd.api.types.is_string_dtype(cells.dtype) and getattr(cells.dtype, "storage", None) == "pyarrow":
        # Arrow reads the plain numbers in bulk, which leaves few texts for Python.
        is_plain = cells.str.fullmatch(NUMBER).to_numpy(bool, na_value=False)
        values[is_plain] = cells[is_plain].astype("float64[pyarrow]").to_numpy(float)
        unread = ~is_plain
    read = truth_or_number if truths else number
    codes, texts = distinct_texts(cells[unread])
    stray = np.zeros(len(cells), bool)
    values[unread], stray[unread] = by_row([read(text) for text in texts], codes)
    return values, stray


def number_text(value: float) -> str:
    """The shortest text that reads back as the value: 25, not 25.0."""
    return repr(float(value) + 0.0).removesuffix(".0")  # Adding 0 turns -0 into 0.


def is_id_name(name: object) -> bool:
    """True for names such as id, customer_id, PassengerId and PASSENGERID."""
    return bool(_ID_NAME.search(str(name).strip()) or _JOINED_ID_NAME.fullmatch(fold(name)))
