"""What plainly cannot compile is refused before it starts, and nothing else is."""

import numpy as np
import pytest

import shapcircuits as sc
from tests.oracles import random_layers

AT_ONCE = "while (sampling the states|measuring how its units overlap)"


def wide_first_layer(bias=0):
    return np.random.default_rng(0).choice([-1, 1], (120, 40)), np.full(40, bias)


def test_a_wide_dense_network_is_refused_at_once():
    with pytest.raises(sc.BudgetError, match=f"needs over .* {AT_ONCE}.*Try a region.*--of score"):
        sc.compile(sc.Network.from_dense(random_layers(np.random.default_rng(0), [120, 40, 3])))


def test_the_published_networks_that_cannot_compile(shared):
    folders = (shared / "bnnquanalyst" / "models").glob("*_blk_[147][08][04]_*")
    networks = [sc.load_network(folder) for folder in folders]
    networks.append(sc.load_network(shared / "larq-mnist" / "mnist_bnn_unconverted.h5", inputs="0/1"))
    assert len(networks) == 12
    for network in networks:
        with pytest.raises(sc.BudgetError, match=AT_ONCE):
            sc.Explainer(network)


def test_a_narrow_network_with_too_many_states_is_refused_early(shared):
    network = sc.load_network(shared / "bnnquanalyst" / "models" / "mnist_bnn_1_blk_64_10_10")
    with pytest.raises(sc.BudgetError, match=f"needs over .* {AT_ONCE}"):
        sc.compile(network)


def test_the_look_ahead_counts_no_more_states_than_there_are(monkeypatch):
    from shapcircuits.compilers.diagram import direct

    network = sc.Network.from_dense(random_layers(np.random.default_rng(0), [32, 6, 1]))
    successors = direct._successors
    foreseen = []
    widths = {}

    def counted(machine, states, depth, size, meter):
        widths[depth] = len(states)  # The construction comes after the scouts.
        return successors(machine, states, depth, size, meter)

    monkeypatch.setattr(direct, "_MANY_STATES", 2**12)
    monkeypatch.setattr(direct, "_SCOUTS", 2**11)
    monkeypatch.setattr(direct, "_successors", counted)
    monkeypatch.setattr(direct, "bytes_to_number", lambda count, row_bytes: foreseen.append(count / 2) or 0)
    sc.compile(network, method="direct")
    real = [width for _, width in sorted(widths.items()) if width > 2**12]
    assert len(foreseen) > 2
    assert all(width / 10 < guess < width for guess, width in zip(foreseen, real, strict=False))


def test_a_wide_network_on_a_real_table_is_refused_by_its_pace(shared):
    network = sc.train(sc.read_table(shared / "tables" / "telco.csv"), "Churn", wide=True, held_out=0)
    with pytest.raises(sc.BudgetError, match=r"60 s is too small: this needs over \d+ s.*--of score"):
        sc.compile(network, budget=sc.Budget(seconds=60))


@pytest.mark.parametrize(
    "layers",
    [
        [wide_first_layer(), (np.eye(40, 1), [0])],
        [wide_first_layer(), (np.ones((40, 1)), [40])],
        [wide_first_layer(-118), (np.ones((40, 1)), [38])],
        [(np.ones((120, 40)), np.arange(-20, 20)), (np.ones((40, 1)), [0])],
    ],
    ids=["one unit decides", "constant", "units that seldom fire", "units that move together"],
)
def test_a_wide_network_with_a_small_circuit_still_compiles(layers):
    network = sc.Network.from_dense(layers)
    rows = np.random.default_rng(1).integers(2, size=(50, 120))
    assert (sc.compile(network).predict(rows) == network.predict(rows)).all()


def test_a_long_sparse_network_still_compiles():
    stack = sc.LayerStack((1, 400, 1)).conv2d(np.ones((1, 3, 1, 1)), strides=(1, 2)).threshold().flatten()
    network = sc.Network.from_stack(stack.dense(np.ones((199, 1))))
    assert sc.compile(network).count() == 2**399


def test_shorter_weights_are_advised_only_where_they_are_long():
    for weights in ("binary", "real"):
        with pytest.raises(sc.BudgetError) as refusal:
            sc.compile(sc.Network.from_dense(random_layers(np.random.default_rng(0), [120, 40, 3], weights)))
        assert ("digits" in str(refusal.value)) == (weights == "real")
