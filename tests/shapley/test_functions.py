"""Any callable as a model, by enumeration and by estimates, against the definition."""

import pickle
import threading

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import shapcircuits as sc
from shapcircuits.explanation_file import read_explanation
from tests.report.pages import part, report, text
from tests.shapley.games import definition

ROWS = np.random.default_rng(0).normal(size=(9, 6))
TABLE = pd.DataFrame(
    {
        "age": [30, 41, 52, 23],
        "income": np.array([1.5, np.nan, np.nan, 0.25], np.float32),
        "town": ["Ayr", "Ely", None, "Rye"],
        "plan": pd.Categorical(["b", "a", "b", "c"], ["c", "b", "a"]),
        "owner": [True, False, False, True],
        "joined": pd.to_datetime(["2020-01-01", "2021-06-01", None, "2019-03-03"]),
        "account": np.array([1, 2, 3, 4]) + 2**60,
    },
    list("pqrs"),
)


def bent(rows):
    return np.tanh(rows[:, 0] * rows[:, 1] + rows[:, 2:].max(axis=1)) + rows[:, 2]


def of_table(table):
    assert table.dtypes.equals(TABLE.dtypes)
    is_local = table["town"].eq("Ely").fillna(False) | table["joined"].isna()
    size = table["age"] * table["income"].fillna(-1).astype(float) + table["plan"].cat.codes * table["owner"]
    return size * (1 + is_local) + table["account"] % 7 * table["town"].isna()


def as_defined(function, row, background, owners=None):
    """Each coalition is written out against each background row."""
    owners = np.arange(len(row)) if owners is None else owners
    members = np.arange(2 ** (owners.max() + 1))[:, None] >> owners & 1
    return definition(np.mean([function(np.where(members, row, other)) for other in background], axis=0))


def estimated(function, rows, **options):
    return sc.estimate(function, rows, **options)


def enumerated(function, rows, **options):
    return sc.Explainer(function, **options)(rows)


BOTH_WAYS = pytest.mark.parametrize("explain", [estimated, enumerated])


def assert_within(result, wanted):
    assert (np.abs(result.values - np.array(wanted)) <= result.errors + 1e-9).all(axis=None)
    np.testing.assert_allclose(result.values.sum(axis=1), result.outputs - result.base_values, rtol=0, atol=1e-9)


@settings(max_examples=20)
@given(seed=st.integers(0, 10**6), width=st.integers(3, 12), has_players=st.booleans())
def test_every_kind_of_exact_value_agrees_with_the_definition(seed, width, has_players):
    rng = np.random.default_rng(seed)
    row, *background = rng.integers(-1, 3, size=(rng.integers(2, 5), width)) / 2
    labels = rng.integers(5, size=width) if has_players else np.arange(width)
    wanted = as_defined(bent, row, background, np.unique(labels, return_inverse=True)[1])
    explainer = sc.Explainer(bent, background=background, players=labels if has_players else None)
    result = explainer(row)
    assert (result.method, result.output, result.intervals) == ("enumeration", "score", None)
    for found, values in zip((result, explainer.banzhaf(row), explainer.interactions(row)), wanted, strict=True):
        np.testing.assert_allclose(found.values.to_numpy().ravel(), values.ravel(), rtol=0, atol=1e-10)


@pytest.mark.parametrize("n_others", [1, 8, 400])
def test_an_estimate_holds_and_stops_at_a_share_of_the_largest_value(n_others):
    background = np.random.default_rng(1).normal(size=(n_others, 6))
    result = sc.estimate(bent, ROWS[:2], background=background, confidence=0.999)
    assert_within(result, [as_defined(bent, row, background).shap for row in ROWS[:2]])
    assert result.intervals == "normal"
    assert (result.errors.max(axis=1) <= 0.05 * result.values.abs().max(axis=1)).all()


def test_bounds_give_proved_intervals_that_allow_for_a_rare_answer():
    def rare(rows):
        return (rows == np.arange(14) % 2).all(axis=1)

    options = {"background": np.zeros(14), "error": 0.02}
    result = sc.estimate(rare, np.ones(14), bounds=(0, 1), **options)
    assert_within(result, [as_defined(rare, np.ones(14), [np.zeros(14)]).shap])
    assert result.intervals == "proved" and (result.errors > 0).all(axis=None)
    with pytest.raises(sc.InputError, match="need the function's range"):
        sc.estimate(rare, np.ones(14), intervals="proved", **options)


def test_a_function_that_never_varies_gets_no_error_of_zero():
    with pytest.warns(sc.ShapCircuitsWarning, match="one answer at every coalition"):
        result = sc.estimate(lambda rows: np.full(len(rows), 7), ROWS[0], background=ROWS[1:])
    assert not result.values.any(axis=None) and (result.errors > 0).all(axis=None)


@BOTH_WAYS
@pytest.mark.parametrize("rows", [TABLE[:2], TABLE.iloc[1], TABLE[:0]], ids=["frame", "series", "none"])
def test_a_table_keeps_its_types_and_names(explain, rows):
    def on_positions(positions):
        columns = {name: TABLE[name].array.take(positions[:, place]) for place, name in enumerate(TABLE)}
        return of_table(pd.DataFrame(columns))

    result = explain(of_table, rows, background=TABLE[2:].iloc[:, ::-1].assign(unused=0))
    positions = TABLE.index.get_indexer(result.values.index)
    wanted = [as_defined(on_positions, np.full(7, position), [[2] * 7, [3] * 7]).shap for position in positions]
    assert_within(result, np.reshape(wanted, (-1, 7)))
    assert list(result.values) == list(TABLE) and result.to_shap().values.shape == (len(positions), 7)


@BOTH_WAYS
def test_only_the_players_that_differ_are_tried(explain):
    row = np.append(np.full(300, np.nan), ROWS[0])
    other = np.append(np.full(300, np.nan), ROWS[1])
    result = explain(lambda rows: bent(rows[:, 300:]), row, background=other)
    assert_within(result, [np.append(np.zeros(300), as_defined(bent, ROWS[0], ROWS[1:2]).shap)])
    assert not result.errors.iloc[0, :300].any() and not result.values.iloc[0, :300].any()


@BOTH_WAYS
def test_images_keep_their_shape_and_type_on_the_callers_thread(explain):
    def of_images(images):
        assert images.shape[1:] == (2, 3) and images.dtype == np.float32
        assert threading.current_thread() is threading.main_thread()
        answers = bent(images.reshape(-1, 6).astype(float))
        images[:] = 0
        return answers[:, None]

    images = ROWS[:2].astype(np.float32).reshape(-1, 2, 3)
    result = explain(of_images, images, background=np.zeros((2, 3)), players=sc.patches((2, 3), 2))
    owners = sc.patches((2, 3), 2).ravel()
    assert_within(result, [as_defined(bent, image.ravel(), [np.zeros(6)], owners).shap for image in images])


@BOTH_WAYS
def test_a_label_picks_one_of_several_answers(explain):
    def three(rows):
        return pd.DataFrame({"up": bent(rows), "down": -bent(rows), "flat": np.full(len(rows), -9)})

    wanted = np.array([as_defined(bent, row, ROWS[5:]).shap for row in ROWS[:5]])
    assert_within(explain(three, ROWS[:5], background=ROWS[5:], label="down"), -wanted)
    assert_within(explain(three, ROWS[:5], background=ROWS[5:]), wanted * np.sign(bent(ROWS[:5]))[:, None])
    with pytest.raises(sc.InputError, match="there is no class 3"):
        explain(three, ROWS[:5], background=ROWS[5:], label=3)


def is_mixed(rows):
    return np.isin(rows[:, 0], ROWS[:1]) & ~np.isin(rows[:, 1], ROWS[:1])


@BOTH_WAYS
@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda rows: bent(rows)[1:], r"the shape \(\d+,\) for \d+ rows"),
        (lambda rows: bent(rows).sum(), r"the shape \(\) for"),
        (lambda rows: rows[:, :, None], r"the shape \(\d+, 6, 1\)"),
        (lambda rows: rows[:, : 2 + is_mixed(rows).any()], "must keep one shape"),
        (lambda rows: None, "must give real numbers"),
        (lambda rows: ["yes"] * len(rows), "must give real numbers"),
        (lambda rows: bent(rows) * 1j, "must give real numbers"),
        (lambda rows: np.where(is_mixed(rows), np.nan, 1), r"gave NaN for the row \['0\.1257"),
        (lambda rows: np.where(is_mixed(rows), np.inf, 1), "gave inf"),
        (lambda rows: bent(rows) + 1e-3 * np.random.default_rng().random(len(rows)), "two answers for one row"),
        (lambda rows: bent(rows) - bent(rows).mean(), "two answers for one row"),
    ],
)
def test_unsound_answers(explain, function, cause):
    with pytest.raises(sc.InputError, match=cause):
        explain(function, ROWS[0], background=ROWS[1:])


def test_rounding_is_neither_a_second_answer_nor_out_of_bounds():
    def rounded(rows):
        return (rows[:, 0] > 0) * (1 + 1e-7 * (len(rows) % 3))

    assert sc.estimate(rounded, ROWS[0], background=ROWS[1:], bounds=(0, 1), error=0.1).outputs[0] == 1
    with pytest.raises(sc.InputError, match=r"gave 1\.01 .* outside its bounds, 0 to 1"):
        sc.estimate(lambda rows: 1.01 * is_mixed(rows), ROWS[0], background=ROWS[1:], bounds=(0, 1))


@BOTH_WAYS
@pytest.mark.parametrize("kind", [KeyError, ValueError, sc.InputError])
def test_its_own_exception_passes_as_it_is(explain, kind):
    own = kind("mine")

    def failing(rows):
        if is_mixed(rows).any():
            raise own
        return bent(rows)

    with pytest.raises(kind) as raised:
        explain(failing, ROWS[0], background=ROWS[1:])
    assert raised.value is own and str(own) == str(kind("mine"))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"background": None}, "pass background="),
        ({"marginals": "uniform"}, "not marginals"),
        ({"background": ROWS[:, :5]}, "background: it has 5 columns, but the rows have 6"),
        ({"background": ROWS[:0]}, "background: the table has no rows"),
        ({"output": "class"}, "leave out output="),
        ({"groups": {"both": [0, 1]}}, "pass players="),
        ({"label": 1}, "takes no label"),
        *(({"bounds": bounds}, "bounds must be") for bounds in (1, (1, 0), (0, np.inf), (0, 1, 2), "01")),
    ],
)
def test_bad_arguments(options, cause):
    with pytest.raises(sc.InputError, match=cause):
        sc.estimate(bent, ROWS[:2], **{"background": ROWS, **options})


def test_what_only_a_network_has():
    explainer = sc.Explainer(bent, background=ROWS)
    with pytest.raises(sc.InputError, match="leave out exact=True"):
        explainer(ROWS, exact=True)
    with pytest.raises(sc.InputError, match="a function can only be run"):
        explainer.circuit  # noqa: B018
    with pytest.raises(sc.BudgetError, match=r"60 players that differ .*sc\.estimate"):
        sc.Explainer(bent, background=np.zeros(60))(np.ones(60))
    with pytest.raises(sc.InputError, match="bounds give the range of a function"):
        sc.estimate(sc.Network.from_dense([([[1]], [0])]), [1], bounds=(0, 1))


def test_an_explainer_serves_table_after_table_and_is_pickled():
    explainer = sc.Explainer(of_table, background=TABLE[2:])
    apart = pd.concat([explainer(TABLE[:1]).values, pickle.loads(pickle.dumps(explainer))(TABLE[1:2]).values])
    np.testing.assert_allclose(apart, explainer(TABLE[:2]).values, rtol=0, atol=1e-12)


def test_files_and_reports(tmp_path):
    result = sc.estimate(of_table, TABLE[:2], background=TABLE[2:])
    assert "given as a function" in text(part(report(tmp_path, of_table, result), "model"))
    with pytest.raises(sc.InputError, match="not made by this explainer"):
        report(tmp_path, lambda table: table["age"], result)
    with pytest.raises(sc.InputError, match=r"unlike those in 'income', 'town'.*result\.table"):
        result.save(tmp_path / "values.json")
    sc.estimate(bent, ROWS[0], background=ROWS).save(tmp_path / "values.json")
    assert read_explanation(tmp_path / "values.json").levels.tolist() == ROWS[:1].tolist()


def test_a_pytorch_module_is_run_with_a_note():
    torch = pytest.importorskip("torch")
    module = torch.nn.Linear(6, 1)
    with pytest.warns(sc.ShapCircuitsWarning, match="from_torch"):
        result = sc.Explainer(module, background=ROWS[1:])(ROWS[0])
    wanted = module.weight.detach().numpy() * (ROWS[0] - ROWS[1:].mean(axis=0))
    np.testing.assert_allclose(result.values, wanted, rtol=0, atol=1e-6)


def test_a_keras_model_is_run_with_a_note():
    keras = pytest.importorskip("keras")
    model = keras.Sequential([keras.Input((6,)), keras.layers.Dense(1)])
    with pytest.warns(sc.ShapCircuitsWarning, match="from_keras"):
        result = sc.Explainer(model, background=ROWS[1:])(ROWS[0])
    wanted = model.get_weights()[0].T * (ROWS[0] - ROWS[1:].mean(axis=0))
    np.testing.assert_allclose(result.values, wanted, rtol=0, atol=1e-6)


@BOTH_WAYS
def test_a_network_with_shortcuts_in_onnxruntime(shared, explain):
    onnxruntime = pytest.importorskip("onnxruntime")
    session = onnxruntime.InferenceSession(shared / "cases/models/torch_residual.onnx")
    (feed,) = session.get_inputs()
    rows = np.load(shared / "cases/models/torch_residual.npz")["inputs"]

    def scores(table):
        distinct, inverse = np.unique(table, axis=0, return_inverse=True)  # The file takes one row at a time.
        return np.vstack([session.run(None, {feed.name: row[None]})[0] for row in distinct])[inverse.ravel()]

    result = explain(scores, rows[:2], background=rows[2:6], label=2)
    wanted = [as_defined(lambda table: scores(table)[:, 2], row, rows[2:6]).shap for row in rows[:2]]
    assert np.abs(wanted).max() > 0.1
    assert (np.abs(result.values - np.array(wanted)) <= result.errors + 1e-6).all(axis=None)
