import copy
import dataclasses
import random

import pytest

from shapcircuits import Budget, BudgetError, InputError, check_proof
from tests.proofs.examples import (
    AUX,
    B1,
    B3,
    F1,
    F2,
    F3,
    SLACK,
    X1,
    Y,
    has_solution,
    lemma,
    load,
    nodes,
    paper_example,
    sparse,
    split,
)

WIDENED = ["relu_2x4x3_s0", "sign_3x6x4_s0"]


@pytest.fixture
def example():
    return paper_example()


@pytest.fixture
def needs_lemma(example):
    """One leaf, which holds only after the lemma f3 <= 1."""
    example["proof"] = {"lemmas": example["proof"]["lemmas"], "contradiction": sparse({3: -1})}
    return example


@pytest.fixture(params=WIDENED)
def widened(request, proofs):
    return load(proofs / "generated" / f"{request.param}_widened.json")


def test_the_papers_example(check, example):
    verdict = check(example)
    assert not has_solution(example)
    assert verdict
    assert (verdict.valid, verdict.where, verdict.why) == (True, None, None)
    assert (verdict.nodes, verdict.leaves, verdict.lemmas_used, verdict.lemmas_skipped) == (3, 2, 1, 0)
    assert "only that box" in str(verdict)
    with pytest.raises(dataclasses.FrozenInstanceError):
        verdict.why = "changed"


def test_the_papers_inactive_leaf_as_printed_is_wrong(check, example):
    """[0 0 0 1] gives y - f3, which reaches 3."""
    example["proof"]["children"][1]["contradiction"] = sparse({3: 1})
    verdict = check(example)
    assert not verdict
    assert verdict.where == "proof.children[1]"
    assert str(verdict).startswith("Not valid at proof.children[1]: the leaf's combination of rows can reach 3,")


def test_every_full_lemma_file_is_accepted(proofs):
    files = [*proofs.glob("coav/*_lemmas.json"), *proofs.glob("robotics/*.json"), *proofs.glob("generated/*.json")]
    assert len(files) == 20
    for file in files:
        verdict = check_proof(file)
        assert verdict, file
        assert verdict.lemmas_used + verdict.lemmas_skipped == file.read_text().count("affVar")
        assert verdict.lemmas_skipped == ("ep96426" in file.name)
        assert ("cross" in str(verdict)) == ("sign_3x5x4" in file.name)
        assert ("disjunction" in str(verdict)) == ("_loop_" in file.name)


def test_acas_xu(proofs):
    verdict = check_proof(proofs / "other" / "acasxu_5_7_p3.json.xz", budget=Budget(gigabytes=2))
    assert verdict
    assert (verdict.nodes, verdict.lemmas_used, verdict.lemmas_skipped) == (63, 11356, 0)


def test_short_lemmas_count_only_when_trusted(check, proofs):
    rejected = 0
    for file in proofs.glob("coav/*[0-9]s.json"):
        trusting = check_proof(file, trust_lemmas=True)
        strict = check_proof(file)
        bare = load(file)
        for _, node in nodes(bare):
            node.pop("lemmas", None)
        assert str(trusting).startswith("Valid if the trusted lemmas hold")
        assert trusting.lemmas_trusted == file.read_text().count("affVar")
        assert strict.valid == check(bare).valid
        assert strict or "--trust-lemmas" in strict.why
        rejected += not strict
    assert rejected == 3


def test_a_negated_leaf_vector_is_rejected(check, widened):
    for path, node in nodes(widened):
        vector = node.get("contradiction")
        if vector and isinstance(vector[0], dict):
            node["contradiction"] = [{**entry, "val": -entry["val"]} for entry in vector]
            assert check(widened).where == path
            node["contradiction"] = vector


@pytest.mark.parametrize("kept", [[0], [1], [0, 0], [1, 1], [0, 1, 1], []])
def test_a_missing_or_repeated_child_is_rejected(check, widened, kept):
    for path, node in nodes(widened):
        children = node.get("children")
        if children:
            node["children"] = [children[i] for i in kept]
            assert check(widened).where == path
            node["children"] = children


def test_a_split_that_leaves_a_gap_is_rejected(check, widened):
    for path, node in nodes(widened):
        for bound in (bound for child in node.get("children", []) for bound in child["split"]):
            value = bound["val"]
            bound["val"] += 1e-10 if bound["bound"] == "L" else -1e-10
            verdict = check(widened)
            assert (verdict.where, "gap" in verdict.why) == (path, True)
            bound["val"] = value


@pytest.mark.parametrize(
    ("first", "second", "valid"),
    [
        ([(X1, "U", 0.5)], [(X1, "L", 0.5)], True),
        ([(X1, "L", 0.5)], [(X1, "U", 0.5)], True),
        ([(B3, "L", 0)], [(F3, "U", 0), (B3, "U", 0)], True),
        ([(X1, "U", 0.5)], [(X1, "L", 0.6)], False),
        ([(X1, "U", 0.5)], [(B1, "L", 0.5)], False),
        ([(X1, "U", 0.5), (F1, "U", 0)], [(X1, "L", 0.5)], False),
        ([(B3, "U", 0), (F1, "U", 0)], [(B3, "L", 0), (AUX, "U", 0)], False),
        ([(B1, "U", 0), (F1, "U", 0)], [(B3, "L", 0), (AUX, "U", 0)], False),
        ([(B3, "U", 0), (F3, "U", -1)], [(B3, "L", 0), (F3, "L", 1)], False),
    ],
)
def test_which_splits_cover(check, example, first, second, valid):
    example["proof"]["children"] = [{"split": split(*s), "contradiction": sparse({3: -1})} for s in (first, second)]
    assert check(example).where == (None if valid else "proof")


@pytest.mark.parametrize("unvisited", [{}, {"split": split((B3, "U", 0), (F3, "U", 0))}])
def test_an_unvisited_node_is_rejected(check, example, unvisited):
    example["proof"]["children"][1] = unvisited
    assert check(example, trust_lemmas=True).where == "proof.children[1]"
    assert check({**example, "proof": {}}).where == "proof"


@pytest.mark.parametrize("contradiction", [[], [Y], [SLACK], [0.0] * 5])
def test_an_empty_or_uncrossed_leaf_is_rejected(check, example, contradiction):
    assert not check({**example, "proof": {"contradiction": contradiction}})


def test_a_branch_does_not_lend_its_bounds_to_its_sibling(check, example):
    del example["proof"]["lemmas"]
    example["proof"]["children"].reverse()
    example["proof"]["children"][1]["contradiction"] = sparse({3: -1})
    assert check(example).where == "proof.children[1]"


@pytest.mark.parametrize(
    ("spoiled", "reason"),
    [
        (lemma((B3, "U"), (F3, "U"), 1), "can reach 0,"),
        (lemma((B1, "U"), (F3, "U"), 1, {2: 1}), "no rule"),
        (lemma((B3, "U"), (F3, "U"), 1, {2: 1}, kind=4), "no rule"),
        (lemma((B3, "U"), (F3, "U"), 1, {2: 1}, kind=2), "max constraints are not supported"),
        (lemma((AUX, "L"), (F3, "U"), 0), "explains only 'x9 >= 0'"),
        ({"affVar": F3, "affBound": "U", "bound": 1.0}, "short lemma"),
        (lemma((B3, "U"), (F3, "U"), 1, {2: 1}) | {"causVars": [B3, B1]}, "several causes"),
    ],
)
def test_a_needed_lemma_with_no_support_is_rejected(check, needs_lemma, spoiled, reason):
    assert check(needs_lemma)
    needs_lemma["proof"]["lemmas"] = [spoiled]
    verdict = check(needs_lemma)
    assert verdict.where == "proof"
    assert reason in verdict.why
    assert check(needs_lemma, trust_lemmas=True).lemmas_trusted == 1


def test_a_lemmas_claim_is_ignored(check, needs_lemma):
    needs_lemma["proof"]["lemmas"][0]["bound"] = 99.0
    assert check(needs_lemma)


def test_an_unsupported_constraint_is_named_whether_or_not_it_is_needed(check, example):
    example["constraints"][0]["constraintType"] = 5
    assert "leaky ReLU" in str(check(example))
    example["constraints"][2]["constraintType"] = 1
    assert "absolute value constraints are not supported" in check(example).why


def test_aux_needs_its_row_and_its_slack_under_the_bounds_in_force(check, example):
    for side, value in [("upperBounds", 1e-10), ("lowerBounds", -1e-10), ("upperBounds", None)]:
        loose = copy.deepcopy(example)
        loose[side][SLACK] = value
        assert "not confirmed" in check(example, bounds=loose).why
        assert check(loose, bounds=example)
    example["tableau"][4][2]["val"] = 1.0
    assert "not confirmed" in check(example).why


def test_there_is_no_tolerance(check, needs_lemma):
    needs_lemma["lowerBounds"][Y] = 1
    assert has_solution(needs_lemma)
    assert not check(needs_lemma)
    needs_lemma["lowerBounds"][F1] = 1e-300
    assert check(needs_lemma)


@pytest.mark.parametrize("name", WIDENED)
def test_supplied_bounds_replace_the_files_own(check, proofs, name):
    raw, wide = (proofs / "generated" / f"{name}{suffix}.json" for suffix in ("", "_widened"))
    verdict = check_proof(raw, bounds=wide)
    assert verdict
    assert wide.name in str(verdict)
    assert "only that box" not in str(verdict)
    own = load(raw)
    bounds = load(wide)
    assert verdict.bounds_wider == sum(
        a != b for side in ("lowerBounds", "upperBounds") for a, b in zip(own[side], bounds[side], strict=True)
    )
    assert "nowhere wider" in str(check_proof(raw, bounds=raw))
    while not has_solution(bounds):
        for j in range(len(bounds["upperBounds"]) - len(bounds["tableau"])):
            bounds["lowerBounds"][j] -= 0.25
            bounds["upperBounds"][j] += 0.25
    assert check(own, bounds=bounds).where.startswith("proof")


def test_unbounded_sides(check, example):
    bounds = {side: list(example[side]) for side in ("lowerBounds", "upperBounds")}
    bounds["upperBounds"][Y] = None
    bounds["lowerBounds"][X1] = -float("inf")
    bounds["upperBounds"][X1] = float("inf")
    assert check(example, bounds=bounds).bounds_wider == 3
    assert check(example, bounds=bounds)
    bounds["upperBounds"][F2] = None
    assert "no upper bound" in check(example, bounds=bounds).why


def spoil(document, chance):
    """Change one bound, weight, index or side."""
    tree = [node for _, node in nodes(document)]
    splits = [bound for node in tree for bound in node.get("split", [])]
    lemmas = [each for node in tree for each in node.get("lemmas", [])]
    entries = [entry for row in document["tableau"] for entry in row]
    step = chance.choice([0.25, 1, 4, 20])
    j = chance.randrange(len(document["upperBounds"]))
    match chance.randrange(6):
        case 0:
            document["upperBounds"][j] += step
        case 1:
            document["lowerBounds"][j] -= step
        case 2:
            chance.choice(entries + splits)["val"] += chance.choice([-step, step])
        case 3:
            chance.choice(lemmas)[chance.choice(["affBound", "causBound"])] = chance.choice("UL")
        case 4:
            chance.choice(lemmas)[chance.choice(["affVar", "causVar"])] = j
        case 5:
            chance.choice(document["constraints"])["vars"][chance.randrange(2)] = j


def test_no_query_with_a_solution_is_ever_refuted(check, widened):
    chance = random.Random(0)
    outcomes = set()
    for _ in range(120):
        document = copy.deepcopy(widened)
        for _ in range(chance.randint(1, 6)):
            spoil(document, chance)
        outcomes.add((check(document).valid, has_solution(document)))
    assert outcomes == {(True, False), (False, False), (False, True)}


def test_budgets_and_arguments(check, example):
    with pytest.raises(BudgetError, match="time budget"):
        check(example, budget=Budget(seconds=1e-9))
    with pytest.raises(BudgetError, match="memory budget"):
        check(example, budget=Budget(gigabytes=1e-9))
    with pytest.raises(InputError, match="True or False"):
        check(example, trust_lemmas="no")
    with pytest.raises(InputError, match="path of a file"):
        check_proof(example)
    with pytest.raises(InputError, match=r"absent\.json: cannot be read"):
        check_proof("absent.json")
