"""A model with the arguments that say what is explained, and the game that they describe."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple, cast

import pandas as pd

from shapcircuits.aliases import Rows
from shapcircuits.circuit.circuit import Circuit
from shapcircuits.compilers.models import Model, class_of, region_of, unwrapped
from shapcircuits.compilers.regrouping import regroup
from shapcircuits.compilers.routes import compile
from shapcircuits.errors import InputError, located, quoted
from shapcircuits.features.distribution import Distribution, Probabilities, is_table, is_uniform
from shapcircuits.features.encoder import Encoder, check_groups
from shapcircuits.features.frames import as_frame, snapshot
from shapcircuits.features.matching import class_index, has_names, is_list
from shapcircuits.features.players import Players, PlayersArgument
from shapcircuits.features.regions import Ball, Region, Subcube
from shapcircuits.network.network import Network
from shapcircuits.network.outputs import CLASS, OUTPUTS, SCORE
from shapcircuits.runtime.budget import Budget, Meter
from shapcircuits.shapley.function import BlackBox, RowFunction
from shapcircuits.shapley.game import Game

if TYPE_CHECKING:
    from pysat.formula import CNF

Groups = Mapping[str, Sequence[object]]
"""Each group's one-hot columns, by name or position. None stands for a dropped category."""


class Recipe(NamedTuple):
    """The arguments that `Explainer`, `estimate`, `black_box_shap` and `compare` share. `Explainer` describes them.

    A recipe may also hold them as they were read, which is what an explainer keeps: see `of_game`.
    """

    model: Model | CNF | RowFunction
    marginals: Probabilities | Rows = None
    background: Rows | Distribution = None
    groups: Groups | None = None
    label: object = None
    output: str | None = None
    players: PlayersArgument | Players | None = None
    region: Subcube | Region | None = None
    bits: bool = False
    budget: Budget | None = None
    bounds: tuple[float, float] | None = None
    # What reading the arguments found out about the columns of tables. `Game` describes these.
    raw: Network | None = None
    orders: tuple[list[Hashable], ...] = ()
    places: Mapping[Hashable, int] = {}

    @classmethod
    def of_game(cls, game: Game, budget: Budget | None) -> Recipe:
        """The arguments as they were read. They give the same game again, and hold none of the caller's tables."""
        has_label = game.label is not None and game.model.classes
        return cls(
            model=game.known_model,
            background=game.distribution,
            label=game.model.classes[game.label or 0] if has_label else None,
            output=game.output,
            players=game.players,
            region=game.region,
            budget=budget,
            raw=game.raw,
            orders=game.orders,
            places=game.places,
        )

    @property
    def is_of_function(self) -> bool:
        """A function has a new game for each table, whose rows say in what form it is fed."""
        return callable(unwrapped(self.model))

    @property
    def waits_for_rows(self) -> bool:
        """Whether it is a function's; or the groups or players name columns, and only the rows can say which."""
        if self.is_of_function:
            self._require_fit_for_function()
            return True
        table = self.marginals if is_table(self.marginals) else self.background
        return _needs_names(unwrapped(self.model), self._names(), None) and not isinstance(table, pd.DataFrame)

    def detached(self) -> Recipe:
        """The recipe with copies of the arguments, which the caller may change while it waits."""
        return Recipe(self.model, *map(snapshot, self[1:]))

    def game(self, rows: Rows, meter: Meter | None) -> Game:
        """The game. `rows` are read only if it `waits_for_rows`, and may else be None."""
        if self.is_of_function:
            self._require_fit_for_function()
            return self._function_game(self.background if rows is None else rows, meter)
        if self.bounds is not None:
            raise InputError("bounds give the range of a function. A network's own is known")
        names = self._names()
        model = self._named_model(names, rows)
        output = _output_of(model, self.output)
        marginals = self.marginals
        background = self.background
        region = self.region
        is_read = isinstance(background, Distribution)
        orders, places = (self.orders, self.places) if is_read else self._columns_used(model.encoder, names)

        raw = self.raw
        if self.bits and not model.encoder.all_bits:
            if not isinstance(model, Network):
                raise InputError("bit-level values need the network: this circuit has one variable for each column")
            raw = model
            model = raw.on_bits()
            if is_table(marginals):
                marginals = raw.encode(marginals)
            if background is not None:
                background = raw.encode(background)
            if isinstance(region, Ball | Subcube):
                region = replace(region, row=raw.encode(region.row))

        groups = self.groups
        if groups:
            # Unless every level gets an equal share, a level for "none of them" is harmless and covers dropped dummies.
            has_equal_shares = background is None and is_uniform(model.encoder, marginals)
            if not has_equal_shares:
                groups = {name: [*members, None] for name, members in groups.items()}
            model = model.grouped(groups) if isinstance(model, Network) else regroup(model, groups, self.budget)

        inside = region_of(model, region)
        if inside.radius is not None:
            raise InputError(
                "SHAP has no meaning in a Ball: mixing a row with other values leaves the ball. Use a Subcube, which "
                "explains its free features with the rest held"
            )
        if not is_read:
            background = Distribution.of(model.encoder, marginals, background, meter).within(inside)
        players = self._players(model.encoder)
        return Game(model, inside, _label_of(model, self.label), background, raw, orders, places, output, players)

    def _function_game(self, rows: Rows, meter: Meter | None) -> Game:
        model = BlackBox.of(cast(RowFunction, self.model), rows, self.background, self.label, self.bounds)
        encoder = model.encoder
        background = Distribution.of(encoder, None, self.background, meter)
        label = _label_of(model, self.label) if model.classes else 0
        return Game(model, Region.whole(encoder), label, background, None, output=SCORE, players=self._players(encoder))

    def _require_fit_for_function(self) -> None:
        if self.background is None or self.marginals is not None:
            raise InputError("a function needs rows to stand in for absent features: pass background=, not marginals")
        if self.output not in (None, SCORE):
            raise InputError("what a function gives is its score, so leave out output=")
        if self.groups:
            raise InputError("a function takes no groups. To keep columns together, pass players=")
        if self.region is not None or self.bits:
            raise InputError("a region and bits=True need a network or a circuit, not a function")

    def _players(self, encoder: Encoder) -> Players | None:
        if self.players is None or isinstance(self.players, Players):
            return self.players
        return Players.of(self.players, encoder)

    def _names(self) -> set[str]:
        """The columns that the groups and the players list by name."""
        groups = {} if self.groups is None else self.groups
        check_groups(groups)
        keys = [key for members in groups.values() for key in members]
        if isinstance(self.players, Mapping):
            listed = [key for members in filter(is_list, self.players.values()) for key in members]
            keys += [key for key in listed if key not in list(groups)]  # A player may list a group, which is no column.
        return {key for key in keys if isinstance(key, str)}

    def _named_model(self, names: set[str], rows: Rows) -> Network | Circuit:
        """The network or the circuit. If it lacks feature names that the arguments use, a table lends them."""
        model = unwrapped(self.model)
        if not isinstance(model, Network | Circuit):
            return compile(model, budget=self.budget)
        table = self.marginals if is_table(self.marginals) else self.background
        if names and self.waits_for_rows:
            table = rows
        if not _needs_names(model, names, table):
            return model
        if table is None:
            raise InputError("the model has no feature names for the groups or players: explain a table first")
        columns = zip(model.encoder, model.encoder.select(table).columns, strict=True)
        features = tuple(replace(feature, name=str(column)) for feature, column in columns)
        return replace(model, encoder=replace(model.encoder, features=features, named=True))

    def _columns_used(
        self, encoder: Encoder, names: set[str]
    ) -> tuple[tuple[list[Hashable], ...], Mapping[Hashable, int]]:
        """What the arguments assume about the positions of columns: a `Game`'s `orders` and `places`."""
        if encoder.named:
            return (), {}
        marginals = self.marginals
        tables = {
            "marginals": marginals if is_table(marginals) else None,
            "background": self.background,
            "the region": getattr(self.region, "row", None),
        }
        orders = []
        for place, table in tables.items():
            if table is None:
                continue
            with located(place=place):
                frame = as_frame(table, encoder.shape or (len(encoder.columns),))
            if has_names(frame):
                orders.append(list(frame.columns))
        if hasattr(marginals, "items") and not is_table(marginals):
            # A dict is matched by name, and so is a Series of the made-up names. Any other Series goes by position.
            given = list(marginals.keys())
            if isinstance(marginals, Mapping) or set(given) == set(encoder.columns):
                names = names | set(map(str, given))
            elif given != list(range(len(given))):
                orders.append(given)
        return tuple(orders), {name: position for position, name in enumerate(encoder.columns) if name in names}


def _needs_names(model: object, keys: set[str], table: Rows) -> bool:
    """Whether the keys name a table's columns, as the model has no feature names. `table` is None until one comes."""
    if not keys or not isinstance(model, Network | Circuit) or model.encoder.named:
        return False
    if not keys <= set(model.encoder.names):
        return True
    # The keys could be the model's made-up names (x0, x1, ...). A table that has them too decides what they mean.
    if table is None:
        return False
    columns = list(model.encoder.select(table).columns)
    return keys <= set(columns) and columns != model.encoder.columns


def _output_of(model: Network | Circuit, output: str | None) -> str:
    """The output that was asked for, if the model has it; or the model's default."""
    if output is None:
        if isinstance(model, Circuit):
            return SCORE if model.is_of_a_score else CLASS
        return SCORE if model.is_regressor or model.is_wide or model.is_of_gates else CLASS
    if not isinstance(output, str) or output not in OUTPUTS:
        raise InputError(f"unknown output {quoted([output])}; choose from {quoted(OUTPUTS)}")
    if isinstance(model, Circuit):
        if output == CLASS:
            model.require_class_roots()
        elif output == SCORE:
            model.require_readout()
        else:
            raise InputError("a circuit explains no probability: pass the network that it came from")
        return output
    if output != SCORE:
        model.require_classes()
    if output != CLASS:
        model.require_readout()
    return output


def _label_of(model: Network | Circuit | BlackBox, label: object) -> int | None:
    """The class to explain, or None for each row's own. A regressor's one label is 0."""
    if not model.classes:
        if label is not None:
            raise InputError("a regressor has no classes, so it takes no label")
        return 0
    if label is not None:
        return class_index(model.classes, label) if isinstance(model, BlackBox) else class_of(model, label)
    return 1 if len(model.classes) == 2 else None
