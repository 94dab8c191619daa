"""Keras on TensorFlow, started quietly. That takes seconds, so import this module, and those that use it, late."""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from shapcircuits.errors import BudgetError, InputError, import_extra
from shapcircuits.runtime.budget import GIGABYTE
from shapcircuits.runtime.limits import address_room, spare_addresses

_TENSORFLOW_ADDRESSES = 2 * GIGABYTE
_STDERR = 2


@contextmanager
def _muted() -> Iterator[None]:
    """Discard standard error. TensorFlow writes its first lines there from C++, whatever its log level."""
    with ExitStack() as stack:
        with suppress(OSError):
            saved = os.dup(_STDERR)
            stack.callback(os.close, saved)
            stack.callback(os.dup2, saved, _STDERR)
            sink = stack.enter_context(Path(os.devnull).open("wb"))
            os.dup2(sink.fileno(), _STDERR)
        yield


# Out of address space, TensorFlow aborts the process, and its last words would be discarded.
if "tensorflow" not in sys.modules and address_room() < _TENSORFLOW_ADDRESSES:
    raise BudgetError(
        f"TensorFlow reserves {_TENSORFLOW_ADDRESSES / GIGABYTE:g} GB of address space, and ulimit leaves "
        f"{address_room() / GIGABYTE:.1f} GB. Raise the limit, or train wide (wide=True; --wide), which does without"
    )
spare_addresses()
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
with _muted():
    tf: Any = import_extra("tensorflow", "train")
    keras: Any = import_extra("keras", "train")
    tf.function(tf.negative, jit_compile=True, autograph=False)(tf.ones(1))  # XLA announces its first use.

if keras.backend.backend() != "tensorflow":
    raise InputError(f"training needs Keras on TensorFlow, not {keras.backend.backend()}. Set KERAS_BACKEND=tensorflow")
