"""The commands that question a decision: robustness, reasons and rules."""

from functools import partial
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

import shapcircuits as sc
from shapcircuits.cli.answers import as_table, joined, reasons_in_words, with_proofs
from shapcircuits.cli.asking import Questions, answers_about
from shapcircuits.cli.options import Free, Model, ModelFile, Output, Picture, Radius, Table, TableFile
from shapcircuits.cli.output import emit, on_screen
from shapcircuits.cli.parsing import features_of, label_of
from shapcircuits.errors import InputError, located, quoted
from shapcircuits.runtime.files import check_writable

if TYPE_CHECKING:
    from pandas import DataFrame

_WITH_MOVES = ("distance", "counterfactuals")  # The queries that take --target and --hold.
_OF_ROWS = (*_WITH_MOVES, "safe-distance")
_OF_INPUTS = ("levels", "counts", "essential", "marginals", "unateness", "dependence")
_QUERIES = _OF_ROWS + _OF_INPUTS
_DRAWN = ("distance", "levels", "marginals", "unateness")
_DRAWN_ROWS = 8


def robustness(
    model: Model,
    picture: Picture,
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
    target: Annotated[str | None, Option(help="For distance and counterfactuals: the class to reach.")] = None,
    hold: Annotated[list[str] | None, Option(help="For distance and counterfactuals: features that stay.")] = None,
    tolerance: Annotated[float | None, Option(help="For safe-distance: the share that may change class.")] = None,
    protected: Annotated[list[str] | None, Option(help="For dependence: the features to ask about.")] = None,
    radius: Radius = None,
    free: Free = None,
) -> None:
    """How easily decisions flip.

    Asks about each row, about a region around each row (--radius, --free), or, with no table, about all inputs.
    """
    check_writable(output, model, table)
    has_region = radius is not None or bool(free)
    implied = _implied_query(tolerance, protected)
    default = "distance" if table else "levels"
    query = query or implied or default
    _check_query(query, implied, has_table=bool(table), has_region=has_region, has_moves=bool(target or hold))

    loaded = model_file.load(model)
    encoder = loaded.encoder
    budget = model_file.budget
    rows = None if table is None else table_file.rows(table, loaded)
    if picture.plot:
        _check_drawn(query, rows)
    questions = Questions(
        model=loaded,
        budget=budget,
        target=label_of(target, loaded),
        hold=features_of(hold, encoder, rows),
        tolerance=tolerance or 0,
        protected=features_of(protected, encoder, rows) or None,
    )
    found = answers_about(rows, partial(questions.ask, query), encoder, radius, free, singly=query == "safe-distance")
    emit(found.numbered(as_table(query, found.parts, found.rows, loaded.classes)), output)

    if picture.plot and query == "distance":
        ask_for_changes = partial(questions.ask, "counterfactuals")
        changes = answers_about(found.rows[:_DRAWN_ROWS], ask_for_changes, encoder, radius, free)
        changed = joined(changes.parts)
        distances = joined(found.parts)
        sc.plots.save_plot(picture.plot, loaded, distances, rows=found.rows, changed=changed, shape=picture.sides)
    elif picture.plot:
        sc.plots.save_plot(picture.plot, loaded, found.parts[0], shape=picture.sides)
    if found.stop:
        raise found.stop


def reasons(
    model: Model,
    table: Table,
    picture: Picture,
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

    def ask(asked_rows: "DataFrame", region: "sc.Ball | sc.Subcube | None") -> "DataFrame":
        return sc.reasons(loaded, asked_rows, region=region, kind=kind, k=k, budget=budget)

    found = answers_about(rows, ask, loaded.encoder, radius, free)
    all_reasons = joined(found.parts)
    shown = all_reasons
    if on_screen(output):
        shown = reasons_in_words(all_reasons, found.rows, loaded, ranked=k is not None)
    emit(found.numbered(with_proofs(shown, found.parts)), output)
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


def _implied_query(tolerance: float | None, protected: list[str] | None) -> str | None:
    """The query that an option belongs to, where only one takes it."""
    if tolerance is not None:
        return "safe-distance"
    if protected:
        return "dependence"
    return None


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


def _check_drawn(query: str, rows: "DataFrame | None") -> None:
    has_many_regions = query in _OF_INPUTS and rows is not None and len(rows) > 1
    if query not in _DRAWN or has_many_regions:
        raise InputError(f"--plot draws {', '.join(_DRAWN)}; the last three for the model or for one row's region")
