"""A binarized network: an encoder, threshold layers, and the names of its classes."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np

from shapcircuits.aliases import Json, Rows
from shapcircuits.errors import InputError, import_extra, located, note
from shapcircuits.features.encoder import Encoder
from shapcircuits.features.matching import class_names
from shapcircuits.network.builder import LayerStack
from shapcircuits.network.layer import MAX_CONNECTIONS, Layer, through
from shapcircuits.network.readers.comparison import compare
from shapcircuits.network.readers.declarations import Declarations
from shapcircuits.network.readers.keras.live import live_stack
from shapcircuits.network.readout import EXPONENTIAL, Readout
from shapcircuits.network.shared_layer import SharedLayer
from shapcircuits.runtime.documents import check_version, field, items
from shapcircuits.runtime.files import PathLike, write_text

if TYPE_CHECKING:
    import keras
    import pandas as pd
    import torch
    from numpy.typing import ArrayLike

FORMAT = "shapcircuits-network"
VERSION = 3
GATE_COUNT = "logic gates"  # In the record of a network that was read from them.
_BATCH_CELLS = 2**18
_MOST_KEPT_BITS = 2**25  # Where a batch keeps the bits of all layers.
_FEWEST_BATCH_ROWS = 32
_MAX_DIGITS = 18
# A wide network's units each test a few columns, and their weights in the score are long.
_WIDE_TESTS = 6
_WIDE_REACH = 2**13
_MAX_STORED = 4 * MAX_CONNECTIONS  # Packed indices inflate, so the size of a file does not bound them.


@dataclass(frozen=True, eq=False, repr=False)
class Network:
    """An exact function from rows to classes. Classes are numbered from 0, and `classes` holds their names.

    Get one from `load_network` or `train`, or from `from_dense`, `from_keras`, `from_torch` or `from_stack`. It never
    changes: the methods that alter a network return a new one.

    Attributes:
        encoder: The features. It turns rows into levels, and levels into the first layer's inputs.
        layers: The hidden layers and the output layer, as threshold units in exact integers.
        classes: The name of each class. A regressor has none, and predicts its lone score.
        training: What `train` recorded: the "target" column's name, the columns "left out", and the held-out "scores".
        readout: What gives the real-valued scores. A network from a version 1 file has none.

    Raises:
        InputError: The parts do not fit together.

    Examples:
        A majority vote of three bits:

        >>> network = sc.Network.from_dense([([[1], [1], [1]], [0])], ["a", "b", "c"])
        >>> network
        <Network 3:1, 3 features, 2 classes>
        >>> network.predict([[1, 1, 0], [0, 0, 1]]).tolist()
        [1, 0]
    """

    encoder: Encoder
    layers: tuple[Layer, ...]
    classes: tuple[str, ...]
    training: Mapping[str, Json] = dataclasses.field(default_factory=dict)
    readout: Readout | None = None

    def __post_init__(self) -> None:
        if not self.layers:
            raise InputError("the network has no layers")
        if self.encoder.n_bits != self.layers[0].n_inputs:
            raise InputError(f"the features give {self.encoder.n_bits} bits for {self.layers[0].n_inputs} inputs")
        if self.encoder.is_numeric != self.layers[0].numeric or any(layer.numeric for layer in self.layers[1:]):
            raise InputError("real inputs need a first layer on numbers, and no other layer can be one")
        if isinstance(self.layers[-1], SharedLayer):
            raise InputError("the last layer must list its weights unit by unit, and read bits")
        for steps, layer in zip([None, *(layer.steps for layer in self.layers)], self.layers, strict=False):
            if layer.steps_read is not None and not np.array_equal(layer.steps_read, steps):  # type: ignore[arg-type]
                raise InputError("a layer reads few-bit units that the layer before it does not have")
        output = self.layers[-1]
        if len(self.layers) > 1 and output.n_inputs != len(self.layers[-2]):
            raise InputError("the last layer must read just the layer before it")
        n_classes = _class_count(len(output))
        readout = self.readout
        if readout is not None:
            fits = readout.layer.n_inputs == output.n_inputs and _class_count(len(readout)) == n_classes
            if not fits:
                raise InputError("the scores do not fit the last layer")
        has_lone_score = readout is not None and len(readout) <= 1
        if self.classes or not has_lone_score:  # Only a regressor may go without classes.
            class_names(n_classes, self.classes)
        if self.classes and self.has_log_score:
            raise InputError(f"only a regressor can have the last activation {EXPONENTIAL!r}")

    @classmethod
    def from_stack(
        cls,
        stack: LayerStack,
        feature_names: Iterable[object] | None = None,
        *,
        classes: Sequence[object] | None = None,
        strict: bool = False,
    ) -> Network:
        """The network that a `LayerStack` describes.

        Args:
            stack: The layers. Its current signals are the outputs: one is tested against 0, and of several the first
                largest wins.
            feature_names: A name for each input. Without them, a table's columns are matched by position.
            classes: A name for each class. By default, their numbers.
            strict: Whether a lone output gives class 1 only above 0, and not at 0 too.

        Returns:
            The network.

        Raises:
            InputError: The stack's signals cannot be an output, or the names do not fit.

        Examples:
            >>> stack = sc.LayerStack((2,)).dense([[1], [1]])
            >>> sc.Network.from_stack(stack).predict([[1, 0]]).tolist()
            [1]
            >>> sc.Network.from_stack(stack, strict=True).predict([[1, 0]]).tolist()
            [0]
        """
        layers = stack.layers(strict=strict)
        names = class_names(_class_count(len(layers[-1])), classes)
        return cls(encoder=stack.encoder(feature_names), layers=layers, classes=names, readout=stack.readout())

    @classmethod
    def from_dense(
        cls,
        layers: Iterable[tuple[ArrayLike, ArrayLike]],
        feature_names: Iterable[object] | None = None,
        *,
        classes: Sequence[object] | None = None,
    ) -> Network:
        """A network of dense layers with sign activations.

        Inputs are -1/+1, which rows may also write as 0/1. A hidden unit gives +1 when its sum plus bias is >= 0, and
        -1 otherwise. One output unit gives class 1 on the same test; several give the first largest.

        Args:
            layers: A (weights, bias) pair for each layer, with weights of shape (inputs, outputs).
            feature_names: A name for each input. Without them, a table's columns are matched by position.
            classes: A name for each class. By default, their numbers.

        Returns:
            The network.

        Raises:
            InputError: The numbers are not finite, the shapes or the names do not fit, or a limit on size is passed.

        Examples:
            Exclusive or, from a unit for "either" and a unit for "both":

            >>> hidden = ([[1, 1], [1, 1]], [1, -1])
            >>> output = ([[1], [-1]], [-1])
            >>> network = sc.Network.from_dense([hidden, output], ["a", "b"], classes=["same", "different"])
            >>> network.predict([[0, 0], [0, 1], [1, 0], [1, 1]]).tolist()
            [0, 1, 1, 0]
        """
        try:
            pairs = [(weights, bias) for weights, bias in layers]
            shapes = [np.shape(weights) for weights, _ in pairs]
        except (TypeError, ValueError) as error:
            raise InputError("layers must be a list of (weights, bias) pairs of regular arrays") from error
        if not shapes or len(shapes[0]) != 2:
            raise InputError("a network needs at least one layer, with weights of shape (inputs, outputs)")
        n_inputs, _ = shapes[0]
        stack = LayerStack((n_inputs,))
        for number, (weights, bias) in enumerate(pairs, 1):
            with located(place=f"layer {number}"):
                stack.dense(weights, bias)
                if number < len(pairs):
                    stack.threshold()
        return cls.from_stack(stack, feature_names, classes=classes)

    @classmethod
    def from_keras(
        cls,
        model: keras.Model,
        feature_names: Iterable[object] | None = None,
        *,
        classes: Sequence[object] | None = None,
        inputs: str | None = None,
        activations: Mapping[str, str] | None = None,
        kernels: Mapping[str, str] | None = None,
    ) -> Network:
        """The network of a live Keras, Larq or QKeras model.

        Custom activations are run on probe values to find out which step they are. Then the model itself is run on
        random rows, with the declarations applied to it, and a disagreement beyond rounding is an error.

        Args:
            model: A built Sequential model, or a functional one whose layers form a chain.
            feature_names: A name for each input. Without them, a table's columns are matched by position.
            classes: A name for each class.
            inputs: "0/1", "-1/+1" or "numbers", as for `load_network`.
            activations: What the model's functions and layers without weights compute, as for `load_network`.
            kernels: What the model's own layers do to their kernels, as for `load_network`.

        Returns:
            The network.

        Raises:
            InputError: The model is not built, has a layer that cannot be read or is not binarized, or disagrees with
                what was read; or the names or the declarations do not fit it.

        Examples:
            >>> import keras
            >>> model = keras.Sequential([keras.Input((3,)), keras.layers.Dense(1)])
            >>> model.set_weights([np.ones((3, 1)), np.array([-1.5])])
            >>> network = sc.Network.from_keras(model, inputs="0/1")
            >>> network.predict([[1, 1, 0], [0, 0, 1]]).tolist()
            [1, 0]
        """
        declared = Declarations.of(inputs=inputs, activations=activations, kernels=kernels)
        stack, live = live_stack(model, declared)
        network = cls.from_stack(stack, feature_names, classes=classes)
        compare(live, network, stack, inputs)
        return network

    @classmethod
    def from_torch(
        cls,
        module: torch.nn.Module,
        example: ArrayLike,
        inputs: str = "numbers",
        *,
        feature_names: Iterable[object] | None = None,
        classes: Sequence[object] | None = None,
    ) -> Network:
        """The network of a live PyTorch module, with hand-written binarization or Brevitas's quantizers.

        The module is run once in eval mode, and what it computes is recorded, so nothing needs declaring. Then it is
        run on the example and on random rows, and a disagreement beyond rounding is an error. It is left as it was.

        Args:
            module: A module that takes one tensor of any number of rows, and returns one of scores.
            example: One or more rows as the module is fed: a tensor, an array or a DataFrame.
            inputs: "numbers" if rows are what the module itself is fed; "0/1" or "-1/+1" if it is only fed bits.
            feature_names: A name for each input. By default, the example's columns if it is a DataFrame.
            classes: A name for each class.

        Returns:
            The network.

        Raises:
            InputError: The module has real-valued hidden units or shortcuts, branches on its input's values, is random
                at inference, fails on the example, or disagrees with what was read; or the names do not fit it.
            MissingExtraError: PyTorch is not installed.

        Examples:
            >>> import torch
            >>> class Rounded(torch.nn.Module):
            ...     def forward(self, x):
            ...         return x.clamp(0, 3).round() @ torch.tensor([[1.0], [-2.0]])
            >>> network = sc.Network.from_torch(Rounded(), torch.zeros(1, 2))
            >>> network.scores([[2.2, 0.0], [7.0, 1.9]]).tolist()
            [[2.0], [-1.0]]
        """
        import_extra("torch", "torch")
        from shapcircuits.network.readers.torch.live import LiveModule, at_inference

        declared = Declarations.of(inputs=inputs)
        with at_inference(module):
            live = LiveModule(module, example)
            stack = live.stack(declared)
            names = getattr(example, "columns", None) if feature_names is None else feature_names
            network = cls.from_stack(stack, names, classes=classes)
            compare(live.live(), network, stack, inputs)
        return network

    @property
    def feature_names(self) -> list[str]:
        """The name of each feature, in order."""
        return list(self.encoder.names)

    @property
    def widths(self) -> tuple[int, ...]:
        """The number of input bits, then of threshold units in each layer. A few-bit unit has one for each step."""
        return (self.encoder.n_bits, *map(len, self.layers))

    @cached_property
    def most_values(self) -> int:
        """The most values that a hidden unit takes: 2 in a binarized network, and up to 256 in a few-bit one.

        A value that a unit takes on two separate stretches of its sum counts twice.
        """
        return 1 + max((int(layer.steps.max()) for layer in self.layers if layer.steps is not None), default=1)

    @cached_property
    def is_wide(self) -> bool:
        """Whether it sums many small tests of a table's columns, so that its class has no small circuit.

        `train(wide=True)` makes such networks. The smallest of them look like any other, and their record tells.
        """
        if self.training.get("wide") is True:
            return True
        if self.encoder.counts is None or self.readout is None or len(self.layers) != 2:
            return False
        if self.readout.layer.reaches.max() < _WIDE_REACH:
            return False
        units = self.layers[0]
        feature_of, _ = self.encoder.bit_codes()
        read = (
            feature_of[sources[weights != 0]] for sources, weights in zip(units.sources, units.weights, strict=True)
        )
        return all(len(set(features)) <= _WIDE_TESTS for features in read)

    @cached_property
    def is_chain(self) -> bool:
        """Whether each layer reads just the one before it. In a network of logic gates, it reads all earlier ones."""
        return all(layer.n_inputs == len(before) for before, layer in pairwise(self.layers))

    @property
    def is_of_gates(self) -> bool:
        """Whether it was read from a file of logic gates. Like a wide network, it sums many small functions."""
        return isinstance(self.training.get(GATE_COUNT), int)

    @property
    def is_regressor(self) -> bool:
        """Whether it predicts a number, and so has no classes."""
        return not self.classes

    @property
    def has_log_score(self) -> bool:
        """Whether it is a regressor whose score is the logarithm of its prediction, as with `loss="poisson"`."""
        return self.readout is not None and self.readout.activation == EXPONENTIAL

    def __reduce__(self) -> tuple[object, ...]:
        """A pickle holds what a file does."""
        return _unpickled, (self._as_json(training={}),), {"training": self.training}

    def __repr__(self) -> str:
        task = "a regressor" if self.is_regressor else f"{len(self.classes)} classes"
        if self.is_of_gates:
            return f"<Network of {self.training[GATE_COUNT]:,} logic gates, {len(self.encoder)} features, {task}>"
        widths = ":".join(map(str, [self.encoder.n_bits, *(layer.n_units for layer in self.layers)]))
        few_bits = f", units of up to {self.most_values} values" if self.most_values > 2 else ""
        return f"<Network {widths}{few_bits}, {len(self.encoder)} features, {task}>"

    def predict(self, rows: Rows) -> np.ndarray:
        """Run the network on rows.

        Args:
            rows: A table, an array, or one row. Columns are matched by name where both the table and the network have
                names, and otherwise by position. Bits may be 0/1, -1/+1 or Booleans.

        Returns:
            The number of each row's class; for a regressor, its prediction. With a `loss`, that is the mean for an
                exposure of 1.

        Raises:
            InputError: The columns do not match the features, or a cell cannot be read.

        Examples:
            >>> network = sc.Network.from_dense([([[1], [1], [1]], [0])], ["a", "b", "c"])
            >>> network.predict(pd.DataFrame({"c": [0, 1], "b": [1, 0], "a": [1, 0]})).tolist()
            [1, 0]
        """
        levels = self.encoder.levels(rows)
        if self.is_regressor:
            scores = self.score_levels(levels)[:, 0]
            return np.exp(scores) if self.has_log_score else scores
        return self.classify(levels)

    def scores(self, rows: Rows) -> np.ndarray:
        """The model's own last sums, before any sigmoid, softmax or exponential.

        A lone output is the score of class 1, and its negative that of class 0.

        Args:
            rows: A table, an array, or one row, as `predict` takes them.

        Returns:
            Floats of shape (rows, outputs).

        Raises:
            InputError: The rows cannot be read, the network has no readout, or its scores are too large for floats.

        Examples:
            >>> sc.Network.from_dense([([[0.5], [2.0]], [0.25])]).scores([[1, 0], [1, 1]]).tolist()
            [[-1.25], [2.75]]
        """
        return self.score_levels(self.encoder.levels(rows))

    def probabilities(self, rows: Rows) -> np.ndarray:
        """Each class's probability.

        They are the model's own last sigmoid or softmax. If it has none, they are a sigmoid of a lone score, or a
        softmax of several.

        Args:
            rows: A table, an array, or one row, as `predict` takes them.

        Returns:
            Floats of shape (rows, classes).

        Raises:
            InputError: The network is a regressor, or `scores` refuses.

        Examples:
            >>> sc.Network.from_dense([([[1], [1]], [0])]).probabilities([[1, 0]]).tolist()
            [[0.5, 0.5]]
        """
        self.require_classes()
        return self.require_readout().probabilities(self.scores(rows))

    def classify(self, levels: np.ndarray) -> np.ndarray:
        """The classes of rows that are already levels, as `encoder.levels` gives them. They are not checked."""
        self.require_classes()
        classes = np.empty(len(levels), np.int64)
        for batch, bits in self.last_hidden(levels):
            classes[batch] = self.layers[-1].elect(bits)
        return classes

    def score_levels(self, levels: np.ndarray) -> np.ndarray:
        """`scores` for rows that are already levels, as `encoder.levels` gives them."""
        readout = self.require_readout()
        scores = np.empty((len(levels), len(readout)))
        for batch, bits in self.last_hidden(levels):
            scores[batch] = readout.scores(bits)
        return scores

    def last_hidden(self, levels: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """Run the hidden layers in batches. Yields a batch's rows, and the bits that the output layer reads."""
        size = _BATCH_CELLS // max(self.widths)
        if not self.is_chain:
            size = min(size, _MOST_KEPT_BITS // sum(self.widths))
        size = max(size, _FEWEST_BATCH_ROWS)
        for start in range(0, len(levels), size):
            batch = slice(start, start + size)
            yield batch, self._fired(self.encoder.bits(levels[batch]))

    def _fired(self, bits: np.ndarray) -> np.ndarray:
        """The last hidden layer's bits for rows of input bits."""
        if self.is_chain:
            return through(self.layers, bits)
        fired = np.empty((sum(map(len, self.layers[:-1])), len(bits)), np.uint8)
        n_before = 0
        for layer, following in pairwise(self.layers):
            fired[n_before : n_before + len(layer)] = layer.fire(bits).T
            n_before += len(layer)
            bits = fired[n_before - following.n_inputs : n_before].T
        return bits

    def require_classes(self) -> None:
        """Refuse a regressor."""
        if self.is_regressor:
            raise InputError("this network is a regressor: it has a score, but no classes and no probabilities")

    def require_readout(self) -> Readout:
        """The readout, or an error that says how to get one."""
        if self.readout is None:
            raise InputError(
                "this network has classes but no scores: it comes from a version 1 file or an old pickle, which did "
                "not keep the last layer's scale. Load the original model file again, or train again, and save that"
            )
        return self.readout

    def encode(self, rows: Rows) -> pd.DataFrame:
        """The 0/1 bits that the network sees for each row.

        Args:
            rows: A table, an array, or one row, as `predict` takes them.

        Returns:
            A table with the index of the rows, and one named column for each bit.

        Raises:
            InputError: The rows cannot be read, or the network's inputs are real numbers.

        Examples:
            >>> network = sc.Network.from_dense([([[1], [1], [1]], [0])], ["a", "b", "c"])
            >>> network.encode([[1, -1, 1]])
               a  b  c
            0  1  0  1
        """
        import pandas as pd

        frame = self.encoder.select(rows)
        bits = self.encoder.bits(self.encoder.levels(frame))
        return pd.DataFrame(bits, index=frame.index, columns=self.encoder.as_bits().names)

    def on_bits(self) -> Network:
        """The same network with each bit as a feature.

        Returns:
            A network that takes the rows that `encode` gives.

        Raises:
            InputError: The network's inputs are real numbers.

        Examples:
            >>> network = sc.Network.from_dense([([[1], [-1], [1]], [0])], ["red", "blue", "big"])
            >>> network.grouped({"colour": ["red", "blue"]}).on_bits().feature_names
            ['red', 'blue', 'big']
        """
        return replace(self, encoder=self.encoder.as_bits())

    def grouped(self, groups: Mapping[str, Sequence[object]]) -> Network:
        """The same network with each set of one-hot columns as one feature.

        Args:
            groups: The columns of each new feature, by name or by position. None among them stands for a dropped
                category, so that all of the columns may be 0.

        Returns:
            A network that reads the same columns, and has a level for each category.

        Raises:
            InputError: A column is unknown, is no bit or is listed twice; a set was not one-hot in the training rows;
                or the network's inputs are real numbers.

        Examples:
            >>> network = sc.Network.from_dense([([[1], [-1], [1]], [0])], ["red", "blue", "big"])
            >>> network.grouped({"colour": ["red", "blue"]}).feature_names
            ['colour', 'big']
        """
        return replace(self, encoder=self.encoder.grouped(groups))

    def rounded(self, digits: int) -> Network:
        """A network whose weights have at most `digits` digits. It compiles to less, but may be another function.

        Scores come from the rounded hidden units with the output layer's own weights, since those cost nothing. A
        `ShapCircuitsWarning` says that the function may change.

        Args:
            digits: The most decimal digits in a weight, from 1 to 18.

        Returns:
            The rounded network. The record of its training has no held-out scores, since those were another function's.

        Raises:
            InputError: `digits` is out of range, the network's inputs are real numbers, or a convolution is too large
                to be written out.

        Examples:
            >>> network = sc.Network.from_dense([([[0.31], [0.72]], [0])])
            >>> network.rounded(1).layers[0].weights.tolist()
            [[4, 9]]
        """
        if not isinstance(digits, Integral) or not 1 <= digits <= _MAX_DIGITS:
            raise InputError(f"digits must be a whole number from 1 to {_MAX_DIGITS}, not {digits!r}")
        self.encoder.require_levels()
        digits = int(digits)
        note(f"Weights were rounded to {digits} digits: the function may change, and results are for the rounded one.")
        *hidden, output = self.layers
        layers = [layer.rounded(digits, shared_scale=False) for layer in hidden]
        layers.append(output.rounded(digits, shared_scale=len(output) > 1))  # Scores that compete need one scale.
        training = {name: fact for name, fact in self.training.items() if name != "scores"}
        return replace(self, layers=tuple(layers), training=training)

    def save(self, path: PathLike) -> None:
        """Write the network, with its encoder, as JSON that `load_network` reads.

        Args:
            path: The file. One that exists is replaced only once the new one is whole.

        Raises:
            InputError: The file cannot be written.

        Examples:
            >>> network = sc.Network.from_dense([([[1], [1], [1]], [0])], ["a", "b", "c"])
            >>> network.save("majority.json")
            >>> sc.load_network("majority.json").feature_names
            ['a', 'b', 'c']
        """
        write_text(path, self._as_json(self.training))

    def _as_json(self, training: Mapping[str, Json]) -> str:
        document = {
            "format": FORMAT,
            "version": VERSION,
            "classes": self.classes,
            "training": dict(training),
            "encoder": self.encoder.to_dict(),
            "layers": [layer.to_dict() | {"inputs": layer.n_inputs} for layer in self.layers],
            "readout": None if self.readout is None else self.readout.to_dict(),
        }
        return json.dumps(document, separators=(",", ":")) + "\n"

    @classmethod
    def from_dict(cls, document: Json) -> Network:
        """The network in a parsed file that `save` wrote. Every part of it is checked."""
        check_version(document, FORMAT, VERSION)
        encoder = Encoder.from_dict(field(document, "encoder", dict))
        layers = _read_layers(field(document, "layers", list), encoder.n_bits)
        readout = None
        if layers and document.get("readout") is not None:
            with located(place="the readout"):
                readout = Readout.from_dict(document["readout"], layers[-1].n_inputs)
        classes = items(document, "classes", str)
        training = deepcopy(field(document, "training", dict, {}))
        return cls(encoder=encoder, layers=layers, classes=classes, training=training, readout=readout)


def _unpickled(text: str) -> Network:
    """Pickles name this function, so it must stay."""
    return Network.from_dict(json.loads(text))


def _class_count(n_outputs: int) -> int:
    """A lone output decides between two classes."""
    return max(n_outputs, 2)


def _read_layers(entries: list[Json], n_inputs: int) -> tuple[Layer, ...]:
    """The layers of a saved network, of which the first has `n_inputs` inputs."""
    layers = []
    stored = 0
    n_before = 0
    for number, entry in enumerate(entries, 1):
        with located(place=f"layer {number}"):
            n_read = field(entry, "inputs", int, n_inputs)
            if not n_inputs <= n_read <= max(n_inputs, n_before):
                raise InputError(f"it reads {n_read:,} inputs, where {max(n_inputs, n_before):,} lie before it")
            is_shared = field(entry, "kernel", dict, None) is not None
            kind = SharedLayer if is_shared else Layer
            layer = kind.from_dict(entry, n_read)
            stored += layer.stored
            if stored > _MAX_STORED:
                raise InputError(f"the layers hold more than the limit of {_MAX_STORED:,} numbers")
        layers.append(layer)
        n_inputs = len(layer)
        n_before += len(layer)
    return tuple(layers)
