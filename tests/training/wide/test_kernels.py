"""Each kernel of the wide trainer against a plain version."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import softmax

from shapcircuits.features.fitting import fit_encoder
from shapcircuits.runtime.budget import Meter
from shapcircuits.training.wide.assembly import assembled
from shapcircuits.training.wide.boosting import BATCH_ROUNDS, Booster, Pace, Task
from shapcircuits.training.wide.growing import RIDGE, Columns
from shapcircuits.training.wide.losses import Logistic, Softmax, SquaredError, Tweedie
from shapcircuits.training.wide.pruning import probes_like, pruned
from shapcircuits.training.wide.units import NO_COLUMN, Ensemble, Units, transposed
from tests.wide_samples import people

seeds = st.integers(0, 10**6)
TABLE, _ = people(400)
TABLE["months"] = np.where(TABLE["age"] % 4 < 2, -(TABLE["age"] % 4) - 8, TABLE.index % 40)
ENCODER = fit_encoder(
    TABLE, np.zeros(len(TABLE), int), binning="quantile", bins=30, special_values={"months": (-9, -8)}
)
LEVELS = ENCODER.levels(TABLE)
RANKED = np.array([feature.ranked for feature in ENCODER])
GREEDY = Pace(1, 1, 0, row_share=1, sample_rows=1e9, least_rows=0, most_tests=6, start_sizes=(0,))


def plain_fire(units, levels):
    """Booleans of shape (units, rows)."""
    passed = np.zeros((len(units.needs), len(levels)), int)
    for unit, test in np.argwhere(units.columns != NO_COLUMN):
        passed[unit] += units.passes[unit, test][levels[:, units.columns[unit, test]]]
    return passed >= units.needs[:, None]


def plain_gain(fired, gradients):
    return sum(gradients[side].sum() ** 2 / (side.sum() + RIDGE) for side in (fired, ~fired))


def random_ensemble(rng, n_units, n_outputs):
    units = Units.blank(n_units)
    for unit in range(n_units):
        columns = rng.permutation(len(ENCODER))[: rng.integers(1, 5)]
        units.columns[unit, : len(columns)] = columns
        units.needs[unit] = rng.integers(1, len(columns) + 1)
        for test, size in enumerate(ENCODER.sizes[columns]):
            units.passes[unit, test, :size] = np.cumsum(rng.random(size) < rng.choice([0.1, 0.7])) % 2
    return Ensemble(units, rng.normal(size=(n_units, n_outputs)), rng.normal(size=n_outputs))


def task_on(columns, targets, loss, price=0.0):
    levels = np.ascontiguousarray(LEVELS[:, columns])
    zeros = np.zeros(len(columns), np.int64)
    sizes = ENCODER.sizes[columns].astype(np.int64)
    table = Columns(
        levels, transposed(levels), sizes, RANKED[columns], zeros, zeros, zeros + price, zeros + 1, 1e9 * (not price)
    )
    return Task(table, targets.astype(np.float32), loss)


def first_unit(gradients, columns, price=0.0):
    """The unit that a greedy round grows on gradients of mean 0, and where it fires."""
    task = task_on(columns, gradients, SquaredError(), price)
    booster = Booster(task, np.ones(len(LEVELS)), np.random.default_rng(0))
    booster.advance(GREEDY)
    unit = booster.added(1).units
    return unit, plain_fire(unit, task.table.levels)[0]


def centred(values):
    return values - values.mean()


@given(seeds, st.sampled_from([0, 1, 3, 5]))
def test_the_best_cut_is_found_with_the_best_set_of_missing_and_special_values(seed, column):
    levels = LEVELS[:, column]
    gradients = centred(np.random.default_rng(seed).normal(size=len(LEVELS)))
    _, fired = first_unit(gradients, [column])
    loose = range(RANKED[column], ENCODER.sizes[column])
    sets = [chosen for size in range(len(loose) + 1) for chosen in itertools.combinations(loose, size)]
    tests = [(levels < cut) | np.isin(levels, chosen) for cut in range(RANKED[column] + 1) for chosen in sets]
    assert plain_gain(fired, gradients) == pytest.approx(max(plain_gain(test, gradients) for test in tests), rel=1e-4)


@given(seeds)
def test_the_best_set_of_categories_is_found(seed):
    rng = np.random.default_rng(seed)
    effects = rng.permutation([-3.0, -1, 0.5, 4])
    gradients = centred(effects[LEVELS[:, 2]] + rng.normal(size=len(LEVELS)))
    _, fired = first_unit(gradients, [2])
    sets = itertools.product([False, True], repeat=4)
    best = max(plain_gain(np.array(members)[LEVELS[:, 2]], gradients) for members in sets)
    assert plain_gain(fired, gradients) == pytest.approx(best)


@pytest.mark.parametrize("need", [1, 3])
def test_a_planted_rule_is_found_again(need):
    tests = [(LEVELS[:, 0] >= 8) & (LEVELS[:, 0] < 22), np.isin(LEVELS[:, 2], [0, 3]), LEVELS[:, 3] == 1]
    planted = np.sum(tests, axis=0) >= need
    unit, fired = first_unit(centred(planted), [0, 1, 2, 3, 4], price=0.3)
    assert len(set(fired ^ planted)) == 1  # The rule itself, or its opposite.
    assert set(unit.columns[0]) == {0, 2, 3, NO_COLUMN}


def targets_for(loss, rng):
    if isinstance(loss, Logistic | Softmax):
        return rng.integers(getattr(loss, "n_classes", 2), size=len(LEVELS)).astype(float)
    return rng.gamma(2, 0.5, len(LEVELS))


LOSSES = [SquaredError(), Logistic(), Softmax(4), Tweedie(1, 0.7), Tweedie(1.4, 2), Tweedie(2, 1)]


@given(seeds, st.sampled_from(LOSSES))
def test_a_gradient_is_the_slope_of_its_loss(seed, loss):
    rng = np.random.default_rng(seed)
    targets = targets_for(loss, rng)
    scores = rng.normal(size=(getattr(loss, "n_classes", 1), len(targets)))
    gradients, hessians = loss.slopes(scores, targets)
    nudge = 1e-6 * np.eye(len(scores))[:, :1]
    slopes = (loss.losses(scores - nudge, targets) - loss.losses(scores + nudge, targets)) / 2e-6
    np.testing.assert_allclose(gradients[0], slopes / (2 if isinstance(loss, SquaredError) else 1), atol=1e-6)
    assert (hessians > 0).all()


@given(seeds, st.sampled_from(LOSSES))
def test_each_round_takes_its_share_of_newtons_step_on_the_batchs_parabola(seed, loss):
    rng = np.random.default_rng(seed)
    task = task_on(list(range(len(ENCODER))), targets_for(loss, rng), loss)
    weights = rng.uniform(0.5, 2, len(LEVELS)) * (rng.random(len(LEVELS)) < 0.8)
    booster = Booster(task, weights, rng)
    scores = booster.scores.astype(float)
    gradients, hessians = (weights * slopes for slopes in loss.slopes(scores, task.targets))
    booster.advance(GREEDY._replace(rate=0.3, sample_rows=200, start_sizes=(0, 2), needs_all_share=0.5))
    added = booster.added(BATCH_ROUNDS)
    for fired in plain_fire(added.units, LEVELS):
        for side in (fired, ~fired):
            step = 0.3 * gradients[:, side].sum(axis=1) / (hessians[:, side].sum(axis=1) + RIDGE)
            scores[:, side] += step[:, None]
            gradients[:, side] -= step[:, None] * hessians[:, side]
    np.testing.assert_allclose(booster.scores, scores, atol=1e-4)
    np.testing.assert_allclose(added.scores(transposed(LEVELS)) + booster.start, scores.T, atol=1e-4)


@given(seeds, st.sampled_from([1, 3, 4]))
def test_an_ensemble_and_its_network_give_the_plain_scores(seed, n_outputs):
    ensemble = random_ensemble(np.random.default_rng(seed), 3, n_outputs)
    wanted = plain_fire(ensemble.units, LEVELS).T @ ensemble.weights + ensemble.offset
    np.testing.assert_allclose(ensemble.scores(transposed(LEVELS)), wanted, atol=1e-5)
    twice = Ensemble(
        Units.joined([ensemble.units] * 2), np.vstack([ensemble.weights / 2] * 2), ensemble.offset
    ).merged()
    assert len(twice.weights) == len(ensemble.merged().weights)
    classes = tuple("abcd"[:n_outputs]) if n_outputs > 1 else ()
    network = assembled(ENCODER, twice, classes, "softmax" if classes else "linear")
    assert set(np.unique(network.layers[0].weights)) <= {-1, 0, 1}
    if n_outputs == 1:
        np.testing.assert_allclose(network.predict(TABLE), wanted[:, 0], atol=1e-3)
    else:
        np.testing.assert_allclose(network.probabilities(TABLE), softmax(wanted, axis=1), atol=1e-3)
        assert network.predict(TABLE).tolist() == network.probabilities(TABLE).argmax(axis=1).tolist()
    counted = network.encoder.levels(TABLE).T
    assert [tuple(np.bincount(levels)) for levels in counted] == list(network.encoder.counts)


@pytest.mark.parametrize("keeps_signs", [False, True])
def test_pruning_keeps_the_scores_within_the_tolerance(keeps_signs):
    rng = np.random.default_rng(0)
    ensemble = random_ensemble(rng, 200, 1)
    ensemble.weights[20:] /= 50
    probes, others = (probes_like(LEVELS, np.ones(len(LEVELS)), rng) for _ in range(2))
    fewer = pruned(ensemble, probes, 0.002, Meter(None), keeps_signs=keeps_signs)
    error = np.mean(np.square(fewer.scores(others) - ensemble.scores(others)))
    assert len(fewer.weights) < 80
    assert 0.001 < error < 0.0025
    assert pruned(ensemble, probes, 1e-12, Meter(None), keeps_signs=keeps_signs) is ensemble
