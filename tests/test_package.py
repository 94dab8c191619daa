import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

import shapcircuits as sc

HEAVY = {"tensorflow", "keras", "shap", "matplotlib", "sklearn", "dask", "onnx", "torch"}


def loaded_by(code):
    script = f"import sys\ntry:\n    {code}\nfinally:\n    print(*sys.modules, file=sys.stderr)"
    return set(
        subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stderr.split()
    )


def test_importing_and_asking_for_help_load_no_large_library():
    assert not loaded_by("import shapcircuits") & (HEAVY | {"numpy", "pandas", "numba"})
    asking = "from shapcircuits.cli.main import main; sys.argv[1:] = ['--help']; main()"
    assert not loaded_by(asking) & (HEAVY | {"numpy", "pandas", "numba"})


def test_the_demo_needs_no_extra_and_no_plotting():
    assert not loaded_by("from shapcircuits.cli.main import main; sys.argv[1:] = ['demo']; main()") & HEAVY


def test_no_two_classes_share_a_name():
    sources = [path.read_text() for path in Path(sc.__file__).parent.rglob("*.py")]
    names = Counter(name for source in sources for name in re.findall(r"^class (\w+)", source, re.MULTILINE))
    assert len(names) > 100
    assert not [name for name, count in names.items() if count > 1]


def test_the_main_types_are_where_the_architecture_says():
    package = Path(sc.__file__).parent
    page = (Path(__file__).parents[1] / "docs/architecture.md").read_text()
    types = re.findall(r"^\| `(\w+)` \| `(\S+\.py)` \|", page, re.MULTILINE)
    assert len(types) > 10
    assert all(re.search(rf"^class {name}\b", (package / file).read_text(), re.MULTILINE) for name, file in types)


def test_every_public_name_exists_and_is_documented():
    fixed = "load_network Network train to_cnf compile load_circuit Explainer Ball Subcube class_counts robustness"
    assert {*fixed.split(), "model_robustness", "reasons", "verify", "check_proof", "ShapCircuitsError"} <= set(
        sc.__all__
    )
    assert all(getattr(sc, name).__doc__ for name in sc.__all__)


@pytest.mark.parametrize(
    ("module", "extra", "arguments"),
    [
        ("tensorflow", "train", "train rows.csv --target y"),
        ("onnx", "onnx", "explain model.onnx rows.csv"),
        ("distributed", "dask", "explain model.json rows.csv -o out --scheduler 127.0.0.1:1"),
    ],
)
def test_a_missing_extra_gives_the_command_that_installs_it(tmp_path, module, extra, arguments):
    (tmp_path / "rows.csv").write_text("x,y\n" + "0,0\n1,1\n" * 50)
    (tmp_path / "model.onnx").write_bytes(b"\x08\x07")
    sc.Network.from_dense([([[1]], [0])], ["x"]).save(tmp_path / "model.json")
    code = f"import sys; sys.modules[{module!r}] = None; from shapcircuits.cli.main import main; main()"
    ended = subprocess.run(
        [sys.executable, "-c", code, *arguments.split()], cwd=tmp_path, capture_output=True, text=True
    )
    assert ended.returncode == 2 and ended.stderr.endswith(f'pip install ".[{extra}]"\n')


def test_the_long_profile_multiplies_a_tests_own_examples_and_draws_fresh_ones(tmp_path):
    (tmp_path / "conftest.py").write_text(Path(__file__).with_name("conftest.py").read_text())
    (tmp_path / "test_draws.py").write_text(
        "from hypothesis import given, settings, strategies\n"
        "@settings(max_examples=4)\n"
        "@given(strategies.integers())\n"
        "def test_draw(number): print(f'<{number}>')\n"
    )

    def drawn(*options):
        command = [sys.executable, "-m", "pytest", "-s", *options]
        return re.findall(r"<(-?\d+)>", subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout)

    first, second = (drawn("--hypothesis-profile", "long") for _ in range(2))
    assert (len(drawn()), len(first)) == (4, 100) and first != second
