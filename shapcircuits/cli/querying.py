"""The commands that question a decision: robustness, reasons and rules.

Their tables stand alone: classes go by name, and counts come with their shares.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple, TypeAlias

from typer import Argument, Option

import shapcircuits as sc
from shapcircuits.aliases import pd
from shapcircuits.cli.options import (
    Free,
    Model,
    ModelFile,
    Output,
    PlotOptions,
    Radius,
    Table,
    TableFile,
    features_of,
    label_of,
    region_around,
)
from shapcircuits.cli.output import emit, on_screen, say
from shapcircuits.errors import BudgetError, InputError, located, quoted
from shapcircuits.runtime.files import check_writable
from shapcircuits.runtime.progress import progress

if TYPE_CHECKING:
    from shapcircuits.features.encoder import Encoder

_WITH_MOVES = ("distance", "counterfactuals")  # The queries that take --target and --hold.
_OF_ROWS = (*_WITH_MOVES, "safe-distance")
_OF_INPUTS = {  # Each with the function that answers it.
    "levels": "model_robustness",
    "counts": "class_counts",
    "essential": "essential_features",
    "marginals": "feature_marginals",
    "unateness": "unateness",
    "dependence": "dependence",
}
_QUERIES = (*_OF_ROWS, *_OF_INPUTS)
_DRAWN = ("distance", "levels", "marginals", "unateness")
_DRAWN_ROWS = 8

Answer: TypeAlias = Any
"""What a query gives. Its name says which: a frame, a series of counts, a distance or a `ModelRobustness`."""


def robustness(
    model: Model,
    picture: PlotOptions,
    model_file: ModelFile,
    table_file: TableFile,
    table: Annotated[
        str | None, Argument(help="Rows to ask about; without them, the whole model.", show_default=False)
    ] = None,
    query: Annotated[
        str | None,
        Option(
            help=f"Of rows: {', '.join(_OF_ROWS)}. Of the model, or of each row's region: {', '.join(_OF_INPUTS)}. "
            "The default is distance with a table, and levels without."
        ),
    ] = None,
    output: Output = None,
    target: Annotated[
        str | None, Option(help="For distance and counterfactuals: the class to reach. For --evidence: whose score.")
    ] = None,
    hold: Annotated[list[str] | None, Option(help="For distance and counterfactuals: features that stay.")] = None,
    tolerance: Annotated[float | None, Option(help="For safe-distance: the share that may change class.")] = None,
    protected: Annotated[list[str] | None, Option(help="For dependence: the features to ask about.")] = None,
    of: Annotated[
        str | None, Option(help="For unateness: class; or score, which also serves for wide networks and regressors.")
    ] = None,
    evidence: Annotated[
        str | None, Option(help="For unateness: rows between which raising this column raises the score, or lowers it.")
    ] = None,
    radius: Radius = None,
    free: Free = None,
) -> None:
    """How easily decisions flip.

    Asks about each row, about a region around each row (--radius, --free), or, with no table, about all inputs.
    """
    check_writable(output, model, table)
    has_region = radius is not None or bool(free)
    implied = "dependence" if protected else None  # The query that an option belongs to, where only one takes it.
    if tolerance is not None:
        implied = "safe-distance"
    if of or evidence:
        implied = "unateness"
    if evidence and (of not in (None, "score") or picture.plot):
        raise InputError("--evidence is about the score, and has no plot")
    default = "distance" if table else "levels"
    query = query or implied or default
    _check_query(
        query, implied, has_table=bool(table), has_region=has_region, has_moves=bool(hold or (target and not evidence))
    )

    loaded = model_file.load(model)
    encoder = loaded.encoder
    budget = model_file.budget
    rows = None if table is None else table_file.rows(table, loaded)
    if picture.plot:
        _check_drawn(query, rows)
    moves: dict[str, Any] = {"target": label_of(target, loaded), "hold": features_of(hold, encoder, rows)}
    protected_features = features_of(protected, encoder, rows) or None

    def ask(query: str, asked_rows: pd.DataFrame | None, region: sc.Ball | sc.Subcube | None) -> Answer:
        if query in _WITH_MOVES:
            function = sc.robustness if query == "distance" else sc.counterfactuals
            return function(loaded, asked_rows, region=region, **moves, budget=budget)
        if query == "safe-distance":
            return sc.safe_distance(loaded, asked_rows, tolerance or 0, budget=budget)
        if query == "dependence":
            return sc.dependence(loaded, protected_features, region, budget=budget)
        if evidence:
            feature, *others = features_of([evidence], encoder, rows)
            if others:
                raise InputError("--evidence takes one column")
            return sc.unateness_evidence(loaded, feature, region, label=moves["target"], budget=budget)
        if query == "unateness":
            return sc.unateness(loaded, region, output=of or "class", budget=budget)
        return getattr(sc, _OF_INPUTS[query])(loaded, region, budget=budget)

    found = _answers_about(rows, partial(ask, query), encoder, radius, free, singly=query == "safe-distance")
    emit(found.numbered(_as_table("evidence" if evidence else query, found.parts, found.rows, loaded.classes)), output)

    if picture.plot and query == "distance":
        ask_for_changes = partial(ask, "counterfactuals")
        changes = _answers_about(found.rows[:_DRAWN_ROWS], ask_for_changes, encoder, radius, free)
        changed = pd.concat(changes.parts)
        distances = pd.concat(found.parts)
        sc.plots.save_plot(picture.plot, loaded, distances, rows=found.rows, changed=changed, shape=picture.sides)
    elif picture.plot:
        sc.plots.save_plot(picture.plot, loaded, found.parts[0], shape=picture.sides)
    if found.stop:
        raise found.stop


def reasons(
    model: Model,
    table: Table,
    picture: PlotOptions,
    model_file: ModelFile,
    table_file: TableFile,
    output: Output = None,
    minimal: Annotated[
        bool, Option("--minimal", help="A quick reason with nothing to spare, not proved shortest.")
    ] = False,
    k: Annotated[
        int | None, Option("-k", "--first", min=1, help="Up to this many reasons a row, shortest first.")
    ] = None,
    radius: Radius = None,
    free: Free = None,
) -> None:
    """The fewest features that force each row's class.

    With those held, the class stays whatever the others are; with --radius or --free, within that region of the row.
    """
    check_writable(output, model, table)
    loaded = model_file.load(model)
    rows = table_file.rows(table, loaded)
    kind = "minimal" if minimal else "shortest"
    budget = model_file.budget

    def ask(asked_rows: pd.DataFrame, region: sc.Ball | sc.Subcube | None) -> pd.DataFrame:
        return sc.reasons(loaded, asked_rows, region=region, kind=kind, k=k, budget=budget)

    found = _answers_about(rows, ask, loaded.encoder, radius, free)
    all_reasons = pd.concat(found.parts)
    shown = all_reasons
    if on_screen(output):
        shown = _reasons_in_words(all_reasons, found.rows, loaded, ranked=k is not None)
    emit(found.numbered(_with_proofs(shown, found.parts)), output)
    if picture.plot:
        sc.plots.save_plot(picture.plot, loaded, all_reasons, rows=found.rows, shape=picture.sides)
    if found.stop:
        raise found.stop


def rules(
    model: Model,
    model_file: ModelFile,
    output: Output = None,
    top: Annotated[int | None, Option(min=1, help="Only this many of the heaviest rules.")] = None,
) -> None:
    """A network's hidden units as rules in words, the heaviest first.

    Where a rule holds, its weight is added to the score of the class that it speaks for.
    """
    check_writable(output, model)
    loaded = model_file.load(model)
    with located(model):
        emit(sc.rules(loaded)[:top], output)


def _check_query(query: str, implied: str | None, *, has_table: bool, has_region: bool, has_moves: bool) -> None:
    if query not in _QUERIES:
        raise InputError(f"unknown query {quoted([query])}; choose from {quoted(_QUERIES, len(_QUERIES))}")
    if not has_table and (query in _OF_ROWS or has_region):
        raise InputError("this asks about rows: give a table after the model")
    if has_table and query in _OF_INPUTS and not has_region:
        raise InputError(f"{query} is about many inputs: give --radius or --free for each row's region, or no table")
    if (
        implied not in (None, query)
        or (has_moves and query not in _WITH_MOVES)
        or (has_region and query == "safe-distance")
    ):
        raise InputError(f"an option does not go with the query {query}; see --help")


def _check_drawn(query: str, rows: pd.DataFrame | None) -> None:
    has_many_regions = query in _OF_INPUTS and rows is not None and len(rows) > 1
    if query not in _DRAWN or has_many_regions:
        raise InputError(f"--plot draws {', '.join(_DRAWN)}; the last three for the model or for one row's region")


class _RowAnswers(NamedTuple):
    """The answers about `rows`: one part for all, or one for each. With a `stop`, those are only the finished rows."""

    parts: list[Answer]
    rows: pd.DataFrame
    stop: BudgetError | None = None

    def numbered(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table of these answers. If some rows are missing, even plain row numbers must show."""
        if self.stop and table.index.names == [None]:
            return table.rename_axis("row")
        return table


def _answers_about(
    rows: pd.DataFrame,
    ask: Callable[[pd.DataFrame, sc.Ball | sc.Subcube | None], Answer],
    encoder: Encoder,
    radius: int | None,
    free: list[str] | None,
    *,
    singly: bool = False,
) -> _RowAnswers:
    """Ask about all rows at once; or about each, where each has its own region. The budget may end that early.

    For a query about the whole model, `rows` is None.
    """
    if radius is None and not free and not singly:
        try:
            return _RowAnswers(parts=[ask(rows, None)], rows=rows)
        except BudgetError as stop:
            if stop.partial is None:
                raise
            return _RowAnswers(parts=[stop.partial], rows=rows[stop.finished], stop=stop)

    parts = []
    try:
        with progress("Asking about each row", len(rows)) as update:
            for position in range(len(rows)):
                row = rows.iloc[[position]]
                region = region_around(row, encoder, radius, free)
                parts.append(ask(row, region))
                update(position + 1)
    except BudgetError as stop:
        if not parts:
            raise
        finished = [position < len(parts) for position in range(len(rows))]
        stop.keep(parts, rows.index, finished)
        return _RowAnswers(parts=parts, rows=rows[: len(parts)], stop=stop)
    return _RowAnswers(parts=parts, rows=rows)


def _as_table(query: str, parts: list[Answer], rows: pd.DataFrame, classes: Sequence[str]) -> pd.DataFrame:
    """One table from a query's answers: one for all rows, or one for each. About the whole model, `rows` is None."""
    if query == "safe-distance":
        return pd.DataFrame({"safe distance": parts}, rows.index)
    if query == "distance":
        return _with_class_names(_distances(parts), classes)
    if query == "counterfactuals":
        # Rows with no counterfactual are left out, so even plain row numbers must show.
        index_names = [name or "row" for name in rows.index.names]
        return _with_proofs(pd.concat(parts), parts).rename_axis(index_names)
    tables = [_of_inputs(query, part, classes) for part in parts]
    if rows is None:
        return tables[0]
    return pd.concat(tables, keys=rows.index.to_flat_index(), names=[rows.index.name or "row"])


def _with_proofs(table: pd.DataFrame, parts: list[pd.DataFrame]) -> pd.DataFrame:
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


def _distances(parts: list[pd.DataFrame]) -> pd.DataFrame:
    """Only a part with unproved rows has the columns that say so. The others then get them too."""
    from shapcircuits.queries.unproved import AT_LEAST, PROVED

    if not any(PROVED in part for part in parts):
        return pd.concat(parts)
    completed = []
    for part in parts:
        if PROVED not in part:
            part = part.assign(**{PROVED: True, AT_LEAST: part["distance"]})
        completed.append(part)
    return pd.concat(completed)


def _reasons_in_words(
    reasons: pd.DataFrame, rows: pd.DataFrame, model: sc.Network | sc.Circuit, *, ranked: bool
) -> pd.DataFrame:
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
    features = model.encoder.features
    texts = []
    for row, in_reason in zip(levels, is_held, strict=True):
        held = np.flatnonzero(in_reason)
        words = [f"{reasons.columns[feature]}: {features[feature].levels[row[feature]]}" for feature in held]
        texts.append("; ".join(words))
    columns = {"class": np.array(model.classes)[predictions], "features": is_held.sum(axis=1), "reason": texts}
    return pd.DataFrame(columns, reasons.index)


def _of_inputs(query: str, answer: Answer, classes: Sequence[str]) -> pd.DataFrame:
    """The table of a query about all inputs, or about one region."""
    if query == "levels":
        say(f"Mean robustness {answer.mean:.6g}, maximum {answer.maximum}.")
        return _with_shares(answer.histogram)
    if query == "counts":
        return _with_shares(answer).set_axis(classes).rename_axis("class")
    if query == "essential":
        return _with_class_names(answer, classes).set_index("class")
    if query in ("dependence", "evidence"):
        return answer
    # Marginals and unateness have a column for each class, and a regressor has one.
    return answer.set_axis(classes or ["score"], axis=1)


def _with_class_names(table: pd.DataFrame, classes: Sequence[str]) -> pd.DataFrame:
    names = dict(enumerate(classes))
    named = {column: table[column].map(names) for column in ("class", "new class") if column in table}
    return table.assign(**named)


def _with_shares(counts: pd.Series) -> pd.DataFrame:
    total = sum(counts)
    return counts.to_frame().assign(share=[count / total for count in counts])
