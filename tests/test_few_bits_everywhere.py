"""Every method, route and query on networks of few-bit units, against the definition."""

import numpy as np
import pandas as pd
import pytest

import shapcircuits as sc
from shapcircuits.network.staircase import Staircase
from shapcircuits.shapley.coalitions import choosing, counting
from tests.compilers.test_routes import WAYS, assert_equal
from tests.few_bits import few_bit_network, random_few_bit
from tests.oracles import all_rows
from tests.queries import test_against_enumeration as queries
from tests.shapley.games import DISTRIBUTIONS, assert_as_defined, definition, random_case

pytestmark = pytest.mark.filterwarnings("ignore::shapcircuits.errors.ShapCircuitsWarning")


@pytest.mark.parametrize("seed", range(9))
@pytest.mark.parametrize(("output", "method"), [("class", "circuit"), ("score", "units")])
def test_circuits_and_units(seed, output, method):
    case = random_case(few_bit_network(seed), seed, DISTRIBUTIONS[seed // 3], players=seed % 4 == 3)
    assert_as_defined(case, output, method)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("most_cuts", [3, 12])
def test_enumeration_by_slices_and_by_a_forward_pass(seed, most_cuts):
    network, _ = random_few_bit(seed, most_cuts=most_cuts)
    case = random_case(network, seed, "background", players=seed % 2)
    for output in ("class", "score", "probability"):
        assert_as_defined(case, output, "enumeration", exact=output != "probability")


@pytest.mark.parametrize("seed", range(9))
@pytest.mark.parametrize("sizes", [[0.5, 1, 2], [0.5, 1, 1e-30], [0.1, 1 / 3, 1e307]])
def test_a_forward_pass_on_numbers_that_tie_round_or_overflow(seed, sizes, monkeypatch):
    monkeypatch.setattr(choosing, "_MOST_SLICED_VALUES", 0)
    if seed % 2:
        monkeypatch.setattr(counting, "_MOST_FOLLOWED_STEPS", 0)
    network, _ = random_few_bit(seed, values=None)
    count = len(network.encoder)
    row, other = np.random.default_rng(seed).choice([0, *sizes, *np.negative(sizes)], (2, count))
    result = sc.Explainer(network, background=[other], output="score", label=1)([row])
    members = np.arange(2**count)[:, None] >> np.arange(count) & 1
    scores = network.scores(np.where(members, row, other))
    np.testing.assert_allclose(
        result.values.iloc[0], definition(scores[:, min(1, scores.shape[1] - 1)]).shap, atol=1e-10
    )


@pytest.mark.parametrize("seed", range(6))
def test_estimates_hold_the_exact_values(seed):
    network, _ = random_few_bit(seed, most_cuts=(3, 12)[seed % 2])
    rows = all_rows(network).sample(4, random_state=seed)
    options = {"background": rows[1:], "output": "score"}
    exact = sc.Explainer(network, **options)(rows[:1])
    estimate = sc.estimate(network, rows[:1], error=0.5, **options)
    assert ((estimate.values - exact.values).abs() <= estimate.errors + 1e-9).all(axis=None)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("seed", range(1, 7))
def test_every_route_and_its_proof(way, seed):
    network = few_bit_network(seed)
    circuit = sc.compile(network, **WAYS[way])
    assert_equal(circuit, network)
    assert sc.verify(circuit, network)


@pytest.mark.parametrize("seed", range(8))
def test_queries(seed, monkeypatch):
    monkeypatch.setattr(queries, "random_network", few_bit_network)
    queries.test_counts_marginals_and_essential_features.hypothesis.inner_test(seed)
    queries.test_reasons.hypothesis.inner_test(seed)
    queries.test_model_robustness_unateness_and_dependence(seed)
    queries.check_robustness(queries.Case(seed))
    if seed < 3:
        queries.test_robustness_of_a_network_too_large_to_compile(seed, monkeypatch)


def test_a_dense_network_on_grey_levels_is_drawn_as_an_image(tmp_path):
    levels = [Staircase.rounding(0, 3)]
    stack = sc.LayerStack((4,), None).quantize(levels).dense(np.ones((4, 1)) / 4).quantize(levels).dense([[1]])
    network = sc.Network.from_stack(stack)
    result = sc.Explainer(network, background=[[0] * 4], output="score")([[3, 2, 0, 1]])
    sc.plots.save_plot(tmp_path / "a.svg", network, result, shape=(2, 2))
    assert "<image" in (tmp_path / "a.svg").read_text()


def test_dask_and_plots(tmp_path):
    frames = pytest.importorskip("dask.dataframe")
    network, _ = random_few_bit(3, most_cuts=12)
    rows = all_rows(network)[::37]
    explainer = sc.Explainer(network, background=rows, output="probability")
    result = explainer(rows)
    pd.testing.assert_frame_equal(explainer(frames.from_pandas(rows, npartitions=2)).compute(), result.values)
    sc.plots.waterfall(result, row=1).figure.savefig(tmp_path / "waterfall.png")
    assert (tmp_path / "waterfall.png").stat().st_size
