"""A compiled model: gates, with the features, classes and region that give them meaning."""

from __future__ import annotations

import dataclasses
import json
import math
import os
from collections.abc import Iterable, Iterator, Mapping
from copy import deepcopy
from dataclasses import dataclass, replace
from numbers import Integral
from typing import TYPE_CHECKING, NamedTuple, NotRequired, TypedDict, Unpack, cast

import numpy as np

from shapcircuits.aliases import Json, Rows
from shapcircuits.circuit import bdd, properties
from shapcircuits.circuit.diagram import Diagram
from shapcircuits.circuit.files.archive import read_archive, write_archive
from shapcircuits.circuit.files.dot import dot_lines, root_lines
from shapcircuits.circuit.files.folder import write_folder
from shapcircuits.circuit.files.nnf import nnf_lines
from shapcircuits.circuit.files.sdd import sdd_lines
from shapcircuits.circuit.gates import NOT, Gates
from shapcircuits.circuit.roots import Roots
from shapcircuits.circuit.sdd import Sdd, vtree_lines
from shapcircuits.circuit.smoothing import smooth
from shapcircuits.circuit.sources import GateSource
from shapcircuits.errors import InputError, located, quoted
from shapcircuits.features.encoder import Encoder
from shapcircuits.features.matching import class_index, class_names
from shapcircuits.features.regions import Region
from shapcircuits.network.layer import Layer
from shapcircuits.network.readout import EXPONENTIAL, Readout
from shapcircuits.runtime.budget import Budget, Meter
from shapcircuits.runtime.documents import field, items
from shapcircuits.runtime.files import PathLike, as_path, write_lines

_BATCH_ROWS = 2**14
_BATCH_CELLS = 2**23  # Rows times roots.
_NNF_SUFFIXES = (".nnf", ".ddnnf")
# A file of such a name would be taken for something else, here or by other tools.
_OTHER_SUFFIXES = (".cnf", ".dimacs", ".vtree", ".json", ".keras", ".h5", ".onnx", ".neuron", ".gz", ".xz", ".bz2")
# The package's own format holds one of these two sets of arrays.
_DIAGRAM_ARRAYS = ("order", "widths", "children")
_GATE_ARRAYS = ("kinds", "starts", "args", "roots")


class Stage(NamedTuple):
    """One step of a compilation: what it made, how large that is, and how long it took."""

    name: str
    size: int
    unit: str
    seconds: float


class Meaning(TypedDict):
    """The fields of a `Circuit` that say what its gates stand for."""

    encoder: Encoder
    classes: tuple[str, ...]
    region: Region
    label: NotRequired[int | None]
    route: NotRequired[str]
    training: NotRequired[Mapping[str, Json]]


@dataclass(eq=False, repr=False)
class Circuit:
    """A deterministic, decomposable circuit. Those from `compile` and `load_circuit` are also smooth with fan-in 2.

    With two classes there is one root, true for class 1; with more, one root for each. Every root is false outside
    the region. To make a circuit of your own, use `GateBuilder` and `Circuit.from_gates`.

    A *score's circuit*, from `compile(network, output="score")`, has instead a root for each of the network's last
    hidden units, and their exact weights. It gives scores, classes and probabilities, and `Explainer` explains its
    score. Counts and the other questions about the class need the class's circuit.

    Attributes:
        gates: The gates, as flat arrays with children first. Those of a diagram are made when first needed.
        encoder: The features, which turn rows into levels.
        classes: The name of each class. A regressor's circuit has none.
        region: The inputs that the circuit covers.
        label: The class of the source model that class 1 stands for, if it was compiled for one label.
        route: How it was made, such as `"obdd, direct"`, `"sdd"` or `"cnf"`.
        stages: The steps of its compilation, each with a `name`, a `size` in some `unit`, and its `seconds`.
        training: What the source network recorded of its training.
        readout: In a score's circuit, the exact weight of each root in each score. Else None.
        decision: In a score's circuit, the network's last layer, which picks the class from the roots. Else None.
        diagram: The same function as a decision diagram, if it came from one or a query has built one.
        sdd: The SDD that it came from, if any.
        is_normal: Whether it is known to be decomposable and smooth, with fan-in 2.

    Examples:
        A majority vote is true on four of its eight inputs:

        >>> network = sc.Network.from_dense([([[1], [1], [1]], [0])], ["a", "b", "c"])
        >>> circuit = sc.compile(network)
        >>> circuit.predict([[1, 1, 0], [0, 0, 1]]).tolist()
        [1, 0]
        >>> circuit.count()
        4
    """

    gates: Gates
    encoder: Encoder
    classes: tuple[str, ...]
    region: Region
    label: int | None = None
    route: str = "built by hand"
    stages: tuple[Stage, ...] = ()
    training: Mapping[str, Json] = dataclasses.field(default_factory=dict)
    readout: Readout | None = None
    decision: Layer | None = None
    # What is known of these very gates. A copy with other gates starts without it.
    diagram: Diagram | None = dataclasses.field(default=None, init=False)
    sdd: Sdd | None = dataclasses.field(default=None, init=False)
    is_normal: bool = dataclasses.field(default=False, init=False)

    if not TYPE_CHECKING:  # A type checker would take any name for an attribute.

        def __getattr__(self, name: str) -> Gates:
            """Python asks here only for what the object lacks: the gates, while they wait."""
            if name != "gates" or self.diagram is None:
                raise AttributeError(f"'Circuit' object has no attribute {name!r}")
            return self.normalized(Meter(Budget(seconds=math.inf, gigabytes=math.inf))).gates

    def __reduce__(self) -> tuple[object, ...]:
        """A pickle holds what a file does, and also the stages and the SDD."""
        header, arrays = self._parts()
        known = {"stages": self.stages, "sdd": self.sdd, "is_normal": self.is_normal}
        return _unpickled, (json.dumps(header), arrays), known

    @classmethod
    def from_gates(cls, gates: Gates, feature_names: Iterable[object] | None = None) -> Circuit:
        """A circuit over bits, from a `GateBuilder`. It must be deterministic, which only `verify` can prove.

        Args:
            gates: What `GateBuilder.finish` returned, for one root and variables of two levels.
            feature_names: A name for each variable; by default x0, x1, and so on.

        Returns:
            A circuit with these very gates, whose class is 1 where the root is true.

        Raises:
            InputError: The gates are not of that kind, the names do not fit them, or a check on random inputs finds
                two children of an OR true together.

        Examples:
            >>> builder = sc.GateBuilder([2, 2])
            >>> root = builder.conjoin([builder.leaf(0, 1), builder.leaf(1, 0)])
            >>> sc.Circuit.from_gates(builder.finish([root]), ["a", "b"])
            <Circuit of 3 gates, 2 features, 2 classes, over all inputs, route: built by hand>
        """
        if not isinstance(gates, Gates):
            raise InputError(f"expected the gates that GateBuilder.finish returns, not {type(gates).__name__}")
        gates.validate()
        if (gates.sizes != 2).any() or len(gates.roots) != 1:
            raise InputError("this takes gates with one root, over variables of two levels")
        properties.refuse_evident_overlap(gates)
        encoder = Encoder.of_bits(len(gates.sizes), feature_names)
        return cls(deepcopy(gates), encoder, classes=("0", "1"), region=Region.whole(encoder))

    @classmethod
    def from_diagram(cls, diagram: Diagram, meter: Meter | None = None, **meaning: Unpack[Meaning]) -> Circuit:
        """A decision diagram as a smooth circuit of fan-in 2. This is the last step of the route `obdd`.

        Without a `meter` the gates wait until they are needed. Counts and SHAP values come from the diagram, and the
        gates take longer than it does.
        """
        circuit = cls(cast(Gates, None), **meaning)
        del circuit.gates
        circuit.diagram = diagram
        circuit.is_normal = True
        return circuit if meter is None else circuit.normalized(meter)

    @property
    def size(self) -> int:
        """The number of gates, leaves included."""
        return len(self.gates)

    @property
    def feature_names(self) -> list[str]:
        """The name of each feature, in order."""
        return list(self.encoder.names)

    @property
    def is_of_a_score(self) -> bool:
        """Whether its roots are hidden units, which add up to a score, and not classes."""
        return self.readout is not None

    @property
    def is_regressor(self) -> bool:
        """Whether it predicts a number, and so has no classes."""
        return not self.classes

    @property
    def has_log_score(self) -> bool:
        """Whether it is a regressor whose score is the logarithm of its prediction, as with `loss="poisson"`."""
        return self.readout is not None and self.readout.activation == EXPONENTIAL

    def __repr__(self) -> str:
        size = f"{self.size:,} gates"
        if self.is_of_a_score:
            size += f", a score of {len(self.gates.roots):,} roots"
        task = "a regressor" if self.is_regressor else f"{len(self.classes)} classes"
        shape = f"{size}, {len(self.encoder)} features, {task}"
        return f"<Circuit of {shape}, over {self.region}, route: {self.route}>"

    def is_decomposable(self, *, budget: Budget | None = None) -> bool:
        """Whether the children of every AND mention disjoint variables. Counts and SHAP need that.

        Args:
            budget: Limits on time and memory; by default `Budget()`.

        Returns:
            The answer, from one pass over the gates.

        Raises:
            BudgetError: The pass would not fit the budget.

        Examples:
            >>> builder = sc.GateBuilder([2, 2])
            >>> a, b = builder.leaf(0, 1), builder.leaf(1, 1)
            >>> a_twice = builder.conjoin([a, builder.conjoin([a, b])])
            >>> sc.Circuit.from_gates(builder.finish([a_twice])).is_decomposable()
            False
        """
        return properties.undecomposable_gate(self.gates, Meter(budget)) is None

    def is_smooth(self, *, budget: Budget | None = None) -> bool:
        """Whether the children of every OR mention the same variables.

        Args:
            budget: Limits on time and memory; by default `Budget()`.

        Returns:
            The answer, from one pass over the gates.

        Raises:
            BudgetError: The pass would not fit the budget.

        Examples:
            In "a, or else not a and b", only the second child mentions b:

            >>> builder = sc.GateBuilder([2, 2])
            >>> only_b = builder.conjoin([builder.leaf(0, 0), builder.leaf(1, 1)])
            >>> either = builder.disjoin([builder.leaf(0, 1), only_b])
            >>> sc.Circuit.from_gates(builder.finish([either])).is_smooth()
            False
        """
        return properties.unsmooth_gate(self.gates, Meter(budget)) is None

    def has_fan_in_2(self) -> bool:
        """Whether no gate has more than two children.

        Returns:
            The answer, for ANDs and ORs alike.

        Examples:
            >>> builder = sc.GateBuilder([2, 2, 2])
            >>> all_three = builder.conjoin(builder.leaf(variable, 1) for variable in range(3))
            >>> sc.Circuit.from_gates(builder.finish([all_three])).has_fan_in_2()
            False
        """
        return properties.wide_gate(self.gates) is None

    def normalized(self, meter: Meter | None = None) -> Circuit:
        """This circuit as a dDBCSFi(2), which may be this very one. `to_ddbcsfi2` does the same with a `Budget`."""
        meter = meter or Meter(None)
        if self.diagram is not None and "gates" not in vars(self):
            self._make_gates(self.diagram, meter)
        if self.is_normal or properties.is_normal(self.gates, meter):
            self.is_normal = True
            return self
        circuit = replace(self, gates=smooth(self.gates, meter))
        circuit.sdd = self.sdd
        circuit.is_normal = True
        return circuit

    def _make_gates(self, diagram: Diagram, meter: Meter) -> None:
        from shapcircuits.circuit.lowering import to_gates  # Its kernels take half a second to load.

        start = meter.elapsed
        self.gates = to_gates(diagram, meter)
        if len(self.stages) == 1:  # The compilation stopped at the diagram.
            self.stages += (Stage("dDBCSFi(2)", self.size, "gates", meter.elapsed - start),)

    def to_diagram(self, meter: Meter) -> Diagram:
        """The same function as a decision diagram. If it came from none, OxiDD builds one, which it then keeps."""
        self.require_class_roots()
        if self.diagram is None:
            source = GateSource(self.gates, self.region)
            order = self.gates.variable_order()
            self.diagram = bdd.apply(source, self.encoder.sizes, [order], len(self.classes), meter)
        return self.diagram

    def require_class_roots(self) -> None:
        """Refuse a score's circuit."""
        if self.is_of_a_score:
            raise InputError(
                "this needs the class's circuit, and that is a score's, whose roots are hidden units. Pass the network "
                'that it came from, or what compile gives without output="score" (--of score)'
            )

    def require_readout(self) -> Readout:
        """The readout, or an error that says how to get one."""
        if self.readout is None:
            raise InputError(
                'a circuit has only classes, unless it is compiled with output="score" (--of score). Do that, or pass '
                "the network that it came from"
            )
        return self.readout

    def class_of(self, label: object) -> int:
        """The circuit's class for a label. If it was compiled for one label, that means a class of the source model."""
        if self.label is None:
            return class_index(self.classes, label)
        own_name = self.classes[1]
        is_own = label == self.label if isinstance(label, Integral) else str(label) == own_name
        if not is_own:
            raise InputError(f"this circuit was compiled for class {own_name!r} alone, not for {label!r}")
        return 1

    def predict(self, rows: Rows) -> np.ndarray:
        """The class of each row.

        Args:
            rows: One row or many, as the source network takes them.

        Returns:
            The number of each row's class, of shape (rows,). `classes` has the names. For a regressor, its
                prediction.

        Raises:
            InputError: The rows do not fit the features, or one lies outside the circuit's region.

        Examples:
            >>> network = sc.Network.from_dense([([[1], [1], [1]], [0])], ["a", "b", "c"])
            >>> rows = pd.DataFrame({"a": [1, 0], "b": [0, 0], "c": [1, 1]})
            >>> sc.compile(network).predict(rows).tolist()
            [1, 0]
        """
        levels = self.region.levels(self.encoder, rows)
        if self.is_regressor:
            scores = self.score_levels(levels)[:, 0]
            return np.exp(scores) if self.has_log_score else scores
        return self.classify(levels)

    def scores(self, rows: Rows) -> np.ndarray:
        """The network's scores, from the gates and weights of a score's circuit.

        Args:
            rows: One row or many, as the source network takes them.

        Returns:
            Floats of shape (rows, outputs), as `Network.scores` gives them.

        Raises:
            InputError: This is a class's circuit, the rows do not fit the features, or one lies outside the region.

        Examples:
            >>> network = sc.Network.from_dense([([[0.5], [2.0]], [0.25])])
            >>> sc.compile(network, output="score").scores([[1, 0], [1, 1]]).tolist()
            [[-1.25], [2.75]]
        """
        return self.score_levels(self.region.levels(self.encoder, rows))

    def probabilities(self, rows: Rows) -> np.ndarray:
        """Each class's probability, from the scores of a score's circuit.

        Args:
            rows: One row or many, as the source network takes them.

        Returns:
            Floats of shape (rows, classes), as `Network.probabilities` gives them.

        Raises:
            InputError: This is a regressor's circuit, or `scores` refuses.

        Examples:
            >>> network = sc.Network.from_dense([([[1], [1]], [0])])
            >>> sc.compile(network, output="score").probabilities([[1, 0]]).tolist()
            [[0.5, 0.5]]
        """
        if self.is_regressor:
            raise InputError("this circuit is a regressor's: it has a score, but no classes and no probabilities")
        return self.require_readout().probabilities(self.scores(rows))

    def classify(self, levels: np.ndarray) -> np.ndarray:
        """`predict` for rows that are already levels. Nothing is checked."""
        if self.diagram is not None:
            return self.diagram.classify(levels)
        classes = np.empty(len(levels), np.int64)
        for batch, truths in self._truths(levels):
            if self.decision is not None:
                classes[batch] = self.decision.elect(truths)
            else:
                classes[batch] = truths[:, 0] if len(self.classes) == 2 else truths.argmax(axis=1)
        return classes

    def score_levels(self, levels: np.ndarray) -> np.ndarray:
        """`scores` for rows that are already levels."""
        readout = self.require_readout()
        scores = np.empty((len(levels), len(readout)))
        for batch, truths in self._truths(levels):
            scores[batch] = readout.scores(truths)
        return scores

    def _truths(self, levels: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """A batch's rows, and each root's truth for them."""
        size = min(_BATCH_ROWS, math.ceil(_BATCH_CELLS / len(self.gates.roots)))
        for start in range(0, len(levels), size):
            batch = slice(start, start + size)
            yield batch, self.gates.evaluate(levels[batch])

    def count(self, label: object = None, *, budget: Budget | None = None) -> int:
        """The exact number of inputs in the region that have one class.

        Args:
            label: The class, by its number or its name; by default, class 1 of two.
            budget: Limits on time and memory; by default `Budget()`.

        Returns:
            The count, as a Python integer of any length.

        Raises:
            InputError: The label is unknown, or is missing where there are more than two classes; or the circuit is
                a score's, or is not decomposable.
            BudgetError: Counting would pass the budget.

        Examples:
            >>> all_three = sc.compile(sc.Network.from_dense([([[1], [1], [1]], [-2])]))
            >>> all_three.count(), all_three.count(0)
            (1, 7)
        """
        self.require_class_roots()
        if label is None and len(self.classes) > 2:
            raise InputError(f"the circuit has {len(self.classes)} classes: pass a label, or use class_counts")
        chosen = 1 if label is None else self.class_of(label)
        if self.diagram is None:
            return self.counts(budget=budget)[chosen]
        return self.diagram.count(chosen, Meter(budget))

    def counts(self, *, budget: Budget | None = None) -> list[int]:
        """The exact number of inputs in the region, for every class.

        Args:
            budget: Limits on time and memory; by default `Budget()`.

        Returns:
            A count for each class, in the order of `classes`. They add up to the size of the region.

        Raises:
            InputError: The circuit is a score's, or is not decomposable.
            BudgetError: Counting would pass the budget.

        Examples:
            With a held at 1, a majority fails only where b and c are both 0:

            >>> network = sc.Network.from_dense([([[1], [1], [1]], [0])], ["a", "b", "c"])
            >>> sc.compile(network, region=sc.Subcube([1, 0, 0], free=["b", "c"])).counts()
            [1, 3]
        """
        return self.counts_under(Meter(budget))

    def counts_under(self, meter: Meter) -> list[int]:
        """`counts`, as one step of a longer job."""
        self.require_class_roots()
        if self.diagram is not None:
            return [self.diagram.count(terminal, meter) for terminal in range(len(self.classes))]
        counts = self.normalized(meter).gates.counts(meter)
        if len(counts) > 1:
            return counts
        # A lone root is class 1, and class 0 has the rest of the region.
        n_inputs = self.region.size(self.encoder.sizes)
        return [n_inputs - counts[0], counts[0]]

    def to_dot(self, root: int | None = None) -> str:
        """The gates in Graphviz's language, DOT.

        Args:
            root: Draws only this root, counted from 0, with each test of a feature's levels as one box. A score's
                roots are numbered as the network's last hidden units are.

        Returns:
            The text of a directed graph, with an edge from each gate to each of its children.

        Raises:
            InputError: There is no such root.

        Examples:
            >>> builder = sc.GateBuilder([2, 2])
            >>> root = builder.conjoin([builder.leaf(0, 1), builder.leaf(1, 0)])
            >>> print(sc.Circuit.from_gates(builder.finish([root]), ["a", "b"]).to_dot())
            digraph circuit {
              g0 [shape=box, label="a"];
              g1 [shape=box, label="not b"];
              g2 [label="AND"];
              g2 -> g0;
              g2 -> g1;
              c0 [shape=plaintext, label="class 1"];
              c0 -> g2;
            }
        """
        n_roots = len(self.gates.roots)
        if self.is_of_a_score:
            names = [f"unit {number}" for number in range(n_roots)]
        else:
            names = [f"class {name}" for name in self.classes[-n_roots:]]
        if root is None:
            lines = dot_lines(self.gates, self.encoder, names)
        elif isinstance(root, Integral) and 0 <= root < n_roots:
            lines = root_lines(Roots(self.gates)[root], self.encoder, names[root])
        else:
            raise InputError(f"there is no root {quoted([root])}: they are numbered from 0 to {n_roots - 1}")
        return "\n".join(lines) + "\n"

    def save(self, path: PathLike, *, root: int | None = None) -> None:
        """Write the circuit to a file, whole or not at all.

        Args:
            path: The file, whose suffix chooses the format. `.nnf` and `.ddnnf` are c2d's format, and `.sdd` is the SDD
                package's, with a `.vtree` beside it; these hold one function of bits and no names. `.dot` and `.gv` are
                for Graphviz. Any other, such as `.circuit`, is the package's own, which keeps the features, the classes
                and the region. For a score's circuit, `.nnf` or a last slash names a new folder, which gets a file in
                c2d's format for each root, and `weights.json`.
            root: The one root to draw, as in `to_dot`.

        Raises:
            InputError: The format cannot hold this circuit, the suffix belongs to another kind of file (such as `.cnf`,
                `.json` or `.gz`), or the file cannot be written.
            BudgetError: The format needs a decision diagram, and building one would pass the default budget.

        Examples:
            >>> network = sc.Network.from_dense([([[1], [1], [1]], [0])], ["a", "b", "c"])
            >>> sc.compile(network).save("majority.circuit")
            >>> sc.load_circuit("majority.circuit").feature_names
            ['a', 'b', 'c']
        """
        suffix = as_path(path).suffix.lower()
        is_export = suffix in _NNF_SUFFIXES or os.fspath(path).endswith(("/", os.sep)) or as_path(path).is_dir()
        with located(path):
            if suffix in (".dot", ".gv"):
                write_lines(path, self.to_dot(root).splitlines())
            elif root is not None:
                raise InputError("a root is chosen only for a drawing, .dot. Any other format holds all of them")
            elif self.readout is not None and self.decision is not None and is_export:
                gates = self.normalized().gates
                write_folder(path, gates, self.encoder, self.region, self.classes, self.readout, self.decision)
            elif suffix in (*_NNF_SUFFIXES, ".sdd"):
                self._export(path, suffix)
            elif suffix in _OTHER_SUFFIXES:
                raise InputError(f"a circuit cannot be written as {suffix}; use .circuit, .nnf, .sdd or .dot")
            else:
                write_archive(path, *self._parts())

    def _export(self, path: PathLike, suffix: str) -> None:
        """Write an .nnf or an .sdd file."""
        if self.is_of_a_score:
            raise InputError("a .sdd file holds one function, and a score's circuit has many: use .nnf or .circuit")
        if len(self.classes) > 2 or set(self.encoder.sizes) != {2}:
            raise InputError(
                f"a {suffix} file holds one Boolean function of bits: compile for one label, and use network.on_bits() "
                "where features have more than two levels"
            )
        meter = Meter(None)
        if suffix == ".sdd":
            sdd = self.sdd or Sdd.from_diagram(self.to_diagram(meter))
            write_lines(as_path(path).with_suffix(".vtree"), vtree_lines(sdd.vtree))
            write_lines(path, sdd_lines(sdd))
            return
        gates = self.gates
        # The format has no NOT, and takes the last gate for the root. The gates of an SDD meet both conditions.
        if NOT in gates.kinds or gates.roots[0] != self.size - 1:
            gates = Sdd.from_diagram(self.to_diagram(meter)).to_gates()
        write_lines(path, nnf_lines(gates))

    def _parts(self) -> tuple[dict[str, Json], dict[str, np.ndarray]]:
        """The header and the arrays of the package's own format."""
        header: dict[str, Json] = {
            "encoder": self.encoder.to_dict(),
            "classes": self.classes,
            "region": self.region.to_dict(),
            "label": self.label,
            "route": self.route,
            "training": dict(self.training),
        }
        if self.readout is not None and self.decision is not None:
            header |= {"readout": self.readout.to_dict(), "decision": self.decision.to_dict()}
        # Gates that came from a diagram follow from it, and the diagram is far smaller.
        if self.diagram is not None and self.route.startswith("obdd"):
            header["root"] = self.diagram.root
            arrays = {name: getattr(self.diagram, name) for name in _DIAGRAM_ARRAYS}
        else:
            arrays = {name: getattr(self.gates, name) for name in _GATE_ARRAYS}
        return header, arrays

    @classmethod
    def load(cls, path: PathLike, budget: Budget | None = None) -> Circuit:
        """Read the package's own format, as it is. `load_circuit` reads all formats, and also makes the result smooth.

        Args:
            path: A file that `save` wrote in the package's own format.
            budget: Limits on time and memory; by default `Budget()`.

        Returns:
            The circuit, without its `stages` and its `sdd`, which are not saved.

        Raises:
            InputError: The file cannot be read, is of another format or a later version, or is damaged.
            BudgetError: The file holds a decision diagram, and its gates would pass the budget.

        Examples:
            >>> network = sc.Network.from_dense([([[1], [1], [1]], [0])], ["a", "b", "c"])
            >>> sc.compile(network).save("majority.circuit")
            >>> sc.Circuit.load("majority.circuit").count()
            4
        """
        header, arrays = read_archive(path)
        with located(path):
            circuit = _from_parts(header, arrays)
            return circuit if circuit.diagram is None else circuit.normalized(Meter(budget))


def _unpickled(header: str, arrays: dict[str, np.ndarray]) -> Circuit:
    """Pickles name this function, so it must stay."""
    return _from_parts(json.loads(header), arrays)


def _from_parts(header: Json, arrays: dict[str, np.ndarray]) -> Circuit:
    """The circuit that the package's own format describes, checked."""
    meaning = _read_meaning(header)
    sizes = meaning["encoder"].sizes
    n_classes = len(meaning["classes"])
    if arrays.keys() == set(_DIAGRAM_ARRAYS) and "readout" not in header:
        diagram = Diagram(sizes, terminals=n_classes + 1, root=field(header, "root", int), **arrays)
        diagram.validate()
        return Circuit.from_diagram(diagram, **meaning)
    if arrays.keys() != set(_GATE_ARRAYS):
        raise InputError("the file holds neither a whole set of gates nor a whole diagram")
    gates = Gates(sizes, **arrays)
    gates.validate()
    if "readout" in header:
        return _with_weights(Circuit(gates, **meaning), header)
    wanted_roots = n_classes if n_classes > 2 else 1
    if len(gates.roots) != wanted_roots:
        raise InputError(f"{len(gates.roots)} roots do not fit {n_classes} classes")
    return Circuit(gates, **meaning)


def _with_weights(circuit: Circuit, header: Json) -> Circuit:
    """A score's circuit, from its gates and the rest of the header."""
    n_roots = len(circuit.gates.roots)
    with located(place="the roots' weights"):
        readout = Readout.from_dict(field(header, "readout", dict), n_roots)
        decision = Layer.from_dict(field(header, "decision", dict), n_roots)
        n_classes = {max(len(readout), 2), max(len(decision), 2), len(circuit.classes) or 2}
        if len(n_classes) > 1 or (circuit.is_regressor and len(readout) > 1):
            raise InputError(
                f"{len(readout)} scores and {len(decision)} sums do not fit {len(circuit.classes)} classes"
            )
        if circuit.classes and readout.activation == EXPONENTIAL:
            raise InputError(f"only a regressor can have the last activation {EXPONENTIAL!r}")
    if circuit.label is not None or circuit.region.radius is not None:
        raise InputError("a score's circuit has neither a label nor a ball")
    return replace(circuit, readout=readout, decision=decision)


def _read_meaning(header: Json) -> Meaning:
    """What the header of a file in the package's own format says of the circuit, checked."""
    encoder = Encoder.from_dict(field(header, "encoder", dict))
    names = items(header, "classes", str)
    is_regressor = not names and "readout" in header
    return Meaning(
        encoder=encoder,
        classes=() if is_regressor else class_names(max(len(names), 2), names),
        region=Region.from_dict(field(header, "region", dict), encoder),
        label=field(header, "label", int, None),
        route=field(header, "route", str),
        training=field(header, "training", dict, {}),
    )
