"""The queries' answers as tables that stand alone: classes go by name, and counts come with their shares."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from shapcircuits.cli.streams import say

if TYPE_CHECKING:
    import numpy as np
    from pandas import DataFrame, Series

    from shapcircuits import Circuit, Network
    from shapcircuits.cli.asking import Answer
    from shapcircuits.features.encoder import Encoder


def joined(parts: list[DataFrame]) -> DataFrame:
    import pandas as pd

    return pd.concat(parts)


def as_table(query: str, parts: list[Answer], rows: DataFrame, classes: Sequence[str]) -> DataFrame:
    """One table from a query's answers: one for all rows, or one for each. About the whole model, `rows` is None."""
    import pandas as pd

    if query == "safe-distance":
        return _index_only(rows).assign(**{"safe distance": parts})
    if query == "distance":
        return _with_class_names(_distances(parts), classes)
    if query == "counterfactuals":
        # Rows with no counterfactual are left out, so even plain row numbers must show.
        index_names = [name or "row" for name in rows.index.names]
        return with_proofs(joined(parts), parts).rename_axis(index_names)
    tables = [_of_inputs(query, part, classes) for part in parts]
    if rows is None:
        return tables[0]
    return pd.concat(tables, keys=rows.index.to_flat_index(), names=[rows.index.name or "row"])


def with_proofs(table: DataFrame, parts: list[DataFrame]) -> DataFrame:
    """The table of these answers, with a last column "proved" if any of them is not. A note does not reach a file."""
    from shapcircuits.queries.unproved import PROVED, proved_rows

    proved = [flag for part in parts for flag in proved_rows(part)]
    if all(proved):
        return table
    table = table.copy()
    name = PROVED
    while name in table:  # A feature may have that name.
        name += "?"
    table[name] = proved
    return table


def _distances(parts: list[DataFrame]) -> DataFrame:
    """Only a part with unproved rows has the columns that say so. The others then get them too."""
    from shapcircuits.queries.unproved import AT_LEAST, PROVED

    if not any(PROVED in part for part in parts):
        return joined(parts)
    completed = []
    for part in parts:
        if PROVED not in part:
            part = part.assign(**{PROVED: True, AT_LEAST: part["distance"]})
        completed.append(part)
    return joined(completed)


def reasons_in_words(reasons: DataFrame, rows: DataFrame, model: Network | Circuit, *, ranked: bool) -> DataFrame:
    """Each reason as the levels that it holds. If they are `ranked`, a row may have several."""
    import numpy as np

    if ranked:
        starts_a_row = reasons.index.get_level_values(-1) == 1
        positions = np.cumsum(starts_a_row) - 1
    else:
        positions = np.arange(len(rows))
    levels = model.encoder.levels(rows)[positions]
    predictions = model.predict(rows)[positions]
    is_held = reasons.to_numpy()
    texts = [
        _held_levels(model.encoder, reasons.columns, row, np.flatnonzero(in_reason))
        for row, in_reason in zip(levels, is_held, strict=True)
    ]
    columns = {"class": np.array(model.classes)[predictions], "features": is_held.sum(axis=1), "reason": texts}
    return _index_only(reasons).assign(**columns)


def _held_levels(encoder: Encoder, names: Sequence[object], row: np.ndarray, held: np.ndarray) -> str:
    words = []
    for feature in held:
        level = encoder.features[feature].levels[row[feature]]
        words.append(f"{names[feature]}: {level}")
    return "; ".join(words)


def _of_inputs(query: str, answer: Answer, classes: Sequence[str]) -> DataFrame:
    """The table of a query about all inputs, or about one region."""
    if query == "levels":
        say(f"Mean robustness {answer.mean:.6g}, maximum {answer.maximum}.")
        return _with_shares(answer.histogram)
    if query == "counts":
        return _with_shares(answer).set_axis(classes).rename_axis("class")
    if query == "essential":
        return _with_class_names(answer, classes).set_index("class")
    if query == "dependence":
        return answer
    return answer.set_axis(classes, axis=1)  # Marginals and unateness have a column for each class.


def _with_class_names(table: DataFrame, classes: Sequence[str]) -> DataFrame:
    names = dict(enumerate(classes))
    named = {column: table[column].map(names) for column in ("class", "new class") if column in table}
    return table.assign(**named)


def _with_shares(counts: Series) -> DataFrame:
    total = sum(counts)
    return counts.to_frame().assign(share=[count / total for count in counts])


def _index_only(table: DataFrame) -> DataFrame:
    return table.iloc[:, :0]
