"""Columns that the arguments name, for a model that has no feature names of its own."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from shapcircuits.aliases import Rows
from shapcircuits.circuit.circuit import Circuit
from shapcircuits.errors import located
from shapcircuits.features.distribution import Probabilities, is_table
from shapcircuits.features.encoder import Encoder, check_groups
from shapcircuits.features.frames import as_frame
from shapcircuits.features.matching import has_names, is_list
from shapcircuits.features.players import PlayersArgument
from shapcircuits.network.network import Network

Groups = Mapping[str, Sequence[object]]
"""Each group's one-hot columns, by name or position. None stands for a dropped category."""


class ColumnsUsed(NamedTuple):
    """A `Game`'s fields of these names."""

    orders: tuple[list[Hashable], ...]
    places: dict[Hashable, int]


def needs_names(model: object, keys: set[str], table: Rows) -> bool:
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


def with_names(model: Network | Circuit, rows: Rows) -> Network | Circuit:
    """A model without feature names, given those of a table's columns."""
    names = model.encoder.select(rows).columns
    features = tuple(replace(feature, name=str(name)) for feature, name in zip(model.encoder, names, strict=True))
    encoder = replace(model.encoder, features=features, named=True)
    return replace(model, encoder=encoder)


def names_in(groups: Groups | None, players: PlayersArgument | None) -> set[str]:
    """The columns that the groups and the players list by name."""
    if groups is None:
        groups = {}
    check_groups(groups)
    names = _texts_in(groups.values())
    if isinstance(players, Mapping):
        listed = _texts_in(filter(is_list, players.values()))
        names |= listed - set(groups)  # A player may list a group, which is no column.
    return names


def _texts_in(lists: Iterable[Iterable[object]]) -> set[str]:
    return {key for members in lists for key in members if isinstance(key, str)}


def columns_used(
    encoder: Encoder, marginals: Probabilities | Rows, background: Rows, keys: set[str], region: object
) -> ColumnsUsed:
    """What the arguments assume about the positions of columns. `keys` are the names in the groups and players."""
    if encoder.named:
        return ColumnsUsed(orders=(), places={})
    orders = _orders_of_tables(encoder, marginals, background, region)
    names = set(keys)
    if hasattr(marginals, "items") and not is_table(marginals):
        # A dict is matched by name, and so is a Series of the made-up names. Any other Series goes by position.
        given = list(marginals.keys())
        if isinstance(marginals, Mapping) or set(given) == set(encoder.columns):
            names.update(map(str, given))
        elif given != list(range(len(given))):
            orders.append(given)
    return ColumnsUsed(
        orders=tuple(orders),
        places={name: position for position, name in enumerate(encoder.columns) if name in names},
    )


def _orders_of_tables(
    encoder: Encoder, marginals: Probabilities | Rows, background: Rows, region: object
) -> list[list[Hashable]]:
    """The columns of each argument that is a table with names."""
    tables = {
        "marginals": marginals if is_table(marginals) else None,
        "background": background,
        "the region": getattr(region, "row", None),
    }
    row_shape = encoder.shape or (len(encoder.columns),)
    orders = []
    for place, table in tables.items():
        if table is None:
            continue
        with located(place=place):
            frame = as_frame(table, row_shape)
            if has_names(frame):
                orders.append(list(frame.columns))
    return orders
