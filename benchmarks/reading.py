"""How long a large convolutional network takes to load, and how much memory that needs."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

import shapcircuits as sc
from benchmarks.measure import Figure, timed, within

_LOAD = "import sys, shapcircuits as sc; sc.load_network(sys.argv[1], inputs=sys.argv[2] or None)"


class _Convolution(NamedTuple):
    filters: int
    padding: str
    pools: bool


def large_convolution() -> Iterator[Figure]:
    convolutions = [_Convolution(filters, "same", pools=True) for filters in (64, 128, 128)]
    yield from _loading("a CNN on 64x64x3 images", (64, 64, 3), convolutions, ())


def binary_net() -> Iterator[Figure]:
    """The layers of Larq's tutorial on CIFAR-10, with random weights."""
    convolutions = [_Convolution(128, "valid", pools=False), _Convolution(128, "same", pools=True)]
    convolutions += [_Convolution(filters, "same", pools) for filters in (256, 512) for pools in (False, True)]
    yield from _loading("BinaryNet", (32, 32, 3), convolutions, (1024, 1024))


def _loading(
    name: str, shape: tuple[int, ...], convolutions: list[_Convolution], widths: tuple[int, ...]
) -> Iterator[Figure]:
    """Each figure is a whole process, from its start until the network is loaded."""
    with tempfile.TemporaryDirectory() as folder:
        model_file = Path(folder) / "model.keras"
        own_file = Path(folder) / "network.json"
        images = np.random.default_rng(0).integers(0, 256, (8, *shape)).astype(np.float32)
        expected = _save_model(model_file, images, convolutions, widths)
        network = sc.load_network(model_file, inputs="numbers")
        if not np.allclose(network.scores(images), expected, atol=1e-3):
            raise AssertionError("the network's scores are not the model's")
        network.save(own_file)
        remark = f"{sum(network.widths[1:]):,} units"
        for path, inputs in ((model_file, "numbers"), (own_file, "")):
            command = [sys.executable, "-c", _LOAD, str(path), inputs]
            timing = timed(lambda command=command: subprocess.run(command, check=True), command=True)
            yield within(f"load {name}, from {path.suffix}", timing, 10, remark, gigabytes=1)


def _save_model(
    path: Path, images: np.ndarray, convolutions: list[_Convolution], widths: tuple[int, ...]
) -> np.ndarray:
    """Convolutions and dense layers, each with a batch norm, and ten outputs. Returns its scores for the images."""
    from shapcircuits.training.narrow.backend import keras
    from shapcircuits.training.narrow.layers import QuantConv2D, QuantDense

    def add_norm() -> None:
        model.add(keras.layers.BatchNormalization(beta_initializer="random_normal", gamma_initializer="random_normal"))

    keras.utils.set_random_seed(0)
    model = keras.Sequential([keras.Input(images.shape[1:])])
    for number, (filters, padding, pools) in enumerate(convolutions):
        step = "ste_sign" if number else None
        model.add(QuantConv2D(filters, 3, padding=padding, input_quantizer=step, kernel_quantizer="ste_sign"))
        if pools:
            model.add(keras.layers.MaxPooling2D())
        add_norm()
    model.add(keras.layers.Flatten())
    for width in widths:
        model.add(QuantDense(width, input_quantizer="ste_sign", kernel_quantizer="ste_sign"))
        add_norm()
    model.add(QuantDense(10, input_quantizer="ste_sign", kernel_quantizer="ste_sign"))
    model.save(path)
    return np.asarray(model(images))
