"""The commands that attribute: explain and compare."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import shapcircuits as sc
from shapcircuits.cli.games import Estimating, GameOptions
from shapcircuits.cli.options import Model, ModelFile, Output, Table, TableFile
from shapcircuits.cli.output import emit, emitter, on_screen
from shapcircuits.cli.parsing import whole_numbers
from shapcircuits.cli.request import Page, Request
from shapcircuits.cli.run import METHOD_OF_KIND, Run
from shapcircuits.cli.screen import show_explanations
from shapcircuits.errors import InputError
from shapcircuits.runtime.files import check_writable, format_suffix

if TYPE_CHECKING:
    from pandas import DataFrame

    from shapcircuits.shapley.estimate.estimator import Estimator


def explain(
    model: Model,
    table: Table,
    request: Request,
    page: Page,
    game: GameOptions,
    estimating: Estimating,
    model_file: ModelFile,
    table_file: TableFile,
    output: Annotated[
        Path | None,
        Option("--output", "-o", help="Write the values: .csv, .tsv, .gz, .parquet, .xlsx, or .json for verify."),
    ] = None,
) -> None:
    """Exact SHAP values for each row of a table, or on request estimates with intervals.

    On a terminal the first rows are shown as tables. When piped, or with -o, there is one column for each feature.
    """
    for path in (output, page.report, page.plot):
        check_writable(path, model, table, game.background, game.marginals)
    _refuse_clashes(request, page, estimating, output)
    loaded = model_file.load(model)
    shape = game.shape_for(loaded.encoder, page.sides)
    if shape:
        page = replace(page, shape=",".join(map(str, shape)))

    chunks = _chunks(table, table_file, loaded, is_whole=_is_json(output), is_labelled=bool(page.report))
    first_chunk = None
    if game.player and not request.scheduler:
        # --player may name the table's columns, so a chunk is read early, and put back.
        first_chunk = next(chunks)
        chunks = chain([first_chunk], chunks)
    options = game.arguments(loaded, table_file, shape, first_chunk)
    options.update(bits=request.bits, budget=model_file.budget)
    new_explainer = _explainer_maker(loaded, options, request, estimating)

    if request.scheduler and output:
        from shapcircuits.shapley.partitions import explain_parquet

        explain_parquet(new_explainer(), table, output, request.scheduler, table_file.id)
        return

    run = Run(loaded, new_explainer, request, page)
    results = run.results(chunks)
    if output and _is_json(output):
        next(results).save(output)
    elif on_screen(output) and request.kind != "interactions":
        show_explanations(results)
    else:
        # Where each row is explained for its own class, the values mean nothing without that class.
        has_own_labels = len(loaded.classes) > 2 and game.label is None
        with emitter(output, goes_on=page.is_drawn) as write:
            for result in results:
                with_details = request.details or has_own_labels or result.needs_details
                write(result.table() if with_details else result.values)
    run.draw()


def _is_json(output: Path | None) -> bool:
    return output is not None and format_suffix(output) == ".json"


def _refuse_clashes(request: Request, page: Page, estimating: Estimating, output: Path | None) -> None:
    is_json = _is_json(output)
    if request.kind not in METHOD_OF_KIND:
        raise InputError("--kind must be shap, banzhaf or interactions")
    if request.kind != "shap" and (request.exact or is_json or request.scheduler):
        raise InputError("--exact, --scheduler and .json go with SHAP values alone")
    if request.kind == "interactions" and page.is_drawn:
        raise InputError("a report or plot takes one value a feature, not interactions")
    if request.free and (is_json or request.bits):
        raise InputError("--free gives each row a region of its own; it goes with neither .json nor --bits")
    if request.scheduler and (not output or request.free or request.details or page.is_drawn):
        raise InputError("--scheduler writes only the values, to -o FOLDER")
    if (page.show or page.protected) and not page.is_drawn:
        raise InputError("--show and --protected go with --report")
    if request.confidence is not None and not estimating.estimate:
        raise InputError("--confidence goes with --estimate")
    chooses_a_way = request.exact or request.kind != "shap" or request.method != "auto" or request.route != "auto"
    if estimating.estimate and chooses_a_way:
        raise InputError(
            "--estimate gives SHAP values in its own way; it goes with none of --exact, --kind, --method and --route"
        )


def _chunks(
    table: str, table_file: TableFile, model: "sc.Network | sc.Circuit", *, is_whole: bool, is_labelled: bool
) -> "Iterator[DataFrame]":
    if is_whole:
        return iter([table_file.rows(table, model)])
    if is_labelled:
        return table_file.labelled_chunks(table, model)
    return table_file.chunks(table, model)


def _explainer_maker(
    model: "sc.Network | sc.Circuit", options: dict[str, Any], request: Request, estimating: Estimating
) -> "Callable[..., sc.Explainer | Estimator]":
    """A function that makes the explainer. It may still be given a `region`, which can differ from row to row."""
    if not estimating.estimate:
        return partial(sc.Explainer, model, **options, exact=request.exact, method=request.method, route=request.route)

    from shapcircuits.shapley.estimate.estimator import Estimator
    from shapcircuits.shapley.estimate.sampling import DEFAULT_CONFIDENCE, Goal
    from shapcircuits.shapley.recipe import Recipe

    confidence = DEFAULT_CONFIDENCE if request.confidence is None else request.confidence
    goal = Goal(confidence=confidence, **estimating.arguments())
    return lambda **region: Estimator(Recipe(model, **options, **region), goal)


def compare(
    model: Model,
    table: Table,
    game: GameOptions,
    estimating: Estimating,
    model_file: ModelFile,
    table_file: TableFile,
    output: Output = None,
    patience: Annotated[float, Option(min=0, help="About how many seconds each slow method may take.")] = 3.0,
    shape: Annotated[str | None, Option(help="For --patches: a dense model's image shape, as in 28,28.")] = None,
) -> None:
    """Each method's time and error.

    The methods are our cheapest exact one, with --estimate our estimate, plain enumeration, and shap's Exact, Kernel
    and Permutation explainers. Those three need a background: by default, the table's first 100 rows.
    """
    check_writable(output, model, table)
    loaded = model_file.load(model)
    rows = table_file.rows(table, loaded)
    sides = game.shape_for(loaded.encoder, whole_numbers(shape, "--shape"))
    options = game.arguments(loaded, table_file, sides, rows)
    if estimating.estimate:
        options |= estimating.arguments()
    else:
        options["seed"] = estimating.seed
    comparison = sc.compare(loaded, rows, seconds=patience, budget=model_file.budget, **options)
    emit(comparison, output)
