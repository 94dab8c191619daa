"""What a question needs of a model, be it a network or a circuit: its region, a class, and its diagram."""

from typing import Protocol, cast

from shapcircuits.circuit import bdd
from shapcircuits.circuit.circuit import Circuit
from shapcircuits.circuit.diagram import Diagram
from shapcircuits.circuit.sources import GateSource
from shapcircuits.compilers.diagram import obdd
from shapcircuits.errors import InputError
from shapcircuits.features.matching import class_index
from shapcircuits.features.regions import Ball, Region, Subcube
from shapcircuits.network.network import Network
from shapcircuits.network.problem import Problem
from shapcircuits.runtime.budget import Meter


class Fitted(Protocol):
    """An estimator after `fit`."""

    network_: Network


Model = Network | Circuit | Fitted


def unwrapped(model: object) -> Network | Circuit:
    """A fitted estimator's network; anything else as it is."""
    if hasattr(model, "get_params") and not hasattr(model, "network_"):
        raise InputError(
            f"this {type(model).__name__} has no network: fit it first, or pass a Network or a Circuit. To explain "
            "another library's model, pass a function such as its predict"
        )
    return cast(Network | Circuit, getattr(model, "network_", model))


def order_of(circuit: Circuit) -> list[int]:
    """A variable order in which to compile a circuit again: its diagram's, if it has one."""
    if circuit.diagram is None:
        return circuit.gates.variable_order()
    return circuit.diagram.order.tolist()


def diagram_of(model: Network | Circuit, region: Region, meter: Meter) -> Diagram:
    """A model's decision diagram in a region that `region_of` gave, without making gates of it."""
    model.encoder.require_levels()
    if isinstance(model, Network):
        problem = Problem.of(model, region, meter)
        diagram, _ = obdd.to_diagram(problem, obdd.best_method(problem), meter)
        return diagram
    model.require_class_roots()
    if region == model.region:
        return model.to_diagram(meter)
    source = GateSource(model.gates, region)
    return bdd.apply(source, model.encoder.sizes, [order_of(model)], len(model.classes), meter)


def region_of(model: object, region: Ball | Subcube | Region | None) -> Region:
    """The inputs that a question about this model covers: the region asked for, or else a circuit's own."""
    if not isinstance(model, Network | Circuit):
        raise InputError(f"expected a Network or a Circuit, not {type(model).__name__}; load_model reads a file")
    if not len(model.encoder):
        raise InputError("this circuit is a constant with no variables, so only its count has a meaning")
    asked = Region.of(region, model.encoder)
    if isinstance(model, Network):
        return asked
    return model.region.narrowed(None if region is None else asked)


def class_of(model: Network | Circuit, label: object) -> int:
    """The number of the class that a label means."""
    if isinstance(model, Circuit):
        return model.class_of(label)
    return class_index(model.classes, label)
