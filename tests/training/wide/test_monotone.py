import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.metrics import roc_auc_score

import shapcircuits as sc
from tests.wide_samples import people

pytestmark = pytest.mark.filterwarnings("ignore::shapcircuits.errors.ShapCircuitsWarning")

WORDS = {1: "positive", -1: "negative"}


def swept_changes(network, rows, column, values):
    """How each row's score changes from each of the values to the next."""
    repeated = rows.loc[rows.index.repeat(len(values))].assign(**{column: np.tile(values, len(rows))})
    return np.diff(network.scores(repeated).reshape(len(rows), -1))


@settings(max_examples=12, deadline=None)
@given(st.integers(0, 10**6), st.sampled_from(["classes", "numbers", "counts"]), st.sampled_from([25, 300]))
def test_no_row_breaks_a_direction_whatever_the_table_says(seed, kind, n_rows):
    rng = np.random.default_rng(seed)
    table, signal = people(n_rows, seed)
    signal = signal + np.sin(table["age"].to_numpy() / 4)
    table.loc[rng.random(n_rows) < 0.1, "age"] = -9
    y = {"classes": signal > np.median(signal), "numbers": signal, "counts": rng.poisson(np.exp(signal / 2))}[kind]
    values = {"age": np.arange(10, 90), "income": np.sort(table["income"].dropna()), "member": ["no", "yes"]}
    monotone = {column: int(rng.choice([-1, 1])) for column in values}
    options = {"task": "regression"} if kind == "numbers" else {"loss": "poisson" if kind == "counts" else None}
    network = sc.train(
        table.assign(y=y), "y", wide=True, monotone=monotone, special_values=[-9], held_out=0, seed=seed, **options
    )
    words = sc.unateness(network, output="score").iloc[:, -1]
    for column, direction in monotone.items():
        assert (direction * swept_changes(network, table[:10], column, values[column]) >= 0).all()
        assert words[column] in (WORDS[direction], "unused", "unordered")
    assert network.training["monotone"] == monotone


def test_a_falling_column_is_still_learned_and_a_special_value_is_free():
    rng = np.random.default_rng(0)
    debt = rng.integers(0, 50, 2000).astype(float)
    y = -debt / 10 + rng.normal(0, 0.3, 2000)
    debt[:200] = -9
    y[:200] = -8
    regressor = sc.BinarizedRegressor(monotone={0: -1}, special_values={0: [-9]}).fit(debt[:, None], y)
    assert regressor.predict([[-9], [5], [25], [45]]) == pytest.approx([-8, -0.5, -2.5, -4.5], abs=0.2)


def test_heloc_is_proved_monotone_after_loading(shared, tmp_path):
    table = pd.read_csv(shared / "tables/heloc.csv")
    monotone = dict.fromkeys(table.columns[1:6], 1) | dict.fromkeys(table.columns[[6, 7, 16, 17, 18]], -1)
    unseen = table[::5]
    trained = sc.train(
        table.drop(unseen.index), "RiskPerformance", wide=True, monotone=monotone, special_values=[-9, -8, -7]
    )
    trained.save(tmp_path / "model.json")
    network = sc.load_network(tmp_path / "model.json")
    assert roc_auc_score(unseen["RiskPerformance"], network.scores(unseen)) > 0.78
    words = sc.unateness(network, output="score")[1]
    for column, direction in monotone.items():
        changes = direction * swept_changes(network, unseen[:30], column, np.unique(table[column].clip(0)))
        assert changes.min() >= 0
        assert words[column] == WORDS[direction] or not changes.any()
    assert "mixed" in set(words)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"monotone": {"colour": 1}}, "'colour' cannot be monotone: it is read as categories"),
        ({"monotone": {"age": 1}, "categorical": ["age"]}, "'age' cannot be monotone"),
        ({"monotone": {"height": 1}}, "missing monotone column: 'height'"),
        ({"monotone": {"age": 2}}, r"must be \+1, -1"),
        ({"monotone": {"age": True}}, r"must be \+1, -1"),
        ({"monotone": ["age"]}, "must map columns to directions"),
        ({"monotone": {"age": 1}, "wide": False}, "only a wide network takes monotone"),
        ({"monotone": {"age": 1}, "target": "colour"}, "two classes or a regression, and there are 4"),
    ],
)
def test_bad_directions_are_refused(options, message):
    with pytest.raises(sc.InputError, match=message):
        sc.train(people(400)[0], **{"target": "side", "wide": True} | options)
