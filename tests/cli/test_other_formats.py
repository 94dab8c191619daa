"""A model in a format that is not read is refused under that format's name."""

import gzip
import io
import json
import pickle
import re
import zipfile

import numpy as np
import pytest

import shapcircuits as sc

TORCH_NUMBER = 0x1950A86A20F9469CFC6C  # The first pickle of a file in PyTorch's older format.


def saved(write, *arrays):
    stream = io.BytesIO()
    write(stream, *arrays)
    return stream.getvalue()


def zipped(*names):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        for name in names:
            archive.writestr(name, b"1")
    return stream.getvalue()


def safetensors():
    header = json.dumps({"w": {"dtype": "U8", "shape": [1], "data_offsets": [0, 1]}}).encode()
    return len(header).to_bytes(8, "little") + header + b"\1"


BY_CONTENT = {
    "m.npz": (saved(np.savez, np.eye(2)), "NumPy file.*from_dense"),
    "m.npy": (saved(np.save, np.eye(2)), "NumPy file.*from_dense"),
    "m.pt": (
        zipped("m/data.pkl", "m/byteorder", "m/data/0", "m/version"),
        "PyTorch file.*(?s:.*)sc.Network.from_torch",
    ),
    "m.pth": (pickle.dumps(TORCH_NUMBER, 2) + pickle.dumps(1001, 2), "PyTorch file.*(?s:.*)sc.Network.from_torch"),
    "framed.pth": (pickle.dumps(TORCH_NUMBER, 4), "PyTorch file"),
    "m.pkl": (pickle.dumps({"w": [1]}), "Python pickle.*Network.save"),
    "m.pkl.gz": (gzip.compress(pickle.dumps([1], 2)), "Python pickle"),
    "m.tflite": (b"\x1c\0\0\0TFL3" + bytes(20), r"TensorFlow Lite.*\.keras"),
    "m.safetensors": (safetensors(), "safetensors.*(?s:.*)sc.Network.from_torch"),
    "m.zip": (zipped("m/saved_model.pb", "m/variables/variables.index"), r"SavedModel.*\.keras"),
    "m.xlsx": (zipped("[Content_Types].xml", "xl/workbook.xml"), "a table, where a model"),
}
LOADERS = (sc.load_network, sc.load_model, sc.load_circuit, sc.Circuit.load)


@pytest.mark.parametrize("name", BY_CONTENT)
def test_the_content_names_the_format_under_any_name(tmp_path, name):
    content, message = BY_CONTENT[name]
    for path in (tmp_path / own for own in (name, "model", "m.onnx", "m.keras", "m.circuit")):
        path.write_bytes(content)
        for load in LOADERS:
            with pytest.raises(sc.InputError, match=f"{path.name}: this is .*{message}"):
                load(path)


@pytest.mark.parametrize(
    ("name", "message"), [("m.pkl", "pickle"), ("m.pb", "TensorFlow"), ("m.ckpt", "checkpoint"), ("m.csv", "a table")]
)
def test_else_the_suffix_does(tmp_path, name, message):
    (tmp_path / name).write_bytes(pickle.dumps([1], 0))
    for load in LOADERS:
        with pytest.raises(sc.InputError, match=f"{name}: this is no model.* By its name, it is .*{message}"):
            load(tmp_path / name)


def test_a_saved_model_folder(tmp_path):
    (tmp_path / "saved_model.pb").write_bytes(b"\x08\x01")
    for load in LOADERS:
        with pytest.raises(sc.InputError, match=r"this is a TensorFlow SavedModel.*\.keras"):
            load(tmp_path)


def test_another_zip_is_no_damaged_circuit(tmp_path):
    for content, message in (
        (zipped("notes.txt", "m.onnx"), "a zip of 'notes.txt', 'm.onnx'.*Unpack it"),
        (zipped("config.json", "model.weights.h5"), "a Keras model"),
        (BY_CONTENT["m.npz"][0][:-30], "this zip file is damaged"),
    ):
        (tmp_path / "m.zip").write_bytes(content)
        with pytest.raises(sc.InputError, match=message):
            sc.load_model(tmp_path / "m.zip")


def test_our_own_files_load_under_those_suffixes(tmp_path):
    network = sc.Network.from_dense([([[1], [1]], [-1])])
    network.save(tmp_path / "network.pt")
    sc.compile(network).save(tmp_path / "circuit.npz")
    for path in tmp_path.iterdir():
        assert sc.load_model(path).predict([[0, 1], [1, 1]]).tolist() == [0, 1]


def test_the_command_says_the_same(run, tmp_path):
    for name, (content, message) in BY_CONTENT.items():
        (tmp_path / name).write_bytes(content)
        for command in (f"explain {name} rows.csv", f"compile {name} -o out.circuit"):
            run(command, code=2)
            assert re.search(message, " ".join(run.err.split()))
