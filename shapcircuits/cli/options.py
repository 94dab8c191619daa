"""Arguments that several commands share. Libraries load only once a command runs, so that --help is quick."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeAlias

from typer import Argument, Option

import shapcircuits as sc
from shapcircuits.cli.parsing import assignments, whole_numbers
from shapcircuits.errors import located
from shapcircuits.runtime.budget import Budget
from shapcircuits.runtime.files import check_writable, format_suffix

if TYPE_CHECKING:
    from pandas import DataFrame

    from shapcircuits.features.encoder import Encoder
    from shapcircuits.tables.options import TableOptions

Loaded: TypeAlias = Any
"""What a model file holds: a `Network`, a `Circuit` or a CNF. A function that needs one kind refuses the others."""

Model = Annotated[Path, Argument(help="A network or a circuit, in any supported format.", show_default=False)]
Table = Annotated[str, Argument(help="CSV, TSV, JSON lines, Parquet or xlsx; - is standard input.", show_default=False)]
Output = Annotated[
    Path | None, Option("--output", "-o", help="Write the result here: .csv, .tsv, .gz, .parquet or .xlsx.")
]
Label = Annotated[str | None, Option(help="The class to single out, by name or number.")]
Free = Annotated[
    list[str] | None, Option(help="Only these features vary: names, positions or ranges, as in age,3,10-19.")
]
Radius = Annotated[int | None, Option(min=0, help="At most this many features differ from the row.")]
Seed = Annotated[int, Option(help="The same seed gives the same result.")]


@dataclass(frozen=True)
class Limits:
    """The budget."""

    seconds: Annotated[float, Option(help="The time budget of each long step.")] = Budget.seconds
    gigabytes: Annotated[float, Option(help="The memory budget of each long step.")] = Budget.gigabytes

    @property
    def budget(self) -> Budget:
        return Budget(self.seconds, self.gigabytes)


@dataclass(frozen=True)
class ModelFile(Limits):
    """How to read a model, where its file leaves something open."""

    inputs: Annotated[
        str | None, Option(help="What a Keras or ONNX model is fed: numbers, or bits as 0/1 or as -1/+1.")
    ] = None
    activation: Annotated[
        list[str] | None, Option(help="What a model's own function computes, as in my_sign=sign.")
    ] = None
    kernel: Annotated[
        list[str] | None, Option(help="What a Keras model's own layer does to its kernel, as in BinaryDense=sign.")
    ] = None
    weights: Annotated[Path | None, Option(help="The weights of a Keras architecture in JSON.")] = None
    variables: Annotated[int | None, Option(help="The number of variables of a d4 .nnf, or of a .sdd alone.")] = None

    def load(self, path: Path, *, compiled: bool = True, rewritten: bool = True) -> Loaded:
        """The file's model. A CNF may stay one, and a circuit in the package's own format may stay as it was saved."""
        from shapcircuits.loading import CNF_SUFFIXES

        if not compiled and format_suffix(path) in CNF_SUFFIXES:
            return sc.load_cnf(path, budget=self.budget)
        activations = dict(assignments(self.activation, "--activation")) or None
        kernels = dict(assignments(self.kernel, "--kernel"))
        return sc.load_model(
            path,
            inputs=self.inputs,
            activations=activations,
            kernels=kernels,
            weights=self.weights,
            variables=self.variables,
            budget=self.budget,
            rewritten=rewritten,
        )


@dataclass(frozen=True)
class TableFile:
    """How to read a table, where its file leaves something open. The fields are those of `TableOptions`."""

    encoding: Annotated[str | None, Option(help="The table's text encoding, where it is ambiguous.")] = None
    delimiter: Annotated[str | None, Option(help="One character, tab or space.")] = None
    decimal: Annotated[str | None, Option(help="The decimal mark: . or ,")] = None
    header: Annotated[
        bool | None, Option("--header/--no-header", help="Whether a row names the columns.", show_default=False)
    ] = None
    sheet: Annotated[str | None, Option(help="The sheet of a workbook.")] = None
    id: Annotated[str | None, Option(help="The column that identifies a row; it is kept in the result.")] = None
    day_first: Annotated[
        bool | None, Option("--day-first/--month-first", help="How to read 01/02/2024.", show_default=False)
    ] = None

    def chunks(self, table: str, model: "sc.Network | sc.Circuit") -> "Iterator[DataFrame]":
        """The model's columns of a table, a few megabytes at a time."""
        from shapcircuits.tables.reader import read_chunks

        for chunk in read_chunks(table, self._options(), **_wanted(model.encoder)):
            yield _selected(chunk, table, model.encoder)

    def labelled_chunks(self, table: str, model: "sc.Network | sc.Circuit") -> "Iterator[DataFrame]":
        """`chunks`, with the column that the model was trained to predict, if the table has it."""
        from shapcircuits.features.true_labels import true_labels
        from shapcircuits.tables.reader import read_chunks

        target = model.training.get("target")
        for chunk in read_chunks(table, self._options(), **_wanted(model.encoder)):
            rows = _selected(chunk, table, model.encoder)
            labels = true_labels(chunk, model.encoder, target)
            if labels is not None:
                rows = rows.assign(**{str(target): labels.to_numpy()})
            yield rows

    def rows(self, table: str, model: "sc.Network | sc.Circuit") -> "DataFrame":
        """The model's columns of a whole table."""
        from shapcircuits.tables.reader import read_rows

        frame = read_rows(table, self._options(), **_wanted(model.encoder))
        return _selected(frame, table, model.encoder)

    def training_rows(self, table: str, target: str) -> "DataFrame":
        """All columns of a whole table. The target's name helps to find the header."""
        from shapcircuits.tables.reader import read_rows

        return read_rows(table, self._options(), target=target)

    def _options(self) -> "TableOptions":
        from shapcircuits.tables.options import TableOptions

        return TableOptions(**vars(self))


@dataclass(frozen=True)
class Picture:
    """The plot. A wrong name or shape is refused at once, before any long work."""

    plot: Annotated[Path | None, Option(help="Also draw the result: .png, .svg or .pdf. Images get pixel grids.")] = (
        None
    )
    shape: Annotated[str | None, Option(help="Draw a dense model's inputs as an image of this shape, as in 28,28.")] = (
        None
    )

    def __post_init__(self) -> None:
        if self.plot:
            sc.plots.plot_format(self.plot)
            check_writable(self.plot)
        whole_numbers(self.shape, "--shape")

    @property
    def sides(self) -> list[int] | None:
        """--shape as numbers."""
        return whole_numbers(self.shape, "--shape")


def _wanted(encoder: "Encoder") -> dict[str, Any]:
    """The keyword arguments that tell a table's reader which columns the model needs."""
    if not encoder.named:
        return {"width": len(encoder.columns)}
    return {"columns": encoder.columns, "trained_on": encoder.trained_on}


def _selected(frame: "DataFrame", table: str, encoder: "Encoder") -> "DataFrame":
    with located("standard input" if table == "-" else table):
        return encoder.select(frame)
