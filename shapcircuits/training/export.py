"""A network as a Keras model."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from shapcircuits.errors import InputError
from shapcircuits.network.layer import check_connections
from shapcircuits.network.network import Network
from shapcircuits.network.readout import Readout

if TYPE_CHECKING:
    from keras import Model

_EXACT_BITS = 23  # float32 holds every half of a whole number below 2 to this power.


def to_keras(network: Network) -> Model:
    """A Keras model of dense layers that computes the network, on the 0/1 bits that `network.encode` gives.

    Its hidden units are exact. Its outputs are the network's scores, to float32's precision, under the network's own
    last activation: for a wide classifier they are probabilities, of class 1 alone if there are two classes.

    Args:
        network: A network with scores, or a fitted estimator.

    Returns:
        A `keras.Sequential` of `QuantDense` layers.

    Raises:
        InputError: This is no network, it has no scores, a layer is too large to be dense, or a hidden unit's weights
            are too long for float32 to sum exactly.
        MissingExtraError: TensorFlow is not installed.
        BudgetError: `ulimit` leaves TensorFlow too little address space.

    Examples:
        >>> model = sc.to_keras(sc.Network.from_dense([([[1], [1]], [-1]), ([[2.0]], [0.5])]))
        >>> model(np.array([[1, 1], [1, 0]])).numpy().tolist()
        [[2.5], [-1.5]]
    """
    network = getattr(network, "network_", network)
    if not isinstance(network, Network):
        raise InputError(f"expected a Network or a fitted estimator, not {type(network).__name__}")
    if not network.is_chain:
        raise InputError("a Keras model of dense layers cannot hold logic gates, which read all earlier layers")
    readout = network.require_readout()
    arrays = _kernels_and_biases(network, readout)  # First, so that a refusal does not wait for TensorFlow.
    from shapcircuits.training.narrow.backend import keras
    from shapcircuits.training.narrow.layers import QuantDense

    layers = [keras.Input((network.encoder.n_bits,))]
    step = None  # Each layer takes the step of the one before it, so the first has none.
    for width in network.widths[1:-1]:
        layers.append(QuantDense(width, input_quantizer=step, kernel_initializer="zeros"))
        step = "ste_heaviside"
    layers.append(QuantDense(len(readout), readout.activation, input_quantizer=step, kernel_initializer="zeros"))
    model = keras.Sequential(layers)
    model.set_weights([np.asarray(array, np.float32) for array in arrays])
    return model


def _kernels_and_biases(network: Network, readout: Readout) -> list[np.ndarray]:
    """Each layer's kernel and then its bias, as `set_weights` takes them."""
    arrays = []
    for number, layer in enumerate(network.layers[:-1], 1):
        check_connections(layer.n_inputs * len(layer))
        largest_sums = np.abs(layer.weights).sum(axis=1) + np.abs(layer.bias)
        if largest_sums.max() >= 2**_EXACT_BITS:
            raise InputError(
                "its weights are too long for float32 to sum exactly; export network.rounded(3) instead",
                place=f"layer {number}",
            )
        arrays += [layer.dense(), layer.bias + 0.5]  # A unit fires at 0, and Keras's step only above it.
    weights, scale, offset = readout.floats
    return [*arrays, weights * scale, offset]
