"""The public interface: the package's names, the result types that its functions return, and their members."""

import functools
import importlib
import inspect
import re
from pathlib import Path

import shapcircuits as sc

# Documented by their full paths, since the package does not export them.
BY_PATH = [
    "shapcircuits.tables.reader.read_chunks",
    "shapcircuits.training.narrow.layers.QuantConv2D",
    "shapcircuits.training.narrow.layers.QuantDense",
]


def is_ours(thing):
    return getattr(thing, "__module__", "").startswith("shapcircuits")


def is_property(member):
    return isinstance(member, property | functools.cached_property)


def exported():
    """Each exported function and class, by the name that users write."""
    found = {}
    for name in sc.__all__:
        thing = getattr(sc, name)
        if not inspect.ismodule(thing):
            found[f"shapcircuits.{name}"] = thing
            continue
        for inner, function in inspect.getmembers(thing, inspect.isfunction):
            if function.__module__ == thing.__name__ and not inner.startswith("_"):
                found[f"{thing.__name__}.{inner}"] = function
    for path in BY_PATH:
        module, _, name = path.rpartition(".")
        found[path] = getattr(importlib.import_module(module), name)
    return found


def result_types(things):
    """The package's own classes that these functions return, other than those among them."""
    found = {}
    for function in filter(inspect.isfunction, things):
        for word in re.findall(r"\w+", str(function.__annotations__["return"])):
            kind = inspect.unwrap(function).__globals__.get(word)
            if inspect.isclass(kind) and is_ours(kind) and kind not in things:
                found[f"{kind.__module__}.{kind.__name__}"] = kind
    return found


def members(kind):
    """The methods and properties that the package gives a class, without those that its libraries add."""
    found = {}
    for owner in filter(is_ours, reversed(kind.__mro__)):
        for name, member in vars(owner).items():
            function = getattr(member, "__func__", member)
            if name.startswith("_") and name != "__call__":
                continue
            if is_property(member) or (inspect.isfunction(function) and is_ours(function)):
                found[name] = function
    return found


def top_level():
    things = exported()
    return things | result_types(list(things.values()))


def plumbing():
    """The members that the reference's filters leave out. They keep working, but are not for users."""
    pages = "\n".join(page.read_text() for page in (Path(__file__).parents[1] / "docs" / "api").glob("*.md"))
    filters = re.findall(r"^::: (\S+)\n +options:\n.*!\^\((.*)\)\$", pages, re.MULTILINE)
    return {f"{path}.{name}" for path, names in filters for name in names.split("|")}


def everything():
    found = top_level()
    for path, thing in list(found.items()):
        if inspect.isclass(thing):
            inherited = list(found.values())
            found |= {f"{path}.{name}": member for name, member in members(thing).items() if member not in inherited}
    hidden = plumbing()
    return {path: thing for path, thing in found.items() if path not in hidden}
