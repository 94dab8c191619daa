"""SHAP from the definition: the network's own forward pass on every coalition, for each background row."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from fractions import Fraction
from functools import partial

import numpy as np

from shapcircuits.errors import BudgetError
from shapcircuits.features.distribution import Distribution
from shapcircuits.features.regions import Region
from shapcircuits.network.network import Network
from shapcircuits.network.outputs import CLASS, SCORE, exact_score, explained_values
from shapcircuits.reference.question import Answer, ShapQuestion
from shapcircuits.reference.threshold_game import joining_weights
from shapcircuits.runtime.child import Report

MOST_PLAYERS = 26
MOST_DRAWN_ROWS = 2**16
_BATCH_CELLS = 2**21
_PROBABILITY_SCALE = 2**60  # A probability is not rational. It counts as the multiple of 1 / this that its float gives.

Worths = Callable[[np.ndarray], np.ndarray]
"""What each of some rows of levels is worth, in whole numbers."""


def enumerated_shap(question: ShapQuestion, row: np.ndarray, report: Report) -> Answer:
    """Exact for a class or a score, and as exact as floats for a probability."""
    if question.output == SCORE:
        return _of_score(question, row, report)
    scale = 1 if question.output == CLASS else _PROBABILITY_SCALE

    def worths(levels: np.ndarray) -> np.ndarray:
        outputs = explained_values(question.network, question.output, levels)[:, question.label]
        return (outputs * scale).astype(np.int64)

    values, base = _of_worths(worths, question.owners, question.distribution, row, report)
    return list(values / scale), base / scale


def _of_score(question: ShapQuestion, row: np.ndarray, report: Report) -> Answer:
    """The score is a sum over its last hidden units, so groups of them are explained apart, with the rest held."""
    weights, scale, offset = exact_score(question.network, question.label)
    values = np.full(question.n_players, Fraction(0))
    base = Fraction(0)
    for features, units in _unit_groups(question, weights, len(row)).items():
        worths = partial(_part_of_score, question.network, weights, units)
        distribution = question.distribution
        if len(features) < len(row):
            distribution = distribution.within(Region.around(row, features)).without_repeats()
        more_values, more_base = _of_worths(worths, question.owners, distribution, row, report)
        values += more_values
        base += more_base
    return list(scale * values), scale * base + offset


def _unit_groups(question: ShapQuestion, weights: np.ndarray, n_features: int) -> dict[tuple[int, ...], list[int]]:
    """The units with a weight, by the features that must vary for them.

    Those that read the same features go together, since fewer features give fewer inputs and fewer players. Against
    background rows, all are one group if the players are few enough anyway.
    """
    if question.distribution.marginals is None and question.n_players <= MOST_PLAYERS:
        return {tuple(range(n_features)): np.flatnonzero(weights).tolist()}
    groups = defaultdict(list)
    for unit, features in enumerate(_features_read(question.network)):
        if weights[unit]:
            groups[tuple(sorted(features))].append(unit)
    return groups


def _part_of_score(network: Network, weights: np.ndarray, units: list[int], levels: np.ndarray) -> np.ndarray:
    return np.concatenate([bits[:, units] @ weights[units] for _, bits in network.last_hidden(levels)])


def _features_read(network: Network) -> list[set[int]]:
    """For each bit that the output layer reads, the features that it depends on."""
    read: list[set[int]] = [set() for _ in range(network.encoder.n_bits)]
    for feature, inputs in enumerate(network.encoder.inputs):
        for bit in inputs:
            read[bit].add(feature)
    for layer in network.layers[:-1]:
        first = len(read) - layer.n_inputs
        for sources, weights in zip(layer.sources, layer.weights, strict=True):
            used = [read[first + source] for source in sources[weights != 0].tolist()]
            read.append(set().union(*used))
    return read[-network.layers[-1].n_inputs :]


def _of_worths(
    worths: Worths, owners: np.ndarray, distribution: Distribution, row: np.ndarray, report: Report
) -> tuple[np.ndarray, Fraction]:
    """The players' values and the base value: the means, over the distribution's rows, of those against each."""
    if distribution.rows is None and distribution.n_rows > MOST_DRAWN_ROWS:
        raise BudgetError(f"in rationals, enumeration takes marginals that give up to {MOST_DRAWN_ROWS:,} inputs")
    background = distribution.as_rows()
    assert background.rows is not None and background.counts is not None
    counts = background.counts.astype(object)
    values = np.full(owners.max() + 1, Fraction(0))
    for number, (other, count) in enumerate(zip(background.rows, counts, strict=True)):
        players = np.unique(owners[row != other])  # Any other player changes nothing, and has no value.
        if len(players) > MOST_PLAYERS:
            raise BudgetError(
                f"in rationals, enumeration takes up to {MOST_PLAYERS} players that differ, not {len(players):,}"
            )
        for share, part in _against_row(worths, owners, players, row, other):
            values[players] += count * part
            report("enumerating coalitions in rationals", (number + share) / len(counts))
    total_worth = counts @ worths(background.rows).astype(object)
    return values / counts.sum(), Fraction(total_worth, counts.sum())


def _against_row(
    worths: Worths, owners: np.ndarray, players: np.ndarray, row: np.ndarray, other: np.ndarray
) -> Iterator[tuple[float, np.ndarray]]:
    """For each batch of coalitions, the share done, and what the batch adds to the players' values.

    A coalition of s players adds its worth times joining[s - 1] to each member, and takes its worth times joining[s]
    from each other player.
    """
    n_players = len(players)
    if not n_players:
        return
    n_coalitions = 2**n_players
    # The last 0 serves both the empty coalition, which has no member, and the full one, which has no other player.
    joining = [*joining_weights(n_players), 0]
    batch = max(_BATCH_CELLS // len(row), 1)
    for start in range(0, n_coalitions, batch):
        coalitions = np.arange(start, min(start + batch, n_coalitions))  # Bit i stands for players[i].
        members = np.zeros((len(coalitions), owners.max() + 1), bool)
        members[:, players] = (coalitions[:, None] >> np.arange(n_players)) & 1
        found = worths(np.where(members[:, owners], row, other))
        may_overflow = int(np.abs(found).max()) * len(found) >= 2**63
        if may_overflow:
            found = found.astype(object)
        sizes = np.bitwise_count(coalitions)
        part = np.zeros(n_players, object)
        for size in np.unique(sizes).tolist():
            chosen = sizes == size
            inside = (found[chosen] @ members[chosen][:, players]).astype(object)
            outside = int(found[chosen].sum()) - inside
            part += joining[size - 1] * inside - joining[size] * outside
        yield start / n_coalitions, part * Fraction(1, math.factorial(n_players))
