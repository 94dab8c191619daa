"""Estimates: their intervals hold, their values add up, and they never pass for exact ones."""

import numpy as np
import pytest

import shapcircuits as sc
from shapcircuits.shapley.coalitions.plain import RowsEvaluator
from tests.oracles import all_rows, random_layers, random_network
from tests.shapley.coalitions.test_enumeration import OUTPUTS, against_opposite, dense
from tests.shapley.games import DISTRIBUTIONS, definition, random_case, worths


def rare(seed):
    """Class 1 at one input in 4,096."""
    signs = np.random.default_rng(seed).choice([-1, 1], (12, 1))
    return sc.Network.from_dense([(signs, [-11]), ([[1]], [0])]), (signs.T > 0).astype(int)


def adds_up(result):
    return np.allclose(result.values.sum(axis=1), result.outputs - result.base_values, rtol=0, atol=1e-9)


def test_the_intervals_hold_on_200_networks():
    misses = []
    moved = []
    for seed in range(200):
        output = OUTPUTS[seed // 3 % 3]
        network = random_network(seed)
        case = random_case(network, seed, DISTRIBUTIONS[seed % 3], players=seed % 7 < 2, region=seed % 5 == 0)
        error = 0.05
        if output == "score":
            error *= 1 + np.ptp(network.scores(all_rows(network)))
        result = sc.estimate(case.network, case.rows[:1], output=output, error=error, seed=seed, **case.options)
        worth = worths(case, output, case.levels[0], result.labels[0])
        gaps = np.abs(result.values.iloc[0] - definition(worth).shap)
        assert adds_up(result) and result.errors.max(axis=None) <= error
        base_gap = abs(result.base_values[0] - worth[0])
        misses.append((gaps > result.errors.iloc[0] + 1e-12).any() or base_gap > result.base_errors[0] + 1e-12)
        moved.append(gaps.max() > 1e-6)
    assert np.mean(misses) <= 0.05 and np.mean(moved) > 0.4


def test_the_intervals_hold_for_a_class_that_one_input_in_4096_reaches():
    """Most runs see no gain at all for some player, where a normal approximation would claim an error of 0."""
    misses = []
    blind = []
    for seed in range(40):
        network, reaching = rare(seed)
        rows = np.vstack([reaching ^ (np.arange(12) < flips) for flips in (0, 1, 6, 12)])
        result = sc.estimate(network, rows, error=0.1, seed=seed)
        exact = sc.Explainer(network)(rows).values
        misses += ((result.values - exact).abs() > result.errors).any(axis=1).tolist()
        blind.append(((result.values == 0) & (exact != 0)).any(axis=None))
    assert np.mean(misses) <= 0.05 and np.mean(blind) > 0.5


@pytest.mark.parametrize(("inputs", "flips"), [(40, 31), (600, 511), (600, 512), (1300, 1200)])
def test_orders_of_any_length_give_the_exact_values_in_the_end(inputs, flips):
    """Many orders in a block, two that just fill it, and one that spans blocks."""
    case = against_opposite(dense(inputs, 3, 1), flips)
    exact = sc.Explainer(case.network, output="score", **case.options)(case.levels).values
    result = sc.estimate(case.network, case.levels, output="score", error=0.03, **case.options)
    assert ((result.values - exact).abs() <= result.errors).all(axis=None) and adds_up(result)
    assert np.corrcoef(result.values.iloc[0], exact.iloc[0])[0, 1] > 0.9
    assert ((result.errors == 0).to_numpy() == (case.levels == case.drawn)).all()


def test_a_tie_that_only_long_weights_settle(monkeypatch):
    network = sc.Network.from_dense([([[2**80], [-(2**80)], [1], [2]], [0]), ([[1]], [0])])
    redone = []
    plainly = RowsEvaluator.worths
    monkeypatch.setattr(RowsEvaluator, "worths", lambda *given: redone.append(given) or plainly(*given))
    options = {"background": [[0, 0, 0, 0]]}
    result = sc.estimate(network, [1] * 4, error=0.2, **options)
    exact = sc.Explainer(network, **options)([1] * 4)
    assert redone and np.allclose(result.values, exact.values, rtol=0, atol=0.01)


def test_the_seed_alone_decides(monkeypatch):
    network = dense(30, 20, 10, 3)
    rows = np.random.default_rng(0).integers(2, size=(6, 30))

    def values(threads, seed=0, part=slice(3)):
        monkeypatch.setenv("SHAPCIRCUITS_THREADS", threads)
        return sc.estimate(network, rows[part], background=rows[3:], error=0.03, seed=seed).values

    first = values("1")
    assert first.equals(values("3")) and not first.equals(values("1", seed=1))
    np.testing.assert_allclose(values("2", part=slice(1, 2)), first[1:2], rtol=0, atol=1e-12)


def test_a_budget_that_ends_says_what_error_was_reached():
    network = dense(10, 8, 3)
    rows = np.random.default_rng(0).integers(2, size=(3, 10))
    with pytest.warns(sc.ShapCircuitsWarning, match=r"ended at an error of [\d.e-]+, not the 1e-09 asked for"):
        result = sc.estimate(network, rows, error=1e-9, budget=sc.Budget(0.5))
    exact = sc.Explainer(network)(rows).values
    assert ((result.values - exact).abs() <= result.errors).all(axis=None) and adds_up(result)


def test_an_estimate_says_that_it_is_one():
    result = sc.estimate(dense(5, 4, 1), [[0, 1, 1, 0, 1]], output="probability", confidence=0.99)
    assert result.method == "estimate" and repr(result).startswith("Estimated SHAP values of the probability")
    table = result.table()
    assert table.loc[0, ["method", "confidence"]].tolist() == ["estimate", 0.99]
    assert table["error of x3"].equals(result.errors["x3"]) and result.errors["x3"][0] > 0
    with pytest.warns(sc.ShapCircuitsWarning, match="estimates"):
        assert np.array_equal(result.to_shap().upper_bounds, result.values + result.errors)


@pytest.mark.parametrize(
    "options",
    [{"error": 0}, {"error": float("nan")}, {"error": "1"}, {"confidence": 1}, {"confidence": 95}, {"seed": -1}],
)
def test_bad_arguments(options):
    with pytest.raises(sc.InputError, match=f"{next(iter(options))} must be"):
        sc.estimate(dense(3, 1), [0, 0, 0], **options)


def test_a_circuit_is_not_estimated():
    network = sc.Network.from_dense(random_layers(np.random.default_rng(0), [3, 1]))
    with pytest.raises(sc.InputError, match="Explainer gives its exact values"):
        sc.estimate(sc.compile(network), [0, 0, 0])


@pytest.mark.parametrize("width", [40, 192, 270, 520])
def test_many_pixels_agree_with_the_units(width):
    """The first layer is a dense count for some of these widths, and an order spans blocks for others."""
    network = sc.Network.from_dense(random_layers(np.random.default_rng(0), [width, 5, 1]))
    options = {"background": np.zeros(width), "output": "score"}
    exact = sc.Explainer(network, **options)(np.ones(width)).values
    result = sc.estimate(network, np.ones(width), error=0.03, **options)
    assert adds_up(result)
    assert ((result.values - exact).abs() <= result.errors).all(axis=None)
    assert np.corrcoef(result.values.iloc[0], exact.iloc[0])[0, 1] > 0.9
