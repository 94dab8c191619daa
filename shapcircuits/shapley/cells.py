"""A row's cells beside its values: as the table had them, and as shap's plots need them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from shapcircuits.features.cells import MISSING, NO_VALUE, distinct_texts
from shapcircuits.features.columns import Date, Number
from shapcircuits.features.encoder import Encoder
from shapcircuits.features.feature import Feature
from shapcircuits.features.matching import fold
from shapcircuits.features.players import Players

_MISSING_WORD = "missing"
_EPOCH_YEAR = 1970
_YEAR_SECONDS = 365.2425 * 86400
_LISTED_CELLS = 6
_MEAN_DIGITS = 4


class PlotColumn(NamedTuple):
    """One column for shap's plots."""

    data: np.ndarray  # floats, which place and colour the points
    display: np.ndarray  # what is printed


def feature_cells(encoder: Encoder, rows: pd.DataFrame, levels: np.ndarray) -> pd.DataFrame:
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


def player_cells(players: Players, encoder: Encoder, rows: pd.DataFrame, levels: np.ndarray) -> pd.DataFrame:
    """A player of one feature shows its cell, a patch its pixels' mean, and any other player its first cells."""
    is_pixels = encoder.all_bits or levels.dtype.kind == "f"
    members_by_player = players.members()
    all_are_patches = is_pixels and min(map(len, members_by_player)) > 1
    cells = pd.DataFrame() if all_are_patches else feature_cells(encoder, rows, levels)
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


def plot_player(cells: pd.Series) -> PlotColumn:
    """`plot_column` for cells that have no levels."""
    if cells.dtype.kind in "biuf":
        return _plain_numbers(cells)
    words = np.array([_plot_cell(str(cell)) for cell in cells], object)
    return PlotColumn(data=_numbered(words), display=words)


def _plain_numbers(cells: pd.Series) -> PlotColumn:
    numbers = cells.to_numpy(np.float64)
    return PlotColumn(data=numbers, display=numbers)


def _numbered(words: np.ndarray) -> np.ndarray:
    """Each word's alphabetical rank. shap's violin plot and its cohorts take only floats."""
    return pd.factorize(words, sort=True)[0].astype(np.float64)


class _Worded(float):
    """A number that prints as words. One `str` among numbers would make shap's scatter plot label every point."""

    words: str

    @classmethod
    def of(cls, value: float, words: str) -> _Worded:
        worded = cls(value)
        worded.words = words
        return worded

    def __str__(self) -> str:
        return self.words


def plot_column(feature: Feature, cells: pd.Series, levels: np.ndarray) -> PlotColumn:
    """A feature's cells as shap's plots place and colour them, and as they print them."""
    if isinstance(feature, Date):
        return _plot_dates(feature, cells)
    if isinstance(feature, Number):
        numbers = feature.values(cells)
        missing = np.array(_Worded.of(np.nan, _MISSING_WORD), object)
        return PlotColumn(data=numbers, display=np.where(np.isnan(numbers), missing, numbers))
    if feature.ranked and cells.dtype.kind in "iuf" and not cells.hasnans:
        return _plain_numbers(cells)
    return _plot_words(feature, cells, levels)


def _plot_dates(feature: Date, cells: pd.Series) -> PlotColumn:
    """Dates are placed as years with a fraction."""
    seconds, inverse = np.unique(feature.values(cells), return_inverse=True)
    years = _EPOCH_YEAR + seconds / _YEAR_SECONDS
    words = [_MISSING_WORD if np.isnan(second) else feature.text(second) for second in seconds]
    worded_years = np.array(list(map(_Worded.of, years, words)), object)
    return PlotColumn(data=years[inverse], display=worded_years[inverse])


def _plot_words(feature: Feature, cells: pd.Series, levels: np.ndarray) -> PlotColumn:
    """Words are placed by their levels if those have an order and none is missing, and else alphabetically."""
    codes, texts = distinct_texts(cells)
    spellings = _spellings_of_missing(feature)
    words = [_MISSING_WORD if fold(text) in spellings else _plot_cell(text) for text in texts]
    display = np.array(words, object)[codes]
    if feature.ranked and _MISSING_WORD not in display:
        return PlotColumn(data=levels.astype(np.float64), display=display)
    return PlotColumn(data=_numbered(display), display=display)


def _spellings_of_missing(feature: Feature) -> frozenset[str]:
    if feature.ranked:
        return NO_VALUE
    if feature.kind == "one-hot":
        return frozenset()  # Its cells are the names of columns.
    return MISSING


def _plot_cell(text: str) -> str:
    """Matplotlib reads text between dollar signs as a formula, and shap's bar plot drops zeros that end a text."""
    text = text.strip().replace("$", r"\$")
    if text.endswith("0"):
        return text + " "
    return text


def plot_name(name: str) -> str:
    """A lone dollar sign starts no formula. It stays as it is, so that the name still selects its column."""
    if name.count("$") > 1 or r"\$" in name:
        return name.replace("$", r"\$")
    return name
