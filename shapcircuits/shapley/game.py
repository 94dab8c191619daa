"""What is being explained: an output of a model, its players, a region, a label and a distribution."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from shapcircuits.aliases import Rows
from shapcircuits.circuit.circuit import Circuit
from shapcircuits.errors import InputError
from shapcircuits.features.distribution import Distribution, bytes_to_read, selected
from shapcircuits.features.encoder import Encoder, true_labels
from shapcircuits.features.frames import as_frame, is_foreign_table
from shapcircuits.features.players import Players
from shapcircuits.features.regions import Region
from shapcircuits.network.network import Network
from shapcircuits.network.outputs import CLASS, PROBABILITY, SCORE, explained_values, label_scores
from shapcircuits.reference.question import ShapQuestion
from shapcircuits.runtime.budget import Meter
from shapcircuits.runtime.distinct import distinct_rows

if TYPE_CHECKING:
    from shapcircuits.shapley.function import BlackBox

_FLOAT_BYTES = 8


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
        model: The network or circuit, with any groups made features; or a function.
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

    model: Network | Circuit | BlackBox
    region: Region
    label: int | None
    distribution: Distribution
    raw: Network | None
    orders: tuple[list[Hashable], ...] = ()
    places: Mapping[Hashable, int] = field(default_factory=dict)
    output: str = CLASS
    players: Players | None = None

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
    def is_of_function(self) -> bool:
        return not isinstance(self.model, Network | Circuit)

    @property
    def known_model(self) -> Network | Circuit:
        """The model, for the steps that look inside it."""
        if not isinstance(self.model, Network | Circuit):
            raise InputError("a function can only be run, and this needs a network or a circuit")
        return self.model

    @property
    def network(self) -> Network:
        """The model, for the methods that are never chosen for a bare circuit or a function."""
        assert isinstance(self.model, Network)
        return self.model

    def names_for(self, frame: pd.DataFrame) -> list[Hashable]:
        """The players' column labels in a result about a frame that `read` gave."""
        if self.players is None:
            return self.encoder.names_for(frame)
        return list(self.players.names)

    def explained_values(self, levels: np.ndarray) -> np.ndarray:
        """Each row's explained value for each label: floats of shape (rows, labels)."""
        if not isinstance(self.model, Network | Circuit):
            return self.model.score_levels(levels)
        network = self._centred_network if self.output == PROBABILITY else self.model
        return explained_values(network, self.output, levels)

    @property
    def centred(self) -> Game:
        """A game with the same values, but without the offsets of its scores, whose size would drown the steps."""
        return self if self.output == CLASS or self.is_of_function else replace(self, model=self._centred_network)

    @cached_property
    def _centred_network(self) -> Network | Circuit:
        model = self.known_model
        readout = model.require_readout()
        offset = readout.offset
        if self.output == SCORE:
            offset = (Fraction(0),) * len(readout)
        elif len(readout) > 1 and readout.activation != "sigmoid":
            largest = max(offset)  # A softmax can lose only what all its scores share.
            offset = tuple(own - largest for own in offset)
        if offset == readout.offset:
            return model
        return replace(model, readout=replace(readout, offset=offset))

    @property
    def offsets(self) -> np.ndarray:
        """For each label, what `centred` leaves out of its explained value."""
        if self.output != SCORE or self.is_of_function:
            return np.zeros(max(len(self.model.classes), 1))
        return np.array(self.known_model.require_readout().offset, np.float64) @ label_scores(self.known_model)

    def mean_values(self, meter: Meter) -> np.ndarray:
        """Each label's base value, under a distribution of few enough rows to list."""
        rows, shares = self.distribution.weighted_rows()
        centred = self.centred
        parts = [shares[batch] @ centred.explained_values(rows[batch]) for batch in self._batches(rows, meter)]
        return sum(parts) + self.offsets

    def _batches(self, levels: np.ndarray, meter: Meter) -> Iterator[slice]:
        width = max(self.model.widths) if isinstance(self.model, Network) else len(self.encoder)
        return meter.batches(len(levels), width)

    def question(self, label: int) -> ShapQuestion:
        """The game as the reference methods take it."""
        return ShapQuestion(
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
        predictions = []
        explained = []
        for batch in self._batches(levels, meter or Meter(None)):
            predictions.append(self.predictions(levels[batch]))
            if self.output != CLASS:
                explained.append(self.explained_values(levels[batch]))
        return Outcomes(np.concatenate(predictions), np.concatenate(explained) if explained else None)

    def read(self, rows: Rows) -> tuple[pd.DataFrame, np.ndarray]:
        """The cells that the model reads, and their levels."""
        table = self.read_labelled(rows, Meter(None), numbers_a_row=0)
        return table.frame, table.levels

    def read_labelled(self, rows: Rows, meter: Meter, numbers_a_row: int) -> LabelledRows:
        """A table, ready to be explained. It is refused at once unless so many numbers for each row fit too."""
        if is_foreign_table(rows):
            rows = as_frame(rows, ())  # Only once: a lazy table would be computed again, perhaps in another order.
        table_encoder = (self.raw or self.model).encoder  # Where bits are explained, tables still have the columns.
        frame = selected(table_encoder, rows, meter)
        self._require_same_positions(list(frame.columns))
        meter.stage = f"making room for {len(frame):,} rows of {numbers_a_row:,} numbers"
        bytes_a_row = _FLOAT_BYTES * numbers_a_row
        meter.reserve(max(bytes_a_row * len(frame), bytes_to_read(self.encoder, len(frame))))

        meter.stage = f"reading {len(frame):,} rows"
        if self.raw is not None:
            frame = self.encoder.select(self.raw.encode(frame))
        levels = self.region.levels(self.encoder, frame)
        targets = true_labels(rows, table_encoder, self.model.training.get("target"))
        distinct, inverse = distinct_rows(levels, meter)
        # The distinct rows' numbers are copied out to all rows, unless those are the same.
        n_copied = len(distinct) if len(distinct) < len(levels) else 0
        meter.reserve(bytes_a_row * (len(levels) + n_copied))
        return LabelledRows(frame=frame, levels=levels, distinct=distinct, inverse=inverse, targets=targets)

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
