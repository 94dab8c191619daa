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
from tests.network.readers.keras_configs import layer, load_layers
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


@pytest.mark.parametrize("operator", ["Round", "Relu", "Tanh", "LeakyRelu", "QuantizeLinear"])
def test_an_onnx_activation_can_be_declared_with_a_note_but_that_is_not_offered(tmp_path, operator):
    first = np.sign(normal(4, 4))
    second = normal(4, 3)
    model = model_of((4,), ("MatMul", [..., first]), (operator, [...]), ("MatMul", [..., second]))
    model.graph.node[1].domain = ""
    with pytest.raises(InputError, match=f"node '{operator}'") as refusal:
        load(tmp_path, model, None)
    assert advised(str(refusal.value), "sign") == {"inputs": "numbers"}
    with pytest.warns(ShapCircuitsWarning, match=f"replaces '{operator}'.*no longer the model"):
        network = load(tmp_path, model, "numbers", activations={operator: "sign"})
    rows = np.random.default_rng(0).integers(-2, 3, (50, 4))
    np.testing.assert_allclose(network.scores(rows), np.where(rows @ first >= 0, 1, -1) @ second, atol=1e-6)


def test_no_refusal_of_a_model_without_own_code_offers_a_declaration(shared):
    folder = shared / "cases" / "models"
    refusals = {}
    for path in [*folder.glob("*.h5"), *folder.glob("*.onnx")]:
        try:
            load_network(path, inputs="numbers")
        except InputError as error:
            refusals[path.stem] = advised(str(error), "sign")
    assert refusals.keys() == {"torch_residual"}
    assert not any(refusals.values())


def dense(kind="Dense", module=None, **options):
    return layer(kind, module, weights=[normal(3, 3)], units=3, use_bias=False, **options)


def qdense(**options):
    return dense("QDense", **{"kernel_quantizer": None, "bias_quantizer": None} | options)


@pytest.mark.parametrize(
    ("hidden", "option"),
    [
        ([dense(), layer("Activation", activation="relu")], "activations"),
        ([dense(), layer("Activation", activation="tanh")], "activations"),
        ([dense(), layer("ReLU")], "activations"),
        ([dense(), layer("AveragePooling1D")], "activations"),
        ([dense(), layer("Novel", "keras.layers")], "activations"),
        ([dense(), layer("QActivation", activation="quantized_ulaw(1,1)")], "activations"),
        ([qdense(), layer("QActivation", activation="bernoulli")], "activations"),
        ([qdense(), layer("QActivation", activation={"class_name": "quantized_ulaw", "config": {}})], "activations"),
        ([dense(), layer("MagnitudeAwareSign", "larq.quantizers")], "activations"),
        ([layer("Dropout"), qdense(kernel_quantizer="bernoulli", activation="binary")], "kernels"),
        ([layer("Dropout"), dense("SimpleRNN"), layer("SteSign", "larq.quantizers")], "kernels"),
    ],
)
def test_a_librarys_function_can_be_declared_with_a_note_but_that_is_not_offered(tmp_path, hidden, option):
    with pytest.raises(InputError, match="layer 'l2'") as refusal:
        load_layers(tmp_path, 3, *hidden, dense())
    assert not advised(str(refusal.value), "sign")
    with pytest.warns(ShapCircuitsWarning, match="no longer the model"):
        load_layers(tmp_path, 3, *hidden, dense(), **{option: {"l2": "sign"}})


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("hidden", "option"),
    [
        ([dense(), layer("Activation", activation="mine")], "activations"),
        ([dense(), layer("Lambda", "keras.layers")], "activations"),
        ([dense(), layer("SteSign", "larq.quantizers")], "activations"),
        ([layer("Dropout"), qdense(kernel_quantizer="binary(alpha=1)", activation="binary")], "kernels"),
    ],
)
def test_a_declaration_of_own_code_or_of_what_is_so_gets_no_note(tmp_path, hidden, option):
    assert load_layers(tmp_path, 3, *hidden, dense(), **{option: {"l2": "sign"}}).widths == (3, 3, 3)


@pytest.mark.parametrize("before", [("Relu", [...]), ("Greater", [..., 0])])
def test_a_model_that_its_export_made_constant_gets_a_note(tmp_path, before):
    """Brevitas exports a QuantReLU of one bit as Relu and BipolarQuant, which gives +1 at 0."""
    steps = ("MatMul", [..., normal(4, 4)]), before, ("BipolarQuant", [..., 0.5]), ("MatMul", [..., normal(4, 3)])
    with pytest.warns(ShapCircuitsWarning, match="node 'BipolarQuant'.*the model is constant"):
        network = load(tmp_path, model_of((4,), *steps), "numbers")
    np.testing.assert_allclose(network.scores(normal(9, 4)), [normal(4, 3).sum(axis=0) / 2] * 9, atol=1e-6)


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
