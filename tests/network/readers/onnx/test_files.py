"""Graphs against onnx's reference evaluator, and QONNX's quantizers against NumPy."""

import random
import shutil

import numpy as np
import pytest

from shapcircuits.errors import InputError
from shapcircuits.loading import load_network
from tests.network.readers.model_samples import MODELS, load_or_refuse, outputs_of
from tests.network.readers.onnx_graphs import load, model_of, normal

onnx = pytest.importorskip("onnx")
pytestmark = pytest.mark.filterwarnings("ignore::shapcircuits.errors.ShapCircuitsWarning")
ROUNDS = 150


IMAGES = model_of(
    (2, 6, 5),
    ("Sub", [0.5, ...]),
    ("Conv", [..., normal(3, 2, 3, 2), normal(3)], {"strides": [1, 2], "pads": [1, 0, 0, 1]}),
    ("MaxPool", [...], {"kernel_shape": [2, 2], "pads": [0, 1, 1, 0]}),
    ("BatchNormalization", [..., np.float32([1, -2, 1]), normal(3), np.float32([2] * 3), np.float32([1, 2, 3])]),
    ("GreaterOrEqual", [..., normal(1, 3, 1, 1) / 4]),
    ("Where", [..., 1, -1]),
    ("Conv", [..., ("Sign", [normal(2, 3, 2, 2)]), np.float32([0.5, -0.5])], {"auto_pad": "SAME_UPPER"}),
    ("Sign", [...]),
    ("Transpose", [...], {"perm": [0, 3, 1, 2]}),
    ("Flatten", [...]),
    ("Gemm", [..., normal(8, 30), normal(8)], {"transB": 1, "alpha": -0.5, "beta": 0.25}),
    ("Greater", [..., 0]),
    ("Cast", [...], {"to": 1}),
    ("Reshape", [..., [0, -1]]),
    ("MatMul", [..., ("Transpose", [normal(4, 8)])]),
    ("Div", [..., np.float32([1, 2, -1, 3])]),
    ("Softmax", [...]),
)


def signed(*steps):
    """A dense network on six inputs whose hidden sums are often exactly 0, with these steps as its activation."""
    first = np.random.default_rng(2).integers(-1, 2, (6, 5)).astype("float32")
    return model_of((6,), ("MatMul", [..., first]), *steps, ("MatMul", [..., normal(5, 3)]))


def windowed(shape, *steps, outputs):
    return model_of(shape, *steps, *TWO_SIGNS, ("Flatten", [...]), ("MatMul", [..., normal(outputs, 3)]))


TWO_SIGNS = [("Sign", [...]), ("Add", [..., 0.1]), ("Sign", [...])]
LATENT = normal(6, 5)
GRAPHS = {
    "images": IMAGES,
    "two signs": signed(*TWO_SIGNS),
    "two signs, low at 0": signed(("Sign", [...]), ("Sub", [..., 0.1]), ("Sign", [...])),
    "sign, compared": signed(("Sign", [...]), ("Less", [0, ...]), ("Cast", [...], {"to": 1})),
    "clip": signed(("Clip", [..., -1, 1]), *TWO_SIGNS),
    "clip from above": signed(("Clip", [..., "", 1]), ("Tanh", [...]), *TWO_SIGNS),
    "straight through": signed(*TWO_SIGNS, ("Sub", [..., "t0"]), ("Identity", [...]), ("Add", ["t0", ...])),
    "straight through, negated": signed(*TWO_SIGNS, ("Add", [..., ("Neg", ["t0"])]), ("Add", [..., "t0"])),
    "straight through, with a bias": signed(
        ("Add", [..., np.float32([1, 0, -1, 0, 1])]),
        ("GreaterOrEqual", [..., 0]),
        ("Where", [..., 2, 0]),
        ("Sub", [..., 1]),
        ("Sub", [..., "t1"]),
        ("Add", [..., "t1"]),
    ),
    "sigmoid": signed(("Sigmoid", [...]), ("Greater", [..., 0.5]), ("Where", [..., 1, -1])),
    "sigmoid, cut by unit": signed(
        ("Sigmoid", [...]), ("LessOrEqual", [..., np.float32([0.2, 0.5, 0.6, 0.8, 0.9])]), ("Where", [..., 1, 0])
    ),
    "ones like": model_of(
        (6,),
        ("MatMul", [..., np.sign(LATENT)]),
        ("GreaterOrEqual", [..., 0]),
        (
            "Where",
            [
                ...,
                ("ConstantOfShape", [("Shape", [...])], {"value": onnx.numpy_helper.from_array(np.float32([1]))}),
                ("Expand", [-1, ("Shape", [...])]),
            ],
        ),
        ("MatMul", [..., LATENT[:5, :3].copy()]),
    ),
    "not": signed(("Less", [..., 1]), ("Not", [...]), ("Cast", [...], {"to": 1}), ("Neg", [...])),
    "where on weights": model_of(
        (6,),
        ("MatMul", [..., ("Where", [("Greater", [("Clip", [LATENT, -1, 1]), 0]), 1, -1])]),
        *TWO_SIGNS,
        ("MatMul", [..., normal(5, 3)]),
    ),
    "kinds of constant": signed(
        ("Add", [..., ("Constant", [], {"value_floats": [0.5, -1.5, 0.5, 0.5, 1.5]})]),
        ("Mul", [..., ("Constant", [], {"value_float": -2.0})]),
        ("Sign", [...]),
        ("Unsqueeze", [..., ("Constant", [], {"value_ints": [1]})]),
        ("Squeeze", [..., ("Unsqueeze", [("Constant", [], {"value_int": 1}), [0]])]),
        ("Reshape", [..., ("Concat", [[-1], ("Shape", [...], {"start": -1, "end": 2})], {"axis": 0})]),
    ),
    "same lower": windowed(
        (1, 4, 5), ("Conv", [..., normal(2, 1, 2, 4)], {"auto_pad": "SAME_LOWER", "strides": [1, 2]}), outputs=24
    ),
    "ceil mode": windowed(
        (1, 7, 6),
        ("Conv", [..., np.ones((1, 1, 2, 2), "float32"), np.float32([-3.5])]),
        ("MaxPool", [...], {"kernel_shape": [3, 2], "strides": [2, 2], "ceil_mode": 1}),
        outputs=9,
    ),
    "ceil mode, padded": windowed(
        (2, 5),
        ("Conv", [..., np.float32([[[1], [-1]], [[-1], [-1]]]), np.float32([-0.5, 0.5])]),
        ("MaxPool", [...], {"kernel_shape": [2], "strides": [2], "pads": [1, 1], "ceil_mode": 1}),
        outputs=6,
    ),
}


def rows_for(model, inputs):
    shape = [size.dim_value for size in model.graph.input[0].type.tensor_type.shape.dim[1:]]
    low, high = (0, 1) if inputs == "0/1" else (-3, 2)
    return np.random.default_rng(1).integers(low, high + 1, (60, *shape)).astype("float32")


def reference(model, rows):
    from onnx.reference import ReferenceEvaluator

    return ReferenceEvaluator(model).run(None, {"x": rows})[0]


@pytest.mark.parametrize("inputs", ["0/1", "numbers"])
@pytest.mark.parametrize("name", GRAPHS)
def test_plain_onnx_agrees_with_the_reference_evaluator(tmp_path, name, inputs):
    rows = rows_for(GRAPHS[name], inputs)
    expected = reference(GRAPHS[name], rows)
    # On real numbers a bare Sign may meet an exact 0, though these rows do not make it.
    activations = {"Sign": "sign"} if (name, inputs) == ("kinds of constant", "numbers") else None
    network = load(tmp_path, GRAPHS[name], inputs, activations=activations)
    assert len(np.unique(expected, axis=0)) > 2
    assert network.predict(rows).tolist() == expected.argmax(axis=1).tolist()
    np.testing.assert_allclose(outputs_of(network, rows), expected, atol=1e-5)
    assert network.encoder.shape == (rows.shape[1:] if rows.ndim > 2 else ())


@pytest.mark.parametrize("last", [("ArgMax", [...], {"axis": 1}), ("TopK", [..., [1]])])
def test_a_last_node_that_picks_the_class(tmp_path, last):
    model = model_of((6,), ("MatMul", [..., np.sign(LATENT)]), last, ("Cast", [...], {"to": 7}))
    rows = rows_for(model, "0/1")
    # Both give a tie to the first class, though the reference of onnx 1.17 does not for TopK.
    by_arg_max = model_of((6,), ("MatMul", [..., np.sign(LATENT)]), ("ArgMax", [...], {"axis": 1}))
    assert load(tmp_path, model).predict(rows).tolist() == reference(by_arg_max, rows).ravel().tolist()


def test_a_lone_sigmoid_keeps_its_probability_under_any_cut(tmp_path):
    steps = ("MatMul", [..., LATENT[:, :1].copy()]), ("Sigmoid", [...])
    model = model_of((6,), *steps, ("Greater", [..., 0.7]))
    rows = rows_for(model, "0/1")
    network = load(tmp_path, model)
    assert network.predict(rows).tolist() == reference(model, rows).ravel().tolist()
    np.testing.assert_allclose(network.probabilities(rows)[:, 1:], reference(model_of((6,), *steps), rows), atol=1e-6)


@pytest.mark.parametrize("layout", ["NCHW", "NHWC"])
def test_multi_threshold(tmp_path, layout):
    """The first has several steps, one of them twice, and the second has one for each unit."""
    cuts = np.float32([[-1, 0, 1], [0.5, 0.5, -2]])
    first = np.sign(normal(8, 4))
    biases = np.float32([[0], [1], [-2], [0.5]])
    second = normal(4, 3)
    model = model_of(
        (2, 2, 2),
        ("MultiThreshold", [..., cuts], {"out_scale": 0.5, "out_bias": -1.0, "data_layout": layout}),
        ("Flatten", [...]),
        ("MatMul", [..., first]),
        ("MultiThreshold", [..., biases], {"out_scale": 2.0, "out_bias": -1.0, "out_dtype": "BIPOLAR"}),
        ("MatMul", [..., second]),
    )
    rows = rows_for(model, "numbers")
    reached = (rows[..., None] >= (cuts[:, None, None] if layout == "NCHW" else cuts)).sum(axis=-1)
    hidden = np.where((reached / 2 - 1).reshape(-1, 8) @ first >= biases[:, 0], 1, -1)
    network = load(tmp_path, model, "numbers")
    np.testing.assert_allclose(network.scores(rows), hidden @ second, atol=1e-6)
    assert set(network.encoder.sizes) == {3, 4}


@pytest.mark.parametrize(("bits", "narrow", "is_numeric"), [(2, 1, False), (7, 0, False), (8, 1, True), (10, 0, True)])
@pytest.mark.parametrize(("mode", "rounded"), [("ROUND", np.rint), ("FLOOR", np.floor), ("CEIL", np.ceil)])
def test_quantized_inputs(tmp_path, bits, narrow, is_numeric, mode, rounded):
    scale = np.float32([1, 2, 0.5, 1, 1, 4]) / 2**bits
    second = normal(5, 3)
    quantizer = ("Quant", [..., scale, 1, bits], {"narrow": narrow, "signed": 1, "rounding_mode": mode})
    steps = ("Mul", [..., -2]), quantizer, ("MatMul", [..., LATENT]), *TWO_SIGNS, ("MatMul", [..., second])
    network = load(tmp_path, model_of((6,), *steps), "numbers")
    rows = np.random.default_rng(0).integers(-(2**bits), 2**bits, (300, 6)) / 2 ** (bits + 2)
    levels = np.clip(rounded(-2 * rows / scale + 1), narrow - 2 ** (bits - 1), 2 ** (bits - 1) - 1)
    hidden = np.where((levels - 1) * scale @ LATENT >= 0, 1, -1)
    np.testing.assert_allclose(network.scores(rows), hidden @ second, atol=1e-6)
    assert network.encoder.is_numeric == is_numeric
    read = network.encoder.levels(rows)
    assert np.array_equal(network.encoder.levels(network.encoder.examples(read)), read)


def test_qonnx_quantizers(tmp_path):
    first = normal(8, 6)
    second = normal(6, 3)
    rows = np.random.default_rng(1).choice([-1, 1], (200, 8))
    model = model_of(
        (8,),
        ("BipolarQuant", [..., 2]),
        ("MatMul", [..., ("Quant", [first, 0.5, 0, 2], {"narrow": 1, "signed": 1, "rounding_mode": "ROUND"})]),
        ("Quant", [..., 0.25, 0, 1], {"narrow": 0, "signed": 1}),
        ("MatMul", [..., ("BipolarQuant", [second, np.float32([1, 2, 4])])]),
    )
    hidden = np.where(rows @ np.clip(np.rint(first * 2), -1, 1) >= 0, 1, -1)
    assert (load(tmp_path, model, None).predict(rows) == (hidden @ np.sign(second) * [1, 2, 4]).argmax(axis=1)).all()


DENSE = ("MatMul", [..., np.ones((4, 4), "float32")])


@pytest.mark.parametrize(
    ("steps", "cause"),
    [
        ([DENSE, ("Relu", [...]), DENSE], "'Relu': .*not binary"),
        ([DENSE, ("Tanh", [...]), DENSE], "'Tanh': .*binary"),
        ([DENSE, ("Add", [..., "x"])], "'Add': it joins the signals of two layers.*sc.estimate"),
        ([("Add", [..., "t1"]), DENSE], "'Add': it reads a tensor that no node before it gives"),
        ([("Div", [1, ...]), DENSE], "divides by a signal"),
        ([("MatMul", [np.ones((4, 4), "float32"), ...])], "first input"),
        ([("MatMul", [..., "x"])], "joins several signals"),
        ([("Div", [..., 0]), DENSE], "divides by 0"),
        ([("Reshape", [..., [2, 2]]), DENSE], "mix the rows"),
        ([("Gemm", [..., np.ones((4, 4))], {"novel": 1})], "novel"),
        ([("MatMul", [..., ("BipolarQuant", [np.full((4, 4), np.nan), 1])])], "NaN"),
        ([("MatMul", [..., ("Add", [np.ones((20_000, 1)), np.ones(20_000)])])], "limit"),
        ([("Mul", [..., 2])], "no dense"),
        ([DENSE, ("Clip", [..., 0, 1]), DENSE], "'Clip': .*not binary"),
        ([DENSE, ("Round", [...]), DENSE], "'Round': .*not binary"),
        ([DENSE, ("Mul", [..., ("Tanh", [...])]), ("Sign", [...]), DENSE], "'Sign': .*cannot be solved"),
        ([DENSE, *[("Mul", [..., ...])] * 4, ("Sign", [...]), DENSE], "too long"),
        ([DENSE, *[("Tanh", [...])] * 30, ("Sign", [...]), DENSE], "too long"),
        ([DENSE, ("Sigmoid", [...]), ("Sign", [...]), DENSE], "'Sign': it cuts a curve at its very end"),
        ([DENSE, *TWO_SIGNS, ("Add", [..., "t0"]), ("Add", [..., "t0"]), DENSE], "'Add': .*not binary"),
        ([DENSE, ("MultiThreshold", [..., np.float32([range(256)])]), DENSE], "'MultiThreshold': .*257 values"),
        ([DENSE, ("ArgMax", [...])], "row of class scores"),
        ([DENSE, ("ArgMax", [...], {"axis": 1, "select_last_index": 1})], "first largest"),
        ([DENSE, ("ArgMax", [...], {"axis": 1}), ("Sub", [3, ...])], "computes with the class"),
        ([DENSE, ("ArgMax", [...], {"axis": 1}), ("Cast", [...], {"to": 9})], "computes with the class"),
        ([("MatMul", [..., ("ConstantOfShape", [[10**6, 10**6]])])], "limit"),
        ([DENSE, ("TopK", [..., [2]])], "just the largest"),
        ([DENSE, ("TopK", [..., [1]], {"largest": 0})], "just the largest"),
        ([("Sub", [..., np.uint8([1])]), DENSE], "wrap around"),
    ],
)
def test_refusals(tmp_path, steps, cause):
    with pytest.raises(InputError, match=cause):
        load(tmp_path, model_of((4,), *steps))


def test_real_inputs_must_be_declared_bits(tmp_path):
    with pytest.raises(InputError, match=r"'MatMul': .*--inputs"):
        load(tmp_path, model_of((4,), DENSE), None)


def test_an_operator_that_the_model_defines_for_itself_is_not_taken_for_qonnx(tmp_path):
    model = model_of((4,), ("BipolarQuant", [..., 1]), DENSE)
    body = [onnx.helper.make_node("Mul", ["a", "b"], ["c"])]
    model.functions.append(
        onnx.helper.make_function("qonnx.custom_op.general", "BipolarQuant", ["a", "b"], ["c"], body, [])
    )
    with pytest.raises(InputError, match=r"'BipolarQuant': .*the model's own"):
        load(tmp_path, model)


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        ({"location": "../outside.data"}, "outside the model's folder"),
        ({"location": "inner/a.data"}, "outside the model's folder"),
        ({"location": "soft.data"}, "a link"),
        ({"location": "hard.data"}, "a link"),
        ({"location": "inner"}, "no plain file"),
        ({"location": "absent.data"}, "cannot be read"),
        ({"offset": "8"}, "cut short"),
        ({"offset": "-8"}, "does not fit"),
        ({"length": "4000000000"}, "does not fit"),
    ],
)
def test_data_beside_the_model_is_read_from_that_folder_alone(tmp_path, entry, cause):
    folder = tmp_path / "model"
    (folder / "inner").mkdir(parents=True)
    model = model_of((6,), ("MatMul", [..., LATENT]))
    onnx.save(model, folder / "a.onnx", save_as_external_data=True, location="a.data", size_threshold=0)
    scores = load_network(folder / "a.onnx", inputs="0/1").scores(np.eye(6))
    np.testing.assert_allclose(scores, LATENT, atol=1e-12)
    for copy in (tmp_path / "outside.data", tmp_path / "linked.data", folder / "inner" / "a.data"):
        copy.write_bytes((folder / "a.data").read_bytes())
    (folder / "soft.data").symlink_to(tmp_path / "outside.data")
    (folder / "hard.data").hardlink_to(tmp_path / "linked.data")
    for stored in model.graph.initializer[0].external_data:
        stored.value = entry.get(stored.key, stored.value)
    with pytest.raises(InputError, match=f"tensor 'c0': .*{cause}"):
        load(folder, model)


def test_a_tensor_that_claims_a_huge_shape(tmp_path):
    model = model_of((4,), DENSE)
    model.graph.initializer[0].dims[0] = 2**40
    with pytest.raises(InputError, match="limit"):
        load(tmp_path, model)


@pytest.mark.parametrize("name", ["images", "pytorch_images", "pytorch_traced", "brevitas_3_bits"])
def test_fuzzed_graphs(tmp_path, name):
    if name in GRAPHS:
        model = GRAPHS[name]
    else:
        model = onnx.load(MODELS / f"{name}.onnx", load_external_data=False)
        del model.graph.value_info[:]  # Nothing reads it, so damage there would be wasted.
        shutil.copy(MODELS / "pytorch_images.onnx.data", tmp_path)
    original = model.SerializeToString()
    seeded = random.Random(0)
    for _ in range(ROUNDS):
        content = bytearray(original)
        content[seeded.randrange(len(content))] = seeded.choice([0, 1, 2, 127, 255, seeded.randrange(256)])
        (tmp_path / "a.onnx").write_bytes(content)
        load_or_refuse(tmp_path / "a.onnx", inputs="0/1" if name in GRAPHS else "numbers")
