"""Save small random models with real Keras 3 or real Larq, each with that library's predictions beside it.

    python tests/samples/make_models.py keras3    # with the `train` extra
    python tests/samples/make_models.py larq      # in its own environment: tensorflow==2.15.1, numpy<2, larq

NAME.json holds the options for `load_network`, rows of bits, and the class that the library gave each row.
"""

import json
import sys
from pathlib import Path

import keras
import numpy as np
from keras import layers

FOLDER = Path(__file__).parent / "models"
random = np.random.default_rng(0)


def randomize(model, *, binary):
    for weight in model.weights:
        values = random.normal(size=tuple(weight.shape))
        if "variance" in weight.name:
            values = 0.5 + np.abs(values)
        elif "kernel" in weight.name and binary:
            values = np.sign(values)
        elif "bias" in weight.name or "beta" in weight.name:
            values *= 0.4
        weight.assign(values.astype("float32"))


def save(model, name, suffixes, *, fed=(-1, 1), binary=False, **options):
    """`fed` holds the numbers that the library is given for a 0 bit and a 1 bit."""
    bits = random.integers(0, 2, (96, *model.input_shape[1:]))
    classes = np.zeros(len(bits), int)
    while np.bincount(classes).max() > 0.6 * len(bits):
        randomize(model, binary=binary)
        scores = np.asarray(model(np.array(fed, "float32")[bits]))
        classes = scores.argmax(axis=1) if scores.shape[1] > 1 else (scores[:, 0] > 0.5).astype(int)
    for suffix in suffixes:
        (model.save_weights if "weights" in suffix else model.save)(str(FOLDER / f"{name}{suffix}"))
    rows = ["".join(map(str, row.ravel())) for row in bits]
    answers = {"options": options, "shape": bits.shape[1:], "rows": rows, "classes": classes.tolist()}
    (FOLDER / f"{name}.json").write_text(json.dumps(answers) + "\n")


def chained(shape, *steps):
    start = signal = keras.Input(shape)
    for step in steps:
        signal = step(signal)
    return keras.Model(start, signal)


def keras3():
    @keras.saving.register_keras_serializable("samples")
    def my_sign(x):
        return keras.ops.where(x >= 0, 1.0, -1.0)

    both, declared = (".keras", ".h5"), {"activations": {"my_sign": "sign"}}
    dense = [layers.Dense(6, my_sign), layers.Dropout(0.5), layers.Dense(5, my_sign), layers.Dense(1, "sigmoid")]
    save(keras.Sequential([keras.Input((9,)), *dense]), "keras3_dense", both, inputs="-1/+1", **declared)

    plain = [keras.Input((7,)), layers.Dense(5, my_sign, name="z"), layers.Dense(5, my_sign, name="a"), layers.Dense(3)]
    save(keras.Sequential(plain), "keras3_plain", [".weights.h5"], binary=True)

    images = [
        layers.Rescaling(2, -1),
        layers.ZeroPadding2D(((1, 0), (0, 1))),
        layers.Conv2D(3, (3, 2), strides=(2, 1), padding="same"),
        layers.MaxPooling2D(2, strides=(1, 2), padding="same"),
        layers.BatchNormalization(),
        layers.Activation(my_sign),
        layers.Conv2D(2, 2, dilation_rate=2, use_bias=False),
        layers.Reshape((2, -1)),
        layers.BatchNormalization(axis=1, center=False, epsilon=0.1),
        layers.Activation(my_sign),
        layers.Flatten(),
        layers.Dense(3),
        layers.Softmax(),
    ]
    save(chained((7, 6, 2), *images), "keras3_images", both, fed=(0, 1), inputs="0/1", **declared)

    inner = keras.Sequential([keras.Input((6,)), layers.Dense(6), layers.BatchNormalization()])
    middle = chained((6,), inner, layers.Activation(my_sign), layers.Dense(6, my_sign))
    nested = chained((6,), layers.Dense(6, my_sign), middle, layers.Dense(4), layers.BatchNormalization())
    save(nested, "keras3_nested", both, inputs="-1/+1", **declared)


def larq():
    from larq import quantizers
    from larq.layers import QuantConv2D, QuantDense

    both, signs = (".keras", ".h5"), {"input_quantizer": "ste_sign", "kernel_quantizer": "ste_sign"}
    dense = [
        QuantDense(8, input_shape=(9,), **signs),
        layers.BatchNormalization(scale=False),
        QuantDense(8, input_quantizer="ste_heaviside", kernel_quantizer=quantizers.SteTern(0.5), use_bias=False),
        QuantDense(8, input_quantizer="ste_heaviside", kernel_quantizer="magnitude_aware_sign", activation="hard_tanh"),
        QuantDense(8, input_quantizer="approx_sign", kernel_quantizer=quantizers.SteTern(ternary_weight_networks=True)),
        quantizers.SwishSign(),
        QuantDense(8, kernel_quantizer="ste_heaviside", activation=quantizers.SteSign()),
        QuantDense(3, kernel_quantizer=quantizers.NoOp(precision=32), activation="softmax"),
    ]
    save(keras.Sequential(dense), "larq_dense", both)

    block = [QuantConv2D(3, 3, padding="same", pad_values=1, **signs), layers.MaxPool2D(), layers.BatchNormalization()]
    images = [
        QuantConv2D(2, 2, strides=(1, 2), padding="same", kernel_quantizer="ste_sign", use_bias=False),
        keras.Sequential(block),
        chained((3, 2, 3), layers.Flatten(), QuantDense(4, use_bias=False, **signs)),
        layers.BatchNormalization(),
        layers.Activation("softmax"),
    ]
    save(chained((6, 7, 1), *images), "larq_images", both, fed=(0, 1), inputs="0/1")

    plain = [layers.Dense(5, quantizers.SteSign(), input_shape=(7,), name="z"), layers.Dense(1, "sigmoid", name="a")]
    save(keras.Sequential(plain), "keras2_plain", [".legacy-weights.h5"], binary=True)


if __name__ == "__main__":
    {"keras3": keras3, "larq": larq}[sys.argv[1]]()
