import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import shapcircuits as sc
from tests.oracles import all_levels, all_rows, random_layers, random_network
from tests.queries.definitions import all_reasons, features_of, nearest, region_and_mask

seeds = st.integers(0, 10**6)


class Case:
    """A random network, half the time in a random region, with every input of that region listed."""

    def __init__(self, seed, whole=False):
        self.network = random_network(seed)
        self.rng = np.random.default_rng(seed)
        self.region, inside = region_and_mask(self.network, seed, in_region=seed // 4 % 2 and not whole)
        self.levels = all_levels(self.network)[inside]
        self.rows = all_rows(self.network)[inside]
        self.classes = self.network.classify(self.levels)
        self.labels = range(len(self.network.classes))
        self.differs = self.levels[:, None] != self.levels
        self.picks = self.rng.integers(len(self.levels), size=4)

    def reasons(self, pick):
        """Every set of features that forces the class and has none to spare."""
        return all_reasons(self.differs[pick, self.classes != self.classes[pick]])

    def neighbours(self, feature):
        """Pairs of inputs that differ in this feature alone."""
        return self.differs[..., feature] & (self.differs.sum(axis=2) == 1)


@given(seeds)
def test_counts_marginals_and_essential_features(seed):
    for case in map(Case, range(seed, seed + 4)):
        network = case.network
        wanted = np.bincount(case.classes, minlength=len(case.labels)).tolist()
        assert sc.class_counts(network, case.region).tolist() == wanted
        assert sc.class_counts(sc.compile(network, region=case.region)).tolist() == wanted
        marginals = sc.feature_marginals(network, case.region)
        essential = []
        for label, (index, feature) in itertools.product(case.labels, enumerate(network.encoder)):
            counts = np.bincount(case.levels[case.classes == label, index], minlength=len(feature.levels))
            np.testing.assert_allclose(marginals.loc[feature.name, label], counts / (counts.sum() or np.nan))
            if np.count_nonzero(counts) == 1 and np.ptp(case.levels[:, index]):
                essential.append([label, feature.name, feature.levels[counts.argmax()]])
        assert sc.essential_features(network, case.region).to_numpy().tolist() == essential


@pytest.mark.parametrize(
    ("widths", "weights"), [([19, 30, 18, 20], "binary"), ([18, 14, 3], "real"), ([19, 1], "integer")]
)
@pytest.mark.parametrize("radius", [1, 2, 9, 19])
def test_counts_that_split_into_many_tasks(widths, weights, radius):
    network = sc.Network.from_dense(random_layers(np.random.default_rng(0), widths, weights))
    levels = np.indices([2] * widths[0], np.uint8).reshape(widths[0], -1).T
    levels = levels[(levels != levels[77]).sum(axis=1) <= radius]
    centre = [int(bit) for bit in f"{77:0{widths[0]}b}"]
    wanted = np.bincount(network.classify(levels), minlength=len(network.classes))
    assert sc.class_counts(network, sc.Ball(centre, radius)).tolist() == wanted.tolist()


def check_robustness(case):
    network = case.network
    picks = case.picks
    rows = case.rows.iloc[picks]
    hold = np.flatnonzero(case.rng.random(len(network.encoder)) < 0.3).tolist()
    target = case.rng.choice(case.labels)
    is_other = case.classes[:, None] != case.classes
    is_target = (case.classes == target) & ~case.differs[..., hold].any(axis=2)
    for options, allowed in (({}, is_other), ({"target": target, "hold": hold}, is_target)):
        wanted = nearest(case.differs, allowed)[picks]
        result = sc.robustness(network, rows, region=case.region, **options)
        assert result["distance"].tolist() == wanted.tolist()
        changed = sc.counterfactuals(network, rows, region=case.region, **options)
        found = np.isfinite(wanted)
        assert network.predict(changed).tolist() == result["new class"][found].tolist()
        for pick, distance, row in zip(picks[found], wanted[found], network.encoder.levels(changed), strict=True):
            assert (row != case.levels[pick]).sum() == distance
            assert allowed[pick, (case.levels == row).all(axis=1)].item()


@given(seeds)
def test_robustness_and_counterfactuals(seed):
    for case in map(Case, range(seed, seed + 2)):
        check_robustness(case)


@pytest.mark.parametrize("seed", range(16))
def test_robustness_of_a_network_too_large_to_compile(seed, monkeypatch):
    monkeypatch.setattr("shapcircuits.compilers.diagram.obdd.looks_too_large", lambda problem: True)
    check_robustness(Case(seed))


@given(seeds)
def test_reasons(seed):
    case = Case(seed)
    rows = case.rows.iloc[case.picks].reset_index(drop=True)
    shortest = sc.reasons(case.network, rows, region=case.region)
    minimal = sc.reasons(case.network, rows, region=case.region, kind="minimal")
    first_five = sc.reasons(case.network, rows, region=case.region, k=5)
    for index, pick in enumerate(case.picks):
        wanted = case.reasons(pick)
        one = features_of(shortest.iloc[index])
        assert one in wanted and len(one) == len(wanted[0])
        assert features_of(minimal.iloc[index]) in wanted
        listed = [features_of(mask) for mask in first_five.loc[index].to_numpy()]
        assert all(reason in wanted and listed.count(reason) == 1 for reason in listed)
        assert list(map(len, listed)) == list(map(len, wanted[:5]))


def test_a_shortest_reason_of_a_neuron_takes_its_heaviest_inputs():
    weights = np.arange(1, 21) ** 2
    network = sc.Network.from_dense([(weights[:, None], [0])])
    needed = int(np.searchsorted(np.cumsum(weights[::-1]), weights.sum() / 2)) + 1
    assert sc.reasons(network, [1] * 20).to_numpy().sum() == needed


def test_no_reason_is_called_shortest_without_proof():
    majority = sc.Network.from_dense([(np.ones((81, 1)), [0])])
    assert sc.reasons(majority, [1] * 81, kind="minimal").to_numpy().sum() == 41
    with pytest.raises(sc.BudgetError, match="No reason is proved shortest"):
        sc.reasons(majority, [1] * 81, k=10**6, budget=sc.Budget(seconds=2))


@pytest.mark.parametrize("seed", range(16))
def test_model_robustness_unateness_and_dependence(seed):
    case = Case(seed)
    network = case.network
    other_class = case.classes[:, None] != case.classes
    model = sc.compile(network, "sdd" if seed % 5 == 0 else "auto", region=case.region)
    distances = nearest(case.differs, other_class)
    result = sc.model_robustness(model)
    assert (result.mean, result.maximum) == (pytest.approx(distances.mean()), distances.max())
    assert result.histogram.tolist() == np.bincount(distances[np.isfinite(distances)].astype(int))[1:].tolist()
    dependence = sc.dependence(model)
    unateness = sc.unateness(model)
    for index, feature in enumerate(network.encoder):
        flips = case.neighbours(index) & other_class
        assert dependence.loc[feature.name].tolist() == [flips.any(axis=1).sum(), len(flips), flips.any(axis=1).mean()]
        rises = flips & (case.levels[:, None, index] < case.levels[:, index])
        for label in case.labels:
            enters = rises[:, case.classes == label].any()
            leaves = rises[case.classes == label].any()
            wanted = ["unused", "positive", "negative", "mixed"][enters + 2 * leaves]
            if len(feature.levels) > 2 and wanted != "unused":
                wanted = "unordered"
            assert unateness.loc[feature.name, label] == wanted


@given(seeds, st.sampled_from([0, 0.1, 0.3]), st.integers(0, 4))
def test_safe_distance(seed, tolerance, start):
    case = Case(seed, whole=True)
    pick = case.picks[0]
    count = len(case.network.encoder)
    distances = case.differs[pick].sum(axis=1)
    leaves = case.classes != case.classes[pick]
    safe = [leaves[distances <= radius].mean() <= tolerance for radius in range(count + 1)] + [False]
    start = min(start, count)
    if safe[start]:
        first_unsafe = safe.index(False, start)
        wanted = first_unsafe - 1
    else:
        wanted = max(radius for radius in range(start) if safe[radius])
    assert sc.safe_distance(case.network, case.rows.iloc[pick], tolerance, start=start) == wanted


def test_a_constant_model_has_stated_answers():
    always = sc.Network.from_dense([(np.ones((70, 1)), [100])])
    assert sc.class_counts(always).tolist() == [0, 2**70]
    assert sc.robustness(always, [0] * 70)["distance"].tolist() == [math.inf]
    assert sc.counterfactuals(always, [0] * 70).empty
    assert not sc.reasons(always, [0] * 70).to_numpy().any()
    result = sc.model_robustness(always)
    assert (result.mean, result.maximum, len(result.histogram)) == (math.inf, math.inf, 0)
    assert sc.safe_distance(always, [0] * 70) == 70
    assert not sc.Explainer(always)([0] * 70).values.to_numpy().any()
