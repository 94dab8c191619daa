"""Random games on small networks, and their attributions from the definition."""

import itertools
import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

import shapcircuits as sc
from tests.oracles import all_levels

DISTRIBUTIONS = ("uniform", "independent", "background")


class Case(NamedTuple):
    """`drawn` lists rows of levels with their probabilities; `options` says the same to an `Explainer`."""

    network: sc.Network
    options: dict
    drawn: np.ndarray
    shares: np.ndarray
    owners: np.ndarray
    levels: np.ndarray

    @property
    def rows(self):
        return self.network.encoder.examples(self.levels)


def random_case(network, seed, distribution, *, players=False, region=False):
    """Two rows, and a random distribution of this kind. On request, random players and a subcube too."""
    rng = np.random.default_rng(seed)
    encoder = network.encoder
    every = all_levels(network)
    levels = every[rng.integers(len(every), size=2)]
    if distribution == "background":
        drawn = every[rng.integers(len(every), size=rng.integers(1, 5))]
        options = {"background": encoder.examples(drawn)}
        shares = np.full(len(drawn), 1 / len(drawn))
    elif distribution == "uniform":
        options = {"marginals": "uniform"}
        drawn = every
        shares = np.full(len(every), 1 / len(every))
    else:
        # Frequencies in a few rows: some levels never occur, so marginals of 0 and 1 are common.
        table = every[rng.integers(len(every), size=rng.integers(1, 6))]
        options = {"marginals": encoder.examples(table)}
        drawn = every
        shares = (every[:, None] == table).mean(axis=1).prod(axis=1)
    if region:
        free = np.flatnonzero(rng.random(len(encoder)) < 0.7)
        held = np.setdiff1d(range(len(encoder)), free)
        drawn = drawn.copy()
        drawn[:, held] = levels[:, held] = levels[0, held]
        options["region"] = sc.Subcube(encoder.examples(levels[:1]), free.tolist())
    owners = np.arange(len(encoder))
    if players:
        options["players"] = rng.integers(4, size=len(encoder)) * 10
        owners = np.unique(options["players"], return_inverse=True)[1]
    is_possible = shares > 0
    return Case(
        network=network,
        options=options,
        drawn=drawn[is_possible],
        shares=shares[is_possible],
        owners=owners,
        levels=levels,
    )


def plain_output(network, output, rows):
    """The explained value for every label, by the network's public methods."""
    if output == "class":
        return np.eye(len(network.classes))[network.predict(rows)]
    if output == "probability":
        return network.probabilities(rows)
    scores = network.scores(rows)
    if scores.shape[1] == 1 and network.classes:
        return np.hstack([-scores, scores])
    return scores


def worths(case, output, row, label):
    """Every coalition's worth. Bit p of the position says whether player p is in."""
    encoder = case.network.encoder
    count = case.owners.max() + 1
    members = np.arange(2**count)[:, None] >> np.arange(count) & 1
    mixed = np.where(members[:, None, case.owners], row, case.drawn).reshape(-1, len(row))
    # The network is asked once about each distinct mixture.
    numbers = np.ravel_multi_index(mixed.T, encoder.sizes)
    _, firsts, inverse = np.unique(numbers, return_index=True, return_inverse=True)
    outputs = plain_output(case.network, output, encoder.examples(mixed[firsts]))
    values = outputs[inverse.ravel(), label]
    return values.reshape(len(members), -1) @ case.shares


class Attributions(NamedTuple):
    shap: np.ndarray
    banzhaf: np.ndarray
    interactions: np.ndarray


def joining_weights(count):
    """For each k, the chance that a player follows a given k others in a random order of `count` players."""
    orders = [math.factorial(k) * math.factorial(count - k - 1) for k in range(count)]
    return np.array([Fraction(ways, math.factorial(count)) for ways in orders], float)


def definition(worth):
    """Shapley values, Banzhaf values, and Shapley interactions in shap's convention."""
    count = len(worth).bit_length() - 1
    coalitions = np.arange(len(worth))
    shap = np.zeros(count)
    banzhaf = np.zeros(count)
    pairs = np.zeros((count, count))
    for i in range(count):
        others = coalitions[coalitions >> i & 1 == 0]
        gains = worth[others | 1 << i] - worth[others]
        shap[i] = joining_weights(count)[np.bitwise_count(others)] @ gains
        banzhaf[i] = np.mean(gains)
    for i, j in itertools.permutations(range(count), 2):
        both = 1 << i | 1 << j
        others = coalitions[coalitions & both == 0]
        gains = worth[others | both] - worth[others | 1 << i] - worth[others | 1 << j] + worth[others]
        # The pair joins as one player, and its interaction is halved between two cells.
        pairs[i, j] = joining_weights(count - 1)[np.bitwise_count(others)] @ gains / 2
    return Attributions(shap=shap, banzhaf=banzhaf, interactions=pairs + np.diag(shap - pairs.sum(axis=1)))


def assert_as_defined(case, output, method, *, exact=True, label=None, model=None):
    """Every kind of value that an explainer with this method gives for the case's network, or a `model` of it."""
    explainer = sc.Explainer(model or case.network, label=label, output=output, method=method, **case.options)
    result = explainer(case.rows)
    banzhaf = explainer.banzhaf(case.rows)
    pairs = explainer.interactions(case.rows)
    assert (result.method, result.output) == (method, output) and not result.errors.any(axis=None)
    for position, row in enumerate(case.levels):
        worth = worths(case, output, row, result.labels.iloc[position])
        found = result.values.iloc[position], banzhaf.values.iloc[position], pairs.values.loc[position]
        for values, wanted in zip(found, definition(worth), strict=True):
            np.testing.assert_allclose(values, wanted, rtol=0, atol=1e-10)
        ends = [result.base_values.iloc[position], result.outputs.iloc[position]]
        np.testing.assert_allclose(ends, worth[[0, -1]], rtol=0, atol=1e-10)
    if exact:
        rational = explainer(case.rows[:1], exact=True)
        assert all(type(value) is Fraction for value in [*rational.values.iloc[0], *rational.base_values])
        np.testing.assert_allclose(rational.values.astype(float), result.values[:1], rtol=0, atol=1e-10)
        np.testing.assert_allclose(rational.base_values.astype(float), result.base_values[:1], rtol=0, atol=1e-10)
    return explainer
