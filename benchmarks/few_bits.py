"""Patches of published few-bit networks, beside a float32 forward pass of the same coalitions in NumPy."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

import shapcircuits as sc
from benchmarks.measure import Figure, against, check, timed, within
from benchmarks.peers import by_all_coalitions
from experiments import data
from shapcircuits.errors import import_extra

_PATCHES = 20


class _Layer(NamedTuple):
    """Its units are `clip(round(inputs @ weights + bias), low, high)`, with all scales folded into the first two."""

    weights: np.ndarray
    bias: np.ndarray
    low: int
    high: int


def few_bit_patches() -> Iterator[Figure]:
    labels = sc.patches((28, 28), 4).ravel()
    digits = data.grey_digits() / 255
    n_patches = [len(np.unique(labels[digit > 0.25])) for digit in digits]  # Fainter pixels count as blank.
    digit = digits[n_patches.index(_PATCHES)].astype(np.float32)
    yield from _patches("tfc_2w2a", digit, labels, lambda row: np.rint(2 * row - 1), least=10)

    # The model takes 10 coefficients at 49 times. Each is a random walk here, over about the range of its quantizer.
    sound = np.random.default_rng(0).normal(scale=8, size=(10, 49)).cumsum(axis=1).astype(np.float32).ravel()
    labels = (np.arange(10)[:, None] // 5 * 10 + np.arange(49) // 5).ravel()  # Two bands, in ten stretches of time.
    yield from _patches("kws_w3a3", sound, labels, lambda row: row, least=1)


def few_bit_pixels() -> Iterator[Figure]:
    data.find("few-bits/qkeras_mnist_dense_weights.h5")
    network = sc.load_network(data.find("few-bits/qkeras_mnist_dense.json"), inputs="numbers")
    digits = data.grey_digits()[:100] / 255
    digit = max(digits, key=np.count_nonzero)
    ours = timed(lambda: sc.Explainer(network, background=0 * digit, output="score")(digit))
    result = ours.result
    check(np.isclose(result.values.sum(axis=None), (result.outputs - result.base_values).item()))
    remark = f"the boldest of 100 digits, with {np.count_nonzero(result.values)} values that are not 0"
    yield within("every pixel on qkeras_mnist_dense", ours, 10, remark)


def _patches(
    name: str, row: np.ndarray, labels: np.ndarray, rescaled: Callable[[np.ndarray], np.ndarray], least: float
) -> Iterator[Figure]:
    path = data.find(f"few-bits/{name}.onnx")
    network = sc.load_network(path, inputs="numbers")
    new_explainer = partial(sc.Explainer, network, background=0 * row, output="score", players=labels)
    ours = timed(lambda: new_explainer()(row), repeats=3)
    quantizer, layers, (weights, bias) = _layers(path)
    own, blank = (_levels(rescaled(cells) / quantizer.weights, quantizer) for cells in (row, 0 * row))
    active = np.unique(labels[own != blank])
    check(len(active) == _PATCHES)
    first, *later = layers
    label = ours.result.labels.item()
    last = np.ascontiguousarray(weights[:, label])

    def worths(sums: np.ndarray) -> np.ndarray:
        levels = _levels(sums, first)
        for layer in later:
            sums = levels @ layer.weights
            sums += layer.bias
            levels = _levels(sums, layer)
        return levels @ last

    steps = ((labels == active[:, None]) * (own - blank)) @ first.weights
    peer = timed(lambda: by_all_coalitions(steps, blank @ first.weights + first.bias, worths), repeats=2)
    check(np.allclose(ours.result.values.iloc[0, active], peer.result * bias, 0, 1e-3))
    pace = f"{ours.warm / 2**_PATCHES * 1e9:.0f} ns a coalition with set-up, beside {peer.warm / 2**_PATCHES * 1e9:.0f}"
    yield against(f"{_PATCHES} patches on {name}", ours, "batched NumPy on the patches' sums", peer.warm, least, pace)
    # NumPy's weights are made ready before it is timed, so this is the like-for-like figure.
    explainer = new_explainer()
    yield against("the same, from an explainer that is set up", timed(lambda: explainer(row)), "NumPy", peer.warm, None)


def _levels(sums: np.ndarray, layer: _Layer) -> np.ndarray:
    np.rint(sums, out=sums)
    return np.clip(sums, layer.low, layer.high, out=sums)


def _layers(path: Path) -> tuple[_Layer, list[_Layer], tuple[np.ndarray, float]]:
    """From the file's own arrays: the input's quantizer, the hidden layers, and the last weights with their factor."""
    onnx = import_extra("onnx", "onnx")
    graph = onnx.load(path).graph
    arrays = {tensor.name: onnx.numpy_helper.to_array(tensor) for tensor in graph.initializer}
    layers = []
    weights = np.float32(1)
    bias = step = np.float32(0)
    factor = 1.0
    for node in graph.node:
        given = [arrays.get(name) for name in node.input]
        options = {attribute.name: onnx.helper.get_attribute_value(attribute) for attribute in node.attribute}
        if node.op_type == "Quant":
            latent, scale, _, bits = given
            high = 2 ** int(bits.item() - options["signed"]) - 1
            low = -high * options["signed"]
            if latent is not None:
                weights = np.ascontiguousarray((np.clip(np.rint(latent / scale), low, high) * scale * step).T)
                continue
            step = scale
            layers.append(_Layer(weights / step if layers else step, bias / step, low, high))
            factor = 1.0
        elif node.op_type == "BatchNormalization":
            _, gamma, beta, mean, variance = given
            scale = gamma / np.sqrt(variance + np.float32(options["epsilon"]))
            weights = weights * scale
            bias = beta - mean * scale
        elif node.op_type == "Pow":  # After the last weights, a norm divides by a root and multiplies.
            factor /= (given[0] ** given[1]).item()
        elif node.op_type == "Mul":
            factor *= given[1].item()
    return layers[0], layers[1:], (weights, factor)
