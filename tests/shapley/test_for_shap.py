"""What shap's own operations and plots make of values that are estimates, or that do not add up."""

import copy
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
import shap

import shapcircuits as sc

NETWORK = sc.Network.from_dense([([[3], [-2], [2], [1], [-1]], [1])], list("abcde"))
ROWS = np.random.default_rng(0).integers(2, size=(6, 5))

OPERATIONS = {
    "scaled": lambda values, exact: values * 100,
    "negated": lambda values, exact: -3 * values,
    "divided": lambda values, exact: values / -0.01,
    "shifted": lambda values, exact: 2 + values - 7,
    "by an array": lambda values, exact: values[:5] * np.arange(-2, 3),
    "less the exact": lambda values, exact: values - exact,
    "from the exact": lambda values, exact: exact * 9 - values,
    "under the exact": lambda values, exact: (exact + 1) / (values + 2),
    "squared": lambda values, exact: values * values,
    "a row": lambda values, exact: (values * 100)[2],
    "a row first": lambda values, exact: values[2] * -100,
    "a column": lambda values, exact: values[:, "c"] * 100,
    "some rows": lambda values, exact: values[[4, 1]] * 100,
    "a cell": lambda values, exact: values[1, 2] * 100,
    "sampled": lambda values, exact: values.sample(3) * 100,
    "importance": lambda values, exact: values.abs.mean(0),
    "totals": lambda values, exact: values.sum(axis=1),
    "grouped": lambda values, exact: values.sum(axis=1, grouping={"a": "ab", "b": "ab"}),
    "extremes": lambda values, exact: values.max(0) - values.min(0),
    "median": lambda values, exact: values.percentile(50, 0),
    "flipped": lambda values, exact: values.flip,
    "reordered": lambda values, exact: values[:, list(exact.abs.mean(0).argsort.values)] * 100,
    "copied": lambda values, exact: pickle.loads(pickle.dumps(copy.deepcopy(values))) * 100,
}


@pytest.fixture(scope="module")
def estimated():
    with pytest.warns(sc.ShapCircuitsWarning, match="estimates"):
        return sc.estimate(NETWORK, ROWS, error=0.05).to_shap()


@pytest.mark.filterwarnings("ignore:.*encountered in divide")
@pytest.mark.parametrize("name", OPERATIONS)
def test_intervals_follow_the_values(name, estimated):
    """Wherever the true values lie in their intervals, what the operation makes of them lies in the new ones."""
    exact = sc.Explainer(NETWORK)(ROWS).to_shap()
    found = OPERATIONS[name](estimated, exact)
    assert type(found) is type(estimated) and np.shape(found.lower_bounds) == np.shape(found.values)

    def of_plain(values):
        plain = copy.copy(exact)
        plain.values = values
        return OPERATIONS[name](plain, exact).values

    np.testing.assert_allclose(found.values, of_plain(estimated.values))
    rng = np.random.default_rng(0)
    for share in np.linspace(0, 1, 11):
        corner = np.where(rng.random(ROWS.shape) < share, estimated.lower_bounds, estimated.upper_bounds)
        true = of_plain(corner)
        assert np.all(found.lower_bounds - 1e-12 <= true) and np.all(true <= found.upper_bounds + 1e-12)


def test_scaled_intervals_are_no_wider_than_need_be(estimated):
    scaled = estimated * -100
    np.testing.assert_array_equal(scaled.lower_bounds, estimated.upper_bounds * -100)
    np.testing.assert_array_equal(scaled.upper_bounds, estimated.lower_bounds * -100)


def test_shap_draws_a_scaled_estimate(estimated):
    plt.switch_backend("agg")
    scaled = estimated * 100
    ax = shap.plots.waterfall(scaled[0], show=False)
    assert sum(hasattr(container, "has_xerr") for axes in ax.figure.axes for container in axes.containers) == 5
    plt.close("all")
    for draw in (shap.plots.bar, shap.plots.beeswarm, shap.plots.violin, shap.plots.heatmap):
        draw(scaled, show=False)
        plt.close("all")
    shap.plots.bar(scaled.cohorts(2).abs.mean(0), show=False)
    plt.close("all")


def test_banzhaf_values_come_with_a_note():
    result = sc.Explainer(NETWORK).banzhaf(ROWS)
    assert not np.allclose(result.base_values + result.values.sum(axis=1), result.outputs)
    with pytest.warns(sc.ShapCircuitsWarning, match="do not add up to the model's output"):
        np.testing.assert_array_equal(result.to_shap().values, result.values)
