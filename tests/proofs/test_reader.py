import bz2
import gzip
import json
import lzma
from contextlib import suppress
from fractions import Fraction

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from shapcircuits import InputError
from shapcircuits.proofs.linear import SparseVector
from shapcircuits.proofs.syntax import MAX_NESTING, parse
from shapcircuits.runtime.budget import Meter
from tests.proofs.examples import has_solution, nodes, paper_example

TEXT = json.dumps(paper_example())
LEAF = '[{"var": 3, "val": -1.0}]'
METER = Meter(None)


@pytest.mark.parametrize(
    "content",
    [
        gzip.compress(TEXT.encode()),
        lzma.compress(TEXT.encode()),
        bz2.compress(TEXT.encode()),
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        json.dumps(paper_example(), indent="\t", sort_keys=True).replace("\n", "\r\n"),
        json.dumps(paper_example(), separators=",:"),
        TEXT.replace("1.0", "0.1E+1"),
        TEXT.replace(".0", ""),
        TEXT.replace('"vars": [2, 5]', '"vars": [2, 5, ]'),
    ],
    ids=range(10),
)
def test_other_spellings_give_the_same_verdict(check, content):
    assert check(content) == check(TEXT)


def test_dense_vectors(check):
    document = paper_example()
    for _, node in nodes(document):
        for holder, key in [(node, "contradiction"), *((lemma, "expl") for lemma in node.get("lemmas", []))]:
            if key in holder:
                entries = {entry["var"]: entry["val"] for entry in holder[key]}
                holder[key] = [entries.get(row, 0.0) for row in range(5)]
    assert check(document) == check(TEXT)


def test_one_integer_is_a_variable_and_one_real_is_a_dense_vector(check):
    header = {"tableau": [[{"var": 1, "val": 1.0}]], "lowerBounds": [0, -2], "upperBounds": [0, -1], "constraints": []}
    assert check({**header, "proof": {"contradiction": [1.0]}})
    assert not check({**header, "proof": {"contradiction": [1]}})


def test_a_lemma_with_several_causes_is_read_and_skipped(check):
    several = '{"affVar": 0, "affBound": "U", "bound": 0.0, "causVars": [1, 2] "constraint": 2, "expls": [[], []]}, '
    verdict = check(TEXT.replace('"lemmas": [', '"lemmas": [' + several))
    assert (verdict.valid, verdict.lemmas_skipped) == (True, 1)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (LEAF, '[{"var": 5, "val": -1.0}]', r"proof.children\[1\].contradiction: .* from 0 to 4, not '5'"),
        (LEAF, '[{"var": -2, "val": -1.0}]', "not '-2'"),
        (LEAF, '[{"var": true, "val": -1.0}]', "'var' must be int, not bool"),
        (LEAF, '[{"var": 3.0, "val": -1.0}]', "'var' must be int"),
        (LEAF, '[{"var": 3, "val": true}]', "finite number"),
        (LEAF, '[{"var": 3, "val": "-1.0"}]', "finite number"),
        (LEAF, '[{"var": 3, "val": -Infinity}]', "finite number"),
        (LEAF, '[{"var": 3, "val": NaN}]', "line 1, column .*expected a value"),
        (LEAF, '[{"var": 3, "val": -1e999999999}]', "limited to 400"),
        (LEAF, '[{"var": 3, "val": -1e-999999999}]', "limited to 400"),
        (LEAF, '[{"var": 3, "val": -' + "9" * 5000 + ".0}]", "limited to 400"),
        (LEAF, '[{"var": 3, "val": -\u0661.0}]', "expected a value"),
        (LEAF, '[{"var": 3, "val": -1.0}, {"var": 3, "val": -1.0}]', "index 3 appears twice"),
        (LEAF, '[{"var": 3, "val": 1.0, "v\\u0061l": -1.0}]', "'val' appears twice"),
        (LEAF, '[{"var": 3, "var": 3, "val": -1.0}]', "'var' appears twice"),
        (LEAF, '[{"var": 03, "val": -1.0}]', "expected ',' or '}'"),
        (LEAF, '[{"var": 3, "val": -1.0}, ]', "expected a value"),
        (LEAF, "[0.0, 0.0, 0.0, -1.0]", "needs 5 entries, not 4"),
        (LEAF, "[-1]", "from 0 to 10"),
        (LEAF, "[true]", "needs 5 entries"),
        (LEAF, "0", "expected a vector"),
        (LEAF, LEAF + ', "children": [{}, {}]', "both children and a contradiction"),
        ('"proof": {', '"proof": {"split": [{"var": 8, "val": 9.0, "bound": "L"}], ', "root cannot have a split"),
        ('"causVar": 4', '"causVar": 11', r"proof.lemmas\[0\]: expected a whole index"),
        ('"causBound": "U"', '"causBound": "u"', "'U' or 'L'"),
        ('"expl"', '"explanation"', "'expl' is missing"),
        ('"constraintType": 0', '"constraintType": false', r"constraints\[0\]: .*must be int, not bool"),
        ('"constraintType": 0', '"constraintType": -1', r"constraints\[0\]: .*constraint type"),
        ('"vars": [2, 5]', '"vars": [2]', "cannot have 1 variables"),
        ('"upperBounds": [1, ', '"upperBounds": [', "10 upperBounds but 11 lowerBounds"),
        ('"upperBounds": [1', '"upperBounds": [-Infinity', r"upperBounds\[0\]: expected a finite number"),
        ('{"var": 0, "val": 2.0}', '{"var": 2, "val": 2.0}', r"tableau\[0\]: the index 2 appears twice"),
        (TEXT, TEXT + TEXT, "expected the end of the file"),
        (TEXT, TEXT[:-1], "cut short"),
        (TEXT, "", "cut short"),
        (TEXT, "[]", "expected an object"),
        (TEXT, "[" * (MAX_NESTING + 1), "deeper than the limit"),
    ],
    ids=lambda text: text[:40],
)
def test_a_malformed_file_is_refused(check, old, new, message):
    assert old in TEXT
    with pytest.raises(InputError, match=rf"proof\.json: .*{message}"):
        check(TEXT.replace(old, new, 1))


def test_bounds_of_another_size_are_refused(check):
    with pytest.raises(InputError, match=r"bounds\.json: it bounds 1 variables, but the proof has 11"):
        check(TEXT, bounds={"lowerBounds": [0], "upperBounds": [1]})


def test_a_tree_far_deeper_than_the_recursion_limit(check):
    depth = 3000
    low, high = (f'"split": [{{"var": 0, "val": 0.0, "bound": "{side}"}}]' for side in "UL")
    start = TEXT[: TEXT.index('"children"')] + f'"children": [{{{low}, "contradiction": {LEAF}}}, {{{high}, ' * depth
    assert check(f'{start}"contradiction": {LEAF}{"}]" * depth}}}}}').nodes == 2 * depth + 1
    assert check(f'{start}"contradiction": []{"}]" * depth}}}}}').where == "proof" + ".children[1]" * depth


def plain(value):
    if isinstance(value, SparseVector):
        entries = zip(value.indices, value.numerators, strict=True)
        return [{"var": index, "val": Fraction(numerator, value.denominator)} for index, numerator in entries]
    if isinstance(value, dict):
        return {key: plain(each) for key, each in value.items()}
    return [plain(each) for each in value] if isinstance(value, list) else value


reals = st.floats(allow_nan=False) | st.floats(-99, 99).map(lambda value: round(value, 10))
vectors = st.lists(st.fixed_dictionaries({"var": st.integers(0, 999), "val": reals})) | st.lists(reals)
documents = st.recursive(
    st.none() | st.booleans() | st.integers() | reals | st.text() | vectors,
    lambda inner: st.lists(inner) | st.dictionaries(st.text(), inner),
    max_leaves=8,
)


@settings(max_examples=150)
@given(documents, st.sampled_from([None, 1]))
def test_legal_json_reads_as_the_json_module_reads_it(document, indent):
    text = json.dumps(document, indent=indent)
    assert plain(parse(text, METER)) == json.loads(text, parse_float=Fraction)


PIECES = [*'[]{},:"-.0159eUL \\\x00', "null", "true", "[]", "{}", "1e400", "Infinity", '"children"', '"var"', LEAF]
edits = st.tuples(st.integers(0, len(TEXT)), st.sampled_from([0, 1, 1, 3, 20]), st.sampled_from(["", *PIECES]))


@settings(max_examples=500)
@given(st.lists(edits, min_size=1, max_size=2))
def test_damaged_text_gives_a_sound_verdict_or_an_input_error(check, changes):
    text = TEXT
    for position, length, piece in changes:
        text = text[:position] + piece + text[position + length :]
    with suppress(InputError):
        if str(check(text)).startswith("Valid"):
            document = json.loads(text.replace(", ]", "]").replace(",]", "]"), parse_constant=lambda _: None)
            document["constraints"] = [each for each in document["constraints"] if each["constraintType"] in (0, 4)]
            assert not has_solution(document)


def places(value):
    for key, each in value.items() if isinstance(value, dict) else enumerate(value):
        yield value, key
        if isinstance(each, list | dict):
            yield from places(each)


def test_any_value_in_any_place_gives_a_verdict_or_an_input_error(check):
    document = paper_example()
    for holder, key in list(places(document)):
        kept = holder[key]
        for holder[key] in [None, True, -1, 10**30, 0.5, float("inf"), "U", [], [[]], [1.5], {}, json.loads(LEAF)]:
            with suppress(InputError):
                assert str(check(document)).startswith(("Valid", "Not valid"))
        holder[key] = kept
