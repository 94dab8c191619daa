"""All that exists only for earlier releases: their import paths, and the classes that their pickles name.

Programs and pickles both find a class by its module and its name, so one table serves both. It has every path that a
release documented or pickled, and that leads nowhere today. Code in the package never imports by these paths.
"""

import sys
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from functools import partial
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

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
    "features.bits": "features.feature",
    "formats.dimacs": "circuit.files.dimacs",
    "formats.networks": "loading",
    "formats.tables": "tables.reader",
    "network.kernel:Kernel": _GONE,
    "network.kernel_layer:KernelLayer": "_compat:_shared_layer",
    "network.kernel_layer:Tests": _GONE,
    "network.readers.request:Request": "network.readers.declarations:ReadRequest",
    "report.rows": "report.data",
    "shapley.blackbox": "shapley.baselines.blackbox",
    "shapley.comparison": "shapley.baselines.comparison",
    "shapley.estimator": "shapley.estimate.estimator",
    "shapley.cells:_Worded": "shapley.for_shap",
    "shapley.result:_Worded": "shapley.for_shap",
    # An explainer's pickle held its engines. `explainer_state` takes the arguments, and leaves these.
    "shapley.coalition_sweep:CoalitionSweeper": _GONE,
    "shapley.explainer:_Ready": _GONE,
    "shapley.game:Recipe": _GONE,
    "shapley.plan:Plan": _GONE,
    "shapley.potential:Tabulator": _GONE,
    "shapley.sparse_pass:SparsePass": _GONE,
    "shapley.sparse_pass:_Sparse": _GONE,
    "shapley.sweep:Sweeper": _GONE,
    "shapley.traversal:Traverser": _GONE,
    "shapley.traversal:_Graph": _GONE,
    "shapley.units.ballot:Ballot": _GONE,
    "shapley.units.circuits:Cone": _GONE,
    "shapley.units.circuits:_Compiled": _GONE,
    "shapley.units.method:Units": _GONE,
    "shapley.units.polynomials:_Draws": _GONE,
    "shapley.units.polynomials:_Sum": _GONE,
    "shapley.units.spreading:Walk": _GONE,
    "shapley.units.tables:_Index": _GONE,
    "shapley.units.uniform_votes:UniformVotes": _GONE,
    "shapley.units.votes:VotesAgainstRows": _GONE,
    "shapley.units.votes:_Background": _GONE,
    "shapley.units.votes:_Rows": _GONE,
    "shapley.units.votes:_Votes": _GONE,
    "shapley.whole:WholeCircuit": _GONE,
    "training.classifier": "training.estimators",
    "training.images": "training.narrow.images",
    "training.layers": "training.narrow.layers",
    "training.regressor": "training.estimators",
}


class Relic:
    """An object from an old pickle whose class is gone. It has its attributes, or a named tuple's `fields`."""

    fields: tuple[object, ...]

    def __new__(cls, *fields: object) -> "Relic":
        relic = super().__new__(cls)
        relic.fields = fields
        return relic


class OlderEstimator:
    """A classifier or a regressor that was pickled before these options existed finds them here."""

    special_values: Collection[float] | Mapping[Hashable, Collection[float]] | None = None
    monotone: Mapping[Hashable, int] | None = None
    loss: str | None = None
    power: float | None = None
    max_tests: int | None = None
    budget: object = None


class OlderClassifier:
    """A classifier that was pickled before these options existed finds them here."""

    wide: bool = False
    class_weight: Mapping[object, float] | str | None = None
    categorical: Iterable[Hashable] | None = None
    max_categories: int | None = None


def _shared_layer(n_inputs: int, tests: Relic) -> object:
    """A pickled `KernelLayer`, whose units called their bank of filters a kernel."""
    today = import_module(f"{_PACKAGE}.network.shared_layer")
    fields = dict(vars(tests))
    del fields["fields"]
    kernel = fields.pop("kernel")
    bank = today.FilterBank(kernel.patches, kernel.variants, kernel.filters)
    one_step_each = import_module("numpy").ones_like(fields["signs"])
    return today.SharedLayer(n_inputs, today.SharedUnits(bank=bank, steps=one_step_each, **fields))


def explainer_state(old: dict[str, Any]) -> dict[str, Any]:
    """What an `Explainer` pickles today, from the attributes that it had in either release."""
    settings = {"exact": old["_exact"], "method": old.get("_method", "auto"), "route": old.get("_route", "auto")}
    game = None
    if old.get("_ready") is not None:  # 0.1.0, compiled
        game, circuit, _ = old["_ready"].fields
        settings |= {"method": "circuit", "circuit": circuit}
    elif "_ready" in old:  # 0.1.0, waiting for a table's column names
        model, settings["route"], options = old["_recipe"]
    elif old["_choice"] is not None:
        choice = vars(old["_choice"])
        game = choice["game"]
        settings |= {"circuit": choice["_circuit"], "is_prepared": choice["_compiled"] is not None}
    else:
        model = old["_recipe"].model
        options = old["_recipe"]._options
    if game is None:
        recipe = {"model": model, **options}
    else:
        recipe = import_module(f"{_PACKAGE}.shapley.recipe").Recipe.of_game(game, old["_budget"])._asdict()
    return {"version": 1, "recipe": recipe, "settings": settings}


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
        """A module that is gone runs the one that took its place, whose import may register Keras layers."""
        moved = _RELEASED.get(module.__name__.removeprefix(f"{_PACKAGE}."))
        if moved and moved != _GONE:
            import_module(f"{_PACKAGE}.{moved}")


def _look_up(module: str, name: str) -> object:
    """What a released module had under this name."""
    place = _RELEASED.get(f"{module}:{name}") or _RELEASED.get(module)
    if place is None or name.startswith("__"):
        raise AttributeError(f"module '{_PACKAGE}.{module}' has no attribute {name!r}")
    new_module, _, new_name = place.partition(":")
    return getattr(import_module(f"{_PACKAGE}.{new_module}"), new_name or name)
