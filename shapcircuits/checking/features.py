"""Whether two encoders mean the same by each input bit, and a row that both can read."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from shapcircuits.errors import InputError, quoted
from shapcircuits.features.columns import Column
from shapcircuits.features.encoder import Encoder
from shapcircuits.features.feature import Feature
from shapcircuits.features.matching import fold_name

if TYPE_CHECKING:
    import pandas as pd

_FREE_FIELDS = ("name", "typical")  # Names are compared apart, and typical values do not affect a bit.


def require_same_bits(ours: Encoder, theirs: Encoder, their_owner: str, our_owner: str = "the circuit") -> None:
    """Refuse unless every bit has the same name, cuts and categories, as far as both sides record them."""
    if ours.n_bits != theirs.n_bits:
        raise InputError(f"{our_owner} has {ours.n_bits:,} input bits and {their_owner} has {theirs.n_bits:,}")
    are_named = ours.named and theirs.named
    for (feature, name), (their_feature, their_name) in zip(_meanings(ours), _meanings(theirs), strict=True):
        if are_named and fold_name(name) != fold_name(their_name):
            raise InputError(
                f"the features differ: {our_owner} reads {quoted([name])} where {their_owner} reads "
                f"{quoted([their_name])}"
            )
        differing = _differing_fields(feature, their_feature)
        if differing:
            raise InputError(
                f"the features differ: {our_owner} and {their_owner} read {quoted([feature.name])} differently, "
                f"in the field {differing[0]!r}"
            )


def _differing_fields(ours: Feature, theirs: Feature) -> list[str]:
    """The fields by which two columns read a cell differently. Other features record nothing to compare."""
    if not isinstance(ours, Column) or not isinstance(theirs, Column):
        return []
    their_fields = theirs.to_dict()
    return [key for key, value in ours.to_dict().items() if key not in _FREE_FIELDS and value != their_fields.get(key)]


def _meanings(encoder: Encoder) -> list[tuple[Feature, str]]:
    """The feature and the name of each input bit."""
    bits = [(feature, name) for feature in encoder for name in feature.bit_names]
    return [bits[index] for index in np.argsort(np.concatenate(encoder.inputs))]


def same_variables(first: Encoder, second: Encoder) -> bool:
    """Whether equal rows of levels give equal bits."""
    if len(first) != len(second):
        return False
    return all(
        np.array_equal(ours.code, theirs.code) and np.array_equal(first.inputs[index], second.inputs[index])
        for index, (ours, theirs) in enumerate(zip(first, second, strict=True))
    )


def levels_of(encoder: Encoder, bits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The levels that give these rows of bits, and for which rows there are such levels."""
    columns = []
    for feature, inputs in zip(encoder, encoder.inputs, strict=True):
        matches = (bits[:, None, inputs] == feature.code).all(axis=2)  # (rows, levels)
        columns.append(matches.argmax(axis=1))
    levels = np.column_stack(columns).astype(np.uint8)
    exists = (encoder.bits(levels) == bits).all(axis=1)
    return levels, exists


def as_row(circuit: Encoder, network: Encoder, levels: np.ndarray) -> pd.Series:
    """The circuit's levels as cells by column name, with the network's own columns too where those are others."""
    import pandas as pd

    cells = _cells(circuit, levels)
    network_levels, exists = levels_of(network, circuit.bits(levels[None]))
    is_bare_bits = not circuit.named and not any(isinstance(feature, Column) for feature in circuit)
    if is_bare_bits:
        cells = dict(zip(network.as_bits().names, cells.values(), strict=True))
    elif exists[0] and network.named:
        for name, cell in _cells(network, network_levels[0]).items():
            cells.setdefault(name, cell)
    # Mixed cells are kept as objects, so that pandas turns no integer into a float.
    are_integers = all(type(cell) is int for cell in cells.values())
    return pd.Series(cells, dtype=None if are_integers else object)


def _cells(encoder: Encoder, levels: np.ndarray) -> dict[str, object]:
    """A row that reads as these levels, in the order of the encoder's columns."""
    cells: dict[str, object] = {}
    for feature, level in zip(encoder, levels.tolist(), strict=True):
        cells.update(zip(feature.columns, feature.example(level), strict=True))
    return {name: cells[name] for name in encoder.columns}
