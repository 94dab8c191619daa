"""One explained row, copied out of its chunk so that the chunk can be let go."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from shapcircuits.features.cells import MISSING, number_text
from shapcircuits.features.matching import fold
from shapcircuits.report.wording import Amount
from shapcircuits.shapley.result import Explanation


@dataclass(frozen=True, eq=False)
class Row:
    """One explained row, as `ReportData.chosen` gives it.

    Attributes:
        position: Counts from 0 over all chunks.
        name: The row's index label or id, as text.
        cells: Each player's cell, as text.
        levels: Each feature's level.
        values: Each player's value.
        base: The base value.
        prediction: The row's class, or 0 for a regressor.
        label: The class that is explained.
        output: The explained value.
        errors: Each value's half-width. Zeros where the values are exact.
        base_error: The base value's half-width.
        target: The true label as the table had it; empty if it had none.

    Examples:
        >>> network = sc.Network.from_dense([([[1], [1]], [-1])], ["a", "b"])  # a and b
        >>> (row,) = sc.ReportData.of(sc.Explainer(network)([[1, 0]])).chosen()
        >>> row.cells, row.prediction, row.values.round(3).tolist()
        (['1', '0'], 0, [0.125, -0.375])
    """

    position: int
    name: str
    cells: list[str]
    levels: np.ndarray
    values: np.ndarray
    base: Amount
    prediction: int
    label: int
    output: float
    errors: np.ndarray
    base_error: float
    target: str


def row_of(chunk: Explanation, cells: pd.DataFrame, index: int, position: int) -> Row:
    """The row at `index` in the chunk, and at `position` in the whole table. `cells` is the chunk's `data`."""
    texts = _cell_texts(chunk, cells, index)
    errors = np.zeros(len(texts))
    if chunk.is_estimate:
        errors = chunk.errors.iloc[index].to_numpy(copy=True)
    target = ""
    if chunk.targets is not None and not pd.isna(chunk.targets.iloc[index]):
        target = as_text(chunk.targets.iloc[index])
    return Row(
        position=position,
        name=as_text(chunk.rows.index[index]),
        cells=texts,
        levels=chunk.levels[index].copy(),
        values=chunk.values.iloc[index].to_numpy(copy=True),
        base=chunk.base_values.iloc[index],
        prediction=int(classes_of(chunk)[index]),
        label=int(chunk.labels.iloc[index]),
        output=chunk.outputs.iloc[index].item(),
        errors=errors,
        base_error=float(chunk.base_errors.iloc[index]),
        target=target,
    )


def _cell_texts(chunk: Explanation, cells: pd.DataFrame, index: int) -> list[str]:
    # Cell by cell, because a line of a frame would turn its whole numbers into floats.
    texts = [as_text(cells.iat[index, column]) for column in range(cells.shape[1])]
    if chunk.players is not None:
        return texts
    for column, feature in enumerate(chunk.encoder):
        # A one-hot group's cell is the name of a column, even if that is a word such as "NA".
        if feature.kind != "one-hot" and fold(texts[column]) in MISSING:
            texts[column] = "missing"
    return texts


def classes_of(chunk: Explanation) -> np.ndarray:
    """Each row's class. All of a regressor's rows count as class 0."""
    return chunk.predictions.to_numpy() if chunk.classes else np.zeros(len(chunk), np.int64)


def as_text(value: object) -> str:
    """A cell or an index label as the page shows it. A date loses its time if that is midnight."""
    if isinstance(value, tuple):
        return ", ".join(map(as_text, value))
    if isinstance(value, float):
        return number_text(value)
    if value is None:
        return ""
    return str(value).strip().removesuffix(" 00:00:00")
