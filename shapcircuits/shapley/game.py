"""What is being explained: a model on its final features, a region, a label and a distribution."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from shapcircuits.circuit.circuit import Circuit
from shapcircuits.compilers.routes import class_of, compile, region_of, regroup
from shapcircuits.errors import InputError
from shapcircuits.features.distribution import Distribution, is_table, is_uniform
from shapcircuits.features.encoder import Encoder
from shapcircuits.features.matching import has_names, is_list
from shapcircuits.features.regions import Ball, Region, Subcube
from shapcircuits.network.network import Network
from shapcircuits.runtime.budget import Budget

if TYPE_CHECKING:
    import pandas as pd

Groups = Mapping[str, Sequence[object]]


@dataclass(frozen=True, eq=False)
class Game:
    """`label` is the explained class, or None for each row's own. `raw` encodes rows where bits are the players."""

    model: Network | Circuit
    region: Region
    label: int | None
    distribution: Distribution
    raw: Network | None
    reference_columns: list[Any] | None

    @classmethod
    def of(
        cls,
        model: Any,
        marginals: Any = None,
        background: Any = None,
        groups: Groups | None = None,
        label: object = None,
        *,
        region: Subcube | None = None,
        bits: bool = False,
        budget: Budget | None = None,
    ) -> Game:
        if not isinstance(model, Network | Circuit):
            model = compile(model, budget=budget)
        raw, table = None, marginals if is_table(marginals) else background
        if bits and not model.encoder.all_bits:
            if not isinstance(model, Network):
                raise InputError("bit-level values need the network: this circuit has one variable for each column")
            raw, model = model, model.on_bits()
            marginals = raw.encode(marginals) if is_table(marginals) else marginals
            background = None if background is None else raw.encode(background)
            region = replace(region, row=raw.encode(region.row)) if isinstance(region, Ball | Subcube) else region
        if groups:
            # Unless every level gets an equal share, a level for "none of them" is harmless and covers dropped dummies.
            groups = groups if background is None and is_uniform(model.encoder, marginals) else _with_dropped(groups)
            model = model.grouped(groups) if isinstance(model, Network) else regroup(model, groups, budget)
        inside = region_of(model, region)
        if inside.radius is not None:
            raise InputError(
                "SHAP has no meaning in a Ball: mixing a row with other values leaves the ball. Use a Subcube, which "
                "explains its free features with the rest held"
            )
        chosen = class_of(model, label) if label is not None else 1 if len(model.classes) == 2 else None
        distribution = Distribution.of(model.encoder, marginals, background).within(inside)
        columns = list(table.columns) if hasattr(table, "columns") and has_names(table) else None
        return cls(model, inside, chosen, distribution, raw, None if model.encoder.named else columns)

    @property
    def encoder(self) -> Encoder:
        return self.model.encoder

    def read(self, rows: Any) -> tuple[pd.DataFrame, np.ndarray]:
        """The cells that the model reads, and their levels."""
        frame = self.encoder.select(rows if self.raw is None else self.raw.encode(rows))
        columns, reference = list(frame.columns), self.reference_columns
        if reference and columns != reference and set(columns) == set(reference):
            raise InputError(
                "the rows and the background or marginals list their columns in different orders, and the model has "
                "no feature names to match them by"
            )
        return frame, self.region.levels(self.encoder, frame)

    def labels(self, predictions: np.ndarray) -> np.ndarray:
        return predictions if self.label is None else np.full(len(predictions), self.label)


def needs_names(model: Any, groups: Groups | None) -> bool:
    """Whether groups name columns that only a table can supply, because the model has no feature names."""
    if not isinstance(groups, Mapping) or not isinstance(model, Network | Circuit) or model.encoder.named:
        return False
    keys = {key for members in groups.values() if is_list(members) for key in members if isinstance(key, str)}
    return not keys <= set(model.encoder.names)


def with_names(model: Any, rows: Any) -> Any:
    """A model without feature names, given those of a table's columns."""
    names = model.encoder.select(rows).columns
    encoder = replace(Encoder.of_bits(len(model.encoder), names), counts=model.encoder.counts)
    return replace(model, encoder=encoder)


def _with_dropped(groups: Groups) -> Groups:
    if not isinstance(groups, Mapping):
        return groups
    return {name: [*members, None] if is_list(members) else members for name, members in groups.items()}
