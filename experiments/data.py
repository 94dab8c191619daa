"""Outside models and data, as the studies and benchmarks read them. `experiments.fetch` downloads them."""

import os
from collections.abc import Sequence
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import pooch

import shapcircuits as sc
from experiments import sources

_VARIABLE = "SHAPCIRCUITS_DATA"
_BESIDE_CHECKOUT = Path(__file__).resolve().parents[2] / "shared" / "data"
_COMMAND = "`make data` (python -m experiments.fetch)"
_MNIST_MEAN = 0.1307 * 255
_MNIST_INK = 100  # A block of four pixels is set from this mean, out of 255.


class AbsentDataError(Exception):
    """Says what is absent, and how to get it."""


def cache_folder() -> Path:
    return pooch.os_cache("shapcircuits") / "data"


def folders() -> list[Path]:
    """Where to look, in order; downloads go into the last. A folder that the user names is the only one."""
    if named := os.environ.get(_VARIABLE):
        return [Path(named).expanduser()]
    return [_BESIDE_CHECKOUT, cache_folder()]


def find(name: str) -> Path:
    """The path of a file or folder of the outside data. A folder counts only with all of its listed files."""
    return _folder_with(name) / name


def housing(*, binarized: bool) -> pd.DataFrame:
    folder = folders()[0]
    if not (folder / "housingc.csv").exists():
        folder = _folder_with(sources.HOUSING)
    return housing_in(folder, binarized=binarized)


def housing_in(folder: Path, *, binarized: bool) -> pd.DataFrame:
    with patch.dict(os.environ, {_VARIABLE: str(folder)}):  # Or else the package would download the table.
        return sc.datasets.load_housing(binarized=binarized)


def spect() -> pd.DataFrame:
    """All 267 rows: the target "diagnosis" and 22 bits."""
    names = ["diagnosis", *(f"F{number}" for number in range(1, 23))]
    parts = [pd.read_csv(find(f"uci/spect/SPECT.{part}.txt"), names=names) for part in ("train", "test")]
    return pd.concat(parts, ignore_index=True)


def usps(part: str, digits: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """The 16 by 16 images of these digits in "train" or "test", and each one's digit."""
    texts = [find(f"usps/16x16/{part}/digit-{digit}.data").read_text() for digit in digits]
    images = [np.array([bit == "1" for bit in text if bit in "01"], np.uint8).reshape(-1, 16, 16) for text in texts]
    return np.concatenate(images), np.repeat(digits, [len(some) for some in images])


def published(name: str) -> sc.Network:
    """One of BNNQuanalyst's networks."""
    return sc.load_network(find(f"bnnquanalyst/models/{name}"))


def grey_digits() -> np.ndarray:
    """5,000 images as 784 numbers from 0 to 255, shuffled."""
    table = pd.read_csv(find("mnist5k/mnist_5k.csv.gz"), header=None).to_numpy()
    return np.random.default_rng(0).permutation(table[:, :-1])


def digits() -> np.ndarray:
    """The same as bits, cut where BNNQuanalyst's networks expect it."""
    return (grey_digits() > _MNIST_MEAN).astype(np.uint8)


def digit_with(players: np.ndarray, count: int) -> np.ndarray:
    """The first of `digits` in which so many of the players are not blank."""
    return next(image for image in digits() if len(np.unique(players[image > 0])) == count)


def mnist() -> tuple[np.ndarray, np.ndarray]:
    """5,000 images in black and white at 14 by 14, and each one's digit."""
    table = pd.read_csv(find("mnist5k/mnist_5k.csv.gz"), header=None).to_numpy()
    blocks = table[:, :-1].reshape(-1, 14, 2, 14, 2).mean(axis=(2, 4))
    return (blocks >= _MNIST_INK).astype(np.uint8), table[:, -1]


def _folder_with(name: str) -> Path:
    files = sources.files_in(name) or [name]
    for folder in folders():
        if all((folder / file).exists() for file in files):
            return folder
    folder = folders()[-1]
    absent = next(file for file in files if not (folder / file).exists())
    raise AbsentDataError(f"{folder / absent} is absent. {_advice(absent)}.")


def _advice(file: str) -> str:
    if file in sources.RECIPES:
        return f"It has no public address, so {_COMMAND} cannot get it. {sources.RECIPES[file]}"
    if file in sources.checksums():
        return f"Run {_COMMAND}, which gets it from {sources.source_of(file)}"
    return f"It is not among the files that {_COMMAND} gets, which experiments/checksums.txt lists"
