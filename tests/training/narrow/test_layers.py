import itertools

import numpy as np
import pytest

pytest.importorskip("tensorflow")

from shapcircuits.errors import InputError
from shapcircuits.loading import load_network
from shapcircuits.training.narrow import models
from shapcircuits.training.narrow.backend import keras, tf
from shapcircuits.training.narrow.layers import QuantConv2D, QuantDense, Quantizer
from shapcircuits.training.narrow.snapping import exact_network, keras_classes, snapped_weights

POINTS = [-2, -0.5, -0.01, 0, 0.01, 0.5, 1e9]


def all_inputs(count):
    return np.array(list(itertools.product((0, 1), repeat=count)), np.uint8)


def randomise(model, seed):
    """SnappedLayer in steps of a half, so that many sums tie."""
    random = np.random.default_rng(seed)
    for variable in model.weights:
        low = 1 if "variance" in variable.name else -2
        variable.assign(random.integers(low, 3, variable.shape) / 2)


def centre(model, inputs, seed):
    """Real weights, with each batch norm near the mean of its input, so that units are rarely constant."""
    random = np.random.default_rng(seed)
    for variable in model.trainable_weights:
        variable.assign(random.uniform(-1, 1, variable.shape) * (variable.name != "beta"))
    for _ in range(25):
        model(inputs.astype(np.float32), training=True)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("ste_sign", [-1, -1, -1, 1, 1, 1, 1]),
        ("ste_heaviside", [0, 0, 0, 0, 1, 1, 1]),
        ("ste_tern", [-1, -1, 0, 0, 0, 1, 1]),
    ],
)
def test_a_quantizer_steps_forward_and_passes_gradients_near_zero(name, values):
    x = tf.Variable(POINTS, dtype=tf.float32)
    with tf.GradientTape() as tape:
        y = Quantizer(name)(x)
    assert y.numpy().tolist() == values
    assert tape.gradient(y, x).numpy().tolist() == [0, 1, 1, 1, 1, 1, 0]


def test_an_unknown_quantizer_is_refused():
    with pytest.raises(InputError, match="ste_sign"):
        QuantDense(1, kernel_quantizer="approx_sign")


def test_a_saved_model_is_the_same_function_in_keras_and_as_a_network(tmp_path):
    model = keras.Sequential(
        [
            keras.Input((3, 3, 1)),
            QuantConv2D(2, 2, kernel_quantizer="ste_sign"),
            keras.layers.Flatten(),
            QuantDense(5, input_quantizer="ste_heaviside", kernel_quantizer=Quantizer("ste_tern", 0.75)),
            QuantDense(3, input_quantizer="ste_sign"),
        ]
    )
    randomise(model, 0)
    images = all_inputs(9).reshape(-1, 3, 3, 1)
    path = tmp_path / "model.keras"
    expected = keras_classes(model, images)
    model.save(path)
    assert len(set(expected)) > 1
    assert (keras_classes(keras.saving.load_model(path), images) == expected).all()
    assert (load_network(path, inputs="0/1").predict(images) == expected).all()


@pytest.mark.parametrize(
    "build",
    [
        lambda: models.table_model(9, [], 2, ternary=True, l1=0),
        lambda: models.table_model(9, [9], 2, ternary=False, l1=0),
        lambda: models.table_model(9, [6, 4], 3, ternary=True, l1=0),
        lambda: models.image_model((3, 3, 1), [(3, 2, 1), (3, 2, 1)], 2),
        lambda: models.image_model((3, 3, 1), [(2, 2, 1)], 4),
    ],
)
def test_an_exported_network_equals_its_keras_model_on_every_input(build):
    model = build()
    varied = 0
    inputs = all_inputs(9).reshape(-1, *model.input_shape[1:])
    for seed in range(3):
        randomise(model, seed)
        if seed % 2:
            centre(model, inputs, seed)
        network = exact_network(model, snapped_weights(model, 9999), inputs[:1])
        expected = keras_classes(model, inputs)
        assert (network.predict(inputs) == expected).all()
        varied += len(set(expected)) > 1
    assert varied


@pytest.mark.parametrize("seed", range(4))
def test_snapping_keeps_the_function_of_a_model_without_ties(seed):
    model = models.table_model(9, [7, 5], 2, ternary=True, l1=0)
    inputs = all_inputs(9)
    random = np.random.default_rng(seed)
    for variable in model.weights:
        low = 0.1 if "variance" in variable.name else -1
        variable.assign(random.uniform(low, 1, variable.shape))
    before = keras_classes(model, inputs)
    network = exact_network(model, snapped_weights(model, 99), inputs)
    assert (network.predict(inputs) == before).all()
