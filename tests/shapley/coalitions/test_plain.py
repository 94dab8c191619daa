"""A plain evaluator in place of the bit-sliced one, for enumeration and for estimates."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import shapcircuits as sc
from shapcircuits.shapley.coalitions import plain, sliced
from tests.oracles import random_network
from tests.shapley.coalitions.test_enumeration import OUTPUTS, SEEDS, against_opposite, dense
from tests.shapley.games import DISTRIBUTIONS, assert_as_defined, random_case


@pytest.fixture(scope="module", autouse=True)
def plain_only():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sliced, "SlicedEvaluator", plain.RowsEvaluator)
        yield


@settings(max_examples=15)
@given(SEEDS, st.sampled_from(OUTPUTS), st.sampled_from(DISTRIBUTIONS[1:]), st.booleans(), st.booleans())
def test_small_networks_agree_with_the_definition(seed, output, distribution, players, region):
    case = random_case(random_network(seed), seed, distribution, players=players, region=region)
    assert_as_defined(case, output, "enumeration", exact=False)


def test_many_blocks_in_many_calls_agree_with_the_definition(monkeypatch):
    monkeypatch.setattr(plain, "_CELLS_A_CALL", 14 * 700)
    assert_as_defined(against_opposite(dense(14, 9, 5, 3), 13), "score", "enumeration", exact=False)


def test_an_estimate_agrees_with_the_units():
    network = dense(40, 3, 1)
    rows = np.random.default_rng(0).integers(2, size=(4, 40))
    options = {"background": rows[1:], "output": "score"}
    exact = sc.Explainer(network, method="units", **options)(rows[0]).values
    result = sc.estimate(network, rows[0], error=0.2, **options)
    assert ((result.values - exact).abs() <= result.errors).all(axis=None)
    assert np.corrcoef(result.values.iloc[0], exact.iloc[0])[0, 1] > 0.9
