import pyarrow as pa
import pytest

from shapcircuits.features.cells import NUMBER
from shapcircuits.tables import spelling, writer
from shapcircuits.tables.rows import among

CELLS = ["1,234.5", "1.234,5", "-€ 3", "1 000", "٣", "12\n", "", None, "TRUE", "25/03/2021 10:00", "1e5", "007", "a.b"]
CELLS += ["=1\n2", "\v@x", "\uff1dx"]
PATTERNS = [
    *spelling._FORMS.values(),
    spelling._DATE,
    writer._FORMULA,
    NUMBER,
    "(?i)true|false",
    ".*[.,].*",
]


@pytest.mark.parametrize("pattern", PATTERNS)
def test_a_few_cells_match_as_many_do(pattern):
    few = among(pa.array(CELLS), pattern)
    assert few.any()
    assert few.tolist() == among(pa.array(CELLS * 9), pattern)[: len(CELLS)].tolist()
