"""Inputs take the level that their library gives them, and weights its values, though it rounds on the way."""

import numpy as np
import pytest

from shapcircuits.errors import InputError
from shapcircuits.loading import load_network
from shapcircuits.network.readers.keras import qkeras
from tests.network.readers.keras_configs import layer, load_layers
from tests.network.readers.onnx_graphs import load, model_of, onnx

pytestmark = [
    pytest.mark.filterwarnings("ignore::shapcircuits.errors.ShapCircuitsWarning"),
    pytest.mark.usefixtures("no_child"),
]
F = np.float32
EACH = np.eye(3, dtype=F)  # With these weights, the scores are the quantized inputs.
ROUNDINGS = {"ROUND": np.rint, "FLOOR": np.floor, "CEIL": np.ceil}


def decimals(precision=F):
    """Rows of three equal numbers: the multiples of 0.025 from -3 to 3, and the floats next to them."""
    numbers = (np.delete(np.arange(-120, 121), 120) / 40).astype(precision)
    numbers = np.concatenate([[0], numbers, np.nextafter(numbers, 9), np.nextafter(numbers, -9)], dtype=precision)
    return np.repeat(numbers[:, None], 3, axis=1)


def quant(x, scale, zero, bits, mode):
    return (ROUNDINGS[mode](np.clip(x / scale + zero, 0, 2**bits - 1)) - zero) * scale


def quant_step(scale, zero, bits, mode):
    return "Quant", [..., np.asarray(scale), np.asarray(zero), bits], {"signed": 0, "rounding_mode": mode}


@pytest.mark.parametrize("name", ["qkeras_negative_gamma.h5", "quant_input_floor.onnx", "quant_input_round.onnx"])
def test_models_give_their_librarys_outputs(shared, name):
    path = shared / "cases" / "models" / name
    known = np.load(path.with_suffix(".npz"))
    np.testing.assert_allclose(
        load_network(path, inputs="numbers").scores(known["inputs"]), known["outputs"], atol=1e-4
    )


@pytest.mark.parametrize("mode", ROUNDINGS)
@pytest.mark.parametrize("precision", [F, np.float64])
@pytest.mark.parametrize(("scale", "zero"), [(0.1, 0), (0.1, 7), ([0.1, 0.3, 0.05], [3, 0, 11])])
def test_qonnx_divides_in_floats(tmp_path, mode, precision, scale, zero):
    parameters = np.array(scale, precision), np.array(zero, precision), 5, mode
    model = model_of((3,), quant_step(*parameters), ("MatMul", [..., EACH]))
    model.graph.input[0].type.tensor_type.elem_type = onnx.helper.np_dtype_to_tensor_dtype(np.dtype(precision))
    rows = decimals(precision)
    np.testing.assert_allclose(load(tmp_path, model, "numbers").scores(rows), quant(rows, *parameters), atol=1e-5)


def test_a_fine_quantizer_divides_in_floats(tmp_path):
    parameters = F(0.025), F(100), 8, "FLOOR"
    cuts = (np.arange(-99, 130) - 0.5).astype(F) * F(0.025)
    steps = ("MatMul", [..., np.tile(EACH[:, :1], len(cuts))]), ("Greater", [..., cuts])
    count = "MatMul", [..., np.ones((len(cuts), 1), F)]
    network = load(tmp_path, model_of((3,), quant_step(*parameters), *steps, count), "numbers")
    expected = (quant(decimals(), *parameters)[:, :1] > cuts).sum(axis=1)
    assert network.scores(decimals())[:, 0].tolist() == expected.tolist()


SCALES = F([0.3, -0.7, 0])
BEFORE_A_CUT = {
    "shift": ([("Add", [..., 0.2])], lambda x: x + F(0.2)),
    "by feature": ([("Mul", [..., SCALES]), ("Sub", [..., SCALES])], lambda x: x * SCALES - SCALES),
    "mirrored": ([("Sub", [0.7, ...]), ("Div", [..., 3])], lambda x: (F(0.7) - x) / F(3)),
    "negated": ([("Neg", [...]), ("Mul", [..., 0.1]), ("Add", [..., 0.3])], lambda x: -x * F(0.1) + F(0.3)),
    "two quantizers": (
        [quant_step(F(0.1), F(8), 5, "ROUND"), ("Mul", [..., 3])],
        lambda x: quant(x, F(0.1), F(8), 5, "ROUND") * F(3),
    ),
}


@pytest.mark.parametrize("name", BEFORE_A_CUT)
@pytest.mark.parametrize("inputs", ["numbers", "-1/+1"])
def test_arithmetic_before_a_cut_is_done_in_floats(tmp_path, name, inputs):
    steps, before = BEFORE_A_CUT[name]
    rows = decimals() if inputs == "numbers" else F([[-1] * 3, [1] * 3])
    parameters = F(0.1), F(4), 6, "FLOOR"
    network = load(tmp_path, model_of((3,), *steps, quant_step(*parameters), ("MatMul", [..., EACH])), inputs)
    np.testing.assert_allclose(network.scores(rows), quant(before(rows), *parameters), atol=1e-5)
    network = load(tmp_path, model_of((3,), *steps, ("Greater", [..., 0.3]), ("MatMul", [..., EACH])), inputs)
    assert np.array_equal(network.scores(rows), before(rows) > F(0.3))


def test_arithmetic_follows_its_inputs_through_moves_and_a_written_out_sign(tmp_path):
    scales = F([[0.1, 0.3, -0.7], [0.9, -0.1, 0.2]])
    moves = ("Transpose", [...], {"perm": [0, 2, 1]}), ("Flatten", [...])
    sign = ("Clip", [..., -1, 1]), ("Sign", [...]), ("Add", [..., 0.1]), ("Sign", [...])
    steps = ("Mul", [..., scales]), *moves, ("Sub", [..., 0.09]), *sign, ("MatMul", [..., np.eye(6, dtype=F)])
    rows = np.tile(decimals()[:, None, :], (1, 2, 1))
    expected = np.where((rows * scales).transpose(0, 2, 1).reshape(-1, 6) - F(0.09) >= 0, 1, -1)
    assert np.array_equal(load(tmp_path, model_of((2, 3), *steps), "numbers").scores(rows), expected)


def test_whole_pixels_are_divided_in_the_precision_that_they_are_cast_to(tmp_path):
    steps = ("Cast", [...], {"to": 1}), ("Div", [..., 255]), ("GreaterOrEqual", [..., 0.2]), ("MatMul", [..., EACH])
    model = model_of((3,), *steps)
    model.graph.input[0].type.tensor_type.elem_type = onnx.TensorProto.UINT8
    assert load(tmp_path, model, "numbers").scores([[50, 51, 52]]).tolist() == [[0, 1, 1]]


def dorefa(bits):
    return {"module": "larq.quantizers", "class_name": "DoReFa", "config": {"k_bit": bits}}


NORM = F([[0.3, -1, 2], [0.1, 0.2, 0], [0.5, 0.1, 0.3], [4, 1, 0.25]])
NORM_SCALE = NORM[0] / np.sqrt(NORM[3])
KERAS_INPUTS = {
    "DoReFa": ([layer("Activation", activation=dorefa(4))], lambda x: np.rint(np.clip(x, 0, 1) * F(15)) / 15),
    "binary_tanh": (
        [layer("Rescaling", scale=1e-7, offset=0), layer("QActivation", "qkeras", activation="binary_tanh")],
        lambda x: 2 * np.rint(F(0.5) * (x * F(1e-7)) + F(0.5)) - 1,
    ),
    "rescaled": (
        [layer("Rescaling", scale=0.1, offset=0.2), layer("QActivation", "qkeras", activation="quantized_bits(5)")],
        lambda x: np.rint((x * F(0.1) + F(0.2)) * 16) / 16,
    ),
    "normalized": (
        [layer("BatchNormalization", weights=NORM, epsilon=0), layer("QActivation", "qkeras", activation="binary")],
        lambda x: np.where(x * NORM_SCALE + (NORM[1] - NORM[2] * NORM_SCALE) >= 0, 1, -1),
    ),
}


@pytest.mark.parametrize("name", KERAS_INPUTS)
def test_keras_cuts_inputs_in_float32(tmp_path, name):
    layers, function = KERAS_INPUTS[name]
    network = load_layers(tmp_path, 3, *layers, layer("Dense", weights=[EACH], units=3, use_bias=False))
    np.testing.assert_allclose(network.scores(decimals()), function(decimals()), atol=1e-5)


@pytest.mark.parametrize(
    ("text", "weights", "expected"),
    [
        ("quantized_relu_po2(6, 2048)", [-0.7, 0, 0.7, 3e11], [2.0**-32, 2.0**-32, 0.5, 2048]),
        ("quantized_relu_po2(8)", [-0.7, 0, 3], [0, 0, 4]),
        ("quantized_po2(4)", [-0.7, 0, 1e9], [-0.5, 2.0**-4, 0]),
        ("quantized_po2(4, use_ste=False)", [-0.7, 1e9], [-0.5, 8]),
    ],
)
def test_powers_of_two_are_those_that_qkeras_gives(text, weights, expected):
    assert qkeras.quantized(F(weights), qkeras.parse_call(text), "gamma").tolist() == expected


@pytest.mark.parametrize("kind", ["BFLOAT16", "FLOAT8E4M3FN", "FLOAT8E4M3FNUZ", "FLOAT8E5M2", "INT4", "UINT4"])
def test_types_that_onnx_may_give_as_raw_bits_are_refused(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(onnx.numpy_helper, "to_array", lambda tensor: np.ones(tensor.dims, np.uint16))
    model = model_of((3,), ("MatMul", [..., ("Cast", [EACH], {"to": 1})]))
    model.graph.initializer[0].data_type = getattr(onnx.TensorProto, kind)
    with pytest.raises(InputError, match="tensor 'c0': it does not hold plain numbers"):
        load(tmp_path, model)
    model.graph.initializer[0].data_type = onnx.TensorProto.UINT16
    model.graph.input[0].type.tensor_type.elem_type = getattr(onnx.TensorProto, kind)
    with pytest.raises(InputError, match="export it in float32"):
        load(tmp_path, model)
