"""Every example in the README and the docs runs as written, beside the files and variables that it presumes."""

import contextlib
import io
import json
import lzma
import re
import shlex
import shutil
import textwrap
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

import shapcircuits as sc
from shapcircuits import loading
from shapcircuits.cli.main import app
from tests import public

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TUTORIALS = ROOT / "docs" / "tutorials"
CONTRIBUTING = ROOT / "CONTRIBUTING.md"
pytestmark = pytest.mark.filterwarnings("ignore")


def blocks(page):
    """Each fenced block's language and text. One in a list is indented."""
    found = re.findall(r"^( *)```(\w+)\n(.*?)^\1```", page.read_text(), re.DOTALL | re.MULTILINE)
    return [(language, textwrap.dedent(code)) for _, language, code in found]


def examples(page):
    return [(language, code) for language, code in blocks(page) if language in ("python", "sh")]


def run(page, names):
    """Run a page's examples, and give what each block of Python printed, where that is anything."""
    printed = []
    for language, code in examples(page):
        if language == "python":
            with contextlib.redirect_stdout(io.StringIO()) as stream:
                exec(compile(code, str(page), "exec"), names)
            printed.append(stream.getvalue())
        for line in re.findall(r"^shapcircuits (.*)", code, re.MULTILINE):
            ended = CliRunner().invoke(app, shlex.split(line), catch_exceptions=False)
            assert ended.exit_code == 0, ended.output
    return list(filter(None, printed))


@pytest.fixture(scope="module")
def adult():
    pytest.importorskip("tensorflow")
    table = sc.datasets.load_adult()[:3000]
    return table, sc.train(table, "income")


def lay_out_models():
    import keras

    from shapcircuits.training.narrow.layers import QuantDense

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
    import matplotlib.pyplot

    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    table, network = adult
    text = page.read_text()
    table.to_csv("data.csv", index=False)
    table[:12].to_csv("rows.csv", index=False)
    Path("export.txt").write_text("Kunde;Betrag;Datum\nA;1,5;01/02/2024\n")
    network.save("model.json")
    names = lay_out_models() if "model.keras" in text else {}
    if "proof.json" in text:
        lay_out_proof(request.getfixturevalue("shared"))
    if "load_housing()" in text:
        monkeypatch.setenv("SHAPCIRCUITS_DATA", str(request.getfixturevalue("shared")))
    run(page, names)
    matplotlib.pyplot.close("all")


def shown(page):
    return [text for language, text in blocks(page) if language == "text"]


def test_the_table_tutorial(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = TUTORIALS / "table.md"
    printed = run(page, {})
    # Another processor may train another network, so only what does not depend on it is compared.
    assert len(printed) == len(shown(page))
    assert printed[0] == shown(page)[0]
    assert printed[2].splitlines()[0] == shown(page)[2].splitlines()[0]
    assert {"loan.png", "report.html", "values.xlsx"} <= {path.name for path in tmp_path.iterdir()}


def test_the_notebook_is_the_table_tutorial():
    jupytext = pytest.importorskip("jupytext")

    def cells(name):
        return [(cell.cell_type, cell.source) for cell in jupytext.read(TUTORIALS / name).cells]

    assert cells("table.ipynb") == cells("table.md"), "run `make notebook`"


def test_the_images_tutorial(shared, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("data").symlink_to(shared)
    assert run(TUTORIALS / "images.md", {}) == shown(TUTORIALS / "images.md")
    assert {path.name for path in tmp_path.glob("*.png")} == {"patches.png", "as-nine.png", "pixels.png"}


def test_the_pytorch_tutorial(tmp_path, monkeypatch):
    pytest.importorskip("brevitas", reason="needs `make torch`")
    monkeypatch.chdir(tmp_path)
    assert run(TUTORIALS / "pytorch.md", {}) == shown(TUTORIALS / "pytorch.md")
    assert Path("few-bits.png").is_file()


def test_the_thesis_tutorial(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run(TUTORIALS / "thesis.md", {}) == shown(TUTORIALS / "thesis.md")
    for name in ("ddbc", "smooth"):
        edges = re.findall(r"(\w+) -> (\w+);", Path(f"{name}.dot").read_text())
        drawn = re.findall(r"<title>(\w+)&#45;&gt;(\w+)</title>", (ROOT / "docs/images" / f"{name}.svg").read_text())
        assert sorted(edges) == sorted(drawn)


def test_the_examples_for_contributors(tmp_path, monkeypatch):
    names = {}
    run(CONTRIBUTING, names)
    (entry,) = shown(CONTRIBUTING)
    formats = eval(f"{{{entry}}}", vars(loading) | names)
    monkeypatch.setattr(loading, "_NETWORK_FORMAT_BY_SUFFIX", loading._NETWORK_FORMAT_BY_SUFFIX | formats)
    names["test_a_vote_passes_from_its_threshold_up"](tmp_path)
    names["test_a_word_among_the_weights"](tmp_path)
    assert names["class_shares"](sc.Network.from_dense([([[1], [1]], [-1])])) == [0.75, 0.25]


def test_the_reference_lists_every_public_name():
    pages = "\n".join(page.read_text() for page in (ROOT / "docs" / "api").glob("*.md"))
    listed = re.findall(r"^::: (\S+)", pages, re.MULTILINE)
    pytest.importorskip("tensorflow")
    modules = tuple(f"{name}." for name in listed)
    assert [name for name in public.top_level() if name not in listed and not name.startswith(modules)] == []


def test_the_citation_has_the_version():
    assert f"\nversion: {sc.__version__}\n" in (ROOT / "CITATION.cff").read_text()


@pytest.mark.parametrize("page", [*PAGES, CONTRIBUTING, *TUTORIALS.glob("*.md")], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
