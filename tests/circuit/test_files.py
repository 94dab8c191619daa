import gzip
import json
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import shapcircuits as sc
from tests.oracles import all_levels, all_rows, from_truth_table, random_layers, random_network, random_region

pytestmark = pytest.mark.filterwarnings("ignore::shapcircuits.ShapCircuitsWarning")
SAMPLES = Path(__file__).parents[1] / "samples"
SATLIB = {"01": 8, "010": 9, "011": 30, "012": 83, "013": 4, "014": 6}
COUNTS = {
    **{f"satlib/uf20-{name}.{kind}": count for name, count in SATLIB.items() for kind in ("cnf", "nnf")},
    "ddnnife/VP9_d4.nnf": 216000,
    "ddnnife/X264_c2d.nnf": 1152,
    "ddnnife/small_ex_c2d.nnf": 4,
    "ddnnife/small_ex_d4.nnf": 4,
    "ddnnife/stub_false.nnf": 0,
    "ddnnife/stub_true.nnf": 1,
    "pysdd/big-swap.sdd": 120,
    "pysdd/opt-swap.sdd": 120,
    "pysdd/test.cnf.nnf": 4,
}
TEXTS = {
    ".nnf": "nnf 7 6 3\nL 1\nL -1\nL 2\nL -3\nA 2 0 2\nA 2 1 3\nO 1 2 4 5\n",
    ".d4.nnf": "o 1 0\na 2 0\nt 3 0\n2 3 2 0\n1 2 1 0\n1 3 -1 -3 0\n",
    ".sdd": "sdd 5\nL 1 0 1\nL 2 0 -1\nL 3 2 2\nL 4 4 -3\nD 0 1 2 1 3 2 4\n",
    ".cnf": "c if x1 then x2, else not x3\np cnf 3 2\n-1 2 0\n1 -3 0\n",
}


@pytest.mark.parametrize("name", COUNTS)
def test_known_counts(shared, name):
    variables = {"ddnnife/small_ex_d4.nnf": 4, "ddnnife/VP9_d4.nnf": 42}.get(name)
    assert sc.load_circuit(shared / "circuits" / name, variables=variables).count() == COUNTS[name]


def test_a_count_of_202_digits(shared):
    known = next(word for word in (shared / "circuits" / "SOURCE.txt").read_text().split() if len(word) > 200)
    with pytest.warns(sc.ShapCircuitsWarning, match="determinism is assumed"):
        assert sc.load_circuit(shared / "circuits" / "ddnnife" / "busybox_c2d.nnf").count() == int(known)


@pytest.mark.parametrize("suffix", TEXTS)
@pytest.mark.parametrize(
    "saved",
    [
        str.encode,
        lambda text: text.replace("\n", " \r\n\r\n").encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: gzip.compress(b"c caf\xe9\n" + text.encode()),
    ],
    ids=["plain", "windows", "utf-16", "gzip"],
)
def test_one_function_in_each_format(tmp_path, suffix, saved):
    (tmp_path / f"f{suffix}").write_bytes(saved(TEXTS[suffix]))
    circuit = sc.load_circuit(tmp_path / f"f{suffix}")
    assert circuit.predict(all_levels(circuit)).tolist() == [1, 0, 1, 0, 0, 0, 1, 1]


@pytest.mark.parametrize("seed", range(12))
def test_the_own_format_keeps_everything(tmp_path, seed):
    network = random_network(seed)
    region = None
    inside = slice(None)
    if seed % 2:
        region, inside = random_region(network, seed)
    route = "sdd" if seed % 3 == 0 else "auto"
    label = 0 if seed > 8 else None
    circuit = sc.compile(network, route, label, region)
    circuit.save(tmp_path / "c.circuit")
    loaded = sc.load_model(tmp_path / "c.circuit")
    rows = all_rows(network)[inside]
    for name in ("size", "encoder", "classes", "region", "label", "route"):
        assert getattr(loaded, name) == getattr(circuit, name)
    assert loaded.counts() == circuit.counts() and (loaded.predict(rows) == circuit.predict(rows)).all()


@pytest.mark.parametrize("name", ["circuit_version_1_gates.circuit", "circuit_version_1_diagram.circuit"])
def test_version_1_still_opens(name):
    """Both hold: class 1 when the colour is red and a or b is set."""
    circuit = sc.load_circuit(SAMPLES / name)
    assert circuit.feature_names == ["a", "b", "colour"]
    rows = all_rows(circuit)
    assert (circuit.predict(rows) == (rows["red"] & (rows["a"] | rows["b"]))).all()


@pytest.mark.parametrize("route", ["obdd", "cnf"])
@pytest.mark.parametrize("table", [0, 255, 0b11001100, 0b10010110, 0b11101000])
def test_exports_are_read_by_pysdd_and_by_the_package(tmp_path, route, table):
    from pysdd.sdd import SddManager, Vtree

    circuit = sc.compile(from_truth_table(table, 3), route)
    for suffix in (".nnf", ".sdd"):
        circuit.save(tmp_path / f"f{suffix}")
        loaded = sc.load_circuit(tmp_path / f"f{suffix}")
        assert loaded.predict(all_levels(circuit)).tolist() == [table >> index & 1 for index in range(8)]
    manager = SddManager.from_vtree(Vtree.from_file(bytes(tmp_path / "f.vtree")))
    assert manager.read_sdd_file(bytes(tmp_path / "f.sdd")).global_model_count() == table.bit_count()


def test_not_gates_and_held_features_survive_export(tmp_path):
    builder = sc.GateBuilder([2, 2])
    both = builder.conjoin([builder.leaf(0, 1), builder.leaf(1, 1)])
    nand = sc.Circuit.from_gates(builder.finish([builder.negate(both)]))
    network = sc.Network.from_dense(random_layers(np.random.default_rng(2), [9, 5, 1]))
    for circuit in (nand, sc.compile(network, region=sc.Subcube([1] * 9, [0, 3, 4, 5]))):
        for suffix in (".nnf", ".sdd"):
            circuit.save(tmp_path / f"f{suffix}")
            assert sc.load_circuit(tmp_path / f"f{suffix}").count() == circuit.count() > 0


@pytest.mark.parametrize(
    ("suffix", "text", "message"),
    [
        (".cnf", "p cnf 9000000000 1\n1 0\n", "up to 100,000 features"),
        (".cnf", "p cnf 3 2\n1 2 0\n", "cut short"),
        (".cnf", "p cnf 3 1\n1 2", "does not end in 0"),
        (".cnf", "p cnf 3 1\n1 4 0\n", "line 2: literal 4 is past"),
        (".cnf", "1 2 0\n", "line 1: expected the header"),
        (".nnf", "nnf 1 0 9000000000\nL 1\n", "up to 100,000 features"),
        (".nnf", "nnf 9000000000 0 1\nL 1\n", "cut short"),
        (".nnf", "nnf 2 1 1\nL 1\nA 1 7\n", "line 3: a child is not an earlier node"),
        (".nnf", "nnf 2 1 1\nL 1\nA 1 -1\n", "line 3: a child is not an earlier node"),
        (".nnf", "nnf 3 2 1\nL 1\nL -1\nA 2 0 1\n", "not decomposable"),
        (".nnf", "nnf 3 2 2\nL 1\nL 2\nO 0 2 0 1\n", "not deterministic"),
        (".nnf", "o 1 0\na 2 0\n1 2 1 0\n2 1 0\n", "form a cycle"),
        (".sdd", "sdd 2\nL 1 0 1\nD 0 1 1 1 0\n", "line 3: a prime or sub is not an earlier node"),
        (".sdd", "sdd 3\nL 1 0 1\n", "cut short"),
        (".circuit", "hello", "no model in a known format"),
        (".circuit", "PK\x03\x04", "damaged or cut short"),
    ],
)
def test_bad_files_name_the_file_place_and_cause(tmp_path, suffix, text, message):
    (tmp_path / f"bad{suffix}").write_text(text)
    with pytest.raises(sc.InputError, match=rf"bad\{suffix}: .*{message}"):
        sc.load_circuit(tmp_path / f"bad{suffix}")


@pytest.mark.parametrize("name", ["majority.hdf5", "majority.bin", "majority"])
def test_a_saved_circuit_is_read_back_under_any_name(tmp_path, name):
    sc.compile(sc.Network.from_dense([([[1], [1], [1]], [0])])).save(tmp_path / name)
    assert sc.load_model(tmp_path / name).predict([[1, 1, 0], [0, 0, 1]]).tolist() == [1, 0]


def rezipped(source, target, change):
    """A copy of a zip in which each member has gone through `change(name, data)`."""
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED) as new:
        for name in old.namelist():
            new.writestr(name, change(name, old.read(name)))
    return target


def test_later_versions_and_bombs_are_refused(tmp_path):
    source = SAMPLES / "circuit_version_1_diagram.circuit"
    later = rezipped(source, tmp_path / "a", lambda _, data: data.replace(b'"version": 1', b'"version": 3'))
    bomb = rezipped(source, tmp_path / "b", lambda name, data: bytes(2**26) if name == "children" else data)
    (tmp_path / "c.cnf.gz").write_bytes(gzip.compress(b" " * (2**27 + 1), 1))
    for path, message in (
        (later, "version 3 is unknown"),
        (bomb, "expands past"),
        (tmp_path / "c.cnf.gz", "larger than"),
    ):
        with pytest.raises(sc.InputError, match=message):
            sc.load_circuit(path)


def assert_only_our_errors(path):
    """Whatever loads must also be safe in the kernels, and keep SHAP's sum."""
    with warnings.catch_warnings(action="ignore"):
        try:
            circuit = sc.load_circuit(path, budget=sc.Budget(seconds=5))
            result = sc.Explainer(circuit)(circuit.encoder.examples(np.array([circuit.region.centre])))
        except sc.ShapCircuitsError:
            return
    assert (result.values.sum(axis=1) + result.base_values).item() == pytest.approx(result.outputs.item())


NUMBERS = ["0", "1", "2", "3", "-1", "-2", "7", "99999999999"]
KINDS = ["A", "O", "L", "D", "T", "o", "a", "f"]
WORDS = ["", *NUMBERS, *KINDS, "x", "\n", "1.5", "²"]
ODD_VALUES = [None, -1, 2, 2**70, "x", [], [0], [1, 1, 1], {}, True]


@given(
    st.sampled_from(list(TEXTS)),
    st.lists(st.tuples(st.integers(0, 99), st.sampled_from(WORDS)), min_size=1, max_size=3),
)
@settings(max_examples=300)
def test_fuzzed_text(tmp_path, suffix, edits):
    words = TEXTS[suffix].replace("\n", " \n ").split(" ")
    for position, word in edits:
        words[position % len(words)] = word
    (tmp_path / f"f{suffix}").write_text(" ".join(words))
    assert_only_our_errors(tmp_path / f"f{suffix}")


@given(st.sampled_from(["gates", "diagram"]), st.integers(0, 10**6))
@settings(max_examples=300)
def test_fuzzed_archives(tmp_path, kind, seed):
    rng = np.random.default_rng(seed)
    source = SAMPLES / f"circuit_version_1_{kind}.circuit"

    def damaged(data):
        data = bytearray(data)
        data[rng.integers(len(data))] = rng.choice([0, 1, 2, 3, 5, 128, 255])
        if rng.random() < 0.1:
            data.pop()
        return bytes(data)

    def change(name, data):
        if rng.random() > 0.3:
            return data
        if name != "header.json":
            return damaged(data)
        header = json.loads(data)
        part = [header, header["region"], header["encoder"]][rng.integers(3)]
        part[rng.choice(list(part))] = ODD_VALUES[rng.integers(len(ODD_VALUES))]
        return json.dumps(header)

    path = rezipped(source, tmp_path / "f.circuit", change)
    if seed % 4 == 0:
        path.write_bytes(damaged(path.read_bytes()))
    assert_only_our_errors(path)
