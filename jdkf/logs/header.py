"""Where a table starts: below any title, its header, and a row of units."""

import collections
from collections.abc import Sequence
from typing import NamedTuple

from jdkf.logs.cells import Names, is_value
from jdkf.logs.sources import Row
from jdkf.scenarios.layout import Layout


class Header(NamedTuple):
    """`names` is empty if the table has no header. `start` is the first line of readings."""

    names: list[str]
    units: list[str]
    line: int
    start: int
    width: int


def find_header(head: list[Row], wanted: Sequence[str], layout: Layout) -> Header:
    """From the first rows, and the names that a header would hold."""
    rows = [(line, [cell.strip() for cell in cells]) for line, cells in head]
    rows = [(line, cells) for line, cells in rows if any(cells)]
    if not rows:
        raise ValueError("It is empty.")
    if layout.header is None:
        at, first = _search(rows, wanted, next((p for p in layout.time if isinstance(p, int)), 0))
    elif layout.header == 0:
        at, first = None, 0
    elif layout.header in dict(rows):
        at = list(dict(rows)).index(layout.header)
        first = at + 1
    else:
        raise ValueError(f"header in [log] is {layout.header}, but that line holds nothing.")
    if at is None:
        widths = collections.Counter(len(cells) for _, cells in rows[first:])
        return Header([], [], 0, rows[first][0], widths.most_common(1)[0][0])
    line, names = rows[at][0], _names(rows[at][1])
    below = rows[at + 1][1] if at + 1 < len(rows) else []
    # A row of units has no digit, but for a power.
    units = [] if any(c.isdecimal() for cell in below for c in cell.split("^")[0][:2]) else below
    units = [] if any(map(is_value, units)) else units
    return Header(names, units, line, (rows[at + 1][0] if units else line) + 1, len(names))


def _names(cells: list[str]) -> list[str]:
    """NumPy and others write a header as a comment."""
    names = cells[1:] if cells[0] == "#" and len(cells) > 2 and all(cells) else cells
    names = [names[0].removeprefix("# ").strip(), *names[1:]]
    while not names[-1]:
        names = names[:-1]
    return names


def _search(rows: list[Row], wanted: Sequence[str], time: int) -> tuple[int | None, int]:
    """Which of the rows is the header, if any, and which holds the first readings."""

    def stamp(cells: list[str]) -> str:
        return cells[time] if time < len(cells) else ""

    best, most, first = None, 0, len(rows)
    for i, (_, cells) in enumerate(rows):
        if is_value(stamp(cells)) and sum(map(bool, cells)) > 1:
            first = i
            break
        names = Names(_names(cells))
        if (found := sum(bool(names.find(name)) for name in wanted)) > most:
            best, most = i, found
    if best is not None:
        return best, best + 1
    if first == len(rows):
        # With no time in sight, a row of the table's width that has no value has to be the header.
        width = collections.Counter(len(cells) for _, cells in rows).most_common(1)[0][0]
        first = next(i for i, (_, cells) in enumerate(rows) if len(cells) == width)
        return (None if any(map(is_value, rows[first][1])) else first), first
    # Rows with no reading, or with a spoilt time, are no title.
    while first and len(above := rows[first - 1][1]) == len(rows[first][1]):
        if stamp(above).isalpha() or not any(map(is_value, above)):
            return (first - 1 if any(above[1:]) else None), first
        first -= 1
    return None, first
