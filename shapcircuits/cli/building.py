"""The commands that make models: train and compile."""

from __future__ import annotations

import math
import re
from collections.abc import Hashable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

import shapcircuits as sc
from shapcircuits.aliases import pd
from shapcircuits.cli.options import (
    Free,
    Label,
    Model,
    ModelFile,
    Radius,
    Seed,
    Table,
    TableFile,
    label_of,
    region_around,
    split_names,
    whole_numbers,
)
from shapcircuits.cli.output import emit, say
from shapcircuits.errors import InputError, located, note, quoted
from shapcircuits.runtime.files import check_writable, format_suffix

if TYPE_CHECKING:
    from shapcircuits.training.settings import GivenSpecialValues, Monotone

_MOST_NAMED_CLASSES = 12


def train(
    table: Table,
    table_file: TableFile,
    target: Annotated[str, Option(help="The column to predict: its name, or its position if there is no header.")],
    output: Annotated[Path, Option("--output", "-o", help="Where to write the network.")] = Path("model.json"),
    wide: Annotated[
        bool, Option("--wide", help="Boost as many units as help: more accurate, with probabilities or a regression.")
    ] = False,
    task: Annotated[
        str | None, Option(help="classification or regression. With --wide, many numbers are a regression.")
    ] = None,
    drop: Annotated[list[str] | None, Option(help="Columns to leave out, separated by commas.")] = None,
    categorical: Annotated[
        list[str] | None, Option(help="Columns whose numbers are codes and not amounts, separated by commas.")
    ] = None,
    max_categories: Annotated[
        int | None,
        Option(help="The most categories that a column keeps, up to 253: by default 32, or 253 with --wide."),
    ] = None,
    seed: Seed = 0,
    hidden: Annotated[
        str | None, Option(help="Widths of the hidden layers, as in 8,4; 'none' for a perceptron.")
    ] = None,
    weights: Annotated[str, Option(help="ternary or binary.")] = "ternary",
    max_gates: Annotated[
        int, Option(min=0, help="Make the network sparser until it compiles to this; 0 for no check.")
    ] = 100_000,
    balanced: Annotated[bool, Option("--balanced", help="Weigh all classes the same.")] = False,
    class_weight: Annotated[list[str] | None, Option(help="The weight of one class, as in yes=3.")] = None,
    sample_weight: Annotated[str | None, Option(help="The column that holds each row's weight.")] = None,
    held_out: Annotated[float, Option(help="The share of rows that is kept for the scores.")] = 0.2,
    binning: Annotated[
        str | None, Option(help="How numbers are cut into levels: learned (default), quantile (with --wide) or mean.")
    ] = None,
    bins: Annotated[int | None, Option(help="The most levels for a number: by default 8, or 254 with --wide.")] = None,
    special: Annotated[
        list[str] | None,
        Option(help="Numbers that are codes and no amounts: -9,-8 for all numeric columns, or days=999 for one."),
    ] = None,
    monotone: Annotated[
        list[str] | None,
        Option(help="With --wide: columns with which the score only rises or only falls, as in debt=+1,income=-1."),
    ] = None,
    loss: Annotated[
        str | None, Option(help="With --wide: poisson for counts, gamma for amounts, tweedie if those are often 0.")
    ] = None,
    power: Annotated[float | None, Option(help="For --loss tweedie: between 1 and 2, and by default 1.5.")] = None,
    exposure: Annotated[str | None, Option(help="With --loss: the column of each row's time at risk.")] = None,
    validation: Annotated[
        str | None, Option(help="With --wide: a table of other rows, such as later ones, that decides when to stop.")
    ] = None,
    max_tests: Annotated[
        int | None, Option(help="With --wide: the most columns that a unit tests, up to 6. 1 gives an additive model.")
    ] = None,
    seconds: Annotated[
        float | None, Option(help="With --wide: after this time, write the best network so far.")
    ] = None,
) -> None:
    """Train a network on a table.

    Prints its held-out scores beside those of simpler models. Without --wide the network is narrow, so that its class
    compiles to a circuit.
    """
    check_writable(output, table, validation)
    widths = [] if hidden == "none" else whole_numbers(hidden, "--hidden")
    rows = table_file.training_rows(table, target)
    has_header = list(rows.columns) != list(range(rows.shape[1]))
    if table_file.id is not None and not has_header:
        note("the table has no header, and the positions in --target and other options do not count the --id column")
    columns = set(map(str, rows.columns))
    later_rows = None if validation is None else table_file.training_rows(validation, target)
    with located(table):
        network = sc.train(
            rows,
            target,
            wide=wide,
            task=task,
            drop=split_names(drop, columns),
            categorical=split_names(categorical, columns),
            max_categories=max_categories,
            seed=seed,
            hidden=widths,
            weights=weights,
            max_gates=max_gates or None,
            balanced=balanced,
            class_weight=_class_weights(class_weight),
            sample_weight=sample_weight,
            held_out=held_out,
            binning=binning,
            bins=bins,
            special_values=_special_values(special),
            monotone=_directions(monotone),
            loss=loss,
            power=power,
            exposure=exposure,
            validation=later_rows,
            max_tests=max_tests,
            budget=None if seconds is None else sc.Budget(seconds, math.inf),
        )
    network.save(output)
    message = f"Wrote {output}: {network!r}."
    if not network.is_regressor:
        message += f" Classes, from 0: {quoted(network.classes, _MOST_NAMED_CLASSES)}."
    say(message)
    emit(sc.score_table(network), None)


def _class_weights(texts: list[str] | None) -> dict[object, float] | None:
    weights: dict[object, float] = {}
    for text in texts or ():
        label, _, weight = text.rpartition("=")  # A class's name may hold the sign too, as "<=50K" does.
        try:
            weights[label] = float(weight)
        except ValueError as error:
            raise InputError(f"--class-weight takes CLASS=NUMBER, not {quoted([text])}") from error
    return weights or None


def _special_values(texts: list[str] | None) -> GivenSpecialValues:
    by_column: dict[Hashable, list[float]] = {}
    for text in texts or ():
        column, _, numbers = text.rpartition("=")
        try:
            by_column.setdefault(column, []).extend(map(float, numbers.split(",")))
        except ValueError as error:
            raise InputError(f"--special takes NUMBER,... or COLUMN=NUMBER,..., not {quoted([text])}") from error
    if "" not in by_column:
        return by_column or None
    if len(by_column) > 1:
        raise InputError("--special takes either numbers for all columns, or numbers for each named column; not both")
    return by_column[""]


def _directions(texts: list[str] | None) -> Monotone:
    directions: dict[Hashable, int] = {}
    for text in texts or ():
        # A column's name may hold a comma too, so the text is cut only after a direction.
        for part in re.split(r"(?<=[=+-]1),", text):
            column, _, direction = part.rpartition("=")
            if not column or direction not in ("+1", "1", "-1"):
                raise InputError(f"--monotone takes COLUMN=+1 or COLUMN=-1, not {quoted([part])}")
            if directions.setdefault(column.strip(), int(direction)) != int(direction):
                raise InputError(f"--monotone gives both directions to {quoted([column])}")
    return directions or None


def compile(
    model: Model,
    model_file: ModelFile,
    table_file: TableFile,
    output: Annotated[
        Path | None,
        Option("--output", "-o", help="Write the circuit: .circuit, .nnf, .sdd or .dot; or the clauses: .cnf."),
    ] = None,
    of: Annotated[
        str | None, Option(help="class, or score: a root for each last hidden unit, which suits wide networks.")
    ] = None,
    root: Annotated[int | None, Option(min=0, help="For .dot: draw only this root, counted from 0.")] = None,
    route: Annotated[str, Option(help="auto, cnf, sdd or obdd.")] = "auto",
    method: Annotated[str | None, Option(help="Within obdd: neuron, direct or apply.")] = None,
    vtree: Annotated[str | None, Option(help="Within cnf and sdd: right, left, balanced or vertical.")] = None,
    minimize: Annotated[bool, Option("--minimize", help="Let PySDD search for a better vtree.")] = False,
    label: Label = None,
    digits: Annotated[int | None, Option(help="Round the weights first. The function may change.")] = None,
    around: Annotated[str | None, Option(help="A table of one row: the centre for --radius and --free.")] = None,
    radius: Radius = None,
    free: Free = None,
    auxiliary: Annotated[bool, Option("--auxiliary", help="For .cnf: counters with auxiliary variables.")] = False,
) -> None:
    """Compile a model to a circuit.

    Prints each stage's size and time. For a score, -o NAME.nnf writes a folder, with a file for each root.
    """
    check_writable(output, model)
    budget = model_file.budget
    is_cnf = output is not None and format_suffix(output) == ".cnf"
    has_centre = around is not None
    has_extent = radius is not None or bool(free)
    if has_centre != has_extent:
        raise InputError("a region needs both its centre, --around, and --radius or --free")
    if (auxiliary and not is_cnf) or (is_cnf and (around or digits)):
        raise InputError("--auxiliary needs -o FILE.cnf, and a .cnf takes neither a region nor --digits")
    if is_cnf and of not in (None, "class"):
        raise InputError("a .cnf holds one class. For a score, write a .circuit, or the folder NAME.nnf")
    if root is not None and (output is None or format_suffix(output) not in (".dot", ".gv")):
        raise InputError("--root chooses what to draw, so it needs -o FILE.dot")
    loaded = model_file.load(model, compiled=has_centre)  # A centre is read with the features, which a CNF lacks.
    region = None
    if around is not None:
        centre = table_file.rows(around, loaded)
        region = region_around(centre, loaded.encoder, radius, free)
    chosen = label_of(label, loaded)
    with located(model):
        if output and is_cnf:
            cnf = sc.to_cnf(loaded, chosen, auxiliary=auxiliary, budget=budget)
            sc.save_cnf(cnf, output)
            say(f"Wrote {output}: {len(cnf.clauses):,} clauses over {cnf.nv:,} variables.")
            return
        circuit = sc.compile(
            loaded,
            route,
            chosen,
            region,
            output=of,
            budget=budget,
            method=method,
            vtree=vtree,
            minimize=minimize,
            digits=digits,
        )
    if output is not None:
        circuit.save(output, root=root)
    emit(stage_table(circuit), None)


def stage_table(circuit: sc.Circuit) -> pd.DataFrame:
    """A line for each stage of compiling. A circuit that records none gets one line, for its size."""
    stages = circuit.stages or [("dDBCSFi(2)", circuit.size, "gates", None)]
    return pd.DataFrame(stages, columns=["stage", "size", "unit", "seconds"]).set_index("stage")
