import functools
import hashlib
import http.server
import lzma
import subprocess
import sys
import threading
import zipfile
from pathlib import Path

import pandas as pd
import pytest

from shapcircuits import datasets
from shapcircuits.errors import InputError

ROOT = Path(__file__).resolve().parents[1]


@pytest.mark.parametrize(
    ("split", "rows", "rich", "incomplete"), [("train", 32_561, 7841, 2399), ("test", 16_281, 3846, 1221)]
)
def test_adult_has_the_published_counts(split, rows, rich, incomplete):
    table = datasets.load_adult(split)
    assert table.shape == (rows, 15)
    assert table["income"].value_counts().to_dict() == {"<=50K": rows - rich, ">50K": rich}
    assert table.isna().any(axis=1).sum() == incomplete
    assert table.select_dtypes("integer").shape[1] == 6


def test_an_unknown_split_is_refused():
    with pytest.raises(InputError, match='"train" or "test"'):
        datasets.load_adult("validation")


def test_every_german_code_has_a_meaning_of_its_own():
    table = datasets.load_german()
    codes = pd.read_csv(ROOT / "datasets" / "german.data.xz", sep=" ", header=None)
    assert not table.isna().any(axis=None)
    assert table.nunique().tolist() == codes.nunique().tolist()
    assert table["credit"].value_counts().to_dict() == {"good": 700, "bad": 300}
    assert table.select_dtypes("integer").shape == (1000, 7)


@pytest.mark.parametrize("name", ["adult.data", "adult.test", "german.data"])
def test_shipped_files_have_the_checksums_in_their_readme(name):
    checksum = hashlib.sha256(lzma.decompress((ROOT / "datasets" / f"{name}.xz").read_bytes())).hexdigest()
    assert f"| `{name}` | `{checksum}` |" in (ROOT / "datasets" / "README.md").read_text()


def test_the_demo_network_fits_its_questions_and_uses_each():
    network, rows = datasets.load_demo()
    predicted = network.predict(rows)
    assert network.feature_names == list(rows.columns)
    assert (datasets.load_adult("test")["income"] == [network.classes[number] for number in predicted]).mean() > 0.84
    for question in rows:
        assert (network.predict(rows.assign(**{question: 1 - rows[question]})) != predicted).any()


def test_a_wheel_carries_the_data(tmp_path):
    builders = pytest.importorskip("hatchling.builders.wheel")
    (wheel,) = builders.WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    zipfile.ZipFile(wheel).extractall(tmp_path / "site")
    script = "from shapcircuits import datasets as d; print(d.__file__, len(d.load_demo()[1]))"
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path / "site", capture_output=True, text=True)
    assert done.stdout.startswith(str(tmp_path)) and done.stdout.endswith(" 16281\n"), done.stderr


@pytest.mark.parametrize("folder", [".", "housing"])
def test_housing_gives_the_rows_of_the_thesis(shared, monkeypatch, folder):
    monkeypatch.setenv("SHAPCIRCUITS_DATA", str(shared / folder))
    table = datasets.load_housing()
    first = table.drop(columns="median_house_value").drop_duplicates().head(100).reset_index(drop=True)
    pd.testing.assert_frame_equal(first, pd.read_csv(shared / "thesis" / "rows.csv"))
    raw = datasets.load_housing(binarized=False)
    assert raw.shape == (20_640, 10)
    assert (table["median_house_value"] == (raw["median_house_value"] > 206_855.8)).all()


def test_a_local_housing_file_is_checked(tmp_path, monkeypatch):
    monkeypatch.setenv("SHAPCIRCUITS_DATA", str(tmp_path))
    with pytest.raises(InputError, match=r"has no housingc\.csv"):
        datasets.load_housing()
    (tmp_path / "housingc.csv").write_text("a,b\n1,2\n")
    with pytest.raises(InputError, match="checksum"):
        datasets.load_housing()


@pytest.fixture
def served(tmp_path, monkeypatch):
    """The path of the file that a loopback server gives as the housing table."""
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setattr(datasets, "HOUSING_URL", f"http://127.0.0.1:{server.server_port}/served.csv")
        monkeypatch.setattr("pooch.os_cache", lambda project: tmp_path / "cache")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("SHAPCIRCUITS_DATA", raising=False)
        yield tmp_path / "served.csv"
        server.shutdown()


def test_housing_is_downloaded_once(shared, served):
    served.write_bytes((shared / "housing" / "housingc.csv").read_bytes())
    assert datasets.load_housing().shape == (20_640, 14)
    served.unlink()
    assert datasets.load_housing().shape == (20_640, 14)


def test_a_failed_download_says_how_to_get_the_file(served):
    with pytest.raises(InputError, match=r"HTTPError.*served\.csv in a folder, and set SHAPCIRCUITS_DATA"):
        datasets.load_housing()
    served.write_text("something else")
    with pytest.raises(InputError, match="checksum is wrong"):
        datasets.load_housing()
    assert not any((served.parent / "cache").iterdir())
