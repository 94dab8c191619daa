"""Zipped tables, JSON lines, and rows of totals."""

import bz2
import gzip
import io
import json
import lzma
import warnings
import zipfile

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import shapcircuits as sc
from shapcircuits.tables import reader
from shapcircuits.tables import text as table_text
from shapcircuits.tables.reader import read_chunks

pytestmark = pytest.mark.filterwarnings("error")

TABLE = pd.DataFrame({"age": [39, 50, 28], "city": ["Zürich", 'New "York", NY', "Bern"], "pay": [1.234, -0.25, 7]})
CSV = TABLE.to_csv(index=False).encode()
LINES = TABLE.to_json(orient="records", lines=True).encode()


@pytest.fixture(scope="module")
def save(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "rows"

    def save(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


def zipped(members, method=zipfile.ZIP_DEFLATED):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return stream.getvalue()


def workbook():
    stream = io.BytesIO()
    TABLE.to_excel(stream, index=False)
    return stream.getvalue()


def with_password(content):
    flags_at = content.index(b"PK\x01\x02") + 8
    return content[:flags_at] + b"\1" + content[flags_at + 1 :]


MACOS = {"t/": b"", "__MACOSX/t/._rows.csv": b"\0\5", "t/.DS_Store": b"\0", "Thumbs.db": b"\0"}
SAME = {
    "zip": zipped({"rows.csv": CSV}),
    "zip, stored": zipped({"rows": CSV}, zipfile.ZIP_STORED),
    "zip from macOS": zipped({**MACOS, "t/rows.csv": CSV}),
    "zip of UTF-16": zipped({"rows.txt": CSV.decode().encode("utf-16")}),
    "zip of gzip": zipped({"rows.csv.gz": gzip.compress(CSV)}),
    "zip of Parquet": zipped({"rows.parquet": TABLE.to_parquet()}),
    "zip of xlsx": zipped({"rows.xlsx": workbook()}),
    "zip of lines": zipped({"rows.jsonl": LINES}),
    "lines": LINES,
    "lines from Windows": ("\n" + LINES.decode().strip().replace("\n", "\r\n\r\n")).encode("utf-8-sig"),
    "lines with comments": b"# staff\n```json\n// 2024\n" + LINES + b"```\n",
    "lines, gzip": gzip.compress(LINES),
    "lines, bzip2": bz2.compress(LINES),
    "lines, xz": lzma.compress(LINES),
}


@pytest.mark.parametrize("form", SAME)
def test_the_same_table(save, form):
    pd.testing.assert_frame_equal(sc.read_table(save(SAME[form])), TABLE)


def test_a_zip_with_one_table_among_other_files(save):
    with pytest.warns(sc.ShapCircuitsWarning, match=r"read 'rows\.csv' from the zip, and not 'README\.txt'"):
        found = sc.read_table(save(zipped({"README.txt": "Hello", "rows.csv": CSV})))
    pd.testing.assert_frame_equal(found, TABLE)


REFUSED = {
    "several files: 'a.csv', 'b.csv'": zipped({"a.csv": CSV, "b.csv": CSV}),
    "holds no file": zipped({}),
    "another zip": zipped({"a.zip": SAME["zip"]}),
    "has a password": with_password(SAME["zip"]),
    "another method": zipped({"a.csv": CSV}, zipfile.ZIP_BZIP2),
    "zip or xlsx file is damaged": SAME["zip"][:-30],
    "cannot be read.*CRC": SAME["zip, stored"].replace(b"Bern", b"Bonn"),
    "line 1: the line is longer": zipped({"a.csv": b"0" * 2**23}),
    "OpenDocument": zipped({"mimetype": "", "content.xml": ""}),
    "NumPy": zipped({"arr_0.npy": ""}),
    "line 1: this is JSON.*not one row.*lines=True": TABLE.to_json(orient="records"),
    "line 1: this is JSON.*not one row": TABLE.to_json(),
    "line 1: this is JSON.*no whole object": TABLE.to_json(orient="records", indent=2),
    "line 3: this is JSON.*no whole object": LINES[:-5],
    "line 2: duplicate key: 'a'": '{"a": 1}\n{"a": 1, "a": 2}',
    "line 1: the JSON is nested too deeply": '{"a": ' + "[" * 100_000,
    "no table: they have 5,000 different keys": "".join(f'{{"k{key}": 1}}\n' for key in range(5000)),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_refusal_names_its_cause(save, message):
    with pytest.raises(sc.InputError, match=f"rows: .*{message}"):
        sc.read_table(save(REFUSED[message]))


@pytest.mark.parametrize("form", ["zip", "zip of Parquet", "lines, gzip"])
def test_the_limit_on_a_tables_size_holds(save, monkeypatch, form):
    monkeypatch.setattr(reader, "MAX_TABLE_BYTES", 50)
    with pytest.raises(sc.InputError, match="2 GiB"):
        sc.read_table(save(SAME[form]))


@given(form=st.sampled_from(["zip", "lines"]), changes=st.dictionaries(st.integers(0, 400), st.integers(0, 255)))
def test_damage_gives_a_table_or_an_input_error(save, form, changes):
    content = bytearray(SAME[form])
    for position, byte in changes.items():
        content[position % len(content)] = byte
    try:
        with warnings.catch_warnings(action="ignore", category=sc.ShapCircuitsWarning):
            assert len(sc.read_table(save(bytes(content))))
    except sc.InputError as error:
        assert "rows" in str(error.file)


def test_the_cells_of_json_lines(save):
    lines = [
        '{"id": "007", "n": 1.234, "e": 1.234e2, "text": "12,5", "ok": true, "tags": [1], "\\ud800": 1}',
        '{"ok": false, "n": null, "id": "008", "e": NaN, "text": "\\ud800"}',
    ]
    table = sc.read_table(save("\n".join(lines)), decimal=",")
    assert table.index.tolist() == ["007", "008"]
    assert table[["n", "e"]].fillna(0).to_numpy().tolist() == [[1.234, 123.4], [0, 0]]
    assert table["ok"].tolist() == [True, False]


@given(
    st.lists(st.tuples(st.integers(-(2**63), 2**63 - 1), st.floats(allow_nan=False, allow_infinity=False)), min_size=1)
)
def test_json_numbers_read_back_exactly(save, rows):
    lines = [json.dumps({"whole": whole, "real": real}) for whole, real in rows]
    with warnings.catch_warnings(action="ignore", category=sc.ShapCircuitsWarning):  # A row may look like totals.
        table = sc.read_table(save("\n".join(lines)))
    assert list(table.itertuples(index=False, name=None)) == rows


def test_json_lines_in_chunks_keep_their_line_numbers(save, monkeypatch):
    monkeypatch.setattr(table_text, "BLOCK_BYTES", 64)
    good = '{"b": 0, "a": 1}\n\n' * 20
    network = sc.Network.from_dense([([[1], [-1]], [0])], ["a", "b"])
    assert pd.concat(read_chunks(save(good))).to_dict("list") == {"b": [0] * 20, "a": [1] * 20}
    for last, message in (('{"a": 1, "b": "x"}', "line 41, column 'b'"), ('{"c": 1}', "line 41: the key 'c'")):
        with pytest.raises(sc.InputError, match=message):
            for rows in read_chunks(save(good + last)):
                network.predict(rows)


STAFF = "city,age,pay\n" + "".join(f"Bern,{20 + row},{row}.5\n" for row in range(12))


@pytest.mark.parametrize("last", [",306,72", ",,72.0", "All cities,306,72", "Total staff,25.5,72", "Total,all,72"])
def test_a_last_row_of_sums_is_named(save, monkeypatch, last):
    message = "line 14 looks like a row of totals: under .*'pay'"
    with pytest.warns(sc.ShapCircuitsWarning, match=message):
        assert len(sc.read_table(save(STAFF + last))) == 13
    monkeypatch.setattr(table_text, "BLOCK_BYTES", 32)
    with pytest.warns(sc.ShapCircuitsWarning, match=message):
        assert len(list(read_chunks(save(STAFF + last)))) > 1


def test_other_last_rows_are_not(save):
    assert len(sc.read_table(save(STAFF + "Total Recall,30,71"))) == 13
    assert len(sc.read_table(save("a,b\n" + "1,-1\n-1,1\n" * 6 + "1,1\n1,1\n"))) == 14
    assert len(sc.read_table(save("a,b\n1,5\n2,5\n3,5\n6,5\n"))) == 4


def test_a_labelled_total_is_skipped_in_a_file_and_named_in_a_frame(save):
    with pytest.warns(sc.ShapCircuitsWarning, match="skipped line 14.*Total"):
        assert len(sc.read_table(save(STAFF + "Total,-,72"))) == 12
    network = sc.Network.from_dense([([[1], [1]], [0])], ["a", "b"])
    with pytest.raises(sc.InputError, match="row 2, column 'a': this last row looks like a row of totals"):
        network.predict({"a": [1, 0, "Total"], "b": [1, 1, 2]})
