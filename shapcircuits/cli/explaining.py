"""The commands that attribute, explain and compare, and the options that only they have."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import shapcircuits as sc
from shapcircuits.aliases import pd
from shapcircuits.cli.options import (
    Free,
    Label,
    Model,
    ModelFile,
    Output,
    PlotOptions,
    Seed,
    Table,
    TableFile,
    assignments,
    feature_names,
    features_of,
    label_of,
    region_around,
    whole_numbers,
)
from shapcircuits.cli.output import emit, emitter, on_screen, say, show_explanations
from shapcircuits.errors import InputError, note, quoted
from shapcircuits.runtime.files import check_writable, format_suffix

if TYPE_CHECKING:
    from shapcircuits.features.encoder import Encoder
    from shapcircuits.features.players import PlayersArgument
    from shapcircuits.shapley.estimate.estimator import Estimator

_LOOKS_LIKE_NUMBERS = r"[-+\d.,eE ]+"

_METHOD_OF_KIND = {"shap": "__call__", "banzhaf": "banzhaf", "interactions": "interactions"}
_MOST_INTERACTIONS = 2**22  # In one piece, where each row has one for every pair of features.


@dataclass(frozen=True)
class GameOptions:
    """What is explained, who the players are, and what stands in for an absent one."""

    of: Annotated[
        str | None, Option(help="class, score or probability. By default the class; for a wide network, the score.")
    ] = None
    marginals: Annotated[
        str | None,
        Option(help="Independent features: 'uniform', probabilities such as 0.2,0.5,0.9, or a table of rows."),
    ] = None
    background: Annotated[str | None, Option(help="A table whose rows, all of them, stand in for absent features.")] = (
        None
    )
    group: Annotated[
        list[str] | None, Option(help="One-hot columns as one feature: NAME=a,b,c. End in a comma if one was dropped.")
    ] = None
    patches: Annotated[
        int | None, Option(min=1, help="Square patches of this side are the players, each present or absent whole.")
    ] = None
    player: Annotated[
        list[str] | None, Option(help="Features as one player: NAME=a,b,10-19. Any that are left are one each.")
    ] = None
    label: Label = None

    def shape_for(self, encoder: Encoder, given: list[int] | None) -> list[int] | None:
        """The image's shape: as given, or the square that patches of a dense model are cut from."""
        if given or self.patches is None or encoder.shape:
            return given
        side = math.isqrt(len(encoder))
        if side * side != len(encoder):
            raise InputError(f"--patches needs the shape of the model's {len(encoder):,} inputs: pass --shape")
        note(
            f"The model's inputs have no shape, and were taken for an image of {side} by {side}. --shape sets another."
        )
        return [side, side]

    def arguments(
        self, model: sc.Network | sc.Circuit, table_file: TableFile, shape: list[int] | None, rows: pd.DataFrame | None
    ) -> dict[str, Any]:
        """The keyword arguments of `Explainer` and `compare`. Some `rows` lend their names to a model without any."""
        return {
            "marginals": self._marginals(model, table_file),
            "groups": self._groups(),
            "background": None if self.background is None else table_file.rows(self.background, model),
            "label": label_of(self.label, model),
            "output": self.of,
            "players": self._players(model.encoder, shape, rows),
        }

    def _marginals(
        self, model: sc.Network | sc.Circuit, table_file: TableFile
    ) -> str | float | list[float] | pd.DataFrame | None:
        if self.marginals is None or self.marginals == "uniform":
            return self.marginals
        if re.fullmatch(_LOOKS_LIKE_NUMBERS, self.marginals):
            return _probabilities(self.marginals)
        return table_file.rows(self.marginals, model)

    def _groups(self) -> dict[str, list[str | None]] | None:
        groups = {}
        for name, text in assignments(self.group, "--group"):
            # An empty name, as after a last comma, stands for the category that was dropped.
            groups[name] = [column.strip() or None for column in text.split(",")]
        return groups or None

    def _players(self, encoder: Encoder, shape: list[int] | None, rows: pd.DataFrame | None) -> PlayersArgument | None:
        if self.patches is None and not self.player:
            return None
        if self.group or (self.patches and self.player):
            raise InputError("give only one of --patches, --player and --group")
        if self.patches:
            from shapcircuits.features.players import patches

            return patches(shape or encoder.shape, self.patches).ravel()
        return self._named_players(encoder, rows)

    def _named_players(self, encoder: Encoder, rows: pd.DataFrame | None) -> dict[str, list[int]]:
        """The features of each --player, and then each feature that is left as a player of its own."""
        given = list(assignments(self.player, "--player"))
        named = {name: features_of([text], encoder, rows) for name, text in given}
        taken = {feature for features in named.values() for feature in features}
        names = feature_names(encoder, rows)
        left = {name: [feature] for feature, name in enumerate(names) if feature not in taken}
        players = named | left
        if len(players) < len(given) + len(left):
            raise InputError("each --player needs a name of its own, which no feature that is left has")
        return players


@dataclass(frozen=True)
class Estimating:
    """Whether to estimate, and how closely."""

    estimate: Annotated[bool, Option("--estimate", help="Estimate with intervals, where no exact method fits.")] = False
    error: Annotated[
        float | None, Option(help="With --estimate: the largest half-width, in the output's units. Default: 0.01.")
    ] = None
    intervals: Annotated[
        str | None,
        Option(help="With --estimate: proved, or normal, which is quicker and for a score needs no --error."),
    ] = None
    seed: Seed = 0

    def __post_init__(self) -> None:
        if self.error is not None and not self.estimate:
            raise InputError("--error goes with --estimate")
        if self.intervals is not None and not self.estimate:
            raise InputError("--intervals goes with --estimate")

    def arguments(self) -> dict[str, Any]:
        from shapcircuits.explanation_file import PROVED

        intervals = PROVED if self.intervals is None else self.intervals
        return {"error": self.error, "intervals": intervals, "seed": self.seed}


def _probabilities(text: str) -> float | list[float]:
    try:
        numbers = [float(word) for word in text.split(",")]
    except ValueError as error:
        raise InputError(f"--marginals takes numbers separated by commas, not {quoted([text])}") from error
    return numbers if len(numbers) > 1 else numbers[0]


@dataclass(frozen=True)
class ValueOptions:
    """Which values are computed, and by what method."""

    details: Annotated[bool, Option("--details", help="Add each row's prediction, explained class and base value.")] = (
        False
    )
    kind: Annotated[str, Option(help="shap, banzhaf or interactions.")] = "shap"
    exact: Annotated[bool, Option("--exact", help="Fractions, by the slow reference method.")] = False
    bits: Annotated[bool, Option("--bits", help="Explain a trained model's bits, not its columns.")] = False
    free: Free = None
    method: Annotated[str, Option(help="auto, circuit, units or enumeration.")] = "auto"
    route: Annotated[str, Option(help="auto, cnf, sdd or obdd.")] = "auto"
    confidence: Annotated[
        float | None, Option(help="With --estimate: the chance that all of a row's intervals hold. Default: 0.95.")
    ] = None
    scheduler: Annotated[str | None, Option(help="A Dask scheduler's address. TABLE and -o are Parquet folders.")] = (
        None
    )


@dataclass(frozen=True)
class Page(PlotOptions):
    """The plot and the report."""

    report: Annotated[Path | None, Option(help="Also write a self-contained HTML report.")] = None
    show: Annotated[list[str] | None, Option(help="A row for the report or plot, by its id or number; repeatable.")] = (
        None
    )
    protected: Annotated[list[str] | None, Option(help="Features whose influence the report highlights.")] = None

    @property
    def is_drawn(self) -> bool:
        return bool(self.report or self.plot)


def explain(
    model: Model,
    table: Table,
    request: ValueOptions,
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

    chunks = table_file.chunks(table, loaded, labelled=bool(page.report))
    if _is_json(output):  # That file is written at once.
        chunks = iter([table_file.rows(table, loaded)])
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

    run = _TableRun(loaded, new_explainer, request, page)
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


def _refuse_clashes(request: ValueOptions, page: Page, estimating: Estimating, output: Path | None) -> None:
    is_json = _is_json(output)
    if request.kind not in _METHOD_OF_KIND:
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


def _explainer_maker(
    model: sc.Network | sc.Circuit, options: dict[str, Any], request: ValueOptions, estimating: Estimating
) -> Callable[..., sc.Explainer | Estimator]:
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


@dataclass
class _TableRun:
    """A table explained piece by piece: with one explainer, or with one for each row's own subcube."""

    model: sc.Network | sc.Circuit
    new_explainer: Callable[..., sc.Explainer | Estimator]
    request: ValueOptions
    page: Page

    def __post_init__(self) -> None:
        self._explainer: sc.Explainer | Estimator | None = None
        self._protected: list[int] = []
        self._data = sc.ReportData(labels=self.page.show) if self.page.is_drawn else None

    def results(self, chunks: Iterable[pd.DataFrame]) -> Iterator[sc.Explanation]:
        free = self.request.free
        for rows in self._pieces(chunks):
            is_first = self._explainer is None
            if free and self._data is not None and not is_first:
                raise InputError("with --free, a report or plot is about one row: give a table of just that row")
            if is_first or free:
                region = region_around(rows, self.model.encoder, radius=None, free=free)
                self._explainer = self.new_explainer(region=region)
            explain = getattr(self._explainer, _METHOD_OF_KIND[self.request.kind])
            result = explain(rows)
            if is_first:
                say(f"{result.describe()}.")
                say(f"Distribution: {result.distribution}.")
                self._protected = features_of(self.page.protected, result.encoder, result.rows)
            if self._data is not None:
                self._data.add(result)
            yield result

    def draw(self) -> None:
        """Write the plot and the report, if they were asked for. The results must have been taken first."""
        if self._data is None:
            return
        page = self.page
        if page.plot:
            sc.plots.save_plot(page.plot, self.model, self._data, shape=page.sides)
        if page.report:
            assert self._explainer is not None
            sc.write_report(page.report, self._explainer, self._data, protected=self._protected, shape=page.sides)

    def _pieces(self, chunks: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        for chunk in chunks:
            step = self._rows_at_once(len(chunk))
            for start in range(0, len(chunk), step):
                yield chunk.iloc[start : start + step]

    def _rows_at_once(self, n_rows: int) -> int:
        if self.request.free:
            return 1
        if self.request.kind == "interactions":
            encoder = self.model.encoder
            n_features = encoder.n_bits if self.request.bits else len(encoder)
            return max(_MOST_INTERACTIONS // n_features**2, 1)
        return n_rows
