"""Each unit of a network with one hidden layer, as a rule in words."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from shapcircuits.compilers.models import Fitted, unwrapped
from shapcircuits.errors import InputError
from shapcircuits.features.cells import number_text
from shapcircuits.features.columns import Number
from shapcircuits.features.feature import Feature
from shapcircuits.network.network import Network


class _Condition(NamedTuple):
    """A test of one feature, and what it adds to a unit's sum where it holds."""

    text: str
    points: int


def rules(network: Network | Fitted) -> pd.DataFrame:
    """Each hidden unit of a network with one hidden layer, as a rule in words.

    Where a rule holds, its weight is added to its class's score. With more than two classes, a unit also moves the
    other scores, but raises none as much.

    Args:
        network: A network with one hidden layer, or a fitted estimator.

    Returns:
        A line for each hidden unit, the heaviest first: its "rule", the name of the "class" it speaks for, and its
            "weight". A regressor has no "class", and its weights have a sign. The index is the unit's number.

    Raises:
        InputError: It is not a network with exactly one hidden layer, it reads real numbers, or it has no scores, as
            when it comes from a version 1 file.

    Examples:
        >>> network = sc.Network.from_dense([([[1], [1], [-1]], [0]), ([[0.5]], [0])], ["a", "b", "c"])
        >>> sc.rules(network).to_dict("records")
        [{'rule': 'at least 2 of: a = 1, b = 1, c = 0', 'class': '1', 'weight': 1.0}]
    """
    model = unwrapped(network)
    if not isinstance(model, Network):
        raise InputError(f"rules are the units of a Network, and this is a {type(model).__name__}")
    if len(model.layers) != 2:
        raise InputError(f"rules need exactly one hidden layer, and this network has {len(model.layers) - 1}")
    whole_weights, scales, _ = model.require_readout().floats
    weights = whole_weights * scales
    table = pd.DataFrame({"rule": list(_texts(model))}).rename_axis("unit")
    if model.is_regressor:
        table["weight"] = weights[:, 0]
    else:
        # A lone output is the score of class 1, and its negative that of class 0.
        by_class = np.hstack([-weights, weights]) if weights.shape[1] == 1 else weights
        table["class"] = np.array(model.classes, object)[by_class.argmax(axis=1)]
        table["weight"] = by_class.max(axis=1)
    heaviness = table["weight"].abs().to_numpy()
    return table.iloc[np.argsort(-heaviness, kind="stable")]


def _texts(network: Network) -> Iterator[str]:
    """Each hidden unit's rule."""
    encoder = network.encoder
    layer = network.layers[0]
    feature_of_bit, _ = encoder.bit_codes()
    for sources, weights, bias in zip(layer.sources, layer.weights, layer.bias.tolist(), strict=True):
        on_bits = np.zeros(encoder.n_bits, weights.dtype)
        np.add.at(on_bits, sources, weights)
        conditions: list[_Condition] = []
        need = -bias
        for index in np.unique(feature_of_bit[on_bits != 0]):
            feature = encoder.features[index]
            amounts = feature.code.astype(weights.dtype) @ on_bits[encoder.inputs[index]]
            need -= int(amounts.min())  # It adds that much at any level.
            # A feature that adds one of several amounts is a condition for each step between them.
            for lower, higher in pairwise(sorted(set(amounts.tolist()))):
                text = _in_words(feature, amounts >= higher)
                conditions.append(_Condition(text=text, points=higher - lower))
        yield _rule(conditions, need)


def _rule(conditions: list[_Condition], need: int) -> str:
    """The words for: the conditions that hold have at least `need` points."""
    if need <= 0:
        return "always"
    if need > sum(condition.points for condition in conditions):
        return "never"
    divisor = math.gcd(*(condition.points for condition in conditions))
    need = -(-need // divisor)  # Rounded up.
    if any(condition.points != divisor for condition in conditions):
        parts = (f"{condition.points // divisor} for {condition.text}" for condition in conditions)
        return f"at least {need} points of: {', '.join(parts)}"
    listed = ", ".join(condition.text for condition in conditions)
    if len(conditions) == 1:
        return listed
    if need == len(conditions):
        return f"all of: {listed}"
    return f"at least {need} of: {listed}"


def _in_words(feature: Feature, holds: np.ndarray) -> str:
    """The condition that is true at these levels."""
    if isinstance(feature, Number) and feature.cuts:
        parts = list(_ranges(feature, holds))
        if len(parts) == 1:
            return parts[0]
        return f"({' or '.join(parts)})"
    levels = np.array(feature.levels, object)
    is_negated = 2 * holds.sum() > len(holds)  # Then the levels where it fails are the shorter list.
    named = levels[holds != is_negated]
    if len(named) == 1:
        relation = "!=" if is_negated else "="
        return f"{feature.name} {relation} {named[0]}"
    relation = "not in" if is_negated else "in"
    listed = ", ".join(named)
    return f"{feature.name} {relation} {{{listed}}}"


def _ranges(feature: Number, holds: np.ndarray) -> Iterator[str]:
    """A comparison for each run of levels that hold. Level v lies between cuts v - 1 and v."""
    name = feature.name
    cuts = [feature.text(cut) for cut in feature.cuts]
    for does_hold, run in groupby(range(feature.ranked), key=holds.__getitem__):
        if not does_hold:
            continue
        levels = list(run)
        is_open_below = levels[0] == 0
        is_open_above = levels[-1] == len(cuts)
        if is_open_below and is_open_above:
            yield f"{name} is an amount" if feature.special else f"{name} is present"
        elif is_open_below:
            yield f"{name} < {cuts[levels[-1]]}"
        elif is_open_above:
            yield f"{name} >= {cuts[levels[0] - 1]}"
        else:
            yield f"{cuts[levels[0] - 1]} <= {name} < {cuts[levels[-1]]}"
    special = [number_text(value) for level, value in enumerate(feature.special, feature.ranked) if holds[level]]
    if len(special) == 1:
        yield f"{name} = {special[0]}"
    elif special:
        yield f"{name} in {{{', '.join(special)}}}"
    if feature.missing and holds[-1]:
        yield f"{name} is missing"
