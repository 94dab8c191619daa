"""One self-contained HTML page about a model and its explanations. It has no script, and loads nothing."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property
from importlib.metadata import version
from typing import NamedTuple

import jinja2
import numpy as np
import pandas as pd

from shapcircuits.circuit.circuit import Circuit
from shapcircuits.compilers.models import unwrapped
from shapcircuits.errors import InputError, located
from shapcircuits.features.encoder import Encoder
from shapcircuits.network.network import Network
from shapcircuits.queries.rules import rules
from shapcircuits.report import bars, pixels, wording
from shapcircuits.report.answers import DEFAULT_BUDGET, Answers, Stopped, ask
from shapcircuits.report.data import ReportData, Row
from shapcircuits.report.pixels import Layout, Picture
from shapcircuits.report.wording import with_short_cuts
from shapcircuits.runtime.budget import Budget, Meter
from shapcircuits.runtime.documents import field, items
from shapcircuits.runtime.files import PathLike, replacing
from shapcircuits.shapley.choice import CIRCUIT
from shapcircuits.shapley.estimate.estimator import Estimator
from shapcircuits.shapley.explainer import Explainer
from shapcircuits.shapley.function import BlackBox, CellEncoder, RowFunction
from shapcircuits.shapley.game import Game
from shapcircuits.shapley.result import Explanation
from shapcircuits.training.scores import score_table

MOST_LISTED = 30  # Features in a ranking.
MOST_STEPS = 14  # Features in a waterfall.
MOST_PIXELS = 3  # In either, where a picture shows them all.
MOST_CLASSES = 12
MOST_CATALOGUED = 100  # With more features, only the listed ones get a table of their levels.


def write_report(
    path: PathLike,
    explainer: Explainer | Estimator | Network | RowFunction,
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
        explainer: The `Explainer` that gave the values. For an estimate, which has none, pass its model.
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
    with located(place="protected"):
        protected_features = data.encoder.indices(protected, data.header)
    protected_players = list(dict.fromkeys(game.owners[protected_features].tolist()))
    layout = data.layout(shape)
    training = _training(game.model)
    circuit = None
    if isinstance(explainer, Explainer) and (CIRCUIT in data.methods or isinstance(game.model, Circuit)):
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
            answers = ask(circuit or game.known_model, game.region, levels, protected_players, meter)
        sections = Sections(game=game, data=data, answers=answers, layout=layout, protected=protected_players)
        page = _render(sections, chosen=chosen, circuit=circuit, title=title, **training)
        scratch.write_text(page, encoding="utf-8")


def _game_of(explainer: Explainer | Estimator | Network | RowFunction, data: ReportData) -> Game:
    """The explainer's game; or, given a model, the game of an estimate, which the data records."""
    if isinstance(explainer, Explainer | Estimator):
        return explainer.game_for(None)
    label = next(iter(data.explained)) if len(data.explained) == 1 else None
    model: Network | BlackBox
    if callable(explainer) and isinstance(data.encoder, CellEncoder):
        others, _ = data.distribution.weighted_rows()
        model = BlackBox(explainer, data.encoder, others[:1], label)
    else:
        network = unwrapped(explainer)
        if not isinstance(network, Network) or not data.is_estimate:
            raise InputError(f"expected the Explainer that made the explanation, not {type(explainer).__name__}")
        if network.encoder.n_bits != data.encoder.n_bits:
            raise InputError("the estimate was not made with this network")
        model = replace(network, encoder=data.encoder)
    return Game(model, data.region, label, data.distribution, None, output=data.output, players=data.players)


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


def _training(model: Network | Circuit | BlackBox) -> dict[str, object]:
    """What the model's training record says. A model that was not trained here has none of it."""
    with located(place="the model's training record"):
        record = dict(model.training)
        n_rows = field(record, "rows", dict, {})
        return {
            "target": field(record, "target", str, None),
            "left_out": items(record, "left out", str, ()),
            "trained_on": field(n_rows, "training", int, None),
            "held_out": field(n_rows, "held out", int, None),
            "scores": pd.DataFrame() if isinstance(model, BlackBox) else score_table(model),
        }


def _render(sections: Sections, **facts: object) -> str:
    """The page. All text that its templates print is escaped and made plain."""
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
    model = sections.game.model
    # As globals, since the macros that a template imports see nothing else.
    environment.globals.update(
        facts,
        sections=sections,
        game=sections.game,
        data=sections.data,
        answers=sections.answers,
        layout=sections.layout,
        protected=sections.protected,
        network=model if isinstance(model, Network) else None,
    )
    page = environment.get_template("page.html").render(today=date.today(), version=version("shapcircuits"))
    return re.sub(r"\n\s+", "\n", page).lstrip()  # Without the templates' indents and empty lines.


class Level(NamedTuple):
    """A line of a feature's table."""

    name: str
    reference: float  # The level's share in the distribution that absent features are drawn from.
    rows: int
    mean: float | None  # Of those rows' values for the feature.
    marginals: list[float]  # A share for each class, if they were computed.


class Dependence(NamedTuple):
    """Of so many `inputs`, so many can have their class `changed` by this feature alone."""

    feature: int
    changed: int
    inputs: int


@dataclass(frozen=True, eq=False)
class Sections:
    """`layout` is None for a table's model. Lists name features by position, and leave out those that are held.

    `answers` is None where the queries have no meaning: for players, real-valued inputs or a regressor.
    """

    game: Game
    data: ReportData
    answers: Answers | None
    layout: Layout | None
    protected: list[int]
    most_rules: int = 12

    @cached_property
    def encoder(self) -> Encoder:
        """The features, with their levels named for display."""
        return with_short_cuts(self.game.encoder) if self.data.has_levels else self.game.encoder

    @cached_property
    def classes(self) -> list[int]:
        """The classes that get a column or a picture: of very many, those that the rows have most often."""
        commonest_first = np.argsort(-self.data.predicted, kind="stable")
        return sorted(commonest_first[:MOST_CLASSES].tolist())

    @cached_property
    def empty(self) -> list[int]:
        """The classes that no input has, as far as the marginals tell."""
        if self.marginals is None:
            return []
        return np.flatnonzero(self.marginals.iloc[0].isna()).tolist()

    @property
    def marginals(self) -> pd.DataFrame | None:
        if self.answers is None or isinstance(self.answers.marginals, Stopped):
            return None
        return self.answers.marginals

    @cached_property
    def rules(self) -> pd.DataFrame | None:
        """A wide network's units in words. Those of other networks have too many conditions to read."""
        model = self.game.model
        if not isinstance(model, Network) or not model.is_wide:
            return None
        return rules(replace(model, encoder=with_short_cuts(model.encoder)))

    @cached_property
    def free(self) -> list[int]:
        """The players that have a feature which is not held."""
        return np.unique(self.game.owners[list(self.game.region.free)]).tolist()

    @property
    def swayed(self) -> list[int]:
        """The classes whose directions are shown. Of two, one mirrors the other."""
        if len(self.data.classes) == 2:
            return [0] if self.game.label == 0 else [1]
        return [label for label in self.classes if label not in self.empty]

    @cached_property
    def listed(self) -> list[int]:
        """The most important features, and the protected ones."""
        return bars.largest(self.data.importance(), self._most(MOST_LISTED), self.free, self.protected)

    @property
    def catalogued(self) -> list[int]:
        """The features whose levels are listed: all of them, unless they are very many."""
        count = len(self.encoder)
        if count > MOST_CATALOGUED:
            return self.listed
        return bars.largest(self.data.importance(), count, range(count))

    def _most(self, in_a_table: int) -> int:
        """How many players a list has, given that number for a table's model."""
        lists_pixels = self.layout is not None and self.game.players is None
        return MOST_PIXELS if lists_pixels else in_a_table

    def waterfall(self, row: Row) -> list[bars.Step]:
        return bars.waterfall(self.data, row, self._most(MOST_STEPS), self.protected)

    def level(self, feature: int, levels: np.ndarray) -> str:
        """The name of a feature's level in a row of levels."""
        return self.encoder.features[feature].levels[levels[feature]]

    def read_as(self, feature: int, row: Row) -> str:
        """The level of a row's cell, unless the cell says as much itself."""
        if not self.data.has_levels:
            return ""
        level = self.level(feature, row.levels)
        is_plain = self.encoder.features[feature].kind in ("bit", "one-hot")
        if is_plain or row.cells[feature] in (level, level.strip("()")):
            return ""
        return level

    def levels(self, feature: int) -> list[Level]:
        """The table of a feature's levels."""
        names = self.encoder.features[feature].levels
        references = self._reference(feature)
        marginals: list[list[float]] = [[] for _ in names]
        if self.marginals is not None:
            first = int(self.encoder.sizes[:feature].sum())
            marginals = self.marginals.iloc[first : first + len(names)].to_numpy().tolist()
        lines = zip(names, references, self.data.by_level(feature), marginals, strict=True)
        return [
            Level(name=name, reference=reference, rows=rows, mean=mean, marginals=given_class)
            for name, reference, (rows, mean), given_class in lines
        ]

    def _reference(self, feature: int) -> list[float]:
        """The share of each level in the distribution that absent features are drawn from."""
        drawn = self.game.distribution
        if drawn.rows is None or drawn.counts is None:
            assert drawn.marginals is not None
            return list(map(float, drawn.marginals[feature]))
        counts = np.bincount(drawn.rows[:, feature], weights=drawn.counts, minlength=self.encoder.sizes[feature])
        return (counts / drawn.counts.sum()).tolist()

    def unused(self, unateness: pd.DataFrame) -> list[int]:
        """The free features that matter to no class."""
        is_unused = (unateness == "unused").all(axis=1).to_numpy()
        return [feature for feature in self.game.region.free if is_unused[feature]]

    def having(self, unateness: pd.DataFrame, label: int, direction: str) -> list[int]:
        """The features that have this direction for the label."""
        return np.flatnonzero(unateness[label] == direction).tolist()

    def directions(self, unateness: pd.DataFrame, label: int) -> list[tuple[str, int]]:
        """How many free features have each direction, commonest first."""
        return Counter(unateness[label].iloc[list(self.game.region.free)]).most_common()

    def dependence(self) -> list[Dependence]:
        """Largest first: of all features, or if that query was stopped, of the protected ones."""
        assert self.answers is not None
        if not isinstance(self.answers.dependence, Stopped):
            return self._ranked_dependence(self.answers.dependence, list(range(len(self.encoder))))
        if isinstance(self.answers.protected, pd.DataFrame):
            return self._ranked_dependence(self.answers.protected, self.protected)
        return []

    def _ranked_dependence(self, table: pd.DataFrame, features: list[int]) -> list[Dependence]:
        """`features` are those that the table's lines are about."""
        inputs = table["inputs"].iloc[0]
        shown = {*self.game.region.free, *self.protected}
        lines = [
            Dependence(feature=feature, changed=changed, inputs=inputs)
            for feature, changed in zip(features, table["changed"], strict=True)
            if feature in shown
        ]
        lines.sort(key=lambda line: (-line.changed, line.feature))
        most = self._most(MOST_LISTED)
        return [line for rank, line in enumerate(lines) if rank < most or line.feature in self.protected]

    def importance_picture(self) -> Picture:
        sizes = self.data.importance()
        picture = pixels.sizes(self.data.on_features(sizes), top=wording.decimal(sizes.max()))
        return self.in_region(picture)

    def dependence_picture(self, table: pd.DataFrame) -> Picture:
        top = wording.percent(table["changed"].max(), table["inputs"].iloc[0])
        picture = pixels.sizes(table["share"].to_numpy(float), top)
        return self.in_region(picture)

    def marginal_picture(self, marginals: pd.DataFrame, label: int) -> Picture:
        shares = marginals[label].to_numpy(float, copy=True)[1::2]  # Each pixel's line for level 1.
        shares[self.game.region.held] = 0.5  # A held pixel's share is 0 or 1, and would stretch the scale.
        return self.in_region(pixels.marginals(shares))

    def in_region(self, picture: Picture, row: Row | None = None) -> Picture:
        """The picture with held pixels greyed out. That hides the row's image, so its outline is drawn."""
        held = self.game.region.held
        if not held:
            return picture
        outlined = None
        if row is not None and pixels.has_two_levels(self.encoder):
            outlined = row.levels
        return replace(picture.holding(held), outlined=outlined)


def svg_paths(layout: Layout, picture: Picture) -> dict[str, str]:
    """For each colour, the path data of its pixels."""
    paths: dict[str, str] = defaultdict(str)
    for (y, x), feature in np.ndenumerate(layout.places):
        if feature >= 0:
            paths[str(picture.colours[feature])] += f"M{x} {y}h1v1h-1z"  # A unit square.
    return paths
