"""One self-contained HTML page about a model and its explanations. It has no script, and loads nothing."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from datetime import date
from importlib.metadata import version
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from shapcircuits.circuit.circuit import Circuit
from shapcircuits.compilers.models import unwrapped
from shapcircuits.errors import InputError, located
from shapcircuits.network.network import Network
from shapcircuits.report import bars, pixels, wording
from shapcircuits.report.answers import DEFAULT_BUDGET, Stopped, ask
from shapcircuits.report.data import ReportData
from shapcircuits.report.rows import Row
from shapcircuits.report.sections import Sections, svg_paths
from shapcircuits.runtime.budget import Budget, Meter
from shapcircuits.runtime.documents import field, items
from shapcircuits.runtime.files import PathLike, replacing
from shapcircuits.shapley.choice import CIRCUIT
from shapcircuits.shapley.estimate.estimator import Estimator
from shapcircuits.shapley.explainer import Explainer
from shapcircuits.shapley.game import Game
from shapcircuits.shapley.result import Explanation
from shapcircuits.training.scores import score_table

if TYPE_CHECKING:
    import jinja2


class _Training(NamedTuple):
    """What the model's training record says. A model that was not trained here has none of it."""

    target: str | None
    left_out: Sequence[str]  # columns
    trained_on: int | None  # rows
    held_out: int | None  # rows
    scores: pd.DataFrame


def write_report(
    path: PathLike,
    explainer: Explainer | Estimator | Network,
    explanation: Explanation | ReportData,
    *,
    rows: Iterable[int] | None = None,
    protected: Iterable[object] = (),
    title: str | None = None,
    shape: Sequence[int] | None = None,
    budget: Budget | None = None,
) -> None:
    """Write one self-contained HTML page about a model and the rows that were explained.

    It has the features' importance and some rows in full. Where the model allows, it adds those rows' reasons and
    counterfactuals, and the model's behaviour over all inputs. A section whose query runs out of budget says so.

    Args:
        path: Where to write. The file appears only once it is complete.
        explainer: The `Explainer` that gave the values. For an estimate, which has none, pass the network.
        explanation: SHAP or Banzhaf values: a whole `Explanation`, or a `ReportData` that took them in chunks.
        rows: The positions of up to 100 rows to show in full. By default they are four early ones. A `ReportData` has
            chosen its own.
        protected: Features, by name or position, that are highlighted. Their dependence is measured early.
        title: The page's heading.
        shape: Draws a dense model's inputs as an image: (height, width), with or without channels.
        budget: Covers all queries together. By default it is 60 seconds.

    Raises:
        InputError: The explanation was not made by this explainer, has no rows or holds interactions; a row or a
            feature is unknown; the shape does not fit; or the file cannot be written.

    Examples:
        >>> network = sc.Network.from_dense([([[1], [1]], [-1])], ["a", "b"])  # a and b
        >>> explainer = sc.Explainer(network)
        >>> sc.write_report("report.html", explainer, explainer([[1, 1], [1, 0]]), rows=[1], protected=["a"])
        >>> from pathlib import Path
        >>> "Shortest reason: 1 feature" in Path("report.html").read_text(encoding="utf-8")
        True
    """
    data = ReportData.of(explanation, rows)
    chosen = data.chosen()
    game = _game_of(explainer, data)
    if not _is_from(game, data):
        raise InputError("the explanation was not made by this explainer")
    protected_players = _players_with(protected, game, data)
    layout = data.layout(shape)
    training = _training(game.model)
    circuit = None
    if isinstance(explainer, Explainer) and CIRCUIT in data.methods:
        circuit = explainer.circuit
    # The queries are about the class, and about single features that a picture can show.
    has_queries = data.has_levels and data.classes and (layout is None or pixels.has_two_levels(game.encoder))

    meter = Meter(DEFAULT_BUDGET if budget is None else budget)
    with replacing(path) as scratch:
        scratch.touch()  # A path that cannot be written is refused before the queries run.
        answers = None
        if has_queries:
            levels = np.array([row.levels for row in chosen], np.uint8)
            levels = levels.reshape(len(chosen), len(game.encoder))  # Even if no row is chosen.
            answers = ask(circuit or game.model, game.region, levels, protected_players, meter)
        sections = Sections(game=game, data=data, answers=answers, layout=layout, protected=protected_players)
        scratch.write_text(_render(sections, chosen, circuit, training, title), encoding="utf-8")


def _game_of(explainer: Explainer | Estimator | Network, data: ReportData) -> Game:
    """The explainer's game; or, given a network, the game of an estimate, which the data records."""
    if isinstance(explainer, Explainer | Estimator):
        return explainer.game_for(None)
    network = unwrapped(explainer)
    if not isinstance(network, Network) or not data.is_estimate:
        raise InputError(f"expected the Explainer that made the explanation, not {type(explainer).__name__}")
    if network.encoder.n_bits != data.encoder.n_bits:
        raise InputError("the estimate was not made with this network")
    label = next(iter(data.explained)) if len(data.explained) == 1 else None
    network = replace(network, encoder=data.encoder)
    return Game(network, data.region, label, data.distribution, None, output=data.output, players=data.players)


def _is_from(game: Game, data: ReportData) -> bool:
    """Whether the data could come from this game. The model itself is compared only on the chosen rows."""
    if not data.fits(game.encoder, game.distribution):
        return False
    if game.output != data.output or game.players != data.players:
        return False
    if game.label is not None and list(data.explained) != [game.label]:
        return False
    for row in data.chosen():
        levels = row.levels[None]
        if not np.isclose(game.explained_values(levels)[0, row.label], row.output):
            return False
        if data.classes and game.predictions(levels)[0] != row.prediction:
            return False
    return True


def _players_with(protected: Iterable[object], game: Game, data: ReportData) -> list[int]:
    """The players that have these features, each once."""
    with located(place="protected"):
        features = data.encoder.indices(protected, data.header)
    return list(dict.fromkeys(game.owners[features].tolist()))


def _training(model: Network | Circuit) -> _Training:
    with located(place="the model's training record"):
        record = dict(model.training)
        counts = field(record, "rows", dict, {})
        return _Training(
            target=field(record, "target", str, None),
            left_out=items(record, "left out", str, ()),
            trained_on=field(counts, "training", int, None),
            held_out=field(counts, "held out", int, None),
            scores=score_table(model),
        )


def _render(
    sections: Sections, chosen: list[Row], circuit: Circuit | None, training: _Training, title: str | None
) -> str:
    environment = _environment()
    model = sections.game.model
    # As globals, since the macros that a template imports see nothing else.
    environment.globals.update(
        training._asdict(),
        sections=sections,
        game=sections.game,
        data=sections.data,
        answers=sections.answers,
        layout=sections.layout,
        protected=sections.protected,
        network=model if isinstance(model, Network) else None,
        circuit=circuit,
        chosen=chosen,
        title=title,
    )
    page = environment.get_template("page.html").render(today=date.today(), version=version("shapcircuits"))
    return re.sub(r"\n\s+", "\n", page).lstrip()  # Without the templates' indents and empty lines.


def _environment() -> jinja2.Environment:
    """The templates, with the functions that they call. All text that they print is escaped and made plain."""
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("shapcircuits.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: value if hasattr(value, "__html__") else wording.plain(value),
    )
    environment.filters.update(
        counted=wording.counted,
        decimal=wording.decimal,
        fraction=wording.fraction,
        measured=wording.measured,
        number=wording.count,
        percent=wording.percent,
        signed=wording.signed,
    )
    environment.tests["stopped"] = lambda answer: isinstance(answer, Stopped)
    environment.globals.update(pixels=pixels, extent=bars.extent, svg_paths=svg_paths)
    return environment
