"""`sc.plots`: every Matplotlib picture under one name, and `save_plot`, which picks one for an answer."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from shapcircuits.aliases import Rows
from shapcircuits.compilers.models import region_of
from shapcircuits.errors import InputError, quoted
from shapcircuits.queries.behaviour import ModelRobustness
from shapcircuits.report import charts, grids, pixels, wording
from shapcircuits.report.charts import importance, reason_shares, robustness_histogram, waterfall
from shapcircuits.report.data import ReportData, Row
from shapcircuits.report.grids import counterfactual_grid, marginal_grid, reason_grid, shap_grid, unateness_grid
from shapcircuits.report.pixels import Layout
from shapcircuits.runtime.files import PathLike, as_path, replacing
from shapcircuits.shapley.result import Explanation

__all__ = [
    "counterfactual_grid",
    "importance",
    "marginal_grid",
    "plot_format",
    "reason_grid",
    "reason_shares",
    "robustness_histogram",
    "save_plot",
    "shap_grid",
    "unateness_grid",
    "waterfall",
]

_SUFFIXES = (".png", ".svg", ".pdf")
_DOTS_PER_INCH = 130
_MOST_PANELS = 8
_ROW_GAP_INCHES = 0.5  # A title of three lines would touch the scale above it.
_PANELS_ACROSS = 4
# The most characters of a name in a panel's title, which is narrow.
_LONGEST_CLASS_NAME = 9
_LONGEST_ROW_NAME = 24
_LONGEST_ROW_NAME_WITH_CLASS = 12
_Panel = Callable[..., object]  # Draws on the axes that it is given as `ax`.


def plot_format(path: PathLike) -> str:
    """The format that a plot's file name asks for. Call it early to refuse a wrong name before long work.

    Args:
        path: The file's name. Case does not matter.

    Returns:
        "png", "svg" or "pdf".

    Raises:
        InputError: The name ends in anything else.

    Examples:
        >>> sc.plots.plot_format("figures/Importance.PDF")
        'pdf'
    """
    suffix = as_path(path).suffix.lower()
    if suffix not in _SUFFIXES:
        raise InputError(f"a plot's name must end in one of {quoted(_SUFFIXES)}", file=path)
    return suffix[1:]


def save_plot(
    path: PathLike,
    model: grids.Model,
    answer: Explanation | ReportData | ModelRobustness | pd.DataFrame,
    *,
    rows: Rows = None,
    changed: Rows = None,
    shape: grids.Shape = None,
) -> None:
    """Pick the picture that suits an answer, and write it to a file.

    An image model gets grids of up to eight rows or classes. Any other model gets a chart.

    Args:
        path: Where to write: a .png, .svg or .pdf.
        model: The network or the circuit that the answer is about.
        answer: An `Explanation` or a `ReportData`, or what `robustness`, `reasons` or `model_robustness` gave. For an
            image model, also what `feature_marginals` or `unateness` gave.
        rows: The rows that were asked about, in the same order. Without them, reasons and robustness get a chart.
        changed: For grids of robustness, the rows' `counterfactuals`. The first eight are enough.
        shape: Draws a dense model's inputs as an image: (height, width), with or without channels.

    Raises:
        InputError: The name has another ending, the answer is of another kind, the shape or the rows do not fit, or the
            file cannot be written.

    Examples:
        >>> network = sc.Network.from_dense([([[1], [1]], [-1])], ["a", "b"])  # a and b
        >>> sc.plots.save_plot("row.svg", network, sc.Explainer(network)([[1, 0]]))
        >>> from pathlib import Path
        >>> "Row 0 is classed 0" in Path("row.svg").read_text(encoding="utf-8")
        True
    """
    file_format = plot_format(path)
    region_of(model, None)  # Refuses what is not a model.
    is_explanation = isinstance(answer, Explanation | ReportData)
    has_images = Layout.of(model.encoder, shape, of_bits=not is_explanation) is not None and rows is not None
    if isinstance(answer, Explanation | ReportData):
        figure = _explained(ReportData.of(answer), shape)
    elif _is_by_feature_and_class(answer):
        figure = _sheet(_class_panels(model, answer, shape))
    elif charts.is_reasons(answer):
        panels = _reason_panels(model, answer, rows, shape) if has_images else []
        figure = _sheet(panels) if panels else _figure_of(reason_shares(answer))
    else:
        has_flips = has_images and changed is not None and charts.is_distances(answer)
        panels = _flip_panels(model, answer, rows, changed, shape) if has_flips else []
        figure = _sheet(panels) if panels else _figure_of(robustness_histogram(answer))
    with replacing(path) as scratch:
        figure.savefig(scratch, format=file_format, dpi=_DOTS_PER_INCH, bbox_inches="tight")


def _explained(data: ReportData, shape: grids.Shape) -> Figure:
    """Grids of the chosen rows for an image; else a waterfall of a lone row, or the importance of many."""
    layout = data.layout(shape)
    chosen = data.chosen()[:_MOST_PANELS]
    if layout is not None and chosen:
        return _sheet([panel for row in chosen for panel in _value_panels(data, row, layout)])
    if len(chosen) == 1:
        return _figure_of(charts.draw_waterfall(data, chosen[0], ax=None))
    return _figure_of(importance(data))


def _value_panels(data: ReportData, row: Row, layout: Layout) -> list[_Panel]:
    """A row's values. The image comes before them, unless it is black and white and so can be outlined on them."""
    heading = f"Row {wording.short(row.name, _LONGEST_ROW_NAME_WITH_CLASS)}"
    if data.classes:
        heading += f" (class {wording.short(data.classes[row.prediction], _LONGEST_CLASS_NAME)})"
    panels: list[_Panel] = []
    if not pixels.has_two_levels(data.encoder):
        panels.append(partial(grids.draw, layout, pixels.image(row.levels), heading))
    caption = textwrap.fill(data.caption(row, _LONGEST_CLASS_NAME), grids.TITLE_WIDTH)
    panels.append(partial(grids.draw, layout, data.picture(row), f"{heading}\n{caption}"))
    return panels


def _is_by_feature_and_class(answer: object) -> bool:
    """Whether it is what `feature_marginals` or `unateness` gave."""
    return isinstance(answer, pd.DataFrame) and answer.index.names[0] == "feature" and answer.columns.name == "class"


def _class_panels(model: grids.Model, table: pd.DataFrame, shape: grids.Shape) -> list[_Panel]:
    has_levels = table.index.nlevels == 2
    grid = marginal_grid if has_levels else unateness_grid
    labels = list(table.columns)
    if len(labels) == 2:
        labels = labels[1:]  # Of two classes, the second is the one singled out.
    return [partial(grid, model, table, label=label, shape=shape) for label in labels[:_MOST_PANELS]]


def _reason_panels(model: grids.Model, reasons: pd.DataFrame, rows: Rows, shape: grids.Shape) -> list[_Panel]:
    frame = model.encoder.select(rows)
    shown = reasons.head(_MOST_PANELS)
    is_ranked = shown.index.nlevels == 2 and shown.index.names[1] == "rank"
    if is_ranked:
        starts_a_row = shown.index.get_level_values(1) == 1
        positions = np.cumsum(starts_a_row) - 1
    else:
        positions = np.arange(len(shown))
    return [
        _row_panel(partial(reason_grid, model, shown.iloc[line], shape=shape), frame, position)
        for line, position in enumerate(positions)
    ]


def _flip_panels(
    model: grids.Model, distances: pd.DataFrame, rows: Rows, changed: Rows, shape: grids.Shape
) -> list[_Panel]:
    frame = model.encoder.select(rows)
    after = model.encoder.select(changed)
    # Only the rows at a finite distance have a line among the counterfactuals.
    positions = np.flatnonzero(np.isfinite(distances["distance"]))
    count = min(len(after), _MOST_PANELS)
    return [
        _row_panel(partial(counterfactual_grid, model, after.iloc[[line]], shape=shape), frame, position)
        for line, position in enumerate(positions[:count])
    ]


def _row_panel(grid: Callable[..., Axes], frame: pd.DataFrame, position: int) -> _Panel:
    """A grid that still needs its row, drawn for the row at this position and headed with that row's name."""
    if position >= len(frame):
        raise InputError("rows must be the rows that the answer is about, in the same order")

    def panel(ax: Axes) -> None:
        grid(frame.iloc[[position]], ax=ax)
        name = wording.short(frame.index[position], _LONGEST_ROW_NAME)
        charts.set_title(ax, f"Row {name}\n{ax.get_title('left')}")

    return panel


def _sheet(panels: list[_Panel]) -> Figure:
    across = min(len(panels), _PANELS_ACROSS)
    down = math.ceil(len(panels) / _PANELS_ACROSS)
    width, height = grids.PANEL_INCHES
    figure = charts.new_figure(across * width, down * height + (down - 1) * _ROW_GAP_INCHES)
    grid = figure.add_gridspec(down, across, hspace=_ROW_GAP_INCHES / height)
    for number, panel in enumerate(panels):
        panel(ax=figure.add_subplot(grid[number]))
    return figure


def _figure_of(ax: Axes) -> Figure:
    """The whole figure. Axes know only the part that they lie in, which may be the whole."""
    return ax.figure.figure
