"""Functions for a child process to run. It imports this module, so that imports little."""

import os


def count_then_raise(error, report):
    yield from range(3)
    if error is not None:
        raise error


def complain_and_exit(report):
    print("last words", flush=True)
    os._exit(7)
