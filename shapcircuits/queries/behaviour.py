"""How a model behaves over all inputs, each counting equally: its robustness, and how it depends on each feature."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from shapcircuits.compilers.models import Model, class_of, diagram_of
from shapcircuits.errors import InputError, quoted
from shapcircuits.features.feature import Feature
from shapcircuits.features.regions import Ball, Region, Subcube
from shapcircuits.network.network import Network
from shapcircuits.network.outputs import CLASS, SCORE, score_of
from shapcircuits.queries import symbolic
from shapcircuits.queries.counts import ADVICE
from shapcircuits.queries.moves import Moves, raising_rows
from shapcircuits.queries.subject import Subject
from shapcircuits.runtime.budget import Budget, Meter
from shapcircuits.runtime.child import run_in_child

_SCORE_ADVICE = "Raise the budget, or ask about a region."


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


def unateness(
    model: Model, region: Ball | Subcube | None = None, *, output: str = CLASS, budget: Budget | None = None
) -> pd.DataFrame:
    """How each feature sways each class, or its score: "unused", "positive", "negative", "mixed" or "unordered".

    Raising a positive feature can lead into the class and never out of it, or can raise the score and never lowers it.
    A negative one does the opposite. A step to or from "missing" or a special value has no direction, so a feature that
    matters only there is unordered, as are categories. A feature with just two levels always rises from the first to
    the second. Each word is proved for all inputs, from the model alone.

    Args:
        model: A network, a circuit or a fitted classifier.
        region: Only inputs in this ball or subcube count. By default all do, or those of a circuit's own region.
        output: "class", which needs the class's circuit; or "score", which needs a network and no circuit, and so also
            serves for a wide network and for a regressor.
        budget: The limits on time and memory.

    Returns:
        One of the five words for each feature and class: one line a feature, and one column a class, by number. A
            regressor has the one column 0.

    Raises:
        InputError: The model lacks that output or reads real numbers, or the region does not fit it.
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

        The score of class 1 here is 1 where `a` and `b` differ, and else -1:

        >>> either_both = ([[1, 1], [1, 1]], [1, -1])
        >>> network = sc.Network.from_dense([either_both, ([[1], [-1]], [-1])], ["a", "b"])
        >>> sc.unateness(network, output="score")[1].to_dict()
        {'a': 'mixed', 'b': 'mixed'}
    """
    if not isinstance(output, str) or output not in (CLASS, SCORE):
        raise InputError(f"output must be one of {quoted([CLASS, SCORE])}, not {quoted([output])}")
    subject = Subject.of(model, region, needs_classes=output == CLASS)
    if output == SCORE:
        by_class = _score_directions(_scored(subject), subject.region, Meter(budget, _SCORE_ADVICE))
    else:
        by_class = _class_directions(subject, Meter(budget, f'{ADVICE} Or ask about the score, with output="score".'))
    words = {label: list(map(_in_words, directions)) for label, directions in enumerate(by_class)}
    return pd.DataFrame(words, pd.Index(subject.model.encoder.names, name="feature")).rename_axis(columns="class")


def unateness_evidence(
    model: Model,
    feature: object,
    region: Ball | Subcube | None = None,
    *,
    label: object = None,
    budget: Budget | None = None,
) -> pd.DataFrame:
    """Two rows between which raising a feature raises the score, and two between which it lowers the score.

    The rows of a pair differ in that feature alone, by one level. They are made up, and need not be like any real row.

    Args:
        model: A network or a fitted estimator.
        feature: Its name or position. It must have an order.
        region: The rows lie in this ball or subcube.
        label: The class whose score is meant. With two classes, class 1 by default.
        budget: The limits on time and memory.

    Returns:
        The model's columns and then the "score". The index has the "effect", which is "rises" or "falls", and the
            feature's "level", "lower" or "higher". A mixed feature has four lines. A pair that is absent is proved
            not to exist.

    Raises:
        InputError: The model has no scores or reads real numbers, the feature is unknown or has no order, the label is
            unknown or is needed, or the region does not fit.
        BudgetError: The time or the memory ran out.
        WorkerError: A child process ended without an answer.

    Examples:
        >>> either_both = ([[1, 1], [1, 1]], [1, -1])
        >>> network = sc.Network.from_dense([either_both, ([[1], [-1]], [-1])], ["a", "b"])
        >>> sc.unateness_evidence(network, "a")
                       a  b  score
        effect level
        rises  lower   0  0   -1.0
               higher  1  0    1.0
        falls  lower   0  1    1.0
               higher  1  1   -1.0
    """
    subject = Subject.of(model, region, needs_classes=False)
    network = _scored(subject)
    (index,) = network.encoder.indices([feature])
    steps = _steps(network.encoder.features[index])
    if not len(steps):
        raise InputError(f"the levels of {network.encoder.names[index]!r} have no order, so it cannot be raised")
    if label is not None:
        network.require_classes()
    elif len(network.classes) > 2:
        raise InputError(f"each of the {len(network.classes)} classes has a score of its own, so name one as label")
    output, sign = score_of(network, len(network.classes) // 2 if label is None else class_of(network, label))
    asked = [Moves(index, steps, [output]), Moves(index, steps[:, ::-1], [output])]
    found = raising_rows(network, subject.region, asked, Meter(budget, _SCORE_ADVICE))
    effects = ("rises", "falls")[::sign]
    pairs = {effect: rows[output] for effect, rows in zip(effects, found, strict=True) if rows}
    shown = sorted(pairs, reverse=True)
    lower_first = [row for effect in shown for row in sorted(pairs[effect], key=lambda row: row[index])]
    levels = np.array(lower_first, np.uint8).reshape(-1, len(network.encoder))
    table = network.encoder.examples(levels)
    table["score (model)" if "score" in table else "score"] = sign * network.score_levels(levels)[:, output]
    return table.set_axis(pd.MultiIndex.from_product([shown, ["lower", "higher"]], names=["effect", "level"]))


def _scored(subject: Subject) -> Network:
    if not isinstance(subject.model, Network):
        raise InputError("the directions of a score are read from a network's units, so pass the network")
    subject.model.encoder.require_levels()
    return subject.model


def _n_ordered(feature: Feature) -> int:
    return 2 if len(feature.levels) == 2 else feature.ranked


def _steps(feature: Feature) -> np.ndarray:
    """Each ordered level with the next."""
    lower = np.arange(_n_ordered(feature) - 1)
    return np.column_stack([lower, lower + 1])


def _jumps(feature: Feature) -> np.ndarray:
    """The first level with each level outside the order, both ways."""
    loose = np.arange(max(_n_ordered(feature), 1), len(feature.levels))
    away = np.column_stack([np.zeros_like(loose), loose])
    return np.vstack([away, away[:, ::-1]])


def _score_directions(network: Network, region: Region, meter: Meter) -> list[list[symbolic.Direction]]:
    """For each class's score, the direction of each feature."""
    outputs = range(len(network.require_readout()))
    upward = [Moves(index, _steps(feature), outputs) for index, feature in enumerate(network.encoder)]
    downward = [moves._replace(pairs=moves.pairs[:, ::-1]) for moves in upward]
    found = raising_rows(network, region, upward + downward, meter)
    rising, falling = found[: len(upward)], found[len(upward) :]
    # Where no step moves a score, a level outside the order still may.
    aside = [
        Moves(index, _jumps(feature), [output for output in outputs if output not in rising[index] | falling[index]])
        for index, feature in enumerate(network.encoder)
    ]
    jumping = raising_rows(network, region, aside, meter)

    def of_output(output: int) -> Iterator[symbolic.Direction]:
        for rises, falls, jumps in zip(rising, falling, jumping, strict=True):
            yield symbolic.Direction(
                matters=output in rises | falls | jumps, enters=output in rises, leaves=output in falls
            )

    by_output = [list(of_output(output)) for output in outputs]
    if len(by_output) < len(
        network.classes
    ):  # A lone output is the score of class 1, and its negative that of class 0.
        return [[direction.for_other_class() for direction in by_output[0]], *by_output]
    return by_output


def _class_directions(subject: Subject, meter: Meter) -> list[list[symbolic.Direction]]:
    diagram = diagram_of(subject.model, subject.region, meter)
    ranked = list(map(_n_ordered, subject.model.encoder))
    return run_in_child(symbolic.directions, (diagram, ranked, meter.byte_limit), meter, "Checking directions")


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
