"""Dates as seconds since 1970. A time with a zone is taken in UTC, and one without as it stands."""

from __future__ import annotations

import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta

import numpy as np

from shapcircuits.aliases import pd
from shapcircuits.features.cells import NO_VALUE, by_row, distinct_texts
from shapcircuits.features.matching import fold

FIRST_SECOND = -62135596800.0  # 0001-01-01 00:00:00
LAST_SECOND = 253402300799.0  # 9999-12-31 23:59:59

_LAST_MONTH = 12
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MONTH_NAMES = "january february march april may june july august september october november december"
_NAME_LENGTHS = (3, 4, None)  # sep, sept and september
_MONTHS = {name[:length]: month for month, name in enumerate(_MONTH_NAMES.split(), 1) for length in _NAME_LENGTHS}
_TIME = r"(?P<time>(?:(?:t|,? )\d{1,2}:\d\d.{0,30})?)"

YEAR_LAST = re.compile(
    r"(?P<first>\d{1,2})(?P<mark>[/.-]) ?(?P<second>\d{1,2})(?P=mark) ?(?P<year>\d{4}|\d\d)" + _TIME,
    re.ASCII | re.IGNORECASE,
)
"""A date such as 03/04/2022, whose form does not say which of `first` and `second` is the day."""

_CLEAR_FORMS = [
    re.compile(form + _TIME, re.ASCII)
    for form in (
        r"(?P<year>\d{4})[/.-](?P<month>\d{1,2})[/.-](?P<day>\d{1,2})",
        r"(?P<day>\d{1,2})\.?[ -](?P<month>[a-z]{3,9})[.,]?[ -](?P<year>\d{4})",
        r"(?P<month>[a-z]{3,9})\.? (?P<day>\d{1,2}),? (?P<year>\d{4})",
    )
]
_PLAIN_ISO = r"[12][0-9]{3}-[0-9]{2}-[0-9]{2}(?:[T ][0-9]{2}:[0-9]{2}(?::[0-9]{2}(?:\.[0-9]{1,6})?)?)?"
_CLOCK = re.compile(r"(?:t|,? )(\d{1,2})(:\d\d(?::\d\d(?:[.,]\d+)?)?) ?([ap]m)? ?(z|utc|gmt|[+-]\d\d(?::?\d\d)?)?")


def seconds(text: str) -> float | None:
    """The moment that the text spells, NaN if it is missing, and None if it is no date or an ambiguous one."""
    key = fold(text)
    if key in NO_VALUE:
        return np.nan
    date = YEAR_LAST.fullmatch(key)
    if date:
        return _year_last_moment(date)
    for form in _CLEAR_FORMS:
        date = form.fullmatch(key)
        if date:
            return _moment(*date.group("year", "month", "day", "time"))
    return None


def _year_last_moment(date: re.Match[str]) -> float | None:
    """The moment of a `YEAR_LAST` date that has one reading. With dots, the day is first."""
    first, mark, second, year, time = date.groups()
    if mark == "." or int(first) > _LAST_MONTH or int(first) == int(second):
        return _moment(year, month=second, day=first, time=time)
    if int(second) > _LAST_MONTH:
        return _moment(year, month=first, day=second, time=time)
    return None


def _moment(year: str, month: str, day: str, time: str) -> float | None:
    """The parts of a date as seconds, or None if there is no such moment. The month is a number or a name."""
    clock = _CLOCK.fullmatch(time or " 0:00")
    if not clock:
        return None
    hour_text, after_hour, half_day, zone = clock.groups()
    hour = int(hour_text)
    if half_day:
        hour %= 12  # 12 am is midnight, and 12 pm is noon.
    if half_day == "pm":
        hour += 12
    offset = zone if zone and zone[0] in "+-" else "Z"
    month_number = _MONTHS.get(month, month)
    try:
        moment = datetime.fromisoformat(f"{year}-{month_number:0>2}-{day:0>2}T{hour:02}{after_hour}{offset}")
    except ValueError:
        return None
    return (moment - _EPOCH).total_seconds()


def read_dates(cells: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """Each cell in seconds, and which cells are no date."""
    if isinstance(cells.dtype, pd.DatetimeTZDtype):
        cells = cells.dt.tz_convert(None)
    if isinstance(cells.dtype, np.dtype) and cells.dtype.kind == "M":
        since_epoch = cells.to_numpy().astype("datetime64[us]") - np.datetime64(0, "us")
        return since_epoch / np.timedelta64(1, "s"), np.zeros(len(cells), bool)
    if isinstance(cells.dtype, pd.StringDtype) and cells.str.fullmatch(_PLAIN_ISO, na=True).all():
        # NumPy reads these in bulk. If it refuses one, such as 30 February, the slow way below finds which.
        with suppress(ValueError):
            moments = cells.to_numpy(object, na_value="NaT").astype("datetime64[us]")
            return read_dates(pd.Series(moments))
    codes, texts = distinct_texts(cells)
    return by_row([seconds(text) for text in texts], codes)


def shown_orders(cells: pd.Series) -> set[bool]:
    """For the cells such as 25/03/2021, which have just one reading, whether the day is first."""
    _, texts = distinct_texts(cells[_may_end_in_year(cells)])
    orders = set()
    for text in texts:
        date = YEAR_LAST.fullmatch(fold(text))
        if not date:
            continue
        if int(date["first"]) > _LAST_MONTH:
            orders.add(True)
        elif int(date["second"]) > _LAST_MONTH:
            orders.add(False)
    return orders


def in_order(cells: pd.Series, day_first: bool) -> pd.Series | None:
    """The cells with each date such as 03/04/2022 written year first; None if no cell has two readings."""
    if not _may_end_in_year(cells).any():
        return None
    codes, texts = distinct_texts(cells)
    rewritten = [_year_first(text, day_first) for text in texts]
    if rewritten == texts:
        return None
    new_cells = np.array(rewritten, object)[codes]
    return cells.astype(object).mask(cells.notna(), new_cells)


def _year_first(text: str, day_first: bool) -> str:
    """A date that has two readings, in the ISO form of the chosen one. Any other text stays as it is."""
    date = YEAR_LAST.fullmatch(fold(text))
    if not date or not _has_two_readings(date):
        return text
    if day_first:
        day, month = date.group("first", "second")
    else:
        month, day = date.group("first", "second")
    return f"{date['year']}-{month:0>2}-{day:0>2}{date['time'].upper()}"


def _may_end_in_year(cells: pd.Series) -> np.ndarray:
    """A quick test, so that a long column of ISO dates is not gone through cell by cell."""
    if cells.dtype.kind == "M":
        return np.zeros(len(cells), bool)
    return cells.astype(str).str.match(r"\s*\d\d?[/.-]", na=False).to_numpy(bool)


def _has_two_readings(date: re.Match[str]) -> bool:
    first, mark, second, year, _ = date.groups()
    are_months = all(1 <= int(part) <= _LAST_MONTH for part in (first, second))
    return are_months and mark != "." and len(year) == 4 and int(first) != int(second)


def date_text(value: float) -> str:
    """Seconds as an ISO date, with the time of day unless it is midnight."""
    moment = _EPOCH + timedelta(seconds=value)
    return moment.replace(tzinfo=None).isoformat(" ").removesuffix(" 00:00:00")


def why_no_date(text: str) -> str:
    """What is wrong with a cell that `seconds` refused, and the fix."""
    date = YEAR_LAST.fullmatch(fold(text))
    if date and len(date["year"]) == 2:
        return "has a year of two digits; write dates as 2024-01-31"
    if date and _has_two_readings(date):
        return (
            "could have the day or the month first. Pass --day-first or --month-first (day_first= in read_table), "
            "or write dates as 2024-01-31"
        )
    return "is not a date; write dates as 2024-01-31"
