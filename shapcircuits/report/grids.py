"""Pixel grids for an image model. Each takes the model first, and `shape` where the model has none of its own."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, to_rgba_array
from matplotlib.patches import Patch
from numpy.typing import ArrayLike

from shapcircuits.aliases import Rows
from shapcircuits.circuit.circuit import Circuit
from shapcircuits.compilers.models import class_of, region_of
from shapcircuits.errors import InputError
from shapcircuits.features.players import Players, PlayersArgument
from shapcircuits.network.network import Network
from shapcircuits.report import pixels, wording
from shapcircuits.report.charts import new_figure, set_title
from shapcircuits.report.pixels import Layout, Picture
from shapcircuits.shapley.result import CAPTION

Model = Network | Circuit
Shape = Sequence[int] | None
PANEL_INCHES = 3.1, 3.7
TITLE_WIDTH = 32  # In characters.
_LONGEST_CLASS_NAME = 12
_SCALE_BOX = 0.1, -0.09, 0.8, 0.04  # Left, bottom, width and height, as shares of the picture's.
_SCALE_SHADES = 128


def shap_grid(
    model: Model,
    values: ArrayLike,
    row: Rows = None,
    *,
    players: PlayersArgument | None = None,
    shape: Shape = None,
    ax: Axes | None = None,
) -> Axes:
    """One row's values on its pixels, red above zero and blue below.

    Args:
        model: The network or the circuit that the answer is about.
        values: One line of `Explanation.values`.
        row: The row that was explained. If it is black and white, its set pixels are outlined.
        players: The players that the values are for. Each one's value is painted over its pixels.
        shape: The image's: (height, width), with or without channels. By default it is that of the players' label
            image, or else the model's own.
        ax: The axes to draw on. By default a new figure is made, which pyplot does not know of.

    Returns:
        The axes. Their `figure` can be saved.

    Raises:
        InputError: The model has no shape, the shape or the players do not fit it, `values` are not a finite number for
            each player, or `row` is not one row.

    Examples:
        >>> network = sc.Network.from_dense([(np.ones((4, 1)), [-3])])  # Class 1 needs all four pixels.
        >>> row = [1, 1, 1, 0]
        >>> values = sc.Explainer(network)([row]).values.iloc[0]
        >>> ax = sc.plots.shap_grid(network, values, row, shape=(2, 2))
        >>> colours = ax.images[0].get_array()
        >>> (colours[..., 0] > colours[..., 2]).tolist()  # More red than blue?
        [[True, True], [True, False]]
    """
    title = getattr(values, "attrs", {}).get(CAPTION, "SHAP values")
    if players is not None:
        partition = Players.of(players, model.encoder)
        if np.size(values) != len(partition):
            raise InputError(f"the values must be one row's: a number for each of {len(partition)} players")
        values = np.ravel(values)[list(partition.owners)]
        shape = shape or partition.shape or None
    layout = _layout(model, shape, of_bits=False)
    numbers = _line(model, values, "values")
    outlined = None
    if row is not None and pixels.has_two_levels(model.encoder):
        outlined = _levels(model, row)
    return draw(layout, pixels.attributions(numbers, outlined), textwrap.fill(title, TITLE_WIDTH), ax)


def reason_grid(model: Model, reason: ArrayLike, row: Rows, *, shape: Shape = None, ax: Axes | None = None) -> Axes:
    """The pixels of a row that a reason fixes, against those that may be anything.

    Args:
        model: The network or the circuit that the answer is about.
        reason: One line of what `reasons` gave.
        row: The row that it is a reason for.
        shape: The image's: (height, width), with or without channels. By default it is the model's own.
        ax: The axes to draw on. By default a new figure is made, which pyplot does not know of.

    Returns:
        The axes. Their `figure` can be saved.

    Raises:
        InputError: The model has no shape, the shape does not fit, a feature does not have two levels, or `reason` or
            `row` is not one row's.

    Examples:
        >>> network = sc.Network.from_dense([(np.ones((4, 1)), [-3])])  # Class 1 needs all four pixels.
        >>> row = [1, 1, 1, 0]
        >>> reason = sc.reasons(network, row).iloc[0]
        >>> sc.plots.reason_grid(network, reason, row, shape=(2, 2)).get_title("left")
        'Reason of 1 pixel'
    """
    layout = _layout(model, shape)
    fixed = _line(model, reason, "reason") != 0
    title = f"Reason of {wording.counted(int(fixed.sum()), 'pixel')}"
    return draw(layout, pixels.reason(fixed, _levels(model, row)), title, ax)


def counterfactual_grid(model: Model, changed: Rows, row: Rows, *, shape: Shape = None, ax: Axes | None = None) -> Axes:
    """The pixels in which a counterfactual differs from its row.

    Args:
        model: The network or the circuit that the answer is about.
        changed: One line of what `counterfactuals` gave.
        row: The row before the change.
        shape: The image's: (height, width), with or without channels. By default it is the model's own.
        ax: The axes to draw on. By default a new figure is made, which pyplot does not know of.

    Returns:
        The axes. Their `figure` can be saved.

    Raises:
        InputError: The model has no shape, the shape does not fit, a feature does not have two levels, or `changed` or
            `row` is not one row.

    Examples:
        >>> network = sc.Network.from_dense([(np.ones((4, 1)), [-3])])  # Class 1 needs all four pixels.
        >>> row = [1, 1, 1, 0]
        >>> changed = sc.counterfactuals(network, row)
        >>> sc.plots.counterfactual_grid(network, changed, row, shape=(2, 2)).get_title("left")
        'Class 0 to 1 in 1 flip'
    """
    layout = _layout(model, shape)
    before = _levels(model, row)
    after = _levels(model, changed)
    old_class, new_class = model.classify(np.stack([before, after]))
    flips = wording.counted(int((before != after).sum()), "flip")
    title = f"Class {_class_name(model, old_class)} to {_class_name(model, new_class)} in {flips}"
    return draw(layout, pixels.counterfactual(before, after), title, ax)


def marginal_grid(
    model: Model, marginals: pd.DataFrame, label: object = None, *, shape: Shape = None, ax: Axes | None = None
) -> Axes:
    """The share of a class's inputs that have each pixel set, red above one half and blue below.

    Args:
        model: The network or the circuit that the answer is about.
        marginals: The whole table that `feature_marginals` gave.
        label: The class, by name or number. By default it is class 1 of two.
        shape: The image's: (height, width), with or without channels. By default it is the model's own.
        ax: The axes to draw on. By default a new figure is made, which pyplot does not know of.

    Returns:
        The axes. Their `figure` can be saved.

    Raises:
        InputError: The model has no shape, the shape does not fit, a feature does not have two levels, or the table is
            not this model's. Also if `label` is unknown, is left out with more than two classes, or is a class that no
            input has.

    Examples:
        >>> network = sc.Network.from_dense([(np.ones((4, 1)), [-3])])  # Class 1 needs all four pixels.
        >>> ax = sc.plots.marginal_grid(network, sc.feature_marginals(network), shape=(2, 2))
        >>> ax.get_title("left")
        'Pixel set, given class 1'
    """
    layout = _layout(model, shape)
    column, name = _class_column(model, marginals, label, index_names=["feature", "level"], lines_a_feature=2)
    if column.isna().any():
        raise InputError(f"no input has the class {name!r}, so it has no marginals")
    shares_set = column.to_numpy(float)[1::2]  # Each pixel has a line for level 0, and then one for level 1.
    return draw(layout, pixels.marginals(shares_set), f"Pixel set, given class {name}", ax)


def unateness_grid(
    model: Model, unateness: pd.DataFrame, label: object = None, *, shape: Shape = None, ax: Axes | None = None
) -> Axes:
    """The pixels that are positive, negative, mixed or unused for a class.

    Args:
        model: The network or the circuit that the answer is about.
        unateness: The whole table that `unateness` gave.
        label: The class, by name or number. By default it is class 1 of two.
        shape: The image's: (height, width), with or without channels. By default it is the model's own.
        ax: The axes to draw on. By default a new figure is made, which pyplot does not know of.

    Returns:
        The axes. Their `figure` can be saved.

    Raises:
        InputError: The model has no shape, the shape does not fit, a feature does not have two levels, or the table is
            not this model's. Also if `label` is unknown, or is left out with more than two classes.

    Examples:
        >>> network = sc.Network.from_dense([(np.ones((4, 1)), [-3])])  # Class 1 needs all four pixels.
        >>> ax = sc.plots.unateness_grid(network, sc.unateness(network), label=0, shape=(2, 2))
        >>> [text.get_text() for text in ax.get_legend().texts]
        ['negative']
    """
    layout = _layout(model, shape)
    column, name = _class_column(model, unateness, label, index_names=["feature"], lines_a_feature=1)
    if not column.isin(pixels.DIRECTIONS).all():
        raise InputError("expected the table that unateness gives")
    return draw(layout, pixels.directions(column.tolist()), f"Directions for class {name}", ax)


def draw(layout: Layout, picture: Picture, title: str, ax: Axes | None) -> Axes:
    """Draw a picture with its key or scale below it."""
    if ax is None:
        ax = new_figure(*PANEL_INCHES).add_subplot()
    colours = layout.arranged(picture.colours, gap=pixels.PAPER)
    height, width = colours.shape
    image = to_rgba_array(colours.ravel().tolist()).reshape(height, width, 4)
    ax.imshow(image, extent=(0, width, height, 0), interpolation="nearest")
    outline = LineCollection(layout.outline(picture), colors=pixels.INK, linewidths=0.8)
    ax.add_collection(outline, autolim=False)
    ax.set(xticks=[], yticks=[])
    ax.spines[:].set_color(pixels.FADED)
    set_title(ax, title)
    if picture.scale:
        _draw_scale(ax, picture)
    else:
        _draw_key(ax, picture)
    return ax


def _draw_scale(ax: Axes, picture: Picture) -> None:
    bar = ax.inset_axes(_SCALE_BOX, yticks=[])
    shades = LinearSegmentedColormap.from_list("scale", picture.scale)
    bar.imshow([np.linspace(0, 1, _SCALE_SHADES)], cmap=shades, aspect="auto", extent=(0, 1, 0, 1))
    bar.set_xticks([0, 1], picture.ends, fontsize=9)


def _draw_key(ax: Axes, picture: Picture) -> None:
    handles = [Patch(facecolor=colour, edgecolor=pixels.GREY, label=meaning) for colour, meaning in picture.key]
    ax.legend(handles=handles, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=2, frameon=False, fontsize=9)


def _layout(model: Model, shape: Shape, *, of_bits: bool = True) -> Layout:
    region_of(model, None)  # Refuses what is not a model.
    layout = Layout.of(model.encoder, shape, of_bits=of_bits)
    if layout is None:
        raise InputError("the model's inputs have no image shape: pass shape=(height, width)")
    return layout


def _levels(model: Model, row: Rows) -> np.ndarray:
    levels = model.encoder.levels(row)
    if len(levels) != 1:
        raise InputError(f"a grid shows one row, not {len(levels)}")
    return levels[0]


def _line(model: Model, line: ArrayLike, what: str) -> np.ndarray:
    """A number for each pixel, from one line of a result. An error calls the line `what`."""
    try:
        numbers = np.asarray(line, np.float64).ravel()
    except (TypeError, ValueError) as error:
        raise InputError(f"the {what} must be one line of a result's table, such as table.iloc[0]") from error
    if len(numbers) != len(model.encoder) or not np.isfinite(numbers).all():
        raise InputError(f"the {what} must be one row's: a finite number for each of {len(model.encoder)} pixels")
    return numbers


def _class_column(
    model: Model, table: object, label: object, index_names: list[str], lines_a_feature: int
) -> tuple[pd.Series, str]:
    """The label's column and name, from a query's table that has a column for each class."""
    shape = lines_a_feature * len(model.encoder), len(model.classes)
    if not isinstance(table, pd.DataFrame) or table.index.names != index_names or table.shape != shape:
        raise InputError(f"expected the query's whole table for this model, with a line for each {index_names[-1]}")
    if label is None and len(model.classes) > 2:
        raise InputError(f"the model has {len(model.classes)} classes: pass a label")
    chosen = 1 if label is None else class_of(model, label)
    return table.iloc[:, chosen], _class_name(model, chosen)


def _class_name(model: Model, number: int) -> str:
    return wording.short(model.classes[number], _LONGEST_CLASS_NAME)
