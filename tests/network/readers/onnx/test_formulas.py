"""Elementwise formulas however they are written, and windows of every kind, against onnxruntime."""

import warnings

import numpy as np
import pytest

from shapcircuits.errors import InputError, ShapCircuitsWarning
from tests.network.readers.onnx_graphs import load, model_of, normal

onnxruntime = pytest.importorskip("onnxruntime")
pytestmark = pytest.mark.filterwarnings("ignore::shapcircuits.errors.ShapCircuitsWarning")

UNARY = ["Relu", "Abs", "Neg", "Sign", "Tanh", "Sigmoid", "Softsign", "Softplus", "Elu", "LeakyRelu", "HardSigmoid"]
BINARY = ["Add", "Sub", "Mul", "Max", "Min", "PRelu"]
COMPARISONS = ["Less", "GreaterOrEqual"]
TWO_BITS = [("Clip", [..., -1.2, 2.2]), ("Round", [...])]


def outputs(model, rows):
    model.opset_import[0].version = 19
    model.ir_version = 9
    for node in model.graph.node:
        node.name = node.output[0]  # onnxruntime wants no two alike.
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    session = onnxruntime.InferenceSession(model.SerializeToString(), options)
    return session.run(None, {"x": rows.astype("float32")})[0]


def random_formula(rng):
    """Steps that follow node 0. Each reads the one before it, and a constant or any earlier one."""
    steps = []
    for _ in range(rng.integers(1, 6)):
        earlier = [0, *(number for number, (kind, _) in enumerate(steps, 1) if kind not in COMPARISONS)]
        other = f"t{rng.choice(earlier)}" if rng.random() < 0.5 else rng.normal(size=3).astype("float32")
        choices = [
            [(rng.choice(UNARY), [...])],
            [(rng.choice(BINARY), [..., other])],
            [("Clip", [..., *np.sort(rng.normal(size=2)).tolist()])],
            [(rng.choice(["Round", "Floor", "Ceil"]), [...])],
            [(rng.choice(COMPARISONS), [..., other]), ("Where", [..., f"t{len(steps)}", 0.37])],
        ]
        steps += choices[rng.integers(len(choices))]
    return [*steps, ("Add", [..., 0.123]), *TWO_BITS] if rng.random() < 0.7 else steps


def test_a_random_formula_gives_its_outputs_or_is_refused(tmp_path):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(60, 2)).astype("float32")
    n_read = 0
    for _ in range(250):
        steps = random_formula(rng)
        model = model_of((2,), ("MatMul", [..., normal(2, 3)]), *steps, ("MatMul", [..., normal(3, 2)]))
        try:
            network = load(tmp_path, model, "numbers")
        except InputError:
            continue
        np.testing.assert_allclose(network.scores(rows), outputs(model, rows), atol=1e-5, err_msg=str(steps))
        n_read += 1
    assert n_read > 150


@pytest.mark.parametrize(
    "steps",
    [
        [("Tanh", [...]), ("Sub", [("Sign", ["t0"]), "t1"]), ("Add", [..., "t1"])],
        [("Mul", [..., 3]), ("Sub", [("Round", [...]), "t1"]), ("Add", [..., "t1"]), ("Clip", [..., -4, 3])],
        [("Pow", [..., 2]), ("Sub", [..., "t0"]), ("Greater", [..., 0.5]), ("Cast", [...], {"to": 1})],
        [("Sigmoid", [...]), ("Mul", [..., 7]), ("Round", [...]), ("Tanh", [...])],
        [("Relu", [...]), ("Cast", [...], {"to": 9}), ("Xor", [..., ("Less", ["t0", 1])]), ("Where", [..., 2, -1])],
    ],
)
def test_straight_through_forms_parabolas_and_curves(tmp_path, steps):
    model = model_of((2,), ("MatMul", [..., normal(2, 3)]), *steps, ("MatMul", [..., normal(3, 2)]))
    rows = normal(100, 2)
    np.testing.assert_allclose(load(tmp_path, model, "numbers").scores(rows), outputs(model, rows), atol=1e-5)


@pytest.mark.parametrize(
    "steps",
    [
        [("Clip", [..., 0, 1]), ("Mul", [..., 15]), ("Round", [...])],
        [("Relu", [...]), ("Div", [..., 0.1]), ("Floor", [...]), ("Min", [..., 15])],
        [("Mul", [..., 15]), ("Round", [...]), ("Clip", [..., 0, 15]), ("Sub", [..., "x"]), ("Add", [..., "x"])],
    ],
)
def test_a_hand_written_quantizer_cuts_its_inputs_where_floats_do(tmp_path, steps):
    model = model_of((1,), *steps, ("MatMul", [..., np.float32([[1]])]))
    rows = (np.arange(-5, 131)[:, None] / 100).astype("float32")
    np.testing.assert_allclose(load(tmp_path, model, "numbers").scores(rows), outputs(model, rows), atol=1e-5)


WINDOW = {"kernel_shape": [3, 2], "strides": [2, 2], "pads": [1, 0, 1, 1]}


@pytest.mark.parametrize("place", ["before the step", "after the step"])
@pytest.mark.parametrize(
    "step",
    [
        ("AveragePool", [...], WINDOW),
        ("AveragePool", [...], WINDOW | {"count_include_pad": 1}),
        ("AveragePool", [...], {"kernel_shape": [3, 2], "strides": [2, 2], "ceil_mode": 1}),
        ("MaxPool", [...], WINDOW),
        ("GlobalAveragePool", [...]),
        ("GlobalMaxPool", [...]),
        ("ReduceMean", [..., [-1]], {"keepdims": 0}),
        ("ReduceSum", [..., [1, 3]]),
        ("ReduceMax", [..., [1]]),
        ("Conv", [..., normal(8, 1, 2, 2), normal(8)], {"group": 4, "pads": [1, 1, 0, 0]}),
        ("Pad", [..., [0, 1, 2, -1, 0, 0, -2, 1], 0.7]),
        ("Pad", [..., [1, 2, 2, 0], "", [2, 3]], {"mode": "reflect"}),
        ("Pad", [..., [0, 0, 1, 0, 0, 0, 0, 2]], {"mode": "edge"}),
    ],
    ids=lambda step: step[0],
)
def test_windows(tmp_path, step, place):
    first = ("Conv", [..., normal(4, 1, 2, 2), normal(4)], {"group": 2, "pads": [0, 1, 1, 0]})
    middle = [step, *TWO_BITS] if place == "before the step" else [*TWO_BITS, step]
    rows = normal(30, 2, 6, 5)
    width = outputs(model_of((2, 6, 5), first, *middle, ("Flatten", [...])), rows).shape[1]
    model = model_of((2, 6, 5), first, *middle, ("Flatten", [...]), ("MatMul", [..., normal(width, 2)]))
    np.testing.assert_allclose(load(tmp_path, model, "numbers").scores(rows), outputs(model, rows), atol=1e-4)


def test_finns_older_domain(tmp_path):
    thresholds = np.float32([[-1, 0, 1]])
    model = model_of(
        (2,), ("MatMul", [..., normal(2, 3)]), ("MultiThreshold", [..., thresholds]), ("MatMul", [..., normal(3, 2)])
    )
    model.graph.node[1].domain = "finn"
    rows = normal(30, 2)
    levels = ((rows @ normal(2, 3))[..., None] >= thresholds).sum(axis=2)
    np.testing.assert_allclose(load(tmp_path, model, "numbers").scores(rows), levels @ normal(3, 2), atol=1e-5)


def test_sums_of_scaled_signs_that_can_tie_get_a_note(tmp_path):
    def load_with(n_inputs, *steps):
        model = model_of((n_inputs,), *steps, ("Sign", [...]), ("MatMul", [..., normal(3, 2)]))
        return load(tmp_path, model, "-1/+1")

    signs = np.sign(normal(16, 3))
    sizes = np.float32([0.1, 0.3, 0.7])
    with pytest.warns(ShapCircuitsWarning, match="can be exactly 0"):
        load_with(16, ("MatMul", [..., signs * sizes]))
    with warnings.catch_warnings(action="error", category=ShapCircuitsWarning):
        load_with(15, ("MatMul", [..., signs[1:] * sizes]))
        load_with(16, ("MatMul", [..., signs]), ("Mul", [..., sizes]))
        load_with(16, ("MatMul", [..., signs * sizes]), ("Add", [..., 0.013]))
