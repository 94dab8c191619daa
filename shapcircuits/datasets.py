"""Example tables, and the demo's networks. `datasets/README.md` gives their origin and licence."""

from __future__ import annotations

import hashlib
import io
import os
from pathlib import Path

from shapcircuits.aliases import pd
from shapcircuits.errors import InputError, located
from shapcircuits.network.network import Network
from shapcircuits.runtime.documents import parse_json
from shapcircuits.runtime.files import read_bytes, read_text

HOUSING_URL = "https://raw.githubusercontent.com/Jorvan758/dDBCSFi2/main/housingc.csv"
HOUSING_SHA256 = "8a3727f4cf54ac1a327f69b1d5b4db54c5834ea81c6e4efc0d163300022a685e"
_HOUSING_FILE = "housingc.csv"
_MAX_HOUSING_BYTES = 2**24
_DATA_VARIABLE = "SHAPCIRCUITS_DATA"

_ADULT_FILES = {"train": "adult.data.xz", "test": "adult.test.xz"}
_ADULT_COLUMNS = [
    "age",
    "workclass",
    "fnlwgt",
    "education",
    "education_num",
    "marital_status",
    "occupation",
    "relationship",
    "race",
    "sex",
    "capital_gain",
    "capital_loss",
    "hours_per_week",
    "native_country",
    "income",
]

# Each column in the file's order, with the meaning of its codes. A code is "A", the column's number, then the key.
_GERMAN_COLUMNS: dict[str, dict[int, str]] = {
    "checking_account": {1: "below 0 DM", 2: "0 to 200 DM", 3: "200 DM or more", 4: "no account"},
    "duration_months": {},
    "credit_history": {0: "all repaid", 1: "all repaid here", 2: "paid on time so far", 3: "delays", 4: "critical"},
    "purpose": {
        0: "new car",
        1: "used car",
        2: "furniture",
        3: "radio or television",
        4: "appliances",
        5: "repairs",
        6: "education",
        8: "retraining",
        9: "business",
        10: "other purpose",
    },
    "amount": {},
    "savings": {1: "below 100 DM", 2: "100 to 500 DM", 3: "500 to 1000 DM", 4: "1000 DM or more", 5: "none known"},
    "employed_for": {1: "unemployed", 2: "under 1 year", 3: "1 to 4 years", 4: "4 to 7 years", 5: "7 years or more"},
    "instalment_rate": {},
    "sex_and_status": {1: "male, separated", 2: "female, not single", 3: "male, single", 4: "male, married or widowed"},
    "other_debtors": {1: "nobody", 2: "co-applicant", 3: "guarantor"},
    "resident_since": {},
    "property": {1: "real estate", 2: "savings or insurance", 3: "car or other", 4: "none known"},
    "age": {},
    "other_instalment_plans": {1: "bank", 2: "stores", 3: "no plans"},
    "housing": {1: "rented", 2: "owned", 3: "free"},
    "existing_credits": {},
    "job": {1: "unemployed or non-resident", 2: "unskilled", 3: "skilled", 4: "highly qualified"},
    "dependants": {},
    "telephone": {1: "no", 2: "yes"},
    "foreign_worker": {1: "yes", 2: "no"},
    "credit": {},
}


def load_adult(split: str = "train") -> pd.DataFrame:
    """UCI Adult: whether a person in the 1994 US census earned over $50,000 a year. It comes with the package.

    Args:
        split: "train" has 32,561 rows, and "test" 16,281.

    Returns:
        14 raw columns and the target "income", which is "<=50K" or ">50K". Unknown cells are missing values.

    Raises:
        InputError: The split is neither of the two.

    Examples:
        >>> table = sc.datasets.load_adult("test")
        >>> table.shape
        (16281, 15)
        >>> table["income"].head(3).tolist()
        ['<=50K', '<=50K', '>50K']
    """
    if split not in tuple(_ADULT_FILES):
        raise InputError(f'split must be "train" or "test", not {split!r}')
    text = io.StringIO(_shipped(_ADULT_FILES[split]))
    table = pd.read_csv(text, names=_ADULT_COLUMNS, skipinitialspace=True, comment="|", na_values="?")
    return table.assign(income=table["income"].str.rstrip("."))  # The test part ends each row with a full stop.


def load_german() -> pd.DataFrame:
    """UCI German credit: whether an applicant for a loan is a good risk. It comes with the package.

    Returns:
        1,000 rows of 20 raw columns and the target "credit", which is "good" or "bad". Codes are given as words.

    Examples:
        >>> table = sc.datasets.load_german()
        >>> table["credit"].value_counts().to_dict()
        {'good': 700, 'bad': 300}
    """
    text = io.StringIO(_shipped("german.data.xz"))
    table = pd.read_csv(text, sep=" ", names=list(_GERMAN_COLUMNS))
    for number, (column, meanings) in enumerate(_GERMAN_COLUMNS.items(), 1):
        if meanings:
            by_code = {f"A{number}{key}": meaning for key, meaning in meanings.items()}
            table[column] = table[column].map(by_code)
    return table.assign(credit=table["credit"].map({1: "good", 2: "bad"}))


def load_housing(*, binarized: bool = True) -> pd.DataFrame:
    """California Housing: 20,640 rows with the target "median_house_value".

    The file is read from the folder that SHAPCIRCUITS_DATA names, or else downloaded once into the user's cache.

    Args:
        binarized: Whether to give the 13 bits of León's thesis: `ocean_proximity` as five one-hot columns, then the
            numeric columns in alphabetical order. Each of those, and the target, is 1 when above its mean; a missing
            value gives 0.

    Returns:
        The 13 bits and the target, or else the file's 10 columns as they are.

    Raises:
        InputError: The file is not in the named folder, cannot be downloaded or read, or has the wrong checksum.

    Examples:
        >>> sc.datasets.load_housing().shape
        (20640, 14)
    """
    path = _local_housing() or _downloaded_housing()
    content = read_bytes(path, limit=_MAX_HOUSING_BYTES)
    with_unix_line_ends = content.replace(b"\r\n", b"\n")
    if hashlib.sha256(with_unix_line_ends).hexdigest() != HOUSING_SHA256:
        raise InputError(f"its checksum is not that of the housing table. Get the file from {HOUSING_URL}", file=path)
    table = pd.read_csv(io.BytesIO(content))
    if not binarized:
        return table
    target = "median_house_value"
    measures = sorted(table.columns.drop(["ocean_proximity", target]))
    numbers = table[[*measures, target]]
    one_hot = pd.get_dummies(table["ocean_proximity"], prefix="op")
    return one_hot.join(numbers > numbers.mean()).astype("int64")


def load_demo() -> tuple[Network, pd.DataFrame]:
    """The demo network, which predicts Adult's income from 13 questions, and rows to try it on.

    Returns:
        The network, and Adult's test part as `adult_questions` gives it. The network has classes but no scores.

    Examples:
        >>> network, rows = sc.datasets.load_demo()
        >>> network.classes
        ('<=50K', '>50K')
        >>> rows.shape
        (16281, 13)
    """
    return _shipped_network("adult_demo.json"), adult_questions(load_adult("test"))


def load_wide_demo() -> tuple[Network, pd.DataFrame]:
    """A network that was trained wide on all of Adult's training part, and rows to try it on.

    Returns:
        The network, which reads the 14 raw columns, and Adult's test part with its target.

    Examples:
        >>> network, rows = sc.datasets.load_wide_demo()
        >>> network.is_wide
        True
        >>> network.probabilities(rows.head(5)).shape
        (5, 2)
    """
    return _shipped_network("adult_wide.json"), load_adult("test")


def adult_questions(adult: pd.DataFrame) -> pd.DataFrame:
    """Rows of Adult as the answers, 0 or 1, to the demo's 13 questions.

    Args:
        adult: A table with the columns that `load_adult` gives.

    Returns:
        A column for each question, under the table's own index.

    Raises:
        KeyError: The table lacks a column that a question needs.

    Examples:
        >>> adult = sc.datasets.load_adult("test").head(3)
        >>> adult["age"].tolist()
        [25, 38, 28]
        >>> sc.datasets.adult_questions(adult)["age 30 or more"].tolist()
        [0, 1, 0]
    """
    answers = {
        "married": adult["marital_status"].isin(["Married-civ-spouse", "Married-AF-spouse"]),
        "age 30 or more": adult["age"] >= 30,
        "age 40 or more": adult["age"] >= 40,
        "finished high school": adult["education_num"] >= 9,
        "went to college": adult["education_num"] >= 10,
        "university degree": adult["education_num"] >= 13,
        "manager or professional": adult["occupation"].isin(["Exec-managerial", "Prof-specialty"]),
        "manual or service job": adult["occupation"].isin(
            ["Farming-fishing", "Handlers-cleaners", "Machine-op-inspct", "Other-service", "Priv-house-serv"]
        ),
        "self-employed": adult["workclass"].isin(["Self-emp-inc", "Self-emp-not-inc"]),
        "works full time": adult["hours_per_week"] >= 35,
        "works over 40 hours": adult["hours_per_week"] > 40,
        "capital gain over 5,000": adult["capital_gain"] > 5000,
        "capital loss over 1,800": adult["capital_loss"] > 1800,
    }
    return pd.DataFrame(answers).astype("int64")


def _shipped_network(name: str) -> Network:
    with located(name):
        return Network.from_dict(parse_json(_shipped(name)))


def _shipped(name: str) -> str:
    """The text of a file in `datasets/`, which is beside the package in a checkout and inside it in a wheel."""
    package = Path(__file__).resolve().parent
    folder = package / "data"
    if not folder.is_dir():
        folder = package.parent / "datasets"
    return read_text(folder / name)


def _local_housing() -> Path | None:
    """The file in the folder that the environment names, or None if it names no folder."""
    named = os.environ.get(_DATA_VARIABLE)
    if not named:
        return None
    folder = Path(named).expanduser()
    for path in (folder / _HOUSING_FILE, folder / "housing" / _HOUSING_FILE):
        if os.path.isfile(path):  # noqa: PTH113 (Path.is_file raises in a folder that cannot be entered)
            return path
    raise InputError(
        f"{_DATA_VARIABLE} names this folder, but it has no {_HOUSING_FILE} or housing/{_HOUSING_FILE}. "
        f"Save {HOUSING_URL} there, or unset the variable to have it downloaded",
        file=folder,
    )


def _downloaded_housing() -> Path:
    import pooch

    cache = pooch.os_cache("shapcircuits")
    try:
        return Path(pooch.retrieve(HOUSING_URL, f"sha256:{HOUSING_SHA256}", _HOUSING_FILE, cache))
    except (OSError, ValueError) as error:
        # pooch raises a plain ValueError for a checksum. Some errors of a request are subclasses of it.
        cause = "its checksum is wrong" if type(error) is ValueError else type(error).__name__
        raise InputError(
            f"the housing table could not be downloaded to {cache} ({cause}). Save {HOUSING_URL} in a folder, "
            f"and set {_DATA_VARIABLE} to that folder"
        ) from error
