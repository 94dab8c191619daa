"""BNNQuanalyst's model folders: blk1, blk2, ... and out_blk, each with one CSV file for each array."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from shapcircuits.errors import InputError, damage, located, quoted
from shapcircuits.network.graph.numbers import finite_array
from shapcircuits.network.readers.declarations import ReadRequest
from shapcircuits.network.readers.models import ModelGraph
from shapcircuits.network.staircase import SIGN
from shapcircuits.runtime.files import read_text

MAX_CSV_BYTES = 2**27
_DENSE_FILES = ("lin_weight.csv", "lin_bias.csv")
_NORM_FILES = ("bn_weight.csv", "bn_bias.csv", "bn_mean.csv", "bn_var.csv")


def folder_graph(request: ReadRequest) -> ModelGraph:
    """Hidden blocks are a dense layer, a batch norm with no epsilon, and a sign; inputs are -1/+1."""
    folder = request.path
    blocks = _block_names(folder)
    _check_all_read(folder, blocks)
    first_weights = _matrix(folder / blocks[0] / "lin_weight.csv")
    graph = ModelGraph(first_weights.shape[1:], "-1/+1")
    for block in blocks:
        weights = first_weights if block == blocks[0] else _matrix(folder / block / "lin_weight.csv")
        n_units = len(weights)
        bias = _vector(folder / block / "lin_bias.csv", n_units)
        norm = []
        if block != "out_blk":
            norm = [_vector(folder / block / name, n_units) for name in _NORM_FILES]
        with graph.layer(block, "block"):
            graph.dense(weights.T, bias)
            if norm:
                gamma, beta, mean, variance = norm
                graph.batch_norm(gamma, beta, mean, variance, epsilon=0)
                graph.activate(SIGN, block)
    return graph


def _block_names(folder: Path) -> list[str]:
    if not (folder / "out_blk").is_dir():
        raise InputError(
            "this folder is no BNNQuanalyst model: it has no out_blk. Save a TensorFlow SavedModel as .keras or .h5"
        )
    n_hidden = sum(1 for path in folder.iterdir() if re.fullmatch(r"blk\d+", path.name))
    hidden = [f"blk{number}" for number in range(1, n_hidden + 1)]
    return [*hidden, "out_blk"]


def _check_all_read(folder: Path, blocks: list[str]) -> None:
    """An array that is passed over would be a part of the model that is missing from the network."""
    read = {folder / block / name for block in blocks for name in _DENSE_FILES}
    read |= {folder / block / name for block in blocks[:-1] for name in _NORM_FILES}
    stored = {*folder.glob("*/lin_*.csv"), *folder.glob("*/bn_*.csv")}
    left = sorted(path.relative_to(folder) for path in stored - read)
    if left:
        raise InputError(
            f"the arrays {quoted(left)} have no place in the model: blocks run from blk1 without a gap, and out_blk "
            "has no batch norm. Remove them if they are not part of it"
        )


def _matrix(path: Path) -> np.ndarray:
    lines = [line for line in read_text(path, MAX_CSV_BYTES).splitlines() if line.strip()]
    with located(path):
        if not lines:
            raise InputError("the file is empty")
        with damage("expected rows of numbers between commas"):
            matrix = np.loadtxt(lines, delimiter=",", ndmin=2, comments=None)
            return finite_array(matrix, "numbers")


def _vector(path: Path, size: int) -> np.ndarray:
    matrix = _matrix(path)
    if matrix.shape not in ((1, size), (size, 1)):
        raise InputError(
            f"it holds {matrix.size} numbers, but lin_weight.csv has {size} rows, one for each unit", file=path
        )
    return matrix.ravel()
