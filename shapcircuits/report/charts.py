"""Bar charts for a table's model, and for the robustness of any model. None touches pyplot's state."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, PercentFormatter

from shapcircuits.errors import InputError
from shapcircuits.network.outputs import CLASS
from shapcircuits.queries.behaviour import ModelRobustness
from shapcircuits.report import bars, wording
from shapcircuits.report.data import ReportData, Row
from shapcircuits.report.pixels import DOWN, GREY, INK, UP
from shapcircuits.shapley.result import Explanation

_MOST_BARS = 20
_MOST_STEPS = 9
_MOST_LABELLED_BARS = 10  # In a histogram.
_LONGEST_NAME = 30
_MOST_TICKS = 5
_WIDEST_EVEN_TICKS = 10  # On a logarithmic axis over a larger factor, evenly spaced numbers would crowd.
_BAR_HEIGHT = 0.66  # Of the distance between two lines.
_HISTOGRAM_INCHES = 6.4, 3.8
_SLATE = "#46607e"


def new_figure(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), layout="constrained")


def set_title(ax: Axes, title: str) -> None:
    """Like all text that may hold users' names, a title is not read as a formula."""
    ax.set_title(title, loc="left", fontsize=11, color=INK, parse_math=False)


def waterfall(explanation: Explanation, row: int = 0, *, ax: Axes | None = None) -> Axes:
    """How one row's features lead from the base value to its output.

    The nine largest values get a bar each, and the rest share one. Banzhaf values do not add up, so each starts at 0.
    An estimate gets error bars.

    Args:
        explanation: SHAP or Banzhaf values.
        row: The row's position, from 0.
        ax: The axes to draw on. By default a new figure is made, which pyplot does not know of.

    Returns:
        The axes. Their `figure` can be saved.

    Raises:
        InputError: There is no such row, or `explanation` is not an `Explanation` of SHAP or Banzhaf values.

    Examples:
        >>> network = sc.Network.from_dense([([[1], [1]], [-1])], ["a", "b"])  # a and b
        >>> ax = sc.plots.waterfall(sc.Explainer(network)([[1, 0]]))
        >>> [label.get_text() for label in ax.get_yticklabels()]
        ['b = 0', 'a = 1']
    """
    data = ReportData.of(explanation, [row])
    return draw_waterfall(data, data.chosen()[0], ax)


def draw_waterfall(data: ReportData, row: Row, ax: Axes | None) -> Axes:
    steps = bars.waterfall(data, row, _MOST_STEPS)
    names = [_step_name(step, row) for step in steps]
    ax = _bar_axes(ax, names, f"Row {wording.short(row.name)} is {_verdict(data, row)}")

    values = [float(step.value) for step in steps]
    starts = [step.start for step in steps]
    ends = [step.end for step in steps]
    colours = [UP if value > 0 else DOWN for value in values]
    ax.barh(range(len(steps)), values, height=_BAR_HEIGHT, left=starts, color=colours)
    for line, step in enumerate(steps):
        _label_bar(ax, data.words.effect(step.value), max(step.start, step.end + step.error), line)
    if data.is_estimate:
        _error_bars(ax, ends, [step.error for step in steps])

    low, high = bars.extent(steps)
    width = high - low
    ax.set_xlim(low - 0.03 * width, high + 0.16 * width)  # The labels need room on the right.
    ax.axvline(starts[0], color=GREY, linewidth=0.8, linestyle=":", zorder=0)
    if data.kind == "SHAP":
        # A thin line joins each bar's end to the start of the next.
        lines = np.arange(len(steps) - 1)
        ax.vlines(ends[:-1], lines - _BAR_HEIGHT / 2, lines + (1 + _BAR_HEIGHT / 2), GREY, linewidth=0.6)
    if data.has_log_score:
        _tick_exponentials(ax)
    ax.set_xlabel(_waterfall_caption(data, row), parse_math=False)
    return ax


def _tick_exponentials(ax: Axes) -> None:
    """The bars stay in logarithms, where they add up. The axis names round values of what those are logarithms of."""
    low, high = np.exp(ax.get_xlim())
    ticks = [tick for tick in MaxNLocator(_MOST_TICKS).tick_values(low, high) if low <= tick <= high]
    if high > _WIDEST_EVEN_TICKS * low:
        ticks = [tick for tick in LogLocator(subs=(1, 3)).tick_values(low, high) if low <= tick <= high]
    ax.set_xticks(np.log(ticks), [f"{tick:,g}" for tick in ticks])


def _step_name(step: bars.Step, row: Row) -> str:
    name = wording.short(step.name, _LONGEST_NAME)
    if step.feature is None:
        return name
    return f"{name} = {wording.short(row.cells[step.feature], _LONGEST_NAME)}"


def _verdict(data: ReportData, row: Row) -> str:
    if data.classes:
        return f"classed {wording.short(data.classes[row.prediction])}"
    return f"predicted {data.words.output(row.output)}"


def _waterfall_caption(data: ReportData, row: Row) -> str:
    subject = f"for {data.subject(row.label, _LONGEST_NAME)}"
    if data.has_log_score:
        subject = "as factors on the mean"
    if data.kind == "SHAP":
        base = data.words.output(row.base)
        output = row.output if data.output == CLASS else data.words.output(row.output)
        caption = f"{data.value_name} values {subject}:\nfrom the base value {base} to {output}"
    else:
        caption = f"Banzhaf value {subject}"
    if data.is_estimate:
        caption += f"\nAll {data.intervals} intervals hold at once with {100 * data.confidence:g}% confidence."
    return caption


def importance(explanation: Explanation | ReportData, *, ax: Axes | None = None) -> Axes:
    """The twenty features of greatest mean absolute value, as bars.

    Args:
        explanation: SHAP or Banzhaf values, or the totals of many chunks of them.
        ax: The axes to draw on. By default a new figure is made, which pyplot does not know of.

    Returns:
        The axes. Their `figure` can be saved.

    Raises:
        InputError: There are no rows, or the values are of another kind.

    Examples:
        >>> network = sc.Network.from_dense([([[1], [1]], [-1])], ["a", "b"])  # a and b
        >>> ax = sc.plots.importance(sc.Explainer(network)([[1, 1], [1, 0]]))
        >>> [label.get_text() for label in ax.get_yticklabels()]
        ['b', 'a']
        >>> [text.get_text() for text in ax.texts]
        ['0.3750', '0.2500']
    """
    data = ReportData.of(explanation)
    title = f"Importance over {wording.counted(data.count, 'row')}"
    errors = data.mean_errors() if data.is_estimate else None
    ax = _ranking(ax, data.names, data.importance(), data.words.size, title, errors)
    label, *others = data.explained
    subject = f"{data.explained_words}, each row's own" if others else data.subject(label, _LONGEST_NAME)
    caption = f"mean |{data.value_name} value| for {subject}"
    if data.has_log_score:
        _tick_exponentials(ax)
        caption = f"mean |{data.value_name} value|, as a factor that raises or lowers the mean"
    if data.is_estimate:
        caption += f"\nThe error bars are the mean half-widths of the rows' {data.intervals} intervals."
    ax.set_xlabel(caption, parse_math=False)
    return ax


def reason_shares(reasons: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """The twenty features that are in the most reasons, as bars.

    Args:
        reasons: The table that `reasons` gave.
        ax: The axes to draw on. By default a new figure is made, which pyplot does not know of.

    Returns:
        The axes. Their `figure` can be saved.

    Raises:
        InputError: The table is of another kind, or has no rows.

    Examples:
        >>> network = sc.Network.from_dense([([[1], [1]], [-1])], ["a", "b"])  # a and b
        >>> ax = sc.plots.reason_shares(sc.reasons(network, [[1, 1], [1, 0]]))
        >>> [label.get_text() for label in ax.get_yticklabels()]
        ['b', 'a']
        >>> [text.get_text() for text in ax.texts]
        ['100%', '50.00%']
    """
    if not is_reasons(reasons) or not len(reasons):
        raise InputError("expected the table that reasons gives, with at least one row")
    title = f"Features in {wording.counted(len(reasons), 'reason')}"
    shares = reasons.to_numpy().mean(axis=0)
    ax = _ranking(ax, list(reasons.columns), shares, wording.percent, title)
    ax.set_xlabel("share of the reasons that hold the feature")
    ax.xaxis.set_major_formatter("{x:.0%}")
    return ax


def robustness_histogram(answer: ModelRobustness | pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """The share of inputs at each distance from another class, as bars.

    Args:
        answer: What `model_robustness` gave, about all inputs; or what `robustness` gave, about some rows.
        ax: The axes to draw on. By default a new figure is made, which pyplot does not know of.

    Returns:
        The axes. Their `figure` can be saved.

    Raises:
        InputError: The answer is of another kind.

    Examples:
        >>> network = sc.Network.from_dense([([[1], [1]], [-1])], ["a", "b"])  # a and b
        >>> ax = sc.plots.robustness_histogram(sc.model_robustness(network))
        >>> ax.get_title("left")
        'Robustness: mean 1.25, maximum 2'
        >>> [float(bar.get_height()) for bar in ax.patches]
        [0.75, 0.25]
    """
    if isinstance(answer, ModelRobustness):
        counts = answer.histogram
        total = sum(counts)
        title = "The class never changes"
        if total:
            title = f"Robustness: mean {answer.mean:.4g}, maximum {answer.maximum}"
        return _histogram(ax, counts, total, "input", title)
    if not is_distances(answer):
        raise InputError("expected what model_robustness or robustness gives")
    distances = answer["distance"]
    counts = distances[np.isfinite(distances)].value_counts().sort_index()
    title = f"Robustness of {wording.counted(len(answer), 'row')}"
    unalterable = len(answer) - counts.sum()
    if unalterable:
        title += f"; no change alters {unalterable:,}"
    return _histogram(ax, counts, len(answer), "row", title)


def _histogram(ax: Axes | None, counts: pd.Series, total: int, noun: str, title: str) -> Axes:
    """A bar for each distance in the index of `counts`. `noun` says what was counted."""
    if ax is None:
        ax = new_figure(*_HISTOGRAM_INCHES).add_subplot()
    drawn = ax.bar(counts.index.to_numpy(float), [number / total for number in counts], color=_SLATE)
    if len(counts) <= _MOST_LABELLED_BARS:
        ax.bar_label(drawn, [wording.percent(number, total) for number in counts], padding=2, fontsize=8)
    ax.set(xlabel="fewest changes that alter the class", ylabel=f"share of {noun}s")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.spines[["top", "right"]].set_visible(False)
    set_title(ax, title)
    return ax


def is_reasons(answer: object) -> bool:
    return isinstance(answer, pd.DataFrame) and all(dtype.kind == "b" for dtype in answer.dtypes)


def is_distances(answer: object) -> bool:
    return isinstance(answer, pd.DataFrame) and {"class", "distance", "new class"} <= set(answer.columns)


def _ranking(
    ax: Axes | None,
    names: Sequence[object],
    sizes: np.ndarray,
    wording_of: Callable[[float], str],
    title: str,
    errors: np.ndarray | None = None,
) -> Axes:
    """A bar for each of the largest sizes, with the size in words beside it."""
    listed = bars.largest(sizes, _MOST_BARS, range(len(names)))
    if len(listed) < len(names):
        title += f" ({len(listed)} of {len(names):,} features)"
    ax = _bar_axes(ax, [wording.short(names[feature]) for feature in listed], title)
    ax.barh(range(len(listed)), sizes[listed], height=_BAR_HEIGHT, color=_SLATE)
    ends = sizes
    if errors is not None:
        _error_bars(ax, sizes[listed].tolist(), errors[listed].tolist())
        ends = sizes + errors
    for line, feature in enumerate(listed):
        _label_bar(ax, wording_of(sizes[feature]), ends[feature], line)
    longest = ends.max()
    ax.set_xlim(0, 1.15 * longest if longest >= wording.NOISE else 1)  # The labels need room on the right.
    return ax


def _error_bars(ax: Axes, ends: list[float], errors: list[float]) -> None:
    ax.errorbar(ends, range(len(ends)), xerr=errors, fmt="none", ecolor=INK, elinewidth=1, capsize=3)


def _bar_axes(ax: Axes | None, names: list[str], title: str) -> Axes:
    """Axes with a named line for each bar, the first at the top. A new figure grows with the names."""
    if ax is None:
        width = 5.8 + 0.075 * max(map(len, names))
        height = 1.2 + 0.32 * len(names)
        ax = new_figure(width, height).add_subplot()
    ax.set_yticks(range(len(names)), names, parse_math=False)
    ax.set_ylim(len(names) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)
    ax.spines[["top", "right", "left"]].set_visible(False)
    set_title(ax, title)
    return ax


def _label_bar(ax: Axes, text: str, end: float, line: int) -> None:
    ax.annotate(text, xy=(end, line), xytext=(4, 0), textcoords="offset points", va="center", fontsize=9, color=INK)
