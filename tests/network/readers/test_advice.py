"""A refusal says how to go on. Each test does what the message says, and gets a network."""

import json
import re
import shlex
import shutil

import h5py
import numpy as np
import pytest
from typer.testing import CliRunner

from shapcircuits.cli.main import app
from shapcircuits.errors import InputError, ShapCircuitsWarning
from shapcircuits.loading import load_circuit, load_network
from tests.network.readers.model_samples import MODELS, answers, rows_of
from tests.network.readers.onnx_graphs import load, model_of, normal

pytestmark = [
    pytest.mark.filterwarnings("ignore::shapcircuits.errors.ShapCircuitsWarning"),
    pytest.mark.usefixtures("no_child"),
]


def advised(message, kind):
    """The arguments that a message offers; of several for `inputs`, the first."""
    options = {option: {name: kind} for option, name in re.findall(r"(\w+)=\{'([^']+)': KIND\}", message)}
    inputs = re.search(r'inputs="([^"]+)"', message)
    if inputs:
        options["inputs"] = inputs[1]
    return options


def following_advice(path, kind="sign"):
    """The network, and the options that it took. Each refusal must ask for something new."""
    options = {}
    while True:
        try:
            return load_network(path, **options), options
        except InputError as error:
            assert error.place, error
            advice = advised(str(error), kind)
            assert advice.keys() - options.keys(), error
            options |= advice


@pytest.mark.parametrize("name", ["keras3_sounds.keras", "qkeras_table.h5", "larq_dorefa.h5", "brevitas_8_bits.onnx"])
def test_samples_load_by_advice_alone(name):
    network, options = following_advice(MODELS / name)
    known = answers(MODELS / name)
    assert options == known["options"]
    assert network.predict(rows_of(known)).tolist() == known["classes"]


def test_the_published_architecture_loads_by_advice_alone(shared):
    network, options = following_advice(shared / "public-networks" / "keras_bnn.json")
    assert network.widths == (16, 64, 32, 32, 5)
    assert options == {"kernels": {"BinaryDense": "sign"}, "activations": {"binary_tanh": "sign"}, "inputs": "numbers"}


@pytest.mark.parametrize("operator", ["Sign", "Relu", "Tanh"])
def test_an_onnx_activation_can_be_declared(tmp_path, operator):
    first = np.sign(normal(4, 4))
    second = normal(4, 3)
    with pytest.raises(InputError) as refusal:
        load(tmp_path, model_of((4,), ("MatMul", [..., first]), (operator, [...]), ("MatMul", [..., second])), None)
    network = load_network(tmp_path / "a.onnx", **advised(str(refusal.value), "sign"))
    rows = np.random.default_rng(0).integers(-2, 3, (50, 4))
    np.testing.assert_allclose(network.scores(rows), np.where(rows @ first >= 0, 1, -1) @ second, atol=1e-6)


def test_numbers_are_not_offered_where_they_would_be_refused(tmp_path):
    with pytest.raises(InputError, match="needs a hidden layer") as refusal:
        load(tmp_path, model_of((4,), ("MatMul", [..., normal(4, 3)])), None)
    assert 'inputs="numbers"' not in str(refusal.value)
    assert load_network(tmp_path / "a.onnx", **advised(str(refusal.value), None)).widths == (4, 3)


def test_latent_weights_alone_load_once_declared(tmp_path):
    path = shutil.copy(MODELS / "keras3_plain.weights.h5", tmp_path / "a.h5")
    with h5py.File(path, "r+") as file:
        file["layers/dense/vars/0"][...] *= 0.3
    known = answers(MODELS / "keras3_plain.weights.h5")
    assert following_advice(path)[0].predict(rows_of(known)).tolist() == known["classes"]


@pytest.fixture
def architecture(tmp_path):
    """A Larq model as Keras 2 saves it in two files, of which the weights have a name that says nothing."""
    with h5py.File(MODELS / "larq_dense.h5") as whole, h5py.File(tmp_path / "best.h5", "w") as weights:
        (tmp_path / "a.json").write_text(whole.attrs["model_config"])
        weights.attrs.update(whole["model_weights"].attrs)
        for name in whole["model_weights"]:
            whole["model_weights"].copy(name, weights)
    return tmp_path / "a.json"


def test_an_architecture_finds_its_weights_or_is_told(architecture, tmp_path):
    known = answers(MODELS / "larq_dense.h5")
    with pytest.raises(InputError, match=r"none of 'a_weights\.h5'.*weights="):
        load_network(architecture)
    assert load_network(architecture, weights=tmp_path / "best.h5").predict(rows_of(known)).tolist() == known["classes"]
    shutil.copy(tmp_path / "best.h5", tmp_path / "a_weights.h5")
    assert load_network(architecture).predict(rows_of(known)).tolist() == known["classes"]
    shutil.copy(tmp_path / "best.h5", tmp_path / "a.h5")
    with pytest.raises(InputError, match="several files"):
        load_network(architecture)


@pytest.mark.parametrize("change", [lambda layers: layers.pop(), lambda layers: layers.insert(3, layers.pop(4))])
def test_weights_of_another_architecture_are_refused(architecture, tmp_path, change):
    model = json.loads(architecture.read_text())
    change(model["config"]["layers"])
    architecture.write_text(json.dumps(model))
    with pytest.raises(InputError, match="save both from one model"):
        load_network(architecture, weights=tmp_path / "best.h5")


def test_the_flags_in_a_refusal_work_on_the_command_line(architecture, tmp_path):
    model = json.loads(architecture.read_text())
    model["config"]["layers"][1]["class_name"] = "Mine"
    model["config"]["layers"][1]["config"]["gain"] = 2
    architecture.write_text(json.dumps(model))
    with pytest.raises(InputError) as refusal:
        load_network(architecture, weights=tmp_path / "best.h5")
    flag = re.search(r"\((--kernel .*?)\)", str(refusal.value))[1].replace("KIND", "sign")
    known = answers(MODELS / "larq_dense.h5")
    arguments = ["compile", str(architecture), "-o", str(tmp_path / "a.circuit")]
    flags = ["--weights", str(tmp_path / "best.h5"), "--inputs", "numbers", *shlex.split(flag)]
    ended = CliRunner().invoke(app, [*arguments, *flags])
    assert ended.exit_code == 0, ended.output
    assert load_circuit(tmp_path / "a.circuit").predict(7 * rows_of(known) - 3.5).tolist() == known["classes"]
    with pytest.warns(ShapCircuitsWarning, match="without regard to its options 'gain=2'"):
        load_network(architecture, weights=tmp_path / "best.h5", kernels={"Mine": "sign"}, inputs="numbers")
