"""`Explainer` against the definition, the thesis and shap; and its arguments, good and bad."""

import pickle
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import shapcircuits as sc
from tests.oracles import (
    all_levels,
    all_rows,
    attributions,
    background_game,
    from_truth_table,
    product_game,
    random_layers,
    random_network,
)

EXAMPLE = sc.Network.from_dense(
    [(np.transpose([[-1, -1, 1], [-1, -1, -1], [1, 1, 1]]), [0.16, 0.5, 0.3]), ([[1], [1], [-1]], [-0.01])]
)


def small_network(seed):
    """At most six features, so that the definition stays quick in Fractions."""
    return next(net for net in map(random_network, range(seed, seed + 99)) if len(net.encoder) <= 6)


def truth_of(network, label):
    return (network.classify(all_levels(network)) == label).astype(int).reshape(network.encoder.sizes)


def random_marginals(network, rng):
    """Exact shares for each feature, with zeros and certainties among them, and the same as an argument."""
    counts = [rng.integers(0, 3, k) + np.eye(k, dtype=int)[rng.integers(k)] for k in network.encoder.sizes]
    shares = [[Fraction(int(count), int(row.sum())) for count in row] for row in counts]
    given = {}
    for feature, row in zip(network.encoder, shares, strict=True):
        by_column = row if feature.kind == "one-hot" else row[1:]
        given |= dict(zip(feature.columns, by_column, strict=False))
    return shares, given


def assert_matches_definition(explainer, network, picks, game_of):
    rows = all_rows(network).iloc[picks]
    count = len(network.encoder)
    result = explainer(rows)
    exact = explainer(rows, exact=True)
    banzhaf = explainer.banzhaf(rows).values.to_numpy()
    pairs = explainer.interactions(rows).values.to_numpy()
    assert result.predictions.tolist() == network.predict(rows).tolist()
    for index, row in enumerate(all_levels(network)[picks]):
        game = game_of(truth_of(network, result.labels.iloc[index]), row)
        wanted = attributions(game, count)
        assert exact.values.iloc[index].tolist() == wanted[0].tolist()
        assert exact.base_values.iloc[index] == game(frozenset())
        found = result.values.iloc[index], banzhaf[index], pairs[index * count : (index + 1) * count]
        for values, truth in zip(found, wanted, strict=True):
            np.testing.assert_allclose(values, truth.astype(float), atol=1e-13)
        assert result.base_values.iloc[index] == pytest.approx(float(game(frozenset())), abs=1e-13)
    return result


@pytest.mark.parametrize("route", ["auto", "cnf"])
def test_the_worked_example_of_the_thesis(route):
    result = sc.Explainer(EXAMPLE, exact=True, route=route)([0, 1, 1])
    assert result.values.iloc[0].tolist() == [Fraction(1, 6), Fraction(-1, 3), Fraction(-1, 3)]
    assert result.base_values.tolist() == [Fraction(1, 2)]


def test_all_functions_of_three_variables():
    shares = [[Fraction(2, 3), Fraction(1, 3)], [Fraction(1, 2)] * 2, [Fraction(1, 10), Fraction(9, 10)]]
    for table in range(256):
        network = from_truth_table(table, 3)
        levels = all_levels(network)
        truth = truth_of(network, 1)
        wanted = [attributions(product_game(truth, row, shares), 3)[0].astype(float) for row in levels]
        np.testing.assert_allclose(sc.Explainer(network, [1 / 3, 0.5, 0.9])(levels).values, wanted, atol=1e-14)


def check_marginals(seed, route):
    network = small_network(seed)
    rng = np.random.default_rng(seed)
    shares, given = random_marginals(network, rng)
    label = None if seed % 3 else seed % len(network.classes)
    picks = rng.integers(len(all_levels(network)), size=2)
    explainer = sc.Explainer(sc.compile(network, route), given, label=label)
    result = assert_matches_definition(explainer, network, picks, lambda truth, row: product_game(truth, row, shares))
    default = network.predict(result.rows) if len(network.classes) > 2 else 1
    assert (result.labels == (default if label is None else label)).all()
    np.testing.assert_allclose(sc.black_box_shap(network, result.rows, given, label=label), result.values, atol=1e-13)


@given(st.integers(0, 10**6))
def test_independent_marginals(seed):
    check_marginals(seed, "auto")


@pytest.mark.parametrize("seed", range(0, 40, 4))
def test_independent_marginals_on_an_sdd(seed):
    check_marginals(seed + seed // 4 % 4, "sdd")


@given(st.integers(0, 10**6))
@settings(max_examples=30)
def test_background_rows(seed):
    network = small_network(seed)
    rng = np.random.default_rng(seed)
    picks, others = rng.integers(len(all_levels(network)), size=(2, 4))
    background = all_rows(network).iloc[others]
    levels = all_levels(network)[others]
    explainer = sc.Explainer(network, background=background)
    result = assert_matches_definition(
        explainer, network, picks[:2], lambda truth, x: background_game(truth, x, levels)
    )
    np.testing.assert_allclose(
        sc.black_box_shap(network, result.rows, background=background), result.values, atol=1e-13
    )


def test_many_features_against_a_background_equal_one_certainty_a_row():
    """Pairs that differ in more than 16 features need several vectors of points."""
    rng = np.random.default_rng(0)
    circuit = sc.compile(sc.Network.from_dense([(rng.choice([-1, 1], (60, 2)), [0, 0]), ([[1], [1]], [0])]))
    rows, background = rng.integers(2, size=(2, 5, 60))
    background[0] = 1 - rows[0]
    wanted = np.mean([sc.Explainer(circuit, other)(rows).values for other in background], axis=0)
    result = sc.Explainer(circuit, background=background)(rows)
    np.testing.assert_allclose(result.values, wanted, atol=1e-13)
    np.testing.assert_allclose(result.values.sum(axis=1) + result.base_values, result.predictions, atol=1e-13)
    assert np.abs(wanted).max() > 0.01


def test_a_background_without_a_diagram_takes_full_passes(monkeypatch):
    network = sc.Network.from_dense(random_layers(np.random.default_rng(0), [7, 3, 1]))
    rows = all_levels(network)
    wanted = sc.Explainer(network, background=rows[::9])(rows).values
    monkeypatch.setattr("shapcircuits.shapley.circuit.method._DIAGRAM_SECONDS", 1e-9)
    explainer = sc.Explainer(network, background=rows[::9], route="cnf")
    assert explainer.circuit.diagram is None
    np.testing.assert_allclose(explainer(rows).values, wanted, atol=1e-14)


def test_marginals_and_background_differ_as_designed():
    both = sc.Network.from_dense([([[1], [1]], [-1])])
    table = [[0, 0], [1, 1]]
    independent = sc.Explainer(both, table)([1, 1])
    whole = sc.Explainer(both, background=table)([1, 1])
    assert (independent.base_values[0], whole.base_values[0]) == (0.25, 0.5)
    assert "frequencies in 2 rows" in str(independent.distribution)
    assert "background of 2 rows" in str(whole.distribution)


@pytest.mark.parametrize("background", [None, [[0] * 7, [1] * 7, [0, 1, 0, 1, 0, 1, 0]]])
def test_a_subcube_explains_its_free_features(background):
    network = sc.Network.from_dense(random_layers(np.random.default_rng(5), [7, 5, 1]))
    row = np.array([1, 0, 1, 1, 0, 0, 1])
    free = [0, 2, 3, 6]
    subcube = tuple(slice(None) if feature in free else row[feature] for feature in range(7))
    truth = truth_of(network, 1)[subcube]
    if background is None:
        game = product_game(truth, row[free], [[Fraction(1, 2)] * 2] * 4)
    else:
        game = background_game(truth, row[free], np.array(background)[:, free])
    wanted = np.zeros(7)
    region = sc.Subcube(row, free)
    wanted[free] = attributions(game, 4)[0]
    assert wanted.any()
    for model, asked in ((network, region), (sc.compile(network, region=region), None), (sc.compile(network), region)):
        explainer = sc.Explainer(model, background=background, region=asked)
        np.testing.assert_allclose(explainer(row).values.iloc[0], wanted, atol=1e-14)
        with pytest.raises(sc.InputError, match="outside the region"):
            explainer(1 - row)
    with pytest.raises(sc.InputError, match="no meaning in a Ball"):
        sc.Explainer(sc.compile(network, region=sc.Ball(row, 2)))


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("dropped", [False, True])
def test_groups_are_players(compiled, dropped):
    plain = sc.Network.from_dense(random_layers(np.random.default_rng(3), [6, 3, 1], "integer"))
    names = list("uavbcw")
    groups = {"colour": ["a", "b", "c"]}
    grouped = plain.grouped({"colour": [1, 3, 4, *[None] * dropped]})
    table = all_rows(grouped).set_axis(names, axis=1)
    truth = truth_of(grouped, 1)
    uniform = [[Fraction(1, k)] * k for k in grouped.encoder.sizes]
    wanted = [attributions(product_game(truth, row, uniform), 4)[0].astype(float) for row in all_levels(grouped)]
    model = sc.compile(plain) if compiled else plain
    declared = {"colour": [*groups["colour"], *[None] * dropped]}
    for explainer in (sc.Explainer(model, groups=declared), sc.Explainer(model, table, groups=groups)):
        result = explainer(table)
        assert list(result.values.columns) == ["u", "colour", "v", "w"]
        np.testing.assert_allclose(result.values, wanted, atol=1e-14)
    if dropped:
        with pytest.raises(sc.InputError, match="add None to the group"):
            sc.Explainer(model, groups=groups)(table)


def test_a_column_is_not_the_sum_of_its_bits():
    network = sc.Network.from_dense([([[1], [0], [1]], [-1])]).grouped({"g": [0, 1]})
    column, bits = (sc.Explainer(network, bits=flag)([1, 0, 1]).values.iloc[0] for flag in (False, True))
    assert column.tolist() == pytest.approx([3 / 8, 3 / 8])
    assert bits.tolist() == pytest.approx([3 / 8, 0, 3 / 8])
    three = sc.Network.from_dense([([[1], [-1], [1]], [-2])]).grouped({"g": [0, 1]})
    table = [[1, 0, 1], [0, 1, 0]]
    assert sc.Explainer(three, background=table)([1, 0, 1]).values.iloc[0].tolist() == pytest.approx([1 / 4, 1 / 4])
    assert sc.Explainer(three, background=table, bits=True)([1, 0, 1]).values.iloc[0].tolist() == pytest.approx(
        [1 / 6] * 3
    )


def test_rows_in_any_form_keep_their_index_and_names():
    network = sc.Network.from_dense(random_layers(np.random.default_rng(2), [3, 3, 1]), ["a", "b", "c"])
    explainer = pickle.loads(pickle.dumps(sc.Explainer(network)))
    wanted = explainer([[1, 0, 1], [0, 0, 1], [1, 0, 1]]).values.to_numpy()
    frame = pd.DataFrame({"extra": "x", " C": [True] * 3, "b": [-1] * 3, "a": ["1", "0", "1"]}, ["p", "q", "p"])
    result = explainer(frame)
    assert (list(result.values.index), list(result.values.columns)) == (["p", "q", "p"], ["a", "b", "c"])
    assert (result.values.to_numpy() == wanted).all()
    assert (explainer({"a": 1, "b": 0, "c": 1}).values.to_numpy() == wanted[0]).all()
    assert explainer(frame[:0]).values.shape == (0, 3)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([[0, 1]], "takes 3 columns"),
        ([[0, 1, 2]], "row 0, column 'c': '2' is no bit"),
        ([[0, 1, np.nan]], "empty cell"),
        ([[0, 1, 0], [-1, 1, 0]], "both 0 and -1"),
        (pd.DataFrame({"a": [0], "b": [1]}), "missing column: 'c'"),
        (pd.DataFrame([[0, 1, 0, 1]], columns=list("abcc")), "duplicate column: 'c'"),
        ([[0, 1, 0], [1]], "differ in length"),
        ("rows.csv", "expected rows"),
    ],
)
def test_bad_rows(rows, message):
    with pytest.raises(sc.InputError, match=message):
        sc.Explainer(sc.Network.from_dense([(np.ones((3, 1)), [0])], ["a", "b", "c"]))(rows)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"marginals": [0.5, 0.5]}, "2 probabilities were given for 3"),
        ({"marginals": [0.5, 0.5, 1.5]}, "no probability"),
        ({"marginals": [0.5, 0.5, np.nan]}, "no probability"),
        ({"marginals": "normal"}, "expected 'uniform'"),
        ({"marginals": "uniform", "background": [[0, 0, 0]]}, "not both"),
        ({"background": np.zeros((0, 3))}, "no rows"),
        ({"groups": {"g": [0, 1]}, "marginals": [0.7, 0.7, 0.5]}, "add up to 1.4"),
        ({"groups": {"g": [0, 1]}, "background": [[1, 1, 0]]}, "not one-hot"),
        ({"label": 2}, "no class 2"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(sc.InputError, match=message):
        sc.Explainer(EXAMPLE, **options)


def test_unnamed_tables_in_two_orders_are_refused():
    table = pd.DataFrame([[0, 1, 1]], columns=list("abc"))
    with pytest.raises(sc.InputError, match="different orders"):
        sc.Explainer(EXAMPLE, background=table)(table[["b", "a", "c"]])


@pytest.mark.parametrize(
    ("model", "answers"),
    [("BNN_weights.h5", "BNN_weights"), ("BP_weights.h5", "BP_weights"), ("BNN_CNFf_simplified.cnf", "BNN_CNFf")],
)
def test_the_thesis_values(shared, model, answers):
    rows, wanted = (pd.read_csv(shared / "thesis" / name) for name in ("rows.csv", f"shap_{answers}.csv"))
    pd.testing.assert_frame_equal(
        sc.Explainer(sc.load_model(shared / "thesis" / model))(rows).values, wanted, atol=1e-12, rtol=0
    )


def test_interactions_agree_with_shaps_tree_explainer():
    """A tree grown on the whole truth table is the same function, and weighs its branches uniformly."""
    import shap
    from sklearn.tree import DecisionTreeRegressor

    network = sc.Network.from_dense(random_layers(np.random.default_rng(4), [8, 5, 1]))
    rows = all_levels(network)
    theirs = shap.TreeExplainer(DecisionTreeRegressor().fit(rows, network.predict(rows))).shap_interaction_values(rows)
    assert np.abs(theirs).max() > 0.01
    np.testing.assert_allclose(sc.Explainer(network).interactions(rows).to_shap().values, theirs, atol=1e-10)
