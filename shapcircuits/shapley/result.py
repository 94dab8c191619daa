"""What an `Explainer` or `estimate` returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from shapcircuits.errors import InputError, note
from shapcircuits.explanation_file import (
    ESTIMATE,
    PROVED,
    REGRESSOR_LABEL,
    Intervals,
    SavedExplanation,
    write_explanation,
)
from shapcircuits.features.distribution import Distribution
from shapcircuits.features.encoder import Encoder
from shapcircuits.features.players import Players
from shapcircuits.features.regions import Region
from shapcircuits.network.outputs import CLASS, in_words
from shapcircuits.runtime.files import PathLike
from shapcircuits.shapley.function import CellEncoder

if TYPE_CHECKING:
    import shap

    from shapcircuits.shapley.game import Game, Outcomes

# The kinds of values.
SHAP = "SHAP"
BANZHAF = "Banzhaf"
INTERACTION = "interaction"

CAPTION = "caption"  # A key of `values.attrs`.
_LISTED_CELLS = 6
_MEAN_DIGITS = 4


def for_all_rows(of_distinct: np.ndarray, inverse: np.ndarray) -> np.ndarray:
    """The distinct rows' numbers, for all rows. Where no row repeats, the two have one order, and need no copy."""
    return of_distinct if len(of_distinct) == len(inverse) else of_distinct[inverse]


@dataclass(frozen=True, eq=False, repr=False)
class Explanation:
    """Attributions for some rows, as an `Explainer` or `estimate` returns them.

    A row's SHAP values add up to its explained value, in `outputs`, minus its base value. `len(result)` is the number
    of rows. Use `table` for a file, `to_shap` for shap's plots, and `save` for `verify`.

    Attributes:
        kind: "SHAP", "Banzhaf" or "interaction".
        values: A DataFrame with the rows' index, and one column a player. For interactions, each row spreads over one
            line a player. It holds floats, or Fractions if `exact` was asked for.
        base_values: For each row, the mean explained value under `distribution`.
        predictions: Each row's class, as a number into `classes`; or what a regressor predicts.
        labels: The class that each row's explained value is about, as a number into `classes`.
        distribution: What absent features were drawn from. It prints as words.
        classes: The names of the model's classes. A regressor has none.
        rows: The cells that the model read.
        levels: Those rows as the model sees them: an array with one column a feature.
        encoder: The model's features, which turn rows into levels.
        method: "circuit", "units" or "enumeration", which are exact; or "estimate".
        output: What is explained: "class", "score" or "probability". `outputs` holds each row's.
        players: Which features make each column of `values`; None where each feature is one.
        real_outputs: Each row's score or probability; None for the class. `outputs` serves all three.
        half_widths: An estimate's errors; None for exact values. `errors` serves both.
        base_half_widths: The errors of an estimate's base values; None for exact values. `base_errors` serves both.
        confidence: For an estimate, the probability that all of a row's true values lie within `errors`. Else 1.
        region: The inputs that were covered: all of them, or a subcube.
        targets: The rows' true labels, if the table had the column that the model was trained to predict.
        interval_kind: The kind of an estimate's intervals. `intervals` serves exact values too.
        has_log_score: Whether the explained score is the logarithm of the prediction, as with `loss="poisson"`. Then
            `np.exp(values)` are factors on the mean.

    Examples:
        >>> both = sc.Network.from_dense([([[1], [1]], [-1])], ["a", "b"])  # a AND b
        >>> result = sc.Explainer(both)([[1, 1], [0, 1]])
        >>> result.values
               a      b
        0  0.375  0.375
        1 -0.375  0.125
        >>> result.base_values.tolist()
        [0.25, 0.25]

        The base value and a row's values add up to its explained value:

        >>> (result.base_values + result.values.sum(axis=1)).tolist()
        [1.0, 0.0]
        >>> result.outputs.tolist()
        [1, 0]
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
    method: str = "circuit"
    output: str = CLASS
    players: Players | None = None
    real_outputs: pd.Series | None = None
    half_widths: pd.DataFrame | None = None
    base_half_widths: pd.Series | None = None
    confidence: float = 1.0
    region: Region | None = None
    targets: pd.Series | None = None
    interval_kind: str = PROVED
    has_log_score: bool = False

    @classmethod
    def of(
        cls,
        game: Game,
        kind: str,
        method: str,
        frame: pd.DataFrame,
        levels: np.ndarray,
        inverse: np.ndarray,
        outcomes: Outcomes,
        values: np.ndarray,
        bases: np.ndarray,
        intervals: str | None = None,
    ) -> Explanation:
        """The result for all rows of `frame` and `levels`, without targets or half-widths.

        `outcomes`, `values` and `bases` are those of the distinct rows, and `inverse` is each row's place among them.
        """
        frame = frame.copy()  # It may be the caller's own table, or a view of it.
        names = game.names_for(frame)
        index = frame.index
        lines = index
        if kind == INTERACTION:
            lines = pd.MultiIndex.from_product([index.to_flat_index(), names], names=[index.name, "feature"])
        labels = game.labels(outcomes.predictions)[inverse]
        real_outputs = None
        if outcomes.explained is not None:
            real_outputs = pd.Series(outcomes.explained[inverse, labels], index, name="output")
        has_log_score = not game.is_of_function and game.known_model.has_log_score
        predictions = np.exp(outcomes.predictions) if has_log_score else outcomes.predictions
        result = cls(
            kind=kind,
            values=pd.DataFrame(for_all_rows(values, inverse).reshape(-1, len(names)), lines, names, copy=False),
            base_values=pd.Series(bases[inverse], index, name="base value"),
            predictions=pd.Series(predictions[inverse], index, name="prediction"),
            labels=pd.Series(labels, index, name="label"),
            distribution=game.distribution.for_user(),
            classes=game.model.classes,
            rows=frame,
            levels=levels,
            encoder=game.encoder,
            method=method,
            output=game.output,
            players=game.players,
            region=game.region,
            real_outputs=real_outputs,
            interval_kind=intervals or PROVED,
            has_log_score=has_log_score,
        )
        if result.needs_details:
            # pandas hands this on to each line, so that a picture of one can still say what it shows.
            caption = f"{kind} values of {result.explained}"
            result.values.attrs[CAPTION] = f"Estimated {caption}, {intervals} intervals" if intervals else caption
        return result

    def __len__(self) -> int:
        return len(self.rows)

    def __repr__(self) -> str:
        text = f"{self.describe()}, under {self.distribution}\n{self.values!r}"
        if self.is_estimate:
            largest = max(self.errors.to_numpy().max(initial=0), self.base_errors.to_numpy().max(initial=0))
            text += f"\nThe largest error is {largest:.3g}."
        return text

    def describe(self) -> str:
        """What was explained and how, in a line.

        Returns:
            The kind of values and the output, with the method, or an estimate's intervals.

        Examples:
            >>> both = sc.Network.from_dense([([[1], [1]], [-1])], ["a", "b"])  # a AND b
            >>> sc.Explainer(both)([[1, 1]]).describe()
            'Exact SHAP values of the class (method: circuit)'
        """
        if not self.is_estimate:
            return f"Exact {self.kind} values of {self.explained} (method: {self.method})"
        intervals = f"{self.intervals} intervals at {100 * self.confidence:g}% confidence"
        return f"Estimated {self.kind} values of {self.explained} ({intervals})"

    @property
    def explained(self) -> str:
        """What is explained, whatever the class: "the score", for one."""
        if self.classes:
            return f"the {self.output}"
        return "the logarithm of the mean" if self.has_log_score else "the prediction"

    def subject(self, position: int) -> str:
        """What is explained for the row at a position, in words such as "the score of class 3"."""
        if not self.classes:
            return self.explained
        return in_words(self.output, self.classes[self.labels.iloc[position]])

    @property
    def is_estimate(self) -> bool:
        """Whether the values came from `estimate`, and so are not exact."""
        return self.method == ESTIMATE

    @property
    def intervals(self) -> str | None:
        """The kind of an estimate's intervals: "proved" or "normal". None for exact values."""
        return self.interval_kind if self.is_estimate else None

    @property
    def outputs(self) -> pd.Series:
        """Each row's explained value: its label's score or probability, or 1 where its class is that label."""
        if self.real_outputs is not None:
            return self.real_outputs
        return (self.predictions == self.labels).astype(np.int64).rename("output")

    @property
    def errors(self) -> pd.DataFrame:
        """Like `values`: each one's half-width. Zeros where they are exact."""
        if self.half_widths is not None:
            return self.half_widths
        return pd.DataFrame(0.0, self.values.index, self.values.columns)

    @property
    def base_errors(self) -> pd.Series:
        """Each base value's half-width. Only an estimate under independent features has any."""
        if self.base_half_widths is not None:
            return self.base_half_widths
        return pd.Series(0.0, self.rows.index)

    @property
    def data(self) -> pd.DataFrame:
        """Each feature as the table had it. A one-hot group shows its column that is 1, and a patch its mean."""
        if self.players is None:
            cells = _feature_cells(self.encoder, self.rows, self.levels)
        else:
            cells = _player_cells(self.players, self.encoder, self.rows, self.levels)
        return cells.set_axis(self.values.columns, axis=1)

    @property
    def needs_details(self) -> bool:
        """Whether a table of the values alone would pass for what it is not: exact values of the class."""
        return self.output != CLASS or self.is_estimate

    def details(self) -> pd.DataFrame:
        """Each row's prediction, explained class and base value; and what else is needed to read its values.

        Returns:
            A table with the rows' index, in which classes go by their names. A regressor has no explained class. A
            score or a probability adds its value and the method. An estimate adds the method, the kind of its
            intervals, their confidence and the base value's error.

        Examples:
            >>> both = sc.Network.from_dense([([[1], [1]], [-1])], ["a", "b"])  # a AND b
            >>> sc.Explainer(both)([[1, 1], [0, 1]]).details()
              prediction explained class  base value
            0          1               1        0.25
            1          0               1        0.25
        """
        columns: dict[str, object] = {}
        if self.classes:
            names = np.array(self.classes, object)
            columns["prediction"] = names[self.predictions]
            columns["explained class"] = names[self.labels]
        else:
            columns["prediction"] = self.predictions.to_numpy()
        columns["base value"] = self.base_values.to_numpy()
        if self.output != CLASS:
            columns[f"explained {self.output}"] = self.outputs.to_numpy()
        if self.needs_details:
            columns["method"] = np.full(len(self), self.method, object)
        if self.is_estimate:
            columns["intervals"] = np.full(len(self), self.intervals, object)
            columns["confidence"] = np.full(len(self), self.confidence)
            columns["error of base value"] = self.base_errors.to_numpy()
        return pd.DataFrame(columns, self.rows.index)

    def table(self) -> pd.DataFrame:
        """The values with all that a file needs to say about them.

        Returns:
            The columns of `values`, then those of `details`, then for an estimate "error of" each player. An added
            column whose name a player has too gets " (model)" after it.

        Examples:
            >>> both = sc.Network.from_dense([([[1], [1]], [-1])], ["a", "b"])  # a AND b
            >>> sc.Explainer(both)([[1, 1], [0, 1]]).table()
                   a      b prediction explained class  base value
            0  0.375  0.375          1               1        0.25
            1 -0.375  0.125          0               1        0.25
        """
        details = self.details()
        if self.kind == INTERACTION:
            n_players = self.values.shape[1]
            row_of_line = np.arange(len(self)).repeat(n_players)
            details = details.iloc[row_of_line]
        added = [details.set_axis(self.values.index)]
        if self.is_estimate:
            added.append(self.errors.add_prefix("error of "))

        def unlike_players(name: str) -> str:
            return f"{name} (model)" if name in self.values else name

        renamed = [part.rename(columns=unlike_players) for part in added]
        return pd.concat([self.values, *renamed], axis=1)

    def to_shap(self) -> shap.Explanation:
        """The same values for shap's plots, with the original cells beside them.

        An estimate's intervals become `lower_bounds` and `upper_bounds`, and a note says that most plots hide them.
        They follow the values through slicing, arithmetic, `abs`, `mean` and the like. Banzhaf values do not add up, so
        a note says that the f(x) in shap's plots is not the model's output.

        Returns:
            A `shap.Explanation`. Its `data` holds floats: numbers, dates as years with a fraction, and categories
            numbered in alphabetical order. Its `display_data` holds the cells as they print. Interactions have the
            shape (rows, players, players).

        Examples:
            >>> both = sc.Network.from_dense([([[1], [1]], [-1])], ["a", "b"])  # a AND b
            >>> for_plots = sc.Explainer(both)([[0, 1]]).to_shap()
            >>> for_plots.feature_names
            ['a', 'b']
            >>> for_plots.values.tolist()
            [[-0.375, 0.125]]
        """
        from shapcircuits.shapley.for_shap import BoundedExplanation, plot_explanation  # shap is slow to load.

        values = self.values.to_numpy(np.float64, copy=True)
        if self.kind == INTERACTION:
            n_players = values.shape[1]
            values = values.reshape(len(self), n_players, n_players)
        if self.kind == BANZHAF:
            note(
                "Banzhaf values do not add up to the model's output, so the f(x) in shap's waterfall, force, decision "
                "and heatmap plots is not that output. sc.plots.waterfall starts each value at 0 instead."
            )
        has_levels = self.players is None and self.levels.dtype.kind != "f"
        bases = self.base_values.to_numpy(np.float64, copy=True)
        plain = plot_explanation(values, bases, self.data, self.encoder, self.levels if has_levels else None)
        if not self.is_estimate:
            return plain
        note(f"These values are estimates. Of shap's plots, only the waterfall shows their {self.intervals} intervals.")
        errors = self.errors.to_numpy()
        return BoundedExplanation.of(plain, values - errors, values + errors)

    def save(self, path: PathLike) -> None:
        """Write SHAP values as JSON, with their rows and distribution, so that `verify` can compute them again.

        Args:
            path: The file to write. One that exists is replaced.

        Raises:
            InputError: These are Banzhaf values or interactions, or the file cannot be written.

        Examples:
            >>> import json, pathlib
            >>> both = sc.Network.from_dense([([[1], [1]], [-1])], ["a", "b"])  # a AND b
            >>> sc.Explainer(both)([[1, 1]], exact=True).save("values.json")
            >>> json.loads(pathlib.Path("values.json").read_text())["values"]
            [['3/8', '3/8']]
        """
        if self.kind != SHAP:
            raise InputError(
                f"only SHAP values are saved in this format; write {self.kind} values as a table", file=path
            )
        intervals = None
        if self.is_estimate:
            intervals = Intervals(
                confidence=self.confidence,
                base_errors=self.base_errors.tolist(),
                errors=self.errors.to_numpy().tolist(),
                kind=self.interval_kind,
            )
        label_names = self.classes or (REGRESSOR_LABEL,)  # A regressor's one label is 0.
        saved = SavedExplanation(
            encoder=self.encoder,
            distribution=self.distribution,
            index=list(map(str, self.rows.index)),
            levels=self.levels,
            labels=[label_names[label] for label in self.labels],
            base_values=self.base_values.tolist(),
            values=self.values.to_numpy().tolist(),
            output=self.output,
            method=self.method,
            players=self.players,
            intervals=intervals,
        )
        write_explanation(path, saved)


def _feature_cells(encoder: Encoder, rows: pd.DataFrame, levels: np.ndarray) -> pd.DataFrame:
    """Each feature as the table had it; a one-hot group shows the name of its column that is 1."""
    position_of = {name: position for position, name in enumerate(encoder.columns)}
    table_names: dict[str, str] = {}  # They replace the made-up names of a model that has none.
    if not encoder.named:
        table_names = dict(zip(encoder.columns, map(str, rows.columns), strict=True))
    columns: list[object] = []
    for feature, own_levels in zip(encoder, levels.T, strict=True):
        if feature.kind == "one-hot":
            level_names = [table_names.get(name, name) for name in feature.levels]
            columns.append(np.array(level_names, object)[own_levels])
        else:
            columns.append(rows.iloc[:, position_of[feature.name]].array)
    return pd.DataFrame(dict(enumerate(columns)), rows.index)


def _player_cells(players: Players, encoder: Encoder, rows: pd.DataFrame, levels: np.ndarray) -> pd.DataFrame:
    """A player of one feature shows its cell, a patch its pixels' mean, and any other player its first cells."""
    is_pixels = encoder.all_bits or levels.dtype.kind == "f"
    if isinstance(encoder, CellEncoder):
        is_pixels = encoder.labels is None and not encoder.codes
    members_by_player = players.members()
    all_are_patches = is_pixels and min(map(len, members_by_player)) > 1
    cells = pd.DataFrame() if all_are_patches else _feature_cells(encoder, rows, levels)
    columns: list[object] = []
    for members in members_by_player:
        if len(members) == 1:
            columns.append(cells[members[0]].array)
        elif is_pixels:
            columns.append(levels[:, members].mean(axis=1).round(_MEAN_DIGITS))
        else:
            columns.append(_first_cells(cells, members))
    return pd.DataFrame(dict(enumerate(columns)), rows.index)


def _first_cells(cells: pd.DataFrame, members: np.ndarray) -> list[str]:
    """For each row, the cells of a player's first few features as one text."""
    ending = ", ..." if len(members) > _LISTED_CELLS else ""
    listed = cells[members[:_LISTED_CELLS]]
    return [", ".join(map(str, line)) + ending for line in listed.itertuples(index=False)]
