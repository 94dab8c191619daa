"""What an `Explainer` returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from shapcircuits.errors import InputError
from shapcircuits.features.distribution import Distribution
from shapcircuits.features.encoder import Encoder
from shapcircuits.formats.explanations import SavedExplanation, write_explanation
from shapcircuits.runtime.files import PathLike

if TYPE_CHECKING:
    import shap


@dataclass(frozen=True, eq=False, repr=False)
class Explanation:
    """Attributions for some rows. `kind` is "SHAP", "Banzhaf" or "interaction".

    The explained value of a row is 1 when its class is `labels` and 0 otherwise. A row's SHAP values add up to that
    value minus its base value. `values` has the rows' index and one column a feature; for interactions, each row
    spreads over one line a feature. `rows` holds the cells that the model read.
    """

    kind: str
    values: pd.DataFrame
    base_values: pd.Series
    predictions: pd.Series
    labels: pd.Series
    distribution: Distribution
    classes: tuple[str, ...]
    rows: pd.DataFrame
    levels: np.ndarray
    encoder: Encoder

    def __len__(self) -> int:
        return len(self.rows)

    def __repr__(self) -> str:
        return f"Exact {self.kind} values under {self.distribution}\n{self.values!r}"

    @property
    def outputs(self) -> pd.Series:
        """The explained value of each row: 1 where its class is the explained one."""
        return (self.predictions == self.labels).astype(np.int64).rename("output")

    @property
    def data(self) -> pd.DataFrame:
        """Each feature as the table had it; a one-hot group shows the name of its column that is 1."""
        cells = dict(zip(self.encoder.columns, (column.array for _, column in self.rows.items()), strict=True))
        columns = [
            cells[feature.name] if feature.columns == (feature.name,) else np.array(feature.levels, object)[levels]
            for feature, levels in zip(self.encoder, self.levels.T, strict=True)
        ]
        return pd.DataFrame(dict(enumerate(columns)), self.rows.index).set_axis(self.values.columns, axis=1)

    def details(self) -> pd.DataFrame:
        """Each row's predicted class and explained class, by name, and its base value."""
        names = np.array(self.classes, object)
        columns = {"prediction": names[self.predictions], "explained class": names[self.labels]}
        return pd.DataFrame(columns | {"base value": self.base_values.to_numpy()}, self.rows.index)

    def to_shap(self) -> shap.Explanation:
        """The same values for shap's plots, with the original cells beside them."""
        import shap

        shown, shape = self.data, (len(self), *[len(self.encoder)] * (2 if self.kind == "interaction" else 1))
        numbers = self.levels.astype(np.float64)
        for position, (feature, (_, cells)) in enumerate(zip(self.encoder, shown.items(), strict=True)):
            as_numbers = pd.to_numeric(cells, errors="coerce").astype(np.float64) if cells.dtype.kind != "M" else None
            if feature.ranked and as_numbers is not None and as_numbers.notna().any():
                numbers[:, position] = as_numbers
        return shap.Explanation(
            self.values.to_numpy(np.float64).reshape(shape),
            self.base_values.to_numpy(np.float64),
            numbers,
            display_data=shown.map(_plot_cell).to_numpy(object),
            feature_names=[_plot_cell(str(name)) for name in shown.columns],
        )

    def save(self, path: PathLike) -> None:
        """Write SHAP values as JSON, with their rows and distribution, so that `verify` can compute them again."""
        if self.kind != "SHAP":
            raise InputError(
                f"only SHAP values are saved in this format; write {self.kind} values as a table", file=path
            )
        index, labels = list(map(str, self.rows.index)), [self.classes[label] for label in self.labels]
        numbers = self.base_values.tolist(), self.values.to_numpy().tolist()
        write_explanation(path, SavedExplanation(self.encoder, self.distribution, index, self.levels, labels, *numbers))


def _plot_cell(cell: Any) -> Any:
    """A cell as shap's plots can print it. Matplotlib reads text between two dollar signs as a formula."""
    if pd.isna(cell):
        return "missing"
    if isinstance(cell, bool | np.bool_) or not isinstance(cell, int | float | np.number):
        return str(cell).removesuffix(" 00:00:00").replace("$", r"\$")
    return cell
