import os
import pty
import re
import subprocess
import sys
from contextlib import suppress
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest

import shapcircuits as sc
from tests.cli.conftest import NETWORK, ROWS, table

NAMES = ["<script>", "[red]x[/red]", "$x$", "=1+1", 'say "a"', "\x1b[2J"]


def test_demo(run):
    text = run("demo")
    assert all(word in text for word in ("CNF", "SDD", "dDBCSFi(2)", "raises the chance", "gives the same values"))
    assert "weight by weight, is proved" in text and "black box" in text


def test_a_score_is_compiled_exported_drawn_explained_and_proved(run, tmp_path):
    model, circuit, rows, values = (tmp_path / name for name in ("m.json", "m.circuit", "rows.csv", "values.json"))
    sc.Network.from_dense([([[1, 1], [1, 1]], [1, -1]), ([[1], [-1]], [-1])], ["a", "b"]).save(model)
    rows.write_text("a,b\n0,1\n1,1\n")
    stages = table(run("compile", model, "--of", "score", "--route", "cnf", "-o", circuit))
    assert stages["stage"].tolist() == ["CNF", "SDD", "dDBC", "dDBCSFi(2)"]
    run("compile", circuit, "-o", tmp_path / "m.nnf")
    assert len(list((tmp_path / "m.nnf").glob("root_*.nnf"))) == 2
    run("compile", circuit, "--root", "1", "-o", tmp_path / "m.dot")
    assert "unit 1" in (tmp_path / "m.dot").read_text()
    assert table(run("explain", circuit, rows))[["a", "b"]].to_numpy().tolist() == [[0.5, 0.5], [-0.5, -0.5]]
    run("explain", circuit, rows, "-o", values, "--report", tmp_path / "report.html")
    assert "deterministic, decomposable and smooth" in (tmp_path / "report.html").read_text()
    assert "root by root" in run("verify", model, circuit, "--explanation", values)


@pytest.mark.parametrize(
    ("model", "answers"),
    [("BNN_weights.h5", "BNN_weights"), ("BP_weights.h5", "BP_weights"), ("BNN_CNFf_simplified.cnf", "BNN_CNFf")],
)
def test_explain_gives_the_thesis_files(run, shared, model, answers):
    found = table(run("explain", shared / "thesis" / model, shared / "thesis" / "rows.csv"))
    pd.testing.assert_frame_equal(found, pd.read_csv(shared / "thesis" / f"shap_{answers}.csv"), atol=1e-12, rtol=0)
    assert ("note: The file holds weights only" in run.err) == model.endswith(".h5")


def test_groups_take_their_names_from_the_table(run, shared):
    rows = pd.read_csv(shared / "thesis" / "rows.csv")
    paths = shared / "thesis" / "BNN_weights.h5", shared / "thesis" / "rows.csv"
    found = table(run("explain", *paths, "--group", "ocean=" + ",".join(rows.columns[:5]), "--details"))
    assert list(found.columns[:9]) == ["ocean", *rows.columns[5:]]
    np.testing.assert_allclose(found.iloc[:, :9].sum(axis=1) + found["base value"], found["prediction"], atol=1e-12)


@pytest.mark.parametrize(
    ("options", "wanted"),
    [
        ("", lambda: sc.Explainer(NETWORK)(ROWS)),
        (
            "--marginals 0.1,0.2,0.3,0,1,0.5 --label no",
            lambda: sc.Explainer(NETWORK, [0.1, 0.2, 0.3, 0, 1, 0.5], label=0)(ROWS),
        ),
        ("--background few.csv --kind banzhaf", lambda: sc.Explainer(NETWORK, background=ROWS[::7]).banzhaf(ROWS)),
        ("--marginals few.csv --kind interactions", lambda: sc.Explainer(NETWORK, ROWS[::7]).interactions(ROWS)),
    ],
)
def test_explain_options(run, options, wanted):
    ROWS[::7].to_csv("few.csv", index=False)
    np.testing.assert_array_equal(table(run(f"explain model.json rows.csv {options}"))[list("abcdef")], wanted().values)


def test_explain_exact_free_report_and_plot(run, tmp_path):
    exact = table(run("explain model.json rows.csv --exact"), dtype=str).map(Fraction)
    assert exact.equals(sc.Explainer(NETWORK)(ROWS, exact=True).values)
    held = table(run("explain model.json rows.csv --free a,2-3"))
    row = ROWS.iloc[9]
    in_subcube = sc.Explainer(NETWORK, region=sc.Subcube(row, [0, 2, 3]))(row)
    assert held.iloc[9].tolist() == in_subcube.values.iloc[0].tolist()
    run("explain model.json rows.csv -o out.parquet --report r.html --plot p.png --show 37 --protected b")
    assert len(pd.read_parquet("out.parquet")) == 64
    assert "Row 37" in re.sub("<[^>]*>", "", (tmp_path / "r.html").read_text())
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


def test_compile_then_verify(run):
    stages = table(run("compile model.json --route cnf -o c.circuit"))
    assert stages["stage"].tolist() == ["CNF", "SDD", "dDBC", "dDBCSFi(2)"]
    run("explain c.circuit rows.csv -o values.json")
    assert "roved" in run("verify model.json c.circuit --explanation values.json --row 3")
    sc.Network.from_dense([(np.ones((6, 1)), [0])], list("abcdef"), classes=["no", "yes"]).save("other.json")
    assert "efuted" in run("verify other.json c.circuit", code=1)
    for name in ("c.cnf", "c.nnf", "c.sdd"):
        run(f"compile model.json -o {name}")
        counts = table(run(f"robustness {name} --query counts"))
        assert counts["inputs"].tolist() == np.bincount(NETWORK.predict(ROWS)).tolist()
    run("compile model.json -o aux.cnf --auxiliary")
    run("explain aux.cnf rows.csv", code=2)
    assert "auxiliary variables" in run.err
    ROWS[5:6].to_csv("one.csv", index=False)
    run("compile model.json -o ball.circuit --around one.csv --radius 1")
    assert sum(sc.load_circuit("ball.circuit").counts()) == 7


def test_compare(run):
    found = table(run("compare model.json rows.csv --marginals uniform"))
    assert found["method"].tolist() == ["circuit", "network as a black box", "circuit as a black box"]
    assert found["largest error"].max() < 1e-14 and (found["seconds a row"] > 0).all()


def test_robustness_queries(run):
    distances = sc.robustness(NETWORK, ROWS)["distance"]
    assert table(run("robustness model.json rows.csv --plot d.svg"))["distance"].tolist() == distances.tolist()
    assert table(run("robustness model.json"))["inputs"].tolist() == np.bincount(distances)[1:].tolist()
    safe = table(run("robustness model.json rows.csv --tolerance 0"))
    assert safe["safe distance"].tolist() == (distances - 1).tolist()
    printed = run("robustness model.json rows.csv --query counterfactuals --target yes --hold a")
    changed = table(printed, index_col="row")
    assert NETWORK.predict(changed).all() and changed["a"].equals(ROWS["a"][changed.index])
    counts = table(run("robustness model.json rows.csv --query counts --radius 1"))
    assert counts.groupby("row")["inputs"].sum().tolist() == [7] * 64
    dependence = table(run("robustness model.json --protected b"))
    assert dependence["share"].item() == sc.dependence(NETWORK, ["b"])["share"].item()
    assert len(table(run("robustness model.json rows.csv --query essential --free a,b"))) > 0
    for query in ("marginals", "unateness"):
        found = table(run(f"robustness model.json --query {query} --shape 2,3 --plot {query}.png"))
        assert list(found.columns[-2:]) == ["no", "yes"]


def test_reasons(run):
    assert table(run("reasons model.json rows.csv --shape 2,3 --plot r.png")).equals(sc.reasons(NETWORK, ROWS))
    assert set(table(run("reasons model.json rows.csv -k 2 --radius 2"))["rank"]) == {1, 2}


def test_check_proof(run, shared):
    proofs = shared / "marabou-proofs"
    run(
        "check-proof",
        proofs / "generated" / "relu_2x4x3_s0.json",
        "--bounds",
        proofs / "generated" / "relu_2x4x3_s0_widened.json",
    )
    run("check-proof", proofs / "coav" / "proof_reluBenchmark0.479170084s.json", code=1)
    assert "trust" in run("check-proof", proofs / "coav" / "proof_reluBenchmark0.479170084s.json", "--trust-lemmas")


@pytest.mark.parametrize(
    ("command", "code", "message"),
    [
        ("explain absent.json rows.csv", 2, "absent.json: cannot be read"),
        ("explain rows.csv rows.csv", 2, "rows.csv: this is no model"),
        ("explain cut.json rows.csv", 2, "cut.json: line 1"),
        ("explain model.json two.csv -o kept.csv", 2, "two.csv: line 3, column 'c': '2' is no bit"),
        ("explain model.json narrow.csv", 2, "narrow.csv: missing column: 'f'"),
        ("explain model.json rows.csv -o rows.csv", 2, "is also an input"),
        ("explain model.json rows.csv -o nowhere/out.csv", 2, "folder does not exist"),
        ("explain model.json rows.csv --group ab", 2, "NAME=VALUE"),
        ("explain model.json rows.csv --label maybe", 2, "missing class: 'maybe'"),
        ("robustness model.json --radius 1", 2, "give a table"),
        ("compile model.json --radius 1", 2, "--around"),
        ("compile model.json --route sdd --seconds 0.001", 3, "time budget of 0.001 s"),
    ],
)
def test_errors_are_one_line_and_lose_nothing(run, tmp_path, command, code, message):
    (tmp_path / "cut.json").write_text((tmp_path / "model.json").read_text()[:200])
    (tmp_path / "two.csv").write_text("a,b,c,d,e,f\n0,0,0,0,0,0\n0,0,2,0,0,0\n")
    (tmp_path / "narrow.csv").write_text("a,b,c,d,e\n0,0,0,0,0\n")
    (tmp_path / "kept.csv").write_text("before")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    run(command, code=code)
    assert run.err.splitlines()[-1].startswith("error: ") and message in run.err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize("command", ["explain", "reasons", "robustness"])
def test_names_stay_text_on_a_terminal(tmp_path, command):
    network = sc.Network.from_dense([(np.ones((6, 1)), [-6])], NAMES)
    network.save(tmp_path / "model.json")
    pd.DataFrame([[1] * 6, [0] * 6], columns=NAMES).to_parquet(tmp_path / "rows.parquet")
    screen, terminal = pty.openpty()
    arguments = [sys.executable, "-m", "shapcircuits", command, "model.json", "rows.parquet"]
    with subprocess.Popen(arguments, cwd=tmp_path, stdout=terminal, env=os.environ | {"COLUMNS": "200"}) as process:
        os.close(terminal)
        shown = b""
        with suppress(OSError):
            while block := os.read(screen, 4096):
                shown += block
    os.close(screen)
    assert process.returncode == 0 and b"\x1b[2J" not in shown
    assert all(name.encode() in shown for name in [*NAMES[:-1], "\\x1b[2J"])


def test_a_closed_pipe_and_a_full_disk(tmp_path):
    NETWORK.save(tmp_path / "model.json")
    pd.concat([ROWS] * 300).to_csv(tmp_path / "rows.csv", index=False)
    command = f"'{sys.executable}' -m shapcircuits explain model.json - < rows.csv"
    piped, full = (
        subprocess.run(command + end, shell=True, cwd=tmp_path, capture_output=True, text=True)
        for end in ("| head -1", "> /dev/full")
    )
    assert piped.stdout == "a,b,c,d,e,f\n" and "rror" not in piped.stderr
    assert full.returncode == 2 and full.stderr.endswith("error: standard output: No space left on device\n")
