"""The commands that attribute: explain and compare."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import shapcircuits as sc
from shapcircuits.cli.options import (
    Free,
    Model,
    ModelFile,
    Output,
    Players,
    Seed,
    Table,
    TableFile,
    region_around,
)
from shapcircuits.cli.output import emit, emitter, on_screen, say, show_explanation
from shapcircuits.errors import InputError
from shapcircuits.runtime.files import check_writable, format_suffix

_KINDS = {"shap": "__call__", "banzhaf": "banzhaf", "interactions": "interactions"}
_PAIR_CELLS = 2**22


def explain(
    model: Model,
    table: Table,
    players: Players,
    model_file: ModelFile,
    table_file: TableFile,
    output: Annotated[
        Path | None,
        Option("--output", "-o", help="Write the values: .csv, .tsv, .gz, .parquet, .xlsx, or .json for verify."),
    ] = None,
    details: Annotated[
        bool, Option("--details", help="Add each row's prediction, explained class and base value.")
    ] = False,
    kind: Annotated[str, Option(help="shap, banzhaf or interactions.")] = "shap",
    exact: Annotated[bool, Option("--exact", help="Fractions, by the slow reference method.")] = False,
    bits: Annotated[bool, Option("--bits", help="Explain a trained model's bits, not its columns.")] = False,
    free: Free = None,
    route: Annotated[str, Option(help="auto, cnf, sdd or obdd.")] = "auto",
    scheduler: Annotated[
        str | None, Option(help="A Dask scheduler's address. TABLE and -o are Parquet folders.")
    ] = None,
) -> None:
    """Exact SHAP values for each row of a table: readable on a terminal, and CSV when piped."""
    check_writable(output, model, table)
    is_json = output is not None and format_suffix(output) == ".json"
    if kind not in _KINDS or (exact and kind != "shap"):
        raise InputError("--kind must be shap, banzhaf or interactions, and --exact goes with shap")
    if free and (is_json or bits):
        raise InputError("--free gives each row a region of its own, so it goes with neither .json nor --bits")
    if scheduler and (output is None or free or details or kind != "shap"):
        raise InputError(
            "--scheduler writes SHAP values alone: give -o FOLDER, and none of --free, --details and --kind"
        )
    source = model_file.load(model)
    options = players.arguments(source, table_file) | {
        "bits": bits,
        "exact": exact,
        "route": route,
        "budget": model_file.budget,
    }
    if scheduler and output:
        from shapcircuits.shapley.partitions import explain_parquet

        explain_parquet(sc.Explainer(source, **options), table, output, scheduler, table_file.id)
        return
    chunks = iter([table_file.rows(table, source)]) if is_json else table_file.chunks(table, source)
    results = _explanations(source, chunks, options, kind, free)
    if is_json:
        next(results)[1].save(output)
    elif on_screen(output) and kind != "interactions":
        _show_first(results)
    else:
        with emitter(output) as write:
            for _, result in results:
                write(
                    _with_details(result)
                    if details or (len(result.classes) > 2 and not players.label)
                    else result.values
                )


def compare(
    model: Model,
    table: Table,
    players: Players,
    model_file: ModelFile,
    table_file: TableFile,
    output: Output = None,
    patience: Annotated[float, Option(min=0, help="About how many seconds each slow method may take.")] = 3.0,
    seed: Seed = 0,
) -> None:
    """The time and error of the circuit method, of enumeration, and of shap's explainers."""
    check_writable(output, model, table)
    source = model_file.load(model)
    rows, options = table_file.rows(table, source), players.arguments(source, table_file)
    emit(sc.compare(source, rows, seconds=patience, seed=seed, budget=model_file.budget, **options), output)


def _explanations(
    source: Any, chunks: Iterator[Any], options: dict[str, Any], kind: str, free: list[str] | None
) -> Iterator[tuple[Any, Any]]:
    """Each piece of the table explained, with its explainer: one for all rows, or with --free one for each."""
    explainer, step = (
        None,
        1 if free else max(_PAIR_CELLS // len(source.encoder) ** 2, 1) if kind == "interactions" else None,
    )
    for chunk in chunks:
        for start in range(0, len(chunk), step or len(chunk)):
            rows, is_first = chunk.iloc[start : start + step] if step else chunk, explainer is None
            if free or is_first:
                explainer = sc.Explainer(source, region=region_around(rows, source, None, free), **options)
            result = getattr(explainer, _KINDS[kind])(rows)
            if is_first:
                say(f"Absent features follow {result.distribution}.")
            yield explainer, result


def _show_first(results: Iterator[tuple[Any, Any]]) -> None:
    _, first = next(results)
    show_explanation(first, len(first) + sum(len(result) for _, result in results))


def _with_details(result: Any) -> Any:
    import pandas as pd

    details = result.details()
    details = details.iloc[pd.RangeIndex(len(details)).repeat(len(result.values) // len(details))]
    details.columns = [name + " (model)" * (name in result.values) for name in details.columns]
    return pd.concat([result.values, details.set_axis(result.values.index)], axis=1)
