"""Games of hundreds of features, which need long rules and large tables."""

import numpy as np
import pytest

import shapcircuits as sc
from shapcircuits.shapley.rules import ValueRule


def conjunction(count):
    return sc.Network.from_dense([(np.ones((count, 1)), [-count])])


@pytest.mark.parametrize("degree", [1, 2, 3, 4, 5, 14, 99, 784, 3001])
def test_the_rule_integrates_every_power_below_its_degree(degree):
    points, weights = ValueRule().points(degree)
    for power in {0, degree // 2, degree - 1}:
        assert weights @ points**power * (power + 1) == pytest.approx(1, rel=1e-12)


def test_features_of_a_long_conjunction_share_equally_against_any_background_row():
    count = 600
    absent = np.array([1, 16, 17, 128, 129, 145, 161, 400, 599, 600])
    background = np.arange(count) >= absent[:, None]
    values = sc.Explainer(conjunction(count), background=background)(np.ones(count)).values.to_numpy()
    np.testing.assert_allclose(values[0], (~background / absent[:, None]).mean(axis=0), rtol=1e-12)


def test_interactions_that_cannot_fit_are_refused():
    explainer = sc.Explainer(conjunction(600), budget=sc.Budget(gigabytes=1))
    with pytest.raises(sc.BudgetError, match="fewer rows"):
        explainer.interactions(np.ones((1000, 600)))
