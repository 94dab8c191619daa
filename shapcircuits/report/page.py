"""One self-contained HTML page about a model and its explanations. It has no script, and loads nothing."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from datetime import date
from importlib.metadata import version
from typing import Any

import numpy as np

from shapcircuits.errors import InputError, located
from shapcircuits.network.network import Network
from shapcircuits.report import bars, pixels, wording
from shapcircuits.report.answers import DEFAULT_BUDGET, Stopped, ask
from shapcircuits.report.data import ReportData
from shapcircuits.report.pixels import Layout
from shapcircuits.report.sections import Sections, svg_paths
from shapcircuits.runtime.budget import Budget, Meter
from shapcircuits.runtime.documents import field
from shapcircuits.runtime.files import PathLike, replacing
from shapcircuits.shapley.explainer import Explainer
from shapcircuits.shapley.result import Explanation
from shapcircuits.training.scores import score_table


def write_report(
    path: PathLike,
    explainer: Explainer,
    explanation: Explanation | ReportData,
    *,
    rows: Iterable[int] | None = None,
    protected: Iterable[object] = (),
    title: str | None = None,
    shape: Sequence[int] | None = None,
    budget: Budget | None = None,
) -> None:
    """Write the report on what `explainer` gave: a whole `Explanation`, or a `ReportData` that took it in chunks.

    `rows` are the positions of the rows to show in full. `protected` features are highlighted, and their dependence
    is measured early. `shape` draws a dense model's inputs as an image. `budget` covers all queries together, 60 s by
    default; a section whose query runs out says so.
    """
    if not isinstance(explainer, Explainer):
        raise InputError(f"expected the Explainer that made the explanation, not {type(explainer).__name__}")
    data = ReportData.of(explanation, rows)
    chosen, circuit, game = data.chosen(), explainer.circuit, explainer.game_for(None)
    levels = np.array([row.levels for row in chosen], np.uint8).reshape(len(chosen), len(data.names))
    if (
        not data.fits(game.encoder, game.distribution)
        or game.model.classify(levels).tolist() != [row.prediction for row in chosen]
        or (game.label is not None and list(data.explained) != [game.label])
    ):
        raise InputError("the explanation was not made by this explainer")
    with located(place="protected"):
        marked = list(dict.fromkeys(data.encoder.indices(protected, data.header)))
    layout, facts = Layout.of(game.encoder, shape), _training(game.model)
    meter = Meter(DEFAULT_BUDGET if budget is None else budget)
    with replacing(path) as scratch:
        scratch.touch()  # A path that cannot be written is refused before the queries run.
        answers = ask(circuit, game.region, levels, marked, meter)
        sections = Sections(game, data, answers, layout, marked)
        page = _render(sections=sections, circuit=circuit, chosen=chosen, title=title, **vars(sections), **facts)
        scratch.write_text(page, encoding="utf-8")


def _training(model: Any) -> dict[str, Any]:
    with located(place="the model's training record"):
        record = dict(model.training)
        counts = field(record, "rows", dict, {})
        return {
            "network": model if isinstance(model, Network) else None,
            "target": field(record, "target", str, None),
            "trained_on": field(counts, "training", int, None),
            "held_out": field(counts, "held out", int, None),
            "scores": score_table(model),
        }


def _render(**context: Any) -> str:
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("shapcircuits.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: value if hasattr(value, "__html__") else wording.plain(value),
    )
    formats = wording.decimal, wording.signed, wording.fraction, wording.percent, wording.counted
    environment.filters |= {function.__name__: function for function in formats} | {"number": wording.count}
    environment.tests["stopped"] = lambda answer: isinstance(answer, Stopped)
    environment.globals |= context | {"pixels": pixels, "extent": bars.extent, "svg_paths": svg_paths, "zip": zip}
    page = environment.get_template("page.html").render(today=date.today(), version=version("shapcircuits"))
    return re.sub(r"\n\s+", "\n", page).lstrip()
