import csv
import io
import sys
from fractions import Fraction
from functools import partial

import numpy as np
import openpyxl
import pandas as pd
import pytest

from shapcircuits.errors import InputError
from shapcircuits.tables.reader import read_table
from shapcircuits.tables.writer import table_writer
from tests.exact_csv import read_csv

READERS = {
    "csv": read_csv,
    "CSV.gz": read_csv,
    "tsv": partial(read_csv, sep="\t"),
    "parquet": lambda path, **options: pd.read_parquet(path),
    "xlsx": pd.read_excel,
}


def written(path, *frames):
    with table_writer(path) as write:
        for frame in frames:
            write(frame)
    return path


@pytest.mark.parametrize("suffix", READERS)
def test_chunks_read_back_exactly(tmp_path, suffix):
    values = np.random.default_rng(0).normal(size=50) * 10.0 ** np.arange(-25, 25)
    frame = pd.DataFrame({"value": [*values[1:], np.nan], "n": range(-25, 25), "text": ['a,"b"\nç', "x;\ty"] * 25})
    path = written(tmp_path / f"out.{suffix}", frame[:20], frame[20:])
    for read in (READERS[suffix], read_table):
        pd.testing.assert_frame_equal(read(path), frame, check_exact=True)


@pytest.mark.parametrize("suffix", READERS)
def test_big_integers_and_fractions_survive(tmp_path, suffix):
    values = [3**100, Fraction(-1, 3), 10**5000]
    path = written(tmp_path / f"out.{suffix}", pd.DataFrame({"count": pd.Series(values, dtype=object)}))
    assert READERS[suffix](path, dtype=str)["count"].tolist() == [str(3**100), "-1/3", "1" + "0" * 5000]


@pytest.mark.parametrize(
    ("index", "expected"),
    [
        (pd.RangeIndex(2), "x\n1\n2\n"),
        (pd.RangeIndex(2, name="row"), "row,x\n0,1\n1,2\n"),
        (pd.Index([4, 2]), "index,x\n4,1\n2,2\n"),
        (pd.Index(["0", "1"]), "index,x\n0,1\n1,2\n"),
        (pd.Index(["007", "8"], name="x"), "x_,x\n007,1\n8,2\n"),
    ],
)
def test_only_a_kept_index_is_written(capsys, index, expected):
    written(None, pd.DataFrame({"x": [1, 2]}, index))
    assert capsys.readouterr().out == expected


FORMULAS = pd.DataFrame({"=head": ["+A1", "@SUM(A1)", " =1", "-2+3", "-2.5"]}, pd.Index(["=id"] * 5, name="@name"))


def test_text_in_a_csv_is_never_a_formula(tmp_path):
    text = written(tmp_path / "out.csv", FORMULAS).read_text()
    header, *rows = csv.reader(io.StringIO(text))
    assert header == ["'@name", "'=head"]
    assert rows == [["'=id", cell] for cell in ("'+A1", "'@SUM(A1)", "' =1", "'-2+3", "-2.5")]


def test_the_reader_takes_the_apostrophe_off_again(tmp_path):
    frame = pd.DataFrame({"@home": ["-ve", "+ve", "'tis"], "n": [1, 2, 3]}, pd.Index(["=a", "b", "c"], name="id"))
    pd.testing.assert_frame_equal(read_table(written(tmp_path / "out.csv", frame)), frame)


def test_text_in_a_workbook_is_never_a_formula(tmp_path):
    sheet = openpyxl.load_workbook(written(tmp_path / "out.xlsx", FORMULAS.replace("+A1", "a\x07"))).active
    assert {cell.data_type for row in sheet.rows for cell in row} == {"s"}
    assert [cell.value for cell in sheet[1]] == ["@name", "=head"]


@pytest.mark.parametrize("suffix", READERS)
def test_a_failure_leaves_the_old_file(tmp_path, suffix):
    path = tmp_path / f"out.{suffix}"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), table_writer(path) as write:
        write(FORMULAS)
        raise KeyboardInterrupt
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("name", ["out.json", "out", "out.xlsx.gz", "absent/out.csv"])
def test_a_bad_path_is_refused_before_any_work(tmp_path, name):
    with pytest.raises(InputError, match="out"), table_writer(tmp_path / name):
        pytest.fail("the block ran")


def test_a_closed_pipe_is_left_to_the_caller(monkeypatch):
    class Closed(io.StringIO):
        def write(self, text):
            raise BrokenPipeError

    monkeypatch.setattr(sys, "stdout", Closed())
    with pytest.raises(BrokenPipeError):
        written(None, FORMULAS)
