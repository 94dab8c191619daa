"""Options, older spellings and faults that the sample models do not have."""

import itertools
import json
import zipfile

import h5py
import numpy as np
import pytest

from shapcircuits.errors import InputError
from shapcircuits.loading import load_network
from shapcircuits.network.readers.models import MAX_LAYERS
from tests.network.readers.keras_configs import layer, load_layers
from tests.network.readers.onnx_graphs import load, model_of, normal, onnx

pytestmark = [
    pytest.mark.filterwarnings("ignore::shapcircuits.errors.ShapCircuitsWarning"),
    pytest.mark.usefixtures("no_child"),
]
F = np.float32
BITS = np.array(list(itertools.product([0, 1], repeat=4)), F)
IMAGE = (1, 2, 2)
WEIGHTS = normal(4, 3)
SIGNS = np.sign(WEIGHTS)
DENSE = ("MatMul", [..., WEIGHTS])
CONV = ("Conv", [..., normal(2, 1, 1, 1)])
POOL = ("MaxPool", [...], {"kernel_shape": [1, 1]})
FLATTEN = ("Flatten", [...])


@pytest.mark.parametrize(
    ("shape", "steps", "expected"),
    [
        ((4,), [("MatMul", [..., ("Div", [WEIGHTS, 4])])], BITS @ WEIGHTS / 4),
        ((4,), [("MatMul", [..., ("Quant", [WEIGHTS, 0.5, 0, 1])])], BITS @ SIGNS / 2),
        ((4,), [("Gemm", [..., WEIGHTS, ""])], BITS @ WEIGHTS),
        (IMAGE, [("Conv", [..., WEIGHTS.T.reshape(3, *IMAGE)], {"auto_pad": "VALID"}), FLATTEN], BITS @ WEIGHTS),
    ],
)
def test_onnx_forms(tmp_path, shape, steps, expected):
    network = load(tmp_path, model_of(shape, *steps))
    np.testing.assert_allclose(network.scores(BITS.reshape(-1, *shape)), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("shape", "steps", "cause"),
    [
        ((), [DENSE], "needs a batch axis"),
        ((4,), [("Identity", [...])] * (MAX_LAYERS + 1), "limit of 2000 nodes"),
        ((4,), [("Sub", [..., normal(5)]), DENSE], "does not fit a signal"),
        ((4,), [("Cast", [...], {"to": 7}), DENSE], "only a cast to float"),
        ((4,), [("BatchNormalization", [..., *[np.ones(4, F)] * 4], {"training_mode": 1}), DENSE], "model.eval"),
        ((4,), [("Gemm", [..., WEIGHTS], {"transA": 1})], "mix the rows"),
        ((4,), [("Transpose", [...]), DENSE], "mix the rows"),
        ((4,), [("Quant", [..., -1, 0, 2]), DENSE], "a positive scale"),
        ((4,), [("Quant", [..., 1, 0, 2], {"rounding_mode": "UP"}), DENSE], "rounding mode 'UP'"),
        ((8,), [("Quant", [..., np.arange(1, 9, dtype=F), 0, 16])], "distinct cuts"),
        ((4,), [("MatMul", [..., ("Quant", [WEIGHTS, 1, 0, 40])])], "only 1 to 32 bits"),
        ((4,), [("MultiThreshold", [..., normal(4)]), DENSE], "must be a matrix"),
        ((4,), [("MultiThreshold", [..., normal(4, 1)], {"data_layout": "CN"}), DENSE], "data_layout='CN'"),
        ((4,), [DENSE, ("Relu", [...])], "'Relu': its activation"),
        ((4,), [("MatMul", [..., WEIGHTS[:, :1]]), ("Softmax", [...])], "softmax over one unit"),
        ((4,), [CONV], "only 1-D and 2-D windows"),
        (IMAGE, [CONV], "not one score for each class"),
        (IMAGE, [(*CONV, {"group": 2})], "does not fit"),
        (IMAGE, [(*CONV, {"auto_pad": "FULL"})], "auto_pad='FULL'"),
        (IMAGE, [CONV, POOL, POOL], "follows another pooling"),
        (IMAGE, [CONV, POOL, FLATTEN], "ends in a pooling layer"),
        (IMAGE, [("MaxPool", [...], {"kernel_shape": [1, 1], "dilations": [2, 2]})], "pooling with dilations"),
        (IMAGE, [("MaxPool", [...], {"kernel_shape": [1, 1], "ceil_mode": 1, "auto_pad": "VALID"})], "disagree"),
    ],
)
def test_onnx_refusals(tmp_path, shape, steps, cause):
    with pytest.raises(InputError, match=cause):
        load(tmp_path, model_of(shape, *steps))


@pytest.mark.parametrize(
    ("step", "options", "cause"),
    [
        (("BatchNormalization", [..., normal(4), *[np.ones(4, F)] * 3]), {"inputs": None}, "in its own way"),
        (("Mul", [..., np.array([1e300])]), {"inputs": "numbers"}, "beyond the range of float32"),
        (("Neg", [...]), {"activations": {"MatMul": "sign"}}, "it is no activation"),
        (("Neg", [...]), {"activations": ["Neg"]}, "must map names to kinds"),
    ],
)
def test_refusals_that_depend_on_the_declarations(tmp_path, step, options, cause):
    with pytest.raises(InputError, match=cause):
        load(tmp_path, model_of((4,), step, ("BipolarQuant", [..., 1]), DENSE), **options)


@pytest.mark.parametrize("name", ["c0", "t0"])
def test_a_tensor_that_is_defined_twice(tmp_path, name):
    model = model_of((4,), DENSE)
    model.graph.initializer.append(onnx.numpy_helper.from_array(WEIGHTS, name))
    with pytest.raises(InputError, match="defined twice"):
        load(tmp_path, model)


def dense(kind="Dense", module=None, **options):
    return layer(kind, module, [WEIGHTS], units=3, use_bias=False, **options)


def larq_dense(quantizer):
    return dense("QuantDense", input_quantizer=None, kernel_quantizer=quantizer)


def qkeras_dense(quantizer, **options):
    return dense("QDense", kernel_quantizer=quantizer, bias_quantizer=None, **options)


def serialized(kind, **options):
    return {"class_name": kind, "config": options}


def builtin(name):
    return {"class_name": "function", "module": "builtins", "config": name}


@pytest.mark.parametrize(
    ("layers", "expected"),
    [
        ([larq_dense("ste_sign")], BITS @ SIGNS),
        ([larq_dense(serialized("DoReFa", k_bit=2))], BITS @ np.rint(np.clip(WEIGHTS, 0, 1) * 3) / 3),
        ([qkeras_dense("quantized_bits(1, alpha=1)")], BITS @ SIGNS),
        ([qkeras_dense("binary")], BITS @ SIGNS * 2 ** np.rint(np.log2(np.abs(WEIGHTS).mean(axis=0)))),
        ([qkeras_dense(None, activation=builtin("binary_tanh"))], np.where(BITS @ WEIGHTS > 0, 1, -1)),
        ([layer("TFOpLambda", function="math.sign"), dense()], BITS @ WEIGHTS),
        ([layer("QActivation", activation="ternary(threshold=0)"), dense()], BITS @ WEIGHTS),
    ],
)
def test_keras_forms(tmp_path, layers, expected):
    np.testing.assert_allclose(load_layers(tmp_path, 4, *layers, inputs="0/1").scores(BITS), expected, atol=1e-6)


@pytest.mark.parametrize(("shape", "size"), [([2, 2, 1], 2), ([4, 1], 4)])
def test_a_convolution_of_the_users_own_is_read_as_declared(tmp_path, shape, size):
    kernel = WEIGHTS.reshape(*shape, 3)
    own = layer("MyConv", "mine", [kernel], filters=3, kernel_size=size, use_bias=False)
    layers = [layer("Reshape", target_shape=shape), own, layer("Flatten")]
    network = load_layers(tmp_path, 4, *layers, inputs="0/1", kernels={"MyConv": "sign"})
    assert network.scores(BITS).tolist() == (BITS @ SIGNS).tolist()


@pytest.mark.parametrize(
    ("layers", "cause"),
    [
        ([larq_dense("hard_tanh")], "kernel quantizer 'hard_tanh' is not supported"),
        ([larq_dense(serialized("DoReFa", mode="both"))], "DoReFa has the modes"),
        ([qkeras_dense("binary(alpha=[1, 2])")], "one for each output"),
        ([dense(activation=builtin("my_step"))], "'my_step' is not binary, or nothing proves"),
    ],
)
def test_keras_refusals(tmp_path, layers, cause):
    with pytest.raises(InputError, match=cause):
        load_layers(tmp_path, 4, *layers, inputs="0/1")


def loaded_as(folder, model):
    """The network of the weights of one dense layer, l1, under another config."""
    load_layers(folder, 4, dense(), inputs="0/1")
    with h5py.File(folder / "a.h5", "a") as file:
        file.attrs["model_config"] = json.dumps(model)
    return load_network(folder / "a.h5", inputs="0/1")


START = serialized("InputLayer", name="l0", batch_input_shape=[None, 4])
END = serialized("Dense", name="l1", units=3, use_bias=False)


def functional(output):
    layers = [START, END | {"inbound_nodes": [[["l0", 0, 0]]]}]
    return serialized("Model", layers=layers, input_layers={"x": ["l0", 0, 0]}, output_layers=[[output, 0, 0]])


@pytest.mark.parametrize("model", [{"class_name": "Sequential", "config": [START, END]}, functional("l1")])
def test_configs_of_early_keras(tmp_path, model):
    np.testing.assert_allclose(loaded_as(tmp_path, model).scores(BITS), BITS @ WEIGHTS, atol=1e-6)


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (functional("l0"), "only a chain of layers"),
        (serialized("Sequential", layers=[END]), "input shape is not known"),
        (serialized("Sequential", layers=[START] * (MAX_LAYERS + 1)), "limit of 2000 layers"),
    ],
)
def test_configs_that_are_refused(tmp_path, model, cause):
    with pytest.raises(InputError, match=cause):
        loaded_as(tmp_path, model)


@pytest.mark.parametrize(
    ("listed", "stored", "cause"),
    [
        (["w"], {}, "lists the weights 'w', but does not hold them"),
        (["w"], {"w": np.ones(3)}, "layer 'second': .* this layer is not dense"),
        (None, {}, "the weights of layer 'second' are missing"),
    ],
)
def test_weights_alone_with_a_bad_second_layer(tmp_path, listed, stored, cause):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.attrs["layer_names"] = ["first", "second"]
        file["first/w"] = SIGNS
        file["first"].attrs["weight_names"] = ["w"]
        if listed is not None:
            file.create_group("second").update(stored)
            file["second"].attrs["weight_names"] = listed
    with pytest.raises(InputError, match=cause):
        load_network(tmp_path / "a.h5")


@pytest.mark.parametrize(("name", "cause"), [("notes.txt", "it has no config.json"), ("config.json", "deflate")])
def test_a_zip_archive_that_keras_did_not_write(tmp_path, name, cause):
    with zipfile.ZipFile(tmp_path / "a.keras", "w", zipfile.ZIP_BZIP2) as archive:
        archive.writestr(name, "{}")
    with pytest.raises(InputError, match=cause):
        load_network(tmp_path / "a.keras")


def test_a_folder_that_holds_no_model(tmp_path):
    with pytest.raises(InputError, match="no out_blk"):
        load_network(tmp_path)
