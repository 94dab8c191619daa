import csv

import numpy as np

import shapcircuits as sc


def cases(shared):
    """Each published count, as its network, its region and the counts."""
    folder = shared / "bnnquanalyst"
    with (folder / "class_counts.csv").open() as stream:
        for model, instance, words, *counts in list(csv.reader(stream))[1:]:
            row = np.loadtxt(folder / "inputs" / f"{instance}.txt")
            network = sc.load_network(folder / "models" / model)
            yield network, region_around(row, words, folder), list(map(int, counts))


def region_around(row, words, folder):
    kind, _, argument = words.partition(" ")
    if kind == "free":
        return sc.Subcube(row, np.loadtxt(folder / "inputs" / f"{argument}.txt", int))
    if kind == "radius":
        return sc.Ball(row, int(argument))
    return None


def test_every_known_count(shared):
    found = [(sc.class_counts(network, region).tolist(), counts) for network, region, counts in cases(shared)]
    assert len(found) == 21
    assert all(ours == known for ours, known in found)


def test_compiled_circuits_give_the_known_counts(shared):
    small = [(network, region, counts) for network, region, counts in cases(shared) if sum(counts) < 2 * 10**6]
    assert len(small) == 14
    for network, region, counts in small:
        assert sc.compile(network, region=region).counts() == counts


def test_robustness_of_a_network_of_784_inputs(shared):
    folder = shared / "bnnquanalyst"
    network = sc.load_network(folder / "models" / "mnist_bnn_4_blk_784_50_50_50_50_10")
    row = np.loadtxt(folder / "inputs" / "instance_7_784.txt").astype(int)
    one_flip = (network.predict(row ^ np.eye(784, dtype=int)) != 7).any()
    assert sc.robustness(network, row)["distance"].item() == (1 if one_flip else 2)
    assert network.predict(sc.counterfactuals(network, row)).item() == 3
