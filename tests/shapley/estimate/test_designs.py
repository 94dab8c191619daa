"""Designs have no bias, and the proved bound is the betting bound."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from shapcircuits.runtime.budget import Meter
from shapcircuits.shapley.estimate import designs, intervals
from shapcircuits.shapley.estimate.samples import N_MOMENTS, SQUARES, SUMS
from tests.shapley.games import definition

SEEDS = st.integers(0, 10**6)


def members_of(design):
    """Booleans of shape (lanes, places)."""
    by_place = np.concatenate(design.slices, axis=1).view(np.uint8)
    return np.unpackbits(by_place, axis=1, count=design.lanes, bitorder="little").T.astype(bool)


@settings(max_examples=20)
@given(seed=SEEDS, n_places=st.integers(4, 6), length=st.integers(4, 16), n_tunings=st.sampled_from([None, 0, 1, 3]))
def test_the_mean_over_all_deals_is_the_true_value(seed, n_places, length, n_tunings):
    design = designs._order(n_places) if n_tunings is None else designs._reuse(n_places, length * n_places, n_tunings)
    worth = np.random.default_rng(seed).uniform(size=2**n_places)
    deals = np.array(list(itertools.permutations(range(n_places))))
    coalitions = members_of(design)[:, deals] @ 2 ** np.arange(n_places)
    samples = np.take_along_axis(design.values(worth[coalitions.T]), deals, axis=1)
    np.testing.assert_allclose(samples.mean(axis=0), definition(worth).shap, rtol=0, atol=1e-12)
    np.testing.assert_allclose(samples.sum(axis=1), worth[-1] - worth[0], rtol=0, atol=1e-12)
    assert np.abs(samples).max() <= design.reach


@pytest.mark.parametrize(("n_players", "tolerance"), [(3, 1e-12), (23, 0.03), (100, 0.01), (4100, 1e-9)])
def test_one_sample_nearly_settles_a_quadratic_game(n_players, tolerance):
    """Each player adds its own amount, and each pair of neighbours another, which they share."""
    design = designs.design_for(n_players, 1, Meter(None), is_normal=True, has_one_other=True)
    own, shared = np.random.default_rng(0).uniform(-1, 1, (2, n_players))
    members = members_of(design)[:, :n_players]
    worths = [line @ own + (line & np.roll(line, -1)) @ shared for line in members]
    found = design.values(np.array([worths]))[0, :n_players]
    np.testing.assert_allclose(found, own + (shared + np.roll(shared, 1)) / 2, rtol=0, atol=tolerance)


@settings(max_examples=50)
@given(seed=SEEDS, count=st.integers(2, 3000), shape=st.sampled_from([0.001, 0.1, 1, 50]))
def test_a_bet_against_either_end_of_a_proved_interval_wins(seed, count, shape):
    """The wealth is multiplied out, sample by sample. With many, a bet against a mean half as far does not win."""
    samples = np.random.default_rng(seed).beta(shape, 2, count)
    moments = np.zeros((N_MOMENTS, 1))
    moments[[SUMS, SQUARES], 0] = samples.sum(), samples @ samples
    evidence = intervals.Evidence.of(moments, count, np.array([[0], [1]]), 0.95)
    (half_width,) = evidence.half_widths(is_normal=False)
    stakes = intervals._STAKES.reshape(-1, 1)

    def wins(distances, gap):
        mean = distances.mean() - gap
        return mean <= 1e-15 or np.log1p(stakes * (distances / mean - 1)).sum(axis=1).max() >= np.log(40 * len(stakes))

    assert wins(samples, half_width) and wins(1 - samples, half_width)
    assert count < 300 or not (wins(samples, half_width / 2) and wins(1 - samples, half_width / 2))
