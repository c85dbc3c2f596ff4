"""A log's times: which columns hold them, and what they are in seconds."""

import dataclasses
import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from jdkf.logs.cells import Column, folded
from jdkf.logs.dates import read_dates
from jdkf.logs.numbers import Numbers
from jdkf.logs.table import Table
from jdkf.scenarios.layout import SECONDS, Layout

DATE = r"\d{1,4}[-./]\d\d?[-./]\d{1,4}( 00:00:00)?"
CLOCK = r"\d\d?:\d\d(:\d\d([.,]\d+)?)?"
TIME_NAMES = ("time", "timestamp", "datetime")
UNITS = {unit: unit for unit in SECONDS} | {"\u03bcs": "us", "sec": "s", "seconds": "s"}
UNITS |= {"millis": "ms", "milliseconds": "ms", "micros": "us", "microseconds": "us"}
UNITS |= {"nanoseconds": "ns", "minutes": "min", "hours": "h", "days": "d"}
# Numbers that are seconds only by an odd chance, if all of them lie in such a range.
SUSPECT = {
    (36526, 54789): 'a spreadsheet\'s count of days. Set unit in [log] to "d", or to "s"',
    (
        1e11,
        np.inf,
    ): 'too large for seconds. Set unit in [log] to "ms", "us" or "ns", or time_format',
}
COMPACT_DATE = r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])"


class Times(NamedTuple):
    seconds: np.ndarray
    stamps: pd.Index


def time_positions(table: Table, layout: Layout, taken: Collection[int]) -> list[int]:
    """One column, or a date's and a time of day's. `taken` are those that hold something else."""
    cure = "Set time in [log]."
    positions = [table.position(place, "the time", cure) for place in layout.time]
    if not positions:
        named = [p for name in TIME_NAMES for p in table.names.find(name) if p not in taken]
        # pandas and R write the rows' numbers in a first column with no name.
        unfit = 0 in taken or table.header.names[:1] == [""]
        positions = named[:1] if named and unfit else [0]
        date, clock = [*table.first_row[positions[0] :], "", ""][:2]
        if re.fullmatch(DATE, date) and re.fullmatch(rf"(?i){CLOCK}( ?[ap]m)?", clock):
            positions.append(positions[0] + 1)
        if named and not set(named) & set(positions):
            table.warnings.append(
                f"The times were taken from the first column, {table.title(0)}, and not from "
                f"{table.title(named[0])}. {cure}"
            )
    for position in set(positions) & set(taken):
        raise ValueError(
            f"Column {table.title(position)} cannot hold both times and readings. {cure}"
        )
    return positions


def read_times(table: Table, columns: dict[int, Column], layout: Layout, numbers: Numbers) -> Times:
    """From the columns that `time_positions` chose."""
    times, column = _times(table, columns, layout, numbers), next(iter(columns.values()))
    steps, span = np.diff(times.seconds), np.ptp(times.seconds)
    # A long log may list one sensor after another, and a shuffled one goes back all the time.
    rarely = layout.sensor is None and np.count_nonzero(steps < 0) <= max(len(steps) // 100, 1)
    if rarely and len(steps) > 3 and steps.min() < -span / 2:
        cause = "goes far back, and was sorted in. If the clock started again, split the log there."
        table.warnings.append(column.about(int(steps.argmin()) + 1, cause))
    order = np.argsort(times.seconds)
    if len(steps) > 1 and (gaps := np.diff(times.seconds[order])).max() > max(0.99 * span, 3e8):
        stray = order[gaps.argmax() + (2 * gaps.argmax() >= len(gaps))]
        cause = "is over nine years from the other times. Was the clock not set?"
        table.warnings.append(column.about(int(stray), cause))
    return times


def _times(table: Table, columns: dict[int, Column], layout: Layout, numbers: Numbers) -> Times:
    for column in columns.values():
        column.refuse(~column.filled, "is not a time. Mend the line, or remove it.")
    (position, column), *rest = columns.items()
    if rest:
        column = _joined(column, rest[0][1])
    if layout.time_format and column.cells.dtype.kind == "f":
        column = _as_text(column)
    if column.cells.dtype.kind == "m":
        return Times(column.cells.total_seconds().to_numpy(), column.cells.total_seconds())
    if column.cells.dtype.kind != "M" and not layout.time_format:
        if not column.is_text or np.isfinite(numbers.parse_cell(column.cells[0])):
            label = [*table.header.units[position:][:1], *table.header.names[position:][:1]]
            return _counted(column, numbers.parse(column), layout.unit or _unit_in(label))
        if re.fullmatch(CLOCK, column.cells[0]):
            return _of_day(column)
    dates = read_dates(column, layout, table.warnings)
    if layout.time_format and not re.search("%[djcx]", layout.time_format):
        return _within_a_day(column, (dates - dates.normalize()).total_seconds().to_numpy())
    whole, fraction = np.divmod(dates.as_unit("ns").asi8, 10**9)
    return Times(whole + fraction / 1e9, dates)


def _as_text(column: Column) -> Column:
    if column.is_text:
        return column
    cells = [str(cell).removesuffix(".0") for cell in column.cells]
    return dataclasses.replace(column, cells=np.array(cells, np.dtypes.StringDType()))


def _joined(date: Column, clock: Column) -> Column:
    # A workbook's or a frame's date comes with a time of day of its own.
    days = np.strings.replace(_as_text(date).cells, " 00:00:00", "")
    return dataclasses.replace(date, cells=days + " " + _as_text(clock).cells)


def _unit_in(labels: list[str]) -> str | None:
    """The unit that ends a label such as `time_ms` or `t [min]`."""
    words = [word for label in labels for word in re.findall(r"[^\W\d]+", folded(label))[-1:]]
    return next((UNITS[word] for word in words if word in UNITS), None)


def _counted(column: Column, values: np.ndarray, unit: str | None) -> Times:
    column.refuse(~np.isfinite(values), "is not a number, as the first time is.")
    if unit is None:
        if (form := _compact_form(values)) is not None:
            what = "a date" if "%d" in form else "a time of day"
            cause = f'may be {what}. Set time_format in [log] to "{form}", or unit to "s".'
            raise ValueError(column.about(0, cause))
        for (low, high), cause in SUSPECT.items():
            if low <= values.min() and values.max() < high:
                raise ValueError(column.about(0, f"may be {cause}."))
    scale = SECONDS[unit or "s"]
    # Dividing by a whole number rounds only once.
    return Times(values * scale if scale >= 1 else values / round(1 / scale), pd.Index(values))


def _compact_form(values: np.ndarray) -> str | None:
    """The format of dates or times of day that were written as bare digits."""
    for form, digits in {"%Y%m%d": "", "%Y%m%d%H%M%S": r"[0-2]\d[0-5]\d[0-5]\d"}.items():
        if all(re.fullmatch(COMPACT_DATE + digits, f"{value:.15g}") for value in values):
            return form
    values = np.unique(values)
    hours, minutes, seconds = values // 10_000, values // 100 % 100, values % 100
    if (
        len(values) < 3
        or values[0] < 10_000
        or hours[-1] > 23
        or max(minutes.max(), seconds.max()) >= 60
    ):
        return None
    # Counted as seconds, a clock's digits would leap at every full minute.
    plain, clock = np.diff(values), np.diff(3600 * hours + 60 * minutes + seconds)
    return "%H%M%S" if plain.max() / plain.min() > 1.5 * clock.max() / clock.min() else None


def _of_day(column: Column) -> Times:
    texts = pd.Series(column.cells.astype(object), dtype=object)
    column.refuse(~texts.str.fullmatch(CLOCK), "is not a time of day, as the first time is.")
    column.refuse(
        texts.str.count(":") == 1,
        'may be hours or minutes first. Set time_format in [log] to "%H:%M" or "%M:%S".',
    )
    elapsed = pd.to_timedelta(texts.str.replace(",", "."))
    return _within_a_day(column, elapsed.dt.total_seconds().to_numpy())


def _within_a_day(column: Column, seconds: np.ndarray) -> Times:
    past_midnight = np.diff(seconds, prepend=0) < -SECONDS["d"] / 2
    column.refuse(past_midnight, "may lie on the next day. Add the date to the times.")
    return Times(seconds, pd.Index(seconds))
