"""The options that only `explain` has: which values it computes, and what it draws of them."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from typer import Option

from shapcircuits.cli.options import Free, Picture


@dataclass(frozen=True)
class Request:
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
class Page(Picture):
    """The plot and the report."""

    report: Annotated[Path | None, Option(help="Also write a self-contained HTML report.")] = None
    show: Annotated[list[str] | None, Option(help="A row for the report or plot, by its id or number; repeatable.")] = (
        None
    )
    protected: Annotated[list[str] | None, Option(help="Features whose influence the report highlights.")] = None

    @property
    def is_drawn(self) -> bool:
        return bool(self.report or self.plot)
