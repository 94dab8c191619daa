import itertools

import numpy as np
import pytest

from shapcircuits.errors import InputError, ShapCircuitsWarning
from shapcircuits.network.network import Network

pytestmark = pytest.mark.filterwarnings("error::shapcircuits.errors.ShapCircuitsWarning")
keras = pytest.importorskip("keras")
layers = keras.layers
ops = keras.ops
BITS = np.array(list(itertools.product((0, 1), repeat=6)), "float32")


def sign(x):
    return ops.where(x >= 0, 1.0, -1.0)


def model_of(*steps, bias=0.0):
    """Small whole weights, so that many sums are exactly 0."""
    start = signal = keras.Input((6,))
    for step in steps:
        signal = step(signal)
    model = keras.Model(start, signal)
    random = np.random.default_rng(3)
    model.set_weights([random.integers(-1, 2, w.shape) + bias * (w.ndim == 1) for w in model.get_weights()])
    return model


def assert_same(model, fed=BITS, inputs="0/1"):
    expected = np.asarray(model(fed)).argmax(axis=1)
    assert len(set(expected)) > 1
    assert Network.from_keras(model, inputs=inputs).predict(BITS).tolist() == expected.tolist()


@pytest.mark.parametrize(
    "step",
    [
        sign,
        lambda x: ops.where(x > 0, 1.0, -1.0),
        lambda x: ops.cast(x >= 0, "float32"),
        lambda x: ops.cast(x > 0, "float32"),
        lambda x: x + ops.stop_gradient(sign(x) - x),
        lambda x: 2 * ops.round(ops.clip((x + 1) / 2, 0, 1)) - 1,
    ],
)
def test_a_custom_step_is_found_by_probing(step):
    assert_same(model_of(layers.Dense(5, step), layers.Dense(5), layers.Lambda(step), layers.Dense(3)))


def test_a_custom_layer_without_weights_is_probed():
    class Binarize(layers.Layer):
        def call(self, x):
            return sign(x)

    assert_same(model_of(layers.Dense(5, "tanh"), Binarize(), layers.Dense(3, "softmax")))


@pytest.mark.parametrize(
    "function",
    ["relu", "tanh", "sigmoid", lambda x: sign(x - 0.5), lambda x: ops.tanh(1000 * x), lambda x: sign(x)[:, ::-1]],
)
def test_anything_else_is_refused_by_layer_name(function):
    with pytest.raises(InputError, match=r"layer 'soft'.*binary"):
        Network.from_keras(model_of(layers.Dense(4, function, name="soft"), layers.Dense(1)), inputs="0/1")


@pytest.mark.parametrize(("bias", "n_values"), [(0.5, 2), (0, 3)])
def test_a_sign_has_its_third_value_only_if_a_sum_can_be_zero(bias, n_values):
    model = model_of(layers.Dense(5, ops.sign), layers.Dense(3), bias=bias)
    assert_same(model)
    assert Network.from_keras(model, inputs="0/1").most_values == n_values


def test_what_a_bit_means_before_an_input_quantizer():
    model = model_of(layers.Activation(sign), layers.Dense(3))
    assert_same(model, 2 * BITS - 1, "-1/+1")
    with pytest.warns(ShapCircuitsWarning, match="above the cut"):
        assert_same(model, 7 * BITS - 3, None)
    with pytest.warns(ShapCircuitsWarning, match="constant"):
        assert len(set(Network.from_keras(model, inputs="0/1").predict(BITS))) == 1


@pytest.mark.parametrize("first", [[], [layers.Rescaling(2)], [layers.Rescaling(np.arange(6.0)), layers.Lambda(sign)]])
def test_real_inputs_must_be_declared_bits(first):
    with pytest.raises(InputError, match="--inputs"):
        Network.from_keras(model_of(*first, layers.Dense(1)))


def test_a_lone_output():
    step = model_of(layers.Dense(1, lambda x: ops.cast(x > 0, "float32")))
    assert (Network.from_keras(step, inputs="0/1").predict(BITS) == np.asarray(step(BITS))[:, 0]).all()
    soft = model_of(layers.Dense(1, "sigmoid"))
    with pytest.warns(ShapCircuitsWarning, match=r"exactly 0\.5"):
        network = Network.from_keras(soft, list("abcdef"), classes=["no", "yes"], inputs="0/1")
    assert (network.predict(BITS) == (np.asarray(soft(BITS))[:, 0] > 0.49)).all()
    assert network.feature_names == list("abcdef")


@pytest.mark.parametrize(
    ("steps", "cause"),
    [
        (lambda: [layers.Dense(3, name="x"), layers.Dense(2)], "'x': its units are not binary"),
        (lambda: [lambda x: layers.Add(name="x")([x, layers.Dense(6)(x)])], "'x': only a chain"),
        (lambda: [layers.Dense(6, sign, name="x")] * 2, "'x': only a chain"),
        (lambda: [lambda x: layers.Dropout(0.5, name="x")(x, training=True), layers.Dense(2)], "'x': .*'training'"),
        (lambda: [layers.Dense(2, dtype="mixed_float16", name="x")], "'x': .*mixed_float16"),
        (lambda: [layers.Dense(2, lora_rank=1, name="x")], "'x': .*lora"),
        (lambda: [layers.LayerNormalization(name="x"), layers.Dense(2)], "'x': .*not supported"),
    ],
)
def test_refusals(steps, cause):
    with pytest.raises(InputError, match=cause):
        Network.from_keras(model_of(*steps()), inputs="0/1")


@pytest.mark.parametrize("first", [[], [layers.Rescaling(np.arange(6.0) - 2, 0.3), layers.Lambda(sign)]])
def test_a_model_that_is_fed_numbers(first):
    model = model_of(*first, layers.Dense(5, sign), layers.Dense(3, "softmax"), bias=0.25)
    rows = np.random.default_rng(0).normal(size=(50, 6)).astype("float32")
    network = Network.from_keras(model, list("abcdef"), inputs="numbers")
    np.testing.assert_allclose(network.probabilities(rows), model(rows), atol=1e-6)
    assert network.encoder.is_numeric == (not first)


def test_straight_through_code_on_inputs_is_compared_where_it_works():
    model = model_of(layers.Lambda(lambda x: x + ops.stop_gradient(sign(x) - x)), layers.Dense(3))
    with pytest.warns(ShapCircuitsWarning, match="above the cut"):
        assert_same(model, 2 * BITS - 1, None)


def test_a_disagreement_that_rounding_explains_is_only_noted():
    """In float32, 1 + 2^-30 is 1, so the model sees a tie where there is none."""
    model = model_of(layers.Dense(1, sign), layers.Dense(2))
    kernel = np.array([[1], [-(2.0**-30)], [0], [0], [0], [0]])
    model.set_weights([kernel, np.array([-1.0]), np.array([[1.0, -1.0]]), np.zeros(2)])
    with pytest.warns(ShapCircuitsWarning, match="float32 can round it across"):
        network = Network.from_keras(model, inputs="0/1")
    assert network.predict([[1, 0, 0, 0, 0, 0], [1, 1, 0, 0, 0, 0]]).tolist() == [0, 1]


@pytest.mark.parametrize("model", ["model.keras", keras.Sequential([layers.Dense(1)])])
def test_what_is_not_a_built_model(model):
    with pytest.raises(InputError, match=r"load_network|build"):
        Network.from_keras(model)


def test_a_function_that_changes_nothing_is_found_by_probing():
    assert_same(model_of(layers.Dense(5, sign), layers.Lambda(lambda x: x * 1), layers.Dense(3)))


def test_a_function_that_gives_no_number_for_some_probe_is_refused():
    with pytest.raises(InputError, match="nothing proves"):
        Network.from_keras(model_of(layers.Dense(5, lambda x: x / ops.abs(x)), layers.Dense(3)), inputs="0/1")
