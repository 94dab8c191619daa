"""Keras models that look like something that they are not. Each is read as its own function, or refused."""

import itertools

import numpy as np
import pytest

from shapcircuits.errors import InputError, ShapCircuitsWarning
from shapcircuits.loading import load_network
from shapcircuits.network.network import Network

pytestmark = [pytest.mark.filterwarnings("ignore"), pytest.mark.usefixtures("no_child")]
keras = pytest.importorskip("keras")
layers = keras.layers
ops = keras.ops
BITS = np.array(list(itertools.product((0, 1), repeat=6)), "float32")
SUFFIXES = [".keras", ".h5"]


def sign(x):
    return ops.where(x >= 0, 1.0, -1.0)


def named(name, function):
    def renamed(x):
        return function(x)

    renamed.__name__ = name
    return renamed


def zero_or_one(x):
    return ops.cast(x >= 0, "float32")


class SignedKernel(layers.Dense):
    def call(self, x):
        return self.activation(ops.matmul(x, sign(self.kernel)) + self.bias)


class Subclassed(keras.Model):
    def __init__(self, first, second):
        super().__init__()
        self.order = f"{first} {second}"
        setattr(self, first, layers.Dense(5, sign))
        setattr(self, second, layers.Dense(1))

    def call(self, x):
        for name in self.order.split():
            x = getattr(self, name)(x)
        return x


def randomized(model, kernels=lambda kernel: kernel):
    model(BITS)
    random = np.random.default_rng(0)
    values = [random.normal(size=weights.shape) for weights in model.get_weights()]
    model.set_weights([kernels(array) if array.ndim > 1 else array for array in values])
    return model


def model_of(*steps, kind=keras.Sequential):
    return randomized(kind([keras.Input((6,)), *steps]))


def read(model, suffix, folder, **options):
    """The network of the live model if there is no suffix, and else that of its file."""
    if suffix is None:
        return Network.from_keras(model, inputs="0/1", **options)
    model.save(folder / f"a{suffix}")
    return load_network(folder / f"a{suffix}", inputs="0/1", **options)


def assert_same(network, model):
    np.testing.assert_allclose(network.scores(BITS), model(BITS), atol=1e-5)


@pytest.mark.parametrize(
    ("name", "suffix"),
    [
        *itertools.product(["QuantDense", "QDense", "BinaryDense"], [*SUFFIXES, None]),
        ("Dense", ".keras"),
        ("Dense", None),
    ],
)
def test_an_own_layer_is_read_only_as_declared(tmp_path, name, suffix):
    model = model_of(layers.Dense(5, ops.sign), type(name, (SignedKernel,), {})(3, name="own"))
    with pytest.raises(InputError, match=rf"layer 'own': .*kernels=\{{'{name}': KIND\}}"):
        read(model, suffix, tmp_path)
    assert_same(read(model, suffix, tmp_path, kernels={name: "sign"}), model)


def test_larqs_options_do_not_outweigh_the_users_module(tmp_path):
    class QuantDense(SignedKernel):
        def get_config(self):
            return super().get_config() | {"input_quantizer": None, "kernel_quantizer": None}

    with pytest.raises(InputError, match="nothing proves whose"):
        read(model_of(QuantDense(3)), ".keras", tmp_path)


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("name", ["ste_sign", "sign", "binary", "linear", "tanh"])
def test_an_own_activation_is_read_only_as_declared(tmp_path, name, suffix):
    model = model_of(layers.Dense(5, named(name, zero_or_one), name="own"), layers.Dense(3))
    with pytest.raises(InputError, match=rf"layer 'own': .*activations=\{{'{name}': KIND\}}"):
        read(model, suffix, tmp_path)
    assert_same(read(model, suffix, tmp_path, activations={name: "step"}), model)
    assert_same(read(model, None, tmp_path), model)


@pytest.mark.parametrize(
    ("name", "suffix"), [*itertools.product(["SteSign", "ApproxSign", "Sign", "NoOp"], SUFFIXES), ("Dropout", ".keras")]
)
def test_an_own_layer_without_weights_is_read_only_as_declared(tmp_path, name, suffix):
    own = type(name, (layers.Layer,), {"call": lambda self, x: zero_or_one(x)})
    model = model_of(layers.Dense(5), own(name="own"), layers.Dense(3))
    with pytest.raises(InputError, match=r"layer 'own': .*activations=\{'own': KIND\}"):
        read(model, suffix, tmp_path)
    assert_same(read(model, suffix, tmp_path, activations={"own": "step"}), model)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_keras_own_sign_needs_no_declaration(tmp_path, suffix):
    start = keras.Input((6,))
    model = randomized(keras.Model(start, layers.Dense(3)(ops.sign(layers.Dense(5)(layers.Dense(5, ops.sign)(start))))))
    assert_same(read(model, suffix, tmp_path), model)
    assert_same(read(model, None, tmp_path, activations={"Sign": "sign"}), model)


@pytest.mark.parametrize("suffix", [".keras", None])
@pytest.mark.parametrize("nested", [False, True])
def test_an_own_model_class_with_a_keras_name_is_refused(tmp_path, suffix, nested):
    class Sequential(keras.Sequential):
        def call(self, x):
            return -super().call(x)

    model = model_of(layers.Dense(3), kind=Sequential)
    with pytest.raises(InputError, match="'Sequential' is code"):
        read(model_of(model) if nested else model, suffix, tmp_path)
    assert_same(read(model_of(*model.layers), suffix, tmp_path), model_of(*model.layers))


@pytest.mark.parametrize("options", [{}, {"activations": {"sign": "sign"}}])
@pytest.mark.parametrize("nested", [False, True])
def test_a_layer_that_is_used_twice_is_refused_until_it_is_copied(tmp_path, options, nested):
    shared = layers.Dense(6, sign, name="shared")
    model = model_of(shared, shared, layers.Dense(1))
    with pytest.raises(InputError, match=r"layer 'shared': .*more than once.*set_weights"):
        read(model_of(model) if nested else model, None, tmp_path, **options)
    copied = model_of(layers.Dense(6, sign), layers.Dense(6, sign), layers.Dense(1))
    copied.set_weights([weights for layer in model.layers for weights in layer.get_weights()])
    assert_same(read(copied, None, tmp_path, **options), model)


def test_files_of_a_layer_that_is_used_twice_are_refused(tmp_path):
    shared = layers.Dense(6, sign)
    model = randomized(model_of(shared, shared, layers.Dense(1)), np.sign)
    with pytest.raises(InputError, match="used once"):
        read(model, ".keras", tmp_path, activations={"sign": "sign"})
    model.save_weights(tmp_path / "a.weights.h5")
    with pytest.raises(InputError, match="used twice"):
        load_network(tmp_path / "a.weights.h5")


@pytest.mark.parametrize("attributes", [("mix", "head"), ("body", "out"), ("a", "b")])
def test_weights_outside_the_list_of_layers_are_not_passed_over(tmp_path, attributes):
    model = randomized(Subclassed(*attributes), np.sign)
    model.save_weights(tmp_path / "a.weights.h5")
    with pytest.raises(InputError, match=r"accounts for the arrays .*Sequential"):
        load_network(tmp_path / "a.weights.h5")
    plain = keras.Sequential([keras.Input((6,)), *model.layers])
    assert_same(read(plain, ".keras", tmp_path, activations={"sign": "sign"}), model)


def test_a_models_own_weight_is_not_passed_over(tmp_path):
    model = keras.Sequential([layers.Dense(3)])
    model.add_weight(shape=(3,), name="temperature")
    with pytest.raises(InputError, match="accounts for the arrays '/vars/0'"):
        read(randomized(model), ".keras", tmp_path)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_the_state_of_training_is_accounted_for(tmp_path, suffix):
    model = model_of(layers.Dropout(0.5), layers.Dense(3))
    model.compile("adam", "mse", metrics=["mae"], run_eagerly=True)
    model.train_on_batch(BITS, BITS[:, :3])
    assert_same(read(model, suffix, tmp_path), model)


@pytest.mark.parametrize("outputs", [1, 3])
@pytest.mark.parametrize("twist", [lambda y: -y, lambda y: 1.01 * y, lambda y: y + 0.01])
def test_a_live_model_that_belies_its_declaration_is_refused(outputs, twist):
    """The last two keep nearly every class, and change the scores."""

    class Twisted(SignedKernel):
        def call(self, x):
            return twist(super().call(x))

    model = model_of(layers.Dense(5, sign), Twisted(outputs))
    with pytest.raises(InputError, match=r"disagree on \d+ of 256 random rows"):
        read(model, None, None, kernels={"Twisted": "sign"}, activations={"sign": "sign"})


def test_exact_ties_do_not_excuse_a_disagreement():
    class Shifted(layers.Dense):
        def call(self, x):
            return self.activation(ops.matmul(x, self.kernel) - 0.5)

    model = randomized(model_of(Shifted(40, sign, use_bias=False), layers.Dense(3)), np.sign)
    with pytest.raises(InputError, match="by more than rounding"):
        read(model, None, None, kernels={"Shifted": "linear"})


def test_declarations_are_applied_to_a_live_model_and_then_taken_back():
    model = model_of(layers.Dense(5, "sigmoid", name="a"), layers.Dense(5), layers.ReLU(name="b"), layers.Dense(3))
    before = np.asarray(model(BITS))
    with pytest.warns(ShapCircuitsWarning, match="'sigmoid', 'ReLU'.*no longer the model") as notes:
        network = read(model, None, None, activations={"sigmoid": "step", "b": "sign"}, kernels={"a": "sign"})
    assert not any("disagree" in str(note.message) for note in notes)
    weights = model.get_weights()
    hidden = np.where((BITS @ np.sign(weights[0]) + weights[1] >= 0) @ weights[2] + weights[3] >= 0, 1, -1)
    np.testing.assert_allclose(network.scores(BITS), hidden @ weights[4] + weights[5], atol=1e-5)
    assert np.array_equal(model(BITS), before)


def test_a_declaration_that_fits_nothing_is_reported():
    model = model_of(layers.Dense(3))
    with pytest.raises(InputError, match="kernels names 'Typo'"):
        read(model, None, None, kernels={"Typo": "sign"})
    with pytest.warns(ShapCircuitsWarning, match="'typo'.*no effect"):
        read(model, None, None, activations={"typo": "sign"})


def test_an_architecture_beside_keras_3_weights(tmp_path):
    model = model_of(layers.Dense(5), layers.BatchNormalization(epsilon=9.0), layers.Activation(sign), layers.Dense(3))
    (tmp_path / "a.json").write_text(model.to_json())
    model.save_weights(tmp_path / "a.weights.h5")
    assert_same(load_network(tmp_path / "a.json", inputs="0/1", activations={"sign": "sign"}), model)
