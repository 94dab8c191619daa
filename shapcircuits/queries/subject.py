"""What a query is about: a network, a circuit or a fitted estimator, in a region."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from shapcircuits.aliases import Rows
from shapcircuits.circuit.circuit import Circuit
from shapcircuits.compilers.models import Model, region_of, unwrapped
from shapcircuits.errors import InputError
from shapcircuits.features.frames import as_frame
from shapcircuits.features.matching import has_names
from shapcircuits.features.regions import Ball, Region, Subcube
from shapcircuits.network.network import Network
from shapcircuits.queries.solver.question import Question


@dataclass(frozen=True)
class Subject:
    """`fitted_columns` names all the columns that an estimator was fitted on, of which its network may read fewer."""

    model: Network | Circuit
    region: Region
    fitted_columns: tuple[str, ...] = ()

    @classmethod
    def of(cls, given: Model, region: Ball | Subcube | None = None, *, needs_classes: bool = True) -> Subject:
        """Refuses a regressor, if the query `needs_classes`."""
        model = unwrapped(given)
        if needs_classes and isinstance(model, Network) and model.is_regressor:
            raise InputError(
                "this network is a regressor, and this query is about classes. Explain its score, list its rules, or "
                'ask for unateness with output="score" (--of score)'
            )
        whole = cls(model, region_of(model, None), _fitted_columns(given))
        if isinstance(region, Ball | Subcube):
            region = replace(region, row=whole.named(region.row))
        return replace(whole, region=region_of(model, region))

    @property
    def is_wide(self) -> bool:
        """Whether it was trained wide or is of logic gates, so that no time should be spent on compiling its class."""
        return isinstance(self.model, Network) and (self.model.is_wide or self.model.is_of_gates)

    def named(self, rows: Rows) -> Rows:
        """Rows that an estimator would match by position, under the names that its network knows."""
        if not self.fitted_columns:
            return rows
        frame = as_frame(rows, (len(self.fitted_columns),))
        if has_names(frame) or frame.shape[1] != len(self.fitted_columns):
            return frame
        return frame.set_axis(self.fitted_columns, axis=1)

    def select(self, rows: Rows) -> pd.DataFrame:
        """The model's columns of the rows."""
        return self.model.encoder.select(self.named(rows))

    def questions(self, levels: np.ndarray, held: list[int], goal: int | None = None) -> list[Question]:
        """For each row of levels: can it reach the class `goal`, or any other, without changing `held` features?"""
        free = np.ones(len(self.model.encoder), bool)
        free[[*held, *self.region.held]] = False
        classes = self.model.classify(levels).tolist()
        return [
            Question(row=row, own=own, goal=goal, free=free, region=self.region)
            for row, own in zip(levels, classes, strict=True)
        ]


def _fitted_columns(given: Model) -> tuple[str, ...]:
    """An estimator's column names, or x0, x1, ... if it was fitted on an array. A network or a circuit has none."""
    n_columns = getattr(given, "n_features_in_", 0)
    numbered = [f"x{index}" for index in range(n_columns)]
    return tuple(getattr(given, "feature_names_in_", numbered))
