"""The column of a table that a model was trained to predict."""

from __future__ import annotations

import pandas as pd

from shapcircuits.errors import InputError
from shapcircuits.features.encoder import Encoder
from shapcircuits.features.matching import has_names, named_columns


def true_labels(rows: object, encoder: Encoder, target: object) -> pd.Series | None:
    """The rows' column named `target`, or at its place in a training table without a header. None if there is none."""
    if not isinstance(target, str) or not encoder.named or not isinstance(rows, pd.DataFrame):
        return None
    frame = rows
    if not has_names(frame):
        trained_on = encoder.trained_on
        if trained_on is None or trained_on.has_header or frame.shape[1] != len(trained_on.columns):
            return None
        frame = frame.set_axis(trained_on.columns, axis=1)
    try:
        # The model's own columns are matched too, so that none of them passes for the target.
        return named_columns(frame, [target, *encoder.columns]).iloc[:, 0].copy()
    except InputError:
        return None
