"""Every report and plot says what was explained, and an estimate never looks exact."""

from dataclasses import replace

import numpy as np
import pytest

import shapcircuits as sc
from shapcircuits.report.pixels import Layout
from tests.oracles import all_rows
from tests.report.pages import lines, number, part, report, text
from tests.shapley.coalitions.test_enumeration import convolutional, dense

NETWORK = dense(6, 5, 1)
ROWS = all_rows(NETWORK)[::9]


@pytest.mark.parametrize("output", ["score", "probability"])
def test_a_report_and_its_plots_name_the_output(tmp_path, output):
    explainer = sc.Explainer(NETWORK, output=output)
    result = explainer(ROWS)
    page = report(tmp_path, explainer, result, rows=[2])
    assert f"the model's {output} of the class 1" in text(part(page, "meaning"))
    waterfall = lines(part(page, "rows"))
    assert [number(waterfall[line][-1]) for line in (0, -1)] == pytest.approx(
        [result.base_values.iloc[2], result.outputs.iloc[2]], abs=1e-4
    )
    assert result.method.capitalize() in text(part(page, "model")) and "Robustness" in text(part(page, "rows"))
    for plot in (sc.plots.waterfall, sc.plots.importance):
        assert f"the {output} of class 1" in plot(result).get_xlabel()
    assert output in sc.plots.shap_grid(NETWORK, result.values.iloc[0], shape=(2, 3)).get_title("left")


def test_a_regressor(tmp_path):
    explainer = sc.Explainer(replace(NETWORK, classes=()))
    page = report(tmp_path, explainer, explainer(ROWS), rows=[0])
    assert "the model's prediction" in text(part(page, "meaning")) and "is predicted" in text(part(page, "rows"))
    assert part(page, "behaviour") is None and part(page, "classes") is None


@pytest.mark.parametrize("intervals", ["proved", "normal"])
def test_an_estimate_has_its_errors_everywhere(tmp_path, intervals):
    result = sc.estimate(NETWORK, ROWS, background=ROWS, output="score", error=0.3, intervals=intervals)
    page = report(tmp_path, NETWORK, result, rows=[1])
    assert all(f"{intervals} intervals" in text(part(page, name)) for name in ("estimate", "model"))
    assert "are estimates" in text(part(page, "estimate")) and "Exact" not in text(page.find(".//header"))
    shown = [float(line[-1].partition("±")[2]) for line in lines(part(page, "rows")) if "±" in line[-1]]
    assert max(shown) == pytest.approx(result.errors.iloc[1].max(), abs=1e-4)
    assert len(part(page, "rows").findall(".//i[@class='error']")) == len(shown)
    for plot in (sc.plots.waterfall, sc.plots.importance):
        axes = plot(result)
        assert "estimated" in axes.get_xlabel() and intervals in axes.get_xlabel() and axes.containers[-1].has_xerr
    title = sc.plots.shap_grid(NETWORK, result.values.iloc[0], shape=(2, 3)).get_title("left")
    assert "Estimated" in title and intervals in title


def test_results_of_different_ways_do_not_mix(tmp_path):
    explainer = sc.Explainer(NETWORK, output="score")
    data = sc.ReportData()
    data.add(explainer(ROWS))
    for other in (sc.Explainer(NETWORK)(ROWS), sc.estimate(NETWORK, ROWS, output="score", error=9)):
        with pytest.raises(sc.InputError, match="in another way"):
            data.add(other)
    with pytest.raises(sc.InputError, match="not made by this explainer"):
        report(tmp_path, sc.Explainer(NETWORK), data)


def test_a_players_value_is_painted_over_its_pixels(tmp_path):
    network = convolutional()
    labels = sc.patches((4, 4), 2)
    image = np.eye(4) + np.eye(4, k=1)
    explainer = sc.Explainer(network, background=np.zeros(16), output="score", players=labels)
    result = explainer(image)
    colours = sc.plots.shap_grid(network, result.values.iloc[0], image, players=labels).images[0].get_array()
    assert all(len(np.unique(colours[labels == patch], axis=0)) == 1 for patch in range(4))
    redness = [colours[labels == patch][0][0] - colours[labels == patch][0][2] for patch in range(4)]
    assert np.array_equal(np.sign(np.round(redness, 1)), np.sign(result.values.iloc[0].round(9)))
    assert "patch 3 = 0.75" in text(part(report(tmp_path, explainer, result), "rows"))
    assert result.to_shap().data.tolist() == [[0.75, 0.25, 0, 0.75]]


def test_an_image_with_its_channels_first_is_drawn_upright():
    network = sc.Network.from_stack(sc.LayerStack((1, 5, 6)).flatten().dense(np.ones((30, 1))))
    assert np.array_equal(Layout.of(network.encoder).places, np.arange(30).reshape(5, 6))
