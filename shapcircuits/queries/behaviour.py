"""How a model behaves over all inputs, each counting equally: its robustness, and how it depends on each feature."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import pandas as pd

from shapcircuits.compilers.models import Model, diagram_of
from shapcircuits.features.regions import Ball, Subcube
from shapcircuits.queries import symbolic
from shapcircuits.queries.counts import ADVICE
from shapcircuits.queries.subject import Subject
from shapcircuits.runtime.budget import Budget, Meter
from shapcircuits.runtime.child import run_in_child


@dataclass(frozen=True, eq=False)
class ModelRobustness:
    """The distance from an input to the nearest of another class, over all inputs. `model_robustness` returns it.

    Attributes:
        by_class: The number of inputs at each distance from 1, one column a class, in exact integers. For a constant
            model it is empty, and `mean` and `maximum` are infinite.

    Examples:
        >>> majority = sc.Network.from_dense([([[1], [1], [1]], [0])], ["a", "b", "c"])
        >>> sc.model_robustness(majority).by_class
        class     0  1
        distance
        1         3  3
        2         1  1
    """

    by_class: pd.DataFrame

    @property
    def histogram(self) -> pd.Series:
        """The number of inputs at each distance."""
        totals = [sum(counts) for counts in self.by_class.to_numpy()]
        return pd.Series(totals, self.by_class.index, dtype=object, name="inputs")

    @property
    def mean(self) -> float:
        """The mean distance, with each input counting equally."""
        counts = self.histogram.tolist()
        if not counts:
            return math.inf
        total_distance = sum(distance * count for distance, count in enumerate(counts, 1))
        return total_distance / sum(counts)

    @property
    def maximum(self) -> float:
        """The distance of the most robust input."""
        return len(self.by_class) or math.inf

    def __repr__(self) -> str:
        return f"<ModelRobustness: mean {self.mean:.4g}, maximum {self.maximum}>"


def model_robustness(
    model: Model, region: Ball | Subcube | None = None, *, budget: Budget | None = None
) -> ModelRobustness:
    """How many changes it takes to alter the class, over all inputs (Shi et al. 2020, Algorithm 1).

    It builds a diagram for each distance, and these can be far larger than the model's own.

    Args:
        model: A network, a circuit or a fitted classifier.
        region: Only inputs in this ball or subcube count. By default all do, or those of a circuit's own region.
        budget: The limits on time and memory.

    Returns:
        The `mean` and `maximum` distance, and the `histogram` of distances, also `by_class`.

    Raises:
        InputError: The model is a regressor or reads real numbers, or the region does not fit it.
        BudgetError: The time or the memory ran out.
        WorkerError: A child process ended without an answer.

    Examples:
        Only the two unanimous votes take two changes:

        >>> majority = sc.Network.from_dense([([[1], [1], [1]], [0])], ["a", "b", "c"])
        >>> result = sc.model_robustness(majority)
        >>> result
        <ModelRobustness: mean 1.25, maximum 2>
        >>> result.histogram.to_dict()
        {1: 6, 2: 2}
    """
    subject = Subject.of(model, region)
    meter = Meter(budget, ADVICE)
    diagram = diagram_of(subject.model, subject.region, meter)
    histograms = run_in_child(symbolic.distance_histograms, (diagram, meter.byte_limit), meter, "Measuring robustness")
    farthest = max(map(len, histograms))
    padded = {label: counts + [0] * (farthest - len(counts)) for label, counts in enumerate(histograms)}
    distances = pd.RangeIndex(1, farthest + 1, name="distance")
    by_class = pd.DataFrame(padded, distances, dtype=object).rename_axis(columns="class")
    return ModelRobustness(by_class)


def unateness(model: Model, region: Ball | Subcube | None = None, *, budget: Budget | None = None) -> pd.DataFrame:
    """How each feature sways each class: "unused", "positive", "negative", "mixed" or "unordered".

    Raising a positive feature can lead into the class and never out of it; a negative one does the opposite. A step
    to or from "missing" has no direction, so a feature that matters only there is unordered, as are categories. A
    feature with just two levels always rises from the first to the second.

    Args:
        model: A network, a circuit or a fitted classifier.
        region: Only inputs in this ball or subcube count. By default all do, or those of a circuit's own region.
        budget: The limits on time and memory.

    Returns:
        One of the five words for each feature and class: one line a feature, and one column a class, by number.

    Raises:
        InputError: The model is a regressor or reads real numbers, or the region does not fit it.
        BudgetError: The time or the memory ran out.
        WorkerError: A child process ended without an answer.

    Examples:
        >>> network = sc.Network.from_dense([([[1], [-1], [0]], [0])], ["a", "b", "c"])
        >>> sc.unateness(network)
        class           0         1
        feature
        a        negative  positive
        b        positive  negative
        c          unused    unused
    """
    subject = Subject.of(model, region)
    meter = Meter(budget, ADVICE)
    diagram = diagram_of(subject.model, subject.region, meter)
    encoder = subject.model.encoder
    ranked = [2 if len(feature.levels) == 2 else feature.ranked for feature in encoder]
    by_class = run_in_child(symbolic.directions, (diagram, ranked, meter.byte_limit), meter, "Checking directions")
    words = {label: list(map(_in_words, directions)) for label, directions in enumerate(by_class)}
    return pd.DataFrame(words, pd.Index(encoder.names, name="feature")).rename_axis(columns="class")


def _in_words(direction: symbolic.Direction) -> str:
    if not direction.matters:
        return "unused"
    if direction.enters and direction.leaves:
        return "mixed"
    if direction.enters:
        return "positive"
    if direction.leaves:
        return "negative"
    return "unordered"


def dependence(
    model: Model,
    features: Iterable[object] | None = None,
    region: Ball | Subcube | None = None,
    *,
    budget: Budget | None = None,
) -> pd.DataFrame:
    """For each of these features, say a protected one, the inputs whose class can change when only it does.

    It does not see influence through other columns that go with the feature.

    Args:
        model: A network, a circuit or a fitted classifier.
        features: The features to ask about, by name or position. By default, all of them.
        region: Only inputs in this ball or subcube count. By default all do, or those of a circuit's own region.
        budget: The limits on time and memory.

    Returns:
        One line a feature. The columns are "changed" and "inputs", as exact integers, and their ratio "share".

    Raises:
        InputError: The model is a regressor or reads real numbers, it has no such feature, or the region does not
            fit it.
        BudgetError: The time or the memory ran out.
        WorkerError: A child process ended without an answer.

    Examples:
        One vote decides whenever the other two differ:

        >>> majority = sc.Network.from_dense([([[1], [1], [1]], [0])], ["a", "b", "c"])
        >>> sc.dependence(majority, ["a"])
                changed inputs  share
        feature
        a             4      8    0.5
    """
    subject = Subject.of(model, region)
    meter = Meter(budget, ADVICE)
    encoder = subject.model.encoder
    chosen = list(range(len(encoder))) if features is None else encoder.indices(features)
    diagram = diagram_of(subject.model, subject.region, meter)
    counts = run_in_child(symbolic.changed_counts, (diagram, chosen, meter.byte_limit), meter, "Measuring dependence")
    total = subject.region.size(encoder.sizes)
    index = pd.Index([encoder.names[feature] for feature in chosen], name="feature")
    exact = pd.DataFrame({"changed": counts, "inputs": [total] * len(counts)}, index, dtype=object)
    return exact.assign(share=[count / total for count in counts])
