"""Estimates: their intervals hold, their values add up, and they never pass for exact ones."""

import dataclasses
import functools
import json
import re
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest

import shapcircuits as sc
from shapcircuits.explanation_file import INTERVALS, read_explanation
from shapcircuits.runtime import progress
from shapcircuits.shapley.coalitions.plain import RowsEvaluator
from tests.oracles import all_rows, random_layers, random_network
from tests.shapley.coalitions.test_enumeration import OUTPUTS, against_opposite, dense
from tests.shapley.games import DISTRIBUTIONS, definition, random_case, worths


def rare(seed):
    """Class 1 at one input in 4,096."""
    signs = np.random.default_rng(seed).choice([-1, 1], (12, 1))
    return sc.Network.from_dense([(signs, [-11]), ([[1]], [0])]), (signs.T > 0).astype(int)


def adds_up(result, slack=1e-9):
    return np.allclose(result.values.sum(axis=1), result.outputs - result.base_values, rtol=0, atol=slack)


def small_case(seed):
    """One of five kinds of network, under one of three kinds of distribution, and the output to explain."""
    rng = np.random.default_rng(seed)
    distribution = DISTRIBUTIONS[seed % 3]
    if seed % 5 == 0:
        network, reaching = rare(seed)
        case = random_case(network, seed, distribution)
        flips = rng.permutation(12) < rng.choice([0, 1, 2, 6])
        return case._replace(levels=(reaching ^ flips).astype(np.uint8)), "class"
    if seed % 5 == 1:
        heavy_tailed = [(rng.standard_cauchy((9, 8)), rng.standard_cauchy(8)), (rng.standard_cauchy((8, 1)), [0])]
        return random_case(sc.Network.from_dense(heavy_tailed), seed, distribution), "score"
    if seed % 5 == 2:
        with_offset = [(rng.normal(size=(9, 6)), rng.normal(size=6)), (rng.normal(size=(6, 1)), [1e9])]
        return random_case(sc.Network.from_dense(with_offset), seed, distribution), "score"
    case = random_case(random_network(seed), seed, distribution, players=seed % 7 < 2, region=seed % 4 == 0)
    return case, OUTPUTS[seed // 3 % 3]


@functools.cache
def known_answer(seed):
    """A small case with its values and base value. The slack allows for the rounding of those under an offset."""
    case, output = small_case(seed)
    network = case.network
    if len(network.encoder) > 10:  # Every coalition against every input is too much, and circuits are tested apart.
        exact = sc.Explainer(network, method="circuit", **case.options)(case.rows[:1])
        return case, output, exact.values.iloc[0].to_numpy(), exact.base_values[0], 1e-12
    label = 1 if len(network.classes) == 2 else network.predict(case.rows[:1])[0]
    worth = worths(case, output, case.levels[0], label)
    return case, output, definition(worth).shap, worth[0], 1e-12 + 1e-14 * np.abs(worth).max()


@pytest.mark.parametrize(("intervals", "least_share"), [("proved", 0.95), ("normal", 0.92)])
def test_the_intervals_hold_on_200_networks(intervals, least_share):
    holds = []
    moved = []
    for seed in range(200):
        case, output, values, base, slack = known_answer(seed)
        error = 0.05
        if output == "score":
            error *= 1 + np.ptp(case.network.scores(all_rows(case.network)))
        options = {"output": output, "error": error, "intervals": intervals, "seed": seed, **case.options}
        result = sc.estimate(case.network, case.rows[:1], **options)
        gaps = np.abs(result.values.iloc[0] - values)
        assert adds_up(result, 1e-9 + slack) and result.errors.max(axis=None) <= error
        base_holds = abs(result.base_values[0] - base) <= result.base_errors[0] + slack
        holds.append((gaps <= result.errors.iloc[0] + slack).all() and base_holds)
        moved.append(gaps.max() > 1e-4)
    assert np.mean(holds) >= least_share and np.mean(moved) > 0.4


@pytest.mark.parametrize("intervals", INTERVALS)
def test_the_intervals_hold_for_a_class_that_one_input_in_4096_reaches(intervals):
    """Most runs see no gain at all for some player, where a normal approximation would claim an error of 0."""
    misses = []
    blind = []
    for seed in range(15):
        network, reaching = rare(seed)
        rows = np.vstack([reaching ^ (np.arange(12) < flips) for flips in (0, 1, 6, 12)])
        result = sc.estimate(network, rows, error=0.1, intervals=intervals, seed=seed)
        exact = sc.Explainer(network)(rows).values
        misses += ((result.values - exact).abs() > result.errors).any(axis=1).tolist()
        blind.append(((result.values == 0) & (exact != 0)).any(axis=None))
    assert np.mean(misses) <= 0.05 and np.mean(blind) > 0.5


@pytest.mark.parametrize(("inputs", "flips"), [(40, 31), (600, 480), (600, 512), (1300, 1200)])
def test_designs_of_any_length_give_the_exact_values_in_the_end(inputs, flips):
    """A fitted one, a plain one that nearly fills a block, and ones that span blocks."""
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


@pytest.mark.parametrize("intervals", INTERVALS)
def test_the_seed_alone_decides(monkeypatch, intervals):
    network = dense(30, 20, 10, 3)
    rows = np.random.default_rng(0).integers(2, size=(6, 30))

    def values(threads, seed=0, part=slice(3)):
        monkeypatch.setenv("SHAPCIRCUITS_THREADS", threads)
        return sc.estimate(network, rows[part], background=rows[3:], error=0.01, intervals=intervals, seed=seed).values

    first = values("1")
    assert first.equals(values("3")) and not first.equals(values("1", seed=1))
    np.testing.assert_allclose(values("2", part=slice(1, 2)), first[1:2], rtol=0, atol=1e-12)


def test_a_budget_that_ends_says_what_error_was_reached():
    network = dense(10, 8, 3)
    rows = np.random.default_rng(0).integers(2, size=(3, 10))
    with pytest.warns(sc.ShapCircuitsWarning) as notes:
        result = sc.estimate(network, rows, error=1e-9, budget=sc.Budget(0.5))
    assert re.search(r"ended at an error of [\d.e-]+, not the 1e-09 asked for", str(notes[-1].message))
    exact = sc.Explainer(network)(rows).values
    assert ((result.values - exact).abs() <= result.errors).all(axis=None) and adds_up(result)


def test_a_proved_run_that_cannot_end_in_time_says_so_at_its_start():
    with warnings.catch_warnings(action="error"), pytest.raises(sc.ShapCircuitsWarning) as raised:
        sc.estimate(dense(30, 20, 10, 3), np.ones(30), output="score", error=1e-5)
    assert re.search(r'the budget is 300 s\. intervals="normal" .* stops at 5%', str(raised.value))


@pytest.mark.parametrize("scale", [1e-3, 1, 1e6])
def test_a_score_with_normal_intervals_needs_no_error(scale):
    first, second, (weights, bias) = random_layers(np.random.default_rng(0), [40, 20, 10, 1])
    network = sc.Network.from_dense([first, second, (weights * scale, bias)])
    result = sc.estimate(network, np.ones(40), output="score", intervals="normal")
    wanted = max(0.05 * result.values.abs().max(axis=None), 0.01)
    assert result.errors.max(axis=None) <= wanted and (scale < 1 or result.errors.max(axis=None) > wanted / 2)


@pytest.mark.parametrize("n_others", [20, 1000])
def test_sweeps_take_away_the_noise_of_the_background(n_others):
    """Against each background row this game is linear, so nothing else is left. A long sweep is not taken at first."""
    rows = np.random.default_rng(0).normal(size=(1 + n_others, 4))
    result = sc.estimate(lambda table: table.sum(axis=1), rows[0], background=rows[1:], error=0.04)
    np.testing.assert_allclose(result.values.iloc[0], rows[0] - rows[1:].mean(axis=0), rtol=0, atol=1e-12)
    assert (result.errors > 0).all(axis=None)


@pytest.mark.parametrize("n_classes", [2, 3])
def test_a_wide_probability_is_estimated_around_its_score(n_classes):
    rng = np.random.default_rng(0)
    units = rng.choice([-1, 1], (10, 30)) * (rng.permuted(np.tile(np.arange(10), (30, 1)), axis=1).T < 3)
    scores = rng.normal(size=(30, 1 if n_classes == 2 else 3)) / 10
    network = sc.Network.from_dense([(units, np.zeros(30)), (scores, np.ones(scores.shape[1]))])
    wide = dataclasses.replace(network, training={"wide": True})
    rows = rng.integers(2, size=(6, 10))
    exact = sc.Explainer(network, output="probability")(rows)
    plain, around = (
        sc.estimate(model, rows, output="probability", intervals="normal", error=1, confidence=0.999)
        for model in (network, wide)
    )
    assert ((around.values - exact.values).abs() <= around.errors).all(axis=None) and adds_up(around)
    assert ((around.base_values - exact.base_values).abs() <= around.base_errors).all()
    assert around.errors.mean(axis=None) < plain.errors.mean(axis=None) * (0.4 if n_classes == 2 else 0.8)


def test_progress_shows_the_error_so_far(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_DELAY_SECONDS", 0)
    monkeypatch.setattr(progress, "_LINE_SECONDS", 0)
    monkeypatch.setattr(progress, "_bar", progress._line)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    sc.estimate(dense(30, 20, 10, 3), np.ones(30), background=np.zeros(30), output="score", error=0.1)
    shown = [float(error) for error in re.findall(r"Estimating \(error ([\d.e+]+)\)", capsys.readouterr().err)]
    assert shown[0] > shown[-1] >= 0.1


def test_a_file_says_which_intervals_it_has(tmp_path):
    path = tmp_path / "values.json"
    sc.estimate(dense(5, 4, 1), [0, 1, 1, 0, 1], intervals="normal", error=0.1).save(path)
    assert read_explanation(path).intervals.kind == "normal"
    document = json.loads(path.read_text())
    document["intervals"]["kind"] = "guessed"
    path.write_text(json.dumps(document))
    with pytest.raises(sc.InputError, match="unknown kind of intervals: 'guessed'"):
        read_explanation(path)


@pytest.mark.parametrize(("version", "kind"), [(2, "proved"), (3, "normal")])
def test_each_version_of_the_file_is_read(version, kind):
    saved = read_explanation(Path(__file__).parents[2] / f"samples/explanation_version_{version}_estimate.json")
    assert saved.intervals.kind == kind and saved.intervals.confidence == 0.95


@pytest.mark.parametrize(("asked", "intervals"), [({}, "proved"), ({"intervals": "normal"}, "normal")])
def test_an_estimate_says_that_it_is_one(asked, intervals):
    result = sc.estimate(dense(5, 4, 1), [[0, 1, 1, 0, 1]], output="probability", confidence=0.99, **asked)
    assert (result.method, result.intervals) == ("estimate", intervals)
    assert repr(result).startswith(f"Estimated SHAP values of the probability ({intervals} intervals at 99% ")
    table = result.table()
    assert table.loc[0, ["method", "intervals", "confidence"]].tolist() == ["estimate", intervals, 0.99]
    assert table["error of x3"].equals(result.errors["x3"]) and result.errors["x3"][0] > 0
    with pytest.warns(sc.ShapCircuitsWarning, match="estimates"):
        assert np.array_equal(result.to_shap().upper_bounds, result.values + result.errors)


@pytest.mark.parametrize(
    "options",
    [
        {"error": 0},
        {"error": float("nan")},
        {"error": "1"},
        {"confidence": 1},
        {"confidence": 95},
        {"seed": -1},
        {"intervals": "Normal"},
        {"intervals": ["normal"]},
    ],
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
    """The first layer is a dense count for some of these widths, and a design spans blocks for others."""
    network = sc.Network.from_dense(random_layers(np.random.default_rng(0), [width, 5, 1]))
    options = {"background": np.zeros(width), "output": "score"}
    exact = sc.Explainer(network, **options)(np.ones(width)).values
    result = sc.estimate(network, np.ones(width), error=0.03, **options)
    assert adds_up(result)
    assert ((result.values - exact).abs() <= result.errors).all(axis=None)
    assert np.corrcoef(result.values.iloc[0], exact.iloc[0])[0, 1] > 0.9
