"""An argument that is changed after a call changes nothing that the call made, and nor does a changed result."""

import json
from collections import namedtuple
from itertools import product

import numpy as np
import pandas as pd
import polars as pl
import pytest

import shapcircuits as sc

pytestmark = pytest.mark.filterwarnings("ignore::shapcircuits.errors.ShapCircuitsWarning")

NAMES = ["a", "b", "c"]
MAJORITY = [([[1], [1], [1]], [0])]
NAMED = sc.Network.from_dense(MAJORITY, NAMES)
UNNAMED = sc.Network.from_dense(MAJORITY)
ROWS = np.array(list(product([0, 1], repeat=3)))
Row = namedtuple("Row", NAMES)


def zeroed(row):
    """Set every cell to 0, in place."""
    if isinstance(row, pd.DataFrame | pd.Series):
        row.iloc[:] = 0
    elif isinstance(row, pl.DataFrame):
        for name in NAMES:
            row[0, name] = 0
    elif isinstance(row, dict | np.void):
        for name in NAMES:
            row[name] = 0
    elif isinstance(row, list) and isinstance(row[0], list | dict):
        zeroed(row[0])
    else:
        for position in range(len(row)):
            row[position] = 0


ONES = {
    "array": lambda: np.ones(3, int),
    "view": lambda: np.ones((2, 3), int)[:1],
    "list": lambda: [1, 1, 1],
    "lists": lambda: [[1, 1, 1]],
    "dict": lambda: dict.fromkeys(NAMES, 1),
    "records": lambda: [dict.fromkeys(NAMES, 1)],
    "record of an array": lambda: np.ones(2, [(name, int) for name in NAMES])[0],
    "memoryview": lambda: memoryview(bytearray([1, 1, 1])),
    "series": lambda: pd.Series(1, NAMES),
    "frame": lambda: pd.DataFrame(1, [0], NAMES),
    "polars": lambda: pl.DataFrame({name: [1] for name in NAMES}),
}


@pytest.mark.parametrize("form", ONES)
def test_regions(form):
    row = ONES[form]()
    free = ["b", "c"]
    ball = sc.Ball(row, 2)
    subcube = sc.Subcube(row, free)
    zeroed(row)
    free.clear()
    assert NAMED.predict(row).tolist() == [0]
    assert sc.class_counts(NAMED, ball).tolist() == [3, 4]
    assert sc.class_counts(NAMED, subcube).tolist() == [1, 3]


def test_a_region_keeps_a_rows_names():
    by_a = sc.Network.from_dense([([[0], [0], [1]], [0])], NAMES[::-1])
    assert sc.class_counts(by_a, sc.Ball(Row(1, 0, 0), 0)).tolist() == [0, 1]


def options_of(kind):
    distributions = {
        "background": {"background": ROWS[3:].copy()},
        "marginals": {"marginals": np.array([0.25, 0.5, 0.75])},
        "table of marginals": {"marginals": ROWS[3:].copy()},
    }
    return {"players": {"p": ["a", "b"], "q": ["c"]}, **distributions[kind]}


# An explainer of a model without names waits for a table to give its players' features their meaning.
@pytest.mark.parametrize("network", [NAMED, UNNAMED], ids=["at once", "waiting"])
@pytest.mark.parametrize("kind", ["background", "marginals", "table of marginals"])
def test_an_explainers_options(network, kind):
    table = pd.DataFrame(ROWS, columns=NAMES)
    wanted = sc.Explainer(network, **options_of(kind))(table).values
    options = options_of(kind)
    explainer = sc.Explainer(network, **options)
    options["players"]["q"].append(options["players"]["p"].pop())
    options.get("background", options.get("marginals"))[:] = 0
    pd.testing.assert_frame_equal(explainer(table).values, wanted)


@pytest.mark.parametrize("network", [NAMED, UNNAMED], ids=["at once", "waiting"])
def test_groups(network):
    table = pd.DataFrame([[1, 0, 1], [0, 1, 0]], columns=NAMES)
    columns = {"a": "first", "b": "second"}
    wanted = sc.Explainer(network, groups={"g": ["a", "b"]})(table).values
    explainer = sc.Explainer(network, groups={"g": columns.keys()})
    columns.clear()
    pd.testing.assert_frame_equal(explainer(table).values, wanted)


def test_patches():
    labels = sc.patches((3,), 2)
    explainer = sc.Explainer(UNNAMED, players=labels)
    labels[:] = 0
    assert explainer([1, 1, 1]).values.to_numpy().tolist() == [[0.375, 0.125]]
    assert sc.patches((3,), 2).tolist() == [0, 0, 1]


@pytest.mark.parametrize("network", [NAMED, UNNAMED], ids=["named", "unnamed"])
@pytest.mark.parametrize("as_frame", [False, True])
@pytest.mark.parametrize("explain", [lambda network, rows: sc.Explainer(network)(rows), sc.estimate])
def test_an_explanations_rows(network, as_frame, explain):
    cells = ROWS.copy()
    rows = pd.DataFrame(cells, columns=NAMES, copy=False) if as_frame else cells
    result = explain(network, rows)
    cells[:] = 0
    zeroed(rows)
    zeroed(result.data)
    for kept in (result.rows, result.data, result.levels):
        assert np.array_equal(kept, ROWS)


def test_what_is_handed_to_shap():
    result = sc.Explainer(NAMED)(ROWS)
    before = result.table()
    plotted = result.to_shap()
    for array in (plotted.values, plotted.base_values, plotted.data):
        array[:] = 9
    pd.testing.assert_frame_equal(result.table(), before)
    assert np.array_equal(result.data, ROWS)


def test_a_changed_result_leaves_its_explainer_and_its_report():
    explainer = sc.Explainer(NAMED, background=ROWS)
    result = explainer(ROWS)
    before = result.table()
    positions = [7]
    report = sc.ReportData(positions)
    report.add(result)
    positions[0] = 0
    for part in (result.values, result.base_values, result.predictions, result.rows):
        zeroed(part)
    result.levels[:] = 0
    report.importance()[:] = 0
    NAMED.feature_names.clear()
    pd.testing.assert_frame_equal(explainer(ROWS).table(), before)
    (row,) = report.chosen()
    assert (row.levels.tolist(), row.values.tolist()) == ([1, 1, 1], pytest.approx([1 / 6] * 3))
    assert report.importance() == pytest.approx(before[NAMES].abs().mean().to_numpy())


def test_a_distribution_that_is_handed_out():
    explainer = sc.Explainer(NAMED, background=ROWS)
    for distribution in (explainer.distribution, explainer(ROWS).distribution):
        for array in (distribution.rows, distribution.counts):
            with pytest.raises(ValueError, match="read-only"):
                array[:] = 1
    explainer = sc.Explainer(NAMED, exact=True)
    for shares in (explainer.distribution.marginals[0], explainer(ROWS).distribution.marginals[1]):
        shares[:] = [0, 1]
    assert explainer(ROWS).base_values.tolist() == [0.5] * len(ROWS)


@pytest.mark.parametrize("dtype", [np.int64, np.float32, object])
def test_weights(dtype):
    rng = np.random.default_rng(0)
    arrays = [rng.integers(-3, 4, shape).astype(dtype) for shape in ((3, 4), 4, (4, 2), 2)]
    first, first_bias, second, second_bias = arrays
    wanted = np.where((2 * ROWS - 1) @ first + first_bias >= 0, 1, -1) @ second + second_bias
    scale = np.ones(4, dtype)
    stack = sc.LayerStack((3,)).dense(first, first_bias).affine(scale).threshold().dense(second, second_bias)
    names = list(NAMES)
    classes = ["no", "yes"]
    dense = sc.Network.from_dense([(first, first_bias), (second, second_bias)], names, classes=classes)
    for array in (*arrays, scale, names, classes):
        zeroed(array)
    stacked = sc.Network.from_stack(stack)
    stack.affine(-1)
    assert dense.scores(ROWS).tolist() == stacked.scores(ROWS).tolist() == wanted.tolist()
    assert (dense.feature_names, dense.classes) == (NAMES, ("no", "yes"))


def test_a_document(tmp_path):
    NAMED.save(tmp_path / "network.json")
    document = json.loads((tmp_path / "network.json").read_text())
    network = sc.Network.from_dict(document)
    document["training"]["wide"] = True
    zeroed(document["layers"][0]["weights"])
    assert not network.training
    assert network.predict(ROWS).tolist() == (ROWS.sum(axis=1) >= 2).tolist()


def test_gates():
    sizes = np.array([2, 2, 2], np.int32)
    builder = sc.GateBuilder(sizes)
    sizes[:] = 3
    root = builder.conjoin([builder.leaf(0, 1), builder.leaf(1, 1)])
    gates = builder.finish([root])
    circuit = sc.Circuit.from_gates(gates)
    for array in (gates.sizes, gates.args, gates.roots):
        array[:] = 0
    for made in (circuit, sc.Circuit.from_gates(builder.finish([root]))):
        assert made.predict(ROWS).tolist() == (ROWS[:, 0] & ROWS[:, 1]).tolist()


def test_training(tmp_path):
    cells = np.tile(np.column_stack([ROWS, ROWS[:, 0]]), (10, 1))
    table = pd.DataFrame(cells, columns=[*NAMES, "y"], copy=False)
    labels = cells[:, 0].copy()
    options = {"categorical": ["b"], "class_weight": {0: 1, 1: 2}}
    network = sc.train(table, "y", wide=True, **options)
    network.save(tmp_path / "before.json")
    result = sc.Explainer(network)(table)
    for option in options.values():
        option.clear()
    categorical = [1]
    estimator = sc.BinarizedClassifier(wide=True, categorical=categorical).fit(cells[:, :3], labels)
    for argument in (cells, table, labels, categorical, estimator.predict(ROWS)):
        zeroed(argument)
    network.save(tmp_path / "after.json")
    assert (tmp_path / "after.json").read_text() == (tmp_path / "before.json").read_text()
    assert estimator.predict(ROWS).tolist() == ROWS[:, 0].tolist()
    assert result.targets.tolist() == ROWS[:, 0].tolist() * 10
