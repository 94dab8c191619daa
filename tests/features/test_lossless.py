"""Cells reach a model as they were given, whatever holds them."""

import json
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import shapcircuits as sc
from shapcircuits.features.columns import Category, Number
from shapcircuits.features.encoder import Encoder
from shapcircuits.features.fitting import fit_encoder

LONG = 2**53
HALVES = [0.5] * 4


def arrow(codes, kind=None):
    kind = kind or (pa.uint64() if codes[0] >= 2**63 else pa.int64())
    return pa.table({"code": pa.array(codes, kind), "x": HALVES})


def decimals(codes):
    return arrow([None if code is None else Decimal(code) for code in codes], pa.decimal128(38, 0))


def records(codes):
    return [{"code": code, "x": 0.5} for code in codes]


def pandas_with(cells):
    return pd.DataFrame({"code": cells, "x": HALVES})


def nullable(codes):
    return pd.array(codes, "UInt64" if codes[0] >= 2**63 else "Int64")


def masked(codes):
    cells = np.array([[code or 0, 0] for code in codes], np.uint64 if codes[0] >= 2**63 else np.int64)
    return np.ma.masked_array(cells, [[code is None, False] for code in codes])


HOLDERS = {
    "arrow": arrow,
    "arrow batch": lambda codes: arrow(codes).to_batches()[0],
    "arrow decimal": decimals,
    "polars": lambda codes: pl.from_arrow(arrow(codes)),
    "polars lazy": lambda codes: pl.from_arrow(arrow(codes)).lazy(),
    "polars decimal": lambda codes: pl.from_arrow(decimals(codes)),
    "nullable": lambda codes: pandas_with(nullable(codes)),
    "category": lambda codes: pandas_with(pd.Categorical(nullable(codes))),
    "objects": lambda codes: pandas_with(np.array(codes, object)),
    "arrow-backed": lambda codes: arrow(codes).to_pandas(types_mapper=pd.ArrowDtype),
    "arrow-backed decimal": lambda codes: decimals(codes).to_pandas(types_mapper=pd.ArrowDtype),
    "records": records,
    "records without the key": lambda codes: [{"x": 0.5} if row["code"] is None else row for row in records(codes)],
    "dict of lists": lambda codes: {"code": codes, "x": HALVES},
    "dict of arrow": lambda codes: {"code": arrow(codes)["code"], "x": HALVES},
    "dict of polars": lambda codes: {"code": pl.from_arrow(arrow(codes))["code"], "x": HALVES},
    "lists": lambda codes: [[code, 0.5] for code in codes],
    "lists with NaN": lambda codes: [[np.nan if code is None else code, 0.5] for code in codes],
    "array of objects": lambda codes: np.array([[code, 0.5] for code in codes], object),
    "masked array": masked,
}


def encoder_of(first):
    code = Category("code", missing=True, usual=0, categories=(str(first), str(first + 1)), rare=())
    return Encoder((code, Number("x", False, 0, (1.0,), (0.0, 2.0))))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("first", [LONG, -LONG - 1, 2**63 - 2, 2**64 - 2])
@pytest.mark.parametrize("holder", HOLDERS)
def test_long_codes_beside_a_null_stay_apart(holder, first):
    rows = HOLDERS[holder]([first, first + 1, None, first + 1])
    assert encoder_of(first).levels(rows)[:, 0].tolist() == [0, 1, 2, 1]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "row", [[LONG + 1, 0.5], {"code": LONG + 1, "x": 0.5}, pd.Series({"code": LONG + 1, "x": 0.5}, dtype=object)]
)
def test_a_long_code_in_one_row_beside_a_float(row):
    assert encoder_of(LONG).levels(row).tolist() == [[1, 0]]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("first", [LONG, 2**64 - 2])
def test_long_codes_in_files(tmp_path, first):
    codes = [first, first + 1, None, first + 1]
    pq.write_table(arrow(codes), tmp_path / "integers")
    pq.write_table(decimals(codes), tmp_path / "decimals")
    pl.from_arrow(arrow(codes)).write_csv(tmp_path / "csv")
    (tmp_path / "lines").write_text("\n".join(map(json.dumps, records(codes))))
    for path in tmp_path.iterdir():
        assert encoder_of(first).levels(sc.read_table(path))[:, 0].tolist() == [0, 1, 2, 1]
    assert sc.read_table(tmp_path / "integers", id="code").index.tolist() == codes


@pytest.mark.filterwarnings("ignore::shapcircuits.errors.ShapCircuitsWarning")
def test_training_and_counterfactuals_tell_long_codes_apart():
    codes = [LONG, LONG + 1, None] * 40
    labels = [0, 1, 0] * 40
    table = pl.DataFrame({"code": codes, "y": labels})
    network = sc.train(table, "y", wide=True, categorical=["code"])
    assert network.predict(table).tolist() == labels

    estimator = sc.BinarizedClassifier(wide=True, categorical=[0])
    long_labels = pd.Series([LONG + label for label in labels], dtype="Int64")
    for rows in (table.select("code"), [[code] for code in codes]):
        assert estimator.fit(rows, long_labels).predict(rows).tolist() == long_labels.tolist()

    stack = sc.LayerStack((4,)).dense([[0], [0], [0], [1]])
    by_x = sc.Network(encoder_of(LONG), stack.layers(), ("0", "1"))
    for holder in ("nullable", "category", "polars"):
        changed = sc.counterfactuals(by_x, HOLDERS[holder]([LONG, LONG + 1, None, LONG + 1]))
        assert by_x.encoder.levels(changed).tolist() == [[0, 1], [1, 1], [2, 1], [1, 1]]


def test_long_codes_that_cannot_be_told_apart_get_a_note():
    with pytest.warns(sc.ShapCircuitsWarning, match="'code' holds its codes as floats"):
        encoder_of(LONG).levels(pandas_with([LONG, LONG + 1, None, LONG]))
    with pytest.warns(sc.ShapCircuitsWarning, match="'code' is read as numbers.*categorical"):
        fit_encoder(pd.DataFrame({"code": [5, LONG, LONG + 1] * 5}), np.arange(15) % 2)


def test_infinite_cells_get_a_note():
    table = pd.DataFrame({"ratio": [1.5, 2.5, 3.5] * 5})
    classes = np.arange(15) % 2
    encoder = fit_encoder(table, classes)
    first, *_, last = encoder.features[0].levels
    for cell, level, label in ((np.inf, 2, last), ("-Infinity", 0, first), ("1e999", 2, last)):
        with pytest.warns(sc.ShapCircuitsWarning, match=f"'ratio' has an infinite cell; -?inf is read as '{label}'"):
            assert encoder.levels({"ratio": cell}).tolist() == [[level]]
    with pytest.warns(sc.ShapCircuitsWarning, match="'ratio' has an infinite cell"):
        fit_encoder(table.replace(3.5, np.inf), classes)
    with pytest.warns(sc.ShapCircuitsWarning, match="'other': it has only infinite values"):
        fit_encoder(table.assign(other=np.inf), classes)


DAYS = pd.to_datetime(["2024-01-01", "2024-02-01", None]).to_numpy()
# Each kind of column: its three values, the type of its stored cells, and the value that is not stored.
SPARSE = {
    "float": ([0.0, 1.5, np.nan], float, np.nan),
    "float, 0": ([0.0, 1.5, np.nan], float, 0.0),
    "float32": (np.float32([0.1, 0.7, np.nan]), np.float32, np.nan),
    "float32, 0": (np.float32([0, 0.7, 0.1]), np.float32, 0),
    "int": ([0, 3, 7], int, 0),
    "int, 7": ([0, 3, 7], int, 7),
    "int, NaN": (np.array([LONG, LONG + 1, np.nan], object), int, np.nan),
    "uint64": (np.uint64([0, 2**63, 2**63 + 1]), np.uint64, 0),
    "bool": ([False, True, False], bool, False),
    "bool, True": ([False, True, False], bool, True),
    "text": (np.array(["a", "b", "c"], object), object, "a"),
    "text, NaN": (np.array(["a", "b", np.nan], object), object, np.nan),
    "date": (DAYS, DAYS.dtype, None),
}


def plain_and_sparse(kind):
    values, subtype, fill = SPARSE[kind]
    cells = np.tile(values, 20)
    sparse = pd.arrays.SparseArray(cells, dtype=pd.SparseDtype(subtype, fill))
    index = np.arange(len(cells))[::-1]
    return pd.Series(cells, index), pd.Series(sparse, index)


@pytest.mark.filterwarnings("ignore::shapcircuits.errors.ShapCircuitsWarning")
@pytest.mark.parametrize("kind", SPARSE)
def test_a_sparse_column_is_read_as_its_plain_twin(kind):
    results = []
    for cells in plain_and_sparse(kind):
        table = pd.DataFrame({"a": cells, "b": [0, 0, 1, 1] * 15, "y": [0, 1, 0] * 20}, cells.index)
        categorical = ["a"] if "int" in kind else []
        network = sc.train(table, "y", wide=True, categorical=categorical, held_out=0)
        assert network.predict(table).tolist() == table["y"].tolist()
        result = sc.Explainer(network, background=table)(table)
        by_marginals = sc.Explainer(network, marginals=table)(table.iloc[1:2])
        results.append((network.encoder, result.values.to_dict(), by_marginals.values.to_dict(), str(result.data)))
    assert results[0] == results[1]


@pytest.mark.filterwarnings("ignore::shapcircuits.errors.ShapCircuitsWarning")
def test_sparse_targets_weights_and_rows():
    rng = np.random.default_rng(0)
    plain = pd.DataFrame(rng.integers(0, 2, (60, 3)), columns=["a", "b", "w"]).astype(float)
    plain["y"] = plain["a"]
    answers = []
    for table in (plain, plain.astype(pd.SparseDtype(float, 0)), plain.astype(pd.SparseDtype(float))):
        columns = table[["a", "b"]]
        network = sc.train(table, "y", wide=True, sample_weight=table["w"], drop=["w"])
        classifier = sc.BinarizedClassifier(wide=True).fit(columns, table["y"], sample_weight=table["w"])
        regressor = sc.BinarizedRegressor().fit(columns, table["y"])
        scores = [network.scores(table), network.scores(table.iloc[0]), classifier.predict_proba(columns)]
        explained = sc.Explainer(network)(table)
        plotted = explained.to_shap().data
        answers.append([part.tolist() for part in (*scores, regressor.predict(columns), explained.targets, plotted)])
    assert answers[0] == answers[1] == answers[2]
