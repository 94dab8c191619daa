"""What a report needs of any number of explained rows, gathered in constant memory."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from shapcircuits.errors import InputError, quoted
from shapcircuits.features.cells import MISSING, number_text
from shapcircuits.features.distribution import Distribution
from shapcircuits.features.encoder import Encoder
from shapcircuits.features.matching import fold
from shapcircuits.features.regions import Region
from shapcircuits.network.outputs import in_words
from shapcircuits.report.pixels import Layout, Picture, attributions, has_two_levels
from shapcircuits.report.wording import AS_FACTORS, AS_SUMS, Amount, short
from shapcircuits.shapley.result import Explanation

MAX_ROWS = 100
_DEFAULT_ROWS = 4
_Entry = TypeVar("_Entry")


class ReportData:
    """Running totals over the chunks of an explanation, and the few rows that are shown in full.

    Its memory does not grow with the table. `write_report`, `plots.importance` and `plots.save_plot` take it in place
    of an `Explanation`. By default the rows in full are four early ones, of different classes where there are any.

    Args:
        rows: The positions of the rows to show in full, counted from 0 over all chunks.
        labels: Those rows by index label or id instead. Labels are compared as text, and the first row that has one
            counts.

    Attributes:
        count: How many rows were added. The other attributes exist once a chunk has been added.
        names: The players' names, in the order of all arrays that have an entry for each.
        classes: The classes' names; empty for a regressor.
        predicted: How many rows have each class.

    Raises:
        InputError: Both `rows` and `labels` are given, they are more than 100, or a position is not a whole number from
            0 up.

    Examples:
        >>> network = sc.Network.from_dense([([[1], [1]], [-1])], ["a", "b"])  # a and b
        >>> explainer = sc.Explainer(network)
        >>> data = sc.ReportData(rows=[2])
        >>> for chunk in ([[1, 1], [1, 0]], [[0, 0]]):
        ...     data.add(explainer(chunk))
        >>> data.count, data.predicted.tolist(), data.chosen()[0].cells
        (3, [2, 1], ['0', '0'])
    """

    def __init__(self, rows: Iterable[int] | None = None, *, labels: Iterable[object] | None = None) -> None:
        if rows is not None and labels is not None:
            raise InputError("choose the report's rows by position or by label, not both")
        self.count = 0
        self._by_label = labels is not None
        # A row's key is its label or its position. If none are wanted, it is the pair that `_early_rows` gives.
        self._wanted: list[Any] | None = None
        if labels is not None:
            texts = map(as_text, _as_list(labels))
            self._wanted = list(dict.fromkeys(texts))
        elif rows is not None:
            self._wanted = _wanted_positions(rows)
        self._kept: dict[Any, Row] = {}

    @classmethod
    def of(cls, source: Explanation | ReportData, rows: Iterable[int] | None = None) -> ReportData:
        """A whole explanation as one chunk, or finished totals as they are.

        Args:
            source: An `Explanation` of SHAP or Banzhaf values, or a `ReportData`.
            rows: For an `Explanation`, the positions of the rows to show in full.

        Returns:
            Totals over at least one row.

        Raises:
            InputError: The source has no rows or is of another kind, or `rows` are faulty or come with a `ReportData`.

        Examples:
            >>> network = sc.Network.from_dense([([[1], [1]], [-1])], ["a", "b"])  # a and b
            >>> data = sc.ReportData.of(sc.Explainer(network)([[1, 1], [1, 0]]))
            >>> data.count, data.names
            (2, ['a', 'b'])
        """
        if not isinstance(source, ReportData):
            data = cls(rows)
            data.add(source)
            source = data
        elif rows is not None:
            raise InputError("a ReportData has chosen its rows already: pass them when you make it")
        if not source.count:
            raise InputError("there are no explained rows to show")
        return source

    def add(self, chunk: Explanation) -> None:
        """Take in the next rows.

        Args:
            chunk: Their SHAP or Banzhaf values, explained in the same way as the earlier rows.

        Raises:
            InputError: The chunk is not an `Explanation`, holds interactions, or was explained in another way.

        Examples:
            >>> network = sc.Network.from_dense([([[1], [1]], [-1])], ["a", "b"])  # a and b
            >>> data = sc.ReportData()
            >>> data.add(sc.Explainer(network)([[1, 1], [1, 0]]))
            >>> data.count
            2
        """
        if not isinstance(chunk, Explanation) or chunk.kind == "interaction":
            raise InputError("reports and plots take an Explanation of SHAP or Banzhaf values, one a feature")
        if not self.count:
            self._describe_like(chunk)
            self._start_totals()
        elif not self._is_like(chunk):
            raise InputError("these rows were explained in another way than the earlier ones")
        self._add_to_totals(chunk)
        self._keep_rows(chunk)
        self.count += len(chunk)

    def fits(self, encoder: Encoder, distribution: Distribution) -> bool:
        """Whether the rows so far were explained with these features and this distribution."""
        own = self.distribution
        return (
            encoder == self.encoder
            and own.marginals == distribution.marginals
            and all(np.array_equal(getattr(own, part), getattr(distribution, part)) for part in ("rows", "counts"))
        )

    @property
    def value_name(self) -> str:
        """What a heading calls the values: "SHAP", or "estimated SHAP"."""
        return f"estimated {self.kind}" if self.is_estimate else self.kind

    def subject(self, label: int, most: int = 1000) -> str:
        """What is explained for a label, in words, with at `most` so many characters of the class's name."""
        if not self.classes:
            return self.explained_words
        return in_words(self.output, short(self.classes[label], most))

    def on_features(self, per_player: np.ndarray) -> np.ndarray:
        """Each player's number at each of its features, as a picture paints it."""
        if self.players is None:
            return per_player
        return per_player[list(self.players.owners)]

    def layout(self, shape: Sequence[int] | None) -> Layout | None:
        """How to draw the values as an image, or None if the features are no image.

        Without a `shape` it takes the model's own, or else that of the players' label image.
        """
        if shape is None and self.players is not None and not self.encoder.shape:
            shape = self.players.shape or None
        return Layout.of(self.encoder, shape, of_bits=False)

    def picture(self, row: Row) -> Picture:
        """A row's values on its pixels. A black-and-white image is drawn over them as an outline."""
        outlined = row.levels if has_two_levels(self.encoder) else None
        return attributions(self.on_features(row.values), outlined)

    def caption(self, row: Row, most: int = 1000) -> str:
        """What a row's picture shows. A picture has no room for error bars, so an estimate gives its largest error."""
        caption = f"{self.value_name} values for {self.subject(row.label, most)}"
        if self.is_estimate:
            caption += f", \N{PLUS-MINUS SIGN}{row.errors.max():.2g} ({self.intervals} interval)"
        return caption

    def mean_errors(self) -> np.ndarray:
        """Each player's mean half-width, which also bounds the error of its importance. Zeros for exact values."""
        return self._errors / self.count

    def importance(self, label: int | None = None) -> np.ndarray:
        """Each player's mean absolute value.

        Args:
            label: A class's number, to take only the rows that were explained for it. By default all rows count.

        Returns:
            An array with an entry for each player.

        Examples:
            >>> network = sc.Network.from_dense([([[1], [1]], [-1])], ["a", "b"])  # a and b
            >>> data = sc.ReportData.of(sc.Explainer(network)([[1, 1], [1, 0]]))
            >>> data.importance().round(3).tolist()
            [0.25, 0.375]
        """
        if label is None:
            return self._sizes.sum(axis=0) / self.count
        return self._sizes[label] / self.explained[label]

    def mean(self, label: int) -> np.ndarray:
        """Each player's mean value, with its sign, over the rows that were explained for one class.

        Args:
            label: The class's number; 0 for a regressor.

        Returns:
            An array with an entry for each player.

        Examples:
            >>> network = sc.Network.from_dense([([[1], [1]], [-1])], ["a", "b"])  # a and b
            >>> data = sc.ReportData.of(sc.Explainer(network)([[0, 0], [1, 0]]))
            >>> data.mean(1).round(3).tolist()[1]
            -0.25
        """
        return self._sums[label] / self.explained[label]

    def by_level(self, feature: int) -> list[tuple[int, float | None]]:
        """For each level of a feature that is a player of its own: how many rows have it, and their mean value."""
        levels = slice(*self._firsts[feature : feature + 2])
        counts = self._level_rows[levels].tolist()
        totals = self._level_sums[levels].tolist()
        return [(count, total / count if count else None) for count, total in zip(counts, totals, strict=True)]

    def chosen(self) -> list[Row]:
        """The rows to show in full: in the order asked for, or else the default ones in the table's order."""
        if self._wanted is None:
            return sorted(self._kept.values(), key=lambda row: row.position)
        absent = [key for key in self._wanted if key not in self._kept]
        if absent and self._by_label:
            raise InputError(f"no row has the label or id {quoted(absent)}")
        if absent:
            raise InputError(f"there is no row {absent[0]}: positions run from 0 to {self.count - 1}")
        return [self._kept[key] for key in self._wanted]

    def _describe_like(self, chunk: Explanation) -> None:
        """Take from the first chunk what is the same for all."""
        self.kind = chunk.kind
        self.classes = chunk.classes
        self.encoder = chunk.encoder
        self.distribution = chunk.distribution
        self.header = pd.DataFrame(columns=chunk.rows.columns)  # It lends its names to a model without any.
        self.output = chunk.output
        self.explained_words = chunk.explained
        self.has_log_score = chunk.has_log_score
        self.words = AS_FACTORS if chunk.has_log_score else AS_SUMS
        self.is_estimate = chunk.is_estimate
        self.confidence = chunk.confidence
        self.intervals = chunk.intervals
        self.players = chunk.players
        self.region = chunk.region or Region.whole(chunk.encoder)
        self.names = list(map(str, chunk.values.columns))
        if chunk.players is not None and all(isinstance(name, Integral) for name in chunk.players.names):
            self.names = [f"patch {name}" for name in self.names]
        # Whether each value belongs to one feature, which has levels.
        self.has_levels = chunk.players is None and chunk.levels.dtype.kind != "f"

    def _is_like(self, chunk: Explanation) -> bool:
        way = chunk.kind, chunk.output, chunk.players, chunk.confidence, chunk.intervals
        is_same_way = way == (self.kind, self.output, self.players, self.confidence, self.intervals)
        return is_same_way and self.fits(chunk.encoder, chunk.distribution)

    def _start_totals(self) -> None:
        n_players = len(self.names)
        n_classes = max(len(self.classes), 1)
        self.methods: set[str] = set()
        self.largest_error = 0.0
        self._errors = np.zeros(n_players)
        self.predicted = np.zeros(n_classes, np.int64)

        # For each label: its rows, its base value, and each player's sums of absolute and of signed values.
        self.explained: Counter[int] = Counter()
        self.bases: dict[int, Amount] = {}
        self._sizes = np.zeros((n_classes, n_players))
        self._sums = np.zeros((n_classes, n_players))

        # For each level: its rows, and their sum of values. Feature j's levels start at `_firsts[j]`.
        sizes = self.encoder.sizes if self.has_levels else ()
        self._firsts = np.cumsum([0, *sizes])
        self._level_rows = np.zeros(self._firsts[-1], np.int64)
        self._level_sums = np.zeros(self._firsts[-1])

    def _add_to_totals(self, chunk: Explanation) -> None:
        values = chunk.values.to_numpy(np.float64)
        labels = chunk.labels.to_numpy()
        self.predicted += np.bincount(classes_of(chunk), minlength=len(self.predicted))
        self.methods.add(chunk.method)
        if self.is_estimate:
            errors = chunk.errors.to_numpy()
            self._errors += errors.sum(axis=0)
            self.largest_error = errors.max(initial=self.largest_error)
        for label in np.unique(labels).tolist():
            has_label = labels == label
            own = values[has_label]
            self.explained[label] += len(own)
            self.bases[label] = chunk.base_values.iloc[int(has_label.argmax())]
            self._sizes[label] += np.abs(own).sum(axis=0)
            self._sums[label] += own.sum(axis=0)
        if self.has_levels:
            n_levels = self._firsts[-1]
            places = (chunk.levels + self._firsts[:-1]).ravel()
            self._level_rows += np.bincount(places, minlength=n_levels)
            self._level_sums += np.bincount(places, weights=values.ravel(), minlength=n_levels)

    def _keep_rows(self, chunk: Explanation) -> None:
        if self._wanted is None:
            self._keep(chunk, self._early_rows(classes_of(chunk)))
            self._kept = _with_least_keys(self._kept)
        elif len(self._kept) < len(self._wanted):
            missing = set(self._wanted) - set(self._kept)
            self._keep(chunk, self._rows_among(missing, chunk))

    def _keep(self, chunk: Explanation, indices: dict[Any, int]) -> None:
        """Copy the rows at these indices in the chunk, each under its key."""
        if not indices:
            return
        cells = chunk.data
        for key, index in indices.items():
            self._kept[key] = row_of(chunk, cells, index, position=self.count + index)

    def _rows_among(self, keys: set[int | str], chunk: Explanation) -> dict[int | str, int]:
        """For each of these keys that the chunk has, the index of its first row."""
        chunk_keys: Iterable[int | str] = range(self.count, self.count + len(chunk))
        if self._by_label:
            chunk_keys = map(as_text, chunk.rows.index)
        indices: dict[int | str, int] = {}
        for index, key in enumerate(chunk_keys):
            if key in keys:
                indices.setdefault(key, index)
        return indices

    def _early_rows(self, predictions: np.ndarray) -> dict[tuple[int, int], int]:
        """Indices under the key (how many of its class came before, position): the least keys are the default rows."""
        found = {}
        for prediction in np.unique(predictions).tolist():
            indices = np.flatnonzero(predictions == prediction).tolist()
            n_earlier = self.predicted[prediction] - len(indices)  # The totals have this chunk already.
            for rank, index in zip(range(n_earlier, _DEFAULT_ROWS), indices, strict=False):
                found[rank, self.count + index] = index
        return _with_least_keys(found)


def _with_least_keys(rows: dict[tuple[int, int], _Entry]) -> dict[tuple[int, int], _Entry]:
    return {key: rows[key] for key in sorted(rows)[:_DEFAULT_ROWS]}


def _wanted_positions(given: object) -> list[int]:
    keys = _as_list(given)
    wrong = [key for key in keys if not isinstance(key, Integral) or isinstance(key, bool) or key < 0]
    if wrong:
        raise InputError(f"rows are positions from 0, not {quoted(wrong)}; ReportData(labels=...) takes labels")
    return list(dict.fromkeys(map(int, keys)))


def _as_list(given: object) -> list[Any]:
    """The rows that were asked for. A lone one need not be in a list."""
    if isinstance(given, str) or not isinstance(given, Iterable):
        return [given]
    keys = list(given)
    if len(keys) > MAX_ROWS:
        raise InputError(f"a report shows at most {MAX_ROWS} rows in full, not {len(keys):,}")
    return keys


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
