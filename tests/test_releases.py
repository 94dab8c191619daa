"""What users wrote, saved or pickled with a released version works, and answers as it did then."""

import importlib
import json
import lzma
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import shapcircuits as sc
from tests.samples.make_pickles import answer, details

SAMPLES = Path(__file__).parent / "samples"
PICKLES = sorted(SAMPLES.glob("pickles/*/*.pickle.xz"))
FILES = sorted({*SAMPLES.glob("pickles/*/*")} - {*PICKLES, *SAMPLES.glob("pickles/*/answers.json")})


def unpickled(path):
    return pickle.loads(lzma.decompress(path.read_bytes()))


def known_of(path):
    return json.loads((path.parent / "answers.json").read_text())[path.name.partition(".")[0]]


def assert_answers(sample, known):
    found = np.array(answer(sample, pd.DataFrame(known["rows"])))
    if found.dtype.kind == "f":
        np.testing.assert_allclose(found, known["answer"], rtol=0, atol=1e-12)
    else:
        assert found.tolist() == known["answer"]


def name_of(path):
    return f"{path.parent.name}/{path.name}"


def test_there_is_a_sample_of_each_kind():
    samples = list(map(unpickled, PICKLES))
    kinds = {type(sample).__name__ for sample in samples}
    assert kinds == {"Network", "Circuit", "Explainer", "BinarizedClassifier", "BinarizedRegressor"}
    methods = {known_of(path).get("details", {}).get("method") for path in PICKLES}
    assert methods == {"circuit", "units", "enumeration", None}


@pytest.mark.parametrize("path", PICKLES, ids=name_of)
def test_a_released_pickle_answers_as_it_did(path):
    known = known_of(path)
    loaded = unpickled(path)
    for sample in (loaded, pickle.loads(pickle.dumps(loaded))):
        assert_answers(sample, known)
        if "details" in known:
            assert details(sample, pd.DataFrame(known["rows"])) == known["details"]


@pytest.mark.parametrize("path", FILES, ids=name_of)
def test_a_released_file_answers_as_it_did(path):
    known = known_of(path)
    model = sc.load_model(path)
    assert_answers(model, known)
    if isinstance(model, sc.Network):
        assert details(model, pd.DataFrame(known["rows"])) == known["details"]


@pytest.mark.parametrize("path", (SAMPLES / "released_paths.txt").read_text().split())
def test_a_released_import_path_leads_to_the_same_thing(path):
    if ".training.layers." in path:
        pytest.importorskip("tensorflow")
    module, _, name = path.rpartition(".")
    thing = getattr(importlib.import_module(module), name)
    if name in sc.__all__:
        assert thing is getattr(sc, name)
    assert thing is not sc._compat.Relic


def test_a_released_path_can_be_used(tmp_path):
    from shapcircuits.formats.tables import read_chunks

    (tmp_path / "rows.csv").write_text("a,b\n1,2\n")
    assert [list(chunk.columns) for chunk in read_chunks(tmp_path / "rows.csv")] == [["a", "b"]]


def test_a_path_that_was_never_released_is_not_found():
    with pytest.raises(ImportError):
        from shapcircuits.formats.tables import read_minds  # noqa: F401
    with pytest.raises(ImportError):
        from shapcircuits.formats import minds  # noqa: F401
