"""A model's variables, in order: rows of a table to levels, and levels to the network's input bits."""

from __future__ import annotations

import dataclasses
import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import NamedTuple

import numpy as np

from shapcircuits.aliases import Json, Rows, pd
from shapcircuits.errors import InputError, located, quoted
from shapcircuits.features.columns import Boolean, Category, Date, Number, Unused
from shapcircuits.features.feature import MAX_LEVELS, Bit, Feature, OneHot
from shapcircuits.features.frames import as_frame
from shapcircuits.features.matching import as_keys, has_names, is_list, locate, named_columns, repeated_names
from shapcircuits.features.numbers import Quantized, Real, Rounding, count_cuts, refuse_levels
from shapcircuits.features.training_table import TrainingTable, columns_by_position, settle_dates
from shapcircuits.runtime.documents import field, items, record

_FEW_ROWS = 200  # For fewer, one look-up for all bits is quicker than one for each feature.
MAX_FEATURES = 100_000

_FEATURE_TYPES: tuple[type[Feature], ...] = (Bit, OneHot, Quantized, Real, Number, Date, Boolean, Category, Unused)
_TYPE_OF_KIND = {feature_type.kind: feature_type for feature_type in _FEATURE_TYPES}


class _Grouping(NamedTuple):
    """A feature of a grouped encoder, and the positions of the features that it is made of."""

    feature: Feature
    members: list[int]


@dataclass(frozen=True)
class Encoder:
    """The features of a network or circuit.

    `named` is False when the names are made up, and a table is then matched by position. `shape` is an image's, or
    () for a table. `counts[j][v]` is the number of training rows that had level v of feature j. `positions` gives the
    network input of each bit, feature by feature, where that is not simply 0, 1, 2, ... `trained_on` is what
    `train` remembered of its table.

    If the features are `Real`, the encoder `is_numeric`: the numbers themselves serve as levels and as the network's
    inputs, after any `rounding` that the model does to them.
    """

    features: tuple[Feature, ...]
    named: bool = True
    shape: tuple[int, ...] = ()
    counts: tuple[tuple[int, ...], ...] | None = None
    positions: tuple[int, ...] | None = None
    rounding: Rounding | None = None
    trained_on: TrainingTable | None = dataclasses.field(default=None, compare=False)

    def __post_init__(self) -> None:
        check_feature_count(len(self.features))
        self._check_names()
        if self.is_numeric:
            self._check_numeric()
        else:
            self._check_levels()
        if self.shape and (min(self.shape) < 1 or math.prod(self.shape) != len(self)):
            raise InputError(f"the shape {self.shape} does not hold {len(self)} features")
        self._check_counts()
        if self.positions is not None and sorted(self.positions) != list(range(self.n_bits)):
            raise InputError("the bit positions do not name each input once")

    def _check_names(self) -> None:
        for names in (self.names, self._columns_by_feature()):
            repeated = repeated_names(names)
            if repeated:
                raise InputError(f"duplicate feature name: {quoted(repeated)}")

    def _check_counts(self) -> None:
        if self.counts is None:
            return
        sizes = [len(counts) for counts in self.counts]
        if sizes != self.sizes.tolist() or any(min(counts) < 0 or not sum(counts) for counts in self.counts):
            raise InputError("the training counts do not fit the features' levels")

    def _check_numeric(self) -> None:
        if not all(isinstance(feature, Real) for feature in self) or self.counts or self.positions:
            raise InputError("real inputs cannot be mixed with levels, or have counts or bit positions")
        if self.rounding is not None and len(self.rounding.grid_of) != len(self):
            raise InputError("the rounding does not name one grid for each feature")

    def _check_levels(self) -> None:
        if self.rounding is not None:
            raise InputError("only real inputs can be rounded")
        for feature in self:
            if not 2 <= len(feature.levels) <= MAX_LEVELS:
                raise InputError(f"{feature.name!r} has {len(feature.levels)} levels; 2 to {MAX_LEVELS} are allowed")

    @classmethod
    def of_bits(cls, count: int, names: Iterable[object] | None = None, shape: Sequence[int] = ()) -> Encoder:
        """One feature for each input bit. Without names they are x0, x1, ..."""
        check_feature_count(count)
        named = names is not None
        if names is None:
            names = (f"x{index}" for index in range(count))
        features = tuple(Bit(str(name)) for name in names)
        if len(features) != count:
            raise InputError(f"{len(features)} feature names were given for {count} inputs")
        image_shape = tuple(shape) if len(shape) > 1 else ()
        return cls(features, named=named, shape=image_shape)

    def __len__(self) -> int:
        return len(self.features)

    def __iter__(self) -> Iterator[Feature]:
        return iter(self.features)

    @cached_property
    def names(self) -> list[str]:
        return [feature.name for feature in self]

    @cached_property
    def is_numeric(self) -> bool:
        """Whether the first layer weighs real numbers, so that the features have no levels."""
        return any(isinstance(feature, Real) for feature in self)

    def require_levels(self) -> None:
        """Refuse real inputs, and say how they can be explained."""
        if self.is_numeric:
            refuse_levels()

    @cached_property
    def sizes(self) -> np.ndarray:
        """The number of levels of each feature."""
        return np.array([len(feature.levels) for feature in self], np.int32)

    @cached_property
    def all_bits(self) -> bool:
        """Whether feature j is simply the network's input j, so that levels are bits."""
        return all(isinstance(feature, Bit) for feature in self) and self.positions is None

    @cached_property
    def n_bits(self) -> int:
        """The number of the network's inputs."""
        return sum(self._input_counts)

    @property
    def _input_counts(self) -> list[int]:
        if self.is_numeric:
            return [1] * len(self)
        return [len(feature.bit_names) for feature in self]

    @cached_property
    def inputs(self) -> list[np.ndarray]:
        """For each feature, the network inputs that carry its bits."""
        positions = np.arange(self.n_bits) if self.positions is None else np.array(self.positions)
        ends = np.cumsum(self._input_counts)
        return np.split(positions, ends[:-1])

    @cached_property
    def columns(self) -> list[str]:
        """The columns of a table that the model reads, in the order of a table without a header."""
        columns = self._columns_by_feature()
        if self.positions is not None and len(columns) == self.n_bits:
            return [columns[index] for index in np.argsort(self.positions)]
        if any(isinstance(feature, OneHot) for feature in self):
            # A group gathers columns from anywhere in the table. The inputs of their bits still have its order.
            starts = [inputs[: len(feature.columns)] for feature, inputs in zip(self, self.inputs, strict=True)]
            order = np.argsort(np.concatenate(starts))
            return [columns[index] for index in order]
        return columns

    def _columns_by_feature(self) -> list[str]:
        return [column for feature in self for column in feature.columns]

    def select(self, rows: Rows) -> pd.DataFrame:
        """The rows as a DataFrame of just the model's columns, in the model's order, under the table's own labels."""
        frame = as_frame(rows, self.shape or (len(self.columns),))
        if self.named and has_names(frame):
            frame = named_columns(frame, self.columns)
        else:
            frame = columns_by_position(frame, self.columns, named=self.named, trained_on=self.trained_on)
        if self.trained_on is None or self.trained_on.day_first is None:
            return frame
        date_positions = [self.columns.index(feature.name) for feature in self if isinstance(feature, Date)]
        return settle_dates(frame, date_positions, self.trained_on.day_first)

    def levels(self, rows: Rows) -> np.ndarray:
        """The level of every feature in every row: uint8 of shape (rows, features); float64 if `is_numeric`."""
        frame = self.select(rows)
        if self.is_numeric:
            return self._numbers(frame)
        if self.all_bits and _holds_plain_numbers(frame):
            # A matrix that is all 0/1, or all -1/+1, need not be read column by column.
            values = frame.to_numpy()
            ones = values == 1
            if (ones | (values == 0)).all() or (ones | (values == -1)).all():
                return np.ascontiguousarray(ones).view(np.uint8)
        if self._shared_cuts and _holds_plain_numbers(frame) and np.isfinite(numbers := frame.to_numpy(float)).all():
            levels = np.empty(numbers.shape, np.uint8)
            for (cuts, single), indices in self._shared_cuts.items():
                levels[:, indices] = count_cuts(cuts, numbers[:, indices], single)
            return levels
        cells_of = {column: cells for column, (_, cells) in zip(self.columns, frame.items(), strict=True)}
        levels = np.empty((len(frame), len(self)), np.uint8)
        for index, feature in enumerate(self):
            cells = [cells_of[column] for column in feature.columns]
            levels[:, index] = feature.read(*cells)
        return levels

    @cached_property
    def _shared_cuts(self) -> dict[tuple[tuple[float, ...], bool], list[int]]:
        """If the model cuts all its inputs itself: the features with the same cuts, which can be read together."""
        features = defaultdict(list)
        for index, feature in enumerate(self):
            if not isinstance(feature, Quantized):
                return {}
            features[feature.cuts, feature.single].append(index)
        return features

    def _numbers(self, frame: pd.DataFrame) -> np.ndarray:
        numbers = frame.to_numpy(np.float64) if _holds_plain_numbers(frame) else None
        if numbers is None or not np.isfinite(numbers).all():
            # Column by column is slower, but it reads text and can say where a bad cell is.
            columns = zip(self, frame.items(), strict=True)
            numbers = np.column_stack([feature.read(cells) for feature, (_, cells) in columns])
        if self.rounding is not None:
            numbers = self.rounding.snap(numbers)
        return np.add(numbers, 0.0, order="C")  # Adding 0 turns -0 into 0, so that equal rows have equal bytes.

    def names_for(self, frame: pd.DataFrame) -> list[Hashable]:
        """Column labels for a result about a selected frame: the table's own where the model has no names."""
        if self.named:
            return list(self.names)
        own_name = dict(zip(self.columns, frame.columns, strict=True))
        return [
            own_name[feature.name] if isinstance(feature, Bit | Quantized | Real) else feature.name for feature in self
        ]

    def bits(self, levels: np.ndarray) -> np.ndarray:
        """The network's 0/1 inputs for rows of levels: uint8 of shape (rows, bits). Numbers stay as they are."""
        if self.all_bits or self.is_numeric:
            return levels
        if len(levels) < _FEW_ROWS:
            features, codes = self.bit_codes()
            return codes[np.arange(self.n_bits), levels[:, features]]
        bits = np.empty((len(levels), self.n_bits), np.uint8)
        for feature, inputs, column in zip(self, self.inputs, levels.T, strict=True):
            bits[:, inputs] = feature.code[column]
        return bits

    def bit_codes(self) -> tuple[np.ndarray, np.ndarray]:
        """`bits` as tables: each input's feature, and its value at each of that feature's levels."""
        return self._bit_codes

    @cached_property
    def _bit_codes(self) -> tuple[np.ndarray, np.ndarray]:
        if self.all_bits:
            return np.arange(self.n_bits), np.tile(np.array([0, 1], np.uint8), (self.n_bits, 1))
        features = np.zeros(self.n_bits, np.int64)
        codes = np.zeros((self.n_bits, self.sizes.max()), np.uint8)
        for index, (feature, inputs) in enumerate(zip(self, self.inputs, strict=True)):
            features[inputs] = index
            codes[inputs, : len(feature.levels)] = feature.code.T
        return features, codes

    def examples(self, levels: np.ndarray) -> pd.DataFrame:
        """A table whose rows read as these rows of levels."""
        if self.is_numeric:
            return pd.DataFrame(levels, columns=self.columns)
        table = {}
        for feature, column in zip(self, levels.T, strict=True):
            by_level = [feature.example(level) for level in range(len(feature.levels))]
            by_column = zip(*by_level, strict=True)
            for name, cells in zip(feature.columns, by_column, strict=True):
                # pandas picks the type from all the levels' cells, so it does not depend on the rows asked for.
                typed_cells = pd.Series(cells).array
                table[name] = typed_cells.take(column.astype(np.intp))
        return pd.DataFrame(table, columns=self.columns)

    def indices(self, keys: Iterable[object], frame: pd.DataFrame | None = None) -> list[int]:
        """Features given by name or by position, as positions. A selected frame lends names to a model without."""
        keys = as_keys(keys)
        names = list(dict.fromkeys(key for key in keys if not isinstance(key, Integral)))
        known = self.names if frame is None else self.names_for(frame)
        by_name = dict(zip(names, locate(names, known, "feature"), strict=True))
        found = [int(key) if isinstance(key, Integral) else by_name[key] for key in keys]
        for index in found:
            if not 0 <= index < len(self):
                raise InputError(f"there is no feature {index}: positions run from 0 to {len(self) - 1}")
        return found

    def as_bits(self) -> Encoder:
        """The same network inputs with every bit as a feature of its own."""
        if self.all_bits:
            return self
        # Bits are listed feature by feature below, and `order` puts them in the order of the network's inputs.
        order = np.argsort(np.concatenate(self.inputs))
        names = [name for feature in self for name in feature.bit_names]
        encoder = Encoder.of_bits(len(names), [names[bit] for bit in order])
        encoder = replace(encoder, named=self.named)
        if self.counts is None:
            return encoder
        bit_counts = []
        for feature, counts in zip(self, self.counts, strict=True):
            n_rows = sum(counts)
            ones_of_bits = np.array(counts, object) @ feature.code.astype(object)
            bit_counts += [(n_rows - ones, ones) for ones in ones_of_bits.tolist()]
        return replace(encoder, counts=tuple(bit_counts[bit] for bit in order))

    def grouped(self, groups: Mapping[str, Sequence[object]]) -> Encoder:
        """The same network inputs with each set of one-hot bits as one feature. None in a set is a dropped category."""
        check_groups(groups)
        self.require_levels()
        parts = self._parts(groups)
        members = [member for part in parts for member in part.members]
        positions = tuple(int(bit) for member in members for bit in self.inputs[member])
        counts = self.counts
        if counts:
            counts = tuple(self._part_counts(part, counts) for part in parts)
        features = tuple(part.feature for part in parts)
        return Encoder(features, named=self.named, counts=counts, positions=positions, trained_on=self.trained_on)

    def _parts(self, groups: Mapping[str, Sequence[object]]) -> list[_Grouping]:
        """The features after grouping, in order. A group takes the place of its earliest member."""
        parts = {index: _Grouping(feature=feature, members=[index]) for index, feature in enumerate(self)}
        left_out = self.left_out()
        for name, listed in groups.items():
            with located(place=f"group {name!r}"):
                members = self.indices(key for key in listed if key is not None and key not in left_out)
                if not members:
                    raise InputError("it has no columns")
                for member in members:
                    part = parts.pop(member, None)
                    if part is None or not _is_one_bit(part.feature):
                        raise InputError(f"{self.names[member]!r} is not a bit, or is listed twice")
            dropped = len(members) < len(listed) or len(members) == 1
            group = OneHot.of(str(name), [self.features[member] for member in members], dropped)
            parts[min(members)] = _Grouping(feature=group, members=members)
        return [parts[index] for index in sorted(parts)]

    def _part_counts(self, part: _Grouping, counts: Sequence[tuple[int, ...]]) -> tuple[int, ...]:
        """The training counts of a part's levels, from the `counts` of this encoder's features."""
        first = part.members[0]
        if part.feature is self.features[first]:
            return counts[first]
        dropped = len(part.feature.levels) > len(part.members)
        ones = tuple(counts[member][1] for member in part.members)
        rest = sum(counts[first]) - sum(ones)
        if rest < 0 or (rest and not dropped):
            raise InputError(
                "these columns were not one-hot in the training rows. If a category was dropped, add None to the list",
                place=f"group {part.feature.name!r}",
            )
        return (*ones, rest) if dropped else ones

    def left_out(self) -> list[str]:
        """The training table's columns that no feature reads, such as the dummy of a category that never occurred."""
        if self.trained_on is None:
            return []
        read = {*self.columns, self.trained_on.target}
        return [name for name in self.trained_on.columns if name not in read]

    def to_dict(self) -> dict[str, Json]:
        document: dict[str, Json] = {
            "features": [feature.to_dict() for feature in self],
            "named": self.named,
            "shape": self.shape,
            "counts": self.counts,
            "positions": self.positions,
        }
        if self.rounding is not None:
            document["rounding"] = self.rounding.to_dict()
        if self.trained_on is not None:
            document["trained_on"] = asdict(self.trained_on)
        return document

    @classmethod
    def from_dict(cls, document: Json) -> Encoder:
        """The inverse of `to_dict`, for a document that may be malformed."""
        features = []
        for index, entry in enumerate(field(document, "features", list)):
            with located(place=f"feature {index}"):
                kind = field(entry, "kind", str)
                if kind not in _TYPE_OF_KIND:
                    raise InputError(f"unknown kind of feature {quoted([kind])}")
                features.append(_TYPE_OF_KIND[kind].from_dict(entry))
        counts = items(document, "counts", list, None)
        rounding = field(document, "rounding", dict, None)
        trained_on = field(document, "trained_on", dict, None)
        if counts:
            counts = tuple(items({"counts": of_feature}, "counts", int) for of_feature in counts)
        return cls(
            features=tuple(features),
            named=field(document, "named", bool),
            shape=items(document, "shape", int, ()),
            counts=counts,
            positions=items(document, "positions", int, None),
            rounding=None if rounding is None else Rounding.from_dict(rounding),
            trained_on=None if trained_on is None else record(TrainingTable, trained_on),
        )


def _is_one_bit(feature: Feature) -> bool:
    """Whether its cells are 0 or 1, and one input of the network. No unit reads an unused column's input."""
    return isinstance(feature, Bit | Unused) or (isinstance(feature, Boolean) and not feature.missing)


def _holds_plain_numbers(frame: pd.DataFrame) -> bool:
    return all(dtype.kind in "biuf" and isinstance(dtype, np.dtype) for dtype in set(frame.dtypes))


def check_feature_count(count: int) -> None:
    if not 0 <= count <= MAX_FEATURES:
        raise InputError(f"a model can have up to {MAX_FEATURES:,} features, not {count:,}")


def check_groups(groups: object) -> None:
    if not isinstance(groups, Mapping) or not all(map(is_list, groups.values())):
        raise InputError('groups must map each name to a list of columns, as in {"colour": ["red", "blue"]}')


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
