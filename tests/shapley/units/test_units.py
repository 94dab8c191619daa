"""The score by units, and each of its engines, against the definition and against plain twins."""

import itertools
import math
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import shapcircuits as sc
from shapcircuits.shapley import methods
from shapcircuits.shapley.units import crossings, method, spreading
from tests.oracles import random_layers, random_network
from tests.shapley.games import DISTRIBUTIONS, Case, assert_as_defined, random_case

WEIGHTS = ("binary", "ternary", "integer", "real")
SEEDS = st.integers(0, 10**6)


def shallow(seed, weights, inputs=7):
    rng = np.random.default_rng(seed)
    hidden, _ = random_layers(rng, [inputs, 4, 1], weights)
    return sc.Network.from_dense([hidden, *random_layers(rng, [4, 1 + seed % 3], "real")])


@pytest.fixture
def engines_used(monkeypatch):
    """Tables would take every small unit. This turns them off, and records the engines that are chosen instead."""
    used = set()
    choose = method.UnitsPlan._engine_for

    def recording(plan, unit):
        engine = choose(plan, unit)
        used.add(engine)
        return engine

    monkeypatch.setattr(method, "_SMALL_TABLE", 0)
    monkeypatch.setattr(method, "_LARGEST_TABLE", 0)
    monkeypatch.setattr(method.UnitsPlan, "_engine_for", recording)
    return used


@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
@settings(max_examples=25)
@given(seed=SEEDS, players=st.booleans(), region=st.booleans())
def test_any_small_network_agrees_with_the_definition(distribution, seed, players, region):
    """Perceptrons, one and two hidden layers, convolutions, and features of several levels."""
    case = random_case(random_network(seed), seed, distribution, players=players, region=region)
    assert_as_defined(case, "score", "units", label=0 if seed % 5 == 0 else None)


@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
@pytest.mark.parametrize("weights", WEIGHTS)
def test_the_other_engines_agree_with_the_definition(engines_used, weights, distribution):
    for seed in range(8):
        network = shallow(seed, weights)
        if seed == 7:
            network = network.grouped({"colour": ["x0", "x3", "x4", None]})
        case = random_case(network, seed, distribution, players=seed in (4, 5), region=seed in (3, 5))
        assert_as_defined(case, "score", "units")
    if weights in ("binary", "ternary") and distribution != "independent":
        expected = "votes"
    elif weights == "real":
        expected = "circuits"
    else:
        expected = "polynomials"
    assert expected in engines_used


def test_a_regressor_is_explained_in_its_own_units():
    network = replace(shallow(0, "integer"), classes=())
    case = random_case(network, 0, "background")
    assert_as_defined(case, "score", "units")
    result = sc.Explainer(network, **case.options)(case.rows)
    assert result.output == "score" and result.predictions.tolist() == network.predict(case.rows).tolist()


def plain_totals(ups, downs, need):
    """The sum over the number of the up-features that come first; the down-features share the rest."""
    count = ups + downs
    gain = (ups - downs >= need) - (need <= 0)
    terms = [
        Fraction(math.comb(ups - 1, i) * math.comb(downs, i - need + 1), count * math.comb(count - 1, 2 * i - need + 1))
        for i in range(ups)
        if 0 <= i - need + 1 <= downs
    ]
    return float(ups * sum(terms)), float(gain - ups * sum(terms))


def test_the_closed_form_equals_the_plain_sum():
    small = itertools.product(range(7), range(7), range(-8, 9))
    large = [(400, 384, 9), (1023, 0, 1023), (900, 800, -30), (900, 800, 120), (1500, 3, 1498), (2, 1400, -1000)]
    table = crossings.pascal(5000)
    for case in [*small, *large]:
        assert crossings.totals(table, *case, False) == pytest.approx(plain_totals(*case), rel=1e-10, abs=1e-12)


@pytest.mark.parametrize(
    ("weights", "options"),
    [
        ("binary", {"marginals": "uniform"}),
        ("ternary", {"marginals": [0.25, 0.5, 1, 0] * 15}),
        ("integer", {"background": np.random.default_rng(1).integers(2, size=(2, 60))}),
        ("ternary", {"background": np.random.default_rng(1).integers(2, size=(3, 60))}),
    ],
)
def test_wide_units_agree_with_their_own_circuits(weights, options):
    """Past enumeration's reach, each unit is a perceptron, whose class the circuit explains."""
    rng = np.random.default_rng(0)
    (first, bias), (last, offset) = random_layers(rng, [60, 3, 1], weights)
    last = last + 0.5
    network = sc.Network.from_dense([(first, bias), (last, offset)])
    rows = rng.integers(2, size=(2, 60))
    explainer = sc.Explainer(network, output="score", **options)
    units = [sc.Explainer(sc.Network.from_dense([(first[:, [u]], bias[[u]])]), **options) for u in range(3)]
    for kind in ("__call__", "banzhaf"):
        wanted = sum(2 * last[u, 0] * getattr(units[u], kind)(rows).values for u in range(3))
        np.testing.assert_allclose(getattr(explainer, kind)(rows).values, wanted, rtol=0, atol=1e-12)
    np.testing.assert_allclose(
        explainer(rows[:1], exact=True).values.astype(float), explainer(rows[:1]).values, atol=1e-12
    )


def test_votes_and_polynomials_agree_on_more_features_than_the_tables_hold(monkeypatch):
    rng = np.random.default_rng(0)
    network = sc.Network.from_dense(random_layers(rng, [1100, 1, 1]))
    row = rng.integers(2, size=1100)

    def values():
        explainers = [sc.Explainer(network, output="score", **given) for given in ({}, {"background": 1 - row})]
        return [ask(row).values for explainer in explainers for ask in (explainer, explainer.banzhaf)]

    by_votes = values()
    monkeypatch.setattr(method, "is_vote", lambda *_: False)
    assert np.abs(by_votes).min() > 1e-5
    np.testing.assert_allclose(by_votes, values(), rtol=0, atol=1e-12)


def test_more_units_than_one_matrix_holds():
    rng = np.random.default_rng(0)
    network = sc.Network.from_dense(random_layers(rng, [12, 300, 3]))
    case = random_case(network, 3, "background")
    assert_as_defined(case, "score", "units", exact=False)


@pytest.mark.parametrize("weights", ["binary", "ternary"])
@pytest.mark.parametrize("one_batch_a_task", [False, True])
def test_votes_against_several_batches_of_like_features(engines_used, monkeypatch, weights, one_batch_a_task):
    """Neighbours mostly agree, so a feature's sum is made from the one before. One feature never differs."""
    if one_batch_a_task:
        monkeypatch.setattr(methods, "spans", lambda count, *_: [(task, task + 1) for task in range(count)])
    rng = np.random.default_rng(0)
    network = sc.Network.from_dense(random_layers(rng, [10, 40, 2], weights))
    flips = rng.random((600, 10)) < [0.5, 0.1, 0.1, 0.5, 0.5, 0.5, 0.5, 0.5, 0.5, 0.5]
    drawn = (np.cumsum(flips, axis=1) % 2).astype(np.uint8)
    drawn[:, 5] = 1
    assert len(np.unique(drawn, axis=0)) > spreading.BATCH
    case = Case(network, {"background": drawn}, drawn, np.full(600, 1 / 600), np.arange(10), drawn[:2])
    assert_as_defined(case, "score", "units", exact=False)
    assert engines_used == {"votes"}
    assert not sc.Explainer(network, background=drawn, output="score")(drawn[:20]).values.iloc[:, 5].any()


def test_every_published_network_with_one_hidden_layer(shared):
    folders = sorted((shared / "bnnquanalyst" / "models").glob("*_1_blk_*"))
    assert len(folders) == 7
    digits = pd.read_csv(shared / "mnist5k" / "mnist_5k.csv.gz", header=None).to_numpy()[::40, :-1].reshape(-1, 28, 28)
    for folder in folders:
        network = sc.load_network(folder)
        kept = np.linspace(0, 27, math.isqrt(network.widths[0])).round().astype(int)
        images = digits[:, kept][:, :, kept].reshape(len(digits), -1) > 33
        result = sc.Explainer(network, background=images[:100], output="score")(images[100:])
        scores = network.scores(images)[:, result.labels]
        gaps = np.diag(scores[100:]) - scores[:100].mean(axis=0)
        assert result.method == "units" and result.values.shape == (25, network.widths[0])
        np.testing.assert_allclose(result.values.sum(axis=1), gaps, rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"output": "logit"}, "unknown output 'logit'"),
        ({"output": "score", "label": 3}, "no class 3"),
        ({"output": "score", "background": [[0, 1]]}, "background: the model takes 7 columns"),
        ({"output": "score", "method": "circuit"}, "needs the class"),
        ({"output": "probability", "route": "cnf", "background": [[0] * 7]}, "goes with the class"),
        ({"method": "estimate"}, "unknown method"),
    ],
)
def test_bad_arguments(options, cause):
    with pytest.raises(sc.InputError, match=cause):
        sc.Explainer(shallow(2, "binary"), **options)


def test_a_circuit_and_an_old_network_have_no_score():
    network = shallow(2, "binary")
    with pytest.raises(sc.InputError, match="a circuit has only classes"):
        sc.Explainer(sc.compile(network), output="score")
    with pytest.raises(sc.InputError, match="Load the original model file again"):
        sc.Explainer(replace(network, readout=None), output="score")
