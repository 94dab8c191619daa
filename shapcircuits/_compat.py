"""All that exists only for earlier releases: their import paths, and the classes that their pickles name.

Programs and pickles both find a class by its module and its name, so one table serves both. It has every path that a
release documented or pickled, and that leads nowhere today. Code in the package never imports by these paths.
"""

import sys
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType

_PACKAGE = "shapcircuits"
_GONE = "_compat:Relic"

# A released "module:name", and where it is today. A line for a whole module serves the names that have no line of their
# own. A name that its module still has is found there first.
_RELEASED = {
    "checking.proofs.check": "proofs.check",
    "compilers.draft": _GONE,
    "compilers.problem": "network.problem",
    "compilers.routes:Draft": _GONE,
    "compilers.steps": "compilers.thesis",
    "compilers.thesis:to_cnf": "compilers.thesis.cnf",
    "compilers.thesis:to_ddbc": "compilers.thesis.ddbc",
    "compilers.thesis:to_ddbcsfi2": "compilers.thesis.ddbcsfi2",
    "compilers.thesis:to_sdd": "compilers.thesis.sdd",
    "formats.dimacs": "circuit.files.dimacs",
    "formats.networks": "loading",
    "formats.tables": "tables.reader",
    "network.kernel:Kernel": "network.shared_layer:FilterBank",
    "network.kernel_layer:KernelLayer": "_compat:_shared_layer",
    "network.kernel_layer:Tests": _GONE,
    "network.readers.request:Request": "network.readers.declarations:ReadRequest",
}


class Relic:
    """An object from an old pickle whose class is gone. It has its attributes, or a named tuple's `fields`."""

    fields: tuple[object, ...]

    def __new__(cls, *fields: object) -> "Relic":
        relic = super().__new__(cls)
        relic.fields = fields
        return relic


def _shared_layer(n_inputs: int, tests: Relic) -> object:
    """A pickled `KernelLayer`, whose units called their bank of filters a kernel."""
    today = import_module(f"{_PACKAGE}.network.shared_layer")
    fields = dict(vars(tests))
    del fields["fields"]
    fields["bank"] = fields.pop("kernel")
    return today.SharedLayer(n_inputs, today.SharedUnits(**fields))


def install() -> None:
    """Make the released paths work. That imports nothing, so it costs nothing until one of them is used."""
    sys.meta_path.insert(0, _ReleasedPaths())


class _ReleasedPaths(MetaPathFinder, Loader):
    """Finds each module of the table, or makes an empty one, and has it look up the names that it lacks."""

    def __init__(self) -> None:
        self._modules = set()
        for path in _RELEASED:
            module, _, _ = path.partition(":")
            while module:
                self._modules.add(f"{_PACKAGE}.{module}")
                module, _, _ = module.rpartition(".")

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if name not in self._modules:
            return None
        spec = PathFinder.find_spec(name, path)
        # A folder that holds only stale bytecode has a spec, but no source.
        if spec is None or spec.origin is None:
            return ModuleSpec(name, self, is_package=True)
        spec.loader.create_module = self.create_module  # type: ignore[method-assign, union-attr]
        return spec

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        module = ModuleType(spec.name)
        vars(module)["__getattr__"] = partial(_look_up, spec.name.removeprefix(f"{_PACKAGE}."))
        return module

    def exec_module(self, module: ModuleType) -> None:
        """A module that is gone has no code to run."""


def _look_up(module: str, name: str) -> object:
    """What a released module had under this name."""
    place = _RELEASED.get(f"{module}:{name}") or _RELEASED.get(module)
    if place is None or name.startswith("__"):
        raise AttributeError(f"module '{_PACKAGE}.{module}' has no attribute {name!r}")
    new_module, _, new_name = place.partition(":")
    return getattr(import_module(f"{_PACKAGE}.{new_module}"), new_name or name)
