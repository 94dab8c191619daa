"""Exact SHAP values, robustness and reasons for binarized neural networks.

Names load on first use, so that the command and the child processes start quickly.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_EXPORTS = {
    "errors": [
        "BudgetError",
        "InputError",
        "MissingExtraError",
        "ShapCircuitsError",
        "ShapCircuitsWarning",
        "WorkerError",
    ],
    "runtime.budget": ["Budget"],
    "features.regions": ["Ball", "Subcube"],
    "network.network": ["Network"],
    "network.builder": ["LayerStack"],
    "circuit.circuit": ["Circuit"],
    "circuit.gates": ["GateBuilder"],
    "compilers.routes": ["compile"],
    "compilers.steps": ["to_cnf", "to_ddbc", "to_ddbcsfi2", "to_sdd"],
    "formats.networks": ["load_network"],
    "formats.dimacs": ["load_cnf", "save_cnf"],
    "loading": ["load_circuit", "load_model"],
    "formats.tables": ["read_table"],
    "shapley.explainer": ["Explainer"],
    "shapley.result": ["Explanation"],
    "shapley.blackbox": ["black_box_shap"],
    "shapley.comparison": ["compare"],
    "queries.counts": ["class_counts", "essential_features", "feature_marginals", "safe_distance"],
    "queries.robustness": ["counterfactuals", "robustness"],
    "queries.reasons": ["reasons"],
    "queries.behaviour": ["dependence", "model_robustness", "unateness"],
    "training.train": ["train"],
    "training.scores": ["score_table"],
    "training.classifier": ["BinarizedClassifier"],
    "training.images": ["train_image_network"],
    "checking.verify": ["verify"],
    "checking.proofs.check": ["check_proof"],
    "report.page": ["write_report"],
    "report.data": ["ReportData"],
}
_HOME = {name: module for module, names in _EXPORTS.items() for name in names}
_MODULES = {"datasets": "formats.datasets", "plots": "report.plots"}
__all__ = [*_HOME, *_MODULES]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"{__name__}.{_MODULES[name]}")
    if name not in _HOME:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"{__name__}.{_HOME[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted(__all__)
