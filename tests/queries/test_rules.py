import re

import numpy as np
import pandas as pd
import pytest

import shapcircuits as sc
from tests.oracles import all_levels, all_rows, random_layers
from tests.wide_samples import people, small_wide


def holds(condition, table):
    """A condition in words, read back by a reader who knows nothing of levels."""
    if condition.startswith("("):
        return np.any([holds(part, table) for part in condition[1:-1].split(" or ")], axis=0)
    presence = re.fullmatch(r"(\w+) is (missing|present)", condition)
    if presence:
        column, word = presence.groups()
        return table[column].isna() == (word == "missing")
    membership = re.fullmatch(r"(\w+) (=|!=|in|not in) \{?(.*?)\}?", condition)
    if membership:
        column, relation, listed = membership.groups()
        return table[column].astype(str).isin(listed.split(", ")) == (relation in ("=", "in"))
    return table.eval(condition, engine="python")


def fires(rule, table):
    if rule in ("always", "never"):
        return np.full(len(table), rule == "always")
    head, _, listed = rule.rpartition(" of: ")
    parts = [re.fullmatch(r"(?:(\d+) for )?(.*)", part) for part in re.split(r", (?![^{]*\})", listed)]
    points = sum(int(part[1] or 1) * np.asarray(holds(part[2], table), int) for part in parts)
    need = int(head.split()[2]) if head.startswith("at least") else len(parts)
    return points >= need


@pytest.mark.parametrize("n_classes", [0, 2])
def test_the_rules_add_up_to_the_score_on_raw_rows(n_classes):
    network = small_wide(n_classes)
    table, _ = people(200, seed=5)
    rules = sc.rules(network)
    signs = rules["class"].map({"0": -1, "1": 1}) if n_classes else 1
    total = np.column_stack([fires(rule, table) for rule in rules["rule"]]) @ (rules["weight"] * signs)
    assert np.ptp(network.scores(table)[:, 0] - total) < 1e-9
    assert rules["weight"].abs().is_monotonic_decreasing
    assert rules["rule"].str.match(r"at least \d of: ").any()


@pytest.mark.parametrize("weights", ["binary", "ternary", "integer"])
def test_any_hidden_layer_reads_as_rules(weights):
    layers = random_layers(np.random.default_rng(0), [6, 12, 3], weights)
    network = sc.Network.from_dense(layers).grouped({"a": ["x0", "x1", "x2"]})
    table = all_rows(network)
    table["a"] = table[["x0", "x1", "x2"]].idxmax(axis=1)
    rules = sc.rules(network).sort_index()
    fired = network.layers[0].fire(network.encoder.bits(all_levels(network)))
    assert np.array_equal(np.column_stack([fires(rule, table) for rule in rules["rule"]]), fired)
    outputs = 2 * layers[1][0]  # A unit goes from -1 to +1.
    assert rules["weight"].tolist() == outputs.max(axis=1).tolist()
    assert pd.to_numeric(rules["class"]).tolist() == outputs.argmax(axis=1).tolist()


@pytest.mark.parametrize("widths", [[3, 1], [3, 2, 2, 1]])
def test_other_depths_are_refused(widths):
    with pytest.raises(sc.InputError, match="exactly one hidden layer"):
        sc.rules(sc.Network.from_dense(random_layers(np.random.default_rng(0), widths)))
