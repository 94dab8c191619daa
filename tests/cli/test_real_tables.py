"""What a new user's own files hold, from training to explaining. The answers come from clean frames in Python."""

import json
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import shapcircuits as sc
from shapcircuits.tables import text as table_text
from tests.cli.conftest import table

pytestmark = pytest.mark.filterwarnings("default::shapcircuits.errors.ShapCircuitsWarning")

TRAIN = "--wide --held-out 0 -o m.json"


@pytest.fixture(autouse=True)
def few_rounds(monkeypatch):
    monkeypatch.setattr("shapcircuits.training.wide.bagging._MOST_ROUNDS", 32)


def assert_explains(printed, clean):
    """The command's values are those of these rows, which are under the model's own names."""
    wanted = sc.Explainer(sc.load_network("m.json"))(clean).values
    assert np.ptp(wanted.to_numpy(), axis=0).any() or len(clean) == 1
    np.testing.assert_allclose(table(printed)[list(wanted.columns)], wanted, atol=1e-12)


def numbers(target):
    """Two columns, and at the position `target` whether the first is the larger."""
    cells = np.random.default_rng(0).integers(100, size=(120, 2))
    return pd.DataFrame(np.insert(cells, target, cells[:, 0] > cells[:, 1], axis=1))


@pytest.mark.parametrize(("line", "row"), [(9, [6, 0, 2]), (0, [6, 0, 2]), (0, [2, 1, 0]), (1, [0, 1, 2])])
def test_made_up_names_never_match_data(run, line, row):
    rows = numbers(target=1)
    rows.iloc[line] = row
    rows.to_csv("t.csv", header=False, index=False)
    run(f"train t.csv --target 1 {TRAIN}")
    assert_explains(run("explain m.json t.csv"), rows[[0, 2]])
    document = json.loads(Path("m.json").read_text())
    del document["encoder"]["trained_on"]  # As the last release saved it.
    Path("m.json").write_text(json.dumps(document))
    assert_explains(run("explain m.json t.csv"), rows[[0, 2]])


def test_a_model_of_part_of_a_table_knows_its_columns_by_position(run):
    rows = numbers(target=0).rename(columns=lambda position: position + 1)
    rows.insert(0, 0, 7)
    rows.iloc[0] = [7, 0, 3, 2]
    rows.to_csv("t.csv", header=False, index=False)
    sc.train(rows.drop(columns=0), 1, wide=True, held_out=0).save("m.json")
    assert_explains(run("explain m.json t.csv"), rows[[2, 3]])


def test_numbered_names_are_a_header_only_where_they_would_be_odd_as_data(run):
    rows = numbers(target=1).assign(more=lambda frame: frame[0] // 2 + frame[2]).set_axis(range(4), axis=1) + 10
    rows.to_csv("t.csv", header=False, index=False)
    run(f"train t.csv --target 1 {TRAIN}")
    rows[[0, 2, 3]].to_csv("named.csv", index=False)
    assert_explains(run("explain m.json named.csv"), rows[[0, 2, 3]])
    Path("small.csv").write_text("0,2,3\n0,1,4\n50,7,1\n")
    assert len(table(run("explain m.json small.csv"))) == 3
    assert "is read as data; see --header" in run.err


@pytest.mark.parametrize(("target", "names"), [(0, ["1", "2"]), (1, ["0", "2"]), (2, ["x0", "x1"])])
def test_a_table_without_a_header_may_keep_or_lack_the_target(run, target, names):
    rows = numbers(target)
    rows.to_csv("t.csv", header=False, index=False)
    rows.drop(columns=target).to_csv("new.csv", header=False, index=False)
    run(f"train t.csv --target {target} {TRAIN}")
    for file in ("t.csv", "new.csv"):
        assert_explains(run(f"explain m.json {file}"), rows.drop(columns=target).set_axis(names, axis=1))


def test_a_left_out_column_keeps_its_place_without_a_header(run):
    rows = numbers(target=0)
    rows.insert(1, "constant", 7)
    rows.to_csv("t.csv", header=False, index=False)
    run(f"train t.csv --target 0 {TRAIN}")
    rows.drop(columns=0).to_csv("new.csv", header=False, index=False)
    assert_explains(run("explain m.json new.csv"), rows[[1, 2]].set_axis(["2", "3"], axis=1))
    assert "taken to lack its target, column 0" in run.err
    rows.to_csv("indexed.csv", header=False)
    run("explain m.json indexed.csv", code=2)
    assert "(or the training table's 4), but the rows have 5" in run.err


def test_an_id_column_is_not_taken_for_a_feature_without_a_header(run):
    rows = numbers(target=2)
    rows.to_csv("t.csv", header=False)
    run(f"train t.csv --id 0 --target 2 {TRAIN}")
    assert "do not count the --id column" in run.err
    rows[[0, 1]].to_csv("new.csv", header=False)
    run("explain m.json new.csv", code=2)
    assert "--id" in run.err
    assert_explains(run("explain m.json t.csv --id 0"), rows[[0, 1]].add_prefix("x"))


def test_an_empty_last_cell_does_not_shift_the_target_into_a_feature(run):
    numbers(target=1).to_csv("t.csv", header=False, index=False)
    run(f"train t.csv --target 1 {TRAIN}")
    Path("one.csv").write_text("60,1,\n")
    assert_explains(run("explain m.json one.csv"), pd.DataFrame({"0": [60], "2": [None]}))


PEOPLE = numbers(target=2).set_axis(["SibSp", "NetPay", "left"], axis=1)


@pytest.mark.parametrize(
    "about",
    [
        [["column", "meaning"], ["SibSp", "siblings"], ["NetPay", "after tax"], ["left", "the target"]],
        [["left", "the target"], ["SibSp", "siblings"], ["NetPay", "after tax"]],
        [["no.", "name", "type"], [1, "SibSp", "int"], [2, "NetPay", "int"], [3, "left", "int"]],
        [["author", "Ann"], ["target", "left"]],
    ],
)
def test_a_sheet_that_describes_the_columns_is_passed_over(run, about):
    book = openpyxl.Workbook()
    for sheet, rows in ((book.active, about), (book.create_sheet("data"), [list(PEOPLE), *PEOPLE.to_numpy().tolist()])):
        for row in rows:
            sheet.append(row)
    book.save("t.xlsx")
    run(f"train t.xlsx --target left {TRAIN}")
    assert "read the sheet 'data', and not 'Sheet'" in run.err
    assert_explains(run("explain m.json t.xlsx"), PEOPLE)


@pytest.mark.parametrize(
    ("trained", "given"), [("PassengerId", "PASSENGERID"), ("HouseId", "houseid"), ("house_id", "HOUSEID")]
)
def test_names_match_however_they_are_spelt(run, trained, given):
    people = PEOPLE.assign(YearsHere=PEOPLE["SibSp"] // 3).set_axis(pd.RangeIndex(500, 620, name=trained))
    people.to_csv("t.csv")
    run(f"train t.csv --target left {TRAIN}")
    people.set_axis(["Sib Sp", "net pay", "LEFT", "YEARS_HERE"], axis=1).rename_axis(given).to_csv("new.csv")
    assert_explains(run("explain m.json new.csv"), people)
    assert table(run.out)[given].tolist() == list(range(500, 620))


def test_a_column_may_occur_twice_with_the_same_cells(run):
    PEOPLE[["SibSp", "left", "NetPay", "SibSp", "left"]].to_csv("t.csv", index=False)
    run(f"train t.csv --target left {TRAIN}")
    assert sc.load_network("m.json").feature_names == ["SibSp", "NetPay"]
    assert_explains(run("explain m.json t.csv"), PEOPLE)
    PEOPLE[["SibSp", "NetPay", "left"]].set_axis(["SibSp", "NetPay", "SibSp"], axis=1).to_csv("two.csv", index=False)
    run("explain m.json two.csv", code=2)
    assert "'SibSp' appears more than once, with different cells" in run.err


def train_on_dates(run, form):
    """The class is whether the date is after mid-March 2022, so 3 April and 4 March differ."""
    days = pd.date_range("2022-01-01", periods=150)
    pd.DataFrame({"day": days.strftime(form), "late": days > "2022-03-15"}).to_csv("t.csv", index=False)
    run(f"train t.csv --target late {TRAIN}")


@pytest.mark.parametrize(("form", "meant", "first"), [("%d/%m/%Y", "04-03", "day"), ("%m/%d/%Y", "03-04", "month")])
def test_the_training_file_settles_the_order_of_a_date(run, form, meant, first):
    train_on_dates(run, form)
    Path("one.csv").write_text("day\n03/04/2022\n")
    assert_explains(run("explain m.json one.csv"), pd.DataFrame({"day": [f"2022-{meant}"]}))
    assert f"with the {first} first, as in the training table" in run.err
    with pytest.warns(sc.ShapCircuitsWarning, match="training table"):
        network = sc.train(sc.read_table("t.csv"), "late", wide=True, held_out=0)
        assert network.predict(sc.read_table("one.csv")).tolist() == [first == "day"]


def test_a_file_or_an_option_outweighs_the_training_order(run, monkeypatch):
    train_on_dates(run, "%d/%m/%Y")
    march = pd.DataFrame({"day": ["2022-03-04"]})
    Path("one.csv").write_text("day\n03/04/2022\n")
    assert_explains(run("explain m.json one.csv --month-first"), march)
    Path("beside.csv").write_text("day,seen\n03/04/2022,12/25/2022\n")
    assert_explains(run("explain m.json beside.csv"), march)
    with pytest.raises(sc.InputError, match="day or the month first"):
        sc.load_network("m.json").predict(pd.DataFrame({"day": ["03/04/2022", "12/25/2022"]}))
    monkeypatch.setattr(table_text, "BLOCK_BYTES", 64)
    Path("long.csv").write_text("day\n" + "03/04/2022\n" * 40 + "12/25/2022\n")
    run("explain m.json long.csv", code=2)
    assert "line 42" in run.err and "not in the training table's order" in run.err


@pytest.mark.parametrize(
    ("mark", "text", "meant"),
    [
        (",", "pay;x\n1.234;a\n", 1234),
        (",", "pay;x\n1,234;a\n", 1.234),
        (",", "pay\tx\n1.234\ta\n", 1234),
        (",", "pay,x\n1.234,a\n", 1.234),
        (".", 'pay,x\n"1,234",a\n', 1234),
        (".", "pay;x\n1.234;a\n", 1.234),
    ],
)
def test_the_training_file_settles_the_decimal_mark(run, mark, text, meant):
    pay = np.arange(100) * 20.5
    pd.DataFrame({"pay": pay, "rich": pay > 600}).to_csv("t.csv", index=False, sep=";", decimal=mark)
    run(f"train t.csv --target rich {TRAIN}")
    Path("one.csv").write_text(text)
    assert_explains(run("explain m.json one.csv"), pd.DataFrame({"pay": [meant]}))
    assert "pass --decimal" in run.err


def test_codes_and_categories_can_be_named(run):
    codes = 10_000 + 37 * (np.arange(400) % 40)
    PEOPLE.sample(400, replace=True, random_state=0).assign(area=codes).to_csv("t.csv", index=False)
    run(f"train t.csv --target left {TRAIN}")
    assert "look like codes: the numbers in 'area'" in run.err
    run(f"train t.csv --target left --categorical area --max-categories 30 --drop NetPay {TRAIN}")
    assert "codes" not in run.err and "10 of the 40 in 'area', with 100 of 400 training rows (25%)" in run.err
    network = sc.load_network("m.json")
    assert network.encoder.features[-1].levels == (*map(str, codes[:30]), "(other)")
    assert (network.training["target"], network.training["left out"]) == ("left", ["NetPay"])
