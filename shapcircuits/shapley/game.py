"""What is being explained: an output of a model, its players, a region, a label and a distribution."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from shapcircuits.aliases import Rows
from shapcircuits.circuit.circuit import Circuit
from shapcircuits.compilers.models import Model, class_of, region_of, unwrapped
from shapcircuits.compilers.regrouping import regroup
from shapcircuits.compilers.routes import compile
from shapcircuits.errors import InputError, quoted
from shapcircuits.features.distribution import (
    Distribution,
    Probabilities,
    bytes_to_read,
    is_table,
    is_uniform,
    selected,
)
from shapcircuits.features.encoder import Encoder
from shapcircuits.features.lossless import snapshot
from shapcircuits.features.matching import as_frame, is_foreign_table
from shapcircuits.features.players import Players, PlayersArgument
from shapcircuits.features.regions import Ball, Region, Subcube
from shapcircuits.features.true_labels import true_labels
from shapcircuits.network.network import Network
from shapcircuits.network.outputs import CLASS, OUTPUTS, SCORE, explained_values, label_scores
from shapcircuits.reference.question import Question
from shapcircuits.runtime.budget import Budget, Meter
from shapcircuits.runtime.distinct import distinct_rows
from shapcircuits.shapley.naming import Groups, columns_used, names_in, needs_names, with_names

if TYPE_CHECKING:
    from pysat.formula import CNF

_FLOAT_BYTES = 8
_MANY_ROWS = 2**11  # From here on, a wide network's scores are worth a kernel.


class Outcomes(NamedTuple):
    """Some rows' predictions, and for a score or probability their explained values, of shape (rows, labels)."""

    predictions: np.ndarray
    explained: np.ndarray | None


class LabelledRows(NamedTuple):
    """A table as a game reads it."""

    frame: pd.DataFrame  # the cells that the model reads
    levels: np.ndarray
    distinct: np.ndarray  # the distinct rows of `levels`
    inverse: np.ndarray  # each row's position among them
    targets: pd.Series | None  # the column that the model was trained to predict, if the table has it


@dataclass(frozen=True, eq=False)
class Game:
    """All that gives a coalition its worth, but for the row.

    Attributes:
        model: The network or circuit, with any groups made features.
        region: All inputs, or a subcube.
        label: The explained class, or None for each row's own.
        distribution: What absent features are drawn from. It holds a subcube's held features.
        raw: Where a trained model's bits are explained, that model, which turns rows into bits. Else None.
        orders: For a model without feature names, the lists of columns that the other arguments had.
        places: For such a model, the made-up names (x0, x1, ...) that they used, with their positions. All is matched
            by position, so the rows must contradict neither these nor `orders`.
        output: "class", "score" or "probability".
        players: Each player's features, or None where each feature is a player.
    """

    model: Network | Circuit
    region: Region
    label: int | None
    distribution: Distribution
    raw: Network | None
    orders: tuple[list[Hashable], ...] = ()
    places: Mapping[Hashable, int] = field(default_factory=dict)
    output: str = CLASS
    players: Players | None = None

    @classmethod
    def of(
        cls,
        model: Model | CNF,
        marginals: Probabilities | Rows = None,
        background: Rows = None,
        groups: Groups | None = None,
        label: object = None,
        *,
        region: Subcube | None = None,
        bits: bool = False,
        budget: Budget | None = None,
        output: str | None = None,
        players: PlayersArgument | None = None,
        meter: Meter | None = None,
    ) -> Game:
        """The game that these arguments of `Explainer` describe. A fitted estimator must be unwrapped first."""
        if not isinstance(model, Network | Circuit):
            model = compile(model, budget=budget)
        output = _output_of(model, output)
        used = columns_used(model.encoder, marginals, background, names_in(groups, players), region)

        raw = None
        if bits and not model.encoder.all_bits:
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

        if groups:
            # Unless every level gets an equal share, a level for "none of them" is harmless and covers dropped dummies.
            has_equal_shares = background is None and is_uniform(model.encoder, marginals)
            if not has_equal_shares:
                groups = _with_dropped(groups)
            model = model.grouped(groups) if isinstance(model, Network) else regroup(model, groups, budget)

        inside = region_of(model, region)
        if inside.radius is not None:
            raise InputError(
                "SHAP has no meaning in a Ball: mixing a row with other values leaves the ball. Use a Subcube, which "
                "explains its free features with the rest held"
            )
        return cls(
            model=model,
            region=inside,
            distribution=Distribution.of(model.encoder, marginals, background, meter).within(inside),
            players=None if players is None else Players.of(players, model.encoder),
            label=_label_of(model, label),
            raw=raw,
            orders=used.orders,
            places=used.places,
            output=output,
        )

    @property
    def encoder(self) -> Encoder:
        return self.model.encoder

    @property
    def n_players(self) -> int:
        return len(self.players or self.encoder)

    @cached_property
    def owners(self) -> np.ndarray:
        """Each feature's player."""
        if self.players is None:
            return np.arange(len(self.encoder))
        return np.array(self.players.owners)

    @property
    def free_owners(self) -> np.ndarray:
        """The player of each feature that the region does not hold."""
        return self.owners[list(self.region.free)]

    @property
    def network(self) -> Network:
        """The model, for the methods that are never chosen for a bare circuit."""
        assert isinstance(self.model, Network)
        return self.model

    def names_for(self, frame: pd.DataFrame) -> list[Hashable]:
        """The players' column labels in a result about a frame that `read` gave."""
        if self.players is None:
            return self.encoder.names_for(frame)
        return list(self.players.names)

    def explained_values(self, levels: np.ndarray) -> np.ndarray:
        """Each row's explained value for each label: floats of shape (rows, labels)."""
        if isinstance(self.model, Circuit):
            one_hot = np.eye(len(self.model.classes))
            return one_hot[self.model.classify(levels)]
        network = self.model if self.output == SCORE else self.centred.network
        return explained_values(network, self.output, levels)

    @cached_property
    def centred(self) -> Game:
        """A game with the same values, but without the offsets of its scores, whose size would drown the steps.

        Its base values are less by `offsets`. A softmax loses only the offset that all its scores share.
        """
        if self.output == CLASS:
            return self
        readout = self.network.require_readout()
        if self.output == SCORE:
            offset = (Fraction(0),) * len(readout)
        elif len(readout) > 1 and readout.activation != "sigmoid":
            largest = max(readout.offset)
            offset = tuple(own - largest for own in readout.offset)
        else:
            return self
        if offset == readout.offset:
            return self
        return replace(self, model=replace(self.network, readout=replace(readout, offset=offset)))

    @property
    def offsets(self) -> np.ndarray:
        """For each label, what `centred` leaves out of its explained value."""
        if self.output != SCORE:
            return np.zeros(len(self.model.classes))
        return np.array(self.network.require_readout().offset, np.float64) @ label_scores(self.network)

    def mean_values(self, meter: Meter) -> np.ndarray:
        """Each label's base value, under a distribution of few enough rows to list."""
        rows, shares = self.distribution.weighted_rows()
        parts = [shares[batch] @ self.centred.explained_values(rows[batch]) for batch in self._batches(rows, meter)]
        return sum(parts) + self.offsets

    def _batches(self, levels: np.ndarray, meter: Meter) -> Iterator[slice]:
        width = max(self.model.widths) if isinstance(self.model, Network) else len(self.encoder)
        return meter.batches(len(levels), width)

    def question(self, label: int) -> Question:
        """The game as the reference methods take it."""
        return Question(
            network=self.network, output=self.output, label=label, owners=self.owners, distribution=self.distribution
        )

    def predictions(self, levels: np.ndarray) -> np.ndarray:
        """Each row's class, or what a regressor predicts for it."""
        if self.model.classes:
            return self.model.classify(levels)
        return self.explained_values(levels)[:, 0]

    def labels(self, predictions: np.ndarray) -> np.ndarray:
        """The class that is explained for each row."""
        if self.label is None:
            return predictions
        return np.full(len(predictions), self.label)

    def outcomes(self, levels: np.ndarray, meter: Meter | None = None) -> Outcomes:
        if self.output != SCORE or len(levels) < _MANY_ROWS or self._sparse_pass is None:
            batches = [slice(None)] if meter is None else self._batches(levels, meter)
            predictions, explained = [], []
            for batch in batches:
                predictions.append(self.predictions(levels[batch]))
                if self.output != CLASS:
                    explained.append(self.explained_values(levels[batch]))
            return Outcomes(np.concatenate(predictions), np.concatenate(explained) if explained else None)
        classes, scores = self._sparse_pass(levels)
        return Outcomes(
            predictions=classes if self.model.classes else scores[:, 0], explained=scores @ label_scores(self.network)
        )

    @cached_property
    def _sparse_pass(self) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]] | None:
        """A quicker way to the classes and scores of many rows, if the network suits it."""
        from shapcircuits.shapley import sparse_pass  # It has a kernel, which a class's explanation may not need.

        if self.network.is_wide and sparse_pass.fits(self.network):
            return sparse_pass.SparsePass(self.network)
        return None

    def read(self, rows: Rows) -> tuple[pd.DataFrame, np.ndarray]:
        """The cells that the model reads, and their levels."""
        return self._read_selected(self._table_encoder.select(rows))

    def _read_selected(self, frame: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
        self._require_same_positions(list(frame.columns))
        if self.raw is not None:
            frame = self.encoder.select(self.raw.encode(frame))
        return frame, self.region.levels(self.encoder, frame)

    def read_labelled(self, rows: Rows, meter: Meter, numbers_a_row: int) -> LabelledRows:
        """What `read` gives, with the distinct rows and the true labels. So many numbers for each row must fit too."""
        if is_foreign_table(rows):
            rows = as_frame(rows, ())  # Once for both: a lazy table would be computed again, perhaps in another order.
        frame = selected(self._table_encoder, rows, meter)
        meter.stage = f"making room for {len(frame):,} rows of {numbers_a_row:,} numbers"
        result_bytes = _FLOAT_BYTES * numbers_a_row * len(frame)
        meter.reserve(max(result_bytes, bytes_to_read(self.encoder, len(frame))))
        meter.stage = f"reading {len(frame):,} rows"
        frame, levels = self._read_selected(frame)
        targets = true_labels(rows, self._table_encoder, self.model.training.get("target"))
        distinct, inverse = distinct_rows(levels, meter)
        # The distinct rows' numbers are copied out to all rows, unless those are the same.
        has_repeats = len(distinct) < len(levels)
        meter.reserve(result_bytes + has_repeats * _FLOAT_BYTES * numbers_a_row * len(distinct))
        return LabelledRows(frame=frame, levels=levels, distinct=distinct, inverse=inverse, targets=targets)

    @property
    def _table_encoder(self) -> Encoder:
        """The encoder of users' tables. Where bits are explained, those still have the columns."""
        return (self.raw or self.model).encoder

    def _require_same_positions(self, columns: list[Hashable]) -> None:
        """Refuse the rows' columns if the other arguments had them elsewhere."""
        if any(order != columns and set(order) == set(columns) for order in self.orders):
            raise InputError(
                "the rows and the background, marginals or region list their columns in different orders, and the "
                "model has no feature names to match them by"
            )
        if not self.places:
            return
        for position, name in enumerate(columns):
            if self.places.get(name, position) != position:
                raise InputError(
                    f"{name!r} is ambiguous: the model has no feature names, so that is its input {self.places[name]}, "
                    f"but it is column {position} of the rows (both counted from 0). Give the model feature names"
                )


class Recipe:
    """A model and the arguments of `Game.of`. If they name columns and the model has no names, a table lends them."""

    def __init__(self, model: Model | CNF, options: dict[str, Any]) -> None:
        self.model = unwrapped(model)
        self._options = options

    def early_game(self, meter: Meter) -> Game | None:
        """The game, unless it must wait for the first rows."""
        marginals = self._options["marginals"]
        table = marginals if is_table(marginals) else self._options["background"]
        if needs_names(self.model, self._names(), None) and not isinstance(table, pd.DataFrame):
            self._options = snapshot(self._options)  # They wait for the rows, and the caller may change them meanwhile.
            return None
        return self.game(table, meter)

    def game(self, table: Rows, meter: Meter) -> Game:
        """The game, with this table's column names if the model needs them. `table` may be None."""
        model = self.model
        if needs_names(model, self._names(), table):
            if table is None:
                raise InputError("the model has no feature names for the groups or players: explain a table first")
            model = with_names(model, table)
        return Game.of(model, **self._options, meter=meter)

    def _names(self) -> set[str]:
        return names_in(self._options["groups"], self._options.get("players"))


def _output_of(model: Network | Circuit, output: str | None) -> str:
    """The output that was asked for, if the model has it; or the model's default."""
    if output is None:
        is_wide = isinstance(model, Network) and (model.is_regressor or model.is_wide)
        return SCORE if is_wide else CLASS
    if not isinstance(output, str) or output not in OUTPUTS:
        raise InputError(f"unknown output {quoted([output])}; choose from {quoted(OUTPUTS)}")
    if isinstance(model, Circuit):
        if output != CLASS:
            raise InputError(f"a circuit has only classes. For the {output}, pass the network that it came from")
        return output
    if output != SCORE:
        model.require_classes()
    if output != CLASS:
        model.require_readout()
    return output


def _label_of(model: Network | Circuit, label: object) -> int | None:
    """The class to explain, or None for each row's own. A regressor's one label is 0."""
    if not model.classes:
        if label is not None:
            raise InputError("a regressor has no classes, so it takes no label")
        return 0
    if label is not None:
        return class_of(model, label)
    return 1 if len(model.classes) == 2 else None


def _with_dropped(groups: Groups) -> Groups:
    """Each group with one more level, for a row in which none of its columns is set."""
    return {name: [*members, None] for name, members in groups.items()}
