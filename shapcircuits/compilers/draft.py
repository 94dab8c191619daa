"""A compilation that stops at the diagram, and is finished only if someone asks for the circuit."""

from __future__ import annotations

import logging
from typing import NamedTuple

from shapcircuits.circuit.circuit import Circuit
from shapcircuits.circuit.diagram import Diagram
from shapcircuits.compilers import obdd
from shapcircuits.compilers.compilation import Compilation
from shapcircuits.compilers.problem import Problem
from shapcircuits.features.regions import Region
from shapcircuits.network.network import Network
from shapcircuits.runtime.budget import Meter


class Draft(NamedTuple):
    """A network's diagram, before it is made into gates. SHAP needs no more, and the gates take longer."""

    diagram: Diagram
    method: str
    seconds: float

    @classmethod
    def of(cls, network: Network, region: Region, meter: Meter) -> Draft | None:
        """None where the method would be apply, which may have to give way to an SDD."""
        problem = Problem.of(network, region, meter)
        method = obdd.best_method(problem)
        if method == "apply":
            return None
        diagram, method = obdd.to_diagram(problem, method, meter)
        nodes = f"{len(diagram) - diagram.terminals:,}"
        logging.getLogger("shapcircuits").info("Compiled to a diagram of %s nodes in %.2f s.", nodes, meter.elapsed)
        return cls(diagram=diagram, method=method, seconds=meter.elapsed)

    def circuit(self, network: Network, region: Region, meter: Meter) -> Circuit:
        """The finished circuit. Its first stage has the time that the diagram took back then."""
        compilation = Compilation.of(network, label=None, region=region, meter=meter)
        circuit = compilation.from_diagram(self.diagram, self.method)
        first, *later = circuit.stages
        circuit.stages = (first._replace(seconds=self.seconds), *later)
        return circuit
