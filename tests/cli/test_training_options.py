import numpy as np
import pytest

import shapcircuits as sc
from tests.cli.conftest import table
from tests.wide_samples import people

pytestmark = pytest.mark.filterwarnings("ignore::shapcircuits.errors.ShapCircuitsWarning")

TRAIN = "train early.csv --target claims --wide -o claims.json"


@pytest.fixture
def rows(run):
    rows, signal = people(600)
    rows.loc[::9, "age"] = -9
    rows = rows.assign(years=0.5 + rows.index % 2, claims=np.random.default_rng(0).poisson(np.exp(signal / 2)))
    rows[:400].to_csv("early.csv", index=False)
    rows[400:].to_csv("late.csv", index=False)
    return sc.read_table("early.csv"), sc.read_table("late.csv")


def test_each_flag_is_its_option_and_the_directions_are_proved(run, rows):
    flags = "--loss tweedie --power 1.2 --exposure years --validation late.csv --max-tests 2 --seconds 600"
    scores = run(f"{TRAIN} {flags} --special age=-9,-8 --monotone age=+1,member=1")
    assert scores.startswith("model,deviance,")
    early, late = rows
    options = {"loss": "tweedie", "power": 1.2, "exposure": "years", "validation": late, "max_tests": 2}
    monotone = {"age": 1, "member": 1}
    wanted = sc.train(early, "claims", wide=True, special_values={"age": [-9, -8]}, monotone=monotone, **options)
    assert np.array_equal(sc.load_network("claims.json").predict(late), wanted.predict(late))
    words = table(run("robustness claims.json --query unateness --of score"), index_col="feature")["score"]
    assert words[["age", "income", "colour"]].tolist() == ["positive", "mixed", "unordered"]
    evidence = table(run("robustness claims.json --evidence income"))
    assert evidence["effect"].tolist() == ["rises", "rises", "falls", "falls"]
    np.testing.assert_allclose(evidence["score"], wanted.scores(evidence)[:, 0])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--monotone age", "--monotone takes COLUMN=+1"),
        ("--monotone age=+1 --monotone age=-1", "both directions"),
        ("--special none", "--special takes NUMBER"),
        ("--special -9 --special age=-8", "not both"),
        ("--validation rows.csv", "missing column"),
        ("--validation late.csv -o late.csv", "this is also an input"),
        ("--loss gamma", "early.csv: line"),
    ],
)
def test_bad_flags_are_refused(run, rows, flags, message):
    run(f"{TRAIN} {flags}", code=2)
    assert message in " ".join(run.err.split())
