"""What a report says of the user's own table: true labels, columns that were left out, and bins."""

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import shapcircuits as sc
from shapcircuits.cli.main import app
from shapcircuits.features.columns import Number
from shapcircuits.features.encoder import Encoder
from shapcircuits.report.wording import with_short_cuts
from tests.report.pages import part, report, text
from tests.wide_samples import people


@pytest.fixture(scope="module")
def trained():
    table, signal = people(300)
    table = table.assign(Outcome=np.where(signal > 0, "<stays>", "leaves"))
    return sc.train(table, "Outcome", wide=True, bins=4, binning="mean", drop=["side"]), table


def test_true_labels_and_left_out_columns_are_shown(tmp_path, trained):
    network, table = trained
    explainer = sc.Explainer(network, output="probability", background=table[:3])
    rows = table[:3].drop(columns="Outcome").assign(OUTCOME=["leaves", None, "<stays>"])
    page = report(tmp_path, explainer, explainer(rows), rows=[0, 1, 2], budget=sc.Budget(1e-6))
    headings = [text(heading).partition("; the table has ")[2] for heading in part(page, "rows").iter("h3")]
    assert headings == ["leaves", "", "<stays>"]
    assert "raises (red) the probability of Outcome = leaves" in text(part(page, "rows"))
    assert text(part(page, "left-out")) == "side"
    assert f"\N{ALMOST EQUAL TO}{table['income'].mean():.1f}"[:3] in text(part(page, "features"))
    assert [section.get("id") for section in page.iter("section")][-1] == "model"
    assert explainer(rows.drop(columns="OUTCOME")).targets is None


@pytest.mark.parametrize(
    ("cuts", "wanted"),
    [
        ((2.5, 100000.0), ("< 2.5", "2.5 to < 100000", ">= 100000")),
        ((38.58164675532078,), ("< ~38.58", ">= ~38.58")),
        ((-0.000123456, 206855.816909), ("< ~-0.0001235", "~-0.0001235 to < ~206855.82", ">= ~206855.82")),
        ((1.000012, 1.000024), ("< ~1.00001", "~1.00001 to < ~1.00002", ">= ~1.00002")),
    ],
)
def test_bins_are_short_and_stay_apart(cuts, wanted):
    feature = Number("x", False, 0, cuts, (cuts[0] - 1, *cuts))
    (short,) = with_short_cuts(Encoder((feature,)))
    assert short.levels == tuple(level.replace("~", "\N{ALMOST EQUAL TO}") for level in wanted)


@pytest.mark.parametrize("has_header", [True, False])
def test_the_command_shows_true_labels(tmp_path, monkeypatch, has_header):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"a": rng.integers(50, size=80), "price": 0, "b": rng.integers(50, size=80)})
    table["price"] = 7000 + 3 * table["a"] + table["b"]
    table.to_csv("rows.csv", index=False, header=has_header)
    target = "price" if has_header else "1"
    for command in (f"train rows.csv --wide --target {target} -o m.json", "explain m.json rows.csv --report r.html"):
        assert CliRunner().invoke(app, command.split()).exit_code == 0
    assert f"the table has <b><bdi>{table['price'][0]}</bdi>" in (tmp_path / "r.html").read_text(encoding="utf-8")
