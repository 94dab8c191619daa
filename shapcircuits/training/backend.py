"""Keras on TensorFlow, started quietly. That takes seconds, so import this module, and those that use it, late."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from shapcircuits.errors import InputError, import_extra


@contextmanager
def _muted() -> Iterator[None]:
    """Discard standard error. TensorFlow writes its first lines there from C++, whatever its log level."""
    with ExitStack() as stack:
        with suppress(OSError):
            saved = os.dup(2)
            stack.callback(os.close, saved)
            stack.callback(os.dup2, saved, 2)
            os.dup2(stack.enter_context(Path(os.devnull).open("wb")).fileno(), 2)
        yield


os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
with _muted():
    tf: Any = import_extra("tensorflow", "train")
    keras: Any = import_extra("keras", "train")
    tf.function(tf.negative, jit_compile=True, autograph=False)(tf.ones(1))  # XLA announces its first use.

if keras.backend.backend() != "tensorflow":
    raise InputError(f"training needs Keras on TensorFlow, not {keras.backend.backend()}. Set KERAS_BACKEND=tensorflow")
