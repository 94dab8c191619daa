"""The commands that question a decision: robustness and reasons."""

from collections.abc import Callable
from typing import Annotated, Any

from typer import Argument, Option

import shapcircuits as sc
from shapcircuits.cli.options import (
    Free,
    Model,
    ModelFile,
    Output,
    Radius,
    Table,
    TableFile,
    features_of,
    label_of,
    region_around,
)
from shapcircuits.cli.output import emit, on_screen, say
from shapcircuits.errors import InputError, quoted
from shapcircuits.runtime.files import check_writable

_OF_ROWS = ("distance", "counterfactuals", "safe-distance")
_OF_INPUTS = ("levels", "counts", "essential", "marginals", "unateness", "dependence")


def robustness(
    model: Model,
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
    """How easily decisions flip: for each row, in a region around each row, or over all inputs."""
    check_writable(output, model, table)
    has_region = radius is not None or bool(free)
    implied = "safe-distance" if tolerance is not None else "dependence" if protected else None
    query = query or implied or ("distance" if table else "levels")
    _check_query(query, implied, bool(table), has_region, bool(target or hold))
    source, budget = model_file.load(model), model_file.budget
    rows = None if table is None else table_file.rows(table, source)
    moves = {"target": label_of(target, source), "hold": features_of(hold, source, rows), "budget": budget}
    asked = features_of(protected, source, rows) or None
    answers: dict[str, Callable[[Any, Any], Any]] = {
        "distance": lambda part, region: _named(sc.robustness(source, part, region=region, **moves), source),
        "counterfactuals": lambda part, region: sc.counterfactuals(source, part, region=region, **moves),
        "safe-distance": lambda part, _: part.iloc[:, :0].assign(
            **{"safe distance": sc.safe_distance(source, part, tolerance or 0, budget=budget)}
        ),
        "levels": lambda _, region: _levels(sc.model_robustness(source, region, budget=budget)),
        "counts": lambda _, region: _counts(sc.class_counts(source, region, budget=budget), source),
        "essential": lambda _, region: _named(sc.essential_features(source, region, budget=budget), source).set_index(
            "class"
        ),
        "marginals": lambda _, region: sc.feature_marginals(source, region, budget=budget).set_axis(
            source.classes, axis=1
        ),
        "unateness": lambda _, region: sc.unateness(source, region, budget=budget).set_axis(source.classes, axis=1),
        "dependence": lambda _, region: sc.dependence(source, asked, region, budget=budget),
    }
    if has_region or query == "safe-distance":
        result = _row_by_row(answers[query], rows, source, radius, free, keyed=query in _OF_INPUTS)
    else:
        result = answers[query](rows, None)
    emit(_numbered(result) if query == "counterfactuals" else result, output)


def reasons(
    model: Model,
    table: Table,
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
    """For each row, the fewest features that force its class whatever the others are."""
    check_writable(output, model, table)
    source = model_file.load(model)
    rows = table_file.rows(table, source)

    def answer(part: Any, region: Any) -> Any:
        return sc.reasons(
            source, part, kind="minimal" if minimal else "shortest", k=k, region=region, budget=model_file.budget
        )

    result = answer(rows, None) if radius is None and not free else _row_by_row(answer, rows, source, radius, free)
    emit(_in_words(result, rows, source) if on_screen(output) else result, output)


def _check_query(query: str, implied: str | None, has_table: bool, has_region: bool, has_moves: bool) -> None:
    if query not in _OF_ROWS + _OF_INPUTS:
        raise InputError(f"unknown query {quoted([query])}; choose from {quoted(_OF_ROWS + _OF_INPUTS, 9)}")
    if not has_table and (query in _OF_ROWS or has_region):
        raise InputError("this asks about rows: give a table after the model")
    if has_table and query in _OF_INPUTS and not has_region:
        raise InputError(f"{query} is about many inputs: give --radius or --free for each row's region, or no table")
    if (
        implied not in (None, query)
        or (has_moves and query not in _OF_ROWS[:2])
        or (has_region and query == "safe-distance")
    ):
        raise InputError(f"an option does not go with the query {query}; see --help")


def _row_by_row(
    answer: Callable[[Any, Any], Any],
    rows: Any,
    source: Any,
    radius: int | None,
    free: list[str] | None,
    *,
    keyed: bool = False,
) -> Any:
    import pandas as pd

    from shapcircuits.runtime.progress import progress

    parts = []
    with progress("Asking about each row", len(rows)) as update:
        for position in range(len(rows)):
            row = rows.iloc[[position]]
            parts.append(answer(row, region_around(row, source, radius, free)))
            update(position + 1)
    return (
        pd.concat(parts, keys=rows.index.to_flat_index(), names=[rows.index.name or "row"])
        if keyed
        else pd.concat(parts)
    )


def _named(result: Any, source: Any) -> Any:
    """Classes by name, since a file has no model beside it to look numbers up in."""
    columns = [column for column in ("class", "new class") if column in result]
    return result.assign(**{column: result[column].map(dict(enumerate(source.classes))) for column in columns})


def _numbered(result: Any) -> Any:
    """Keep the row numbers, since rows with no counterfactual are left out."""
    return result.rename_axis([name or "row" for name in result.index.names])


def _levels(result: Any) -> Any:
    say(f"Mean robustness {result.mean:.6g}, maximum {result.maximum}.")
    counts = result.histogram
    return counts.to_frame().assign(share=[count / sum(counts) for count in counts])


def _counts(counts: Any, source: Any) -> Any:
    return (
        counts.to_frame()
        .assign(share=[count / sum(counts) for count in counts])
        .set_axis(source.classes)
        .rename_axis("class")
    )


def _in_words(result: Any, rows: Any, source: Any) -> Any:
    """Each reason as the levels that it holds."""
    import numpy as np

    is_ranked = result.index.nlevels > rows.index.nlevels or result.index.names[-1] == "rank"
    positions = np.cumsum(result.index.get_level_values(-1) == 1) - 1 if is_ranked else np.arange(len(rows))
    levels, classes = source.encoder.levels(rows)[positions], source.predict(rows)[positions]
    texts = [
        "; ".join(f"{result.columns[j]}: {source.encoder.features[j].levels[row[j]]}" for j in np.flatnonzero(held))
        for row, held in zip(levels, result.to_numpy(), strict=True)
    ]
    columns = {"class": np.array(source.classes)[classes], "features": result.to_numpy().sum(axis=1), "reason": texts}
    return result.iloc[:, :0].assign(**columns)
