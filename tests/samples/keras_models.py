"""The Keras 3, Larq and QKeras samples of make_models.py."""

import keras
import numpy as np
from keras import layers
from records import FOLDER, is_varied, recorded_rows, write_record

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
    takes_numbers = options.get("inputs") == "numbers"

    def run(rows):
        return np.asarray(model(rows.astype("float32") if takes_numbers else np.array(fed, "float32")[rows]))

    paths = [FOLDER / f"{name}{suffix}" for suffix in suffixes]
    if paths[-1].exists():
        model.load_weights(str(paths[-1]))
        rows = recorded_rows(name)
    else:
        shape = model.input_shape[1:]
        # Multiples of 1/16 often fall exactly on a quantizer's cut.
        rows = random.integers(-24, 25, (40, *shape)) / 16 if takes_numbers else random.integers(0, 2, (96, *shape))
        randomize(model, binary=binary)
        while not is_varied(run(rows)):
            randomize(model, binary=binary)
        for path in paths:
            (model.save_weights if "weights" in path.name else model.save)(str(path))
    write_record(name, rows, run(rows), options)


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

    sounds = [
        layers.Rescaling(0.5, 0.25),
        layers.ZeroPadding1D((2, 1)),
        layers.Conv1D(3, 3, padding="causal", dilation_rate=2),
        layers.MaxPooling1D(3, strides=2, padding="same"),
        layers.BatchNormalization(),
        layers.Activation(my_sign),
        layers.Conv1D(2, 2, strides=2, padding="same", activation=my_sign),
        layers.Flatten(),
        layers.Dense(3),
    ]
    save(chained((11, 2), *sounds), "keras3_sounds", [".keras"], inputs="numbers", **declared)

    mobile = [
        layers.DepthwiseConv2D(2, padding="same", depth_multiplier=2),
        layers.PReLU(shared_axes=[1, 2]),
        layers.MaxPooling2D(2, strides=1),
        layers.BatchNormalization(),
        layers.Activation(my_sign),
        layers.Conv2D(4, 2, groups=2, padding="same"),
        layers.AveragePooling2D(3, strides=2, padding="same"),
        layers.ReLU(max_value=1.5, negative_slope=0.25, threshold=0.5),
        layers.BatchNormalization(),
        layers.Activation(my_sign),
        layers.Reshape((-1, 4)),
        layers.SeparableConv1D(6, 2, activation="elu"),
        layers.LeakyReLU(0.5),
        layers.BatchNormalization(),
        layers.Activation(my_sign),
        layers.GlobalAveragePooling1D(),
        layers.Dense(3),
    ]
    save(chained((6, 6, 2), *mobile), "keras3_mobile", both, inputs="numbers", **declared)


def larq():
    from larq import quantizers
    from larq.layers import QuantConv1D, QuantConv2D, QuantDense, QuantDepthwiseConv2D, QuantSeparableConv2D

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

    weights = quantizers.DoReFa(1, mode="weights")
    dorefa = [
        QuantConv1D(3, 2, padding="same", input_quantizer=quantizers.DoReFa(2), kernel_quantizer=weights),
        layers.BatchNormalization(),
        layers.Flatten(),
        QuantDense(6, input_quantizer=quantizers.DoReFa(1), kernel_quantizer=quantizers.DoReFa(3, mode="weights")),
        layers.Activation(quantizers.SteSign()),
        QuantDense(3, kernel_quantizer=quantizers.DoReFa(1, mode="weights")),
    ]
    save(chained((4, 2), *dorefa), "larq_dorefa", both, inputs="numbers")

    few_bits = [
        QuantDepthwiseConv2D(2, padding="same", pad_values=1, depth_multiplier=2, depthwise_quantizer="ste_sign"),
        layers.BatchNormalization(),
        quantizers.DoReFa(3),
        layers.MaxPool2D(2, strides=1),
        QuantSeparableConv2D(4, 2, depthwise_quantizer="ste_sign", pointwise_quantizer="ste_tern"),
        layers.BatchNormalization(),
        quantizers.SteTern(0.5),
        layers.GlobalMaxPooling2D(),
        QuantDense(3, kernel_quantizer="ste_sign"),
    ]
    save(chained((4, 4, 2), *few_bits), "larq_few_bits", [".h5"], inputs="numbers")


def qkeras():
    import qkeras as q

    table = [
        q.QActivation("quantized_bits(3, 1, symmetric=1)"),
        q.QDense(9, kernel_quantizer="ternary", bias_quantizer="quantized_bits(6, 1)"),
        q.QBatchNormalization(),
        q.QActivation("binary"),
        q.QDense(9, kernel_quantizer=q.binary(alpha="auto"), activation=q.binary(use_01=True, alpha=2)),
        q.QDense(9, kernel_quantizer=q.quantized_bits(4), bias_quantizer=q.quantized_bits(12, 2, alpha=0.3)),
        q.QActivation("quantized_bits(1)"),
        q.QDense(9, kernel_quantizer=q.ternary(alpha=0.5, threshold=0.6)),
        q.QActivation("binary_tanh"),
        q.QDense(3, kernel_quantizer=q.quantized_bits(3, 1, alpha="auto"), activation="softmax"),
    ]
    save(chained((5,), *table), "qkeras_table", (".keras", ".h5"), inputs="numbers")

    images = [
        layers.Rescaling(-0.75, 0.125),
        q.QActivation(q.quantized_bits(8, 0)),
        q.QConv2D(3, 2, padding="same", kernel_quantizer="binary", bias_quantizer="quantized_po2(4)"),
        layers.MaxPool2D(),
        q.QBatchNormalization(gamma_quantizer=None, beta_quantizer="quantized_bits(5)", variance_quantizer=None),
        q.QActivation("binary(alpha=1)"),
        layers.Reshape((4, 3)),
        q.QConv1D(4, 2, kernel_quantizer=q.ternary(alpha="auto"), activation="binary"),
        layers.Flatten(),
        q.QDense(3, kernel_quantizer=q.quantized_bits(3, 0, keep_negative=False, alpha=1)),
    ]
    save(chained((4, 5, 2), *images), "qkeras_images", [".h5"], inputs="numbers")

    ternary = [
        q.QActivation("ternary(alpha=1, threshold=0.5)"),
        q.QDense(6, kernel_quantizer=q.binary(use_01=True, alpha=1), activation="binary"),
        q.QDense(1, kernel_quantizer="binary", activation="sigmoid"),
    ]
    save(chained((6,), *ternary), "qkeras_ternary", [".h5"], inputs="numbers")

    units = [
        "quantized_relu(4, 2, negative_slope=0.25)",
        "quantized_tanh(4)",
        "quantized_sigmoid(4, symmetric=True, use_real_sigmoid=True)",
        "quantized_po2(4, max_value=4)",
        "quantized_relu(4, 1, use_sigmoid=1)",
        "quantized_tanh(3, symmetric=True, use_real_tanh=True)",
        "quantized_relu_po2(3)",
        "quantized_sigmoid(3)",
    ]
    few_bits = [q.QActivation("quantized_relu(3, 1)")]
    for unit in units:
        few_bits += [
            q.QDense(7, kernel_quantizer="stochastic_ternary"),
            layers.BatchNormalization(),
            q.QActivation(unit),
        ]
    save(chained((5,), *few_bits, layers.Dense(3)), "qkeras_few_bits", [".h5"], inputs="numbers")

    mobile = [
        q.QDepthwiseConv2D(2, depthwise_quantizer="quantized_bits(3)", bias_quantizer="quantized_relu(9)"),
        q.QActivation("stochastic_ternary(alpha=1, threshold=0.5)"),
        q.QAveragePooling2D(3, strides=1, average_quantizer="quantized_bits(5)", activation="quantized_bits(5, 1)"),
        q.QSeparableConv2D(5, 2, depthwise_quantizer="ternary", pointwise_quantizer="stochastic_binary"),
        layers.BatchNormalization(),
        q.QActivation("quantized_relu(2)"),
        q.QGlobalAveragePooling2D(average_quantizer="quantized_bits(4)"),
        layers.Dense(3),
    ]
    save(chained((6, 7, 2), *mobile), "qkeras_mobile", [".h5"], inputs="numbers")
