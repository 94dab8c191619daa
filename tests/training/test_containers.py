"""Tables as shap's users have them: with dummies, in Polars, or as a sparse matrix."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import shapcircuits as sc

pytestmark = pytest.mark.filterwarnings("ignore::shapcircuits.errors.ShapCircuitsWarning")

RANDOM = np.random.default_rng(0)
RAW = pd.DataFrame({"n": RANDOM.integers(20, size=200), "c": RANDOM.choice(list("abc"), 200)})
TARGET = (RAW["n"] > 12) | (RAW["c"] == "b")
# The group's columns are apart, and the last is a category that never occurs.
DUMMIES = pd.get_dummies(RAW).assign(c_d=False)[["c_b", "n", "c_a", "c_c", "c_d"]]
GROUPS = {"c": ["c_a", "c_b", "c_c", "c_d"]}


@pytest.fixture(autouse=True)
def few_rounds(monkeypatch):
    monkeypatch.setattr("shapcircuits.training.wide.bagging._MOST_ROUNDS", 32)


def fit(table, target="y"):
    return sc.train(table, target, wide=True, held_out=0)


def two_player_values(function, rows, background):
    """The values of c and of n, by the definition."""
    base = function(background).mean()
    values = []
    for _, row in rows.iterrows():
        only_n = function(background.assign(n=row["n"])).mean()
        only_c = function(background.assign(**row.drop("n"))).mean()
        both = function(row)[0]
        values.append([(only_c - base + both - only_n) / 2, (only_n - base + both - only_c) / 2])
    return values


@pytest.mark.parametrize("output", ["score", "class"])
def test_dummies_beside_a_number_can_be_grouped(output, tmp_path):
    network = fit(DUMMIES.assign(y=TARGET))
    function = network.predict if output == "class" else lambda rows: network.scores(rows)[:, 0]
    result = sc.Explainer(network, background=DUMMIES[:30], groups=GROUPS, output=output)(DUMMIES[:5])
    np.testing.assert_allclose(result.values[["c", "n"]], two_player_values(function, DUMMIES[:5], DUMMIES[:30]))
    assert result.data["c"].tolist() == ("c_" + RAW["c"][:5]).tolist()
    network.grouped(GROUPS).save(tmp_path / "grouped.json")
    grouped = sc.load_network(tmp_path / "grouped.json")
    assert grouped.scores(DUMMIES.to_numpy(int)[:, :4]).tolist() == network.scores(DUMMIES).tolist()
    assert grouped.encode(DUMMIES).equals(network.encode(DUMMIES))


def test_polars_goes_wherever_a_table_does():
    polars = pytest.importorskip("polars")
    table = RAW.assign(y=TARGET)
    other = polars.from_pandas(table).with_columns(polars.col("c").cast(polars.Categorical))
    wanted = sc.Explainer(fit(table), background=table)(table).values
    for given in (other, other.lazy()):
        pd.testing.assert_frame_equal(sc.Explainer(fit(given), background=given)(given).values, wanted)
    fitted = sc.BinarizedClassifier(wide=True).fit(other.drop("y"), other["y"])
    assert fitted.network_.feature_names == ["n", "c"]
    assert fitted.predict(other.drop("y")).tolist() == TARGET.tolist()


@pytest.mark.parametrize("convert", [sparse.csr_matrix, sparse.dok_array])
def test_a_sparse_matrix_goes_wherever_a_table_does(convert):
    matrix = DUMMIES.assign(y=TARGET).to_numpy(int)
    rows = matrix[:20, :-1]
    wanted = sc.Explainer(fit(pd.DataFrame(matrix), 5), rows)(rows).values
    pd.testing.assert_frame_equal(sc.Explainer(fit(convert(matrix), 5), convert(rows))(convert(rows)).values, wanted)
    with pytest.raises(sc.InputError, match="fewer rows"):
        sc.Network.from_dense([([[1]] * 5, [0])]).predict(sparse.coo_array((10**8, 5)))
