"""Exact counts in a region, and what follows from them (Zhang et al. 2023, section 5)."""

from contextlib import suppress
from numbers import Integral

import numpy as np
import pandas as pd

from shapcircuits.aliases import Rows
from shapcircuits.circuit.circuit import Circuit
from shapcircuits.compilers import ordering
from shapcircuits.compilers.diagram import obdd
from shapcircuits.compilers.models import Model, diagram_of
from shapcircuits.errors import InputError, located
from shapcircuits.features.distribution import probability
from shapcircuits.features.regions import Ball, Region, Subcube
from shapcircuits.network.network import Network
from shapcircuits.network.problem import Problem
from shapcircuits.queries.subject import Subject
from shapcircuits.runtime.budget import Budget, Meter
from shapcircuits.search import machine
from shapcircuits.search.census import MAX_INPUTS, Census, take_census
from shapcircuits.search.gates import gate_census

ADVICE = (
    "Pass a smaller region (Ball or Subcube; --radius or --free), or a larger budget (Budget; --seconds, --gigabytes)."
)
_QUICK_INPUTS = 2**26  # Up to here the search is preferred even to a narrow network's diagram.
_BYTES_A_NODE = 100  # For a node's Python integers, apart from their digits.

_LevelCounts = list[list[int]]
"""For each feature and level, how many inputs of one class have that level."""


def class_counts(model: Model, region: Ball | Subcube | None = None, *, budget: Budget | None = None) -> pd.Series:
    """The exact number of inputs of each class.

    In a ball around a row, all but the row's own class are its adversarial examples.

    Args:
        model: A network, a circuit or a fitted classifier.
        region: Only inputs in this ball or subcube count. By default all do, or those of a circuit's own region.
        budget: The limits on time and memory.

    Returns:
        The counts as Python integers, indexed by the class's number.

    Raises:
        InputError: The model is a regressor or reads real numbers, or the region does not fit it.
        BudgetError: The time or the memory ran out.
        WorkerError: A child process ended without an answer.

    Examples:
        >>> majority = sc.Network.from_dense([([[1], [1], [1]], [0])], ["a", "b", "c"])
        >>> sc.class_counts(majority).tolist()
        [4, 4]
        >>> sc.class_counts(majority, sc.Ball([1, 1, 1], 2)).tolist()
        [3, 4]
    """
    subject = Subject.of(model, region)
    counts = _count_classes(subject.model, subject.region, Meter(budget, ADVICE))
    return pd.Series(counts, pd.RangeIndex(len(counts), name="class"), dtype=object, name="inputs")


def safe_distance(
    model: Model, row: Rows, tolerance: float = 0, *, start: int = 0, budget: Budget | None = None
) -> int:
    """The largest Hamming distance within which at most a share `tolerance` of inputs leave the row's class.

    This is Algorithm 8 of Zhang et al. (2023): from radius `start` it grows until the share is passed, or shrinks until
    it is met. The share need not grow with the radius, so the answer can depend on `start`.

    Args:
        model: A network, a circuit or a fitted classifier.
        row: One row, the centre of every ball.
        tolerance: The share of a ball's inputs, from 0 to 1, that may have another class.
        start: The first radius to try.
        budget: The limits on time and memory, for all radii together.

    Returns:
        The radius, in changed features. If no radius passes the share, it is the number of features.

    Raises:
        InputError: `tolerance` or `start` is out of range, the model is a regressor or reads real numbers, the row
            does not fit it, or a ball leaves a circuit's own region.
        BudgetError: The time or the memory ran out. The message gives any radius that was found safe on the way up.
        WorkerError: A child process ended without an answer.

    Examples:
        Within two changes of a unanimous vote, 3 of 7 inputs have the other class; within three, 4 of 8:

        >>> majority = sc.Network.from_dense([([[1], [1], [1]], [0])], ["a", "b", "c"])
        >>> sc.safe_distance(majority, [1, 1, 1])
        1
        >>> sc.safe_distance(majority, [1, 1, 1], tolerance=0.45)
        2
    """
    with located(place="tolerance"):
        share = probability(tolerance)
    if not isinstance(start, Integral) or start < 0:
        raise InputError(f"start must be a whole number, 0 or more, not {start!r}")
    subject = Subject.of(model, Ball(row, 0))
    meter = Meter(budget, ADVICE)
    own = int(subject.model.predict(subject.named(row))[0])
    n_features = len(subject.model.encoder)

    def is_safe(radius: int) -> bool:
        ball = Subject.of(model, Ball(row, radius)).region
        counts = _count_classes(subject.model, ball, meter)
        total = sum(counts)
        return total - counts[own] <= share * total

    radius = min(int(start), n_features)
    if not is_safe(radius):
        # Radius 0 is always safe, so there is one.
        return next(smaller for smaller in reversed(range(radius)) if is_safe(smaller))
    while radius < n_features:
        meter.advice = f"The safe distance is at least {radius}. Raise the budget to search further."
        if not is_safe(radius + 1):
            break
        radius += 1
    return radius


def feature_marginals(
    model: Model, region: Ball | Subcube | None = None, *, budget: Budget | None = None
) -> pd.DataFrame:
    """The share of each class's inputs that have each level. All inputs of the region count equally.

    Args:
        model: A network, a circuit or a fitted classifier.
        region: Only inputs in this ball or subcube count. By default all do, or those of a circuit's own region.
        budget: The limits on time and memory.

    Returns:
        One line a (feature, level), and one column a class, by number. A class with no input gives NaN.

    Raises:
        InputError: The model is a regressor or reads real numbers, or the region does not fit it.
        BudgetError: The time or the memory ran out.
        WorkerError: A child process ended without an answer.

    Examples:
        >>> majority = sc.Network.from_dense([([[1], [1], [1]], [0])], ["a", "b", "c"])
        >>> sc.feature_marginals(majority).loc["a"]
        class     0     1
        level
        0      0.75  0.25
        1      0.25  0.75
    """
    subject = Subject.of(model, region)
    pairs = [(feature.name, level) for feature in subject.model.encoder for level in feature.levels]
    lines = pd.MultiIndex.from_tuples(pairs, names=["feature", "level"])
    shares = [_shares(table) for table in _level_counts(subject.model, subject.region, budget)]
    return pd.DataFrame(np.transpose(shares), lines, pd.RangeIndex(len(shares), name="class"))


def _shares(table: _LevelCounts) -> list[float]:
    """Each count as a share of its feature's total, feature after feature."""
    shares = []
    for counts in table:
        total = sum(counts)
        shares += [count / total if total else np.nan for count in counts]
    return shares


def essential_features(
    model: Model, region: Ball | Subcube | None = None, *, budget: Budget | None = None
) -> pd.DataFrame:
    """The levels that all of a class's inputs in the region share.

    Features that the region itself holds are left out, and so are classes with no input.

    Args:
        model: A network, a circuit or a fitted classifier.
        region: Only inputs in this ball or subcube count. By default all do, or those of a circuit's own region.
        budget: The limits on time and memory.

    Returns:
        A line for each such level, with the columns "class" (its number), "feature" and "level".

    Raises:
        InputError: The model is a regressor or reads real numbers, or the region does not fit it.
        BudgetError: The time or the memory ran out.
        WorkerError: A child process ended without an answer.

    Examples:
        While `a` votes 1, class 0 needs both other votes:

        >>> majority = sc.Network.from_dense([([[1], [1], [1]], [0])], ["a", "b", "c"])
        >>> sc.essential_features(majority, sc.Subcube([1, 1, 1], ["b", "c"]))
           class feature level
        0      0       b     0
        1      0       c     0
    """
    subject = Subject.of(model, region)
    features = subject.model.encoder.features
    found = []
    for label, table in enumerate(_level_counts(subject.model, subject.region, budget)):
        for index in subject.region.free:
            feature = features[index]
            occurring = [level for level, count in zip(feature.levels, table[index], strict=True) if count]
            if len(occurring) == 1:
                found.append((label, feature.name, occurring[0]))
    return pd.DataFrame(found, columns=["class", "feature", "level"])


def _count_classes(model: Network | Circuit, region: Region, meter: Meter) -> list[int]:
    """Each class's count: from a circuit as it stands, by the search, or else from a diagram of the region."""
    if isinstance(model, Circuit) and region == model.region:
        return model.counts_under(meter)
    if isinstance(model, Network):
        census = census_of(model, region, meter)
        if census is not None:
            return census.counts
    diagram = diagram_of(model, region, meter)
    return [diagram.count(label, meter) for label in range(len(model.classes))]


def census_of(network: Network, region: Region, meter: Meter) -> Census | None:
    """The search's counts, or None where a diagram is the better way, or the only one."""
    of_gates = gate_census(network, region, meter)
    if of_gates is not None:
        return of_gates
    problem = Problem.of(network, region, meter)
    most_inputs = _QUICK_INPUTS if obdd.is_narrow(problem) else MAX_INPUTS
    if problem.n_inputs <= most_inputs and machine.fits(problem):
        with suppress(machine.Unsure):
            return take_census(problem, ordering.by_weight(problem), meter)
    return None


def _level_counts(model: Network | Circuit, region: Region, budget: Budget | None) -> list[_LevelCounts]:
    """A table for each class."""
    meter = Meter(budget, ADVICE)
    diagram = diagram_of(model, region, meter)
    digit_bytes = len(model.encoder) // 2  # A count's length grows with the number of features.
    tables = []
    for label in range(len(model.classes)):
        meter.stage = f"counting levels over {len(diagram):,} nodes"
        meter.reserve(len(diagram) * (_BYTES_A_NODE + digit_bytes))
        tables.append(diagram.level_counts(label))
    return tables
