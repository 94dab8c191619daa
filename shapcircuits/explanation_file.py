"""A saved explanation: the rows' levels, the distribution and the values, which is all that `verify` needs."""

import json
import math
from collections.abc import Sized
from fractions import Fraction
from typing import NamedTuple, TypeAlias

import numpy as np

from shapcircuits.aliases import Json
from shapcircuits.errors import InputError, located, quoted
from shapcircuits.features.distribution import Distribution, Marginals
from shapcircuits.features.encoder import Encoder
from shapcircuits.features.players import Players
from shapcircuits.network.outputs import CLASS, OUTPUTS
from shapcircuits.runtime.documents import check_version, field, fraction, items, parse_json
from shapcircuits.runtime.files import PathLike, read_text, write_text

FORMAT = "shapcircuits-explanation"
VERSION = 3
ESTIMATE = "estimate"
PROVED = "proved"
NORMAL = "normal"
INTERVALS = (PROVED, NORMAL)
REGRESSOR_LABEL = "prediction"  # It stands where a classifier has a class.
_METHODS = ("circuit", "units", "enumeration", ESTIMATE)
_COUNT_LIMIT = 2**32  # On how often a background has one row.

Value: TypeAlias = float | Fraction
"""A saved number. An exact one is a Fraction, which is written as text such as "3/7"."""


class Intervals(NamedTuple):
    """An estimate's half-widths, shaped as its base values and values are. Their `kind` came with version 3."""

    confidence: float
    base_errors: list[Value]
    errors: list[list[Value]]
    kind: str = PROVED


class SavedExplanation(NamedTuple):
    """SHAP values of the `output` for the class `labels[i]`, for each row of `levels`.

    The fields with defaults came with version 2.
    """

    encoder: Encoder
    distribution: Distribution
    index: list[str]  # type: ignore[assignment]
    levels: np.ndarray
    labels: list[str]
    base_values: list[Value]
    values: list[list[Value]]
    output: str = CLASS
    method: str = "circuit"
    players: Players | None = None
    intervals: Intervals | None = None

    @property
    def names(self) -> list[str]:
        """What each of a row's values belongs to."""
        if self.players is None:
            return self.encoder.names
        return list(map(str, self.players.names))


def write_explanation(path: PathLike, saved: SavedExplanation) -> None:
    distribution = saved.distribution
    document = {
        "format": FORMAT,
        "version": VERSION,
        "output": saved.output,
        "method": saved.method,
        "intervals": saved.intervals and saved.intervals._asdict(),
        "encoder": saved.encoder.to_dict(),
        "players": saved.players and saved.players.to_dict(),
        "distribution": distribution.description,
        "marginals": distribution.marginals,
        "background": distribution.rows,
        "background counts": distribution.counts,
        "index": saved.index,
        "levels": saved.levels,
        "labels": saved.labels,
        "base_values": saved.base_values,
        "values": saved.values,
    }
    write_text(path, json.dumps(document, default=_as_json))


def _as_json(item: Fraction | np.ndarray | np.generic) -> Json:
    """What stands in the file for a value that `json` cannot write."""
    if isinstance(item, Fraction):
        return str(item)
    return item.tolist()


def read_explanation(path: PathLike) -> SavedExplanation:
    """A file of any version, checked to be whole. Whether its values are right is for `verify` to say."""
    with located(path):
        document = parse_json(read_text(path))
        version = check_version(document, FORMAT, VERSION)
        encoder = Encoder.from_dict(field(document, "encoder", dict))
        saved = SavedExplanation(
            encoder=encoder,
            distribution=_distribution(document, encoder),
            index=list(items(document, "index", str)),
            levels=_levels(document, "levels", encoder),
            labels=list(items(document, "labels", str)),
            base_values=_numbers(field(document, "base_values", list)),
            values=_lines_of_numbers(document, "values"),
        )
        if version > 1:
            saved = _with_meaning(saved, document, version)
        _require_matching_sizes(saved)
    return saved


def _require_matching_sizes(saved: SavedExplanation) -> None:
    by_row: list[Sized] = [saved.index, saved.levels, saved.labels, saved.base_values, saved.values]
    by_player = list(saved.values)
    if saved.intervals:
        by_row += [saved.intervals.base_errors, saved.intervals.errors]
        by_player += saved.intervals.errors
    n_rows = len(saved.index)
    n_players = len(saved.names)
    if any(len(part) != n_rows for part in by_row) or any(len(line) != n_players for line in by_player):
        raise InputError("its rows, labels and values differ in size")


def _with_meaning(saved: SavedExplanation, document: Json, version: int) -> SavedExplanation:
    """The fields that say what was explained, and how."""
    output = field(document, "output", str)
    method = field(document, "method", str)
    if output not in OUTPUTS or method not in _METHODS:
        raise InputError(f"unknown output or method: {quoted([output, method])}")
    saved = saved._replace(output=output, method=method)
    players = field(document, "players", dict, None)
    if players:
        saved = saved._replace(players=Players.from_dict(players, saved.encoder))
    if method == ESTIMATE:
        intervals = field(document, "intervals", dict)
        errors = _lines_of_numbers(intervals, "errors")
        confidence = field(intervals, "confidence", float)
        base_errors = _numbers(field(intervals, "base_errors", list))
        kind = field(intervals, "kind", str) if version > 2 else PROVED
        if kind not in INTERVALS:
            raise InputError(f"unknown kind of intervals: {quoted([kind])}")
        saved = saved._replace(intervals=Intervals(confidence, base_errors, errors, kind))
    return saved


def _distribution(document: Json, encoder: Encoder) -> Distribution:
    description = field(document, "distribution", str)
    if document.get("marginals") is not None:
        return Distribution(description, marginals=_marginals(document, encoder))
    rows = _levels(document, "background", encoder)
    counts = items(document, "background counts", int)
    if len(counts) != len(rows) or not counts or not all(0 < count < _COUNT_LIMIT for count in counts):
        raise InputError("the background's counts do not fit its rows")
    return Distribution(description, rows=rows, counts=np.array(counts))


def _marginals(document: Json, encoder: Encoder) -> Marginals:
    lines = _lines_of_numbers(document, "marginals")
    marginals = [[Fraction(share) for share in line] for line in lines]
    sizes = list(map(len, marginals))
    if sizes != encoder.sizes.tolist() or any(sum(shares) != 1 or min(shares) < 0 for shares in marginals):
        raise InputError("the marginals are not probabilities of the features' levels")
    return marginals


def _levels(document: Json, key: str, encoder: Encoder) -> np.ndarray:
    """Rows of levels; or of real numbers, for a network that takes those."""
    rows = items(document, key, list)
    if encoder.is_numeric:
        for row in rows:
            if len(row) != len(encoder) or not all(map(_is_finite, row)):
                raise InputError(f"each row of {key!r} must hold one finite number for each feature")
        return np.array(rows, np.float64).reshape(-1, len(encoder))
    sizes = encoder.sizes.tolist()
    for number, row in enumerate(rows):
        if len(row) != len(sizes) or not all(map(_is_level, row, sizes)):
            raise InputError("it does not hold one level for each feature", place=f"row {number} of {key!r}")
    return np.array(rows, np.uint8).reshape(-1, len(sizes))


def _lines_of_numbers(document: Json, key: str) -> list[list[Value]]:
    return [_numbers(line) for line in items(document, key, list)]


def _numbers(values: list[Json]) -> list[Value]:
    """Finite floats, and fractions written as "3/7"."""
    return [value if _is_finite(value) else fraction(value) for value in values]


def _is_level(value: object, size: int) -> bool:
    return type(value) is int and 0 <= value < size


def _is_finite(value: object) -> bool:
    return type(value) is float and math.isfinite(value)
