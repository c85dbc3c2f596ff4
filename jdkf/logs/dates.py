"""Dates as people write them."""

import re
import warnings

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from jdkf.logs.cells import Column
from jdkf.scenarios.layout import Layout

YEAR_LAST = r"^(\d\d?)([-./])(\d\d?)\2(\d{4}|\d\d)(?!\d),?"
YEAR_FIRST = r"\d{4}[-./]\d\d?[-./]\d|\d{8}T"
ZONED = r"(?i)(?::\d\d|T\d{4})[:.\d]*+\s*+(?:[ap]m\s*+)?+(?!\d{4}$)[-+a-z]"
# Formats tried on one column, as when only some of its times have fractions of a second.
MOST_FORMATS = 6


def read_dates(column: Column, layout: Layout, notes: list[str]) -> pd.DatetimeIndex:
    """In UTC if they have a zone, or if the layout gives one."""
    if not column.is_text:
        dates = column.cells
    elif layout.time_format:
        dates = _parse(pd.Series(column.cells.astype(object)), layout.time_format)
        column.refuse(dates.isna(), f"does not have the time_format {layout.time_format!r}.")
        zoned = "%z" in layout.time_format.lower()
        dates = pd.DatetimeIndex(dates if zoned else dates.dt.tz_localize(None))
    else:
        dates = _recognise(column, layout.day_first)
    if dates.tz is None and layout.zone:
        dates = _localise(column, dates, layout.zone)
    if dates.tz is not None:
        return dates.tz_convert("UTC")
    for row in np.flatnonzero(_set_back(dates))[:1]:
        cause = "goes back, as at the end of summer time. If that is why, set zone in [log]."
        notes.append(column.about(row + 1, cause))
    return dates


def _parse(texts: pd.Series, form: str) -> pd.Series:
    # pandas takes these two words for the present.
    texts = texts.mask(texts.isin(["now", "today"]))
    try:
        dates = pd.to_datetime(texts, format=form, errors="coerce", utc=True)
    except re.error as error:
        raise ValueError(f"The time_format {form!r} is not valid: {error}.") from None
    return dates.where(dates.dt.year.between(1678, 2261)).dt.as_unit("ns")


def _recognise(column: Column, day_first: bool | None) -> pd.DatetimeIndex:
    texts = pd.Series(column.cells.astype(object), dtype=object)
    if re.search(r":\d\d,\d", " ".join(texts[:1000])):
        texts = texts.str.replace(r"(:\d\d),(\d)", r"\1.\2", regex=True)
    if re.match(YEAR_LAST, texts[0]):
        texts = _year_first(column, texts, day_first)
    dates = _parse(texts.where(texts.str.match(YEAR_FIRST)), "ISO8601")
    for _ in range(MOST_FORMATS):
        if (left := texts[dates.isna()]).empty or (form := _format_of(left.iloc[0])) is None:
            break
        dates = dates.fillna(_parse(left, form))
    column.refuse(
        dates.isna(), "is not a time. Mend the line, or set time or time_format in [log]."
    )
    zoned = texts.str.contains(ZONED).to_numpy(bool)
    column.refuse(
        zoned != zoned[0], f"has {'no' if zoned[0] else 'a'} zone, unlike the first time."
    )
    return pd.DatetimeIndex(dates if zoned[0] else dates.dt.tz_localize(None))


def _format_of(cell: str) -> str | None:
    """The format of a whole date whose month is beyond doubt."""
    with warnings.catch_warnings(action="ignore"):
        form = guess_datetime_format(
            re.sub(r"(?i)\b12(:.*)am\b|\b\d\d?(:.*)pm\b", r"01\1\2AM", cell)
        )
    whole = form and "%Y" in form and "%d" in form
    return form if whole and re.search("^%Y.?%m|%b|%B", form) else None


def _year_first(column: Column, texts: pd.Series, day_first: bool | None) -> pd.Series:
    codes, days = pd.factorize(texts.str[:10])
    parts = pd.Series(days).str.extract(YEAR_LAST).iloc[codes]
    first, second, year = (parts[i].astype(float).to_numpy() for i in (0, 2, 3))
    if day_first is None:
        cure = "Set day_first in [log] to true or false"
        column.refuse(year < 100, f"has a short year. {cure} if it is last, or set time_format.")
        day_first = bool((first > 12).any() or (parts[1] == ".").all())
        if not day_first and not (second > 12).any():
            column.refuse(abs(first - second) > 0, f"may have the day or the month first. {cure}.")
    month = second if day_first else first
    column.refuse(month > 12, f"does not have the {'day' if day_first else 'month'} first.")

    def reorder(date: re.Match[str]) -> str:
        day, month = (date[1], date[3]) if day_first else (date[3], date[1])
        century = "" if len(date[4]) == 4 else "20" if date[4] < "69" else "19"
        return f"{century}{date[4]}-{month:0>2}-{day:0>2}"

    return texts.str.replace(YEAR_LAST, reorder, regex=True)


def _localise(column: Column, dates: pd.DatetimeIndex, zone: str) -> pd.DatetimeIndex:
    summer, winter = (
        dates.tz_localize(zone, ambiguous=np.full(len(dates), flag), nonexistent="NaT")
        for flag in (True, False)
    )
    column.refuse(summer.isna(), f"does not exist in {zone}, where the clocks went forward.")
    # In the hour that comes twice, the order of the rows tells which is meant.
    second, twice = np.zeros(len(dates), bool), np.flatnonzero(summer != winter)
    for _, rows in pd.Series(twice).groupby(dates[twice].date):
        back = np.cumsum(np.diff(dates.asi8[rows], prepend=dates.asi8[rows.iloc[0]]) < 0)
        if back[-1] != 1:
            cause = f"comes twice in {zone}, and the order of the rows does not say which it is."
            raise ValueError(column.about(rows.iloc[0], f"{cause} Add its offset from UTC."))
        second[rows] = back > 0
    return summer.where(~second, winter)


def _set_back(dates: pd.DatetimeIndex) -> np.ndarray:
    """Which steps go back by under an hour, early on a Sunday of spring or autumn."""
    later, back = dates[1:], (dates[:-1] - dates[1:]).total_seconds()
    night = (later.day_of_week == 6) & later.hour.isin([1, 2, 3]) & later.month.isin([4, 10, 11])
    return night & (back > 0) & (back <= 3600)
