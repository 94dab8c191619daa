"""How long `verify` takes to prove a circuit equal to its network. Compiling is not timed."""

from collections.abc import Iterator

import numpy as np

import shapcircuits as sc
from benchmarks.measure import Figure, check, timed, within
from benchmarks.networks import random_network


def verifying() -> Iterator[Figure]:
    demo, _ = sc.datasets.load_demo()
    yield _proving("the demo's 13:13:1", demo, None)
    yield _proving("a random 20:20:1", random_network(20, 20, 1), None)
    yield _proving("a random 784:100:10 at radius 2", random_network(784, 100, 10), sc.Ball(np.zeros(784), 2))


def _proving(name: str, network: sc.Network, region: sc.Ball | None) -> Figure:
    circuit = sc.compile(network, region=region)
    ours = timed(lambda: sc.verify(circuit, network), once=True)
    check(ours.result.status == "proved")
    return within(f"verify {name}", ours, None, f"{circuit.size:,} gates, by {ours.result.checks[-1].method}")
