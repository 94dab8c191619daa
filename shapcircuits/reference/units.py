"""SHAP of a score with one hidden layer, unit by unit.

The score is a weighted sum of its units, and so are its SHAP values. A unit fires when the absent players move its sum
by at least minus its margin on the row, which is the game that `threshold_game.py` solves.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from functools import partial

import numpy as np
from gmpy2 import mpq

from shapcircuits.features.encoder import Encoder
from shapcircuits.network.layer import Layer
from shapcircuits.network.outputs import exact_score, hidden_layers
from shapcircuits.reference.question import Answer, ShapQuestion
from shapcircuits.reference.threshold_game import Amounts, Outcomes, PlayerKind, product, shapley_values
from shapcircuits.runtime.child import Report

_Steps = dict[int, list[int]]
"""For each feature that a unit reads, what each level adds to its sum."""


def shap_by_units(
    question: ShapQuestion, row: np.ndarray, report: Report, units: Iterable[int] | None = None
) -> Answer:
    """The score's SHAP values on a row of levels. With `units`, only their part of the score, and its offset."""
    (layer,) = hidden_layers(question.network)
    weights, scale, offset = exact_score(question.network, question.label)
    if units is None:
        units = range(len(layer))
    weighted = [unit for unit in units if weights[unit]]
    values = np.full(question.n_players, mpq(0))
    base = mpq(0)
    for done, unit in enumerate(weighted):
        watch = partial(report, "counting a unit's coalitions in rationals", done / len(weighted))
        steps = _steps(layer, unit, question.network.encoder)
        margin = int(layer.bias[unit]) + sum(table[row[feature]] for feature, table in steps.items())
        for share, members in _games(question, steps, row):
            counts = {kind: len(players) for kind, players in members.items()}
            by_kind, chance = shapley_values(counts, -margin, watch)
            factor = share * int(weights[unit])
            base += factor * chance
            for value, players in zip(by_kind, members.values(), strict=True):
                values[players] += factor * value
    return [scale * _as_fraction(value) for value in values], scale * _as_fraction(base) + offset


def _as_fraction(value: mpq) -> Fraction:
    return Fraction(int(value.numerator), int(value.denominator))


def _steps(layer: Layer, unit: int, encoder: Encoder) -> _Steps:
    on_bits = np.zeros(layer.n_inputs, object)
    np.add.at(on_bits, layer.sources[unit], layer.weights[unit].astype(object))
    is_read = (on_bits != 0).tolist()
    steps = {}
    for index, (feature, inputs) in enumerate(zip(encoder, encoder.inputs, strict=True)):
        if any(is_read[bit] for bit in inputs):
            steps[index] = (feature.code.astype(object) @ on_bits[inputs]).tolist()
    return steps


def _games(question: ShapQuestion, steps: _Steps, row: np.ndarray) -> Iterator[tuple[mpq, dict[PlayerKind, list[int]]]]:
    """The distribution as a sum of independent ones: each one's share, and its players by kind.

    Marginals are one such distribution, and so is each background row.
    """
    distribution = question.distribution
    owners = question.owners.tolist()
    own = row.tolist()
    if distribution.rows is None or distribution.counts is None:
        yield mpq(1), _by_kind(_under_marginals(distribution.marginals or [], steps, owners, own))
        return
    for other, count in zip(distribution.rows, distribution.counts.tolist(), strict=True):
        moved: dict[int, int] = defaultdict(int)
        for feature in np.flatnonzero(other != row).tolist():
            if feature in steps:
                moved[owners[feature]] += steps[feature][other[feature]] - steps[feature][own[feature]]
        share = mpq(count, int(distribution.counts.sum()))
        yield share, _by_kind({player: ((amount, 1),) for player, amount in moved.items()})


def _under_marginals(
    marginals: Sequence[Sequence[Fraction]], steps: _Steps, owners: list[int], own: list[int]
) -> dict[int, Outcomes]:
    """For each player, how far it can move the unit's sum from that of the `own` levels, and with what chances."""
    absent: dict[int, Amounts] = defaultdict(lambda: {0: 1})
    for feature, table in steps.items():
        shares = marginals[feature]
        denominator = math.lcm(*(share.denominator for share in shares))
        moves: Amounts = defaultdict(int)
        for step, share in zip(table, shares, strict=True):
            moves[step - table[own[feature]]] += int(share * denominator)
        player = owners[feature]
        absent[player] = product(absent[player], moves)
    return {player: tuple(sorted(amounts.items())) for player, amounts in absent.items()}


def _by_kind(by_player: dict[int, Outcomes]) -> dict[PlayerKind, list[int]]:
    """The players of each kind. Those that never move the sum have no value, and are left out."""
    members = defaultdict(list)
    for player, outcomes in by_player.items():
        members[outcomes].append(player)
    return {
        PlayerKind(outcomes): members[outcomes] for outcomes in sorted(members) if any(step for step, _ in outcomes)
    }
