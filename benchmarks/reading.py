"""How long a large convolutional network takes to load, and how much memory that needs."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import shapcircuits as sc
from benchmarks.measure import Figure, timed, within

_IMAGE = (64, 64, 3)
_FILTERS = (64, 128, 128)
_LOAD = "import sys, shapcircuits as sc; sc.load_network(sys.argv[1], inputs=sys.argv[2] or None)"


def large_convolution() -> Iterator[Figure]:
    """Each figure is a whole process, from its start until the network is loaded."""
    with tempfile.TemporaryDirectory() as folder:
        model_file = Path(folder) / "model.keras"
        own_file = Path(folder) / "network.json"
        images = np.random.default_rng(0).integers(0, 256, (8, *_IMAGE)).astype(np.float32)
        expected = _save_model(model_file, images)
        network = sc.load_network(model_file, inputs="numbers")
        if not np.allclose(network.scores(images), expected, atol=1e-3):
            raise AssertionError("the network's scores are not the model's")
        network.save(own_file)
        remark = f"{sum(network.widths[1:]):,} units"
        for path, inputs in ((model_file, "numbers"), (own_file, "")):
            command = [sys.executable, "-c", _LOAD, str(path), inputs]
            timing = timed(lambda command=command: subprocess.run(command, check=True), command=True)
            yield within(f"load a CNN on 64x64x3 images, from {path.suffix}", timing, 10, remark, gigabytes=1)


def _save_model(path: Path, images: np.ndarray) -> np.ndarray:
    """Three convolutions, each with pooling and batch norm, and a dense output. Returns its scores for the images."""
    from shapcircuits.training.narrow.backend import keras
    from shapcircuits.training.narrow.layers import QuantConv2D, QuantDense

    keras.utils.set_random_seed(0)
    model = keras.Sequential([keras.Input(_IMAGE)])
    for number, filters in enumerate(_FILTERS):
        step = "ste_sign" if number else None
        model.add(QuantConv2D(filters, 3, padding="same", input_quantizer=step, kernel_quantizer="ste_sign"))
        model.add(keras.layers.MaxPooling2D())
        model.add(keras.layers.BatchNormalization(beta_initializer="random_normal", gamma_initializer="random_normal"))
    model.add(keras.layers.Flatten())
    model.add(QuantDense(10, input_quantizer="ste_sign", kernel_quantizer="ste_sign"))
    model.save(path)
    return np.asarray(model(images))
