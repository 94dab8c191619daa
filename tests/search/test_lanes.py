"""Counting with each kind of lanes, and with the table over a narrow first layer, against enumeration."""

import numpy as np
import pytest

import shapcircuits as sc
from shapcircuits.compilers import ordering
from shapcircuits.search import lanes, machine
from tests.oracles import all_levels, all_rows, random_layers, random_network


@pytest.mark.parametrize("most_cells", [1, 200, 2**20])
@pytest.mark.parametrize("seed", range(10))
def test_balls_with_one_or_more_changes_in_a_lane(seed, most_cells, monkeypatch):
    monkeypatch.setattr(lanes, "_MOST_CELLS", most_cells)
    monkeypatch.setattr(machine, "_INPUTS_A_WORD", seed % 2 * 2**30)
    network = random_network(seed)
    levels = all_levels(network)
    centre = seed % len(levels)
    distances = (levels != levels[centre]).sum(axis=1)
    for radius in (1, 2, 3):
        wanted = np.bincount(network.classify(levels[distances <= radius]), minlength=len(network.classes))
        assert sc.class_counts(network, sc.Ball(all_rows(network).iloc[[centre]], radius)).tolist() == wanted.tolist()


@pytest.mark.parametrize(("units", "weights"), [(3, "integer"), (15, "binary"), (15, "integer"), (16, "binary")])
def test_a_table_over_the_first_layer(units, weights, monkeypatch):
    monkeypatch.setattr(machine, "_INPUTS_A_WORD", 0)
    network = sc.Network.from_dense(random_layers(np.random.default_rng(units), [15, units, 6, 4], weights))
    classes = network.classify(all_levels(network))
    assert sc.class_counts(network).tolist() == np.bincount(classes, minlength=4).tolist()
    assert (sc.compile(network, method="direct").classify(all_levels(network)) == classes).all()


@pytest.mark.parametrize("place", [0, 4, 12])
def test_a_table_with_three_levels_above_or_inside_a_vector(place, monkeypatch):
    monkeypatch.setattr(machine, "_INPUTS_A_WORD", 0)
    order = list(range(1, 13))
    order.insert(place, 0)
    monkeypatch.setattr(ordering, "by_weight", lambda problem: order)
    on_bits = sc.Network.from_dense(random_layers(np.random.default_rng(0), [15, 9, 4], "binary"))
    network = on_bits.grouped({"three": ["x0", "x1", "x2"]})
    assert network.encoder.sizes.tolist() == [3] + [2] * 12
    wanted = np.bincount(network.classify(all_levels(network)), minlength=4)
    assert sc.class_counts(network).tolist() == wanted.tolist()
