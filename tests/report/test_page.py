import re
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest

import shapcircuits as sc
from shapcircuits.report import answers, pixels
from tests.oracles import all_rows, from_truth_table
from tests.report.pages import HOSTILE, image_model, lines, number, part, report, table_model, text

SHOWN = {"abs": 6e-5}
NO_QUERIES = sc.Budget(seconds=1e-6)


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    network, rows = table_model()
    scores = {"network": {"accuracy": 0.8125, "balanced accuracy": 0.75}}
    network = replace(network, training={"target": "hired", "rows": {"training": 80, "held out": 20}, "scores": scores})
    explainer = sc.Explainer(network, background=rows)
    result = explainer(rows)
    page = report(tmp_path_factory.mktemp("table"), explainer, result, rows=[5, 1, 2], protected=["Job"])
    return network, rows, result, page


def painted(figure, colour):
    """The numbers of the pixels of this colour, in an image three wide."""
    paths = " ".join(path.get("d") for path in figure.iter("path") if path.get("fill") == colour)
    return sorted(3 * int(y) + int(x) for x, y in re.findall(r"M(\d+) (\d+)", paths))


def test_the_overview_has_the_explanations_numbers(table):
    _, _, result, page = table
    assert "a background of 6 rows" in text(part(page, "meaning"))
    assert "one background row" in text(part(page, "meaning"))
    assert number(text(part(page, "base"))) == pytest.approx(result.base_values.iloc[0], **SHOWN)
    shown = {name.split()[0]: number(value) for name, _, value in lines(part(page, "importance"))}
    expected = result.values.abs().mean().sort_values(ascending=False)
    assert list(shown) == list(expected.index)
    assert shown == pytest.approx(expected.to_dict(), **SHOWN)
    assert [text(cell) for cell in part(page, "scores").find("tr")] == ["network", "81.25%", "75.00%"]
    assert "11 input bits → 5 units → 1 output" in text(part(page, "model"))


def test_each_row_has_its_values_counterfactual_and_reason(table):
    network, rows, result, page = table
    distances = sc.robustness(network, rows)
    reasons = sc.reasons(network, rows)
    for name, article in zip("fbc", page.iter("article"), strict=True):
        assert text(article.find("h3")).startswith(f"Row {name} is classed {network.classes[result.predictions[name]]}")
        base, *steps, output = lines(article)
        values = {line[0].split()[0]: number(line[2]) for line in steps}
        assert values == pytest.approx(result.values.loc[name].to_dict(), **SHOWN)
        assert number(base[2]) + sum(values.values()) == pytest.approx(number(output[2]), abs=3e-4)
        flip, reason = (article.find(f".//div[@class='{kind}']") for kind in ("flip", "reason"))
        assert text(flip).startswith(f"Robustness: {distances.loc[name, 'distance']} change")
        changes = [f"{text(item[0])} {text(item.find('b'))}" for item in flip.iter("li")]
        assert changes == [
            re.sub(": .* \N{RIGHTWARDS ARROW}", "", change) for change in distances.loc[name, "changes"].split("; ")
        ]
        assert text(reason).startswith(f"Shortest reason: {reasons.loc[name].sum()} feature")
        assert [text(item[0]) for item in reason.iter("li")] == list(reasons.columns[reasons.loc[name]])
    assert "age = 70 read as >= 50" in text(page)
    assert "age = missing" in text(page)
    assert "joined = 2020-07-01 read as >= 2020-01-01" in text(page)


def test_bars_lie_where_the_numbers_say(table):
    _, _, result, page = table
    values = result.values.loc["f"]
    points = result.base_values["f"] + np.append(0, values[values.abs().sort_values(ascending=False).index].cumsum())
    points = 100 * (points - points.min()) / np.ptp(points)
    styles = [bar.get("style") for bar in page.find(".//article").iter("i")][1:-1]
    found = np.array([re.findall(r"[\d.]+", style) for style in styles], float)
    np.testing.assert_allclose(found[:, 0], np.minimum(points[:-1], points[1:]), atol=0.01)
    np.testing.assert_allclose(found[:, 1], np.abs(np.diff(points)), atol=0.01)


def test_the_models_behaviour_is_that_of_the_queries(table):
    network, _, _, page = table
    shown = {name.split()[0]: number(share) for name, _, share in lines(part(page, "dependence"))}
    assert shown == pytest.approx(sc.dependence(network)["share"].to_dict(), **SHOWN)
    assert [text(line[0]) for line in part(page, "dependence").findall(".//tr[@class='protected']")] == [
        "job protected"
    ]
    histogram = sc.model_robustness(network).histogram
    shares = [number(line[2]) for line in lines(part(page, "robustness"))]
    assert shares == pytest.approx((histogram / histogram.sum()).tolist(), **SHOWN)
    cells = part(page, "unateness").iter("td")
    directions = {text(name): cell.get("data-direction") for cell in cells for name in cell.iter("bdi")}
    assert directions == sc.unateness(network)[1].to_dict()


def test_levels_have_their_shares_means_and_marginals(table):
    network, rows, result, page = table
    marginals = sc.feature_marginals(network)
    levels = network.encoder.levels(rows)
    cards = {text(card.find("h4/bdi")): lines(card) for card in part(page, "features").find("div")}
    for feature, column in zip(network.encoder, levels.T, strict=True):
        assert [line[0] for line in cards[feature.name]] == list(feature.levels)
        for level, (name, drawn, count, mean, *given) in enumerate(cards[feature.name]):
            assert number(count) == (column == level).sum()
            assert number(drawn) == pytest.approx((column == level).mean(), **SHOWN)
            assert number(mean) == pytest.approx(result.values[feature.name][column == level].mean(), **SHOWN)
            assert list(map(number, given)) == pytest.approx(marginals.loc[feature.name, name].tolist(), **SHOWN)


def test_users_text_stays_text_and_nothing_is_loaded(tmp_path):
    network, rows = table_model(HOSTILE[:4], HOSTILE[1:4], HOSTILE[3:])
    rows.index = [*HOSTILE, "\N{RIGHT-TO-LEFT OVERRIDE}\0"]
    explainer = sc.Explainer(network)
    title = "</title><script>\ud800"
    page = report(tmp_path, explainer, explainer(rows), rows=range(6), protected=HOSTILE[2], title=title)
    assert all(word in text(part(page, "rows")) for word in [*HOSTILE, r"\u202e\x00"])
    assert text(page.find(".//title")) == r"</title><script>\ud800"
    assert page.find(".//script") is None
    attributes = [pair for element in page.iter() for pair in element.items()]
    assert not [name for name, _ in attributes if name.startswith("on") or name == "src"]
    assert all(value.startswith(("#", "data:")) for name, value in attributes if name == "href")
    assert not re.search(r"url\(|@import", text(page.find(".//style")))


def test_an_image_of_three_classes_in_a_subcube(tmp_path):
    network, rows = image_model(3)
    rows[:, 4] = 1
    rows[:, 0] = 0
    region = sc.Subcube(rows[0], [1, 2, 3, 5])
    explainer = sc.Explainer(sc.compile(network), region=region)
    page = report(tmp_path, explainer, explainer(rows), rows=range(12), shape=(2, 3))
    distances = sc.robustness(network, rows, region=region)["distance"]
    lengths = sc.reasons(network, rows, region=region).sum(axis=1)
    inputs = all_rows(network).to_numpy()
    for row, distance, length, article in zip(rows, distances, lengths, page.iter("article"), strict=True):
        _, flip, reason = article.iter("figure")
        new = row.copy()
        fixed = painted(reason, pixels.INK) + painted(reason, pixels.GOLD)
        new[painted(flip, pixels.UP)] = 1
        new[painted(flip, pixels.DOWN)] = 0
        assert ((new != row).sum(), len(fixed)) == (distance, length)
        assert network.predict(new) != network.predict(row)
        alike = inputs[(inputs == row)[:, [0, 4, *fixed]].all(axis=1)]
        assert (network.predict(alike) == network.predict(row)).all()
        assert row[painted(reason, pixels.INK)].all()
    assert "own predicted class" in text(part(page, "meaning"))
    assert "all 16 possible inputs of the region" in text(part(page, "behaviour"))
    assert text(part(page, "unused")) == "Unused for every class: none."


def test_exact_values_show_their_fractions(tmp_path):
    explainer = sc.Explainer(from_truth_table(0b10000000, 3), exact=True)
    page = report(tmp_path, explainer, explainer([[1, 1, 1]]), budget=NO_QUERIES)
    found = [Fraction(line[2].split()[-1]) for line in lines(page.find(".//article"))]
    assert found == [Fraction(1, 8), *[Fraction(7, 24)] * 3, 1]


def test_banzhaf_values_claim_no_sum(tmp_path):
    explainer = sc.Explainer(from_truth_table(0b10000000, 3))
    page = report(
        tmp_path,
        explainer,
        explainer.banzhaf(pd.DataFrame({"a": [1], "b": 1, "c": 1})),
        protected="b",
        budget=NO_QUERIES,
    )
    assert [number(line[2]) for line in lines(page.find(".//article"))] == pytest.approx([9 / 32] * 3, **SHOWN)
    assert "need not add up" in text(page)
    assert "b = 1 protected" in text(page)


def test_a_constant_model(tmp_path):
    network = from_truth_table(0, 2)
    explainer = sc.Explainer(network)
    page = text(report(tmp_path, explainer, explainer(all_rows(network))))
    for words in ("No change alters the class", "Shortest reason: 0 features", "No input has the class 1", ": x0, x1."):
        assert words in page
    assert "nan" not in page.split()


def test_sections_that_run_out_say_so(tmp_path):
    network, rows = table_model()
    explainer = sc.Explainer(network)
    page = report(tmp_path, explainer, explainer(rows), protected=["job"], budget=NO_QUERIES)
    for section in ("rows", "dependence", "robustness", "unateness", "marginals"):
        assert "Not computed: the report's time budget was used up" in text(part(page, section))
    assert len(lines(part(page, "importance"))) == 4


def test_a_reason_without_proof_is_not_called_shortest(tmp_path, monkeypatch):
    def starved(query, is_spared):
        def run(*arguments, budget, **options):
            return query(*arguments, budget=budget if is_spared(arguments, options) else sc.Budget(1e-9), **options)

        return run

    monkeypatch.setattr(answers, "reasons", starved(sc.reasons, lambda _, options: options))
    monkeypatch.setattr(answers, "dependence", starved(sc.dependence, lambda arguments, _: len(arguments) == 2))
    network, rows = table_model()
    explainer = sc.Explainer(network)
    page = report(tmp_path, explainer, explainer(rows), rows=[0], protected=["member"])
    assert f"Minimal reason: {sc.reasons(network, rows, kind='minimal').iloc[0].sum()} feature" in text(page)
    assert "Not proved shortest" in text(page)
    assert "Shortest reason" not in text(page)
    assert [line[0] for line in lines(part(page, "dependence"))] == ["member protected"]
    assert "Not computed: the time budget" in text(part(page, "dependence"))


def test_784_features_without_a_shape_stay_short(tmp_path):
    network = sc.Network.from_dense([(np.arange(784)[:, None] % 20 == 0, [0])])
    explainer = sc.Explainer(network)
    result = explainer(np.random.default_rng(0).integers(2, size=(1, 784)))
    page = report(tmp_path, explainer, result, budget=NO_QUERIES)
    *listed, rest, _ = lines(page.find(".//article"))[1:]
    assert (len(listed), rest[0]) == (14, "770 other features")
    assert number(rest[2]) + sum(number(line[2]) for line in listed) == pytest.approx(
        result.values.sum().sum(), abs=1e-3
    )
    assert len(page.findall(".//tr")) < 200
    assert "1.017e236 possible inputs" in text(page)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"rows": [6]}, "there is no row 6"),
        ({"rows": ["a"]}, "positions from 0"),
        ({"rows": range(101)}, "at most 100"),
        ({"protected": ["sex"]}, "protected: missing feature: 'sex'"),
        ({"shape": (2, 3)}, "does not hold"),
        ({"shape": (2, 2)}, "two levels"),
        ({"shape": 4}, "shape must be"),
        ({"budget": 5}, "must be a Budget"),
    ],
)
def test_bad_options_leave_the_old_file(tmp_path, options, cause):
    network, rows = table_model()
    explainer = sc.Explainer(network)
    path = tmp_path / "report.html"
    path.write_text("old")
    with pytest.raises(sc.InputError, match=cause):
        sc.write_report(path, explainer, explainer(rows), **options)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_explanations_that_do_not_fit_are_refused(tmp_path):
    network, rows = table_model()
    explainer = sc.Explainer(network)
    for explanation, cause in [
        (sc.Explainer(network, background=rows)(rows), "not made by this explainer"),
        (sc.Explainer(network, label="no")(rows), "not made by this explainer"),
        (explainer.interactions(rows), "SHAP or Banzhaf"),
        (explainer(rows[:0]), "no explained rows"),
    ]:
        with pytest.raises(sc.InputError, match=cause):
            sc.write_report(tmp_path / "report.html", explainer, explanation)
    with pytest.raises(sc.InputError, match="cannot be written"):
        sc.write_report(tmp_path / "absent" / "report.html", explainer, explainer(rows))
