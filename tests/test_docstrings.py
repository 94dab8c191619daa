"""Every public name has a whole docstring, and every example in the package runs as written."""

import doctest
import importlib.util
import inspect
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import shapcircuits as sc
from tests import public

PACKAGE = Path(sc.__file__).parent
WITH_EXAMPLES = [path for path in sorted(PACKAGE.rglob("*.py")) if ">>> " in path.read_text()]


def sections(thing):
    """The text under each heading of a docstring."""
    return dict(re.findall(r"^(\w+):\n((?:(?: .*)?(?:\n|$))+)", inspect.cleandoc(thing.__doc__), re.MULTILINE))


def parameters(thing):
    is_inherited = inspect.isclass(thing) and not public.is_ours(thing.__init__) and not issubclass(thing, tuple)
    if is_inherited or (inspect.isclass(thing) and issubclass(thing, Exception) and "__init__" not in vars(thing)):
        return []
    return [name for name in inspect.signature(thing).parameters if name not in ("self", "cls") and name[0] != "_"]


def gaps(thing):
    if not thing.__doc__:
        return ["a docstring"]
    if public.is_property(thing):
        return []
    parts = sections(thing)
    described = re.findall(r"^    \**(\w+):", parts.get("Args", "") + parts.get("Attributes", ""), re.MULTILINE)
    missing = [f"the parameter {name}" for name in parameters(thing) if name not in described]
    if ">>> " not in parts.get("Examples", ""):
        missing.append("Examples")
    if "+SKIP" in thing.__doc__:
        missing.append("an example that is not skipped")
    if inspect.isfunction(thing):
        returns_something = thing.__annotations__.get("return") not in (None, "None")
        if returns_something and not parts.keys() & {"Returns", "Yields"}:
            missing.append("Returns")
        if re.search(r"^ +raise ", inspect.getsource(thing), re.MULTILINE) and "Raises" not in parts:
            missing.append("Raises")
    return missing


def test_every_public_name_has_a_whole_docstring():
    pytest.importorskip("tensorflow")
    lacking = [f"{name}: {', '.join(gaps(thing))}" for name, thing in public.everything().items() if gaps(thing)]
    assert not lacking, "\n".join(lacking)


def test_a_gap_in_a_docstring_is_found():
    def halve(number, *, strict=False) -> int:
        """Half of a number.

        Args:
            number: Any even number.
        """
        raise NotImplementedError

    assert gaps(halve) == ["the parameter strict", "Examples", "Returns", "Raises"]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("path", WITH_EXAMPLES, ids=lambda path: path.relative_to(PACKAGE).as_posix())
def test_examples_run(path, tmp_path, monkeypatch, request):
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    if "load_housing(" in path.read_text():
        monkeypatch.setenv("SHAPCIRCUITS_DATA", str(request.getfixturevalue("shared")))
    module = importlib.import_module(".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts))
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
    # An example gets only these names and an empty folder, so that it also runs where a reader pastes it.
    examples = doctest.DocTestFinder().find(module, globs={"np": np, "pd": pd, "sc": sc})
    for number, example in enumerate(examples):
        if "import torch" in example.docstring and importlib.util.find_spec("torch") is None:
            continue
        folder = tmp_path / str(number)
        folder.mkdir()
        monkeypatch.chdir(folder)
        runner.run(example)
    plt.close("all")
    assert runner.tries > 0
    assert runner.failures == 0
