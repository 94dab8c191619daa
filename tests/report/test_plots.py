import io
import subprocess
import sys

import numpy as np
import pytest
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

import shapcircuits as sc
from shapcircuits.report import pixels
from shapcircuits.report.pixels import Layout
from tests.oracles import all_rows, from_truth_table
from tests.report.pages import HOSTILE, image_model, table_model

SHAPE = (2, 3)


def colours(ax):
    return np.array([[to_hex(pixel) for pixel in line] for line in ax.images[0].get_array()])


def meanings(ax):
    """What the legend says of each pixel, row by row."""
    legend = ax.get_legend()
    key = {to_hex(a.get_facecolor()): b.get_text() for a, b in zip(legend.get_patches(), legend.texts, strict=True)}
    return [key[colour] for colour in colours(ax).ravel()]


def redness(ax):
    image = ax.images[0].get_array()
    return (image[..., 0] - image[..., 2]).ravel()


def test_grids_colour_the_right_pixels():
    network, rows = image_model()
    row = rows[0]
    values = sc.Explainer(network)(rows).values.iloc[0]
    ax = Figure().add_subplot()
    assert sc.plots.shap_grid(network, values, row, shape=SHAPE, ax=ax) is ax
    assert colours(ax).shape == SHAPE
    assert (np.diff(redness(ax)[np.argsort(values.to_numpy())]) >= 0).all()
    assert colours(ax).flat[values.abs().argmax()] == (pixels.UP if values.max() > -values.min() else pixels.DOWN)

    reason = sc.reasons(network, row)
    expected = [f"fixed at {b}" if fixed else f"any, now {b}" for fixed, b in zip(reason.iloc[0], row, strict=True)]
    assert meanings(sc.plots.reason_grid(network, reason, row, shape=SHAPE)) == expected

    changed = sc.counterfactuals(network, row)
    words = {(0, 0): "stays 0", (1, 1): "stays 1", (0, 1): "turned on", (1, 0): "turned off"}
    expected = [words[pair] for pair in zip(row, changed.iloc[0], strict=True)]
    assert meanings(sc.plots.counterfactual_grid(network, changed, row, shape=SHAPE)) == expected

    directions = sc.unateness(network)
    assert meanings(sc.plots.unateness_grid(network, directions, 0, shape=SHAPE)) == directions[0].tolist()

    inputs = all_rows(network)
    shares = inputs[network.predict(inputs) == 1].mean().to_numpy()
    ax = sc.plots.marginal_grid(network, sc.feature_marginals(network), shape=SHAPE)
    assert np.corrcoef(redness(ax), shares)[0, 1] > 0.99


def test_channels_lie_side_by_side_and_outlines_close():
    layout = Layout.of(sc.Network.from_dense([(np.ones((8, 1)), [0])]).encoder, (2, 2, 2))
    assert layout.places.tolist() == [[0, 2, -1, 1, 3], [4, 6, -1, 5, 7]]
    edges = layout.outline(pixels.attributions(np.zeros(8), np.arange(8) == 5))
    assert sorted(edges) == [((3, 1), (3, 2)), ((3, 1), (4, 1)), ((3, 2), (4, 2)), ((4, 1), (4, 2))]


def test_charts_have_the_answers_numbers():
    network, rows = table_model()
    result = sc.Explainer(network)(rows)
    whole = sc.model_robustness(network)
    bars = sc.plots.waterfall(result, 2).patches
    assert sorted(bar.get_width() for bar in bars) == pytest.approx(sorted(result.values.iloc[2]))
    assert bars[0].get_x() == pytest.approx(result.base_values.iloc[2])
    assert bars[-1].get_x() + bars[-1].get_width() == pytest.approx(result.outputs.iloc[2])
    reasons = sc.reasons(network, rows)
    for ax, sizes in (sc.plots.importance(result), result.values.abs()), (sc.plots.reason_shares(reasons), reasons):
        drawn = {name.get_text(): bar.get_width() for name, bar in zip(ax.get_yticklabels(), ax.patches, strict=True)}
        assert drawn == pytest.approx(sizes.mean().to_dict())
    for answer in whole, sc.robustness(network, all_rows(network)):
        heights = [bar.get_height() for bar in sc.plots.robustness_histogram(answer).patches]
        assert heights == pytest.approx((whole.histogram / whole.histogram.sum()).tolist())


@pytest.mark.parametrize("kind", ["table", "image", "constant"])
def test_save_plot_draws_every_answer(tmp_path, kind):
    network, rows, shape = {
        "table": (*table_model(HOSTILE[:4], HOSTILE[1:4], HOSTILE[:2]), None),
        "image": (*image_model(3), SHAPE),
        "constant": (from_truth_table(0, 2), np.eye(2), (1, 2)),
    }[kind]
    rows = rows[:2]
    explainer = sc.Explainer(network)
    answers = explainer(rows), explainer(rows[:1]), sc.robustness(network, rows), sc.reasons(network, rows, k=2)
    changed = sc.counterfactuals(network, rows)
    for number, answer in enumerate(answers):
        sc.plots.save_plot(tmp_path / f"{number}.PNG", network, answer, rows=rows, changed=changed, shape=shape)
    pictures = {file.read_bytes() for file in tmp_path.iterdir()}
    assert len(pictures) == 4
    assert all(picture.startswith(b"\x89PNG") for picture in pictures)


def test_ranked_reasons_are_drawn_on_their_own_rows(tmp_path, monkeypatch):
    network, rows = image_model()
    reasons = sc.reasons(network, rows, k=2)
    saved = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, path, **_: (saved.append(figure), path.touch()))
    sc.plots.save_plot(tmp_path / "reasons.svg", network, reasons, rows=rows, shape=SHAPE)
    for ax, ((position, _), fixed) in zip(saved[0].axes, reasons.head(8).iterrows(), strict=True):
        assert ax.get_title("left").startswith(f"Row {position}\nReason of {fixed.sum()} pixel")
        assert [int(meaning[-1]) for meaning in meanings(ax)] == rows[position].tolist()


def test_names_are_not_read_as_formulas():
    network, rows = table_model(HOSTILE[:4], HOSTILE[1:4], HOSTILE[:2])
    ax = sc.plots.waterfall(sc.Explainer(network)(rows))
    ax.figure.savefig(io.BytesIO())
    assert r"$\frac$ = $\frac$" in [label.get_text() for label in ax.get_yticklabels()]


def test_bad_arguments_are_named(tmp_path):
    network, rows = image_model(3)
    values = sc.Explainer(network)(rows).values
    for call, cause in [
        (lambda: sc.plots.shap_grid(network, values.iloc[0]), "pass shape"),
        (lambda: sc.plots.shap_grid(network, values, shape=SHAPE), "one row's"),
        (lambda: sc.plots.shap_grid(network, values.iloc[0], rows, shape=SHAPE), "one row, not 12"),
        (lambda: sc.plots.marginal_grid(network, sc.feature_marginals(network), shape=SHAPE), "pass a label"),
        (lambda: sc.plots.unateness_grid(network, values, 0, shape=SHAPE), "whole table"),
        (lambda: sc.plots.save_plot(tmp_path / "plot.txt", network, values), "must end in"),
        (lambda: sc.plots.save_plot(tmp_path / "plot.png", network, values), "expected what"),
    ]:
        with pytest.raises(sc.InputError, match=cause):
            call()
    assert not list(tmp_path.iterdir())


def test_pyplot_is_left_alone(tmp_path):
    script = """
import sys, shapcircuits as sc
network = sc.Network.from_dense([([[1], [1]], [0])])
sc.plots.save_plot(sys.argv[1], network, sc.Explainer(network)([[0, 1]]), shape=(1, 2))
assert "matplotlib.pyplot" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script, tmp_path / "plot.pdf"], check=True)
    assert (tmp_path / "plot.pdf").read_bytes().startswith(b"%PDF")
