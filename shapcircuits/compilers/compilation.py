"""The record of one compilation, and the last steps that every route shares: from a diagram or an SDD to a circuit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from shapcircuits.aliases import Json
from shapcircuits.circuit.circuit import Circuit, Meaning, Stage
from shapcircuits.circuit.diagram import Diagram
from shapcircuits.circuit.reduction import relabel
from shapcircuits.circuit.sdd import Sdd
from shapcircuits.circuit.sources import Labelled, Source
from shapcircuits.compilers.models import class_of, region_of
from shapcircuits.compilers.thesis.ddbc import sdd_to_ddbc
from shapcircuits.features.encoder import Encoder
from shapcircuits.features.regions import Ball, Region, Subcube
from shapcircuits.network.network import Network
from shapcircuits.runtime.budget import Meter

BYTES_AN_ELEMENT = 1000  # What reading an SDD as gates takes, in Python's objects.


@dataclass
class Compilation:
    """What the result will mean, and the stages so far."""

    encoder: Encoder
    classes: tuple[str, ...]  # the model's own
    region: Region
    chosen: int | None  # the class that this compilation must single out
    label: int | None  # the result's: the chosen class, or else the label that a circuit had already
    training: Mapping[str, Json]
    meter: Meter
    stages: list[Stage] = field(default_factory=list)

    @classmethod
    def of(
        cls, model: Network | Circuit, label: object, region: Ball | Subcube | Region | None, meter: Meter
    ) -> Compilation:
        inside = region_of(model, region)
        inherited = model.label if isinstance(model, Circuit) else None
        chosen = None if label is None else class_of(model, label)
        if len(model.classes) == 2 and chosen == 1:
            chosen = None  # The one root is class 1's anyway.
        return cls(
            encoder=model.encoder,
            classes=model.classes,
            region=inside,
            chosen=chosen,
            label=inherited if chosen is None else chosen,
            training=model.training,
            meter=meter,
        )

    @property
    def root_classes(self) -> list[int]:
        """The model's class for each root of the result."""
        if self.chosen is not None:
            return [self.chosen]
        if len(self.classes) == 2:
            return [1]
        return list(range(len(self.classes)))

    def record(self, name: str, size: int, unit: str) -> None:
        """Note a stage that has just ended. It gets all the time that no earlier one has."""
        seconds = self.meter.elapsed - sum(stage.seconds for stage in self.stages)
        self.stages.append(Stage(name=name, size=size, unit=unit, seconds=seconds))

    def labelled(self, source: Source) -> Source:
        """The source with the chosen class singled out, if there is one."""
        return source if self.chosen is None else Labelled(source, self.chosen)

    def from_diagram(self, diagram: Diagram, method: str) -> Circuit:
        """The result, from a diagram that still has all of the model's classes. Its gates wait until needed."""
        if self.chosen is not None:
            # The chosen class goes to terminal 1, the others to 0, and the inputs outside the region to 2.
            is_chosen = np.arange(len(self.classes)) == self.chosen
            outcomes = np.append(is_chosen, 2)
            diagram, _ = relabel(diagram, outcomes[None, :], terminals=3, meter=self.meter)
        self.record("OBDD", len(diagram) - diagram.terminals, "nodes")
        circuit = Circuit.from_diagram(diagram, **self.meaning(f"obdd, {method}"))
        circuit.stages = tuple(self.stages)
        return circuit

    def from_sdd(self, sdd: Sdd, route: str) -> Circuit:
        """The result, from an SDD with one root for each of `root_classes`."""
        self.record("SDD", sdd.size, "elements")
        self.meter.stage = f"reading an SDD of {sdd.size:,} elements as gates"
        self.meter.reserve(BYTES_AN_ELEMENT * sdd.size)
        circuit = sdd_to_ddbc(sdd, self.meaning(route))
        self.record("dDBC", circuit.size, "gates")
        circuit = circuit.normalized(self.meter)
        self.record("dDBCSFi(2)", circuit.size, "gates")
        circuit.stages = tuple(self.stages)
        return circuit

    def meaning(self, route: str) -> Meaning:
        classes = self.classes
        if self.chosen is not None:
            name = self.classes[self.chosen]
            classes = (f"not {name}", name)
        return Meaning(
            encoder=self.encoder,
            classes=classes,
            region=self.region,
            label=self.label,
            route=route,
            training=self.training,
        )
