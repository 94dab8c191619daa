"""What `load_network` hands to a reader."""

from pathlib import Path
from typing import NamedTuple

from shapcircuits.network.readers.declarations import Declarations
from shapcircuits.runtime.files import PathLike


class Request(NamedTuple):
    """A file or a folder to read, and what the user said about it. An option that the format does not list is unset."""

    path: Path
    declared: Declarations  # The options `inputs`, `activations` and `kernels`, checked.
    weights: PathLike | None
