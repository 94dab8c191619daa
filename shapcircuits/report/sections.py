"""The answers, sorted and cut down to what the page lists or draws."""

from __future__ import annotations

from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from shapcircuits.features.encoder import Encoder
from shapcircuits.network.network import Network
from shapcircuits.queries.rules import rules
from shapcircuits.report import bars, pixels, wording
from shapcircuits.report.answers import Answers, Stopped
from shapcircuits.report.bins import with_short_cuts
from shapcircuits.report.data import ReportData
from shapcircuits.report.pixels import Layout, Picture
from shapcircuits.report.rows import Row
from shapcircuits.shapley.game import Game

MOST_LISTED = 30  # Features in a ranking.
MOST_STEPS = 14  # Features in a waterfall.
MOST_PIXELS = 3  # In either, where a picture shows them all.
MOST_CLASSES = 12
MOST_CATALOGUED = 100  # With more features, only the listed ones get a table of their levels.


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
