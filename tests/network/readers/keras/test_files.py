import json
import random
import re
import shutil

import h5py
import numpy as np
import pytest
from hypothesis import given

from shapcircuits.errors import InputError, ShapCircuitsWarning
from shapcircuits.loading import load_network
from shapcircuits.network.readers.keras import files as keras_files
from shapcircuits.network.readers.keras import hdf5
from shapcircuits.runtime.budget import Budget
from tests.network.readers.model_samples import (
    MODELS,
    answers,
    damaged,
    load_or_refuse,
    members,
    with_odd_value,
    write_archive,
)

pytestmark = pytest.mark.filterwarnings("ignore::shapcircuits.errors.ShapCircuitsWarning")
ROUNDS = 100
ARCHIVE = (MODELS / "larq_dense.keras").read_bytes()
KERNEL = "layers/dense/vars/0"


@pytest.fixture
def weights(tmp_path):
    return shutil.copy(MODELS / "keras3_plain.weights.h5", tmp_path / "a.h5")


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("larq_images.h5", {}, r"layer 'quant_conv2d\w*': .*real-valued.*--inputs"),
        ("larq_images.h5", {"inputs": "bits"}, "inputs must be one of"),
        ("keras3_dense.keras", {"inputs": "0/1"}, r"layer 'dense': .*activations=\{'my_sign'"),
        ("keras3_dense.keras", {"activations": {"my_sign": "relu"}}, "unknown kind"),
        ("keras3_plain.weights.h5", {"activations": {"typo": "step"}}, "the layers are"),
    ],
)
def test_missing_or_wrong_declarations(name, options, cause, no_child):
    with pytest.raises(InputError, match=cause):
        load_network(MODELS / name, **options)


def altered(tmp_path, kind, options, **entry):
    """The Keras 3 image model with its first layer of this class changed, and named "x"."""
    files = members("keras3_images.keras")
    config = json.loads(files["config.json"])
    layer = next(layer for layer in config["config"]["layers"] if layer["class_name"] == kind)
    layer["config"] |= options
    layer |= entry
    text = re.sub(rf'("name": |"keras_history": \[|_layers": \[+)"{layer["name"]}"', r'\1"x"', json.dumps(config))
    return write_archive(tmp_path / "a.keras", files | {"config.json": text})


@pytest.mark.parametrize(
    ("kind", "options", "cause"),
    [
        ("Conv2D", {"groups": 2}, "config calls for"),
        ("Conv2D", {"data_format": "channels_first"}, "channels_first"),
        ("Conv2D", {"padding": "causal"}, "causal"),
        ("Conv2D", {"filters": 10**12}, "config calls for"),
        ("Conv2D", {"use_bias": False}, "more weights"),
        ("Conv2D", {"from_the_future": 1}, "from_the_future"),
        ("Conv2D", {"kernel_quantizer": "ste_sign"}, "kernel_quantizer"),
        ("MaxPooling2D", {"data_format": "channels_first"}, "channels_first"),
        ("Flatten", {"data_format": "channels_first"}, "channels_first"),
        ("BatchNormalization", {"renorm": True}, "renorm"),
        ("BatchNormalization", {"axis": 0}, "axis"),
        ("Activation", {"activation": "relu"}, "binary"),
        ("Activation", {"activation": "ste_tern"}, "binary"),
        ("ZeroPadding2D", {"padding": [[10**6] * 2] * 2}, "limit"),
        ("Softmax", {"axis": 0}, "axis"),
    ],
)
def test_an_option_that_is_not_honoured_is_refused_by_layer_name(tmp_path, kind, options, cause, no_child):
    with pytest.raises(InputError, match=f"layer 'x': .*{cause}"):
        load_network(altered(tmp_path, kind, options), inputs="0/1", activations={"my_sign": "sign"})


def test_a_custom_class_with_a_keras_name_is_refused(tmp_path, no_child):
    with pytest.raises(InputError, match=r"layer 'x': .*not supported"):
        load_network(altered(tmp_path, "Conv2D", {}, module=None), inputs="0/1")


def test_a_lambda_layer_is_refused_unless_declared(tmp_path, no_child):
    function = {"class_name": "__lambda__", "config": {"code": "never run"}}
    path = altered(tmp_path, "Activation", {"function": function}, class_name="Lambda")
    known = {"my_sign": "sign"}
    with pytest.raises(InputError, match=r"layer 'x': .*'Lambda'.*activations="):
        load_network(path, inputs="0/1", activations=known)
    sample = answers(MODELS / "keras3_images.keras")
    network = load_network(path, inputs="0/1", activations=known | {"x": "sign"})
    assert network.predict([list(map(int, row)) for row in sample["rows"]]).tolist() == sample["classes"]


def test_weights_only_files_say_what_was_assumed_and_take_declarations(weights, no_child):
    with pytest.warns(ShapCircuitsWarning, match=r"sign activation .* in 'a';"):
        network = load_network(weights, inputs="0/1", activations={"z": "step"})
    rows = np.random.default_rng(0).integers(0, 2, (100, 7))
    with h5py.File(weights) as file:
        w, b = ([file[f"layers/dense{end}/vars/{part}"][()] for end in ("", "_1", "_2")] for part in (0, 1))
    hidden = np.where((rows @ w[0] + b[0] >= 0) @ w[1] + b[1] >= 0, 1, -1)
    assert (network.predict(rows) == (hidden @ w[2] + b[2]).argmax(axis=1)).all()


def virtual(file, other):
    layout = h5py.VirtualLayout((7, 5), "f4")
    layout[:] = h5py.VirtualSource(other, KERNEL, (7, 5))
    file.create_virtual_dataset(KERNEL, layout)


@pytest.mark.parametrize(
    ("put", "cause"),
    [
        (lambda file, other: file.update({KERNEL: h5py.ExternalLink(other, KERNEL)}), "link"),
        (lambda file, other: file.update({KERNEL: h5py.SoftLink("/layers")}), "link"),
        (lambda file, other: file.create_dataset(KERNEL, (7, 5), "f4", external=[(other, 0, 140)]), "another file"),
        (virtual, "another file"),
        (lambda file, other: file.update({KERNEL: file["layers"]}), "deep"),
        (lambda file, other: file.create_dataset(KERNEL, (2**31, 2**31), "f4", chunks=(9, 9)), "limit"),
        (lambda file, other: file.create_dataset(KERNEL, (7, 5), "f4"), "never written"),
        (lambda file, other: file.create_dataset(KERNEL, data=np.ones((7, 5)), compression="lzf"), "compressed"),
        (lambda file, other: file.update({KERNEL: "text"}), "plain numbers"),
        (lambda file, other: file.update({KERNEL: np.full((7, 5), np.nan)}), "layer 'z': .*NaN"),
        (lambda file, other: file.update({KERNEL: np.full((7, 5), 0.3)}), "layer 'z': .*latent"),
        (lambda file, other: file.update({KERNEL: np.ones((3, 3, 1, 5))}), "dense"),
        (lambda file, other: file.create_group("layers/batch_normalization"), "batch_normalization"),
    ],
)
def test_hdf5_guards(weights, tmp_path, put, cause, no_child):
    other = str(shutil.copy(weights, tmp_path / "other.h5"))
    with h5py.File(weights, "r+") as file:
        del file[KERNEL]
        put(file, other)
    with pytest.raises(InputError, match=cause):
        load_network(weights)


@pytest.mark.parametrize(
    ("config", "cause"),
    [
        (b" " * (keras_files.MAX_CONFIG_BYTES + 1), "larger than the limit"),
        (b"[" * 100_000, "nested too deeply"),
        (b'{"class_name":"Sequential","config":{"name":"a","layers":[' * 40 + b"]}}" * 40, "nested more than"),
        (b'{"class_name":"Mine","config":{}}', "is code"),
        (
            b'{"class_name":"Sequential","config":{"build_input_shape":[null,4000000000],"layers":[]}}',
            "100,000 features",
        ),
    ],
    ids=range(5),
)
def test_archive_guards(tmp_path, config, cause, no_child):
    with pytest.raises(InputError, match=cause):
        load_network(write_archive(tmp_path / "a.keras", members("keras3_dense.keras") | {"config.json": config}))


@pytest.mark.parametrize("name", ["larq_dense.h5", "larq_dense.keras"])
def test_a_file_that_is_cut_short(tmp_path, name):
    (tmp_path / name).write_bytes((MODELS / name).read_bytes()[:5000])
    with pytest.raises(InputError, match=f"{name}: .*damaged"):
        load_network(tmp_path / name)


def test_hdf5_that_stalls_the_library_is_stopped(tmp_path, monkeypatch):
    """An object of index 0 and size 0 in a global heap sends some releases of HDF5 into an endless loop."""
    monkeypatch.setattr(hdf5, "BUDGET", Budget(seconds=1.5))
    content = bytearray((MODELS / "keras3_dense.h5").read_bytes())
    first = content.index(b"GCOL") + 16
    content[first : first + 16] = bytes(16)
    (tmp_path / "a.h5").write_bytes(content)
    with pytest.raises(InputError, match="damaged"):
        load_network(tmp_path / "a.h5")


def test_fuzzed_hdf5(tmp_path, monkeypatch):
    """Each change is to the type of a text attribute, where a wrong byte can crash the library."""
    monkeypatch.setattr(hdf5, "BUDGET", Budget(seconds=2))
    original = (MODELS / "keras3_dense.h5").read_bytes()
    seeded = random.Random(0)
    for offset in (16, 17, 18, 20, 24, 28):
        content = bytearray(original)
        content[content.index(b"model_config") + offset] = seeded.randrange(256)
        (tmp_path / "a.h5").write_bytes(content)
        load_or_refuse(tmp_path / "a.h5")


@pytest.mark.parametrize(
    "name", ["keras3_images", "larq_images", "larq_dense", "larq_dorefa", "qkeras_table", "keras3_sounds"]
)
def test_fuzzed_configs(tmp_path, name, monkeypatch, no_child):
    files = members(f"{name}.keras")
    seeded = random.Random(0)
    config = json.loads(files["config.json"])
    contents = hdf5.read_hdf5(files["model.weights.h5"])
    monkeypatch.setattr(keras_files, "read_hdf5", lambda _: contents)
    for _ in range(ROUNDS):
        fuzzed = {"config.json": json.dumps(with_odd_value(config, seeded)), "model.weights.h5": ""}
        load_or_refuse(write_archive(tmp_path / "a.keras", fuzzed), **answers(MODELS / name)["options"])


@given(directory=damaged(ARCHIVE[-200:]))
def test_fuzzed_archives(tmp_path, no_child, directory):
    """The changes fall in the zip directory at the end; checksums keep damage out of the members."""
    (tmp_path / "a.keras").write_bytes(ARCHIVE[:-200] + directory)
    load_or_refuse(tmp_path / "a.keras")


def with_quantizer(tmp_path, text):
    """The QKeras table model with this text as its input quantizer."""
    files = members("qkeras_table.keras")
    config = files["config.json"].decode().replace('"quantized_bits(3, 1, symmetric=1)"', json.dumps(text))
    return write_archive(tmp_path / "a.keras", files | {"config.json": config})


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("quantized_bits(print('run'))", "plain numbers"),
        ("quantized_bits(3)(4)", "plain numbers"),
        ("quantized_bits(" + "(" * 5000, "plain numbers"),
        ("binary(0, 1, 0, 7)", "plain numbers"),
        ("quantized_bits(3, alpha='auto')", "depends on the other rows"),
        ("quantized_bits(3, qnoise_factor=0.5)", "qnoise_factor"),
        ("quantized_bits(3, scale_axis=0)", "scale_axis"),
        ("quantized_bits(32)", "1 to 16 bits"),
        ("quantized_bits(3, 1e400)", "out of range"),
        ("quantized_ulaw(3)", "not binary"),
    ],
    ids=range(10),
)
def test_qkeras_quantizers_that_are_refused(tmp_path, text, cause, no_child):
    with pytest.raises(InputError, match=f"layer 'q_activation': .*{cause}"):
        load_network(with_quantizer(tmp_path, text), inputs="numbers")


@given(text=damaged(b"quantized_bits(3, 1, symmetric=1, alpha=0.5)"))
def test_fuzzed_qkeras_quantizers(tmp_path, no_child, text):
    load_or_refuse(with_quantizer(tmp_path, text.decode("latin-1")), inputs="numbers")
