"""Weights that are far apart in size make integers of any length. Every way through the package must take them."""

import itertools
from fractions import Fraction

import numpy as np
import pytest

import shapcircuits as sc
from tests.oracles import all_levels
from tests.queries.definitions import nearest
from tests.shapley.games import DISTRIBUTIONS, assert_as_defined, random_case

# The sums then have about 55 to 70 bits, around the limit of int64; or far more, past that of floats.
SMALL_WEIGHTS = (2.0**-30, 2.0**-35, 2.0**-37, 1e-12, 1e-15, 1e-40, 1e-310)


def layers_with(small, widths, seed):
    rng = np.random.default_rng(seed)
    layers = []
    for n_inputs, n_units in itertools.pairwise(widths):
        weights = rng.normal(size=(n_inputs, n_units)).astype("f4").astype(float)
        weights[rng.integers(n_inputs, size=n_units), np.arange(n_units)] *= small
        layers.append((weights, rng.normal(size=n_units).astype("f4")))
    return layers


def classes_in_fractions(layers, levels):
    exact = np.frompyfunc(lambda number: Fraction(float(number)), 1, 1)
    signals = 2 * levels.astype(object) - 1
    for weights, bias in layers:
        scores = signals @ exact(weights) + exact(bias)
        signals = np.where(scores >= 0, 1, -1).astype(object)
    return scores.argmax(axis=1) if scores.shape[1] > 1 else (scores[:, 0] >= 0).astype(int)


@pytest.mark.parametrize("small", SMALL_WEIGHTS)
@pytest.mark.parametrize("seed", range(3))
def test_a_neuron_of_many_inputs_compiles(small, seed):
    layers = layers_with(small, [18, 1], seed)
    levels = np.random.default_rng(seed).integers(2, size=(60, 18))
    circuit = sc.compile(sc.Network.from_dense(layers))
    assert circuit.predict(levels).tolist() == classes_in_fractions(layers, levels).tolist()


@pytest.mark.parametrize("seed", [1, 5])
def test_the_score_of_float64_weights_adds_up(seed):
    rng = np.random.default_rng(seed)
    layers = [(rng.normal(size=(a, b)), rng.normal(size=b)) for a, b in ((20, 16), (16, 1))]
    network = sc.Network.from_dense(layers)
    row, other = rng.integers(2, size=(2, 1, 20))
    by_units, by_enumeration = (
        sc.Explainer(network, background=other, output="score", method=method)(row).values
        for method in ("units", "enumeration")
    )
    np.testing.assert_allclose(by_units, by_enumeration, atol=1e-10)
    result = sc.Explainer(network, output="score")(row)
    np.testing.assert_allclose(result.values.sum(axis=1) + result.base_values, network.scores(row)[0], atol=1e-10)


@pytest.mark.parametrize("seed", range(len(SMALL_WEIGHTS)))
def test_every_method_and_query(seed):
    layers = layers_with(SMALL_WEIGHTS[seed], [6, 4, 3, 1 + seed % 3][: 4 - seed % 2], seed)
    network = sc.Network.from_dense(layers)
    levels = all_levels(network)
    classes = classes_in_fractions(layers, levels)
    assert network.predict(levels).tolist() == classes.tolist()
    for options in ({"method": "direct"}, {"method": "apply"}, {"route": "cnf"}):
        assert sc.compile(network, **options).predict(levels).tolist() == classes.tolist()
    assert sc.class_counts(network).tolist() == np.bincount(classes, minlength=len(network.classes)).tolist()
    distances = nearest(levels[:4, None] != levels, classes[:4, None] != classes)
    assert sc.robustness(network, levels[:4])["distance"].tolist() == distances.tolist()
    case = random_case(network, seed, DISTRIBUTIONS[seed % 3])
    for output, method in (("class", "circuit"), ("score", "units"), ("score", "enumeration")):
        assert_as_defined(case, output, method)
