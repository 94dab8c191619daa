"""Models against what their own libraries gave: our small samples, and networks that other people published."""

import json

import h5py
import numpy as np
import pytest
from scipy.special import expit

from shapcircuits.loading import load_network
from tests.network.readers.model_samples import MODELS, answers, outputs_of, rows_of

pytestmark = [
    pytest.mark.filterwarnings("ignore::shapcircuits.errors.ShapCircuitsWarning"),
    pytest.mark.usefixtures("no_child"),
]
SAMPLES = sorted(path for path in MODELS.iterdir() if path.suffix in (".keras", ".h5", ".onnx"))


@pytest.mark.parametrize("path", SAMPLES, ids=lambda path: path.name)
def test_samples_give_the_classes_and_outputs_of_the_library_that_saved_them(path, tmp_path):
    if path.suffix == ".onnx":
        pytest.importorskip("onnx")
    known = answers(path)
    rows = rows_of(known)
    network = load_network(path, **known["options"])
    assert network.predict(rows).tolist() == known["classes"]
    assert network.encoder.shape == (rows.shape[1:] if rows.ndim > 2 else ())
    outputs = outputs_of(network, rows)
    if path.name.startswith("keras2_plain"):  # A file of weights does not hold its last sigmoid.
        outputs = expit(outputs)
    if path.stem == "pytorch_sounds":  # It ends in a step.
        outputs = outputs > 0
    np.testing.assert_allclose(outputs, known["outputs"], atol=3e-6)
    network.save(tmp_path / "network.json")
    loaded = load_network(tmp_path / "network.json")
    assert loaded.encoder == network.encoder
    assert np.array_equal(loaded.scores(rows), network.scores(rows))


@pytest.mark.parametrize(
    ("name", "levels"),
    [
        ("winered_bnn1.h5", 16),
        ("cardio_bnn1.h5", 16),
        ("finn_tutorial.onnx", 2),
        ("traffic_signs_30.onnx", None),
        ("birdsong_2d.keras", None),
        ("birdsong_1d.keras", None),
    ],
)
def test_published_networks(shared, name, levels):
    path = shared / "public-networks" / name
    if path.suffix == ".onnx":
        pytest.importorskip("onnx")
    known = np.load(path.with_suffix(".npz"))
    network = load_network(path, inputs="numbers")
    classes = network.predict(known["inputs"])
    if name == "finn_tutorial.onnx":
        assert classes.tolist() == known["outputs"].ravel().tolist()
    else:
        assert classes.tolist() == known["outputs"].argmax(axis=1).tolist()
        np.testing.assert_allclose(outputs_of(network, known["inputs"]), known["outputs"], atol=1e-6)
    assert network.encoder.is_numeric if levels is None else set(network.encoder.sizes) == {levels}
    assert all(layer.weights.dtype == np.int64 for layer in network.layers)


@pytest.mark.parametrize(
    ("stem", "dense", "activation", "kind"),
    [
        ("public-networks/keras_bnn", "BinaryDense", "binary_tanh", "strict_sign"),
        ("few-bits/KERAS_3layer_ternary_small", "TernaryDense", "ternary_tanh", "ternary"),
    ],
)
def test_a_published_architecture_with_its_own_layers_agrees_with_numpy(shared, stem, dense, activation, kind):
    def step(x):
        return np.select([x > 0.5, x <= -0.5], [1, -1]) if kind == "ternary" else np.where(x > 0, 1, -1)

    declared = {"kernels": {dense: kind}, "activations": {activation: kind}}
    network = load_network(shared / f"{stem}.json", inputs="numbers", **declared)
    config = json.loads((shared / f"{stem}.json").read_text())["config"]
    rows = x = np.random.default_rng(0).normal(size=(300, 16))
    with h5py.File(shared / f"{stem}_weights.h5") as file:
        for layer in config if isinstance(config, list) else config["layers"]:
            name = layer["config"]["name"]
            if layer["class_name"] == "Activation":
                x = step(x)
                continue
            part = {key.removesuffix(":0"): array[()].astype(float) for key, array in file[name][name].items()}
            if layer["class_name"] == dense:
                x = x @ step(part["kernel"])
            else:
                spread = np.sqrt(part["moving_variance"] + layer["config"]["epsilon"])
                x = (x - part["moving_mean"]) / spread * part["gamma"] + part["beta"]
    np.testing.assert_allclose(network.scores(rows), x, atol=1e-9)
    assert network.predict(rows).tolist() == x.argmax(axis=1).tolist()
    assert len(set(x.argmax(axis=1))) > 2


@pytest.mark.parametrize("folder", ["few-bits", "cases/models"])
def test_every_model_with_known_outputs_gives_them_with_no_declaration(shared, folder):
    pytest.importorskip("onnx")
    records = [path for path in (shared / folder).glob("*.npz") if path.stem != "torch_residual"]
    assert len(records) >= 5
    for record in records:
        path = next(path for path in map(record.with_suffix, (".onnx", ".h5", ".json")) if path.exists())
        known = np.load(record)
        network = load_network(path, inputs="numbers")
        if path.stem == "tfc_w1a2_finn":  # It ends in its class.
            outputs = network.predict(known["inputs"])
        elif path.stem == "unsw_w2a2":  # It ends in a sign.
            outputs = 2 * network.predict(known["inputs"]) - 1
        else:
            outputs = outputs_of(network, known["inputs"])
        np.testing.assert_allclose(outputs.ravel(), known["outputs"].ravel(), atol=5e-6, err_msg=path.name)


def test_a_published_network_of_two_bits_has_its_published_accuracy(shared):
    """Its authors give 94.79% on MNIST's test digits. On 5,000 digits, chance moves that by about 0.3 points."""
    pytest.importorskip("onnx")
    network = load_network(shared / "qonnx-tfc" / "TFC" / "TFC_1W2A.onnx", inputs="numbers")
    digits = np.loadtxt(shared / "mnist5k" / "mnist_5k.csv.gz", np.uint8, delimiter=",")
    assert network.most_values == 3
    assert (network.predict(digits[:, :-1] / 255) == digits[:, -1]).mean() > 0.94
