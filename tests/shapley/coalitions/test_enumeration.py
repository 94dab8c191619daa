"""Enumeration against the definition and against the other methods, and the choice among them."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import shapcircuits as sc
from shapcircuits.network.staircase import Staircase
from shapcircuits.shapley.coalitions import enumeration
from shapcircuits.shapley.coalitions.chains import MOST_LINKED
from shapcircuits.shapley.coalitions.pairs import KEPT_PLANES
from shapcircuits.shapley.coalitions.plain import RowsEvaluator
from shapcircuits.shapley.coalitions.program import CHAINED, FEWEST_DENSE, SUM_BITS, build_program
from tests.oracles import all_levels, random_layers, random_network
from tests.shapley.games import DISTRIBUTIONS, Case, assert_as_defined, definition, random_case

OUTPUTS = ("class", "score", "probability")
SEEDS = st.integers(0, 10**6)


def dense(*widths, weights="binary"):
    return sc.Network.from_dense(random_layers(np.random.default_rng(0), widths, weights))


def convolutional(side=4):
    rng = np.random.default_rng(0)
    stack = sc.LayerStack((side, side, 1), values=(0, 1))
    stack.conv2d(rng.choice([-1, 1], (2, 2, 1, 3)), -0.5, padding="same").max_pool((2, 2), strides=(1, 1)).threshold()
    stack.conv2d(rng.choice([-1, 1], (2, 2, 3, 2))).threshold().flatten()
    return sc.Network.from_stack(stack.dense(rng.normal(size=(stack.shape[0], 3))))


def against_opposite(network, flips):
    """One row, and a background row that differs from it in `flips` features."""
    rng = np.random.default_rng(1)
    row = rng.integers(2, size=(1, len(network.encoder)), dtype=np.uint8)
    other = row ^ (rng.permutation(row.size) < flips)
    return Case(
        network=network,
        options={"background": other},
        drawn=other,
        shares=np.ones(1),
        owners=np.arange(row.size),
        levels=row,
    )


@pytest.mark.parametrize("output", OUTPUTS)
@settings(max_examples=30)
@given(seed=SEEDS, distribution=st.sampled_from(DISTRIBUTIONS[1:]), players=st.booleans(), region=st.booleans())
def test_small_networks_agree_with_the_definition(output, seed, distribution, players, region):
    case = random_case(random_network(seed), seed, distribution, players=players, region=region)
    assert_as_defined(case, output, "enumeration", exact=output != "probability", label=0 if seed % 5 == 0 else None)


@pytest.mark.parametrize("output", OUTPUTS)
@pytest.mark.parametrize(
    "network",
    [dense(14, 70, 9, 4), dense(14, 6, 5, 1, weights="real"), dense(14, 7, 2, weights="integer"), convolutional()],
    ids=["binary", "real", "integer", "convolutional"],
)
def test_many_blocks_agree_with_the_definition(network, output):
    assert_as_defined(against_opposite(network, 13), output, "enumeration", exact=False)


@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
@settings(max_examples=15)
@given(seed=SEEDS, region=st.booleans())
def test_players_on_the_circuit_agree_with_the_definition(distribution, seed, region):
    case = random_case(random_network(seed), seed, distribution, players=True, region=region)
    assert_as_defined(case, "class", "circuit", label=0 if seed % 5 == 0 else None)


@pytest.mark.parametrize(("output", "other"), [("class", "circuit"), ("score", "units")])
def test_it_agrees_with_the_compiled_methods(output, other):
    rows = np.random.default_rng(0).integers(2, size=(8, 20))
    rows[1] = 1 - rows[0]
    options = {"background": rows[1:], "output": output}
    found = [sc.Explainer(dense(20, 9, 5, 3), method=name, **options)(rows).values for name in ("enumeration", other)]
    assert found[0].any(axis=None)
    np.testing.assert_allclose(*found, rtol=0, atol=1e-12)


@pytest.mark.parametrize(("place", "output"), [*itertools.product(["first", "later"], OUTPUTS), ("last", "class")])
def test_a_tie_that_only_long_weights_settle(monkeypatch, place, output):
    """Two huge weights cancel, and what decides the sum is far below what the kernel keeps."""
    huge = 2**80
    close = [[huge], [-huge], *[[1]] * 10], [0]
    same = np.eye(12, dtype=int), [0] * 12
    layers = {"first": [close, ([[1]], [0])], "later": [same, close, ([[1]], [0])], "last": [same, close]}[place]
    redone = []
    plainly = RowsEvaluator.add_blocks
    monkeypatch.setattr(RowsEvaluator, "add_blocks", lambda *given: redone.append(plainly(*given)))
    assert_as_defined(against_opposite(sc.Network.from_dense(layers), 12), output, "enumeration", exact=False)
    assert redone


def test_several_sigmoids():
    stack = sc.LayerStack((6,)).dense(np.random.default_rng(0).normal(size=(6, 3)) * 30)
    stack.last_activation = "sigmoid"
    assert_as_defined(against_opposite(sc.Network.from_stack(stack), 6), "probability", "enumeration", exact=False)


def test_players_that_do_not_differ_cost_nothing_and_get_nothing():
    network = dense(2000, 30, 30, 3)
    case = against_opposite(network, 12)
    result = sc.Explainer(network, output="probability", **case.options)(case.levels)
    assert result.method == "enumeration" and not result.values.to_numpy()[case.levels == case.drawn].any()
    assert result.values.sum(axis=1)[0] == pytest.approx(result.outputs[0] - result.base_values[0], abs=1e-12)


def test_the_values_do_not_depend_on_the_number_of_threads(monkeypatch):
    case = against_opposite(dense(40, 30, 30, 3), 19)
    found = []
    for threads in ("1", "3"):
        monkeypatch.setenv("SHAPCIRCUITS_THREADS", threads)
        found.append(sc.Explainer(case.network, output="score", **case.options)(case.levels).values)
    assert found[0].equals(found[1])


@pytest.mark.parametrize(
    ("widths", "output", "flips", "method"),
    [
        ((12, 9, 3), "class", 12, "circuit"),
        ((12, 9, 5, 3), "score", 12, "units"),
        ((300, 40, 3), "score", 200, "units"),
        ((300, 40, 3), "class", 15, "enumeration"),
        ((300, 40, 9, 3), "score", 15, "enumeration"),
        ((12, 9, 3), "probability", 12, "enumeration"),
    ],
)
def test_the_cheapest_method_is_chosen(widths, output, flips, method):
    case = against_opposite(dense(*widths), flips)
    assert sc.Explainer(case.network, output=output, **case.options)(case.levels).method == method


@pytest.mark.parametrize("output", OUTPUTS)
def test_a_refusal_says_how_many_players_fit_and_its_advice_works(output):
    case = against_opposite(dense(144, 40, 20, 3), 100)
    with pytest.raises(sc.BudgetError, match=r"100 players .* about [23]\d would fit in 300 s.*players=.*sc\.estimate"):
        sc.Explainer(case.network, output=output, **case.options)(case.levels)
    result = sc.Explainer(case.network, output=output, players=sc.patches((12, 12), 3), **case.options)(case.levels)
    assert result.method == "enumeration" and list(result.values) == list(range(16))


def test_a_run_that_passes_its_budget_stops():
    case = against_opposite(dense(40, 30, 30, 3), 33)
    choice = sc.Explainer(case.network, output="probability", budget=sc.Budget(0.2), **case.options).choice_for(None)
    with pytest.raises(sc.BudgetError, match=r"time budget .* enumerating coalitions"):
        enumeration.Enumeration(choice.game, None).values(case.levels, 0, enumeration.ValueRule(), choice.meter())


def test_a_probability_needs_rows_unless_the_inputs_are_few():
    assert sc.Explainer(dense(5, 4, 1), output="probability")([0] * 5).method == "enumeration"
    with pytest.raises(sc.BudgetError, match=r"needs background rows.*background=.*sc\.estimate"):
        sc.Explainer(dense(40, 4, 1), output="probability")
    with pytest.raises(sc.InputError, match="not a rational number"):
        sc.Explainer(dense(5, 4, 1), output="probability", exact=True)([0] * 5)


@pytest.mark.parametrize("weights", ["binary", "ternary"])
@pytest.mark.parametrize("widths", [(33, 47), (48, 32), (255, 62), (256, 129), (32, 63, 64, 40)])
def test_dense_layers_of_every_remainder(widths, weights):
    """Their units are counted in groups of 16 sources, then pairs, and one more; or in chains, by groups of 8."""
    assert_all_inputs_as_defined(dense(12, *widths, 2, weights=weights))


def test_chains_of_units_whose_weights_lean_to_one_sign():
    rng = np.random.default_rng(0)
    first, _, last = random_layers(rng, [12, 40, 41, 2])
    leaning = np.where(np.arange(40)[:, None] < np.arange(41), 1, -1)  # Unit u has u weights of +1.
    network = sc.Network.from_dense([first, (leaning, rng.integers(-6, 7, size=41)), last])
    program = build_program(sc.Explainer(network, background=[[0] * 12], method="enumeration").game_for(None))
    assert (program.later.kinds == CHAINED).all()
    assert_all_inputs_as_defined(network)


@pytest.mark.parametrize("fan_in", [32, 63, 64, 130])
def test_a_long_chain_with_equal_opposite_and_constant_units(fan_in):
    """Each unit is the last with a few signs turned, so running sums wrap around. There are more than fit one tree."""
    rng = np.random.default_rng(fan_in)
    count = MOST_LINKED + 20
    first, _, last = random_layers(rng, [11, fan_in, count, 2])
    turned = np.where(rng.random((fan_in, count)) < 2 / fan_in, -1, 1)
    weights = np.cumprod(turned, axis=1) * rng.choice([-1, 1], count)
    biases = rng.integers(-6, 7, size=count)
    biases[::25] = rng.choice([-fan_in - 1, -fan_in, fan_in - 1, fan_in], len(biases[::25]))
    network = sc.Network.from_dense([first, (weights, biases), last])
    program = build_program(sc.Explainer(network, background=[[0] * 11], method="enumeration").game_for(None))
    assert program.chains.depths.max() > 50
    assert_all_inputs_as_defined(network)


def test_more_first_layer_sums_than_can_be_kept():
    network = dense(13, 200, 2, weights="real")
    assert 200 * SUM_BITS > 2 * KEPT_PLANES
    assert_all_inputs_as_defined(network)


def assert_all_inputs_as_defined(network):
    inputs = all_levels(network)
    worths = network.score_levels(inputs)[:, 1]
    explainer = sc.Explainer(network, background=inputs[:1], output="score", label=1, method="enumeration")
    np.testing.assert_allclose(explainer(inputs[-1:]).values.iloc[0], definition(worths).shap[::-1], 0, 1e-9)


def test_as_many_players_as_make_a_dense_count():
    """Every step of the first layer is 1 or -1, and its sums are kept from block to block."""
    signs = np.random.default_rng(0).choice([-1, 1], (FEWEST_DENSE, 2))
    network = sc.Network.from_dense([(signs, [1, -1]), ([[1], [2]], [0])])
    row = np.ones((1, FEWEST_DENSE), int)
    ours, wanted = (
        sc.Explainer(network, background=1 - row, output="score", method=method)(row).values
        for method in ("enumeration", "units")
    )
    assert np.allclose(ours, wanted, 0, 1e-10)


@pytest.mark.parametrize(("values", "n_cuts"), [([-1, 1], 3), ([-1, 0, 1], 1), ([-1, 0, 1], 2)])
def test_chains_of_like_units_with_zeros_and_several_steps(values, n_cuts):
    rng = np.random.default_rng(n_cuts)
    levels = Staircase.rounding(0, n_cuts)
    stack = sc.LayerStack((12,), (0, 1)).dense(rng.integers(-2, 3, (12, 50))).quantize([levels])
    like = np.where(rng.random((50, 30)) < 0.2, rng.choice(values, (50, 30)), rng.choice(values, (50, 1)))
    weights = like * rng.choice([-1, 1], 30)
    bias = rng.normal(size=30) * [*[2] * 28, 500, 500] - weights.sum(axis=0) * n_cuts / 2
    stack.dense(weights, bias).affine(0.3).quantize([levels])
    network = sc.Network.from_stack(stack.dense(rng.normal(size=(30, 1))))
    explainer = sc.Explainer(network, background=[[0] * 12], output="score", label=1, method="enumeration")
    worths = network.scores(np.arange(2**12)[:, None] >> np.arange(12) & 1)[:, 0]
    np.testing.assert_allclose(explainer([[1] * 12]).values.iloc[0], definition(worths).shap, atol=1e-10)
    assert build_program(explainer.game_for(None)).chains.depths.max() > 1
