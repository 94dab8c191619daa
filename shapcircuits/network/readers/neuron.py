"""The .neuron files of nnf2sdd: one unit on inputs of 0 and 1, true when its weighted sum reaches a threshold."""

import re
from fractions import Fraction

import numpy as np

from shapcircuits.errors import InputError, located, quoted
from shapcircuits.features.encoder import MAX_FEATURES
from shapcircuits.network.readers.declarations import ReadRequest
from shapcircuits.network.readers.models import ModelGraph
from shapcircuits.runtime.files import read_text

MAX_NEURON_BYTES = 2**24
_NUMBER_FIELDS = ("size", "weights", "threshold")
_FIELDS = ("name", *_NUMBER_FIELDS)
_NUMBER = re.compile(r"[-+]?([0-9]{1,60}(\.[0-9]{0,60})?|\.[0-9]{1,60})([eE][-+]?[0-9]{1,2})?")


def neuron_graph(request: ReadRequest) -> ModelGraph:
    """Decimals count as written: weights of 0.1 and 0.7 reach a threshold of 0.8."""
    fields = _fields(read_text(request.path, MAX_NEURON_BYTES))
    missing = [key for key in _NUMBER_FIELDS if not fields.get(key)]
    if missing:
        raise InputError(f"the field {quoted(missing)} is missing or empty")
    weights = fields["weights"]
    threshold = fields["threshold"]
    if fields["size"] != [len(weights)] or len(threshold) != 1:
        raise InputError(f"expected one threshold, and a size equal to the number of weights, {len(weights)}")
    graph = ModelGraph((len(weights),), "0/1")
    column = np.array(weights, object)[:, None]
    graph.dense(column, bias=-threshold[0])
    return graph


def _fields(text: str) -> dict[str, list[Fraction]]:
    """The numbers on each line, as in "weights: 1 -2". The name is not kept."""
    fields: dict[str, list[Fraction]] = {}
    for number, line in enumerate(text.splitlines(), 1):
        if not line.strip():
            continue
        key, _, value = (part.strip() for part in line.partition(":"))
        with located(place=f"line {number}"):
            if key not in _FIELDS or key in fields:
                raise InputError(f"expected each of the fields {quoted(_FIELDS)} once, but found {quoted([key])}")
            fields[key] = _numbers(value) if key in _NUMBER_FIELDS else []
    return fields


def _numbers(text: str) -> list[Fraction]:
    words = text.split(maxsplit=MAX_FEATURES)
    if len(words) > MAX_FEATURES:
        raise InputError(f"it has more than the limit of {MAX_FEATURES:,} numbers")
    wrong = [word for word in words if not _NUMBER.fullmatch(word)]
    if wrong:
        raise InputError(f"{quoted(wrong[:1])} is not a finite decimal number with an exponent of at most two digits")
    return [Fraction(word) for word in words]
