import gzip
import io
import sys
import warnings
import zipfile
from datetime import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from shapcircuits.errors import InputError, ShapCircuitsWarning
from shapcircuits.features.columns import Date, Number
from shapcircuits.features.encoder import Encoder
from shapcircuits.tables import text as table_text
from shapcircuits.tables.options import TableOptions
from shapcircuits.tables.reader import read_chunks, read_rows, read_table

pytestmark = pytest.mark.filterwarnings("error")

CLEAN = "age,city,pay\n39,Zürich,1234.5\n50,New York,-0.25\n28,Zürich,7\n"
EXPECTED = pd.DataFrame({"age": [39, 50, 28], "city": ["Zürich", "New York", "Zürich"], "pay": [1234.5, -0.25, 7]})
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
AGE = Encoder((Number("age", False, 0, (40.0,), (30.0, 50.0)),))


@pytest.fixture(scope="module")
def save(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "rows.csv"

    def save(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(table_text, "BLOCK_BYTES", 64)


def assert_expected(frame):
    pd.testing.assert_frame_equal(frame, EXPECTED)


SAME = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "decimal commas": SEMICOLONS,
    "thousands points": SEMICOLONS.replace("1234", "1.234"),
    "thousands spaces": SEMICOLONS.replace("1234", "1\u00a0234"),
    "money": CLEAN.replace("1234.5", '"$1,234.50"'),
    "excel hint": "sep=;\n" + SEMICOLONS,
    "bars": CLEAN.replace(",", " | "),
    "aligned": CLEAN.replace(",", "   ").replace("New York", '"New York"'),
    "quotes": CLEAN.replace("Zürich", ' "Zürich"'),
    "empty rows": "\n" + CLEAN.replace("\n50", "\n  \n,,\n50") + ",,\n\n",
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "trailing delimiter below the header": CLEAN.replace("\n", ",\n").replace("pay,", "pay"),
    "comments": "# exported, by us\n" + CLEAN.replace("\n50", "\n# checked\n50"),
    "numpy header": "# " + CLEAN,
    "code fence": f"```csv\n{CLEAN}```\n",
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_a_file_saved_another_way_gives_the_same_table(save, content):
    assert_expected(read_table(save(content)))
    assert_expected(read_rows(save(content), columns=["AGE", "pay"]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.encode("cp1252"), "read as cp1252.*Zürich"),
        ("Staff report,,\n\n" + CLEAN, "skipped line 1.*Staff report"),
        (CLEAN + "Total,,1241.25\n", "skipped line 5.*Total"),
        (CLEAN + "Total,,1241.25", "skipped line 5.*Total"),
        (CLEAN + "\nSource: payroll\n", "skipped line 6"),
        (CLEAN.replace("pay\n", "pay\nyears,,CHF\n"), "skipped line 2.*years CHF"),
    ],
)
def test_a_guess_is_announced(save, content, message):
    with pytest.warns(ShapCircuitsWarning, match=message):
        assert_expected(read_table(save(content)))


@pytest.mark.parametrize(("page", "name"), [("cp1251", "возраст"), ("cp932", "年齢表"), ("cp1250", "věk")])
def test_the_models_names_tell_the_code_page(save, page, name):
    path = save(f"{name},x\n1,2\n".encode(page))
    with pytest.warns(ShapCircuitsWarning, match=page):
        assert read_rows(path, columns=[name]).columns[0] == name
    assert read_table(path, encoding=page).columns[0] == name


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("age,city\n", "no rows"),
        (CLEAN + "61,Bern", "line 5: the row has 2 of the table's 3 cells"),
        (CLEAN + "61,Bern,1,5\n", "line 5: the row has 4 cells"),
        (CLEAN + "61,Bern,1,\n", "line 5: the row has 4 cells"),
        (CLEAN.replace("New York", '"New\nYork"') + "61\n", "line 6"),
        (CLEAN.replace("-0.25", '"-0.25'), "line 3: a quote is opened"),
        (CLEAN.encode() + b"61,Gen\xe8ve,1\n", "line 5: the byte 0xe8"),
        (CLEAN.encode("utf-16")[:-1], "not utf-16"),
        ("age;pay\n39;1.234\n", r"line 2, column 'pay': '1\.234'.*--decimal"),
        ('age,pay\n39,"1,234"\n', "'1,234'.*--decimal"),
        ("n,day\n1,31/01/2024\n2,01/31/2024\n", "line 3, column 'day'.*day first"),
        (gzip.compress(CLEAN.encode())[:-9], "cannot be read"),
        (gzip.compress(b"0" * 2**23), "line 1: the line is longer"),
        (b"PAR1\x15" + bytes(20), "Parquet"),
        (b"PK\x03\x04" + bytes(20), "xlsx"),
        (b"\xd0\xcf\x11\xe0" + bytes(20), "old .xls"),
        (bytes(range(256)), "not a table"),
    ],
    ids=lambda value: ascii(value[-16:]),
)
def test_a_broken_or_ambiguous_file_is_refused(save, content, message):
    with pytest.raises(InputError, match=f"rows.csv: .*{message}"):
        read_table(save(content))


def test_a_doubtful_number_is_settled_by_the_option_or_by_other_cells(save):
    path = save("age;pay\n39;1.234\n")
    assert [read_table(path, decimal=mark).pay[0] for mark in ".,"] == [1.234, 1234]
    assert read_rows(path, columns=["age"]).age[0] == 39
    assert read_table(save("age;pay\n39,5;1.234\n")).pay[0] == 1234
    assert read_table(save("age;pay\n39,5;1.234\n1;0.5\n")).pay[0] == 1.234


def test_a_later_chunk_cannot_quietly_change_the_decimal_mark(save, small_blocks):
    with pytest.raises(InputError, match="decimal mark differs"):
        read_table(save("a,b\n" + "1,1.234\n" * 20 + '1,"2,5"\n'))


def test_the_order_of_day_and_month_is_the_files(save):
    assert read_table(save("n,day\n1,1/2/2024\n2,1/31/2024\n")).day.tolist() == ["2024-01-02", "2024-01-31"]
    path = save("n,day\n1,01/02/2024 9:30\n")
    assert read_table(path, day_first=True).day[0] == "2024-02-01 9:30"
    with pytest.raises(InputError, match=r"rows.csv: line 2, column 'day'.*--day-first"):
        Encoder((Date("day", False, 0, (1.0,), (0.0, 1.0)),)).levels(read_rows(path))


def test_a_file_without_a_header_has_numbered_columns(save):
    path = save(CLEAN.partition("\n")[2])
    assert read_table(path).to_numpy().tolist() == EXPECTED.to_numpy().tolist()
    with pytest.warns(ShapCircuitsWarning, match="no header"):
        assert read_rows(path, columns=["age", "city", "pay"]).columns.tolist() == [0, 1, 2]
    assert len(read_table(save(CLEAN), header=False)) == 4
    assert read_rows(save("0 1 1\n"), width=3).to_numpy().tolist() == [[0, 1, 1]]


@pytest.mark.parametrize(("mark", "delimiter"), [(",", ","), (".", ";")])
def test_whole_numbers_show_their_thousands_mark(save, mark, delimiter):
    text = 'a|b\n900|"1_234"\n"1_500"|7\n'.replace("|", delimiter).replace("_", mark)
    with pytest.warns(ShapCircuitsWarning, match="read with a thousands mark"):
        assert read_table(save(text)).to_numpy().tolist() == [[900, 1234], [1500, 7]]
    with pytest.raises(InputError, match="--decimal"):
        read_table(save(text.replace("500", "501")))


def test_years_are_names_in_any_order(save):
    assert read_rows(save("2020,2019\n5,6\n"), columns=["2019", "2020"]).to_dict("list") == {"2020": [5], "2019": [6]}
    with pytest.warns(ShapCircuitsWarning, match="is read as a header"):
        read_rows(save("2020,2019\n1990,1980\n2024,2024\n"), columns=["2019", "2020"])


def test_a_value_that_spells_a_name_is_no_header(save):
    text = "".join(f"{age},{job}\n" for age, job in enumerate(["cook", "nurse", "cook", "cook", "other", "nurse"]))
    with pytest.warns(ShapCircuitsWarning, match="no header"):
        assert len(read_rows(save(text), columns=["age", "other"])) == 6


def test_the_target_finds_a_header_that_looks_like_data(save):
    assert read_rows(save("2019,2020,sold\n5,6,1\n"), target="Sold").columns.tolist() == ["2019", "2020", "sold"]


def test_a_value_that_spells_the_target_is_no_header(save):
    assert read_rows(save(",size,spam\n0,5,spam\n1,6,ham\n"), target="spam").spam.tolist() == ["spam", "ham"]
    assert read_rows(save("5,ham\n6,spam\n7,ham\n"), target="spam").shape == (3, 2)


def test_duplicate_names_reach_the_encoder(save):
    with pytest.raises(InputError, match="duplicate column: 'age'"):
        AGE.select(read_rows(save("age,age\n1,2\n"), columns=["age"]))


@pytest.mark.parametrize(
    ("content", "hints", "name", "labels", "columns"),
    [
        (",age\n5,39\n3,50\n", {}, None, ["5", "3"], ["age"]),
        ("age,Customer ID\n39,007\n50,8\n", {"columns": ["age"]}, "Customer ID", ["007", "8"], ["age"]),
        ("age,store_id\n39,1\n50,2\n", {"columns": ["age", "store_id"]}, None, [0, 1], ["age", "store_id"]),
        ("age,who\n39,Al\n50,Al\n", {"options": TableOptions(id="WHO")}, "who", ["Al", "Al"], ["age"]),
        ("id,a,b\nr1,0,1\n", {"width": 2}, "id", ["r1"], ["a", "b"]),
        (",0,1\n0,1,1\n", {"width": 2}, None, ["0"], [0, 1]),
    ],
)
def test_the_index_is_kept(save, content, hints, name, labels, columns):
    (frame,) = read_chunks(save(content), **hints)
    assert (frame.index.name, frame.index.tolist(), frame.columns.tolist()) == (name, labels, columns)


def test_types_lose_nothing(save):
    frame = read_table(save("zip,big,flag,n\n01234,9007199254740993,TRUE,?\n99999,,false,2\n"))
    assert (frame.zip[0], frame.big[0], frame.flag.tolist()) == ("01234", "9007199254740993", [True, False])
    np.testing.assert_array_equal(frame.n, [np.nan, 2])


def test_chunks_are_numbered_throughout_and_errors_name_the_line(save, small_blocks):
    path = save("age,note\r\n\r\n" + '39,"a\r\nb"\r\n' * 50 + "old,c\r\n")
    chunks = list(read_chunks(path, columns=["age"]))
    assert len(chunks) > 5 and pd.concat(chunks).index.tolist() == list(range(51))
    for frame in (chunks[-1], read_rows(path).iloc[::-2]):
        with pytest.raises(InputError, match=r"rows.csv: line 103, column 'age': 'old'"):
            AGE.levels(frame)


def test_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(CLEAN.encode("utf-16")))))
    assert_expected(read_table("-"))


@pytest.mark.parametrize(
    "index",
    [pd.RangeIndex(3), pd.RangeIndex(4, 10, 2), pd.Index([9, 2, 5]), pd.Index(["007", "b", "c"], name="key"),
     pd.MultiIndex.from_tuples([(1, "a"), (1, "b"), (2, "a")], names=["n", None])],
)  # fmt: skip
def test_parquet_keeps_its_index(save, index):
    frame = EXPECTED.set_axis(index)
    pd.testing.assert_frame_equal(read_table(save(frame.to_parquet())), frame)


def workbook(**sheets):
    book = openpyxl.Workbook()
    stream = io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(stream)
    return stream.getvalue()


def test_the_sheet_with_the_table_is_found(save):
    rows = [[], *([None, *row] for row in [EXPECTED.columns, *EXPECTED.to_numpy()])]
    path = save(workbook(notes=[["Read me"]], other=[["a", "b"], [1.234, datetime(2024, 1, 2)]], staff=rows))
    assert_expected(read_rows(path, columns=["age"]))
    assert_expected(read_table(path, sheet="Staff"))
    with pytest.warns(ShapCircuitsWarning, match="'other', and not 'staff'"):
        assert read_table(path).to_numpy().tolist() == [[1.234, "2024-01-02"]]
    with pytest.raises(InputError, match="no sheet 'pay'"):
        read_table(path, sheet="pay")


def test_a_formula_gives_its_stored_result_or_an_error(save):
    content = workbook(rows=[["a", "b"], [1, "=A2+1"]])
    stream = io.BytesIO()
    with pytest.raises(InputError, match="cell B2: the formula has no stored result"):
        read_table(save(content))
    with zipfile.ZipFile(io.BytesIO(content)) as source, zipfile.ZipFile(stream, "w") as copy:
        for name in source.namelist():
            part = source.read(name)
            for empty in (b"<v />", b"<v/>", b"<v></v>"):
                part = part.replace(empty, b"<v>2</v>")
            copy.writestr(name, part)
    assert read_table(save(stream.getvalue())).b[0] == 2


@pytest.mark.parametrize("options", [{"encoding": "rot13"}, {"delimiter": ";;"}, {"decimal": "x"}, {"header": 0}])
def test_bad_options_are_refused(options):
    with pytest.raises(InputError):
        TableOptions(**options)


def test_the_uci_files_read_as_they_are(shared):
    for name, options in {
        "adult/adult.data": {"skipinitialspace": True},
        "german/german.data.txt": {"sep": " "},
        "votes/house-votes-84.data": {},
        "spect/SPECT.test.txt": {},
    }.items():
        expected = pd.read_csv(shared / "uci" / name, header=None, na_values="?", **options)
        found = read_table(shared / "uci" / name)
        pd.testing.assert_frame_equal(found.mask(found.isna()), expected)  # In pandas 2, our missing text is None.
    with pytest.warns(ShapCircuitsWarning, match="Cross validator"):
        assert read_table(shared / "uci/adult/adult.test").shape == (16281, 15)


PIECES = [*(bytes([byte]) for byte in b',,;\t\n\n\n\r" #01.-a\xe9\0'), b"id", b"Total", b"1,234", b"13/1/2024"]


@given(st.lists(st.sampled_from(PIECES), max_size=40).map(b"".join), st.sampled_from([None, ["a"]]))
def test_any_bytes_give_a_table_or_an_input_error(save, content, columns):
    with warnings.catch_warnings(action="ignore", category=ShapCircuitsWarning):
        try:
            assert len(read_rows(save(content), columns=columns))
        except InputError as error:
            assert "rows.csv" in str(error)
