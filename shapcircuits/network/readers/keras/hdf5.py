"""The arrays and attributes of an HDF5 file, read within limits and from that file alone; and which are used."""

from __future__ import annotations

import io
import itertools
import math
import re
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from shapcircuits.errors import BudgetError, InputError, WorkerError, damage, located, quoted
from shapcircuits.runtime.budget import Budget, Meter
from shapcircuits.runtime.child import Report, run_in_child

if TYPE_CHECKING:
    import h5py

MAGIC = b"\x89HDF\r\n\x1a\n"
MAX_OBJECTS = 10_000
MAX_DEPTH = 48
MAX_NUMBERS = 25_000_000
BUDGET = Budget(seconds=20, gigabytes=3)
_ATTRIBUTES = ("model_config", "layer_names", "weight_names", "name")
_SKIPPED = ("optimizer", "optimizer_weights")
_MOST_BYTES_A_NUMBER = 8
_FILTERS = {1, 2, 3}  # deflate, shuffle and fletcher32; HDF5 would look for a plug-in to run for any other
# The state of metrics, of Larq's counts of flipped weights, and of dropout's random numbers.
_TRAINING_STATE = re.compile(r"^/(_?metrics|_?compiled?_metrics|_loss_tracker)/|/_?(flip_ratio|seed_generator)/")


@dataclass
class Contents:
    """Arrays by path, and for every group the attributes that Keras uses, each as a list of texts."""

    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    groups: dict[str, dict[str, list[str]]] = field(default_factory=dict)


def read_hdf5(content: bytes | bytearray) -> Contents:
    """Read in a child process: one wrong byte can make the HDF5 library crash or loop for ever."""
    meter = Meter(BUDGET, advice="")
    meter.stage = "reading HDF5 data"
    try:
        return run_in_child(_read, (content,), meter, "Reading the model")
    except (BudgetError, WorkerError) as error:
        raise InputError(f"the HDF5 data is most likely damaged: {error.cause.strip()}") from error


def _read(content: bytes | bytearray, report: Report) -> Contents:
    import h5py

    cause = "this is not HDF5 data, or it is damaged or cut short; copy or save it again"
    with damage(cause), h5py.File(io.BytesIO(content), "r") as file:
        return _walk(file)


def _walk(file: h5py.File) -> Contents:
    """Everything but the optimizer's state. Hard links can form a cycle, which the limits end."""
    import h5py

    contents = Contents()
    waiting = [("", file)]
    seen = 0
    room = MAX_NUMBERS
    while waiting:
        path, group = waiting.pop()
        contents.groups[path] = {key: _texts(group.attrs[key]) for key in _ATTRIBUTES if key in group.attrs}
        for name in group:
            seen += 1
            if seen > MAX_OBJECTS or path.count("/") > MAX_DEPTH:
                raise InputError(f"it has more than {MAX_OBJECTS:,} objects, or groups more than {MAX_DEPTH} deep")
            if not path and name in _SKIPPED:
                continue
            inner = f"{path}/{name}".replace("\\", "/")  # Keras 2 on Windows joins names with a backslash.
            with located(place=quoted([inner])):
                link = group.get(name, getlink=True)
                if not isinstance(link, h5py.HardLink):
                    raise InputError(
                        "it is a link to another place or file, and links are not followed; save the model again"
                    )
                item = group[name]
                if isinstance(item, h5py.Group):
                    waiting.append((inner, item))
                elif isinstance(item, h5py.Dataset):
                    contents.arrays[inner] = _array(item, room)
                    room -= item.size
    return contents


def _texts(value: object) -> list[str]:
    values = value.ravel().tolist() if isinstance(value, np.ndarray) else [value]
    return [item.decode() if isinstance(item, bytes) else str(item) for item in values]


def _array(dataset: h5py.Dataset, room: int) -> np.ndarray:
    """The dataset's numbers, if they are plain, are in this file, and are no more than `room`."""
    storage = dataset.id.get_create_plist()
    if dataset.is_virtual or storage.get_external_count():
        raise InputError("its numbers are stored in another file, and other files are not read; save the model again")
    filters = {storage.get_filter(index)[0] for index in range(storage.get_nfilters())}
    if not filters <= _FILTERS:
        raise InputError("it is compressed with something other than gzip; repack the file with h5repack -f NONE")
    if dataset.dtype.kind not in "biuf" or dataset.dtype.itemsize > _MOST_BYTES_A_NUMBER or dataset.shape is None:
        raise InputError("it does not hold plain numbers; save the model in float32")
    size = math.prod(dataset.shape)
    chunk_size = math.prod(dataset.chunks or ())  # A chunk is unpacked whole, and can be larger than its dataset.
    if max(size, chunk_size) > room:
        raise InputError(f"with its shape of {dataset.shape} the file passes the limit of {MAX_NUMBERS:,} numbers")
    if dataset.size and not dataset.id.get_storage_size():
        raise InputError("it has a shape, but its numbers were never written; save the model again")
    return np.asarray(dataset[()])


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
