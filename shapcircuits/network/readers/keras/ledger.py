"""How Keras lays weights out in HDF5, and which of a file's arrays no layer has taken."""

from __future__ import annotations

import itertools
import re
from dataclasses import dataclass, field

import numpy as np

from shapcircuits.errors import InputError, quoted
from shapcircuits.network.readers.keras.hdf5 import Contents

# The state of metrics, of Larq's counts of flipped weights, and of dropout's random numbers.
_TRAINING_STATE = re.compile(r"^/(_?metrics|_?compiled?_metrics|_loss_tracker)/|/_?(flip_ratio|seed_generator)/")


def numbered_key(key: str, number: int) -> str:
    """In the .keras layout the layers of one class are dense, dense_1, dense_2, ..."""
    return f"{key}_{number}" if number else key


@dataclass
class Ledger:
    """The arrays of a file, each noted as it is taken."""

    contents: Contents
    _taken: set[str] = field(default_factory=set)

    def listed(self, group: str) -> list[str]:
        """The paths of the weights that a group of the .h5 layout lists."""
        names = self.contents.groups.get(group, {}).get("weight_names", [])
        missing = [name for name in names if f"{group}/{name}" not in self.contents.arrays]
        if missing:
            raise InputError(f"the file lists the weights {quoted(missing)}, but does not hold them; save it again")
        return [f"{group}/{name}" for name in names]

    def numbered(self, group: str) -> list[str]:
        """The paths of the weights in a group of the .keras layout."""
        paths = (f"{group}/vars/{number}" for number in itertools.count())
        return list(itertools.takewhile(lambda path: path in self.contents.arrays, paths))

    def take(self, paths: list[str]) -> list[np.ndarray]:
        self._taken.update(paths)
        return [self.contents.arrays[path] for path in paths]

    def check_all_taken(self, advice: str) -> None:
        """An array that no layer took belongs to a part of the model that was not read."""
        left = [path for path in self.contents.arrays if path not in self._taken and not _TRAINING_STATE.search(path)]
        if left:
            raise InputError(f"no layer that was read accounts for the arrays {quoted(sorted(left))}. {advice}")
