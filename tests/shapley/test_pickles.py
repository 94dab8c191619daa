"""An explainer's pickle holds its arguments, and nothing that a method made."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest

import shapcircuits as sc
from tests.oracles import all_rows, random_layers

NAMES = list("abcdefghij")
SHALLOW = sc.Network.from_dense(random_layers(np.random.default_rng(0), [10, 6, 3]), NAMES, classes=["2", "0", "1"])
DEEP = sc.Network.from_dense(random_layers(np.random.default_rng(0), [10, 6, 4, 1]), NAMES)
ROWS = all_rows(DEEP)[5::97]
EXPLAINERS = {
    "table": lambda: sc.Explainer(SHALLOW, label="0"),
    "background": lambda: sc.Explainer(SHALLOW, background=ROWS),
    "route": lambda: sc.Explainer(DEEP, route="cnf", exact=True),
    "circuit's players": lambda: sc.Explainer(sc.compile(DEEP), players=np.arange(10) // 2),
    "shallow units": lambda: sc.Explainer(SHALLOW, background=ROWS, output="score"),
    "deep units": lambda: sc.Explainer(DEEP, output="score"),
    "enumeration": lambda: sc.Explainer(DEEP, background=ROWS, output="probability"),
}


class RecordingUnpickler(pickle.Unpickler):
    def __init__(self, content):
        super().__init__(io.BytesIO(content))
        self.modules = set()

    def find_class(self, module, name):
        self.modules.add(module)
        return super().find_class(module, name)


@pytest.mark.parametrize("name", EXPLAINERS)
def test_a_used_explainer_pickles_no_engine_and_its_copy_agrees(name):
    explainer = EXPLAINERS[name]()
    wanted = explainer(ROWS)
    unpickler = RecordingUnpickler(pickle.dumps(explainer))
    found = unpickler.load()(ROWS)
    assert {module for module in unpickler.modules if ".shapley." in module} == {"shapcircuits.shapley.explainer"}
    pd.testing.assert_frame_equal(found.table(), wanted.table(), check_exact=True)
    assert found.method == wanted.method


def test_a_pickle_of_a_later_release_is_refused():
    state = sc.Explainer(DEEP).__getstate__()
    state["version"] += 1
    with pytest.raises(sc.InputError, match="later release"):
        object.__new__(sc.Explainer).__setstate__(state)
