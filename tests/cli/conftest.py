import io
import sys
import warnings

import numpy as np
import pytest

import shapcircuits as sc
from shapcircuits.cli.main import main
from tests.exact_csv import read_csv
from tests.oracles import all_rows, random_layers

NETWORK = sc.Network.from_dense(
    random_layers(np.random.default_rng(4), [6, 5, 1]), list("abcdef"), classes=["no", "yes"]
)
ROWS = all_rows(NETWORK)


def table(text, **options):
    """What a command printed, as a frame."""
    return read_csv(io.StringIO(text), **options)


@pytest.fixture
def run(tmp_path, monkeypatch, capfd):
    """The command in this process, in a folder with model.json and rows.csv. Gives its output, notes and exit code."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("signal.signal", lambda *_: None)
    monkeypatch.setattr("logging.Logger.addHandler", lambda *_: None)
    NETWORK.save("model.json")
    ROWS.to_csv("rows.csv", index=False)

    def run(*arguments, code=0):
        words = arguments[0].split() if len(arguments) == 1 else map(str, arguments)
        monkeypatch.setattr(sys, "argv", ["shapcircuits", *words])
        with warnings.catch_warnings(), pytest.raises(SystemExit) as end:
            main()
        run.out, run.err = capfd.readouterr()
        assert (end.value.code or 0) == code, run.err
        return run.out

    return run
