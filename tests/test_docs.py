"""Every example in the README and the docs runs as written, beside the files and variables that it presumes."""

import json
import lzma
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

import shapcircuits as sc
from shapcircuits.cli.main import app

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
pytestmark = pytest.mark.filterwarnings("ignore")


def examples(page):
    return re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.fixture(scope="module")
def adult():
    pytest.importorskip("tensorflow")
    table = sc.datasets.load_adult()[:3000]
    return table, sc.train(table, "income")


def lay_out_models():
    import keras

    from shapcircuits.training.layers import QuantDense

    model = keras.Sequential([keras.Input((3,)), QuantDense(2), QuantDense(1, input_quantizer="ste_sign")])
    model.save("model.keras")
    dense = {"W1": np.ones((3, 2)), "b1": [0, 1], "W2": np.ones((2, 1)), "b2": [0]}
    image = {"kernel": np.ones((2, 2, 1, 1)), "bias": [-2], "weights": np.ones((64, 1)), "offset": [-9]}
    return {"model": model, "feature_names": list("abc"), **dense, **image}


def lay_out_proof(shared):
    source = shared / "marabou-proofs" / "generated"
    shutil.copy(source / "relu_2x4x3_s0.json", "proof.json")
    Path("proof.json.xz").write_bytes(lzma.compress(Path("proof.json").read_bytes()))
    widened = json.loads((source / "relu_2x4x3_s0_widened.json").read_text())
    Path("bounds.json").write_text(json.dumps({side: widened[side] for side in ("lowerBounds", "upperBounds")}))


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_examples_run(page, adult, tmp_path, monkeypatch, request):
    import matplotlib
    import shap

    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    (table, network), text = adult, page.read_text()
    rows = table[:12].set_axis(["C-1041", "C-2209", *"abcdefghij"])
    table.to_csv("data.csv", index=False)
    rows.to_csv("rows.csv", index=False)
    Path("export.txt").write_text("Kunde;Betrag;Datum\nA;1,5;01/02/2024\n")
    network.save("model.json")
    names = {"sc": sc, "shap": shap, "network": network, "rows": rows, "chunks": [rows[:6], rows[6:]]}
    names |= lay_out_models() if "model.keras" in text else {}
    if "proof.json" in text:
        lay_out_proof(request.getfixturevalue("shared"))
    if "load_housing()" in text:
        monkeypatch.setenv("SHAPCIRCUITS_DATA", str(request.getfixturevalue("shared")))
    for language, code in examples(page):
        if language == "python":
            exec(compile(code, str(page), "exec"), names)
        for line in re.findall(r"^shapcircuits (.*)", code, re.MULTILINE):
            ended = CliRunner().invoke(app, shlex.split(line), catch_exceptions=False)
            assert ended.exit_code == 0, ended.output
    matplotlib.pyplot.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
