"""Each kernel of the wide trainer against a plain version."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import softmax

from shapcircuits.features.feature import MAX_LEVELS
from shapcircuits.features.fitting import fit_encoder
from shapcircuits.training.wide.assembly import assembled
from shapcircuits.training.wide.growing import RIDGE, Caution, Grower, Sample
from shapcircuits.training.wide.losses import LevelRows, LogLoss
from shapcircuits.training.wide.pruning import pruned
from shapcircuits.training.wide.units import Ensemble, WideUnit, transposed
from tests.wide_samples import people

seeds = st.integers(0, 10**6)
TABLE, _ = people(400)
ENCODER = fit_encoder(TABLE, np.zeros(len(TABLE), int), binning="quantile", bins=6)
LEVELS = ENCODER.levels(TABLE)


def plain_fire(unit, levels):
    return sum(test.passes[levels[:, test.column]].astype(int) for test in unit.tests) >= unit.need


def plain_gain(fired, slopes):
    return sum(slopes[side, 0].sum() ** 2 / (slopes[side, 1].sum() + RIDGE) for side in (fired, ~fired))


def random_ensemble(rng, n_units, n_outputs):
    units = []
    for _ in range(n_units):
        columns = rng.permutation(len(ENCODER))[: rng.integers(1, 5)]
        passes = rng.integers(0, 2, (len(columns), MAX_LEVELS), np.uint8)
        units.append(WideUnit(columns, passes, int(rng.integers(1, len(columns) + 1))))
    return Ensemble(units, rng.normal(size=(n_units, n_outputs)), rng.normal(size=n_outputs))


def grow(gradients, columns, price=0.0):
    slopes = np.column_stack([gradients, np.ones(len(gradients))])
    sample = Sample(np.arange(len(LEVELS)), np.array(columns), slopes)
    return Grower(ENCODER, LEVELS, Caution(price, price, least_rows=0)).grow(sample), slopes


@given(seeds, st.sampled_from([0, 1, 3]))
def test_no_cut_of_an_ordered_column_gains_more(seed, column):
    unit, slopes = grow(np.random.default_rng(seed).normal(size=len(LEVELS)), [column])
    levels = LEVELS[:, column]
    is_missing = levels == ENCODER.features[column].ranked
    cuts = [(levels < cut) | (is_missing & joins) for cut in range(levels.max() + 1) for joins in (False, True)]
    best = max(plain_gain(fired, slopes) for fired in cuts if fired.any())
    assert plain_gain(plain_fire(unit, LEVELS), slopes) >= best - 1e-9


@given(seeds)
def test_the_best_set_of_categories_is_found(seed):
    rng = np.random.default_rng(seed)
    effects = rng.permutation([-3.0, -1, 0.5, 4])
    gradients = effects[LEVELS[:, 2]] + rng.normal(size=len(LEVELS))
    unit, slopes = grow(gradients, [2])
    sets = itertools.product([False, True], repeat=4)
    best = max(plain_gain(np.array(members)[LEVELS[:, 2]], slopes) for members in sets)
    assert plain_gain(plain_fire(unit, LEVELS), slopes) == pytest.approx(best)


@pytest.mark.parametrize("need", [1, 3])
def test_a_planted_rule_is_found_again(need):
    tests = [np.isin(LEVELS[:, 0], [2, 3, 4]), np.isin(LEVELS[:, 2], [0, 3]), LEVELS[:, 3] == 1]
    planted = np.sum(tests, axis=0) >= need
    unit, _ = grow(planted - planted.mean(), range(5), price=0.05)
    assert len(set(plain_fire(unit, LEVELS) ^ planted)) == 1  # The rule itself, or its opposite.
    assert sorted(unit.columns) == [0, 2, 3]


@given(seeds, st.integers(2, 5))
def test_steps_keep_the_softmax_of_the_scores(seed, n_classes):
    rng = np.random.default_rng(seed)
    rows = LevelRows(LEVELS[:50], rng.integers(n_classes, size=50), rng.uniform(0.5, 2, 50), n_classes)
    loss = LogLoss(rows)
    scores = np.tile(loss.start, (50, 1))
    for _ in range(3):
        chances = softmax(scores, axis=1)
        gradients = rows.weights[:, None] * (np.eye(n_classes)[rows.targets] - chances)
        hessians = rows.weights[:, None] * chances * (1 - chances)
        slopes = loss.slopes(np.arange(50), rng)
        assert any(np.allclose(slopes.T, pair) for pair in zip(gradients.T, hessians.T, strict=True))
        fired = rng.integers(0, 2, 50, np.uint8)
        newton = [gradients[fired == side].sum(0) / (hessians[fired == side].sum(0) + RIDGE) for side in (0, 1)]
        step = loss.step(fired, 0.5)
        np.testing.assert_allclose(step, np.array(newton) * (0.25 if n_classes == 2 else 0.5), atol=1e-12)
        scores += step[fired]


@given(seeds, st.integers(1, 4))
def test_an_ensemble_and_its_network_give_the_plain_scores(seed, n_outputs):
    ensemble = random_ensemble(np.random.default_rng(seed), 3, n_outputs)
    fired = np.column_stack([plain_fire(unit, LEVELS) for unit in ensemble.units])
    wanted = fired @ ensemble.weights + ensemble.offset
    np.testing.assert_allclose(ensemble.scores(transposed(LEVELS)), wanted, atol=1e-12)
    twice = Ensemble(list(ensemble.units) * 2, np.vstack([ensemble.weights / 2] * 2), ensemble.offset).merged()
    assert len(twice.units) == 3
    classes = tuple("abcd"[:n_outputs]) if n_outputs > 1 else ()
    network = assembled(ENCODER, twice, classes)
    assert set(np.unique(network.layers[0].weights)) <= {-1, 0, 1}
    if n_outputs == 1:
        np.testing.assert_allclose(network.predict(TABLE), wanted[:, 0], atol=1e-3)
    else:
        np.testing.assert_allclose(network.probabilities(TABLE), softmax(wanted, axis=1), atol=1e-3)
        assert network.predict(TABLE).tolist() == network.probabilities(TABLE).argmax(axis=1).tolist()
    counted = network.encoder.levels(TABLE).T
    assert [tuple(np.bincount(levels)) for levels in counted] == list(network.encoder.counts)


def test_pruning_keeps_the_scores_within_the_tolerance():
    rng = np.random.default_rng(0)
    ensemble = random_ensemble(rng, 200, 1)
    ensemble.weights[20:] /= 50
    rows = LevelRows(LEVELS, np.zeros(len(LEVELS)), np.ones(len(LEVELS)), 0)
    fewer = pruned(ensemble, rows, 0.005, rng)
    error = np.mean(np.square(fewer.scores(transposed(LEVELS)) - ensemble.scores(transposed(LEVELS))))
    assert len(fewer.units) < 60
    assert 0.001 < error < 0.006
    assert pruned(ensemble, rows, 1e-12, rng) is ensemble
